//! What a folder of results records, and that no fault loses one.

use std::process::Command;

use crate::support::Scratch;

#[test]
fn results_record_their_origin_and_can_be_redrawn() {
    let scratch = Scratch::new();
    scratch.write("y.csv", "t,y\n2024-02-28,1\n2024-03-01,2\n");
    let study = "model = { equations = \"y' = 0\", step = 1 }\nwindow.unit = 'day'\ninitial.y.guess = 0\n\
        [[data]]\nfile = 'y.csv'\ntime = 't'\nobserve.y.sd = 1\n";
    scratch.write("study.toml", study);
    let origin = &scratch.succeed("fit . --seed 7 --out results --json").json()["provenance"];
    assert_eq!(
        origin["data"][0]["sha256"],
        "c329c2d91512ae9847a2bd45b1ca1be9c13362d3961ccfe026b9058227da805e"
    );
    assert_eq!(
        (&origin["seed"], &origin["version"]),
        (&7.into(), &env!("CARGO_PKG_VERSION").into())
    );
    assert_eq!(scratch.read("results/study-used.toml"), study);
    let estimate = scratch.read("results/estimate.csv");
    assert!(
        estimate
            .lines()
            .zip(["date", "2024-02-28", "2024-02-29", "2024-03-01"])
            .all(|(row, date)| row.ends_with(date))
    );

    let report = scratch.read("results/report.html");
    ["results/report.html", "y.csv"]
        .into_iter()
        .for_each(|name| std::fs::remove_file(scratch.path(name)).unwrap());
    scratch.succeed("report results");
    assert_eq!(scratch.read("results/report.html"), report);
    scratch.edit("results/report.json", "\"format\":1", "\"format\":2");
    assert!(scratch.run("report results").stderr.contains("results of format 1"));
}

#[test]
fn a_fit_starts_from_stored_results() {
    let scratch = Scratch::with_demo();
    for (study, options) in [("demo", ""), ("examples/pendulum", "--set theta=2")] {
        let first = scratch.succeed(&format!("fit {study} --json --out first"));
        let again = scratch.succeed(&format!("fit {study} --json --from first {options}"));
        assert!(again.number("/iterations") < first.number("/iterations"), "{study}");
        assert!((again.number("/cost") / first.number("/cost") - 1.0).abs() < 1e-3);
    }
    assert_eq!(
        ["demo", "first"].map(|folder| scratch.run(&format!("fit demo --from {folder}")).status),
        [2, 2]
    );
}

#[test]
fn each_bad_error_level_has_its_own_message() {
    for (row, observe, words) in [
        ("1,2,1", "sd = -1", "not -1"),
        ("1,2,1", "sd = 0", "only the filter and smoother take exact"),
        ("1,2,-3", "sd.column = 'e'", "at t = 1: the sd must be a positive number, not -3"),
        ("1,0,1", "sd = 1, errors = 'lognormal'", "lognormal errors need positive values"),
    ] {
        let scratch = Scratch::new();
        scratch.write("study.toml", &format!("model.equations = \"y' = 0\"\ninitial.y.guess = 1\n[[data]]\ninline = \"t,y,e\\n{row}\"\ntime = 't'\nobserve.y = {{ {observe} }}"));
        let ran = scratch.run("fit .");
        assert!(ran.status == 2 && ran.stderr.contains(words), "{}", ran.stderr);
    }
}

#[test]
fn a_report_of_many_rows_stays_small() {
    let scratch = Scratch::new();
    let rows: String =
        (0..200_000).map(|row| format!("{row},{:.3}\n", f64::from(row).powi(2).sin())).collect();
    scratch.write("y.csv", &format!("t,y\n{rows}"));
    scratch.write("study.toml", "model.equations = 'next(y) = y'\ninitial.y.guess = 0\n[[data]]\nfile = 'y.csv'\ntime = 't'\nobserve.y.sd = 1");
    assert_eq!(scratch.succeed("fit . --json --out results").number("/observations/used"), 2e5);
    assert!(scratch.read("results/report.html").len() < 4_000_000);
}

#[test]
fn a_closed_pipe_loses_no_result() {
    let (scratch, (reader, writer)) = (Scratch::with_demo(), std::io::pipe().unwrap());
    drop(reader);
    assert!(scratch.command("fit demo --out results").stdout(writer).status().unwrap().success());
    assert!(scratch.read("results/summary.json").contains("\"converged\": true"));
}

#[cfg(unix)]
#[test]
fn a_write_that_fails_or_is_killed_leaves_earlier_results_whole() {
    let scratch = Scratch::with_demo();
    scratch.succeed("fit demo --out results");
    let all = || {
        ["summary.json", "estimate.csv", "report.html"]
            .map(|name| scratch.read(&format!("results/{name}")))
    };
    let before = all();
    // Past the limit a write fails as on a full disk or, if the signal is not ignored, the command is killed.
    for (signal, status) in [("trap '' XFSZ", Some(1)), (":", None)] {
        let script = format!(
            "{signal}; ulimit -c 0; ulimit -f 100; exec \"$0\" fit demo --sd prey=0.3 --out results"
        );
        let output = Command::new("sh")
            .args(["-c", &script, env!("CARGO_BIN_EXE_costate")])
            .current_dir(scratch.path(""))
            .output()
            .unwrap();
        assert_eq!((output.status.code(), all() == before), (status, true));
        assert_eq!(
            String::from_utf8_lossy(&output.stderr).contains("cannot write"),
            status.is_some()
        );
    }
}

const ALIKE: &str = "model.equations = \"\"\"\nx' = -x\nx_sd' = 1\ndate' = 2\n\"\"\"\nmodel.step = 0.5\n\
    window.unit = 'day'\ninitial = { x = { guess = 1 }, x_sd = 7, date = 9 }\nmodel_error.x = 0.1\n\
    [[data]]\ninline = \"day,x\\n2024-01-01,1\\n2024-01-02,0.4\"\ntime = 'day'\nobserve.x.sd = 0.1";

#[test]
fn no_header_is_repeated_and_a_state_keeps_its_name() {
    let scratch = Scratch::new();
    scratch.write("study.toml", ALIKE);
    for command in
        ["fit", "smooth", "cycle", "sample --draws 20 --warm-up 20", "sensitivity --of x"]
    {
        scratch.run(&format!("{command} study.toml --out results"));
        for entry in std::fs::read_dir(scratch.path("results")).unwrap() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            if name.ends_with(".csv") {
                let table = scratch.read(&format!("results/{name}"));
                let header = Vec::from_iter(table.lines().next().unwrap().split(','));
                assert_eq!(
                    std::collections::HashSet::<_>::from_iter(&header).len(),
                    header.len(),
                    "{name}"
                );
            }
        }
    }
    let cost = scratch.succeed("fit study.toml --json --out results").number("/cost");
    let table = scratch.read("results/estimate.csv");
    let [header, first] =
        [0, 1].map(|row| Vec::from_iter(table.lines().nth(row).unwrap().split(',')));
    assert_eq!(header, ["t", "x", "x_sd_", "x_sd", "x_sd_sd", "date", "date_sd", "date_"]);
    assert_eq!([first[3], first[5], first[7]], ["7.0", "9.0", "2024-01-01"]);
    assert!(
        (scratch.succeed("fit study.toml --json --from results").number("/cost") - cost).abs()
            < 1e-9
    );
}
