//! A run of some fields as users read it.

use super::FieldProblem;
use super::dynamics::Dynamics;
use crate::error::{Result, expect_length};
use crate::problem::observations::{Comparison, Observations, Readings};
use crate::warning::Warning;

/// A run keeps every time if all of them have no more values than this, and otherwise about as many.
const KEPT_VALUES: usize = 4_000_000;

/// Some fields at some times.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Snapshots {
    /// The times: every step's if the fields are small, and otherwise evenly spread from first to last.
    pub times: Vec<f64>,
    /// For each time, each field's value in each cell. The fields are those of [`FieldProblem::field_names`].
    pub values: Vec<Vec<Vec<f64>>>,
    /// The standard deviations, laid out alike. It is empty if there are none, and one that the data
    /// cannot determine is NaN.
    pub sd: Vec<Vec<Vec<f64>>>,
}

/// A run of a model of fields, beside the observations.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FieldRun {
    /// The fields through time.
    pub snapshots: Snapshots,
    /// Each series beside the run.
    pub comparisons: Vec<Comparison>,
    /// Where each value of each comparison was observed. On a line, the second number is 0.
    pub positions: Vec<Vec<[f64; 2]>>,
    /// And where along the third axis, which is 0 if there is none.
    pub levels: Vec<Vec<f64>>,
    /// What to beware of.
    pub warnings: Vec<Warning>,
    pub(crate) predicted: Vec<f64>,
    pub(crate) parameters: Vec<f64>,
}

impl FieldRun {
    /// Where a value of a comparison was observed.
    #[cfg(feature = "output")]
    pub(crate) fn position(&self, series: usize, row: usize) -> crate::dynamics::Position {
        let [i, j] = self.positions[series][row];
        [i, j, self.levels[series][row]]
    }
}

impl FieldProblem {
    /// Runs the model from some `controls`, such as [`guess`](Self::guess) gives. A forecast that fails is
    /// cut short, with a warning.
    pub fn simulate(&self, controls: &[f64]) -> Result<FieldRun> {
        let mut dynamics = self.dynamics(0.0)?;
        dynamics.begin(controls)?;
        let mut run = self.run_of(&mut dynamics, &self.readings)?;
        run.warnings.extend(self.local_switch(&run));
        run.warnings.extend(self.coarse_step(self.step_error_along(&run)));
        Ok(run)
    }

    /// Whether a run keeps the fields at this node.
    pub(crate) fn keeps(&self, node: usize) -> bool {
        let last = self.timeline.len();
        node == last
            || node.is_multiple_of(
                last.div_ceil(
                    (KEPT_VALUES / (self.field_names().len() * self.mesh().cells())).max(2),
                )
                .max(1),
            )
    }

    /// Each field of a state.
    pub(crate) fn fields_of(&self, state: &[f64]) -> Vec<Vec<f64>> {
        (0..self.field_names().len()).map(|field| self.field_of(state, field)).collect()
    }

    /// The `readings` have the noise levels.
    pub(crate) fn run_of(
        &self,
        dynamics: &mut Dynamics<'_>,
        readings: &Readings,
    ) -> Result<FieldRun> {
        let mut run = self.empty_run(dynamics.parameters.clone());
        let mut reached = 0;
        let ran = dynamics.run(self.timeline.len(), |own, node, state| {
            if (self.keeps(node) || node == readings.last_node()) && own.check(node, state).is_err()
            {
                return;
            }
            reached = node;
            self.note(&mut run, node, state);
        });
        if let Err(error) = ran {
            if reached < readings.needed_nodes(&self.timeline)
                || run.predicted.len() < readings.len()
            {
                return Err(error);
            }
            run.warnings.push(Warning::forecast_cut_short(&error));
        }
        run.comparisons = readings.comparisons(run.predicted.iter().copied(), &run.parameters);
        Ok(run)
    }

    pub(crate) fn empty_run(&self, parameters: Vec<f64>) -> FieldRun {
        let all = Vec::from_iter((0..self.probes.len()).map(|series| self.positions_of(series)));
        FieldRun {
            snapshots: Snapshots::default(),
            comparisons: Vec::new(),
            positions: all
                .iter()
                .map(|own| own.iter().map(|&[i, j, _]| [i, j]).collect())
                .collect(),
            levels: all.iter().map(|own| own.iter().map(|&[.., k]| k).collect()).collect(),
            warnings: self.readings.warnings(),
            predicted: Vec::new(),
            parameters,
        }
    }

    /// Adds the fields at the next node to a run.
    pub(crate) fn note(&self, run: &mut FieldRun, node: usize, state: &[f64]) {
        run.predicted.extend(
            self.readings_at(node)
                .map(|reading| self.predict(reading, state, &run.parameters, |_, _| ())),
        );
        if self.keeps(node) {
            run.snapshots.times.push(self.times()[node]);
            let mut fields = self.fields_of(state);
            self.add_formulas(node, &mut fields);
            run.snapshots.values.push(fields);
        }
    }

    /// Synthetic observations of a `run` of this problem: its own values, plus errors from this seed.
    pub fn observe(&self, run: &FieldRun, seed: u64) -> Result<Vec<Observations>> {
        expect_length("the run's observations", run.predicted.len(), self.readings.len())?;
        self.observations_of(&run.predicted, &run.parameters, seed)
    }

    pub(super) fn observations_of(
        &self,
        exact: &[f64],
        parameters: &[f64],
        seed: u64,
    ) -> Result<Vec<Observations>> {
        let drawn = self.readings.drawn(exact, parameters, seed)?.observations();
        Ok(self
            .builder
            .description
            .observations
            .iter()
            .zip(drawn)
            .map(|(series, drawn)| series.with_values(drawn.values().into()))
            .collect())
    }
}
