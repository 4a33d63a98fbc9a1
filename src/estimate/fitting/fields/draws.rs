//! The error bars of a large fit, from solves with its Hessian.
//!
//! With standard normals ξ and η, the solution of H x = Dᵀξ + Gᵀη is an exact draw from the Gauss-Newton
//! posterior. The tangent carries each draw through time. A solve starts from the prior's draw, and so one that
//! stops short errs on the wide side. How far is measured, by carrying the first few much further.

use nalgebra::DMatrix;

use super::deflation::{Deflation, Solve};
use super::hessian::Hessian;
use crate::error::Result;
use crate::linalg::{add_scaled, long_dot, unit_vector};
use crate::random::Normals;

/// There are this many draws, and more, up to the most, while the runs have had fewer steps of a value than
/// the cheap work.
const DRAWS: usize = 64;
const MOST_DRAWS: usize = 400;
const CHEAP_WORK: usize = 200_000_000;
/// A draw is done when the energy of its error is this share of the degrees of freedom for signal.
const TOLERANCE: f64 = 0.06;
/// This many are then carried on until it is that much smaller.
const CHECKED: usize = 2;
const TIGHTENING: f64 = 0.05;
/// The relative error that is allowed in a parameter's variance.
const VARIANCE_TOLERANCE: f64 = 1e-4;

/// For each snapshot, for each field, a number in each cell.
type Cells = Vec<Vec<Vec<f64>>>;

pub(super) struct FieldSd {
    pub sd: Cells,
    /// The relative error that 95% of them are within.
    pub accuracy: f64,
}

/// One solve with perturbed data and priors.
struct Draw {
    solution: Vec<f64>,
    /// If it was carried further: where it would have stopped, less that.
    shortfall: Option<Vec<f64>>,
    /// What is left of its stream.
    normals: Normals,
    /// The part of the prior's draw that the data take away. Its mean is their degrees of freedom for signal.
    taken: f64,
    has_converged: bool,
}

/// How many draws there have been, and the sum of what was taken from them.
#[derive(Clone, Copy, Default)]
struct Tally {
    count: usize,
    signal: f64,
}

/// Solves for error bars, with the directions that earlier solves found.
pub(super) struct Solver<'a, 'b> {
    hessian: &'b mut Hessian<'a>,
    deflation: Deflation,
    has_priors: bool,
    /// Whether every solve so far has converged.
    pub has_converged: bool,
}

impl<'a, 'b> Solver<'a, 'b> {
    pub(super) fn new(hessian: &'b mut Hessian<'a>) -> Self {
        let has_priors = hessian.prior_slopes().iter().all(|slope| *slope > 0.5);
        Self { deflation: Deflation::new(hessian), hessian, has_priors, has_converged: true }
    }

    /// The sd of a quantity that has these `slopes` in the unknown parameters, if the data determine it.
    pub(super) fn sd_along(&mut self, slopes: &[f64]) -> Result<Option<f64>> {
        let problem = self.hessian.problem();
        let mut right = problem.guess();
        right[problem.parameter_controls()].copy_from_slice(slopes);
        self.hessian.scale(&mut right);
        let scale = long_dot(&right, &right).sqrt();
        let has_priors = self.has_priors;
        let is_enough = |solve: &Solve| solve.error(has_priors) <= VARIANCE_TOLERANCE * solve.gain;
        let mut solve = self.deflation.begin(problem.guess(), right);
        self.has_converged &= self.deflation.carry_on(self.hessian, &mut solve, is_enough)?;
        Ok(Some(solve.gain.sqrt()).filter(|sd| !solve.is_singular && *sd <= 1e6 * scale))
    }

    /// The covariance of the controls times some `slopes`, with this relative `tolerance` in the variance, if the data
    /// determine it. Slopes past the controls are in the model errors of the forecast.
    pub(super) fn covariance_times(
        &mut self,
        slopes: &[f64],
        tolerance: f64,
    ) -> Result<Option<Vec<f64>>> {
        let problem = self.hessian.problem();
        let (own, later) = slopes.split_at(problem.control_count());
        let mut right = own.to_vec();
        self.hessian.scale(&mut right);
        let has_priors = self.has_priors;
        let is_enough = |solve: &Solve| solve.error(has_priors) <= tolerance * solve.gain;
        let mut solve = self.deflation.begin(problem.guess(), right);
        self.has_converged &= self.deflation.carry_on(self.hessian, &mut solve, is_enough)?;
        self.hessian.scale(&mut solve.solution);
        solve.solution.extend(later);
        Ok((!solve.is_singular).then_some(solve.solution))
    }

    /// A rough draw of the error of the controls, and of a forecast's model errors up to this `length`.
    pub(super) fn rough_draw(
        &mut self,
        seed: u64,
        number: usize,
        length: usize,
    ) -> Result<Vec<f64>> {
        let Draw { mut solution, mut normals, has_converged, .. } =
            self.draw(seed, CHECKED + number, Tally::default())?;
        self.has_converged &= has_converged;
        self.hessian.scale(&mut solution);
        solution.resize_with(length, || normals.next());
        Ok(solution)
    }

    /// The sd of the fields at the first `snapshots`, from that many `draws` or else the usual number.
    pub(super) fn field_sd(
        &mut self,
        snapshots: usize,
        draws: Option<usize>,
        seed: u64,
    ) -> Result<Option<FieldSd>> {
        let problem = self.hessian.problem();
        let zeros =
            vec![vec![vec![0.0; problem.mesh().cells()]; problem.field_names().len()]; snapshots];
        if let Some(directions) = self.directions_in_parameters()? {
            let mut squares = zeros;
            for direction in directions.column_iter() {
                self.add_squares(direction.as_slice().into(), || 0.0, &mut squares)?;
            }
            squares.iter_mut().flatten().flatten().for_each(|sum| *sum = sum.sqrt());
            return Ok(Some(FieldSd { sd: squares, accuracy: 0.0 }));
        }
        let mut squares = zeros.clone();
        let mut shortfalls = zeros;
        let first_product = self.hessian.products;
        let most = draws.unwrap_or(MOST_DRAWS);
        let mut so_far = Tally::default();
        let mut twin = None;
        while so_far.count < most {
            let runs = self.hessian.products - first_product + 2 * so_far.count;
            let work = runs
                * (problem.size() * problem.times().len()
                    + self.deflation.len() * problem.control_count() / 20);
            if draws.is_none() && so_far.count >= DRAWS && work > CHEAP_WORK {
                break;
            }
            if twin.is_none() && self.deflation.is_full() {
                twin = self.hessian.twin()?;
            }
            let drawn = match twin.as_mut().filter(|_| so_far.count + 2 <= most) {
                Some(twin) => self.two_draws(twin, seed, so_far)?,
                None => vec![self.draw(seed, so_far.count, so_far)?],
            };
            if self.hessian.is_interrupted() {
                return Ok(None);
            }
            for Draw { solution, shortfall, mut normals, taken, has_converged } in drawn {
                if let Some(shortfall) = shortfall {
                    self.add_squares(shortfall, || 0.0, &mut shortfalls)?;
                }
                self.add_squares(solution, || normals.next(), &mut squares)?;
                self.has_converged &= has_converged;
                so_far.signal += taken;
                so_far.count += 1;
            }
        }
        let count = so_far.count;
        for sum in squares.iter_mut().flatten().flatten() {
            *sum = (*sum / count as f64).sqrt();
        }
        let noise = 1.96 / (2.0 * count as f64).sqrt();
        let accuracy = noise + widening(&squares, &shortfalls, count.min(CHECKED));
        Ok(Some(FieldSd { sd: squares, accuracy }))
    }

    /// The draw with this `number`.
    fn draw(&mut self, seed: u64, number: usize, so_far: Tally) -> Result<Draw> {
        let mut normals = Normals::new(seed, number as u64);
        let (prior, mut solve) = self.perturbed(&mut normals)?;
        let taken = |solve: &Solve| long_dot(&prior, &prior) - long_dot(&prior, &solve.solution);
        let has_priors = self.has_priors;
        let is_within = |solve: &Solve, share: f64| {
            let freedom = (so_far.signal + taken(solve)) / (so_far.count + 1) as f64;
            solve.error(has_priors) <= share * freedom.max(1.0)
        };
        let mut has_converged = self
            .deflation
            .carry_on(self.hessian, &mut solve, |solve| is_within(solve, TOLERANCE))?;
        let mut shortfall = (number < CHECKED).then(|| solve.solution.clone());
        if let Some(shortfall) = &mut shortfall {
            let is_tight = |solve: &Solve| is_within(solve, TIGHTENING * TOLERANCE);
            has_converged &= self.deflation.carry_on(self.hessian, &mut solve, is_tight)?;
            add_scaled(shortfall, -1.0, &solve.solution);
        }
        Ok(Draw {
            taken: taken(&solve),
            solution: solve.solution,
            shortfall,
            normals,
            has_converged,
        })
    }

    /// The next two, side by side. Neither adds to the kept directions, so threads do not change them.
    fn two_draws(&mut self, twin: &mut Hessian<'a>, seed: u64, so_far: Tally) -> Result<Vec<Draw>> {
        let mut other = Solver { hessian: twin, deflation: self.deflation.clone(), ..*self };
        let (first, second) = rayon::join(
            || self.draw(seed, so_far.count, so_far),
            || other.draw(seed, so_far.count + 1, so_far),
        );
        self.hessian.products += std::mem::take(&mut twin.products);
        Ok(vec![first?, second?])
    }

    /// If a few parameters are the only unknowns: independent directions in them, each one sd long. Those give the
    /// error bars exactly, and for less work than draws.
    fn directions_in_parameters(&mut self) -> Result<Option<DMatrix<f64>>> {
        let problem = self.hessian.problem();
        let count = problem.control_count();
        if count != problem.unknowns.named.len() || count > DRAWS || problem.has_model_errors() {
            return Ok(None);
        }
        let columns = (0..count).map(|control| self.hessian.product(&unit_vector(count, control)));
        let hessian =
            DMatrix::from_vec(count, count, columns.collect::<Result<Vec<_>>>()?.concat());
        let is_determined = |root: &DMatrix<f64>| {
            (0..count).all(|own| root[(own, own)].powi(2) > 1e-12 * hessian[(own, own)])
        };
        let root = hessian.clone().cholesky().map(|own| own.unpack()).filter(is_determined);
        Ok(root.and_then(|root| root.tr_solve_lower_triangular(&DMatrix::identity(count, count))))
    }

    /// A draw from the priors, and the solve that starts from it.
    fn perturbed(&mut self, normals: &mut Normals) -> Result<(Vec<f64>, Solve)> {
        let slopes = self.hessian.prior_slopes();
        let prior = Vec::from_iter(
            slopes.iter().map(|slope| if *slope > 0.0 { normals.next() } else { 0.0 }),
        );
        let start = Vec::from_iter(
            prior
                .iter()
                .zip(&slopes)
                .map(|(normal, slope)| if *slope > 0.0 { normal / slope } else { 0.0 }),
        );
        let mut misfits = self.hessian.responses(&start)?;
        for misfit in &mut misfits {
            *misfit = normals.next() - *misfit;
        }
        let residual = self.hessian.slopes(&misfits);
        Ok((prior, self.deflation.begin(start, residual)))
    }

    /// Adds the squares of the fields' response to a `draw`. The model errors of a forecast come from `normal`.
    fn add_squares(
        &mut self,
        mut draw: Vec<f64>,
        normal: impl FnMut() -> f64,
        sums: &mut Cells,
    ) -> Result<()> {
        let problem = self.hessian.problem();
        let kept = (0..problem.times().len()).filter(|&node| problem.keeps(node));
        let last = kept.take(sums.len()).last().unwrap_or(0);
        self.hessian.scale(&mut draw);
        draw.resize_with(problem.controls_up_to(last).max(draw.len()), normal);
        let mut snapshots = sums.iter_mut();
        self.hessian.objective.dynamics.run_tangent(last, &draw, |_, node, state| {
            let Some(sums) = problem.keeps(node).then(|| snapshots.next()).flatten() else {
                return;
            };
            let changes = problem.fields_of(&state[state.len() / 2..]);
            for (sum, change) in sums.iter_mut().flatten().zip(changes.iter().flatten()) {
                *sum += change * change;
            }
        })
    }
}

/// The share by which the `shortfalls` of so many solves widen an sd, in all but a twentieth of the cells.
fn widening(sd: &Cells, shortfalls: &Cells, solves: usize) -> f64 {
    let pairs = sd.iter().flatten().flatten().zip(shortfalls.iter().flatten().flatten());
    let shares =
        pairs.filter(|(sd, _)| **sd > 0.0).map(|(sd, squares)| squares / (solves as f64 * sd * sd));
    let mut shares = Vec::from_iter(shares);
    if shares.is_empty() {
        return 0.0;
    }
    let place = shares.len() * 19 / 20;
    let (_, share, _) = shares.select_nth_unstable_by(place, f64::total_cmp);
    (1.0 + *share).sqrt() - 1.0
}
