//! On random expressions, plain numbers, duals, the interpreter and compiled code agree.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use super::op::{Binary, Unary};
use super::{Dual, Kernel, Scalar, Shape, Tape};

const INPUTS: usize = 3;

#[derive(Clone, Debug)]
enum Instruction {
    Constant(f64),
    Unary(Unary, Index),
    Binary(Binary, Index, Index),
    Power(i32, Index),
    Select([Index; 4]),
}

/// Each instruction draws on the inputs and on earlier results, so that parts are shared.
fn evaluate<S: Scalar>(program: &[Instruction], inputs: &[S]) -> Vec<S> {
    let mut values = inputs.to_vec();
    for instruction in program {
        let pick = |index: &Index| *index.get(&values);
        values.push(match instruction {
            Instruction::Constant(value) => S::from(*value),
            Instruction::Unary(op, x) => S::unary(*op, pick(x)),
            Instruction::Binary(op, a, b) => S::binary(*op, pick(a), pick(b)),
            Instruction::Power(exponent, x) => pick(x).powi(*exponent),
            Instruction::Select([a, b, c, d]) => pick(a).below(pick(b)).select(pick(c), pick(d)),
        });
    }
    values.split_off(inputs.len())
}

fn number() -> impl Strategy<Value = f64> {
    prop_oneof![5 => -2.0..2.0, 1 => select(vec![0.0, 1.0, -1.0, 2.0])]
}

fn program() -> impl Strategy<Value = Vec<Instruction>> {
    use {Binary::*, Unary::*};
    let unary = select(vec![
        Neg, Neg, Neg, Abs, Sign, Floor, Sqrt, Exp, Ln, Sin, Cos, Tan, Asin, Acos, Atan, Sinh,
        Cosh, Tanh,
    ]);
    let binary = select(vec![
        Add,
        Add,
        Sub,
        Sub,
        Mul,
        Mul,
        Div,
        Pow,
        Atan2,
        Hypot,
        Min,
        Max,
        Less,
        LessOrEqual,
        Equal,
    ]);
    let index = any::<Index>;
    let instruction = prop_oneof![
        1 => number().prop_map(Instruction::Constant),
        4 => (unary, index()).prop_map(|(op, x)| Instruction::Unary(op, x)),
        6 => (binary, index(), index()).prop_map(|(op, a, b)| Instruction::Binary(op, a, b)),
        1 => (-3..5, index()).prop_map(|(exponent, x)| Instruction::Power(exponent, x)),
        1 => any::<[Index; 4]>().prop_map(Instruction::Select),
    ];
    prop::collection::vec(instruction, 1..25)
}

/// Each value, then each value's gradient.
fn with_gradients<S: Scalar>(tape: &Tape, inputs: &[S]) -> Vec<S> {
    let replay = tape.replay(inputs);
    let mut results = replay.outputs();
    for output in 0..results.len() {
        results.extend(replay.pull_back([(output, S::from(1.0))]));
    }
    results
}

fn run(kernel: &Kernel, inputs: &[f64]) -> Vec<f64> {
    let mut output = vec![0.0; kernel.width()];
    kernel.run(1, &mut [], &[], [inputs, &[], &[]], &mut output, &mut Vec::new());
    #[cfg(all(feature = "jit", any(target_arch = "x86_64", target_arch = "aarch64")))]
    assert!(kernel.is_compiled());
    output
}

fn same(a: &[f64], b: &[f64]) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a == b || (a.is_nan() && b.is_nan()))
}

proptest! {
    #![proptest_config(Config {
        cases: 500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn every_scalar_and_back_end_agrees(
        program in program(),
        inputs in prop::array::uniform3(number()),
    ) {
        let tape = Tape::record(INPUTS, |inputs| evaluate(&program, inputs));
        let shape = Shape { streams: [INPUTS, 0, 0], ..Shape::default() };
        let kernel = Kernel::record(shape, |[_, _, inputs, ..]| with_gradients(&tape, inputs));
        let interpreted = with_gradients(&tape, &inputs);
        let compiled = run(&kernel, &inputs);
        prop_assert!(same(&interpreted, &compiled), "{interpreted:?}\n{compiled:?}");

        let (values, gradients) = compiled.split_at(program.len());
        prop_assert!(same(values, &evaluate(&program, &inputs)));
        for input in 0..INPUTS {
            let direction: Vec<_> = (0..INPUTS).map(|i| f64::from(i == input)).collect();
            let duals = evaluate(&program, &Dual::zip(&inputs, &direction));
            // Round-off scales with the largest slope on the way, where terms cancel.
            let mut scale: f64 = 1.0;
            for (output, dual) in duals.iter().enumerate() {
                prop_assert!(same(&[dual.real()], &[values[output]]));
                let (forward, reverse) = (dual.tangent(), gradients[output * INPUTS + input]);
                if forward.is_finite() && reverse.is_finite() && values[output].is_finite() {
                    scale = scale.max(forward.abs()).max(values[output].abs());
                    prop_assert!((forward - reverse).abs() <= 1e-10 * scale, "{forward} {reverse}");
                }
            }
        }
    }

    #[test]
    fn a_compiled_loop_matches_the_interpreted_one(
        program in program(),
        start in number(),
        fixed in number(),
        stream in prop::collection::vec(number(), 1..6),
        backward in any::<bool>(),
    ) {
        let shape = Shape { carry: 1, fixed: 1, streams: [0, 1, 0], backward };
        let kernel = Kernel::record(shape, |[carry, fixed, _, row, _]| {
            evaluate(&program, &[carry[0], fixed[0], row[0]]).into_iter().rev().collect()
        });
        let count = stream.len();
        let (mut carry, mut output) = ([start], vec![0.0; count * kernel.width()]);
        kernel.run(count, &mut carry, &[fixed], [&[], &stream, &[]], &mut output, &mut Vec::new());

        let duals = |values: &[f64]| values.iter().map(|&x| Dual::from(x)).collect::<Vec<_>>();
        let (mut dual_carry, mut dual_output) = (duals(&[start]), duals(&vec![0.0; output.len()]));
        let (fixed, stream) = (duals(&[fixed]), duals(&stream));
        kernel.run(count, &mut dual_carry, &fixed, [&[], &stream, &[]], &mut dual_output, &mut Vec::new());
        let reals = |values: &[Dual]| values.iter().map(|x| x.real()).collect::<Vec<_>>();
        prop_assert!(same(&carry, &reals(&dual_carry)));
        prop_assert!(same(&output, &reals(&dual_output)));
    }
}

#[test]
fn awkward_points_have_their_limiting_derivatives() {
    fn functions<S: Scalar>(x: &[S]) -> Vec<S> {
        let (zero, negative, large) = (x[0], x[1], x[2]);
        vec![
            negative.above(0.0).select(negative.sqrt(), 3.0 * negative),
            (zero * zero).sqrt() + zero.hypot(zero) + zero.abs(),
            zero * zero.sqrt() + zero.powf(1.5) + zero.powf(large),
            large.tanh(),
            large.atan2(zero),
            negative.powf(3.0),
        ]
    }
    let inputs = [0.0, -2.0, 1000.0];
    let expected = [[0., 3., 0.], [0.; 3], [0.; 3], [0.; 3], [-1e-3, 0., 0.], [0., 12., 0.]];
    let tape = Tape::record(INPUTS, |inputs| functions(inputs));
    let shape = Shape { streams: [INPUTS, 0, 0], ..Shape::default() };
    let kernel = Kernel::record(shape, |[_, _, inputs, ..]| with_gradients(&tape, inputs));
    let reverse = run(&kernel, &inputs).split_off(expected.len());
    for input in 0..INPUTS {
        let direction: Vec<_> = (0..INPUTS).map(|i| f64::from(i == input)).collect();
        let forward = functions(&Dual::zip(&inputs, &direction));
        for (output, expected) in expected.iter().enumerate() {
            for found in [forward[output].tangent(), reverse[output * INPUTS + input]] {
                assert!((found - expected[input]).abs() < 1e-15, "{output} by {input}: {found}");
            }
        }
    }
}

#[test]
fn recording_shares_repeated_work_and_drops_unused_work() {
    let tape = Tape::record(2, |x| {
        let _unused = x[0].exp();
        vec![(x[0] * x[1]).sin() + (x[1] * x[0]).sin() * (2.0 - 1.0)]
    });
    // Two inputs, one product, one sine and one sum.
    assert_eq!(tape.nodes.len(), 5);
}
