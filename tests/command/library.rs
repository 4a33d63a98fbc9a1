//! The commands through `costate::output`, with no binary.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use costate::output::settings::{CycleSettings, FitSettings, ScanSettings};
use costate::output::summary::{Results, SweepSummary};
use costate::output::sweep::{Axis, Point, Run, Sweep};
use costate::output::{LoadedStudy, Outcome, Runner, Task};
use costate::{ErrorKind, StudyReader};

use crate::support::Scratch;

/// A constant, read four times. Its estimate is the mean, 3, with half the sd of one reading.
const STUDY: &str = "model = { equations = \"y' = 0\", step = 1 }\ninitial.y.guess = 0\n\
    [[data]]\nfile = 'y.csv'\ntime = 't'\nobserve.y.sd = 2\n";

fn with_study() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("study.toml", STUDY);
    scratch.write("y.csv", "t,y\n0,1\n1,2\n2,3\n3,6\n");
    scratch
}

fn fit() -> Task {
    Task::Fit(FitSettings::default())
}

fn of_sweep(outcome: &Outcome) -> &SweepSummary {
    let Results::Sweep(summary) = &outcome.summary().results else { panic!("{outcome:?}") };
    summary
}

#[test]
fn a_study_from_text_gives_the_mean_and_saves_its_results() {
    let scratch = with_study();
    let study = LoadedStudy::parse(STUDY, scratch.path(""), &StudyReader::new()).unwrap();
    let mut outcome = Runner::new().run(&study, &fit()).unwrap();

    let summary = outcome.summary();
    let Results::Fit(found) = &summary.results else { panic!("{outcome:?}") };
    let level = &found.initial["y"];
    assert!((level.value - 3.0).abs() < 1e-6 && (level.sd.unwrap() - 1.0).abs() < 1e-9);
    assert!((found.cost - (4.0 + 1.0 + 0.0 + 9.0) / (2.0 * 4.0)).abs() < 1e-9);
    assert!(summary.provenance.study.is_none() && summary.provenance.data.len() == 1);
    assert_eq!(outcome.failure(), None);

    outcome.save(scratch.path("results")).unwrap();
    assert_eq!(scratch.read("results/summary.json"), outcome.summary().to_json());
    assert_eq!(scratch.read("results/report.html"), outcome.html());
    assert_eq!(scratch.read("results/study-used.toml"), STUDY);
}

#[test]
fn a_sweep_halves_each_sd_and_resumes() {
    let scratch = with_study();
    let sds = [1.0, 4.0, 10.0];
    let plan =
        |point: &Point| Ok(Run::new(StudyReader::new().sd("y", sds[point.indices[0]]), fit()));
    let over = |sds: &[f64]| {
        let sweep = Sweep::new(scratch.path(""), [Axis::new("sd", sds)], 1).unwrap();
        sweep.measure("initial.y.sd").journal(scratch.path("results"))
    };
    assert_eq!(of_sweep(&Runner::new().sweep(&over(&sds[..2]), plan).unwrap()).resumed, 0);

    let finished = Arc::new(AtomicUsize::new(0));
    let seen = Arc::clone(&finished);
    let runner =
        Runner::new().on_progress(move |status| seen.store(status.done, Ordering::Relaxed));
    let outcome = runner.sweep(&over(&sds), plan).unwrap();
    assert_eq!((of_sweep(&outcome).resumed, finished.load(Ordering::Relaxed)), (2, 3));
    for (setting, sd) in of_sweep(&outcome).table.iter().zip(sds) {
        assert!((setting.measures["initial.y.sd"].mean - sd / 2.0).abs() < 1e-9);
    }
}

#[test]
fn an_interrupt_ends_a_fit_and_a_sweep() {
    let scratch = with_study();
    let runner = Runner::new().interrupt(Arc::new(AtomicBool::new(true)));
    let study = LoadedStudy::read(scratch.path(""), &StudyReader::new()).unwrap();
    assert!(runner.run(&study, &fit()).unwrap().failure().is_some());

    let sweep = Sweep::new(scratch.path(""), [], 1000).unwrap();
    let ended = runner.sweep(&sweep, |_| Ok(Run::new(StudyReader::new(), fit())));
    assert_eq!(ended.unwrap_err().kind(), ErrorKind::Run);
}

#[test]
fn settings_that_the_command_line_cannot_give_are_bad_input() {
    let scratch = with_study();
    let study = LoadedStudy::read(scratch.path(""), &StudyReader::new()).unwrap();
    let mut cycle = CycleSettings::default();
    cycle.inflation = Some(f64::NAN);
    let errors = [
        Runner::new().run(&study, &Task::Scan(ScanSettings::default())).unwrap_err(),
        Runner::new().run(&study, &Task::Cycle(cycle)).unwrap_err(),
        Sweep::new("", [], 0).unwrap_err(),
        Sweep::new("", [Axis::new("k", [0; 0])], 1).unwrap_err(),
    ];
    assert!(errors.iter().all(|error| error.kind() == ErrorKind::Input), "{errors:?}");
}
