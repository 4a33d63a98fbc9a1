//! The truth of a twin experiment. Only its observations reach a method.

use nalgebra::DMatrix;

use super::Use;
use super::history::{Cycling, mean_over, rms};
use super::settings::Cycler;
use crate::error::{Error, Result, plain};
use crate::problem::{Problem, Stretch, System};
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
        outline: &Problem,
        system: &mut dyn System,
        settings: &'a Cycler,
    ) -> Result<Self> {
        let mut truth = Self { settings, exact: Vec::new(), parameters: Vec::new() };
        let (first, exact) = truth.run(outline, system, &[0])?;
        truth.parameters = outline.parameters_with(first.iter().skip(system.states()).copied());
        Ok(Self { exact, ..truth })
    }

    /// The state and the unknown parameters at some `nodes`, and the value of each reading.
    fn run(
        &self,
        outline: &Problem,
        system: &mut dyn System,
        nodes: &[usize],
    ) -> Result<(DMatrix<f64>, Vec<f64>)> {
        let mut normals = self.settings.normals(Use::Truth);
        let mut row = |count: usize| DMatrix::from_fn(1, count, |_, _| normals.next());
        let first = system.first(row(system.initial_errors() + outline.varied.len()).as_slice())?;
        let (mut member, mut kept, mut exact) =
            (DMatrix::from_row_slice(1, first.len(), &first), Vec::new(), Vec::new());
        let (mut nodes, skipped) = (nodes.iter().peekable(), outline.corrections.columns);
        for node in 0..=outline.grid.len() {
            let (intervals, due) = (
                node.saturating_sub(1)..node,
                outline.readings.partition_point(|reading| reading.node <= node),
            );
            let (noise, stretch) = (
                row(system.noise(intervals.clone())),
                Stretch { intervals, readings: exact.len()..due },
            );
            exact.extend(&system.forecast(&mut member, &stretch, Some(&noise)));
            if !member.sum().is_finite() {
                return Err(Error::run(format!(
                    "the truth that was drawn is no longer finite at t = {}",
                    plain(outline.times()[node])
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
        outline: &Problem,
        system: &mut dyn System,
    ) -> Result<Cycling> {
        let nodes = Vec::from_iter(cycling.times.iter().map(|&time| outline.grid.nearest(time)));
        let (truth, states) = (self.run(outline, system, &nodes)?.0, system.states());
        for history in
            [&mut cycling.forecast, &mut cycling.analysis].into_iter().chain(&mut cycling.smoothed)
        {
            history.error = rms(&(&history.mean - &truth), states);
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
