//! A singular value decomposition whose vectors can be trusted.

use nalgebra::{DMatrix, DVector};

/// From so good a start, two or three sweeps suffice.
const MOST_SWEEPS: usize = 30;

/// The thin decomposition U diag(σ) Vᵀ, with σ falling, unless it does not converge.
///
/// `nalgebra` 0.35 can lose half the digits of its vectors, where singular values are nearly equal or far apart.
/// So its V is only the start of one-sided Jacobi rotations (Demmel and Veselić 1992), and U is the image of V.
pub(crate) fn svd(matrix: &DMatrix<f64>) -> Option<Svd> {
    let count = matrix.nrows().min(matrix.ncols());
    let start = matrix.clone().try_svd(false, true, f64::EPSILON, 1000 * count)?;
    let mut right = start.v_t?.transpose();
    let mut image = matrix * &right;
    for _ in 0..MOST_SWEEPS {
        if !sweep(&mut image, &mut right) {
            break;
        }
    }
    let lengths = Vec::from_iter(image.column_iter().map(|column| column.norm()));
    let mut order = Vec::from_iter(0..count);
    order.sort_by(|&j, &k| lengths[k].total_cmp(&lengths[j]));
    for (mut column, length) in image.column_iter_mut().zip(&lengths) {
        column.unscale_mut(length.max(f64::MIN_POSITIVE));
    }
    Some(Svd {
        left: image.select_columns(&order),
        values: DVector::from_iterator(count, order.iter().map(|&k| lengths[k])),
        right: right.select_columns(&order),
    })
}

/// Makes each pair of the image's columns orthogonal in turn, and tells whether any was not.
fn sweep(image: &mut DMatrix<f64>, right: &mut DMatrix<f64>) -> bool {
    let tolerance = f64::EPSILON * (image.nrows() as f64).sqrt();
    let mut has_turned = false;
    for (j, k) in (0..image.ncols()).flat_map(|k| (0..k).map(move |j| (j, k))) {
        let overlap = image.column(j).dot(&image.column(k));
        let [first, second] = [j, k].map(|column| image.column(column).norm());
        if overlap.abs() <= (tolerance * first * second).max(f64::MIN_POSITIVE) {
            continue;
        }
        has_turned = true;
        let cotangent = (second - first) * (second + first) / (2.0 * overlap);
        let tangent = cotangent.signum() / (cotangent.abs() + cotangent.hypot(1.0));
        let cosine = 1.0 / tangent.hypot(1.0);
        let sine = cosine * tangent;
        for vectors in [&mut *image, &mut *right] {
            let (mut one, mut other) = vectors.columns_range_pair_mut(j, k);
            for (a, b) in one.iter_mut().zip(other.iter_mut()) {
                (*a, *b) = (cosine * *a - sine * *b, sine * *a + cosine * *b);
            }
        }
    }
    has_turned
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
