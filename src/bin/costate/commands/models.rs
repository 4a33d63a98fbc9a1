//! `costate models`.

use clap::Args;
use costate::fields::Stencil;
use costate::models::{Builtin, BuiltinStencil};
use costate::{Model, Signature};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::numbers::significant;
use crate::output;
use crate::publish::FORMAT;

/// A model with more equations than this is abridged.
const MOST_LINES: usize = 8;

#[derive(Args)]
pub struct Arguments {
    /// Print the list as JSON
    #[arg(long)]
    json: bool,
}

struct Listed {
    name: &'static str,
    description: &'static str,
    equations: String,
    signature: Signature,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let states = Builtin::all().iter().map(|model| Listed {
        name: model.name(),
        description: model.description(),
        equations: model.equations(),
        signature: model.signature(),
    });
    let fields = BuiltinStencil::all().iter().map(|model| Listed {
        name: model.name(),
        description: model.description(),
        equations: model.equations().into(),
        signature: model.signature(),
    });
    let models = Vec::from_iter(states.chain(fields));
    let models = models.iter();
    if arguments.json {
        let list = json!({ "format": FORMAT, "models": models.map(as_json).collect::<Vec<_>>() });
        return output::print(&format!("{list:#}\n"));
    }
    let list: String = models.map(as_text).collect();
    output::print(&format!(
        "{list}Use one with `builtin = \"NAME\"` under [model], in place of `equations`.\n"
    ))
}

fn defaults(model: &Listed) -> Vec<(String, f64)> {
    let signature = &model.signature;
    signature
        .parameters()
        .iter()
        .cloned()
        .zip(signature.defaults().unwrap_or_default().iter().copied())
        .collect()
}

fn as_json(model: &Listed) -> Value {
    json!({
        "name": model.name,
        "description": model.description,
        "equations": model.equations,
        "states": model.signature.states(),
        "forcing": model.signature.forcing(),
        "parameters": Value::from_iter(defaults(model)),
    })
}

fn as_text(model: &Listed) -> String {
    let mut lines: Vec<_> = model.equations.lines().map(String::from).collect();
    if lines.len() > MOST_LINES {
        let count = lines.len();
        lines.splice(2..count - 1, [format!("… and {} more, which --json lists", count - 3)]);
    }
    let parameters: Vec<_> = defaults(model)
        .iter()
        .map(|(name, value)| format!("{name} = {}", significant(*value, 6)))
        .collect();
    lines
        .extend((!parameters.is_empty()).then(|| format!("parameters: {}", parameters.join(", "))));
    match model.signature.forcing() {
        [] => (),
        [first, _, _, .., last] => {
            lines.push(format!("forcing: {first} to {last} (zero unless set)"))
        }
        all => lines.push(format!("forcing: {} (zero unless set)", all.join(", "))),
    }
    format!("{}: {}\n    {}\n\n", model.name, model.description, lines.join("\n    "))
}
