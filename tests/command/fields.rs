//! The commands on a model with a grid, `stability`, and the reproduction that uses them.

use crate::support::Scratch;

const RING: &str = r#"
model = { builtin = "lorenz96", grid = { i = 500 }, step = 0.05 }
window.start = 0
initial.x = { guess = "2 + 5*sin(i*i)", sd = 0.3 }
parameters.F = { guess = 7, sd = 2 }
coupling = { strength = 0.01, restore = "x" }
[[data]]
times = [0.1, 0.2]
position.i = { start = 0, end = 499, every = 2 }
observe.x.sd = 0.1
"#;

#[test]
fn a_large_field_is_fitted_without_matrices_and_refused_by_dense_methods() {
    let scratch = Scratch::new();
    scratch.write("study.toml", RING);
    scratch.succeed("simulate . --set F=8 --seed 1 --out twin");
    let ran =
        scratch.succeed("fit . --data twin/observations.csv --memory 100M --json --out results");
    assert!(ran.json()["method"] == "incremental" && ran.json()["sd_is_approximate"] == true);
    assert!((ran.number("/parameters/F/value") - 8.0).abs() < 3.0 * ran.number("/parameters/F/sd"));
    let sd = ran.json()["initial"]["x"]["sd"].clone();
    let observed: f64 =
        sd.as_array().unwrap().iter().step_by(2).map(|sd| sd.as_f64().unwrap()).sum();
    assert!(
        observed / 250.0 < 0.3
            && scratch.read("results/report.html").contains("Standard deviations")
    );
    for command in ["smooth", "sample", "diagnose", "fit --method lbfgs"] {
        let refused = scratch.run(&format!("{command} . --data twin/observations.csv"));
        assert!(refused.status == 2 && refused.stderr.contains("incremental 4D-Var"), "{command}");
    }
    assert_eq!(scratch.run("check . --memory 1k").status, 2);
}

#[test]
fn stability_reports_what_restoring_takes_off_the_exponent() {
    let scratch = Scratch::new();
    scratch.write("study.toml", RING);
    let ran = scratch.succeed("stability . --coupling 1 --singular --deformation 1 --search 20 --vectors 2 --json --out results");
    assert!(
        (ran.number("/lyapunov_exponents/0") - ran.number("/conditional_exponents/0") - 1.0).abs()
            < 1e-3
    );
    assert!(
        (ran.number("/search/weakest") - ran.number("/lyapunov_exponents/0").max(0.0)).abs() < 0.05
    );
    assert_eq!(scratch.read("results/singular.csv").lines().count(), 501);
}

#[test]
fn the_regularised_fit_reproduces() {
    let ran = Scratch::new().succeed("reproduce regularised --quick --json");
    insta::assert_snapshot!(ran.claims(0).lines().take(6).collect::<Vec<_>>().join("\n"));
}

#[test]
fn a_fit_that_shortens_the_step_writes_its_results() {
    let (scratch, angle) = (Scratch::new(), std::f64::consts::TAU / 12.0);
    let heat = |t: f64, i: f64| (angle * i).sin() * (-6.0 * (1.0 - angle.cos()) * t).exp();
    let rows = [0.0, 1.0, 2.0, 3.0, 40.0]
        .into_iter()
        .flat_map(|t| (0..12).map(move |i| (t, f64::from(i))));
    scratch.write(
        "heat.csv",
        &(String::from("t,i,c\n")
            + &String::from_iter(rows.map(|(t, i)| format!("{t},{i},{}\n", heat(t, i))))),
    );
    scratch.write(
        "study.toml",
        "model = { equations = \"c[i]' = k*(c[i+1] - 2*c + c[i-1])\", grid.i = 12 }\n\
         initial.c = { guess = 0, sd = 10 }\nparameters.k = { guess = 0.1, min = 0 }\n\
         [[data]]\nfile = 'heat.csv'\ntime = 't'\nobserve.c.sd = 0.001",
    );
    let first = scratch.succeed("simulate . --json").number("/step");
    for more in ["--out first", "--from first --out second"] {
        let fit = scratch.succeed(&format!("fit . --method incremental --json {more}"));
        assert!(fit.number("/step") < first);
        assert!((fit.number("/parameters/k/value") - 3.0).abs() < 3e-3);
    }
}
