//! What the builders with a grid and without have in common, and the parts that follow from it.

use std::collections::HashSet;
use std::ops::Range;

use super::Coupled;
use super::observations::{Counts, LeftOut, Observations, Reading, Readings, Series};
use super::quantity::{Formula, Scope};
use super::unknowns::{DerivedQuantity, Forcing, ForcingTerm, NamedUnknown, Role, Unknowns, Value};
use crate::dynamics::{
    Coupling, Event, Events, FEWEST_STEPS, Mesh, Scheme, Signature, TimeGrid, Timeline,
};
use crate::error::{Error, Result, Subject, plain};

/// Settings by name, in the order in which they were first given.
#[derive(Clone)]
pub(crate) struct ByName<T>(pub Vec<(String, T)>);

impl<T> ByName<T> {
    pub(crate) fn set(&mut self, name: impl Into<String>, item: T) {
        let name = name.into();
        match self.0.iter_mut().find(|(known, _)| *known == name) {
            Some(entry) => entry.1 = item,
            None => self.0.push((name, item)),
        }
    }

    pub(crate) fn get(&self, name: &str) -> Option<&T> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, item)| item)
    }

    pub(crate) fn check_names(
        &self,
        what: &str,
        known: &[String],
        subject: fn(String) -> Subject,
    ) -> Result<()> {
        match self.0.iter().find(|(name, _)| !known.contains(name)) {
            Some((name, _)) => Err(Error::unknown(what, name, known).about(subject(name.clone()))),
            None => Ok(()),
        }
    }
}

impl<T> Default for ByName<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// Steps that have been chosen already, for the same window and the same times of observation.
#[derive(Clone, Debug)]
pub(crate) struct Chosen {
    pub timeline: Timeline,
    pub scheme: Option<Scheme>,
}

impl Chosen {
    /// The same, never to be changed.
    pub(crate) fn frozen(mut self) -> Self {
        self.timeline.is_automatic = false;
        self
    }
}

/// All that a builder is told, but for the model and what belongs to its state.
#[derive(Clone, Default)]
pub(crate) struct Description {
    pub scheme: Option<Scheme>,
    pub step: Option<f64>,
    pub tolerance: Option<f64>,
    pub chosen: Option<Chosen>,
    pub start: Option<f64>,
    pub end: Option<f64>,
    pub parameters: ByName<Value>,
    pub extras: ByName<Value>,
    pub forcing: ByName<Forcing>,
    pub observations: Vec<Observations>,
    pub coupling: Option<Coupling>,
    pub derived: ByName<Formula>,
}

impl Description {
    /// The parameters, as yet with no initial values.
    pub(crate) fn unknowns(&self, signature: &Signature) -> Result<Unknowns> {
        self.parameters.check_names("parameter", signature.parameters(), Subject::Parameter)?;
        self.forcing.check_names("forcing", signature.forcing(), Subject::Forcing)?;
        let mut unknowns = Unknowns::default();
        for (name, value) in self.parameter_values(signature)? {
            value.validate(&name).map_err(|error| error.about(Subject::Parameter(name.clone())))?;
            match value {
                Value::Known(value) => unknowns.parameters.push(value),
                Value::Unknown(unknown) => {
                    unknowns.varied.push(unknowns.parameters.len());
                    unknowns.parameters.push(unknown.guess);
                    unknowns.named.push(NamedUnknown { role: Role::Parameter, name, unknown });
                }
            }
        }
        unknowns.derived = self.derived_quantities(signature, &unknowns)?.into();
        Ok(unknowns)
    }

    fn derived_quantities(
        &self,
        signature: &Signature,
        unknowns: &Unknowns,
    ) -> Result<Vec<DerivedQuantity>> {
        let record = |(name, formula): &(String, Formula)| {
            if signature.names().any(|known| known == name) || self.extras.get(name).is_some() {
                let message = format!("the model already uses the name `{name}`");
                return Err(Error::input(message).about(Subject::Derived(name.clone())));
            }
            DerivedQuantity::record(name, formula, &unknowns.scope(signature))
        };
        self.derived.0.iter().map(record).collect()
    }

    /// Records each of the model's forcings. One that is not set is zero.
    pub(super) fn forcing_terms(&self, scope: &Scope<'_>) -> Result<Vec<ForcingTerm>> {
        let unset = Forcing::constant(0.0);
        let record = |name: &String| {
            let forcing = self.forcing.get(name).unwrap_or(&unset);
            forcing.record(name, scope).map_err(|error| error.about(Subject::Forcing(name.clone())))
        };
        scope.forcing.iter().map(record).collect()
    }

    /// The window, and the readings within it. Neither has its steps yet.
    pub(super) fn timeline_and_readings(
        &self,
        signature: &Signature,
        unknowns: &Unknowns,
    ) -> Result<(Timeline, Readings)> {
        let mut list = self.readings()?;
        let present = list.len();
        let given: usize = self.observations.iter().map(|series| series.times.len()).sum();
        let window = self.window()?;
        list.retain(|reading| is_inside(reading.time, &window));
        let mut counts = Counts {
            used: list.len(),
            missing: given - present,
            outside: present - list.len(),
            off_grid: 0,
        };
        for LeftOut { unread, marked, off_grid } in
            self.observations.iter().map(|series| series.left_out)
        {
            counts.missing = counts.missing.saturating_sub(marked);
            counts.outside += unread + marked;
            counts.off_grid += off_grid;
        }

        let extras = self.extras.0.iter().map(|(name, _)| name);
        let parameters = Vec::from_iter(signature.parameters().iter().chain(extras).cloned());
        let series = |(index, given)| {
            let own = list.iter().filter(|reading| reading.series == index);
            let values = Vec::from_iter(own.map(|reading| reading.value));
            Series::new(given, &values, unknowns, &parameters)
                .map_err(|error| error.about(Subject::Series(index)))
        };
        let series = self.observations.iter().enumerate().map(series).collect::<Result<_>>()?;
        let mut timeline =
            Timeline::new(window, self.step, signature.is_map())?.with_tolerance(self.tolerance)?;
        timeline.is_scheme_free = self.scheme.is_none();
        let timeline = self.chosen.as_ref().map_or(timeline, |chosen| chosen.timeline.clone());
        Ok((timeline, Readings::new(series, list, counts)))
    }

    /// The scheme to begin with, unless the model is a map.
    pub(super) fn first_scheme(&self, signature: &Signature) -> Option<Scheme> {
        let own = (!signature.is_map()).then(|| self.scheme.unwrap_or_default());
        self.chosen.as_ref().map_or(own, |chosen| chosen.scheme)
    }

    /// The `events`, for a model with these names over this `timeline`.
    pub(super) fn events(
        &self,
        events: &[Event],
        signature: &Signature,
        unknowns: &Unknowns,
        timeline: &Timeline,
    ) -> Result<Events> {
        let step = self.step.unwrap_or(timeline.span() / FEWEST_STEPS as f64);
        let slack =
            2.0 * TimeGrid::slack(step, timeline.start.abs().max(timeline.end.abs()), false);
        Events::record(
            events,
            signature,
            &unknowns.parameters,
            &unknowns.varied,
            slack + f64::MIN_POSITIVE,
        )
    }

    /// The coupling, checked against a model with these names and on this mesh.
    pub(crate) fn coupled(
        &self,
        signature: &Signature,
        mesh: Option<&Mesh>,
    ) -> Result<Option<Coupled>> {
        let Some(coupling) = &self.coupling else { return Ok(None) };
        Ok(Some(Coupled {
            links: coupling.links(signature, mesh)?.into(),
            strength: coupling.strength,
        }))
    }

    /// The model's parameters, then the extra ones.
    fn parameter_values(&self, signature: &Signature) -> Result<Vec<(String, Value)>> {
        let own = signature.parameters().iter().enumerate().map(|(index, name)| {
            let default = signature.defaults().map(|defaults| Value::Known(defaults[index]));
            match self.parameters.get(name).copied().or(default) {
                Some(value) => Ok((name.clone(), value)),
                None => Err(Error::input(format!("the parameter `{name}` has no value or guess"))),
            }
        });
        let extras = self.extras.0.iter().map(|(name, value)| {
            if signature.names().any(|known| known == name) {
                let message = format!("the model already uses the name `{name}`");
                return Err(Error::input(message).about(Subject::Parameter(name.clone())));
            }
            Ok((name.clone(), *value))
        });
        own.chain(extras).collect()
    }

    /// Every value that is not a gap, in order of time.
    fn readings(&self) -> Result<Vec<Reading>> {
        let mut readings = Vec::new();
        let mut names = HashSet::new();
        for (index, observations) in self.observations.iter().enumerate() {
            if !names.insert(observations.name()) {
                let message = format!("two series are named `{}`", observations.name());
                return Err(Error::input(message).about(Subject::Series(index)));
            }
            readings.extend(observations.readings(index)?);
        }
        readings.sort_by(|a, b| a.time.total_cmp(&b.time));
        Ok(readings)
    }

    fn window(&self) -> Result<Range<f64>> {
        let all = self.observations.iter().flat_map(|series| series.times.iter().copied());
        let times = || all.clone().filter(|time| !time.is_nan());
        let first = times().reduce(f64::min);
        let last = times().reduce(f64::max);
        let refuse = |message: String| Err(Error::input(message).about(Subject::Window));
        let Some(end) = self.end.or(last) else {
            return refuse("without observations, the window needs an `end`".into());
        };
        let start = self.start.or(first).unwrap_or(0.0);
        if !(start.is_finite() && end.is_finite()) {
            return refuse("the window must have a finite start and end".into());
        }
        if let Some(error) = all_outside(times(), self.start, self.end) {
            return Err(error.about(Subject::Window));
        }
        if end < start {
            let [start, end] = [start, end].map(plain);
            return refuse(format!("the window ends at t = {end}, before its start at {start}"));
        }
        Ok(start..end)
    }
}

/// The error for data none of whose `times` lie in a window with this `start` and `end`, if that is so.
pub(crate) fn all_outside(
    times: impl Iterator<Item = f64> + Clone,
    start: Option<f64>,
    end: Option<f64>,
) -> Option<Error> {
    let first = times.clone().reduce(f64::min)?;
    let last = times.clone().reduce(f64::max)?;
    let window = start.unwrap_or(first)..end.unwrap_or(last);
    let is_reversed = window.start > window.end && start.is_some() && end.is_some();
    if is_reversed || times.into_iter().any(|time| is_inside(time, &window)) {
        return None;
    }
    let [first, last] = [first, last].map(plain);
    Some(Error::input(format!("the data run from t = {first} to {last}, all outside the window")))
}

fn is_inside(time: f64, &Range { start, end }: &Range<f64>) -> bool {
    let slack = 4.0 * f64::EPSILON * start.abs().max(end.abs());
    (start - slack..=end + slack).contains(&time)
}
