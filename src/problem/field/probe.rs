//! What a series observes of the fields: a function of a cell, interpolated to each position.

use super::FieldProblem;
use crate::ad::{Kernel, Shape, Traced};
use crate::dynamics::{CellTape, Position, Setting};
use crate::error::{Error, Result, Subject, expect_length, plain};
use crate::problem::observations::{Observations, Reading, Readings, Target};
use crate::problem::quantity::CellFormula;

pub(crate) struct Probe {
    pub formula: CellFormula,
    pub positions: Vec<Position>,
    cell: CellTape,
    /// The value, and its slopes in the taps and the unknown parameters.
    kernel: Kernel,
}

impl Probe {
    pub(crate) fn new(
        series: &Observations,
        index: usize,
        fields: &[String],
        readings: &Readings,
        setting: &Setting,
    ) -> Result<Self> {
        let name = series.name();
        let about = |error: Error| error.about(Subject::Series(index));
        let formula = match &series.target {
            Target::Cell(formula) => formula.clone(),
            Target::State(name) => {
                let field = fields
                    .iter()
                    .position(|field| field == name)
                    .ok_or_else(|| about(Error::unknown("field", name, fields)))?;
                CellFormula::new(move |at| at.get(field, [0]))
            }
            Target::Formula(_) => {
                return Err(about(Error::input(format!(
                    "`{name}` must observe a field, or a function of a cell"
                ))));
            }
        };
        let positions = series
            .positions
            .clone()
            .ok_or_else(|| about(Error::input(format!("`{name}` has no positions"))))?;
        expect_length(&format!("the positions of `{name}`"), positions.len(), series.times.len())
            .map_err(about)?;
        if let Some(reading) = readings.iter().find(|reading| {
            reading.series == index && setting.mesh.corners(positions[reading.position]).is_none()
        }) {
            let place = setting.mesh.label(name, positions[reading.position].map(plain));
            let time = plain(reading.time);
            let fault = if setting.mesh.holds(positions[reading.position]) {
                "on land"
            } else {
                "outside the grid"
            };
            let error = Error::input(format!("`{place}` at t = {time} lies {fault}"))
                .with_help("positions are in cells, counted from 0");
            return Err(error.about(Subject::Reading(index, reading.position)));
        }
        let cell = setting.record(|at| vec![formula.0(at)]).map_err(about)?;
        let [inputs, _] = cell.tape.sizes();
        let kernel = Kernel::record(Shape { fixed: inputs, ..Shape::default() }, |[_, all, ..]| {
            let replay = cell.tape.replay(all);
            let slopes = replay.pull_back([(0, Traced::from(1.0))]);
            [
                &replay.outputs(),
                &slopes[..cell.taps.len()],
                &slopes[inputs - setting.varied.len()..],
            ]
            .concat()
        });
        Ok(Self { formula, positions, cell, kernel })
    }

    /// The field that it simply is.
    pub(super) fn field(&self) -> Option<usize> {
        let &(field, _) = self.cell.taps.first()?;
        (self.cell.tape.sole_input() == Some(0)).then_some(field)
    }
}

impl FieldProblem {
    pub(super) fn with_readings_placed(self) -> Self {
        let readings = &self.readings;
        let place = |reading: &Reading| {
            let Probe { positions, cell: CellTape { taps, tape, .. }, .. } =
                &self.probes[reading.series];
            let (cell, _) = self
                .mesh()
                .corners(positions[reading.position])?
                .find(|(_, weight)| *weight == 1.0)?;
            let &(field, offset) = taps.first().filter(|_| tape.sole_input() == Some(0))?;
            Some(self.layout.position(field, self.mesh().neighbour(cell, offset)?))
        };
        let first_readings = (0..=self.times().len())
            .map(|node| readings.partition_point(|reading| reading.node < node));
        Self {
            first_readings: first_readings.collect(),
            places: readings.iter().map(place).collect(),
            ..self
        }
    }

    /// What the `state` gives for a reading. `slope` is shown each slope of that, by its position in the state
    /// or, past its end, among the unknown parameters.
    #[inline]
    pub(crate) fn predict(
        &self,
        reading: usize,
        state: &[f64],
        parameters: &[f64],
        mut slope: impl FnMut(usize, f64),
    ) -> f64 {
        let Some(place) = self.places[reading] else {
            let reading = &self.readings[reading];
            let position = self.position_of(reading);
            return self.interpolate(reading, position, state, parameters, slope);
        };
        slope(place, 1.0);
        state[place]
    }

    pub(crate) fn position_of(&self, reading: &Reading) -> Position {
        self.probes[reading.series].positions[reading.position]
    }

    /// The same for a `reading` made at any `position`.
    pub(crate) fn interpolate(
        &self,
        reading: &Reading,
        position: Position,
        state: &[f64],
        parameters: &[f64],
        mut slope: impl FnMut(usize, f64),
    ) -> f64 {
        let Probe { cell: function, kernel, .. } = &self.probes[reading.series];
        let CellTape { taps, tape, .. } = function;
        let mesh = self.mesh();
        let mut predicted = 0.0;
        let [mut inputs, mut outputs, mut scalars] = <[Vec<f64>; 3]>::default();
        for (cell, weight) in mesh.corners(position).into_iter().flatten() {
            let places = || {
                taps.iter().map(|&(field, offset)| {
                    mesh.neighbour(cell, offset).map(|other| self.layout.position(field, other))
                })
            };
            if tape.sole_input() == Some(0)
                && let Some(Some(place)) = places().next()
            {
                predicted += weight * state[place];
                slope(place, weight);
                continue;
            }
            self.write_scalars(reading.node, parameters, &mut scalars);
            inputs.clear();
            inputs.extend(
                places()
                    .map(|place| place.map_or(0.0, |place| state[place]))
                    .chain(function.locals(mesh, cell))
                    .chain(scalars[1..].iter().copied()),
            );
            outputs.resize(kernel.width(), 0.0);
            kernel.run(1, &mut [], &inputs, [&[]; 3], &mut outputs, &mut Vec::new());
            predicted += weight * outputs[0];
            let all = places().chain((self.guess.len()..).map(Some)).zip(&outputs[1..]);
            for (place, own) in all {
                if let Some(place) = place {
                    slope(place, weight * own);
                }
            }
        }
        predicted
    }

    /// Where each of a series' readings was made, in the order of its [`Comparison`](crate::results::Comparison).
    pub(super) fn positions_of(&self, series: usize) -> Vec<Position> {
        let own = self
            .readings
            .iter()
            .filter(|reading| reading.series == series && !reading.value.is_nan());
        own.map(|reading| self.position_of(reading)).collect()
    }
}
