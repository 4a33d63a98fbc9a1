//! Unknowns that vary in time: corrections to the forcing, and model errors.
//!
//! Both add to a column of the forcing table, since the propagator takes a model error as one more forcing.

use std::ops::Range;
use std::sync::Arc;

use nalgebra::DMatrix;

use super::group::{Group, Spacing};
use crate::ad::Number;
use crate::dynamics::{TimeGrid, Timeline};
use crate::error::{Error, Result, Subject};
use crate::linalg::dot;

/// One correction. It joins the augmented state at the start of an interval.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Correction {
    pub interval: usize,
    pub column: usize,
    /// Its position among the unknowns, unless it lies in the forecast.
    pub unknown: Option<usize>,
    group: u32,
    member: u32,
    /// What its sd is divided by.
    scale: f64,
}

/// All the corrections of a problem.
#[derive(Clone, Debug, Default)]
pub(crate) struct Corrections {
    pub groups: Vec<Group>,
    /// In order of time. Within a slot the last member comes first, since the others' priors lean
    /// on it.
    pub in_order: Arc<[Correction]>,
    /// The number of their columns in the augmented state.
    pub columns: usize,
}

impl Corrections {
    /// Lays the slots over `grid`, with unknowns up to the node `last`, the first at `offset`.
    pub(crate) fn laid_over(&self, grid: &Timeline, last: usize, offset: usize) -> Self {
        let start = grid.times()[0];
        let end = grid.times()[if last > 0 { last } else { grid.len() }];
        let steps = || {
            (0..grid.step_count())
                .flat_map(|step| grid.intervals_of(step).map(move |interval| (step, interval)))
        };
        let groups = self.groups.iter().map(|group| {
            let place = |(step, interval)| match group.spacing {
                Spacing::Step => (step, 0.0),
                Spacing::Interval => (interval, 0.0),
                Spacing::Knots(..2) => (0, 0.0),
                Spacing::Knots(count) => {
                    // The value at a step's middle has the line's own integral over it.
                    let first = grid.interval(grid.intervals_of(step).start);
                    let lead = if grid.is_continuous { 0.5 * first.length } else { 0.0 };
                    let along = (first.start + lead - start) / (end - start) * (count - 1) as f64;
                    (along as usize, along.fract())
                }
            };
            let mut group = Group {
                places: steps().map(place).collect(),
                earlier: Vec::new(),
                ..group.clone()
            };
            group.free = 0..group.slots_used(last);
            group
        });
        Self::numbered(groups.collect(), grid, offset)
    }

    /// The corrections of a `part` of the grid, with the slots that began earlier held at their
    /// values in `unknowns`. Also, for each group, where its unknowns stand in the whole problem.
    pub(crate) fn within(
        &self,
        intervals: Range<usize>,
        part: &TimeGrid,
        unknowns: &[f64],
        offset: usize,
    ) -> (Self, Vec<Range<usize>>) {
        let cut = |group: &Group| {
            let base = group.places[intervals.start].0;
            let members = group.inputs.len();
            let first = group.slots_used(intervals.start).max(base);
            let end = group.slots_used(intervals.end);
            let earlier = (base..first).flat_map(|slot| {
                (0..members).map(move |member| group.slot_value(unknowns, slot, member))
            });
            let places =
                group.places[intervals.clone()].iter().map(|&(slot, weight)| (slot - base, weight));
            let own = Group {
                places: places.collect(),
                free: first - base..end - base,
                earlier: earlier.collect(),
                ..group.clone()
            };
            (own, group.offset + first * members..group.offset + end * members)
        };
        let (groups, origins) = self.groups.iter().map(cut).unzip();
        (Self::numbered(groups, part, offset), origins)
    }

    fn numbered(mut groups: Vec<Group>, grid: &TimeGrid, mut offset: usize) -> Self {
        let mut columns = 0;
        let mut in_order = Vec::new();
        for (index, group) in groups.iter_mut().enumerate() {
            group.offset = offset;
            group.column = columns;
            offset = group.unknowns().end;
            columns += group.inputs.len() * (1 + usize::from(group.is_interpolated()));
            for interval in 0..grid.len() {
                for slot in
                    group.slots_used(interval).max(group.free.start)..group.slots_used(interval + 1)
                {
                    in_order.extend((0..group.inputs.len()).rev().map(|member| Correction {
                        interval,
                        column: group.column(slot, member),
                        unknown: group.position(slot, member),
                        group: index as u32,
                        member: member as u32,
                        scale: group.variance_weight(grid, slot).sqrt(),
                    }));
                }
            }
        }
        in_order.sort_by_key(|correction| correction.interval);
        Self { groups, in_order: in_order.into(), columns }
    }

    pub(crate) fn new(groups: Vec<Group>) -> Self {
        Self { groups, ..Self::default() }
    }

    pub(crate) fn estimates_noise(&self) -> bool {
        self.groups.iter().any(|group| group.is_estimated)
    }

    /// Whether some have one unknown for each step, so that their sd depends on its length.
    pub(crate) fn are_per_step(&self) -> bool {
        self.groups.iter().any(|group| group.spacing == Spacing::Step)
    }

    /// The name of the forcing that has the most knots, and their number.
    pub(crate) fn most_knots(&self) -> Option<(&str, usize)> {
        let knots = self.groups.iter().filter_map(|group| match group.spacing {
            Spacing::Knots(count) => Some((&*group.names[0], count)),
            _ => None,
        });
        knots.max_by_key(|(_, count)| *count)
    }

    /// Refuses more knots than that many `steps` can tell apart.
    pub(crate) fn check_knots(&self, steps: usize) -> Result<()> {
        let Some((name, knots)) = self.most_knots().filter(|(_, knots)| *knots > steps + 1) else {
            return Ok(());
        };
        let message = format!("`{name}` has {knots} knots, but there are only {steps} steps");
        Err(Error::input(message)
            .with_help("leave `knots` out for one correction per step")
            .about(Subject::Forcing(name.into())))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// The number of their unknowns.
    pub(crate) fn count(&self) -> usize {
        self.groups.iter().map(|group| group.unknowns().len()).sum()
    }

    /// Each correction in some intervals, with its prior as a row for an augmented state of that `width`.
    pub(crate) fn prior_rows(
        &self,
        intervals: Range<usize>,
        width: usize,
    ) -> Vec<(Correction, Vec<f64>)> {
        let with_row = |correction: &Correction| {
            let mut row = vec![0.0; width + 1];
            self.prior(correction, &[], &mut row);
            (*correction, row)
        };
        self.before(intervals.end)[self.before(intervals.start).len()..]
            .iter()
            .map(with_row)
            .collect()
    }

    pub(crate) fn spacing_of(&self, correction: &Correction) -> Spacing {
        self.groups[correction.group as usize].spacing
    }

    /// The name of what a column of the augmented state corrects.
    pub(crate) fn name_of(&self, column: usize) -> &str {
        self.owner(column).map_or("", |(group, member)| &group.names[member])
    }

    /// The prior sd of a column of the augmented state, over a whole `step`.
    pub(crate) fn size_of(&self, column: usize, step: f64) -> f64 {
        let size = |(group, member): (&Group, usize)| {
            group.sd[member] * if group.spacing == Spacing::Interval { step.sqrt() } else { 1.0 }
        };
        self.owner(column).map_or(1.0, size)
    }

    fn owner(&self, column: usize) -> Option<(&Group, usize)> {
        let group = self.groups.iter().rfind(|group| group.column <= column)?;
        Some((group, (column - group.column) % group.names.len()))
    }

    /// Those that begin in the first `intervals`.
    pub(crate) fn before(&self, intervals: usize) -> &[Correction] {
        &self.in_order
            [..self.in_order.partition_point(|correction| correction.interval < intervals)]
    }

    /// Each member of each group, with its column in the forcing table.
    pub(crate) fn members(&self) -> impl Iterator<Item = (&Group, usize, usize)> {
        self.groups.iter().flat_map(|group| {
            group.inputs.iter().enumerate().map(move |(member, &input)| (group, member, input))
        })
    }

    /// The prior sd of each of their unknowns.
    pub(crate) fn prior_sd<'a>(&'a self, grid: &'a TimeGrid) -> impl Iterator<Item = f64> + 'a {
        self.groups.iter().flat_map(move |group| {
            group.free.clone().flat_map(move |slot| {
                group.sd.iter().map(move |sd| sd / group.variance_weight(grid, slot).sqrt())
            })
        })
    }

    /// Writes a correction's prior to `row`, which is zero: slopes in the augmented state, then the
    /// residual at `unknowns`, if any are given.
    #[inline(always)]
    pub(crate) fn prior(&self, correction: &Correction, unknowns: &[f64], row: &mut [f64]) {
        let group = &self.groups[correction.group as usize];
        let first = correction.member as usize;
        let values =
            correction.unknown.and_then(|position| unknowns.get(position..)).unwrap_or_default();
        let mut residual = 0.0;
        if let [sd] = group.sd[..] {
            row[correction.column] = correction.scale / sd;
            row[row.len() - 1] = values.first().map_or(0.0, |value| value * row[correction.column]);
            return;
        }
        for (k, sd) in group.sd[first..].iter().enumerate() {
            row[correction.column + k] =
                correction.scale * group.whitening[(first, first + k)] / sd;
            residual += values.get(k).map_or(0.0, |value| value * row[correction.column + k]);
        }
        row[row.len() - 1] = residual;
    }

    /// The matrix that makes the model errors of these `states` independent, per unit of time.
    pub(crate) fn model_error_whitening(&self, states: &[String]) -> DMatrix<f64> {
        let mut matrix = DMatrix::zeros(states.len(), states.len());
        for group in &self.groups {
            let own = Vec::from_iter(
                group.names.iter().filter_map(|name| states.iter().position(|state| state == name)),
            );
            for (i, j) in (0..own.len()).flat_map(|i| (0..own.len()).map(move |j| (i, j))) {
                matrix[(own[i], own[j])] = group.whitening[(i, j)] / group.sd[j];
            }
        }
        matrix
    }

    /// Draws the corrections of some `intervals` from their priors, and adds them to those intervals'
    /// rows of a forcing table. `in_force` has their columns of the augmented state.
    pub(crate) fn draw(
        &self,
        intervals: Range<usize>,
        in_force: &mut [f64],
        table: &mut [f64],
        mut normal: impl FnMut() -> f64,
    ) {
        let width = table.len() / intervals.len().max(1);
        let mut row = vec![0.0; self.columns + 1];
        let mut in_order = self.in_order[self.before(intervals.start).len()..].iter().peekable();
        for (interval, forcing) in intervals.zip(table.chunks_exact_mut(width.max(1))) {
            while let Some(correction) =
                in_order.next_if(|correction| correction.interval == interval)
            {
                row.fill(0.0);
                self.prior(correction, &[], &mut row);
                in_force[correction.column] = 0.0;
                in_force[correction.column] =
                    (normal() - dot(&row, in_force)) / row[correction.column];
            }
            for (group, member, input) in self.members() {
                forcing[input] += group
                    .slopes(interval, member)
                    .iter()
                    .map(|&(column, weight)| weight * in_force[column])
                    .sum::<f64>();
            }
        }
    }

    /// Adds them to a forcing table whose rows are `width` long.
    pub(crate) fn add_to<T: Number>(&self, unknowns: &[T], table: &mut [T], width: usize) {
        for (group, member, input) in self.members() {
            let rows = table.chunks_exact_mut(width);
            if group.is_one_to_one() {
                for (row, &value) in rows.zip(&unknowns[group.unknowns()]) {
                    row[input] += value;
                }
            } else {
                for (interval, row) in rows.enumerate() {
                    row[input] += group.value(unknowns, interval, member);
                }
            }
        }
    }

    /// The sum of their squared prior residuals.
    pub(crate) fn squares<T: Number>(&self, unknowns: &[T], grid: &TimeGrid) -> T {
        let mut squares = T::from(0.0);
        for group in &self.groups {
            if let Some(weight) = group.lone_precision() {
                // Four running sums do not wait on each other.
                let (fours, rest) = unknowns[group.unknowns()].as_chunks::<4>();
                let sums = fours.iter().fold([T::from(0.0); 4], |sums, four| {
                    std::array::from_fn(|k| sums[k] + four[k] * four[k])
                });
                squares += (sums.into_iter().sum::<T>()
                    + rest.iter().map(|&value| value * value).sum::<T>())
                    * weight;
                continue;
            }
            let slots = || {
                unknowns[group.unknowns()].chunks_exact(group.inputs.len()).zip(group.free.clone())
            };
            group.for_each_precision(|i, j, entry| {
                squares += slots()
                    .map(|(values, slot)| values[i] * values[j] * group.variance_weight(grid, slot))
                    .sum::<T>()
                    * entry;
            });
        }
        squares
    }

    /// Writes their part of the gradient, given the adjoint of the forcing table.
    pub(crate) fn gradient<T: Number>(
        &self,
        unknowns: &[T],
        grid: &TimeGrid,
        adjoint: &[T],
        width: usize,
        gradient: &mut [T],
    ) {
        for group in &self.groups {
            let members = group.inputs.len();
            let own = &mut gradient[group.unknowns()];
            if let Some(weight) = group.lone_precision() {
                for (slope, &value) in own.iter_mut().zip(&unknowns[group.unknowns()]) {
                    *slope = value * weight;
                }
                continue;
            }
            own.fill(T::from(0.0));
            group.for_each_precision(|i, j, entry| {
                let slots = own
                    .chunks_exact_mut(members)
                    .zip(unknowns[group.unknowns()].chunks_exact(members));
                for ((slopes, values), slot) in slots.zip(group.free.clone()) {
                    slopes[i] += values[j] * (entry * group.variance_weight(grid, slot));
                }
            });
        }
        for (group, member, input) in self.members() {
            let adjoints = adjoint.chunks_exact(width).map(|row| row[input]);
            if group.is_one_to_one() {
                for (slope, adjoint) in gradient[group.unknowns()].iter_mut().zip(adjoints) {
                    *slope += adjoint;
                }
                continue;
            }
            for (adjoint, &(slot, weight)) in adjoints.zip(&*group.places) {
                for (slot, weight) in [(slot, 1.0 - weight), (slot + 1, weight)] {
                    if let Some(position) = group.position(slot, member).filter(|_| weight != 0.0) {
                        gradient[position] += adjoint * weight;
                    }
                }
            }
        }
    }
}
