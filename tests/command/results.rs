//! What a folder of results records, and that no fault loses one.

use std::process::{Command, Stdio};

use crate::support::{Ran, Scratch};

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

#[cfg(target_os = "linux")]
#[test]
fn an_interrupted_fit_saves_the_best_so_far() {
    let scratch = Scratch::new();
    let arguments = "fit examples/pendulum --method gradient-descent --start guess --max-iterations 1000000000 --json --out results";
    let child =
        scratch.command(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let catches_it = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let mask = status.split("SigCgt:").nth(1).unwrap().split_whitespace().next().unwrap();
        u64::from_str_radix(mask, 16).unwrap() & 2 != 0
    };
    while !catches_it() {
        std::thread::yield_now();
    }
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -INT {}", child.id())])
            .status()
            .unwrap()
            .success()
    );
    let ran = Ran::of(child.wait_with_output().unwrap());
    assert_eq!((ran.status, &ran.json()["unfinished"]), (1, &true.into()));
    assert_eq!(scratch.read("results/summary.json"), ran.stdout);
    assert!(scratch.read("results/estimate.csv").lines().count() > 5000);
}
