//! The library, through its public interface.

mod cases;
mod checks;
mod derivatives;
mod fitting;
mod mistakes;
mod support;
mod tables;
mod uncertainty;
mod warnings;
