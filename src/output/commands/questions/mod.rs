//! The commands that ask about one number of a run.

pub mod impact;
pub mod maps;
pub mod place;
pub mod sensitivity;

use super::optimiser::{self, OptimiserSettings};
use super::{About, texts};
use crate::fields::{FieldFit, FieldProblem, FieldQuantity, Mesh, When};
use crate::fitting::Method;
use crate::output::monitor::Monitor;
use crate::output::named::Named;
use crate::output::numbers::significant;
use crate::output::report::Block;
use crate::{Error, Result, Signature, Study};

/// A time is that of a step if it is within this share of a step from it.
const SAME_TIME: f64 = 1e-6;

/// One number that depends on a run. An expression is of the states, forcing, parameters and `t`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Quantity {
    /// The cost.
    #[default]
    Cost,
    /// An expression at one time.
    At {
        /// The expression.
        expression: String,
        /// The time, or `None` for the end of the window.
        time: Option<f64>,
    },
    /// The mean of an expression over the window.
    Mean {
        /// The expression.
        expression: String,
    },
}

impl Quantity {
    fn expression(&self) -> Option<&str> {
        match self {
            Self::Cost => None,
            Self::At { expression, .. } | Self::Mean { expression } => Some(expression),
        }
    }

    /// The last of the `nodes`, unless it has a time of its own.
    fn time(&self, nodes: &[f64]) -> Result<f64> {
        let start = nodes[0];
        let end = nodes[nodes.len() - 1];
        match *self {
            Self::At { time: Some(time), .. } if (start..=end).contains(&time) => Ok(time),
            Self::At { time: Some(time), .. } => Err(Error::input(format!(
                "--at {time} lies outside the window, which runs from {start} to {end}"
            ))),
            _ => Ok(end),
        }
    }

    fn when(&self) -> When {
        match *self {
            Self::At { time: Some(time), .. } => When::At(time),
            Self::Mean { .. } => When::Mean,
            _ => When::End,
        }
    }

    fn in_words(&self, time: f64) -> String {
        match self {
            Self::Cost => "the cost".into(),
            Self::At { expression, .. } => {
                format!("`{expression}` at t = {}", significant(time, 10))
            }
            Self::Mean { expression } => format!("the mean of `{expression}`"),
        }
    }
}

/// A warning that says between which of the `nodes` a time lies, unless it is that of one.
fn between_steps(nodes: &[f64], time: f64, signature: &Signature) -> Result<Option<String>> {
    let later = nodes.partition_point(|node| *node < time);
    let (Some(&before), Some(&after)) = (nodes[..later].last(), nodes.get(later)) else {
        return Ok(None);
    };
    if (time - before).min(after - time) <= SAME_TIME * (after - before) {
        return Ok(None);
    }
    let [before, after] = [before, after].map(|node| significant(node, 10));
    let between = format!("--at {time} lies between the steps at {before} and {after}");
    if signature.is_map() {
        return Err(Error::input(between + ", where a map has no state"));
    }
    Ok(Some(between + ", so the expression is interpolated between them"))
}

fn heading(about: About, what: &str, value: f64) -> Block {
    Block::Text(format!(
        "At the {about}, {what} is {}. These are its slopes.",
        significant(value, 7)
    ))
}

/// A table of the slopes in the parameters and in a steady change of each forcing, if there are any.
fn lasting_slopes<'a>(
    parameters: impl Iterator<Item = (&'a str, &'a f64)>,
    forcing: impl Iterator<Item = (&'a str, &'a f64)>,
) -> Option<Block> {
    let parameters = parameters.map(|(name, slope)| (name.to_owned(), slope));
    let forcing = forcing.map(|(name, slope)| (format!("a steady change of {name}"), slope));
    let rows = Vec::from_iter(
        parameters.chain(forcing).map(|(name, slope)| vec![name, significant(*slope, 6)]),
    );
    (!rows.is_empty()).then(|| Block::table(["In", "slope"], rows))
}

/// A question about a model with a grid, and the fit that it is asked of, if any.
struct Asked {
    /// It is `None` for the cost.
    quantity: Option<FieldQuantity>,
    what: String,
    fit: Option<FieldFit>,
    warnings: Vec<String>,
    failure: Option<String>,
}

impl Asked {
    /// It fits only if there is an `optimiser`, by incremental 4D-Var unless that names another method.
    fn new(
        study: &Study,
        problem: &FieldProblem,
        of: &Quantity,
        optimiser: Option<&OptimiserSettings>,
        monitor: &Monitor,
    ) -> Result<Self> {
        let quantity = of.expression().map(|own| study.field_quantity(own)).transpose()?;
        let time = of.time(problem.times())?;
        let fit = |settings: &OptimiserSettings| {
            let mut fitter = settings.fitter(monitor)?.draws(0);
            if settings.method == Method::default()
                && settings.start.is_none()
                && settings.nudge.is_none()
            {
                fitter = fitter.method(Method::Incremental);
            }
            fitter.fit_fields(problem)
        };
        let fit = optimiser.map(fit).transpose()?;
        let nodes = fit.as_ref().map_or(problem, |fit| &fit.problem).times();
        let mut warnings = match &fit {
            Some(fit) => texts(&fit.warnings),
            None => texts(&optimiser::of_steps(&problem.simulate(&problem.guess())?.warnings)),
        };
        warnings.extend(between_steps(nodes, time, problem.signature())?);
        let failure = fit.as_ref().and_then(|fit| optimiser::failure(fit.converged(), fit.stop));
        Ok(Self { quantity, what: of.in_words(time), fit, warnings, failure })
    }
}

/// The same for a command that needs a grid, an expression and a fit.
struct AskedOfFit {
    quantity: FieldQuantity,
    what: String,
    fit: FieldFit,
    warnings: Vec<String>,
    failure: Option<String>,
}

impl AskedOfFit {
    fn new(
        command: &str,
        study: &Study,
        of: &Quantity,
        optimiser: &OptimiserSettings,
        monitor: &Monitor,
    ) -> Result<Self> {
        let needs = |what: &str| Error::input(format!("`{command}` needs {what}"));
        let problem = study.fields().ok_or_else(|| needs("a model with a grid"))?;
        let needs_expression = || needs("an expression, from --of");
        of.expression().ok_or_else(needs_expression)?;
        match Asked::new(study, problem, of, Some(optimiser), monitor)? {
            Asked { quantity: Some(quantity), what, fit: Some(fit), warnings, failure } => {
                Ok(Self { quantity, what, fit, warnings, failure })
            }
            _ => Err(needs_expression()),
        }
    }
}

/// A `position` in cells, by the names and in the units of the coordinates.
fn in_coordinates(mesh: &Mesh, position: impl IntoIterator<Item = f64>) -> Named<f64> {
    let along =
        |(axis, cells): (usize, f64)| (mesh.name_of_axis(axis), mesh.coordinate_at(axis, cells));
    position.into_iter().enumerate().map(along).collect()
}

fn axis_names(mesh: &Mesh) -> impl Iterator<Item = &str> {
    (0..mesh.axes().len()).map(|axis| mesh.name_of_axis(axis))
}
