//! Lagrange multipliers: how a number depends on the state and the forcing through time.

use crate::ad::{Number, Tape, Traced};
use crate::dynamics::Inputs;
use crate::error::{Error, Result};
use crate::problem::Problem;
use crate::problem::runs::Trajectory;

/// The slopes of one number, such as the cost, in the state and the forcing at each time.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sensitivity {
    /// The number itself.
    pub value: f64,
    /// The times of the steps and of the observations.
    pub times: Vec<f64>,
    /// For each state, its name and its costate: the slope in a push to that state at each time,
    /// which the model then carries on.
    pub states: Vec<(String, Vec<f64>)>,
    /// For each forcing, its name and the slope in its value over the step under way at each time.
    pub forcing: Vec<(String, Vec<f64>)>,
}

/// A whole trajectory, as a function of it sees it.
#[derive(Clone, Copy, Debug)]
pub struct Path<'a> {
    times: &'a [f64],
    states: &'a [Traced<'a>],
    forcing: &'a [Traced<'a>],
    parameters: &'a [Traced<'a>],
    /// The length of a row of the forcing table, and how much of it is the model's own.
    forcings: (usize, usize),
}

impl<'a> Path<'a> {
    /// The time of each node.
    pub fn times(&self) -> &'a [f64] {
        self.times
    }

    /// The state, forcing, parameters and time at a node. It panics if there is no such node.
    pub fn node(&self, node: usize) -> Inputs<'a, Traced<'a>> {
        let (states, (width, own)) = (self.states.len() / self.times.len(), self.forcings);
        let forcing = &self.forcing[node.min(self.times.len() - 2) * width..][..own];
        Inputs::new(
            &self.states[node * states..][..states],
            forcing,
            self.parameters,
            self.times[node].into(),
        )
    }

    /// A quantity at `time`, interpolated between nodes and held beyond the window's ends.
    pub fn at(
        &self,
        time: f64,
        quantity: impl Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a>,
    ) -> Traced<'a> {
        let after = self.times.partition_point(|node| *node < time).clamp(1, self.times.len() - 1);
        match ((time - self.times[after - 1]) / (self.times[after] - self.times[after - 1]))
            .clamp(0.0, 1.0)
        {
            0.0 => quantity(&self.node(after - 1)),
            1.0 => quantity(&self.node(after)),
            share => {
                (1.0 - share) * quantity(&self.node(after - 1))
                    + share * quantity(&self.node(after))
            }
        }
    }

    /// The mean of a quantity over the window, by the trapezoidal rule.
    pub fn mean(&self, quantity: impl Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a>) -> Traced<'a> {
        let (times, last) = (self.times, self.times.len() - 1);
        let weight = |node: usize| {
            0.5 * (times[last.min(node + 1)] - times[node.saturating_sub(1)])
                / (times[last] - times[0])
        };
        (0..=last).map(|node| weight(node) * quantity(&self.node(node))).sum()
    }
}

impl Problem {
    /// The sensitivity of any `function` of the run from `unknowns`, forecast included.
    ///
    /// ```
    /// use costate::models::Lorenz63;
    /// use costate::{Problem, Scalar};
    ///
    /// let lorenz = Problem::builder(Lorenz63::new()).step(0.01).end(2.0);
    /// let problem = lorenz.initial("x", 1.0).initial("y", 1.0).initial("z", 25.0).build()?;
    /// let heat = problem.sensitivity(&[], |path| path.mean(|at| at.state[0] * at.state[1]))?;
    /// assert_eq!(heat.states[2].1.len(), 201);
    /// # Ok::<(), costate::Error>(())
    /// ```
    pub fn sensitivity(
        &self,
        unknowns: &[f64],
        function: impl for<'a> FnOnce(Path<'a>) -> Traced<'a>,
    ) -> Result<Sensitivity> {
        let trajectory = self.trajectory(unknowns, self.grid.len())?;
        let Trajectory { states, forcing, parameters, .. } = &trajectory;
        if self.grid.len() == 0 {
            return Err(Error::input("the window has no length").with_help("set its `end`"));
        }
        let inputs = [&states[..], forcing, parameters].concat();
        let tape = Tape::record(inputs.len(), |inputs| {
            let (states, rest) = inputs.split_at(states.len());
            let (forcing, parameters) = rest.split_at(forcing.len());
            let forcings = (self.forcing.len(), self.signature().forcing().len());
            vec![
                function(Path { times: self.times(), states, forcing, parameters, forcings })
                    .rebound(),
            ]
        });
        let replay = tape.replay(&inputs);
        let mut weights = replay.pull_back([(0, 1.0)]);
        let direct = weights.split_off(states.len());
        self.carry_back(&trajectory, replay.outputs()[0], weights, &direct[..forcing.len()], true)
    }

    /// The sensitivity of the observations' part of the cost, at `unknowns`.
    ///
    /// On a long chaotic window it overflows. [`Fit::costates`](crate::Fit::costates) does not.
    pub fn costates(&self, unknowns: &[f64]) -> Result<Sensitivity> {
        self.require_values()?;
        let mut trajectory = self.trajectory(unknowns, self.last_node())?;
        let cost = self.cost_along(&mut trajectory)?.total();
        let (linear, states) = (self.linearise(&trajectory)?, self.state_count());
        let mut weights = vec![0.0; trajectory.states.len()];
        for (index, reading) in self.readings.iter().enumerate() {
            let row = linear.reading(index);
            let sums = weights[reading.node * states..][..states].iter_mut();
            sums.zip(&row[linear.controls..])
                .for_each(|(sum, slope)| *sum += slope.chain(row[linear.width]));
        }
        self.carry_back(&trajectory, cost, weights, &[], true)
    }

    /// Finds the slopes in the forcing, and adds the `direct` ones. If `are_weights`, the `costates`
    /// are as yet only each node's own slopes, and the adjoint run completes them.
    pub(crate) fn carry_back(
        &self,
        trajectory: &Trajectory<f64>,
        value: f64,
        mut costates: Vec<f64>,
        direct: &[f64],
        are_weights: bool,
    ) -> Result<Sensitivity> {
        let (states, width, last) =
            (self.state_count(), self.forcing.len(), trajectory.last_node());
        let (mut carry, mut scratch) = (vec![0.0; states + self.varied.len()], Vec::new());
        let mut by_forcing = vec![0.0; (last + 1) * width];
        for interval in (0..last).rev() {
            carry[..states].copy_from_slice(&costates[(interval + 1) * states..][..states]);
            let streams = [
                self.grid.rows(interval),
                &trajectory.forcing[interval * width..],
                trajectory.state(interval),
            ];
            self.propagator.backward(
                1,
                &mut carry,
                &trajectory.parameters,
                streams,
                &mut by_forcing[interval * width..],
                &mut scratch,
            );
            if are_weights {
                costates[interval * states..][..states]
                    .iter_mut()
                    .zip(&carry)
                    .for_each(|(own, later)| *own += later);
            }
        }
        by_forcing.iter_mut().zip(direct).for_each(|(slope, direct)| *slope += direct);
        if !costates.iter().chain(&by_forcing).chain([&value]).all(|slope| slope.is_finite()) {
            return Err(Error::run("the sensitivity is not finite")
                .with_help("it overflows on a long chaotic window, and a function such as sqrt has no slope at 0"));
        }

        let column = |table: &[f64], index: usize, width: usize| {
            Vec::from_iter(table.iter().skip(index).step_by(width).copied())
        };
        let by_step = |index: usize| {
            let mut slopes = column(&by_forcing, index, width);
            for step in (0..self.grid.steps_before(last)).map(|step| self.grid.intervals_of(step)) {
                let own = &mut slopes[step.start..step.end.min(last)];
                own.fill(own.iter().sum());
            }
            slopes
        };
        let signature = self.signature();
        Ok(Sensitivity {
            value,
            times: self.times()[..=last].to_vec(),
            states: signature
                .states()
                .iter()
                .enumerate()
                .map(|(i, name)| (name.clone(), column(&costates, i, states)))
                .collect(),
            forcing: signature
                .forcing()
                .iter()
                .enumerate()
                .map(|(i, name)| (name.clone(), by_step(i)))
                .collect(),
        })
    }
}
