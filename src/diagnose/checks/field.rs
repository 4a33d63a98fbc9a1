//! Tests of the derivatives of a problem of fields.

use super::report::{Check, Test, TestKind, coupled_on_purpose, disagreement};
use super::run::{random_weights, usual_size};
use super::taylor;
use crate::ad::Dual;
use crate::dynamics::Cell;
use crate::error::{Result, plain};
use crate::linalg::dot;
use crate::problem::{FieldObjective, FieldProblem};
use crate::warning::{Warning, WarningKind};

/// This many cells are tested singly.
const CELLS: usize = 32;
/// Finite differences are trusted until small changes have grown by this factor.
const RESOLVABLE_GROWTH: f64 = 1e5;

impl FieldProblem {
    /// Tests the derivatives at some `controls`: the stencil's in single cells by dual numbers, the tangent
    /// run against the adjoint, and the gradient against finite differences as far as chaos allows.
    pub fn check(&self, controls: &[f64]) -> Result<Check> {
        let mut objective = self.coupled_objective(0.0)?;
        let mut gradient = self.guess();
        objective.linearise(controls, &mut gradient)?;
        let mut check = Check {
            tests: self.single_cells(&objective),
            warnings: Vec::from_iter(self.coupling_strength().map(coupled_on_purpose)),
        };
        let cells = self.mesh().cells();
        let mut weight = random_weights();
        let mut first = 0;
        // The corrections of one forcing are tested together.
        let fields = self.unknown_fields.chunk_by(|a, b| a.field == b.field).map(|alike| {
            let field = alike[0].field;
            let size = alike[0].sd.map_or_else(
                || usual_size(&self.field_of(objective.dynamics.first_state(), field)),
                |_| 1.0,
            );
            first += alike.len() * cells;
            (self.name_of(field).clone(), first - alike.len() * cells..first, size)
        });
        let parameters =
            self.unknowns.named.iter().zip(self.parameter_controls()).map(|(named, at)| {
                (named.name.clone(), at..at + 1, usual_size([&named.unknown.guess]))
            });
        let errors =
            ("the model errors".into(), self.parameter_controls().end..controls.len(), 1.0);
        let mut horizon = self.readings.last_node();
        for (name, range, size) in Vec::from_iter(
            fields.chain(parameters).chain([errors]).filter(|(_, range, _)| !range.is_empty()),
        ) {
            let direction = Vec::from_iter(
                (0..controls.len())
                    .map(|control| if range.contains(&control) { size * weight() } else { 0.0 }),
            );
            let mut first = 0.0;
            // A tangent that overflows has passed the horizon by then.
            let _ = objective.dynamics.run_tangent(horizon, &direction, |_, node, state| {
                let size = state[state.len() / 2..]
                    .iter()
                    .fold(0.0, |largest, change| change.abs().max(largest));
                first = if first == 0.0 { size } else { first };
                horizon =
                    if size > RESOLVABLE_GROWTH * first { horizon.min(node) } else { horizon };
            });
            let mut shorter = self.clone();
            shorter.readings = self.readings.up_to(horizon);
            let controls = &controls[..shorter.control_count()];
            let direction = &direction[..shorter.control_count()];
            check.tests.extend(shorter.whole_runs(&name, controls, direction, &mut weight)?);
        }
        if horizon < self.readings.last_node() {
            let message = format!(
                "small changes grow by over 10^5 in this window, so whole runs are tested only up to t = {}. A fit is likely to need a coupling",
                plain(self.times()[horizon])
            );
            check.warnings.push(Warning::new(WarningKind::Chaos, message));
        }
        Ok(check)
    }

    fn whole_runs(
        &self,
        name: &str,
        controls: &[f64],
        direction: &[f64],
        weight: &mut impl FnMut() -> f64,
    ) -> Result<[Test; 2]> {
        let mut objective = self.coupled_objective(0.0)?;
        let mut gradient = self.guess();
        let cost = objective.linearise(controls, &mut gradient)?;
        let mut tests =
            [TestKind::DotProduct, TestKind::CostTaylor].map(|kind| Test::new(kind, Some(name)));
        let weights = Vec::from_iter(self.readings.iter().map(|_| weight()));
        let error = objective.tangent(direction).map_or(f64::INFINITY, |responses| {
            disagreement(
                dot(&responses, &weights),
                dot(direction, &objective.adjoint(&weights)),
                responses.iter().map(|response| response.abs()).sum(),
            )
        });
        tests[0].note(error, None);
        let moved = |by: f64| {
            vec![
                objective
                    .cost(&Vec::from_iter(
                        controls.iter().zip(direction).map(|(value, change)| value + by * change),
                    ))
                    .unwrap_or(f64::NAN),
            ]
        };
        tests[1].note(taylor::gap(moved, &[dot(&gradient, direction)], &[cost]), None);
        Ok(tests)
    }

    /// The user's own function on dual numbers, against its recording.
    fn single_cells(&self, objective: &FieldObjective<'_>) -> Vec<Test> {
        let mesh = self.mesh();
        let names = self.signature().states();
        let rates = &self.rates;
        let own = self.signature().parameters().len();
        let state = objective.dynamics.first_state();
        let scalars = objective.dynamics.scalars(0, &[]);
        let varied = self
            .unknowns
            .named
            .iter()
            .map(|named| &named.name)
            .zip(rates.tape.sizes()[0] - self.unknowns.named.len()..);
        let inputs = Vec::from_iter(
            rates.taps.iter().map(|(field, _)| self.name_of(*field)).zip(0..).chain(varied),
        );
        let mut values =
            Vec::from_iter(names.iter().map(|name| Test::new(TestKind::Values, Some(name))));
        let mut slopes = Vec::from_iter(
            inputs.iter().map(|(name, _)| Test::new(TestKind::DualsAgainstTape, Some(name))),
        );
        let sea = (0..mesh.cells()).filter(|&cell| mesh.is_sea(cell));
        for cell in sea.step_by(mesh.sea_cells().div_ceil(CELLS) | 1) {
            let at = rates.inputs(mesh, cell, &scalars[1..], |field, cell| {
                state[self.layout.position(field, cell)]
            });
            let replay = rates.tape.replay(&at);
            let mut recorded =
                Vec::from_iter((0..names.len()).map(|field| replay.pull_back([(field, 1.0)])));
            // The zero past an edge never changes, so its slope plays no part.
            let is_zero = |input: usize| {
                rates
                    .taps
                    .get(input)
                    .is_some_and(|(_, offset)| mesh.neighbour(cell, *offset).is_none())
            };
            for slopes in recorded.iter_mut() {
                for input in (0..slopes.len()).filter(|&input| is_zero(input)) {
                    slopes[input] = 0.0;
                }
            }
            for (test, &(_, input)) in
                slopes.iter_mut().zip(&inputs).filter(|(_, (_, input))| !is_zero(*input))
            {
                let at = Vec::from_iter(
                    at.iter()
                        .enumerate()
                        .map(|(index, &value)| Dual::new(value, f64::from(index == input))),
                );
                let mut out = vec![Dual::from(0.0); names.len()];
                let read = |field, offset| {
                    rates
                        .taps
                        .iter()
                        .position(|tap| *tap == (field, offset))
                        .map_or(Dual::from(0.0), |tap| at[tap])
                };
                let index = [0, 1].map(|axis| at[rates.taps.len() + axis]);
                let geometry = |what, offset| Dual::from(mesh.geometry(what, cell, offset));
                self.setting.cell(index, &at[rates.time_input()..], &read, &geometry, |cell| {
                    self.builder
                        .stencil
                        .dual(&Cell { parameters: &cell.parameters[..own], ..*cell }, &mut out)
                });
                for (field, (out, value)) in out.iter().zip(replay.outputs()).enumerate() {
                    values[field].note(disagreement(out.real(), value, 0.0), None);
                    let floor = 1e-4
                        * recorded[field][..rates.taps.len()]
                            .iter()
                            .fold(0.0, |largest, slope| slope.abs().max(largest));
                    test.note(disagreement(out.tangent(), recorded[field][input], floor), None);
                }
            }
        }
        [values, slopes].concat()
    }
}
