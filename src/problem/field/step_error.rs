//! Choosing the time step of some fields, and judging it along a run.

use super::FieldProblem;
use super::correlation::FieldCovariance;
use super::dynamics::Dynamics;
use super::run::FieldRun;
use crate::error::Result;
use crate::warning::Warning;

/// An automatic step's errors, summed over the window, are this share of the fields' range.
const TOTAL_ERROR: f64 = 1e-5;
/// Along an estimate they may be this many times more.
const SLACK: f64 = 100.0;
/// Any step is too coarse if it errs by this share at once.
const COARSE: f64 = 0.01;
const MOST_STEPS: usize = 1 << 15;
/// A stirred field is rougher than a real one, so it may ask for only this many times the steps.
const STIRRED: usize = 16;
/// A run is judged at about this many times.
const TESTED: usize = 8;

impl FieldProblem {
    /// Halves the step until single steps along the run from the guess agree with two of half the length.
    pub(crate) fn with_automatic_step(mut self) -> Result<Self> {
        if self.times().len() < 2 {
            return Ok(self);
        }
        let longer = 8.0 * self.step();
        self = self.with_step(longer)?;
        let (calm, _) = self.resolving(false)?;
        // A level field shows nothing of what a stencil does, so it is stirred as the priors allow.
        let is_level = |covariance: &FieldCovariance| {
            let values = calm.field_of(&calm.guess, covariance.field);
            values.iter().all(|value| *value == values[0])
        };
        if !calm.unknown_fields.iter().any(is_level) {
            return Ok(calm);
        }
        let (stirred, has_run) = calm.clone().resolving(true)?;
        Ok(if has_run { stirred } else { calm })
    }

    /// Gives the problem with a step that is short enough, and whether its run stays finite.
    fn resolving(mut self, is_stirred: bool) -> Result<(Self, bool)> {
        let most =
            if is_stirred { MOST_STEPS.min(STIRRED * self.timeline.len()) } else { MOST_STEPS };
        loop {
            let steps = self.timeline.len();
            let mut controls = self.guess();
            let mut worst = 0.0_f64;
            let fields = if is_stirred { self.parameter_controls().start } else { 0 };
            for (index, control) in controls[..fields].iter_mut().enumerate() {
                *control = (2.4 * (index * index) as f64).sin();
            }
            let mut dynamics = self.dynamics(0.0)?;
            let mut probe = self.dynamics(0.0)?;
            dynamics.begin(&controls)?;
            let ran = dynamics.run(steps, |_, node, state| {
                if node < steps && node.is_multiple_of(steps.div_ceil(TESTED)) {
                    worst = worst.max(probe.step_error(node, state));
                }
            });
            if (ran.is_ok() && worst * steps as f64 <= TOTAL_ERROR) || 2 * steps > most {
                return Ok((self, ran.is_ok()));
            }
            let half = self.step() / 2.0;
            self = self.with_step(half)?;
        }
    }

    /// The largest error of a step from some of the `times`, as a share of a field's range. `state` gives the
    /// values at each of those, and then the unknown parameters.
    pub(crate) fn step_error(&self, times: &[f64], state: impl Fn(usize) -> Vec<f64>) -> f64 {
        let (Some(_), Ok(mut probe)) = (self.scheme(), self.dynamics(0.0)) else { return 0.0 };
        let error = |probe: &mut Dynamics<'_>, index: usize| {
            let values = state(index);
            let node = self.timeline.nearest(times[index]);
            for (&parameter, &value) in self.setting.varied.iter().zip(&values[self.size()..]) {
                probe.parameters[parameter] = value;
            }
            probe.step_error(node, &self.layout.padded(&values[..self.size()]))
        };
        let tested = (0..times.len()).step_by(times.len().div_ceil(TESTED).max(1));
        tested.map(|index| error(&mut probe, index)).fold(0.0, f64::max)
    }

    pub(crate) fn step_error_along(&self, run: &FieldRun) -> f64 {
        let varied = Vec::from_iter(self.setting.varied.iter().map(|&own| run.parameters[own]));
        let state = |index: usize| [&run.snapshots.values[index].concat()[..], &varied].concat();
        self.step_error(&run.snapshots.times, state)
    }

    /// Whether the step is automatic, and with that `error` far worse than it should be.
    pub(crate) fn is_unresolved(&self, error: f64) -> bool {
        let steps = self.timeline.len();
        self.step_is_automatic()
            && error * steps as f64 > SLACK * TOTAL_ERROR
            && 2 * steps <= MOST_STEPS
    }

    /// The same problem with half the automatic step, unless that would change its controls.
    pub(crate) fn with_half_step(&self) -> Option<Self> {
        let finer = || self.builder.clone().step(self.step() / 2.0).build().ok();
        let finer = self.model_errors.is_empty().then(finer)??;
        let mut finer = Self { builder: self.builder.clone(), ..finer };
        finer.timeline.is_automatic = self.timeline.is_automatic;
        Some(finer)
    }

    pub(crate) fn coarse_step(&self, error: f64) -> Option<Warning> {
        let effect = format!("one step errs by {error:.0e} of a field's range");
        (error > COARSE || self.is_unresolved(error)).then(|| self.timeline.coarse_step(&effect))
    }
}
