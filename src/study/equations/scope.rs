//! The names that a study's expressions may use, and what they stand for.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::expression::{Expression, Variable};
use super::lexer;
use super::parser::{Names, Total};
use crate::ad::{Scalar, Traced};
use crate::dynamics::{Cell, Inputs, MAX_REACH, Mesh, Offset, Signature};
use crate::error::{Error, Place, Result, nearest};
use crate::problem::FieldQuantity;
use crate::study::document::{Entry, Passage};

/// The names of a study, and the helper equations behind some of them.
#[derive(Debug, Default)]
pub(crate) struct Scope {
    variables: HashMap<String, Variable>,
    /// In the order of declaration, so that suggestions do not vary from run to run.
    names: Vec<String>,
    /// Each helper's position and expression, after those that it uses.
    pub(super) helpers: Vec<(usize, Expression)>,
    axes: Vec<String>,
    /// The names that the grid gives, unless the study has its own use for them.
    of_grid: Vec<(String, Variable)>,
    /// The parameters and forcings that are fields.
    field_inputs: Vec<Variable>,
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

    fn differs_by_cell(&self, variable: Variable) -> bool {
        self.depends(variable, |own| {
            matches!(
                own,
                Variable::State(_) | Variable::Index(_) | Variable::Coordinate(_) | Variable::Mask
            ) || self.field_inputs.contains(&own)
        })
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

    /// Notes which of some declared parameters and forcings are fields.
    pub(crate) fn note_fields<'a>(&mut self, entries: impl Iterator<Item = &'a Entry<'a>>) {
        let fields =
            entries.filter(|entry| entry.is_field()).filter_map(|entry| self.find(entry.key));
        self.field_inputs = fields.collect();
    }

    /// Whether a `variable` is one that `counts`, or a helper that reads one.
    fn depends(&self, variable: Variable, counts: impl Fn(Variable) -> bool) -> bool {
        let depends = |variable: Variable, of_helpers: &[bool]| match variable {
            Variable::Helper(index) => of_helpers[index],
            _ => counts(variable),
        };
        let mut of_helpers = vec![false; self.helpers.len()];
        for (index, expression) in
            self.helpers.iter().filter(|_| matches!(variable, Variable::Helper(_)))
        {
            of_helpers[*index] = expression.variables().any(|own| depends(own, &of_helpers));
        }
        depends(variable, &of_helpers)
    }

    pub(crate) fn reads_a_field_input(&self, expression: &Expression) -> bool {
        !self.field_inputs.is_empty()
            && expression
                .variables()
                .any(|own| self.depends(own, |own| self.field_inputs.contains(&own)))
    }

    /// One number of a grid's fields.
    pub(crate) fn quantity(self: &Arc<Self>, passage: &Passage) -> Result<FieldQuantity> {
        let totals = Expression::parse_totals(
            passage,
            &lexer::tokens(passage, 0..passage.text.len())?,
            &**self,
        )?;
        let add = |quantity: FieldQuantity, Total { weights, expression }: Total| {
            let scope = Arc::clone(self);
            quantity.then(weights, move |at, earlier| {
                let mut value = [at.time];
                scope.evaluate_in_cell(std::slice::from_ref(&expression), at, earlier, &mut value);
                value[0]
            })
        };
        Ok(totals.into_iter().fold(FieldQuantity::empty(), add))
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
            scope.evaluate_in_cell(std::slice::from_ref(&expression), at, &[], &mut value);
            value[0]
        }
    }

    /// A helper is evaluated in each cell where it is read.
    pub(super) fn evaluate_in_cell<S: Scalar>(
        &self,
        expressions: &[Expression],
        at: &Cell<S>,
        totals: &[S],
        out: &mut [S],
    ) {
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
                Variable::Forcing(index) => at.forcing_at(index, moved(cell, offset)),
                Variable::Parameter(index) => at.parameter(index, moved(cell, offset)),
                Variable::Total(index) => totals[index],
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

    pub(super) fn evaluate<S: Scalar>(
        &self,
        expressions: &[Expression],
        at: &Inputs<S>,
        out: &mut [S],
    ) {
        let read = |helpers: &[S], variable| match variable {
            Variable::State(index) => at.state[index],
            Variable::Forcing(index) => at.forcing[index],
            Variable::Parameter(index) => at.parameters[index],
            Variable::Helper(index) => helpers[index],
            Variable::Time => at.time,
            Variable::Pi => S::from(std::f64::consts::PI),
            Variable::Index(_)
            | Variable::Cells(_)
            | Variable::Coordinate(_)
            | Variable::Mask
            | Variable::Total(_) => S::from(f64::NAN),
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
