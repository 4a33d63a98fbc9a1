//! The library, through its public interface.

mod cases;
mod checks;
mod corrections;
mod derivatives;
mod diagnosis;
mod exports;
mod fields;
mod files;
mod generated;
mod methods;
mod mistakes;
mod ocean;
mod support;
mod time;
mod trust;
mod warnings;
