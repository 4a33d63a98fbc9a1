//! The initial fields: as a user gives them, and as a problem starts from them.

use std::sync::Arc;

use super::correlation::{Correlation, FieldCovariance};
use crate::ad::Traced;
use crate::dynamics::{Cell, CellTape, Mesh, Setting};
use crate::error::{Error, Result, Subject, expect_length, plain};
use crate::problem::description::ByName;
use crate::problem::quantity::CellFormula;

/// Where a field's values come from.
#[derive(Clone, Debug)]
pub(crate) enum FieldSource {
    Formula(CellFormula),
    Values(Arc<[f64]>),
}

/// The initial values of a field, or those of a parameter: known, or a guess.
#[derive(Clone, Debug)]
#[must_use]
pub struct Field {
    pub(crate) source: FieldSource,
    is_unknown: bool,
    pub(super) is_steady: bool,
    pub(crate) sd: Option<f64>,
    mean: Option<f64>,
    length: f64,
    is_lognormal: bool,
}

impl Field {
    /// A known field, as a function of the cell's index and the parameters. It may also read fields
    /// that do not read others, as a balanced velocity reads the height.
    pub fn new(
        formula: impl for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self { source: FieldSource::Formula(CellFormula::new(formula)), ..Self::values([]) }
    }

    /// A known field with a value for each cell. Those on land are not read.
    pub fn values(values: impl Into<Vec<f64>>) -> Self {
        Self {
            source: FieldSource::Values(values.into().into()),
            is_unknown: false,
            is_steady: false,
            sd: None,
            mean: None,
            length: 0.0,
            is_lognormal: false,
        }
    }

    /// Makes it a guess at an unknown field, with no prior.
    pub fn unknown(self) -> Self {
        Self { is_unknown: true, ..self }
    }

    /// Makes it the guess from which the field settles to a steady state, as in
    /// [`ProblemBuilder::steady`](crate::ProblemBuilder::steady).
    pub fn steady(self) -> Self {
        Self { is_steady: true, ..self }
    }

    /// Makes it the background of an unknown field: a guess whose error has this sd in each cell.
    pub fn prior(self, sd: f64) -> Self {
        Self { sd: Some(sd), ..self.unknown() }
    }

    /// Makes the prior that of the field's logarithm, so that the field stays positive.
    pub fn lognormal(self) -> Self {
        Self { is_lognormal: true, ..self }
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

    pub(crate) fn covariance(
        &self,
        name: &str,
        field: usize,
        mesh: &Mesh,
    ) -> Result<FieldCovariance> {
        let refuse = |fault: String| Err(Error::input(format!("`{name}`: {fault}")));
        match self.sd {
            _ if self.is_steady && self.is_unknown => {
                refuse("a field cannot be both steady and unknown".into())
            }
            Some(sd) if !(sd.is_finite() && sd > 0.0) => {
                refuse(format!("the sd must be a positive number, not {}", plain(sd)))
            }
            _ if !(0.0..=1e9).contains(&self.length) => {
                refuse(format!("the length must be a number of cells, not {}", plain(self.length)))
            }
            _ if self.is_lognormal && self.mean.is_some_and(|mean| mean <= 0.0) => {
                refuse("a lognormal prior needs a positive mean".into())
            }
            None if self.length > 0.0 || self.mean.is_some() || self.is_lognormal => {
                refuse("a length or a mean describes a prior, which also needs an sd".into())
            }
            _ if self.mean.is_some_and(|mean| self.length > 0.0 || !mean.is_finite()) => refuse(
                "a mean must be finite, and a prior with a length is centred on the guess".into(),
            ),
            sd => Ok(FieldCovariance {
                field,
                sd,
                mean: self.mean,
                is_lognormal: self.is_lognormal,
                correlation: (self.length > 0.0)
                    .then(|| Arc::new(Correlation::new(mesh, self.length))),
            }),
        }
    }
}

/// The fields at the start of a problem.
#[derive(Default)]
pub(crate) struct InitialFields {
    /// As given, with zeros for those that are derived.
    pub guess: Vec<f64>,
    /// The map that derives the rest, if there are any.
    pub derivation: Option<CellTape>,
    /// The fields that it sets.
    pub derived: Vec<usize>,
    pub unknown: Vec<FieldCovariance>,
    /// The fields that start at rest.
    pub steady: Vec<usize>,
}

/// An initial field that depends on other fields or on unknown parameters.
struct Derived<'a> {
    formula: &'a CellFormula,
    /// The fields that it reads.
    reads: Vec<usize>,
}

impl Field {
    /// Refuses a parameter that would change through a run.
    fn expect_constant(&self, name: &str, setting: &Setting) -> Result<()> {
        let FieldSource::Formula(formula) = &self.source else { return Ok(()) };
        let cell = setting.record(|at| vec![formula.0(at)])?;
        let reads_time = cell.tape.inputs_read().any(|input| input == cell.time_input());
        let changes = |field: usize| field < setting.states() || setting.is_forcing(field);
        if reads_time || cell.taps.iter().any(|(field, _)| changes(*field)) {
            return Err(Error::input(format!("the parameter `{name}` cannot read the time, a state or a forcing"))
                .with_help("what changes with time alone is a forcing, and the rest is a helper in the equations"));
        }
        Ok(())
    }

    /// Its value in each cell, and its formula if that is left to the run. `scalars` are those of a cell.
    fn evaluate(
        &self,
        name: &str,
        setting: &Setting,
        scalars: &[f64],
    ) -> Result<(Vec<f64>, Option<Derived<'_>>)> {
        let formula = match &self.source {
            FieldSource::Values(values) => return Ok((values.to_vec(), None)),
            FieldSource::Formula(formula) => formula,
        };
        let cell = setting.record(|at| vec![formula.0(at)])?;
        let first_parameter = cell.time_input() + 1 + setting.forcings;
        let varies = cell.tape.inputs_read().any(|input| input >= first_parameter);
        if self.is_unknown && !cell.taps.is_empty() {
            return Err(Error::input(format!("the guess at `{name}` cannot depend on a field")));
        }
        if cell.taps.is_empty() && (self.is_unknown || !varies) {
            return Ok((cell.over(&cell.tape, &setting.mesh, scalars), None));
        }
        let reads = cell.taps.iter().map(|(field, _)| *field).collect();
        Ok((vec![0.0; setting.mesh.cells()], Some(Derived { formula, reads })))
    }
}

impl InitialFields {
    /// The fields of these `names`, at the time `start`.
    pub(crate) fn new(
        given: &ByName<Field>,
        names: &[String],
        setting: &Setting,
        start: f64,
    ) -> Result<Self> {
        let mesh = &setting.mesh;
        let mut scalars = vec![start];
        scalars.resize(1 + setting.forcings, f64::NAN);
        scalars.extend(setting.varied.iter().map(|&index| setting.parameters[index]));
        let mut fields = Self::default();
        let mut derived = Vec::new();
        for (index, name) in names.iter().enumerate() {
            let mut add = || {
                let field = given.get(name).ok_or_else(|| {
                    Error::input(format!("the field `{name}` has no initial values"))
                        .with_help("give it a known value or a guess")
                })?;
                if index >= setting.states() {
                    field.expect_constant(name, setting)?;
                }
                let (mut values, formula) = field.evaluate(name, setting, &scalars)?;
                expect_length(&format!("the field `{name}`"), values.len(), mesh.cells())?;
                mesh.land().for_each(|cell| values[cell] = 0.0);
                if let Some(cell) = values.iter().position(|value| !value.is_finite()) {
                    let label = mesh.label(name, mesh.place(cell));
                    let what = if index < setting.states() { "initial value" } else { "value" };
                    return Err(Error::input(format!("the {what} of `{label}` is not finite")));
                }
                let is_amiss =
                    |cell: &usize| field.is_lognormal && mesh.is_sea(*cell) && values[*cell] <= 0.0;
                if let Some(cell) = (0..values.len()).find(is_amiss) {
                    return Err(Error::input(format!(
                        "a lognormal prior needs a positive guess at `{}`",
                        mesh.name_of(name, cell)
                    )));
                }
                let covariance = field.covariance(name, index, mesh)?;
                fields.unknown.extend(field.is_unknown.then_some(covariance));
                fields.steady.extend(field.is_steady.then_some(index));
                fields.guess.extend(values);
                fields.derived.extend(formula.is_some().then_some(index));
                derived.push(formula);
                Ok(())
            };
            let subject =
                if index < setting.states() { Subject::Initial } else { Subject::Parameter };
            add().map_err(|error| error.about(subject(name.clone())))?;
        }
        fields.derivation = derivation(&derived, names, setting)?;
        Ok(fields)
    }
}

/// The map from the fields as given to all of them, if some are derived.
fn derivation(
    derived: &[Option<Derived<'_>>],
    names: &[String],
    setting: &Setting,
) -> Result<Option<CellTape>> {
    for (name, own) in names.iter().zip(derived) {
        let mut reads = own.iter().flat_map(|own| &own.reads);
        if let Some(&other) = reads.find(|&&field| derived[field].is_some()) {
            let message =
                format!("the initial `{name}` reads `{}`, which is itself derived", names[other]);
            return Err(Error::input(message).about(Subject::Initial(name.clone())));
        }
    }
    if derived.iter().all(Option::is_none) {
        return Ok(None);
    }
    let map = setting.record_fields(|at| {
        let value = |(field, own): (usize, &Option<Derived<'_>>)| match own {
            Some(own) => own.formula.0(at),
            None => at.get(field, [0]),
        };
        derived.iter().enumerate().map(value).collect()
    });
    map.map(Some)
}
