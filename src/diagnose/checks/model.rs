//! Tests of a model on its own, along a free run.

use super::report::Check;
use super::run::{RunCheck, Singular};
use crate::dynamics::{Controls, Model, Propagator, Scheme, TimeGrid};
use crate::error::Result;

/// Tests a model's derivatives along a run, and says which input is wrong if one is.
///
/// Every test is local or free of finite differences, so the run may be chaotic and long. It is an
/// error only if the run itself fails.
///
/// ```
/// use costate::derivatives::{Controls, TimeGrid, check_model};
/// use costate::models::Lorenz63;
/// use costate::Scheme;
///
/// let grid = TimeGrid::uniform(0.0, 0.01, 5000)?;
/// let check = check_model(Lorenz63::new(), Scheme::Rk4, &grid, &Controls::new([1.0, 1.0, 25.0]))?;
/// assert!(check.passed(), "{check}");
/// # Ok::<(), costate::Error>(())
/// ```
pub fn check_model(
    model: impl Model,
    scheme: Scheme,
    grid: &TimeGrid,
    controls: &Controls,
) -> Result<Check> {
    let run = Propagator::new(model, scheme)?.run(grid, controls)?;
    Ok(Check { tests: RunCheck::new(&run, Singular::Fails).tests(), warnings: Vec::new() })
}
