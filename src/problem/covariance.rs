//! Full covariance matrices, taken apart into standard deviations and a correlation.

use nalgebra::{DMatrix, DVector};

use crate::ad::Number;
use crate::error::{Error, Result, Subject};

/// The covariance of some named quantities: unknowns, forcings, model errors or series.
///
/// ```
/// use costate::{Covariance, DMatrix};
///
/// let matrix = DMatrix::from_row_slice(2, 2, &[0.15, 0.15, 0.15, 0.9]);
/// let covariance = Covariance::new(["x", "y"], matrix)?;
/// # Ok::<(), costate::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Covariance {
    pub(crate) names: Vec<String>,
    pub(crate) sd: Vec<f64>,
    correlation: DMatrix<f64>,
}

impl Covariance {
    /// The matrix must be symmetric and positive definite, with a row for each name.
    pub fn new(
        names: impl IntoIterator<Item = impl Into<String>>,
        matrix: DMatrix<f64>,
    ) -> Result<Self> {
        let names: Vec<String> = names.into_iter().map(Into::into).collect();
        let refuse = |fault: &str| {
            Err(Error::input(format!("the covariance of `{}` {fault}", names.join("`, `"))))
        };
        let size = names.len();
        if matrix.shape() != (size, size) || size == 0 {
            return refuse("needs a row and a column for each name");
        }
        if (1..size).any(|i| names[..i].contains(&names[i])) {
            return refuse("has a name twice");
        }
        let sd: Vec<_> = matrix.diagonal().iter().map(|variance| variance.sqrt()).collect();
        let correlation = DMatrix::from_fn(size, size, |i, j| matrix[(i, j)] / sd[i] / sd[j]);
        if !correlation.iter().all(|entry| entry.is_finite()) {
            return refuse("needs finite entries and a positive diagonal");
        }
        if (&correlation - correlation.transpose()).amax() > 1e-10 {
            return refuse("is not symmetric");
        }
        let covariance = Self { names: names.clone(), sd, correlation };
        match covariance.try_whitening(&Vec::from_iter(0..size)) {
            Some(whitening) if whitening.amax() < 1e7 => Ok(covariance),
            _ => refuse("is not positive definite"),
        }
    }

    /// The upper triangular W that makes the standardised `members` independent.
    pub(crate) fn whitening(&self, members: &[usize]) -> DMatrix<f64> {
        self.try_whitening(members)
            .unwrap_or_else(|| unreachable!("a part of a positive definite matrix is one too"))
    }

    pub(super) fn whole_whitening(&self) -> DMatrix<f64> {
        self.whitening(&Vec::from_iter(0..self.sd.len()))
    }

    fn try_whitening(&self, members: &[usize]) -> Option<DMatrix<f64>> {
        // Cholesky's factor is lower triangular, so the order is reversed before and after.
        let size = members.len();
        let last = members.len() - 1;
        let reversed = DMatrix::from_fn(size, size, |i, j| {
            self.correlation[(members[last - i], members[last - j])]
        });
        let inverse =
            reversed.cholesky()?.l().solve_lower_triangular(&DMatrix::identity(size, size))?;
        Some(DMatrix::from_fn(size, size, |i, j| inverse[(last - i, last - j)]))
    }

    /// The position of each of its names among the `known` ones. None may be `taken` already.
    pub(crate) fn positions(
        &self,
        what: &str,
        known: &[&str],
        taken: &mut Vec<usize>,
    ) -> Result<Vec<usize>> {
        let mut position = |name: &String| match known.iter().position(|known| known == name) {
            None => Err(Error::unknown(what, name, known)),
            Some(position) if taken.contains(&position) => {
                Err(Error::input(format!("`{name}` is in two covariances")))
            }
            Some(position) => {
                taken.push(position);
                Ok(position)
            }
        };

        self.names
            .iter()
            .map(|name| {
                position(name).map_err(|error| error.about(Subject::Covariance(name.clone())))
            })
            .collect()
    }
}

/// Some standardised residuals whose errors are correlated.
#[derive(Clone, Debug)]
pub(crate) struct Correlated {
    pub members: Vec<usize>,
    pub whitening: DMatrix<f64>,
}

impl Correlated {
    /// Replaces the members' rows, each `width` long, by independent ones: z becomes W z.
    pub(crate) fn whiten<T: Number>(&self, rows: &mut [T], width: usize) {
        for (i, &target) in self.members.iter().enumerate() {
            for column in 0..width {
                let terms = self.members.iter().enumerate().skip(i);
                rows[target * width + column] = terms
                    .map(|(j, &source)| rows[source * width + column] * self.whitening[(i, j)])
                    .sum();
            }
        }
    }

    /// Half the log-determinant of the members' correlation.
    pub(crate) fn log_determinant(&self) -> f64 {
        -self.whitening.diagonal().iter().map(|entry| entry.ln()).sum::<f64>()
    }

    /// Minus the logarithm of the density of the members that are `kept`, without its factors of 2π.
    pub(crate) fn cost_of(
        &self,
        standardised: impl Fn(usize) -> f64,
        kept: impl Fn(usize) -> bool,
    ) -> f64 {
        let size = self.members.len();
        let rows = Vec::from_iter((0..size).filter(|&row| kept(self.members[row])));
        let cost = || {
            let root = self.whitening.solve_upper_triangular(&DMatrix::identity(size, size))?;
            let root = root.select_rows(&rows);
            let factor = (&root * root.transpose()).cholesky()?;
            let values = DVector::from_fn(rows.len(), |i, _| standardised(self.members[rows[i]]));
            Some(0.5 * (values.dot(&factor.solve(&values)) + factor.ln_determinant()))
        };
        if rows.is_empty() { 0.0 } else { cost().unwrap_or(f64::NAN) }
    }

    /// The adjoint of [`whiten`](Self::whiten): z becomes Wᵀ z.
    pub(crate) fn pull_back<T: Number>(&self, values: &mut [T]) {
        for (j, &target) in self.members.iter().enumerate().rev() {
            let terms = self.members[..=j].iter().enumerate();
            values[target] =
                terms.map(|(i, &source)| values[source] * self.whitening[(i, j)]).sum();
        }
    }

    /// The inverse of [`whiten`](Self::whiten), which gives independent draws their correlation.
    pub(super) fn correlate(&self, values: &mut [f64]) {
        for (i, &target) in self.members.iter().enumerate().rev() {
            let later = self.members.iter().enumerate().skip(i + 1);
            let known: f64 =
                later.map(|(j, &source)| values[source] * self.whitening[(i, j)]).sum();
            values[target] = (values[target] - known) / self.whitening[(i, i)];
        }
    }
}
