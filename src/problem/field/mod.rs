//! An estimation problem whose state is some fields on a mesh.

mod builder;
mod correlation;
mod dense;
mod dynamics;
mod event;
mod initial;
mod inputs;
mod members;
mod objective;
mod opening;
mod probe;
mod questions;
mod run;
mod steps;
mod twin;

use std::fmt;
use std::sync::{Arc, OnceLock};

use super::Problem;
use super::description::Chosen;
use super::observations::{Counts, Readings};
use super::system::Parts;
use super::unknowns::{Corrections, Prescribed, Role, Unknowns};
use crate::dynamics::{
    CellTape, Known, Layers, Layout, Links, Mesh, Scheme, Setting, Signature, Stencil, Stepping,
    Steps, Timeline,
};
use crate::error::Result;
pub use builder::FieldProblemBuilder;
use correlation::FieldCovariance;
pub use event::FieldEvent;
pub use initial::Field;
pub use inputs::FieldForcing;
use inputs::FieldInputs;
pub(crate) use members::FieldSystem;
pub use objective::FieldObjective;
use opening::Opening;
use probe::Probe;
pub(crate) use questions::{Candidates, Weights};
pub use questions::{FieldQuantity, FieldSensitivity, When};
pub use run::{FieldRun, Snapshots};

/// Beside its checkpoints, a gradient works in about this many states.
const WORKING_STATES: usize = 24;

/// A model of fields, its unknowns and the observations to fit.
///
/// Its *controls* are changes from the guess: a value per cell for each unknown initial field, each unknown parameter
/// that is a field and each correction to a forcing that is one; then the other unknown parameters; then for each step the model errors. Those of a field with a prior, and the model
/// errors, are independent and of unit variance. The covariance turns them into fields.
///
/// ```
/// use costate::fields::{Edge, Field, FieldProblem, Mesh};
/// use costate::models::Lorenz96;
/// use costate::{Observations, Scalar};
///
/// let problem = FieldProblem::builder(Lorenz96::new(), Mesh::new([("i", 1000, Edge::Periodic)])?)
///     .step(0.05)
///     .start(0.0)
///     .initial("x", Field::new(|at| 8.0 + at.index[0].sin()).prior(1.0).length(2.0))
///     .observe(Observations::new("x", [0.2, 0.2], [7.5, 9.0]).at([[10.0], [500.5]]).sd(0.1))
///     .build()?;
/// let fit = problem.fit()?;
/// assert!(fit.converged() && fit.run.comparisons[0].residuals[1].abs() < 1.0);
/// # Ok::<(), costate::Error>(())
/// ```
#[derive(Clone)]
pub struct FieldProblem {
    // The parts, which a problem without a grid has too.
    pub(crate) timeline: Timeline,
    pub(crate) unknowns: Unknowns,
    pub(crate) forcing: Prescribed,
    /// Empty: a field's model errors are controls.
    corrections: Corrections,
    pub(crate) readings: Readings,

    // The model, and what is computed from its state.
    signature: Signature,
    pub(crate) builder: FieldProblemBuilder,
    pub(crate) setting: Setting,
    pub(crate) layout: Arc<Layout>,
    pub(crate) rates: CellTape,
    layers: Option<Arc<Layers>>,
    scheme: Option<Scheme>,
    step: Arc<Stepping>,
    opening: Arc<Opening>,
    inputs: Arc<FieldInputs>,
    /// The fields at the start, before that.
    guess: Arc<[f64]>,
    pub(crate) unknown_fields: Vec<FieldCovariance>,
    model_errors: Vec<FieldCovariance>,
    probes: Arc<[Probe]>,
    /// The first reading at each node or later, and then their number.
    first_readings: Arc<[usize]>,
    /// For each reading that is the value of a field in one cell, its position in the state.
    places: Arc<[Option<usize>]>,
    links: Arc<Links>,
    dense: Arc<OnceLock<Result<Problem>>>,
}

impl FieldProblem {
    /// Starts to describe a problem for a `stencil` on a `mesh`.
    pub fn builder(stencil: impl Stencil, mesh: Mesh) -> FieldProblemBuilder {
        FieldProblemBuilder::new(Arc::new(stencil), mesh)
    }

    /// The model's kind and names. Its states are the fields.
    pub fn signature(&self) -> &Signature {
        &self.signature
    }

    /// The fields of a run: the model's own, and then the parameters and the forcings that are fields.
    pub fn field_names(&self) -> &[String] {
        &self.inputs.names[..self.setting.fields - self.setting.carried.counts.slopes]
    }

    /// What each of those is, by its position.
    pub fn role_of(&self, field: usize) -> Role {
        match field {
            _ if field < self.setting.states() => Role::Initial,
            _ if field < self.lasting_fields() => Role::Parameter,
            _ => Role::Forcing,
        }
    }

    pub(crate) fn is_forcing(&self, field: usize) -> bool {
        self.setting.is_forcing(field)
    }

    /// The fields that are not set anew at each node.
    pub(crate) fn lasting_fields(&self) -> usize {
        self.setting.states() + self.setting.carried.counts.parameters
    }

    /// The name of any field of a state.
    pub(crate) fn name_of(&self, field: usize) -> &String {
        &self.inputs.names[field]
    }

    /// A whole state at a `node`, from the `values` of the lasting fields and the forcing as it is known.
    pub(crate) fn state_from(&self, values: &[f64], node: usize) -> Vec<f64> {
        let mut state = self.layout.padded(&values[..self.size()]);
        state.resize(self.guess.len(), 0.0);
        self.set_forcing(node, true, &[], &mut state);
        state
    }

    /// The mesh.
    pub fn mesh(&self) -> &Mesh {
        &self.setting.mesh
    }

    /// The time scheme, or `None` for a map.
    pub fn scheme(&self) -> Option<Scheme> {
        self.scheme
    }

    /// The scheme, and the number and lengths of the steps.
    pub fn steps(&self) -> Steps {
        self.timeline.steps(self.scheme)
    }

    /// The length of a step or, if they are unequal, of the longest.
    pub fn step(&self) -> f64 {
        self.timeline.step
    }

    /// Whether Costate chose the step.
    pub fn step_is_automatic(&self) -> bool {
        self.timeline.is_automatic
    }

    /// The times of the steps and of the observations.
    pub fn times(&self) -> &[f64] {
        self.timeline.times()
    }

    /// How many observed values are used, and how many are not.
    pub fn counts(&self) -> Counts {
        self.readings.counts
    }

    /// The strength of the problem's [`Coupling`](crate::fitting::Coupling), if it has one.
    pub fn coupling_strength(&self) -> Option<f64> {
        self.builder.description.coupling.as_ref().map(|coupling| coupling.strength)
    }

    /// The controls at the guess, which are all zero.
    pub fn guess(&self) -> Vec<f64> {
        vec![0.0; self.control_count()]
    }

    /// The number of controls.
    pub fn control_count(&self) -> usize {
        self.controls_up_to(self.readings.last_node())
    }

    /// The number of controls that change anything, as those on land do not.
    #[cfg(feature = "output")]
    pub(crate) fn unknown_count(&self) -> usize {
        let fields = (self.control_count() - self.setting.varied.len()) / self.mesh().cells();
        fields * self.mesh().sea_cells() + self.setting.varied.len()
    }

    /// The degrees of freedom of the cost at its minimum.
    pub(crate) fn degrees_of_freedom(&self) -> usize {
        let free_fields = self.unknown_fields.iter().filter(|own| own.sd.is_none()).count();
        let free_parameters =
            self.unknowns.named.iter().filter(|own| own.unknown.prior.is_none()).count();
        self.readings.len().saturating_sub(free_fields * self.mesh().sea_cells() + free_parameters)
    }

    /// The number of controls that come before the model errors of the step from `node`.
    pub(crate) fn controls_up_to(&self, node: usize) -> usize {
        self.parameter_controls().end + node * self.model_errors.len() * self.mesh().cells()
    }

    pub(crate) fn has_model_errors(&self) -> bool {
        !self.model_errors.is_empty()
    }

    /// Whether it has those, or corrections to a forcing.
    pub(crate) fn has_corrections(&self) -> bool {
        self.has_model_errors() || self.unknown_fields.iter().any(|own| self.is_forcing(own.field))
    }

    /// Whether every unknown field has a prior.
    pub(crate) fn has_field_priors(&self) -> bool {
        self.unknown_fields.iter().all(|covariance| covariance.sd.is_some())
    }

    pub(crate) fn parts(&self) -> Parts<'_> {
        let Self { signature, timeline, unknowns, corrections, readings, .. } = self;
        Parts { signature, timeline, unknowns, corrections, readings }
    }

    /// The same problem with another step.
    fn with_step(&self, step: f64) -> Result<Self> {
        self.with_timeline(self.timeline.with_step(step, &self.readings.times())?)
    }

    fn halved(&self) -> Result<Self> {
        self.with_timeline(self.timeline.halved(1, &self.readings.times())?)
    }

    pub(crate) fn with_timeline(&self, timeline: Timeline) -> Result<Self> {
        let problem = Self {
            readings: self.readings.laid_over(&timeline)?,
            forcing: self.forcing.laid_over(&timeline, &self.unknowns.parameters),
            dense: Arc::default(),
            timeline,
            ..self.clone()
        };
        Ok(problem.with_readings_placed())
    }

    fn with_scheme(&self, scheme: Scheme) -> Result<Self> {
        let mut problem = Self { scheme: Some(scheme), dense: Arc::default(), ..self.clone() };
        problem.step = problem.stepping(&self.rates)?.into();
        Ok(problem)
    }

    /// Its step, for these `rates`.
    fn stepping(&self, rates: &CellTape) -> Result<Stepping> {
        let known = known_at_stages(&self.timeline, &self.forcing);
        let jumps = Arc::clone(self.step.jumps());
        Stepping::new(rates, &self.setting, self.scheme, &known, Arc::clone(&self.layout), jumps)
    }

    /// Its steps, for another problem to take over.
    pub(crate) fn chosen(&self) -> Chosen {
        Chosen { timeline: self.timeline.clone(), scheme: self.scheme }
    }

    pub(crate) fn parameter_controls(&self) -> std::ops::Range<usize> {
        let first = self.unknown_fields.len() * self.mesh().cells();
        first..first + self.setting.varied.len()
    }

    /// The number of values in the lasting fields.
    pub(crate) fn size(&self) -> usize {
        self.lasting_fields() * self.mesh().cells()
    }

    /// The bytes that are left for checkpoints and for an inner loop.
    pub(crate) fn spare_memory(&self) -> usize {
        self.builder.memory.saturating_sub(
            size_of::<f64>() * (WORKING_STATES * self.guess.len() + 2 * self.control_count()),
        )
    }
}

/// Each forcing, if the steps evaluate it at every stage.
fn known_at_stages(timeline: &Timeline, forcing: &Prescribed) -> Vec<Known> {
    forcing.iter().filter(|_| timeline.is_continuous).map(|term| term.known.clone()).collect()
}

impl fmt::Debug for FieldProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FieldProblem")
            .field("signature", self.signature())
            .field("mesh", self.mesh())
            .finish_non_exhaustive()
    }
}
