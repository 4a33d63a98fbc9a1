//! Describing a problem, and checking the description.

use std::fmt;
use std::sync::Arc;

use super::cost::Form;
use super::covariance::Covariance;
use super::covariances::Covariances;
use super::description::{ByName, Description};
use super::observations::Observations;
use super::quantity::{Formula, Quantity, Scope};
use super::runs::guess_model_errors;
use super::steps::{with_first_steps, with_resolved_noise};
use super::substitution::check_substitution;
use super::unknowns::{Forcing, Initial, NamedUnknown, Opening, Prescribed, Role, Unknowns, Value};
use super::{Invariant, Problem};
use crate::ad::Traced;
use crate::dynamics::{
    AnyModel, Coupling, Event, Inputs, Propagator, Push, Recipe, Scheme, Signature,
};
use crate::error::{Error, Result, Subject, plain};

/// The methods are dense, and their work grows with the cube of this.
const MAX_STATES: usize = 2000;

/// Describes a [`Problem`]. Calls may come in any order, and a later one replaces an earlier one
/// for the same name. [`build`](Self::build) checks the whole.
#[derive(Clone)]
#[must_use]
pub struct ProblemBuilder {
    pub(crate) model: Arc<dyn AnyModel>,
    pub(crate) description: Description,
    initial: ByName<Given>,
    /// The states whose initial values are only guesses at a steady state.
    steady: ByName<()>,
    events: Vec<Event>,
    covariances: Covariances,
    invariants: ByName<Formula>,
    smoothing: Option<ByName<f64>>,
}

/// An initial value as it was given.
#[derive(Clone)]
enum Given {
    Value(Value),
    Formula(Formula),
}

impl ProblemBuilder {
    pub(crate) fn new(model: Arc<dyn AnyModel>) -> Self {
        Self {
            model,
            description: Description::default(),
            initial: ByName::default(),
            steady: ByName::default(),
            events: Vec::new(),
            covariances: Covariances::default(),
            invariants: ByName::default(),
            smoothing: None,
        }
    }

    /// Sets the time scheme. The default is RK4, or Rosenbrock's if the step is automatic and the model is stiff.
    pub fn scheme(mut self, scheme: Scheme) -> Self {
        self.description.scheme = Some(scheme);
        self
    }

    /// Sets the error that automatic steps aim at, as a share of each state's size. The default is 1e-6.
    pub fn tolerance(mut self, tolerance: f64) -> Self {
        self.description.tolerance = Some(tolerance);
        self
    }

    /// Adds an event. Those that are due together happen in the order in which they were added.
    pub fn event(mut self, event: Event) -> Self {
        self.events.push(event);
        self
    }

    /// Sets the length of a step. Without it, a rate's steps are chosen under error control, and a map's is 1.
    pub fn step(mut self, step: f64) -> Self {
        self.description.step = Some(step);
        self
    }

    /// Sets the time of the initial state. The default is the first time in the data.
    pub fn start(mut self, start: f64) -> Self {
        self.description.start = Some(start);
        self
    }

    /// Sets the end of the window. The default is the last time in the data, and a later end gives
    /// a forecast.
    pub fn end(mut self, end: f64) -> Self {
        self.description.end = Some(end);
        self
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

    /// Starts a state at the equilibrium that the model reaches from its initial value, which is then a guess.
    ///
    /// On the way there the time stays just before the start, and the other states stay at their initial values.
    pub fn steady(mut self, state: impl Into<String>) -> Self {
        self.steady.set(state, ());
        self
    }

    /// Sets one of the model's parameters to a number or an [`Unknown`](crate::Unknown).
    pub fn parameter(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.description.parameters.set(name, value.into());
        self
    }

    /// Adds a parameter that the model does not have, such as an instrument's bias.
    ///
    /// Closures find it in [`Inputs::parameters`], after the model's own and earlier extra ones.
    pub fn extra_parameter(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.description.extras.set(name, value.into());
        self
    }

    /// Declares a function of the parameters, such as a half-life, for results to give with its error bar.
    pub fn derived(
        mut self,
        name: impl Into<String>,
        formula: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        self.description.derived.set(name, Formula::new(formula));
        self
    }

    /// Sets one of the model's forcings. One that is not set is zero.
    pub fn forcing(mut self, name: impl Into<String>, forcing: Forcing) -> Self {
        self.description.forcing.set(name, forcing);
        self
    }

    /// Adds a series of observations.
    pub fn observe(mut self, observations: Observations) -> Self {
        self.description.observations.push(observations);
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
        self.covariances.single.retain(|(name, _)| *name != state);
        self.covariances.single.push((state, sd));
        self
    }

    /// Lets the model err in several states at once: a step of length h adds `covariance` × h.
    pub fn model_error_covariance(mut self, covariance: Covariance) -> Self {
        self.covariances.model.push(covariance);
        self
    }

    /// Gives several unknown initial values and parameters a joint prior.
    ///
    /// It takes the place of their own sd. Each keeps its prior's centre, or has its guess as one.
    pub fn prior_covariance(mut self, covariance: Covariance) -> Self {
        self.covariances.priors.push(covariance);
        self
    }

    /// Gives several forcings corrections that are correlated within each step or knot.
    pub fn forcing_covariance(mut self, covariance: Covariance) -> Self {
        self.covariances.forcing.push(covariance);
        self
    }

    /// Correlates the errors of several series wherever they are observed at the same time. It
    /// takes the place of their own sd.
    pub fn observation_covariance(mut self, covariance: Covariance) -> Self {
        self.covariances.observations.push(covariance);
        self
    }

    /// Makes fits and samplers use the substitution form (Evensen 2009).
    ///
    /// The path itself is then the unknown, and the model error is what a centred difference of it
    /// leaves of the rates. Every state needs a model error, and no forcing may have corrections.
    pub fn substitution(mut self) -> Self {
        self.smoothing.get_or_insert(ByName::default());
        self
    }

    /// Chooses the [substitution form](Self::substitution), and adds ½ `weight` ∫ (d²x/dt²)² dt for
    /// this state to its cost.
    pub fn smoothing(mut self, state: impl Into<String>, weight: f64) -> Self {
        self.smoothing.get_or_insert(ByName::default()).set(state, weight);
        self
    }

    /// Makes a Gauss-Newton fit regularised 4D-Var: its steps come from the coupled derivatives.
    pub fn coupling(mut self, coupling: Coupling) -> Self {
        self.description.coupling = Some(coupling);
        self
    }

    /// Checks the description, and records the model.
    pub fn build(&self) -> Result<Problem> {
        let Self { description, covariances, .. } = self;
        let signature = &self.model.names();
        let states = signature.states();
        if states.len() > MAX_STATES {
            let count = states.len();
            let message = format!(
                "the model has {count} states, and one without a grid may have {MAX_STATES}"
            );
            return Err(Error::input(message)
                .with_help("write it as a stencil on a grid, whose methods are matrix-free"));
        }
        let (erring, model_errors) = covariances.model_errors(states, signature.forcing().len())?;
        let push = |state: usize| Push {
            name: format!("error in {}", states[state]),
            weights: vec![(state, 1.0)],
        };
        let pushes: Vec<_> = erring.into_iter().map(push).collect();
        signature.validate()?;

        let mut unknowns = self.unknowns(signature)?;
        let scope = unknowns.scope(signature);
        let mut terms = description.forcing_terms(&scope)?;
        let corrections = covariances.corrections(signature.forcing(), &terms, model_errors)?;
        let known = Vec::from_iter(terms.iter().map(|term| term.known.clone()));
        terms.resize(known.len() + pushes.len(), Forcing::constant(0.0).record("", &scope)?);
        let (mut timeline, mut readings) =
            description.timeline_and_readings(signature, &unknowns)?;
        timeline.is_continuous |=
            timeline.is_automatic && !corrections.are_per_step() && self.smoothing.is_none();
        let mut recipe = Recipe::new(Arc::clone(&self.model), description.first_scheme(signature));
        recipe.pushes = pushes;
        recipe.continuous = timeline.is_continuous.then(|| known.clone());
        recipe.events = description.events(&self.events, signature, &unknowns, &timeline)?.into();
        let propagator = self.propagator(recipe, &unknowns)?;
        let is_steady = |name: &String| self.steady.get(name).is_some();
        let steady = Vec::from_iter(states.iter().map(is_steady));
        let opening =
            Opening::new(&propagator, &known, &steady, &unknowns, &timeline)?.map(Arc::new);
        let observed = self.observed(&scope)?;
        let invariants = self.invariants(&scope)?;
        unknowns.correlated = covariances.joint_priors(&mut unknowns.named)?.into();
        covariances.joint_series(&mut readings)?;

        let without_steps = Problem {
            propagator,
            opening,
            timeline,
            unknowns,
            forcing: Prescribed::new(terms),
            corrections,
            readings,
            observed,
            invariants,
            smoothing: self.smoothing.as_ref().map(|given| smoothing(given, states)).transpose()?,
            coupling: description.coupled(signature, None)?,
            form: Form::Forward,
        };
        // Implicit steps are cut in pieces by an accuracy that only their own choice finds.
        let is_kept = description.chosen.is_some()
            && !(without_steps.step_is_automatic()
                && without_steps.scheme() == Some(Scheme::Rosenbrock));
        let mut problem = if is_kept {
            without_steps.with_timeline(without_steps.timeline.clone())?
        } else {
            with_first_steps(&without_steps)?
        };
        if problem.is_substituted() {
            if !self.events.is_empty() {
                return Err(
                    Error::input("the substitution form has no events").about(Subject::Event(0))
                );
            }
            check_substitution(&problem)?;
        }
        guess_model_errors(&mut problem);
        with_resolved_noise(problem)
    }

    /// The step of this `recipe`, once that has been told about the `unknowns`.
    fn propagator(&self, mut recipe: Recipe, unknowns: &Unknowns) -> Result<Propagator> {
        let may_read_extras = !recipe.events.is_empty()
            || (recipe.continuous.is_some() && !self.description.forcing.0.is_empty());
        if may_read_extras {
            recipe.extras =
                self.description.extras.0.iter().map(|(name, _)| name.clone()).collect();
        }
        recipe.fixed =
            (0..unknowns.parameters.len()).filter(|own| !unknowns.varied.contains(own)).collect();
        for (state, initial) in unknowns.initial.iter().enumerate() {
            if let Initial::Unknown(position) = *initial {
                let own = &unknowns.named[position].unknown;
                let floor = if own.is_lognormal() { own.min.max(0.0) } else { own.min };
                recipe.bounds.extend(
                    [floor, own.max]
                        .into_iter()
                        .filter(|own| own.is_finite())
                        .map(|own| (state, own)),
                );
            }
        }
        let propagator = Propagator::of(recipe)?;
        let read = propagator.sizes().parameters;
        Ok(propagator.varying(unknowns.varied.iter().copied().filter(|&own| own < read).collect()))
    }

    /// The parameters, with the initial values before them.
    fn unknowns(&self, signature: &Signature) -> Result<Unknowns> {
        self.initial.check_names("state", signature.states(), Subject::Initial)?;
        self.steady.check_names("state", signature.states(), Subject::Initial)?;
        let parameters = self.description.unknowns(signature)?;
        let scope = parameters.scope(signature);
        let mut named = Vec::new();
        let initial = |name: &String| {
            self.initial_value(name, &scope, &mut named)
                .map_err(|error| error.about(Subject::Initial(name.clone())))
        };
        let initial = signature.states().iter().map(initial).collect::<Result<_>>()?;
        named.extend(parameters.named);
        Ok(Unknowns { named, initial, ..parameters })
    }

    fn observed(&self, scope: &Scope<'_>) -> Result<Arc<[Quantity]>> {
        let record = |(index, series): (usize, &Observations)| {
            series.quantity(scope).map_err(|error| error.about(Subject::Series(index)))
        };
        self.description.observations.iter().enumerate().map(record).collect()
    }

    fn invariants(&self, scope: &Scope<'_>) -> Result<Vec<Invariant>> {
        let record = |(name, formula): &(String, Formula)| {
            let quantity =
                Quantity::record(formula, scope, &format!("the invariant `{name}`"), true);
            let quantity =
                quantity.map_err(|error| error.about(Subject::Invariant(name.clone())))?;
            Ok(Invariant { name: name.clone(), quantity })
        };
        self.invariants.0.iter().map(record).collect()
    }

    fn initial_value(
        &self,
        name: &str,
        scope: &Scope<'_>,
        named_unknowns: &mut Vec<NamedUnknown>,
    ) -> Result<Initial> {
        let value = match self.initial.get(name) {
            Some(Given::Value(value)) => *value,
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
        Ok(match value {
            Value::Known(value) => Initial::Known(value),
            Value::Unknown(unknown) => {
                named_unknowns.push(NamedUnknown {
                    role: Role::Initial,
                    name: name.into(),
                    unknown,
                });
                Initial::Unknown(named_unknowns.len() - 1)
            }
        })
    }
}

fn smoothing(given: &ByName<f64>, states: &[String]) -> Result<Arc<[f64]>> {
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

impl fmt::Debug for ProblemBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProblemBuilder").field("model", &self.model.names()).finish_non_exhaustive()
    }
}
