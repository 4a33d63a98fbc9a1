//! The stages of a time scheme as passes over a strip of fields, with their tangents and adjoints.
//!
//! A stage is a weighted sum of the earlier stages, plus a multiple of the rates at the latest. The
//! adjoint of a pass gathers: each cell works out what its neighbours owe it.

use super::mesh::Layout;
use super::stencil::CellTape;
use crate::ad::{LANES, Program, Source, Traced};
use crate::dynamics::time::Scheme;

/// The weights of the stages so far, the multiple of the step on the rates, and the share of the step at
/// which they are taken.
type Stage = (&'static [f64], f64, f64);

pub(crate) fn stages(scheme: Option<Scheme>) -> &'static [Stage] {
    const THIRD: f64 = 1.0 / 3.0;
    match scheme {
        None => &[(&[0.0], 1.0, 0.0)],
        Some(Scheme::Euler) => &[(&[1.0], 1.0, 0.0)],
        Some(Scheme::Midpoint) => &[(&[1.0], 0.5, 0.0), (&[1.0, 0.0], 1.0, 0.5)],
        Some(Scheme::Rk4) => &[
            (&[1.0], 0.5, 0.0),
            (&[1.0, 0.0], 0.5, 0.5),
            (&[1.0, 0.0, 0.0], 1.0, 0.5),
            (&[-THIRD, THIRD, 2.0 * THIRD, THIRD], 1.0 / 6.0, 1.0),
        ],
    }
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
    /// Its last inputs are the fixed fields.
    pub rates: CellTape,
    pub fixed: usize,
    pub fields: usize,
    pub scalars: usize,
    pub varied: usize,
}

/// Where each buffer begins in a strip's arena.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Buffers {
    /// The position of the first, the distance to the next, and what aligns a stage's first cell.
    spacing: [usize; 3],
    /// The first buffer of the stages, of the adjoints and of the shares, and the end.
    firsts: [usize; 4],
    /// The fields in a stage.
    pub width: usize,
}

impl Buffers {
    /// Zeros lie between the buffers, since an adjoint reads twice as far as the rates do.
    pub(crate) fn new(recipe: &Recipe, layout: &Layout, has_tangent: bool) -> Self {
        let (count, gap) = (
            stages(recipe.scheme).len() + 1,
            (2 * layout.margin + 2 * LANES).next_multiple_of(LANES),
        );
        let [adjoints, shares] = [1, 2].map(|sets| recipe.fixed + sets * count * recipe.fields);
        Self {
            spacing: [
                gap,
                layout.length.next_multiple_of(LANES) + gap,
                layout.margin.wrapping_neg() % LANES,
            ],
            firsts: [
                recipe.fixed,
                adjoints,
                shares,
                shares + recipe.varied + recipe.rates.taps.len(),
            ],
            width: recipe.fields * (1 + usize::from(has_tangent)),
        }
    }

    #[inline]
    pub(crate) fn at(&self, buffer: Buffer) -> usize {
        let ([first, pitch, shift], [stages, adjoints, shares, _]) = (self.spacing, self.firsts);
        first
            + match buffer {
                Buffer::Fixed(index) => index * pitch + shift,
                Buffer::Stage(stage, field) => {
                    (stages + stage * self.width + field) * pitch + shift
                }
                Buffer::Adjoint(stage, field) => (adjoints + stage * self.width + field) * pitch,
                Buffer::Share(index) => (shares + index) * pitch,
            }
    }

    pub(crate) fn size(&self) -> usize {
        self.spacing[0] + self.firsts[3] * self.spacing[1]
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
        let multiple = stages(self.recipe.scheme)[self.stage].1;
        if self.recipe.scheme.is_some() { multiple * self.scalar(0) } else { multiple.into() }
    }

    /// The taps of the cell at `offset`, among the fields from `first` on.
    fn taps(&self, first: usize, offset: isize) -> impl Iterator<Item = Traced<'a>> {
        self.recipe.rates.taps.iter().map(move |&(field, own)| {
            self.get(Buffer::Stage(self.stage, first + field), offset + self.layout.offset(own))
        })
    }

    /// The inputs of the rates in that cell. Its numbers are not read, since what needs them is fixed.
    fn inputs(&self, offset: isize) -> Vec<Traced<'a>> {
        let share = stages(self.recipe.scheme)[self.stage].2;
        let time =
            if share == 0.0 { self.scalar(1) } else { self.scalar(1) + share * self.scalar(0) };
        let scalars = (2..=self.recipe.scalars).map(|index| self.scalar(index));
        let fixed = (0..self.recipe.fixed).map(|index| self.get(Buffer::Fixed(index), offset));
        self.taps(0, offset).chain([time; 3]).chain(scalars).chain(fixed).collect()
    }

    fn first_parameter(&self) -> usize {
        self.recipe.rates.taps.len() + 2 + self.recipe.scalars - self.recipe.varied
    }

    fn forward(&self) -> Vec<Traced<'a>> {
        let (Recipe { rates, fields, scalars, varied, scheme, .. }, cell) =
            (self.recipe, self.layout.margin as isize);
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
                stages(*scheme)[self.stage].0.iter().enumerate().map(move |(stage, &weight)| {
                    (weight, self.get(Buffer::Stage(stage, field), cell))
                })
            };
        all.into_iter()
            .enumerate()
            .map(|(field, rate)| weighted(earlier(field), self.factor() * rate))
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
            let later = stages(self.recipe.scheme).iter().enumerate().skip(self.stage);
            weighted(
                later.map(|(stage, (weights, ..))| {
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
        (0..stages(self.scheme).len())
            .map(|stage| self.record(layout, buffers, stage, sinks(stage), |own| own.forward()))
            .collect()
    }

    /// The passes that reverse each of those. Their lanes cover the ghosts too.
    ///
    /// One pass repeats what its neighbours' shares have in common. Where that is much, a first pass stores
    /// the shares and a second adds them up.
    pub(crate) fn adjoint(&self, layout: &Layout, buffers: Buffers) -> Vec<Vec<Program>> {
        let (taps, shares) = (self.rates.taps.len(), |count: usize| {
            (0..count).map(|index| buffers.at(Buffer::Share(index)))
        });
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
            if together.work() <= apart.iter().map(Program::work).sum() {
                vec![together]
            } else {
                apart
            }
        };
        (0..stages(self.scheme).len()).map(passes).collect()
    }
}
