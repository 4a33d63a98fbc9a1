//! One time step of some fields, with its tangent and its adjoint.
//!
//! Each stage of the scheme is one pass over the mesh: a weighted sum of the earlier stages, plus a
//! multiple of the rates at the latest. The adjoint recomputes the stages and reverses each pass. A
//! pass is cut into parts that depend on the mesh alone, so threads do not change the result.

use std::cell::RefCell;
use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::Scheme;
use super::mesh::Layout;
use super::stencil::{CellTape, Setting};
use crate::ad::{Program, Sink, Source, Tape, Traced};

/// A part of a pass has about this many lanes.
const PART: usize = 6000;

/// The weights of the stages so far, the multiple of the step on the rates, and the share of the step
/// at which they are taken.
type Stage = (&'static [f64], f64, f64);

fn stages(scheme: Option<Scheme>) -> &'static [Stage] {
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

/// Σ weight × term, without the work for a weight of 0, or for one that is repeated.
fn weighted<'a>(terms: impl Iterator<Item = (f64, Traced<'a>)>) -> Option<Traced<'a>> {
    let mut terms = Vec::from_iter(terms.filter(|(weight, _)| *weight != 0.0));
    terms.sort_by(|a, b| a.0.abs().total_cmp(&b.0.abs()));
    let alike = terms.chunk_by(|a, b| a.0.abs() == b.0.abs());
    let signed = |&(weight, term): &(f64, Traced<'a>)| if weight < 0.0 { -term } else { term };
    alike
        .map(|alike| alike[0].0.abs() * alike.iter().map(signed).sum::<Traced<'a>>())
        .reduce(|a, b| a + b)
}

/// Its *scalars* are the length of the step, those of the cell, and for a tangent the changes in the
/// unknown parameters. A tangent's state is the fields, and then the changes in them.
#[derive(Debug)]
pub(crate) struct FieldStep {
    pub layout: Arc<Layout>,
    scheme: Option<Scheme>,
    /// Without what depends on the cell alone, which it takes as further inputs.
    rates: CellTape,
    /// Those inputs, as fields.
    fixed: Vec<f64>,
    fields: usize,
    scalars: usize,
    varied: usize,
    /// The passes of the step, of its tangent and of its adjoint.
    programs: [OnceLock<Vec<Program>>; 3],
}

/// The stages of a step and of its adjoint, kept for reuse.
#[derive(Debug, Default)]
pub(crate) struct Stages(Vec<Vec<f64>>, Vec<Vec<f64>>);

thread_local! {
    static SUMS: RefCell<Vec<f64>> = RefCell::default();
}

impl FieldStep {
    pub(crate) fn new(
        rates: &CellTape,
        setting: &Setting,
        scheme: Option<Scheme>,
        layout: Arc<Layout>,
    ) -> Self {
        let [fixed, tape] =
            rates.tape.hoisted(|input| (rates.taps.len()..rates.taps.len() + 2).contains(&input));
        let fixed =
            layout.padded(&rates.over(&fixed, &setting.mesh, &vec![0.0; setting.scalars()]));
        let (fields, scalars, varied) = (setting.fields, setting.scalars(), setting.varied.len());
        Self {
            layout,
            scheme,
            rates: CellTape { tape, taps: rates.taps.clone() },
            fixed,
            fields,
            scalars,
            varied,
            programs: Default::default(),
        }
    }

    /// Records a pass. Its arrays are the fixed fields, and then `buffers` of `width` fields each.
    ///
    /// `body` receives the multiple of the rates, the inputs of the rates at `buffer`, the same taps in
    /// that buffer's second half, the changes in the parameters, and each field in its own cell.
    fn record(
        &self,
        (_, multiple, share): Stage,
        [buffer, buffers, width]: [usize; 3],
        sinks: &[Sink],
        body: impl for<'a> FnOnce(Traced<'a>, [&[Traced<'a>]; 4]) -> Vec<Traced<'a>>,
    ) -> Program {
        let (taps, fixed) = (&self.rates.taps, self.fixed.len() / self.layout.length);
        let tapped = |first: usize| {
            taps.iter().map(move |&(field, offset)| {
                Source::Array(fixed + buffer * width + first + field, self.layout.offset(offset))
            })
        };
        let scalars = [0, 0].into_iter().chain(1..=self.scalars).map(Source::Scalar);
        let rest = (1..=self.varied)
            .map(|index| Source::Scalar(self.scalars + index))
            .chain((0..buffers * width).map(|array| Source::Array(fixed + array, 0)));
        let sources = Vec::from_iter(
            tapped(0)
                .chain(scalars)
                .chain((0..fixed).map(|array| Source::Array(array, 0)))
                .chain(tapped(width - self.fields))
                .chain(rest),
        );
        let tape = Tape::record(sources.len(), |inputs| {
            let (own, rest) = inputs.split_at(self.rates.tape.sizes()[0]);
            let (tangents, rest) = rest.split_at(taps.len());
            // The cell's numbers have been hoisted, and the step's length stands in their place.
            let (length, mut own) = (own[taps.len()], own.to_vec());
            if share != 0.0 {
                own[taps.len() + 2] += share * length;
            }
            let factor = if self.scheme.is_some() { multiple * length } else { multiple.into() };
            body(factor, [&own, tangents, &rest[..self.varied], &rest[self.varied..]])
        });
        // A change in the parameters is read only by a tangent, whose scalars have it.
        let is_read = Vec::from_iter(tape.inputs_read());
        let sources = sources.into_iter().enumerate().map(|(input, source)| {
            if is_read.contains(&input) { source } else { Source::Scalar(0) }
        });
        Program::new(tape, sources.collect(), sinks)
    }

    /// The position of the first unknown parameter among the inputs of the rates.
    fn first_parameter(&self) -> usize {
        self.rates.taps.len() + 2 + self.scalars - self.varied
    }

    fn forward_passes(&self, has_tangent: bool) -> &[Program] {
        let width = self.fields * (1 + usize::from(has_tangent));
        let pass = |(index, &stage): (usize, &Stage)| {
            self.record(
                stage,
                [index, index + 1, width],
                &Vec::from_iter((0..width).map(Sink::Store)),
                |factor, [inputs, taps, parameters, own]| {
                    let mut rates = self.rates.tape.replay(inputs).outputs();
                    if has_tangent {
                        let changes = taps
                            .iter()
                            .copied()
                            .enumerate()
                            .chain((self.first_parameter()..).zip(parameters.iter().copied()));
                        rates.extend(self.rates.tape.push_forward(inputs, changes));
                    }
                    let earlier = |field: usize| {
                        weighted(
                            stage
                                .0
                                .iter()
                                .copied()
                                .zip(own[field..].iter().step_by(width).copied()),
                        )
                    };
                    rates
                        .into_iter()
                        .enumerate()
                        .map(|(field, rate)| {
                            earlier(field).map_or(factor * rate, |sum| sum + factor * rate)
                        })
                        .collect()
                },
            )
        };
        self.programs[usize::from(has_tangent)]
            .get_or_init(|| stages(self.scheme).iter().enumerate().map(pass).collect())
    }

    /// The pass for a stage reads that stage, and the adjoints of the later ones from the last back.
    fn adjoint_passes(&self) -> &[Program] {
        let (all, taps, fields) = (stages(self.scheme), &self.rates.taps, self.fields);
        let beside = || taps.iter().enumerate().filter(|(_, (_, offset))| *offset != [0, 0]);
        let sinks = (0..fields).map(|field| Sink::Add(field, 0)).chain(
            beside().map(|(_, &(field, offset))| Sink::Add(field, self.layout.offset(offset))),
        );
        let sinks = Vec::from_iter(sinks.chain((0..self.varied).map(Sink::Sum)));
        let pass = |(index, &stage): (usize, &Stage)| {
            self.record(
                stage,
                [0, 1 + all.len() - index, fields],
                &sinks,
                |factor, [inputs, _, _, own]| {
                    let seeds = own[own.len() - fields..].iter().map(|&adjoint| factor * adjoint);
                    let shares = self.rates.tape.replay(inputs).pull_back(seeds.enumerate());
                    let in_place = (0..fields).map(|field| {
                        let later = all[index..]
                            .iter()
                            .rev()
                            .map(|stage| stage.0[index])
                            .zip(own[fields + field..].iter().step_by(fields).copied());
                        weighted(later)
                            .into_iter()
                            .chain(
                                taps.iter()
                                    .position(|tap| *tap == (field, [0, 0]))
                                    .map(|tap| shares[tap]),
                            )
                            .sum()
                    });
                    in_place
                        .chain(beside().map(|(tap, _)| shares[tap]))
                        .chain(shares[self.first_parameter()..][..self.varied].iter().copied())
                        .collect()
                },
            )
        };
        self.programs[2].get_or_init(|| all.iter().enumerate().map(pass).collect())
    }

    /// Runs `work` on each part of the fields in `out`, given the arrays and the part's lanes.
    fn in_parts<'a, T: Send>(
        &'a self,
        buffers: impl Iterator<Item = &'a [f64]>,
        out: &mut [f64],
        work: impl Fn(&[&[f64]], std::ops::Range<usize>, &mut [&mut [f64]]) -> T + Sync,
    ) -> Vec<T> {
        let Layout { margin, length, .. } = *self.layout;
        let arrays = Vec::from_iter(
            std::iter::once(&*self.fixed)
                .chain(buffers)
                .flat_map(|buffer| buffer.chunks_exact(length)),
        );
        let lanes = length - 2 * margin;
        let count = if lanes < PART {
            1
        } else {
            (lanes / PART.max(8 * margin)).max(1).next_multiple_of(2)
        };
        let (size, mut parts) =
            (lanes.div_ceil(count), Vec::from_iter((0..count).map(|_| Vec::new())));
        for field in out.chunks_exact_mut(length) {
            parts
                .iter_mut()
                .zip(field[margin..length - margin].chunks_mut(size))
                .for_each(|(part, own)| part.push(own));
        }
        let run = |(index, mut part): (usize, Vec<&mut [f64]>)| {
            work(&arrays, margin + index * size..margin + index * size + part[0].len(), &mut part)
        };
        if count == 1 {
            parts.into_iter().enumerate().map(run).collect()
        } else {
            parts.into_par_iter().enumerate().map(run).collect()
        }
    }

    /// Computes the first `count` stages. The last of all goes to `end`.
    fn run_stages(
        &self,
        scalars: &[f64],
        from: &[f64],
        count: usize,
        stages: &mut Vec<Vec<f64>>,
        mut end: &mut [f64],
    ) {
        let passes = self.forward_passes(from.len() > self.fields * self.layout.length);
        stages.resize(passes.len() - 1, Vec::new());
        for (index, pass) in passes.iter().enumerate().take(count) {
            let (earlier, later) = stages.split_at_mut(index);
            let out = later.first_mut().map_or_else(
                || std::mem::take(&mut end),
                |stage| {
                    stage.resize(stage.len().max(from.len()), 0.0);
                    &mut stage[..from.len()]
                },
            );
            let buffers =
                std::iter::once(from).chain(earlier.iter().map(|stage| &stage[..from.len()]));
            self.in_parts(buffers, out, |arrays, lanes, part| {
                pass.run(scalars, arrays, lanes, part, 0, &mut [])
            });
            self.layout.fill(out);
        }
    }

    /// Steps the fields, or the fields and their changes.
    pub(crate) fn forward(
        &self,
        scalars: &[f64],
        from: &[f64],
        to: &mut [f64],
        stages: &mut Stages,
    ) {
        self.run_stages(scalars, from, usize::MAX, &mut stages.0, to);
    }

    /// Carries `costate`, whose ghosts are zero, back over the step `from` some fields. It adds the
    /// slopes in the unknown parameters to `sums`.
    pub(crate) fn backward(
        &self,
        scalars: &[f64],
        from: &[f64],
        costate: &mut Vec<f64>,
        sums: &mut [f64],
        Stages(stages, adjoints): &mut Stages,
    ) {
        let (passes, Layout { margin, length, .. }) = (self.adjoint_passes(), &*self.layout);
        self.run_stages(scalars, from, passes.len() - 1, stages, &mut []);
        adjoints.resize_with(passes.len(), || vec![0.0; from.len()]);
        for (done, (index, pass)) in passes.iter().enumerate().rev().enumerate() {
            let (later, out) = adjoints.split_at_mut(done);
            let stage = index.checked_sub(1).map_or(from, |stage| &stages[stage][..from.len()]);
            let buffers = [stage, costate].into_iter().chain(later.iter().map(Vec::as_slice));
            let spills = self.in_parts(buffers, &mut out[0], |arrays, lanes, part| {
                SUMS.with_borrow_mut(|all| {
                    let (width, mut own, mut spilt) =
                        (lanes.len() + 2 * margin, vec![0.0; self.varied], Vec::new());
                    all.clear();
                    all.resize(part.len() * width, 0.0);
                    pass.run(
                        scalars,
                        arrays,
                        lanes.clone(),
                        &mut Vec::from_iter(all.chunks_exact_mut(width)),
                        *margin,
                        &mut own,
                    );
                    for (part, sums) in part.iter_mut().zip(all.chunks_exact(width)) {
                        part.copy_from_slice(&sums[*margin..width - margin]);
                        spilt.extend(sums[..*margin].iter().chain(&sums[width - margin..]));
                    }
                    (lanes, spilt, own)
                })
            });
            for (lanes, spilt, own) in spills {
                for (field, spilt) in
                    out[0].chunks_exact_mut(*length).zip(spilt.chunks_exact((2 * margin).max(1)))
                {
                    (lanes.start - margin..lanes.start)
                        .chain(lanes.end..)
                        .zip(spilt)
                        .for_each(|(position, share): (usize, &f64)| field[position] += share);
                }
                sums.iter_mut().zip(own).for_each(|(sum, share)| *sum += share);
            }
            self.layout.fold(&mut out[0]);
        }
        std::mem::swap(costate, &mut adjoints[passes.len() - 1]);
    }
}
