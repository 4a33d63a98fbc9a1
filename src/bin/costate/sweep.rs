//! `costate sweep`: from its options to the settings of each run.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, CommandFactory, Parser};
use costate::output::internal::{self, bad_input, evenly, significant};
use costate::output::sweep::{Axis, Point, Run, Sweep};
use costate::{Error, Result};

use crate::arguments::StudyCommand;
use crate::interrupt;
use crate::progress::Activity;
use crate::publish::{self, Destination};

/// A range may have this many points.
const MOST_POINTS: f64 = 10_000.0;

#[derive(Args)]
pub struct Arguments {
    /// The command to run, such as cycle or fit
    command: String,
    /// The study file, or a folder that holds a study.toml
    study: PathBuf,
    /// An option of the command, a parameter, or a key of the study such as model.step, with its values
    #[arg(long, value_name = "NAME=A,B,… | NAME=FROM:TO:POINTS", value_parser = Varied::parse)]
    vary: Vec<Varied>,
    /// Options that go together, such as "--method letkf --members 7"; the cases make one more axis
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    case: Vec<String>,
    /// Run each setting with this many seeds, from 0
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..))]
    seeds: u32,
    /// A key of the command's summary to show and plot, such as rmse.analysis [default: its main one]
    #[arg(long, value_name = "KEY")]
    measure: Vec<String>,
    #[command(flatten)]
    destination: Destination,
    /// Options for every run
    #[arg(last = true, value_name = "OPTIONS")]
    options: Vec<String>,
}

/// An option, a parameter or a key, and its values as they are typed.
#[derive(Clone)]
struct Varied {
    name: String,
    values: Vec<String>,
}

impl Varied {
    fn parse(text: &str) -> Result<Self, String> {
        let (name, values) =
            text.split_once('=').ok_or("write it as `members=10,20,40` or `inflation=1:1.1:6`")?;
        let numbers = Vec::from_iter(values.split(':').map(|part| part.trim().parse::<f64>()));
        let is_count = |points: f64| (2.0..=MOST_POINTS).contains(&points) && points.fract() == 0.0;
        let values = match numbers[..] {
            [Ok(from), Ok(to), Ok(points)] if is_count(points) => {
                let range = evenly([from, to], points as usize);
                range.into_iter().map(|value| significant(value, 12)).collect()
            }
            [Ok(_), Ok(_), ..] => {
                return Err(format!("a range is FROM:TO:POINTS, with 2 to {MOST_POINTS} points"));
            }
            _ => values.split(',').map(|value| value.trim().into()).collect(),
        };
        Ok(Self { name: name.trim().trim_start_matches('-').into(), values })
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let activity = Activity::start("sweep");
    let planner = Planner::new(arguments)?;
    let mut sweep = Sweep::new(&arguments.study, planner.axes(), arguments.seeds as usize)?;
    planner.check_seeds()?;
    for key in &arguments.measure {
        sweep = sweep.measure(key);
    }
    if let Some(folder) = &arguments.destination.out {
        sweep = sweep.journal(folder);
    }
    interrupt::end_at_once();
    let outcome = publish::runner(&activity).sweep(&sweep, |point| planner.run_at(point))?;
    arguments.destination.publish(outcome, activity)
}

// The options of one run. Of two that clash, the later counts.
#[derive(Parser)]
#[command(name = "costate", no_binary_name = true, args_override_self = true)]
struct Line {
    #[command(subcommand)]
    command: StudyCommand,
}

/// Parses the options that fall to each point of the sweep, as the command itself would.
struct Planner<'a> {
    arguments: &'a Arguments,
    /// The names of the command's own options.
    known_options: Vec<String>,
}

impl<'a> Planner<'a> {
    fn new(arguments: &'a Arguments) -> Result<Self> {
        let all = Line::command();
        let Some(command) = all.find_subcommand(&arguments.command) else {
            let names = Vec::from_iter(all.get_subcommands().map(clap::Command::get_name));
            let message = format!("`{}` is not a command that runs on a study", arguments.command);
            let help = format!("the choices are `{}`", names.join("`, `"));
            return Err(bad_input(message, Some(&help)));
        };
        let names = command.get_arguments().filter_map(clap::Arg::get_long);
        Ok(Self { arguments, known_options: names.map(String::from).collect() })
    }

    /// The cases, if there are any, make the first axis.
    fn axes(&self) -> Vec<Axis> {
        let Arguments { case, vary, .. } = self.arguments;
        let mut axes = Vec::new();
        if !case.is_empty() {
            axes.push(Axis::new("case", case));
        }
        axes.extend(vary.iter().map(|varied| Axis::new(&varied.name, &varied.values)));
        axes
    }

    /// A free run draws only observations, which a sweep does not keep.
    fn is_seeded(&self) -> bool {
        let has_seed = self.known_options.iter().any(|option| option == "seed");
        has_seed && self.arguments.command != "simulate"
    }

    fn check_seeds(&self) -> Result<()> {
        let Arguments { command, seeds, options, .. } = self.arguments;
        if *seeds > 1 && !self.is_seeded() {
            let message =
                format!("`{command}` draws nothing at random, so it has no use for seeds");
            return Err(bad_input(message, None));
        }
        if *seeds > 1 && options.iter().any(|word| word.starts_with("--seed")) {
            return Err(bad_input("`--seed` would give all the `--seeds` the same one", None));
        }
        Ok(())
    }

    fn options_at(&self, point: &Point) -> Vec<String> {
        let Arguments { case, vary, options, .. } = self.arguments;
        let mut words = Vec::new();
        if self.is_seeded() {
            words.push(format!("--seed={}", point.seed));
        }
        words.extend(options.iter().cloned());
        let mut indices = &point.indices[..];
        if !case.is_empty() {
            words.extend(case[indices[0]].split_whitespace().map(String::from));
            indices = &indices[1..];
        }
        for (Varied { name, values }, &index) in vary.iter().zip(indices) {
            let value = &values[index];
            let option = name.replace('_', "-");
            words.push(if self.known_options.contains(&option) {
                format!("--{option}={value}")
            } else if name.contains('.') {
                format!("--with={name}={value}")
            } else {
                format!("--set={name}={value}")
            });
        }
        words
    }

    fn run_at(&self, point: &Point) -> Result<Run> {
        let Arguments { command, study, .. } = self.arguments;
        let options = self.options_at(point);
        let mut words: Vec<OsString> = vec![command.into(), study.into()];
        words.extend(options.iter().map(OsString::from));
        let line =
            Line::try_parse_from(words).map_err(|error| refusal(command, &options, &error))?;
        let (study, task) = line.command.split();
        // Journals on disk know each run by these very words.
        let identity = format!("{command} {options:?}");
        Ok(internal::identified_by(Run::new(study.reader(), task), identity))
    }
}

/// The first paragraph of the parser's complaint, with the options that caused it.
fn refusal(command: &str, options: &[String], error: &clap::Error) -> Error {
    let text = error.to_string();
    let lines = text.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
    let cause = Vec::from_iter(lines.map(str::trim)).join(" ");
    let help = "`--vary` takes a list such as 10,20,40, or FROM:TO:POINTS, where the last number counts the points";
    bad_input(format!("in `{command} {}`: {cause}", options.join(" ")), Some(help))
}
