//! The cost over a grid of values of some unknowns.

use rayon::prelude::*;

use crate::error::{Error, Result, expect_length};
use crate::problem::{Problem, with_steps_covering};

/// The most points in one scan.
const MAX_POINTS: usize = 100_000_000;

impl Problem {
    /// The cost at every combination of values along the `axes`, with the other `unknowns` fixed.
    ///
    /// An axis is a position among the unknowns and the values to give it. The last axis changes
    /// fastest. A cost that is not finite is `None`. The work is shared among threads, and
    /// `on_progress` is told of each point as it is done. Automatic steps are first made to serve the whole scan.
    pub fn scan(
        &self,
        unknowns: &[f64],
        axes: &[(usize, Vec<f64>)],
        on_progress: impl Fn() + Sync,
    ) -> Result<Vec<Option<f64>>> {
        self.readings.require_values()?;
        expect_length("the unknowns", unknowns.len(), self.unknown_count())?;
        for (index, (position, _)) in axes.iter().enumerate() {
            if *position >= unknowns.len() {
                return Err(Error::input(format!("there is no unknown at position {position}")));
            }
            if axes[..index].iter().any(|(earlier, _)| earlier == position) {
                return Err(Error::input("two axes of the scan vary the same unknown"));
            }
        }
        let count = axes
            .iter()
            .try_fold(1_usize, |count, (_, values)| count.checked_mul(values.len()))
            .filter(|count| *count <= MAX_POINTS);
        let count = count
            .ok_or_else(|| Error::input(format!("a scan may have at most {MAX_POINTS} points")))?;
        let finer = self
            .corrections
            .is_empty()
            .then(|| with_steps_covering(self, &corners(unknowns, axes)));
        let finer = finer.flatten();
        let problem = finer.as_ref().unwrap_or(self);
        let costs = (0..count).into_par_iter().map_init(
            || (problem.objective(), unknowns.to_vec()),
            |(objective, unknowns), mut point| {
                for (position, values) in axes.iter().rev() {
                    unknowns[*position] = values[point % values.len()];
                    point /= values.len();
                }
                on_progress();
                objective.cost(unknowns).ok()
            },
        );
        Ok(costs.collect())
    }
}

/// The `unknowns` at each end of the first few `axes`.
fn corners(unknowns: &[f64], axes: &[(usize, Vec<f64>)]) -> Vec<Vec<f64>> {
    axes.iter().take(4).fold(vec![unknowns.to_vec()], |corners, (position, values)| {
        let ends =
            [f64::min, f64::max].into_iter().filter_map(|pick| values.iter().copied().reduce(pick));
        let moved = |end: f64| {
            corners.iter().cloned().map(move |mut corner| {
                corner[*position] = end;
                corner
            })
        };
        ends.flat_map(moved).collect()
    })
}
