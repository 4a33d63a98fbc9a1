//! A chain of masses and springs.

use crate::{Inputs, Model, Scalar, Signature};

/// Unit masses in a row between two walls, joined by springs, as in Wunsch (2021).
///
/// The state is the displacements `x1`, `x2`, … and then the velocities `v1`, `v2`, …. The
/// parameters are the stiffness `k` (30) and the friction `r` (0.5). The forcing `f` is added to
/// the rate of `x1`, where the paper puts it.
#[derive(Clone, Copy, Debug)]
pub struct MassSpring {
    masses: usize,
    moving: usize,
}

impl MassSpring {
    /// A chain of this many masses. The paper has 3.
    pub const fn new(masses: usize) -> Self {
        Self { masses, moving: masses }
    }

    /// The same chain with its last mass held where it starts.
    pub const fn pinned(self) -> Self {
        Self { moving: self.masses.saturating_sub(1), ..self }
    }

    /// The kinetic energy plus that in the springs.
    pub fn energy<S: Scalar>(&self, at: &Inputs<S>) -> S {
        let (x, v) = at.state.split_at(self.masses);
        let wall = || std::iter::once(S::from(0.0));
        let springs = wall().chain(x.iter().copied()).zip(x.iter().copied().chain(wall()));
        let potential =
            springs.map(|(left, right)| at.parameters[0] * (right - left) * (right - left));
        potential.chain(v.iter().map(|&v| v * v)).fold(S::from(0.0), |sum, term| sum + term) * 0.5
    }

    pub(super) fn equations(&self) -> Vec<String> {
        let masses = || 1..=self.masses;
        let neighbours = |i: usize| {
            String::from_iter(
                [i - 1, i + 1]
                    .into_iter()
                    .filter(|j| masses().contains(j))
                    .map(|j| format!(" + x{j}")),
            )
        };
        let positions =
            masses().map(|i| format!("x{i}' = v{i}{}", if i == 1 { " + f" } else { "" }));
        positions
            .chain(masses().map(|i| format!("v{i}' = k*(-2*x{i}{}) - r*v{i}", neighbours(i))))
            .collect()
    }
}

impl Model for MassSpring {
    fn signature(&self) -> Signature {
        let names = ["x", "v"]
            .into_iter()
            .flat_map(|letter| (1..=self.masses).map(move |i| format!("{letter}{i}")));
        Signature::rate(names)
            .with_forcing(["f"])
            .with_parameters(["k", "r"])
            .with_defaults([30.0, 0.5])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        let (x, v) = at.state.split_at(self.masses);
        let k = at.parameters[0];
        let r = at.parameters[1];
        rate.fill(S::from(0.0));
        for i in 0..self.moving {
            let neighbours = [i.wrapping_sub(1), i + 1].into_iter().filter_map(|j| x.get(j));
            rate[i] = if i == 0 { v[i] + at.forcing[0] } else { v[i] };
            rate[self.masses + i] = k * neighbours.fold(-2.0 * x[i], |sum, &x| sum + x) - r * v[i];
        }
    }
}
