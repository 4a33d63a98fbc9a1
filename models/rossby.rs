//! Rossby waves over a steady gyre.

use std::f64::consts::PI;

use crate::{Inputs, Model, Scalar, Signature};

const BETA: f64 = 1.7;
/// The time from one step to the next, in units of the inverse Coriolis parameter.
const STEP: f64 = 29.0;
const BOUNDARY_WIDTH: f64 = 0.29;

/// Eighteen Rossby modes of a square basin and Stommel's gyre, as a map, after Wunsch (2021).
///
/// The mode sin nπx sin mπy has the states `re_n_m` and `im_n_m`, for n from 3 to 5 and m from 4
/// to 9. The last state, `gyre`, is constant. Each wave state has a forcing, `f_re_n_m` or
/// `f_im_n_m`. A step multiplies the waves by exp(−`b`), and `b` is 0.0018.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Rossby;

impl Rossby {
    /// The model.
    pub const fn new() -> Self {
        Self
    }

    /// n and m of each mode, in the order of the states.
    pub fn modes(&self) -> impl Iterator<Item = (u32, u32)> + use<> {
        (4..=9).flat_map(|m| (3..=5).map(move |n| (n, m)))
    }

    /// The stream function at a point of the unit square.
    pub fn stream_function<S: Scalar>(&self, at: &Inputs<S>, x: f64, y: f64) -> S {
        let gyre = at.state[36] * (((-x / BOUNDARY_WIDTH).exp() + x - 1.0) * (PI * y).sin());
        self.modes().zip(at.state.chunks(2)).fold(gyre, |sum, ((n, m), wave)| {
            let (sin, cos) = (BETA * x / (2.0 * frequency(n, m))).sin_cos();
            let shape = (f64::from(n) * PI * x).sin() * (f64::from(m) * PI * y).sin();
            sum + wave[0] * (shape * cos) + wave[1] * (shape * sin)
        })
    }

    /// The transport of the western boundary current, between x = 0 and 0.25 at y = 0.5.
    pub fn transport<S: Scalar>(&self, at: &Inputs<S>) -> S {
        self.stream_function(at, 0.0, 0.5) - self.stream_function(at, 0.25, 0.5)
    }

    /// The sum of the waves' squared amplitudes.
    pub fn energy<S: Scalar>(&self, at: &Inputs<S>) -> S {
        at.state[..36].iter().fold(S::from(0.0), |sum, &part| sum + part * part)
    }

    fn waves(&self) -> impl Iterator<Item = String> {
        self.modes().flat_map(|(n, m)| ["re", "im"].map(|part| format!("{part}_{n}_{m}")))
    }

    pub(super) fn equations(&self) -> Vec<String> {
        let pair = |(n, m)| {
            let (sin, cos) = (frequency(n, m) * STEP).sin_cos();
            let [re, im] = ["re", "im"].map(|part| format!("{part}_{n}_{m}"));
            [
                format!("next({re}) = exp(-b)*({cos}*{re} + {sin}*{im}) + f_{re}"),
                format!("next({im}) = exp(-b)*({cos}*{im} - {sin}*{re}) + f_{im}"),
            ]
        };
        self.modes().flat_map(pair).chain(["next(gyre) = gyre".into()]).collect()
    }
}

fn frequency(n: u32, m: u32) -> f64 {
    BETA / (2.0 * PI * f64::from(n * n + m * m).sqrt())
}

impl Model for Rossby {
    fn signature(&self) -> Signature {
        Signature::map(self.waves().chain(["gyre".into()]))
            .with_forcing(self.waves().map(|wave| format!("f_{wave}")))
            .with_parameters(["b"])
            .with_defaults([frequency(3, 4) / 30.0])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, next: &mut [S]) {
        let decay = (-at.parameters[0]).exp();
        for (mode, (n, m)) in self.modes().enumerate() {
            let (sin, cos) = (frequency(n, m) * STEP).sin_cos();
            let re = 2 * mode;
            let im = 2 * mode + 1;
            next[re] = decay * (cos * at.state[re] + sin * at.state[im]) + at.forcing[re];
            next[im] = decay * (cos * at.state[im] - sin * at.state[re]) + at.forcing[im];
        }
        next[36] = at.state[36];
    }
}
