//! Locating the first switch that a piece crosses.

use super::Plan;
use crate::ad::Jump;
use crate::dynamics::time::pieces::tapes::Survey;

impl Plan<'_> {
    /// Cuts the piece on trial to end just past the first switch that it crosses, if any.
    ///
    /// This is the false position method, with a bisection whenever two trials have not halved the bracket.
    pub(super) fn first_crossing(&mut self, is_held: bool) -> Option<usize> {
        let tapes = self.tapes;
        let is_finite = self.trial.iter().all(|value| value.is_finite());
        if tapes.held().is_empty() || !is_finite || !self.look_ahead().crossed.contains(&1.0) {
            return None;
        }
        let [mut low, mut high] = [self.frame[tapes.from()], self.now()];
        let mut beyond = self.survey.clone();
        self.frame[tapes.to()] = low;
        let mut before = self.look().arguments.to_vec();
        let close =
            (0.25 * self.nudge()).min(1e-6 * (high - low).abs()).max(f64::EPSILON * high.abs());
        let mut earlier_width = f64::INFINITY;
        for trial in 0.. {
            let (switch, share) = self.earliest(&before, &tapes.read_survey(&beyond))?;
            let width = high - low;
            if width <= 2.0 * close {
                self.try_piece(is_held, high);
                return Some(switch);
            }
            let is_slow =
                trial % 3 == 2 && width > 0.5 * std::mem::replace(&mut earlier_width, width);
            let to = (low + if is_slow { 0.5 } else { share } * width)
                .max(low + close)
                .min(high - close);
            self.try_piece(is_held, to);
            if self.look_ahead().crossed.contains(&1.0) {
                high = to;
                beyond.clone_from(&self.survey);
            } else {
                low = to;
                before.copy_from_slice(tapes.read_survey(&self.survey).arguments);
            }
        }
        None
    }

    /// The switch that straight lines cross first, and the share of the way at which they do.
    fn earliest(&self, before: &[f64], beyond: &Survey<'_>) -> Option<(usize, f64)> {
        let held = &self.frame[self.tapes.held()];
        let share = |switch: usize| {
            let after = beyond.arguments[switch];
            let threshold = match self.tapes.rates.switches[switch].jump {
                Jump::Floor => held[switch] + f64::from(after >= held[switch]),
                _ => 0.0,
            };
            let share = (threshold - before[switch]) / (after - before[switch]);
            (switch, if share.is_finite() { share } else { 0.5 })
        };
        let crossed = (0..held.len()).filter(|&switch| beyond.crossed[switch] != 0.0);
        crossed.map(share).min_by(|a, b| a.1.total_cmp(&b.1))
    }
}
