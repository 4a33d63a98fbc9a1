//! `smooth`, `track`, and the reproductions that use them.

use crate::support::Scratch;

const SPRING: &str = r#"
model = { equations = "x' = v\nv' = -x - 0.1*v + f", step = 0.1 }
initial = { x = { guess = 1, sd = 1 }, v = { guess = 0, sd = 1 } }
forcing.f = { guess = "0.1*cos(t)", sd = 0.5 }
invariants.energy = "(x^2 + v^2)/2"
[[data]]
inline = "t,x\n0,1.1\n1,0.5\n2,-0.2\n3,-0.9\n4,-0.5\n5,0.3"
time = "t"
observe.x = { sd = 0.1 }
"#;

fn column(table: &str, name: &str) -> Vec<f64> {
    let index = table.lines().next().unwrap().split(',').position(|cell| cell == name).unwrap();
    table.lines().skip(1).map(|row| row.split(',').nth(index).unwrap().parse().unwrap()).collect()
}

#[test]
fn each_budget_adds_up_to_the_change_in_its_invariant() {
    let scratch = Scratch::new();
    scratch.write("study.toml", SPRING);
    let ran =
        scratch.succeed("smooth . --fixed-gain --resolution --green x@2 --json --out results");
    for (estimate, file) in
        [("prediction", "prediction"), ("filter", "filter"), ("smoother", "invariants")]
    {
        let energy = column(&scratch.read(&format!("results/{file}.csv")), "energy");
        let parts = ["dynamics", "forcing", "controls", "jumps"]
            .map(|part| ran.number(&format!("/invariants/energy/{estimate}/{part}")));
        assert!((parts.iter().sum::<f64>() - energy[50] + energy[0]).abs() < 1e-12, "{estimate}");
        assert_eq!(parts[3].abs() > 1e-9, estimate == "filter");
    }
    assert_eq!(
        [ran.number("/resolution/direct/rank"), ran.number("/resolution/window/rank")],
        [1.0, 2.0]
    );
    assert!((0.5..1.0).contains(&ran.number("/steady_gain/x/x")));
    assert!((0.5..1.0).contains(&column(&scratch.read("results/green.csv"), "x")[20]));
    assert!(
        scratch
            .run("smooth . --green y@2 --out results")
            .stderr
            .contains("unknown observed series `y`")
    );
}

#[test]
fn on_a_linear_model_the_smoother_gives_the_fit() {
    let scratch = Scratch::new();
    scratch.write("study.toml", SPRING);
    scratch.succeed("smooth . --out smoothed");
    scratch.succeed("fit . --out fitted");
    for (file, name) in
        [("estimate", "v"), ("estimate", "v_sd"), ("forcing", "f"), ("forcing", "f_sd")]
    {
        let [a, b] = ["smoothed", "fitted"]
            .map(|folder| column(&scratch.read(&format!("{folder}/{file}.csv")), name));
        assert!(a.iter().zip(&b).all(|(a, b)| (a - b).abs() < 1e-8), "{name}");
    }
}

#[test]
fn the_weekly_record_is_bridged_where_it_has_gaps() {
    let scratch = Scratch::new();
    let ran = scratch.succeed("smooth examples/co2-weekly --json --out results");
    assert_eq!(
        [ran.number("/observations/used"), ran.number("/observations/missing")],
        [2225.0, 59.0]
    );
    assert!((ran.number("/innovations/co2/mean_square") - 1.0).abs() < 0.05);
    let sd = column(&scratch.read("results/fitted.csv"), "co2_sd");
    // The longest gap is in 1964.
    assert!(sd[312] > 2.0 * sd[1000]);
}

#[test]
fn track_prints_the_missing_term() {
    let scratch = Scratch::new();
    let ran = scratch.succeed("track examples/missing-term --out results");
    assert!(
        ran.stdout.contains("seem to lack:\n  - `y' = … - 0.98") && !ran.stdout.contains("`x' =")
    );
    assert!(scratch.read("results/gains.csv").starts_with("t,K_u_x_x,G_u_x_x,"));
    assert_eq!(scratch.run("track examples/nile").status, 2);
}

#[test]
fn the_linear_papers_reproduce() {
    for name in ["oscillator", "rossby", "burgers"] {
        insta::assert_snapshot!(
            name,
            Scratch::new().succeed(&format!("reproduce {name} --json")).claims(4)
        );
    }
}
