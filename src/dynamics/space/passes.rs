//! The stages of a time scheme as passes over a strip of fields, with their tangents and adjoints.
//!
//! A stage is a weighted sum of the earlier stages, plus a multiple of the rates at the latest. The
//! adjoint of a pass gathers: each cell works out what its neighbours owe it.

use super::cell_tape::CellTape;
use super::layout::Layout;
use crate::ad::{LANES, Program, Source, Traced};
use crate::dynamics::time::{Scheme, Tableau};
use crate::linalg::unit_vector;

/// A pass, in the form of Shu and Osher (1988), which keeps the stages' fields and none of their rates.
#[derive(Debug)]
pub(crate) struct Stage {
    /// The weight of each stage so far.
    weights: Vec<f64>,
    /// The multiple of the step on the rates.
    multiple: f64,
    /// The share of the step at which they are taken.
    share: f64,
}

pub(crate) fn stages(scheme: Option<Scheme>) -> Vec<Stage> {
    let Some(Tableau { shares, weights, divisor }) = scheme.and_then(Scheme::tableau) else {
        return vec![Stage { weights: vec![0.0], multiple: 1.0, share: 0.0 }];
    };
    let last = shares.len() - 1;
    let from_start = |stage: usize| Stage {
        weights: unit_vector(stage + 1, 0),
        multiple: shares[stage + 1],
        share: shares[stage],
    };
    // An earlier rate is how far the next stage has moved from the start, over its share of the step.
    let later =
        Vec::from_iter(weights.iter().zip(&shares[1..]).map(|(weight, share)| weight / share));
    let first = divisor - later.iter().sum::<f64>();
    let weights = [first].into_iter().chain(later).map(|weight| weight / divisor).collect();
    let closing = Stage { weights, multiple: 1.0 / divisor, share: shares[last] };
    (0..last).map(from_start).chain([closing]).collect()
}

/// Σ weight × term + `last`, without the work for a weight of 0, or for one that is repeated.
fn weighted<'a>(terms: impl Iterator<Item = (f64, Traced<'a>)>, last: Traced<'a>) -> Traced<'a> {
    let mut terms = Vec::from_iter(terms.filter(|(weight, _)| *weight != 0.0));
    terms.sort_by(|a, b| a.0.abs().total_cmp(&b.0.abs()));
    let signed = |&(weight, term): &(f64, Traced<'a>)| if weight < 0.0 { -term } else { term };
    let alike = terms.chunk_by(|a, b| a.0.abs() == b.0.abs());
    alike
        .map(|alike| alike[0].0.abs() * alike.iter().map(signed).sum::<Traced<'a>>())
        .chain([last])
        .sum()
}

/// A field of a strip.
#[derive(Clone, Copy)]
pub(crate) enum Buffer {
    /// Something that depends on the cell alone.
    Fixed(usize),
    /// A stage and a field. The changes in the fields count on from those.
    Stage(usize, usize),
    Adjoint(usize, usize),
    /// What the adjoint of a pass gives to an unknown parameter or, past those, to a tap.
    Share(usize),
}

/// What the passes are recorded from. Their *scalars* are the length of the step, those of the cell, and
/// for a tangent the changes in the unknown parameters.
#[derive(Debug)]
pub(crate) struct Recipe {
    pub scheme: Option<Scheme>,
    pub stages: Vec<Stage>,
    /// Its last inputs are the fixed fields.
    pub rates: CellTape,
    pub fixed: usize,
    pub fields: usize,
    /// For each, whether it has no rate. It is then copied, so that it gathers no round-off.
    pub are_still: Vec<bool>,
    pub scalars: usize,
    pub varied: usize,
}

/// Where each buffer begins in a strip's arena.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Buffers {
    /// The position of the first.
    origin: usize,
    /// The distance from one to the next.
    pitch: usize,
    /// What aligns a stage's first cell.
    shift: usize,
    first_stage: usize,
    first_adjoint: usize,
    first_share: usize,
    count: usize,
    /// The fields in a stage.
    pub width: usize,
}

impl Buffers {
    /// Zeros lie between the buffers, since an adjoint reads twice as far as the rates do.
    pub(crate) fn new(recipe: &Recipe, layout: &Layout, has_tangent: bool) -> Self {
        let count = recipe.stages.len() + 1;
        let gap = (2 * layout.margin + 2 * LANES).next_multiple_of(LANES);
        let [adjoints, shares] = [1, 2].map(|sets| recipe.fixed + sets * count * recipe.fields);
        Self {
            origin: gap,
            pitch: layout.length.next_multiple_of(LANES) + gap,
            shift: layout.margin.wrapping_neg() % LANES,
            first_stage: recipe.fixed,
            first_adjoint: adjoints,
            first_share: shares,
            count: shares + recipe.varied + recipe.rates.taps.len(),
            width: recipe.fields * (1 + usize::from(has_tangent)),
        }
    }

    #[inline]
    pub(crate) fn at(&self, buffer: Buffer) -> usize {
        let Self { origin, pitch, shift, first_stage, first_adjoint, first_share, .. } = *self;
        origin
            + match buffer {
                Buffer::Fixed(index) => index * pitch + shift,
                Buffer::Stage(stage, field) => {
                    (first_stage + stage * self.width + field) * pitch + shift
                }
                Buffer::Adjoint(stage, field) => {
                    (first_adjoint + stage * self.width + field) * pitch
                }
                Buffer::Share(index) => (first_share + index) * pitch,
            }
    }

    pub(crate) fn size(&self) -> usize {
        self.origin + self.count * self.pitch
    }
}

/// Reads a strip, while one of its passes is recorded.
struct Reader<'a, 'b> {
    recipe: &'b Recipe,
    layout: &'b Layout,
    buffers: Buffers,
    read: &'b dyn Fn(Source) -> Traced<'a>,
    stage: usize,
}

impl<'a> Reader<'a, '_> {
    /// A buffer, this far from the position of the lane.
    fn get(&self, buffer: Buffer, offset: isize) -> Traced<'a> {
        (self.read)(Source::Array(self.buffers.at(buffer).wrapping_add_signed(offset)))
    }

    fn scalar(&self, index: usize) -> Traced<'a> {
        (self.read)(Source::Scalar(index))
    }

    /// What the rates are multiplied by.
    fn factor(&self) -> Traced<'a> {
        let multiple = self.recipe.stages[self.stage].multiple;
        if self.recipe.scheme.is_some() { multiple * self.scalar(0) } else { multiple.into() }
    }

    /// The taps of the cell at `offset`, among the fields from `first` on.
    fn taps(&self, first: usize, offset: isize) -> impl Iterator<Item = Traced<'a>> {
        self.recipe.rates.taps.iter().map(move |&(field, own)| {
            self.get(Buffer::Stage(self.stage, first + field), offset + self.layout.offset(own))
        })
    }

    /// The inputs of the rates in that cell. Its locals are not read, since what needs them is fixed.
    fn inputs(&self, offset: isize) -> Vec<Traced<'a>> {
        let share = self.recipe.stages[self.stage].share;
        let time =
            if share == 0.0 { self.scalar(1) } else { self.scalar(1) + share * self.scalar(0) };
        let scalars = (2..=self.recipe.scalars).map(|index| self.scalar(index));
        let fixed = (0..self.recipe.fixed).map(|index| self.get(Buffer::Fixed(index), offset));
        let unread = std::iter::repeat_n(time, self.recipe.rates.local_count());
        self.taps(0, offset).chain(unread).chain([time]).chain(scalars).chain(fixed).collect()
    }

    fn first_parameter(&self) -> usize {
        self.recipe.rates.time_input() + self.recipe.scalars - self.recipe.varied
    }

    fn forward(&self) -> Vec<Traced<'a>> {
        let Recipe { rates, fields, scalars, varied, stages, .. } = self.recipe;
        let cell = self.layout.margin as isize;
        let inputs = self.inputs(cell);
        let mut all = rates.tape.replay(&inputs).outputs();
        if self.buffers.width > *fields {
            let parameters = (0..*varied)
                .map(|index| (self.first_parameter() + index, self.scalar(scalars + 1 + index)));
            all.extend(
                rates
                    .tape
                    .push_forward(&inputs, self.taps(*fields, cell).enumerate().chain(parameters)),
            );
        }
        let earlier =
            |field: usize| {
                stages[self.stage].weights.iter().enumerate().map(move |(stage, &weight)| {
                    (weight, self.get(Buffer::Stage(stage, field), cell))
                })
            };
        all.into_iter()
            .enumerate()
            .map(|(field, rate)| match self.recipe.are_still[field % fields] {
                true => self.get(Buffer::Stage(0, field), cell),
                false => weighted(earlier(field), self.factor() * rate),
            })
            .collect()
    }

    /// What the adjoint of the rates in the cell at `offset` gives to each of their inputs.
    fn shares(&self, offset: isize) -> Vec<Traced<'a>> {
        let seeds = (0..self.recipe.fields)
            .map(|field| (field, self.get(Buffer::Adjoint(self.stage + 1, field), offset)));
        self.recipe.rates.tape.replay(&self.inputs(offset)).pull_back(seeds)
    }

    fn parameter_shares(&self) -> Vec<Traced<'a>> {
        self.shares(0)[self.first_parameter()..][..self.recipe.varied]
            .iter()
            .map(|&share| self.factor() * share)
            .collect()
    }

    /// The adjoint of each field, given the `share` of a tap in the cell at an offset.
    fn gathered(&self, share: impl Fn(usize, isize) -> Traced<'a>) -> Vec<Traced<'a>> {
        let adjoint = |field: usize| {
            let taps = self.recipe.rates.taps.iter().enumerate().filter(|(_, tap)| tap.0 == field);
            let owed: Traced<'a> =
                taps.map(|(tap, &(_, offset))| share(tap, -self.layout.offset(offset))).sum();
            let later = self.recipe.stages.iter().enumerate().skip(self.stage);
            weighted(
                later.map(|(stage, Stage { weights, .. })| {
                    (weights[self.stage], self.get(Buffer::Adjoint(stage + 1, field), 0))
                }),
                self.factor() * owed,
            )
        };
        (0..self.recipe.fields).map(adjoint).collect()
    }
}

impl Recipe {
    fn record(
        &self,
        layout: &Layout,
        buffers: Buffers,
        stage: usize,
        sinks: Vec<usize>,
        body: impl for<'a> FnOnce(&Reader<'a, '_>) -> Vec<Traced<'a>>,
    ) -> Program {
        Program::record(sinks, |read, _| {
            body(&Reader { recipe: self, layout, buffers, read, stage })
        })
    }

    /// The pass from each stage to the next. Its lanes run from the first cell to the last.
    pub(crate) fn forward(&self, layout: &Layout, buffers: Buffers) -> Vec<Program> {
        let sinks = |stage: usize| {
            (0..buffers.width)
                .map(|field| buffers.at(Buffer::Stage(stage + 1, field)) + layout.margin)
                .collect()
        };
        (0..self.stages.len())
            .map(|stage| self.record(layout, buffers, stage, sinks(stage), |own| own.forward()))
            .collect()
    }

    /// The passes that reverse each of those. Their lanes cover the ghosts too.
    ///
    /// One pass repeats what its neighbours' shares have in common. Where that is much, a first pass stores
    /// the shares and a second adds them up.
    pub(crate) fn adjoint(&self, layout: &Layout, buffers: Buffers) -> Vec<Vec<Program>> {
        let taps = self.rates.taps.len();
        let shares = |count: usize| (0..count).map(|index| buffers.at(Buffer::Share(index)));
        let passes = |stage: usize| {
            let adjoints =
                || (0..self.fields).map(|field| buffers.at(Buffer::Adjoint(stage, field)));
            let together = self.record(
                layout,
                buffers,
                stage,
                adjoints().chain(shares(self.varied)).collect(),
                |own| {
                    [own.gathered(|tap, offset| own.shares(offset)[tap]), own.parameter_shares()]
                        .concat()
                },
            );
            let apart = vec![
                self.record(layout, buffers, stage, shares(self.varied + taps).collect(), |own| {
                    [&own.parameter_shares(), &own.shares(0)[..taps]].concat()
                }),
                self.record(layout, buffers, stage, adjoints().collect(), |own| {
                    own.gathered(|tap, offset| own.get(Buffer::Share(self.varied + tap), offset))
                }),
            ];
            if together.lanes.work() <= apart.iter().map(|program| program.lanes.work()).sum() {
                vec![together]
            } else {
                apart
            }
        };
        (0..self.stages.len()).map(passes).collect()
    }
}
