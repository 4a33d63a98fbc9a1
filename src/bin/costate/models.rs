//! `costate models`.

use clap::Args;
use costate::fields::Stencil;
use costate::models::{Builtin, BuiltinStencil};
use costate::output::internal::{FORMAT, significant};
use costate::output::summary::Named;
use costate::{Model, Result, Signature};
use serde::Serialize;

use crate::publish::print;

/// A model with more equations than this is abridged.
const MOST_LINES: usize = 8;

#[derive(Args)]
pub struct Arguments {
    /// Print the list as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct List {
    format: u32,
    models: Vec<Listed>,
}

#[derive(Serialize)]
struct Listed {
    name: &'static str,
    description: &'static str,
    equations: String,
    states: Vec<String>,
    forcing: Vec<String>,
    /// The default of each.
    parameters: Named<f64>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let mut models = Vec::new();
    for model in Builtin::all() {
        let equations = model.equations();
        models.push(Listed::new(model.name(), model.description(), equations, &model.signature()));
    }
    for model in BuiltinStencil::all() {
        let equations = model.equations().into();
        models.push(Listed::new(model.name(), model.description(), equations, &model.signature()));
    }
    if arguments.json {
        let list = serde_json::to_string_pretty(&List { format: FORMAT, models });
        return print(&(list.unwrap_or_default() + "\n"));
    }
    let list: String = models.iter().map(Listed::text).collect();
    print(&format!(
        "{list}Use one with `builtin = \"NAME\"` under [model], in place of `equations`.\n"
    ))
}

impl Listed {
    fn new(
        name: &'static str,
        description: &'static str,
        equations: String,
        signature: &Signature,
    ) -> Self {
        let defaults = signature.defaults().unwrap_or_default().iter().copied();
        Self {
            name,
            description,
            equations,
            states: signature.states().into(),
            forcing: signature.forcing().into(),
            parameters: signature.parameters().iter().zip(defaults).collect(),
        }
    }

    fn text(&self) -> String {
        let mut lines: Vec<_> = self.equations.lines().map(String::from).collect();
        if lines.len() > MOST_LINES {
            let count = lines.len();
            lines.splice(2..count - 1, [format!("… and {} more, which --json lists", count - 3)]);
        }

        let assignment =
            |(name, value): (&str, &f64)| format!("{name} = {}", significant(*value, 6));
        let parameters = Vec::from_iter(self.parameters.iter().map(assignment));
        if !parameters.is_empty() {
            lines.push(format!("parameters: {}", parameters.join(", ")));
        }
        match &self.forcing[..] {
            [] => (),
            [first, _, _, .., last] => {
                lines.push(format!("forcing: {first} to {last} (zero unless set)"))
            }
            all => lines.push(format!("forcing: {} (zero unless set)", all.join(", "))),
        }
        format!("{}: {}\n    {}\n\n", self.name, self.description, lines.join("\n    "))
    }
}
