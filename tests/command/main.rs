//! The `costate` command, as a user runs it.

mod fitting;
mod manual;
mod support;
