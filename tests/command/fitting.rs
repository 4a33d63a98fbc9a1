//! The commands' results, files and exit statuses.

use serde_json::json;

use crate::support::Scratch;

#[test]
fn the_starter_study_fits_as_it_stands_and_finds_what_made_its_data() {
    let scratch = Scratch::with_demo();
    let fit = scratch.succeed("fit demo/study.toml --json --out results");
    for (name, truth) in
        [("birth", 0.55), ("predation", 0.028), ("conversion", 0.024), ("death", 0.85)]
    {
        let [value, sd] =
            ["value", "sd"].map(|key| fit.number(&format!("/parameters/{name}/{key}")));
        assert!((value - truth).abs() < 2.0 * sd && sd < 0.1 * truth, "{name}");
    }
    assert_eq!(fit.json()["warnings"], json!([]));
    assert_eq!(
        fit.json()["observations"],
        json!({ "used": 81, "missing": 1, "outside": 0, "lines_passed_over": 0 })
    );
    assert_eq!(scratch.read("results/summary.json"), fit.stdout);

    let estimate = scratch.read("results/estimate.csv");
    let first = format!("0.0,{:?},", fit.number("/initial/prey/value"));
    assert!(estimate.starts_with(&format!("t,prey,prey_sd,predators,predators_sd\n{first}")));
    assert!(estimate.lines().last().unwrap().starts_with("30.0,"));
    assert_eq!(scratch.read("results/residuals.csv").lines().count(), 82);

    let lbfgs = scratch.succeed("fit demo --json --method lbfgs");
    assert!((lbfgs.number("/cost") / fit.number("/cost") - 1.0).abs() < 1e-5);
}

#[test]
fn the_report_is_self_contained_and_keeps_text_as_text() {
    let scratch = Scratch::with_demo();
    scratch.edit("demo/study.toml", "Predators and prey", "<script>alert(1)</script>");
    scratch.edit("demo/study.toml", "observe.prey", "observe.'=<b>'");
    scratch.edit("demo/counts.csv", "year,prey", "year,=<b>");
    scratch.succeed("fit demo --out results");
    let report = scratch.read("results/report.html");
    for heading in ["Model and data", "Residuals", "States", "Sensitivity", "Convergence"] {
        assert!(report.contains(&format!("<h2>{heading}</h2>")));
    }
    assert_eq!(report.matches("<svg").count(), 9);
    assert!(["<script", "=<b>", "src=", "href=", "NaN"].iter().all(|text| !report.contains(text)));
    assert!(scratch.read("results/fitted.csv").starts_with("t,'=<b>,"));
}

#[test]
fn bad_input_exits_2_and_shows_its_line() {
    let scratch = Scratch::with_demo();
    scratch.edit("demo/study.toml", "= birth*prey", "= brith*prey");
    let ran = scratch.run("fit demo --json --out results");
    assert_eq!((ran.status, &*ran.stdout, scratch.path("results").exists()), (2, "", false));
    insta::assert_snapshot!(ran.stderr.replace('\\', "/"));
    for arguments in
        ["fit nowhere.toml", "fit examples/co2 --method guess", "fit examples/co2 --set grwth=1"]
    {
        assert_eq!(scratch.run(arguments).status, 2, "{arguments}");
    }
}

#[test]
fn a_failed_run_exits_1_and_says_so() {
    let scratch = Scratch::with_demo();
    let unfinished = scratch.run("fit demo --json --max-iterations 1 --out results");
    assert_eq!((unfinished.status, &unfinished.json()["converged"]), (1, &json!(false)));
    assert!(
        unfinished.stderr.contains("did not converge")
            && scratch.read("results/report.html").contains("Did not converge")
    );

    let runaway = scratch.run("check demo --json --set birth=1e3 --set predation=0");
    assert_eq!((runaway.status, &runaway.json()["passed"]), (1, &json!(false)));
    assert!(runaway.stderr.contains("the state `pre"), "{}", runaway.stderr);
}

#[test]
fn a_poor_fit_that_converged_exits_0_with_a_warning() {
    let ran = Scratch::with_demo().succeed("fit demo --sd prey=0.01");
    assert!(ran.stdout.contains("warning: a poor fit"));
}

#[test]
fn no_input_is_overwritten() {
    let scratch = Scratch::with_demo();
    scratch.edit("demo/study.toml", "counts.csv", "residuals.csv");
    let (study, data) = (scratch.read("demo/study.toml"), scratch.read("demo/counts.csv"));
    scratch.write("demo/residuals.csv", &data);
    for arguments in ["fit demo --out demo", "new demo"] {
        assert_eq!(scratch.run(arguments).status, 2);
    }
    assert_eq!(
        (scratch.read("demo/study.toml"), scratch.read("demo/residuals.csv")),
        (study, data)
    );
    assert_eq!(std::fs::read_dir(scratch.path("demo")).unwrap().count(), 3);
}

#[test]
fn a_seed_gives_the_same_observations_and_a_fit_finds_their_truth() {
    let scratch = Scratch::with_demo();
    assert!(scratch.run("simulate demo --seed 1 --out a").stderr.contains("no noise level"));
    let tables = [("a", 1), ("b", 1), ("c", 2)].map(|(folder, seed)| {
        scratch.succeed(&format!(
            "simulate demo --set birth=0.6 --sd predators=0.1 --seed {seed} --out {folder}"
        ));
        scratch.read(&format!("{folder}/observations.csv"))
    });
    assert!(tables[0] == tables[1] && tables[0] != tables[2]);
    let fit = scratch.succeed("fit demo --data a/observations.csv --json");
    assert!(
        (fit.number("/parameters/birth/value") - 0.6).abs()
            < 3.0 * fit.number("/parameters/birth/sd")
    );
    assert_eq!(fit.number("/observations/missing"), 1.0);
}

#[test]
fn models_lists_the_builtin_ones() {
    let scratch = Scratch::new();
    assert!(scratch.succeed("models").stdout.contains("y' = rho*x - y - x*z"));
    assert_eq!(
        scratch.succeed("models --json").json()["models"][0]["states"],
        json!(["omega", "theta"])
    );
}
