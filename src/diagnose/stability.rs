//! How small changes grow along a run, with or without a coupling, from tangent and adjoint runs alone.

use std::fmt;

use crate::dynamics::Propagator;
use crate::error::{Error, ErrorKind, Result, plain};
use crate::linalg::{Lanczos, norm, orthogonalise};
use crate::problem::{FieldProblem, Problem, Trajectory};
use crate::random::Normals;
use crate::warning::{Warning, WarningKind};

/// Vectors are made orthonormal again after every so many steps.
const STRIDE: usize = 8;
/// This share of the window lets the vectors turn to their directions before their growth counts.
const SPIN_UP: f64 = 0.05;
const MOST_LANCZOS: usize = 200;
/// The search for a stable coupling tries this many strengths,
const STRENGTHS: usize = 10;
/// and then bisects this often.
const BISECTIONS: usize = 6;

/// The tangent-linear model of a run, and its adjoint.
trait Linear {
    /// Carries `changes` through the window, and shows them to `visit` now and then and at the end.
    fn forward(
        &self,
        strength: f64,
        changes: &mut [Vec<f64>],
        visit: &mut (dyn FnMut(usize, &mut [Vec<f64>]) + Send),
    ) -> Result<()>;

    /// The adjoint of that for the whole window.
    fn backward(&self, strength: f64, weights: &[f64]) -> Result<Vec<f64>>;
}

/// The stability of one run over a problem's whole window.
///
/// Each method takes the `strength` of the problem's coupling, which is 0 for the true derivatives.
/// Lengths are Euclidean in the states' own units. For fields, a vector has each field in turn.
pub struct Stability<'a> {
    linear: Box<dyn Linear + Sync + 'a>,
    size: usize,
    times: &'a [f64],
}

/// Some directions in the state, with how fast each grows. The fastest comes first.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Modes {
    /// The singular values, or the Lyapunov exponents per unit of time.
    pub values: Vec<f64>,
    /// The orthonormal vectors: singular ones at the window's start, and Lyapunov ones at its end.
    pub vectors: Vec<Vec<f64>>,
}

/// The outcome of a search for the weakest coupling under which the leading exponent is negative.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CouplingSearch {
    /// That strength, if there is one.
    pub weakest: Option<f64>,
    /// Each strength that was tried, in rising order, with its leading exponent.
    pub exponents: Vec<(f64, f64)>,
    /// Where a stronger coupling is less stable.
    pub warnings: Vec<Warning>,
}

struct OfStates<'a> {
    problem: &'a Problem,
    path: Trajectory<f64>,
    /// The last coupled step that was recorded.
    cached: std::sync::Mutex<Option<(f64, Propagator)>>,
}

impl OfStates<'_> {
    fn step(&self, strength: f64) -> Result<Propagator> {
        let mut cached = self.cached.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        match cached.take().filter(|(own, _)| *own == strength) {
            Some(same) => Ok(cached.insert(same).1.clone()),
            None => Ok(cached.insert((strength, self.problem.coupled_step(strength)?)).1.clone()),
        }
    }

    fn streams(&self, node: usize) -> [&[f64]; 3] {
        [
            self.problem.timeline.rows(node),
            &self.path.forcing[node * self.problem.forcing.len()..],
            &self.path.states[node * self.problem.state_count()..],
        ]
    }
}

impl Linear for OfStates<'_> {
    fn forward(
        &self,
        strength: f64,
        changes: &mut [Vec<f64>],
        visit: &mut (dyn FnMut(usize, &mut [Vec<f64>]) + Send),
    ) -> Result<()> {
        let step = self.step(strength)?;
        let last = self.problem.timeline.len();
        for node in (0..last).step_by(STRIDE) {
            let count = STRIDE.min(last - node);
            for change in changes.iter_mut() {
                step.carry(count, change, &self.path.parameters, self.streams(node));
            }
            visit(node + count, changes);
        }
        Ok(())
    }

    fn backward(&self, strength: f64, weights: &[f64]) -> Result<Vec<f64>> {
        let mut costate = [weights, &vec![0.0; self.problem.unknowns.varied.len()]].concat();
        self.step(strength)?.backward(
            self.problem.timeline.len(),
            &mut costate,
            &self.path.parameters,
            self.streams(0),
            &mut self.path.forcing.clone(),
            &mut Vec::new(),
        );
        costate.truncate(weights.len());
        Ok(costate)
    }
}

struct OfFields<'a>(&'a FieldProblem, Vec<f64>);

impl Linear for OfFields<'_> {
    fn forward(
        &self,
        strength: f64,
        changes: &mut [Vec<f64>],
        visit: &mut (dyn FnMut(usize, &mut [Vec<f64>]) + Send),
    ) -> Result<()> {
        let layout = &self.0.layout;
        let mut dynamics = self.0.dynamics(strength)?;
        let last = self.0.times().len() - 1;
        dynamics.begin(&self.1)?;
        let mut fields = dynamics.first_state().to_vec();
        rayon::scope(|_| {
            for node in (0..last).step_by(STRIDE) {
                let end = last.min(node + STRIDE);
                let from = fields.clone();
                for change in &mut *changes {
                    let mut state = [&from[..], &layout.padded(change)].concat();
                    state.resize(2 * from.len(), 0.0);
                    let mut next = state.clone();
                    for node in node..end {
                        dynamics.advance(node, &state, &mut next, &[]);
                        std::mem::swap(&mut state, &mut next);
                    }
                    dynamics.check(end, &state)?;
                    layout.unpad(&state[from.len()..], change);
                    fields.copy_from_slice(&state[..from.len()]);
                }
                visit(end, changes);
            }
            Ok(())
        })
    }

    fn backward(&self, strength: f64, weights: &[f64]) -> Result<Vec<f64>> {
        let layout = &self.0.layout;
        let mut dynamics = self.0.dynamics(strength)?;
        let last = self.0.times().len() - 1;
        dynamics.begin(&self.1)?;
        let mut first = vec![0.0; weights.len()];
        dynamics.run_adjoint(last, |_, node, _, costate, _| {
            layout.add(costate, 1.0, if node == last { weights } else { &[] });
            if node == 0 {
                layout.unpad(costate, &mut first);
            }
        });
        Ok(first)
    }
}

impl Problem {
    /// The stability of the run from `unknowns`.
    pub fn stability(&self, unknowns: &[f64]) -> Result<Stability<'_>> {
        let linear = OfStates {
            problem: self,
            path: Trajectory::of(self, unknowns, self.timeline.len())?,
            cached: Default::default(),
        };
        Stability::new(Box::new(linear), self.state_count(), self.times())
    }
}

impl FieldProblem {
    /// The stability of the run from some `controls`.
    pub fn stability(&self, controls: &[f64]) -> Result<Stability<'_>> {
        let size = self.signature().states().len() * self.mesh().cells();
        Stability::new(Box::new(OfFields(self, controls.into())), size, self.times())
    }
}

impl<'a> Stability<'a> {
    fn new(linear: Box<dyn Linear + Sync + 'a>, size: usize, times: &'a [f64]) -> Result<Self> {
        match times.len() {
            ..2 => Err(Error::input("the window has no length").with_help("set its `end`")),
            _ => Ok(Self { linear, size, times }),
        }
    }

    fn random(&self, count: usize, strength: f64) -> Result<Vec<Vec<f64>>> {
        if !(strength.is_finite() && strength >= 0.0)
            || count == 0
            || count.min(self.size) * self.size > 1 << 27
        {
            return Err(Error::input(
                "the strength must be 0 or more, and there must be a vector or more that together take under 1 GB",
            ));
        }
        let mut normals = Normals::new(0, 0);
        Ok((0..count.min(self.size))
            .map(|_| (0..self.size).map(|_| normals.next()).collect())
            .collect())
    }

    /// The leading Lyapunov exponents and their orthogonal vectors (Benettin and others 1980). Under a
    /// coupling they are the conditional ones. The first twentieth of the window is spin-up.
    pub fn lyapunov(&self, count: usize, strength: f64) -> Result<Modes> {
        let mut vectors = self.random(count, strength)?;
        let mut sums = vec![0.0; vectors.len()];
        let mut begun = 0;
        let last = self.times.len() - 1;
        let mut visit = |node: usize, vectors: &mut [Vec<f64>]| {
            for (index, sum) in sums.iter_mut().enumerate() {
                let (earlier, own) = vectors.split_at_mut(index);
                orthogonalise(&mut own[0], earlier);
                let length = norm(&own[0]);
                for entry in own[0].iter_mut() {
                    *entry /= length.max(f64::MIN_POSITIVE);
                }
                *sum = if node as f64 > SPIN_UP * last as f64 { *sum + length.ln() } else { 0.0 };
            }
            begun = if node as f64 > SPIN_UP * last as f64 { begun } else { node };
        };
        visit(0, &mut vectors);
        self.linear.forward(strength, &mut vectors, &mut visit)?;
        if sums.iter().any(|sum| sum.is_nan() || *sum == f64::INFINITY) {
            Err(Error::run("the tangent is not finite").with_help("the model may have no slope somewhere on this run, or the coupling may be too strong for the step"))
        } else {
            Ok(Modes {
                values: sums
                    .iter()
                    .map(|sum| sum / (self.times[last] - self.times[begun]))
                    .collect(),
                vectors,
            })
        }
    }

    /// The leading singular values of the whole window's tangent, and the initial changes that grow by them.
    pub fn singular(&self, count: usize, strength: f64) -> Result<Modes> {
        let count = self.random(count, strength)?.len();
        let mut lanczos = Lanczos::new(self.random(1, strength)?.concat());
        let there_and_back = |change: &[f64]| {
            let mut changes = [change.to_vec()];
            self.linear.forward(strength, &mut changes, &mut |_, _| ())?;
            self.linear.backward(strength, &changes[0])
        };
        while lanczos.len() < MOST_LANCZOS.min((1 << 27) / self.size).max(count)
            && lanczos.extend(there_and_back)?
        {
            if lanczos.len() >= count
                && lanczos.len().is_multiple_of(4)
                && lanczos
                    .eigenpairs()
                    .iter()
                    .take(count)
                    .all(|pair| pair.error <= 1e-6 * pair.value)
            {
                break;
            }
        }
        let pairs = lanczos.eigenpairs();
        // Round-off in the largest hides what is far below it.
        let pairs = pairs.iter().take(count).take_while(|pair| pair.value > 1e-13 * pairs[0].value);
        let (values, vectors) = pairs
            .map(|pair| (pair.value.sqrt(), lanczos.combination(pair.vector.as_slice(), self.size)))
            .unzip();
        Ok(Modes { values, vectors })
    }

    /// How a coupling deforms each leading mode of the analysis increment at the window's end, by
    /// equation 31 of Sugiura and others (2014): 0 leaves it whole, and −1 removes it.
    ///
    /// `ratio` is the sd of the observations over that of the background. The equation takes the whole
    /// state to be observed at the end, and the singular vectors to stay as they are.
    pub fn deformation(&self, count: usize, strength: f64, ratio: f64) -> Result<Vec<f64>> {
        let free = self.singular(count, 0.0)?;
        let coupled = self.singular(count, strength)?;
        Ok(free
            .values
            .iter()
            .zip(&coupled.values)
            .map(|(free, coupled)| {
                ((coupled / free).powi(2) - 1.0) / (1.0 + (coupled / ratio).powi(2))
            })
            .collect())
    }

    /// Seeks the weakest stable coupling, among strengths up to `strongest`.
    pub fn weakest_coupling(&self, strongest: f64) -> Result<CouplingSearch> {
        if !(strongest.is_finite() && strongest > 0.0) {
            return Err(Error::input(format!(
                "the strongest coupling must be a positive number, not {}",
                plain(strongest)
            )));
        }
        let at = |strength: f64| match self.lyapunov(1, strength) {
            Err(error) if strength > 0.0 && error.kind() == ErrorKind::Run => {
                Ok((strength, f64::INFINITY))
            }
            found => found.map(|found| (strength, found.values[0])),
        };
        let mut exponents = (0..=STRENGTHS)
            .map(|step| at(strongest * step as f64 / STRENGTHS as f64))
            .collect::<Result<Vec<_>>>()?;
        let first = exponents.iter().position(|(_, exponent)| *exponent < 0.0);
        let free = exponents[0].1;
        let mut messages = Vec::new();
        if let Some((strength, exponent)) = exponents
            .iter()
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .filter(|(_, exponent)| *exponent > free + 0.05 * free.abs())
        {
            messages.push(format!("this coupling can destabilise: at a strength of {} the exponent is {exponent:.3}, against {free:.3} without it", plain(*strength)));
        }
        if let Some((strength, _)) = exponents[first.unwrap_or(STRENGTHS + 1)..]
            .iter()
            .find(|(_, exponent)| *exponent >= 0.0)
        {
            messages.push(format!(
                "stability is not monotone in the strength: it is lost again at {}",
                plain(*strength)
            ));
        }
        let mut weakest = first.map(|first| exponents[first].0);
        if let (Some(stable), Some(before)) =
            (&mut weakest, first.and_then(|first| first.checked_sub(1)))
        {
            let mut unstable = exponents[before].0;
            for _ in 0..BISECTIONS {
                let middle = at(f64::midpoint(unstable, *stable))?;
                *if middle.1 < 0.0 { &mut *stable } else { &mut unstable } = middle.0;
                exponents.push(middle);
            }
        }
        exponents.sort_by(|a, b| a.0.total_cmp(&b.0));
        Ok(CouplingSearch {
            weakest,
            exponents,
            warnings: messages
                .into_iter()
                .map(|message| Warning::new(WarningKind::Coupled, message))
                .collect(),
        })
    }
}

impl fmt::Debug for Stability<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stability").field("size", &self.size).finish_non_exhaustive()
    }
}
