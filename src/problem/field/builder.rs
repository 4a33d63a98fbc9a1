//! Describing a problem of fields, and checking the description.

use std::fmt;
use std::sync::Arc;

use super::correlation::Correlation;
use super::probe::Probe;
use super::{FieldCovariance, FieldProblem, WORKING_STATES};
use crate::ad::{Scalar, Traced};
use crate::dynamics::{
    AnyStencil, Cell, CellTape, Coupling, FieldStep, Inputs, Layout, Mesh, Model, Scheme, Setting,
    Signature,
};
use crate::error::{Error, Result, Subject, expect_length, plain};
use crate::problem::Problem;
use crate::problem::builder::ProblemBuilder;
use crate::problem::observations::{Level, Observations};
use crate::problem::quantity::CellFormula;
use crate::problem::unknowns::{Forcing, Value};

const DEFAULT_MEMORY: usize = 1_000_000_000;

/// The initial values of a field: known, or a guess.
#[derive(Clone, Debug)]
#[must_use]
pub struct Field {
    pub(crate) source: Result<CellFormula, Arc<[f64]>>,
    is_unknown: bool,
    sd: Option<f64>,
    mean: Option<f64>,
    length: f64,
}

impl Field {
    /// A known field, as a function of the cell's index and the parameters. It may also read fields
    /// that do not read others, as a balanced velocity reads the height.
    pub fn new(
        formula: impl for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self { source: Ok(CellFormula::new(formula)), ..Self::values([]) }
    }

    /// A known field with a value for each cell.
    pub fn values(values: impl Into<Vec<f64>>) -> Self {
        Self {
            source: Err(values.into().into()),
            is_unknown: false,
            sd: None,
            mean: None,
            length: 0.0,
        }
    }

    /// Makes it a guess at an unknown field, with no prior.
    pub fn unknown(self) -> Self {
        Self { is_unknown: true, ..self }
    }

    /// Makes it the background of an unknown field: a guess whose error has this sd in each cell.
    pub fn prior(self, sd: f64) -> Self {
        Self { sd: Some(sd), ..self.unknown() }
    }

    /// Centres the prior on this value in place of the guess. It cannot then have a length.
    pub fn mean(self, mean: f64) -> Self {
        Self { mean: Some(mean), ..self }
    }

    /// Correlates the background's errors over this many cells, L. At a distance d along an axis the
    /// correlation is close to (1 + d / L) exp(−d / L).
    pub fn length(self, length: f64) -> Self {
        Self { length, ..self }
    }

    fn spread(&self, name: &str, field: usize, mesh: &Mesh) -> Result<FieldCovariance> {
        let refuse = |fault: String| Err(Error::input(format!("`{name}`: {fault}")));
        match self.sd {
            Some(sd) if !(sd.is_finite() && sd > 0.0) => {
                refuse(format!("the sd must be a positive number, not {}", plain(sd)))
            }
            _ if !(0.0..=1e9).contains(&self.length) => {
                refuse(format!("the length must be a number of cells, not {}", plain(self.length)))
            }
            None if self.length > 0.0 || self.mean.is_some() => {
                refuse("a length or a mean describes a prior, which also needs an sd".into())
            }
            _ if self.mean.is_some_and(|mean| self.length > 0.0 || !mean.is_finite()) => refuse(
                "a mean must be finite, and a prior with a length is centred on the guess".into(),
            ),
            sd => Ok(FieldCovariance {
                field,
                sd,
                mean: self.mean,
                correlation: (self.length > 0.0)
                    .then(|| Arc::new(Correlation::new(mesh, self.length))),
            }),
        }
    }
}

/// A model with a stencil's names and no dynamics.
struct Outline(Signature);

impl Model for Outline {
    fn signature(&self) -> Signature {
        self.0.clone()
    }

    fn evaluate<S: Scalar>(&self, _: &Inputs<S>, out: &mut [S]) {
        out.fill(S::from(0.0));
    }
}

/// Describes a [`FieldProblem`]. Calls may come in any order, and those that [`ProblemBuilder`] has
/// too mean the same.
#[derive(Clone)]
#[must_use]
pub struct FieldProblemBuilder {
    pub(crate) outline: ProblemBuilder,
    pub(crate) stencil: Arc<dyn AnyStencil>,
    mesh: Mesh,
    pub(crate) initial: Vec<(String, Field)>,
    model_errors: Vec<(String, Field)>,
    pub(crate) observations: Vec<Observations>,
    pub(crate) coupling: Option<Coupling>,
    pub(crate) memory: usize,
}

impl FieldProblemBuilder {
    pub(crate) fn new(stencil: Arc<dyn AnyStencil>, mesh: Mesh) -> Self {
        let (outline, (initial, model_errors, observations)) =
            (Problem::builder(Outline(stencil.names())), Default::default());
        Self {
            outline,
            stencil,
            mesh,
            initial,
            model_errors,
            observations,
            coupling: None,
            memory: DEFAULT_MEMORY,
        }
    }

    /// Sets the time scheme. The default is RK4.
    pub fn scheme(self, scheme: Scheme) -> Self {
        Self { outline: self.outline.scheme(scheme), ..self }
    }

    /// Sets the length of a step.
    pub fn step(self, step: f64) -> Self {
        Self { outline: self.outline.step(step), ..self }
    }

    /// Sets the time of the initial state.
    pub fn start(self, start: f64) -> Self {
        Self { outline: self.outline.start(start), ..self }
    }

    /// Sets the end of the window.
    pub fn end(self, end: f64) -> Self {
        Self { outline: self.outline.end(end), ..self }
    }

    /// Sets one of the model's parameters.
    pub fn parameter(self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        Self { outline: self.outline.parameter(name, value), ..self }
    }

    /// Adds a parameter that the model does not have.
    pub fn extra_parameter(self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        Self { outline: self.outline.extra_parameter(name, value), ..self }
    }

    /// Sets one of the model's forcings, which must be known.
    pub fn forcing(self, name: impl Into<String>, forcing: Forcing) -> Self {
        Self { outline: self.outline.forcing(name, forcing), ..self }
    }

    /// Sets a field's initial values.
    pub fn initial(mut self, field: impl Into<String>, values: Field) -> Self {
        self.initial.insert(0, (field.into(), values));
        self
    }

    /// Lets the model err in a field: a step of length h adds variance `sd`² × h to each cell,
    /// correlated over `length` cells as in [`Field::length`].
    pub fn model_error(mut self, field: impl Into<String>, sd: f64, length: f64) -> Self {
        self.model_errors.insert(0, (field.into(), Field::values([]).prior(sd).length(length)));
        self
    }

    /// Adds a series of observations, which must say where they are with [`Observations::at`].
    pub fn observe(mut self, observations: Observations) -> Self {
        self.observations.push(observations);
        self
    }

    /// Makes a fit regularised 4D-Var: its steps come from the coupled derivatives.
    pub fn coupling(self, coupling: Coupling) -> Self {
        Self { coupling: Some(coupling), ..self }
    }

    /// Limits the memory of a gradient or a fit, in bytes. The default is 1 GB. States that do not fit
    /// are recomputed from checkpoints, which changes no result.
    pub fn memory(self, memory: usize) -> Self {
        Self { memory, ..self }
    }

    /// Checks the description, and records the stencil.
    pub fn build(&self) -> Result<FieldProblem> {
        let (outline, mesh) = (self.build_outline()?, &self.mesh);
        let (names, signature) = (outline.signature().states(), outline.signature());
        let bytes = (WORKING_STATES + 3) * names.len() * mesh.cells() * size_of::<f64>();
        if bytes > self.memory {
            let message = format!(
                "{} cells need {} MB to work in, and the limit is {} MB",
                mesh.cells(),
                bytes.div_ceil(1_000_000),
                self.memory / 1_000_000
            );
            return Err(
                Error::input(message).with_help("raise the limit on memory, or use a coarser grid")
            );
        }
        let setting = Setting {
            mesh: mesh.clone(),
            fields: names.len(),
            forcings: signature.forcing().len(),
            parameters: outline.parameters.clone(),
            varied: outline.varied.clone(),
        };
        let rates = setting.record(|at| self.rates(at, names.len()))?;
        if let Some(field) = rates.tape.first_nan_output() {
            return Err(Error::input(format!(
                "the equation for `{}` is NaN or was never set",
                names[field]
            )));
        }
        let (guess, start, unknown_fields) = self.initial_fields(&outline, &setting)?;
        let mut model_errors = Vec::new();
        for (field, name) in names.iter().enumerate() {
            let given = self
                .model_errors
                .iter()
                .find(|(own, _)| own == name)
                .filter(|(_, error)| error.sd != Some(0.0));
            model_errors.extend(
                given
                    .map(|(_, error)| {
                        error
                            .spread(name, field, mesh)
                            .map_err(|error| error.about(Subject::ModelError(name.clone())))
                    })
                    .transpose()?,
            );
        }
        let probes = self
            .observations
            .iter()
            .enumerate()
            .map(|(index, series)| Probe::new(series, index, &outline, &setting));
        let links = self
            .coupling
            .as_ref()
            .map(|coupling| coupling.links(signature, Some(mesh)))
            .transpose()?;
        // A coupling may mix neighbouring cells.
        let halo = [0, 1].map(|axis| {
            start
                .iter()
                .chain([&rates])
                .map(|tape| tape.reach()[axis])
                .fold(usize::from(axis < mesh.axes().len()), usize::max)
        });
        let layout = Arc::new(Layout::new(mesh, halo));
        let step = |tape: &CellTape, scheme| {
            Arc::new(FieldStep::new(tape, &setting, scheme, Arc::clone(&layout)))
        };
        let problem = FieldProblem {
            step: step(&rates, outline.scheme()),
            start: start.map(|tape| step(&tape, None)),
            guess: layout.padded(&guess).into(),
            probes: probes.collect::<Result<_>>()?,
            links: Arc::new(links.unwrap_or_default()),
            description: self.clone(),
            dense: Arc::default(),
            first_readings: Arc::default(),
            places: Arc::default(),
            outline,
            setting,
            layout,
            rates,
            unknown_fields,
            model_errors,
        };
        let problem =
            if problem.step_is_automatic() { problem.with_automatic_step()? } else { problem };
        match problem.spare_memory() {
            0 => Err(Error::input(format!(
                "{} unknowns do not fit in the limit of {} MB",
                problem.control_count(),
                self.memory / 1_000_000
            ))
            .with_help("raise the limit on memory, or use fewer steps with a model error")),
            _ => Ok(problem.with_readings_placed()),
        }
    }

    pub(crate) fn rates<'a>(&self, at: &Cell<Traced<'a>>, fields: usize) -> Vec<Traced<'a>> {
        let mut rates = vec![Traced::from(f64::NAN); fields];
        self.stencil.traced(
            &Cell { parameters: &at.parameters[..self.stencil.names().parameters().len()], ..*at },
            &mut rates,
        );
        rates
    }

    fn build_outline(&self) -> Result<Problem> {
        let signature = self.stencil.names();
        for (given, subject) in [
            (&self.initial, Subject::Initial as fn(String) -> Subject),
            (&self.model_errors, Subject::ModelError),
        ] {
            if let Some((name, _)) =
                given.iter().find(|(name, _)| !signature.states().contains(name))
            {
                return Err(
                    Error::unknown("field", name, signature.states()).about(subject(name.clone()))
                );
            }
        }
        let mut builder = signature
            .states()
            .iter()
            .fold(self.outline.clone(), |builder, name| builder.initial(name, 0.0));
        for series in &self.observations {
            let mut bare = series.clone().of(|at| at.time);
            bare.positions = None;
            builder = builder.observe(bare);
        }
        let outline = builder.build()?;
        if let Some((name, _)) = signature
            .forcing()
            .iter()
            .zip(&outline.forcing)
            .find(|(_, term)| term.sd.is_some() || term.prescribed.varies)
        {
            let error =
                Error::input(format!("the forcing `{name}` of a model of fields must be known"))
                    .with_help(
                        "write it in the equations with unknown parameters, or allow a model error",
                    );
            return Err(error.about(Subject::Forcing(name.clone())));
        }
        match outline.series.iter().position(|series| matches!(series.level, Level::Unknown { .. }))
        {
            Some(index) => {
                Err(Error::input("for a model of fields, an sd cannot be an unknown parameter")
                    .with_help("give a number, or \"estimate\"")
                    .about(Subject::Series(index)))
            }
            None => Ok(outline),
        }
    }

    /// The fields as given, the map that derives the rest if there are any, and the unknown ones.
    fn initial_fields(
        &self,
        outline: &Problem,
        setting: &Setting,
    ) -> Result<(Vec<f64>, Option<CellTape>, Vec<FieldCovariance>)> {
        let (names, mesh) = (outline.signature().states(), &self.mesh);
        let (mut guess, mut derived, mut unknown) = (Vec::new(), Vec::new(), Vec::new());
        let scalars = Vec::from_iter(
            std::iter::once(outline.times()[0])
                .chain(vec![f64::NAN; setting.forcings])
                .chain(setting.varied.iter().map(|&index| setting.parameters[index])),
        );
        for (index, name) in names.iter().enumerate() {
            let mut add = || {
                let (_, field) =
                    self.initial.iter().find(|(own, _)| own == name).ok_or_else(|| {
                        Error::input(format!("the field `{name}` has no initial values"))
                            .with_help("give it a known value or a guess")
                    })?;
                let (values, formula) = match &field.source {
                    Err(values) => (values.to_vec(), None),
                    Ok(formula) => {
                        let tape = setting.record(|at| vec![formula.0(at)])?;
                        let varies = tape
                            .tape
                            .inputs_read()
                            .any(|input| input >= tape.taps.len() + 3 + setting.forcings);
                        match (tape.taps.is_empty(), field.is_unknown) {
                            (false, true) => {
                                return Err(Error::input(format!(
                                    "the guess at `{name}` cannot depend on a field"
                                )));
                            }
                            (true, is_unknown) if is_unknown || !varies => {
                                (tape.over(&tape.tape, mesh, &scalars), None)
                            }
                            _ => (vec![0.0; mesh.cells()], Some((formula, tape.taps))),
                        }
                    }
                };
                expect_length(&format!("the field `{name}`"), values.len(), mesh.cells())?;
                if let Some(cell) = values.iter().position(|value| !value.is_finite()) {
                    return Err(Error::input(format!(
                        "the initial value of `{}` is not finite",
                        mesh.label(name, mesh.place(cell))
                    )));
                }
                let spread = field.spread(name, index, mesh)?;
                unknown.extend(field.is_unknown.then_some(spread));
                guess.extend(values);
                derived.push(formula);
                Ok(())
            };
            add().map_err(|error| error.about(Subject::Initial(name.clone())))?;
        }
        for (name, (_, taps)) in
            names.iter().zip(&derived).filter_map(|(name, derived)| Some((name, derived.as_ref()?)))
        {
            if let Some((other, _)) = taps.iter().find(|(field, _)| derived[*field].is_some()) {
                return Err(Error::input(format!(
                    "the initial `{name}` reads `{}`, which is itself derived",
                    names[*other]
                ))
                .about(Subject::Initial(name.clone())));
            }
        }
        let start = || {
            setting.record(|at| {
                derived
                    .iter()
                    .enumerate()
                    .map(|(field, own)| {
                        own.as_ref()
                            .map_or_else(|| at.get(field, [0]), |(formula, _)| formula.0(at))
                    })
                    .collect()
            })
        };
        Ok((guess, derived.iter().any(Option::is_some).then(start).transpose()?, unknown))
    }
}

impl fmt::Debug for FieldProblemBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FieldProblemBuilder").field("mesh", &self.mesh).finish_non_exhaustive()
    }
}
