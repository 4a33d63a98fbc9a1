//! Judging a cycle by its innovations.

use super::history::History;
use super::settings::{Cycler, Method};
use crate::error::plain;
use crate::estimate::results::ChiSquare;
use crate::estimate::smoothing::Innovation;
use crate::problem::Parts;
use crate::problem::System;
use crate::warning::{Warning, WarningKind};

/// Track is judged over runs of at least this many windows.
const JUDGED_WINDOWS: usize = 8;
/// They have at least this many readings.
const JUDGED_READINGS: usize = 10;
/// It is lost where the mean square of the innovations is above this. A window counts as four times this at
/// most, so that one bad value is not taken for it.
const LOST: f64 = 6.0;
/// The mean square over the whole record may be off by this factor.
const TOLERATED: f64 = 2.5;
/// An innovation of this many sd is named.
const OUTLYING: f64 = 8.0;

/// Inflation has blown up a spread that it has widened by this factor, net of all the analyses.
const BLOWN_UP: f64 = 2.0;

/// A window that counts toward the scores.
pub(crate) struct Scored {
    pub end: f64,
    /// The sum of its squared innovations, in their own sd.
    pub squares: f64,
    pub readings: usize,
}

pub(crate) struct Verdict {
    pub misfit: Option<f64>,
    pub lost: f64,
    pub warnings: Vec<Warning>,
}

/// Whether each window lies in a run that has lost track, between two that are themselves far off.
fn lost_windows(scored: &[Scored], readings: usize) -> Vec<bool> {
    let size = JUDGED_WINDOWS
        .max((JUDGED_READINGS * scored.len()).div_ceil(readings.max(1)))
        .min(scored.len())
        .max(1);
    let excess = |&Scored { squares, readings: count, .. }: &Scored| {
        squares.min(4.0 * LOST * count as f64) - LOST * count as f64
    };
    let mut lost = vec![false; scored.len()];
    for (start, run) in scored
        .windows(size)
        .enumerate()
        .filter(|(_, run)| run.iter().map(excess).sum::<f64>() > 0.0)
    {
        if let Some((first, last)) = run
            .iter()
            .position(|own| excess(own) > 0.0)
            .zip(run.iter().rposition(|own| excess(own) > 0.0))
        {
            lost[start + first..=start + last].fill(true);
        }
    }
    lost
}

impl Verdict {
    pub(crate) fn new(
        method: Method,
        parts: Parts<'_>,
        scored: &[Scored],
        innovations: &[Innovation],
    ) -> Self {
        let squares = scored.iter().fold(0.0, |sum, own| sum + own.squares);
        let readings: usize = scored.iter().map(|own| own.readings).sum();
        let misfit = squares / readings as f64;
        let is_lost = lost_windows(scored, readings);
        let mut warnings = Vec::new();
        let lost = is_lost.iter().filter(|is| **is).count() as f64 / scored.len().max(1) as f64;
        let mut warn = |kind, message| warnings.push(Warning::new(kind, message));
        let cure = match method {
            Method::Var3d => "a larger background factor, or an ensemble method",
            Method::Var4d => "another `length` or background factor, or an ensemble method",
            Method::Ienks => "a shorter `length` or `shift`, or more inflation or members",
            Method::Ekf => "more inflation or model error",
            _ => "more inflation, members or model error, or on a grid `letkf`",
        };
        let size = |own: &&Innovation| own.sd.map_or(0.0, |sd| (own.value / sd).abs());
        let worst = innovations
            .iter()
            .max_by(|a, b| size(a).total_cmp(&size(b)))
            .filter(|own| size(own) > OUTLYING);
        let is_chance = ChiSquare::new(squares, readings, false)
            .p_value
            .is_none_or(|p| (1e-3..1.0 - 1e-3).contains(&p));
        let named = worst.map(|own| {
            format!(
                "`{}` at t = {} lies {:.0} sd from its forecast",
                parts.readings.series[own.series].name,
                plain(own.time),
                size(&own)
            )
        });
        if let Some(first) = is_lost.iter().position(|is| *is) {
            let worst = named.map_or(String::new(), |named| format!(", and {named}"));
            warn(
                WarningKind::LostTrack,
                format!(
                    "{method} has lost track in {:.0}% of the windows, first near t = {}: its innovations are far larger than it expects{worst}. Try {cure}",
                    (100.0 * lost).ceil(),
                    plain(scored[first].end)
                ),
            );
        } else if let Some(named) = named {
            warn(WarningKind::SuspectData, format!("{named}. Check that value"));
        } else if !is_chance && misfit > TOLERATED {
            warn(
                WarningKind::PoorFit,
                format!(
                    "the innovations have {misfit:.1} times the variance that {method} expects, so its spread is too small. Check the sd of the data, or try {cure}"
                ),
            );
        } else if !is_chance && misfit < 1.0 / TOLERATED {
            warn(
                WarningKind::PoorFit,
                format!(
                    "the innovations have only {misfit:.3} of the variance that {method} expects. The sd of the data, the background or the inflation is too large"
                ),
            );
        } else if scored.is_empty() {
            warn(
                WarningKind::UnusedData,
                "no observation lies after the burn-in, so there are no scores".into(),
            );
        }
        Self { misfit: misfit.is_finite().then_some(misfit), lost, warnings }
    }
}

/// Names the value of the state whose spread the inflation has blown up most, if there is any.
///
/// The spread must have grown overall too, since a stable model can undo what inflation does.
pub(super) fn blown_up(
    settings: &Cycler,
    parts: Parts<'_>,
    forecast: &History,
    analysis: &History,
    system: &dyn System,
) -> Option<Warning> {
    let states = system.states();
    if settings.inflation <= 1.0 {
        return None;
    }
    // The extended filter inflates its forecast, and the others their analysis.
    let times = parts.timeline.times();
    let span = if settings.method == Method::Ekf { times[times.len() - 1] - times[0] } else { 0.0 };
    let in_forecasts = 0.5 * span * settings.inflation.ln();
    let growth = |row: usize| {
        let before = forecast.sd.row(row);
        let after = analysis.sd.row(row);
        let changes = before.iter().zip(&after).map(|(before, after)| (after / before).ln());
        let net = in_forecasts + changes.filter(|change| change.is_finite()).sum::<f64>();
        let overall = after[after.len() - 1] / before.iter().find(|sd| **sd > 0.0)?;
        Some((row, net.exp().min(overall))).filter(|_| net > BLOWN_UP.ln() && overall > BLOWN_UP)
    };
    let (row, factor) = (0..states).filter_map(growth).max_by(|a, b| a.1.total_cmp(&b.1))?;
    let names = system.field_names().unwrap_or(parts.signature.states());
    let name = &names[row * names.len() / states];
    let factor = if factor < 1e4 { format!("{factor:.0}") } else { format!("{factor:.0e}") };
    let message = format!(
        "inflation has widened the spread of `{name}` by a factor of {factor}, as the readings say too little of it, so \
         its error bar means nothing. Lower the inflation, or use a model error in its place"
    );
    Some(Warning::new(WarningKind::Inflation, message))
}
