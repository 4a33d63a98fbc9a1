//! The members of an angle, which may lie on both sides of the cut where it wraps.

use std::f64::consts::TAU;

/// Members are bunched if, in one turn, their sd is under this share of the period. Evenly spread ones have 0.29.
const BUNCHED: f64 = 0.2;

/// Brings the `members` to the turn that is nearest their circular mean, so that they can be averaged.
///
/// Members that are spread over many turns, as a vague prior leaves them, stay as they are. Wrapping those
/// would hide how the angle depends on the state.
pub(super) fn gather(members: &mut [f64], period: f64) {
    let lowest = members.iter().copied().fold(f64::INFINITY, f64::min);
    let highest = members.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    if highest - lowest < 0.5 * period {
        return;
    }
    let count = members.len() as f64;
    let plain_mean = members.iter().sum::<f64>() / count;
    let phases = || members.iter().map(|value| TAU * (value - plain_mean) / period);
    let direction = phases().map(f64::sin).sum::<f64>().atan2(phases().map(f64::cos).sum());
    let centre = plain_mean + period * direction / TAU;
    let nearest = |value: f64| value + period * ((centre - value) / period).round();
    let variance =
        members.iter().map(|&value| (nearest(value) - centre).powi(2)).sum::<f64>() / count;
    if variance.sqrt() < BUNCHED * period || highest - lowest <= period {
        for value in members {
            *value = nearest(*value);
        }
    }
}
