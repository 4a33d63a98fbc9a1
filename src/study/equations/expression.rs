//! Expressions: parsed into a flat list, and evaluated over any scalar.

use std::ops::Range;

use super::lexer::{Kind, Token};
use crate::ad::{Binary, Scalar, Unary};
use crate::dynamics::{MAX_REACH, Offset};
use crate::error::{Error, Result};
use crate::study::document::Passage;

/// Brackets, signs and powers may nest this deep.
const MAX_DEPTH: usize = 200;
/// A whole power up to this size is worked out by multiplication.
const SMALL_POWER: f64 = 16.0;

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Variable {
    State(usize),
    Forcing(usize),
    Parameter(usize),
    Helper(usize),
    Time,
    Pi,
    /// A cell's number along an axis.
    Index(usize),
    /// The number of cells along an axis.
    Cells(usize),
    Coordinate(usize),
    Mask,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Instruction {
    Number(f64),
    /// A variable, in the cell at this offset.
    Read(Variable, Offset),
    Damp,
    Master,
    Couple,
    Unary(Unary),
    Binary(Binary),
    /// The operation, with its operands the other way round.
    Swapped(Binary),
    Power(i32),
    NotEqual,
    And,
    Or,
    Log10,
    If,
}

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
}

/// An expression in postfix order, so that its length never deepens the call stack.
#[derive(Clone, Debug)]
pub(crate) struct Expression(Vec<Instruction>);

impl Expression {
    /// Parses `tokens`. `before` is what stands ahead of them, for the error if there are none.
    pub(crate) fn parse(
        passage: &Passage,
        tokens: &[Token<'_>],
        before: Range<usize>,
        names: &dyn Names,
    ) -> Result<Self> {
        let mut parser = Parser { passage, tokens, previous: before, names, program: Vec::new() };
        parser.expression(0, 0)?;
        match parser.tokens.first() {
            Some(token) => Err(parser.stray(token)),
            None => Ok(Self(parser.program)),
        }
    }

    pub(crate) fn variables(&self) -> impl Iterator<Item = Variable> {
        self.reads().map(|(variable, _)| variable)
    }

    pub(crate) fn reads(&self) -> impl Iterator<Item = (Variable, Offset)> {
        self.0.iter().filter_map(|instruction| match instruction {
            Instruction::Read(variable, offset) => Some((*variable, *offset)),
            _ => None,
        })
    }

    /// `stack` is working space, kept for reuse.
    pub(crate) fn evaluate<S: Scalar>(
        &self,
        read: impl Fn(Variable, Offset) -> S,
        stack: &mut Vec<S>,
    ) -> S {
        let zero = S::from(0.0);
        let one = S::from(1.0);
        // The parser has seen to it that every operation finds its operands.
        let pop = |stack: &mut Vec<S>| stack.pop().unwrap_or(zero);
        let pair = |stack: &mut Vec<S>| {
            let right = pop(stack);
            (pop(stack), right)
        };
        for instruction in &self.0 {
            let value = match *instruction {
                Instruction::Number(value) => S::from(value),
                Instruction::Read(variable, offset) => read(variable, offset),
                Instruction::Master => pop(stack).master(),
                Instruction::Couple => pop(stack).coupled(),
                Instruction::Damp => {
                    let (value, weight) = pair(stack);
                    value.damped(weight)
                }
                Instruction::Unary(op) => S::unary(op, pop(stack)),
                Instruction::Power(exponent) => pop(stack).powi(exponent),
                Instruction::Log10 => pop(stack).ln() / std::f64::consts::LN_10,
                Instruction::Binary(op) => {
                    let (a, b) = pair(stack);
                    S::binary(op, a, b)
                }
                Instruction::Swapped(op) => {
                    let (a, b) = pair(stack);
                    S::binary(op, b, a)
                }
                Instruction::NotEqual => {
                    let (a, b) = pair(stack);
                    a.equals(b).select(zero, one)
                }
                Instruction::And => {
                    let (a, b) = pair(stack);
                    S::select(a, S::select(b, one, zero), zero)
                }
                Instruction::Or => {
                    let (a, b) = pair(stack);
                    S::select(a, one, S::select(b, one, zero))
                }
                Instruction::If => {
                    let (a, b) = pair(stack);
                    S::select(pop(stack), a, b)
                }
            };
            stack.push(value);
        }
        pop(stack)
    }
}

struct Parser<'a> {
    passage: &'a Passage,
    /// What is left to read.
    tokens: &'a [Token<'a>],
    previous: Range<usize>,
    names: &'a dyn Names,
    program: Vec<Instruction>,
}

impl<'a> Parser<'a> {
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
                let is_field = matches!(
                    variable,
                    Variable::State(_)
                        | Variable::Helper(_)
                        | Variable::Coordinate(_)
                        | Variable::Mask
                );
                let offset = if is_field && !self.names.axes().is_empty() && self.accept("[") {
                    self.offset(name)?
                } else {
                    Offset::default()
                };
                self.program.push(Instruction::Read(variable, offset));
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
