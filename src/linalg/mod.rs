//! Triangles, symmetric matrices, sparse factors, singular values, Lanczos's process, and loops over vectors.

mod lanczos;
mod sparse_lu;
mod svd;
mod symmetric;
mod triangle;
mod vectors;

pub(super) use lanczos::{Convergence, Lanczos, RitzPair};
pub(super) use sparse_lu::SparseLu;
pub(super) use svd::{Svd, svd};
pub(super) use symmetric::{ROW_BLOCK, Sparse, Symmetric, sparse_dot};
pub(super) use triangle::{Triangle, triangular_root};
pub(super) use vectors::{
    add_scaled, dot, long_dot, norm, orthogonalise, unit_vector, vectorised, vectorised_if_long,
};
