//! The adjoint, tangent and Jacobian of a step. Each is recorded from its tape when it is first needed.

use super::propagator::Propagator;
use super::recipe::Sizes;
use super::schemes::Scheme;
use crate::ad::{Dual, Kernel, LANES, Number, Shape, TangentKernel, Traced, product};
use crate::dynamics::model::Inputs;

impl Propagator {
    /// Carries `costate` back over `count` steps, and writes the adjoint of each step's forcing.
    ///
    /// After the adjoint of the state, `costate` holds the sums for the varied parameters. The
    /// streams hold a row per step: its start and length, its forcing, and its first state.
    #[inline]
    pub(crate) fn backward<T: Number>(
        &self,
        count: usize,
        costate: &mut [T],
        parameters: &[T],
        streams: [&[T]; 3],
        forcing_adjoint: &mut [T],
        scratch: &mut Vec<T>,
    ) {
        match self.walk(count, parameters, streams) {
            Some(walk) => walk.backward(costate, forcing_adjoint),
            None => {
                self.adjoint().run(count, costate, parameters, streams, forcing_adjoint, scratch)
            }
        }
    }

    #[inline]
    pub(super) fn adjoint(&self) -> &Kernel {
        self.derivatives.adjoint.get_or_init(|| self.record_adjoint())
    }

    /// Carries a `change` in the state over `count` steps. The streams are as in `backward`.
    pub(crate) fn carry(
        &self,
        count: usize,
        change: &mut [f64],
        parameters: &[f64],
        streams: [&[f64]; 3],
    ) {
        match self.walk(count, parameters, streams) {
            Some(walk) => walk.carry(change),
            None => {
                self.tangent().run(count, change, parameters, streams, &mut [], &mut Vec::new())
            }
        }
    }

    pub(super) fn tangent(&self) -> &Kernel {
        self.derivatives.tangent.get_or_init(|| {
            Kernel::record(
                self.recording.shape(self.sizes().states, false),
                |[change, parameters, interval, forcing, state]| {
                    self.recording.step().push_forward(
                        &[state, parameters, interval, forcing].concat(),
                        change.iter().copied().enumerate(),
                    )
                },
            )
        })
    }

    /// The steps of `forward`, with the changes in the state for one or two `groups` of directions, a direction in
    /// each lane. The first directions change the varied parameters.
    pub(crate) fn tangent_kernel(&self, groups: usize) -> &TangentKernel {
        let forward = self.recording.forward();
        let step = self.recording.step();
        let states = self.sizes().states;
        self.derivatives.tangent_kernels[groups - 1].get_or_init(|| {
            TangentKernel::record(forward, groups * states, |[changes, units, inputs]| {
                let of_group = |(group, changes): (usize, &[_])| {
                    let varied = self.varied().iter().skip(group * LANES).map(|own| states + own);
                    let seeds = changes
                        .iter()
                        .copied()
                        .enumerate()
                        .chain(varied.zip(units.iter().copied()));
                    step.push_forward(inputs, seeds)
                };
                changes.chunks(states).enumerate().flat_map(of_group).collect()
            })
        })
    }

    /// How many times the round-off of an explicit step this one has. The stages of an implicit one cancel heavily,
    /// and more so the stiffer it is.
    pub(crate) fn round_off(&self, at: &Inputs<f64>, length: f64) -> f64 {
        if self.scheme() == Some(Scheme::Rosenbrock) {
            100.0 + 0.1 * length * self.fastest_rate(at)
        } else {
            1.0
        }
    }

    /// About the largest eigenvalue in size of the rates' Jacobian, by the power method.
    pub(crate) fn fastest_rate(&self, at: &Inputs<f64>) -> f64 {
        const TURNS: i32 = 5;
        let [forcing, parameters] =
            [at.forcing, at.parameters].map(|own| Dual::zip(own, &vec![0.0; own.len()]));
        let mut change =
            Vec::from_iter((0..at.state.len()).map(|k| (2.4 * (k * k + 1) as f64).sin()));
        let mut logarithm = 0.0;
        for turn in -TURNS..TURNS {
            let state = Dual::zip(at.state, &change);
            let rates =
                self.function_at(&Inputs::new(&state, &forcing, &parameters, at.time.into()));
            let growth = rates.iter().fold(0.0, |length: f64, rate| length.hypot(rate.tangent()));
            if !growth.is_normal() {
                return 0.0;
            }
            change = rates.iter().map(|rate| rate.tangent() / growth).collect();
            logarithm += if turn >= 0 { growth.ln() } else { 0.0 };
        }
        (logarithm / f64::from(TURNS)).exp()
    }

    /// The length of a row of a step's Jacobian: forcing, state, then varied parameters.
    pub(crate) fn jacobian_width(&self) -> usize {
        let Sizes { states, forcing, .. } = self.sizes();
        forcing + states + self.varied().len()
    }

    /// Whether the Jacobian depends on the parameters alone.
    pub(crate) fn has_constant_jacobian(&self) -> bool {
        self.is_simple() && !self.jacobian().reads_streams
    }

    /// Writes the Jacobian of each of `count` steps, row by row. The streams are as in `backward`.
    pub(crate) fn jacobian_rows(
        &self,
        count: usize,
        parameters: &[f64],
        streams: [&[f64]; 3],
        rows: &mut [f64],
    ) {
        match self.walk(count, parameters, streams) {
            Some(walk) => walk.jacobian_rows(rows),
            None => self.jacobian().run(count, &mut [], parameters, streams, rows, &mut Vec::new()),
        }
    }

    /// Sorts the adjoints of the step's inputs into those of state, varied parameters and forcing.
    fn sort<'a>(&self, adjoints: &[Traced<'a>]) -> [Vec<Traced<'a>>; 3] {
        let states = self.sizes().states;
        let varied = self.varied().iter().map(|parameter| adjoints[states + parameter]);
        [
            adjoints[..states].to_vec(),
            varied.collect(),
            adjoints[self.sizes().forcing_inputs()].to_vec(),
        ]
    }

    fn record_adjoint(&self) -> Kernel {
        let states = self.sizes().states;
        let shape = self.recording.shape(states + self.varied().len(), true);
        Kernel::record(shape, |[carry, parameters, interval, forcing, state]| {
            let (costate, sums) = carry.split_at(states);
            let replay =
                self.recording.step().replay(&[state, parameters, interval, forcing].concat());
            let [state, mut parameters, forcing] =
                self.sort(&replay.pull_back(costate.iter().copied().enumerate()));
            for (share, &sum) in parameters.iter_mut().zip(sums) {
                *share += sum;
            }
            [state, parameters, forcing].concat()
        })
    }

    pub(crate) fn jacobian(&self) -> &Kernel {
        self.derivatives.jacobian.get_or_init(|| self.record_jacobian())
    }

    /// The adjoint of steps whose Jacobians are its stream. It carries and writes what `backward` does.
    pub(crate) fn transposed(&self) -> &Kernel {
        let Sizes { states, forcing, .. } = self.sizes();
        let width = self.jacobian_width();
        let shape = Shape {
            carry: width - forcing,
            fixed: 0,
            streams: [states * width, 0, 0],
            is_adjoint: true,
        };
        self.derivatives.transposed.get_or_init(|| {
            Kernel::record(shape, |[carry, _, rows, ..]| {
                let column = |column: usize| {
                    let terms = (0..states)
                        .map(|state| product(carry[state], rows[state * width + column]));
                    terms.chain((column >= forcing + states).then(|| carry[column - forcing])).sum()
                };
                (forcing..width).chain(0..forcing).map(column).collect()
            })
        })
    }

    fn record_jacobian(&self) -> Kernel {
        let shape = self.recording.shape(0, false);
        Kernel::record(shape, |[_, parameters, interval, forcing, state]| {
            let replay =
                self.recording.step().replay(&[state, parameters, interval, forcing].concat());
            let row = |output| {
                let [state, parameters, forcing] =
                    self.sort(&replay.pull_back([(output, Traced::from(1.0))]));
                [forcing, state, parameters].concat()
            };
            (0..state.len()).flat_map(row).collect()
        })
    }
}
