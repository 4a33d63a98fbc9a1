//! Estimates, budgets and the chi-square test, as a summary shows them.

use costate::results::{ChiSquare, Estimate};
use costate::smoothing::Budget;
use serde_json::{Value, json};

use super::{group, label};
use crate::numbers::{counted, significant, with_sd};
use crate::report::Block;

/// Puts the estimates in the summary, and in a table.
pub fn report(estimates: &[Estimate], summary: &mut Value) -> Option<Block> {
    for Estimate { role, name, guess, value, sd, is_at_bound, .. } in estimates {
        summary[group(*role)][name] =
            json!({ "value": value, "sd": sd, "guess": guess, "at_bound": is_at_bound });
    }
    let rows = estimates.iter().map(|estimate| {
        let [mut value, sd] = with_sd(estimate.value, estimate.sd);
        value += if estimate.is_at_bound { " (at bound)" } else { "" };
        vec![label(estimate.role, &estimate.name), value, sd, significant(estimate.guess, 6)]
    });
    (!estimates.is_empty()).then(|| Block::table(["Unknown", "value", "sd", "guess"], rows))
}

pub fn chi_square_keys(test: &ChiSquare) -> Value {
    json!({
        "statistic": test.statistic,
        "dof": test.dof,
        "p_value": test.p_value,
        "passed": test.passed(),
        "noise_was_fitted": test.noise_was_fitted,
    })
}

pub fn chi_square(test: &ChiSquare) -> String {
    let Some(p) = test.p_value else {
        return "The unknowns use up every observation, so the misfit cannot be tested.".into();
    };
    let verdict = if !test.passed() {
        "the misfit is larger than the errors allow"
    } else if test.noise_was_fitted {
        "it passes, which says little when the noise is fitted too"
    } else if p > 0.999 {
        "the misfit is far below the stated errors, so the error bars may be too wide"
    } else {
        "the misfit agrees with the stated errors"
    };
    let p = match p {
        ..1e-6 => "< 1e-6".into(),
        0.99.. => "> 0.99".into(),
        _ => format!("= {}", significant(p, 2)),
    };
    format!(
        "Chi-square is {} on {} of freedom (p {p}): {verdict}.",
        significant(test.statistic, 4),
        counted(test.dof, "degree")
    )
}

/// The parts of each budget, summed over the window.
pub fn budgets<'a>(
    all: impl Iterator<Item = (&'a str, &'a [Budget])>,
    summary: &mut Value,
) -> Block {
    let mut rows = Vec::new();
    for (estimate, budget) in
        all.flat_map(|(name, own)| own.iter().map(move |budget| (name, budget)))
    {
        let Budget { name, dynamics, forcing, controls, jumps, .. } = budget;
        let parts = [dynamics, forcing, controls, jumps].map(|part| part.iter().sum::<f64>());
        let [dynamics, forcing, controls, jumps] = parts;
        summary["invariants"][name][estimate] = json!({ "dynamics": dynamics, "forcing": forcing, "controls": controls, "jumps": jumps });
        let noise = 1e-9 * parts.iter().map(|part| part.abs()).sum::<f64>();
        let cells = parts.map(|part| significant(if part.abs() > noise { part } else { 0.0 }, 4));
        rows.push([name.clone(), estimate.into()].into_iter().chain(cells).collect::<Vec<_>>());
    }
    rows.sort_by(|a, b| a[0].cmp(&b[0]));
    Block::table(["Change in", "estimate", "dynamics", "known forcing", "controls", "jumps"], rows)
}
