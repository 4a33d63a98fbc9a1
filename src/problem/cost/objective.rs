//! The cost and its derivatives as users ask for them.

use super::adjoint::Adjoint;
use super::value::Cost;
use crate::ad::Dual;
use crate::error::{Error, Result, expect_length};
use crate::problem::Problem;
use crate::problem::runs::Trajectory;
use crate::problem::unknowns::Role;

/// Evaluates a problem's cost and gradient again and again, for an optimiser of your own.
///
/// It keeps the states of one run, with at most 2 MB besides, and reuses that memory.
#[derive(Debug)]
pub struct Objective<'a> {
    problem: &'a Problem,
    trajectory: Trajectory<f64>,
    adjoint: Adjoint<f64>,
}

impl Objective<'_> {
    /// The cost at `unknowns`. Bounds play no part. A cost that is not finite is an error.
    pub fn cost(&mut self, unknowns: &[f64]) -> Result<f64> {
        let problem = self.problem;
        require_unknowns(problem, unknowns)?;
        self.trajectory.integrate(problem, unknowns, problem.last_node());
        Ok(Cost::along(problem, &mut self.trajectory)?.total())
    }

    /// The cost at `unknowns`, with its gradient written to `gradient`.
    ///
    /// On a long chaotic window the gradient can overflow, which is an error.
    pub fn cost_and_gradient(&mut self, unknowns: &[f64], gradient: &mut [f64]) -> Result<f64> {
        let cost = self.cost_and_raw_gradient(unknowns, gradient)?;
        check_derivatives(self.problem, "gradient", gradient)?;
        Ok(cost)
    }

    /// As above, but the gradient need not be finite.
    pub(crate) fn cost_and_raw_gradient(
        &mut self,
        unknowns: &[f64],
        gradient: &mut [f64],
    ) -> Result<f64> {
        expect_length("the gradient", gradient.len(), unknowns.len())?;
        let Self { problem, trajectory, adjoint } = self;
        require_unknowns(problem, unknowns)?;
        adjoint.integrate(problem, unknowns, trajectory);
        let cost = Cost::along(problem, trajectory)?.total();
        adjoint.pull_back(problem, trajectory, None, gradient);
        Ok(cost)
    }
}

impl Problem {
    /// An evaluator of the cost and its gradient.
    pub fn objective(&self) -> Objective<'_> {
        Objective { problem: self, trajectory: Trajectory::default(), adjoint: Adjoint::default() }
    }

    /// The exact Hessian of the cost at `unknowns`, times `direction`.
    pub fn hessian_vector(&self, unknowns: &[f64], direction: &[f64]) -> Result<Vec<f64>> {
        let (mut trajectory, _) = dual_cost(self, unknowns, direction)?;
        let mut gradient = vec![Dual::from(0.0); unknowns.len()];
        Adjoint::default().pull_back(self, &mut trajectory, None, &mut gradient);
        let product: Vec<_> = gradient.into_iter().map(Dual::tangent).collect();
        check_derivatives(self, "Hessian-vector product", &product)?;
        Ok(product)
    }
}

fn require_unknowns(problem: &Problem, unknowns: &[f64]) -> Result<()> {
    problem.readings.require_values()?;
    expect_length("the unknowns", unknowns.len(), problem.unknown_count())
}

/// The cost with its derivative along `direction`, which need not be finite.
pub(crate) fn dual_cost(
    problem: &Problem,
    unknowns: &[f64],
    direction: &[f64],
) -> Result<(Trajectory<Dual>, Dual)> {
    require_unknowns(problem, unknowns)?;
    expect_length("the direction", direction.len(), problem.unknown_count())?;
    let mut trajectory = Trajectory::default();
    trajectory.integrate(problem, &Dual::zip(unknowns, direction), problem.last_node());
    let cost = Cost::along(problem, &mut trajectory)?.total();
    Ok((trajectory, cost))
}

/// Refuses derivatives, one per unknown, that are not all finite.
fn check_derivatives(problem: &Problem, what: &str, derivatives: &[f64]) -> Result<()> {
    if derivatives.iter().fold(true, |finite, value| finite & value.is_finite()) {
        return Ok(());
    }
    let bad = problem.unknowns().zip(derivatives).find(|(_, value)| !value.is_finite());
    let (role, name) = bad.map_or((Role::Parameter, ""), |(unknown, _)| unknown);
    let article = if role == Role::Initial { "the initial " } else { "" };
    Err(Error::run(format!("the {what} in {article}`{name}` is not finite")).with_help(
        "the model may have an infinite slope here, as sqrt has at 0, or the window may be too \
             long for its chaos",
    ))
}
