//! Lagrange multipliers: how a number depends on the state and the forcing through time.

use std::ops::Range;

use super::linearisation::Linearisation;
use super::value::Cost;
use crate::ad::{Dual, Number, Tape, Traced};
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
    /// The slope in a steady change of each forcing.
    pub steady_forcing: Vec<(String, f64)>,
    /// The slope in each unknown parameter, with the other unknowns held. That of the cost takes in the priors, and
    /// need not be finite.
    pub parameters: Vec<(String, f64)>,
}

/// A whole trajectory, as a function of it sees it.
#[derive(Clone, Copy, Debug)]
pub struct Path<'a> {
    times: &'a [f64],
    states: &'a [Traced<'a>],
    forcing: &'a [Traced<'a>],
    parameters: &'a [Traced<'a>],
    /// The length of a row of the forcing table.
    width: usize,
    /// How much of that is the model's own.
    own: usize,
}

impl<'a> Path<'a> {
    /// The time of each node.
    pub fn times(&self) -> &'a [f64] {
        self.times
    }

    /// The state, forcing, parameters and time at a node. It panics if there is no such node.
    pub fn node(&self, node: usize) -> Inputs<'a, Traced<'a>> {
        let states = self.states.len() / self.times.len();
        let forcing = &self.forcing[node.min(self.times.len() - 2) * self.width..][..self.own];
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
        let times = self.times;
        let last = self.times.len() - 1;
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
        let trajectory = Trajectory::of(self, unknowns, self.timeline.len())?;
        let Trajectory { states, forcing, parameters, .. } = &trajectory;
        if self.timeline.len() == 0 {
            return Err(Error::input("the window has no length").with_help("set its `end`"));
        }
        let inputs = [&states[..], forcing, parameters].concat();
        let tape = Tape::record(inputs.len(), |inputs| {
            let (states, rest) = inputs.split_at(states.len());
            let (forcing, parameters) = rest.split_at(forcing.len());
            let width = self.forcing.len();
            let own = self.signature().forcing().len();
            vec![
                function(Path { times: self.times(), states, forcing, parameters, width, own })
                    .rebound(),
            ]
        });
        let replay = tape.replay(&inputs);
        let mut weights = replay.pull_back([(0, 1.0)]);
        let slope_in = |position: usize| {
            let seeded = unknowns
                .iter()
                .enumerate()
                .map(|(own, &value)| Dual::new(value, f64::from(own == position)));
            let mut moved = Trajectory::<Dual>::default();
            moved.integrate(self, &Vec::from_iter(seeded), self.timeline.len());
            let changes = moved.states.iter().chain(&moved.forcing).chain(&moved.parameters);
            changes
                .zip(&weights)
                .map(|(change, weight)| change.tangent().chain(*weight))
                .sum::<f64>()
        };
        let of_parameters: Vec<f64> = self.parameter_positions().map(slope_in).collect();
        let direct = weights.split_off(states.len());
        let found = Sensitivity::carried_back(
            self,
            &trajectory,
            replay.outputs()[0],
            weights,
            &direct[..forcing.len()],
            true,
        )?;
        Ok(found.with_parameters(self, of_parameters))
    }

    /// A warning if the mean of a `quantity` over the run is another when it is taken between the nodes too. The states
    /// are interpolated there, so this sees how the quantity itself changes with time.
    #[cfg(feature = "output")]
    pub(crate) fn coarse_mean(
        &self,
        unknowns: &[f64],
        quantity: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a>,
    ) -> Option<crate::warning::Warning> {
        self.scheme()?;
        let run = Trajectory::of(self, unknowns, self.timeline.len()).ok()?;
        let forcings = self.signature().forcing().len();
        let tape =
            Tape::record(1 + self.state_count() + forcings + run.parameters.len(), |inputs| {
                let (state, rest) = inputs[1..].split_at(self.state_count());
                let (forcing, parameters) = rest.split_at(forcings);
                vec![quantity(&Inputs::new(state, forcing, parameters, inputs[0])).rebound()]
            });
        let times = self.times();
        let span = times[times.len() - 1] - times[0];
        let parts = 1_u32 << self.timeline.halvings_to_check_a_mean(usize::MAX);
        let [mut coarse, mut fine, mut size] = [0.0; 3];
        for (interval, ends) in times.windows(2).enumerate() {
            let forcing = &run.forcing[interval * self.forcing.len()..][..forcings];
            let at = |share: f64| {
                let between = |(from, to): (&f64, &f64)| from + share * (to - from);
                let mut inputs = vec![between((&ends[0], &ends[1]))];
                inputs.extend(run.state(interval).iter().zip(run.state(interval + 1)).map(between));
                inputs.extend(forcing.iter().chain(&run.parameters));
                tape.replay(&inputs).outputs()[0]
            };
            let weight = (ends[1] - ends[0]) / span;
            coarse += 0.5 * weight * (at(0.0) + at(1.0));
            for part in 0..parts {
                let term =
                    weight / f64::from(parts) * at((f64::from(part) + 0.5) / f64::from(parts));
                fine += term;
                size += term.abs();
            }
        }
        self.timeline.coarse_mean(coarse, fine, size)
    }

    /// The sensitivity of the observations' part of the cost, at `unknowns`.
    ///
    /// On a long chaotic window it overflows. [`Fit::costates`](crate::Fit::costates) does not.
    pub fn costates(&self, unknowns: &[f64]) -> Result<Sensitivity> {
        self.readings.require_values()?;
        let mut trajectory = Trajectory::of(self, unknowns, self.last_node())?;
        let cost = Cost::along(self, &mut trajectory)?.total();
        let linear = Linearisation::about(self, &trajectory)?;
        let states = self.state_count();
        let mut weights = vec![0.0; trajectory.states.len()];
        for (index, reading) in self.readings.iter().enumerate() {
            let row = linear.reading(index);
            let sums = weights[reading.node * states..][..states].iter_mut();
            for (sum, slope) in sums.zip(&row[linear.controls..]) {
                *sum += slope.chain(row[linear.width]);
            }
        }
        Ok(Sensitivity::carried_back(self, &trajectory, cost, weights, &[], true)?
            .of_cost(self, unknowns))
    }

    /// Where the unknown parameters stand among the unknowns.
    fn parameter_positions(&self) -> Range<usize> {
        let first = self.unknowns.first_parameter();
        first..first + self.unknowns.varied.len()
    }
}

impl Sensitivity {
    fn with_parameters(self, problem: &Problem, slopes: impl IntoIterator<Item = f64>) -> Self {
        let names = problem.unknowns.named[problem.parameter_positions()]
            .iter()
            .map(|own| own.name.clone());
        Self { parameters: names.zip(slopes).collect(), ..self }
    }

    /// With the slopes of the cost in the parameters, at these `unknowns`.
    pub(crate) fn of_cost(self, problem: &Problem, unknowns: &[f64]) -> Self {
        let mut gradient = vec![0.0; unknowns.len()];
        if problem.unknowns.varied.is_empty() {
            return self;
        } else if problem.objective().cost_and_raw_gradient(unknowns, &mut gradient).is_err() {
            gradient.fill(f64::NAN);
        }
        self.with_parameters(problem, gradient[problem.parameter_positions()].iter().copied())
    }

    /// Finds the slopes in the forcing, and adds the `direct` ones. If `are_weights`, the `costates`
    /// are as yet only each node's own slopes, and the adjoint run completes them.
    pub(crate) fn carried_back(
        problem: &Problem,
        trajectory: &Trajectory<f64>,
        value: f64,
        mut costates: Vec<f64>,
        direct: &[f64],
        are_weights: bool,
    ) -> Result<Sensitivity> {
        let states = problem.state_count();
        let width = problem.forcing.len();
        let last = trajectory.last_node();
        let mut carry = vec![0.0; states + problem.unknowns.varied.len()];
        let mut scratch = Vec::new();
        let mut by_forcing = vec![0.0; (last + 1) * width];
        for interval in (0..last).rev() {
            carry[..states].copy_from_slice(&costates[(interval + 1) * states..][..states]);
            let streams = [
                problem.timeline.rows(interval),
                &trajectory.forcing[interval * width..],
                trajectory.state(interval),
            ];
            problem.propagator.backward(
                1,
                &mut carry,
                &trajectory.parameters,
                streams,
                &mut by_forcing[interval * width..],
                &mut scratch,
            );
            if are_weights {
                for (own, later) in costates[interval * states..][..states].iter_mut().zip(&carry) {
                    *own += later;
                }
            }
        }
        for (slope, direct) in by_forcing.iter_mut().zip(direct) {
            *slope += direct;
        }
        if !costates.iter().chain(&by_forcing).chain([&value]).all(|slope| slope.is_finite()) {
            return Err(Error::run("the sensitivity is not finite")
                .with_help("it overflows on a long chaotic window, and a function such as sqrt has no slope at 0"));
        }

        let column = |table: &[f64], index: usize, width: usize| {
            Vec::from_iter(table.iter().skip(index).step_by(width).copied())
        };
        let by_step = |index: usize| {
            let mut slopes = column(&by_forcing, index, width);
            for step in (0..problem.timeline.steps_before(last))
                .map(|step| problem.timeline.intervals_of(step))
            {
                let own = &mut slopes[step.start..step.end.min(last)];
                own.fill(own.iter().sum());
            }
            slopes
        };
        let signature = problem.signature();
        let steady = |(index, name): (usize, &String)| {
            (name.clone(), column(&by_forcing, index, width).iter().sum())
        };
        Ok(Sensitivity {
            value,
            steady_forcing: signature.forcing().iter().enumerate().map(steady).collect(),
            parameters: Vec::new(),
            times: problem.times()[..=last].to_vec(),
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
