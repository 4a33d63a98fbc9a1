//! Free runs, and synthetic observations for twin experiments.

use super::curves::Curves;
use super::members::drawn_forcing;
use super::trajectory::Trajectory;
use crate::dynamics::Run;
use crate::error::Result;
use crate::problem::Problem;
use crate::problem::observations::{Comparison, Observations};
use crate::problem::steps::coarse_run;
use crate::random::Normals;
use crate::warning::Warning;

/// A free run of a problem's model, from which observations can be drawn.
#[derive(Clone, Debug)]
pub struct Simulation {
    problem: Problem,
    trajectory: Trajectory<f64>,
    warnings: Vec<Warning>,
}

impl Problem {
    /// Runs the model over the whole window, for its tangent and adjoint runs.
    ///
    /// In the run's forcing, each step's model errors follow the model's own forcings.
    pub fn run(&self, unknowns: &[f64]) -> Result<Run> {
        let trajectory = Trajectory::of(self, unknowns, self.timeline.len())?;
        let run = trajectory.as_run(self)?;
        let every_parameter = (0..self.propagator.sizes().parameters).collect();
        Ok(run.with_propagator(self.propagator.varying(every_parameter)))
    }

    /// Runs the model from `unknowns`, such as [`guess`](Self::guess) gives.
    ///
    /// It is an error if the run does not stay finite up to the last observation or, when there is
    /// none, up to the window's end. A forecast that fails is cut short, with a warning.
    pub fn simulate(&self, unknowns: &[f64]) -> Result<Simulation> {
        let mut trajectory =
            Trajectory::of(self, unknowns, self.readings.needed_nodes(&self.timeline))?;
        let mut warnings = self.readings.warnings();
        warnings.extend(coarse_run(self, &trajectory));
        warnings.extend(trajectory.forecast(self).as_ref().err().map(Warning::forecast_cut_short));
        Ok(Simulation { problem: self.clone(), trajectory, warnings })
    }
}

impl Problem {
    /// A twin of this problem, whose truth has the `unknowns` and the noise levels of the `fitted` one.
    ///
    /// The corrections are drawn from their priors, and the centres of the other priors about the truth. The
    /// guesses stay, so that a fit of the twin knows no more than one of this problem did.
    pub(crate) fn twin_of(
        &self,
        fitted: &Self,
        unknowns: &[f64],
        seed: u64,
        normals: &mut Normals,
    ) -> Result<Self> {
        let last = fitted.last_node();
        let mut truth = Trajectory::default();
        truth.prepare(fitted, unknowns, last);
        let in_force = &mut vec![0.0; fitted.corrections.columns];
        truth.forcing =
            drawn_forcing(fitted, 0..last, &truth.parameters, in_force, || normals.next());
        truth.advance(fitted, 0..last);
        truth.check(fitted)?;
        let exact = Vec::from_iter(truth.predictions(fitted));
        Ok(Self {
            readings: self.readings.drawn_like(
                &fitted.readings,
                &exact,
                &truth.parameters,
                seed,
            )?,
            unknowns: self.unknowns.recentred(unknowns, || normals.next()),
            ..self.clone()
        })
    }
}

impl Simulation {
    /// The states, forcings and observed quantities through the window.
    pub fn curves(&self) -> Curves {
        Curves::of(&self.problem, &self.trajectory)
    }

    /// The observations beside the run.
    pub fn comparisons(&self) -> Vec<Comparison> {
        self.trajectory.comparisons(&self.problem)
    }

    /// What to beware of.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// The same run with synthetic observations: its own values at the observed times, plus errors.
    ///
    /// A seed always gives the same errors. Each series draws from its own stream, so adding one
    /// leaves the earlier ones unchanged.
    pub fn observe(&self, seed: u64) -> Result<Self> {
        let predicted = Vec::from_iter(self.trajectory.predictions(&self.problem));
        Ok(Self {
            problem: self.problem.observing(&predicted, &self.trajectory.parameters, seed)?,
            ..self.clone()
        })
    }

    /// The series, ready for another problem. Times outside the window have become gaps.
    pub fn observations(&self) -> Vec<Observations> {
        self.problem.readings.observations()
    }
}
