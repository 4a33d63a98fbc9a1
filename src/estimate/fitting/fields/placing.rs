//! Where more readings would narrow a quantity most.
//!
//! A reading of unit sd takes c² / (1 + v) from the quantity's variance, where v is the variance of what it reads and c
//! the covariance of the two. One solve and one tangent run give c in every cell. Each v takes a solve of its own, so
//! the cells are tried in the order of a generous bound, until none that is left can beat the best.

use super::draws::Solver;
use super::fit::FieldFit;
use super::questions::{unconverged, undetermined};
use crate::error::{Error, Result};
use crate::linalg::{add_scaled, long_dot};
use crate::problem::{Candidates, FieldQuantity, When};
use crate::warning::{Warning, WarningKind};

/// The relative error that is allowed in a variance.
const TOLERANCE: f64 = 1e-7;
/// The draws that estimate every v, if there are more cells than that.
const DRAWS: usize = 64;
/// A true v is very seldom less than this share of their estimate.
const LEAST_SHARE: f64 = 0.55;
/// The most cells that are tried for one site.
const MOST_TRIED: usize = 64;
/// The run warns if a cell that was not tried seems to be this much better.
const BETTER: f64 = 1.1;

/// The best places for more readings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Placement {
    /// The quantity at the fit.
    pub value: f64,
    /// Its standard deviation there.
    pub sd: f64,
    /// The places in the order in which they were picked. One cell may be picked again.
    pub sites: Vec<Site>,
    /// For each cell, the share of the variance that the first reading would take there. It is exact in the cells that
    /// were tried, and comes from 64 draws in the rest.
    pub narrowing: Vec<f64>,
    /// Reasons to distrust them.
    pub warnings: Vec<Warning>,
}

/// One place of a [`Placement`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Site {
    /// Its cell along each axis.
    pub position: Vec<usize>,
    /// The quantity's standard deviation with readings there and at the earlier sites.
    pub sd: f64,
}

/// What is known of a candidate, given the sites so far.
#[derive(Clone, Copy, Default)]
struct Prospect {
    /// With the quantity.
    covariance: f64,
    /// Its own variance at the fit, and whether that comes from a solve.
    variance: f64,
    is_exact: bool,
    /// How much of that the sites have taken.
    taken: f64,
}

struct Search<'a, 'b, 'c> {
    solver: &'c mut Solver<'a, 'b>,
    candidates: Candidates<'a>,
    prospects: Vec<Prospect>,
    /// Of the quantity.
    variance: f64,
    /// The sites have taken the outer product of each of these from the covariance of the controls.
    taken: Vec<Vec<f64>>,
}

impl Search<'_, '_, '_> {
    /// What a candidate would take from the quantity's variance, with this `share` of a variance that is not exact.
    fn gain(&self, candidate: usize, share: f64) -> f64 {
        let Prospect { covariance, variance, is_exact, taken } = self.prospects[candidate];
        if covariance == 0.0 || self.variance <= 0.0 {
            return 0.0;
        }
        let left = if is_exact { variance } else { share * variance } - taken;
        covariance * covariance / (1.0 + left.max(covariance * covariance / self.variance))
    }

    fn best(&self, share: f64, is_allowed: impl Fn(&Prospect) -> bool) -> Option<usize> {
        let allowed =
            (0..self.prospects.len()).rev().filter(|&own| is_allowed(&self.prospects[own]));
        allowed.max_by(|&a, &b| self.gain(a, share).total_cmp(&self.gain(b, share)))
    }

    fn estimate_variances(&mut self, seed: u64, length: usize) -> Result<()> {
        for number in 0..DRAWS {
            let draw = self.solver.rough_draw(seed, number, length)?;
            for (prospect, change) in
                self.prospects.iter_mut().zip(self.candidates.responses(&draw)?)
            {
                prospect.variance += change * change / DRAWS as f64;
            }
        }
        Ok(())
    }

    /// Finds a candidate's variance. Gives its covariance with the controls, given the sites so far.
    fn solve(&mut self, candidate: usize) -> Result<Vec<f64>> {
        let slopes = self.candidates.slopes(candidate);
        let mut covariances =
            self.solver.covariance_times(&slopes, TOLERANCE)?.ok_or_else(undetermined)?;
        self.prospects[candidate].variance = long_dot(&slopes, &covariances);
        self.prospects[candidate].is_exact = true;
        for earlier in &self.taken {
            add_scaled(&mut covariances, -long_dot(earlier, &slopes), earlier);
        }
        Ok(covariances)
    }

    /// The best candidate that was tried.
    fn pick(&mut self) -> Result<usize> {
        for _ in 0..MOST_TRIED {
            let leader = self.best(LEAST_SHARE, |_| true).unwrap_or(0);
            if self.prospects[leader].is_exact {
                break;
            }
            self.solve(leader)?;
        }
        Ok(self.best(1.0, |own| own.is_exact).unwrap_or(0))
    }

    /// Takes a reading there into the covariances.
    fn add_site(&mut self, candidate: usize) -> Result<()> {
        let mut direction = self.solve(candidate)?;
        let Prospect { covariance, variance, taken, .. } = self.prospects[candidate];
        let spread = (1.0 + (variance - taken).max(0.0)).sqrt();
        direction.iter_mut().for_each(|entry| *entry /= spread);
        let of_quantity = covariance / spread;
        self.variance = (self.variance - of_quantity * of_quantity).max(0.0);
        for (prospect, change) in
            self.prospects.iter_mut().zip(self.candidates.responses(&direction)?)
        {
            prospect.covariance -= change * of_quantity;
            prospect.taken += change * change;
        }
        self.taken.push(direction);
        Ok(())
    }
}

impl FieldFit {
    /// Picks `count` cells, one after another, where one more reading of a `series` at the window's end would narrow a
    /// `quantity` most. The `seed` is that of the draws that rank the cells.
    pub fn place(
        &self,
        quantity: &FieldQuantity,
        when: When,
        series: &str,
        count: usize,
        seed: u64,
    ) -> Result<Placement> {
        let problem = &*self.problem;
        let mesh = problem.mesh();
        let controls = self.free_controls()?;
        if !(1..=mesh.sea_cells()).contains(&count) {
            let cells = mesh.sea_cells();
            return Err(Error::input(format!(
                "the count of sites must be from 1 to the {cells} cells, not {count}"
            )));
        }
        let (value, slopes) = problem.gradient_of(controls, quantity, when)?;
        let mut candidates = Candidates::new(problem, controls, series)?;
        let mut hessian = self.hessian()?;
        let mut solver = Solver::new(&mut hessian);
        let covariances = solver.covariance_times(&slopes, TOLERANCE)?.ok_or_else(undetermined)?;
        let variance = long_dot(&slopes, &covariances);
        if variance <= 0.0 {
            return Err(Error::input(
                "the quantity depends on no unknown at the fit, so no reading can narrow it",
            ));
        }
        let prospect = |covariance: f64| Prospect { covariance, ..Prospect::default() };
        let prospects =
            Vec::from_iter(candidates.responses(&covariances)?.into_iter().map(prospect));
        let mut search =
            Search { solver: &mut solver, candidates, prospects, variance, taken: Vec::new() };
        if search.prospects.len() > DRAWS {
            search.estimate_variances(seed, slopes.len())?;
        } else {
            (0..search.prospects.len())
                .try_for_each(|candidate| search.solve(candidate).map(drop))?;
        }

        let mut narrowing = vec![0.0; mesh.cells()];
        let mut sites = Vec::new();
        let mut warnings = Vec::from_iter(problem.coarse_mean(controls, quantity, when));
        for number in 1..=count {
            let site = search.pick()?;
            let rival =
                search.best(1.0, |own| !own.is_exact).map_or(0.0, |rival| search.gain(rival, 1.0));
            if rival > BETTER * search.gain(site, 1.0) {
                let message = format!(
                    "site {number} is the best of the cells that were tried, and another may be better"
                );
                warnings.push(Warning::new(WarningKind::Approximation, message));
            }
            if number == 1 {
                for (candidate, &cell) in search.candidates.cells.iter().enumerate() {
                    narrowing[cell] = search.gain(candidate, 1.0) / variance;
                }
            }
            search.add_site(site)?;
            let position = mesh.place(search.candidates.cells[site])[..mesh.axes().len()].into();
            sites.push(Site { position, sd: search.variance.sqrt() });
        }
        warnings.extend(unconverged(&solver));
        Ok(Placement { value, sd: variance.sqrt(), sites, narrowing, warnings })
    }
}
