//! `sample`, annealing, and the reproduction that uses them.

use crate::support::Scratch;

#[test]
fn sample_writes_its_draws_and_agrees_with_the_fit() {
    let scratch = Scratch::with_demo();
    let fit = scratch.succeed("fit demo --json");
    let ran = scratch.succeed("sample demo --chains 2 --draws 400 --seed 1 --json --out results");
    let [mean, sd] = ["value", "sd"].map(|key| ran.number(&format!("/parameters/birth/{key}")));
    assert!(
        (mean - fit.number("/parameters/birth/value")).abs() < 0.5 * sd
            && ran.number("/parameters/birth/r_hat") < 1.02
    );
    let draws = scratch.read("results/draws.csv");
    let column = draws
        .lines()
        .next()
        .unwrap()
        .split(',')
        .position(|name| name == "parameters.birth")
        .unwrap();
    let sum: f64 = draws
        .lines()
        .skip(1)
        .map(|row| row.split(',').nth(column).unwrap().parse::<f64>().unwrap())
        .sum();
    assert!((sum / 800.0 - mean).abs() < 1e-12);
    assert!(scratch.read("results/report.html").contains("<h2>Traces"));
    assert_eq!(scratch.run("sample demo --draws 1").status, 2);
}

#[test]
fn the_options_of_annealing_need_that_method() {
    let scratch = Scratch::with_demo();
    assert_eq!(scratch.run("fit demo --temperature 5").status, 2);
    assert_eq!(scratch.run("fit demo --method anneal --temperature 0").status, 2);
    let [annealed, fitted] = ["--method anneal --moves 100", ""]
        .map(|flags| scratch.succeed(&format!("fit demo --json {flags}")).number("/cost"));
    assert!((annealed / fitted - 1.0).abs() < 1e-5);
}

#[test]
fn lorenz_reproduces() {
    insta::assert_snapshot!(
        Scratch::new()
            .succeed("reproduce lorenz --quick --json")
            .claims(1)
            .lines()
            .take(15)
            .collect::<Vec<_>>()
            .join("\n")
    );
}
