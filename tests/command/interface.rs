//! The options and the formats as snapshots, so that a break shows in review, and stored results that must
//! go on opening.

use serde_json::Value;

use crate::support::Scratch;

/// The path of every key, with each list cut to its first item.
fn keys(value: &Value, path: &str) -> Vec<String> {
    match value {
        Value::Object(map) if !map.is_empty() => {
            map.iter().flat_map(|(key, value)| keys(value, &format!("{path}.{key}"))).collect()
        }
        Value::Array(items) if !items.is_empty() => keys(&items[0], &format!("{path}[]")),
        _ => vec![path[1..].into()],
    }
}

#[test]
fn the_help_of_every_command() {
    let scratch = Scratch::new();
    let top = scratch.succeed("--help").stdout;
    let commands = top
        .split("Commands:\n")
        .nth(1)
        .unwrap()
        .lines()
        .map_while(|line| line.split_whitespace().next());
    let all = commands
        .filter(|command| *command != "help")
        .map(|command| scratch.succeed(&format!("{command} -h")).stdout);
    insta::assert_snapshot!(
        Vec::from_iter([top.clone()].into_iter().chain(all)).join("\n").replace(".exe", "")
    );
    assert!(scratch.succeed("completions bash").stdout.contains("--max-iterations"));
}

const STORED: &str = "tests/data/format-1";

#[test]
fn the_keys_and_files_of_every_result() {
    let scratch = Scratch::new();
    scratch.write(
        "study.toml",
        &std::fs::read_to_string(format!("{STORED}/study-used.toml")).unwrap(),
    );
    scratch.write("grid.toml", crate::fields::BASIN);
    let commands = [
        "fit .",
        "check .",
        "simulate . --seed 1 --truncation",
        "diagnose .",
        "sensitivity .",
        "scan . --vary k=0:1:5",
        "stability . --vectors 1 --singular",
        "smooth . --resolution --green y@1",
        "track . --weight 1",
        "sample . --draws 20",
        "cycle . --method enks --twin",
        "sweep cycle . --vary members=5,9",
        "reproduce burgers",
        "fit . --profile --with derived.time=\"1/k\"",
        "calibrate . --twins 10",
        "sensitivity grid.toml --of sum(T)",
        "impact grid.toml --of sum(T)",
        "place grid.toml --of sum(T)",
    ];
    let results = commands.into_iter().enumerate().map(|(index, command)| {
        let summary = scratch.succeed(&format!("{command} --json --out {index}")).json();
        let names = std::fs::read_dir(scratch.path(&index.to_string()))
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let files = std::collections::BTreeSet::from_iter(names).into_iter().map(|name| match name
            .ends_with(".csv")
        {
            true => format!(
                "{name}: {}",
                scratch.read(&format!("{index}/{name}")).lines().next().unwrap()
            ),
            false => name,
        });
        format!(
            "{command}\n  {}",
            Vec::from_iter(keys(&summary, "").into_iter().chain(files)).join("\n  ")
        )
    });
    insta::assert_snapshot!(Vec::from_iter(results).join("\n"));
}

/// The folder is as the first release wrote it. It is never to be made anew.
#[test]
fn a_study_and_results_of_format_1_open() {
    let scratch = Scratch::new();
    for entry in std::fs::read_dir(STORED).unwrap().map(Result::unwrap) {
        std::fs::copy(entry.path(), scratch.path("").join(entry.file_name())).unwrap();
    }
    let stored: Value = serde_json::from_str(&scratch.read("summary.json")).unwrap();
    let joint = scratch.succeed("fit study-used.toml --from . --joint --json");
    assert!(
        (joint.number("/parameters/k/value")
            - stored["parameters"]["k"]["value"].as_f64().unwrap())
        .abs()
            < 1e-6
    );
    let again = scratch.succeed("fit study-used.toml --from . --json --out again");
    assert!(keys(&stored, "").iter().all(|key| keys(&again.json(), "").contains(key)));
    scratch.succeed("report .");
    assert_eq!(
        scratch.read("report.html").matches("<svg").count(),
        scratch.read("report.json").matches("\"layers\"").count()
    );
}
