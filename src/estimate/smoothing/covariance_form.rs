//! The filter and smoother in covariance form (Bryson and Frazier 1963), where that is safe.
//!
//! It gives what the square-root filter and the sweep give, several times as fast. But it finds
//! variances by subtraction, so it gives up as soon as one has lost too many digits. It also leaves
//! to them whatever is rarer: unknown parameters, bounds, diffuse starts, knots, correlated errors, and
//! observations that are exact or whose slopes change.

use std::f64::consts::TAU;

use super::budget::Ledger;
use super::filter::Innovation;
use super::pass::{Filtered, Pass, Smoothed};
use crate::linalg::{ROW_BLOCK, Sparse, Symmetric, add_scaled, long_dot, sparse_dot, vectorised};
use crate::problem::{
    Augmented, Curve, Curves, Invariant, NamedUnknown, Problem, Quantity, Reading, Spacing,
    Trajectory, augment, has_plain_jacobians, input_curves,
};

/// A variance must be at least this share of the terms that cancelled in it.
const KEPT: f64 = 1e-6;

struct CovarianceForm<'a, const IS_SMALL: bool> {
    problem: &'a Problem,
    parameters: Vec<f64>,
    /// The slopes of each series in the state, in full and as they are not zero.
    design: Vec<Vec<f64>>,
    sparse_design: Sparse,
    /// The prior variance of each correction, by interval and then by column.
    variances: Vec<f64>,
    /// The Jacobian of the step at hand, its part in the state, and its columns in the corrections.
    jacobian: Vec<f64>,
    transition: Sparse,
    pushes: Sparse,
    /// The propagator's Jacobian that those were made from. In a linear model it seldom changes.
    made_from: Vec<f64>,
    /// Whether the transition is transposed, for a backward pass.
    is_turned: bool,
    /// For each reading, the gain.
    gains: Vec<f64>,
    /// For each node, the value and sd of each state, series and invariant. Written a curve at a time, they
    /// would crowd each other out of the cache.
    table: Vec<[f64; 2]>,
    scratch: [Vec<f64>; 2],
    slopes: Sparse,
}

pub(crate) fn run(problem: &Problem) -> Option<(Filtered, Smoothed)> {
    if problem.state_count() <= ROW_BLOCK {
        run_sized::<true>(problem)
    } else {
        run_sized::<false>(problem)
    }
}

fn run_sized<const IS_SMALL: bool>(problem: &Problem) -> Option<(Filtered, Smoothed)> {
    let corrections = &problem.corrections;
    let states = problem.state_count();
    let is_plain = problem.unknowns.varied.is_empty()
        && !problem.unknowns.named.iter().any(NamedUnknown::is_limited)
        && problem.readings.correlated.is_empty()
        && !problem.readings.series.iter().any(|series| series.is_lognormal)
        && corrections.in_order.len() == corrections.columns * problem.timeline.len()
        && corrections
            .groups
            .iter()
            .all(|group| group.sd.len() == 1 && !matches!(group.spacing, Spacing::Knots(_)));
    let start = is_plain
        .then(|| problem.filter().ok())
        .flatten()
        .filter(|filter| filter.errors.given() == 0)?;
    let mut covariance = Symmetric::<IS_SMALL>::zeros(states);
    covariance.read(start.covariance().as_slice());

    let mut variances = vec![0.0; corrections.in_order.len()];
    let mut row = vec![0.0; corrections.columns + 1];
    for correction in corrections.in_order.iter() {
        corrections.prior(correction, &[], &mut row);
        variances[correction.interval * corrections.columns + correction.column] =
            row[correction.column].powi(-2);
    }
    let padded = |quantity: &Quantity| {
        let mut slopes =
            start.slopes_of(quantity, problem.times()[0]).1.split_off(corrections.columns);
        slopes.resize(covariance.vector().len(), 0.0);
        slopes
    };
    let design = Vec::from_iter(problem.observed.iter().map(padded));
    let mut sparse_design = Sparse::default();
    sparse_design.fill(design.iter().map(|row| row.iter().copied()));
    let gains = Vec::with_capacity(problem.readings.len() * states);

    let parameters = start.parameters().to_vec();
    let mut covariance_form = CovarianceForm::<IS_SMALL> {
        problem,
        parameters,
        design,
        sparse_design,
        variances,
        jacobian: Vec::new(),
        transition: Sparse::default(),
        pushes: Sparse::default(),
        made_from: Vec::new(),
        is_turned: false,
        gains,
        table: vec![[0.0; 2]; problem.times().len() * row_length(problem)],
        scratch: Default::default(),
        slopes: Sparse::default(),
    };
    let filtered = vectorised(
        #[inline(always)]
        || covariance_form.filter(start.state().to_vec(), covariance),
    )?;
    let smoothed = vectorised(
        #[inline(always)]
        || covariance_form.smooth(&filtered),
    )?;
    Some((filtered, smoothed))
}

/// The root of a variance, unless too much of `whole` cancelled in it.
#[inline(always)]
fn root((variance, whole): (f64, f64)) -> Option<f64> {
    (variance >= KEPT * whole && (0.0..1e300).contains(&variance)).then(|| variance.sqrt())
}

fn row_length(problem: &Problem) -> usize {
    problem.state_count() + problem.readings.series.len() + problem.invariants.len()
}

fn readings_by_node(problem: &Problem) -> impl DoubleEndedIterator<Item = &[Reading]> {
    problem.readings.chunk_by(|a, b| a.node == b.node)
}

impl<const IS_SMALL: bool> CovarianceForm<'_, IS_SMALL> {
    /// Linearises the step from `state`. The transition is turned for a backward pass.
    #[inline(always)]
    fn linearise(&mut self, step: usize, [forcing, state]: [&[f64]; 2], is_turned: bool) {
        let problem = self.problem;
        let rows = &mut self.scratch[0];
        let Augmented { controls, states, width } = problem.augmented();
        let is_made = self.is_turned == is_turned && !self.made_from.is_empty();
        if is_made && problem.propagator.has_constant_jacobian() {
            return;
        }
        rows.resize(states * problem.propagator.jacobian_width(), 0.0);
        problem.propagator.jacobian_rows(
            1,
            &self.parameters,
            [problem.timeline.rows(step), forcing, state],
            rows,
        );
        if is_made
            && self.made_from.iter().zip(&*rows).fold(true, |all, (old, new)| all & (old == new))
        {
            return;
        }
        self.made_from.clone_from(rows);
        self.is_turned = is_turned;
        let jacobian = if has_plain_jacobians(problem) {
            rows
        } else {
            self.jacobian.clear();
            self.jacobian.resize(states * width, 0.0);
            augment(problem, step, &self.parameters, rows, &mut self.jacobian);
            &mut self.jacobian
        };
        let column = |column: usize| jacobian.chunks_exact(width).map(move |row| row[column]);
        self.pushes.fill((0..controls).map(column));
        if is_turned {
            self.transition.fill((controls..width).map(column))
        } else {
            self.transition
                .fill(jacobian.chunks_exact(width).map(|row| row[controls..].iter().copied()))
        }
    }

    /// Fills a node's row of the table, given the `change` in the state since its series were written. A series
    /// that is simply a state is left to that.
    #[inline(always)]
    fn describe(
        &mut self,
        node: usize,
        [state, change]: [&[f64]; 2],
        covariance: &mut Symmetric<IS_SMALL>,
    ) -> Option<()> {
        let problem = self.problem;
        let length = row_length(self.problem);
        let (of_states, rest) = self.table[node * length..][..length].split_at_mut(state.len());
        let (of_series, of_invariants) = rest.split_at_mut(problem.readings.series.len());
        for (index, (entry, &value)) in of_states.iter_mut().zip(state).enumerate() {
            *entry = [value, root((covariance.diagonal(index), 0.0))?];
        }
        for (index, (entry, quantity)) in of_series.iter_mut().zip(&*problem.observed).enumerate() {
            if quantity.state.is_none() {
                let slopes = self.sparse_design.row(index);
                *entry =
                    [entry[0] + sparse_dot(slopes, change), root(covariance.quadratic(slopes))?];
            }
        }
        for (entry, Invariant { quantity, .. }) in of_invariants.iter_mut().zip(&problem.invariants)
        {
            let [row, scratch] = &mut self.scratch;
            let (value, slopes) =
                quantity.slopes(state, &self.parameters, problem.times()[node], row, scratch);
            self.slopes.fill([slopes.iter().copied()].into_iter());
            *entry = [value, root(covariance.quadratic(self.slopes.row(0)))?];
        }
        Some(())
    }

    fn curves(&self) -> Curves {
        let mut curves = Curves::empty(self.problem);
        let length = row_length(self.problem);
        let Curves { states, observed, invariants, .. } = &mut curves;
        for (index, curve) in [states, observed, invariants].into_iter().flatten().enumerate() {
            let series = index
                .checked_sub(self.problem.state_count())
                .and_then(|own| self.problem.observed.get(own));
            let column = series.and_then(|quantity| quantity.state).unwrap_or(index);
            let entries = self.table.chunks_exact(length).map(|row| row[column]);
            for ((value, sd), entry) in curve.values.iter_mut().zip(&mut curve.sd).zip(entries) {
                *value = entry[0];
                *sd = Some(entry[1]);
            }
        }
        curves
    }

    #[inline(always)]
    fn filter(
        &mut self,
        mut state: Vec<f64>,
        mut covariance: Symmetric<IS_SMALL>,
    ) -> Option<Filtered> {
        let problem = self.problem;
        let Augmented { controls, states, .. } = self.problem.augmented();
        let mut covariances = Pass::room_for_covariances(problem).ok()?;
        let mut ledger = Ledger::default();
        let mut innovations = Vec::with_capacity(problem.readings.len());
        let mut log_likelihood = 0.0;
        let [mut spread, mut change, mut wholes] = [(); 3].map(|()| covariance.vector());
        ledger.states.reserve(problem.times().len() * states);
        let mut forcing = vec![0.0; problem.forcing.len()];
        let mut groups = readings_by_node(problem).peekable();
        for (node, &time) in problem.times().iter().enumerate() {
            if let Some(step) = node.checked_sub(1) {
                problem.forcing.write_row(step, &self.parameters, &mut forcing);
                ledger.prescribed.extend(&forcing);
                self.linearise(step, [&forcing, &state], false);
                let streams = [problem.timeline.rows(step), &forcing];
                problem.propagator.forward(
                    1,
                    &mut state,
                    &self.parameters,
                    streams,
                    &mut change[..states],
                    &mut self.scratch[1],
                );
                for (i, whole) in wholes[..states].iter_mut().enumerate() {
                    *whole = self
                        .transition
                        .row(i)
                        .iter()
                        .map(|&(j, slope)| slope * slope * covariance.diagonal(j))
                        .sum();
                }
                covariance.sandwich(|i| self.transition.row(i).iter().copied());
                for (control, &variance) in
                    self.variances[step * controls..][..controls].iter().enumerate()
                {
                    covariance.add_outer(variance, self.pushes.row(control));
                }
                (0..states)
                    .all(|i| covariance.diagonal(i) >= KEPT * wholes[i] && state[i].is_finite())
                    .then_some(())?;
            }
            let predicted = &mut self.table[node * row_length(problem) + states..];
            for ((quantity, design), [value, _]) in
                problem.observed.iter().zip(&self.design).zip(&mut *predicted)
            {
                let [row, scratch] = &mut self.scratch;
                *value = match quantity.state {
                    Some(index) => state[index],
                    None => {
                        Some(quantity.slopes(&state, &self.parameters, time, row, scratch))
                            .filter(|(_, slopes)| design.starts_with(slopes))?
                            .0
                    }
                };
            }

            change.fill(0.0);
            for reading in groups.next_if(|group| group[0].node == node).unwrap_or_default() {
                let series = &problem.readings.series[reading.series];
                let slopes = self.sparse_design.row(reading.series);
                let value = -series.misfit(reading, predicted[reading.series][0])
                    - sparse_dot(slopes, &change);
                covariance.times(slopes.iter().copied(), &mut spread);
                let own = (series.level(&self.parameters) * reading.weight).powi(2);
                let whole: f64 =
                    slopes.iter().map(|&(i, slope)| slope * slope * covariance.diagonal(i)).sum();
                let variance = sparse_dot(slopes, &spread) + own;
                (own > KEPT * variance.max(whole) && value.is_finite()).then_some(())?;
                let sd = variance.sqrt();
                let precision = 1.0 / variance;
                self.gains.extend(spread[..states].iter().map(|spread| spread * precision));
                add_scaled(&mut change, value * precision, &spread);
                for spread in spread.iter_mut() {
                    *spread *= sd * precision;
                }
                covariance.subtract_square(&spread);
                log_likelihood -= 0.5 * ((TAU * variance).ln() + value * value * precision);
                innovations.push(Innovation {
                    series: reading.series,
                    time: reading.time,
                    value,
                    sd: Some(sd),
                });
            }
            add_scaled(&mut state, 1.0, &change);
            self.describe(node, [&state, &change], &mut covariance)?;
            covariance.write(&mut covariances[node * states * states..]);
            ledger.states.extend(&state);
        }
        let curves = self.curves();
        ledger.parameters = self.parameters.repeat(curves.times.len());
        ledger.forcing = ledger.prescribed.clone();
        Some(Filtered {
            pass: Pass { budgets: ledger.budgets(problem), curves, covariances },
            ledger,
            innovations,
            log_likelihood,
        })
    }

    /// Carries back what the later data say of the state: `pull` r and `information` N. They turn
    /// the filter's x and P into x + P r and P − P N P.
    #[inline(always)]
    fn smooth(
        &mut self,
        Filtered { pass, ledger, innovations, .. }: &Filtered,
    ) -> Option<Smoothed> {
        let problem = self.problem;
        let Augmented { controls, states, .. } = self.problem.augmented();
        let mut covariances = Pass::room_for_covariances(problem).ok()?;
        let [mut information, mut filtered, mut smoothed] =
            [(); 3].map(|()| Symmetric::<IS_SMALL>::zeros(states));
        let [mut pull, mut product] = [(); 2].map(|()| information.vector());
        let mut path = ledger.states.clone();
        let mut unknowns = problem.guess();
        let mut control_sd = self.variances.clone();
        let mut groups = readings_by_node(problem).rev().peekable();
        let mut unseen = innovations.len();
        for (node, state) in path.chunks_exact_mut(states).enumerate().rev() {
            filtered.read(&pass.covariances[node * states * states..]);
            filtered.times(pull[..states].iter().copied().enumerate(), &mut product);
            add_scaled(state, 1.0, &product);
            smoothed.set_reduced(&filtered, &information, KEPT).then_some(())?;
            self.describe(node, [state, &product], &mut smoothed)?;
            smoothed.write(&mut covariances[node * states * states..]);

            for reading in
                groups.next_if(|group| group[0].node == node).unwrap_or_default().iter().rev()
            {
                unseen -= 1;
                let gain = &self.gains[unseen * states..][..states];
                let slopes = &self.design[reading.series];
                let precision = innovations[unseen].sd?.powi(-2);
                let weight =
                    innovations[unseen].value * precision - long_dot(gain, &pull[..states]);
                add_scaled(&mut pull, weight, slopes);
                information.times(gain.iter().copied().enumerate(), &mut product);
                let weight = -0.5 * (precision + long_dot(gain, &product[..states]));
                add_scaled(&mut product, weight, slopes);
                information.subtract_outer(slopes, &product);
            }
            let Some(step) = node.checked_sub(1) else { break };
            self.linearise(
                step,
                [
                    &ledger.prescribed[step * problem.forcing.len()..],
                    &ledger.states[step * states..],
                ],
                true,
            );
            for correction in &problem.corrections.in_order[step * controls..][..controls] {
                let push = self.pushes.row(correction.column);
                let prior = self.variances[step * controls + correction.column];
                let (told, whole) = information.quadratic(push);
                control_sd[step * controls + correction.column] =
                    root((prior - prior * told * prior, prior * whole * prior))?;
                if let Some(position) = correction.unknown {
                    unknowns[position] = prior * sparse_dot(push, &pull);
                }
            }
            for (i, next) in product[..states].iter_mut().enumerate() {
                *next = sparse_dot(self.transition.row(i), &pull);
            }
            pull[..states].copy_from_slice(&product[..states]);
            information.sandwich(|i| self.transition.row(i).iter().copied());
        }
        path.iter()
            .all(|value| value.is_finite())
            .then(|| gather(problem, (path, unknowns), self.curves(), &control_sd, covariances))
    }
}

/// The smoother's results, from its states and corrections and the sd of each.
fn gather(
    problem: &Problem,
    (states, mut unknowns): (Vec<f64>, Vec<f64>),
    bands: Curves,
    control_sd: &[f64],
    covariances: Vec<f64>,
) -> Smoothed {
    let mut path = Trajectory::default();
    let controls = problem.corrections.columns;
    problem.unknowns.set_initial(&states, &mut unknowns);
    path.prepare(problem, &unknowns, problem.timeline.len());
    path.states = states;
    let of_named = |name: &String| {
        bands.states.iter().find(|curve| curve.name == *name).and_then(|curve| curve.sd[0])
    };
    let sd = problem.unknowns.named.iter().map(|named| of_named(&named.name)).collect();
    let [forcing, model_errors] = input_curves(problem, &path);
    let mut curves = Curves { forcing, model_errors, ..bands };
    let mut inputs: Vec<&mut Curve> =
        curves.forcing.iter_mut().chain(&mut curves.model_errors).collect();
    for curve in inputs.iter_mut() {
        curve.sd.fill(Some(0.0));
    }
    for (column, (.., input)) in problem.corrections.members().enumerate() {
        let each = || control_sd.chunks_exact(controls).map(|row| Some(row[column]));
        inputs[input].sd = each().chain([each().next_back().flatten()]).collect();
    }
    Smoothed { path, curves, covariances, sd }
}
