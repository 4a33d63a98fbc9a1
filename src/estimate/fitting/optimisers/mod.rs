//! Each optimiser has a `minimise`, which moves an iterate downhill and says why it stopped.

mod anneal;
mod bending;
pub(crate) mod descent;
pub(crate) mod gauss_newton;
mod line_search;
pub(crate) mod regularised;
mod secant;
mod stall;

pub use anneal::Annealing;
pub(super) use line_search::Wolfe;
