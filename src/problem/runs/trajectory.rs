//! From the unknowns to the states that they imply.

use std::ops::Range;

use crate::ad::Number;
use crate::dynamics::{Controls, Run};
use crate::error::{Error, Result, expect_length, plain};
use crate::problem::{Initial, Problem};

/// The unknowns, and all that follows from them up to some node.
#[derive(Clone, Debug)]
pub(crate) struct Trajectory<T> {
    pub unknowns: Vec<T>,
    /// Every parameter, known or not.
    pub parameters: Vec<T>,
    /// The forcing of each interval, corrections included.
    pub forcing: Vec<T>,
    /// The forcing before corrections, if it depends on the unknowns.
    prescribed: Vec<T>,
    /// The state at each node.
    pub states: Vec<T>,
    /// The state that the steps carry along.
    carry: Vec<T>,
    /// The residual of each reading, made independent of the others, once the cost is known.
    pub residuals: Vec<T>,
    /// In the substitution form, what each term leaves over, once the cost is known.
    pub defects: Vec<T>,
    /// The logarithm of each series' sd, where that is an unknown parameter.
    pub(crate) levels: Vec<T>,
    pub(crate) intervals: Vec<T>,
    pub(crate) scratch: Vec<T>,
}

impl<T> Default for Trajectory<T> {
    fn default() -> Self {
        Self {
            unknowns: Vec::new(),
            parameters: Vec::new(),
            forcing: Vec::new(),
            prescribed: Vec::new(),
            states: Vec::new(),
            carry: Vec::new(),
            residuals: Vec::new(),
            defects: Vec::new(),
            levels: Vec::new(),
            intervals: Vec::new(),
            scratch: Vec::new(),
        }
    }
}

impl<T> Trajectory<T> {
    pub(crate) fn state(&self, node: usize) -> &[T] {
        &self.states[node * self.carry.len()..][..self.carry.len()]
    }

    pub(crate) fn last_node(&self) -> usize {
        self.states.len() / self.carry.len() - 1
    }
}

impl Trajectory<f64> {
    /// How much each state varies: its root-mean-square departure from its mean. For one that
    /// stays put it is its size, or else 1.
    pub(crate) fn spreads(&self) -> Vec<f64> {
        self.spreads_within(self.last_node() + 1)
    }

    /// The same, with the mean taken anew over each stretch of that many `nodes`.
    pub(crate) fn spreads_within(&self, nodes: usize) -> Vec<f64> {
        let (states, count) = (self.carry.len(), (self.last_node() + 1) as f64);
        let spread = |state: usize| {
            let squares = self.states.chunks(nodes * states).map(|stretch| {
                let values = || stretch[state..].iter().step_by(states);
                let mean = values().sum::<f64>() / values().len() as f64;
                values().map(|value| (value - mean).powi(2)).sum::<f64>()
            });
            let (spread, size) = ((squares.sum::<f64>() / count).sqrt(), self.states[state].abs());
            [spread, size]
                .into_iter()
                .find(|value| value.is_normal() && *value > 1e-12 * size)
                .unwrap_or(1.0)
        };
        (0..states).map(spread).collect()
    }
}

impl Problem {
    /// Runs the model over the whole window, for its tangent and adjoint runs.
    ///
    /// In the run's forcing, each step's model errors follow the model's own forcings.
    pub fn run(&self, unknowns: &[f64]) -> Result<Run> {
        let trajectory = self.trajectory(unknowns, self.grid.len())?;
        let run = self.run_along(&trajectory)?;
        let every_parameter = (0..self.signature().parameters().len()).collect();
        Ok(run.with_propagator(self.propagator.varying(every_parameter)))
    }

    /// The trajectory as a run of the model alone, differentiated in the unknown parameters.
    pub(crate) fn run_along(&self, trajectory: &Trajectory<f64>) -> Result<Run> {
        let intervals = trajectory.last_node();
        let controls = Controls::new(trajectory.state(0))
            .with_parameters(&trajectory.parameters[..self.signature().parameters().len()])
            .with_forcing(&trajectory.forcing[..intervals * self.forcing.len()]);
        self.propagator.run(&self.grid.part(0..intervals), &controls)
    }

    /// The trajectory up to `node`, or an error that says what in it is not finite.
    pub(crate) fn trajectory(&self, unknowns: &[f64], node: usize) -> Result<Trajectory<f64>> {
        expect_length("the unknowns", unknowns.len(), self.unknown_count())?;
        let mut trajectory = Trajectory::default();
        self.integrate(unknowns, node, &mut trajectory);
        self.check_trajectory(&trajectory)?;
        Ok(trajectory)
    }

    /// Fills `trajectory` up to `node`.
    pub(crate) fn integrate<T: Number>(
        &self,
        unknowns: &[T],
        node: usize,
        trajectory: &mut Trajectory<T>,
    ) {
        self.prepare(unknowns, node, trajectory);
        match self.path_form {
            Some(_) => trajectory.states[self.state_count()..]
                .copy_from_slice(&unknowns[self.slots.len()..]),
            None => self.advance(0..node, trajectory),
        }
    }

    /// Sets the parameters, the forcing and the initial state, and makes room up to `node`.
    pub(crate) fn prepare<T: Number>(
        &self,
        unknowns: &[T],
        node: usize,
        trajectory: &mut Trajectory<T>,
    ) {
        let Trajectory { parameters, forcing, prescribed, states, carry, scratch, .. } = trajectory;
        parameters.clear();
        parameters.extend(self.parameters.iter().map(|&value| T::from(value)));
        for (&parameter, &value) in self.varied.iter().zip(&unknowns[self.first_parameter()..]) {
            parameters[parameter] = value;
        }

        carry.clear();
        carry.extend(self.initial.iter().map(|initial| match initial {
            Initial::Known(value) => T::from(*value),
            Initial::Unknown(position) => unknowns[*position],
            Initial::Derived(quantity) => quantity.value(&[], parameters, self.window.0, scratch),
        }));
        states.resize((node + 1) * carry.len(), T::from(0.0));
        states[..carry.len()].copy_from_slice(carry);

        if self.forcing.iter().any(|term| term.prescribed.varies) {
            *prescribed = self.prescribed_forcing(parameters, &self.forcing_times);
            forcing.clone_from(prescribed);
        } else {
            forcing.clear();
            forcing.extend(self.forcing_table.iter().map(|&value| T::from(value)));
        }
        if self.path_form.is_none() {
            self.corrections.add_to(unknowns, forcing, self.forcing.len());
        }

        trajectory.unknowns.clear();
        trajectory.unknowns.extend(unknowns);
        T::lift(self.grid.rows(0), &mut trajectory.intervals);
    }

    /// Steps over `intervals` from the state at the first of them.
    #[inline]
    pub(crate) fn advance<T: Number>(
        &self,
        intervals: Range<usize>,
        trajectory: &mut Trajectory<T>,
    ) {
        let Trajectory { parameters, forcing, states, carry, scratch, .. } = trajectory;
        let (before, after) = states.split_at_mut((intervals.start + 1) * carry.len());
        carry
            .iter_mut()
            .zip(&before[intervals.start * self.state_count()..])
            .for_each(|(to, from)| *to = *from);
        let times = &T::lifted(self.grid.rows(0), &trajectory.intervals)[2 * intervals.start..];
        let streams = [times, &forcing[intervals.start * self.forcing.len()..]];
        self.propagator.forward(intervals.len(), carry, parameters, streams, after, scratch);
    }

    /// Carries `trajectory` on to the window's end. If it does not stay finite, it stops short.
    pub(crate) fn forecast(&self, trajectory: &mut Trajectory<f64>) -> Result<()> {
        let (reached, end, states) = (trajectory.last_node(), self.grid.len(), self.state_count());
        trajectory.states.resize((end + 1) * states, 0.0);
        self.advance(reached..end, trajectory);
        let outcome = self.check_trajectory(trajectory);
        if let Some(bad) = trajectory.states.iter().position(|value| !value.is_finite()) {
            // The step to the last finite state can be too wild to linearise.
            let last = (bad / states).saturating_sub(2).max(reached);
            trajectory.states.truncate((last + 1) * states);
        }
        outcome
    }

    /// Brings an interval's forcing up to date with the trajectory's unknowns.
    ///
    /// It is built as `prepare` builds it, to the last bit, so that a chaotic run can be repeated
    /// from its unknowns.
    #[inline]
    pub(crate) fn refresh_forcing(&self, interval: usize, trajectory: &mut Trajectory<f64>) {
        for group in &self.corrections.groups {
            for (member, input) in group.inputs.iter().enumerate() {
                let entry = interval * self.forcing.len() + input;
                trajectory.forcing[entry] = self.prescribed(trajectory)[entry]
                    + group.value(&trajectory.unknowns, interval, member);
            }
        }
    }

    /// A trajectory's forcing before corrections.
    #[inline]
    pub(crate) fn prescribed<'a>(&'a self, trajectory: &'a Trajectory<f64>) -> &'a [f64] {
        if trajectory.prescribed.is_empty() { &self.forcing_table } else { &trajectory.prescribed }
    }

    /// Writes one interval's forcing before corrections.
    pub(crate) fn prescribed_at(&self, interval: usize, parameters: &[f64], row: &mut [f64]) {
        row.copy_from_slice(&self.forcing_table[interval * row.len()..][..row.len()]);
        for (value, term) in
            row.iter_mut().zip(&self.forcing).filter(|(_, term)| term.prescribed.varies)
        {
            *value = term.prescribed.value(
                &[],
                parameters,
                self.forcing_times[interval],
                &mut Vec::new(),
            );
        }
    }

    /// The forcings before corrections, as a row for each of `times`.
    pub(crate) fn prescribed_forcing<T: Number>(&self, parameters: &[T], times: &[f64]) -> Vec<T> {
        let mut table = vec![T::from(0.0); times.len() * self.forcing.len()];
        for (input, term) in self.forcing.iter().enumerate() {
            let entries = table.iter_mut().skip(input).step_by(self.forcing.len());
            entries.zip(term.values(parameters, times)).for_each(|(entry, value)| *entry = value);
        }
        table
    }

    /// Refuses a trajectory that is not finite, and names the first cause.
    pub(crate) fn check_trajectory<T: Number>(&self, trajectory: &Trajectory<T>) -> Result<()> {
        let Err(error) = self.propagator.check_path(&trajectory.states, &self.grid) else {
            return Ok(());
        };
        let first_bad = |values: &[T]| values.iter().position(|value| !value.value().is_finite());
        if let Some(state) = first_bad(trajectory.state(0)) {
            let name = &self.signature().states()[state];
            return Err(Error::run(format!("the initial value of `{name}` is not finite")));
        }
        let intervals = first_bad(&trajectory.states).unwrap_or(0) / self.state_count();
        if let Some(entry) = first_bad(&trajectory.forcing[..intervals * self.forcing.len()]) {
            let name = &self.propagator.forcing_names()[entry % self.forcing.len()];
            let time = plain(self.forcing_times[entry / self.forcing.len()]);
            return Err(Error::run(format!("the forcing `{name}` is not finite at t = {time}")));
        }
        Err(error)
    }
}
