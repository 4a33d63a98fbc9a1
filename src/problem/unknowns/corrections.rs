//! Unknowns that vary in time: corrections to the forcing, and model errors.
//!
//! Both add to a column of the forcing table, since the propagator takes a model error as one more
//! forcing. A *group* of them shares a covariance and a *slot* for each stretch of time. In the
//! augmented state it has a column per member, or two if it is interpolated between knots: the even
//! and the odd knot.

use std::ops::Range;
use std::sync::Arc;

use nalgebra::DMatrix;

use super::unknown::Role;
use crate::ad::Number;
use crate::dynamics::TimeGrid;
use crate::linalg::dot;

/// What a group has one slot for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spacing {
    Step,
    /// Each interval, with a variance in proportion to its length.
    Interval,
    /// This many knots, from the window's start to the last observation.
    Knots(usize),
}

#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub role: Role,
    pub names: Vec<String>,
    /// Each member's column in the forcing table.
    pub inputs: Vec<usize>,
    pub sd: Vec<f64>,
    /// The upper triangular matrix that makes the standardised members independent.
    whitening: DMatrix<f64>,
    pub spacing: Spacing,
    /// Whether the fit estimates the sd.
    pub is_estimated: bool,
    /// For each interval, the slot in force and the weight of the next.
    places: Arc<[(usize, f64)]>,
    /// The slots that are among the unknowns. Later ones are zero.
    free: Range<usize>,
    /// The values of the slots before those.
    earlier: Vec<f64>,
    /// The position among the unknowns, and in the augmented state, at which it begins.
    offset: usize,
    column: usize,
}

/// The entry of one correction into the augmented state, at the start of an interval.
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

impl Group {
    pub(crate) fn new(
        role: Role,
        members: Vec<(String, usize, f64)>,
        whitening: DMatrix<f64>,
        spacing: Spacing,
    ) -> Self {
        let (names, (inputs, sd)) =
            members.into_iter().map(|(name, input, sd)| (name, (input, sd))).unzip();
        let (places, free, earlier, offset, column) = Default::default();
        Self {
            role,
            names,
            inputs,
            sd,
            whitening,
            spacing,
            is_estimated: false,
            places,
            free,
            earlier,
            offset,
            column,
        }
    }

    pub(crate) fn estimated_if(self, is_estimated: bool) -> Self {
        Self { is_estimated, ..self }
    }

    fn is_interpolated(&self) -> bool {
        matches!(self.spacing, Spacing::Knots(2..))
    }

    /// The number of slots that the first `intervals` use.
    fn born(&self, intervals: usize) -> usize {
        intervals
            .checked_sub(1)
            .map_or(0, |last| self.places[last].0 + 1 + usize::from(self.is_interpolated()))
    }

    /// Its positions among the unknowns.
    pub(crate) fn unknowns(&self) -> Range<usize> {
        self.offset..self.offset + self.free.len() * self.inputs.len()
    }

    #[inline]
    fn position(&self, slot: usize, member: usize) -> Option<usize> {
        self.free
            .contains(&slot)
            .then(|| self.offset + (slot - self.free.start) * self.inputs.len() + member)
    }

    #[inline]
    fn slot_value<T: Number>(&self, unknowns: &[T], slot: usize, member: usize) -> T {
        match self.position(slot, member) {
            Some(position) => unknowns[position],
            None => self
                .earlier
                .get(slot * self.inputs.len() + member)
                .map_or(0.0, |value| *value)
                .into(),
        }
    }

    /// What a member adds to its forcing over an interval.
    #[inline]
    pub(crate) fn value<T: Number>(&self, unknowns: &[T], interval: usize, member: usize) -> T {
        let (slot, weight) = self.places[interval];
        let here = self.slot_value(unknowns, slot, member);
        if weight == 0.0 {
            here
        } else {
            here * (1.0 - weight) + self.slot_value(unknowns, slot + 1, member) * weight
        }
    }

    fn column(&self, slot: usize, member: usize) -> usize {
        self.column + member + if self.is_interpolated() { slot % 2 * self.inputs.len() } else { 0 }
    }

    /// The slopes of that value in the augmented state, as columns and weights.
    #[inline]
    pub(crate) fn slopes(&self, interval: usize, member: usize) -> [(usize, f64); 2] {
        let (slot, weight) = self.places[interval];
        [(self.column(slot, member), 1.0 - weight), (self.column(slot + 1, member), weight)]
    }

    /// What a slot's variance is multiplied by, inverted.
    #[inline]
    pub(crate) fn variance_weight(&self, grid: &TimeGrid, slot: usize) -> f64 {
        if self.spacing == Spacing::Interval { 1.0 / grid.interval(slot).1 } else { 1.0 }
    }

    /// Whether each interval that has an unknown has its own, and a lone one.
    fn is_one_to_one(&self) -> bool {
        let last = self.free.end.checked_sub(1);
        self.inputs.len() == 1
            && self.free.start == 0
            && !matches!(self.spacing, Spacing::Knots(_))
            && last.is_some_and(|last| {
                self.places[last].0 == last
                    && self.places.get(last + 1).is_none_or(|next| next.0 > last)
            })
    }

    /// The weight of every square, if the group has one member and its slots are alike.
    fn lone_precision(&self) -> Option<f64> {
        (self.sd.len() == 1 && self.spacing != Spacing::Interval).then(|| self.sd[0].powi(-2))
    }

    /// Calls `visit` with the sum of squares' entry for each pair of members that is not zero.
    fn for_each_precision(&self, mut visit: impl FnMut(usize, usize, f64)) {
        for (i, j) in (0..self.sd.len()).flat_map(|i| (0..self.sd.len()).map(move |j| (i, j))) {
            let entry = self.whitening.column(i).dot(&self.whitening.column(j));
            if entry != 0.0 {
                visit(i, j, entry / self.sd[i] / self.sd[j]);
            }
        }
    }
}

/// All the corrections of a problem.
#[derive(Clone, Debug, Default)]
pub(crate) struct Corrections {
    pub groups: Vec<Group>,
    /// In order of time. Within a slot the last member comes first, since the others' priors lean
    /// on it.
    pub births: Arc<[Correction]>,
    /// The number of their columns in the augmented state.
    pub columns: usize,
}

impl Corrections {
    /// Lays the slots over `grid`, with unknowns up to the node `last`, the first at `offset`.
    pub(crate) fn laid_over(&self, grid: &TimeGrid, last: usize, offset: usize) -> Self {
        let (start, end) =
            (grid.times()[0], grid.times()[if last > 0 { last } else { grid.len() }]);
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
                    let along = (grid.interval(grid.intervals_of(step).start).0 - start)
                        / (end - start)
                        * (count - 1) as f64;
                    (along as usize, along.fract())
                }
            };
            let mut group = Group {
                places: steps().map(place).collect(),
                earlier: Vec::new(),
                ..group.clone()
            };
            group.free = 0..group.born(last);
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
            let (base, members) = (group.places[intervals.start].0, group.inputs.len());
            let (first, end) = (group.born(intervals.start).max(base), group.born(intervals.end));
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
        let (mut columns, mut births) = (0, Vec::new());
        for (index, group) in groups.iter_mut().enumerate() {
            (group.offset, group.column) = (offset, columns);
            offset = group.unknowns().end;
            columns += group.inputs.len() * (1 + usize::from(group.is_interpolated()));
            for interval in 0..grid.len() {
                for slot in group.born(interval).max(group.free.start)..group.born(interval + 1) {
                    births.extend((0..group.inputs.len()).rev().map(|member| Correction {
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
        births.sort_by_key(|birth| birth.interval);
        Self { groups, births: births.into(), columns }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// The number of their unknowns.
    pub(crate) fn count(&self) -> usize {
        self.groups.iter().map(|group| group.unknowns().len()).sum()
    }

    /// Each birth in some intervals, with its prior as a row for an augmented state of that `width`.
    pub(crate) fn prior_laws(
        &self,
        intervals: Range<usize>,
        width: usize,
    ) -> Vec<(Correction, Vec<f64>)> {
        let law = |birth: &Correction| {
            let mut row = vec![0.0; width + 1];
            self.prior(birth, &[], &mut row);
            (*birth, row)
        };
        self.births_before(intervals.end)[self.births_before(intervals.start).len()..]
            .iter()
            .map(law)
            .collect()
    }

    pub(crate) fn spacing_of(&self, birth: &Correction) -> Spacing {
        self.groups[birth.group as usize].spacing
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

    /// The births in the first `intervals`.
    pub(crate) fn births_before(&self, intervals: usize) -> &[Correction] {
        &self.births[..self.births.partition_point(|birth| birth.interval < intervals)]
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

    /// Writes a birth's prior to `row`, which is zero: slopes in the augmented state, then the
    /// residual at `unknowns`, if any are given.
    #[inline(always)]
    pub(crate) fn prior(&self, birth: &Correction, unknowns: &[f64], row: &mut [f64]) {
        let (group, first) = (&self.groups[birth.group as usize], birth.member as usize);
        let values =
            birth.unknown.and_then(|position| unknowns.get(position..)).unwrap_or_default();
        let mut residual = 0.0;
        if let [sd] = group.sd[..] {
            row[birth.column] = birth.scale / sd;
            row[row.len() - 1] = values.first().map_or(0.0, |value| value * row[birth.column]);
            return;
        }
        for (k, sd) in group.sd[first..].iter().enumerate() {
            row[birth.column + k] = birth.scale * group.whitening[(first, first + k)] / sd;
            residual += values.get(k).map_or(0.0, |value| value * row[birth.column + k]);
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
        let (width, mut row) = (table.len() / intervals.len().max(1), vec![0.0; self.columns + 1]);
        let mut births = self.births[self.births_before(intervals.start).len()..].iter().peekable();
        for (interval, forcing) in intervals.zip(table.chunks_exact_mut(width.max(1))) {
            while let Some(birth) = births.next_if(|birth| birth.interval == interval) {
                row.fill(0.0);
                self.prior(birth, &[], &mut row);
                in_force[birth.column] = 0.0;
                in_force[birth.column] = (normal() - dot(&row, in_force)) / row[birth.column];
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
                rows.zip(&unknowns[group.unknowns()]).for_each(|(row, &value)| row[input] += value);
            } else {
                rows.enumerate().for_each(|(interval, row)| {
                    row[input] += group.value(unknowns, interval, member)
                });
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
            let (members, own) = (group.inputs.len(), &mut gradient[group.unknowns()]);
            if let Some(weight) = group.lone_precision() {
                own.iter_mut()
                    .zip(&unknowns[group.unknowns()])
                    .for_each(|(slope, &value)| *slope = value * weight);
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
                gradient[group.unknowns()]
                    .iter_mut()
                    .zip(adjoints)
                    .for_each(|(slope, adjoint)| *slope += adjoint);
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
