//! What every summary says of a study, whether or not its model has a grid.

use costate::results::{Clock, Counts};
use costate::{Scheme, Study};
use serde_json::{Value, json};

use crate::numbers::{counted, significant};
use crate::publish::FORMAT;

pub struct Overview<'a> {
    title: Option<&'a str>,
    /// The state and the unknowns, in words.
    size: String,
    counts: Counts,
    passed_over: usize,
    clock: Option<&'a Clock>,
    times: &'a [f64],
    scheme: Option<Scheme>,
    pub step: f64,
    step_is_automatic: bool,
}

impl<'a> Overview<'a> {
    pub fn of(study: &'a Study) -> costate::Result<Self> {
        macro_rules! of {
            ($problem:expr, $state:expr, $unknowns:expr) => {
                Self {
                    title: study.title(),
                    size: format!("{}, {}", $state, counted($unknowns, "unknown")),
                    counts: $problem.counts(),
                    passed_over: study.lines_passed_over(),
                    clock: study.clock(),
                    times: $problem.times(),
                    scheme: $problem.scheme(),
                    step: $problem.step(),
                    step_is_automatic: $problem.step_is_automatic(),
                }
            };
        }
        if let Some(problem) = study.fields() {
            let cells =
                Vec::from_iter(problem.mesh().sizes().iter().map(usize::to_string)).join(" × ");
            return Ok(of!(
                problem,
                format!(
                    "{} on {cells} cells",
                    counted(problem.signature().states().len(), "field")
                ),
                problem.control_count()
            ));
        }
        let problem = study.problem()?;
        Ok(of!(
            problem,
            counted(problem.signature().states().len(), "state"),
            problem.unknowns().count()
        ))
    }

    /// The keys that every summary has, around the command's `own`.
    pub fn summary(&self, command: &str, step: f64, own: Value, warnings: &[String]) -> Value {
        let Counts { used, missing, outside, .. } = self.counts;
        let mut summary = json!({ "format": FORMAT, "command": command, "title": self.title });
        let last = json!({
            "step": step,
            "step_is_automatic": self.step_is_automatic,
            "scheme": self.scheme.map(|scheme| scheme.to_string()),
            "observations": { "used": used, "missing": missing, "outside": outside, "lines_passed_over": self.passed_over },
            "clock": self.clock.map(|clock| json!({ "origin": clock.date(0.0), "unit": clock.unit(), "calendar": clock.calendar() })),
            "warnings": warnings,
        });
        for (key, value) in [own, last]
            .into_iter()
            .filter_map(|part| if let Value::Object(keys) = part { Some(keys) } else { None })
            .flatten()
        {
            summary[key] = value;
        }
        summary
    }

    pub fn describe(&self, step: f64) -> String {
        let unused = [
            (self.counts.missing, "missing"),
            (self.counts.outside, "outside the window"),
            (
                self.passed_over,
                if self.passed_over == 1 {
                    "line of units or footer passed over"
                } else {
                    "lines of units or footer passed over"
                },
            ),
        ];
        let unused = Vec::from_iter(
            unused
                .iter()
                .filter(|(count, _)| *count > 0)
                .map(|(count, why)| format!("{count} {why}")),
        );
        let unused =
            if unused.is_empty() { String::new() } else { format!(" (and {})", unused.join(", ")) };
        let [start, end] = [self.times[0], self.times[self.times.len() - 1]].map(|time| {
            significant(time, 10)
                + &self.clock.map_or(String::new(), |clock| format!(" ({})", clock.date(time)))
        });
        let scheme = self.scheme.map_or("a map".into(), |scheme| scheme.to_string());
        let chosen = if self.step_is_automatic { " (chosen automatically)" } else { "" };
        let (observations, step) = (counted(self.counts.used, "observation"), significant(step, 6));
        format!(
            "{}, {observations}{unused}. From t = {start} to {end}, by {scheme} with a step of {step}{chosen}.",
            self.size
        )
    }
}
