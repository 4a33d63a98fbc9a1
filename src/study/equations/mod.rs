//! Equations and expressions as a study types them.

mod constant;
mod expression;
mod lexer;
mod parser;
mod scope;
mod system;

pub(super) use constant::constant;
pub(super) use expression::{Expression, Variable};
pub(super) use parser::Names;
pub(super) use scope::Scope;
pub(super) use system::Equations;
