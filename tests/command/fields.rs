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

pub const BASIN: &str = r#"
window.start = 0
initial.T = { guess = 0, sd = 1 }
parameters.c = { field = true, guess = 0.1, sd = 0.02 }
forcing.Q = { field = true, guess = 0, sd = 0.2, knots = 2 }
[model]
equations = "next(T) = T + c*(T[i+1,j] + T[i,j-1] - 2*T) + Q"
grid = { i = { name = "lon", values = [10, 12, 14, 16] }, j = { name = "lat", values = [50, 45, 40] } }
edges = { i = "wall", j = "wall" }
[[data]]
inline = "t,lon,lat,T\n1,12,45,2\n3,16,50,-0.1"
time = "t"
observe.T.sd = 0.1
"#;

#[test]
fn questions_about_a_grid_are_answered_in_its_coordinates() {
    let scratch = Scratch::new();
    scratch.write("study.toml", BASIN);
    let fit = scratch.succeed("fit . --json --out fit");
    assert_eq!(fit.json()["parameters"]["c"]["sd"].as_array().unwrap().len(), 12);
    let again = scratch.succeed("fit . --json --from fit");
    assert!((again.number("/cost") / fit.number("/cost") - 1.0).abs() < 1e-4);

    let slopes = scratch.succeed("sensitivity . --of T[1,1] --at 1 --json --out slopes");
    assert_eq!((slopes.number("/initial/T/5"), slopes.number("/forcing/Q/5")), (0.8, 1.0));
    assert!(scratch.path("slopes/costates.nc").exists());
    assert_eq!(scratch.succeed("sensitivity . --fitted --json").json()["about"], "fit");

    let impact =
        scratch.succeed("impact . --of mean(T) --with parameters.c.sd=1e-6 --json --out impact");
    assert_eq!(
        (impact.number("/largest/0/at/lon"), impact.number("/largest/0/at/lat")),
        (12.0, 45.0)
    );
    assert!((impact.number("/series/T") / impact.number("/change") - 1.0).abs() < 1e-6);
    assert!(
        scratch.read("impact/impacts.csv").starts_with("t,series,lon,lat,impact\n1.0,T,12.0,45.0,")
    );

    let place = scratch.succeed("place . --of T[0,2] --json");
    assert_eq!((place.number("/sites/0/at/lon"), place.number("/sites/0/at/lat")), (10.0, 40.0));
    let precision = place.number("/sd").powi(-2) + 100.0;
    assert!((place.number("/sites/0/sd") * precision.sqrt() - 1.0).abs() < 1e-4);
    for refused in
        ["impact . --of T", "place . --of sum(T) --series S", "impact . --of sum(T) --method lbfgs"]
    {
        assert_eq!(scratch.run(refused).status, 2, "{refused}");
    }
}
