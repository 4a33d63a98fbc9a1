//! The implicit scheme: Rodas5P of Steinebach (2023), in the form of Hairer and Wanner (1996).
//!
//! With J and ḟ the slopes of the rates in the state and in time at the step's start, stage i solves
//!
//! (I − γhJ) kᵢ = γ (h f(x + Σ aᵢⱼ kⱼ, t + cᵢh) + Σ Cᵢⱼ kⱼ + dᵢ h² ḟ).
//!
//! The step ends where the last stage was evaluated, plus that stage's k. So that k is the error of a step of one
//! order less. Nothing is iterated, and the whole can be recorded and reversed like an explicit step.

use crate::ad::{Tape, Traced};
use crate::linalg::SparseLu;

pub(crate) const GAMMA: f64 = 0.21193756319429014;

pub(crate) struct Stage {
    /// a: the weights of the earlier stages in the state at which the rates are taken.
    pub state: &'static [f64],
    /// C: their weights on the right-hand side.
    pub carried: &'static [f64],
    /// c: the share of the step at which the rates are taken.
    pub share: f64,
    /// d: the weight of the slope in time.
    pub drift: f64,
}

const END: [f64; 7] = [
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
    1.0,
    1.0,
];

pub(crate) const STAGES: [Stage; 8] = [
    Stage { state: &[], carried: &[], share: 0.0, drift: GAMMA },
    Stage {
        state: &[3.0],
        carried: &[-14.155112264123755],
        share: 0.6358126895828704,
        drift: -0.42387512638858027,
    },
    Stage {
        state: &[2.849394379747939, 0.45842242204463923],
        carried: &[-17.97296035885952, -2.859693295451294],
        share: 0.4095798393397535,
        drift: -0.3384627126235924,
    },
    Stage {
        state: &[-6.954028509809101, 2.489845061869568, -10.358996098473584],
        carried: &[147.12150275711716, -1.41221402718213, 71.68940251302358],
        share: 0.9769306725060716,
        drift: 1.8046452872882734,
    },
    Stage {
        state: &[2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
        carried: &[165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
        share: 0.4288403609558664,
        drift: 2.325825639765069,
    },
    Stage {
        state: END.split_at(5).0,
        carried: &[
            24.854864614690072,
            -3.0009227002832186,
            47.4931110020768,
            5.5814197821558125,
            -0.6610691825249471,
        ],
        share: 1.0,
        drift: 0.0,
    },
    Stage {
        state: END.split_at(6).0,
        carried: &[
            30.91273214028599,
            -3.1208243349937974,
            77.79954646070892,
            34.28646028294783,
            -19.097331116725623,
            -28.087943162872662,
        ],
        share: 1.0,
        drift: 0.0,
    },
    Stage {
        state: &END,
        carried: &[
            37.80277123390563,
            -3.2571969029072276,
            112.26918849496327,
            66.9347231244047,
            -40.06618937091002,
            -54.66780262877968,
            -9.48861652309627,
        ],
        share: 1.0,
        drift: 0.0,
    },
];

/// Records a step of length `h`, and gives the next state and then its errors. The `rates` have the state as
/// their first inputs, and the time as this one.
pub(crate) fn step<'a>(
    rates: &Tape,
    inputs: &[Traced<'a>],
    time: usize,
    h: Traced<'a>,
) -> Vec<Traced<'a>> {
    let [_, states] = rates.sizes();
    let unmarked = rates.unmarked();
    let at_start = unmarked.replay(inputs);
    let slopes = Vec::from_iter((0..states).map(|state| at_start.sparse_slopes(state)));
    let in_state = |row: usize| slopes[row].iter().take_while(|(input, _)| *input < states);
    let pattern =
        Vec::from_iter((0..states).map(|row| in_state(row).map(|(input, _)| *input).collect()));
    let Some(lu) = SparseLu::new(&pattern, usize::MAX) else { return Vec::new() };
    let mut factors = vec![Traced::from(0.0); lu.len()];
    for row in 0..states {
        factors[lu.position(row, row)] = 1.0.into();
        for &(column, slope) in in_state(row) {
            factors[lu.position(row, column)] -= GAMMA * h * slope;
        }
    }
    lu.factor(&mut factors);

    let mut stages: Vec<Vec<Traced<'a>>> = Vec::new();
    let mut there = inputs.to_vec();
    for Stage { state: weights, carried, share, drift } in &STAGES {
        for (row, value) in there[..states].iter_mut().enumerate() {
            let moves = weights.iter().zip(&stages).map(|(&weight, stage)| weight * stage[row]);
            *value = moves.reduce(|a, b| a + b).map_or(inputs[row], |moved| inputs[row] + moved);
        }
        if *share > 0.0 {
            there[time] = inputs[time] + *share * h;
        }
        let mut stage = rates.replay(&there).outputs();
        for (row, value) in stage.iter_mut().enumerate() {
            *value *= GAMMA * h;
            for (&weight, earlier) in carried.iter().zip(&stages) {
                *value += GAMMA * weight * earlier[row];
            }
            let in_time = slopes[row].iter().find(|(input, _)| *input == time);
            if let Some(&(_, slope)) = in_time.filter(|_| *drift != 0.0) {
                *value += GAMMA * drift * h * h * slope;
            }
        }
        lu.solve(&factors, &mut stage);
        stages.push(stage);
    }
    let errors = stages.pop().unwrap_or_default();
    let next = there.iter().zip(&errors).map(|(&state, &error)| state + error);
    next.chain(errors.iter().copied()).collect()
}
