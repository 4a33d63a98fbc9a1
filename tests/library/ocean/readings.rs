//! Which readings matter, and where more would, against the dense algebra of a linear ring.

use costate::fields::{FieldFit, FieldQuantity, When};
use costate::fitting::{Fitter, Method};
use nalgebra::{DMatrix, DVector};

use super::{assert_alike, study};

const CELLS: usize = 90;
const STEPS: usize = 5;
const NOISE: f64 = 0.2;
/// The time, the cell and the value of each. The last two steps are a forecast.
const READINGS: [(usize, usize, f64); 6] =
    [(1, 8, 1.0), (1, 40, -0.5), (2, 11, 0.2), (3, 12, 1.4), (3, 16, 0.0), (3, 70, 2.0)];

fn fitted(model: &str, quantity: &str) -> (FieldFit, FieldQuantity) {
    let rows =
        String::from_iter(READINGS.map(|(time, cell, value)| format!("\\n{time},{cell},{value}")));
    let study = study(&format!(
        "model = {{ equations = 'next(T) = {model} + source', grid.i = {CELLS} }}\nwindow = {{ start = 0, end = {STEPS} }}\n\
         initial.T = {{ guess = 'sin(i)', mean = 0.5, sd = 1 }}\nparameters.source = {{ guess = 0.3, mean = 0.1, sd = 0.05 }}\nmodel_error.T = 0.3\n\
         [[data]]\ninline = \"t,i,T{rows}\"\ntime = 't'\nobserve.T.sd = {NOISE}"
    ));
    let fit =
        Fitter::new().method(Method::Incremental).draws(0).fit_fields(study.fields().unwrap());
    (fit.unwrap(), study.field_quantity(quantity).unwrap())
}

fn linear() -> (FieldFit, FieldQuantity) {
    fitted("0.6*T + 0.3*T[i-1] + 0.05*T[i+1]", "sum(exp(-((i - 14)/6)^2)*T)")
}

/// The states at every step, one after another.
struct Gaussian {
    mean: DVector<f64>,
    covariance: DMatrix<f64>,
}

fn prior() -> Gaussian {
    let weight = |row: usize, column: usize| match (column + CELLS + 1 - row) % CELLS {
        offset @ 0..3 => [0.3, 0.6, 0.05][offset],
        _ => 0.0,
    };
    let step = DMatrix::from_fn(CELLS, CELLS, weight);
    let size = CELLS * (STEPS + 1);
    // The source's error is the last of the independent ones.
    let mut root = DMatrix::from_fn(size, size + 1, |row, column| {
        f64::from(row == column) * if row < CELLS { 1.0 } else { 0.3 }
    });
    root.view_mut((CELLS, size), (size - CELLS, 1)).fill(0.05);
    let mut mean = DVector::from_fn(size, |row, _| if row < CELLS { 0.5 } else { 0.1 });
    for first in (CELLS..size).step_by(CELLS) {
        let own = root.rows(first, CELLS) + &step * root.rows(first - CELLS, CELLS);
        root.rows_mut(first, CELLS).copy_from(&own);
        let own = mean.rows(first, CELLS) + &step * mean.rows(first - CELLS, CELLS);
        mean.rows_mut(first, CELLS).copy_from(&own);
    }
    Gaussian { mean, covariance: &root * root.transpose() }
}

fn weights() -> DVector<f64> {
    let weight = |cell: usize| (-((cell as f64 - 14.0) / 6.0).powi(2)).exp();
    DVector::from_fn(CELLS * (STEPS + 1), |row, _| {
        row.checked_sub(CELLS * STEPS).map_or(0.0, weight)
    })
}

fn after_reading(covariance: &DMatrix<f64>, place: usize) -> DMatrix<f64> {
    covariance
        - covariance.column(place) * covariance.row(place)
            / (covariance[(place, place)] + NOISE * NOISE)
}

#[test]
fn each_share_is_the_innovation_times_the_gain() {
    let Gaussian { mean, covariance } = prior();
    let places = READINGS.map(|(time, cell, _)| time * CELLS + cell);
    let across = covariance.select_rows(&places);
    let spread = across.select_columns(&places) + DMatrix::identity(6, 6) * NOISE * NOISE;
    let gains = spread.try_inverse().unwrap() * across * weights();
    let shares =
        Vec::from_iter((0..6).map(|own| gains[own] * (READINGS[own].2 - mean[places[own]])));

    let (fit, quantity) = linear();
    let found = fit.impact(&quantity, When::End).unwrap();
    assert_alike(&Vec::from_iter(found.shares.iter().map(|share| share.impact)), &shares, 1e-3);
    assert_alike(
        &[found.prior_value, found.value - found.prior_value],
        &[weights().dot(&mean), shares.iter().sum()],
        1e-3,
    );
    assert!(found.warnings.is_empty() && found.shares[3].position == [12.0]);
}

#[test]
fn each_site_is_the_best_of_all_the_cells() {
    let observe = |covariance, (time, cell, _)| after_reading(&covariance, time * CELLS + cell);
    let mut covariance = READINGS.into_iter().fold(prior().covariance, observe);
    let sd = |covariance: &DMatrix<f64>| weights().dot(&(covariance * weights())).sqrt();
    let (fit, quantity) = linear();
    let found = fit.place(&quantity, When::End, "T", 4, 1).unwrap();
    assert_alike(&[found.sd], &[sd(&covariance)], 1e-5);
    for site in &found.sites {
        let across = &covariance * weights();
        let gain =
            |place: usize| across[place].powi(2) / (covariance[(place, place)] + NOISE * NOISE);
        let best = (CELLS * STEPS..CELLS * (STEPS + 1))
            .max_by(|&a, &b| gain(a).total_cmp(&gain(b)))
            .unwrap();
        covariance = after_reading(&covariance, best);
        assert_eq!(site.position, [best % CELLS]);
        assert_alike(&[site.sd], &[sd(&covariance)], 1e-3);
    }
    assert!(found.warnings.is_empty());
    assert!(
        fit.place(&quantity, When::End, "S", 1, 1).is_err()
            && fit.place(&quantity, When::End, "T", 0, 1).is_err()
    );
}

#[test]
fn shares_that_do_not_add_up_are_warned_of() {
    let (fit, quantity) = fitted("T", "(T[70] - 0.5)^8");
    let found = fit.impact(&quantity, When::At(3.0)).unwrap();
    assert!(found.warnings[0].to_string().contains("far from linear"));
}
