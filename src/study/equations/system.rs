//! A model typed as equations.

use std::ops::Range;
use std::sync::Arc;

use super::expression::{Expression, Variable};
use super::lexer::{self, Kind, Token};
use super::scope::Scope;
use crate::ad::Scalar;
use crate::dynamics::{Cell, Inputs, Mesh, Model, Signature, Stencil};
use crate::error::{Error, Result};
use crate::study::document::{Entry, Passage};

/// The longest that the equations may be.
const MAX_LENGTH: usize = 2_000_000;

/// A model typed in a study.
#[derive(Debug)]
pub(crate) struct Equations {
    pub signature: Signature,
    pub scope: Arc<Scope>,
    rates: Vec<Expression>,
    /// Where each state's equation stands.
    pub places: Vec<Range<usize>>,
}

impl Model for Equations {
    fn signature(&self) -> Signature {
        self.signature.clone()
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, out: &mut [S]) {
        self.scope.evaluate(&self.rates, at, out);
    }
}

impl Stencil for Equations {
    fn signature(&self) -> Signature {
        self.signature.clone()
    }

    fn evaluate<S: Scalar>(&self, at: &Cell<S>, out: &mut [S]) {
        self.scope.evaluate_in_cell(&self.rates, at, &[], out);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Rate,
    Map,
    Helper,
}

/// One equation, with its right side yet to be parsed.
struct Line<'a> {
    form: Form,
    name: &'a str,
    span: Range<usize>,
    /// The equals sign, and all that follows.
    right: Vec<Token<'a>>,
}

impl<'a> Line<'a> {
    fn split(passage: &Passage, mut tokens: Vec<Token<'a>>, axes: &[Entry<'_>]) -> Result<Self> {
        use Kind::{Sign, Word};
        let whole = tokens[0].span.start..tokens[tokens.len() - 1].span.end;
        let Some(equals) = tokens.iter().position(|token| token.kind == Sign("=")) else {
            let error = passage.refuse(whole, "this line is not an equation");
            return Err(error.with_help("write each equation whole on one line, as in `x' = -k*x`"));
        };
        let right = tokens.split_off(equals);
        let mut left: Vec<_> = tokens.iter().map(|token| token.kind).collect();
        let names = axes.iter().flat_map(|axis| [Sign(","), Word(axis.key)]).skip(1);
        let cell = Vec::from_iter([Sign("[")].into_iter().chain(names).chain([Sign("]")]));
        if let Some(start) = left
            .windows(cell.len())
            .position(|part| part == cell)
            .filter(|start| *start > 0 && !axes.is_empty())
        {
            left.drain(start..start + cell.len());
        }
        let (form, position, name) = match left[..] {
            [Word(name)] => (Form::Helper, 0, name),
            [Word(name), Sign("'")] => (Form::Rate, 0, name),
            [Word("next"), Sign("("), Word(name), Sign(")")] => (Form::Map, 2, name),
            _ => {
                let help = match left[..] {
_ if left.contains(&Sign("[")) => "name the axes of `grid` in order, as in `x[i]' = …` with `grid = { i = 40 }`".into(),
                    [Word(name), Sign("'"), Sign("'")] => format!("split it in two: `{name}' = v` and `v' = …`"),
                    [Word(name), Sign("/"), Word("dt")] if name.len() > 1 && name.starts_with('d') => format!("write `{}' = …`", &name[1..]),
                    _ => "write `x' = …` for a rate, `next(x) = …` for a map, or `name = …` for a helper".into(),
                };
                return Err(passage
                    .refuse(
                        whole.start..right[0].span.end,
                        "this cannot be the left side of an equation",
                    )
                    .with_help(help));
            }
        };
        Ok(Self { form, name, span: tokens[position].span.clone(), right })
    }
}

impl Equations {
    /// Parses `equations`, which may use the study's `forcing` and `parameters`.
    pub(crate) fn parse(
        equations: &Entry<'_>,
        forcing: &[Entry<'_>],
        parameters: &[Entry<'_>],
        axes: &[Entry<'_>],
        mesh: Option<&Mesh>,
    ) -> Result<Self> {
        let passage = equations.passage()?;
        if passage.text.chars().count() > MAX_LENGTH {
            return Err(Error::input(format!(
                "the equations are over the limit of {MAX_LENGTH} characters"
            ))
            .with_help("write them once, for a `grid`")
            .at(equations.key_place()));
        }
        let mut lines = Vec::new();
        let mut start = 0;
        for text in passage.text.split('\n') {
            let tokens = lexer::tokens(&passage, start..start + text.len())?;
            start += text.len() + 1;
            if !tokens.is_empty() {
                lines.push(Line::split(&passage, tokens, axes)?);
            }
        }
        let (helpers, states): (Vec<_>, Vec<_>) =
            lines.iter().partition(|line| line.form == Form::Helper);
        let Some(form) = states.first().map(|line| line.form) else {
            return Err(equations
                .refuse("the equations have no state")
                .with_help("write `x' = …` for a rate, or `next(x) = …` for a map"));
        };
        if let Some(odd) = states.iter().find(|line| line.form != form) {
            let error = passage.refuse(odd.span.clone(), "a model cannot mix rates and maps");
            return Err(
                error.with_help("write every state as `x' = …`, or every state as `next(x) = …`")
            );
        }

        let mut scope = Scope::default();
        scope.declare_axes(axes, mesh)?;
        for (lines, kind) in
            [(&states, Variable::State as fn(usize) -> Variable), (&helpers, Variable::Helper)]
        {
            for (index, line) in lines.iter().enumerate() {
                scope.declare(line.name, kind(index), || passage.place(line.span.clone()))?;
            }
        }
        for (entries, kind) in [
            (forcing, Variable::Forcing as fn(usize) -> Variable),
            (parameters, Variable::Parameter),
        ] {
            for (index, entry) in entries.iter().enumerate() {
                scope.declare(entry.key, kind(index), || entry.key_place())?;
            }
        }
        scope.note_fields(forcing.iter().chain(parameters));
        let parse = |lines: &[&Line<'_>], scope: &Scope| -> Result<Vec<_>> {
            lines
                .iter()
                .map(|line| {
                    Expression::parse(&passage, &line.right[1..], line.right[0].span.clone(), scope)
                })
                .collect()
        };
        scope.helpers = in_order_of_use(parse(&helpers, &scope)?).map_err(|index| {
            let Line { name, span, .. } = helpers[index];
            let error =
                passage.refuse(span.clone(), format!("`{name}` is defined in terms of itself"));
            error.with_help(format!("if it is a state, write `{name}' = …` or `next({name}) = …`"))
        })?;

        let names = states.iter().map(|line| line.name);
        let signature =
            if form == Form::Map { Signature::map(names) } else { Signature::rate(names) };
        Ok(Self {
            signature: signature
                .with_forcing(forcing.iter().map(|entry| entry.key))
                .with_parameters(parameters.iter().map(|entry| entry.key)),
            rates: parse(&states, &scope)?,
            places: states.iter().map(|line| line.span.clone()).collect(),
            scope: Arc::new(scope),
        })
    }
}

/// Sorts helpers so that each follows those it uses. The error is a helper that lies on a cycle.
fn in_order_of_use(helpers: Vec<Expression>) -> Result<Vec<(usize, Expression)>, usize> {
    let uses = |index: usize| {
        helpers[index].variables().filter_map(|variable| match variable {
            Variable::Helper(used) => Some(used),
            _ => None,
        })
    };
    let mut is_begun = vec![false; helpers.len()];
    let mut is_done = vec![false; helpers.len()];
    let mut sorted = Vec::new();
    let mut pending = Vec::from_iter((0..helpers.len()).rev());
    while let Some(&index) = pending.last() {
        if !is_begun[index] {
            is_begun[index] = true;
            for used in uses(index).filter(|&used| !is_done[used]) {
                if is_begun[used] {
                    return Err(used);
                }
                pending.push(used);
            }
            continue;
        }
        pending.pop();
        if !std::mem::replace(&mut is_done[index], true) {
            sorted.push((index, helpers[index].clone()));
        }
    }
    Ok(sorted)
}
