//! The library, through its public interface.

mod cases;
mod checks;
mod corrections;
mod derivatives;
mod diagnosis;
mod fitting;
mod mistakes;
mod starts;
mod support;
mod tables;
mod uncertainty;
mod warnings;
