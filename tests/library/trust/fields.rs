//! The error bars and noise levels of a grid that is too large for a dense fit.

use costate::calibration::Calibrator;
use costate::fields::FieldProblem;
use costate::fitting::{Fitter, Method};
use costate::results::WarningKind;
use costate::{DMatrix, StudyReader};

use super::{argmin, message, normals};
use crate::support::assert_close;

const CELLS: usize = 240;
const OBSERVED: usize = 160;

/// The map of a diffusing ring.
fn step() -> DMatrix<f64> {
    DMatrix::from_fn(CELLS, CELLS, |i, j| match i.abs_diff(j) {
        0 => 0.6,
        gap if gap == 1 || gap == CELLS - 1 => 0.2,
        _ => 0.0,
    })
}

/// The slopes of the readings in the initial field: two thirds of the ring at three times.
fn design() -> DMatrix<f64> {
    let powers = [0, 1, 2].map(|time| step().pow(time));
    DMatrix::from_fn(3 * OBSERVED, CELLS, |row, cell| {
        powers[row / OBSERVED][(row % OBSERVED, cell)]
    })
}

fn readings() -> DMatrix<f64> {
    let mut normal = normals(1);
    design() * DMatrix::from_fn(CELLS, 1, |_, _| normal())
        + DMatrix::from_fn(3 * OBSERVED, 1, |_, _| 0.02 * normal())
}

fn ring(more: &str, sd: &str) -> FieldProblem {
    let readings = readings();
    let rows = readings
        .iter()
        .enumerate()
        .map(|(row, value)| format!("{},{},{value}\n", row / OBSERVED, row % OBSERVED));
    let text = format!(
        "model = {{ equations = 'next(T) = T + k*(T[i+1] + T[i-1] - 2*T)', grid.i = {CELLS} }}\n\
         initial.T = {{ guess = 0, sd = 1 }}\n{more}\n\
         [[data]]\ntime = 't'\nobserve.T.sd = {sd}\ninline = '''\nt,i,T\n{}'''",
        String::from_iter(rows)
    );
    StudyReader::new().parse(&text, ".").unwrap().fields().unwrap().clone()
}

#[test]
fn error_bars_from_the_noise_to_the_prior_have_the_stated_accuracy() {
    let covariance = (design().tr_mul(&design()) / 4e-4 + DMatrix::identity(CELLS, CELLS))
        .try_inverse()
        .unwrap();
    let later = step().pow(2) * &covariance * step().pow(2);
    for fitter in [Fitter::new(), Fitter::new().draws(64)] {
        let fit = fitter.fit_fields(&ring("parameters.k = 0.2", "0.02")).unwrap();
        let accuracy = fit.sd_accuracy.unwrap();
        let errors = [(0, &covariance), (2, &later)].into_iter().flat_map(|(node, exact)| {
            let sd = fit.run.snapshots.sd[node][0].iter().enumerate();
            sd.map(|(cell, sd)| (sd / exact[(cell, cell)].sqrt() - 1.0).abs())
        });
        let errors = Vec::from_iter(errors);
        let share_within = |limit: f64| {
            errors.iter().filter(|error| **error < limit).count() as f64 / errors.len() as f64
        };
        assert!(
            accuracy < 0.25 && share_within(0.25) >= 0.95 && share_within(accuracy) > 0.9,
            "{accuracy}"
        );
        assert!(fit.warnings.is_empty());
    }
    let rough = Fitter::new().draws(8).fit_fields(&ring("parameters.k = 0.2", "0.02")).unwrap();
    assert!(message(&rough.warnings, WarningKind::ErrorBars).unwrap().contains("more draws"));
}

/// Of the readings, given their own sd and the covariance that the model adds.
fn log_likelihood(sd: f64, covariance: &DMatrix<f64>) -> f64 {
    let count = covariance.nrows();
    let factor = (covariance + DMatrix::identity(count, count) * sd * sd).cholesky().unwrap();
    let squares = readings().dot(&factor.solve(&readings()));
    -0.5 * (squares + factor.ln_determinant() + count as f64 * std::f64::consts::TAU.ln())
}

#[test]
fn a_noise_level_is_the_likeliest_though_the_field_uses_up_a_third_of_the_readings() {
    let found = design() * design().transpose();
    let found = found.symmetric_eigen();
    let parts = found.eigenvectors.tr_mul(&readings());
    let cost = |sd: f64| {
        let variances = found.eigenvalues.iter().map(|value| value + sd * sd);
        variances.zip(&parts).map(|(variance, part)| variance.ln() + part * part / variance).sum()
    };
    let fit = ring("parameters.k = 0.2", "'estimate'").fit().unwrap();
    assert!(fit.converged());
    assert_close(fit.run.comparisons[0].sd[0], argmin(cost, [0.005, 0.1]), 0.03);
}

#[test]
fn with_a_model_error_the_likelihood_is_marginal_and_parameters_are_warned_of() {
    let mut covariance = design() * design().transpose();
    for first in [1, 2] {
        let later = design().rows(0, (3 - first) * OBSERVED).into_owned();
        let mut block = covariance.view_range_mut(first * OBSERVED.., first * OBSERVED..);
        block += &later * later.transpose() * 1e-4;
    }
    let fit = ring("parameters.k = 0.2\nmodel_error.T = 0.01", "0.02").fit().unwrap();
    let error = fit.log_likelihood.unwrap() - log_likelihood(0.02, &covariance);
    assert!(
        error.abs() < 5.0 * fit.log_likelihood_error && fit.log_likelihood_error < 40.0,
        "{error} {}",
        fit.log_likelihood_error
    );
    assert_eq!(message(&fit.warnings, WarningKind::JointBias), None);
    let fit = ring("parameters.k = { guess = 0.19, sd = 0.1 }\nmodel_error.T = 0.01", "0.02")
        .fit()
        .unwrap();
    assert!(message(&fit.warnings, WarningKind::JointBias).is_some() && !fit.is_marginal);
}

#[test]
fn a_parameter_has_the_dense_error_bar_and_profile() {
    let problem = ring("parameters.k = { guess = 0.19, sd = 0.1 }", "0.02");
    let [found, dense] = [
        Fitter::new().method(Method::Incremental).profile(),
        Fitter::new().start(costate::fitting::Start::Guess),
    ]
    .map(|fitter| fitter.fit_fields(&problem).unwrap().estimates.remove(0));
    let sd = dense.sd.unwrap();
    assert_close(found.sd.unwrap(), sd, 0.01);
    let interval = found.interval.unwrap();
    assert_close(interval.high - interval.low, 3.92 * sd, 0.02);
}

#[test]
fn twins_of_a_field_are_sound() {
    let text = "model = { equations = 'next(T) = T + k*(T[i+1] - T)', grid.i = 8 }\ninitial.T = { guess = 0, sd = 1 }\n\
                parameters.k = { guess = 0.3, sd = 0.1 }\n[[data]]\ntime = 't'\nobserve.T.sd = 0.1\n\
                inline = '''t,i,T\n0,0,1\n0,1,-1\n0,2,0.5\n1,0,0.4\n1,1,-0.5\n2,0,0.1\n2,5,1'''";
    let study = StudyReader::new().parse(text, ".").unwrap();
    for method in [Method::GaussNewton, Method::Incremental] {
        let found = Calibrator::new()
            .twins(40)
            .fitter(Fitter::new().method(method))
            .calibrate_fields(study.fields().unwrap())
            .unwrap();
        assert!(
            found.is_sound && found.unknowns.iter().all(|own| own.coverage.unwrap() > 0.85),
            "{found:?}"
        );
    }
}
