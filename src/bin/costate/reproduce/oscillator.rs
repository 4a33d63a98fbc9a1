//! Wunsch (2021), first part: a filter breaks the energy budget of a chain of masses.

use std::f64::consts::TAU;

use costate::models::MassSpring;
use costate::output::internal::{Colour, Figures, Plot, pairs};
use costate::results::{Curves, WarningKind};
use costate::smoothing::Smoothing;
use costate::{Forcing, Observations, Problem, ProblemBuilder, Result, Scalar, Scheme, Unknown};

use super::twins::{Shown, against_truth, largest, least, mean, reference_noise, rms_error};
use super::{Claim, Difference, Reproduction};

pub const TITLE: &str = "Invariants of a mass-spring chain: Wunsch (2021)";

const CHAIN: MassSpring = MassSpring::new(3);
const STATES: [&str; 6] = ["x1", "x2", "x3", "v1", "v2", "v3"];
const STEP: f64 = 0.001;
const STEPS: usize = 10_000;
const OBSERVATION_SD: f64 = 0.01;
const FIRST: [f64; 6] = [1.0, 0.0, 0.0, 0.0, 0.0, 0.0];

/// Each series is the mean of some states.
type Network = &'static [&'static [usize]];
const EVERYTHING: Network = &[&[0], &[1], &[2], &[3], &[4], &[5]];
const ONE_VELOCITY: Network = &[&[4]];
const AVERAGES: Network = &[&[1, 2], &[3, 4]];

fn chain(model: MassSpring, first: [f64; 6]) -> ProblemBuilder {
    let builder = Problem::builder(model)
        .scheme(Scheme::Euler)
        .step(STEP)
        .start(0.0)
        .end(STEPS as f64 * STEP);
    let builder = builder.invariant("energy", move |at| model.energy(at));
    STATES
        .into_iter()
        .zip(first)
        .fold(builder, |builder, (state, value)| builder.initial(state, value))
}

fn free_run(builder: &ProblemBuilder) -> Result<Curves> {
    Ok(builder.build()?.simulate(&[])?.curves())
}

/// Sparse, and then twice as dense.
fn schedule() -> Vec<usize> {
    (3000..5000).step_by(250).chain((5000..=7000).step_by(125)).collect()
}

/// Runs the `truth` with a periodic and a random push, and observes it. The `estimator` is told
/// of half the periodic push.
fn twin(
    truth: ProblemBuilder,
    estimator: ProblemBuilder,
    network: Network,
    nodes: &[usize],
) -> Result<(Curves, Smoothing)> {
    let (mut noise, times) =
        (reference_noise(), Vec::from_iter((0..STEPS).map(|step| step as f64 * STEP)));
    let pushes =
        Vec::from_iter(times.iter().map(|time| 0.1 * ((TAU * time / 5.0).cos() + noise()) / STEP));
    let truth = free_run(&truth.forcing("f", Forcing::series(times, pushes)))?;

    let known = Forcing::new(|at| (at.time * (TAU / 5.0)).cos() * (0.05 / STEP));
    let mut builder = estimator.forcing("f", known.corrected(0.1 / STEP));
    let errors = Vec::from_iter((0..nodes.len() * network.len()).map(|_| OBSERVATION_SD * noise()));
    for (index, &members) in network.iter().enumerate() {
        let value = |(row, &node): (usize, &usize)| {
            mean(members.iter().map(|&state| truth.states[state].values[node]))
                + errors[row * network.len() + index]
        };
        let (times, values): (Vec<_>, Vec<_>) =
            nodes.iter().enumerate().map(|pair| (truth.times[*pair.1], value(pair))).unzip();
        let series = Observations::new(format!("series {index}"), times, values).sd(OBSERVATION_SD);
        builder = builder.observe(series.of(move |at| {
            members.iter().map(|&state| at.state[state]).sum::<costate::Traced>()
                / members.len() as f64
        }));
    }
    Ok((truth, builder.build()?.smooth()?))
}

pub(super) fn reproduce() -> Result<Reproduction> {
    let mut found = Reproduction::default();
    unforced(&mut found)?;
    networks(&mut found)?;
    fixed_mass(&mut found)?;
    Ok(found)
}

fn unforced(found: &mut Reproduction) -> Result<()> {
    let run = free_run(&chain(CHAIN, FIRST))?;
    let energy = &run.invariants[0].values;
    found.claims.push(Claim::near(
        "Unforced, the energy falls from 30 to this after 10,000 steps",
        "a steady decline",
        energy[STEPS],
        0.444107,
    ));
    found.differences.push(Difference {
        published: "the unforced energy declines by 2%",
        measured: format!("{:.0}% by step 5,000", 100.0 * (1.0 - energy[5000] / energy[0])),
        explanation: "So small a decline needs far less friction than the stated r = 0.5",
    });
    let plots = [("Displacement of mass 1", &run.states[0]), ("Energy", &run.invariants[0])];
    let plots =
        plots.map(|(title, curve)| against_truth(title, &run.times, curve, [], false).narrow());
    found.figures.push(Figures::new(
        "The unforced chain",
        "Three masses, after the first is displaced.",
        plots,
    ));
    Ok(())
}

/// A network of observations, and what an independent calculation finds with it.
struct Experiment {
    name: &'static str,
    network: Network,
    /// The steps at which it observes.
    nodes: Vec<usize>,
    first_jump: f64,
    filter_error: f64,
    smoother_error: f64,
}

fn experiments() -> [Experiment; 4] {
    [
        Experiment {
            name: "Every state, at two times",
            network: EVERYTHING,
            nodes: vec![5000, 7300],
            first_jump: 5238.3708,
            filter_error: 21.38106,
            smoother_error: 18.61963,
        },
        Experiment {
            name: "Every state, at a varying density",
            network: EVERYTHING,
            nodes: schedule(),
            first_jump: 2270.0166,
            filter_error: 6.90247,
            smoother_error: 0.20636,
        },
        Experiment {
            name: "The velocity of mass 2",
            network: ONE_VELOCITY,
            nodes: schedule(),
            first_jump: -414.2935,
            filter_error: 17.54624,
            smoother_error: 14.01329,
        },
        Experiment {
            name: "Two averages",
            network: AVERAGES,
            nodes: schedule(),
            first_jump: 3451.7645,
            filter_error: 10.29376,
            smoother_error: 0.52264,
        },
    ]
}

fn networks(found: &mut Reproduction) -> Result<()> {
    let mut leaks = Vec::new();
    let mut jumps = Vec::new();
    for Experiment { name, network, nodes, first_jump, filter_error, smoother_error } in
        experiments()
    {
        let (truth, smoothing) = twin(chain(CHAIN, FIRST), chain(CHAIN, FIRST), network, &nodes)?;
        let (filter, smoother, observed) =
            (&smoothing.filter, &smoothing.smoother, nodes[0]..=nodes[nodes.len() - 1]);
        let [filtered, smoothed] =
            [filter, smoother].map(|pass| rms_error(pass, &truth.states, observed.clone()));
        found.claims.extend([
            Claim::near(
                format!("{name}: the first observation makes the filter's energy jump by this"),
                "a jump",
                filter.budgets[0].jumps[nodes[0] - 1],
                first_jump,
            ),
            Claim::near(
                format!("{name}: the filter's RMS error"),
                "in a figure",
                filtered,
                filter_error,
            ),
            Claim::near(
                format!("{name}: the smoother's RMS error"),
                "in a figure",
                smoothed,
                smoother_error,
            ),
        ]);
        let peak = largest(&truth.invariants[0].values);
        leaks.push(largest(&smoother.budgets[0].jumps) / peak);
        jumps.push(largest(&filter.budgets[0].jumps) / peak);

        if network == ONE_VELOCITY {
            let rank = smoothing.problem.resolution(&smoothing.problem.guess())?.rank as f64;
            found.claims.push(Claim::new(
                "The middle mass's velocity sees only 4 of the 6 directions",
                "the estimate is poorer",
                rank,
                4.0..=4.0,
            ));
        } else if network == EVERYTHING && nodes.len() > 2 {
            let error = |nodes: std::ops::Range<usize>| {
                mean(nodes.map(|node| {
                    (filter.curves.invariants[0].values[node] - truth.invariants[0].values[node])
                        .abs()
                        / truth.invariants[0].values[node]
                }))
            };
            let warned = smoothing
                .warnings
                .iter()
                .filter(|warning| warning.kind() == WarningKind::FalseTrend)
                .count();
            found.claims.extend([
                Claim::new("With data twice as dense, the filter's relative error in energy shrinks by this factor", "a false trend", error(3000..5000) / error(5000..7000), 1.2..),
                Claim::new("Costate warns of a false trend this many times", "a caution", warned as f64, 1.0..),
            ]);
        }

        found.figures.push(network_figures(name, &truth, &smoothing)?);
    }
    found.claims.extend([
        Claim::new(
            "In every experiment the filter's largest jump is over 1% of the peak energy",
            "the filter does not conserve energy",
            least(&jumps),
            0.01..,
        ),
        Claim::new(
            "The smoother's budget closes to 1e-9 of the peak energy",
            "the smoother obeys the model",
            largest(&leaks),
            ..1e-9,
        ),
    ]);
    Ok(())
}

fn network_figures(name: &str, truth: &Curves, smoothing: &Smoothing) -> Result<Figures> {
    let times = &truth.times;
    let prediction = smoothing.problem.predict()?;
    let passes = Shown::passes(&prediction, smoothing);
    let [_, with_data @ ..] = &passes;
    let energies = passes.iter().map(|pass| pass.invariant(0));
    let energy = against_truth("Energy", times, &truth.invariants[0], energies, false);
    let positions = with_data.iter().map(|pass| pass.state(1));
    let position =
        against_truth("Displacement of mass 2", times, &truth.states[1], positions, true);
    let mut leak = Plot::new("Change in energy that obeys no equation", "t");
    for Shown { label, colour, of: pass } in with_data {
        leak = leak.line(*colour, pairs(&times[1..], &pass.budgets[0].jumps)).labelled(label);
    }
    let caption = "The estimates know half of the periodic forcing, and none of the random part.";
    Ok(Figures::new(name, caption, [energy, position.narrow(), leak.narrow()]))
}

fn fixed_mass(found: &mut Reproduction) -> Result<()> {
    let held = chain(CHAIN.pinned(), [1.0, 0.0, 2.0, 0.0, 0.0, 0.0]);
    let (truth, unaware) = twin(
        held.clone(),
        chain(CHAIN, [1.0, 0.0, 2.0, 0.0, 0.0, 0.0]),
        ONE_VELOCITY,
        &schedule(),
    )?;
    let (_, aware) = twin(
        held.clone(),
        held.initial("x3", Unknown::guess(0.0).prior(0.0, 5.0)),
        ONE_VELOCITY,
        &schedule(),
    )?;
    let [wandering, steady] = [&unaware.filter, &aware.smoother].map(|pass| &pass.curves.states[2]);
    let range =
        |values: &[f64]| largest(&Vec::from_iter(values.iter().map(|value| value - values[0])));
    let covered = mean((3000..7000).map(|node| {
        f64::from((wandering.values[node] - 2.0).abs() < 2.0 * wandering.sd[node].unwrap_or(0.0))
    }));
    found.claims.extend([
        Claim::new(
            "The filter's estimate of a mass that is held at 2 wanders by over 1",
            "it varies, and could pass for a decrease",
            range(&wandering.values[3000..7000]),
            1.0..,
        ),
        Claim::new(
            "A smoother whose model holds the mass finds it to within this many sd",
            "not tried",
            (steady.values[0] - 2.0).abs() / steady.sd[0].unwrap_or(0.0),
            ..2.0,
        ),
        Claim::new(
            "That smoother keeps it constant, to this",
            "not tried",
            range(&steady.values),
            ..1e-9,
        ),
    ]);
    found.differences.push(Difference {
        published: "the filter's error bars keep the wandering of a fixed mass from passing for a change",
        measured: format!("two sd cover the truth at {:.0}% of the times", 100.0 * covered),
        explanation: "The error bars know nothing of the constraint or of the missing half of the periodic forcing",
    });
    let plot = against_truth(
        "Displacement of mass 3",
        &truth.times,
        &truth.states[2],
        [
            Shown { label: "filter", colour: Colour::Data, of: wandering },
            Shown { label: "smoother, told that it is fixed", colour: Colour::Model, of: steady },
        ],
        true,
    );
    found.figures.push(Figures::new(
        "A fixed mass",
        "Only the velocity of mass 2 is observed. Bands are 95% ranges.",
        [plot],
    ));
    Ok(())
}
