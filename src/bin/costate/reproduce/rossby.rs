//! Wunsch (2021), second part: the energy and the boundary current of a basin of Rossby waves.

use costate::models::Rossby;
use costate::output::internal::{Colour, Figures, Map, Plot};
use costate::results::Curves;
use costate::smoothing::{Pass, Smoothing};
use costate::{Forcing, Inputs, Model, Observations, Problem, ProblemBuilder, Result};

use super::twins::{Shown, against_truth, largest, least, mean, reference_noise, rms_error};
use super::{Claim, Difference, Reproduction};

pub const TITLE: &str = "Invariants of Rossby waves and a gyre: Wunsch (2021)";

const BASIN: Rossby = Rossby::new();
const STEPS: usize = 600;
const WAVES: usize = 36;
const FIRST_DATA: usize = 166;
const LAST_DATA: usize = 516;
/// The places of the invariants, and of the gyre among the states.
const ENERGY: usize = 0;
const TRANSPORT: usize = 1;
const GYRE: usize = WAVES;

fn positions() -> Vec<(f64, f64)> {
    [0.2, 0.4]
        .into_iter()
        .flat_map(|x| (2..=8).map(move |tenths| (x, f64::from(tenths) / 10.0)))
        .collect()
}

fn basin() -> ProblemBuilder {
    let builder = Problem::builder(BASIN).start(0.0).end(STEPS as f64);
    builder
        .invariant("energy", |at| BASIN.energy(at))
        .invariant("transport", |at| BASIN.transport(at))
}

fn stream_function(run: &Curves, node: usize, (x, y): (f64, f64)) -> f64 {
    let state = Vec::from_iter(run.states.iter().map(|curve| curve.values[node]));
    BASIN.stream_function(&Inputs::new(&state, &[], &[], 0.0), x, y)
}

/// The truth, and the estimate from a start that is 20% too large and half the forcing.
fn twin() -> Result<(Curves, Smoothing)> {
    let (mut noise, signature) = (reference_noise(), BASIN.signature());
    let (mut truth, mut estimator) = (basin(), basin());
    let first = BASIN
        .modes()
        .flat_map(|(n, m)| [f64::from(n * n + m * m).sqrt().recip(), 0.0])
        .chain([1.0]);
    for (state, value) in signature.states().iter().zip(first) {
        let sd = if state == "gyre" { 1.0 } else { 0.5_f64.sqrt() };
        truth = truth.initial(state, value);
        estimator =
            estimator.initial(state, costate::Unknown::guess(1.2 * value).prior(1.2 * value, sd));
    }
    let pushes = Vec::from_iter((0..STEPS * WAVES).map(|_| 0.03_f64.sqrt() * noise()));
    for (wave, name) in signature.forcing().iter().enumerate() {
        let part = |share: f64| {
            let values = pushes.iter().skip(wave).step_by(WAVES).map(|push| share * push);
            Forcing::series(
                Vec::from_iter((0..STEPS).map(|step| step as f64)),
                Vec::from_iter(values),
            )
        };
        truth = truth.forcing(name, part(1.0));
        estimator = estimator.forcing(name, part(0.5).corrected(0.0075_f64.sqrt()));
    }
    let truth = truth.build()?.simulate(&[])?.curves();

    let nodes = Vec::from_iter((FIRST_DATA..316).step_by(50).chain((316..=LAST_DATA).step_by(25)));
    let (sd, count) = (6e-4_f64.sqrt(), positions().len());
    let errors = Vec::from_iter((0..nodes.len() * count).map(|_| sd * noise()));
    for (index, (x, y)) in positions().into_iter().enumerate() {
        let reading = |(row, &node): (usize, &usize)| {
            (node as f64, stream_function(&truth, node, (x, y)) + errors[row * count + index])
        };
        let (times, values): (Vec<_>, Vec<_>) = nodes.iter().enumerate().map(reading).unzip();
        let series = Observations::new(format!("psi({x}, {y})"), times, values).sd(sd);
        estimator = estimator.observe(series.of(move |at| BASIN.stream_function(at, x, y)));
    }
    Ok((truth, estimator.build()?.smooth()?))
}

pub(super) fn reproduce() -> Result<Reproduction> {
    let (truth, smoothing) = twin()?;
    let Smoothing { filter, smoother, problem, .. } = &smoothing;
    let (prediction, resolution) =
        (problem.predict()?, problem.direct_resolution(&problem.guess())?);
    let passes = Shown::passes(&prediction, &smoothing);
    let true_energy = &truth.invariants[ENERGY].values;
    let energy = |pass: &Pass, node: usize| pass.curves.invariants[ENERGY].values[node];
    let transport_sd =
        |pass: &Pass| pass.curves.invariants[TRANSPORT].sd[FIRST_DATA].unwrap_or(f64::NAN);
    let seen = Vec::from_iter((0..WAVES / 2).map(|mode| {
        f64::midpoint(
            resolution.matrix[(2 * mode, 2 * mode)],
            resolution.matrix[(2 * mode + 1, 2 * mode + 1)],
        )
    }));
    let unseen =
        BASIN.modes().zip(&seen).filter(|((n, _), seen)| (*n == 5) == (**seen < 1e-12)).count();
    let observed = || FIRST_DATA..=LAST_DATA;
    let [predicted, filtered, smoothed] = [&prediction, filter, smoother].map(|pass| {
        mean(observed().map(|node| energy(pass, node)))
            / mean(observed().map(|node| true_energy[node]))
    });
    let [filter_error, smoother_error] =
        [filter, smoother].map(|pass| rms_error(pass, &truth.states, observed()));

    let claims = vec![
        Claim::new(
            "The 14 positions see 13 directions",
            "rank 13, with the gyre",
            resolution.rank as f64,
            13.0..=13.0,
        ),
        Claim::new(
            "Of the 18 modes, this many are unseen just if n = 5",
            "modes 3, 6, …, 18 are invisible",
            unseen as f64,
            18.0..=18.0,
        ),
        Claim::near(
            "The true energy at the first data",
            "in a figure",
            true_energy[FIRST_DATA],
            126.362315,
        ),
        Claim::near(
            "The forecast's energy there",
            "too low",
            energy(&prediction, FIRST_DATA),
            32.199208,
        ),
        Claim::near("The filter's energy there", "a jump", energy(filter, FIRST_DATA), 54.434186),
        Claim::near(
            "The smoother's energy there",
            "no jump",
            energy(smoother, FIRST_DATA),
            71.165107,
        ),
        Claim::new(
            "The filter's first jump is over 3% of the true energy",
            "a jump",
            filter.budgets[ENERGY].jumps[FIRST_DATA - 1] / true_energy[FIRST_DATA],
            0.03..,
        ),
        Claim::new(
            "The smoother's budget closes to 1e-9 of the peak energy",
            "the smoother obeys the model",
            largest(&smoother.budgets[ENERGY].jumps) / largest(true_energy),
            ..1e-9,
        ),
        Claim::near(
            "The filter's sd of the boundary current's transport at the first data",
            "large beside the mean",
            transport_sd(filter),
            1.769392,
        ),
        Claim::near(
            "The smoother's sd of that transport",
            "smaller",
            transport_sd(smoother),
            1.508125,
        ),
        Claim::near(
            "The smoother finds the gyre, whose strength is 1, from the very start",
            "it is found",
            smoother.curves.states[GYRE].values[0],
            1.005806,
        ),
        Claim::new(
            "The smoother's RMS error is this share of the filter's",
            "smaller",
            smoother_error / filter_error,
            ..1.0,
        ),
    ];
    let sd = smoother.curves.forcing.iter().flat_map(|curve| &curve.sd);
    let least = least(&Vec::from_iter(sd.map(|sd| sd.unwrap_or(f64::NAN))));
    let differences = vec![
        Difference {
            published: "the errors of the estimated controls approach zero at the data",
            measured: format!("at least {least:.4}, against a prior of 0.0866"),
            explanation: "Fourteen values cannot fix the 36 controls of each of 25 steps",
        },
        Difference {
            published: "the smoother restores the energy budget",
            measured: format!(
                "the mean energy is {smoothed:.2} of the truth's (filter {filtered:.2}, prediction {predicted:.2})"
            ),
            explanation: "The budget closes, but the energy of an estimate lacks that of its error",
        },
    ];

    Ok(Reproduction { claims, differences, figures: figures(&truth, &passes, seen) })
}

/// `seen` is the resolution of each mode.
fn figures(truth: &Curves, passes: &[Shown<'_, Pass>; 3], seen: Vec<f64>) -> Vec<Figures> {
    let [_, filter, smoother] = passes;
    let times = &truth.times;
    let axis = Vec::from_iter((0..=80).map(|i| f64::from(i) / 80.0));
    let field = |title: &str, run: &Curves| {
        let values = axis
            .iter()
            .flat_map(|&y| axis.iter().map(move |&x| stream_function(run, FIRST_DATA, (x, y))));
        Plot::new(title, "x")
            .y_label("y")
            .narrow()
            .map(Map::new(&axis, &axis, values.collect()))
            .points(Colour::Data, positions())
    };
    let modes = Plot::new("Resolution of each mode", "mode")
        .short()
        .whole_x()
        .points(Colour::Model, (1..).map(f64::from).zip(seen).collect());
    let energies = passes.iter().map(|pass| pass.invariant(ENERGY));
    let energy = against_truth("Energy", times, &truth.invariants[ENERGY], energies, false);
    let smoothed = [smoother.invariant(TRANSPORT)];
    let transport =
        against_truth("Transport", times, &truth.invariants[TRANSPORT], smoothed, false);
    let mut transport_sd = Plot::new("Its sd", "t").short();
    for pass in passes {
        let sd = pass.invariant(TRANSPORT).of.sd.iter().map(|sd| sd.unwrap_or(f64::NAN));
        let line = times.iter().copied().zip(sd).collect();
        transport_sd = transport_sd.line(pass.colour, line).labelled(pass.label);
    }
    let gyres = [filter.state(GYRE), smoother.state(GYRE)];
    let gyre = against_truth("Strength of the gyre", times, &truth.states[GYRE], gyres, true);
    vec![
        Figures::new(
            "The basin",
            "The stream function at the first data, which are taken at the points.",
            [field("Truth", truth), field("Smoother", &smoother.of.curves)],
        ),
        Figures::new(
            "What the data see",
            "Every position lies on a node of the modes with n = 5.",
            [modes],
        ),
        Figures::new(
            "Energy",
            "Data come at steps 166 to 516, twice as often from 316 on.",
            [energy],
        ),
        Figures::new(
            "The boundary current",
            "The waves swamp the steady transport of 0.33, though the gyre itself is found.",
            [transport, transport_sd, gyre.short()],
        ),
    ]
}
