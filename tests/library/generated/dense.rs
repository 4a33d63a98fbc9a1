//! The posterior of a design, by one least-squares solve over all its unknowns.
//!
//! Every quantity is a row of weights on the unknowns, and then a constant. Unknowns with priors are
//! standard normals.

use std::f64::consts::TAU;

use costate::DMatrix;

use super::design::{Design, Prior, STEP};

/// More than any design has. Those that are not used keep their priors.
const UNKNOWNS: usize = 100;
/// The parameter is the last of them.
const PARAMETER: usize = UNKNOWNS - 1;

#[derive(Clone, Copy, Debug)]
pub struct Moments {
    pub mean: f64,
    pub sd: f64,
}

pub struct Dense {
    /// At each node, a row for each state.
    states: Vec<DMatrix<f64>>,
    parameter: Option<DMatrix<f64>>,
    /// The best unknowns, and then 1.
    best: DMatrix<f64>,
    /// The inverse of the Hessian's triangular root.
    errors: DMatrix<f64>,
    /// The length of all the residuals.
    pub misfit: f64,
    /// As a fit defines it.
    pub log_likelihood: f64,
}

/// Hands out the unknowns.
struct Unknowns {
    next: usize,
    is_flat: Vec<bool>,
}

impl Unknowns {
    fn row_at(&mut self, position: usize, prior: Prior) -> DMatrix<f64> {
        self.is_flat[position] = matches!(prior, Prior::Flat);
        let mut row = DMatrix::zeros(1, UNKNOWNS + 1);
        row[position] = match prior {
            Prior::Known => 0.0,
            Prior::Flat => 1.0,
            Prior::Sd(sd) => sd,
        };
        row
    }

    /// Errors with these priors, a row for each, of which the first two have this correlation.
    fn errors(&mut self, priors: &[Prior], correlation: f64) -> DMatrix<f64> {
        let mut rows = DMatrix::zeros(priors.len(), UNKNOWNS + 1);
        let first = self.next;
        for (index, &prior) in priors.iter().enumerate() {
            rows.row_mut(index).copy_from(&self.row_at(first + index, prior));
        }
        self.next += priors.len();
        assert!(self.next <= PARAMETER);
        if correlation != 0.0 {
            rows[(1, first)] = correlation * rows[(1, first + 1)];
            rows[(1, first + 1)] *= (1.0 - correlation * correlation).sqrt();
        }
        rows
    }
}

/// One step of RK4, or of the map, under a steady `push`.
fn step(design: &Design, state: &DMatrix<f64>, push: &DMatrix<f64>, length: f64) -> DMatrix<f64> {
    let rate = |state: &DMatrix<f64>| &design.matrix * state + push;
    if design.is_map {
        return rate(state);
    }
    let first = rate(state);
    let second = rate(&(state + &first * (length / 2.0)));
    let third = rate(&(state + &second * (length / 2.0)));
    let fourth = rate(&(state + &third * length));
    state + (first + second * 2.0 + third * 2.0 + fourth) * (length / 6.0)
}

/// The step over an `interval`, in which the parameter's `push` may begin. An implicit one is as good as exact.
fn cross(
    design: &Design,
    state: &DMatrix<f64>,
    [push, forcing]: [&DMatrix<f64>; 2],
    interval: &[f64],
) -> DMatrix<f64> {
    let onset = design.onset.map_or(interval[0], |time| time.clamp(interval[0], interval[1]));
    let parts = if design.is_implicit { 16 } else { 1 };
    let mut state = state.clone();
    for (push, length) in
        [(forcing.clone(), onset - interval[0]), (forcing + push, interval[1] - onset)]
    {
        for _ in (0..parts).filter(|_| length > 0.0) {
            state = step(design, &state, &push, length / f64::from(parts));
        }
    }
    state
}

/// The state after the event, if that happens at this `time`.
fn jumped(
    design: &Design,
    mut state: DMatrix<f64>,
    parameter: &DMatrix<f64>,
    time: f64,
) -> DMatrix<f64> {
    let changed = if design.has_grid { design.states() } else { 1 };
    for mut row in state.row_iter_mut().take(changed).filter(|_| design.event == Some(time)) {
        row *= 0.5;
        row += parameter;
    }
    state
}

fn run(design: &Design, unknowns: &mut Unknowns, parameter: &DMatrix<f64>) -> Vec<DMatrix<f64>> {
    let mut state = unknowns.errors(&design.initial, design.prior_correlation);
    state.column_mut(UNKNOWNS).copy_from_slice(&design.guesses);
    let (sd, knots) = design.forcing.unwrap_or((0.0, Some(1)));
    let steps = (design.end / STEP).ceil() as usize;
    let corrections = unknowns.errors(&vec![Prior::Sd(sd); knots.unwrap_or(steps)], 0.0);
    let mut states = vec![jumped(design, state, parameter, 0.0)];
    for interval in design.nodes.windows(2) {
        let length = interval[1] - interval[0];
        let index = (interval[0] / STEP) as usize;
        let along = index as f64 * STEP / design.end;
        let forcing = match knots {
            None => corrections.row(index).into_owned(),
            Some(1) => corrections.row(0).into_owned(),
            Some(_) => corrections.row(0) * (1.0 - along) + corrections.row(1) * along,
        };
        let push = DMatrix::from_column_slice(design.states(), 1, &design.pushes) * parameter;
        let forcing = DMatrix::from_fn(design.states(), UNKNOWNS + 1, |state, own| {
            forcing[own] * f64::from(state == 0)
        });
        let priors =
            Vec::from_iter(design.model_errors.iter().map(|sd| Prior::Sd(sd * length.sqrt())));
        let errors = unknowns.errors(&priors, design.error_correlation);
        let next = cross(design, &states[states.len() - 1], [&push, &forcing], interval);
        states.push(jumped(design, next, parameter, interval[1]) + errors);
    }
    states
}

impl Dense {
    pub fn new(design: &Design) -> Self {
        let mut unknowns = Unknowns { next: 0, is_flat: vec![false; UNKNOWNS] };
        let mut parameter = unknowns.row_at(PARAMETER, design.parameter);
        parameter[UNKNOWNS] = 0.5;
        let states = run(design, &mut unknowns, &parameter);

        let readings = &design.readings;
        let count = readings.len();
        let mut misfits = DMatrix::zeros(count, UNKNOWNS + 1);
        for (index, reading) in readings.iter().enumerate() {
            misfits.row_mut(index).copy_from(
                &(design.observed.row(reading.series) * &states[design.node_of(reading)]),
            );
            misfits[(index, UNKNOWNS)] -= reading.value;
        }
        let covariance = DMatrix::from_fn(count, count, |i, j| {
            let are_joint = readings[i].time == readings[j].time
                && readings[i].series + readings[j].series == 1;
            let correlation =
                f64::from(i == j) + if are_joint { design.reading_correlation } else { 0.0 };
            correlation * design.sd[readings[i].series] * design.sd[readings[j].series]
        });
        let covariance = covariance.cholesky().unwrap();
        let mut system = covariance
            .l()
            .solve_lower_triangular(&misfits)
            .unwrap()
            .resize_vertically(count + UNKNOWNS, 0.0);
        for position in (0..UNKNOWNS).filter(|&position| !unknowns.is_flat[position]) {
            system[(count + position, position)] = 1.0;
        }
        let triangle = system.clone().qr().r();
        let root = triangle.view((0, 0), (UNKNOWNS, UNKNOWNS));
        let errors = root.solve_upper_triangular(&DMatrix::identity(UNKNOWNS, UNKNOWNS)).unwrap();
        let best = (-&errors * triangle.view((0, UNKNOWNS), (UNKNOWNS, 1)))
            .resize_vertically(UNKNOWNS + 1, 1.0);

        let residuals = system * &best;
        let constant = count as f64 * TAU.ln() + covariance.ln_determinant();
        let mut log_likelihood = -0.5 * (residuals.rows(0, count).norm_squared() + constant);
        if design.has_noise() {
            let log_determinant: f64 = (0..PARAMETER).map(|i| root[(i, i)].abs().ln()).sum();
            // A flat prior has a density of 1 in the study's units.
            let flat = (0..design.states()).filter(|&state| unknowns.is_flat[state]);
            let units: f64 = flat.map(|state| design.scales[state].ln()).sum();
            log_likelihood +=
                units - log_determinant - 0.5 * residuals.rows(count, PARAMETER).norm_squared();
        }
        let parameter = (!matches!(design.parameter, Prior::Known)).then_some(parameter);
        Self { states, parameter, best, errors, misfit: residuals.norm(), log_likelihood }
    }

    fn moments(&self, row: DMatrix<f64>) -> Moments {
        Moments {
            mean: (&row * &self.best)[0],
            sd: (row.columns(0, UNKNOWNS) * &self.errors).norm(),
        }
    }

    /// In the study's units.
    pub fn state(&self, design: &Design, node: usize, state: usize) -> Moments {
        let Moments { mean, sd } = self.moments(self.states[node].rows(state, 1).into_owned());
        Moments { mean: design.dressed(state, mean), sd: sd * design.scales[state] }
    }

    pub fn parameter(&self) -> Option<Moments> {
        self.parameter.clone().map(|row| self.moments(row))
    }
}
