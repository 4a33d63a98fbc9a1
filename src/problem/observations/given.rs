//! A series of observations as a user gives it.

use crate::ad::Traced;
use crate::dynamics::{Cell, Inputs, Position, along_all_axes};
use crate::error::{Error, Result};
use crate::problem::quantity::{CellFormula, Formula, Quantity, Scope};

/// A series of observations of one quantity.
///
/// Times may be in any order and may repeat. A NaN value, time or position is a gap. Unless told otherwise, the
/// series observes the state of the same name, with Gaussian errors whose sd the fit estimates.
///
/// ```
/// use costate::{Observations, Scalar};
///
/// let speed = Observations::new("speed", [0.5, 1.0, 2.0], [1.9, f64::NAN, 1.2])
///     .of(|at| at.state[0].hypot(at.state[1]))
///     .sd(0.1);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Observations {
    name: String,
    pub(crate) times: Vec<f64>,
    pub(crate) values: Option<Vec<f64>>,
    pub(crate) target: Target,
    pub(crate) noise: Noise,
    pub(crate) is_lognormal: bool,
    pub(crate) period: Option<f64>,
    pub(crate) positions: Option<Vec<Position>>,
    pub(crate) left_out: LeftOut,
}

/// The values of a table that lie outside the window or the grid, and that its series does not hold.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LeftOut {
    /// Those that have no row, and those whose rows are gaps.
    pub unread: usize,
    pub marked: usize,
    /// How many of both lie outside the grid.
    pub off_grid: usize,
}

impl LeftOut {
    pub(crate) fn add_unread(&mut self, count: usize, is_off_grid: bool) {
        self.unread += count;
        self.off_grid += if is_off_grid { count } else { 0 };
    }

    pub(crate) fn mark_off_grid(&mut self, had_value: bool) {
        self.marked += usize::from(had_value);
        self.off_grid += usize::from(had_value);
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Target {
    State(String),
    Cell(CellFormula),
    Formula(Formula),
}

#[derive(Clone, Debug)]
pub(crate) enum Noise {
    Same(f64),
    Each(Vec<f64>),
    Parameter(String),
    Estimated,
}

impl Observations {
    /// The `values` observed at `times`.
    pub fn new(
        name: impl Into<String>,
        times: impl Into<Vec<f64>>,
        values: impl Into<Vec<f64>>,
    ) -> Self {
        Self { values: Some(values.into()), ..Self::planned(name, times) }
    }

    /// Observations that are yet to be made, for [`Problem::simulate`](crate::Problem::simulate).
    pub fn planned(name: impl Into<String>, times: impl Into<Vec<f64>>) -> Self {
        let name = name.into();
        Self {
            target: Target::State(name.clone()),
            name,
            times: times.into(),
            values: None,
            noise: Noise::Estimated,
            is_lognormal: false,
            period: None,
            positions: None,
            left_out: LeftOut::default(),
        }
    }

    /// Observes the state of this name.
    pub fn of_state(self, name: impl Into<String>) -> Self {
        Self { target: Target::State(name.into()), ..self }
    }

    /// Observes any function of the state, the parameters and the time.
    pub fn of(
        self,
        formula: impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self { target: Target::Formula(Formula::new(formula)), ..self }
    }

    /// For a model of fields: where each value was observed, in cells along each axis. Between cells
    /// the observed quantity is interpolated linearly, among those that are not land.
    pub fn at<const AXES: usize>(self, positions: impl IntoIterator<Item = [f64; AXES]>) -> Self {
        let whole = |position: [f64; AXES]| along_all_axes(&position);
        Self { positions: Some(positions.into_iter().map(whole).collect()), ..self }
    }

    /// For a model of fields: observes any function of a cell and its neighbours.
    pub fn of_cell(
        self,
        formula: impl for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync + 'static,
    ) -> Self {
        Self { target: Target::Cell(CellFormula::new(formula)), ..self }
    }

    /// Some of the values, under another name.
    pub(crate) fn part(&self, name: String, rows: &[usize]) -> Self {
        let pick = |all: &Vec<f64>| Vec::from_iter(rows.iter().map(|&row| all[row]));
        let noise = match &self.noise {
            Noise::Each(sd) => Noise::Each(pick(sd)),
            other => other.clone(),
        };
        Self {
            name,
            times: pick(&self.times),
            values: self.values.as_ref().map(pick),
            target: self.target.clone(),
            noise,
            positions: None,
            left_out: LeftOut::default(),
            ..*self
        }
    }

    /// Sets the standard deviation of every error. Only the filter and the smoother take zero.
    pub fn sd(self, sd: f64) -> Self {
        Self { noise: Noise::Same(sd), ..self }
    }

    /// Sets the standard deviation of each error in turn.
    pub fn sd_each(self, sd: impl Into<Vec<f64>>) -> Self {
        Self { noise: Noise::Each(sd.into()), ..self }
    }

    /// Takes the standard deviation from a parameter, known or unknown.
    pub fn sd_parameter(self, name: impl Into<String>) -> Self {
        Self { noise: Noise::Parameter(name.into()), ..self }
    }

    /// Makes the errors Gaussian in the logarithm, to which the sd then applies.
    pub fn lognormal(self) -> Self {
        Self { is_lognormal: true, ..self }
    }

    /// Wraps each misfit to within half this period, as suits an angle.
    pub fn period(self, period: f64) -> Self {
        Self { period: Some(period), ..self }
    }

    /// The name of the series.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The times, as given.
    pub fn times(&self) -> &[f64] {
        &self.times
    }

    /// The values, as given; none if the observations are only planned.
    pub fn values(&self) -> &[f64] {
        self.values.as_deref().unwrap_or_default()
    }

    pub(crate) fn with_values(&self, values: Vec<f64>) -> Self {
        Self { values: Some(values), ..self.clone() }
    }
}

impl Observations {
    /// Records what the series observes of a model without a grid.
    pub(crate) fn quantity(&self, scope: &Scope<'_>) -> Result<Quantity> {
        let name = &self.name;
        let no_grid =
            || Error::input(format!("`{name}` is observed in cells, but the model has no grid"));
        let formula = match &self.target {
            Target::Cell(_) => return Err(no_grid()),
            _ if self.positions.is_some() => return Err(no_grid()),
            Target::Formula(formula) => formula.clone(),
            Target::State(state) => match scope.states.iter().position(|known| known == state) {
                Some(index) => Formula::new(move |at| at.state[index]),
                None => return Err(Error::unknown("state", state, scope.states)),
            },
        };
        Quantity::record(&formula, scope, &format!("the series `{name}`"), true)
    }
}
