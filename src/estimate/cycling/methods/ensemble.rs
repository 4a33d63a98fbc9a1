//! The ensemble filters and smoothers.

use std::collections::VecDeque;

use nalgebra::{DMatrix, DVector};

use super::local;
use super::transform::{
    Precision, centre, centred_draws, draws, rotation, square_root, transform, weights,
};
use crate::error::{Error, Result};
use crate::estimate::cycling::misfits::Misfits;
use crate::estimate::cycling::settings::Method;
use crate::estimate::cycling::windows::Window;
use crate::estimate::cycling::{Cycle, Use};
use crate::problem::{FieldProblem, Stretch};
use crate::random::Normals;

/// The most numbers in an ensemble.
const MOST_VALUES: usize = 1 << 27;
/// The most noise that is drawn at once.
const MOST_NOISE: usize = 1 << 22;
/// The iterations of a window end at a step of this size, squared, in the prior's sd,
const TOLERANCE: f64 = 1e-5;
/// and of this size in the readings' sd. They have not settled if the last step is larger in the prior's.
const UNSETTLED: f64 = 0.01;
/// Twice the cost may rise by this much, since it changes with the spread too.
const SLACK: f64 = 1.0;
const HALVINGS: i32 = 6;

struct EnsembleCycle<'a, 'b> {
    cycle: &'a mut Cycle<'b>,
    normals: Normals,
    /// The sd of each unknown parameter at the start, past which it is not inflated.
    widest: Vec<f64>,
}

pub(crate) fn run(cycle: &mut Cycle<'_>, fields: Option<&FieldProblem>) -> Result<()> {
    let settings = cycle.settings;
    let parts = cycle.parts;
    let mut normals = cycle.settings.normals(Use::Members);
    let count = settings.members;
    let errors = cycle.system.initial_errors() + parts.unknowns.varied.len();
    let fields = fields.filter(|_| settings.method == Method::Letkf);
    if settings.method == Method::Letkf && fields.is_none() {
        return Err(Error::input("the local filter needs a model with a grid")
            .with_help("without one, use `etkf`"));
    } else if errors + cycle.system.noise(0..parts.timeline.len()) == 0 {
        return Err(Error::input("the ensemble would have no spread")
            .with_help("give the initial state a prior, or allow a model error"));
    } else if count * cycle.system.states() > MOST_VALUES {
        return Err(Error::input(format!(
            "{count} members of {} values exceed 1 GB",
            cycle.system.states()
        )));
    }
    let first = draws(count, errors, &[], &mut normals);
    let members = first
        .row_iter()
        .map(|row| cycle.system.first(row.transpose().as_slice()))
        .collect::<Result<Vec<_>>>()?;
    let ensemble =
        DMatrix::from_fn(count, members[0].len(), |member, column| members[member][column]);
    let parameters = ensemble.columns_range(ensemble.ncols() - parts.unknowns.varied.len()..);
    let mut own = EnsembleCycle {
        widest: parameters.column_iter().map(|column| column.variance().sqrt()).collect(),
        cycle,
        normals,
    };
    drop((first, members));
    if settings.method == Method::Ienks {
        own.iterate(ensemble)
    } else {
        own.filter(ensemble, fields)
    }
}

impl EnsembleCycle<'_, '_> {
    /// Runs the members on with noise, which should be uncorrelated with the `earlier` ensembles too.
    fn forecast(
        &mut self,
        ensemble: &mut DMatrix<f64>,
        stretch: &Stretch,
        earlier: &[&DMatrix<f64>],
    ) -> Result<DMatrix<f64>> {
        let cycle = &mut *self.cycle;
        let parts = cycle.parts;
        let Stretch { intervals, readings } = stretch;
        let count = ensemble.nrows();
        let noise = cycle.system.noise(intervals.clone()).div_ceil(intervals.len().max(1));
        let stride = match noise {
            0 => intervals.len(),
            _ if noise + ensemble.ncols() < count => 1,
            _ => MOST_NOISE / (count * noise),
        };
        let mut predicted = DMatrix::zeros(count, 0);
        let mut node = intervals.start;
        loop {
            let end = intervals.end.min(node + stride.max(1));
            let done = predicted.ncols();
            let due =
                parts.readings[readings.clone()].partition_point(|reading| reading.node <= end);
            let part = Stretch {
                intervals: node..end,
                readings: readings.start + done..readings.start + due,
            };
            let normals = (noise > 0).then(|| {
                draws(
                    count,
                    cycle.system.noise(node..end),
                    &[earlier, &[ensemble, &predicted]].concat(),
                    &mut self.normals,
                )
            });
            let more = cycle.forecast(ensemble, &part, normals.as_ref());
            predicted.resize_horizontally_mut(due, 0.0);
            predicted.columns_mut(done, due - done).copy_from(&more);
            if end == intervals.end {
                return self.cycle.log.check(ensemble, end).map(|()| predicted);
            }
            node = end;
        }
    }

    /// The anomalies and means of the whitened misfits. The log takes note if they are of a forecast.
    fn compare(
        &mut self,
        window: &Window,
        predicted: DMatrix<f64>,
        is_forecast: bool,
    ) -> Result<(DMatrix<f64>, DVector<f64>)> {
        let misfits = Misfits::new(self.cycle.parts, &window.readings);
        let mut all = misfits.of(predicted)?;
        if is_forecast {
            self.cycle.log.innovations(&misfits, &all);
        }
        misfits.whiten(all.as_mut_slice(), self.cycle.settings.members);
        let means = centre(&mut all);
        Ok((all, means))
    }

    /// After an analysis: rotation, inflation and bounds. The `earlier` ensembles turn too. If the analysis
    /// `reached` only some cells, the others are not inflated.
    fn refresh(
        &mut self,
        ensemble: &mut DMatrix<f64>,
        earlier: &mut VecDeque<(usize, DMatrix<f64>)>,
        reached: Option<&[bool]>,
    ) {
        let Cycle { settings, parts, .. } = *self.cycle;
        let rotation = settings.rotates.then(|| rotation(settings.members, &mut self.normals));
        for ensemble in earlier.iter_mut().map(|own| &mut own.1).chain([&mut *ensemble]) {
            if let Some(rotation) = &rotation {
                transform(ensemble, rotation);
            }
        }
        let states = self.cycle.system.states();
        for (index, mut column) in
            ensemble.column_iter_mut().skip(parts.corrections.columns).enumerate()
        {
            let room = match (index.checked_sub(states), reached) {
                (Some(parameter), _) => {
                    (self.widest[parameter] / column.variance().sqrt()).max(1.0)
                }
                (None, Some(reached)) if !reached[index % reached.len()] => continue,
                (None, _) => f64::INFINITY,
            };
            let mean = column.mean();
            column.apply(|value| *value = mean + settings.inflation.min(room) * (*value - mean));
        }
        for ensemble in earlier.iter_mut().map(|own| &mut own.1).chain([ensemble]) {
            self.cycle.keep_within_bounds(ensemble);
        }
    }

    /// The filters, and the smoother, which keeps the ensembles at the ends of earlier windows.
    fn filter(&mut self, mut ensemble: DMatrix<f64>, fields: Option<&FieldProblem>) -> Result<()> {
        let settings = self.cycle.settings;
        let windows = self.cycle.windows;
        let mut earlier = VecDeque::<(usize, DMatrix<f64>)>::new();
        for (index, window) in windows.iter().enumerate() {
            while let Some((done, ensemble)) =
                earlier.pop_front_if(|(done, _)| windows[*done].end < window.start)
            {
                self.cycle.log.smoothed(done, &ensemble);
            }
            let predicted = self.forecast(
                &mut ensemble,
                &window.from(window.previous),
                &Vec::from_iter(earlier.iter().map(|own| &own.1)),
            )?;
            self.cycle.log.forecast(index, &ensemble);
            if !window.readings.is_empty() {
                let (anomalies, means) = self.compare(window, predicted, true)?;
                let mut reached = None;
                if let Some(fields) = fields {
                    reached = Some(local::analyse(
                        fields,
                        &mut ensemble,
                        (&anomalies, means.as_slice()),
                        window.readings.clone(),
                        settings.radius,
                    )?);
                } else {
                    let weights = if settings.method == Method::Enkf {
                        self.perturbed(anomalies, &means)?
                    } else {
                        square_root(anomalies, means.as_slice())?
                    };
                    earlier
                        .iter_mut()
                        .map(|own| &mut own.1)
                        .chain([&mut ensemble])
                        .for_each(|ensemble| transform(ensemble, &weights));
                }
                self.refresh(&mut ensemble, &mut earlier, reached.as_deref());
            }
            self.cycle.log.analysis(index, &ensemble);
            earlier.extend((settings.method == Method::Enks).then(|| (index, ensemble.clone())));
        }
        for (index, ensemble) in earlier.iter() {
            self.cycle.log.smoothed(*index, ensemble);
        }
        Ok(())
    }

    /// The weights with which each member takes in observations of its own.
    fn perturbed(&mut self, anomalies: DMatrix<f64>, means: &DVector<f64>) -> Result<DMatrix<f64>> {
        let (members, readings) = anomalies.shape();
        let mut misfits =
            (&anomalies - centred_draws(members, readings, &mut self.normals)).transpose();
        for mut column in misfits.column_iter_mut() {
            column += means;
        }
        Ok(Precision::new(anomalies)?.step(&misfits, None).transpose()
            + DMatrix::identity(members, members))
    }

    /// The iterative smoother.
    fn iterate(&mut self, mut ensemble: DMatrix<f64>) -> Result<()> {
        let mut node = 0;
        for (index, window) in self.cycle.windows.iter().enumerate() {
            self.forecast(
                &mut ensemble,
                &Stretch::unobserved(std::mem::replace(&mut node, window.start)..window.start),
                &[],
            )?;
            let (end, predicted) = self.run_window(window, ensemble.clone())?;
            self.cycle.log.forecast(index, &end);
            if !window.readings.is_empty() {
                let misfits = self.compare(window, predicted, true)?;
                ensemble = self.descend(window, &ensemble, misfits)?;
                self.refresh(&mut ensemble, &mut VecDeque::new(), None);
            }
            self.cycle.run_through(index, ensemble.clone())?;
        }
        Ok(())
    }

    /// The members at the window's end, and their predictions.
    fn run_window(
        &mut self,
        window: &Window,
        mut ensemble: DMatrix<f64>,
    ) -> Result<(DMatrix<f64>, DMatrix<f64>)> {
        self.cycle.keep_within_bounds(&mut ensemble);
        let predicted = self.cycle.forecast(&mut ensemble, &window.from(window.start), None);
        self.cycle.log.check(&ensemble, window.end).map(|()| (ensemble, predicted))
    }

    /// Gauss-Newton on the weights of the `prior` at a window's start, whose spread gives the slopes. A step is
    /// halved while its members cannot be run or raise the cost.
    fn descend(
        &mut self,
        window: &Window,
        prior: &DMatrix<f64>,
        (mut anomalies, mut means): (DMatrix<f64>, DVector<f64>),
    ) -> Result<DMatrix<f64>> {
        let count = prior.nrows();
        let limit = self.cycle.settings.max_iterations;
        let mut mean = DMatrix::zeros(count, 1);
        let size = |weights: &DMatrix<f64>| weights.norm_squared() * (count - 1) as f64;
        for iteration in 1.. {
            let precision = Precision::new(anomalies)?;
            let step = precision
                .step(&DMatrix::from_column_slice(means.len(), 1, means.as_slice()), Some(&mean));
            let moved = |mean: &DMatrix<f64>| {
                let mut ensemble = prior.clone();
                transform(&mut ensemble, &weights(precision.inverse_root(), mean));
                ensemble
            };
            let is_small = size(&step) < TOLERANCE && precision.misfit_change(&step) < UNSETTLED;
            if is_small || iteration == limit {
                self.cycle.log.unsettled += usize::from(limit > 1 && size(&step) > UNSETTLED);
                return Ok(moved(&(mean + step)));
            }
            let ceiling = size(&mean) + means.norm_squared() + SLACK;
            let better = (0..HALVINGS).find_map(|halvings| {
                let trial = &mean + &step * 0.5_f64.powi(halvings);
                let (_, predicted) = self.run_window(window, moved(&trial)).ok()?;
                self.compare(window, predicted, false)
                    .ok()
                    .filter(|(_, means)| size(&trial) + means.norm_squared() < ceiling)
                    .map(|misfits| (trial, misfits))
            });
            let Some((trial, misfits)) = better else {
                self.cycle.log.unsettled += 1;
                return Ok(moved(&mean));
            };
            mean = trial;
            anomalies = precision.root() * misfits.0;
            means = misfits.1;
        }
        unreachable!("the iterations have a limit")
    }
}

impl Cycle<'_> {
    /// Runs an analysis from a window's start to its end, and logs it at the end of each window on the way.
    pub(in crate::estimate::cycling) fn run_through(
        &mut self,
        index: usize,
        mut ensemble: DMatrix<f64>,
    ) -> Result<()> {
        let mut node = self.windows[index].start;
        for passed in self.windows.partition_point(|window| window.end < node)..=index {
            let end = self.windows[passed].end;
            self.forecast(
                &mut ensemble,
                &Stretch::unobserved(std::mem::replace(&mut node, end)..end),
                None,
            );
            self.log.check(&ensemble, end)?;
            self.log.smoothed(passed, &ensemble);
        }
        self.log.analysis(index, &ensemble);
        Ok(())
    }
}
