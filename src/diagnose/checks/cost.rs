//! Tests of a problem's gradient.

use super::report::{Check, Test, TestKind, coupled_on_purpose, disagreement};
use super::run::{RunCheck, Singular, random_weights, usual_size};
use super::taylor;
use crate::ad::chain;
use crate::error::{Result, plain};
use crate::problem::{Problem, Trajectory, dual_cost, in_substitution_form};
use crate::warning::{Warning, WarningKind};

/// Finite differences are trusted until small changes have grown by this factor.
const RESOLVABLE_GROWTH: f64 = 1e4;
/// Past this growth the user is told of the chaos.
const NOTABLE_GROWTH: f64 = 1e6;
/// Past this growth a gradient that is not finite is put down to overflow.
const OVERFLOWING_GROWTH: f64 = 1e200;

impl Problem {
    /// Tests the derivatives of the model and of the cost at `unknowns`.
    ///
    /// It runs the tests of [`check_model`](crate::derivatives::check_model), then tests the gradient in each
    /// unknown. Under chaos, finite differences cover the start of the window and dual numbers the
    /// whole. It is an error only if the cost itself cannot be computed.
    pub fn check(&self, unknowns: &[f64]) -> Result<Check> {
        let mut gradient = vec![0.0; unknowns.len()];
        let cost = self.objective().cost_and_raw_gradient(unknowns, &mut gradient)?;
        let last = self.readings.needed_nodes(&self.timeline);
        let trajectory = Trajectory::of(self, unknowns, last)?;
        let run = trajectory.as_run(self)?;
        let along_run = RunCheck::new(&run, Singular::IsSkipped);
        let mut tests = along_run.tests();
        let growth = along_run.growth();

        let most = growth.iter().copied().fold(0.0, f64::max);
        let horizon =
            growth.iter().position(|growth| *growth > RESOLVABLE_GROWTH.ln()).unwrap_or(last);
        let overflows =
            most > OVERFLOWING_GROWTH.ln() && gradient.iter().any(|slope| !slope.is_finite());
        let shorter = self.up_to(horizon);
        let mut shorter_gradient = vec![0.0; unknowns.len()];
        let shorter_cost =
            shorter.objective().cost_and_raw_gradient(unknowns, &mut shorter_gradient)?;

        let directions = test_directions(self, unknowns);
        for (name, direction) in &directions {
            let (problem, cost, gradient, growth) = if overflows {
                (&shorter, shorter_cost, &shorter_gradient, RESOLVABLE_GROWTH)
            } else {
                (self, cost, &gradient, most.exp().min(OVERFLOWING_GROWTH))
            };
            // Where a step wipes out a slope, the round-off in a huge costate is all that is left.
            let size = cost * growth;
            let mut test = Test::new(TestKind::CostDualsAgainstTape, Some(name));
            test.note(dual_error(problem, unknowns, direction, size, gradient)?, None);
            tests.push(test);
        }
        for (name, direction) in &directions {
            let mut test = Test::new(TestKind::CostTaylor, Some(name));
            test.note(
                taylor_error(&shorter, unknowns, direction, shorter_cost, &shorter_gradient),
                None,
            );
            tests.push(test);
        }
        if self.is_substituted() {
            tests.extend(path_tests(self, &trajectory)?);
        }

        let mut warnings = Vec::from_iter(self.coupling_strength().map(coupled_on_purpose));
        if most > NOTABLE_GROWTH.ln() {
            let digits = most / std::f64::consts::LN_10;
            let until = plain(self.times()[horizon]);
            let tested = if overflows {
                "the gradient overflows, and it is tested"
            } else {
                "finite differences test the gradient"
            };
            warnings.push(Warning::new(WarningKind::Chaos, format!(
                "small changes grow by about 10^{digits:.0} over this window, so {tested} only up to \
                 t = {until}. A fit from this guess is likely to stop in a local minimum"
            )));
        }
        Ok(Check { tests, warnings })
    }
}

/// The terms of the slope along `direction`. A slope off the direction cannot spoil them.
fn terms<'a>(gradient: &'a [f64], direction: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    gradient.iter().zip(direction).map(|(&slope, &change)| chain(slope, change))
}

/// Tests of the substitution form's gradient, in all its unknowns at once, near a run.
fn path_tests(problem: &Problem, run: &Trajectory<f64>) -> Result<[Test; 2]> {
    let problem = in_substitution_form(problem)?;
    let mut weight = random_weights();
    let sizes =
        run.unknowns[..problem.unknowns.named.len()].iter().map(|value| usual_size([value]));
    let sizes = Vec::from_iter(sizes.chain(run.spreads().repeat(problem.last_node())));
    let mut unknowns = run.as_unknowns(&problem);
    for (value, size) in unknowns.iter_mut().zip(&sizes).skip(problem.unknowns.named.len()) {
        *value += 1e-6 * size * weight();
    }
    let direction = Vec::from_iter(sizes.iter().map(|size| size * weight()));
    let mut gradient = unknowns.clone();
    let cost = problem.objective().cost_and_raw_gradient(&unknowns, &mut gradient)?;
    let mut tests = [TestKind::CostDualsAgainstTape, TestKind::CostTaylor]
        .map(|kind| Test::new(kind, Some("the path")));
    tests[0].note(dual_error(&problem, &unknowns, &direction, cost, &gradient)?, None);
    tests[1].note(taylor_error(&problem, &unknowns, &direction, cost, &gradient), None);
    Ok(tests)
}

fn taylor_error(
    problem: &Problem,
    unknowns: &[f64],
    direction: &[f64],
    cost: f64,
    gradient: &[f64],
) -> f64 {
    let mut objective = problem.objective();
    let moved = |by: f64| {
        let moved = Vec::from_iter(
            unknowns.iter().zip(direction).map(|(value, change)| value + by * change),
        );
        vec![objective.cost(&moved).unwrap_or(f64::NAN)]
    };
    taylor::gap(moved, &[terms(gradient, direction).sum()], &[cost.abs()])
}

/// A change of the usual size in each unknown, with all the corrections of a forcing as one.
fn test_directions(problem: &Problem, unknowns: &[f64]) -> Vec<(String, Vec<f64>)> {
    let mut directions = Vec::new();
    for (position, named) in problem.unknowns.named.iter().enumerate() {
        let mut direction = vec![0.0; unknowns.len()];
        direction[position] = usual_size([&unknowns[position]]);
        directions.push((named.name.clone(), direction));
    }
    let mut weight = random_weights();
    let sizes: Vec<_> = problem.corrections.prior_sd(&problem.timeline).collect();
    for (group, member, input) in problem.corrections.members() {
        let mut direction = vec![0.0; unknowns.len()];
        for position in group.unknowns().skip(member).step_by(group.inputs.len()) {
            direction[position] = weight() * sizes[position - problem.unknowns.named.len()];
        }
        directions.push((problem.propagator.forcing_names().swap_remove(input), direction));
    }
    directions
}

fn dual_error(
    problem: &Problem,
    unknowns: &[f64],
    direction: &[f64],
    cost: f64,
    gradient: &[f64],
) -> Result<f64> {
    let (trajectory, forward) = dual_cost(problem, unknowns, direction)?;
    // Near a minimum the slope is a sum that cancels, and its terms set the round-off.
    let observed = problem.readings.iter().map(|reading| {
        let predicted = trajectory.prediction(problem, reading, &mut Vec::new());
        let residual = problem.readings.series[reading.series].residual(
            reading,
            predicted,
            &trajectory.parameters,
        );
        (residual.real() * residual.tangent()).abs()
    });
    let floor =
        observed.chain(terms(gradient, direction).map(f64::abs)).sum::<f64>() + 1e-6 * cost.abs();
    Ok(disagreement(forward.tangent(), terms(gradient, direction).sum(), floor))
}
