//! Estimates and their chi-square test, as a summary shows them.

use costate::{ChiSquare, Estimate};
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
