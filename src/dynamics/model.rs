//! What a user writes: one function, and the names of what goes into it.

use crate::ad::{Dual, Scalar, Tape, Traced};
use crate::error::{Error, Result, expect_length};

/// The equations of a system, written once for any [`Scalar`].
///
/// ```
/// use costate::{Inputs, Model, Scalar, Signature};
///
/// struct Logistic;
///
/// impl Model for Logistic {
///     fn signature(&self) -> Signature {
///         Signature::rate(["population"]).with_parameters(["growth", "capacity"])
///     }
///
///     fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
///         let (population, growth, capacity) = (at.state[0], at.parameters[0], at.parameters[1]);
///         rate[0] = growth * population * (1.0 - population / capacity);
///     }
/// }
/// ```
pub trait Model: Send + Sync + 'static {
    /// Whether the model is a rate or a map, and the names of its inputs.
    fn signature(&self) -> Signature;

    /// Sets every element of `out` to that state's rate of change or, for a map, its next value.
    ///
    /// The result must depend on `at` and on `self` alone, because it is recorded only once.
    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, out: &mut [S]);
}

/// Where a model is evaluated. Each list is in the order of the model's [`Signature`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Inputs<'a, S> {
    /// The state.
    pub state: &'a [S],
    /// The forcing.
    pub forcing: &'a [S],
    /// The parameters.
    pub parameters: &'a [S],
    /// The time.
    pub time: S,
}

impl<'a, S> Inputs<'a, S> {
    /// Gathers the inputs.
    pub const fn new(state: &'a [S], forcing: &'a [S], parameters: &'a [S], time: S) -> Self {
        Self { state, forcing, parameters, time }
    }
}

/// A model's kind, and the names of its states, forcings and parameters.
#[derive(Clone, Debug, PartialEq)]
pub struct Signature {
    is_map: bool,
    states: Vec<String>,
    forcing: Vec<String>,
    parameters: Vec<String>,
    defaults: Option<Vec<f64>>,
}

fn strings(names: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

impl Signature {
    /// A model that gives the rate of change of these states.
    pub fn rate(states: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            is_map: false,
            states: strings(states),
            forcing: Vec::new(),
            parameters: Vec::new(),
            defaults: None,
        }
    }

    /// A model that gives the value of these states one step later.
    pub fn map(states: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { is_map: true, ..Self::rate(states) }
    }

    /// Names the inputs that vary in time.
    #[must_use]
    pub fn with_forcing(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { forcing: strings(names), ..self }
    }

    /// Names the inputs that are constant in time.
    #[must_use]
    pub fn with_parameters(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { parameters: strings(names), ..self }
    }

    /// Gives each parameter the value that it takes when a problem sets none.
    #[must_use]
    pub fn with_defaults(self, values: impl IntoIterator<Item = f64>) -> Self {
        Self { defaults: Some(values.into_iter().collect()), ..self }
    }

    /// Whether the model is a map and not a rate.
    pub fn is_map(&self) -> bool {
        self.is_map
    }

    /// The names of the states.
    pub fn states(&self) -> &[String] {
        &self.states
    }

    /// The names of the forcings.
    pub fn forcing(&self) -> &[String] {
        &self.forcing
    }

    /// The names of the parameters.
    pub fn parameters(&self) -> &[String] {
        &self.parameters
    }

    /// The parameters' default values, if the model has them.
    pub fn defaults(&self) -> Option<&[f64]> {
        self.defaults.as_deref()
    }

    pub(super) fn with_states(&self, states: Vec<String>) -> Self {
        Self { states, ..self.clone() }
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &String> {
        self.states.iter().chain(&self.forcing).chain(&self.parameters)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        if self.states.is_empty() {
            return Err(Error::input("the model has no state"));
        }
        let mut seen = std::collections::HashSet::new();
        if let Some(name) = self.names().find(|name| !seen.insert(*name)) {
            return Err(Error::input(format!("the model uses the name `{name}` twice")));
        }
        self.defaults().map_or(Ok(()), |defaults| {
            expect_length("the model's defaults", defaults.len(), self.parameters.len())
        })
    }
}

/// A model without forcing, whose function is a tape of the state, the parameters and the time.
pub(crate) struct Recorded {
    pub signature: Signature,
    pub tape: Tape,
}

impl Model for Recorded {
    fn signature(&self) -> Signature {
        self.signature.clone()
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, out: &mut [S]) {
        let inputs = [at.state, at.parameters, &[at.time]].concat();
        out.copy_from_slice(&self.tape.replay(&inputs).outputs());
    }
}

/// A model behind a pointer, for each of the three scalars.
pub(crate) trait AnyModel: Send + Sync {
    fn names(&self) -> Signature;
    fn plain(&self, at: &Inputs<f64>, out: &mut [f64]);
    fn dual(&self, at: &Inputs<Dual>, out: &mut [Dual]);
    fn traced<'a>(&self, at: &Inputs<Traced<'a>>, out: &mut [Traced<'a>]);
}

impl<M: Model> AnyModel for M {
    fn names(&self) -> Signature {
        self.signature()
    }

    fn plain(&self, at: &Inputs<f64>, out: &mut [f64]) {
        self.evaluate(at, out);
    }

    fn dual(&self, at: &Inputs<Dual>, out: &mut [Dual]) {
        self.evaluate(at, out);
    }

    fn traced<'a>(&self, at: &Inputs<Traced<'a>>, out: &mut [Traced<'a>]) {
        self.evaluate(at, out);
    }
}

/// A scalar that an [`AnyModel`] can be run on.
pub(crate) trait Evaluate: Scalar {
    fn evaluate(model: &dyn AnyModel, at: &Inputs<Self>, out: &mut [Self]);
}

impl Evaluate for f64 {
    fn evaluate(model: &dyn AnyModel, at: &Inputs<Self>, out: &mut [Self]) {
        model.plain(at, out);
    }
}

impl Evaluate for Dual {
    fn evaluate(model: &dyn AnyModel, at: &Inputs<Self>, out: &mut [Self]) {
        model.dual(at, out);
    }
}

impl Evaluate for Traced<'_> {
    fn evaluate(model: &dyn AnyModel, at: &Inputs<Self>, out: &mut [Self]) {
        model.traced(at, out);
    }
}
