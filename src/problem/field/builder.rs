//! Describing a problem of fields, and checking the description.

use std::fmt;
use std::sync::Arc;

use super::correlation::FieldCovariance;
use super::event::FieldEvent;
use super::initial::{Field, InitialFields};
use super::inputs::{FieldForcing, FieldInputs, Frame};
use super::opening::{Opening, Rest};
use super::probe::Probe;
use super::{FieldProblem, WORKING_STATES, known_at_stages};
use crate::ad::Traced;
use crate::dynamics::{
    AnyStencil, Carried, Cell, CellTape, Coupling, Events, FieldStep, Inputs, Jumps, Layers,
    Layout, Mesh, Scheme, Setting, Signature, Stepping, Timeline,
};
use crate::error::{Error, Result, Subject};
use crate::problem::covariances::Covariances;
use crate::problem::description::{ByName, Description};
use crate::problem::observations::{Observations, Readings};
use crate::problem::quantity::Formula;
use crate::problem::unknowns::{Forcing, ForcingTerm, Prescribed, Unknowns, Value};

const DEFAULT_MEMORY: usize = 1_000_000_000;

/// Describes a [`FieldProblem`]. Calls may come in any order, and those that [`ProblemBuilder`](crate::ProblemBuilder) has
/// too mean the same.
#[derive(Clone)]
#[must_use]
pub struct FieldProblemBuilder {
    pub(crate) description: Description,
    pub(crate) stencil: Arc<dyn AnyStencil>,
    mesh: Mesh,
    pub(crate) initial: ByName<Field>,
    model_errors: ByName<Field>,
    parameter_fields: ByName<Field>,
    forcing_fields: ByName<FieldForcing>,
    /// Whether the last parameters are added to the forcings, so that a run has slopes in those.
    pub(super) shifts_forcing: bool,
    pub(super) events: Vec<FieldEvent>,
    pub(crate) memory: usize,
}

impl FieldProblemBuilder {
    pub(crate) fn new(stencil: Arc<dyn AnyStencil>, mesh: Mesh) -> Self {
        Self {
            description: Description::default(),
            stencil,
            mesh,
            initial: ByName::default(),
            model_errors: ByName::default(),
            parameter_fields: ByName::default(),
            forcing_fields: ByName::default(),
            shifts_forcing: false,
            events: Vec::new(),
            memory: DEFAULT_MEMORY,
        }
    }

    /// Sets the time scheme. The default is RK4, or Rosenbrock's if the step is automatic and the fields are stiff.
    pub fn scheme(mut self, scheme: Scheme) -> Self {
        self.description.scheme = Some(scheme);
        self
    }

    /// Sets the error that automatic steps aim at.
    pub fn tolerance(mut self, tolerance: f64) -> Self {
        self.description.tolerance = Some(tolerance);
        self
    }

    /// Adds an event.
    pub fn event(mut self, event: FieldEvent) -> Self {
        self.events.push(event);
        self
    }

    /// Sets the length of a step.
    pub fn step(mut self, step: f64) -> Self {
        self.description.step = Some(step);
        self
    }

    /// Sets the time of the initial state.
    pub fn start(mut self, start: f64) -> Self {
        self.description.start = Some(start);
        self
    }

    /// Sets the end of the window.
    pub fn end(mut self, end: f64) -> Self {
        self.description.end = Some(end);
        self
    }

    /// Sets one of the model's parameters.
    pub fn parameter(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.description.parameters.set(name, value.into());
        self
    }

    /// Adds a parameter that the model does not have.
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

    /// Sets one of the model's forcings, which is then known, and the same in every cell.
    pub fn forcing(mut self, name: impl Into<String>, forcing: Forcing) -> Self {
        self.description.forcing.set(name, forcing);
        self
    }

    /// Gives a parameter a value in each cell, known or unknown. A name that the model lacks adds a parameter.
    pub fn parameter_field(mut self, name: impl Into<String>, values: Field) -> Self {
        let name = name.into();
        let is_own = self.stencil.names().parameters().contains(&name);
        let scalars =
            if is_own { &mut self.description.parameters } else { &mut self.description.extras };
        scalars.set(&name, Value::Known(0.0));
        self.parameter_fields.set(name, values);
        self
    }

    /// Gives one of the model's forcings a value in each cell. It may have unknown corrections.
    pub fn forcing_field(mut self, name: impl Into<String>, forcing: FieldForcing) -> Self {
        let name = name.into();
        self.description.forcing.set(&name, Forcing::constant(0.0));
        self.forcing_fields.set(name, forcing);
        self
    }

    /// Sets a field's initial values.
    pub fn initial(mut self, field: impl Into<String>, values: Field) -> Self {
        self.initial.set(field, values);
        self
    }

    /// Lets the model err in a field: a step of length h adds variance `sd`² × h to each cell,
    /// correlated over `length` cells as in [`Field::length`].
    pub fn model_error(mut self, field: impl Into<String>, sd: f64, length: f64) -> Self {
        self.model_errors.set(field, Field::values([]).prior(sd).length(length));
        self
    }

    /// Adds a series of observations, which must say where they are with [`Observations::at`].
    pub fn observe(mut self, observations: Observations) -> Self {
        self.description.observations.push(observations);
        self
    }

    /// Makes a fit regularised 4D-Var: its steps come from the coupled derivatives.
    pub fn coupling(mut self, coupling: Coupling) -> Self {
        self.description.coupling = Some(coupling);
        self
    }

    /// Limits the memory of a gradient or a fit, in bytes. The default is 1 GB. States that do not fit
    /// are recomputed from checkpoints, which changes no result.
    pub fn memory(self, memory: usize) -> Self {
        Self { memory, ..self }
    }

    /// Checks the description, and records the stencil.
    pub fn build(&self) -> Result<FieldProblem> {
        let Self { description, mesh, .. } = self;
        let signature = self.stencil.names();
        let names = signature.states();
        self.initial.check_names("field", names, Subject::Initial)?;
        self.model_errors.check_names("field", names, Subject::ModelError)?;
        signature.validate()?;
        let unknowns = description.unknowns(&signature)?;
        let mut terms = description.forcing_terms(&unknowns.scope(&signature))?;
        let corrections =
            Covariances::default().corrections(signature.forcing(), &terms, Vec::new())?;
        let (mut timeline, readings) = description.timeline_and_readings(&signature, &unknowns)?;
        timeline.is_continuous |= timeline.is_automatic;
        refuse_unknown_inputs(&signature, &terms, &readings)?;
        let mut setting = Setting {
            mesh: mesh.clone(),
            fields: names.len(),
            carried: Arc::new(Carried {
                shifts_forcing: self.shifts_forcing,
                ..Carried::default()
            }),
            forcings: signature.forcing().len(),
            parameters: unknowns.parameters.clone(),
            varied: unknowns.varied.clone(),
        };
        let extras = description.extras.0.iter().map(|(name, _)| name);
        let frame = Frame {
            signature: &signature,
            parameters: &Vec::from_iter(signature.parameters().iter().chain(extras).cloned()),
            timeline: &timeline,
            last_time: readings.last().map_or(timeline.end, |reading| reading.time),
        };
        self.check_memory(
            names.len() + self.parameter_fields.0.len() + self.forcing_fields.0.len(),
        )?;
        let mut inputs =
            FieldInputs::new(&self.parameter_fields, &self.forcing_fields, &frame, &mut setting)?;
        if setting.carried.has_clock {
            terms.push(Forcing::new(|at| at.time).record("t", &unknowns.scope(&signature))?);
        }
        let mut rates = setting.record(|at| self.rates(at, &setting))?;
        if let Some(field) = rates.tape.first_nan_output() {
            return Err(Error::input(format!(
                "the equation for `{}` is NaN or was never set",
                names[field]
            )));
        }
        if mesh.has_mask() {
            rates = setting.record_fields(|at| self.rates(at, &setting))?;
        }
        let mut initial = InitialFields::new(
            &self.first_values(&inputs.names)?,
            &inputs.names,
            &setting,
            timeline.start,
        )?;
        inputs.add_corrections(&self.forcing_fields, mesh, &mut initial.unknown)?;
        let model_errors = self.model_error_covariances(names)?;
        let coupling = description.coupled(&signature, Some(mesh))?;
        let map = |(index, event): (usize, &FieldEvent)| {
            event.map(&inputs.names, &setting).map_err(|error| error.about(Subject::Event(index)))
        };
        let maps = self.events.iter().enumerate().map(map).collect::<Result<Vec<_>>>()?;
        // A coupling may mix neighbouring cells.
        let halo = std::array::from_fn(|axis| {
            let reaches = initial
                .derivation
                .iter()
                .chain(&maps)
                .chain([&rates])
                .map(|tape| tape.reach()[axis]);
            reaches.fold(usize::from(axis < mesh.axes().len()), usize::max)
        });
        let layout = Arc::new(Layout::new(mesh, halo));
        let as_map = |tape: &CellTape| FieldStep::new(tape, &setting, None, Arc::clone(&layout));
        let events = self.schedule(&signature, &unknowns, &timeline)?;
        let jumps = Arc::new(Jumps { events, maps: maps.iter().map(as_map).collect() });
        let scheme = description.first_scheme(&signature);
        let forcing = Prescribed::new(terms);
        let known = known_at_stages(&timeline, &forcing);
        let rest = (!initial.steady.is_empty())
            .then(|| Rest::new(&rates, initial.steady, &forcing, &timeline, &setting, &layout));
        let opening = Opening {
            derivation: initial.derivation.as_ref().map(as_map),
            derived: initial.derived.clone(),
            rest: rest.transpose()?,
        };
        let probe = |(index, series)| Probe::new(series, index, names, &readings, &setting);
        let without_steps = FieldProblem {
            step: Stepping::new(&rates, &setting, scheme, &known, Arc::clone(&layout), jumps)?
                .into(),
            scheme,
            layers: scheme.and_then(|_| Layers::of(&rates.tape, rates.taps.len())).map(Arc::new),
            opening: opening.into(),
            inputs: inputs.into(),
            guess: layout.padded(&initial.guess).into(),
            probes: description
                .observations
                .iter()
                .enumerate()
                .map(probe)
                .collect::<Result<_>>()?,
            links: coupling.map(|coupling| coupling.links).unwrap_or_default(),
            builder: self.clone(),
            dense: Arc::default(),
            first_readings: Arc::default(),
            places: Arc::default(),
            forcing,
            unknown_fields: initial.unknown,
            signature,
            timeline,
            unknowns,
            corrections,
            readings,
            setting,
            layout,
            rates,
            model_errors,
        };
        let problem = if description.chosen.is_some() {
            without_steps.with_timeline(without_steps.timeline.clone())?
        } else if without_steps.step_is_automatic() {
            let guess = vec![0.0; without_steps.parameter_controls().end];
            without_steps.with_chosen_steps(&guess)?
        } else {
            let parameters = without_steps.unknowns.parameters.clone();
            let marked = without_steps.marked(&parameters);
            marked.with_step(marked.step())?
        };
        if problem.spare_memory() == 0 {
            let message = format!(
                "{} unknowns do not fit in the limit of {} MB",
                problem.control_count(),
                self.memory / 1_000_000
            );
            return Err(Error::input(message)
                .with_help("raise the limit on memory, or use fewer steps with a model error"));
        }
        Ok(problem)
    }

    /// When the events happen.
    fn schedule(
        &self,
        signature: &Signature,
        unknowns: &Unknowns,
        timeline: &Timeline,
    ) -> Result<Events> {
        let mut events = Vec::new();
        for (index, event) in self.events.iter().enumerate() {
            events.push(event.schedule());
            if self.description.events(&events, signature, unknowns, timeline)?.has_conditions() {
                return Err(Error::input("on a grid, the times of an event must be known")
                    .with_help("write a brief pulse into the equations, as `if(t > start and t < start + 0.01, …)`")
                    .about(Subject::Event(index)));
            }
        }
        self.description.events(&events, signature, unknowns, timeline)
    }

    fn check_memory(&self, fields: usize) -> Result<()> {
        let cells = self.mesh.cells();
        let bytes = (WORKING_STATES + 3) * fields * cells * size_of::<f64>();
        if bytes <= self.memory {
            return Ok(());
        }
        let needed = bytes.div_ceil(1_000_000);
        let limit = self.memory / 1_000_000;
        let message =
            format!("{cells} cells need {needed} MB to work in, and the limit is {limit} MB");
        Err(Error::input(message).with_help("raise the limit on memory, or use a coarser grid"))
    }

    fn model_error_covariances(&self, names: &[String]) -> Result<Vec<FieldCovariance>> {
        let mut covariances = Vec::new();
        for (field, name) in names.iter().enumerate() {
            if let Some(given) = self.model_errors.get(name).filter(|given| given.sd != Some(0.0)) {
                let covariance = given.covariance(name, field, &self.mesh);
                covariances.push(
                    covariance.map_err(|error| error.about(Subject::ModelError(name.clone())))?,
                );
            }
        }
        Ok(covariances)
    }

    /// How each of the fields of these `names` starts. A forcing is set later.
    fn first_values(&self, names: &[String]) -> Result<ByName<Field>> {
        let mut all = self.initial.clone();
        for name in &names[self.stencil.names().states().len()..] {
            let given = self.parameter_fields.get(name).cloned();
            if given.as_ref().is_some_and(|field| field.is_steady) {
                return Err(Error::input(format!(
                    "the parameter `{name}` has no rate to come to rest"
                ))
                .about(Subject::Parameter(name.clone())));
            }
            all.set(name, given.unwrap_or_else(|| Field::new(|_| 0.0.into())));
        }
        Ok(all)
    }

    /// Those of the model's own fields, and of the carried ones.
    pub(crate) fn rates<'a>(&self, at: &Cell<Traced<'a>>, setting: &Setting) -> Vec<Traced<'a>> {
        let signature = self.stencil.names();
        let mut rates = vec![Traced::from(f64::NAN); setting.states()];
        self.stencil.traced(
            &Cell { parameters: &at.parameters[..signature.parameters().len()], ..*at },
            &mut rates,
        );
        rates.extend(
            (setting.states()..setting.fields)
                .map(|field| setting.carried_rate(at, field, signature.is_map())),
        );
        rates
    }
}

impl fmt::Debug for FieldProblemBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FieldProblemBuilder").field("mesh", &self.mesh).finish_non_exhaustive()
    }
}

/// Refuses the unknowns that only a model without a grid can have.
fn refuse_unknown_inputs(
    signature: &Signature,
    terms: &[ForcingTerm],
    readings: &Readings,
) -> Result<()> {
    if let Some(input) = terms.iter().position(|term| term.sd.is_some() || term.prescribed.varies) {
        let name = &signature.forcing()[input];
        return Err(Error::input(format!(
            "the forcing `{name}` of a model of fields must be known"
        ))
        .with_help("give it `field = true`, or write it in the equations with unknown parameters")
        .about(Subject::Forcing(name.clone())));
    }
    if let Some(index) = readings.first_with_unknown_sd() {
        return Err(Error::input("for a model of fields, an sd cannot be an unknown parameter")
            .with_help("give a number, or \"estimate\"")
            .about(Subject::Series(index)));
    }
    Ok(())
}
