//! The library, through its public interface.

mod cases;
mod checks;
mod corrections;
mod derivatives;
mod diagnosis;
mod exports;
mod fields;
mod generated;
mod methods;
mod mistakes;
mod support;
mod tables;
mod time;
mod trust;
mod warnings;
