//! One time step of some fields, with its tangent and its adjoint.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::cell_tape::{CellTape, Setting};
use super::layout::Layout;
use super::passes::{Buffer, Buffers, Recipe, stages};
use super::strips::Strips;
use super::unrolled::UnrolledStep;
use crate::ad::{LANES, Program, Routine};
use crate::dynamics::time::Scheme;

/// A thread is worth waking for this many values.
const THREAD_VALUES: usize = 8000;
/// Stages are kept up to this many numbers, which stay in the cache. Later steps recompute theirs.
const MOST_KEPT: usize = 1 << 18;

/// Its *scalars* are the length of the step, those of the cell, and for a tangent the changes in the unknown
/// parameters. A tangent's state is the fields, and then the changes in them.
#[derive(Debug)]
pub(crate) struct FieldStep {
    layout: Arc<Layout>,
    strips: Strips,
    recipe: Recipe,
    /// What the rates take from the cell alone, as fields.
    fixed: Vec<f64>,
    /// Without a tangent, and with one.
    buffers: [Buffers; 2],
    forward: [OnceLock<Vec<Program>>; 2],
    adjoint: OnceLock<Vec<Vec<Program>>>,
    /// For a small mesh: the whole step, without its tangent and with it.
    stepping: [Routine; 2],
    /// The same, writing every stage.
    keeping: Routine,
    /// Its adjoint, from the first state and from every stage.
    reversing: [Routine; 2],
}

/// What one step works in, kept for reuse. It serves no other step.
#[derive(Debug, Default)]
pub(crate) struct Workspace {
    /// A room for each thread, without a tangent and with one.
    rooms: [Vec<Room>; 2],
    costate: Vec<f64>,
    /// The stages of the first steps. It is empty if the step keeps none.
    kept: Option<Vec<f64>>,
    scratch: Vec<f64>,
}

#[derive(Debug)]
struct Room {
    memory: Vec<f64>,
    scratch: Vec<f64>,
    /// The strip whose fixed fields it holds.
    strip: Option<usize>,
    /// For each of its strips, the slopes in the unknown parameters.
    sums: Vec<f64>,
}

/// A strip in a room.
struct Strip<'a> {
    step: &'a FieldStep,
    index: usize,
    buffers: &'a Buffers,
    arena: &'a mut [f64],
    scratch: &'a mut Vec<f64>,
    sums: &'a mut Vec<f64>,
}

impl Strip<'_> {
    #[inline]
    fn field(&mut self, buffer: Buffer) -> &mut [f64] {
        &mut self.arena[self.buffers.at(buffer)..][..self.step.strips.layout.length]
    }

    /// Brings in one of some `whole` fields.
    #[inline]
    fn load(&mut self, buffer: Buffer, whole: &[f64], field: usize) {
        let FieldStep { strips, layout, .. } = self.step;
        let index = self.index;
        let whole = &whole[field * layout.length..][..layout.length];
        let own = self.field(buffer);
        if strips.count == 1 {
            return own.copy_from_slice(whole);
        }
        strips.cut(index, whole, own);
        if let Buffer::Stage(..) = buffer {
            strips.layout.fill_one(own);
        }
    }

    /// Computes the stages of some `passes`.
    #[inline]
    fn advance(&mut self, passes: &[Program], scalars: &[f64], from: &[f64]) {
        let layout = &self.step.strips.layout;
        for field in 0..self.buffers.width {
            self.load(Buffer::Stage(0, field), from, field);
        }
        for (stage, pass) in passes.iter().enumerate() {
            pass.run(scalars, self.arena, layout.length - 2 * layout.margin, self.scratch);
            for field in 0..self.buffers.width {
                layout.fill_one(self.field(Buffer::Stage(stage + 1, field)));
            }
        }
    }

    #[inline]
    fn reverse(&mut self, passes: &[Vec<Program>], scalars: &[f64], costate: &[f64]) {
        let FieldStep { strips, recipe, .. } = self.step;
        let first = self.sums.len();
        for field in 0..recipe.fields {
            self.load(Buffer::Adjoint(passes.len(), field), costate, field);
        }
        self.sums.resize(first + recipe.varied, 0.0);
        for (stage, passes) in passes.iter().enumerate().rev() {
            for pass in passes.iter() {
                pass.run(scalars, self.arena, strips.layout.length, self.scratch);
            }
            for field in 0..recipe.fields {
                strips.layout.fold_one(self.field(Buffer::Adjoint(stage, field)));
            }
            for parameter in 0..recipe.varied {
                let own = strips.own(self.index);
                self.sums[first + parameter] += sum(&self.field(Buffer::Share(parameter))[own]);
            }
        }
    }
}

/// In eight running sums.
fn sum(values: &[f64]) -> f64 {
    let (parts, rest) = values.as_chunks::<8>();
    let sums = parts
        .iter()
        .fold([0.0; 8], |sums, part| std::array::from_fn(|lane| sums[lane] + part[lane]));
    sums.iter().chain(rest).sum()
}

impl FieldStep {
    pub(crate) fn new(
        rates: &CellTape,
        setting: &Setting,
        scheme: Option<Scheme>,
        layout: Arc<Layout>,
    ) -> Self {
        let [fixed, tape] =
            rates.tape.hoisted(|input| (rates.taps.len()..rates.time_input()).contains(&input));
        // An adjoint's pass reads stages that have themselves been computed.
        let overlap = rates.reach().map(|reach| 2 * reach * stages(scheme).len());
        let strips = Strips::new(&setting.mesh, &layout, setting.fields, overlap);
        let recipe = Recipe {
            scheme,
            stages: stages(scheme),
            rates: rates.with_tape(tape),
            fixed: fixed.sizes()[1],
            fields: setting.fields,
            are_still: (0..setting.fields)
                .map(|field| {
                    scheme.is_some()
                        && field >= setting.states()
                        && setting.carried.slope_of(field).is_none()
                })
                .collect(),
            scalars: setting.scalars(),
            varied: setting.varied.len(),
        };
        Self {
            fixed: layout.padded(&rates.over(&fixed, &setting.mesh, &vec![0.0; setting.scalars()])),
            buffers: [false, true]
                .map(|has_tangent| Buffers::new(&recipe, &strips.layout, has_tangent)),
            layout,
            strips,
            recipe,
            forward: Default::default(),
            adjoint: OnceLock::new(),
            stepping: Default::default(),
            keeping: Routine::default(),
            reversing: Default::default(),
        }
    }

    /// Whether a step is shared out among threads.
    pub(crate) fn is_parallel(&self) -> bool {
        self.strips.count > 1 && self.recipe.fields * self.layout.length >= 2 * THREAD_VALUES
    }

    fn in_room<'a>(&'a self, room: &'a mut Room, buffers: &'a Buffers, index: usize) -> Strip<'a> {
        let Room { memory, scratch, strip, sums } = room;
        let skipped = (memory.as_ptr() as usize / size_of::<f64>()).wrapping_neg() % LANES;
        let mut own =
            Strip { step: self, index, buffers, arena: &mut memory[skipped..], scratch, sums };
        if strip.replace(index) != Some(index) {
            for field in 0..self.recipe.fixed {
                own.load(Buffer::Fixed(field), &self.fixed, field);
            }
        }
        own
    }

    /// Does some `work` in each strip, and puts the `result` for each field together in `out`.
    #[inline]
    fn in_strips(
        &self,
        buffers: &Buffers,
        rooms: &mut Vec<Room>,
        work: impl Fn(&mut Strip<'_>) + Sync,
        result: impl Fn(usize) -> Buffer + Sync,
        out: &mut [f64],
    ) {
        let Self { strips, layout, .. } = self;
        let length = self.layout.length;
        if rooms.is_empty() {
            let threads = if self.is_parallel() {
                rayon::current_num_threads().min(out.len() / THREAD_VALUES)
            } else {
                1
            };
            let room = || Room {
                memory: vec![0.0; buffers.size() + LANES],
                scratch: Vec::new(),
                strip: None,
                sums: Vec::new(),
            };
            rooms.resize_with(threads.min(strips.count), room);
        }
        if strips.count == 1 {
            let mut strip = self.in_room(&mut rooms[0], buffers, 0);
            work(&mut strip);
            return (0..buffers.width).for_each(|field| {
                out[field * length..][..length].copy_from_slice(strip.field(result(field)))
            });
        }
        let count = rooms.len();
        let share = |room: usize| room * strips.count / count..(room + 1) * strips.count / count;
        let mut parts = Vec::from_iter(rooms.iter_mut().map(|room| (room, Vec::new())));
        for field in out.chunks_exact_mut(layout.length) {
            let mut rest = &mut field[strips.in_whole(0..strips.count)];
            for (room, (_, own)) in parts.iter_mut().enumerate() {
                own.extend(rest.split_off_mut(..strips.in_whole(share(room)).len()));
            }
        }
        let run = |(index, (room, mut fields)): (usize, (&mut Room, Vec<&mut [f64]>))| {
            for index in share(index) {
                let mut strip = self.in_room(room, buffers, index);
                let own = strips.own(index);
                work(&mut strip);
                for (field, rest) in fields.iter_mut().enumerate() {
                    if let Some(part) = rest.split_off_mut(..own.len()) {
                        part.copy_from_slice(&strip.field(result(field))[own.clone()]);
                    }
                }
            }
        };
        if count == 1 {
            parts.into_iter().enumerate().for_each(run)
        } else {
            parts.into_par_iter().enumerate().for_each(run)
        }
    }

    fn passes(&self, kind: usize) -> &[Program] {
        self.forward[kind]
            .get_or_init(|| self.recipe.forward(&self.strips.layout, self.buffers[kind]))
    }

    fn adjoints(&self) -> &[Vec<Program>] {
        self.adjoint.get_or_init(|| self.recipe.adjoint(&self.strips.layout, self.buffers[0]))
    }

    fn unrolled(&self, kind: usize) -> UnrolledStep<'_> {
        UnrolledStep::new(&self.layout, &self.recipe, &self.buffers[kind])
    }

    /// Where the stages of the step with this `number` lie, if they are `kept`. Vectors there are aligned.
    #[inline]
    fn row(&self, kept: &[f64], number: usize) -> Option<Range<usize>> {
        let width = self.recipe.stages.len() * self.recipe.fields * self.layout.length;
        let first = kept.as_ptr().align_offset(size_of::<[f64; LANES]>()) % LANES + number * width;
        (first + width <= kept.len()).then_some(first..first + width)
    }

    /// Steps the fields, and on a small mesh keeps the stages for the adjoint of the step with this `number`.
    pub(crate) fn forward_keeping(
        &self,
        number: usize,
        scalars: &[f64],
        from: &[f64],
        to: &mut [f64],
        workspace: &mut Workspace,
    ) {
        let Workspace { kept, scratch, .. } = &mut *workspace;
        let passes = self.passes(0);
        let kept = kept.get_or_insert_with(|| {
            vec![0.0; if self.strips.count == 1 && passes.len() > 1 { MOST_KEPT } else { 0 }]
        });
        if let Some(row) = self.row(kept, number) {
            let actions =
                || self.unrolled(0).advance(passes).write_stages(passes.len(), passes.len());
            if self.keeping.run(
                actions,
                [scalars, from, &[], &self.fixed],
                [to, &mut kept[row]],
                scratch,
            ) {
                return;
            }
            *kept = Vec::new();
        }
        self.forward(scalars, from, to, workspace);
    }

    /// Steps the fields, or the fields and their changes.
    pub(crate) fn forward(
        &self,
        scalars: &[f64],
        from: &[f64],
        to: &mut [f64],
        workspace: &mut Workspace,
    ) {
        let kind = usize::from(from.len() > self.recipe.fields * self.layout.length);
        let passes = self.passes(kind);
        let read = [scalars, from, &[], &self.fixed];
        if self.strips.count == 1
            && self.stepping[kind].run(
                || self.unrolled(kind).advance(passes).write_stages(passes.len(), 0),
                read,
                [to, &mut []],
                &mut workspace.scratch,
            )
        {
            return;
        }
        self.in_strips(
            &self.buffers[kind],
            &mut workspace.rooms[kind],
            |strip| strip.advance(passes, scalars, from),
            |field| Buffer::Stage(passes.len(), field),
            to,
        );
        if self.strips.count > 1 {
            self.layout.fill(to);
        }
    }

    /// Carries `costate`, whose ghosts are zero, back over the step `from` some fields. It adds the slopes in
    /// the unknown parameters to `sums`. The `number` is for a step that `forward_keeping` last took from them.
    pub(crate) fn backward(
        &self,
        number: Option<usize>,
        scalars: &[f64],
        from: &[f64],
        costate: &mut Vec<f64>,
        sums: &mut [f64],
        workspace: &mut Workspace,
    ) {
        let Workspace { rooms: [rooms, _], costate: earlier, kept, scratch } = workspace;
        let buffers = &self.buffers[0];
        let passes = self.passes(0);
        let adjoints = self.adjoints();
        let size = costate.len();
        let passes = &passes[..passes.len() - 1];
        let length = self.layout.length;
        if self.strips.count == 1 {
            earlier.resize(size + adjoints.len() * sums.len() * length, 0.0);
            let kept = kept
                .as_ref()
                .zip(number)
                .and_then(|(kept, number)| Some(&kept[self.row(kept, number)?]));
            let actions = || match kept {
                Some(_) => self.unrolled(0).recall(adjoints.len()).reverse(adjoints),
                None => self.unrolled(0).advance(passes).reverse(adjoints),
            };
            let read = [scalars, kept.unwrap_or(from), costate, &self.fixed];
            if self.reversing[usize::from(kept.is_some())].run(
                actions,
                read,
                [earlier, &mut []],
                scratch,
            ) {
                for (parameter, total) in sums.iter_mut().enumerate() {
                    let shares =
                        earlier[size..].chunks(length).skip(parameter).step_by(self.recipe.varied);
                    *total +=
                        shares.fold(0.0, |total, shares| total + sum(&shares[self.strips.own(0)]));
                }
                earlier.truncate(size);
                return std::mem::swap(costate, earlier);
            }
        }
        earlier.resize(size, 0.0);
        let work = |strip: &mut Strip<'_>| {
            strip.advance(passes, scalars, from);
            strip.reverse(adjoints, scalars, costate);
        };
        self.in_strips(buffers, rooms, work, |field| Buffer::Adjoint(0, field), earlier);
        std::mem::swap(costate, earlier);
        for (parameter, share) in
            (0..sums.len()).cycle().zip(rooms.iter_mut().flat_map(|room| room.sums.drain(..)))
        {
            sums[parameter] += share;
        }
    }
}
