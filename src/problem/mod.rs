//! An estimation problem: unknowns, priors, forcing, observations, and the cost that joins them.

mod builder;
mod cost;
mod covariance;
mod covariances;
mod field;
mod nudging;
mod observations;
mod quantity;
mod runs;
mod segment;
mod substitution;
mod system;
mod unknowns;

use std::sync::Arc;

use crate::dynamics::{Links, Model, Propagator, Scheme, Signature, TimeGrid};
use crate::error::{Error, Result, Subject, plain};
use crate::warning::{Warning, WarningKind};
pub use builder::ProblemBuilder;
pub(super) use cost::{Adjoint, Cost, Linearisation};
pub use cost::{Objective, Path, Sensitivity};
pub(super) use covariance::Correlated;
pub use covariance::Covariance;
pub use field::{Field, FieldObjective, FieldProblem, FieldProblemBuilder, FieldRun, Snapshots};
pub use observations::Observations;
pub(super) use observations::{Level, Reading, Series};
pub(super) use quantity::Quantity;
pub(super) use runs::Trajectory;
pub use runs::{Comparison, Curve, Curves, Simulation, Truncation};
pub(super) use substitution::{Climatology, PathForm, REACH};
pub(super) use system::{Stretch, System};
pub(super) use unknowns::{Correction, NamedUnknown, Spacing};
use unknowns::{Corrections, ForcingTerm};
pub use unknowns::{Forcing, Role, Unknown, Value};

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
    pub(crate) propagator: Propagator,
    /// The model's parameters and then the extra ones, each at its known value or guess.
    pub(crate) parameters: Vec<f64>,
    /// Which parameters are unknown.
    pub(crate) varied: Vec<usize>,
    initial: Vec<Initial>,
    /// The unknown initial values, then the unknown parameters.
    pub(crate) slots: Vec<NamedUnknown>,
    /// The slots whose priors are correlated.
    joint_priors: Arc<[Correlated]>,
    /// The model's forcings, then a zero for each state that has a model error.
    pub(crate) forcing: Vec<ForcingTerm>,
    pub(crate) corrections: Corrections,
    pub(crate) series: Vec<Series>,
    /// The series whose errors are correlated.
    joint_series: Arc<[(Vec<usize>, Covariance)]>,
    /// The observations in the window, in order of time.
    pub(crate) readings: Vec<Reading>,
    /// The readings whose errors are correlated.
    pub(crate) bundles: Arc<[Correlated]>,
    pub(crate) invariants: Vec<(String, Quantity)>,
    /// If the substitution form was chosen, the weight of each state's curvature.
    pub(crate) smoothing: Option<Arc<[f64]>>,
    /// Set only while an estimator works in that form.
    pub(crate) path_form: Option<Arc<PathForm>>,
    /// A coupling, and its strength.
    pub(crate) coupling: Option<(Arc<Links>, f64)>,
    /// The first reading whose sd is zero.
    first_exact: Option<usize>,
    counts: Counts,
    window: (f64, f64),
    step: f64,
    step_is_automatic: bool,
    pub(crate) grid: Arc<TimeGrid>,
    /// For each interval, the start of its step, where the forcing is evaluated.
    forcing_times: Arc<[f64]>,
    /// Each interval's forcing at the guess, before corrections.
    forcing_table: Arc<[f64]>,
}

/// Where a state's initial value comes from.
#[derive(Clone, Debug)]
enum Initial {
    Known(f64),
    /// The unknown at this position.
    Unknown(usize),
    Derived(Quantity),
}

/// What became of the observed values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Values that enter the cost.
    pub used: usize,
    /// Gaps in the data.
    pub missing: usize,
    /// Values left out because they lie outside the window.
    pub outside: usize,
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

    /// The length of a step.
    pub fn step(&self) -> f64 {
        self.step
    }

    /// Whether Costate chose the step, in which case a fit may shorten it.
    pub fn step_is_automatic(&self) -> bool {
        self.step_is_automatic
    }

    /// The times of the steps and of the observations, from the window's start to its end.
    pub fn times(&self) -> &[f64] {
        self.grid.times()
    }

    /// How many observed values are used, and how many are not.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// The strength of the problem's [`Coupling`](crate::fitting::Coupling), if it has one.
    pub fn coupling_strength(&self) -> Option<f64> {
        self.coupling.as_ref().map(|(_, strength)| *strength)
    }

    /// The step with the derivatives of the coupling, at this strength.
    pub(crate) fn coupled_step(&self, strength: f64) -> Result<Propagator> {
        match &self.coupling {
            _ if strength == 0.0 => Ok(self.propagator.clone()),
            coupling => self.propagator.coupled(
                &coupling.as_ref().map(|(links, _)| Arc::clone(links)).unwrap_or_default(),
                strength,
            ),
        }
    }

    /// The first guess at the unknowns.
    pub fn guess(&self) -> Vec<f64> {
        let mut guess: Vec<_> = self.slots.iter().map(|slot| slot.unknown.guess).collect();
        guess.resize(self.unknown_count(), 0.0);
        guess
    }

    /// What any result of this problem should warn of.
    pub(crate) fn warnings(&self) -> Vec<Warning> {
        let outside = match self.counts.outside {
            0 => None,
            1 => Some("1 observation lies outside the window, and is left out".into()),
            many => Some(format!("{many} observations lie outside the window, and are left out")),
        };
        let empty = (0..self.series.len()).filter(|&index| !self.has_readings(index));
        let empty =
            empty.map(|index| format!("`{}` has no values in the window", self.series[index].name));
        outside
            .into_iter()
            .chain(empty)
            .map(|message| Warning::new(WarningKind::UnusedData, message))
            .collect()
    }

    pub(crate) fn has_readings(&self, series: usize) -> bool {
        self.readings.iter().any(|reading| reading.series == series)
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
        self.slots.iter().map(|slot| (slot.role, &*slot.name)).chain(corrections)
    }

    pub(crate) fn unknown_count(&self) -> usize {
        let later = match self.path_form {
            Some(_) => self.last_node() * self.state_count(),
            None => self.corrections.count(),
        };
        self.slots.len() + later
    }

    pub(crate) fn state_count(&self) -> usize {
        self.initial.len()
    }

    /// The numbers of corrections, of states and of all the variables in the augmented state.
    pub(crate) fn augmented_sizes(&self) -> [usize; 3] {
        let (controls, states) = (self.corrections.columns, self.state_count());
        [controls, states, controls + states + self.varied.len()]
    }

    /// Sets the unknown initial values to those of `state`.
    pub(crate) fn set_initial(&self, state: &[f64], unknowns: &mut [f64]) {
        for (initial, &value) in self.initial.iter().zip(state) {
            if let Initial::Unknown(position) = *initial {
                unknowns[position] = value;
            }
        }
    }

    /// The sd of a series, if it is one that a fit or a smoother estimates. Ask the problem that comes
    /// with their result.
    pub fn estimated_sd(&self, series: &str) -> Option<f64> {
        let index = self
            .series
            .iter()
            .position(|own| own.name == series)
            .filter(|&index| self.has_readings(index))?;
        match self.series[index].level {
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

    /// The position among the unknowns of the first unknown parameter.
    pub(crate) fn first_parameter(&self) -> usize {
        self.slots.len() - self.varied.len()
    }

    /// The node of the last observation. What lies past it is forecast, and never enters the cost.
    pub(crate) fn last_node(&self) -> usize {
        self.readings.last().map_or(0, |reading| reading.node)
    }

    /// How far a run must stay finite: to the last observation, or without any to the window's end.
    pub(crate) fn needed_nodes(&self) -> usize {
        if self.readings.is_empty() { self.grid.len() } else { self.last_node() }
    }

    /// When the forcing that holds at `node` is evaluated.
    pub(crate) fn forcing_time(&self, node: usize) -> f64 {
        self.forcing_times
            .get(node)
            .or(self.forcing_times.last())
            .map_or(self.window.0, |time| *time)
    }

    pub(crate) fn estimates_noise(&self) -> bool {
        self.series.iter().any(|series| matches!(series.level, Level::Estimated(_)))
            || self.corrections.groups.iter().any(|group| group.is_estimated)
    }

    /// The same problem without the observations past `node`.
    pub(crate) fn up_to(&self, node: usize) -> Self {
        let mut shorter = self.clone();
        shorter.set_readings(
            self.readings.iter().filter(|reading| reading.node <= node).copied().collect(),
        );
        shorter
    }

    /// Refuses a problem that has no cost: one with observations that are only planned, or exact.
    pub(crate) fn require_values(&self) -> Result<()> {
        self.require_observed()?;
        let Some(reading) = self.first_exact.map(|index| &self.readings[index]) else {
            return Ok(());
        };
        let (name, time) = (&self.series[reading.series].name, plain(reading.time));
        let subject = if reading.weight == 0.0 {
            Subject::Reading(reading.series, reading.position)
        } else {
            Subject::Series(reading.series)
        };
        Err(Error::input(format!(
            "`{name}` at t = {time}: the sd must be a positive number, not 0"
        ))
        .with_help("only the filter and smoother take exact observations")
        .about(subject))
    }

    /// Refuses a problem in which some observations have only been planned.
    pub(crate) fn require_observed(&self) -> Result<()> {
        let Some(index) = self.series.iter().position(|series| series.is_planned) else {
            return Ok(());
        };
        let name = &self.series[index].name;
        Err(Error::input(format!("`{name}` has times but no values"))
            .with_help("simulate observations at these times first, and fit those")
            .about(Subject::Series(index)))
    }
}
