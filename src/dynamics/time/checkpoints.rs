//! Visiting the states of a run backward, within a limit on how many are held.
//!
//! The schedule is Griewank's (1992) binomial one, which repeats the fewest steps.

/// The states that are held, in order, and buffers to reuse.
#[derive(Debug, Default)]
pub(crate) struct Checkpoints {
    held: Vec<(usize, Vec<f64>)>,
    spare: Vec<Vec<f64>>,
}

/// How many nodes `slots` checkpoints can serve if no step is taken more than `repeats` times.
fn reach(slots: usize, repeats: usize) -> usize {
    (1..=repeats.min(slots))
        .fold(1_usize, |count, k| count.saturating_mul(repeats.max(slots) + k) / k)
}

/// How far to go before the next checkpoint, to serve that many `nodes`.
fn stride(nodes: usize, slots: usize) -> usize {
    if slots <= 1 {
        return nodes - 1;
    }
    let repeats = (1..).find(|&repeats| reach(slots, repeats) >= nodes).unwrap_or(1);
    reach(slots, repeats - 1).min(nodes - reach(slots - 1, repeats - 1)).max(1)
}

impl Checkpoints {
    /// Forgets all the states, and holds this first one.
    pub(crate) fn begin(&mut self, first: &[f64]) {
        self.spare.extend(self.held.drain(..).map(|(_, state)| state));
        let mut state = self.spare.pop().unwrap_or_default();
        first.clone_into(&mut state);
        self.held.push((0, state));
    }

    /// Shows `visit` each node from `last` back to the first, with its state. It holds at most `most`
    /// states, which must be 3 or more. If that is all of them, they stay for the next call.
    ///
    /// `step` takes the state at a node to the next, and may write over all of that.
    pub(crate) fn reverse<C>(
        &mut self,
        last: usize,
        most: usize,
        context: &mut C,
        step: impl Fn(&mut C, usize, &[f64], &mut [f64]),
        mut visit: impl FnMut(&mut C, usize, &[f64]),
    ) {
        let size = self.held[0].1.len();
        let holds_all = most > last + 1;
        for target in (0..=last).rev() {
            while let Some((node, from)) = self.held.last().filter(|(node, _)| *node < target) {
                let next = node
                    + if holds_all {
                        1
                    } else {
                        stride(target - node + 1, most - 1 - self.held.len())
                    };
                let mut fresh = || self.spare.pop().unwrap_or_else(|| vec![0.0; size]);
                let mut state = fresh();
                step(context, *node, from, &mut state);
                if next > node + 1 {
                    let mut other = fresh();
                    for node in node + 1..next {
                        step(context, node, &state, &mut other);
                        std::mem::swap(&mut state, &mut other);
                    }
                    self.spare.push(other);
                }
                self.held.push((next, state));
            }
            visit(
                context,
                target,
                &self.held[if holds_all { target } else { self.held.len() - 1 }].1,
            );
            if !holds_all && target > 0 {
                self.spare.extend(self.held.pop().map(|(_, state)| state));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Checkpoints, reach};

    /// The least number of steps is r n − C(s + r, r − 1), for n nodes, s slots and r repeats.
    #[test]
    fn every_state_is_seen_after_the_fewest_steps() {
        for (last, most) in [(0, 3), (7, 3), (50, 5), (99, 7), (1000, 12), (20, 22), (20, 21)] {
            let mut checkpoints = Checkpoints::default();
            let mut seen = Vec::new();
            let mut steps = 0;
            checkpoints.begin(&[0.0]);
            let step = |steps: &mut usize, _, from: &[f64], to: &mut [f64]| {
                (*steps, to[0]) = (*steps + 1, from[0] + 1.0)
            };
            checkpoints.reverse(last, most, &mut steps, step, |_, node, state| {
                seen.push((node, state[0]))
            });
            assert!(seen.into_iter().eq((0..=last).rev().map(|node| (node, node as f64))));
            assert!(checkpoints.held.len() + checkpoints.spare.len() <= most);
            let repeats = (1..).find(|&repeats| reach(most - 2, repeats) > last).unwrap();
            assert_eq!(steps, repeats * (last + 1) - reach(most - 1, repeats - 1), "{last} {most}");
        }
    }
}
