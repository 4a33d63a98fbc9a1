//! What every summary says of a study, whether or not its model has a grid.

use serde::Serialize;

use super::numbers::{counted, significant};
use crate::results::{Counts, Steps};
use crate::{Result, Study};

/// What every summary of a study says, whatever the command.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StudySummary {
    /// The study's title. In a summary's JSON it stands before the command's own keys.
    #[serde(skip)]
    pub title: Option<String>,
    /// The time step that was used or, if they were unequal, the longest.
    pub step: f64,
    /// How many steps there were, and how unequal.
    pub steps: StepCounts,
    /// Whether the study left the step to be chosen.
    pub step_is_automatic: bool,
    /// The time scheme, which a map does not have.
    pub scheme: Option<String>,
    /// How many values were read.
    pub observations: ObservationCounts,
    /// How the model's time stands to dates, if the study has any.
    pub clock: Option<ClockSummary>,
}

/// The steps from the window's start to its end.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StepCounts {
    /// How many there are. Each part of a split step counts as one.
    pub count: usize,
    /// The length of the shortest.
    pub shortest: f64,
    /// Whether they are equal, but where a time that is known in advance splits one.
    pub equal: bool,
}

/// How many values of the data were used, and how many were not.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ObservationCounts {
    /// Those that were used.
    pub used: usize,
    /// Those that are missing.
    pub missing: usize,
    /// Those outside the window, or outside the grid.
    pub outside: usize,
    /// The lines below the tables' headers that are units, footers, or rows that are comments or empty.
    pub lines_passed_over: usize,
}

/// How the model's time stands to dates.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ClockSummary {
    /// The date at t = 0.
    pub origin: String,
    /// The unit of t.
    pub unit: String,
    /// The calendar, by its name in the CF conventions.
    pub calendar: String,
}

/// What a problem with a grid and one without have in common.
pub struct Overview<'a> {
    study: &'a Study,
    /// The state, in words.
    state: String,
    unknowns: usize,
    counts: Counts,
    times: &'a [f64],
    step_is_automatic: bool,
    /// The steps before any command changes them.
    pub steps: Steps,
    /// The names of the states or the fields.
    pub states: &'a [String],
}

impl<'a> Overview<'a> {
    pub fn of(study: &'a Study) -> Result<Self> {
        macro_rules! overview {
            ($problem:expr, $state:expr, $unknowns:expr) => {
                Self {
                    study,
                    state: $state,
                    unknowns: $unknowns,
                    counts: $problem.counts(),
                    times: $problem.times(),
                    step_is_automatic: $problem.step_is_automatic(),
                    steps: $problem.steps(),
                    states: $problem.signature().states(),
                }
            };
        }
        if let Some(problem) = study.fields() {
            let fields = counted(problem.signature().states().len(), "field");
            let sizes = Vec::from_iter(problem.mesh().sizes().iter().map(usize::to_string));
            let land = problem.mesh().land().count();
            let land = if land > 0 { format!(" ({land} of them land)") } else { String::new() };
            let state = format!("{fields} on {} cells{land}", sizes.join(" × "));
            return Ok(overview!(problem, state, problem.unknown_count()));
        }
        let problem = study.problem()?;
        let state = counted(problem.signature().states().len(), "state");
        Ok(overview!(problem, state, problem.unknowns().count()))
    }

    /// For a run that took these `steps`.
    pub fn summary(&self, steps: Steps) -> StudySummary {
        let Counts { used, missing, outside, .. } = self.counts;
        let lines_passed_over = self.study.lines_passed_over();
        StudySummary {
            title: self.study.title().map(String::from),
            step: steps.step,
            steps: StepCounts {
                count: steps.count,
                shortest: steps.shortest,
                equal: steps.are_equal,
            },
            step_is_automatic: self.step_is_automatic,
            scheme: steps.scheme.map(|scheme| scheme.to_string()),
            observations: ObservationCounts { used, missing, outside, lines_passed_over },
            clock: self.study.clock().map(|clock| ClockSummary {
                origin: clock.date(0.0),
                unit: clock.unit().into(),
                calendar: clock.calendar().into(),
            }),
        }
    }

    /// The same in words.
    pub fn describe(&self, steps: Steps) -> String {
        let unknowns = counted(self.unknowns, "unknown");
        let observations = counted(self.counts.used, "observation") + &self.unused();
        let start = self.moment(self.times[0]);
        let end = self.moment(self.times[self.times.len() - 1]);
        let scheme = steps.scheme.map_or("a map".into(), |scheme| scheme.to_string());
        let step = if steps.are_equal {
            format!("a step of {}", significant(steps.step, 6))
        } else {
            format!(
                "{} steps of {} to {}",
                steps.count,
                significant(steps.shortest, 3),
                significant(steps.step, 3)
            )
        };
        let chosen = if self.step_is_automatic { " (chosen automatically)" } else { "" };
        format!(
            "{}, {unknowns}, {observations}. From t = {start} to {end}, by {scheme} with {step}{chosen}.",
            self.state
        )
    }

    /// A time, with its date if it has one.
    fn moment(&self, time: f64) -> String {
        match self.study.clock() {
            Some(clock) => format!("{} ({})", significant(time, 10), clock.date(time)),
            None => significant(time, 10),
        }
    }

    /// What the data hold beside the observations, in brackets.
    fn unused(&self) -> String {
        let mut kinds = Vec::new();
        if self.counts.missing > 0 {
            kinds.push(format!("{} missing", self.counts.missing));
        }
        let Counts { outside, off_grid, .. } = self.counts;
        for (count, what) in [(outside - off_grid, "window"), (off_grid, "grid")] {
            kinds.extend((count > 0).then(|| format!("{count} outside the {what}")));
        }
        if self.study.lines_passed_over() > 0 {
            let lines = counted(self.study.lines_passed_over(), "line");
            kinds.push(format!("{lines} passed over"));
        }
        if kinds.is_empty() { String::new() } else { format!(" (and {})", kinds.join(", ")) }
    }
}
