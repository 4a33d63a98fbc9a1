//! The same on a grid that is too large to be written out.

use std::f64::consts::PI;
use std::fmt::Write;

use costate::fields::{FieldFit, FieldProblem};
use costate::{Scheme, StudyReader};

use super::is_coarse;
use crate::support::assert_close;

const CELLS: usize = 500;
const DIFFUSION: &str = "D*ni^2*(T[i+1] - 2*T[i] + T[i-1])";

/// An insulated rod, with exact readings of `truth` at a time and a cell.
fn rod(rate: &str, rest: &str, truth: impl Fn(f64, f64) -> f64) -> FieldProblem {
    let mut rows = String::new();
    for time in (1..=8).map(|k| 0.25 * f64::from(k)) {
        for cell in [20.0, 150.0, 410.0] {
            writeln!(rows, "{time},{cell},{:?}", truth(time, cell)).unwrap();
        }
    }
    let text = format!(
        "model.equations = \"T[i]' = {rate}\"\nmodel.grid.i = {CELLS}\nmodel.edges.i = 'wall'\nwindow.start = 0\n{rest}\n\
         [[data]]\ntime = 't'\nobserve.T.sd = 0.01\ninline = '''\nt,i,T\n{rows}'''"
    );
    let study = StudyReader::new().parse(&text, ".").unwrap_or_else(|error| panic!("{error}"));
    study.fields().unwrap().clone()
}

/// The slowest mode of the rod, and the rate at which it decays for D = 1.
const MODE: &str = "cos(pi*(i + 0.5)/ni)";

fn mode(cell: f64) -> f64 {
    (PI * (cell + 0.5) / CELLS as f64).cos()
}

fn decay() -> f64 {
    (2.0 * CELLS as f64 * (PI / (2.0 * CELLS as f64)).sin()).powi(2)
}

#[track_caller]
fn checked_fit(problem: &FieldProblem) -> FieldFit {
    let check = problem.check(&problem.guess()).unwrap();
    assert!(check.passed(), "{check}");
    let fit = problem.fit().unwrap();
    assert!(fit.converged() && !is_coarse(&fit.warnings), "{:?}", fit.warnings);
    fit
}

#[test]
fn a_stiff_rod_gets_the_implicit_scheme() {
    let rest = format!("initial.T = '{MODE}'\nparameters.D = {{ guess = 0.05, min = 0 }}");
    let problem = rod(DIFFUSION, &rest, |t, cell| mode(cell) * (-0.1 * decay() * t).exp());
    let fit = checked_fit(&problem);
    assert!(fit.steps.scheme == Some(Scheme::Rosenbrock) && fit.steps.count < 200);
    assert_close(fit.estimates[0].value, 0.1, 1e-5);
}

#[test]
fn the_implicit_step_has_exact_derivatives_in_two_dimensions() {
    let text = r#"
        model.equations = """
        u[i,j]' = D*(u[i+1,j] + u[i-1,j] + u[i,j+1] + u[i,j-1] - 4*u[i,j]) - u*v^2 + sin(w*t)*v[i,j+1]
        v[i,j]' = u*v^2 - (1 + j/9)*v - u[i-1,j]*(v - v[i-1,j])
        """
        model.grid = { i = 6, j = 5 }
        model.edges = { i = "periodic", j = "zero" }
        model.scheme = "rosenbrock"
        model.step = 0.1
        window.start = 0
        initial.u = { guess = "1 + sin(i + j)/3", sd = 0.1 }
        initial.v = { guess = "1 + cos(i*j)/3", sd = 0.1 }
        parameters = { D.guess = 40, w.guess = 3 }
        data = [{ time = "t", observe.v.sd = 0.1, inline = "t,i,j,v\n0.5,2,3,1\n1,4,1,0.5" }]"#;
    let study = StudyReader::new().parse(text, ".").unwrap();
    let problem = study.fields().unwrap();
    let check = problem.check(&problem.guess()).unwrap();
    assert!(check.passed(), "{check}");
    let mut gradient = problem.guess();
    let cost =
        problem.objective().unwrap().cost_and_gradient(&problem.guess(), &mut gradient).unwrap();
    // Written out, the same step is one tape, which is reversed automatically.
    let dense = problem.dense().unwrap();
    let mut by_tape = dense.guess();
    assert_close(
        cost,
        dense.objective().cost_and_gradient(&dense.guess(), &mut by_tape).unwrap(),
        1e-10,
    );
    for (control, (own, by_tape)) in gradient.iter().zip(by_tape).enumerate() {
        let sd = if control < 60 { 0.1 } else { 1.0 };
        assert!((own - sd * by_tape).abs() < 1e-10, "{control}: {own} and {by_tape}");
    }
}

#[test]
fn the_time_of_a_switch_is_found_on_a_grid() {
    let truth = |t: f64, cell: f64| {
        mode(cell) * (1.0 - (-0.1 * decay() * (t - 0.6).max(0.0)).exp()) / (0.1 * decay())
    };
    let slow = |t: f64, cell: f64| mode(cell) * (t - 0.6).max(0.0);
    let rest = "initial.T = 0\nparameters = { D = 0.1, onset.guess = 0.5 }";
    let stiff = rod(&format!("{DIFFUSION} + {MODE}*(t > onset)"), rest, truth);
    let forced = rod(&format!("{MODE}*(t > onset)"), &format!("{rest}\nmodel.step = 0.25"), slow);
    for problem in [stiff, forced] {
        assert_close(checked_fit(&problem).estimates[0].value, 0.6, 1e-5);
    }
}

#[test]
fn a_grid_feels_a_spike_in_a_table_and_its_events() {
    let rest = "initial.T = 0\nparameters = { a.guess = 1, b.guess = 1 }\n\
                forcing.u = { time = 't', column = 'u', inline = \"t,u\\n0,0\\n0.6,0\\n0.601,1000\\n0.602,0\\n2,0\" }\n\
                event = [{ at = [0, 1.1, 1.5], set.T = 'T + b*i/ni' }]";
    let truth = |t: f64, cell: f64| {
        let doses = [0.0, 1.1, 1.5].into_iter().filter(|dose| *dose <= t);
        let dosed: f64 = doses.map(|dose| 3.0 * cell / CELLS as f64 * (dose - t).exp()).sum();
        dosed + if t > 0.6 { 2.0 * (0.601 - t).exp() } else { 0.0 }
    };
    let fit = checked_fit(&rod("a*u - T", rest, truth));
    assert_close(fit.estimates[0].value, 2.0, 1e-5);
    assert_close(fit.estimates[1].value, 3.0, 1e-5);
    let set = rod("a*u - T", &format!("{rest}\nmodel.step = 0.05"), truth);
    assert!(is_coarse(&set.simulate(&set.guess()).unwrap().warnings));
}

#[test]
fn a_field_starts_at_rest() {
    let rest = "initial.T = { steady = true, guess = 0 }\nparameters.D = { guess = 0.05, min = 0 }";
    let rate = 1.0 + 0.1 * decay();
    let problem = rod(&format!("{DIFFUSION} - T + {MODE}*(t < 0)"), rest, |t, cell| {
        mode(cell) * (-rate * t).exp() / rate
    });
    assert_close(checked_fit(&problem).estimates[0].value, 0.1, 1e-5);
}
