//! Fields on lanes, against the same problems written out.

use costate::StudyReader;
use costate::fields::{FieldProblem, Stencil};
use costate::fitting::{Fitter, Method};
use costate::models::BuiltinStencil;

use crate::support::assert_close;

#[track_caller]
pub fn fields(reader: StudyReader, text: &str) -> FieldProblem {
    reader.parse(text, ".").unwrap_or_else(|error| panic!("{error}")).fields().unwrap().clone()
}

fn ring(sites: usize, end: f64, rest: &str) -> String {
    format!(
        "window.start = 0\n{rest}\n[model]\nequations = \"x[i]' = (x[i+1] - x[i-2])*x[i-1] - x[i] + F\"\nstep = 0.01\ngrid = {{ i = {sites} }}\n\
         [[data]]\ninline = 't,site,y\\n{end},0,1\\n{end},7,1\\n{end},{},1'\ntime = 't'\nposition.i = 'site'\nobserve.y = {{ of = 'x[i]', sd = 1 }}",
        sites - 1
    ).replace("inline = 't", "inline = \"t").replace(",1'\n", ",1\"\n")
}

/// The references are from JAX.
#[test]
fn lorenz_96_matches_an_independent_gradient() {
    let problem = fields(
        StudyReader::new(),
        &ring(40, 2.0, "initial.x.guess = '8 + sin(i)'\nparameters.F = 8"),
    );
    let (slopes, mut written_out) =
        (problem.gradient_at_guess().unwrap().remove(0).2, problem.guess());
    assert_close(
        problem.objective().unwrap().cost_and_gradient(&problem.guess(), &mut written_out).unwrap(),
        18.85680844,
        1e-7,
    );
    for slopes in [slopes, written_out] {
        assert_close(slopes[0], -62.06760313, 1e-6);
        assert_close(slopes[39], 89.84034378, 1e-6);
    }
    assert!(problem.check(&problem.guess()).unwrap().passed());
}

fn sheet(model: &str, rest: &str) -> String {
    format!(
        "window = {{ start = 0, end = 0.9 }}\nforcing.f = 'cos(3*t)'\nparameters = {{ k = {{ guess = 0.3, sd = 0.2 }}, bias = {{ guess = 0.1, sd = 1 }} }}\n\
         initial = {{ a = {{ guess = 'sin(i + 2*j)', sd = 0.5, length = 1.5 }}, b = 'k + i/nj' }}\n{rest}\n\
         [model]\ngrid = {{ i = 5, j = 4 }}\nstep = 0.1\n{model}\n\
         [[data]]\ninline = \"t,i,j,y\\n0,1,1,0.3\\n0.25,0.5,2.25,-0.4\\n0.5,4,0,1\\n0.5,3.5,3,0.2\\n0.7,2,1.5,0.8\"\ntime = 't'\n\
         observe.y = {{ of = 'a + 0.2*b[i+1,j-1]^2 + bias', sd = 0.1 }}"
    )
}

const RATES: &str = "equations = \"\"\"flux[i,j] = k*(a[i+1,j] - a)*(2 + sin(i))\na[i,j]' = flux - flux[i-1,j] + f*tanh(b[i,j+2]) + t\nb[i,j]' = if(a > 0, -a*b[i,j-1], sqrt(1 + b^2))/(1 + j)\"\"\"";

#[test]
fn lanes_agree_with_the_dense_problem_for_every_edge_and_scheme() {
    let maps =
        RATES.replace("a[i,j]' =", "next(a[i,j]) = 0.2*a +").replace("b[i,j]' =", "next(b) =");
    let models = [
        "",
        "scheme = 'midpoint'\nedges.i = 'wall'",
        "scheme = 'euler'\nedges = { i = 'zero', j = 'wall' }",
    ]
    // Only the dense problem locates a switch in one cell.
    .map(|more| format!("{}\n{more}", RATES.replace("a > 0", "i > 1")));
    for model in models.into_iter().chain([maps]) {
        let problem = fields(
            StudyReader::new(),
            &sheet(&model, "")
                .replace("0.25,", if model.contains("next") { "0.2," } else { "0.25," }),
        );
        let (dense, check) = (problem.dense().unwrap(), problem.check(&problem.guess()).unwrap());
        assert!(check.passed(), "{model}: {check}");
        let (cost, expected) = crate::support::checked_gradient(dense);
        assert_close(problem.objective().unwrap().cost(&problem.guess()).unwrap(), cost, 1e-12);
        let found =
            problem.gradient_at_guess().unwrap().into_iter().flat_map(|(.., slopes)| slopes);
        assert!(
            found.zip(&expected).all(|(a, b)| (a - b).abs() < 1e-9 * (1.0 + b.abs())),
            "{model}"
        );
    }
}

#[test]
fn incremental_4d_var_finds_the_dense_minimum_with_its_error_bars() {
    for rest in ["", "model_error.b = { sd = 0.2, length = 1 }"] {
        let problem = fields(StudyReader::new(), &sheet(&RATES.replace("a > 0", "i > 1"), rest));
        let [dense, free] = [Method::GaussNewton, Method::Incremental]
            .map(|method| Fitter::new().joint().method(method).fit_fields(&problem).unwrap());
        assert!(free.converged() && free.sd_is_approximate && !dense.sd_is_approximate);
        assert_close(free.cost, dense.cost, 1e-5);
        assert_close(free.estimates[0].value, dense.estimates[0].value, 1e-2);
        assert_close(free.estimates[0].sd.unwrap(), dense.estimates[0].sd.unwrap(), 1e-2);
        assert_eq!(free.chi_square.dof, dense.chi_square.dof);
        let [exact, drawn] =
            [&dense, &free].map(|fit| fit.run.snapshots.sd[5][0].iter().sum::<f64>());
        assert_close(drawn, exact, 0.2);
    }
}

#[test]
fn checkpoints_and_threads_do_not_change_a_bit_of_the_gradient() {
    let text = ring(30_000, 0.5, "initial.x.guess = '8 + sin(i)'\nparameters.F.guess = 8");
    let gradient = |threads: usize, megabytes: usize| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            fields(StudyReader::new().memory(megabytes * 1_000_000), &text)
                .gradient_at_guess()
                .unwrap()
        })
    };
    assert!(gradient(1, 1000) == gradient(3, 8));
    let large = fields(StudyReader::new(), &text);
    assert!(large.check(&large.guess()).unwrap().passed());
    assert!(large.dense().unwrap_err().to_string().contains("incremental 4D-Var"));
}

/// A small mesh keeps the stages of its first thousand steps or so, and recomputes the rest.
#[test]
fn kept_and_recomputed_stages_give_the_dense_gradient() {
    let unknowns = "initial.x.guess = '0.5 + sin(i)'\nparameters.F.guess = 0.85";
    let problem = fields(StudyReader::new(), &ring(40, 20.0, unknowns));
    let (_, expected) = crate::support::checked_gradient(problem.dense().unwrap());
    let (mut objective, mut found) = (problem.objective().unwrap(), problem.guess());
    // What a run from elsewhere kept must not be used.
    objective.cost_and_gradient(&vec![0.01; found.len()], &mut found).unwrap();
    objective.cost_and_gradient(&problem.guess(), &mut found).unwrap();
    assert!(expected[0].abs() > 1e-5);
    found.iter().zip(expected).for_each(|(&found, expected)| assert_close(found, expected, 1e-8));
}

/// One exact observation draws out a column of the background's covariance.
#[test]
fn the_background_has_the_stated_correlation() {
    let text = "model = { equations = 'next(x) = x', grid = { i = 500 }, edges.i = 'wall' }\ninitial.x = { guess = 0, sd = 2, length = 10 }\n\
                [[data]]\ninline = \"t,i,x\\n0,250,1\\n0,0,1\"\ntime = 't'\nobserve.x.sd = 2";
    let fit = fields(StudyReader::new(), text).fit().unwrap();
    let field = &fit.run.snapshots.values[0][0];
    [0, 5, 10, 30].into_iter().for_each(|cells| {
        assert_close(
            field[250 + cells],
            0.5 * (1.0 + cells as f64 / 10.0) * (cells as f64 / -10.0).exp(),
            0.005,
        )
    });
    assert_close(field[0], 0.5, 1e-6);
}

#[test]
fn each_builtin_stencil_is_the_equations_that_it_lists() {
    for model in BuiltinStencil::all() {
        let (signature, grid) = (
            model.signature(),
            ["grid.i = 9", "grid = { i = 6, j = 5 }\nedges = { i = 'zero', j = 'zero' }"]
                [model.edges().len() - 1],
        );
        let initial = signature
            .states()
            .iter()
            .zip(1..)
            .map(|(name, k)| format!("initial.{name} = 'sin({k} + i*i)'\n"));
        let parameters = signature
            .parameters()
            .iter()
            .zip(signature.defaults().unwrap())
            .map(|(name, value)| format!("parameters.{name} = {value:?}\n"));
        let (rest, step) =
            (String::from_iter(initial.chain(parameters)), [0.05, 500.0][model.edges().len() - 1]);
        let [built_in, typed] = [
            format!("builtin = '{}'", model.name()),
            format!("equations = \"\"\"{}\"\"\"", model.equations()),
        ]
        .map(|source| {
            let problem = fields(
                StudyReader::new(),
                &format!(
                    "{rest}window.end = {}\n[model]\nstep = {step}\n{grid}\n{source}",
                    4.0 * step
                ),
            );
            problem.simulate(&[]).unwrap().snapshots.values.pop().unwrap().concat()
        });
        assert!(built_in.iter().zip(typed).all(|(a, b)| (a - b).abs() < 1e-10), "{}", model.name());
    }
}

#[test]
fn heat_decays_as_its_closed_form_with_an_automatic_step() {
    let text = "model = { equations = \"T[i]' = T[i-1] - 2*T + T[i+1]\", grid.i = 20, edges.i = 'wall' }\ninitial.T = 'cos(3*pi*(i + 0.5)/ni)'\nwindow.end = 10";
    let run = fields(StudyReader::new(), text).simulate(&[]).unwrap().snapshots.values;
    assert_close(
        run[run.len() - 1][0][0] / run[0][0][0],
        (-40.0 * (3.0 * std::f64::consts::PI / 40.0).sin().powi(2)).exp(),
        1e-4,
    );
}

#[test]
fn mistakes_with_a_grid_are_refused_at_their_line() {
    let cases = [
        ("x[i+1]", "x[j+1]", "not a cell of `x`"),
        ("x[i-2]", "x[3]", "not a cell of `x`"),
        ("x[i]' =", "x[i+1]' =", "left side"),
        ("i = 40", "i = 1e12", "cells"),
        ("grid = { i = 40 }", "", "grid"),
        ("position.i", "position.k", "unknown key `k`"),
    ];
    for (from, to, expected) in cases {
        let error = StudyReader::new()
            .parse(&ring(40, 1.0, "initial.x = 1\nparameters.F = 8").replace(from, to), ".")
            .unwrap_err();
        assert!(error.to_string().contains(expected) && error.place().is_some(), "{to}: {error}");
    }
}

/// These meshes are cut into strips. The check compares with dual numbers in every cell.
#[test]
fn strips_agree_with_the_whole_for_every_edge() {
    for edges in ["", "edges = { i = 'zero', j = 'wall' }", "edges = { i = 'wall', j = 'zero' }"] {
        let text = sheet(&format!("{RATES}\n{edges}"), "")
            .replace("i = 5, j = 4", "i = 30, j = 301")
            .replace("if(a > 0, -a*b[i,j-1], sqrt(1 + b^2))/(1 + j)", "-a*b[i,j-1]");
        let shifted = |by: f64| {
            fields(StudyReader::new(), &text.replace("0.5,3.5,3,", &format!("0.5,3.5,{by},")))
        };
        for problem in [150.0, 151.5, 299.5].map(shifted) {
            let check = problem.check(&problem.guess()).unwrap();
            assert!(check.passed(), "{edges}: {check}");
        }
    }
    // A pattern that repeats every 40 sites moves as it does on a ring of 40.
    let [small, large] = [40, 20_000].map(|sites| {
        let problem = fields(
            StudyReader::new(),
            &ring(sites, 0.5, "initial.x = '8 + sin(i - 40*floor(i/40))'\nparameters.F = 8"),
        );
        problem.simulate(&[]).unwrap().snapshots.values.pop().unwrap().remove(0)
    });
    assert!(large.chunks(40).all(|part| part == small));
}

#[test]
fn the_zero_past_an_edge_needs_no_slope() {
    let text = ring(9, 0.1, "initial.x.guess = '2 + sin(i)'\nparameters.F = 8")
        .replace("x[i-1] - x[i] + F\"", "sqrt(x[i-1])\"\nedges.i = 'zero'");
    let problem = fields(StudyReader::new(), &text);
    assert!(text.contains("sqrt") && problem.check(&problem.guess()).unwrap().passed());
}

/// A wave of heat decays at the rate 2κ(1 − cos θ). The guess is level, and its κ is far too small.
#[test]
fn an_automatic_step_suits_the_fit_and_not_just_the_guess() {
    let (angle, kappa) = (std::f64::consts::TAU / 12.0, 3.0);
    let rows = [0.0, 1.0, 2.0, 3.0, 40.0]
        .into_iter()
        .flat_map(|t| (0..12).map(move |i| (t, f64::from(i))));
    let heat = |t: f64, i: f64| (angle * i).sin() * (-2.0 * kappa * (1.0 - angle.cos()) * t).exp();
    let rows = String::from_iter(rows.map(|(t, i)| format!("{t},{i},{}\n", heat(t, i))));
    let text = format!(
        "model = {{ equations = \"c[i]' = k*(c[i+1] - 2*c + c[i-1])\", grid.i = 12 }}\n\
         initial.c = {{ guess = 0, sd = 10 }}\nparameters.k = {{ guess = 0.1, min = 0 }}\n\
         [[data]]\ntime = 't'\nobserve.c.sd = 0.001\ninline = '''t,i,c\n{rows}'''"
    );
    let problem = fields(StudyReader::new(), &text);
    for method in [Method::GaussNewton, Method::Incremental] {
        let fit = Fitter::new().method(method).fit_fields(&problem).unwrap();
        assert_close(fit.estimates[0].value, kappa, 1e-3);
        assert!(fit.step < problem.step(), "{method}");
    }
    let coarse = text
        .replace("grid.i = 12", "grid.i = 12, step = 1")
        .replace("guess = 0,", "guess = 'sin(3*i)',")
        .replace("0.1, min", "0.6, min");
    let coarse = fields(StudyReader::new(), &coarse);
    let warnings = coarse.simulate(&coarse.guess()).unwrap().warnings;
    assert_eq!(warnings[0].kind(), costate::results::WarningKind::CoarseStep);
}
