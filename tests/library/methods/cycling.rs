//! Cycles, against the Kalman filter and smoother and against the truth of a twin experiment.

use costate::cycling::{Background, Cycler, Cycling, Method};
use costate::results::WarningKind;
use costate::smoothing::Pass;
use costate::{Study, StudyReader};

use crate::support::{problem, samples, study};

/// A damped spring with an unknown constant push, seen at irregular times through two correlated series.
fn spring(more: &str) -> String {
    let rows = samples(8, 0.37, 0.1, f64::cos);
    let values = format!(
        "initial = {{ x = {{ guess = 1, sd = 1 }}, v = {{ guess = 0, sd = 2 }} }}\nparameters.push = {{ guess = 0.2, sd = 0.5 }}\n\
         covariance = [{{ of = 'observations', names = ['y', 'w'], matrix = [[0.01, 0.01], [0.01, 0.04]] }}]\ninvariants.energy = '2*x^2 + v^2/2'\n{more}"
    );
    study(
        "x' = v\nv' = -4*x - 0.1*v + push + f",
        "step = 0.25",
        &values,
        &rows,
        "of = 'x', sd = 0.1",
    ) + "[[data]]\ninline = \"t,w\\n0,0.5\\n0.74,-1\\n1.3,0.2\"\ntime = 't'\nobserve.w = { of = 'x + v', sd = 0.2 }"
}

const KNOWN: &str = "forcing.f = 'cos(t)'";
const NOISY: &str = "forcing.f = { guess = 'cos(t)', sd = 0.3, knots = 3 }\nmodel_error.x = 0.1";

#[track_caller]
fn assert_matches(
    found: &Cycling,
    history: &costate::cycling::History,
    pass: &Pass,
    tolerance: f64,
) {
    for (column, time) in found.times.iter().enumerate() {
        let node = pass.curves.times.iter().position(|own| own == time).unwrap();
        for (row, curve) in pass.curves.states.iter().enumerate() {
            let gaps = [
                history.mean[(row, column)] - curve.values[node],
                history.sd[(row, column)] - curve.sd[node].unwrap(),
            ];
            assert!(
                gaps.iter().all(|gap| gap.abs() < tolerance),
                "{} at {time}: {gaps:?}",
                found.method
            );
        }
    }
}

#[test]
fn square_root_methods_are_the_kalman_filter_and_smoother_on_a_linear_model() {
    use Method::{Ekf, Enks, Etkf, Ienks};
    for (more, members, methods) in
        [(KNOWN, 4, &[Ekf, Etkf, Enks, Ienks][..]), (NOISY, 80, &[Ekf, Etkf, Enks])]
    {
        let problem = problem(&spring(more));
        let (exact, cycler) =
            (problem.smooth().unwrap(), Cycler::new().members(members).rotate(true).length(10.0));
        for (&method, cycler) in methods
            .iter()
            .flat_map(|method| [(method, cycler.clone()), (method, cycler.clone().shift(1.0))])
        {
            let found = cycler.method(method).cycle(&problem).unwrap();
            assert_matches(&found, &found.analysis, &exact.filter, 1e-8);
            assert_eq!(found.smoothed.is_some(), [Enks, Ienks].contains(&method));
            found
                .smoothed
                .iter()
                .for_each(|smoothed| assert_matches(&found, smoothed, &exact.smoother, 1e-8));
            assert!((found.parameters[0].value - exact.estimates[2].value).abs() < 1e-8);
        }
    }
}

#[test]
fn the_stochastic_filter_is_the_kalman_filter_within_its_sampling_error() {
    let problem = problem(&spring(NOISY));
    let found = Cycler::new().method(Method::Enkf).members(600).cycle(&problem).unwrap();
    assert_matches(&found, &found.analysis, &problem.smooth().unwrap().filter, 0.06);
}

#[test]
fn one_window_of_4d_var_is_the_fit() {
    let problem = problem(&spring(KNOWN).replace("x + v", "x + sin(v)/4"));
    let (fit, found) = (
        problem.fit().unwrap(),
        Cycler::new().method(Method::Var4d).shift(10.0).cycle(&problem).unwrap(),
    );
    let [expected, own] = [fit.estimate("push").unwrap(), &found.parameters[0]];
    assert!(
        (own.value - expected.value).abs() < 0.02 * expected.sd.unwrap()
            && (own.sd.unwrap() / expected.sd.unwrap() - 1.0).abs() < 0.01
    );
}

#[test]
fn four_d_var_minds_bounds_and_parameters_that_set_the_start() {
    let rows = [(0.5, 2.0), (1.0, 1.0), (1.5, 0.0)];
    for values in [
        "initial.x = { guess = 0, sd = 1 }\nparameters.a = { guess = 0.1, sd = 1, min = 0 }",
        "initial.x = '3*a'\nparameters.a = { guess = 0.1, sd = 1 }",
    ] {
        let problem = problem(&study("x' = a", "step = 0.1", values, &rows, "of = 'x', sd = 0.1"));
        let (fit, found) = (
            problem.fit().unwrap(),
            Cycler::new().method(Method::Var4d).shift(1.5).cycle(&problem).unwrap(),
        );
        assert!(
            (found.analysis.mean[0] - fit.curves().states[0].values[15]).abs() < 1e-6,
            "{values}"
        );
    }
    // Its one step leaves the model's domain.
    let values = "initial.x = { guess = 1, sd = 1 }\nparameters.a = { guess = 0.1, sd = 0.05 }";
    let problem = problem(&study(
        "x' = -a*sqrt(x)",
        "step = 0.1",
        values,
        &[(0.2, 0.1)],
        "of = 'sqrt(x)', sd = 0.01",
    ));
    assert_eq!(
        Cycler::new().method(Method::Var4d).max_iterations(1).cycle(&problem).unwrap().parameters
            [0]
        .value,
        0.1
    );
}

#[test]
fn three_d_var_moves_by_its_fixed_gain() {
    let problem = problem(&study(
        "next(x) = x",
        "",
        "initial.x = { guess = 0, sd = 2 }",
        &[(1.0, 8.0), (2.0, 8.0)],
        "of = 'x', sd = 1",
    ));
    for (background, factor) in [(Background::Prior, 0.75), (Background::Identity, 3.0)] {
        let found = Cycler::new()
            .method(Method::Var3d)
            .background(background)
            .background_factor(factor)
            .cycle(&problem)
            .unwrap();
        assert!(
            (found.analysis.mean[0] - 6.0).abs() < 1e-12
                && (found.analysis.mean[1] - 7.5).abs() < 1e-12
        );
    }
}

#[test]
fn a_budget_adds_up_and_jumps_only_at_analyses() {
    let problem = problem(&spring(KNOWN));
    let found = Cycler::new().cycle(&problem).unwrap();
    let (budget, last) = (&found.budgets[0], found.times.len() - 1);
    let energy = |column: usize| {
        2.0 * found.analysis.mean[(0, column)].powi(2)
            + found.analysis.mean[(1, column)].powi(2) / 2.0
    };
    let total: f64 = [&budget.dynamics, &budget.forcing, &budget.jumps].into_iter().flatten().sum();
    assert!((total - (energy(last) - energy(0))).abs() < 1e-10);
    assert!(
        budget
            .jumps
            .iter()
            .zip(&problem.times()[1..])
            .all(|(jump, time)| (jump.abs() > 1e-10) == found.times.contains(time))
    );
}

#[test]
fn a_wide_local_filter_on_a_linear_field_is_the_kalman_filter() {
    let text = "model = { equations = \"h[i,j]' = h[i+1,j] - 2*h + h[i,j-1]\", grid = { i = 3, j = 2 }, edges.j = 'wall', step = 0.1 }\n\
        initial.h = { guess = 'i - j', sd = 1, length = 1 }\nmodel_error.h = 0.2\n\
        [[data]]\ninline = \"t,i,j,h\\n0,0.5,0,1\\n0.25,2,1,0\\n0.25,1,0.5,2\\n0.6,0,1,1\"\ntime = 't'\nobserve.h.sd = 0.3";
    let study = StudyReader::new().parse(text, ".").unwrap();
    let found = Cycler::new()
        .method(Method::Letkf)
        .radius(1e7)
        .members(20)
        .cycle_fields(study.fields().unwrap())
        .unwrap();
    assert_matches(
        &found,
        &found.analysis,
        &study.problem().unwrap().smooth().unwrap().filter,
        1e-8,
    );
}

fn ring(changes: &[(&str, &str)]) -> Study {
    let reader = StudyReader::new().with("data.times.end", "15").with("cycle.burn_in", "5");
    changes
        .iter()
        .fold(reader, |reader, (key, value)| reader.with(*key, *value))
        .read("examples/lorenz96/study.toml")
        .unwrap()
}

#[test]
fn every_method_finds_a_parameter_from_partial_nonlinear_observations() {
    let study = ring(&[
        ("parameters.F", "{ guess = 8, sd = 1 }"),
        ("initial.x", "{ guess = '2 + 4*sin(i*i)', sd = 0.5 }"),
        ("data.position.i", "{ start = 0, end = 39, every = 1.5 }"),
        ("data.observe.x", "{ of = 'x + x^2/20', sd = 0.3 }"),
    ]);
    let mut truths = Vec::new();
    for &method in Method::ALL {
        let cycler = study
            .cycler()
            .method(method)
            .members(40)
            .background_factor(0.1)
            .inflation(if method == Method::Ekf { 5.0 } else { 1.06 });
        let found = cycler.seed(1).cycle_fields(study.fields().unwrap()).unwrap();
        let (truth, error) = (found.truth.unwrap()[40], found.analysis.mean_error.unwrap());
        assert!(
            (found.parameters[0].value - truth).abs() < 0.25 * (truth - 8.0).abs(),
            "{method}: {:?} for {truth}",
            found.parameters
        );
        assert!(
            error < if method == Method::Var3d || method == Method::Var4d { 1.5 } else { 0.3 },
            "{method}: {error}"
        );
        truths.push(truth);
    }
    assert!(truths.iter().all(|truth| *truth == truths[0]));
}

#[test]
fn too_few_members_lose_track_and_say_so_unless_they_are_local() {
    let study = ring(&[("cycle.members", "7")]);
    let [global, local] = [Method::Etkf, Method::Letkf]
        .map(|method| study.cycler().method(method).cycle_fields(study.fields().unwrap()).unwrap());
    assert!(
        global.lost > 0.3
            && global.warnings[0].kind() == WarningKind::LostTrack
            && global.ranks[0] > 2 * global.ranks[3]
    );
    assert!(
        local.lost == 0.0 && local.warnings.is_empty() && (local.misfit.unwrap() - 1.0).abs() < 0.1
    );
    assert!(local.ranks.iter().all(|&count| count.abs_diff(1000) < 150), "{:?}", local.ranks);
}

#[test]
fn a_late_loss_a_bad_value_and_wrong_errors_each_get_their_own_warning() {
    let cycle = |sd: f64, change: &dyn Fn(f64) -> f64| {
        let rows = samples(100, 1.0, 1.0, change);
        Cycler::new()
            .cycle(&problem(&study(
                "next(x) = x",
                "",
                "initial.x = { guess = 0, sd = 1 }",
                &rows,
                &format!("of = 'x', sd = {sd}"),
            )))
            .unwrap()
            .warnings
    };
    assert_eq!(cycle(1.0, &|_| 0.0), []);
    for (warnings, words) in [
        (cycle(1.0, &|t| if t > 94.0 { 7.0 } else { 0.0 }), "first near t = 95"),
        (cycle(1.0, &|t| if t == 50.0 { 30.0 } else { 0.0 }), "`y` at t = 50 lies"),
        (cycle(0.5, &|_| 0.0), "its spread is too small"),
        (cycle(3.0, &|_| 0.0), "is too large"),
    ] {
        assert!(
            warnings.len() == 1 && warnings[0].to_string().contains(words),
            "{words}: {warnings:?}"
        );
    }
}

#[test]
fn a_seed_gives_the_same_cycle_on_any_number_of_threads() {
    let study = ring(&[
        ("model.grid.i", "3000"),
        ("data.times.end", "0.2"),
        ("model_error.x", "0.1"),
        ("parameters.F", "{ guess = 8, sd = 1 }"),
    ]);
    let on = |threads: usize| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            study
                .cycler()
                .method(Method::Letkf)
                .cycle_fields(study.fields().unwrap())
                .unwrap()
                .analysis
        })
    };
    assert!(on(1) == on(3));
}

#[test]
fn what_a_cycle_cannot_do_is_refused() {
    let (spring, known) = (
        problem(&spring(KNOWN)),
        problem(&study("x' = -x", "", "initial.x = 1", &[(1.0, 0.4)], "of = 'x', sd = 1")),
    );
    for (cycler, problem, words) in [
        (Cycler::new().members(1), &spring, "from 2 to 2000"),
        (Cycler::new().inflation(f64::NAN), &spring, "the inflation must be"),
        (Cycler::new().length(1.0).shift(2.0), &spring, "shorter than their shift"),
        (Cycler::new().method(Method::Letkf), &spring, "needs a model with a grid"),
        (Cycler::new(), &known, "no spread"),
        (Cycler::new().method(Method::Var3d), &known, "no background"),
        (Cycler::new().inflation(1e200), &spring, "no longer finite"),
    ] {
        let error = cycler.cycle(problem).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
