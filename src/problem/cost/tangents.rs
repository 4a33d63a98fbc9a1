//! The gradient of a small model in a few unknowns, from tangents that run beside the states.
//!
//! Directions are the unknown parameters, and then the initial values that are not known. Each four make a group.

use crate::ad::{LANES, Number};
use crate::problem::Problem;
use crate::problem::runs::Trajectory;
use crate::problem::unknowns::Initial;

const MOST_GROUPS: usize = 2;
/// With more tangents than this in each lane, the adjoint is as fast.
const MOST_CHANGES: usize = 8;
/// They are kept up to this many numbers.
const MOST_KEPT: usize = 1 << 18;

/// The tangents at the start and at each later node that is observed, which an adjoint run takes from the last.
#[derive(Debug)]
pub(crate) struct Tangents<T> {
    /// A row holds the lanes of each state, and then those of each group's changes in the states.
    rows: Vec<T>,
    groups: usize,
    slopes: [[T; LANES]; MOST_GROUPS],
}

impl<T: Number> Default for Tangents<T> {
    fn default() -> Self {
        Self { rows: Vec::new(), groups: 0, slopes: [[T::from(0.0); LANES]; MOST_GROUPS] }
    }
}

impl<T: Number> Tangents<T> {
    /// Uses up the last row, if there is one, to carry the `costate` of its node all the way to the start.
    #[inline]
    pub(crate) fn absorb(&mut self, problem: &Problem, costate: &mut [T]) -> bool {
        let states = problem.state_count();
        let zero = T::from(0.0);
        let Some(start) = self.rows.len().checked_sub((1 + self.groups) * states * LANES) else {
            return false;
        };
        let changes = self.rows[start..].as_chunks::<LANES>().0[states..].chunks_exact(states);
        for (slopes, changes) in self.slopes.iter_mut().zip(changes) {
            for (&weight, change) in costate.iter().zip(changes) {
                *slopes = std::array::from_fn(|lane| slopes[lane] + weight * change[lane]);
            }
        }
        costate[..states].fill(zero);
        self.rows.truncate(start);
        if start == 0 {
            let places = (states..costate.len()).chain(free_states(problem));
            places
                .zip(self.slopes.as_flattened())
                .for_each(|(place, &slope)| costate[place] += slope);
        }
        true
    }
}

fn free_states(problem: &Problem) -> impl Iterator<Item = usize> {
    (0..problem.unknowns.initial.len())
        .filter(|&state| !matches!(problem.unknowns.initial[state], Initial::Known(_)))
}

impl Tangents<f64> {
    pub(crate) fn clear(&mut self) {
        self.rows.clear();
    }

    /// Fills `trajectory` up to the last observation, with the tangents beside it, or says that they do not suit.
    pub(crate) fn integrate(
        &mut self,
        problem: &Problem,
        unknowns: &[f64],
        trajectory: &mut Trajectory<f64>,
    ) -> bool {
        let states = problem.state_count();
        let varied = problem.unknowns.varied.len();
        let groups = (varied + free_states(problem).count()).div_ceil(LANES);
        let width = (1 + groups) * states * LANES;
        let suits = unknowns.len() == problem.unknowns.named.len()
            && !problem.forcing.varies()
            && problem.propagator.may_step_whole()
            && problem.opening.is_none()
            && (1..=MOST_GROUPS).contains(&groups)
            && groups * states <= MOST_CHANGES
            && problem.readings.len().min(problem.last_node()) * width < MOST_KEPT;
        if !suits {
            return false;
        }
        trajectory.prepare(problem, unknowns, problem.last_node());
        let Trajectory { parameters, forcing, states: path, scratch, .. } = trajectory;
        let rows = &mut self.rows;
        rows.clear();
        rows.extend(path[..states].iter().flat_map(|&value| [value; LANES]));
        rows.resize(width, 0.0);
        for (direction, state) in (varied..).zip(free_states(problem)) {
            rows[((1 + direction / LANES) * states + state) * LANES + direction % LANES] = 1.0;
        }
        let kernel = problem.propagator.tangent_kernel(groups);
        let mut reached = 0;
        for node in problem.readings.iter().map(|reading| reading.node) {
            if node > reached {
                let filled = rows.len();
                rows.resize(filled + width, 0.0);
                let (from, to) = rows[filled - width..].split_at_mut(width);
                let read = [
                    parameters,
                    problem.timeline.rows(reached),
                    &forcing[reached * problem.forcing.len()..],
                ];
                let later = &mut path[(reached + 1) * states..];
                // The first value is NaN if a step needed pieces.
                if !kernel.run(node - reached, (from, to), read, later, scratch) || to[0].is_nan() {
                    return false;
                }
                reached = node;
            }
        }
        self.groups = groups;
        self.slopes = Default::default();
        // The adjoint may never meet a slope that is infinite.
        self.rows.iter().fold(true, |all, value| all & value.is_finite())
    }
}
