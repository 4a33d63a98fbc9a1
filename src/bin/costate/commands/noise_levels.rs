//! The noise levels that a run estimated.

use costate::Problem;
use costate::results::Comparison;
use serde_json::Value;

use crate::numbers::significant;
use crate::report::Block;

/// Puts the estimated noise of each series and each estimated model error in the summary, and in a
/// table. Where a state has the name of such a series, its model error goes by `NAME_model_error`.
pub fn report(problem: &Problem, series: &[Comparison], summary: &mut Value) -> Option<Block> {
    let series = series.iter().filter_map(|series| {
        Some((series.name.clone(), "observations", problem.estimated_sd(&series.name)?))
    });
    let states = problem.signature().states().iter().filter_map(|state| {
        let suffix = if problem.estimated_sd(state).is_some() { "_model_error" } else { "" };
        Some((format!("{state}{suffix}"), "the model", problem.estimated_model_error(state)?))
    });
    let mut rows = Vec::new();
    for (name, source, sd) in series.chain(states) {
        summary["estimated_sd"][&name] = sd.into();
        rows.push(vec![name, source.into(), significant(sd, 4)]);
    }
    (!rows.is_empty()).then(|| Block::table(["Noise", "in", "estimated sd"], rows))
}
