//! Coordinates in which the posterior is close to a standard Gaussian.
//!
//! They are the Gauss-Newton factor at an iterate, used as the metric. Each unknown is what its row of
//! the factor expects, given the unknowns before it, plus a coordinate times its sd. The rows see
//! the states that the run really reached, so chaos cannot spoil them. The map is triangular, and
//! its Jacobian is constant but for bounds, logarithms and noise levels.

use nalgebra::DMatrix;

use crate::error::{Error, Result};
use crate::estimate::fitting::noise_levels;
use crate::estimate::linearised::{Iterate, SchurComplement, sd_of_unknown};
use crate::estimate::results::{Estimate, warnings};
use crate::linalg::Triangle;
use crate::problem::{Level, NoiseSource, Problem};
use crate::random::Normals;

/// An unknown bends away from a bound over this share of its sd.
pub(super) const SOFTNESS: f64 = 0.5;

/// An unknown initial value or parameter, or its logarithm.
pub(crate) struct Axis {
    pub position: usize,
    pub is_logarithm: bool,
    /// Whether exp(−J) is a density in the value, though the coordinate is its logarithm.
    pub needs_jacobian: bool,
    pub centre: f64,
    bounds: [f64; 2],
}

/// Where a coordinate comes to, once it is bent to within its bounds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Bent {
    pub value: f64,
    pub slope: f64,
    /// Minus the logarithm of the slope, up to a constant.
    pub penalty: f64,
    pub penalty_slope: f64,
}

/// How the sd of a row of the factor grows with a noise level.
#[derive(Clone, Copy)]
pub(crate) struct Growth {
    pub level: usize,
    pub power: f64,
}

/// A noise level that is drawn too, through its logarithm.
pub(crate) struct NoiseLevel {
    pub name: String,
    pub source: NoiseSource,
    pub centre: f64,
    pub sd: f64,
    /// The power of the level in the density's denominator: its residuals, less its prior.
    pub power: f64,
}

pub(crate) struct Whitening<'a> {
    pub problem: &'a Problem,
    pub iterate: &'a Iterate,
    /// Those with bounds come last, and so are set first.
    pub axes: Vec<Axis>,
    pub factor: DMatrix<f64>,
    pub noise: Vec<NoiseLevel>,
    /// For each row of the factor.
    pub growth: Vec<Option<Growth>>,
    /// What every sd is multiplied by.
    pub scale: f64,
}

fn softplus(x: f64) -> f64 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}

fn logistic(x: f64) -> f64 {
    1.0 / (1.0 + (-x).exp())
}

impl Axis {
    /// `free` bent to within the bounds over a `width`.
    pub(super) fn bent(&self, free: f64, width: f64) -> Bent {
        let [low, high] = self.bounds;
        let above = (free - low) / width;
        let past = (free - high) / width;
        if above > 40.0 && past < -40.0 {
            return Bent { value: free, slope: 1.0, ..Bent::default() };
        }
        let value = if above < -past {
            low + width * (softplus(above) - softplus(past))
        } else {
            high - width * (softplus(-past) - softplus(-above))
        };
        Bent {
            value: value.clamp(low, high),
            slope: logistic(above) - logistic(past),
            penalty: softplus(-above) + softplus(past),
            penalty_slope: (logistic(past) - logistic(-above)) / width,
        }
    }
}

impl<'a> Whitening<'a> {
    /// For the posterior, noise levels included. It is an error if that has no finite mass.
    pub(crate) fn for_sampling(problem: &'a Problem, iterate: &'a Iterate) -> Result<Self> {
        let none = vec![0.0; problem.unknowns.named.len()];
        let directions = iterate.directions(problem);
        let mut whitening = Self::new(problem, iterate, 1.0, &none, &[])?;
        // Positive unknowns often trade off as a product, which is a straight ridge in their logarithms.
        let is_positive = |&i: &usize| {
            problem.unknowns.named[i].unknown.min >= 0.0
                && sd_of_unknown(&directions, i).is_some_and(|sd| iterate.unknowns()[i] > 2.0 * sd)
        };
        let positive = Vec::from_iter((0..none.len()).filter(is_positive));
        if !positive.is_empty()
            && let Ok(other) = Self::new(problem, iterate, 1.0, &none, &positive)
            && other.roughness() < whitening.roughness()
        {
            whitening = other;
        }
        if !problem.estimates_noise() {
            return Ok(whitening);
        }
        let freedoms = noise_levels::freedoms(problem, iterate);
        let groups = &problem.corrections.groups;
        let sd = |index: usize| (2.0 * freedoms[index].max(1.0)).powf(-0.5);
        // A prior that is flat in the logarithm has no finite mass where corrections can fit every value.
        let flat = f64::from(!groups.is_empty());
        for (index, series) in problem.readings.series.iter().enumerate() {
            let count = problem.readings.iter().filter(|reading| reading.series == index).count();
            if let (Level::Estimated(level), 1..) = (series.level, count) {
                whitening.noise.push(NoiseLevel {
                    name: series.name.clone(),
                    source: NoiseSource::Series(index),
                    centre: level.ln(),
                    sd: sd(index),
                    power: count as f64 - flat,
                });
            }
        }
        for (index, group) in groups.iter().enumerate().filter(|(_, group)| group.is_estimated) {
            let name = problem.noise_name(NoiseSource::ModelError(index));
            let mut power = group.unknowns().len() as f64 - flat;
            // A correction that the data say little about keeps in proportion to its prior.
            let narrowing = iterate.narrowing(problem);
            whitening.growth.resize(narrowing.len(), None);
            for (row, share) in narrowing.into_iter().enumerate() {
                let position = problem.corrections.in_order[row].unknown;
                if position.is_some_and(|position| group.unknowns().contains(&position)) {
                    whitening.growth[row] =
                        Some(Growth { level: whitening.noise.len(), power: share * share });
                    power -= share * share;
                }
            }
            whitening.noise.push(NoiseLevel {
                name,
                source: NoiseSource::ModelError(index),
                centre: group.sd[0].ln(),
                sd: sd(problem.readings.series.len() + index),
                power,
            });
        }
        Ok(whitening)
    }

    /// For the cost divided by a `temperature`. No unknown's sd is above its own size.
    pub(crate) fn for_annealing(
        problem: &'a Problem,
        iterate: &'a Iterate,
        temperature: f64,
    ) -> Result<Self> {
        let sizes =
            iterate.sizes(problem).into_iter().map(|size| if size > 0.0 { size } else { 1.0 });
        Self::new(
            problem,
            iterate,
            temperature.sqrt(),
            &Vec::from_iter(sizes.map(|size| temperature.sqrt() / size)),
            &[],
        )
    }

    fn new(
        problem: &'a Problem,
        iterate: &'a Iterate,
        scale: f64,
        stiffness: &[f64],
        logarithms: &[usize],
    ) -> Result<Self> {
        let count = problem.unknowns.named.len();
        let values = iterate.unknowns();
        let axis = |position: usize| {
            let unknown = problem.unknowns.named[position].unknown;
            let is_logarithm = unknown.is_lognormal()
                || logarithms.contains(&position)
                || problem.is_noise_parameter(position);
            let [centre, low, high] = [values[position], unknown.min, unknown.max]
                .map(|value| if is_logarithm { value.max(0.0).ln() } else { value });
            Axis {
                position,
                is_logarithm,
                needs_jacobian: is_logarithm && !unknown.is_lognormal(),
                centre,
                bounds: [low, high],
            }
        };
        let mut axes = Vec::from_iter((0..count).map(axis));
        axes.sort_by_key(|axis| axis.bounds.iter().any(|bound| bound.is_finite()));
        let mut triangle = Triangle::new(count);
        let mut row = vec![0.0; count + 1];
        let schur = &iterate.sweep.schur;
        let unit = |axis: &Axis| if axis.is_logarithm { values[axis.position] } else { 1.0 };
        for (index, own) in axes.iter().enumerate() {
            for (entry, axis) in row.iter_mut().zip(&axes) {
                *entry = schur.matrix[(index, axis.position)] * unit(axis);
            }
            triangle.absorb(&mut row);
            row[index] = (scale * 12_f64.sqrt() / (own.bounds[1] - own.bounds[0]))
                .hypot(stiffness[own.position] * unit(own));
            triangle.absorb(&mut row);
        }
        let sizes = iterate.sizes(problem);
        let own = SchurComplement::new(&triangle, problem.unknowns.is_proper());
        let directions = own
            .directions(&Vec::from_iter(axes.iter().map(|axis| sizes[axis.position] / unit(axis))));
        let mut estimates = Vec::from_iter(
            problem.unknowns.named.iter().map(|named| Estimate::of(named, 0.0, None)),
        );
        for (index, axis) in axes.iter().enumerate() {
            estimates[axis.position].sd = sd_of_unknown(&directions, index);
        }
        match warnings::loose(&problem.unknowns, &estimates).filter(|_| stiffness.contains(&0.0)) {
            Some(names) => Err(Error::run(format!(
                "there is no posterior to sample, as the data cannot determine {names}"
            ))
            .with_help("give a prior, or both bounds")),
            None => Ok(Self {
                problem,
                iterate,
                axes,
                factor: own.matrix,
                noise: Vec::new(),
                growth: Vec::new(),
                scale,
            }),
        }
    }

    /// How far the potential rises over a fixed set of draws along the axes. The less, the more nearly
    /// Gaussian the posterior is in these coordinates.
    fn roughness(&self) -> f64 {
        let mut walker = self.walker();
        let mut normals = Normals::new(0, 0);
        let mut position = vec![0.0; self.len()];
        let least = walker.potential(&position).unwrap_or(0.0);
        let rise = |_| {
            position[..self.axes.len()].fill_with(|| normals.next());
            walker.potential(&position).map_or(1e3, |potential| (potential - least).min(1e3))
        };
        (0..64).map(rise).sum()
    }

    /// What to add to minus the potential, for the logarithm of the posterior's density in these coordinates.
    /// That density is scaled alike for every whitening of one problem.
    pub(crate) fn log_scale(&self) -> f64 {
        let of_axes = self
            .axes
            .iter()
            .zip(self.factor.diagonal().iter())
            .map(|(axis, pivot)| {
                let [low, high] = axis.bounds;
                let widths = (high - low) * pivot.abs() / SOFTNESS;
                (-(-widths).exp_m1() / pivot.abs()).ln()
            })
            .sum::<f64>();
        let of_levels = self.noise.iter().map(|noise| match noise.source {
            NoiseSource::Series(_) => noise.sd.ln() - noise.power * noise.centre,
            NoiseSource::ModelError(_) => noise.sd.ln() + noise.centre,
        });
        of_axes + of_levels.sum::<f64>() - self.iterate.log_determinant(self.problem)
    }

    /// The number of coordinates: the axes, the noise levels, and then the rows.
    pub(crate) fn len(&self) -> usize {
        self.iterate.unknowns().len() + self.noise.len()
    }
}
