//! Derivations by hand, checked against the automatic derivatives. Each module's derivation is the
//! Markdown file of the same name.

mod adjoint;
mod event;
mod implicit_step;
mod linear_models;
mod pendulum;
mod side_by_side;
mod smoother;
