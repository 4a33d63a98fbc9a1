//! The cost, and its gradient by the adjoint.

use super::tangents::Tangents;
use crate::ad::{Dual, Number};
use crate::dynamics::Reversal;
use crate::error::{Error, Result, expect_length, plain};
use crate::problem::observations::{Level, Reading};
use crate::problem::runs::Trajectory;
use crate::problem::unknowns::Role;
use crate::problem::{Initial, Problem};

/// The cost, in its two parts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cost<T> {
    /// Σ (residual / sd)².
    pub squares: T,
    /// The part of that which is the substitution form's smoothing.
    pub smoothing: T,
    /// Σ ln sd, over the observations whose sd is an unknown parameter.
    pub logarithms: T,
}

impl<T: Number> Cost<T> {
    pub(crate) fn total(&self) -> T {
        0.5 * self.squares + self.logarithms
    }
}

/// What an adjoint run may call after each step back, with the interval, the costate to change, and
/// the adjoint of that interval's forcing.
pub(crate) type AfterStep<'a, T> = &'a mut dyn FnMut(usize, &mut [T], &[T]);

/// What the adjoint run works in.
#[derive(Debug)]
pub(crate) struct Adjoint<T> {
    /// The adjoint of the state, then the sums for the unknown parameters.
    costate: Vec<T>,
    forcing: Vec<T>,
    row: Vec<T>,
    jacobians: Vec<T>,
    pub(crate) tangents: Tangents<T>,
}

impl<T: Number> Default for Adjoint<T> {
    fn default() -> Self {
        Self {
            costate: Vec::new(),
            forcing: Vec::new(),
            row: Vec::new(),
            jacobians: Vec::new(),
            tangents: Tangents::default(),
        }
    }
}

/// Evaluates a problem's cost and gradient again and again, for an optimiser of your own.
///
/// It keeps the states of one run, with at most 2 MB besides, and reuses that memory.
#[derive(Debug)]
pub struct Objective<'a> {
    problem: &'a Problem,
    trajectory: Trajectory<f64>,
    adjoint: Adjoint<f64>,
}

impl Objective<'_> {
    /// The cost at `unknowns`. Bounds play no part. A cost that is not finite is an error.
    pub fn cost(&mut self, unknowns: &[f64]) -> Result<f64> {
        let problem = self.problem;
        problem.require_unknowns(unknowns)?;
        problem.integrate(unknowns, problem.last_node(), &mut self.trajectory);
        Ok(problem.cost_along(&mut self.trajectory)?.total())
    }

    /// The cost at `unknowns`, with its gradient written to `gradient`.
    ///
    /// On a long chaotic window the gradient can overflow, which is an error.
    pub fn cost_and_gradient(&mut self, unknowns: &[f64], gradient: &mut [f64]) -> Result<f64> {
        let cost = self.cost_and_raw_gradient(unknowns, gradient)?;
        self.problem.check_derivatives("gradient", gradient)?;
        Ok(cost)
    }

    /// As above, but the gradient need not be finite.
    pub(crate) fn cost_and_raw_gradient(
        &mut self,
        unknowns: &[f64],
        gradient: &mut [f64],
    ) -> Result<f64> {
        expect_length("the gradient", gradient.len(), unknowns.len())?;
        let Self { problem, trajectory, adjoint } = self;
        problem.require_unknowns(unknowns)?;
        problem.integrate_for_gradient(unknowns, trajectory, adjoint);
        let cost = problem.cost_along(trajectory)?.total();
        problem.pull_back(trajectory, adjoint, None, gradient);
        Ok(cost)
    }
}

impl Problem {
    /// An evaluator of the cost and its gradient.
    pub fn objective(&self) -> Objective<'_> {
        Objective { problem: self, trajectory: Trajectory::default(), adjoint: Adjoint::default() }
    }

    fn require_unknowns(&self, unknowns: &[f64]) -> Result<()> {
        self.require_values()?;
        expect_length("the unknowns", unknowns.len(), self.unknown_count())
    }

    /// The exact Hessian of the cost at `unknowns`, times `direction`.
    pub fn hessian_vector(&self, unknowns: &[f64], direction: &[f64]) -> Result<Vec<f64>> {
        let (mut trajectory, _) = self.dual_cost(unknowns, direction)?;
        let mut gradient = vec![Dual::from(0.0); unknowns.len()];
        self.pull_back(&mut trajectory, &mut Adjoint::default(), None, &mut gradient);
        let product: Vec<_> = gradient.into_iter().map(Dual::tangent).collect();
        self.check_derivatives("Hessian-vector product", &product)?;
        Ok(product)
    }

    /// The cost with its derivative along `direction`, which need not be finite.
    pub(crate) fn dual_cost(
        &self,
        unknowns: &[f64],
        direction: &[f64],
    ) -> Result<(Trajectory<Dual>, Dual)> {
        self.require_unknowns(unknowns)?;
        expect_length("the direction", direction.len(), self.unknown_count())?;
        let mut trajectory = Trajectory::default();
        self.integrate(&Dual::zip(unknowns, direction), self.last_node(), &mut trajectory);
        let cost = self.cost_along(&mut trajectory)?.total();
        Ok((trajectory, cost))
    }

    /// The cost of a trajectory, or an error that says why it is not finite.
    pub(crate) fn cost_along<T: Number>(&self, trajectory: &mut Trajectory<T>) -> Result<Cost<T>> {
        self.check_trajectory(trajectory)?;
        let [mut scratch, mut residuals, mut levels] =
            [&mut trajectory.scratch, &mut trajectory.residuals, &mut trajectory.levels]
                .map(std::mem::take);
        let Trajectory { unknowns, parameters, .. } = &*trajectory;
        let mut logarithms = T::from(0.0);
        levels.clear();
        levels.extend(self.series.iter().map(|series| match series.level {
            Level::Unknown { parameter, .. } => parameters[parameter].ln(),
            _ => T::from(0.0),
        }));
        residuals.clear();
        for reading in &self.readings {
            let (predicted, residual) = self.compare(reading, trajectory, &mut scratch);
            logarithms += levels[reading.series];
            if !(residual * residual + logarithms).value().is_finite() {
                return Err(self.bad_prediction(reading, predicted.value()));
            }
            residuals.push(residual);
        }
        self.bundles.iter().for_each(|bundle| bundle.whiten(&mut residuals, 1));
        self.prior_residuals(unknowns, &mut scratch);
        if let Some(position) = scratch.iter().rposition(|residual| !residual.value().is_finite()) {
            let (slot, value) = (&self.slots[position], plain(unknowns[position].value()));
            return Err(Error::run(format!("the prior on {slot} rules out the value {value}")));
        }
        let squares =
            residuals.iter().chain(&scratch).map(|&residual| residual * residual).sum::<T>();
        let [own, smoothing] = match &self.path_form {
            Some(form) => form.squares(self, trajectory),
            None => [self.corrections.squares(unknowns, &self.grid), T::from(0.0)],
        };
        let squares = squares + own + smoothing;
        (trajectory.scratch, trajectory.residuals, trajectory.levels) =
            (scratch, residuals, levels);
        match squares.value().is_finite() {
            true => Ok(Cost { squares, smoothing, logarithms }),
            false => Err(Error::run("the cost is not finite")),
        }
    }

    /// Writes each slot's independent residual from its prior, or zero if it has none.
    fn prior_residuals<T: Number>(&self, unknowns: &[T], residuals: &mut Vec<T>) {
        residuals.clear();
        let priors = self
            .slots
            .iter()
            .zip(unknowns)
            .map(|(slot, &value)| slot.unknown.prior.map(|prior| prior.residual(value).0));
        residuals.extend(priors.map(|residual| residual.unwrap_or(T::from(0.0))));
        self.joint_priors.iter().for_each(|bundle| bundle.whiten(residuals, 1));
    }

    /// What the model gives for a reading, and that minus the reading in standard deviations.
    #[inline]
    pub(crate) fn compare<T: Number>(
        &self,
        reading: &Reading,
        trajectory: &Trajectory<T>,
        scratch: &mut Vec<T>,
    ) -> (T, T) {
        let (series, parameters) = (&self.series[reading.series], &trajectory.parameters);
        let predicted = series.quantity.value(
            trajectory.state(reading.node),
            parameters,
            reading.time,
            scratch,
        );
        (predicted, series.residual(reading, predicted, parameters))
    }

    pub(crate) fn bad_prediction(&self, reading: &Reading, predicted: f64) -> Error {
        let series = &self.series[reading.series];
        let why = if series.is_lognormal && predicted <= 0.0 {
            ", but lognormal errors need a positive value"
        } else if predicted.is_finite() {
            ", and the cost of that is not finite"
        } else {
            ""
        };
        let (name, time, predicted) = (&series.name, plain(reading.time), plain(predicted));
        Error::run(format!("the model gives {predicted} for `{name}` at t = {time}{why}"))
    }

    /// The adjoint run: writes the gradient of the cost that was just found for `trajectory`.
    pub(crate) fn pull_back<T: Number>(
        &self,
        trajectory: &mut Trajectory<T>,
        adjoint: &mut Adjoint<T>,
        mut feedback: Option<AfterStep<'_, T>>,
        gradient: &mut [T],
    ) {
        let (states, forcings, zero) = (self.state_count(), self.forcing.len(), T::from(0.0));
        let Adjoint { costate, forcing: forcing_adjoint, row, jacobians, tangents } = adjoint;
        costate.clear();
        costate.resize(states + self.varied.len(), zero);
        // Entries past the last observation are never written, and stay zero.
        forcing_adjoint.resize(trajectory.forcing.len(), zero);
        let mut by_node = Vec::new();
        if let Some(form) = &self.path_form {
            by_node.resize(trajectory.states.len(), zero);
            forcing_adjoint.fill(zero);
            form.pull_back(
                self,
                trajectory,
                [&mut by_node, &mut costate[states..], forcing_adjoint],
            );
        }
        let Trajectory {
            unknowns,
            parameters,
            forcing,
            states: path,
            residuals,
            intervals,
            scratch,
            ..
        } = trajectory;
        let intervals = T::lifted(self.grid.rows(0), intervals);

        self.bundles.iter().for_each(|bundle| bundle.pull_back(residuals));
        let mut readings = self.readings.iter().zip(&*residuals).rev().peekable();
        let (mut reached, mut reversal) = (
            self.last_node(),
            Reversal::new(&self.propagator, parameters, [intervals, forcing, path], jacobians),
        );
        loop {
            let state = &path[reached * states..];
            while let Some((reading, &residual)) =
                readings.next_if(|(reading, _)| reading.node == reached)
            {
                let series = &self.series[reading.series];
                let weight = |predicted| residual * series.slope(reading, predicted, parameters);
                series.quantity.pull_back(
                    state,
                    parameters,
                    reading.time,
                    costate,
                    [row, scratch],
                    weight,
                );
                if let Level::Unknown { parameter, varied } = series.level {
                    costate[states + varied] += (1.0 - residual * residual) / parameters[parameter];
                }
            }
            if let Some(own) = by_node.get_mut(reached * states..(reached + 1) * states) {
                own.iter_mut()
                    .zip(&mut *costate)
                    .for_each(|(sum, costate)| *sum += std::mem::replace(costate, zero));
            }
            let is_carried = tangents.absorb(self, costate);
            if reached == 0 {
                break;
            }
            let node = if feedback.is_some() {
                reached - 1
            } else {
                readings.peek().map_or(0, |(reading, _)| reading.node)
            };
            if by_node.is_empty() && !is_carried {
                reversal.carry(node..reached, costate, forcing_adjoint, scratch);
                if let Some(feedback) = &mut feedback {
                    feedback(node, costate, &forcing_adjoint[node * forcings..]);
                }
            }
            reached = node;
        }
        if let Some((first, later)) = by_node.split_at_checked(states) {
            costate[..states].copy_from_slice(first);
            gradient[self.slots.len()..].copy_from_slice(later);
        }

        let (costate, sums) = costate.split_at_mut(states);
        for (index, term) in
            self.forcing.iter().enumerate().filter(|(_, term)| term.prescribed.varies)
        {
            for (interval, &time) in self
                .forcing_times
                .iter()
                .enumerate()
                .take(self.last_node() + usize::from(self.path_form.is_some()))
            {
                let weight = forcing_adjoint[interval * forcings + index];
                term.prescribed.pull_back(&[], parameters, time, sums, [row, scratch], |_| weight);
            }
        }
        for (initial, &costate) in self.initial.iter().zip(&*costate) {
            match initial {
                Initial::Known(_) => {}
                Initial::Unknown(position) => gradient[*position] = costate,
                Initial::Derived(quantity) => {
                    quantity.pull_back(
                        &[],
                        parameters,
                        self.window.0,
                        sums,
                        [row, scratch],
                        |_| costate,
                    );
                }
            }
        }

        gradient[self.first_parameter()..self.slots.len()].copy_from_slice(sums);
        self.prior_residuals(unknowns, scratch);
        self.joint_priors.iter().for_each(|bundle| bundle.pull_back(scratch));
        for (position, slot) in self.slots.iter().enumerate() {
            if let Some(prior) = slot.unknown.prior {
                gradient[position] += scratch[position] * prior.residual(unknowns[position]).1;
            }
        }
        if self.path_form.is_none() {
            self.corrections.gradient(unknowns, &self.grid, forcing_adjoint, forcings, gradient);
        }
    }

    /// Refuses derivatives, one per unknown, that are not all finite.
    fn check_derivatives(&self, what: &str, derivatives: &[f64]) -> Result<()> {
        if derivatives.iter().fold(true, |finite, value| finite & value.is_finite()) {
            return Ok(());
        }
        let bad = self.unknowns().zip(derivatives).find(|(_, value)| !value.is_finite());
        let (role, name) = bad.map_or((Role::Parameter, ""), |(unknown, _)| unknown);
        let article = if role == Role::Initial { "the initial " } else { "" };
        Err(Error::run(format!("the {what} in {article}`{name}` is not finite")).with_help(
            "the model may have an infinite slope here, as sqrt has at 0, or the window may be too \
             long for its chaos",
        ))
    }
}
