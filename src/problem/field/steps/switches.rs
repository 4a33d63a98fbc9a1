//! Finding where a rate jumps in one cell, or a step passes over a thin layer in one.
//!
//! Only the switches that all cells share are located. The time at which any other is crossed depends on the
//! unknowns too, and no derivative of a step sees that, so gradients and error bars miss a part.

use std::collections::BTreeMap;

use crate::error::plain;
use crate::problem::field::{FieldProblem, FieldRun};
use crate::warning::{Warning, WarningKind};

/// A change counts as a jump if this share of it is left across a vanishing distance.
const LEFT: f64 = 1e-3;
/// About this many cells are looked into, between this many times.
const CELLS: usize = 512;
const TIMES: usize = 16;
const BISECTIONS: usize = 40;
/// A share of the way between two times that is small, but far longer than the bisections leave.
const AROUND: f64 = 1e-5;

impl FieldProblem {
    /// Whether a step with these `scalars` passes over a thin layer, in one of the first cells where a field changes sign.
    pub(super) fn skips_layer(&self, scalars: &[f64], from: &[f64], to: &[f64]) -> bool {
        let Some(layers) = &self.layers else { return false };
        let mesh = self.mesh();
        let changes_sign = |cell: &usize| {
            (0..self.setting.fields)
                .map(|field| self.layout.position(field, *cell))
                .any(|place| from[place] * to[place] < 0.0)
        };
        let gauged = |state: &[f64], cell: usize| {
            let inputs = self.rates.inputs(mesh, cell, &scalars[1..], |field, cell| {
                state[self.layout.position(field, cell)]
            });
            layers.gauged(inputs)
        };
        let mut cells = (0..mesh.cells()).filter(changes_sign).take(TIMES);
        cells.any(|cell| layers.is_skipped(&gauged(from, cell), &gauged(to, cell)))
    }

    /// A warning if, along a `run`, a rate jumps in some cells and not in all.
    pub(crate) fn local_switch(&self, run: &FieldRun) -> Option<Warning> {
        self.scheme()?;
        let tape = &self.rates.tape;
        let taps = self.rates.taps.len();
        let time = self.rates.time_input();
        let is_local = tape.dependence(|input| input < time);
        let mut switches = tape.switches(|input| input < taps || input == time);
        switches.retain(|&switch| is_local[switch]);
        switches.first()?;

        let mesh = self.mesh();
        let count = run.snapshots.times.len();
        let stride = count.div_ceil(TIMES).max(1);
        let snapshots =
            Vec::from_iter((0..count).filter(|own| own % stride == 0 || own + 1 == count));
        let state_at = |&own: &usize| {
            (
                own,
                self.state_from(
                    &run.snapshots.values[own].concat(),
                    self.timeline.nearest(run.snapshots.times[own]),
                ),
            )
        };
        let states = BTreeMap::from_iter(snapshots.iter().map(state_at));
        let inputs = |snapshot: usize, cell: usize| {
            let mut scalars = Vec::new();
            self.write_scalars(
                self.timeline.nearest(run.snapshots.times[snapshot]),
                &run.parameters,
                &mut scalars,
            );
            self.rates.inputs(mesh, cell, &scalars[1..], |field, cell| {
                states[&snapshot][self.layout.position(field, cell)]
            })
        };
        let jumping_field = |from: Vec<f64>, to: Vec<f64>| {
            let at = |share: f64| {
                tape.replay(&Vec::from_iter(
                    from.iter().zip(&to).map(|(from, to)| from + share * (to - from)),
                ))
            };
            let sides = at(0.0).nodes(&switches);
            let [mut before, mut after] = [0.0, 1.0];
            (at(after).nodes(&switches) != sides).then_some(())?;
            for _ in 0..BISECTIONS {
                let middle = 0.5 * (before + after);
                *if at(middle).nodes(&switches) == sides { &mut before } else { &mut after } =
                    middle;
            }
            // A pulse has ended by the later time, and shows only close around its switch.
            let [early, late] = [before - AROUND, after + AROUND].map(|share| at(share).outputs());
            let [first, before, after, last] =
                [0.0, before, after, 1.0].map(|share| at(share).outputs());
            let whole = |field: usize| {
                let change =
                    (last[field] - first[field]).abs().max((late[field] - early[field]).abs());
                change + 1e-6 * first[field].abs()
            };
            (0..first.len()).find(|&field| {
                whole(field) > 0.0 && (after[field] - before[field]).abs() > LEFT * whole(field)
            })
        };
        let (field, snapshot) = snapshots.windows(2).find_map(|pair| {
            let mut cells = (0..mesh.cells()).step_by(mesh.cells().div_ceil(CELLS) | 1);
            Some((
                cells
                    .find_map(|cell| jumping_field(inputs(pair[0], cell), inputs(pair[1], cell)))?,
                pair[1],
            ))
        })?;
        let message = format!(
            "the rate of `{}` jumps in some cells before t = {}. On a grid the time of such a switch is not located, so \
             the run, its gradient and a fit may all be off. Smooth the switch, with tanh for instance",
            self.name_of(field),
            plain(run.snapshots.times[snapshot])
        );
        Some(Warning::new(WarningKind::Switch, message))
    }
}
