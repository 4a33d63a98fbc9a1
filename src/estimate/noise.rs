//! Noise levels that maximise the marginal likelihood.
//!
//! In the Laplace approximation the maximum has σ² = SS / (n − γ) for each series, where γ is the
//! sum of the series' leverages: the number of unknowns that it uses up (MacKay 1992). The fit and
//! this update alternate until the levels settle.

use super::point::Point;
use super::spread::Spread;
use crate::error::{Error, Result, Subject};
use crate::problem::{Level, Problem};

/// A level is kept above this share of the size of its values, for data that fit exactly.
const FLOOR: f64 = 1e-16;
/// Below this share, round-off in the residuals keeps a level from settling closely.
const ROUGH: f64 = 1e-10;

/// The problem with better noise levels, and the largest relative change in one.
pub(super) fn update(problem: &Problem, point: &Point) -> Result<(Problem, f64)> {
    let width = point.linear.width;
    // For each series: its count less its leverages, and its sum of squares.
    let mut sums = vec![(0.0, 0.0); problem.series.len()];
    let mut readings = problem.readings.iter().enumerate().peekable();
    Spread::walk(problem, point, &point.directions(problem), |node, spread| {
        while let Some((index, reading)) = readings.next_if(|(_, reading)| reading.node == node) {
            let (row, sums) = (point.linear.reading(index), &mut sums[reading.series]);
            sums.0 += 1.0 - spread.variance(&row[..width]).determined;
            sums.1 += row[width].powi(2);
        }
    });

    let (mut updated, mut largest) = (problem.clone(), 0.0_f64);
    for (index, (series, (freedom, squares))) in updated.series.iter_mut().zip(sums).enumerate() {
        let Level::Estimated(level) = series.level else { continue };
        if !problem.has_readings(index) {
            continue;
        }
        if freedom.is_nan() || freedom < 1e-6 {
            let name = &series.name;
            return Err(Error::run(format!(
                "the noise in `{name}` cannot be estimated, because the unknowns can fit every value"
            ))
            .with_help("give its sd as a number, or bring more observations")
            .about(Subject::Series(index)));
        }
        let size = if series.magnitude > 0.0 { series.magnitude } else { 1.0 };
        let better = (level * f64::sqrt(squares / freedom)).max(FLOOR * size);
        let allowed = if level < ROUGH * size { level.max(1e3 * FLOOR * size) } else { 0.0 };
        largest = largest.max(((better - level).abs() - allowed) / level);
        series.level = Level::Estimated(better);
    }
    Ok((updated, largest))
}
