//! Describing a problem, and checking the description.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use super::covariance::Covariance;
use super::covariances::Covariances;
use super::observations::{Observations, Reading};
use super::quantity::{Formula, Quantity, Scope};
use super::unknowns::{Forcing, NamedUnknown, Role, Value};
use super::{Counts, Initial, Problem};
use crate::ad::Traced;
use crate::dynamics::{AnyModel, Coupling, Inputs, Propagator, Push, Scheme, Signature, TimeGrid};
use crate::error::{Error, Result, Subject, plain};

/// The methods are dense, and their work grows with the cube of this.
const MAX_STATES: usize = 2000;

/// Describes a [`Problem`]. Calls may come in any order, and a later one replaces an earlier one
/// for the same name. [`build`](Self::build) checks the whole.
#[derive(Clone)]
#[must_use]
pub struct ProblemBuilder {
    pub(crate) model: Arc<dyn AnyModel>,
    pub(crate) scheme: Scheme,
    pub(crate) step: Option<f64>,
    start: Option<f64>,
    end: Option<f64>,
    initial: Named<Given>,
    parameters: Named<Value>,
    extras: Named<Value>,
    forcing: Named<Forcing>,
    observations: Vec<Observations>,
    errors: Covariances,
    invariants: Named<Formula>,
    smoothing: Option<Named<f64>>,
    pub(crate) coupling: Option<Coupling>,
}

/// An initial value as it was given.
#[derive(Clone)]
enum Given {
    Value(Value),
    Formula(Formula),
}

/// Settings by name, in the order in which they were first given.
#[derive(Clone)]
struct Named<T>(Vec<(String, T)>);

impl<T> Named<T> {
    fn set(&mut self, name: impl Into<String>, item: T) {
        let name = name.into();
        match self.0.iter_mut().find(|(known, _)| *known == name) {
            Some(entry) => entry.1 = item,
            None => self.0.push((name, item)),
        }
    }

    fn get(&self, name: &str) -> Option<&T> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, item)| item)
    }

    fn check_names(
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

impl ProblemBuilder {
    pub(crate) fn new(model: Arc<dyn AnyModel>) -> Self {
        Self {
            model,
            scheme: Scheme::default(),
            step: None,
            start: None,
            end: None,
            initial: Named(Vec::new()),
            parameters: Named(Vec::new()),
            extras: Named(Vec::new()),
            forcing: Named(Vec::new()),
            observations: Vec::new(),
            errors: Covariances::default(),
            invariants: Named(Vec::new()),
            smoothing: None,
            coupling: None,
        }
    }

    /// Sets the time scheme. The default is RK4.
    pub fn scheme(self, scheme: Scheme) -> Self {
        Self { scheme, ..self }
    }

    /// Sets the length of a step. Without it, a rate's step is chosen for you and a map's is 1.
    pub fn step(self, step: f64) -> Self {
        Self { step: Some(step), ..self }
    }

    /// Sets the time of the initial state. The default is the first time in the data.
    pub fn start(self, start: f64) -> Self {
        Self { start: Some(start), ..self }
    }

    /// Sets the end of the window. The default is the last time in the data, and a later end gives
    /// a forecast.
    pub fn end(self, end: f64) -> Self {
        Self { end: Some(end), ..self }
    }

    /// Sets a state's initial value to a number or an [`Unknown`](crate::Unknown).
    pub fn initial(mut self, state: impl Into<String>, value: impl Into<Value>) -> Self {
        self.initial.set(state, Given::Value(value.into()));
        self
    }

    /// Sets a state's initial value to a function of the parameters.
    pub fn initial_from(
        mut self,
        state: impl Into<String>,
        formula: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        self.initial.set(state, Given::Formula(Formula::new(formula)));
        self
    }

    /// Sets one of the model's parameters to a number or an [`Unknown`](crate::Unknown).
    pub fn parameter(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.parameters.set(name, value.into());
        self
    }

    /// Adds a parameter that the model does not have, such as an instrument's bias.
    ///
    /// Closures find it in [`Inputs::parameters`], after the model's own and earlier extra ones.
    pub fn extra_parameter(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.extras.set(name, value.into());
        self
    }

    /// Sets one of the model's forcings. One that is not set is zero.
    pub fn forcing(mut self, name: impl Into<String>, forcing: Forcing) -> Self {
        self.forcing.set(name, forcing);
        self
    }

    /// Adds a series of observations.
    pub fn observe(mut self, observations: Observations) -> Self {
        self.observations.push(observations);
        self
    }

    /// Declares a quantity to follow, such as an energy or a transport. Results then give it through
    /// time, and the smoother gives its budget.
    pub fn invariant(
        mut self,
        name: impl Into<String>,
        formula: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        self.invariants.set(name, Formula::new(formula));
        self
    }

    /// Lets the model err in a state: a step of length h adds variance `sd`² × h to it.
    pub fn model_error(self, state: impl Into<String>, sd: f64) -> Self {
        self.single_model_error(state.into(), Some(sd))
    }

    /// Lets the model err in a state, by an amount that the fit estimates.
    pub fn estimated_model_error(self, state: impl Into<String>) -> Self {
        self.single_model_error(state.into(), None)
    }

    fn single_model_error(mut self, state: String, sd: Option<f64>) -> Self {
        self.errors.single.retain(|(name, _)| *name != state);
        self.errors.single.push((state, sd));
        self
    }

    /// Lets the model err in several states at once: a step of length h adds `covariance` × h.
    pub fn model_error_covariance(mut self, covariance: Covariance) -> Self {
        self.errors.model.push(covariance);
        self
    }

    /// Gives several unknown initial values and parameters a joint prior.
    ///
    /// It takes the place of their own sd. Each keeps its prior's centre, or has its guess as one.
    pub fn prior_covariance(mut self, covariance: Covariance) -> Self {
        self.errors.priors.push(covariance);
        self
    }

    /// Gives several forcings corrections that are correlated within each step or knot.
    pub fn forcing_covariance(mut self, covariance: Covariance) -> Self {
        self.errors.forcing.push(covariance);
        self
    }

    /// Correlates the errors of several series wherever they are observed at the same time. It
    /// takes the place of their own sd.
    pub fn observation_covariance(mut self, covariance: Covariance) -> Self {
        self.errors.observations.push(covariance);
        self
    }

    /// Makes fits and samplers use the substitution form (Evensen 2009).
    ///
    /// The path itself is then the unknown, and the model error is what a centred difference of it
    /// leaves of the rates. Every state needs a model error, and no forcing may have corrections.
    pub fn substitution(mut self) -> Self {
        self.smoothing.get_or_insert(Named(Vec::new()));
        self
    }

    /// Chooses the [substitution form](Self::substitution), and adds ½ `weight` ∫ (d²x/dt²)² dt for
    /// this state to its cost.
    pub fn smoothing(mut self, state: impl Into<String>, weight: f64) -> Self {
        self.smoothing.get_or_insert(Named(Vec::new())).set(state, weight);
        self
    }

    /// Makes a Gauss-Newton fit regularised 4D-Var: its steps come from the coupled derivatives.
    pub fn coupling(self, coupling: Coupling) -> Self {
        Self { coupling: Some(coupling), ..self }
    }

    /// Checks the description, and records the model.
    pub fn build(&self) -> Result<Problem> {
        let signature = &self.model.names();
        if signature.states().len() > MAX_STATES {
            return Err(Error::input(format!(
                "the model has {} states, and one without a grid may have {MAX_STATES}",
                signature.states().len()
            ))
            .with_help("write it as a stencil on a grid, whose methods are matrix-free"));
        }
        let (erring, model_errors) =
            self.errors.model_errors(signature.states(), signature.forcing().len())?;
        let push = |state: usize| Push {
            name: format!("error in {}", signature.states()[state]),
            weights: vec![(state, 1.0)],
        };
        let propagator = Propagator::shared(
            Arc::clone(&self.model),
            self.scheme,
            erring.into_iter().map(push).collect(),
        )?;
        self.initial.check_names("state", signature.states(), Subject::Initial)?;
        self.parameters.check_names("parameter", signature.parameters(), Subject::Parameter)?;
        self.forcing.check_names("forcing", signature.forcing(), Subject::Forcing)?;

        let (mut parameters, mut varied, mut parameter_slots) =
            (Vec::new(), Vec::new(), Vec::new());
        for (name, value) in self.parameter_values(signature)? {
            value.validate(&name).map_err(|error| error.about(Subject::Parameter(name.clone())))?;
            match value {
                Value::Known(value) => parameters.push((name, value)),
                Value::Unknown(unknown) => {
                    varied.push(parameters.len());
                    parameters.push((name.clone(), unknown.guess));
                    parameter_slots.push(NamedUnknown { role: Role::Parameter, name, unknown });
                }
            }
        }
        let (states, forcing) = (signature.states(), signature.forcing());
        let scope = Scope { states, forcing, parameters: parameters.len(), varied: &varied };

        let mut slots = Vec::new();
        let initial = states.iter().map(|name| {
            self.initial_value(name, &scope, &mut slots)
                .map_err(|error| error.about(Subject::Initial(name.clone())))
        });
        let initial = initial.collect::<Result<Vec<_>>>()?;
        slots.extend(parameter_slots);

        let unset = Forcing::constant(0.0);
        let forcing = forcing.iter().map(|name| {
            let forcing = self.forcing.get(name).unwrap_or(&unset);
            forcing
                .record(name, &scope)
                .map_err(|error| error.about(Subject::Forcing(name.clone())))
        });
        let mut forcing = forcing.collect::<Result<Vec<_>>>()?;
        let corrections = self.errors.corrections(signature.forcing(), &forcing, model_errors)?;
        forcing.resize(propagator.sizes()[1], unset.record("", &scope)?);

        let (mut readings, mut counts) = self.readings()?;
        let window = self.window()?;
        readings.retain(|reading| is_inside(reading.time, window));
        (counts.used, counts.outside) = (readings.len(), counts.used - readings.len());
        let series = self.observations.iter().enumerate().map(|(index, observations)| {
            let own = readings.iter().filter(|reading| reading.series == index);
            let values: Vec<_> = own.map(|reading| reading.value).collect();
            let series = observations.record(&scope, &parameters, &values);
            series.map_err(|error| error.about(Subject::Series(index)))
        });
        let mut series = series.collect::<Result<Vec<_>>>()?;

        let invariants = self.invariants.0.iter().map(|(name, formula)| {
            let quantity =
                Quantity::record(formula, &scope, &format!("the invariant `{name}`"), true);
            Ok((
                name.clone(),
                quantity.map_err(|error| error.about(Subject::Invariant(name.clone())))?,
            ))
        });
        let invariants = invariants.collect::<Result<_>>()?;

        let in_model = varied.iter().copied().filter(|&i| i < signature.parameters().len());
        let unscheduled = Problem {
            propagator: propagator.varying(in_model.collect()),
            parameters: parameters.into_iter().map(|(_, value)| value).collect(),
            varied,
            initial,
            joint_priors: self.errors.joint_priors(&mut slots)?.into(),
            slots,
            corrections,
            joint_series: self.errors.joint_series(&mut series, &mut readings)?.into(),
            bundles: Arc::default(),
            invariants,
            smoothing: self.smoothing.as_ref().map(|given| smoothing(given, states)).transpose()?,
            path_form: None,
            coupling: self
                .coupling
                .as_ref()
                .map(|coupling| Ok((Arc::new(coupling.links(signature, None)?), coupling.strength)))
                .transpose()?,
            first_exact: None,
            forcing,
            series,
            readings,
            counts,
            window,
            step: 1.0,
            step_is_automatic: self.step.is_none() && !signature.is_map(),
            grid: Arc::new(TimeGrid::uniform(0.0, 1.0, 0)?),
            forcing_times: Arc::default(),
            forcing_table: Arc::default(),
        };
        let mut problem = match unscheduled.step_is_automatic {
            true => unscheduled.with_automatic_step()?,
            false => unscheduled.with_step(self.step.unwrap_or(1.0))?,
        };
        if problem.is_substituted() {
            problem.check_substitution()?;
        }
        problem.guess_model_errors();
        Ok(problem)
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

    fn initial_value(
        &self,
        name: &str,
        scope: &Scope<'_>,
        slots: &mut Vec<NamedUnknown>,
    ) -> Result<Initial> {
        let value = match self.initial.get(name) {
            Some(Given::Value(value)) => value,
            Some(Given::Formula(formula)) => {
                let what = format!("the initial value of `{name}`");
                return Quantity::record(formula, scope, &what, false).map(Initial::Derived);
            }
            None => {
                return Err(Error::input(format!("the state `{name}` has no initial value"))
                    .with_help("give it a known value or a guess"));
            }
        };
        value.validate(name)?;
        Ok(match *value {
            Value::Known(value) => Initial::Known(value),
            Value::Unknown(unknown) => {
                slots.push(NamedUnknown { role: Role::Initial, name: name.into(), unknown });
                Initial::Unknown(slots.len() - 1)
            }
        })
    }

    /// Every value that is not a gap, in order of time.
    fn readings(&self) -> Result<(Vec<Reading>, Counts)> {
        let (mut readings, mut names, mut given) = (Vec::new(), HashSet::new(), 0);
        for (index, observations) in self.observations.iter().enumerate() {
            if !names.insert(observations.name()) {
                let message = format!("two series are named `{}`", observations.name());
                return Err(Error::input(message).about(Subject::Series(index)));
            }
            readings.extend(observations.readings(index)?);
            given += observations.times.len();
        }
        readings.sort_by(|a, b| a.time.total_cmp(&b.time));
        let counts = Counts { used: readings.len(), missing: given - readings.len(), outside: 0 };
        Ok((readings, counts))
    }

    fn window(&self) -> Result<(f64, f64)> {
        let times = || self.observations.iter().flat_map(|series| series.times.iter().copied());
        let (first, last) = (times().reduce(f64::min), times().reduce(f64::max));
        let refuse = |message: String| Err(Error::input(message).about(Subject::Window));
        let Some(end) = self.end.or(last) else {
            return refuse("without observations, the window needs an `end`".into());
        };
        let start = self.start.or(first).unwrap_or(0.0);
        if !(start.is_finite() && end.is_finite()) {
            return refuse("the window must have a finite start and end".into());
        }
        if let Some((first, last)) = first.zip(last)
            && !times().any(|time| is_inside(time, (start, end)))
            && (start <= end || self.start.is_none() || self.end.is_none())
        {
            let [first, last] = [first, last].map(plain);
            return refuse(format!(
                "the data run from t = {first} to {last}, all outside the window"
            ));
        }
        if end < start {
            let [start, end] = [start, end].map(plain);
            return refuse(format!("the window ends at t = {end}, before its start at {start}"));
        }
        Ok((start, end))
    }
}

fn smoothing(given: &Named<f64>, states: &[String]) -> Result<Arc<[f64]>> {
    given.check_names("state", states, |_| Subject::Substitution)?;
    let weight = |state: &String| match given.get(state).copied().unwrap_or(0.0) {
        weight if weight.is_finite() && weight >= 0.0 => Ok(weight),
        weight => Err(Error::input(format!(
            "`{state}`: the smoothing must be 0 or more, not {}",
            plain(weight)
        ))
        .about(Subject::Substitution)),
    };
    states.iter().map(weight).collect()
}

fn is_inside(time: f64, (start, end): (f64, f64)) -> bool {
    let slack = 4.0 * f64::EPSILON * start.abs().max(end.abs());
    (start - slack..=end + slack).contains(&time)
}

impl fmt::Debug for ProblemBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProblemBuilder").field("model", &self.model.names()).finish_non_exhaustive()
    }
}
