//! From the unknowns to the states that they imply.

use std::ops::Range;

use crate::ad::Number;
use crate::dynamics::{Controls, Run};
use crate::error::{Error, Result, expect_length, plain};
use crate::problem::Problem;
use crate::problem::observations::{Comparison, Reading};
use crate::problem::unknowns::Initial;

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

impl Problem {
    /// The initial values as they are given, before any steady state or event.
    #[inline]
    pub(in crate::problem) fn given_state<T: Number>(
        &self,
        unknowns: &[T],
        parameters: &[T],
        scratch: &mut Vec<T>,
    ) -> impl Iterator<Item = T> {
        self.unknowns.initial.iter().map(move |initial| match initial {
            Initial::Known(value) => T::from(*value),
            Initial::Unknown(position) => unknowns[*position],
            Initial::Derived(quantity) => {
                quantity.value(&[], parameters, self.timeline.start, scratch)
            }
        })
    }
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

impl<T: Number> Trajectory<T> {
    /// Fills it up to `node`.
    pub(crate) fn integrate(&mut self, problem: &Problem, unknowns: &[T], node: usize) {
        self.prepare(problem, unknowns, node);
        problem.form.fill_states(problem, self);
    }

    /// Sets the parameters, the forcing and the initial state, and makes room up to `node`.
    pub(crate) fn prepare(&mut self, problem: &Problem, unknowns: &[T], node: usize) {
        let Self { parameters, forcing, prescribed, states, carry, scratch, .. } = self;
        parameters.clear();
        parameters.extend(problem.unknowns.parameters.iter().map(|&value| T::from(value)));
        for (&parameter, &value) in
            problem.unknowns.varied.iter().zip(&unknowns[problem.unknowns.first_parameter()..])
        {
            parameters[parameter] = value;
        }

        carry.clear();
        carry.extend(problem.given_state(unknowns, parameters, scratch));
        if let Some(opening) = &problem.opening {
            opening.apply(carry, parameters);
        }
        states.resize((node + 1) * carry.len(), T::from(0.0));
        states[..carry.len()].copy_from_slice(carry);

        if problem.forcing.varies() {
            *prescribed = problem.forcing.values(parameters, &problem.forcing.times);
            forcing.clone_from(prescribed);
        } else {
            forcing.clear();
            forcing.extend(problem.forcing.table.iter().map(|&value| T::from(value)));
        }
        problem.form.add_corrections(problem, unknowns, forcing);

        self.unknowns.clear();
        self.unknowns.extend(unknowns);
        T::lift(problem.timeline.rows(0), &mut self.intervals);
    }

    /// Steps over `intervals` from the state at the first of them.
    #[inline]
    pub(crate) fn advance(&mut self, problem: &Problem, intervals: Range<usize>) {
        let Self { parameters, forcing, states, carry, scratch, .. } = self;
        let (before, after) = states.split_at_mut((intervals.start + 1) * carry.len());
        for (to, from) in carry.iter_mut().zip(&before[intervals.start * problem.state_count()..]) {
            *to = *from;
        }
        let times = &T::lifted(problem.timeline.rows(0), &self.intervals)[2 * intervals.start..];
        let streams = [times, &forcing[intervals.start * problem.forcing.len()..]];
        problem.propagator.forward(intervals.len(), carry, parameters, streams, after, scratch);
    }

    /// What it gives for a reading.
    #[inline]
    pub(crate) fn prediction(
        &self,
        problem: &Problem,
        reading: &Reading,
        scratch: &mut Vec<T>,
    ) -> T {
        problem.observed[reading.series].value(
            self.state(reading.node),
            &self.parameters,
            reading.time,
            scratch,
        )
    }

    /// Refuses a trajectory that is not finite, and names the first cause.
    pub(crate) fn check(&self, problem: &Problem) -> Result<()> {
        let Err(error) = problem.propagator.check_path(
            &self.states,
            &problem.timeline,
            [&self.parameters, &self.forcing],
        ) else {
            return Ok(());
        };
        let first_bad = |values: &[T]| values.iter().position(|value| !value.value().is_finite());
        if let Some(state) = first_bad(self.state(0)) {
            let name = &problem.signature().states()[state];
            let not_finite = || Error::run(format!("the initial value of `{name}` is not finite"));
            return Err(self.failure_to_settle(problem).unwrap_or_else(not_finite));
        }
        let intervals = first_bad(&self.states).unwrap_or(0) / problem.state_count();
        if let Some(entry) = first_bad(&self.forcing[..intervals * problem.forcing.len()]) {
            let name = &problem.propagator.forcing_names()[entry % problem.forcing.len()];
            let time = plain(problem.forcing.times[entry / problem.forcing.len()]);
            return Err(Error::run(format!("the forcing `{name}` is not finite at t = {time}")));
        }
        Err(error)
    }

    fn failure_to_settle(&self, problem: &Problem) -> Option<Error> {
        let [unknowns, parameters] = [&self.unknowns, &self.parameters]
            .map(|values| Vec::from_iter(values.iter().map(|value| value.value())));
        let mut given =
            Vec::from_iter(problem.given_state(&unknowns, &parameters, &mut Vec::new()));
        let opening =
            problem.opening.as_ref().filter(|_| given.iter().all(|own| own.is_finite()))?;
        opening.failure(&mut given, &parameters, problem.signature())
    }

    /// Carries each row of `costates`, which ends with the sums for the unknown parameters, from the first node back
    /// to the initial values as they are given.
    pub(crate) fn pull_through_opening(&self, problem: &Problem, costates: &mut [T]) {
        let Some(opening) = &problem.opening else { return };
        let mut given =
            Vec::from_iter(problem.given_state(&self.unknowns, &self.parameters, &mut Vec::new()));
        let passage = opening.apply(&mut given, &self.parameters);
        for costate in costates.chunks_mut(given.len() + problem.unknowns.varied.len()) {
            opening.pull_back(&passage, &self.parameters, costate);
        }
    }
}

impl Trajectory<f64> {
    /// The run from `unknowns` up to `node`, or an error that says what in it is not finite.
    pub(crate) fn of(problem: &Problem, unknowns: &[f64], node: usize) -> Result<Self> {
        expect_length("the unknowns", unknowns.len(), problem.unknown_count())?;
        let mut trajectory = Self::default();
        trajectory.integrate(problem, unknowns, node);
        trajectory.check(problem)?;
        Ok(trajectory)
    }

    /// Carries it on to the window's end. If it does not stay finite, it stops short.
    pub(crate) fn forecast(&mut self, problem: &Problem) -> Result<()> {
        let reached = self.last_node();
        let end = problem.timeline.len();
        let states = problem.state_count();
        self.states.resize((end + 1) * states, 0.0);
        self.advance(problem, reached..end);
        let outcome = self.check(problem);
        if let Some(bad) = self.states.iter().position(|value| !value.is_finite()) {
            // The step to the last finite state can be too wild to linearise.
            let last = (bad / states).saturating_sub(2).max(reached);
            self.states.truncate((last + 1) * states);
        }
        outcome
    }

    /// Brings an interval's forcing up to date with the trajectory's unknowns.
    ///
    /// It is built as `prepare` builds it, to the last bit, so that a chaotic run can be repeated
    /// from its unknowns.
    #[inline]
    pub(crate) fn refresh_forcing(&mut self, problem: &Problem, interval: usize) {
        for group in &problem.corrections.groups {
            for (member, input) in group.inputs.iter().enumerate() {
                let entry = interval * problem.forcing.len() + input;
                self.forcing[entry] =
                    self.prescribed(problem)[entry] + group.value(&self.unknowns, interval, member);
            }
        }
    }

    /// Its forcing before corrections.
    #[inline]
    pub(crate) fn prescribed<'a>(&'a self, problem: &'a Problem) -> &'a [f64] {
        if self.prescribed.is_empty() { &problem.forcing.table } else { &self.prescribed }
    }

    /// The trajectory as a run of the model alone, differentiated in the unknown parameters.
    pub(crate) fn as_run(&self, problem: &Problem) -> Result<Run> {
        let intervals = self.last_node();
        let controls = Controls::new(self.state(0))
            .with_parameters(&self.parameters[..problem.propagator.sizes().parameters])
            .with_forcing(&self.forcing[..intervals * problem.forcing.len()]);
        problem.propagator.run(&problem.timeline.part(0..intervals), &controls)
    }

    /// For each interval, where the model's step ends minus where the path goes on.
    pub(crate) fn gaps(&self, problem: &Problem) -> Vec<f64> {
        let states = problem.state_count();
        let count = self.last_node();
        let mut gaps = vec![0.0; count * states];
        problem.propagator.separate_steps(
            count,
            &self.parameters,
            [problem.timeline.rows(0), &self.forcing, &self.states],
            &mut gaps,
        );
        for (gap, state) in gaps.iter_mut().zip(&self.states[states..]) {
            *gap -= state;
        }
        gaps
    }

    /// What it gives for each reading.
    pub(super) fn predictions(&self, problem: &Problem) -> impl Iterator<Item = f64> {
        let mut scratch = Vec::new();
        problem.readings.iter().map(move |reading| self.prediction(problem, reading, &mut scratch))
    }

    /// The unknowns of the substitution form that give it.
    pub(crate) fn as_unknowns(&self, problem: &Problem) -> Vec<f64> {
        let states = problem.state_count();
        [
            &self.unknowns[..problem.unknowns.named.len()],
            &self.states[states..(problem.last_node() + 1) * states],
        ]
        .concat()
    }

    /// Each series beside it.
    pub(crate) fn comparisons(&self, problem: &Problem) -> Vec<Comparison> {
        problem.readings.comparisons(self.predictions(problem), &self.parameters)
    }

    /// How much each state varies: its root-mean-square departure from its mean. For one that
    /// stays put it is its size, or else 1.
    pub(crate) fn spreads(&self) -> Vec<f64> {
        self.spreads_within(self.last_node() + 1)
    }

    /// The same, with the mean taken anew over each stretch of that many `nodes`.
    pub(crate) fn spreads_within(&self, nodes: usize) -> Vec<f64> {
        let states = self.carry.len();
        let count = (self.last_node() + 1) as f64;
        let spread = |state: usize| {
            let squares = self.states.chunks(nodes * states).map(|stretch| {
                let values = || stretch[state..].iter().step_by(states);
                let mean = values().sum::<f64>() / values().len() as f64;
                values().map(|value| (value - mean).powi(2)).sum::<f64>()
            });
            let spread = (squares.sum::<f64>() / count).sqrt();
            let size = self.states[state].abs();
            [spread, size]
                .into_iter()
                .find(|value| value.is_normal() && *value > 1e-12 * size)
                .unwrap_or(1.0)
        };
        (0..states).map(spread).collect()
    }
}
