//! What one chain keeps of its draws.

use nalgebra::DMatrix;

use crate::estimate::chains::Walker;
use crate::problem::{Curves, Problem};
use crate::random::Normals;

/// The mixing of the path is judged at about this many of its values.
const PROBES: usize = 48;

/// About this many whole paths are kept,
const PATHS: usize = 100;

/// or as many as have this many values.
const PATH_VALUES: usize = 2_000_000;

/// Of some values.
#[derive(Clone, Copy, Default)]
pub(crate) struct Moments {
    pub count: f64,
    pub mean: f64,
    /// The sum of the squared departures from the mean.
    pub squares: f64,
}

impl Moments {
    #[inline]
    pub(crate) fn merge(&mut self, other: Self) {
        if other.count > 0.0 && other.mean.is_finite() {
            let gap = other.mean - self.mean;
            let share = other.count / (self.count + other.count);
            self.squares = self.squares + other.squares + gap * gap * self.count * share;
            self.mean += gap * share;
            self.count += other.count;
        }
    }
}

pub(crate) struct Record {
    /// A row per draw: the marginals, the cost, and the probes.
    pub rows: Vec<f64>,
    pub divergences: Vec<bool>,
    /// For each curve, at each time.
    pub moments: Vec<Moments>,
    pub paths: Vec<DMatrix<f64>>,
    /// A path is kept from every so many draws.
    pub stride: usize,
    pub failed_forecasts: usize,
    pub evaluations: usize,
}

impl Record {
    pub(crate) fn new(problem: &Problem, draws: usize, chains: usize) -> Self {
        let kept = PATHS
            .min(PATH_VALUES / (problem.times().len() * problem.state_count()))
            .div_ceil(chains);
        Self {
            rows: Vec::new(),
            divergences: Vec::new(),
            moments: Vec::new(),
            paths: Vec::new(),
            stride: draws.div_ceil(kept.max(1)),
            failed_forecasts: 0,
            evaluations: 0,
        }
    }

    /// Shuffles runs of these `lengths` into each other, and keeps the order within each.
    pub(super) fn interleave(&mut self, lengths: &[usize], normals: &mut Normals) {
        let count = self.divergences.len();
        let width = self.rows.len() / count;
        let mut places = Vec::from_iter((0..count).map(|_| normals.uniform()));
        let mut first = 0;
        for length in lengths {
            places[first..first + length].sort_by(f64::total_cmp);
            first += length;
        }
        let mut order = Vec::from_iter(0..count);
        order.sort_by(|&a, &b| places[a].total_cmp(&places[b]));
        self.rows =
            order.iter().flat_map(|&draw| &self.rows[draw * width..][..width]).copied().collect();
        self.divergences = order.iter().map(|&draw| self.divergences[draw]).collect();
    }

    /// As one list, to send to another process: the counts, and then the parts.
    pub(super) fn packed(self) -> Vec<f64> {
        let counts = [
            self.rows.len(),
            self.divergences.len(),
            self.moments.len(),
            self.failed_forecasts,
            self.evaluations,
        ];
        let moments = self
            .moments
            .iter()
            .flat_map(|&Moments { count, mean, squares }| [count, mean, squares]);
        let parts = self
            .rows
            .iter()
            .copied()
            .chain(self.divergences.iter().map(|&has| f64::from(has)))
            .chain(moments);
        counts
            .into_iter()
            .map(|count| count as f64)
            .chain(parts)
            .chain(self.paths.iter().flatten().copied())
            .collect()
    }

    pub(crate) fn unpacked(packed: &[f64], problem: &Problem) -> Option<Self> {
        let (counts, mut rest) = packed.split_first_chunk::<5>()?;
        let [rows, draws, moments, failed_forecasts, evaluations] =
            counts.map(|count| count as usize);
        let states = problem.state_count();
        let nodes = problem.times().len();
        Some(Self {
            rows: rest.split_off(..rows)?.to_vec(),
            divergences: rest.split_off(..draws.max(1))?.iter().map(|&has| has != 0.0).collect(),
            moments: rest
                .split_off(..moments.checked_mul(3)?)?
                .as_chunks()
                .0
                .iter()
                .map(|&[count, mean, squares]| Moments { count, mean, squares })
                .collect(),
            paths: rest
                .chunks_exact(states * nodes)
                .map(|path| DMatrix::from_column_slice(states, nodes, path))
                .collect(),
            stride: 1,
            failed_forecasts,
            evaluations,
        })
    }

    /// Takes in the walker's run, with a forecast whose corrections are drawn from their priors.
    pub(crate) fn add(
        &mut self,
        walker: &mut Walker<'_>,
        has_diverged: bool,
        normals: &mut Normals,
    ) {
        let problem = &walker.problem;
        let path = &mut walker.trajectory;
        let last = problem.last_node();
        let nodes = problem.times().len();
        let states = problem.state_count();
        self.rows.extend(
            path.unknowns[..problem.unknowns.named.len()]
                .iter()
                .chain(&walker.levels)
                .chain([&walker.cost]),
        );
        let probes = if problem.corrections.is_empty() || last == 0 { 0 } else { PROBES };
        self.rows.extend(
            (0..probes).map(|probe| path.state(last - probe * last / PROBES)[probe % states]),
        );
        let future = &mut path.forcing[last * problem.forcing.len()..];
        problem.corrections.draw(
            last..nodes - 1,
            &mut vec![0.0; problem.corrections.columns],
            future,
            || normals.next(),
        );
        self.failed_forecasts += usize::from(path.forecast(problem).is_err());
        for (index, curve) in Curves::of(problem, path).each().enumerate() {
            self.moments.resize(self.moments.len().max((index + 1) * nodes), Moments::default());
            for (moments, &value) in self.moments[index * nodes..].iter_mut().zip(&curve.values) {
                moments.merge(Moments { count: 1.0, mean: value, squares: 0.0 });
            }
        }
        self.divergences.push(has_diverged);
        if self.divergences.len().is_multiple_of(self.stride) {
            self.paths.push(DMatrix::from_iterator(
                states,
                nodes,
                path.states
                    .iter()
                    .copied()
                    .chain(std::iter::repeat_n(f64::NAN, states * nodes - path.states.len())),
            ));
        }
    }
}
