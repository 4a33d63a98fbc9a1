//! Automatic steps for fields: equal explicit ones or, if the fields are stiff, unequal implicit ones.

use super::controlled::ControlledRun;
use super::errors::{StepErrors, TESTED};
use crate::dynamics::{FEWEST_STEPS, InputRole, Scheme};
use crate::error::Result;
use crate::problem::field::FieldProblem;
use crate::problem::field::correlation::FieldCovariance;
use crate::problem::steps::{Signals, with_marks};

/// The errors of explicit steps, summed over the window, are this many times the tolerance.
const TOTAL_ERROR: f64 = 10.0;
/// Along an estimate they may be this many times more.
const SLACK: f64 = 100.0;
const MOST_STEPS: usize = 1 << 15;
/// A stirred field is rougher than a real one, so it may ask for only this many times the steps.
const STIRRED: usize = 16;
/// Explicit steps keep this far within their stability, so that a fit has room to move.
const STIFF: f64 = 1.4;
/// Implicit steps are tried if explicit ones would be more than this many.
const FEW_STEPS: usize = 1024;
/// They are at least this many.
const FEWEST_IMPLICIT: f64 = 24.0;
/// The steps are halved, up to this many times, while the variance of the model errors is off by more than this.
const NOISE_HALVINGS: usize = 3;
const NOISE_ERROR: f64 = 0.03;

impl FieldProblem {
    /// The problem with the marks that it has with these `parameters`.
    pub(in crate::problem::field) fn marked(mut self, parameters: &[f64]) -> Self {
        let time = self.rates.time_input();
        let first_parameter = time + 1 + self.setting.forcings;
        let role = |input: usize| match input.checked_sub(first_parameter) {
            _ if input == time => InputRole::Time,
            Some(own) => InputRole::Unknown(parameters[self.setting.varied[own]]),
            None => InputRole::Other,
        };
        let signals = Signals {
            function: &self.rates.tape,
            role: &role,
            forcing: &self.forcing,
            unknowns: &self.unknowns,
            parameters,
            states: self.setting.fields,
            readings: self.readings.chunk_by(|a, b| a.time == b.time).count(),
        };
        if self.scheme().is_some() {
            let events =
                self.step.jumps().events.times().chain(self.inputs.kinks(&self.timeline)).collect();
            self.timeline = with_marks(&self.timeline, &signals.landmarks(&self.timeline), events);
        }
        self
    }

    /// The problem with steps that resolve the run from these `controls`, without its model errors.
    pub(crate) fn with_chosen_steps(self, controls: &[f64]) -> Result<Self> {
        let controls = &controls[..self.parameter_controls().end];
        let mut chosen = self.with_steps_for_path(controls)?;
        for _ in 0..NOISE_HALVINGS {
            if chosen.noise_error(controls) <= NOISE_ERROR || 2 * chosen.timeline.len() > MOST_STEPS
            {
                break;
            }
            chosen = chosen.halved()?;
        }
        Ok(chosen)
    }

    fn with_steps_for_path(self, controls: &[f64]) -> Result<Self> {
        let changes = self.unknowns.named.iter().zip(&controls[self.parameter_controls()]);
        let parameters = self
            .unknowns
            .parameters_with(changes.map(|(named, change)| named.unknown.guess + change));
        let marked = self.marked(&parameters);
        let longest =
            marked.timeline.longest_controlled_step(&marked.readings.times(), FEWEST_STEPS as f64);
        let coarsest = marked.with_step(8.0 * longest)?;
        if coarsest.timeline.len() == 0 {
            return Ok(coarsest);
        } else if coarsest.scheme() == Some(Scheme::Rosenbrock) {
            return Ok(coarsest.implicit(controls, MOST_STEPS)?.0);
        }
        let stable = coarsest.stable_step(controls);
        let needed = (coarsest.timeline.span() / stable) as usize;
        let try_implicit = |steps: usize| {
            let stiff = coarsest
                .timeline
                .is_scheme_free
                .then(|| coarsest.with_scheme(Scheme::Rosenbrock).ok())??;
            let budget =
                if steps > MOST_STEPS { MOST_STEPS } else { steps / stiff.step.relative_work() };
            stiff
                .implicit(controls, budget)
                .ok()
                .filter(|(_, has_run)| *has_run)
                .map(|(stiff, _)| stiff)
        };
        if let Some(stiff) = (needed > FEW_STEPS).then(|| try_implicit(2 * needed)).flatten() {
            return Ok(stiff);
        }
        let mut first = coarsest.clone();
        while first.step() > stable && 2 * first.timeline.len() <= MOST_STEPS {
            first = first.halved()?;
        }
        let (calm, has_run) = first.resolving(controls, MOST_STEPS)?;
        // Fields may turn stiff only on the way.
        if needed <= FEW_STEPS && (!has_run || 4 * calm.timeline.len() > MOST_STEPS) {
            let steps = if has_run { calm.timeline.len() } else { usize::MAX };
            if let Some(stiff) = try_implicit(steps) {
                return Ok(stiff);
            }
        }
        let Some(stirred) = calm.stirred(controls) else { return Ok(calm) };
        let (stirred, has_run) =
            calm.clone().resolving(&stirred, MOST_STEPS.min(STIRRED * calm.timeline.len()))?;
        Ok(if has_run { stirred } else { calm })
    }

    /// The `controls` as this problem has them, with no model errors.
    pub(crate) fn padded_controls(&self, controls: &[f64]) -> Vec<f64> {
        let mut all = controls[..self.parameter_controls().end].to_vec();
        all.resize(self.control_count(), 0.0);
        all
    }

    /// The longest explicit step that is well within its stability at the start.
    fn stable_step(&self, controls: &[f64]) -> f64 {
        let Ok(mut dynamics) = self.dynamics(0.0) else { return f64::INFINITY };
        if dynamics.begin(&self.padded_controls(controls)).is_err() {
            return f64::INFINITY;
        }
        let value =
            |field: usize, cell: usize| dynamics.first_state()[self.layout.position(field, cell)];
        let fastest = self.rates.fastest_decay(self.mesh(), &dynamics.scalars(0, &[])[1..], value);
        if fastest.is_finite() { STIFF / fastest } else { f64::INFINITY }
    }

    /// A level field shows nothing of what a stencil does. If an unknown one is, these controls stir it as the
    /// priors allow.
    fn stirred(&self, controls: &[f64]) -> Option<Vec<f64>> {
        let is_level = |covariance: &FieldCovariance| {
            let values = self.field_of(&self.guess, covariance.field);
            let mut at_sea =
                (0..values.len()).filter(|&cell| self.mesh().is_sea(cell)).map(|cell| values[cell]);
            at_sea.next().is_none_or(|first| at_sea.all(|value| value == first))
        };
        let of_fields = &controls[..self.parameter_controls().start];
        let is_calm = self.unknown_fields.iter().any(is_level)
            && of_fields.iter().all(|control| *control == 0.0);
        let stir = (0..of_fields.len()).map(|index| (2.4 * (index * index) as f64).sin());
        is_calm.then(|| stir.chain(controls[of_fields.len()..].iter().copied()).collect())
    }

    /// Halves the step, up to the `most` steps, until single steps along the run agree with two of half the length.
    /// It also says whether that run stays finite.
    fn resolving(mut self, controls: &[f64], most: usize) -> Result<(Self, bool)> {
        loop {
            let steps = self.timeline.len();
            let mut dynamics = self.dynamics(0.0)?;
            dynamics.begin(&self.padded_controls(controls))?;
            let mut errors = StepErrors::new(&self, dynamics.parameters.clone());
            let marks = &self.timeline.marks;
            let beside_marks = marks.iter().step_by(marks.len().div_ceil(TESTED).max(1));
            let beside_marks =
                Vec::from_iter(beside_marks.map(|&mark| self.timeline.nearest(mark)));
            let mut worst = 0.0_f64;
            let mut at_marks = 0.0;
            let mut before = Vec::new();
            let ran = dynamics.run(steps, |own, node, state| {
                if self.layers.is_some() && worst.is_finite() {
                    let is_skipped = node > 0
                        && self.step.jumps().maps.is_empty()
                        && self.skips_layer(&own.scalars(node - 1, &[]), &before, state);
                    worst = if is_skipped { f64::INFINITY } else { worst };
                    state.clone_into(&mut before);
                }
                if node < steps && beside_marks.iter().any(|&mark| node == mark || node + 1 == mark)
                {
                    at_marks += errors.of(node, state);
                } else if node < steps && node.is_multiple_of(steps.div_ceil(TESTED)) {
                    worst = worst.max(errors.of(node, state));
                }
            });
            let total = worst * steps as f64 + at_marks;
            if (ran.is_ok() && total <= TOTAL_ERROR * self.timeline.tolerance) || 2 * steps > most {
                return Ok((self, ran.is_ok() && worst.is_finite()));
            }
            self = self.halved()?;
        }
    }

    /// The problem with implicit steps, and whether they reach the end within the `budget`.
    fn implicit(self, controls: &[f64], budget: usize) -> Result<(Self, bool)> {
        let longest =
            self.timeline.longest_controlled_step(&self.readings.times(), FEWEST_IMPLICIT);
        let mut problem = self.with_step(longest)?;
        let stirred = problem.stirred(controls);
        let mut has_run = true;
        for (controls, lenience) in
            [(controls, 1.0)].into_iter().chain(stirred.as_deref().map(|own| (own, SLACK)))
        {
            let mut dynamics = problem.dynamics(0.0)?;
            dynamics.begin(&problem.padded_controls(controls))?;
            let allowed = lenience * problem.timeline.tolerance;
            let mut run = ControlledRun::new(
                &problem,
                &problem.step,
                dynamics.first_state().to_vec(),
                allowed,
                budget,
            );
            let mut cuts = Vec::new();
            let has_arrived = (0..problem.timeline.len()).all(|interval| {
                let own = problem.timeline.interval(interval);
                dynamics.set_forcing(interval, run.fields_mut());
                let scalars = |start: f64, length: f64| {
                    problem.scalars_of_part(&dynamics.parameters, start, length)
                };
                let cut = |start: f64, _| cuts.extend((start > own.start).then_some(start));
                run.cross(own.start, own.length, scalars, cut)
            });
            if lenience == 1.0 || has_arrived {
                has_run = has_arrived;
                problem = problem.with_timeline(problem.timeline.cut_at(cuts))?;
            }
        }
        Ok((problem, has_run))
    }

    /// Whether the steps are automatic, and with that `error` far worse than they should be.
    pub(crate) fn is_unresolved(&self, error: f64) -> bool {
        let steps = self.timeline.len();
        // Implicit steps are each held to the tolerance, and explicit ones together.
        let summed = if self.scheme() == Some(Scheme::Rosenbrock) { 1 } else { steps };
        self.step_is_automatic()
            && error * summed as f64 > SLACK * TOTAL_ERROR * self.timeline.tolerance
            && 2 * steps <= MOST_STEPS
    }

    /// The problem with better automatic steps for a fit that has reached these `controls`.
    pub(crate) fn with_better_steps(&self, controls: &[f64]) -> Option<Self> {
        let halved = self.halved().ok().filter(|own| own.timeline.len() <= MOST_STEPS);
        let chosen =
            (!controls.is_empty()).then(|| self.clone().with_chosen_steps(controls).ok()).flatten();
        let is_better = |own: &Self| {
            own.scheme() != self.scheme() || own.timeline.len() > 2 * self.timeline.len()
        };
        chosen
            .filter(is_better)
            .or(halved)
            .filter(|own| self.step_is_automatic() && own.spare_memory() > 0)
    }

    /// Whether explicit automatic steps are near the edge of their stability at these `controls`.
    pub(crate) fn is_near_instability(&self, controls: &[f64]) -> bool {
        let is_explicit = self.scheme().is_some_and(|scheme| scheme != Scheme::Rosenbrock);
        self.step_is_automatic()
            && is_explicit
            && !controls.is_empty()
            && self.step() > 1.7 * self.stable_step(controls)
    }
}
