//! The limits that the manual lists are those of the code.

use costate::StudyReader;

#[test]
fn what_is_past_a_limit_is_refused() {
    let nested = format!("equations = \"y' = {}y{}\"", "(".repeat(100_000), ")".repeat(100_000));
    let long = format!("equations = \"y' = y{}\"", " + y".repeat(600_000));
    let lists = format!("equations = {}{}", "[".repeat(100_000), "]".repeat(100_000));
    for (model, words) in [
        ("equations = \"y' = y\", step = 1e-12", "the limit is 20000000"),
        ("equations = \"y[i]' = y\", grid.i = 1e12", "from 1 to 100000000 cells"),
        ("equations = \"y[i]' = y\", grid.i = 9e7", "MB to work in"),
        (&nested, "nests more than"),
        (&long, "2000000 characters"),
        (&lists, "not valid TOML"),
    ] {
        let text = format!("model = {{ {model} }}\ninitial.y = 0\nwindow.end = 1");
        let error = StudyReader::new().parse(&text, ".").unwrap_err();
        assert!(error.message().contains(words), "{}", error.message());
    }
}

/// The number in the manual's row that starts with these words.
fn listed(what: &str) -> usize {
    let manual = include_str!("../../../docs/studies.md");
    let row = manual.split("## Limits").nth(1).unwrap().split(&format!("| {what}")).nth(1).unwrap();
    let limit = row.split('|').nth(1).unwrap().replace(',', "");
    limit.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn a_study_at_a_listed_limit_is_read_and_one_past_it_is_not() {
    let states = |count: usize| {
        let lines = |form: &str| {
            String::from_iter((0..count).map(|own| form.replace('N', &own.to_string())))
        };
        format!(
            "model.equations = '''{}'''\nmodel.step = 1\nwindow.end = 1\n{}",
            lines("next(xN) = 0\n"),
            lines("initial.xN = 0\n")
        )
    };
    let model =
        |keys: String| format!("model = {{ {keys}, step = 1 }}\ninitial.y = 0\nwindow.end = 1");
    let nested = |depth: usize| {
        model(format!("equations = \"y' = {}y{}\"", "(".repeat(depth), ")".repeat(depth)))
    };
    let long = |length: usize| model(format!("equations = \"y' = y #{}\"", "é".repeat(length - 8)));
    let reach = |cells: usize| model(format!("equations = \"y[i]' = y[i+{cells}]\", grid.i = 200"));
    for (what, study) in [
        ("States without a grid", &states as &dyn Fn(usize) -> String),
        ("Nesting", &nested),
        ("The equations", &long),
        ("A stencil's reach", &reach),
    ] {
        let read = |size| StudyReader::new().parse(&study(size), ".").map(drop);
        read(listed(what)).expect(what);
        read(listed(what) + 1).expect_err(what);
    }
}

#[test]
fn the_larger_limits_are_those_that_their_messages_name() {
    let cells = listed("Cells in a grid");
    let steps = listed("Steps in a window");
    let times = listed("Listed `times`");
    for (keys, limit) in [
        (
            format!(
                "model = {{ equations = \"y[i]' = y\", grid.i = {} }}\nwindow.end = 1",
                cells + 1
            ),
            cells.to_string(),
        ),
        (
            format!("model = {{ equations = \"y' = y\", step = 1 }}\nwindow.end = {}", steps + 1),
            steps.to_string(),
        ),
        (
            format!(
                "model.equations = \"y' = y\"\n[[data]]\ntimes = {{ start = 0, end = {times}, every = 1 }}\nobserve.y.sd = 1"
            ),
            "ten million".into(),
        ),
    ] {
        let error = StudyReader::new().parse(&format!("initial.y = 0\n{keys}"), ".").unwrap_err();
        assert!(error.message().contains(&limit), "{error}");
    }
    assert_eq!(times, 10_000_000);
}
