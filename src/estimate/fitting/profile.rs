//! Intervals from the profile of the cost, which follow its shape and respect bounds.

use rayon::prelude::*;

use super::attempt::Reached;
use super::marginal::{self, Conditional};
use super::noise_levels;
use super::optimisers::gauss_newton;
use super::search::Search;
use crate::estimate::linearised::Iterate;
use crate::estimate::results::{Estimate, Interval};
use crate::problem::{NamedUnknown, NoiseSource, Problem};
use crate::warning::{Warning, WarningKind};

/// The 97.5% point of the normal distribution. The cost rises by half its square, 1.9207.
const END: f64 = 1.959_963_984_540_054;
const TOLERANCE: f64 = 1e-4;
const MOST_TRIALS: usize = 60;
/// A side is open if the cost has not risen enough at this many times the first distance.
const FARTHEST: f64 = 1e8;
/// A cost this far below the fit's shows another minimum.
const LOWER: f64 = 0.05;
const MOST_ITERATIONS: usize = 200;
const MOST_NOISE_ROUNDS: usize = 30;

/// A value that was tried on one side.
#[derive(Clone, Copy)]
struct Trial {
    distance: f64,
    /// The root of twice the rise in the cost, which is linear in the distance if the cost is quadratic.
    root: f64,
}

/// The profile of one unknown. `least` holds it at a value, and gives the least cost over the rest with where
/// that lies, starting from where an earlier one lay.
pub(super) struct Profile<'a, Least> {
    pub named: &'a NamedUnknown,
    pub estimate: &'a Estimate,
    pub least: Least,
}

impl<Least> Profile<'_, Least> {
    /// The interval, and what to beware of in it.
    pub(super) fn interval<Place: Clone>(&self, fit: &Place) -> (Option<Interval>, Option<Warning>)
    where
        Least: Fn(f64, &Place) -> Option<(f64, Place)>,
    {
        let named = self.named;
        let Some((cost, place)) = (self.least)(self.estimate.value, fit) else {
            let message = format!("the profile of {named} cannot be found, so it has no interval");
            return (None, Some(Warning::new(WarningKind::ErrorBars, message)));
        };
        let mut fall = 0.0;
        let [low, high] = [-1.0, 1.0].map(|sign| self.end(sign, cost, place.clone(), &mut fall));
        let warning = if fall > LOWER {
            let message = format!(
                "the profile of {named} falls {fall:.2} below the fit's cost, so the fit is only a local minimum. Try other guesses"
            );
            Some(Warning::new(WarningKind::SeveralModes, message))
        } else if low.is_infinite() || high.is_infinite() {
            let message = format!(
                "the interval of {named} is open: the data set it no limit on one side or both"
            );
            Some(Warning::new(WarningKind::Undetermined, message))
        } else {
            None
        };
        (Some(Interval { low, high }), warning)
    }

    /// Walks out until the end is passed, and then closes in on it.
    fn end<Place>(&self, sign: f64, lowest: f64, mut place: Place, fall: &mut f64) -> f64
    where
        Least: Fn(f64, &Place) -> Option<(f64, Place)>,
    {
        let Estimate { value, sd, .. } = *self.estimate;
        let bound = if sign < 0.0 { self.named.unknown.min } else { self.named.unknown.max };
        let room = (bound - value).abs();
        let first = END * sd.unwrap_or(if value == 0.0 { 1.0 } else { 0.1 * value.abs() });
        let mut distance = first.min(room);
        let mut inside = Trial { distance: 0.0, root: 0.0 };
        let mut outside = None::<Trial>;
        for turn in 0..MOST_TRIALS {
            let at = if distance >= room { bound } else { value + sign * distance };
            let found = (self.least)(at, &place);
            let rise = found.as_ref().map_or(f64::INFINITY, |(cost, _)| cost - lowest);
            *fall = fall.max(-rise);
            let trial = Trial { distance, root: (2.0 * rise.max(0.0)).sqrt() };
            if (trial.root - END).abs() < TOLERANCE || (trial.root < END && distance >= room) {
                return at;
            }
            let earlier = inside;
            match found {
                Some((_, reached)) if trial.root < END => {
                    place = reached;
                    inside = trial;
                    outside = outside.filter(|outside| outside.distance > distance);
                }
                _ if distance - inside.distance <= TOLERANCE * distance => return at,
                _ => outside = Some(trial),
            }
            distance = match outside {
                None if distance > FARTHEST * first => return sign * f64::INFINITY,
                None => {
                    let ahead = crossing(earlier, inside);
                    (if ahead > distance { ahead.min(3.0 * distance) } else { 3.0 * distance })
                        .min(room)
                }
                // A long jump may have ended in a poorer minimum, so the far side is tried again from close by.
                Some(far) if far.distance - inside.distance <= TOLERANCE * far.distance => {
                    far.distance
                }
                Some(far) if far.root.is_infinite() || turn % 3 == 2 => {
                    f64::midpoint(inside.distance, far.distance)
                }
                Some(far) => crossing(inside, far),
            };
        }
        value + sign * distance
    }
}

/// Where the line through two trials reaches the end.
fn crossing(near: Trial, far: Trial) -> f64 {
    near.distance + (far.distance - near.distance) * (END - near.root) / (far.root - near.root)
}

/// Gives each of a fit's `estimates` its interval. The profile is of the cost that the fit minimised.
pub(super) fn add_intervals(
    reached: &Reached,
    is_marginal: bool,
    is_interrupted: &(dyn Fn() -> bool + Sync),
    estimates: &mut [Estimate],
) -> Vec<Warning> {
    let Reached { problem, iterate, tilt, .. } = reached;
    let start = match Conditional::in_forward_form(problem, iterate) {
        Ok(start) if is_marginal => start,
        _ => Conditional { problem: problem.clone(), iterate: iterate.clone() },
    };
    let whole = if is_marginal { &*problem.form.forward(problem) } else { problem };
    let reestimates = problem.corrections.is_empty() && problem.estimates_noise();
    let freedoms = if reestimates { noise_levels::freedoms(problem, iterate) } else { Vec::new() };
    let add = |(position, estimate): (usize, &mut Estimate)| {
        let least = |value: f64, near: &Conditional| {
            if is_interrupted() {
                return None;
            }
            let mut held = whole.clone();
            held.unknowns.named[position].hold(value);
            if is_marginal {
                marginal::least_cost(&held, tilt, near)
            } else {
                least_joint(held, near, &freedoms)
            }
        };
        let named = &problem.unknowns.named[position];
        let (interval, warning) = Profile { named, estimate, least }.interval(&start);
        estimate.interval = interval.filter(|_| !is_interrupted());
        warning.filter(|_| !is_interrupted())
    };
    estimates.par_iter_mut().enumerate().filter_map(add).collect()
}

/// The least J. With the `freedoms` of the series, their noise levels are estimated anew, and each adds its
/// logarithm that many times.
fn least_joint(
    mut problem: Problem,
    near: &Conditional,
    freedoms: &[f64],
) -> Option<(f64, Conditional)> {
    problem.adopt_noise_levels(&near.problem);
    let plain = &near.iterate.unknowns()[..problem.unknowns.named.len()];
    let foreseen = near.iterate.step(&problem, 0.0).values;
    let starts =
        [plain, &foreseen].map(|values| Conditional::near(problem.clone(), &near.iterate, values));
    let cost = |start: &Conditional| start.iterate.cost.total();
    let mut iterate =
        starts.into_iter().flatten().min_by(|a, b| cost(a).total_cmp(&cost(b)))?.iterate;
    let sources = if freedoms.is_empty() { Vec::new() } else { problem.noise_sources() };
    let mut logarithms = 0.0;
    for _ in 0..MOST_NOISE_ROUNDS {
        let mut search = Search::new(MOST_ITERATIONS, &|_| ());
        gauss_newton::minimise(&problem, &mut iterate, &mut search, gauss_newton::TOLERANCE);
        let before = std::mem::take(&mut logarithms);
        for &source in &sources {
            let NoiseSource::Series(series) = source else { continue };
            let residuals = problem.readings.iter().zip(&iterate.trajectory.residuals);
            let own = residuals.filter(|(reading, _)| reading.series == series);
            let squares: f64 = own.map(|(_, residual)| residual * residual).sum();
            let level = problem.noise_level(source) * (squares / freedoms[series]).sqrt();
            problem.set_noise_level(source, level);
            logarithms += freedoms[series] * level.ln();
        }
        iterate = Iterate::along(&problem, iterate.trajectory).ok()?;
        if (logarithms - before).abs() < TOLERANCE {
            break;
        }
    }
    Some((iterate.cost.total() + logarithms, Conditional { problem, iterate }))
}
