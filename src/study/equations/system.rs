//! A model typed as equations, and the names that a study's expressions may use.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use super::expression::{Expression, Names, Variable};
use super::lexer;
use super::lexer::{Kind, Token};
use crate::ad::{Scalar, Traced};
use crate::dynamics::{Cell, Inputs, MAX_REACH, Mesh, Model, Offset, Signature, Stencil};
use crate::error::{Error, Place, Result, nearest};
use crate::study::document::{Entry, Passage};

/// The longest that the equations may be.
const MAX_LENGTH: usize = 2_000_000;

/// The names of a study, and the helper equations behind some of them.
#[derive(Debug, Default)]
pub(crate) struct Scope {
    variables: HashMap<String, Variable>,
    /// In the order of declaration, so that suggestions do not vary from run to run.
    names: Vec<String>,
    /// Each helper's position and expression, after those that it uses.
    helpers: Vec<(usize, Expression)>,
    axes: Vec<String>,
    /// The names that the grid gives, unless the study has its own use for them.
    of_grid: Vec<(String, Variable)>,
}

impl Names for Scope {
    fn find(&self, name: &str) -> Option<Variable> {
        let of_grid =
            || self.of_grid.iter().find(|(own, _)| own == name).map(|(_, variable)| *variable);
        self.variables.get(name).copied().or_else(of_grid).or(match name {
            "t" => Some(Variable::Time),
            "pi" | "π" => Some(Variable::Pi),
            _ => self
                .axes
                .iter()
                .position(|axis| name.strip_prefix('n') == Some(axis))
                .map(Variable::Cells),
        })
    }

    fn axes(&self) -> &[String] {
        &self.axes
    }

    fn missing(&self, name: &str) -> Error {
        let names = self.names.iter().chain(self.of_grid.iter().map(|(name, _)| name));
        let known: Vec<_> = names.map(String::as_str).chain(["t", "pi"]).collect();
        Error::input(format!("unknown name `{name}`")).with_help(
            match (nearest(name, &known), name) {
                (Some(near), _) => format!("did you mean `{near}`?"),
                (None, "e") => {
                    "write `exp(x)` for a power of e, or add `e` under [parameters]".into()
                }
                (None, "mask") if !self.axes.is_empty() => "give [model] a `mask`".into(),
                (None, "time") => "the time is `t`".into(),
                (None, _) => format!("add `{name}` under [parameters], or give it an equation"),
            },
        )
    }
}

impl Scope {
    /// The names of a model that is not typed.
    pub(crate) fn of(signature: &Signature) -> Self {
        let mut scope = Self::default();
        let kinds: [fn(usize) -> Variable; 3] =
            [Variable::State, Variable::Forcing, Variable::Parameter];
        for (names, kind) in
            [signature.states(), signature.forcing(), signature.parameters()].into_iter().zip(kinds)
        {
            for (index, name) in names.iter().enumerate() {
                scope.names.push(name.clone());
                scope.variables.insert(name.clone(), kind(index));
            }
        }
        scope
    }

    /// Declares the `axes` of a grid, and the coordinates and the mask of its `mesh`.
    pub(crate) fn declare_axes(&mut self, axes: &[Entry<'_>], mesh: Option<&Mesh>) -> Result<()> {
        let coordinate =
            |axis: usize| Some((mesh?.coordinate(axis)?.name().into(), Variable::Coordinate(axis)));
        self.of_grid = (0..axes.len()).filter_map(coordinate).collect();
        self.of_grid
            .extend(mesh.filter(|mesh| mesh.has_mask()).map(|_| ("mask".into(), Variable::Mask)));
        self.axes = axes.iter().map(|axis| axis.key.into()).collect();
        axes.iter().enumerate().try_for_each(|(index, axis)| {
            self.declare(axis.key, Variable::Index(index), || axis.key_place())
        })
    }

    pub(crate) fn declare(
        &mut self,
        name: &str,
        variable: Variable,
        place: impl FnOnce() -> Place,
    ) -> Result<()> {
        let error = if !lexer::is_word(name) {
            Error::input(format!("`{name}` cannot be a name"))
                .with_help("use letters, digits and `_`, and start with a letter")
        } else if name == "t" {
            Error::input("`t` is the time, and cannot name anything else")
                .with_help("choose another name, such as `T`")
        } else if let Some(earlier) = self.variables.insert(name.into(), variable) {
            let kind = match earlier {
                Variable::State(_) => "a state",
                Variable::Forcing(_) => "a forcing",
                Variable::Parameter(_) => "a parameter",
                Variable::Index(_) => "an axis",
                _ => "a helper",
            };
            let error = Error::input(format!("`{name}` is already {kind}"));
            match (earlier, variable) {
                (Variable::State(_), Variable::Parameter(_)) => {
                    error.with_help("its first value goes under [initial]")
                }
                _ => error.with_help("a name has one meaning and one equation"),
            }
        } else {
            self.names.push(name.into());
            return Ok(());
        };
        Err(error.at(place()))
    }

    /// Parses a value that is one expression.
    pub(crate) fn parse(&self, entry: &Entry<'_>) -> Result<Expression> {
        self.parse_passage(&entry.passage()?)
    }

    pub(crate) fn parse_passage(&self, passage: &Passage) -> Result<Expression> {
        Expression::parse(passage, &lexer::tokens(passage, 0..passage.text.len())?, 0..0, self)
    }

    /// An expression as a closure that a problem can record.
    pub(crate) fn formula(
        self: &Arc<Self>,
        expression: Expression,
    ) -> impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + use<> {
        let scope = Arc::clone(self);
        move |at| {
            let mut value = [at.time];
            scope.evaluate(std::slice::from_ref(&expression), at, &mut value);
            value[0]
        }
    }

    /// An expression as a closure of a cell.
    pub(crate) fn cell_formula(
        self: &Arc<Self>,
        expression: Expression,
    ) -> impl for<'a> Fn(&Cell<Traced<'a>>) -> Traced<'a> + Send + Sync + use<> {
        let scope = Arc::clone(self);
        move |at| {
            let mut value = [at.time];
            scope.evaluate_in_cell(std::slice::from_ref(&expression), at, &mut value);
            value[0]
        }
    }

    /// A helper is evaluated in each cell where it is read.
    fn evaluate_in_cell<S: Scalar>(&self, expressions: &[Expression], at: &Cell<S>, out: &mut [S]) {
        // An offset past the limit stays there, and is refused when the stencil is recorded.
        let moved = |a: Offset, b: Offset| -> Offset {
            std::array::from_fn(|axis| {
                (a[axis] + b[axis]).clamp(-1 - MAX_REACH as isize, 1 + MAX_REACH as isize)
            })
        };
        let mut helpers = vec![BTreeMap::new(); self.helpers.len()];
        let note = |helpers: &mut [BTreeMap<Offset, S>], expression: &Expression, cell| {
            for (variable, offset) in expression.reads() {
                if let Variable::Helper(index) = variable {
                    helpers[index].insert(moved(cell, offset), at.time);
                }
            }
        };
        for expression in expressions.iter() {
            note(&mut helpers, expression, Offset::default());
        }
        for (index, expression) in self.helpers.iter().rev() {
            for cell in Vec::from_iter(helpers[*index].keys().copied()) {
                note(&mut helpers, expression, cell);
            }
        }
        let value = |helpers: &[BTreeMap<_, S>], expression: &Expression, cell: Offset| {
            let read = |variable, offset| match variable {
                Variable::State(field) => at.get(field, moved(cell, offset)),
                Variable::Helper(index) => helpers[index][&moved(cell, offset)],
                Variable::Index(axis) => at.index_at(axis, cell[axis]),
                Variable::Cells(axis) => S::from(at.mesh.sizes()[axis] as f64),
                Variable::Coordinate(axis) => at.coordinate(axis, moved(cell, offset)[axis]),
                Variable::Mask => at.mask(moved(cell, offset)),
                Variable::Forcing(index) => at.forcing[index],
                Variable::Parameter(index) => at.parameters[index],
                Variable::Time => at.time,
                Variable::Pi => S::from(std::f64::consts::PI),
            };
            expression.evaluate(read, &mut Vec::new())
        };
        for (index, expression) in &self.helpers {
            helpers[*index] = helpers[*index]
                .keys()
                .map(|&cell| (cell, value(&helpers, expression, cell)))
                .collect();
        }
        for (out, expression) in out.iter_mut().zip(expressions) {
            *out = value(&helpers, expression, Offset::default());
        }
    }

    fn evaluate<S: Scalar>(&self, expressions: &[Expression], at: &Inputs<S>, out: &mut [S]) {
        let read = |helpers: &[S], variable| match variable {
            Variable::State(index) => at.state[index],
            Variable::Forcing(index) => at.forcing[index],
            Variable::Parameter(index) => at.parameters[index],
            Variable::Helper(index) => helpers[index],
            Variable::Time => at.time,
            Variable::Pi => S::from(std::f64::consts::PI),
            Variable::Index(_) | Variable::Cells(_) | Variable::Coordinate(_) | Variable::Mask => {
                S::from(f64::NAN)
            }
        };
        let mut helpers = vec![at.time; self.helpers.len()];
        let mut stack = Vec::new();
        for (index, expression) in &self.helpers {
            helpers[*index] =
                expression.evaluate(|variable, _| read(&helpers, variable), &mut stack);
        }
        for (out, expression) in out.iter_mut().zip(expressions) {
            *out = expression.evaluate(|variable, _| read(&helpers, variable), &mut stack);
        }
    }
}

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
        self.scope.evaluate_in_cell(&self.rates, at, out);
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
