//! On random expressions, plain numbers, duals, the interpreter and compiled code agree.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use super::op::{Binary, Unary};
use super::{Dual, Kernel, Number, Program, Scalar, Shape, Source, Tape};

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

/// Runs a kernel compiled and interpreted, and gives its carry and output if they are identical.
fn run(kernel: &Kernel, count: usize, carry: &[f64], fixed: &[f64], stream: &[f64]) -> Vec<f64> {
    fn over<T: Number>(kernel: &Kernel, count: usize, data: [&[f64]; 3]) -> Vec<f64> {
        let [mut carry, fixed, stream] =
            data.map(|values| values.iter().map(|&x| T::from(x)).collect::<Vec<_>>());
        let mut output = vec![T::from(0.0); count * kernel.width()];
        kernel.run(count, &mut carry, &fixed, [&stream, &[], &[]], &mut output, &mut Vec::new());
        carry.iter().chain(&output).map(|x| x.value()).collect()
    }
    // Dual numbers always go through the interpreter.
    let [compiled, interpreted] =
        [over::<f64>, over::<Dual>].map(|over| over(kernel, count, [carry, fixed, stream]));
    #[cfg(all(feature = "jit", target_arch = "x86_64"))]
    assert!(
        kernel.code.is_compiled()
            || kernel.avx2.iter().flatten().any(super::backend::avx2::Code::is_compiled)
    );
    assert!(same(&compiled, &interpreted), "{compiled:?}\n{interpreted:?}");
    compiled
}

/// Values and gradients by the tape, as recorded and as a kernel runs it.
fn by_tape(tape: &Tape, inputs: &[f64]) -> [Vec<f64>; 2] {
    let shape = Shape { streams: [INPUTS, 0, 0], ..Shape::default() };
    let kernel = Kernel::record(shape, |[_, _, inputs, ..]| with_gradients(tape, inputs));
    [with_gradients(tape, inputs), run(&kernel, 1, &[], &[], inputs)]
}

/// The inputs as duals, varying in one.
fn seeded(inputs: &[f64], input: usize) -> Vec<Dual> {
    inputs.iter().enumerate().map(|(i, &x)| Dual::new(x, f64::from(i == input))).collect()
}

/// Whether each pair that is finite agrees to round-off. That grows with the largest of all the
/// numbers, as in the sine of a large one.
fn close(pairs: &[(f64, f64)]) -> bool {
    let finite = || pairs.iter().filter(|(a, b)| a.is_finite() && b.is_finite());
    let size = finite().fold(1.0, |size, (a, _)| a.abs().max(size));
    finite().all(|(a, b)| (a - b).abs() <= 1e-12 * size * size)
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
    fn every_scalar_and_back_end_agrees(program in program(), inputs in [number(), number(), number()]) {
        let tape = Tape::record(INPUTS, |inputs| evaluate(&program, inputs));
        let [recorded, compiled] = by_tape(&tape, &inputs);
        let values = evaluate(&program, &inputs);
        prop_assert!(same(&recorded[..values.len()], &values));

        let mut pairs: Vec<_> = recorded.iter().copied().zip(compiled).collect();
        for input in 0..INPUTS {
            for (output, dual) in evaluate(&program, &seeded(&inputs, input)).iter().enumerate() {
                prop_assert!(same(&[dual.real()], &[values[output]]));
                if values[output].is_finite() {
                    pairs.push((dual.tangent(), recorded[values.len() + output * INPUTS + input]));
                }
            }
        }
        prop_assert!(close(&pairs), "{pairs:?}");
    }

    #[test]
    fn lanes_give_what_single_rows_do(program in program(), rows in prop::collection::vec(number(), 7 * INPUTS)) {
        let tape = Tape::record(INPUTS, |inputs| evaluate(&program, inputs));
        let shape = Shape { fixed: 1, streams: [INPUTS, 0, 0], ..Shape::default() };
        let kernel = Kernel::record(shape, |[_, fixed, row, ..]| with_gradients(&tape, &[fixed[0], row[1], row[2]]));
        let singly = Vec::from_iter(rows.chunks(INPUTS).flat_map(|row| run(&kernel, 1, &[], &rows[..1], row)));
        prop_assert!(same(&run(&kernel, 7, &[], &rows[..1], &rows), &singly));

        let sinks = (0..kernel.width()).map(|output| rows.len() + 8 * output);
        let on_lanes = Program::record(sinks, |read, _| with_gradients(&tape, &[Source::Scalar(0), Source::Array(1), Source::Array(10)].map(read)));
        let [mut compiled, mut interpreted] = [(); 2].map(|()| [rows.clone(), vec![0.0; 8 * kernel.width()]].concat());
        on_lanes.run(&rows[..1], &mut compiled, 8, &mut Vec::new());
        on_lanes.interpret(&rows[..1], &mut interpreted, 8, &mut Vec::new());
        let third = on_lanes.lanes.tape.replay(&[rows[0], rows[3], rows[12]]).outputs();
        prop_assert!(same(&compiled, &interpreted));
        prop_assert!(same(&Vec::from_iter(compiled[rows.len() + 2..].iter().step_by(8).copied()), &third));
    }

    #[test]
    fn reordering_an_adjoint_changes_only_round_off(
        program in program(),
        inputs in [number(), number(), number()],
        seeds in [number(), number(), number()],
    ) {
        let tape = Tape::record(INPUTS, |inputs| evaluate(&program, inputs));
        fn adjoint<S: Scalar>(tape: &Tape, inputs: &[S], seeds: &[S]) -> Vec<S> {
            let seeds = (0..tape.outputs.len()).zip(seeds.iter().copied().cycle());
            tape.replay(inputs).pull_back(seeds)
        }
        let shape = Shape { carry: INPUTS, fixed: 0, streams: [INPUTS, 0, 0], is_adjoint: true };
        let kernel = Kernel::record(shape, |[seeds, _, inputs, ..]| adjoint(&tape, inputs, seeds));
        let compiled = run(&kernel, 1, &seeds, &[], &inputs);
        let sizes = with_gradients(&tape, &inputs).into_iter().map(|x| (x, x));
        let pairs: Vec<_> = adjoint(&tape, &inputs, &seeds).into_iter().zip(compiled).chain(sizes).collect();
        prop_assert!(close(&pairs), "{pairs:?}");
    }

    #[test]
    #[cfg(all(feature = "jit", target_arch = "x86_64"))]
    fn a_tangent_kernel_has_the_kernels_values_and_their_tangents(program in program(), inputs in [number(), number(), number()]) {
        let step = Tape::record(INPUTS, |inputs| {
            let values = evaluate(&program, inputs);
            // With one instruction, the first state is merely handed to the second.
            vec![values[values.len() - 1], *values.iter().rev().nth(1).unwrap_or(&inputs[0])]
        });
        let shape = Shape { carry: 2, fixed: 1, ..Shape::default() };
        let kernel = Kernel::record(shape, |parts| step.replay(&parts.concat()).outputs().repeat(2));
        let with_tangents = super::TangentKernel::record(&kernel, 2, |[changes, units, inputs]| {
            step.push_forward(inputs, [(0, changes[0]), (1, changes[1]), (2, units[2])])
        });
        let first = [[inputs[0]; 4], [inputs[1]; 4], [1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0]].concat();
        let tangents = |count: usize, from: &[f64]| {
            let (mut to, mut path) = (vec![0.0; 16], vec![0.0; 2 * count]);
            with_tangents.run(count, (from, &mut to), [&inputs[2..], &[], &[]], &mut path, &mut Vec::new()).then_some((to, path))
        };
        let (Some((one, _)), Some((two, path))) = (tangents(1, &first), tangents(2, &first)) else { return Ok(()) };
        prop_assert!(same(&path, &run(&kernel, 2, &inputs[..2], &inputs[2..], &[])[2..]));
        prop_assert!(same(&two, &tangents(1, &one).unwrap().0));
        let (exact, found) = (with_gradients(&step, &inputs), [0, 4, 8, 9, 10, 12, 13, 14].map(|place| one[place]));
        let sizes = evaluate(&program, &inputs).into_iter().map(|x| (x, x));
        let pairs = Vec::from_iter(exact.into_iter().zip(found).chain(sizes));
        prop_assert!(close(&pairs), "{pairs:?}");
    }

    #[test]
    fn a_compiled_loop_matches_the_interpreted_one(
        program in program(),
        [start, fixed] in [number(), number()],
        stream in prop::collection::vec(number(), 1..6),
        is_adjoint in any::<bool>(),
    ) {
        let shape = Shape { carry: 1, fixed: 1, streams: [1, 0, 0], is_adjoint };
        let kernel = Kernel::record(shape, |[carry, fixed, row, ..]| {
            evaluate(&program, &[carry[0], fixed[0], row[0]]).into_iter().rev().collect()
        });
        let results = run(&kernel, stream.len(), &[start], &[fixed], &stream);
        prop_assert_eq!(results.len(), 1 + stream.len() * (program.len() - 1));
    }
}

#[test]
fn tuning_spares_what_a_last_bit_can_upset() {
    let tape = Tape::record(INPUTS, |x| {
        vec![(x[0] * x[0] - x[1] * x[1]).sqrt(), (x[2] - 1.7e9) + x[0] * 1e-9]
    });
    for radius in [0.1, 0.3, 0.7, 1.1] {
        let [_, compiled] = by_tape(&tape, &[radius, radius, 1.7e9]);
        assert_eq!(compiled[..2], [0.0, radius * 1e-9]);
    }
}

#[test]
fn a_compiled_sine_takes_any_argument() {
    let tape = Tape::record(INPUTS, |x| x.iter().flat_map(|x| [x.sin(), x.cos()]).collect());
    let [exact, compiled] = by_tape(&tape, &[1e22, -3e9, f64::INFINITY]);
    assert!(same(&exact, &compiled));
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
    let reverse = by_tape(&tape, &inputs)[1].split_off(expected.len());
    for input in 0..INPUTS {
        let forward = functions(&seeded(&inputs, input));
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
