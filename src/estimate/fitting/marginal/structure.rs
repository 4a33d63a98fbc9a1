//! How a model's slopes depend on its path and its parameters, as trials at arbitrary points show.

use crate::problem::{Linearisation, Problem, Trajectory};

#[derive(Clone, Copy, Default)]
pub(crate) struct Structure {
    /// The slopes in the state and the corrections do not depend on the path.
    pub is_linear: bool,
    /// Nor on the parameters, so that the determinant is a constant and the joint estimate is the marginal one.
    pub is_constant: bool,
}

/// Between 0.05 and 0.15. Unequal moves change any difference or ratio too.
fn share(index: usize) -> f64 {
    0.05 + (index * 23 % 61) as f64 / 600.0
}

fn moved(value: f64, index: usize) -> f64 {
    value + share(index) * if value == 0.0 { 1.0 } else { value }
}

/// The slopes along `states`, which need not obey the model.
fn slopes(problem: &Problem, unknowns: &[f64], states: &[f64]) -> Option<Linearisation> {
    let mut path = Trajectory::default();
    path.prepare(problem, unknowns, problem.last_node());
    let count = problem.state_count();
    let length = path.states.len();
    path.states[count..].copy_from_slice(&states[count..length]);
    Linearisation::about(problem, &path).ok()
}

impl Structure {
    /// Near a `path` of the problem, which may be in either form.
    pub(crate) fn of(problem: &Problem, path: &Trajectory<f64>) -> Self {
        let mut forward = problem.form.forward(problem).into_owned();
        let named = &problem.unknowns.named;
        let first = problem.unknowns.first_parameter();
        forward.unknowns.hold_parameters(&path.unknowns);
        let mut unknowns = forward.guess();
        unknowns[..named.len()].copy_from_slice(&path.unknowns[..named.len()]);
        let here = slopes(&forward, &unknowns, &path.states);

        for (position, named) in named.iter().enumerate().skip(first) {
            let value = unknowns[position];
            let further = moved(value, position);
            unknowns[position] = named.clamp(if named.clamp(further) == further {
                further
            } else {
                2.0 * value - further
            });
        }
        let other_parameters = slopes(&forward, &unknowns, &path.states);

        let sizes = forward.corrections.prior_sd(&forward.timeline);
        for (index, (value, sd)) in unknowns[named.len()..].iter_mut().zip(sizes).enumerate() {
            *value = sd * share(index);
        }
        // Turned round in time, the path tries each step on the other side of any switch that it passes.
        let nodes = path.states.chunks(problem.state_count()).take(problem.last_node() + 1);
        let states = Vec::from_iter(
            nodes.rev().flatten().enumerate().map(|(index, &value)| moved(value, index)),
        );
        let other_path = slopes(&forward, &unknowns, &states);
        let agree = |other: Option<Linearisation>| {
            other
                .zip(other_parameters.as_ref())
                .is_some_and(|(other, own)| own.has_slopes_of(&other))
        };
        let is_linear = agree(other_path);
        Self { is_linear, is_constant: is_linear && agree(here) }
    }
}

/// The positions of the parameters that only set the size of a noise: the sd of a series, or a factor on a
/// correction. J has no minimum in those where corrections can fit every reading.
pub(crate) fn noise_scales(problem: &Problem) -> Vec<usize> {
    let forward = &*problem.form.forward(problem);
    let first = problem.unknowns.first_parameter();
    let values = (problem.last_node() + 1) * problem.state_count();
    let states = Vec::from_iter((0..values).map(share));
    let mut unknowns = forward.guess();
    let without = slopes(forward, &unknowns, &states);
    let sizes = forward.corrections.prior_sd(&forward.timeline);
    for (value, sd) in unknowns[problem.unknowns.named.len()..].iter_mut().zip(sizes) {
        *value = sd;
    }
    let with = slopes(forward, &unknowns, &states);
    let feels = |linear: &Option<Linearisation>, position: usize| {
        linear.as_ref().is_none_or(|linear| linear.feels_parameter(position - first))
    };
    let is_scale = |&position: &usize| {
        problem.is_noise_parameter(position)
            || (!feels(&without, position) && feels(&with, position))
    };
    (first..problem.unknowns.named.len()).filter(is_scale).collect()
}
