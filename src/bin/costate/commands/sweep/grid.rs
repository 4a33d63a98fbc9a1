//! The runs of a sweep, each as a command line.

use std::path::PathBuf;

use clap::{CommandFactory, Parser};

use super::Arguments;
use crate::commands::StudyCommand;
use crate::failure::Failure;
use crate::numbers::significant;
use crate::{landscape, provenance};

const MOST_RUNS: usize = 1_000_000;

#[derive(Parser)]
#[command(name = "costate", no_binary_name = true, args_override_self = true)]
struct Line {
    #[command(subcommand)]
    command: StudyCommand,
}

#[derive(Clone)]
pub struct Axis {
    pub name: String,
    pub values: Vec<String>,
}

impl Axis {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (name, values) =
            text.split_once('=').ok_or("write it as `members=10,20,40` or `inflation=1:1.1:6`")?;
        let values =
            match Vec::from_iter(values.split(':').map(|part| part.trim().parse::<f64>()))[..] {
                [Ok(from), Ok(to), Ok(points)]
                    if (2.0..=1e4).contains(&points) && points.fract() == 0.0 =>
                {
                    landscape::evenly([from, to], points as usize)
                        .into_iter()
                        .map(|value| significant(value, 12))
                        .collect()
                }
                [Ok(_), Ok(_), ..] => {
                    return Err("a range is FROM:TO:POINTS, with 2 to 10000 points".into());
                }
                _ => values.split(',').map(|value| value.trim().into()).collect(),
            };
        Ok(Self { name: name.trim().trim_start_matches('-').into(), values })
    }
}

/// A *setting* has one value of each axis, and a *run* is a setting with a seed. The last axis changes fastest.
pub struct Grid<'a> {
    pub arguments: &'a Arguments,
    pub axes: Vec<Axis>,
    /// The command's own options.
    options: Vec<String>,
    pub settings: usize,
}

impl<'a> Grid<'a> {
    pub fn new(arguments: &'a Arguments) -> Result<Self, Failure> {
        let all = Line::command();
        let command = all.find_subcommand(&arguments.command).ok_or_else(|| {
            let names =
                Vec::from_iter(all.get_subcommands().map(clap::Command::get_name)).join("`, `");
            Failure::input(format!("`{}` is not a command that runs on a study", arguments.command))
                .with_help(&format!("the choices are `{names}`"))
        })?;
        let options = Vec::from_iter(
            command.get_arguments().filter_map(|option| option.get_long().map(String::from)),
        );
        let cases = (!arguments.case.is_empty())
            .then(|| Axis { name: "case".into(), values: arguments.case.clone() });
        let axes = Vec::from_iter(cases.into_iter().chain(arguments.vary.iter().cloned()));
        let settings =
            axes.iter().fold(1_usize, |count, axis| count.saturating_mul(axis.values.len()));
        let grid = Self { arguments, axes, options, settings };
        if settings.saturating_mul(grid.seeds()) > MOST_RUNS {
            return Err(Failure::input(format!("a sweep may have up to {MOST_RUNS} runs")));
        } else if grid.seeds() > 1 && !grid.is_seeded() {
            return Err(Failure::input(format!(
                "`{}` draws nothing at random, so it has no use for seeds",
                arguments.command
            )));
        } else if grid.seeds() > 1
            && arguments.options.iter().any(|word| word.starts_with("--seed"))
        {
            return Err(Failure::input(
                "`--seed` would give all the `--seeds` the same one".into(),
            ));
        } else if let Some(index) = (1..grid.axes.len()).find(|&index| {
            grid.axes[..index].iter().any(|other| other.name == grid.axes[index].name)
        }) {
            return Err(Failure::input(format!("`{}` is varied twice", grid.axes[index].name)));
        }
        Ok(grid)
    }

    pub fn seeds(&self) -> usize {
        self.arguments.seeds as usize
    }

    /// A free run draws only observations, which a sweep does not keep.
    fn is_seeded(&self) -> bool {
        self.options.iter().any(|option| option == "seed") && self.arguments.command != "simulate"
    }

    /// The value of each axis.
    pub fn values(&self, mut setting: usize) -> Vec<&str> {
        let mut values = vec![""; self.axes.len()];
        for (value, axis) in values.iter_mut().zip(&self.axes).rev() {
            (*value, setting) =
                (&axis.values[setting % axis.values.len()], setting / axis.values.len());
        }
        values
    }

    /// The options of a run. Of two that clash, the later counts.
    fn options(&self, run: usize) -> Vec<String> {
        let mut words =
            Vec::from_iter(self.is_seeded().then(|| format!("--seed={}", run % self.seeds())));
        words.extend(self.arguments.options.iter().cloned());
        for (index, (Axis { name, .. }, value)) in
            self.axes.iter().zip(self.values(run / self.seeds())).enumerate()
        {
            match name.replace('_', "-") {
                _ if index == 0 && !self.arguments.case.is_empty() => {
                    words.extend(value.split_whitespace().map(String::from))
                }
                option if self.options.contains(&option) => {
                    words.push(format!("--{option}={value}"))
                }
                _ => words.push(format!(
                    "--{}={name}={value}",
                    if name.contains('.') { "with" } else { "set" }
                )),
            }
        }
        words
    }

    pub fn command(&self, run: usize) -> Result<StudyCommand, Failure> {
        let (first, options) = (
            [self.arguments.command.clone().into(), self.arguments.study.clone().into_os_string()],
            self.options(run),
        );
        Line::try_parse_from(first.into_iter().chain(options.iter().map(Into::into)))
            .map(|line| line.command)
            .map_err(|error| {
                let text = error.to_string();
                let cause = Vec::from_iter(
                    text.trim_start_matches("error: ")
                        .lines()
                        .take_while(|line| !line.is_empty())
                        .map(str::trim),
                );
                Failure::input(format!(
                    "in `{} {}`: {}",
                    self.arguments.command,
                    options.join(" "),
                    cause.join(" "))).with_help("`--vary` takes a list such as 10,20,40, or FROM:TO:POINTS, where the last number counts the points")
})
    }

    /// The files that the runs read, and for each run a checksum of all that it depends on. It is an error if a
    /// command line is wrong, or if the study cannot be read at any setting.
    pub fn keys(&self) -> Result<(Vec<PathBuf>, Vec<String>), Failure> {
        let (mut all, mut keys, mut first_failure) = (Vec::new(), Vec::new(), None);
        for setting in 0..self.settings {
            let files = self
                .command(setting * self.seeds())?
                .job()
                .files()
                .map_err(|failure| first_failure.get_or_insert(failure))
                .unwrap_or_default();
            let inputs = format!(
                "{} {:?}",
                env!("CARGO_PKG_VERSION"),
                Vec::from_iter(files.iter().map(|file| provenance::checksum(file)))
            );
            let runs = (0..self.seeds()).map(|seed| self.options(setting * self.seeds() + seed));
            keys.extend(runs.map(|options| {
                provenance::digest(
                    format!("{inputs} {} {options:?}", self.arguments.command).as_bytes(),
                )
            }));
            all.extend(Vec::from_iter(files.into_iter().filter(|file| !all.contains(file))));
        }
        first_failure.filter(|_| all.is_empty()).map_or(Ok((all, keys)), Err)
    }
}
