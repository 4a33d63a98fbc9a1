use costate::fitting::{Fitter, Method};
use costate::results::WarningKind;
use costate::{DMatrix, Fit, Problem, StudyReader};

pub const METHODS: [Method; 3] = [Method::GaussNewton, Method::Lbfgs, Method::GradientDescent];

#[track_caller]
pub fn assert_close(found: f64, expected: f64, tolerance: f64) {
    let scale = if expected == 0.0 { 1.0 } else { expected.abs() };
    assert!((found - expected).abs() <= tolerance * scale, "found {found}, expected {expected}");
}

/// A study from t = 0 with one column, `y`. `model` follows the equations, and `values` is the rest.
pub fn study(
    equations: &str,
    model: &str,
    values: &str,
    rows: &[(f64, f64)],
    observe: &str,
) -> String {
    let rows: String = rows.iter().map(|(t, y)| format!("{t:?},{y:?}\n")).collect();
    format!(
        "{values}\nwindow.start = 0\n[model]\nequations = \"\"\"\n{equations}\n\"\"\"\n{model}\n\
         [[data]]\ninline = '''\nt,y\n{rows}'''\ntime = 't'\nobserve.y = {{ {observe} }}\n"
    )
}

#[track_caller]
pub fn problem(study: &str) -> Problem {
    StudyReader::new()
        .parse(study, ".")
        .unwrap_or_else(|error| panic!("{error}"))
        .problem()
        .unwrap()
        .clone()
}

#[track_caller]
pub fn fit_by(method: Method, study: &str) -> Fit {
    let fit = Fitter::new().method(method).fit(&problem(study)).unwrap();
    assert!(fit.converged(), "{method}: {fit}");
    fit
}

#[track_caller]
pub fn fit(study: &str) -> Fit {
    fit_by(Method::GaussNewton, study)
}

/// The cost and gradient at the guess, which must pass the check.
#[track_caller]
pub fn checked_gradient(problem: &Problem) -> (f64, Vec<f64>) {
    let (guess, mut gradient) = (problem.guess(), problem.guess());
    let check = problem.check(&guess).unwrap();
    assert!(check.passed(), "{check}");
    (problem.objective().cost_and_gradient(&guess, &mut gradient).unwrap(), gradient)
}

pub fn value(fit: &Fit, name: &str) -> f64 {
    fit.estimate(name).unwrap().value
}

pub fn sd(fit: &Fit, name: &str) -> f64 {
    fit.estimate(name).unwrap().sd.unwrap()
}

pub fn warning(fit: &Fit, kind: WarningKind) -> Option<String> {
    fit.warnings().iter().find(|warning| warning.kind() == kind).map(ToString::to_string)
}

/// `function` at t = `spacing`, 2 × `spacing` and so on, plus a fixed pattern of errors of about `sd`.
pub fn samples(
    count: u32,
    spacing: f64,
    sd: f64,
    function: impl Fn(f64) -> f64,
) -> Vec<(f64, f64)> {
    let error = |k: f64| sd * 1.4 * (2.4 * k * k).sin();
    (1..=count).map(f64::from).map(|k| (k * spacing, function(k * spacing) + error(k))).collect()
}

/// The slopes of some outputs of a run in the unknowns, by central differences.
pub fn jacobian(
    problem: &Problem,
    at: &[f64],
    outputs: impl Fn(&costate::results::Simulation) -> Vec<f64>,
) -> DMatrix<f64> {
    let moved = |i: usize, by: f64| {
        let mut at = at.to_vec();
        at[i] += by;
        let outputs = outputs(&problem.simulate(&at).unwrap());
        DMatrix::from_vec(outputs.len(), 1, outputs)
    };
    let columns: Vec<_> = (0..at.len())
        .map(|i| ((moved(i, 1e-6) - moved(i, -1e-6)) / 2e-6).column(0).into_owned())
        .collect();
    DMatrix::from_columns(&columns)
}
