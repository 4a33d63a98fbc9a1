//! A model with its time scheme, recorded and compiled.

mod recording;

use std::fmt;
use std::sync::{Arc, OnceLock};

use nalgebra::DMatrix;

use recording::Recording;

use super::nodes::TimeGrid;
use super::pieces::{Accuracy, Tapes};
use super::recipe::{Recipe, Sizes};
use super::schemes::{Push, Scheme, Stepper};
use crate::ad::{Kernel, Number, Scalar, TangentKernel, Tape};
use crate::dynamics::coupling::{Links, Slave};
use crate::dynamics::model::{Evaluate, Inputs, Model, Signature};
use crate::dynamics::nudging::Nudged;
use crate::error::{Error, Result, Subject, expect_length, plain};

/// One time step of a model, with its derivatives.
///
/// The step is recorded once. Its length, the time, the forcing and the parameters stay inputs.
/// Clones share the compiled code. A switch in the rates is met at its own time, which has its derivatives.
///
/// ```
/// use costate::derivatives::Propagator;
/// use costate::models::Lorenz63;
/// use costate::{Inputs, Scheme};
///
/// let lorenz = Propagator::new(Lorenz63::new(), Scheme::Euler)?;
/// let at = Inputs::new(&[1.0, 2.0, 3.0], &[], &[10.0, 28.0, 8.0 / 3.0], 0.0);
/// assert_eq!(lorenz.step(&at, 0.1)?[0], 2.0);
/// assert_eq!(lorenz.jacobians(&at, 0.1)?.state[(0, 1)], 1.0);
/// # Ok::<(), costate::Error>(())
/// ```
#[derive(Clone)]
pub struct Propagator {
    pub(super) recording: Arc<Recording>,
    pub(super) derivatives: Arc<Derivatives>,
    /// What an implicit step is held to, if it was chosen automatically.
    pub(crate) accuracy: Option<Arc<Accuracy>>,
}

/// Derivatives in the state, the forcing and some of the parameters.
#[derive(Default)]
pub(super) struct Derivatives {
    parameters: Vec<usize>,
    pub adjoint: OnceLock<Kernel>,
    pub jacobian: OnceLock<Kernel>,
    pub tangent: OnceLock<Kernel>,
    /// The adjoint of a step whose Jacobian is given.
    pub transposed: OnceLock<Kernel>,
    pub tangent_kernels: [OnceLock<TangentKernel>; 2],
}

/// The derivatives of one step. Each has a row per state.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Jacobians {
    /// In the state at the step's start: the tangent-linear operator, A.
    pub state: DMatrix<f64>,
    /// In the forcing: the control operator, B.
    pub forcing: DMatrix<f64>,
    /// In the parameters.
    pub parameters: DMatrix<f64>,
}

impl Propagator {
    /// Records a step of `model`.
    pub fn new(model: impl Model, scheme: Scheme) -> Result<Self> {
        Self::of(Recipe::new(Arc::new(model), Some(scheme)))
    }

    pub(crate) fn of(recipe: Recipe) -> Result<Self> {
        let recording = Arc::new(Recording::new(recipe)?);
        let parameters = (0..recording.sizes.parameters).collect();
        Ok(Self { recording, derivatives: Arc::default(), accuracy: None }.varying(parameters))
    }

    /// The same step, differentiated in these parameters only, which spares the work for the rest.
    pub(crate) fn varying(&self, parameters: Vec<usize>) -> Self {
        let derivatives = Arc::new(Derivatives { parameters, ..Derivatives::default() });
        Self { derivatives, ..self.clone() }
    }

    pub(crate) fn recipe(&self) -> &Recipe {
        &self.recording.recipe
    }

    /// The step of a recipe that differs from its own by this `change`.
    pub(crate) fn changed(&self, change: impl FnOnce(&mut Recipe)) -> Result<Self> {
        let mut recipe = self.recipe().clone();
        change(&mut recipe);
        let accuracy = self.accuracy.clone().filter(|_| recipe.scheme == self.scheme());
        Ok(Self { accuracy, ..Self::of(recipe)?.varying(self.varied().into()) })
    }

    /// The same step, with other pushes.
    pub(crate) fn pushed(&self, pushes: Vec<Push>) -> Result<Self> {
        self.changed(|recipe| recipe.pushes = pushes)
    }

    /// The same model with another scheme. With none, its steps are the rates themselves.
    pub(crate) fn with_scheme(&self, scheme: Option<Scheme>) -> Result<Self> {
        self.changed(|recipe| {
            recipe.scheme = scheme;
            recipe.continuous.take_if(|_| scheme.is_none());
        })
    }

    /// The same step, with the derivatives of a slave that is coupled to it.
    pub(crate) fn coupled(&self, links: &Arc<Links>, strength: f64) -> Result<Self> {
        let master = Arc::clone(&self.recipe().model);
        let slave = Slave { master, links: Arc::clone(links), strength };
        let coupled = self.changed(|recipe| recipe.model = Arc::new(slave))?;
        if coupled.function().has_marks() || strength == 0.0 {
            Ok(coupled)
        } else {
            Err(nothing_coupled())
        }
    }

    /// The step without its pushes, and with these states pulled toward data.
    pub(crate) fn nudged(&self, states: Vec<usize>) -> Result<Self> {
        let model = Arc::clone(&self.recipe().model);
        let model = Nudged { model, states, is_map: self.signature().is_map() };
        self.changed(|recipe| {
            recipe.model = Arc::new(model);
            recipe.pushes.clear();
        })
    }

    /// The parameters that the derivatives cover.
    pub(crate) fn varied(&self) -> &[usize] {
        &self.derivatives.parameters
    }

    /// The model's kind and names.
    pub fn signature(&self) -> &Signature {
        &self.recording.signature
    }

    /// The time scheme, or `None` for a map.
    pub fn scheme(&self) -> Option<Scheme> {
        self.recipe().scheme
    }

    pub(crate) fn function(&self) -> &Tape {
        &self.recording.function
    }

    /// The name of each forcing, then of each model error.
    pub(crate) fn forcing_names(&self) -> Vec<String> {
        let signature = self.signature();
        let errors = self.recipe().pushes.iter().map(|push| push.name.clone());
        signature.forcing().iter().cloned().chain(errors).collect()
    }

    /// The name of one of the model's parameters, or of one after those.
    pub(crate) fn parameter_name(&self, index: usize) -> &str {
        let own = self.signature().parameters();
        own.get(index).unwrap_or_else(|| &self.recipe().extras[index - own.len()])
    }

    /// Whether an interval is always one explicit step, whose kernels serve directly.
    #[inline]
    pub(crate) fn is_simple(&self) -> bool {
        !self.recording.is_walked
    }

    #[inline]
    pub(crate) fn sizes(&self) -> Sizes {
        self.recording.sizes
    }

    /// The state one step of length `step` after `at`.
    pub fn step(&self, at: &Inputs<f64>, step: f64) -> Result<Vec<f64>> {
        self.check_sizes(at)?;
        let mut carry = at.state.to_vec();
        let mut next = at.state.to_vec();
        let streams = [&[at.time, step], at.forcing];
        self.forward(1, &mut carry, at.parameters, streams, &mut next, &mut Vec::new());
        let inputs = [at.state, at.parameters, streams[0], at.forcing];
        self.check_start(inputs)?;
        match next.iter().position(|value| !value.is_finite()) {
            Some(state) => Err(self
                .failure(inputs)
                .unwrap_or_else(|| self.not_finite(state, next[state], at.time + step))),
            None => Ok(next),
        }
    }

    /// The derivatives of a step of length `step` from `at`.
    pub fn jacobians(&self, at: &Inputs<f64>, step: f64) -> Result<Jacobians> {
        self.check_sizes(at)?;
        let Sizes { states, forcing, .. } = self.sizes();
        let mut rows = vec![0.0; states * self.jacobian_width()];
        self.jacobian_rows(1, at.parameters, [&[at.time, step], at.forcing, at.state], &mut rows);
        let whole = DMatrix::from_row_slice(states, self.jacobian_width(), &rows);
        Ok(Jacobians {
            forcing: whole.columns(0, forcing).into(),
            state: whole.columns(forcing, states).into(),
            parameters: whole.columns(forcing + states, self.varied().len()).into(),
        })
    }

    fn check_sizes(&self, at: &Inputs<f64>) -> Result<()> {
        let Sizes { states, forcing, parameters, .. } = self.sizes();
        expect_length("the state", at.state.len(), states)?;
        expect_length("the forcing", at.forcing.len(), forcing)?;
        expect_length("the parameters", at.parameters.len(), parameters)
    }

    /// Steps with the user's own function and not with its recording, if a step is no more than that.
    pub(crate) fn stepper<S: Evaluate + Number>(&self) -> impl FnMut(&Inputs<S>, S) -> Vec<S> {
        let Recipe { model, pushes, .. } = self.recipe();
        let tableau = self.scheme().and_then(Scheme::tableau);
        let mut own = Stepper::new(&**model, tableau, self.sizes().states, pushes);
        move |at, h| {
            if self.recording.tapes.is_none() {
                return own.step(at, h).to_vec();
            }
            let mut next = at.state.to_vec();
            let streams = [&[at.time, h], at.forcing];
            self.forward(
                1,
                &mut at.state.to_vec(),
                at.parameters,
                streams,
                &mut next,
                &mut Vec::new(),
            );
            next
        }
    }

    /// The model's function at `at`: by the user's own code, and by its recording.
    pub(crate) fn function_twice<S: Evaluate>(&self, at: &Inputs<S>) -> [Vec<S>; 2] {
        let Recipe { model, pushes, .. } = self.recipe();
        let own =
            Inputs { parameters: &at.parameters[..self.signature().parameters().len()], ..*at };
        let mut stepper = Stepper::new(&**model, None, self.sizes().states, pushes);
        [stepper.step(&own, at.time).to_vec(), self.function_at(at)]
    }

    /// The recording of the model's function, at `at`.
    pub(crate) fn function_at<S: Scalar>(&self, at: &Inputs<S>) -> Vec<S> {
        self.function().replay(&self.function_inputs(at)).outputs()
    }

    pub(crate) fn function_inputs<S: Scalar>(&self, at: &Inputs<S>) -> Vec<S> {
        let Sizes { forcing, parameters, .. } = self.sizes();
        let interval = vec![at.time; self.sizes().interval_width()];
        [at.state, &at.parameters[..parameters], &interval, &at.forcing[..forcing]].concat()
    }

    /// Takes `count` steps from `state`, and writes the state after each to `path`.
    ///
    /// The streams hold a row per step: its start and length, and its forcing.
    #[inline]
    pub(crate) fn forward<T: Number>(
        &self,
        count: usize,
        state: &mut [T],
        parameters: &[T],
        [intervals, forcing]: [&[T]; 2],
        path: &mut [T],
        scratch: &mut Vec<T>,
    ) {
        let streams = [intervals, forcing, &[]];
        match self.walk(count, parameters, streams) {
            Some(walk) => walk.forward(state, path, scratch),
            None => self.recording.forward().run(count, state, parameters, streams, path, scratch),
        }
    }

    /// Writes the end of each of `count` steps, each from its own state. The streams are as in
    /// `backward`.
    pub(crate) fn separate_steps<T: Number>(
        &self,
        count: usize,
        parameters: &[T],
        streams: [&[T]; 3],
        ends: &mut [T],
    ) {
        match self.walk(count, parameters, streams) {
            Some(walk) => walk.separate_steps(ends),
            None => self.recording.separate().run(
                count,
                &mut [],
                parameters,
                streams,
                ends,
                &mut Vec::new(),
            ),
        }
    }

    /// Refuses a path, given as the states of its first nodes, that is not finite throughout.
    pub(crate) fn check_path<T: Number>(
        &self,
        path: &[T],
        grid: &TimeGrid,
        [parameters, forcing]: [&[T]; 2],
    ) -> Result<()> {
        let Sizes { states, forcing: forcings, .. } = self.sizes();
        let plain = |values: &[T]| Vec::from_iter(values.iter().map(|value| value.value()));
        let inputs = |interval: usize| {
            let forcing = plain(&forcing[interval * forcings..][..forcings]);
            [
                plain(&path[interval * states..][..states]),
                plain(parameters),
                grid.rows(interval)[..2].to_vec(),
                forcing,
            ]
        };
        if self.recording.tapes.as_ref().is_some_and(Tapes::has_roots) && path.len() > states {
            self.check_start(inputs(0).each_ref().map(Vec::as_slice))?;
        }
        let is_bad = |value: &T| !value.value().is_finite();
        // A rate adds to the state, so what was ever not finite is still not finite at the end.
        let is_kept = self.scheme().is_some() && self.is_simple();
        let telling = if is_kept { &path[path.len() - states..] } else { path };
        if !telling.iter().any(is_bad) {
            return Ok(());
        }
        let first = path.iter().position(is_bad).unwrap_or(0);
        let interval = (first / states).checked_sub(1);
        let cause =
            interval.and_then(|own| self.failure(inputs(own).each_ref().map(Vec::as_slice)));
        Err(cause.unwrap_or_else(|| {
            self.not_finite(first % states, path[first].value(), grid.times()[first / states])
        }))
    }

    fn not_finite(&self, state: usize, value: f64, time: f64) -> Error {
        let name = &self.signature().states()[state];
        let time = plain(time);
        let fate = if value.is_nan() { "not a number" } else { "infinite" };
        Error::run(format!("the state `{name}` becomes {fate} at t = {time}")).with_help(
            "the solution may run away from these values, the step may be too long for a fast rate, or a function \
             such as log or sqrt may have left its domain",
        )
    }
}

pub(crate) fn nothing_coupled() -> Error {
    Error::input("the coupling acts on nothing")
        .with_help("restore a state, or mark a term of the equations with `damp`")
        .about(Subject::Coupling)
}

impl fmt::Debug for Propagator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Propagator")
            .field("signature", self.signature())
            .field("scheme", &self.scheme())
            .finish_non_exhaustive()
    }
}
