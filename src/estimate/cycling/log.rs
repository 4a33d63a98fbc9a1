//! Keeping what a cycle passes through.

use nalgebra::DMatrix;

use super::Use;
use super::history::{Cycling, History, mean_over, rms};
use super::misfits::Misfits;
use super::settings::Cycler;
use super::verdict::Verdict;
use super::windows::Window;
use crate::error::{Error, Result, plain};
use crate::estimate::results::{Estimate, Progress};
use crate::estimate::smoothing::{Innovation, Ledger};
use crate::problem::{Problem, Stretch, System};
use crate::random::Normals;
use crate::warning::{Warning, WarningKind};

/// A history keeps about this many values.
const KEPT_VALUES: usize = 4_000_000;
const GAUSSIAN_BINS: usize = 20;

pub(crate) struct Log<'a> {
    settings: &'a Cycler,
    outline: &'a Problem,
    windows: &'a [Window],
    states: usize,
    /// The windows whose estimates are kept.
    kept: Vec<usize>,
    /// The means and the sd of the forecast, the analysis and any smoothed estimate.
    moments: Vec<[DMatrix<f64>; 2]>,
    burn_in: f64,
    innovations: Vec<Innovation>,
    /// For each window up to the one under way, the sum of its squared innovations in their own sd.
    squares: Vec<f64>,
    /// The windows whose iterations did not settle.
    pub unsettled: usize,
    ranks: Vec<usize>,
    normals: Normals,
}

fn moments(values: &[f64]) -> [f64; 2] {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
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
        outline: &'a Problem,
        states: usize,
        windows: &'a [Window],
    ) -> Self {
        let (rows, times, last) =
            (states + outline.varied.len(), outline.times(), windows.len() - 1);
        let stride = windows.len().div_ceil((KEPT_VALUES / rows).max(2));
        let kept = Vec::from_iter((last % stride..=last).step_by(stride));
        let empty = [(); 2].map(|()| DMatrix::from_element(rows, kept.len(), f64::NAN));
        Self {
            moments: vec![empty; 2 + usize::from(settings.method.is_smoother())],
            burn_in: times[0]
                + settings.burn_in.unwrap_or(0.1 * (times[outline.last_node()] - times[0])),
            innovations: Vec::new(),
            squares: vec![0.0],
            unsettled: 0,
            ranks: Vec::new(),
            normals: settings.normals(Use::Ranks),
            settings,
            outline,
            windows,
            states,
            kept,
        }
    }

    /// Refuses an ensemble that is not finite.
    pub(crate) fn check(&self, ensemble: &DMatrix<f64>, node: usize) -> Result<()> {
        let (what, time) = (
            if ensemble.nrows() > 1 { "a member of the ensemble" } else { "the state" },
            self.outline.times()[node],
        );
        match ensemble.as_slice().iter().fold(true, |all, value| all & (value.abs() < 1e150)) {
            true => Ok(()),
            false => Err(Error::run(format!("{what} is no longer finite by t = {}", plain(time))).with_help("an analysis may have left a state that the model cannot run from; narrow the priors, shorten the windows or the step, or lower the inflation")),
        }
    }

    fn put(&mut self, which: usize, window: usize, all: impl IntoIterator<Item = [f64; 2]>) {
        if let (Some([means, sds]), Ok(column)) =
            (self.moments.get_mut(which), self.kept.binary_search(&window))
        {
            all.into_iter().enumerate().for_each(|(row, [mean, sd])| {
                (means[(row, column)], sds[(row, column)]) = (mean, sd)
            });
        }
    }

    fn put_ensemble(&mut self, which: usize, window: usize, ensemble: &DMatrix<f64>) {
        self.put(
            which,
            window,
            ensemble
                .as_slice()
                .chunks(ensemble.nrows())
                .skip(self.outline.corrections.columns)
                .map(moments),
        );
    }

    pub(crate) fn forecast(&mut self, window: usize, ensemble: &DMatrix<f64>) {
        self.put_ensemble(0, window, ensemble);
    }

    /// This ends a window.
    pub(crate) fn analysis(&mut self, window: usize, ensemble: &DMatrix<f64>) {
        self.put_ensemble(1, window, ensemble);
        self.end(window);
    }

    pub(crate) fn smoothed(&mut self, window: usize, ensemble: &DMatrix<f64>) {
        self.put_ensemble(2, window, ensemble);
    }

    /// Ends a window, given the mean and sd of each value before its observations and after.
    pub(crate) fn both(&mut self, window: usize, forecast: Vec<[f64; 2]>, analysis: Vec<[f64; 2]>) {
        self.put(0, window, forecast);
        self.put(1, window, analysis);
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

    pub(crate) fn parameter_sd(&mut self, window: usize, all: impl Iterator<Item = f64>) {
        for (column, (row, sd)) in
            self.kept.binary_search(&window).into_iter().cycle().zip((self.states..).zip(all))
        {
            self.moments[1][1][(row, column)] = sd;
        }
    }

    /// Adds to the squared innovations of the window under way.
    pub(crate) fn misfit(&mut self, squares: f64) {
        self.squares.last_mut().into_iter().for_each(|sum| *sum += squares);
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
            let ([mean, spread], sd) = (moments(members), misfits.sd(reading));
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

    pub(crate) fn gaussian_innovations(&mut self, all: Vec<Innovation>) {
        let share = |size: f64| 0.5 * statrs::function::erf::erfc(-size / std::f64::consts::SQRT_2);
        all.into_iter().for_each(|innovation| {
            self.note(innovation, |_, size| {
                [(share(size) * GAUSSIAN_BINS as f64) as usize, GAUSSIAN_BINS]
            })
        });
    }

    fn is_scored(&self, window: usize) -> bool {
        let Window { end, readings, .. } = &self.windows[window];
        !readings.is_empty()
            && self.outline.times()[*end] > self.burn_in + 1e-6 * self.outline.step()
    }

    /// Runs from each analysis that is kept to the next, where the state jumps.
    fn ledger(&self, system: &mut dyn System) -> Option<Ledger> {
        let (outline, mut ledger, controls) =
            (self.outline, Ledger::default(), self.outline.corrections.columns);
        let first = system.first(&vec![0.0; outline.slots.len()]).ok()?;
        let (mut member, mut analyses) = (
            DMatrix::from_row_slice(1, first.len(), &first),
            self.kept.iter().zip(self.moments[1][0].column_iter()).peekable(),
        );
        for node in 0..=outline.grid.len() {
            system.forecast(&mut member, &Stretch::unobserved(node.saturating_sub(1)..node), None);
            if let Some((_, analysis)) =
                analyses.next_if(|(window, _)| self.windows[**window].end == node)
            {
                member.columns_range_mut(controls..).tr_copy_from(&analysis);
            }
            let (state, unknown) = member.as_slice()[controls..].split_at(self.states);
            let parameters = outline.parameters_with(unknown.iter().copied());
            ledger.prescribed.extend(outline.drawn_forcing(
                node..outline.grid.len().min(node + 1),
                &parameters,
                &mut vec![0.0; controls],
                || 0.0,
            ));
            ledger.states.extend(state);
            ledger.parameters.extend(parameters);
        }
        Some(Ledger { forcing: ledger.prescribed.clone(), ..ledger })
    }

    pub(crate) fn finish(self, system: &mut dyn System) -> Cycling {
        let (outline, all) = (
            self.outline,
            Vec::from_iter((0..self.windows.len()).filter(|&window| self.is_scored(window))),
        );
        let scored =
            Vec::from_iter((0..self.kept.len()).filter(|&index| self.is_scored(self.kept[index])));
        let of_window = |&window: &usize| {
            (
                outline.times()[self.windows[window].end],
                self.squares[window],
                self.windows[window].readings.len(),
            )
        };
        let verdict = Verdict::new(
            self.settings.method,
            outline,
            &Vec::from_iter(all.iter().map(of_window)),
            &self.innovations,
        );
        let mut warnings = [outline.warnings(), verdict.warnings].concat();
        if 10 * self.unsettled > all.len() {
            let message = format!(
                "the iterations did not settle in {} windows, so the analysis and its spread may be off. Try a shorter `length` or `shift`, or a filter",
                self.unsettled
            );
            warnings.push(Warning::new(WarningKind::NotConverged, message));
        }
        let ledger = (!outline.invariants.is_empty()).then(|| self.ledger(system)).flatten();
        let budgets = ledger.map_or(Vec::new(), |ledger| ledger.budgets(outline));
        let history = |which: usize| {
            let [mean, sd] = self.moments.get(which)?.clone();
            let spread = rms(&sd, self.states);
            Some(History {
                mean_spread: mean_over(&spread, &scored),
                mean_error: None,
                error: Vec::new(),
                mean,
                sd,
                spread,
            })
        };
        let ([Some(forecast), Some(analysis)], smoothed) = ([0, 1].map(history), history(2)) else {
            unreachable!("every method has a forecast and an analysis")
        };
        let last = self.kept.len() - 1;
        let estimate = |(row, slot)| {
            Estimate::of(
                slot,
                analysis.mean[(row, last)],
                Some(analysis.sd[(row, last)]).filter(|sd| sd.is_finite()),
            )
        };
        Cycling {
            method: self.settings.method,
            windows: self.windows.len(),
            times: self
                .kept
                .iter()
                .map(|&window| outline.times()[self.windows[window].end])
                .collect(),
            burn_in: self.burn_in,
            parameters: (self.states..)
                .zip(&outline.slots[outline.first_parameter()..])
                .map(estimate)
                .collect(),
            series: outline.series.iter().map(|series| series.name.clone()).collect(),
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
