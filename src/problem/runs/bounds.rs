//! The bounds within which a filter keeps the states.
//!
//! A study bounds a state through its initial value. Most such bounds are physical, as for a level or a
//! population. But one may only say where the state began, and holding the state there would ruin the estimate.
//! So a bound lasts unless the readings of the state lie well beyond it or, if there are none, a free run does.

use super::trajectory::Trajectory;
use crate::error::plain;
use crate::problem::Problem;
use crate::problem::observations::Reading;
use crate::problem::unknowns::{Initial, NamedUnknown};
use crate::warning::{Warning, WarningKind};

/// A reading this many sd beyond a bound shows that it does not last.
const CONTRADICTION: f64 = 5.0;

#[derive(Clone, Debug, Default)]
pub(crate) struct StateBounds {
    /// Each state that has a bound which lasts, with its initial value less any that does not.
    pub lasting: Vec<(usize, NamedUnknown)>,
    pub warnings: Vec<Warning>,
}

impl StateBounds {
    pub(crate) fn of(problem: &Problem) -> Self {
        let mut bounds = Self::default();
        let mut free_run = None;
        for (state, initial) in problem.unknowns.initial.iter().enumerate() {
            let Initial::Unknown(position) = *initial else { continue };
            let mut named = problem.unknowns.named[position].clone();
            if !named.is_limited() {
                continue;
            }
            let run = free_run.get_or_insert_with(|| run_from_centres(problem));
            let values = || run.iter().skip(state).step_by(problem.state_count());
            let is_own = |reading: &&Reading| {
                problem.observed[reading.series].state == Some(state) && !reading.value.is_nan()
            };
            let readings = || problem.readings.iter().filter(is_own);
            let floor = if named.unknown.is_lognormal() { 0.0 } else { f64::NEG_INFINITY };
            for (sign, bound) in [(-1.0, named.unknown.min.max(floor)), (1.0, named.unknown.max)] {
                let slack = 1e-6 * named.unknown.centre().abs().max(bound.abs());
                let is_crossed = values().any(|value| sign * (value - bound) > slack);
                let is_contradicted = readings().any(|reading| {
                    let series = &problem.readings.series[reading.series];
                    let sizes = series.residual(reading, bound, &problem.unknowns.parameters);
                    sign * (reading.value - bound) > 0.0 && sizes.abs() > CONTRADICTION
                });
                let place = format!("`{}` past its bound of {}", named.name, plain(bound));
                let message = if is_contradicted || (is_crossed && readings().next().is_none()) {
                    named.release(sign);
                    let witness = if is_contradicted { "readings take" } else { "model takes" };
                    format!(
                        "the {witness} {place}, so that bound is taken to hold only at the start"
                    )
                } else if is_crossed {
                    format!(
                        "the model by itself takes {place}, but the filter keeps it within. If the bound is only for the start, use a prior in its place"
                    )
                } else {
                    continue;
                };
                bounds.warnings.push(Warning::new(WarningKind::Approximation, message));
            }
            bounds.lasting.extend(named.is_limited().then_some((state, named)));
        }
        bounds
    }
}

/// The states from the centres of the priors, which need not stay finite.
fn run_from_centres(problem: &Problem) -> Vec<f64> {
    let mut unknowns = problem.centres();
    problem.unknowns.clamp(&mut unknowns);
    let mut run = Trajectory::default();
    run.integrate(problem, &unknowns, problem.timeline.len());
    run.states
}
