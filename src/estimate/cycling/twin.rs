//! The truth of a twin experiment. Only its observations reach a method.

use nalgebra::DMatrix;

use super::Use;
use super::history::{Cycling, mean_over, rms};
use super::settings::Cycler;
use crate::error::{Error, Result, plain};
use crate::problem::{Parts, Stretch, System};
use crate::warning::{Warning, WarningKind};

/// It is run again when it is wanted, which takes less than keeping it.
pub(crate) struct Truth<'a> {
    settings: &'a Cycler,
    /// What it gives for each reading.
    pub exact: Vec<f64>,
    pub parameters: Vec<f64>,
}

impl<'a> Truth<'a> {
    pub(crate) fn draw(
        parts: Parts<'_>,
        system: &mut dyn System,
        settings: &'a Cycler,
    ) -> Result<Self> {
        let mut truth = Self { settings, exact: Vec::new(), parameters: Vec::new() };
        let (first, exact) = truth.run(parts, system, &[0])?;
        truth.parameters =
            parts.unknowns.parameters_with(first.iter().skip(system.states()).copied());
        Ok(Self { exact, ..truth })
    }

    /// The state and the unknown parameters at some `nodes`, and the value of each reading.
    fn run(
        &self,
        parts: Parts<'_>,
        system: &mut dyn System,
        nodes: &[usize],
    ) -> Result<(DMatrix<f64>, Vec<f64>)> {
        let mut normals = self.settings.normals(Use::Truth);
        let mut row = |count: usize| DMatrix::from_fn(1, count, |_, _| normals.next());
        let first =
            system.first(row(system.initial_errors() + parts.unknowns.varied.len()).as_slice())?;
        let mut member = DMatrix::from_row_slice(1, first.len(), &first);
        let mut kept = Vec::new();
        let mut exact = Vec::new();
        let mut nodes = nodes.iter().peekable();
        let skipped = parts.corrections.columns;
        for node in 0..=parts.timeline.len() {
            let intervals = node.saturating_sub(1)..node;
            let due = parts.readings.partition_point(|reading| reading.node <= node);
            let noise = row(system.noise(intervals.clone()));
            let stretch = Stretch { intervals, readings: exact.len()..due };
            exact.extend(&system.forecast(&mut member, &stretch, Some(&noise)));
            if !member.sum().is_finite() {
                return Err(Error::run(format!(
                    "the truth that was drawn is no longer finite at t = {}",
                    plain(parts.timeline.times()[node])
                ))
                .with_help("narrow the priors, or shorten the step"));
            }
            kept.extend(
                nodes.next_if_eq(&&node).map_or(&[][..], |_| &member.as_slice()[skipped..]),
            );
        }
        Ok((
            DMatrix::from_vec(first.len() - skipped, kept.len() / (first.len() - skipped), kept),
            exact,
        ))
    }

    pub(crate) fn score(
        &self,
        mut cycling: Cycling,
        parts: Parts<'_>,
        system: &mut dyn System,
    ) -> Result<Cycling> {
        let nodes = Vec::from_iter(cycling.times.iter().map(|&time| parts.timeline.nearest(time)));
        let truth = self.run(parts, system, &nodes)?.0;
        for history in
            [&mut cycling.forecast, &mut cycling.analysis].into_iter().chain(&mut cycling.smoothed)
        {
            history.error = rms(&(&history.mean - &truth), system);
            history.mean_error = mean_over(&history.error, &cycling.scored);
        }
        if let Some(ratio @ 3.0..) = cycling
            .analysis
            .mean_error
            .zip(cycling.analysis.mean_spread)
            .filter(|_| cycling.lost == 0.0)
            .map(|(error, spread)| error / spread)
        {
            cycling.warnings.push(Warning::new(
                WarningKind::PoorFit,
                format!(
                    "the error is {ratio:.0} times the spread, so the error bars are too small"
                ),
            ));
        }
        Ok(Cycling { truth: Some(truth), ..cycling })
    }
}
