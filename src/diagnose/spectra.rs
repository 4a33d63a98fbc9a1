//! The singular values of the controllability and observability matrices, and of their product.
//!
//! None of the three is formed. Each control is measured in prior standard deviations, each state
//! against its spread, and each observation in its own standard deviations.

use nalgebra::{DMatrix, DVector};

use super::graded::GradedSet;
use crate::estimate::linearised::{CovarianceRoot, Feedback};
use crate::problem::{Linearisation, Problem, Trajectory};

/// With corrections, the product covers at most this many observations, as its cost is cubic.
pub(super) const MOST_OBSERVATIONS: usize = 400;
/// A leg ends before its transition matrix can stretch anything by more than e to this power.
const LEG_STRETCH: f64 = 7.0;
/// In the product, singular values beyond e to these powers are lost in round-off.
const RESOLVED: std::ops::Range<f64> = -13.0..27.0;

/// The singular values of a matrix.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Spectrum {
    /// Their logarithms to base 10, largest first. Those that are zero are left out.
    pub log10: Vec<f64>,
    /// How many there are, zeros included.
    pub size: usize,
    /// How large one must be to count.
    pub threshold: f64,
    /// How many of the largest could not be told apart. Each is given as their geometric mean.
    pub unresolved: usize,
}

impl Spectrum {
    fn new(logarithms: Vec<f64>, size: usize, threshold: f64) -> Self {
        let log10 = logarithms.iter().take(size).map(|value| value / std::f64::consts::LN_10);
        Self { log10: log10.collect(), size, threshold, unresolved: 0 }
    }

    /// How many singular values reach the threshold.
    pub fn effective_rank(&self) -> usize {
        self.log10.iter().filter(|value| **value >= self.threshold.log10() - 1e-9).count()
    }
}

/// The linearised model from one node to a later one, in scaled variables.
struct Leg {
    end: usize,
    transition: DMatrix<f64>,
    /// The independent effects of the corrections that are born on the way.
    pushes: Vec<DVector<f64>>,
}

pub(crate) struct Spectra<'a> {
    problem: &'a Problem,
    linear: &'a Linearisation,
    /// The unit of each entry of the augmented state.
    units: DVector<f64>,
    /// The effect on the first augmented state of each independent error in the prior.
    first: DMatrix<f64>,
    legs: Vec<Leg>,
}

impl<'a> Spectra<'a> {
    pub(crate) fn new(
        problem: &'a Problem,
        trajectory: &Trajectory<f64>,
        linear: &'a Linearisation,
        spreads: &[f64],
    ) -> Self {
        let errors =
            &linear.start * problem.unknowns.prior_errors(&trajectory.unknowns, Some(spreads));
        let units = DVector::from_fn(linear.width, |i, _| match i.checked_sub(linear.controls) {
            None => problem.corrections.size_of(i, problem.step()),
            Some(state) if state < linear.states => spreads[state],
            Some(_) => errors.row(i).norm(),
        });
        let first = DMatrix::from_diagonal(&units.map(f64::recip)) * errors;
        let mut spectra = Self { problem, linear, units, first, legs: Vec::new() };
        spectra.cut_legs();
        spectra
    }

    fn cut_legs(&mut self) {
        let Self { problem, linear, units, .. } = &*self;
        let width = self.linear.width;
        let given = Vec::from_iter(
            DMatrix::from_diagonal(units).column_iter().map(|unit| unit.as_slice().to_vec()),
        );
        let fresh = || CovarianceRoot::new(problem.augmented(), &given);
        let mut errors = fresh();
        let mut stretch = 0.0;
        let mut legs = Vec::new();
        for interval in 0..linear.intervals() {
            errors.add_corrections(
                problem
                    .corrections
                    .prior_rows(interval..interval + 1, width)
                    .iter()
                    .map(|(correction, row)| Feedback { correction, row }),
            );
            errors.carry(linear.step(interval));
            let states = linear.controls..linear.controls + linear.states;
            let change = |(row, i): (&[f64], usize)| {
                states
                    .clone()
                    .map(|j| (row[j] * units[j] / units[i] - f64::from(i == j)).abs())
                    .sum::<f64>()
            };
            stretch += linear
                .step(interval)
                .chunks(width)
                .zip(states.clone())
                .map(change)
                .fold(0.0, f64::max)
                .ln_1p();
            if stretch > LEG_STRETCH || !self.readings_at(interval + 1).is_empty() {
                let [transition, pushes] = errors
                    .columns()
                    .map(|columns| DMatrix::from_diagonal(&units.map(f64::recip)) * columns);
                legs.push(Leg {
                    end: interval + 1,
                    transition,
                    pushes: pushes.column_iter().map(Into::into).collect(),
                });
                errors = fresh();
                stretch = 0.0;
            }
        }
        self.legs = legs;
    }

    fn readings_at(&self, node: usize) -> std::ops::Range<usize> {
        let [from, to] = [node, node + 1]
            .map(|node| self.problem.readings.partition_point(|reading| reading.node < node));
        from..to
    }

    fn slopes_at(&self, node: usize) -> impl Iterator<Item = DVector<f64>> {
        let slopes = |index| {
            DVector::from_column_slice(&self.linear.reading(index)[..self.linear.width])
                .component_mul(&self.units)
        };
        self.readings_at(node).map(slopes)
    }

    /// Picks the state out of the augmented state.
    fn state_part(&self) -> DMatrix<f64> {
        DMatrix::identity(self.linear.width, self.linear.width)
            .rows(self.linear.controls, self.linear.states)
            .into()
    }

    fn first_errors(&self) -> GradedSet {
        let mut errors = GradedSet::default();
        errors.extend(self.first.column_iter().map(Into::into));
        errors
    }

    /// From all the unknowns to the state at the last observation.
    pub(super) fn controllability(&self) -> Spectrum {
        let mut errors = self.first_errors();
        for leg in self.legs.iter() {
            leg.carry(&mut errors);
        }
        Spectrum::new(errors.singular_values(&self.state_part()), self.linear.states, 0.01)
    }

    /// The slopes of all the observations: in the first augmented state, or else each in its own.
    fn gathered_slopes(&self, through_model: bool) -> GradedSet {
        let mut slopes = GradedSet::default();
        for leg in self.legs.iter().rev() {
            slopes.extend(self.slopes_at(leg.end));
            slopes.orthogonalise();
            if through_model {
                slopes.transform(&leg.transition.transpose());
            }
        }
        slopes.extend(self.slopes_at(0));
        slopes.orthogonalise();
        slopes
    }

    /// Directions in the scaled state, each after the logarithm of its effect on the observations.
    pub(super) fn seen_directions(&self, through_model: bool) -> Vec<(f64, DVector<f64>)> {
        self.gathered_slopes(through_model).singular_pairs(&self.state_part())
    }

    /// From the initial state to the observations; then from all the unknowns to the observations.
    pub(super) fn observability_and_product(&self) -> [Spectrum; 2] {
        let slopes = self.gathered_slopes(true);
        let observability =
            Spectrum::new(slopes.singular_values(&self.state_part()), self.linear.states, 1.0);
        if !self.problem.corrections.is_empty() {
            return [observability, self.product_by_filter()];
        }
        let size = self.first.ncols().min(self.problem.readings.len());
        [observability, Spectrum::new(slopes.singular_values(&self.first.transpose()), size, 1.0)]
    }

    /// A Kalman filter turns the observations into independent innovations, by a matrix M with
    /// MᵀM = (I + G Gᵀ)⁻¹ for the product G. Unlike G, that matrix is bounded however long the
    /// window. Its determinant accounts for the singular values that are too large to resolve.
    fn product_by_filter(&self) -> Spectrum {
        let count = self.problem.readings.len().min(MOST_OBSERVATIONS);
        let mut errors = self.first_errors();
        let mut means = DMatrix::zeros(self.linear.width, count);
        let mut whitening = DMatrix::zeros(count, count);
        let mut innovations = Vec::new();
        for leg in std::iter::once(None).chain(self.legs.iter().map(Some)) {
            if let Some(leg) = leg {
                leg.carry(&mut errors);
                means = &leg.transition * means;
            }
            for slopes in
                self.slopes_at(leg.map_or(0, |leg| leg.end)).take(count - innovations.len())
            {
                let (logarithm, gain) = errors.observe(&slopes);
                let mut innovation = -slopes.tr_mul(&means);
                innovation[innovations.len()] += 1.0;
                means += gain * &innovation;
                whitening.set_row(innovations.len(), &(innovation * (-logarithm).exp()));
                innovations.push(logarithm);
            }
            if innovations.len() == count {
                break;
            }
        }

        let is_bounded = whitening.iter().all(|entry| entry.abs() <= 1.0 + 1e-6);
        let svd = is_bounded
            .then(|| whitening.try_svd(false, false, f64::EPSILON, 100 * count))
            .flatten();
        // Across a gap so long that even the means overflow, the innovations stand in.
        let inverses = svd.map_or(innovations.clone(), |svd| {
            svd.singular_values.iter().map(|value| -value.ln()).collect()
        });
        let mut resolved: Vec<_> =
            inverses.into_iter().filter(|logarithm| *logarithm < RESOLVED.end).collect();
        let unresolved = count - resolved.len();
        let mean =
            (innovations.iter().sum::<f64>() - resolved.iter().sum::<f64>()) / unresolved as f64;
        for logarithm in resolved.iter_mut() {
            *logarithm = 0.5 * (2.0 * *logarithm).exp_m1().ln();
        }
        resolved.retain(|logarithm| *logarithm > RESOLVED.start);
        resolved.extend(std::iter::repeat_n(mean, unresolved));
        resolved.sort_by(|a, b| b.total_cmp(a));
        Spectrum {
            unresolved: if unresolved > 1 { unresolved } else { 0 },
            ..Spectrum::new(resolved, count.min(self.problem.unknown_count()), 1.0)
        }
    }
}

impl Leg {
    fn carry(&self, errors: &mut GradedSet) {
        errors.transform(&self.transition);
        errors.extend(self.pushes.iter().cloned());
        errors.orthogonalise();
    }
}
