//! The algebra of an ensemble, which has a row for each of its N members.

use nalgebra::{DMatrix, DVector};

use crate::error::{Error, Result};
use crate::linalg::{Svd, norm, orthogonalise, svd};
use crate::random::Normals;

/// Above this sum of squares, forming Y Yᵀ would lose too many digits.
const VAGUE: f64 = 1e6;

/// Takes each column's mean off it, and gives the means.
pub(crate) fn centre(ensemble: &mut DMatrix<f64>) -> DVector<f64> {
    let (members, size) = ensemble.shape();
    let take = |column: &mut [f64]| {
        let mean = column.iter().sum::<f64>() / members as f64;
        for value in column.iter_mut() {
            *value -= mean;
        }
        mean
    };
    DVector::from_iterator(size, ensemble.as_mut_slice().chunks_exact_mut(members).map(take))
}

/// Replaces each member by the mean plus its row of `weights` times the anomalies.
pub(crate) fn transform(ensemble: &mut DMatrix<f64>, weights: &DMatrix<f64>) {
    let means = centre(ensemble);
    *ensemble = weights * &*ensemble;
    for (mut column, &mean) in ensemble.column_iter_mut().zip(&means) {
        column.add_scalar_mut(mean);
    }
}

/// The matrix I + Y Yᵀ, where Y is the anomalies of the whitened misfits over √(N − 1). It is the inverse of
/// the analysis covariance, in the space of the members.
pub(crate) struct Precision {
    /// Orthogonal columns V with V Vᵀ = Y Yᵀ, and their squared lengths.
    vectors: DMatrix<f64>,
    values: DVector<f64>,
    anomalies: DMatrix<f64>,
    /// Where the spread is far above the readings' errors: the W for which Y = V W.
    right_vectors: Option<DMatrix<f64>>,
}

impl Precision {
    /// It works in the space of the members or of the readings, whichever is smaller.
    pub(crate) fn new(anomalies: DMatrix<f64>) -> Result<Self> {
        let (members, readings) = anomalies.shape();
        let anomalies = anomalies / ((members - 1) as f64).sqrt();
        let overflow = || Error::run("the spread of the ensemble overflows");
        let size = anomalies.norm_squared();
        if !size.is_finite() {
            return Err(overflow());
        } else if size > VAGUE {
            let Svd { left, values, right } = svd(&anomalies).ok_or_else(overflow)?;
            let vectors = left * DMatrix::from_diagonal(&values);
            let values = values.map(|value| value * value);
            return Ok(Self { vectors, values, anomalies, right_vectors: Some(right.transpose()) });
        }
        let gram = if readings < members {
            anomalies.transpose() * &anomalies
        } else {
            &anomalies * anomalies.transpose()
        };
        let found = gram.try_symmetric_eigen(f64::EPSILON, 100 * members).ok_or_else(overflow)?;
        let values = found.eigenvalues.map(|value| value.max(0.0));
        let mut vectors = found.eigenvectors;
        if readings < members {
            vectors = &anomalies * vectors
        } else {
            for (mut vector, value) in vectors.column_iter_mut().zip(&values) {
                vector *= value.sqrt();
            }
        }
        Ok(Self { vectors, values, anomalies, right_vectors: None })
    }

    /// I + V `weight`(λ) Vᵀ.
    fn function(&self, weight: impl Fn(f64) -> f64) -> DMatrix<f64> {
        let mut scaled = self.vectors.clone();
        for (mut vector, &value) in scaled.column_iter_mut().zip(&self.values) {
            vector *= weight(value);
        }
        let mut matrix = scaled * self.vectors.transpose();
        for member in 0..matrix.nrows() {
            matrix[(member, member)] += 1.0;
        }
        matrix
    }

    pub(crate) fn root(&self) -> DMatrix<f64> {
        self.function(|value| 1.0 / (1.0 + (1.0 + value).sqrt()))
    }

    pub(in crate::estimate::cycling) fn inverse_root(&self) -> DMatrix<f64> {
        self.function(|value| -1.0 / (1.0 + value + (1.0 + value).sqrt()))
    }

    /// The change of weights that best removes each column of `misfits`, from weights that are `already` there.
    pub(crate) fn step(
        &self,
        misfits: &DMatrix<f64>,
        already: Option<&DMatrix<f64>>,
    ) -> DMatrix<f64> {
        let members = self.anomalies.nrows();
        let scale = -((members - 1) as f64).sqrt();
        let narrowed = |mut parts: DMatrix<f64>| {
            for (mut row, value) in parts.row_iter_mut().zip(&self.values) {
                row /= 1.0 + value;
            }
            &self.vectors * parts
        };
        let solved = |right: DMatrix<f64>| &right - narrowed(self.vectors.tr_mul(&right));
        // That subtraction cancels almost wholly under a vague prior.
        let pull = match &self.right_vectors {
            Some(right_vectors) => narrowed(right_vectors * misfits / scale),
            None => solved(&self.anomalies * misfits / scale),
        };
        match already {
            Some(weights) => pull - solved(weights.clone()),
            None => pull,
        }
    }

    /// The sum of the squared changes that a `step` in the weights makes in the misfits.
    pub(in crate::estimate::cycling) fn misfit_change(&self, step: &DMatrix<f64>) -> f64 {
        self.anomalies.tr_mul(step).norm_squared() * (self.anomalies.nrows() - 1) as f64
    }
}

/// The weights of members that have these anomalies, about a mean that has these weights.
pub(crate) fn weights(mut anomalies: DMatrix<f64>, mean: &DMatrix<f64>) -> DMatrix<f64> {
    for (mut column, &weight) in anomalies.column_iter_mut().zip(mean) {
        column.add_scalar_mut(weight);
    }
    anomalies
}

/// The transform filter's weights, for the anomalies and the means of the whitened misfits.
pub(in crate::estimate::cycling) fn square_root(
    anomalies: DMatrix<f64>,
    means: &[f64],
) -> Result<DMatrix<f64>> {
    let precision = Precision::new(anomalies)?;
    Ok(weights(
        precision.inverse_root(),
        &precision.step(&DMatrix::from_column_slice(means.len(), 1, means), None),
    ))
}

/// Adds the direction of `vector` to an orthonormal basis, unless it is there already.
fn extend(basis: &mut Vec<Vec<f64>>, mut vector: Vec<f64>) {
    let before = norm(&vector);
    orthogonalise(&mut vector, basis);
    if norm(&vector) < 0.1 * before {
        orthogonalise(&mut vector, basis);
    }
    let length = norm(&vector);
    if length > 1e-13 * before {
        basis.push(vector.into_iter().map(|entry| entry / length).collect());
    }
}

/// Orthonormal vectors in the members' space: the constant, then the span of some
/// ensembles, then `count` at random.
fn basis(
    members: usize,
    spanned: &[&DMatrix<f64>],
    count: usize,
    normals: &mut Normals,
) -> Vec<Vec<f64>> {
    let mut basis = vec![vec![(members as f64).powf(-0.5); members]];
    spanned
        .iter()
        .flat_map(|ensemble| ensemble.as_slice().chunks(members))
        .for_each(|column| extend(&mut basis, column.into()));
    let size = basis.len() + count;
    while basis.len() < size {
        extend(&mut basis, (0..members).map(|_| normals.next()).collect());
    }
    basis
}

/// Standard normals for each member, with a mean of exactly zero.
///
/// If the members are enough, the covariance is exactly the identity too, and the draws are uncorrelated with
/// some `ensembles`. That makes the square-root methods exact for a linear model.
pub(crate) fn draws(
    members: usize,
    count: usize,
    ensembles: &[&DMatrix<f64>],
    normals: &mut Normals,
) -> DMatrix<f64> {
    if count + ensembles.iter().map(|ensemble| ensemble.ncols()).sum::<usize>() >= members {
        return centred_draws(members, count, normals);
    }
    let basis = basis(members, ensembles, count, normals);
    DMatrix::from_vec(members, count, basis[basis.len() - count..].concat())
        * ((members - 1) as f64).sqrt()
}

/// Each is scaled to make up for the variance that its mean took.
pub(in crate::estimate::cycling) fn centred_draws(
    members: usize,
    count: usize,
    normals: &mut Normals,
) -> DMatrix<f64> {
    let mut draws = DMatrix::from_fn(members, count, |_, _| normals.next());
    centre(&mut draws);
    draws * (members as f64 / (members - 1) as f64).sqrt()
}

/// A random orthogonal matrix that keeps the mean.
pub(in crate::estimate::cycling) fn rotation(
    members: usize,
    normals: &mut Normals,
) -> DMatrix<f64> {
    let turned =
        DMatrix::from_vec(members, members, basis(members, &[], members - 1, normals).concat());
    // Householder's reflection takes the constant to the first axis, which that takes back.
    let normal =
        DVector::from_fn(members, |member, _| (members as f64).powf(-0.5) - f64::from(member == 0))
            .normalize();
    &turned - 2.0 * (&turned * &normal) * normal.transpose()
}
