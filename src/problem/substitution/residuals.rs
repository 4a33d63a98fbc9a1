//! The residuals of the substitution form.
//!
//! Nothing is integrated. The model enters as residuals between neighbouring nodes: a centred
//! difference against the rate or, for a map and for a forecast, a step against the next node.

use nalgebra::DMatrix;

use crate::ad::Number;
use crate::dynamics::Propagator;
use crate::error::{Error, Result, Subject};
use crate::problem::cost::{Linearisation, augment, has_plain_jacobians};
use crate::problem::runs::Trajectory;
use crate::problem::{Augmented, Problem};

/// The most nodes that one residual involves.
pub(crate) const REACH: usize = 4;

/// What a weighted sum of nodes is compared with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Against {
    /// The rate at this node.
    Rate(usize),
    /// The end of the step from this node.
    Step(usize),
    /// Nothing: it is the curvature that smoothing penalises.
    Zero,
    /// The mean state of an objective analysis.
    Climatology,
}

/// A residual for each state.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Term {
    /// The last node in the sum, whose weight comes first.
    pub newest: usize,
    pub weights: [f64; REACH],
    pub against: Against,
    /// What the residual is multiplied by, before it is whitened.
    pub root: f64,
}

/// The terms of an objective analysis that stand in for the model.
#[derive(Clone, Debug)]
pub(crate) struct Climatology {
    pub state: Vec<f64>,
    pub weights: Vec<f64>,
}

/// The sums of the squared residuals that the path itself adds to the cost.
pub(crate) struct ModelSquares<T> {
    pub errors: T,
    pub smoothing: T,
}

#[derive(Debug)]
pub(crate) struct PathResiduals {
    /// In order of their newest node.
    pub terms: Vec<Term>,
    /// For each interval, the term that stands for its model error.
    pub errors: Vec<usize>,
    /// The rates, and the number of nodes at which they are taken.
    rates: Option<(Propagator, usize)>,
    /// A time and a length for each node, as the kernels read them.
    rows: Vec<f64>,
    smoothing: Vec<f64>,
    climatology: Option<Climatology>,
}

/// The weights that give a derivative at `node` from `count` nodes around it, and the last of those.
fn difference(times: &[f64], node: usize, order: usize, count: usize) -> (usize, [f64; REACH]) {
    let newest = (node + 1).clamp(count - 1, times.len() - 1);
    let weight = |own: usize| {
        // The first terms of Lagrange's polynomial, about the node.
        let mut series = [1.0, 0.0, 0.0];
        for other in (0..count).filter(|&other| other != own).map(|other| times[newest - other]) {
            let [a, b, c] = series.map(|term| term / (times[newest - own] - other));
            let offset = times[node] - other;
            series = [a * offset, a + b * offset, b + c * offset];
        }
        series[order] * order as f64
    };
    (newest, std::array::from_fn(|own| if own < count { weight(own) } else { 0.0 }))
}

impl Term {
    #[inline]
    fn nodes(&self) -> impl Iterator<Item = (usize, f64)> {
        (0..=self.newest).rev().zip(self.weights).filter(|(_, weight)| *weight != 0.0)
    }
}

impl PathResiduals {
    /// The form over the nodes up to `last`. Later nodes are a forecast.
    pub(crate) fn new(
        problem: &Problem,
        last: usize,
        smoothing: &[f64],
        climatology: Option<Climatology>,
    ) -> Result<Self> {
        if last < REACH - 1 {
            return Err(Error::input(
                "the substitution form needs three steps or more up to the last observation",
            )
            .about(Subject::Substitution));
        }
        let times = &problem.times()[..=last];
        let mut terms = Vec::new();
        let has_rates = climatology.is_none() && !problem.signature().is_map();
        for node in 0..=last {
            let before = node.saturating_sub(1);
            let after = last.min(node + 1);
            let root = ((times[after] - times[before]) / (after - before) as f64).sqrt();
            let term = |(newest, weights), against| Term { newest, weights, against, root };
            terms.extend(
                has_rates.then(|| term(difference(times, node, 1, 3), Against::Rate(node))),
            );
            terms.extend(
                climatology
                    .is_some()
                    .then(|| term((node, [1.0, 0.0, 0.0, 0.0]), Against::Climatology)),
            );
            if smoothing.iter().any(|weight| *weight > 0.0) {
                terms.push(term(difference(times, node, 2, 5 - (after - before)), Against::Zero));
            }
        }
        let stepped = if has_rates || climatology.is_some() { last } else { 0 };
        terms.extend((stepped..problem.timeline.len()).map(|node| Term {
            newest: node + 1,
            weights: [1.0, 0.0, 0.0, 0.0],
            against: Against::Step(node),
            root: problem.timeline.interval(node).length.powf(-0.5),
        }));
        terms.sort_by_key(|term| term.newest);
        let mut errors = vec![0; problem.timeline.len()];
        for (index, term) in terms.iter().enumerate() {
            match term.against {
                Against::Rate(node) if node == last => {}
                Against::Rate(node) | Against::Step(node) => errors[node] = index,
                _ => {}
            }
        }
        let rates = has_rates.then(|| problem.propagator.with_scheme(None)).transpose()?;
        let rows = problem.times().iter().flat_map(|&time| [time, 0.0]).collect();
        Ok(Self {
            terms,
            errors,
            rates: rates.map(|rates| (rates, last + 1)),
            rows,
            smoothing: smoothing.into(),
            climatology,
        })
    }

    /// The terms of a path that ends at `node`.
    pub(crate) fn terms_to(&self, node: usize) -> &[Term] {
        &self.terms[..self.terms.partition_point(|term| term.newest <= node)]
    }

    /// Calls `visit` with each run of nodes at which the model is evaluated: the propagator, the
    /// first node, their number, and their times and forcing.
    fn for_each_run<T: Number>(
        &self,
        problem: &Problem,
        path: &Trajectory<T>,
        mut visit: impl FnMut(&Propagator, usize, usize, [&[T]; 2]),
    ) {
        let width = problem.forcing.len();
        let mut buffer = Vec::new();
        let mut stepped = 0;
        let forcing = |node: usize| &path.forcing[node.min(problem.timeline.len() - 1) * width..];
        if let Some((rates, count)) = &self.rates {
            stepped = count - 1;
            let rows = T::lift(&self.rows, &mut buffer);
            visit(rates, 0, stepped, [rows, forcing(0)]);
            visit(rates, stepped, 1, [&rows[2 * stepped..], forcing(stepped)]);
        }
        if self.climatology.is_none() && stepped < path.last_node() {
            let rows = T::lift(problem.timeline.rows(stepped), &mut buffer);
            visit(
                &problem.propagator,
                stepped,
                path.last_node() - stepped,
                [rows, forcing(stepped)],
            );
        }
    }

    /// Where the model's value for a term stands among those of all the runs.
    #[inline]
    fn place(&self, term: &Term) -> Option<usize> {
        match term.against {
            Against::Rate(node) => Some(node),
            Against::Step(node) => Some(node + usize::from(self.rates.is_some())),
            _ => None,
        }
    }

    /// Fills the path's defects: each term's sum of nodes, less what it is compared with.
    pub(crate) fn find_defects<T: Number>(&self, problem: &Problem, path: &mut Trajectory<T>) {
        let states = problem.state_count();
        let mut model = Vec::new();
        let mut defects = std::mem::take(&mut path.defects);
        self.for_each_run(problem, path, |propagator, first, count, [rows, forcing]| {
            let start = model.len();
            model.resize(start + count * states, T::from(0.0));
            propagator.separate_steps(
                count,
                &path.parameters,
                [rows, forcing, &path.states[first * states..]],
                &mut model[start..],
            );
        });
        defects.clear();
        for term in self.terms_to(path.last_node()) {
            let place = self.place(term);
            let climatology =
                self.climatology.as_ref().filter(|_| term.against == Against::Climatology);
            defects.extend((0..states).map(|state| {
                let against = place.map_or_else(
                    || T::from(climatology.map_or(0.0, |climatology| climatology.state[state])),
                    |place| model[place * states + state],
                );
                term.nodes().fold(-against, |sum, (node, weight)| {
                    sum + path.states[node * states + state] * weight
                })
            }));
        }
        path.defects = defects;
    }

    /// For the model's residuals and then for the smoothing, the matrix that makes them independent.
    fn whitening(&self, problem: &Problem) -> [DMatrix<f64>; 2] {
        let roots = |weights: &[f64]| {
            DMatrix::from_fn(weights.len(), weights.len(), |i, j| {
                if i == j { weights[i].sqrt() } else { 0.0 }
            })
        };
        let model = || problem.corrections.model_error_whitening(problem.signature().states());
        [
            self.climatology.as_ref().map_or_else(model, |climatology| roots(&climatology.weights)),
            roots(&self.smoothing),
        ]
    }

    /// Calls `visit` with each term, its defects, and the slope of its half sum of squares in them.
    #[inline]
    fn for_each_slope<T: Number>(
        &self,
        problem: &Problem,
        path: &Trajectory<T>,
        mut visit: impl FnMut(&Term, &[T], &[T]),
    ) {
        let states = problem.state_count();
        let precisions = self.whitening(problem).map(|rows| rows.tr_mul(&rows));
        let mut slopes = vec![T::from(0.0); states];
        for (term, defects) in self.terms.iter().zip(path.defects.chunks_exact(states)) {
            let precision = precisions[usize::from(term.against == Against::Zero)].as_slice();
            for (slope, row) in slopes.iter_mut().zip(precision.chunks_exact(states)) {
                *slope = defects.iter().zip(row).map(|(&defect, &entry)| defect * entry).sum::<T>()
                    * (term.root * term.root);
            }
            visit(term, defects, &slopes);
        }
    }

    pub(crate) fn squares<T: Number>(
        &self,
        problem: &Problem,
        path: &mut Trajectory<T>,
    ) -> ModelSquares<T> {
        self.find_defects(problem, path);
        let mut sums = ModelSquares { errors: T::from(0.0), smoothing: T::from(0.0) };
        self.for_each_slope(problem, path, |term, defects, slopes| {
            let sum =
                if term.against == Against::Zero { &mut sums.smoothing } else { &mut sums.errors };
            *sum += defects.iter().zip(slopes).map(|(&defect, &slope)| defect * slope).sum::<T>();
        });
        sums
    }

    /// Adds the slopes of half those sums: in each node, in the unknown parameters, and in the forcing.
    pub(crate) fn pull_back<T: Number>(
        &self,
        problem: &Problem,
        path: &Trajectory<T>,
        [nodes, sums, by_forcing]: [&mut [T]; 3],
    ) {
        let states = problem.state_count();
        let width = problem.forcing.len();
        let zero = T::from(0.0);
        let mut by_model = vec![zero; path.states.len() + states];
        self.for_each_slope(problem, path, |term, _, slopes| {
            for (node, weight) in term.nodes() {
                for (sum, &slope) in nodes[node * states..].iter_mut().zip(slopes) {
                    *sum += slope * weight;
                }
            }
            if let Some(place) = self.place(term) {
                for (seed, &slope) in by_model[place * states..].iter_mut().zip(slopes) {
                    *seed = -slope;
                }
            }
        });
        let mut seeds = by_model.chunks_exact(states);
        let mut carry = [&vec![zero; states], &*sums].concat();
        let mut row = vec![zero; width];
        let mut scratch = Vec::new();
        self.for_each_run(problem, path, |propagator, first, count, [rows, forcing]| {
            for (k, seed) in (0..count).zip(&mut seeds) {
                carry[..states].copy_from_slice(seed);
                let streams = [&rows[2 * k..], &forcing[k * width..], path.state(first + k)];
                propagator.backward(
                    1,
                    &mut carry,
                    &path.parameters,
                    streams,
                    &mut row,
                    &mut scratch,
                );
                for (sum, &slope) in nodes[(first + k) * states..].iter_mut().zip(&carry[..states])
                {
                    *sum += slope;
                }
                let interval = (first + k).min(problem.timeline.len() - 1);
                for (sum, &slope) in by_forcing[interval * width..].iter_mut().zip(&row) {
                    *sum += slope;
                }
            }
        });
        sums.copy_from_slice(&carry[states..]);
    }

    /// The Jacobian of the model in the augmented state, wherever it is evaluated.
    pub(crate) fn jacobians(&self, problem: &Problem, path: &Trajectory<f64>) -> Vec<f64> {
        let Augmented { states, width, .. } = problem.augmented();
        let given = problem.propagator.jacobian_width();
        let mut all = Vec::new();
        self.for_each_run(problem, path, |propagator, first, count, [times, forcing]| {
            let mut rows = vec![0.0; count * states * given];
            propagator.jacobian_rows(
                count,
                &path.parameters,
                [times, forcing, &path.states[first * states..]],
                &mut rows,
            );
            if has_plain_jacobians(problem) {
                return all.append(&mut rows);
            }
            for (rows, node) in rows.chunks(states * given).zip(first..) {
                let start = all.len();
                all.resize(start + states * width, 0.0);
                augment(
                    problem,
                    node.min(problem.timeline.len() - 1),
                    &path.parameters,
                    rows,
                    &mut all[start..],
                );
            }
        });
        all
    }

    /// Writes the slopes of one state's defect in a term: in the nodes from its newest back, with
    /// each node's last state first, and then in the unknown parameters.
    pub(crate) fn slopes(
        &self,
        linear: &Linearisation,
        term: &Term,
        state: usize,
        factor: f64,
        row: &mut [f64],
    ) {
        let states = linear.states;
        let column = |node: usize, state: usize| (term.newest - node + 1) * states - 1 - state;
        for (node, weight) in term.nodes() {
            row[column(node, state)] += factor * weight;
        }
        if let (Against::Rate(node) | Against::Step(node), Some(place)) =
            (term.against, self.place(term))
        {
            let (in_state, in_parameters) = linear.step(place)[state * linear.width..]
                [linear.controls..linear.width]
                .split_at(states);
            for (other, slope) in in_state.iter().enumerate() {
                row[column(node, other)] -= factor * slope;
            }
            for (entry, slope) in row[REACH * states..].iter_mut().zip(in_parameters) {
                *entry -= factor * slope;
            }
        }
    }

    /// A function that writes a term's independent residual for a state to a row of zeros, as those
    /// slopes and then its value.
    pub(crate) fn residuals<'a>(
        &'a self,
        problem: &Problem,
        path: &'a Trajectory<f64>,
        linear: &'a Linearisation,
    ) -> impl Fn(usize, usize, &mut [f64]) + 'a {
        let whitening = self.whitening(problem);
        move |index, state, row| {
            let term = &self.terms[index];
            let weights = whitening[usize::from(term.against == Against::Zero)].row(state);
            for (other, weight) in weights.iter().enumerate().filter(|(_, weight)| **weight != 0.0)
            {
                self.slopes(linear, term, other, weight * term.root, row);
                row[row.len() - 1] +=
                    weight * term.root * path.defects[index * linear.states + other];
            }
        }
    }

    /// The sum of the squared defects of one state's model, per unit of time.
    pub(crate) fn defect_squares(
        &self,
        path: &Trajectory<f64>,
        state: usize,
        states: usize,
    ) -> f64 {
        let terms = self.terms.iter().zip(path.defects[state..].iter().step_by(states));
        let of_model = terms.filter(|(term, _)| term.against != Against::Zero);
        of_model.map(|(term, defect)| (term.root * defect).powi(2)).sum()
    }

    /// The path's forcing table, with its defects as the model errors.
    pub(crate) fn forcing_with_errors(
        &self,
        problem: &Problem,
        path: &Trajectory<f64>,
    ) -> Vec<f64> {
        let mut table = path.forcing.clone();
        for (group, member, input) in problem.corrections.members() {
            let state = group.state(member, problem.signature());
            for (interval, term) in self.errors.iter().enumerate().take(problem.last_node()) {
                let defect = path.defects[term * problem.state_count() + state];
                table[interval * problem.forcing.len() + input] =
                    defect * self.error_factor(problem, interval);
            }
        }
        table
    }

    /// What turns an interval's defects into model errors, with a variance in proportion to its length.
    pub(crate) fn error_factor(&self, problem: &Problem, interval: usize) -> f64 {
        self.terms[self.errors[interval]].root * problem.timeline.interval(interval).length.sqrt()
    }

    /// The sum of the squared residuals that the centred difference would leave for an exact
    /// solution like `path`, by the leading term of its error.
    pub(crate) fn truncation_squares(&self, problem: &Problem, path: &Trajectory<f64>) -> f64 {
        let [whitening, _] = self.whitening(problem);
        let times = problem.times();
        let count = self.rates.as_ref().map_or(0, |(_, count)| *count);
        let square = |first: usize| {
            let own = &times[first..first + REACH];
            let divisor =
                |i: usize| (0..REACH).filter(|&j| j != i).map(|j| own[i] - own[j]).product::<f64>();
            let third = |state: usize| {
                (0..REACH).map(|i| path.state(first + i)[state] / divisor(i)).sum::<f64>()
            };
            let error = DMatrix::from_fn(whitening.ncols(), 1, |state, _| {
                third(state) * (own[1] - own[0]) * (own[2] - own[1])
            });
            (&whitening * error).norm_squared() * 0.5 * (own[2] - own[0])
        };
        (0..count.saturating_sub(REACH - 1)).map(square).sum()
    }
}
