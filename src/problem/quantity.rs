//! A function of state, parameters and time: an observed quantity, a forcing or an initial value.

use std::fmt;
use std::sync::Arc;

use crate::ad::{Kernel, Number, Shape, Tape, Traced};
pub(crate) use crate::dynamics::Formula;
use crate::dynamics::{Cell, Inputs};
use crate::error::{Error, Result};

/// The names of a problem's inputs, and which of its parameters are unknown.
pub(crate) struct Scope<'a> {
    pub states: &'a [String],
    pub forcing: &'a [String],
    pub parameters: usize,
    pub varied: &'a [usize],
}

/// A recorded formula.
#[derive(Clone)]
pub(crate) struct Quantity {
    value: Arc<Kernel>,
    slopes: Arc<Kernel>,
    /// The state that it simply is, in which case no kernel need run.
    pub state: Option<usize>,
    /// Whether it depends on an unknown parameter.
    pub varies: bool,
    pub reads_time: bool,
}

impl Quantity {
    /// Records a formula, which is refused if it reads the forcing, or a state that it may not.
    pub(crate) fn record(
        formula: &Formula,
        scope: &Scope<'_>,
        what: &str,
        reads_state: bool,
    ) -> Result<Self> {
        let states = scope.states.len();
        let forcings = scope.forcing.len();
        let first_parameter = states + forcings;
        let tape = Tape::record(first_parameter + scope.parameters + 1, |inputs| {
            let (state, rest) = inputs.split_at(states);
            let (forcing, rest) = rest.split_at(forcings);
            let (parameters, time) = rest.split_at(scope.parameters);
            vec![formula.at(&Inputs::new(state, forcing, parameters, time[0]))]
        });
        let width = if reads_state { states } else { 0 };
        if let Some(input) = tape.inputs_read().find(|i| (width..first_parameter).contains(i)) {
            let (kind, name) = match scope.states.get(input) {
                Some(name) => ("state", name),
                None => ("forcing", &scope.forcing[input - states]),
            };
            let allowed = if reads_state { "the state, the parameters" } else { "the parameters" };
            return Err(Error::input(format!("{what} depends on the {kind} `{name}`"))
                .with_help(format!("it may depend on {allowed} and the time")));
        }

        let varied: Vec<_> = scope.varied.iter().map(|index| first_parameter + index).collect();
        let shape = Shape { fixed: scope.parameters, streams: [width, 1, 0], ..Shape::default() };
        let kernel = |with_slopes: bool| {
            Arc::new(Kernel::record(shape, |[_, parameters, state, time, _]| {
                let unread = vec![Traced::from(0.0); first_parameter - width];
                let replay = tape.replay(&[state, &unread, parameters, time].concat());
                let mut outputs = replay.outputs();
                if with_slopes {
                    let slopes = replay.pull_back([(0, Traced::from(1.0))]);
                    outputs.extend((0..width).chain(varied.iter().copied()).map(|i| slopes[i]));
                }
                outputs
            }))
        };
        let varies = tape.inputs_read().any(|input| varied.contains(&input));
        Ok(Self {
            value: kernel(false),
            slopes: kernel(true),
            state: tape.sole_input().filter(|input| *input < width),
            varies,
            reads_time: tape.inputs_read().any(|input| input == first_parameter + scope.parameters),
        })
    }

    /// The value at one time.
    #[inline]
    pub(crate) fn value<T: Number>(
        &self,
        state: &[T],
        parameters: &[T],
        time: f64,
        scratch: &mut Vec<T>,
    ) -> T {
        if let Some(index) = self.state {
            return state[index];
        }
        let mut value = [T::from(0.0)];
        self.value.run(1, &mut [], parameters, [state, &[time.into()], &[]], &mut value, scratch);
        value[0]
    }

    /// The values at each of `times`, from a row of `states` for each.
    pub(crate) fn values<T: Number>(
        &self,
        states: &[T],
        parameters: &[T],
        times: &[f64],
    ) -> Vec<T> {
        let mut values = vec![T::from(0.0); times.len()];
        let mut buffer = Vec::new();
        let streams = [states, T::lift(times, &mut buffer), &[]];
        self.value.run(times.len(), &mut [], parameters, streams, &mut values, &mut Vec::new());
        values
    }

    /// The value, and its slopes in the state (if it may read that) and in the unknown parameters.
    #[inline]
    pub(crate) fn slopes<'a, T: Number>(
        &self,
        state: &[T],
        parameters: &[T],
        time: f64,
        row: &'a mut Vec<T>,
        scratch: &mut Vec<T>,
    ) -> (T, &'a [T]) {
        row.resize(self.slopes.width(), T::from(0.0));
        if let Some(index) = self.state {
            row.fill(T::from(0.0));
            row[1 + index] = T::from(1.0);
            return (state[index], &row[1..]);
        }
        self.slopes.run(1, &mut [], parameters, [state, &[time.into()], &[]], row, scratch);
        (row[0], &row[1..])
    }

    /// Adds the slopes to `sums`, times the `weight` that the value calls for.
    #[inline]
    pub(crate) fn pull_back<T: Number>(
        &self,
        state: &[T],
        parameters: &[T],
        time: f64,
        sums: &mut [T],
        [row, scratch]: [&mut Vec<T>; 2],
        weight: impl FnOnce(T) -> T,
    ) {
        if let Some(index) = self.state {
            sums[index] += weight(state[index]);
            return;
        }
        let (value, slopes) = self.slopes(state, parameters, time, row, scratch);
        let weight = weight(value);
        for (sum, &slope) in sums.iter_mut().zip(slopes) {
            *sum += weight.chain(slope);
        }
    }
}

impl fmt::Debug for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Quantity")
    }
}

type CellClosure = dyn for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync;

/// A user's closure of a cell, not yet recorded.
#[derive(Clone)]
pub(crate) struct CellFormula(pub(crate) Arc<CellClosure>);

impl CellFormula {
    pub(crate) fn new(
        closure: impl for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(closure))
    }
}

impl fmt::Debug for CellFormula {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CellFormula")
    }
}
