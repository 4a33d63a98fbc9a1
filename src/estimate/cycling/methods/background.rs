//! The covariance of the background in 3D-Var and 4D-Var, applied through its square root.

use nalgebra::{DMatrix, DVector};

use super::transform::centre;
use crate::error::{Error, Result};
use crate::estimate::cycling::Cycle;
use crate::estimate::cycling::settings::Background;
use crate::linalg::{add_scaled, long_dot, unit_vector};
use crate::problem::{Stretch, System};

/// The climate is sampled at up to this many times.
const CLIMATE_TIMES: usize = 2000;
/// Its samples have up to this many values in all.
const CLIMATE_VALUES: usize = 1 << 24;

/// The root of the covariance at a window's start. Its *controls* are those of the state, then of the
/// parameters.
pub(crate) struct BackgroundRoot {
    kind: Background,
    /// For the climate: a row for each control.
    climate: DMatrix<f64>,
    /// Where the state lies in a member.
    pub(crate) state: std::ops::Range<usize>,
    pub(crate) controls: usize,
    scale: f64,
    /// The change in a member for each control of the parameters.
    pub(crate) parameters: DMatrix<f64>,
}

impl BackgroundRoot {
    pub(crate) fn new(cycle: &mut Cycle<'_>, first: &[f64]) -> Result<Self> {
        let parts = cycle.parts;
        let kind = cycle.settings.background;
        let states = cycle.system.states();
        let state = parts.corrections.columns..parts.corrections.columns + states;
        let varied = parts.unknowns.varied.len();
        let climate = if kind == Background::Climate {
            climate(cycle, first)?.columns_range(state.clone()).into()
        } else {
            DMatrix::zeros(0, 0)
        };
        let controls = match kind {
            Background::Prior => cycle.system.initial_errors(),
            Background::Climate => climate.nrows(),
            Background::Identity => states,
        };
        if controls + varied == 0 {
            return Err(Error::input("the initial state is known, so it gives no background")
                .with_help("give it a prior, or choose the `climate` as the background"));
        }
        let errors = parts.unknowns.first_errors();
        let mut parameters = DMatrix::zeros(first.len(), varied);
        for (position, mut column) in
            (parts.unknowns.first_parameter()..).zip(parameters.column_iter_mut())
        {
            let changes = parts.unknowns.changes(&errors, &unit_vector(errors.ncols(), position));
            let own = &changes.as_slice()[parts.unknowns.first_parameter()..];
            let derived =
                cycle.system.first_change(&vec![0.0; cycle.system.initial_errors()], own)?;
            column.rows_range_mut(state.start..).copy_from_slice(&[&derived, own].concat());
        }
        Ok(Self { kind, climate, state, controls, scale: cycle.settings.factor.sqrt(), parameters })
    }

    /// Holds the parameter in a `row` of the `background` at a value, and moves the rest as their correlation says.
    pub(crate) fn hold(&mut self, row: usize, value: f64, background: &mut [f64]) {
        let own = self.parameters.row(row).into_owned();
        let gain = &self.parameters * own.transpose() / own.norm_squared();
        add_scaled(background, value - background[row], gain.as_slice());
        self.parameters -= gain * own;
        self.parameters.row_mut(row).fill(0.0);
    }

    pub(crate) fn apply(&self, system: &mut dyn System, controls: &[f64]) -> Result<Vec<f64>> {
        let (own, rest) = controls.split_at(self.controls);
        let state = match self.kind {
            Background::Prior => system.first_change(own, &vec![0.0; rest.len()])?,
            Background::Climate => {
                self.climate.tr_mul(&DVector::from_column_slice(own)).data.into()
            }
            Background::Identity => own.to_vec(),
        };
        let mut change: Vec<f64> =
            (&self.parameters * DVector::from_column_slice(rest)).data.into();
        add_scaled(&mut change[self.state.clone()], self.scale, &state);
        Ok(change)
    }

    pub(crate) fn transposed(&self, system: &mut dyn System, slopes: &[f64]) -> Vec<f64> {
        let own = &slopes[self.state.clone()];
        let state = match self.kind {
            Background::Prior => system.gather(own),
            Background::Climate => (&self.climate * DVector::from_column_slice(own)).data.into(),
            Background::Identity => own.to_vec(),
        };
        let parameters =
            self.parameters.as_slice().chunks(slopes.len()).map(|column| long_dot(column, slopes));
        state.into_iter().map(|slope| self.scale * slope).chain(parameters).collect()
    }
}

/// Rows whose outer products add up to the covariance of a free run.
fn climate(cycle: &mut Cycle<'_>, first: &[f64]) -> Result<DMatrix<f64>> {
    let last = cycle.parts.timeline.len();
    let mut member = DMatrix::from_row_slice(1, first.len(), first);
    let mut node = 0;
    let count = CLIMATE_TIMES.min(CLIMATE_VALUES / first.len()).min(last).max(2);
    let mut samples = DMatrix::zeros(count, first.len());
    for (index, mut sample) in samples.row_iter_mut().enumerate() {
        let next = last / 10 + (last - last / 10) * (index + 1) / count;
        cycle.system.forecast(
            &mut member,
            &Stretch::unobserved(std::mem::replace(&mut node, next)..next),
            None,
        );
        cycle
            .log
            .check(&member, next)
            .map_err(|error| error.within("in the free run that gives the climate"))?;
        sample.copy_from(&member);
    }
    centre(&mut samples);
    samples /= ((count - 1) as f64).sqrt();
    Ok(if count > first.len() { samples.qr().r() } else { samples })
}
