//! A singular value decomposition whose left vectors can be trusted.

use nalgebra::{DMatrix, DVector, SVD};

/// Below this ratio of the singular values, the left vectors are found anew.
const ILL_CONDITIONED: f64 = 1e-4;

/// The thin decomposition U diag(σ) Vᵀ, with σ falling, unless it does not converge.
///
/// In a nearly singular 2 × 2 block, `nalgebra` 0.35 takes U from the small singular value, and so loses as many
/// digits as the condition number has. Here U is then the image of V, made orthogonal.
pub(crate) fn svd(matrix: &DMatrix<f64>) -> Option<Svd> {
    let most = 1000 * matrix.nrows().min(matrix.ncols());
    let SVD { u, v_t, singular_values: mut values } =
        matrix.clone().try_svd(true, true, f64::EPSILON, most)?;
    let mut left = u?;
    let mut right = v_t?.transpose();
    let largest = values.max();
    if values.min() < ILL_CONDITIONED * largest {
        left = matrix * &right;
        for k in 0..values.len() {
            for j in (0..k).filter(|&j| values[j] > 100.0 * f64::EPSILON * largest) {
                let part = left.column(j).dot(&left.column(k));
                for (vectors, share) in [(&mut left, part), (&mut right, part / values[j])] {
                    let (earlier, mut own) = vectors.columns_range_pair_mut(j, k);
                    own.axpy(-share, &earlier, 1.0);
                }
            }
            values[k] = left.column(k).norm();
            left.column_mut(k).unscale_mut(values[k].max(f64::MIN_POSITIVE));
        }
    }
    Some(Svd { left, values, right })
}

/// The vectors are columns.
pub(crate) struct Svd {
    pub left: DMatrix<f64>,
    pub values: DVector<f64>,
    pub right: DMatrix<f64>,
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;

    #[test]
    fn a_nearly_singular_matrix_is_its_product() {
        for small in [1e-3, 3e-9, 1e-14, 0.0] {
            let matrix = DMatrix::from_row_slice(3, 2, &[0.7, 1.3, 0.0, small, 0.0, 0.0]);
            let super::Svd { left, values, right } = super::svd(&matrix).unwrap();
            let product = left * DMatrix::from_diagonal(&values) * right.transpose();
            assert!((product - matrix).amax() < 1e-12, "{small}");
            assert!((values.product() - 0.7 * small).abs() < 1e-15, "{small}");
        }
    }
}
