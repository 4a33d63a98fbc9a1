//! The noise levels and the likelihood of a large fit. Each needs a trace, which random probes estimate
//! (Hutchinson 1990).

use nalgebra::DMatrix;

use super::deflation::{Deflation, Solve};
use super::hessian::Hessian;
use crate::error::Result;
use crate::linalg::{Lanczos, RitzPair, add_scaled, long_dot, unit_vector};
use crate::problem::Level;
use crate::random::Normals;

/// Up to this many readings, a trace is taken exactly.
const FEW: usize = 300;
/// Past that, there are this many probes.
const PROBES: usize = 4;
/// A level has settled once it would move by less than this share.
const SETTLED: f64 = 0.002;
/// A quadrature is looked at after every so many Lanczos steps, and ends once it changes by less than this.
const QUADRATURE_STRIDE: usize = 10;
const QUADRATURE_TOLERANCE: f64 = 1e-3;
const MOST_QUADRATURE_STEPS: usize = 200;
/// Apart from the streams of the draws.
const FIRST_STREAM: u64 = 1 << 40;

/// A number that may have come from random probes.
#[derive(Clone, Copy)]
pub(super) struct Probed {
    pub value: f64,
    /// Its standard error.
    pub error: f64,
}

/// Vectors whose outer products add up to the identity, exactly or on average.
fn probes(size: usize, seed: u64) -> Vec<Vec<f64>> {
    if size <= FEW {
        return (0..size).map(|index| unit_vector(size, index)).collect();
    }
    let signs = |probe: usize| {
        let mut normals = Normals::new(seed, FIRST_STREAM + probe as u64);
        (0..size).map(|_| normals.next().signum() / (PROBES as f64).sqrt()).collect()
    };
    (0..PROBES).map(signs).collect()
}

/// Moves each estimated noise level to where its squared residuals equal the degrees of freedom that the
/// unknowns leave it, and says whether one moved much.
pub(super) fn update_noise(hessian: &mut Hessian<'_>, seed: u64) -> Result<bool> {
    let readings = hessian.objective.readings.clone();
    if !readings.estimates_noise() {
        return Ok(false);
    }
    let mut freedoms = vec![0.0; readings.series.len()];
    let mut deflation = Deflation::new(hessian);
    let has_priors = hessian.prior_slopes().iter().all(|slope| *slope > 0.5);
    for probe in probes(readings.len(), seed) {
        let whole = long_dot(&probe, &probe);
        let is_enough = |solve: &Solve| {
            solve.error(has_priors) <= 1e-3 * (whole - solve.gain).max(1e-3 * whole)
        };
        let mut solve = deflation.begin(hessian.problem().guess(), hessian.slopes(&probe));
        deflation.carry_on(hessian, &mut solve, is_enough)?;
        let fitted = hessian.responses(&solve.solution)?;
        for ((reading, weight), fitted) in readings.iter().zip(&probe).zip(fitted) {
            freedoms[reading.series] += weight * (weight - fitted);
        }
    }
    let mut squares = vec![0.0; freedoms.len()];
    for (reading, residual) in readings.iter().zip(hessian.objective.residuals()) {
        squares[reading.series] += residual * residual;
    }
    let mut has_moved = false;
    for (index, series) in hessian.objective.readings.series.iter_mut().enumerate() {
        let factor = (squares[index] / freedoms[index]).sqrt();
        // With less than one degree of freedom left, the data cannot tell the level from zero.
        let is_told = factor > 1.0 || freedoms[index] > 1.0;
        if let Level::Estimated(level) = series.level
            && factor.is_normal()
            && (factor - 1.0).abs() > SETTLED
            && is_told
        {
            series.level = Level::Estimated(level * factor);
            has_moved = true;
        }
    }
    Ok(has_moved)
}

/// The logarithm of the density of the data. With corrections, those and the other fields are integrated
/// out, which needs a prior on each unknown field.
pub(super) fn log_likelihood(hessian: &mut Hessian<'_>, seed: u64) -> Result<Option<Probed>> {
    let problem = hessian.problem();
    let objective = &hessian.objective;
    let squares = objective.residuals().map(|residual| residual * residual).sum();
    let given_path = objective.readings.log_density(squares, &objective.dynamics.parameters);
    if !problem.has_corrections() {
        return Ok(Some(Probed { value: given_path, error: 0.0 }));
    } else if !problem.has_field_priors() {
        return Ok(None);
    }
    let mut priors = 0.0;
    problem.for_each_prior(&objective.dynamics.controls, |control, residual, _| {
        if !problem.parameter_controls().contains(&control) {
            priors += residual * residual;
        }
    });
    let held = vec![0.0; hessian.units.len()];
    let units = std::mem::replace(&mut hessian.units, held);
    let found = log_determinant(hessian, seed);
    hessian.units = units;
    let Probed { value, error } = found?;
    Ok(Some(Probed { value: given_path - 0.5 * (priors + value), error: 0.5 * error }))
}

/// Of I + G Gᵀ: exactly for a few readings, and otherwise by Lanczos quadrature (Ubaru, Chen and Saad 2017).
fn log_determinant(hessian: &mut Hessian<'_>, seed: u64) -> Result<Probed> {
    let size = hessian.objective.readings.len();
    let probes = probes(size, seed);
    let mut apply = |weights: &[f64]| {
        let slopes = hessian.slopes(weights);
        let mut product = hessian.responses(&slopes)?;
        add_scaled(&mut product, 1.0, weights);
        Ok(product)
    };
    if size <= FEW {
        let columns = probes.iter().map(|probe| apply(probe)).collect::<Result<Vec<_>>>()?;
        let factor = DMatrix::from_vec(size, size, columns.concat()).cholesky();
        return Ok(Probed {
            value: factor.map_or(f64::NAN, |factor| factor.ln_determinant()),
            error: 0.0,
        });
    }
    let mut estimates = Vec::new();
    for probe in probes {
        let mut lanczos = Lanczos::new(probe);
        let mut estimate = f64::INFINITY;
        while lanczos.len() < MOST_QUADRATURE_STEPS {
            for _ in 0..QUADRATURE_STRIDE {
                lanczos.extend(&mut apply)?;
            }
            let term =
                |RitzPair { value, vector, .. }: &RitzPair| vector[0].powi(2) * value.max(1.0).ln();
            let better = size as f64 * lanczos.eigenpairs().iter().map(term).sum::<f64>();
            let change = std::mem::replace(&mut estimate, better) - better;
            if change.abs() <= QUADRATURE_TOLERANCE * better {
                break;
            }
        }
        estimates.push(estimate);
    }
    let value = estimates.iter().sum::<f64>() / PROBES as f64;
    let squares: f64 = estimates.iter().map(|estimate| (estimate - value).powi(2)).sum();
    Ok(Probed { value, error: (squares / (PROBES * (PROBES - 1)) as f64).sqrt() })
}
