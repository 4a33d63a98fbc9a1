//! From tokens to an expression.

use std::ops::Range;

use super::expression::{Expression, Instruction, Variable};
use super::lexer::{Kind, Token};
use crate::ad::{Binary, Unary};
use crate::dynamics::{MAX_REACH, Offset, Position};
use crate::error::{Error, Result};
use crate::problem::Weights;
use crate::study::document::Passage;

/// Brackets, signs and powers may nest this deep.
const MAX_DEPTH: usize = 200;
/// A whole power up to this size is worked out by multiplication.
const SMALL_POWER: f64 = 16.0;

/// Each function's name and number of arguments. `min` and `max` also take more, and `damp` only one.
const FUNCTIONS: &[(&str, usize, Instruction)] = &[
    ("sin", 1, Instruction::Unary(Unary::Sin)),
    ("cos", 1, Instruction::Unary(Unary::Cos)),
    ("tan", 1, Instruction::Unary(Unary::Tan)),
    ("asin", 1, Instruction::Unary(Unary::Asin)),
    ("acos", 1, Instruction::Unary(Unary::Acos)),
    ("atan", 1, Instruction::Unary(Unary::Atan)),
    ("atan2", 2, Instruction::Binary(Binary::Atan2)),
    ("sinh", 1, Instruction::Unary(Unary::Sinh)),
    ("cosh", 1, Instruction::Unary(Unary::Cosh)),
    ("tanh", 1, Instruction::Unary(Unary::Tanh)),
    ("exp", 1, Instruction::Unary(Unary::Exp)),
    ("log", 1, Instruction::Unary(Unary::Ln)),
    ("ln", 1, Instruction::Unary(Unary::Ln)),
    ("log10", 1, Instruction::Log10),
    ("sqrt", 1, Instruction::Unary(Unary::Sqrt)),
    ("abs", 1, Instruction::Unary(Unary::Abs)),
    ("sign", 1, Instruction::Unary(Unary::Sign)),
    ("floor", 1, Instruction::Unary(Unary::Floor)),
    ("hypot", 2, Instruction::Binary(Binary::Hypot)),
    ("min", 2, Instruction::Binary(Binary::Min)),
    ("max", 2, Instruction::Binary(Binary::Max)),
    ("if", 3, Instruction::If),
    ("damp", 2, Instruction::Damp),
    ("master", 1, Instruction::Master),
    ("couple", 1, Instruction::Couple),
];

const COMPARISON: u8 = 3;
const SIGN: u8 = 6;

/// How tightly each operator binds.
const OPERATORS: &[(&str, u8, Instruction)] = &[
    ("or", 1, Instruction::Or),
    ("and", 2, Instruction::And),
    ("<", COMPARISON, Instruction::Binary(Binary::Less)),
    ("<=", COMPARISON, Instruction::Binary(Binary::LessOrEqual)),
    (">", COMPARISON, Instruction::Swapped(Binary::Less)),
    (">=", COMPARISON, Instruction::Swapped(Binary::LessOrEqual)),
    ("==", COMPARISON, Instruction::Binary(Binary::Equal)),
    ("!=", COMPARISON, Instruction::NotEqual),
    ("+", 4, Instruction::Binary(Binary::Add)),
    ("-", 4, Instruction::Binary(Binary::Sub)),
    ("*", 5, Instruction::Binary(Binary::Mul)),
    ("/", 5, Instruction::Binary(Binary::Div)),
    ("^", 7, Instruction::Binary(Binary::Pow)),
];

/// The names that an expression may use.
pub(crate) trait Names {
    fn find(&self, name: &str) -> Option<Variable>;

    /// The error for a name that is not found.
    fn missing(&self, name: &str) -> Error;
    /// The names of the grid's axes, if there is one.
    fn axes(&self) -> &[String];
    /// Whether a variable may have another value in another cell.
    fn differs_by_cell(&self, variable: Variable) -> bool;
}

/// An expression of a cell, taken over the cells.
pub(crate) struct Total {
    pub weights: Weights,
    pub expression: Expression,
}

impl Expression {
    /// Parses `tokens`. `before` is what stands ahead of them, for the error if there are none.
    pub(crate) fn parse(
        passage: &Passage,
        tokens: &[Token<'_>],
        before: Range<usize>,
        names: &dyn Names,
    ) -> Result<Self> {
        let mut parser = Parser::new(passage, tokens, before, names);
        parser.whole().map(|()| Self(parser.program))
    }

    /// Parses one number of a grid's fields into its parts. The last is the number itself.
    pub(crate) fn parse_totals(
        passage: &Passage,
        tokens: &[Token<'_>],
        names: &dyn Names,
    ) -> Result<Vec<Total>> {
        let mut parser =
            Parser { totals: Some(Vec::new()), ..Parser::new(passage, tokens, 0..0, names) };
        parser.whole()?;
        let last = Total { weights: Weights::Any, expression: Self(parser.program) };
        Ok(parser.totals.into_iter().flatten().chain([last]).collect())
    }
}

struct Parser<'a> {
    passage: &'a Passage,
    /// What is left to read.
    tokens: &'a [Token<'a>],
    previous: Range<usize>,
    names: &'a dyn Names,
    program: Vec<Instruction>,
    /// If it reads one number of some fields: the parts so far, and how many of them it is within.
    totals: Option<Vec<Total>>,
    open_totals: usize,
}

impl<'a> Parser<'a> {
    fn new(
        passage: &'a Passage,
        tokens: &'a [Token<'a>],
        previous: Range<usize>,
        names: &'a dyn Names,
    ) -> Self {
        Self { passage, tokens, previous, names, program: Vec::new(), totals: None, open_totals: 0 }
    }

    fn whole(&mut self) -> Result<()> {
        self.expression(0, 0)?;
        self.tokens.first().map_or(Ok(()), |token| Err(self.stray(token)))
    }

    /// Makes the program from `start` on a part of its own.
    fn total(&mut self, start: usize, weights: Weights) {
        let expression = Expression(self.program.split_off(start));
        let totals = self.totals.get_or_insert_default();
        totals.push(Total { weights, expression });
        self.program.push(Instruction::Read(Variable::Total(totals.len() - 1), Offset::default()));
    }

    /// Reads the rest of `sum(…)` or `mean(…)`.
    fn over_cells(&mut self, name: &str, span: &Range<usize>, depth: usize) -> Result<()> {
        if self.totals.is_none() {
            let error = self
                .passage
                .refuse(span.clone(), format!("`{name}` over the cells cannot stand here"));
            return Err(error.with_help("only the quantity of `sensitivity` takes it"));
        }
        let (start, bracket) = (self.program.len(), self.previous.clone());
        self.open_totals += 1;
        self.expression(0, depth)?;
        self.close(&bracket)?;
        self.open_totals -= 1;
        self.total(start, if name == "sum" { Weights::Sum } else { Weights::Mean });
        Ok(())
    }

    /// Reads what follows the `name` of a `variable`, which on a grid may be a cell.
    fn variable(&mut self, variable: Variable, name: &str, span: &Range<usize>) -> Result<()> {
        let can_differ = !matches!(
            variable,
            Variable::Time | Variable::Pi | Variable::Index(_) | Variable::Cells(_)
        );
        let has_cell = can_differ && !self.names.axes().is_empty() && self.accept("[");
        let is_numbered = matches!(self.tokens.first(), Some(Token { kind: Kind::Number(_), .. }));
        if has_cell && is_numbered && self.totals.is_some() {
            let position = self.position(name)?;
            self.program.push(Instruction::Read(variable, Offset::default()));
            self.total(self.program.len() - 1, Weights::At(position));
            return Ok(());
        }
        if self.totals.is_some()
            && self.open_totals == 0
            && (has_cell || self.names.differs_by_cell(variable))
        {
            let cell = vec!["0"; self.names.axes().len()].join(",");
            return Err(self
                .passage
                .refuse(
                    span.clone(),
                    format!(
                        "`{name}` has a value in each cell, but the quantity must be one number"
                    ),
                )
                .with_help(format!(
                    "write `sum({name})`, `mean({name})` or one cell, as in `{name}[{cell}]`"
                )));
        }
        let offset = if has_cell { self.offset(name)? } else { Offset::default() };
        self.program.push(Instruction::Read(variable, offset));
        Ok(())
    }

    /// Reads the rest of `h[3,7]`.
    fn position(&mut self, name: &str) -> Result<Position> {
        let mut position = Position::default();
        let count = self.names.axes().len();
        for (axis, own) in position.iter_mut().enumerate().take(count) {
            match self
                .next()
                .map(|token| token.kind)
                .filter(|_| self.accept(if axis + 1 < count { "," } else { "]" }))
            {
                Some(Kind::Number(number)) => *own = number,
                _ => {
                    let error = self
                        .passage
                        .refuse(self.previous.clone(), format!("this is not a cell of `{name}`"));
                    return Err(error.with_help("give its number along each axis"));
                }
            }
        }
        Ok(position)
    }

    fn next(&mut self) -> Option<&'a Token<'a>> {
        let token = self.tokens.split_off_first()?;
        self.previous = token.span.clone();
        Some(token)
    }

    fn accept(&mut self, sign: &'static str) -> bool {
        self.tokens.first().is_some_and(|token| token.kind == Kind::Sign(sign))
            && self.next().is_some()
    }

    fn written(&self, span: &Range<usize>) -> &'a str {
        &self.passage.text[span.clone()]
    }

    fn operator(&self) -> Option<(u8, Instruction)> {
        let (Kind::Sign(text) | Kind::Word(text)) = self.tokens.first()?.kind else { return None };
        OPERATORS
            .iter()
            .find(|(sign, ..)| *sign == text)
            .map(|&(_, binding, instruction)| (binding, instruction))
    }

    /// Reads operands joined by operators that bind more tightly than `floor`.
    fn expression(&mut self, floor: u8, depth: usize) -> Result<()> {
        if depth > MAX_DEPTH {
            let message = format!("this expression nests more than {MAX_DEPTH} deep");
            return Err(self
                .passage
                .refuse(self.previous.clone(), message)
                .with_help("name its parts in helper equations"));
        }
        self.operand(depth + 1)?;
        let mut has_compared = false;
        while let Some((binding, instruction)) =
            self.operator().filter(|(binding, _)| *binding > floor)
        {
            self.next();
            if binding == COMPARISON && has_compared {
                let error =
                    self.passage.refuse(self.previous.clone(), "comparisons cannot be chained");
                return Err(error.with_help("write `a < x and x < b`"));
            }
            has_compared = binding == COMPARISON;
            if instruction == Instruction::Binary(Binary::Pow) {
                self.power(depth + 1)?;
            } else {
                self.expression(binding, depth + 1)?;
                self.program.push(instruction);
            }
        }
        Ok(())
    }

    /// Reads an exponent. Powers group from the right.
    fn power(&mut self, depth: usize) -> Result<()> {
        let start = self.program.len();
        self.expression(SIGN, depth)?;
        match self.program[start..] {
            [Instruction::Number(exponent)]
                if exponent.fract() == 0.0 && exponent.abs() <= SMALL_POWER =>
            {
                self.program[start] = Instruction::Power(exponent as i32);
            }
            _ => self.program.push(Instruction::Binary(Binary::Pow)),
        }
        Ok(())
    }

    fn operand(&mut self, depth: usize) -> Result<()> {
        let Some(token) = self.next() else {
            let message = match self.written(&self.previous).trim() {
                "" => "the expression is empty".into(),
                last => format!("a number or a name must follow `{last}`"),
            };
            return Err(self.passage.refuse(self.previous.clone(), message));
        };
        match token.kind {
            Kind::Number(value) => self.program.push(Instruction::Number(value)),
            Kind::Sign("+") => self.expression(SIGN, depth)?,
            Kind::Sign("-") => {
                self.expression(SIGN, depth)?;
                match self.program.last_mut() {
                    Some(Instruction::Number(value)) => *value = -*value,
                    _ => self.program.push(Instruction::Unary(Unary::Neg)),
                }
            }
            Kind::Sign("(") => {
                self.expression(0, depth)?;
                self.close(&token.span)?;
            }
            Kind::Sign("[") => return Err(self.stray(token)),
            Kind::Sign(_) => {
                let message =
                    format!("a number or a name must stand before `{}`", self.written(&token.span));
                return Err(self.passage.refuse(token.span.clone(), message));
            }
            Kind::Word(name @ ("sum" | "mean"))
                if !self.names.axes().is_empty()
                    && self.names.find(name).is_none()
                    && self.accept("(") =>
            {
                self.over_cells(name, &token.span, depth)?
            }
            Kind::Word(name) if self.accept("(") => self.call(name, &token.span, depth)?,
            Kind::Word(name) => {
                let variable = self.names.find(name).ok_or_else(|| {
                    let error = self.names.missing(name).at(self.passage.place(token.span.clone()));
                    if FUNCTIONS.iter().any(|(function, ..)| *function == name) {
                        error.with_help(format!(
                            "a function's arguments go in brackets: `{name}(…)`"
                        ))
                    } else {
                        error
                    }
                })?;
                self.variable(variable, name, &token.span)?;
            }
        }
        Ok(())
    }

    /// Reads the rest of `x[i+1]` or `h[i, j-1]`.
    fn offset(&mut self, name: &str) -> Result<Offset> {
        let axes = self.names.axes();
        let mut offset = Offset::default();
        let mut is_sound = true;
        for (axis, own) in axes.iter().enumerate() {
            is_sound = is_sound
                && (axis == 0 || self.accept(","))
                && self.next().is_some_and(|token| token.kind == Kind::Word(own));
            if is_sound
                && let Some(sign) = [("+", 1), ("-", -1)]
                    .into_iter()
                    .find_map(|(text, sign)| self.accept(text).then_some(sign))
            {
                match self.next().map(|token| token.kind) {
                    Some(Kind::Number(cells))
                        if cells.fract() == 0.0 && cells <= MAX_REACH as f64 =>
                    {
                        offset[axis] = sign * cells as isize
                    }
                    _ => is_sound = false,
                }
            }
        }
        if is_sound && self.accept("]") {
            return Ok(offset);
        }
        let error =
            self.passage.refuse(self.previous.clone(), format!("this is not a cell of `{name}`"));
        Err(error.with_help(format!("write `{name}[{}+1]`: each axis in order, plus or minus a whole number up to {MAX_REACH}", axes.join(", "))))
    }

    fn call(&mut self, name: &str, span: &Range<usize>, depth: usize) -> Result<()> {
        let Some(&(_, needed, instruction)) =
            FUNCTIONS.iter().find(|(function, ..)| *function == name)
        else {
            let error =
                Error::unknown("function", name, FUNCTIONS.iter().map(|(function, ..)| function));
            let error = error.at(self.passage.place(span.clone()));
            return Err(match (self.names.find(name), name) {
                (Some(_), _) => error.with_help(format!(
                    "write `{name}` alone for its value, and `{name}*(…)` to multiply"
                )),
                (None, "pow") => error.with_help("write a power as `x^y`"),
                _ => error,
            });
        };
        let bracket = self.previous.clone();
        let mut given = 0;
        while given == 0 || self.accept(",") {
            self.expression(0, depth)?;
            given += 1;
        }
        self.close(&bracket)?;
        if instruction == Instruction::Damp && given == 1 {
            self.program.push(Instruction::Number(1.0));
            given = 2;
        }
        if given != needed && !(given > needed && matches!(name, "min" | "max")) {
            let plural = if needed == 1 { "" } else { "s" };
            let message = format!("`{name}` takes {needed} argument{plural}, not {given}");
            return Err(self.passage.refuse(span.start..self.previous.end, message));
        }
        self.program.extend(std::iter::repeat_n(instruction, 1 + given - needed));
        Ok(())
    }

    fn close(&mut self, bracket: &Range<usize>) -> Result<()> {
        if self.accept(")") {
            return Ok(());
        }
        Err(match self.tokens.first() {
            Some(token) => self.stray(token),
            None => self
                .passage
                .refuse(bracket.clone(), "this bracket is never closed")
                .with_help("add `)` on the same line"),
        })
    }

    /// The error for a token that stands where an operator should.
    fn stray(&self, token: &Token<'_>) -> Error {
        let previous = self.written(&self.previous);
        let text = self.written(&token.span);
        let refuse = |message: String| self.passage.refuse(token.span.clone(), message);
        match token.kind {
            Kind::Sign("[" | "]") => refuse("square brackets pick a cell of a field".into())
                .with_help("use round brackets, or give [model] a `grid`"),
            Kind::Sign(")") => refuse("this bracket was never opened".into()),
            Kind::Sign("=") => refuse("an expression cannot hold `=`".into())
                .with_help("compare with `==`, and write one equation per line"),
            Kind::Sign("'") => refuse("a rate cannot be used in an expression".into())
                .with_help("name it in a helper equation, and use that name"),
            Kind::Sign(",") => refuse("a comma can only part a function's arguments".into())
                .with_help("write decimals with a point"),
            _ => refuse(format!("an operator is missing between `{previous}` and `{text}`"))
                .with_help(format!("to multiply, write `{previous}*{text}`")),
        }
    }
}
