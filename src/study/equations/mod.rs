//! Equations and expressions as a study types them.

mod constant;
mod expression;
mod lexer;
mod system;

pub(super) use constant::constant;
pub(super) use expression::{Expression, Names, Variable};
pub(super) use system::{Equations, Scope};
