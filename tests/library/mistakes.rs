//! A mistake in a study is refused at its line, with a suggestion, and never with a panic.

use costate::{ErrorKind, StudyReader};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

const STUDY: &str = r#"title = "Decay"
[model]
equations = """
loss = gamma*x
x' = -loss + f
"""
step = 0.1
[initial]
x = { guess = 1 }
[parameters]
gamma = { guess = 1, min = 0 }
[forcing]
f = "0.1*t"
[window]
start = 0
[[data]]
inline = """
t,y
1,0.5
2,0.3
"""
time = "t"
observe.y = { of = "x", sd = 0.1 }
"#;

/// What is replaced and by what; then the line, the text pointed at, and words of the error.
#[rustfmt::skip]
const MISTAKES: &[(&str, &str, usize, &str, &str)] = &[
    ("gamma*x", "gama*x", 4, "gama", "did you mean `gamma`?"),
    ("gamma*x", "\\u03b3*\\\n  X", 4, "\\u03b3", "add `γ` under [parameters]"),
    ("gamma*x", "gamma*\\\n  X", 5, "X", "did you mean `x`?"),
    ("gamma*x", "2x", 4, "x", "write `2*x`"),
    ("gamma*x", "gamma(x)", 4, "gamma", "`gamma*(…)` to multiply"),
    ("gamma*x", "sine(x)", 4, "sine", "did you mean `sin`?"),
    ("gamma*x", "atan2(x)", 4, "atan2(x)", "takes 2 arguments, not 1"),
    ("gamma*x", "(gamma*x", 4, "(", "never closed"),
    ("gamma*x", "gamma*x)", 4, ")", "never opened"),
    ("gamma*x", "gamma*", 4, "*", "must follow"),
    ("gamma*x", "0 < x < 1", 4, "<", "cannot be chained"),
    ("gamma*x", "x²", 4, "²", "x^2"),
    ("gamma*x", "1e999", 4, "1e999", "not a finite number"),
    ("gamma*x", "loss + 1", 4, "loss", "in terms of itself"),
    ("x' =", "dx/dt =", 5, "dx/dt =", "write `x' = …`"),
    ("x' =", "x'' =", 5, "x'' =", "split it in two"),
    ("loss = gamma*x", "next(loss) = x", 5, "x", "cannot mix rates and maps"),
    ("loss = gamma*x", "x' = 1", 5, "x", "already a state"),
    ("step = 0.1", "stepp = 0.1", 7, "stepp", "did you mean `step`?"),
    ("step = 0.1", "step = 0", 7, "0", "positive"),
    ("step = 0.1", "step = 1e-12", 7, "1e-12", "the limit is"),
    ("step = 0.1", "step = 1/60", 7, "1/60", "double quotes"),
    ("step = 0.1", "scheme = 'RK4'", 7, "'RK4'", "did you mean `rk4`?"),
    ("step = 0.1", "builtin = 'pendulum'", 7, "builtin", "not both"),
    ("[initial]", "[initials]", 8, "initials", "did you mean `initial`?"),
    ("x = { guess = 1 }", "", 5, "x", "no initial value"),
    ("x = { guess = 1 }", "X = 1", 9, "X", "did you mean `x`?"),
    ("x = { guess = 1 }", "x = 'loss'", 9, "x", "depends on the state `x`"),
    ("x = { guess = 1 }", "x = { sd = 1 }", 9, "{ sd = 1 }", "needs the key `guess`"),
    ("x = { guess = 1 }", "x = nan", 9, "nan", "a number"),
    ("min = 0", "min = 2", 11, "{ guess = 1, min = 2 }", "below the lower bound"),
    ("min = 0", "sd = -1", 11, "{ guess = 1, sd = -1 }", "positive"),
    ("min = 0", "mean = 2", 11, "mean", "needs an `sd`"),
    ("min = 0", "sigma = 2", 11, "sigma", "the choices are `guess`, `sd`"),
    ("gamma = {", "t = 1\ngamma = {", 11, "t", "is the time"),
    ("0.1*t", "0.1*x", 13, "f", "depends on the state `x`"),
    ("\"0.1*t\"", "{ guess = 0, knots = 5 }", 13, "f", "no sd"),
    ("\"0.1*t\"", "{ guess = 0, sd = 1, knots = 50 }", 13, "f", "only 20 steps"),
    ("[window]", "[model_error]\nX = 1\n[window]", 15, "X", "did you mean `x`?"),
    ("[window]", "[model_error]\nx = -1\n[window]", 15, "x", "0 or more"),
    ("start = 0", "start = 5", 14, "window", "all outside the window"),
    ("start = 0", "start = 1\nend = 0", 14, "window", "before its start"),
    ("2,0.3", "2,O.3", 20, "O.3", "not a finite number"),
    ("2,0.3", "2,0,3", 20, "2,0,3", "3 cells"),
    ("1,0.5\n2,0.3\n", "", 18, "", "no rows"),
    ("time = \"t\"", "time = \"year\"", 22, "\"year\"", "the choices are `t`, `y`"),
    ("of = \"x\"", "of = \"x + f\"", 23, "{ of = \"x + f\", sd = 0.1 }", "depends on the forcing `f`"),
    ("sd = 0.1", "sd = -1", 23, "{ of = \"x\", sd = -1 }", "-1"),
    ("sd = 0.1", "sd = 'estimated'", 23, "'estimated'", "did you mean `estimate`?"),
    (", sd = 0.1", "", 23, "{ of = \"x\" }", "needs the key `sd`"),
    ("title = \"Decay\"", "format = 2\nnovelty = 1", 1, "2", "newer release"),
];

#[test]
fn each_mistake_is_shown_where_it_stands() {
    StudyReader::new().parse(STUDY, ".").unwrap();
    for &(right, wrong, line, pointed_at, words) in MISTAKES {
        for ending in ["\n", "\r\n"] {
            let text = STUDY.replace(right, wrong).replace('\n', ending);
            let error = StudyReader::new().parse(&text, ".").expect_err(wrong);
            let place = error.place().unwrap_or_else(|| panic!("no place: {error}"));
            assert_eq!(
                (error.kind(), place.line(), &place.text()[place.span()]),
                (ErrorKind::Input, line, pointed_at),
                "{error}"
            );
            assert!(error.to_string().contains(words), "{error}");
        }
    }
}

#[test]
fn a_value_that_the_problem_refuses_is_traced_to_its_row() {
    let negative =
        STUDY.replace("2,0.3", "2,-0.3").replace("sd = 0.1", "sd = 0.1, errors = 'lognormal'");
    let off_step = STUDY.replace("x' =", "next(x) =").replace("2,0.3", "2.05,0.3");
    for (text, words) in [(negative, "need positive values"), (off_step, "between two steps")] {
        let error = StudyReader::new().parse(&text, ".").unwrap_err();
        assert!(
            error.to_string().starts_with("study:20: ") && error.message().contains(words),
            "{error}"
        );
    }
}

#[test]
fn a_builtin_model_takes_extra_parameters_but_not_misspelt_ones() {
    let text = |parameter: &str| {
        let text = format!(
            "model.builtin = 'lorenz63'\nwindow.end = 1\ninitial = {{ x = 1, y = 1, z = 'lift' }}\n\
             parameters = {{ lift = 2, {parameter} = 20 }}"
        );
        StudyReader::new().parse(&text, ".")
    };
    assert_eq!(text("rho").unwrap().problem().unwrap().run(&[]).unwrap().states()[(2, 0)], 2.0);
    assert_eq!(text("roh").unwrap_err().help(), Some("did you mean `rho`?"));
}

#[test]
fn long_equations_are_read_and_deep_ones_refused() {
    let long = STUDY.replace("gamma*x", &("x/1e4 + ".repeat(10_000) + "gamma*x"));
    StudyReader::new().parse(&long, ".").unwrap();
    for opening in ["(", "-", "2^", "sin("] {
        let deep = STUDY.replace("gamma*x", &(opening.repeat(100_000) + "x"));
        assert!(StudyReader::new().parse(&deep, ".").unwrap_err().message().contains("nests"));
    }
}

proptest! {
    #![proptest_config(Config { cases: 600, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_mangled_study_gives_a_result_or_a_placed_error(
        edits in prop::collection::vec(
            (any::<Index>(), 0..3_usize, select(vec!["", "\"", "'", "\\", "\n", "(", "é", "-", "0", "e9", ",", "=", "[", "}", "#", "x", " "])),
            1..3,
        ),
    ) {
        let mut text: Vec<String> = STUDY.chars().map(String::from).collect();
        for (place, length, insert) in edits {
            let start = place.index(text.len() - length);
            text.splice(start..start + length, [insert.into()]);
        }
        match StudyReader::new().parse(&text.concat(), ".") {
            Ok(study) => prop_assert!(study.problem().unwrap().fit().ok().is_none_or(|fit| fit.cost().is_finite())),
            Err(error) => prop_assert!(error.place().is_some(), "{error}"),
        }
    }
}
