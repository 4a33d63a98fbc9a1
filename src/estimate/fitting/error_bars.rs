//! The errors of a fit: of its unknowns, of functions of them, and along its curves.

use super::marginal::{MovedPaths, Responses};
use crate::estimate::linearised::{Bands, Direction, Iterate, Variance, curves_with_bands};
use crate::linalg::dot;
use crate::problem::{Curves, Problem};

#[derive(Clone, Debug)]
pub(crate) struct ErrorBars {
    /// From the curvature of J. After a marginal fit they only tell what the data cannot determine.
    joint: Vec<Direction>,
    marginal: Option<MarginalErrors>,
}

#[derive(Clone, Debug)]
struct MarginalErrors {
    /// Those of the initial values given the parameters and noise levels, then one for each response.
    directions: Vec<Direction>,
    /// How many are of the first kind.
    conditional: usize,
    responses: Responses,
}

impl ErrorBars {
    pub(crate) fn new(problem: &Problem, iterate: &Iterate, responses: Option<Responses>) -> Self {
        let marginal = responses.map(|responses| {
            let sizes = iterate.sizes(problem);
            let initial = problem.unknowns.first_parameter();
            let mut directions = iterate.sweep.schur.leading_directions(&sizes, initial);
            let conditional = directions.len();
            directions.extend_from_slice(&responses.directions);
            MarginalErrors { directions, conditional, responses }
        });
        Self { joint: iterate.directions(problem), marginal }
    }

    /// Independent errors of the named unknowns.
    pub(crate) fn directions(&self) -> &[Direction] {
        self.marginal.as_ref().map_or(&self.joint, |marginal| &marginal.directions)
    }

    /// The sd of a quantity that has these `slopes` in the named unknowns from position `first` on.
    pub(crate) fn sd_along(&self, first: usize, slopes: &[f64]) -> Option<f64> {
        let sd = |directions: &[Direction]| {
            Variance::along(directions, |k| dot(slopes, &directions[k].vector.as_slice()[first..]))
                .sd()
        };
        sd(&self.joint).and_then(|_| sd(self.directions()))
    }

    /// The bands, and if there is room for them, the `covariances` of the state at each node.
    pub(crate) fn bands(
        &self,
        problem: &Problem,
        iterate: &Iterate,
        covariances: &mut [f64],
    ) -> Bands {
        let size = problem.state_count().pow(2);
        let mut bands_along = |directions: &[Direction], moved: Option<&MovedPaths<'_>>| {
            curves_with_bands(problem, iterate, directions, |node, uncertainty| {
                let Some(covariance) = covariances.get_mut(node * size..(node + 1) * size) else {
                    return;
                };
                uncertainty.state_covariance(covariance);
                if let Some(moved) = moved {
                    moved.add_covariance(&iterate.trajectory, node, covariance);
                }
            })
        };
        let joint = bands_along(&self.joint, None);
        let Some(MarginalErrors { directions, conditional, responses }) = &self.marginal else {
            return joint;
        };
        let moved = responses.paths();
        let mut curves = bands_along(&directions[..*conditional], Some(&moved)).curves;
        moved.widen(problem, &mut curves);
        blank_where(&joint.curves, &mut curves);
        Bands { curves, ..joint }
    }
}

/// Takes away each sd that `other` lacks.
fn blank_where(other: &Curves, curves: &mut Curves) {
    for (curve, other) in curves.each_mut().zip(other.each()) {
        for (sd, other) in curve.sd.iter_mut().zip(&other.sd) {
            *sd = other.and(*sd);
        }
    }
}
