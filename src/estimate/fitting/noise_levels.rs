//! Noise levels that maximise the marginal likelihood.
//!
//! In the Laplace approximation, the maximum makes the sum of a series' squared residuals equal to
//! the degrees of freedom that the unknowns leave it (MacKay 1992). The same holds for a model
//! error, whose residuals are its own values. The fit and this update alternate until they agree.

use crate::error::{Error, Result, Subject};
use crate::estimate::linearised::{Iterate, Uncertainty};
use crate::problem::{Level, Problem};

const TOLERANCE: f64 = 2e-7;
/// A level is kept above this share of the size of its values, for data that fit exactly.
const FLOOR: f64 = 1e-16;
/// Below this share, round-off in the residuals keeps a level from settling closely.
const ROUGH: f64 = 1e-10;

/// The two sums that a level is to balance.
#[derive(Clone, Copy, Default)]
struct Balance {
    squares: f64,
    freedom: f64,
}

impl Balance {
    /// Takes in a residual, and the share of its variance that remains after the fit.
    fn add(&mut self, residual: f64, leverage: f64) {
        self.squares += residual * residual;
        self.freedom += 1.0 - leverage;
    }

    /// Their difference is the likelihood's slope, which also vanishes for a level that tends to 0.
    fn holds(self) -> bool {
        (self.squares - self.freedom).abs() <= TOLERANCE * self.freedom.max(10.0)
    }
}

/// The last update of a level.
#[derive(Clone, Copy)]
struct Update {
    /// The plain change in its logarithm.
    change: f64,
    /// What that was multiplied by.
    boost: f64,
}

/// The updates so far.
#[derive(Default)]
pub(crate) struct NoiseSearch {
    latest: Vec<Update>,
}

impl NoiseSearch {
    /// Improves the problem's estimated levels, and says whether they have settled.
    pub(crate) fn update(&mut self, problem: &mut Problem, iterate: &Iterate) -> Result<bool> {
        let balances = balances(problem, iterate);
        let is_first = self.latest.is_empty();
        self.latest.resize(balances.len(), Update { change: 0.0, boost: 1.0 });
        let mut has_settled = true;
        for (index, &balance) in balances[..problem.readings.series.len()].iter().enumerate() {
            let series = &problem.readings.series[index];
            let Level::Estimated(level) = series.level else { continue };
            if !problem.readings.has_series(index) {
                continue;
            }
            if balance.freedom.is_nan() || (is_first && balance.freedom < 1e-9) {
                let message = format!(
                    "the noise in `{}` cannot be estimated, because the unknowns can fit every value",
                    series.name
                );
                return Err(Error::run(message)
                    .with_help("give its sd as a number, or bring more observations")
                    .about(Subject::Series(index)));
            }
            let size = if series.magnitude > 0.0 { series.magnitude } else { 1.0 };
            let better = (level * self.factor(index, balance)).max(FLOOR * size);
            has_settled &= balance.holds()
                || (level < ROUGH * size
                    && (better - level).abs() <= level.max(1e3 * FLOOR * size));
            problem.readings.series[index].level = Level::Estimated(better);
        }
        for (group, index) in problem
            .corrections
            .groups
            .iter_mut()
            .zip(problem.readings.series.len()..)
            .filter(|(group, _)| group.is_estimated)
        {
            group.sd[0] *= self.factor(index, balances[index]).max(0.01);
            has_settled &= balances[index].holds();
        }
        Ok(has_settled)
    }

    /// What to multiply a level by. Where the plain update creeps one way, it is lengthened.
    fn factor(&mut self, index: usize, balance: Balance) -> f64 {
        let Update { change: previous, boost } = self.latest[index];
        let change = 0.5 * (balance.squares / balance.freedom).ln();
        if change.is_nan() || (balance.holds() && balance.freedom < 1e-3) {
            return 1.0;
        }
        let creeps = change / previous > 0.5 && change.abs() < 0.5 && !balance.holds();
        let boost = if creeps { (2.0 * boost).min(1.0 / change.abs()) } else { 1.0 };
        self.latest[index] = Update { change, boost };
        (change * boost).exp()
    }
}

/// The degrees of freedom that inform the level of each series, then of each group of corrections.
pub(crate) fn freedoms(problem: &Problem, iterate: &Iterate) -> Vec<f64> {
    balances(problem, iterate).iter().map(|balance| balance.freedom).collect()
}

/// The balance of each series, then of each group of corrections.
fn balances(problem: &Problem, iterate: &Iterate) -> Vec<Balance> {
    let width = iterate.linear.width;
    let groups = &problem.corrections.groups;
    let mut balances = vec![Balance::default(); problem.readings.series.len() + groups.len()];
    let mut readings = problem.readings.iter().enumerate().peekable();
    let forcing = problem.form.forcing_with_errors(problem, &iterate.trajectory);
    Uncertainty::walk(problem, iterate, &iterate.directions(problem), |node, uncertainty| {
        while let Some((index, reading)) = readings.next_if(|(_, reading)| reading.node == node) {
            let row = iterate.linear.reading(index);
            balances[reading.series]
                .add(row[width], uncertainty.variance(&row[..width]).determined);
        }
        let estimated = groups
            .iter()
            .zip(&mut balances[problem.readings.series.len()..])
            .filter(|(group, _)| group.is_estimated);
        for (group, balance) in estimated.filter(|_| node < problem.last_node()) {
            let sd = group.sd[0] / group.variance_weight(&problem.timeline, node).sqrt();
            let variance = uncertainty.variance_of(group.slopes(node, 0)[0].0).determined;
            balance.add(
                forcing[node * problem.forcing.len() + group.inputs[0]] / sd,
                variance / (sd * sd),
            );
        }
    });
    balances
}
