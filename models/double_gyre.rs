//! A wind-driven ocean basin.

use crate::fields::{Cell, Stencil};
use crate::{Scalar, Signature};

/// The shallow-water equations for one active layer on a beta plane, driven by a wind that makes two gyres.
///
/// It needs a rectangular mesh whose edges are [`Edge::Zero`](crate::fields::Edge::Zero). The fields are the
/// layer's extra thickness `h`, and the velocities `u` and `v` at each cell's east and north face
/// (Arakawa's C grid). Units are metres and seconds.
///
/// | Parameter | Default | Meaning |
/// |---|---|---|
/// | `dx` | 10,000 | The side of a cell |
/// | `depth` | 500 | The layer's thickness at rest |
/// | `g` | 0.02 | The reduced gravity |
/// | `f0`, `beta` | 7e-5, 2e-11 | The Coriolis parameter at the middle, and its northward slope |
/// | `wind` | 2e-7 | The wind's stress over the density and the depth |
/// | `viscosity`, `drag` | 300, 5e-8 | Lateral and bottom friction |
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct DoubleGyre;

impl DoubleGyre {
    /// The model.
    pub const fn new() -> Self {
        Self
    }

    pub(super) const EQUATIONS: &str = "\
east[i,j] = (i < ni - 1) * u * (depth + (h + h[i+1,j])/2)
north[i,j] = (j < nj - 1) * v * (depth + (h + h[i,j+1])/2)
vu = (v + v[i+1,j] + v[i,j-1] + v[i+1,j-1])/4
uv = (u + u[i-1,j] + u[i,j+1] + u[i-1,j+1])/4
h[i,j]' = (east[i-1,j] - east + north[i,j-1] - north)/dx
u[i,j]' = (i < ni - 1) * ((f0 + beta*dx*(j + 0.5 - nj/2))*vu - g/dx*(h[i+1,j] - h) - (u*(u[i+1,j] - u[i-1,j]) + vu*(u[i,j+1] - u[i,j-1]))/(2*dx) + viscosity/dx^2*(u[i+1,j] + u[i-1,j] + u[i,j+1] + u[i,j-1] - 4*u) - wind*cos(2*pi*(j + 0.5)/nj)) - drag*u
v[i,j]' = (j < nj - 1) * (-(f0 + beta*dx*(j + 1 - nj/2))*uv - g/dx*(h[i,j+1] - h) - (uv*(v[i+1,j] - v[i-1,j]) + v*(v[i,j+1] - v[i,j-1]))/(2*dx) + viscosity/dx^2*(v[i+1,j] + v[i-1,j] + v[i,j+1] + v[i,j-1] - 4*v)) - drag*v";
}

impl Stencil for DoubleGyre {
    fn signature(&self) -> Signature {
        Signature::rate(["h", "u", "v"])
            .with_parameters(["dx", "depth", "g", "f0", "beta", "wind", "viscosity", "drag"])
            .with_defaults([1e4, 500.0, 0.02, 7e-5, 2e-11, 2e-7, 300.0, 5e-8])
    }

    fn evaluate<S: Scalar>(&self, at: &Cell<S>, rate: &mut [S]) {
        let [dx, depth, g, f0, beta, wind, viscosity, drag] =
            std::array::from_fn(|index| at.parameters[index]);
        let [h, u, v] = [0, 1, 2].map(|field| move |i: isize, j: isize| at.get(field, [i, j]));
        let [i, j] = at.index;
        let [ni, nj] =
            [0, 1].map(|axis| at.mesh.sizes().get(axis).map_or(1.0, |size| *size as f64));
        // The last faces are the coasts. Beyond the first, the velocities are zero.
        let [is_sea_east, is_sea_north] =
            [i.below(ni - 1.0), j.below(nj - 1.0)].map(|is_sea| is_sea.select(1.0, 0.0));
        let east = |i: isize| u(i, 0) * (depth + 0.5 * (h(i, 0) + h(i + 1, 0)));
        let north = |j: isize| v(0, j) * (depth + 0.5 * (h(0, j) + h(0, j + 1)));
        rate[0] =
            (east(-1) - is_sea_east * east(0) + north(-1) - is_sea_north * north(0)) * (1.0 / dx);

        let coriolis = |north: f64| f0 + beta * dx * (j + north - 0.5 * nj);
        let transport = |own: &dyn Fn(isize, isize) -> S, u: S, v: S| {
            let around = own(1, 0) + own(-1, 0) + own(0, 1) + own(0, -1);
            viscosity / (dx * dx) * (around - 4.0 * own(0, 0))
                - (u * (own(1, 0) - own(-1, 0)) + v * (own(0, 1) - own(0, -1))) * (0.5 / dx)
        };
        let v_at_u = 0.25 * (v(0, 0) + v(1, 0) + v(0, -1) + v(1, -1));
        let u_at_v = 0.25 * (u(0, 0) + u(-1, 0) + u(0, 1) + u(-1, 1));
        let stress = wind * (std::f64::consts::TAU * (j + 0.5) / nj).cos();
        rate[1] = is_sea_east
            * (coriolis(0.5) * v_at_u - g / dx * (h(1, 0) - h(0, 0))
                + transport(&u, u(0, 0), v_at_u)
                - stress)
            - drag * u(0, 0);
        rate[2] = is_sea_north
            * (transport(&v, u_at_v, v(0, 0))
                - coriolis(1.0) * u_at_v
                - g / dx * (h(0, 1) - h(0, 0)))
            - drag * v(0, 0);
    }
}
