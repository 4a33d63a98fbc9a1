//! Keeping what a cycle passes through.

use nalgebra::{DMatrix, DVector};

use super::Use;
use super::history::{Cycling, History, mean_over, rms};
use super::methods::transform::centre;
use super::misfits::Misfits;
use super::settings::Cycler;
use super::verdict::{self, Scored, Verdict};
use super::windows::Window;
use crate::dynamics::Steps;
use crate::error::{Error, Result, plain};
use crate::estimate::results::{Derived, Estimate, Progress, warnings};
use crate::estimate::smoothing::{Innovation, Ledger};
use crate::problem::{Parts, Problem, Stretch, System, drawn_forcing};
use crate::random::Normals;
use crate::warning::{Warning, WarningKind};

/// A history keeps about this many values.
const KEPT_VALUES: usize = 4_000_000;
const GAUSSIAN_BINS: usize = 20;
/// Where each kind of estimate stands among a log's tracks.
const FORECAST: usize = 0;
const ANALYSIS: usize = 1;
const SMOOTHED: usize = 2;

/// One kind of estimate, with a column for each window that is kept.
#[derive(Clone)]
struct Track {
    mean: DMatrix<f64>,
    sd: DMatrix<f64>,
}

pub(crate) struct Log<'a> {
    settings: &'a Cycler,
    parts: Parts<'a>,
    windows: &'a [Window],
    states: usize,
    /// The windows whose estimates are kept.
    kept: Vec<usize>,
    /// The forecast, the analysis and any smoothed estimate.
    tracks: Vec<Track>,
    burn_in: f64,
    innovations: Vec<Innovation>,
    /// For each window up to the one under way, the sum of its squared innovations in their own sd.
    squares: Vec<f64>,
    /// The windows whose iterations did not settle.
    pub unsettled: usize,
    /// Independent errors of the unknown parameters after the latest analysis, as columns.
    pub parameter_errors: DMatrix<f64>,
    ranks: Vec<usize>,
    normals: Normals,
}

fn moments(values: &[f64]) -> [f64; 2] {
    // Summing about the first keeps members that all lie on a bound from having a mean beyond it.
    let mean =
        values[0] + values.iter().map(|value| value - values[0]).sum::<f64>() / values.len() as f64;
    [
        mean,
        (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>()
            / (values.len() - 1) as f64)
            .sqrt(),
    ]
}

impl<'a> Log<'a> {
    pub(crate) fn new(
        settings: &'a Cycler,
        parts: Parts<'a>,
        states: usize,
        windows: &'a [Window],
    ) -> Self {
        let rows = states + parts.unknowns.varied.len();
        let times = parts.timeline.times();
        let last = windows.len() - 1;
        let stride = windows.len().div_ceil((KEPT_VALUES / rows).max(2));
        let kept = Vec::from_iter((last % stride..=last).step_by(stride));
        let unset = DMatrix::from_element(rows, kept.len(), f64::NAN);
        let empty = Track { mean: unset.clone(), sd: unset };
        Self {
            tracks: vec![empty; 2 + usize::from(settings.method.is_smoother())],
            burn_in: times[0]
                + settings.burn_in.unwrap_or(0.1 * (times[parts.readings.last_node()] - times[0])),
            innovations: Vec::new(),
            squares: vec![0.0],
            unsettled: 0,
            parameter_errors: DMatrix::zeros(0, 0),
            ranks: Vec::new(),
            normals: settings.normals(Use::Ranks),
            settings,
            parts,
            windows,
            states,
            kept,
        }
    }

    /// Refuses an ensemble that is not finite.
    pub(crate) fn check(&self, ensemble: &DMatrix<f64>, node: usize) -> Result<()> {
        let what = if ensemble.nrows() > 1 { "a member of the ensemble" } else { "the state" };
        let time = self.parts.timeline.times()[node];
        if ensemble.as_slice().iter().fold(true, |all, value| all & (value.abs() < 1e150)) {
            Ok(())
        } else {
            Err(Error::run(format!("{what} is no longer finite by t = {}", plain(time))).with_help("an analysis may have left a state that the model cannot run from; narrow the priors, shorten the windows or the step, or lower the inflation"))
        }
    }

    fn put(&mut self, which: usize, window: usize, all: impl IntoIterator<Item = [f64; 2]>) {
        if let (Some(Track { mean: means, sd: sds }), Ok(column)) =
            (self.tracks.get_mut(which), self.kept.binary_search(&window))
        {
            for (row, [mean, sd]) in all.into_iter().enumerate() {
                means[(row, column)] = mean;
                sds[(row, column)] = sd;
            }
        }
    }

    fn put_ensemble(&mut self, which: usize, window: usize, ensemble: &DMatrix<f64>) {
        self.put(
            which,
            window,
            ensemble
                .as_slice()
                .chunks(ensemble.nrows())
                .skip(self.parts.corrections.columns)
                .map(moments),
        );
    }

    pub(crate) fn forecast(&mut self, window: usize, ensemble: &DMatrix<f64>) {
        self.put_ensemble(FORECAST, window, ensemble);
    }

    /// This ends a window.
    pub(crate) fn analysis(&mut self, window: usize, ensemble: &DMatrix<f64>) {
        self.put_ensemble(ANALYSIS, window, ensemble);
        if window + 1 == self.windows.len() {
            let first = self.parts.corrections.columns + self.states;
            let mut anomalies = ensemble.columns_range(first..).into_owned();
            centre(&mut anomalies);
            self.parameter_errors = anomalies.transpose() / ((ensemble.nrows() - 1) as f64).sqrt();
        }
        self.end(window);
    }

    pub(crate) fn smoothed(&mut self, window: usize, ensemble: &DMatrix<f64>) {
        self.put_ensemble(SMOOTHED, window, ensemble);
    }

    /// Ends a window, given the mean and sd of each value before its observations and after.
    pub(crate) fn both(&mut self, window: usize, forecast: Vec<[f64; 2]>, analysis: Vec<[f64; 2]>) {
        self.put(FORECAST, window, forecast);
        self.put(ANALYSIS, window, analysis);
        self.end(window);
    }

    fn end(&mut self, window: usize) {
        self.settings.observer.callback()(&Progress {
            iteration: window + 1,
            limit: self.windows.len(),
            cost: 0.5 * self.squares[window],
        });
        self.squares.push(0.0);
    }

    /// From their independent `errors`, as columns.
    pub(super) fn parameter_sd(&mut self, window: usize, errors: DMatrix<f64>) {
        if let Ok(column) = self.kept.binary_search(&window) {
            for (row, errors) in (self.states..).zip(errors.row_iter()) {
                self.tracks[ANALYSIS].sd[(row, column)] = errors.norm();
            }
        }
        self.parameter_errors = errors;
    }

    /// Adds to the squared innovations of the window under way.
    pub(crate) fn misfit(&mut self, squares: f64) {
        if let Some(sum) = self.squares.last_mut() {
            *sum += squares;
        }
    }

    fn note(&mut self, innovation: Innovation, rank: impl FnOnce(&mut Normals, f64) -> [usize; 2]) {
        if let Some(size) =
            innovation.sd.map(|sd| innovation.value / sd).filter(|size| size.is_finite())
        {
            self.misfit(size * size);
            if innovation.time > self.burn_in {
                let [rank, bins] = rank(&mut self.normals, size);
                self.ranks.resize(bins, 0);
                self.ranks[rank.min(bins - 1)] += 1;
            }
        }
        self.innovations.push(innovation);
    }

    /// `all` has each member's misfits.
    pub(crate) fn innovations(&mut self, misfits: &Misfits<'_>, all: &DMatrix<f64>) {
        for (reading, members) in misfits.readings.iter().zip(all.as_slice().chunks(all.nrows())) {
            let [mean, spread] = moments(members);
            let sd = misfits.sd(reading);
            let innovation = Innovation {
                series: reading.series,
                time: reading.time,
                value: -mean * sd,
                sd: (members.len() > 1).then(|| sd * (1.0 + spread * spread).sqrt()),
            };
            self.note(innovation, |normals, _| {
                [
                    members.iter().filter(|&misfit| misfit + normals.next() < 0.0).count(),
                    members.len() + 1,
                ]
            });
        }
    }

    pub(super) fn gaussian_innovations(&mut self, all: Vec<Innovation>) {
        let share = |size: f64| 0.5 * statrs::function::erf::erfc(-size / std::f64::consts::SQRT_2);
        for innovation in all {
            self.note(innovation, |_, size| {
                [(share(size) * GAUSSIAN_BINS as f64) as usize, GAUSSIAN_BINS]
            });
        }
    }

    fn is_scored(&self, window: usize) -> bool {
        let Window { end, readings, .. } = &self.windows[window];
        !readings.is_empty()
            && self.parts.timeline.times()[*end] > self.burn_in + 1e-6 * self.parts.timeline.step
    }

    /// Runs from each analysis that is kept to the next, where the state jumps.
    fn ledger(&self, system: &mut dyn System, problem: &Problem) -> Option<Ledger> {
        let parts = self.parts;
        let mut ledger = Ledger::default();
        let controls = self.parts.corrections.columns;
        let first = system.first(&vec![0.0; parts.unknowns.named.len()]).ok()?;
        let mut member = DMatrix::from_row_slice(1, first.len(), &first);
        let mut analyses =
            self.kept.iter().zip(self.tracks[ANALYSIS].mean.column_iter()).peekable();
        for node in 0..=parts.timeline.len() {
            system.forecast(&mut member, &Stretch::unobserved(node.saturating_sub(1)..node), None);
            if let Some((_, analysis)) =
                analyses.next_if(|(window, _)| self.windows[**window].end == node)
            {
                member.columns_range_mut(controls..).tr_copy_from(&analysis);
            }
            let (state, unknown) = member.as_slice()[controls..].split_at(self.states);
            let parameters = parts.unknowns.parameters_with(unknown.iter().copied());
            ledger.prescribed.extend(drawn_forcing(
                problem,
                node..parts.timeline.len().min(node + 1),
                &parameters,
                &mut vec![0.0; controls],
                || 0.0,
            ));
            ledger.states.extend(state);
            ledger.parameters.extend(parameters);
        }
        Some(Ledger { forcing: ledger.prescribed.clone(), ..ledger })
    }

    /// Only a `problem` without a grid has budgets.
    pub(crate) fn finish(
        self,
        system: &mut dyn System,
        problem: Option<&Problem>,
        steps: Steps,
    ) -> Cycling {
        let parts = self.parts;
        let all = Vec::from_iter((0..self.windows.len()).filter(|&window| self.is_scored(window)));
        let scored =
            Vec::from_iter((0..self.kept.len()).filter(|&index| self.is_scored(self.kept[index])));
        let of_window = |&window: &usize| Scored {
            end: parts.timeline.times()[self.windows[window].end],
            squares: self.squares[window],
            readings: self.windows[window].readings.len(),
        };
        let verdict = Verdict::new(
            self.settings.method,
            parts,
            &Vec::from_iter(all.iter().map(of_window)),
            &self.innovations,
        );
        let mut warnings = [parts.readings.warnings(), verdict.warnings].concat();
        if 10 * self.unsettled > all.len() {
            let message = format!(
                "the iterations did not settle in {} windows, so the analysis and its spread may be off. Try a shorter `length` or `shift`, or a filter",
                self.unsettled
            );
            warnings.push(Warning::new(WarningKind::NotConverged, message));
        }
        let budgets = problem
            .filter(|problem| !problem.invariants.is_empty())
            .and_then(|problem| Some(self.ledger(system, problem)?.budgets(problem)))
            .unwrap_or_default();
        let history = |which: usize| {
            let Track { mean, sd } = self.tracks.get(which)?.clone();
            let spread = rms(&sd, system);
            Some(History {
                mean_spread: mean_over(&spread, &scored),
                mean_error: None,
                error: Vec::new(),
                mean,
                sd,
                spread,
            })
        };
        let ([Some(forecast), Some(analysis)], smoothed) =
            ([FORECAST, ANALYSIS].map(history), history(SMOOTHED))
        else {
            unreachable!("every method has a forecast and an analysis")
        };
        let last = self.kept.len() - 1;
        let estimate = |(row, named)| {
            Estimate::of(
                named,
                analysis.mean[(row, last)],
                Some(analysis.sd[(row, last)]).filter(|sd| sd.is_finite()),
            )
        };
        let parameters =
            Vec::from_iter((self.states..).zip(parts.unknowns.unknown_parameters()).map(estimate));
        let values = parts.unknowns.parameters_with(parameters.iter().map(|own| own.value));
        let derived = Derived::all(parts.unknowns, &values, |slopes| {
            let is_determined =
                parameters.iter().zip(slopes).all(|(own, slope)| own.sd.is_some() || *slope == 0.0);
            is_determined
                .then(|| self.parameter_errors.tr_mul(&DVector::from_column_slice(slopes)).norm())
        });
        warnings.extend(warnings::of_derived(&derived));
        warnings.extend(verdict::blown_up(self.settings, parts, &forecast, &analysis, system));
        Cycling {
            method: self.settings.method,
            steps,
            windows: self.windows.len(),
            times: self
                .kept
                .iter()
                .map(|&window| parts.timeline.times()[self.windows[window].end])
                .collect(),
            burn_in: self.burn_in,
            parameters,
            derived,
            series: parts.readings.series.iter().map(|series| series.name.clone()).collect(),
            misfit: verdict.misfit,
            lost: verdict.lost,
            innovations: self.innovations,
            ranks: self.ranks,
            truth: None,
            scored,
            forecast,
            analysis,
            smoothed,
            budgets,
            warnings,
        }
    }
}
