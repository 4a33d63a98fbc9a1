//! The benchmark's costs and gradients, with adjoints written and tuned by hand. They are the limit that
//! derived code is held against.
//!
//! Each is compiled for this processor, fuses its multiply-adds and allocates nothing. The small ones keep what
//! the forward run found. The large ring stores only states, and works in tiles on every thread.

use rayon::prelude::*;
use serde_json::Value;

pub struct Inputs {
    pub unknowns: Vec<f64>,
    background: Vec<f64>,
    forcing: Vec<f64>,
    observed: Vec<usize>,
    /// A row for every `spacing` steps.
    data: Vec<f64>,
    step: f64,
    steps: usize,
    spacing: usize,
    /// The inverse variances of the background, the data and the forcing.
    weights: [f64; 3],
}

impl Inputs {
    pub fn new(given: &Value) -> Self {
        let number = |key: &str| given[key].as_f64().unwrap_or(1.0);
        let list = |key: &str| {
            Vec::from_iter(given[key].as_array().into_iter().flatten().filter_map(Value::as_f64))
        };
        Self {
            unknowns: list("unknowns"),
            background: list("background"),
            forcing: list("forcing"),
            data: list("data"),
            observed: list("observed").into_iter().map(|state| state as usize).collect(),
            step: number("step"),
            steps: number("steps") as usize,
            spacing: number("spacing") as usize,
            weights: ["background_sd", "sd", "forcing_sd"].map(|key| number(key).powi(-2)),
        }
    }

    /// Adds the slopes of a row of the data to the costate, and gives its cost.
    #[inline(always)]
    fn observe(&self, row: usize, state: &[f64], costate: &mut [f64]) -> f64 {
        let values = self.observed.iter().zip(&self.data[row * self.observed.len()..]);
        values.fold(0.0, |cost, (&index, value)| {
            costate[index] += self.weights[1] * (state[index] - value);
            cost + 0.5 * self.weights[1] * (state[index] - value).powi(2)
        })
    }

    /// Ends a gradient with the first observations and the background.
    #[inline(always)]
    fn finish(&self, costate: &[f64], gradient: &mut [f64]) -> f64 {
        let gaps = self.unknowns.iter().zip(&self.background).map(|(value, centre)| value - centre);
        let cost = gradient.iter_mut().zip(costate).zip(gaps).fold(
            0.0,
            |cost, ((slope, costate), gap)| {
                *slope = costate + self.weights[0] * gap;
                cost + 0.5 * self.weights[0] * gap * gap
            },
        );
        cost + self.observe(0, &self.unknowns, gradient)
    }
}

#[inline(always)]
fn native<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

/// Lets a closure be marked for inlining, without which it would not be compiled for this processor.
#[inline(always)]
fn inlined<F>(closure: F) -> F {
    closure
}

type Gradient<'a> = Box<dyn FnMut(&mut [f64]) -> f64 + 'a>;

pub fn gradient<'a>(name: &str, at: &'a Inputs) -> Gradient<'a> {
    let (mut kept, sites) = (vec![[0.0; 12]; at.steps + 1], at.background.len());
    match name {
        "Pendulum" => Box::new(move |gradient| {
            native(
                #[inline(always)]
                || pendulum(at, kept.as_flattened_mut().as_chunks_mut().0, gradient),
            )
        }),
        "Lorenz-63" => Box::new(move |gradient| {
            native(
                #[inline(always)]
                || lorenz63(at, &mut kept, gradient),
            )
        }),
        _ if sites == SITES => {
            let mut kept = vec![[[0.0; SITES + 4]; 4]; at.steps + 1];
            Box::new(move |gradient| {
                native(
                    #[inline(always)]
                    || small_ring(at, &mut kept, gradient),
                )
            })
        }
        _ => {
            let (mut path, mut costates) =
                (vec![vec![0.0; sites]; at.steps + 1], [(); 2].map(|()| vec![0.0; sites]));
            Box::new(move |gradient| {
                rayon::scope(|_| large_ring(at, &mut path, &mut costates, gradient))
            })
        }
    }
}

/// The sine and cosine, by series on a half turn, with no call and no branch.
#[inline(always)]
fn sin_cos(x: f64) -> (f64, f64) {
    const ROUNDER: f64 = 1.5 * (1_u64 << 52) as f64;
    const fn series(first: usize) -> [f64; 10] {
        let (mut terms, mut term, mut k) = ([0.0; 10], 1.0, 0);
        while k < 10 {
            term /= -(((2 * k + first + 1) * (2 * k + first + 2)) as f64);
            terms[k] = term;
            k += 1;
        }
        terms
    }
    let rounded = x.mul_add(std::f64::consts::FRAC_1_PI, ROUNDER);
    let r = (rounded - ROUNDER).mul_add(
        -1.224_646_799_147_353_2e-16,
        (rounded - ROUNDER).mul_add(-std::f64::consts::PI, x),
    );
    let (s, sign) = (r * r, f64::from_bits(1_f64.to_bits() | (rounded.to_bits() << 63)));
    let (s2, s4) = (s * s, (s * s) * (s * s));
    let sum = inlined(
        #[inline(always)]
        |c: [f64; 10]| {
            let pair = inlined(
                #[inline(always)]
                |k: usize| c[k + 1].mul_add(s, c[k]),
            );
            pair(8).mul_add(
                s4 * s4,
                pair(6).mul_add(s2, pair(4)).mul_add(s4, pair(2).mul_add(s2, pair(0))),
            )
        },
    );
    (
        (sign * r * s).mul_add(sum(const { series(1) }), sign * r),
        (sign * s).mul_add(sum(const { series(0) }), sign),
    )
}

#[inline(always)]
fn pendulum(at: &Inputs, kept: &mut [[f64; 3]], gradient: &mut [f64]) -> f64 {
    let (h, half, [mut omega, mut theta], mut squares) =
        (at.step, 0.5 * at.step, [at.unknowns[0], at.unknowns[1]], 0.0);
    for ((kept, known), correction) in kept.iter_mut().zip(&at.forcing).zip(&at.unknowns[2..]) {
        let (forcing, [first, second]) =
            (known + correction, [sin_cos(theta), sin_cos(half.mul_add(omega, theta))]);
        let early = half.mul_add(omega.mul_add(-0.01, forcing), omega);
        theta = first.0.mul_add(-h * half, h.mul_add(early, theta));
        omega = second.0.mul_add(
            -h,
            first.0.mul_add(0.01 * h * half, h.mul_add(early.mul_add(-0.01, forcing), omega)),
        );
        (*kept, squares) = ([theta, first.1, second.1], correction.mul_add(*correction, squares));
    }
    let (mut cost, mut costate) = (0.5 * at.weights[2] * squares, [0.0; 2]);
    let slopes = gradient[2..].chunks_mut(at.spacing).zip(at.unknowns[2..].chunks(at.spacing));
    for (row, (kept, (slopes, corrections))) in
        kept[..at.steps].chunks(at.spacing).zip(slopes).enumerate().rev()
    {
        cost += at.observe(row + 1, &[0.0, kept[at.spacing - 1][0]], &mut costate);
        let [mut a, mut b] = costate;
        for ((&[_, first, second], slope), correction) in
            kept.iter().zip(slopes).zip(corrections).rev()
        {
            let (of_omega, of_theta) = (a.mul_add(-0.01 * h, h * b), -h * second * a);
            *slope = correction.mul_add(at.weights[2], half.mul_add(of_omega, h * a));
            (a, b) = (
                of_omega.mul_add(1.0 - 0.01 * half, half.mul_add(of_theta, a)),
                of_omega.mul_add(-half * first, b + of_theta),
            );
        }
        costate = [a, b];
    }
    cost + at.finish(&costate, gradient)
}

#[inline(always)]
fn lorenz63(at: &Inputs, kept: &mut [[f64; 12]], gradient: &mut [f64]) -> f64 {
    const BETA: f64 = 8.0 / 3.0;
    let rate = inlined(
        #[inline(always)]
        |[x, y, z]: [f64; 3]| [10.0 * (y - x), x.mul_add(28.0 - z, -y), x.mul_add(y, -BETA * z)],
    );
    let moved = inlined(
        #[inline(always)]
        |from: [f64; 3], by: f64, rate: [f64; 3]| {
            [
                by.mul_add(rate[0], from[0]),
                by.mul_add(rate[1], from[1]),
                by.mul_add(rate[2], from[2]),
            ]
        },
    );
    let (h, mut state) = (at.step, [at.unknowns[0], at.unknowns[1], at.unknowns[2]]);
    for kept in kept.iter_mut() {
        let second = moved(state, h / 2.0, rate(state));
        let third = moved(state, h / 2.0, rate(second));
        let fourth = moved(state, h, rate(third));
        kept.copy_from_slice([state, second, third, fourth].as_flattened());
        state = moved(
            moved(
                moved(moved(state, h / 6.0, rate(state)), h / 3.0, rate(second)),
                h / 3.0,
                rate(third),
            ),
            h / 6.0,
            rate(fourth),
        );
    }
    let back = inlined(
        #[inline(always)]
        |at: &[f64], [a, b, c]: [f64; 3]| {
            [
                at[1].mul_add(c, (28.0 - at[2]).mul_add(b, -10.0 * a)),
                at[0].mul_add(c, a.mul_add(10.0, -b)),
                at[0].mul_add(-b, -BETA * c),
            ]
        },
    );
    let (mut cost, mut costate) = (0.0, [0.0; 3]);
    for row in (0..at.steps / at.spacing).rev() {
        cost += at.observe(row + 1, &kept[(row + 1) * at.spacing], &mut costate);
        for kept in kept[row * at.spacing..][..at.spacing].iter().rev() {
            let later = costate;
            let fourth = back(&kept[9..], later);
            let third = back(&kept[6..], moved(later, h / 2.0, fourth));
            let second = back(&kept[3..], moved(later, h / 2.0, third));
            let first = back(kept, moved(later, h, second));
            costate = moved(
                moved(moved(moved(later, h / 6.0, fourth), h / 3.0, third), h / 3.0, second),
                h / 6.0,
                first,
            );
        }
    }
    cost + at.finish(&costate, gradient)
}

/// Gives `put` each inner position, with the rate of Lorenz-96 there.
#[inline(always)]
fn rates<const N: usize>(x: &[f64; N], mut put: impl FnMut(usize, f64)) {
    for i in 2..N - 2 {
        put(i, (x[i + 1] - x[i - 2]).mul_add(x[i - 1], 8.0 - x[i]));
    }
}

/// The same for the adjoint of the rates.
#[inline(always)]
fn pulls<const N: usize>(x: &[f64; N], a: &[f64; N], mut put: impl FnMut(usize, f64)) {
    for i in 2..N - 2 {
        put(
            i,
            a[i + 1].mul_add(
                x[i + 2] - x[i - 1],
                a[i + 2].mul_add(-x[i + 1], a[i - 1].mul_add(x[i - 2], -a[i])),
            ),
        );
    }
}

#[inline(always)]
fn wrap<const N: usize>(x: &mut [f64; N]) {
    if N == SITES + 4 {
        [x[0], x[1], x[N - 2], x[N - 1]] = [x[N - 4], x[N - 3], x[2], x[3]];
    }
}

#[inline(always)]
fn stages<const N: usize>(h: f64, [x, second, third, fourth]: &mut [[f64; N]; 4]) {
    rates(x, |i, rate| second[i] = rate.mul_add(h / 2.0, x[i]));
    wrap(second);
    rates(second, |i, rate| third[i] = rate.mul_add(h / 2.0, x[i]));
    wrap(third);
    rates(third, |i, rate| fourth[i] = rate.mul_add(h, x[i]));
    wrap(fourth);
}

#[inline(always)]
fn last_stage<const N: usize>(
    h: f64,
    [x, second, third, fourth]: &[[f64; N]; 4],
    next: &mut [f64; N],
) {
    rates(fourth, |i, rate| {
        next[i] =
            third[i].mul_add(2.0, second[i] - x[i] + fourth[i]).mul_add(1.0 / 3.0, rate * (h / 6.0))
    });
    wrap(next);
}

/// RK4 for the adjoint equation, backward through the same stages.
#[inline(always)]
fn step_back<const N: usize>(
    h: f64,
    x: &[[f64; N]; 4],
    [a, second, third, fourth]: &mut [[f64; N]; 4],
) {
    wrap(a);
    pulls(&x[3], a, |i, pull| second[i] = pull.mul_add(h / 2.0, a[i]));
    wrap(second);
    pulls(&x[2], second, |i, pull| third[i] = pull.mul_add(h / 2.0, a[i]));
    wrap(third);
    pulls(&x[1], third, |i, pull| fourth[i] = pull.mul_add(h, a[i]));
    wrap(fourth);
    pulls(&x[0], fourth, |i, pull| {
        a[i] =
            third[i].mul_add(2.0, second[i] - a[i] + fourth[i]).mul_add(1.0 / 3.0, pull * (h / 6.0))
    });
}

const SITES: usize = 40;

#[inline(always)]
fn small_ring(at: &Inputs, kept: &mut [[[f64; SITES + 4]; 4]], gradient: &mut [f64]) -> f64 {
    kept[0][0][2..SITES + 2].copy_from_slice(&at.unknowns);
    wrap(&mut kept[0][0]);
    for step in 0..at.steps {
        let (now, next) = kept[step..].split_at_mut(1);
        stages(at.step, &mut now[0]);
        last_stage(at.step, &now[0], &mut next[0][0]);
    }
    let (mut cost, mut costates) = (0.0, [[0.0; SITES + 4]; 4]);
    for row in (0..at.steps / at.spacing).rev() {
        cost += at.observe(row + 1, &kept[(row + 1) * at.spacing][0][2..], &mut costates[0][2..]);
        for kept in kept[row * at.spacing..][..at.spacing].iter().rev() {
            step_back(at.step, kept, &mut costates);
        }
    }
    cost + at.finish(&costates[0][2..], gradient)
}

/// A tile's own sites, and those on each side that its stages use up.
const TILE: usize = 400;
const HALO: usize = 16;
type Tile = [f64; TILE + 2 * HALO];

#[inline(always)]
fn cut(whole: &[f64], tile: usize, own: &mut Tile) {
    let first = (tile * TILE + whole.len() - HALO) % whole.len();
    let (near, wrapped) = own.split_at_mut((TILE + 2 * HALO).min(whole.len() - first));
    near.copy_from_slice(&whole[first..][..near.len()]);
    wrapped.copy_from_slice(&whole[..wrapped.len()]);
}

/// Runs `work` on each tile, which leaves its result in the first of the second set of arrays.
fn in_tiles(out: &mut [f64], work: impl Fn(usize, &mut [Tile; 4], &mut [Tile; 4]) + Sync) {
    let share = (out.len() / TILE).div_ceil(rayon::current_num_threads());
    out.par_chunks_mut(share * TILE).enumerate().for_each(|(part, out)| {
        let [mut x, mut a] = [[[0.0; TILE + 2 * HALO]; 4]; 2];
        for (tile, out) in (part * share..).zip(out.chunks_mut(TILE)) {
            work(tile, &mut x, &mut a);
            out.copy_from_slice(&a[0][HALO..][..TILE]);
        }
    });
}

fn large_ring(
    at: &Inputs,
    path: &mut [Vec<f64>],
    [costate, earlier]: &mut [Vec<f64>; 2],
    gradient: &mut [f64],
) -> f64 {
    path[0].copy_from_slice(&at.unknowns);
    for step in 0..at.steps {
        let (now, next) = path[step..].split_at_mut(1);
        in_tiles(&mut next[0], |tile, x, out| {
            native(
                #[inline(always)]
                || {
                    cut(&now[0], tile, &mut x[0]);
                    stages(at.step, x);
                    last_stage(at.step, x, &mut out[0]);
                },
            )
        });
    }
    costate.fill(0.0);
    let mut cost = 0.0;
    for step in (0..at.steps).rev() {
        if (step + 1) % at.spacing == 0 {
            cost += at.observe((step + 1) / at.spacing, &path[step + 1], costate);
        }
        in_tiles(earlier, |tile, x, a| {
            native(
                #[inline(always)]
                || {
                    cut(&path[step], tile, &mut x[0]);
                    cut(costate, tile, &mut a[0]);
                    stages(at.step, x);
                    step_back(at.step, x, a);
                },
            )
        });
        std::mem::swap(costate, earlier);
    }
    cost + at.finish(costate, gradient)
}
