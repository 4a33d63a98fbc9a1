//! Objective analysis: a smooth path near the data, drawn without the model (Evensen 2009).

use nalgebra::DMatrix;

use crate::error::{Error, Result, expect_length};
use crate::estimate::fitting::optimisers::gauss_newton;
use crate::estimate::fitting::search::Search;
use crate::estimate::linearised::Iterate;
use crate::problem::{
    Climatology, Problem, Trajectory, path_through_data, path_with, with_residuals,
};

const MAX_ITERATIONS: usize = 30;

impl Problem {
    /// The path that minimises the cost of the substitution form, with ½ `weight` ∫ |x − `mean`|² dt
    /// in place of the model's residuals.
    ///
    /// It has a row per state, and a column for each time up to the last observation.
    pub fn objective_analysis(&self, mean: &[f64], weight: f64) -> Result<DMatrix<f64>> {
        let states = self.state_count();
        self.readings.require_values()?;
        expect_length("the mean", mean.len(), states)?;
        if !(weight > 0.0 && weight.is_finite() && mean.iter().all(|value| value.is_finite())) {
            return Err(Error::input(
                "an objective analysis needs a finite mean and a positive weight",
            ));
        }
        let smoothing = self.smoothing.as_deref().map_or(vec![0.0; states], Vec::from);
        let path = analyse(
            self,
            &smoothing,
            Climatology { state: mean.into(), weights: vec![weight; states] },
        )?;
        Ok(DMatrix::from_vec(states, self.last_node() + 1, path.states))
    }
}

/// An analysis whose weights follow from the spacing of the data, and from the mean and spread of
/// a path through them.
pub(crate) fn path(problem: &Problem) -> Result<Trajectory<f64>> {
    let rough = path_through_data(problem);
    let states = problem.state_count();
    let times = problem.readings.chunk_by(|a, b| a.node == b.node).count();
    let spacing = (problem.times()[problem.last_node()] - problem.times()[0]) / times as f64;
    let mean = |state: usize| {
        rough.states[state..].iter().step_by(states).sum::<f64>() / (rough.last_node() + 1) as f64
    };
    let weights =
        Vec::from_iter(rough.spreads().iter().map(|spread| 0.2 / (spread * spread * spacing)));
    let smoothing = Vec::from_iter(weights.iter().map(|weight| weight * (0.5 * spacing).powi(4)));
    let path = analyse(
        problem,
        &smoothing,
        Climatology { state: (0..states).map(mean).collect(), weights },
    )?;
    Ok(path_with(problem, problem.guess(), &path.states))
}

fn analyse(
    problem: &Problem,
    smoothing: &[f64],
    climatology: Climatology,
) -> Result<Trajectory<f64>> {
    let flat =
        path_with(problem, problem.guess(), &climatology.state.repeat(problem.last_node() + 1));
    let mut analysis = with_residuals(problem, smoothing, Some(climatology))?;
    for named in &mut analysis.unknowns.named[problem.unknowns.first_parameter()..] {
        named.hold(named.unknown.guess);
    }
    let mut iterate = Iterate::at(&analysis, &flat.as_unknowns(&analysis))?;
    let mut search = Search::new(MAX_ITERATIONS, &|_| ());
    search.damping = 1e-12;
    gauss_newton::minimise(&analysis, &mut iterate, &mut search, gauss_newton::TOLERANCE);
    Ok(iterate.trajectory)
}
