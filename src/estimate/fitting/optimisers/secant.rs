//! The curvature that Gauss-Newton leaves out, learnt from the steps so far (Dennis, Gay and Welsch 1981).
//!
//! That is S = Σ rᵢ ∇²rᵢ. It matters where the residuals stay large, and above all along a direction that they
//! hardly feel at first order. It is used whenever it would have foretold the last step's gain better.

use nalgebra::{DMatrix, DVector};

use crate::estimate::linearised::{Iterate, SchurComplement, Step};
use crate::problem::Problem;

#[derive(Default)]
pub(super) struct Secant {
    /// It is empty until a step has been taken.
    term: DMatrix<f64>,
    is_better: bool,
}

impl Secant {
    /// Takes in the step from one iterate to the next.
    pub(super) fn learn(&mut self, problem: &Problem, before: &mut Iterate, after: &Iterate) {
        let size = problem.unknowns.named.len();
        let change =
            &DVector::from_fn(size, |own, _| after.unknowns()[own] - before.unknowns()[own]);
        if self.term.is_empty() {
            self.term = DMatrix::zeros(size, size);
        }
        let Some(reached) = before.projected_residuals(problem, &after.trajectory, change) else {
            return *self = Self::default();
        };
        let own = &before.sweep.schur;
        let gained = before.cost.total() - after.cost.total();
        // By the residuals that the old Jacobian can see, so that a bend is not taken for curvature.
        let plain = 0.5 * (own.residual.norm_squared() - reached.norm_squared());
        let foretold = change.dot(&(&self.term * change));

        let gradient = after.sweep.schur.gradient();
        let turned = &gradient - own.matrix.tr_mul(&reached);
        let whole = gradient - own.gradient();
        let curvature = whole.dot(change);
        if foretold != 0.0 {
            self.term *= (change.dot(&turned) / foretold).abs().min(1.0);
        }
        self.is_better = (plain - 0.5 * foretold - gained).abs() < (plain - gained).abs();
        if curvature > 0.0 {
            let miss = turned - &self.term * change;
            let across = &miss * whole.transpose() / curvature;
            self.term += &across + across.transpose()
                - &whole * whole.transpose() * (miss.dot(change) / curvature.powi(2));
        }
    }

    /// The step with the convex part of that term, if it is in use.
    pub(super) fn step(&self, problem: &Problem, iterate: &Iterate, damping: f64) -> Option<Step> {
        if !self.is_better {
            return None;
        }
        let own = &iterate.sweep.schur;
        let gradient = own.gradient();
        let stiffness = iterate.stiffness(problem);
        let is_free = |own: usize| {
            stiffness[own].is_normal()
                && !problem.unknowns.named[own].is_blocked(iterate.unknowns()[own], gradient[own])
        };
        let scales =
            DVector::from_fn(
                gradient.len(),
                |own, _| if is_free(own) { stiffness[own] } else { 0.0 },
            );
        let term = convex_part(&self.term, &scales)?;
        let mut hessian = own.matrix.tr_mul(&own.matrix) + &term;
        for position in 0..gradient.len() {
            // One that a bound holds takes no part.
            if !is_free(position) {
                hessian.row_mut(position).fill(0.0);
                hessian.column_mut(position).fill(0.0);
                hessian[(position, position)] = 1.0;
            }
            hessian[(position, position)] += damping * stiffness[position].powi(2);
        }
        let root = hessian.cholesky()?.unpack();
        let model = SchurComplement::of(root.transpose(), root.solve_lower_triangular(&gradient)?);
        let none = DVector::zeros(gradient.len());
        let change = iterate.bounded_change(problem, &model, none.as_slice(), &none);
        let mut step = iterate.step_by(problem, change, 1.0);
        step.gain -= 0.5 * step.change.dot(&(term * &step.change));
        Some(step)
    }
}

/// The `term` without its negative curvature, measured in these `scales`. An unknown whose scale is zero is left out.
fn convex_part(term: &DMatrix<f64>, scales: &DVector<f64>) -> Option<DMatrix<f64>> {
    let outer = scales * scales.transpose();
    let scaled = term.zip_map(&outer, |entry, scale| if scale > 0.0 { entry / scale } else { 0.0 });
    let mut eigen = scaled
        .iter()
        .all(|entry| entry.is_finite())
        .then(|| scaled.try_symmetric_eigen(1e-15, 10_000))??;
    eigen.eigenvalues.apply(|value| *value = value.max(0.0));
    Some(eigen.recompose().component_mul(&outer))
}
