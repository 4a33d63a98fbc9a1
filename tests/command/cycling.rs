//! `cycle` and `sweep`, on threads and on ranks.

use crate::support::Scratch;

const SWEEP: &str = "sweep cycle examples/lorenz96 --vary method=etkf,letkf --vary members=1,8 --seeds 3 --json --out";
const OPTIONS: &str = "-- --with data.times.end=8 --burn-in 2";

fn tables(scratch: &Scratch, folder: &str) -> [String; 2] {
    ["runs.csv", "sweep.csv"].map(|name| scratch.read(&format!("{folder}/{name}")))
}

#[test]
fn the_standard_scores_reproduce() {
    let ran = Scratch::new().succeed("reproduce cycling --quick --json");
    let claims = ran.json()["claims"].as_array().unwrap().clone();
    // The scores hang on round-off, through chaos, so only the claims and their outcomes are kept.
    insta::assert_snapshot!(
        Vec::from_iter(
            claims.iter().map(|claim| format!(
                "{} {} {}",
                claim["holds"], claim["published"], claim["claim"]
            ))
        )
        .join("\n")
    );
}

#[test]
fn a_cycle_of_real_data_says_what_it_filled_in() {
    let scratch = Scratch::with_demo();
    let ran = scratch.succeed("cycle demo --method enks --length 3 --json --out results");
    assert!(
        ran.json()["rmse"]["analysis"].is_null() && ran.stdout.contains("there is no prior on")
    );
    assert!(
        scratch
            .read("results/smoothed.csv")
            .starts_with("t,prey,prey_sd,predators,predators_sd,birth,")
    );
    assert!(scratch.read("results/estimate.csv").lines().last().unwrap().starts_with("30.0,"));
}

#[test]
fn a_sweep_is_the_same_on_any_threads_and_after_a_kill() {
    let scratch = Scratch::new();
    let sweep = |folder: &str, threads: &str| {
        let mut command = scratch.command(&format!("{SWEEP} {folder} {OPTIONS}"));
        command.env("RAYON_NUM_THREADS", threads).stdout(std::process::Stdio::null());
        command
    };
    assert!(
        sweep("one", "1").status().unwrap().success()
            && sweep("two", "2").status().unwrap().success()
    );
    assert_eq!(tables(&scratch, "one"), tables(&scratch, "two"));
    let [runs, _] = tables(&scratch, "one");
    assert_eq!(
        (runs.lines().count(), runs.matches(",failed,\"an ensemble may have").count()),
        (13, 6)
    );

    let (mut child, journal) =
        (sweep("killed", "1").spawn().unwrap(), scratch.path("killed/runs.jsonl"));
    while std::fs::read_to_string(&journal).unwrap_or_default().lines().count() < 6 {
        std::thread::yield_now();
    }
    child.kill().and_then(|()| child.wait()).unwrap();
    scratch
        .write("killed/runs.jsonl", &(scratch.read("killed/runs.jsonl") + "\n{\"key\":\"cut sh"));
    let resumed = scratch.succeed(&format!("{SWEEP} killed {OPTIONS}"));
    assert!(
        resumed.number("/resumed") >= 4.0 && tables(&scratch, "killed") == tables(&scratch, "one")
    );
    assert_eq!(scratch.succeed(&format!("{SWEEP} killed {OPTIONS}")).number("/resumed"), 12.0);

    let alone = |seed: u32| {
        scratch
            .succeed(&format!(
                "cycle examples/lorenz96 --method letkf --members 8 --seed {seed} --json {}",
                &OPTIONS[3..]
            ))
            .number("/rmse/analysis")
    };
    assert!(
        (resumed.number("/table/3/measures/rmse.analysis/mean")
            - (0..3).map(alone).sum::<f64>() / 3.0)
            .abs()
            < 1e-14
    );
}

#[test]
fn a_sweep_runs_anew_what_a_change_in_the_data_touches_and_refuses_a_bad_line() {
    let scratch = Scratch::with_demo();
    let sweep = "sweep fit demo --vary birth=0.5:0.6:2 --vary model.scheme=rk4,midpoint --json --out results";
    assert_eq!(scratch.succeed(sweep).number("/runs"), 4.0);
    scratch.write("demo/counts.csv", &(scratch.read("demo/counts.csv") + "# Checked.\n"));
    assert_eq!(scratch.succeed(sweep).number("/resumed"), 0.0);
    assert!(
        scratch
            .succeed("sweep cycle demo --vary radius=1,2")
            .stdout
            .contains("`radius` changes nothing")
    );
    assert!(
        scratch
            .succeed("fit demo --out results")
            .stdout
            .contains("earlier run: runs.csv, sweep.csv")
    );
    for bad in [
        "cycle demo --seeds 2 -- --seed 1",
        "fit demo --vary method=newton",
        "fit demo --vary brith=1,2",
        "smooth demo --seeds 2",
        "new demo",
    ] {
        assert_eq!(scratch.run(&format!("sweep {bad}")).status, 2, "{bad}");
    }
}

#[cfg(not(feature = "mpi"))]
#[test]
fn ranks_are_refused_without_mpi() {
    let output =
        Scratch::with_demo().command("sweep fit demo").env("PMI_SIZE", "4").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("--features mpi"));
}

/// Needs Open MPI's `mpirun`.
#[cfg(feature = "mpi")]
#[test]
fn ranks_give_what_threads_do() {
    let scratch = Scratch::with_demo();
    let on_ranks = |arguments: &str| {
        let (own, mut command) = (scratch.command(arguments), std::process::Command::new("mpirun"));
        command.args([
            "-n",
            "3",
            "--oversubscribe",
            "--allow-run-as-root",
            "--mca",
            "btl",
            "self,tcp",
        ]);
        command.args(["--mca", "btl_tcp_if_include", "lo", "--mca", "oob_tcp_if_include", "lo"]);
        let ran = crate::support::Ran::of(
            command
                .arg(own.get_program())
                .args(own.get_args())
                .current_dir(scratch.path(""))
                .output()
                .unwrap(),
        );
        assert_eq!(ran.status, 0, "{}", ran.stderr);
        ran
    };
    scratch.succeed(&format!("{SWEEP} threads {OPTIONS}"));
    for resumed in [0.0, 12.0] {
        assert_eq!(on_ranks(&format!("{SWEEP} ranks {OPTIONS}")).number("/resumed"), resumed);
        assert_eq!(tables(&scratch, "ranks"), tables(&scratch, "threads"));
    }
    scratch.succeed("sample demo --draws 50 --chains 5 --out threads");
    on_ranks("sample demo --draws 50 --chains 5 --out ranks");
    for name in ["draws.csv", "paths.csv", "estimate.csv"] {
        assert!(
            scratch.read(&format!("ranks/{name}")) == scratch.read(&format!("threads/{name}")),
            "{name}"
        );
    }
}
