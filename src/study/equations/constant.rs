//! A number that may be written as an expression.

use super::expression::Variable;
use super::scope::Scope;
use crate::error::Result;
use crate::study::document::Entry;

/// A number, or an expression without names such as `"8/3"` or `"2*pi"`.
pub(crate) fn constant(entry: &Entry<'_>) -> Result<f64> {
    if !entry.is_text() {
        return entry.number();
    }
    let help = "only numbers and `pi` may stand here; put anything else in a helper equation";
    let expression = Scope::default().parse(entry).map_err(|error| error.with_help(help))?;
    if expression.variables().any(|variable| variable != Variable::Pi) {
        return Err(entry.expected("a constant").with_help(help));
    }
    Ok(expression.evaluate(|_, _| std::f64::consts::PI, &mut Vec::new()))
}
