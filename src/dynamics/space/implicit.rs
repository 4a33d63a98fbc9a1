//! One implicit step of some fields, with its tangent and its adjoint.
//!
//! The stages are those of [`rosenbrock`], with one sparse factorisation for all. The tangent solves with the same
//! factors and the adjoint with their transposes. Since the matrix depends on the state, both take in the second
//! derivatives of the rates, as the derivatives of the cell's *slopes*.

use std::fmt;
use std::sync::Arc;

use super::cell_map::{CellMap, Taps};
use super::cell_tape::{CellTape, Setting};
use super::layout::Layout;
use crate::ad::{Tape, Traced};
use crate::dynamics::time::rosenbrock::{GAMMA, STAGES, Stage};
use crate::error::{Error, Result, Subject};
use crate::linalg::{SparseLu, add_scaled, vectorised};

/// The factors may have this many entries, which take 12 bytes each.
const MOST_ENTRIES: usize = 40_000_000;

/// An entry of a cell's Jacobian.
#[derive(Clone, Copy)]
struct Entry {
    field: usize,
    tap: usize,
}

/// Its scalars and its fields are as those of a [`FieldStep`](super::field_step::FieldStep).
pub(crate) struct ImplicitStep {
    layout: Arc<Layout>,
    fields: usize,
    /// Where each packed value stands in the layout.
    unpacked: Vec<usize>,
    taps: Taps,
    rates: CellMap,
    /// A cell's `entries`, and then the slope of each rate in time.
    slopes: CellMap,
    entries: Vec<Entry>,
    reads_time: bool,
    lu: SparseLu,
    /// For each entry of each cell, its position among the factors, or one past those if its tap is a zero.
    positions: Vec<u32>,
    diagonal: Vec<u32>,
}

/// The last step, and buffers.
#[derive(Debug, Default)]
pub(super) struct Stages {
    first: Vec<f64>,
    slopes: Vec<f64>,
    factors: Vec<f64>,
    /// For each stage: the taps at which the rates were taken, and its k.
    taps: [Vec<f64>; STAGES.len()],
    values: [Vec<f64>; STAGES.len()],
    /// The changes in those k, or their adjoints.
    changes: [Vec<f64>; STAGES.len()],
    packed: Vec<f64>,
    gathered: Vec<f64>,
    /// The changes in the slopes, or their adjoints.
    of_slopes: Vec<f64>,
}

impl Stages {
    /// The error of each packed value in the last step.
    pub(super) fn errors(&self) -> &[f64] {
        let last = &self.values[STAGES.len() - 1];
        &last[..last.len().saturating_sub(1)]
    }
}

/// Adds the earlier `stages` to `sum`, each with its weight times `factor`.
fn add_stages(sum: &mut [f64], factor: f64, weights: &[f64], stages: &[Vec<f64>]) {
    for (weight, stage) in weights.iter().zip(stages) {
        add_long(sum, factor * weight, stage);
    }
}

fn add_long(sum: &mut [f64], factor: f64, values: &[f64]) {
    vectorised(
        #[inline(always)]
        || add_scaled(sum, factor, values),
    );
}

/// The scalars of a cell in a `stage`, given those of the step.
fn scalars_of(stage: &Stage, step: &[f64]) -> Vec<f64> {
    let mut own = step[1..].to_vec();
    own[0] += stage.share * step[0];
    own
}

impl ImplicitStep {
    pub(crate) fn new(rates: &CellTape, setting: &Setting, layout: Arc<Layout>) -> Result<Self> {
        let fields = setting.fields;
        let taps = Taps::new(rates, &setting.mesh, fields);
        let size = fields * taps.cells;
        let unmarked = rates.tape.unmarked();
        let mut entries = Vec::new();
        let slopes = Tape::record(unmarked.sizes()[0], |inputs| {
            let replay = unmarked.replay(inputs);
            let mut in_taps = Vec::new();
            let mut in_time = vec![Traced::from(0.0); fields];
            for (field, in_time) in in_time.iter_mut().enumerate() {
                for (input, slope) in replay.sparse_slopes(field) {
                    if input < taps.count {
                        entries.push(Entry { field, tap: input });
                        in_taps.push(slope);
                    } else if input == rates.time_input() {
                        *in_time = slope;
                    }
                }
            }
            [in_taps, in_time].concat()
        });
        let places = || {
            (0..taps.cells).flat_map(|cell| {
                let own = &taps.places[cell * taps.count..];
                entries
                    .iter()
                    .map(move |entry| (cell * fields + entry.field, own[entry.tap] as usize))
            })
        };
        let mut pattern = vec![Vec::new(); size.min(MOST_ENTRIES)];
        for (row, column) in places().filter(|(_, column)| *column < size && size <= MOST_ENTRIES) {
            pattern[row].push(column);
        }
        let lu = SparseLu::new(&pattern, MOST_ENTRIES)
            .filter(|_| size <= MOST_ENTRIES)
            .ok_or_else(|| {
                Error::input(format!(
                    "the factors of an implicit step on this grid have over {MOST_ENTRIES} entries"
                ))
                .with_help("use a coarser grid, or an explicit scheme")
                .about(Subject::Step)
            })?;
        let position =
            |(row, column)| if column < size { lu.position(row, column) } else { lu.len() } as u32;
        Ok(Self {
            unpacked: (0..size).map(|own| layout.position(own % fields, own / fields)).collect(),
            positions: places().map(position).collect(),
            diagonal: (0..size).map(|own| position((own, own))).collect(),
            rates: CellMap::new(rates.clone(), setting.varied.len()),
            slopes: CellMap::new(rates.with_tape(slopes), setting.varied.len()),
            reads_time: rates.tape.inputs_read().any(|input| input == rates.time_input()),
            layout,
            fields,
            taps,
            entries,
            lu,
        })
    }

    /// About how many explicit steps take as long as one of these.
    pub(crate) fn relative_work(&self) -> usize {
        20 + (self.lu.work() + 8 * self.lu.len()) / (8 * self.unpacked.len())
    }

    fn pack(&self, fields: &[f64], packed: &mut Vec<f64>) {
        packed.clear();
        packed.extend(self.unpacked.iter().map(|&place| fields[place]).chain([0.0]));
    }

    fn unpack(&self, packed: &[f64], fields: &mut [f64]) {
        for (&place, &value) in self.unpacked.iter().zip(packed) {
            fields[place] = value;
        }
    }

    fn slope_width(&self) -> usize {
        self.entries.len() + self.fields
    }

    /// Adds `factor` times the rates' slopes in time.
    fn add_drift(&self, sum: &mut [f64], factor: f64, slopes: &[f64]) {
        let cells = sum.chunks_exact_mut(self.fields).zip(slopes.chunks(self.slope_width()));
        if factor != 0.0 && self.reads_time {
            cells.for_each(|(sum, slopes)| add_scaled(sum, factor, &slopes[self.entries.len()..]));
        }
    }

    /// Turns the `right` side of a stage from the rates, or their changes, into the stage's k, or its change.
    fn solve(
        &self,
        stage: &Stage,
        h: f64,
        earlier: &[Vec<f64>],
        [slopes, factors]: [&[f64]; 2],
        right: &mut Vec<f64>,
    ) {
        right.iter_mut().for_each(|value| *value *= GAMMA * h);
        add_stages(right, GAMMA, stage.carried, earlier);
        self.add_drift(right, GAMMA * stage.drift * h * h, slopes);
        self.lu.solve(factors, right);
        right.push(0.0);
    }

    /// Finds every stage, and leaves the next state packed.
    fn take_stages(&self, scalars: &[f64], from: &[f64], stages: &mut Stages) {
        let Stages { first, slopes, factors, taps, values, packed, .. } = stages;
        let h = scalars[0];
        self.pack(from, first);
        self.taps.gather(first, &mut taps[0]);
        self.slopes.value(&self.taps, &scalars[1..], &taps[0], slopes);
        factors.clear();
        factors.resize(self.lu.len() + 1, 0.0);
        for &position in &self.diagonal {
            factors[position as usize] = 1.0;
        }
        for (positions, slopes) in
            self.positions.chunks(self.entries.len().max(1)).zip(slopes.chunks(self.slope_width()))
        {
            for (&position, slope) in positions.iter().zip(slopes) {
                factors[position as usize] -= GAMMA * h * slope;
            }
        }
        self.lu.factor(factors);
        for (index, stage) in STAGES.iter().enumerate() {
            let (earlier, own) = values.split_at_mut(index);
            packed.clone_from(first);
            add_stages(packed, 1.0, stage.state, earlier);
            self.taps.gather(packed, &mut taps[index]);
            self.rates.value(&self.taps, &scalars_of(stage, scalars), &taps[index], &mut own[0]);
            self.solve(stage, h, earlier, [slopes, factors], &mut own[0]);
        }
        add_long(packed, 1.0, &values[STAGES.len() - 1]);
    }

    /// Steps the fields, or the fields and their changes.
    pub(super) fn forward(
        &self,
        scalars: &[f64],
        from: &[f64],
        to: &mut [f64],
        stages: &mut Stages,
    ) {
        let size = self.fields * self.layout.length;
        self.take_stages(scalars, from, stages);
        self.unpack(&stages.packed, to);
        if from.len() > size {
            self.carry(scalars, &from[size..], stages);
            self.unpack(&stages.packed, &mut to[size..]);
        }
        self.layout.fill(to);
    }

    /// Carries a `change` over the step whose stages have been found, and leaves it packed.
    fn carry(&self, scalars: &[f64], change: &[f64], stages: &mut Stages) {
        let Stages { first, factors, taps, values, changes, packed, gathered, of_slopes, .. } =
            stages;
        self.pack(change, first);
        self.taps.gather(first, gathered);
        self.slopes.tangent(&self.taps, &scalars[1..], [&taps[0], gathered], of_slopes);
        for (index, stage) in STAGES.iter().enumerate() {
            let (earlier, own) = changes.split_at_mut(index);
            packed.clone_from(first);
            add_stages(packed, 1.0, stage.state, earlier);
            self.taps.gather(packed, gathered);
            self.rates.tangent(
                &self.taps,
                &scalars_of(stage, scalars),
                [&taps[index], gathered],
                &mut own[0],
            );
            // The matrix changes too.
            self.taps.gather(&values[index], gathered);
            let cells =
                own[0].chunks_exact_mut(self.fields).zip(of_slopes.chunks(self.slope_width()));
            for ((right, slopes), taps) in cells.zip(gathered.chunks(self.taps.count.max(1))) {
                for (entry, slope) in self.entries.iter().zip(slopes) {
                    right[entry.field] += slope * taps[entry.tap];
                }
            }
            self.solve(stage, scalars[0], earlier, [of_slopes, factors], &mut own[0]);
        }
        add_long(packed, 1.0, &changes[STAGES.len() - 1]);
    }

    /// Carries `costate`, whose ghosts are zero, back over the step `from` some fields. It adds the slopes in the
    /// unknown parameters to `sums`.
    pub(super) fn backward(
        &self,
        scalars: &[f64],
        from: &[f64],
        costate: &mut [f64],
        sums: &mut [f64],
        stages: &mut Stages,
    ) {
        self.take_stages(scalars, from, stages);
        let Stages { first, factors, taps, values, changes, packed, gathered, of_slopes, .. } =
            stages;
        let h = scalars[0];
        let size = self.unpacked.len();
        of_slopes.clear();
        of_slopes.resize(self.taps.cells * self.slope_width(), 0.0);
        // `packed` is the adjoint of the state at which a stage takes its rates. The last also leads to the end.
        self.pack(costate, packed);
        first.clear();
        first.resize(size + 1, 0.0);
        changes.iter_mut().for_each(|adjoint| adjoint.clone_from(first));
        changes[STAGES.len() - 1].clone_from(packed);
        for (index, stage) in STAGES.iter().enumerate().rev() {
            let (earlier, own) = changes.split_at_mut(index);
            let seeds = &mut own[0][..size];
            self.lu.solve_transposed(factors, seeds);
            for (adjoint, weight) in earlier.iter_mut().zip(stage.carried) {
                add_long(adjoint, GAMMA * weight, seeds);
            }
            seeds.iter_mut().for_each(|seed| *seed *= GAMMA * h);
            self.taps.gather(&values[index], gathered);
            for (cell, (adjoints, seeds)) in
                of_slopes.chunks_mut(self.slope_width()).zip(seeds.chunks(self.fields)).enumerate()
            {
                let (in_taps, in_time) = adjoints.split_at_mut(self.entries.len());
                for (adjoint, entry) in in_taps.iter_mut().zip(&self.entries) {
                    *adjoint += seeds[entry.field] * gathered[cell * self.taps.count + entry.tap];
                }
                if self.reads_time {
                    add_scaled(in_time, stage.drift * h, seeds);
                }
            }
            self.rates.pull_back(
                &self.taps,
                &scalars_of(stage, scalars),
                [&taps[index], seeds],
                [packed, sums],
                gathered,
            );
            add_long(first, 1.0, packed);
            for (adjoint, &weight) in earlier.iter_mut().zip(stage.state) {
                add_long(adjoint, weight, &packed[..size]);
            }
            packed.fill(0.0);
        }
        self.slopes.pull_back(
            &self.taps,
            &scalars[1..],
            [&taps[0], of_slopes],
            [first, sums],
            gathered,
        );
        self.unpack(first, costate);
    }
}

impl fmt::Debug for ImplicitStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ImplicitStep").field("entries", &self.lu.len()).finish_non_exhaustive()
    }
}
