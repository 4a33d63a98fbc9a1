//! The cost over a grid of values of some unknowns.

use rayon::prelude::*;

use crate::error::{Error, Result, expect_length};
use crate::problem::Problem;

/// The most points in one scan.
const MAX_POINTS: usize = 100_000_000;

impl Problem {
    /// The cost at every combination of values along the `axes`, with the other `unknowns` fixed.
    ///
    /// An axis is a position among the unknowns and the values to give it. The last axis changes
    /// fastest. A cost that is not finite is `None`. The work is shared among threads, and
    /// `on_progress` is told of each point as it is done.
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
        let costs = (0..count).into_par_iter().map_init(
            || (self.objective(), unknowns.to_vec()),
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
