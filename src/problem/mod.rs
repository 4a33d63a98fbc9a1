//! An estimation problem: unknowns, priors, forcing, observations, and the cost that joins them.

mod builder;
mod cost;
mod covariance;
mod covariances;
mod description;
mod field;
mod noise;
mod observations;
mod quantity;
mod runs;
mod segment;
mod steps;
mod substitution;
mod system;
mod unknowns;
mod variants;

use std::sync::Arc;

use crate::dynamics::{Links, Model, Propagator, Scheme, Signature, Steps, Timeline};
use crate::error::{Error, Result, Subject};
pub use builder::ProblemBuilder;
pub(super) use cost::{
    Adjoint, Cost, Form, Linearisation, augment, dual_cost, has_plain_jacobians, start_jacobian,
};
pub use cost::{Objective, Path, Sensitivity};
pub(super) use covariance::Correlated;
pub use covariance::Covariance;
pub(super) use description::{Chosen, Description, all_outside};
pub(super) use field::{Candidates, FieldSystem, Weights};
pub use field::{
    Field, FieldEvent, FieldForcing, FieldObjective, FieldProblem, FieldProblemBuilder,
    FieldQuantity, FieldRun, FieldSensitivity, Snapshots, When,
};
pub(super) use noise::NoiseSource;
pub use observations::{Comparison, Counts, Observations};
pub(super) use observations::{LeftOut, Level, Reading, Readings};
pub(super) use quantity::{Formula, Quantity};
pub use runs::{Curve, Curves, Simulation, Truncation};
pub(super) use runs::{
    StateBounds, StateSystem, Trajectory, drawn_forcing, input_curves, path_through_data,
};
pub(super) use segment::Segment;
pub(super) use steps::{
    coarse_noise, coarse_run, halvings_for_noise, is_outgrown, local_errors, resolving_halvings,
    run_from, skipped_event, with_chosen_steps, with_steps_covering,
};
pub(super) use substitution::{
    Climatology, PathResiduals, REACH, in_substitution_form, path_of, path_with,
    unknowns_following, with_residuals,
};
pub(super) use system::{Angle, Parts, Stretch, System};
pub(super) use unknowns::{Correction, DerivedQuantity, NamedUnknown, Spacing, Unknowns};
use unknowns::{Corrections, Opening, Prescribed};
pub use unknowns::{Forcing, Role, Unknown, Value};
pub(super) use variants::{nudged, steered};

/// The most numbers in one run: 4 GB.
const MOST_VALUES: usize = 1 << 29;

/// A model, its unknowns and the observations to fit.
///
/// The cost is J = ½ Σ (residual / sd)², over observations, priors, forcing corrections and model
/// errors. An unknown parameter that serves as a noise level adds its logarithm once per observation.
///
/// The *unknowns* form one list: the unknown initial values, the unknown parameters, each forcing's
/// corrections and each state's model errors, up to the last observation. [`unknowns`](Self::unknowns)
/// names them.
#[derive(Clone, Debug)]
pub struct Problem {
    // The parts, which a problem of fields has too.
    pub(crate) timeline: Timeline,
    pub(crate) unknowns: Unknowns,
    pub(crate) forcing: Prescribed,
    pub(crate) corrections: Corrections,
    pub(crate) readings: Readings,

    // The model, and what is computed from its state.
    pub(crate) propagator: Propagator,
    /// What happens to the initial values before the first step, if anything does.
    pub(crate) opening: Option<Arc<Opening>>,
    /// What each series observes.
    pub(crate) observed: Arc<[Quantity]>,
    pub(crate) invariants: Vec<Invariant>,
    pub(crate) coupling: Option<Coupled>,

    /// If the substitution form was chosen, the weight of each state's curvature.
    pub(crate) smoothing: Option<Arc<[f64]>>,
    /// What the unknowns after the named ones are. Users see only the forward form.
    pub(crate) form: Form,
}

/// A quantity to follow through time, such as an energy.
#[derive(Clone, Debug)]
pub(crate) struct Invariant {
    pub name: String,
    pub quantity: Quantity,
}

/// A coupling that has been checked against its model.
#[derive(Clone, Debug)]
pub(crate) struct Coupled {
    pub links: Arc<Links>,
    pub strength: f64,
}

/// The layout of the *augmented state*: the corrections in force, the state, and the unknown parameters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Augmented {
    /// The number of corrections.
    pub controls: usize,
    pub states: usize,
    /// Its whole length.
    pub width: usize,
}

impl Problem {
    /// Starts to describe a problem for `model`.
    pub fn builder(model: impl Model) -> ProblemBuilder {
        ProblemBuilder::new(Arc::new(model))
    }

    /// The model's kind and names.
    pub fn signature(&self) -> &Signature {
        self.propagator.signature()
    }

    /// The time scheme, or `None` for a map.
    pub fn scheme(&self) -> Option<Scheme> {
        self.propagator.scheme()
    }

    /// The length of a step or, if they are unequal, of the longest.
    pub fn step(&self) -> f64 {
        self.timeline.step
    }

    /// The scheme, and the number and lengths of the steps.
    pub fn steps(&self) -> Steps {
        self.timeline.steps(self.scheme())
    }

    /// Whether Costate chose the step, in which case a fit may shorten it.
    pub fn step_is_automatic(&self) -> bool {
        self.timeline.is_automatic
    }

    /// The times of the steps and of the observations, from the window's start to its end.
    pub fn times(&self) -> &[f64] {
        self.timeline.times()
    }

    /// How many observed values are used, and how many are not.
    pub fn counts(&self) -> Counts {
        self.readings.counts
    }

    /// The strength of the problem's [`Coupling`](crate::fitting::Coupling), if it has one.
    pub fn coupling_strength(&self) -> Option<f64> {
        self.coupling.as_ref().map(|coupling| coupling.strength)
    }

    /// The first guess at the unknowns.
    pub fn guess(&self) -> Vec<f64> {
        let mut guess: Vec<_> =
            self.unknowns.named.iter().map(|named| named.unknown.guess).collect();
        guess.resize(self.unknown_count(), 0.0);
        guess
    }

    /// The role and name of each of the unknowns, in order.
    pub fn unknowns(&self) -> impl Iterator<Item = (Role, &str)> {
        let corrections = self.corrections.groups.iter().flat_map(|group| {
            group
                .names
                .iter()
                .map(|name| (group.role, &**name))
                .cycle()
                .take(group.unknowns().len())
        });
        self.unknowns.named.iter().map(|named| (named.role, &*named.name)).chain(corrections)
    }

    /// The sd of a series, if it is one that a fit or a smoother estimates. Ask the problem that comes
    /// with their result.
    pub fn estimated_sd(&self, series: &str) -> Option<f64> {
        let index = self
            .readings
            .series
            .iter()
            .position(|own| own.name == series)
            .filter(|&index| self.readings.has_series(index))?;
        match self.readings.series[index].level {
            Level::Estimated(sd) => Some(sd),
            _ => None,
        }
    }

    /// The sd of a state's model error, if it is one that a fit or a smoother estimates. Ask the
    /// problem that comes with their result.
    pub fn estimated_model_error(&self, state: &str) -> Option<f64> {
        let mut estimated = self.corrections.groups.iter().filter(|group| group.is_estimated);
        estimated.find(|group| group.names[0] == state).map(|group| group.sd[0])
    }
}

impl Problem {
    pub(crate) fn parts(&self) -> Parts<'_> {
        let Self { timeline, unknowns, corrections, readings, .. } = self;
        Parts { signature: self.signature(), timeline, unknowns, corrections, readings }
    }

    #[inline]
    pub(crate) fn unknown_count(&self) -> usize {
        self.unknowns.named.len() + self.form.later_unknowns(self)
    }

    #[inline]
    pub(crate) fn state_count(&self) -> usize {
        self.unknowns.initial.len()
    }

    #[inline]
    pub(crate) fn augmented(&self) -> Augmented {
        let controls = self.corrections.columns;
        let states = self.state_count();
        Augmented { controls, states, width: controls + states + self.unknowns.varied.len() }
    }

    /// The node of the last observation.
    #[inline]
    pub(crate) fn last_node(&self) -> usize {
        self.readings.last_node()
    }

    pub(crate) fn estimates_noise(&self) -> bool {
        self.readings.estimates_noise() || self.corrections.estimates_noise()
    }

    /// What each series observes, and then the invariants.
    pub(crate) fn quantities(&self) -> impl Iterator<Item = &Quantity> {
        self.observed.iter().chain(self.invariants.iter().map(|invariant| &invariant.quantity))
    }

    /// The unknowns at the centres of their priors.
    pub(crate) fn centres(&self) -> Vec<f64> {
        let mut centres = self.unknowns.centres();
        centres.resize(self.unknown_count(), 0.0);
        centres
    }

    /// The same problem with another step.
    pub(crate) fn with_step(&self, step: f64) -> Result<Self> {
        self.with_timeline(self.timeline.with_step(step, &self.readings.times())?)
    }

    /// The same problem with its steps halved that many times.
    pub(crate) fn halved(&self, halvings: u32) -> Result<Self> {
        self.with_timeline(self.timeline.halved(halvings, &self.readings.times())?)
    }

    /// The same problem with the steps and the scheme that `other` has come to.
    pub(crate) fn with_steps_of(&self, other: &Self) -> Result<Self> {
        Ok(Self {
            propagator: other.propagator.clone(),
            ..self.with_timeline(other.timeline.clone())?
        })
    }

    fn with_timeline(&self, timeline: Timeline) -> Result<Self> {
        if timeline.len() * (self.state_count() + self.forcing.len()) > MOST_VALUES {
            let message =
                format!("{} steps of {} states exceed 4 GB", timeline.len(), self.state_count());
            return Err(Error::input(message)
                .with_help("use a longer step or a shorter window")
                .about(Subject::Step));
        }
        let readings = self.readings.laid_over(&timeline)?;
        self.corrections.check_knots(timeline.steps_before(readings.needed_nodes(&timeline)))?;
        Ok(Self {
            corrections: self.corrections.laid_over(
                &timeline,
                readings.last_node(),
                self.unknowns.named.len(),
            ),
            forcing: self.forcing.laid_over(&timeline, &self.unknowns.parameters),
            ..self.with_parts(timeline, readings)
        })
    }

    /// A copy with these in place of its own, which can be long.
    fn with_parts(&self, timeline: Timeline, readings: Readings) -> Self {
        Self {
            timeline,
            readings,
            unknowns: self.unknowns.clone(),
            forcing: self.forcing.clone(),
            corrections: self.corrections.clone(),
            propagator: self.propagator.clone(),
            opening: self.opening.clone(),
            observed: Arc::clone(&self.observed),
            invariants: self.invariants.clone(),
            coupling: self.coupling.clone(),
            smoothing: self.smoothing.clone(),
            form: self.form.clone(),
        }
    }

    /// The same problem without the observations past `node`.
    pub(crate) fn up_to(&self, node: usize) -> Self {
        self.with_parts(self.timeline.clone(), self.readings.up_to(node))
    }

    /// The same problem, with the `exact` value of each reading plus an error as its observations.
    pub(crate) fn observing(&self, exact: &[f64], parameters: &[f64], seed: u64) -> Result<Self> {
        Ok(self.with_parts(self.timeline.clone(), self.readings.drawn(exact, parameters, seed)?))
    }

    /// The step with the derivatives of the coupling, at this strength.
    pub(crate) fn coupled_step(&self, strength: f64) -> Result<Propagator> {
        match &self.coupling {
            _ if strength == 0.0 => Ok(self.propagator.clone()),
            coupling => self.propagator.coupled(
                &coupling.as_ref().map(|coupling| Arc::clone(&coupling.links)).unwrap_or_default(),
                strength,
            ),
        }
    }
}
