//! Jumps in the state, at given times or on a condition.

use crate::ad::{Condition, Scalar, Tape, Traced};
use crate::dynamics::formula::Formula;
use crate::dynamics::model::{Inputs, Signature};
use crate::error::{Error, Result, Subject, plain};

/// A jump in some states. Its formulas may read the state, the parameters and the time.
///
/// ```
/// use costate::{Event, Scalar};
///
/// let doses = Event::at([0.0, 12.0, 24.0]).set("amount", |at| at.state[0] + 100.0);
/// let bounce = Event::when(|at| at.state[0].below(0.0)).set("speed", |at| -0.8 * at.state[1]);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Event {
    times: Vec<f64>,
    /// Times that follow from the parameters.
    formulas: Vec<Formula>,
    condition: Option<Formula>,
    changes: Vec<(String, Formula)>,
}

impl Event {
    /// It happens at each of these `times`. A reading at such a time sees the state after it, and so an event at
    /// the window's start applies to the initial state.
    pub fn at(times: impl Into<Vec<f64>>) -> Self {
        Self { times: times.into(), ..Self::default() }
    }

    /// It happens whenever `condition` turns true.
    pub fn when(
        condition: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Condition<Traced<'a>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        let condition = Formula::new(move |at| condition(at).select(1.0, 0.0));
        Self { condition: Some(condition), ..Self::default() }
    }

    /// It also happens at a `time` that follows from the parameters, which may be unknown.
    pub fn and_at(
        mut self,
        time: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        self.formulas.push(Formula::new(time));
        self
    }

    /// Gives `state` a new value. Every such formula sees the state from before the event.
    pub fn set(
        mut self,
        state: impl Into<String>,
        value: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        let state = state.into();
        self.changes.retain(|(name, _)| *name != state);
        self.changes.push((state, Formula::new(value)));
        self
    }
}

/// The events of a problem, recorded. Each tape reads the state, every parameter and the time.
#[derive(Clone, Debug, Default)]
pub(crate) struct Events {
    /// For each event, the state after it.
    pub(super) jumps: Vec<Tape>,
    /// Those that happen when a tape's value ceases to be zero.
    pub(super) conditional: Vec<Conditional>,
    /// Those whose times are known, in order.
    pub(super) timed: Vec<Timed>,
    /// How close two times must be to count as one.
    pub(super) slack: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Conditional {
    pub event: usize,
    pub condition: Tape,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Timed {
    pub event: usize,
    pub time: f64,
}

impl Events {
    /// For a model with these `parameters`, of which the `varied` ones are unknown.
    pub(crate) fn record(
        given: &[Event],
        signature: &Signature,
        parameters: &[f64],
        varied: &[usize],
        slack: f64,
    ) -> Result<Self> {
        let mut events = Self { slack, ..Self::default() };
        let recorder = Recorder { signature, parameters, varied };
        for (index, event) in given.iter().enumerate() {
            recorder.add(event, &mut events).map_err(|error| error.about(Subject::Event(index)))?;
        }
        events.timed.sort_by(|a, b| a.time.total_cmp(&b.time));
        Ok(events)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.jumps.is_empty()
    }

    pub(crate) fn has_conditions(&self) -> bool {
        !self.conditional.is_empty()
    }

    /// Whether some condition reads the state.
    pub(crate) fn watches_state(&self) -> bool {
        let states = self.jumps.first().map_or(0, |jump| jump.sizes()[1]);
        self.conditional.iter().any(|own| own.condition.inputs_read().any(|input| input < states))
    }

    /// The times that are known in advance.
    pub(crate) fn times(&self) -> impl Iterator<Item = f64> {
        self.timed.iter().map(|timed| timed.time)
    }

    /// Those that fall after `start`, up to and including `end`.
    pub(super) fn between(&self, start: f64, end: f64) -> &[Timed] {
        let passed = |time: f64| self.timed.partition_point(|own| own.time <= time + self.slack);
        &self.timed[passed(start)..passed(end.max(start))]
    }

    /// The events of those, in order.
    pub(crate) fn due(&self, start: f64, end: f64) -> impl Iterator<Item = usize> {
        self.between(start, end).iter().map(|timed| timed.event)
    }

    /// A time after which those that happen at `time` are still due.
    pub(crate) fn just_before(&self, time: f64) -> f64 {
        time - 2.0 * self.slack
    }

    /// The jumps at this `time`, one after another, if there are any.
    pub(crate) fn jump_at(&self, time: f64) -> Option<Tape> {
        let due = self.between(self.just_before(time), time);
        let [inputs, states] = self.jumps[due.first()?.event].sizes();
        Some(Tape::record(inputs, |given| {
            let mut inputs = given.to_vec();
            for timed in due {
                let after = self.jumps[timed.event].replay(&inputs).outputs();
                inputs[..states].copy_from_slice(&after);
            }
            inputs[..states].to_vec()
        }))
    }
}

struct Recorder<'a> {
    signature: &'a Signature,
    parameters: &'a [f64],
    varied: &'a [usize],
}

impl Recorder<'_> {
    fn add(&self, given: &Event, events: &mut Events) -> Result<()> {
        let event = events.jumps.len();
        let states = self.signature.states().len();
        let time_input = states + self.parameters.len();
        if self.signature.is_map() {
            return Err(Error::input("a map has no events")
                .with_help("write the jump into its equations, with `if`"));
        }
        events.jumps.push(self.jump(given)?);
        let mut times = given.times.clone();
        for formula in &given.formulas {
            let time = self.record(formula)?;
            if time.inputs_read().any(|input| input < states || input == time_input) {
                return Err(Error::input(
                    "the time of an event may depend on the parameters alone",
                )
                .with_help("use `when` for a condition on the state"));
            } else if time.inputs_read().any(|input| self.varied.contains(&(input - states))) {
                let condition = Tape::record(time_input + 1, |inputs| {
                    let due = time.replay(inputs).outputs()[0];
                    vec![inputs[time_input].at_least(due).select(1.0, 0.0)]
                });
                events.conditional.push(Conditional { event, condition });
            } else {
                let inputs = [&vec![0.0; states], self.parameters, &[0.0]].concat();
                times.extend(time.replay(&inputs).outputs());
            }
        }
        if let Some(&time) = times.iter().find(|time| !time.is_finite()) {
            return Err(Error::input(format!("an event cannot happen at t = {}", plain(time))));
        }
        events.timed.extend(times.into_iter().map(|time| Timed { event, time }));
        if let Some(formula) = &given.condition {
            let condition = self.record(formula)?;
            if condition.switches(|input| input < states || input == time_input).is_empty() {
                return Err(Error::input("this condition can never turn true during a run")
                    .with_help("compare the state or `t` by `<` or `>`, as in `h < 0`"));
            }
            events.conditional.push(Conditional { event, condition });
        }
        Ok(())
    }

    fn jump(&self, given: &Event) -> Result<Tape> {
        let names = self.signature.states();
        if given.changes.is_empty() {
            return Err(Error::input("the event sets no state"));
        }
        let mut changes = Vec::new();
        for (name, formula) in &given.changes {
            let state = names.iter().position(|own| own == name);
            changes.push((
                state.ok_or_else(|| Error::unknown("state", name, names))?,
                self.record(formula)?,
            ));
        }
        Ok(Tape::record(names.len() + self.parameters.len() + 1, |inputs| {
            let mut after = inputs[..names.len()].to_vec();
            for (state, value) in &changes {
                after[*state] = value.replay(inputs).outputs()[0];
            }
            after
        }))
    }

    fn record(&self, formula: &Formula) -> Result<Tape> {
        let states = self.signature.states().len();
        let forcing = self.signature.forcing();
        let count = states + self.parameters.len() + 1;
        let tape = Tape::record(count + forcing.len(), |inputs| {
            let parameters = &inputs[states..count - 1];
            let at =
                Inputs::new(&inputs[..states], &inputs[count..], parameters, inputs[count - 1]);
            vec![formula.at(&at)]
        });
        if let Some(input) = tape.inputs_read().find(|&input| input >= count) {
            let name = &forcing[input - count];
            return Err(Error::input(format!("an event cannot read the forcing `{name}`"))
                .with_help("it may depend on the state, the parameters and the time"));
        }
        Ok(Tape::record(count, |inputs| tape.replay(inputs).outputs()))
    }
}
