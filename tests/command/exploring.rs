//! `diagnose`, `scan`, `sensitivity` and `reproduce`.

use serde_json::json;

use crate::support::Scratch;

#[test]
fn fit_reports_each_start_and_takes_one_by_name() {
    let scratch = Scratch::with_demo();
    let poor = "fit demo --set birth=2 --set death=0.2 --sd predators=0.2";
    let (stuck, found) = (
        scratch.run(&format!("{poor} --start guess --json")),
        scratch.succeed(&format!("{poor} --json")),
    );
    assert!(stuck.number("/cost") > 5.0 * found.number("/cost"));
    assert_eq!(found.json()["attempts"][0]["objection"], json!("the chi-square test rejects it"));
    assert!(scratch.succeed(poor).stdout.contains("Starts tried:\n  - `guess` reached"));
    assert_eq!(scratch.run("fit demo --start improved").status, 2);
}

#[test]
fn diagnose_ends_with_its_verdict() {
    let scratch = Scratch::new();
    let ran = scratch.succeed("diagnose examples/pendulum");
    assert!(ran.stdout.lines().last().unwrap().starts_with("Yes, these controls fit these data"));
    let ran = scratch.succeed("diagnose examples/pendulum --json --out results");
    assert_eq!(
        (&ran.json()["can_fit"], ran.number("/observability/effective_rank")),
        (&json!(true), 2.0)
    );
    assert!(scratch.read("results/report.html").contains("Singular values"));
}

#[test]
fn a_scan_through_the_fit_is_lowest_at_the_fit() {
    let scratch = Scratch::with_demo();
    let birth = scratch.succeed("fit demo --json").number("/parameters/birth/value");
    let scan = scratch.succeed("scan demo --fitted --vary birth=0.4:0.7:301 --json --out results");
    assert!((scan.number("/lowest/at/birth") - birth).abs() <= 0.0005);
    assert_eq!(scratch.read("results/scan.csv").lines().count(), 302);

    scratch.succeed("scan examples/pendulum --vary f[10]=-1:1:3 --vary omega=-1:1:2 --out results");
    let table = scratch.read("results/scan.csv");
    assert!(table.starts_with("f[10],omega,cost\n-1.0,-1.0,") && table.lines().count() == 7);
    for vary in ["brith=0:1", "birth=1:0", "birth", "birth=0:1 --vary birth=0:2"] {
        assert_eq!(scratch.run(&format!("scan demo --vary {vary}")).status, 2, "{vary}");
    }
}

#[test]
fn the_sensitivity_of_the_cost_starts_at_the_gradient() {
    let scratch = Scratch::with_demo();
    let gradient = scratch.succeed("check demo --json").number("/gradient/initial/prey");
    assert!(
        (scratch.succeed("sensitivity demo --json").number("/initial/prey") / gradient - 1.0).abs()
            < 1e-12
    );

    let meetings = scratch.succeed("sensitivity demo --of meetings --at 0 --json --out results");
    assert_eq!(meetings.json()["initial"], json!({ "prey": 5.0, "predators": 30.0 }));
    assert!(scratch.read("results/costates.csv").starts_with("t,prey,predators\n0.0,5.0,30.0\n"));
    assert!(scratch.run("sensitivity demo --of pray").stderr.contains("did you mean `prey`?"));
}

/// Two digits are kept, since chaos lets another processor's round-off reach the later ones.
#[test]
fn the_pendulum_reproduces() {
    let scratch = Scratch::new();
    insta::assert_snapshot!(
        scratch.succeed("reproduce pendulum --quick --json --out results").claims(1)
    );
    let report = scratch.read("results/report.html");
    assert!((1..=9).all(|figure| report.contains(&format!("<h2>Figure {figure}: "))));
}

#[test]
fn a_mean_that_changes_faster_than_the_steps_is_warned_of() {
    let scratch = Scratch::new();
    scratch.write("study.toml", "model.equations = \"x' = 1\"\nwindow.end = 365\ninitial.x = 0");
    let warnings = |of: &str| {
        scratch.succeed(&format!("sensitivity . --of {of} --mean --json")).json()["warnings"]
            .to_string()
    };
    assert_eq!(warnings("x^2"), "[]");
    assert!(warnings("x*(t>100.1)*(t<100.3)").contains("far shorter steps"));
}
