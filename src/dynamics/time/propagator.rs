//! A model with its time scheme, recorded and compiled.

use std::fmt;
use std::sync::{Arc, OnceLock};

use nalgebra::DMatrix;

use super::nodes::TimeGrid;
use super::scheme::Scheme;
use super::stepper::{Push, Stepper};
use crate::ad::{Kernel, Number, Program, Shape, Source, TangentKernel, Tape};
use crate::dynamics::coupling::{Links, Slave};
use crate::dynamics::model::{AnyModel, Evaluate, Inputs, Model, Signature};
use crate::dynamics::nudging::Nudged;
use crate::error::{Error, Result, Subject, expect_length, plain};

/// One time step of a model, with its derivatives.
///
/// The step is recorded once. Its length, the time, the forcing and the parameters stay inputs.
/// Clones share the compiled code.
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
}

pub(super) struct Recording {
    model: Arc<dyn AnyModel>,
    signature: Signature,
    pushes: Vec<Push>,
    scheme: Option<Scheme>,
    /// From the state, the parameters, the start and length of the step, and the forcing.
    pub step: Tape,
    /// The model's own function, from the same inputs.
    function: Tape,
    pub forward: Kernel,
    separate: OnceLock<Kernel>,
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

/// How many of each kind of input a step has.
#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    pub states: usize,
    /// The model's own, and the pushes.
    pub forcing: usize,
    pub parameters: usize,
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
        Self::shared(Arc::new(model), scheme, Vec::new())
    }

    /// Each of the `pushes` is one more forcing.
    pub(crate) fn shared(
        model: Arc<dyn AnyModel>,
        scheme: Scheme,
        pushes: Vec<Push>,
    ) -> Result<Self> {
        Self::recorded(model, Some(scheme), pushes)
    }

    /// Without a scheme, a step gives the model's own function.
    fn recorded(
        model: Arc<dyn AnyModel>,
        scheme: Option<Scheme>,
        pushes: Vec<Push>,
    ) -> Result<Self> {
        let signature = model.names();
        signature.validate()?;
        let Sizes { states, forcing, parameters } = sizes(&signature, &pushes);
        let record = |scheme| {
            Tape::record(states + parameters + 2 + forcing, |inputs| {
                let (state, rest) = inputs.split_at(states);
                let (parameters, rest) = rest.split_at(parameters);
                let at = Inputs::new(state, &rest[2..], parameters, rest[0]);
                Stepper::new(&*model, scheme, states, &pushes).step(&at, rest[1]).to_vec()
            })
        };
        let function = record(None);
        if let Some(state) = function.first_nan_output() {
            let name = &signature.states()[state];
            return Err(Error::input(format!("the equation for `{name}` is NaN or was never set")));
        }
        let scheme = scheme.filter(|_| !signature.is_map());
        let step = record(scheme);
        let shape =
            Shape { carry: states, fixed: parameters, streams: [2, forcing, 0], is_adjoint: false };
        let forward =
            Kernel::record(shape, |parts| step.replay(&parts.concat()).outputs().repeat(2));
        let recording = Arc::new(Recording {
            model,
            signature,
            pushes,
            separate: OnceLock::new(),
            scheme,
            step,
            function,
            forward,
        });
        Ok(Self { recording, derivatives: Arc::default() }.varying((0..parameters).collect()))
    }

    /// The same step, differentiated in these parameters only, which spares the work for the rest.
    pub(crate) fn varying(&self, parameters: Vec<usize>) -> Self {
        let derivatives = Arc::new(Derivatives { parameters, ..Derivatives::default() });
        Self { recording: Arc::clone(&self.recording), derivatives }
    }

    /// The same step, with other pushes.
    pub(crate) fn pushed(&self, pushes: Vec<Push>) -> Result<Self> {
        let model = Arc::clone(&self.recording.model);
        Ok(Self::shared(model, self.scheme().unwrap_or_default(), pushes)?
            .varying(self.varied().into()))
    }

    /// The same model with another scheme. With none, its steps are the rates themselves.
    pub(crate) fn with_scheme(&self, scheme: Option<Scheme>) -> Result<Self> {
        let Recording { model, pushes, .. } = &*self.recording;
        Ok(Self::recorded(Arc::clone(model), scheme, pushes.clone())?.varying(self.varied().into()))
    }

    /// The same step, with the derivatives of a slave that is coupled to it.
    pub(crate) fn coupled(&self, links: &Arc<Links>, strength: f64) -> Result<Self> {
        let slave =
            Slave { master: Arc::clone(&self.recording.model), links: Arc::clone(links), strength };
        let coupled =
            Self::recorded(Arc::new(slave), self.scheme(), self.recording.pushes.clone())?;
        if coupled.function().has_marks() || strength == 0.0 {
            Ok(coupled.varying(self.varied().into()))
        } else {
            Err(nothing_coupled())
        }
    }

    /// The step without its pushes, and with these states pulled toward data.
    pub(crate) fn nudged(&self, states: Vec<usize>) -> Result<Self> {
        let model = Nudged {
            model: Arc::clone(&self.recording.model),
            states,
            is_map: self.signature().is_map(),
        };
        Ok(Self::recorded(Arc::new(model), self.scheme(), Vec::new())?
            .varying(self.varied().into()))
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
        self.recording.scheme
    }

    pub(crate) fn function(&self) -> &Tape {
        &self.recording.function
    }

    /// The name of each forcing, then of each model error.
    pub(crate) fn forcing_names(&self) -> Vec<String> {
        let signature = self.signature();
        let errors = self.recording.pushes.iter().map(|push| push.name.clone());
        signature.forcing().iter().cloned().chain(errors).collect()
    }

    pub(crate) fn sizes(&self) -> Sizes {
        sizes(self.signature(), &self.recording.pushes)
    }

    /// The state one step of length `step` after `at`.
    pub fn step(&self, at: &Inputs<f64>, step: f64) -> Result<Vec<f64>> {
        self.check_sizes(at)?;
        let mut carry = at.state.to_vec();
        let mut next = at.state.to_vec();
        let streams = [&[at.time, step], at.forcing];
        self.forward(1, &mut carry, at.parameters, streams, &mut next, &mut Vec::new());
        match next.iter().position(|value| !value.is_finite()) {
            Some(state) => Err(self.not_finite(state, next[state], at.time + step)),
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
        let Sizes { states, forcing, parameters } = self.sizes();
        expect_length("the state", at.state.len(), states)?;
        expect_length("the forcing", at.forcing.len(), forcing)?;
        expect_length("the parameters", at.parameters.len(), parameters)
    }

    /// Steps with the user's own function, not with its recording.
    pub(crate) fn stepper<S: Evaluate>(&self) -> Stepper<'_, S> {
        Stepper::new(
            &*self.recording.model,
            self.scheme(),
            self.sizes().states,
            &self.recording.pushes,
        )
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
        self.recording.forward.run(count, state, parameters, streams, path, scratch);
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
        let kernel = self.recording.separate.get_or_init(|| {
            Kernel::record(
                self.derivative_shape(0, false),
                |[_, parameters, interval, forcing, state]| {
                    self.recording
                        .step
                        .replay(&[state, parameters, interval, forcing].concat())
                        .outputs()
                },
            )
        });
        kernel.run(count, &mut [], parameters, streams, ends, &mut Vec::new());
    }

    /// The step on lanes. Its arena has rows of this `pitch`: the state, the varied parameters, the forcing and the
    /// next state. Its scalars are the start and length of the step, and the parameters.
    pub(crate) fn on_lanes(&self, pitch: usize) -> Program {
        let Sizes { states, forcing, parameters } = self.sizes();
        let varied = self.varied();
        let row = |row: usize| Source::Array(row * pitch);
        let first_forcing = states + varied.len();
        let parameter = |index: usize| {
            varied
                .iter()
                .position(|&own| own == index)
                .map_or(Source::Scalar(2 + index), |own| row(states + own))
        };
        let sources = (0..states)
            .map(row)
            .chain((0..parameters).map(parameter))
            .chain([0, 1].map(Source::Scalar))
            .chain((first_forcing..first_forcing + forcing).map(row));
        let sinks = (0..states).map(|state| (first_forcing + forcing + state) * pitch);
        Program::record(sinks, |read, _| {
            self.recording.step.replay(&Vec::from_iter(sources.map(read))).outputs()
        })
    }

    /// Refuses a path, given as the states of its first nodes, that is not finite throughout.
    pub(crate) fn check_path<T: Number>(&self, path: &[T], grid: &TimeGrid) -> Result<()> {
        let states = self.sizes().states;
        let is_bad = |value: &T| !value.value().is_finite();
        // A rate adds to the state, so what was ever not finite is still not finite at the end.
        let telling = if self.scheme().is_some() { &path[path.len() - states..] } else { path };
        if !telling.iter().any(is_bad) {
            return Ok(());
        }
        let first = path.iter().position(is_bad).unwrap_or(0);
        Err(self.not_finite(first % states, path[first].value(), grid.times()[first / states]))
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

fn sizes(signature: &Signature, pushes: &[Push]) -> Sizes {
    Sizes {
        states: signature.states().len(),
        forcing: signature.forcing().len() + pushes.len(),
        parameters: signature.parameters().len(),
    }
}

impl fmt::Debug for Propagator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Propagator")
            .field("signature", self.signature())
            .field("scheme", &self.scheme())
            .finish_non_exhaustive()
    }
}
