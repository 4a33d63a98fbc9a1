//! Signals, and what a killed run leaves.

use std::process::{Child, Command, Stdio};

use crate::support::{Ran, Scratch};

const ENDLESS: &str = "fit examples/pendulum --method gradient-descent --start guess --max-iterations 1000000000 --json --out results";

/// One of the masks of signals that Linux shows for a process.
fn mask(child: &Child, name: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    u64::from_str_radix(status.split(name).nth(1).unwrap().split_whitespace().next().unwrap(), 16)
        .unwrap()
}

/// Starts a fit that does not end, after a shell's `prelude`, and waits until it catches SIGTERM.
fn start(scratch: &Scratch, prelude: &str) -> Child {
    let fit = scratch.command(ENDLESS);
    let mut shell = Command::new("sh");
    shell
        .args(["-c", &format!("{prelude}; exec \"$@\""), "sh"])
        .arg(fit.get_program())
        .args(fit.get_args());
    let child = shell
        .current_dir(scratch.path(""))
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    while mask(&child, "SigCgt:") & (1 << 14) == 0 {
        std::thread::yield_now();
    }
    child
}

fn stop(child: Child, signal: &str) -> Ran {
    let sent = Command::new("sh").args(["-c", &format!("kill -{signal} {}", child.id())]).status();
    assert!(sent.unwrap().success());
    Ran::of(child.wait_with_output().unwrap())
}

#[test]
fn an_interrupted_fit_saves_the_best_so_far() {
    let scratch = Scratch::new();
    let child = start(&scratch, ":");
    // A test that runs in the background has Ctrl-C ignored.
    let signal = if mask(&child, "SigIgn:") & 2 == 0 { "INT" } else { "TERM" };
    while signal == "INT" && mask(&child, "SigCgt:") & 2 == 0 {
        std::thread::yield_now();
    }
    let ran = stop(child, signal);
    assert_eq!((ran.status, &ran.json()["unfinished"]), (1, &true.into()));
    assert_eq!(scratch.read("results/summary.json"), ran.stdout);
    assert!(scratch.read("results/estimate.csv").lines().count() > 5000);
}

#[test]
fn an_unfinished_estimate_is_kept_beside_a_finished_one_where_a_fit_finds_it() {
    let scratch = Scratch::new();
    let finished = scratch.succeed("fit examples/pendulum --json --out results").stdout;
    let child = start(&scratch, "trap '' HUP");
    assert_eq!((mask(&child, "SigIgn:") & 1, mask(&child, "SigCgt:") & 1), (1, 0));
    let unfinished = stop(child, "TERM");
    assert_eq!((unfinished.status, scratch.read("results/summary.json")), (1, finished));
    assert_eq!(scratch.read("results/unfinished/summary.json"), unfinished.stdout);

    let resumed =
        scratch.run("fit examples/pendulum --json --from results --start guess --max-iterations 0");
    assert_eq!(resumed.number("/initial/theta/guess"), unfinished.number("/initial/theta/value"));
    scratch.write("results/unfinished/notes.txt", "mine");
    scratch.succeed("fit examples/pendulum --out results");
    let left = std::fs::read_dir(scratch.path("results/unfinished")).unwrap();
    assert_eq!(Vec::from_iter(left.map(|entry| entry.unwrap().file_name())), ["notes.txt"]);
}

#[test]
fn temporary_files_are_cleared_away_unless_another_run_may_be_writing_them() {
    let scratch = Scratch::with_demo();
    for name in [".costate-a1B2c3", ".costate-notes.txt"] {
        scratch.write(&format!("demo/{name}"), "");
    }
    let are_there = || {
        [".costate-a1B2c3", ".costate-notes.txt"]
            .map(|name| scratch.path("demo").join(name).exists())
    };
    let other_run = std::fs::File::open(scratch.path("demo")).unwrap();
    other_run.lock_shared().unwrap();
    scratch.succeed("simulate demo --out demo");
    assert_eq!(are_there(), [true, true]);
    other_run.unlock().unwrap();
    scratch.succeed("simulate demo --out demo");
    assert_eq!(are_there(), [false, true]);
}
