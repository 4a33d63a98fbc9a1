//! The library, through its public interface.

mod cases;
mod checks;
mod corrections;
mod coupling;
mod cycling;
mod derivatives;
mod diagnosis;
mod exports;
mod fields;
mod fitting;
mod generated;
mod mistakes;
mod sampling;
mod smoothing;
mod starts;
mod substitution;
mod support;
mod tables;
mod tracking;
mod trust;
mod uncertainty;
mod warnings;
