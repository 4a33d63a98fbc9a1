//! From the controls to the fields through time, with the tangent and adjoint of that.

use std::sync::Arc;

use super::FieldProblem;
use super::correlation::FieldCovariance;
use crate::ad::with_coupling;
use crate::dynamics::{Checkpoints, Interval, MOST_AXES, Stepping, Workspace, nothing_coupled};
use crate::error::{Error, Result, expect_length, plain};

/// A run is tested for being finite after every so many steps.
const TESTED: usize = 16;

/// Runs a problem's model from one set of controls.
#[derive(Debug)]
pub(crate) struct Dynamics<'a> {
    pub problem: &'a FieldProblem,
    step: Arc<Stepping>,
    /// The strength of the coupling in the derivatives.
    pub strength: f64,
    pub controls: Vec<f64>,
    /// The corrections to the forcing fields that those stand for, and that a change in them does.
    corrections: Vec<f64>,
    correction_changes: Vec<f64>,
    /// Every parameter, known or not.
    pub parameters: Vec<f64>,
    /// The initial fields, before any are derived.
    given: Vec<f64>,
    /// And after.
    first: Vec<f64>,
    /// The lengths of the steps by which they settled, if they did.
    settling: Vec<f64>,
    checkpoints: Checkpoints,
    /// The bytes that those may take.
    pub memory: usize,
    workspace: Workspace,
    /// The scalars of the step under way.
    scalars: Vec<f64>,
}

impl FieldProblem {
    /// Its derivatives are coupled at this `strength`.
    pub(crate) fn dynamics(&self, strength: f64) -> Result<Dynamics<'_>> {
        let mut step = Arc::clone(&self.step);
        if strength != 0.0 {
            let rates = with_coupling(strength, || {
                self.setting.record_fields(|at| {
                    let mut rates = self.builder.rates(at, &self.setting);
                    self.links.add_to_cell(at, &mut rates);
                    rates
                })
            })?;
            if !rates.tape.has_marks() && self.links.blocks.is_empty() {
                return Err(nothing_coupled());
            } else if (0..MOST_AXES)
                .any(|axis| rates.reach()[axis] > self.rates.reach()[axis].max(1))
            {
                return Err(Error::input("a coupling may not read farther than the model does"));
            }
            step = Arc::new(self.stepping(&rates)?);
        }

        Ok(Dynamics {
            problem: self,
            step,
            strength,
            controls: Vec::new(),
            corrections: Vec::new(),
            correction_changes: Vec::new(),
            parameters: self.setting.parameters.clone(),
            given: Vec::new(),
            first: Vec::new(),
            settling: Vec::new(),
            checkpoints: Checkpoints::default(),
            memory: self.spare_memory(),
            workspace: Workspace::default(),
            scalars: Vec::new(),
        })
    }
}

impl Dynamics<'_> {
    /// Whether a second run could go on beside it: a step does not use threads itself, and its memory holds every
    /// state twice.
    pub(crate) fn can_run_twice(&self) -> bool {
        let states = self.problem.readings.last_node() + super::WORKING_STATES;
        !self.step.is_parallel() && 2 * states * size_of_val(&self.given[..]) <= self.memory
    }

    /// Sets the controls.
    pub(crate) fn begin(&mut self, controls: &[f64]) -> Result<()> {
        let problem = self.problem;
        expect_length("the controls", controls.len(), problem.control_count())?;
        controls.clone_into(&mut self.controls);
        for (&index, change) in
            problem.setting.varied.iter().zip(&controls[problem.parameter_controls()])
        {
            self.parameters[index] = problem.setting.parameters[index] + change;
        }
        let scalars = self.scalars(0, &[]);
        let Self { given, first, settling, corrections, .. } = self;
        *corrections = problem.corrections_of(controls);
        (*problem.guess).clone_into(given);
        problem.add_initial(controls, None, given);
        problem.set_forcing(0, true, corrections, given);
        *first = problem.open(&scalars, given, settling)?;
        self.checkpoints.begin(first);
        Ok(())
    }

    /// The scalars of the step from `node`, with `more` after them.
    pub(crate) fn scalars(&self, node: usize, more: &[f64]) -> Vec<f64> {
        let mut scalars = Vec::new();
        self.problem.write_scalars(node, &self.parameters, &mut scalars);
        [&scalars, more].concat()
    }

    /// Steps the fields from `node`. If they are followed by changes in them, `change` is that of the
    /// controls, or empty if only the initial fields were changed.
    pub(crate) fn advance(&mut self, node: usize, from: &[f64], to: &mut [f64], change: &[f64]) {
        let problem = self.problem;
        let size = self.given.len();
        problem.write_scalars(node, &self.parameters, &mut self.scalars);
        if from.len() > size {
            let varied = problem.parameter_controls();
            self.scalars.extend(varied.map(|control| change.get(control).unwrap_or(&0.0)));
        }
        self.step.forward(&self.scalars, from, to, &mut self.workspace);
        let (fields, changes) = to.split_at_mut(size);
        problem.add_model_errors(node, &self.controls, fields);
        self.set_forcing(node + 1, fields);
        if !changes.is_empty() {
            let corrections = if change.is_empty() { &[][..] } else { &self.correction_changes };
            problem.set_forcing(node + 1, false, corrections, changes);
            self.coarsen(&from[size..], changes);
            problem.add_model_errors(node, change, changes);
        }
    }

    /// Sets the forcing fields of a state for the interval from a `node`.
    #[inline]
    pub(crate) fn set_forcing(&self, node: usize, state: &mut [f64]) {
        self.problem.set_forcing(node, true, &self.corrections, state);
    }

    /// Replaces the coupled share of what a step added to some changes by its mean over each block.
    fn coarsen(&self, before: &[f64], after: &mut [f64]) {
        let FieldProblem { links, layout, setting, .. } = self.problem;
        if self.strength != 0.0 && !links.blocks.is_empty() {
            for (field, block) in (0..setting.states())
                .flat_map(|field| links.blocks.iter().map(move |block| (field, block)))
            {
                let places = || block.iter().map(|&cell| layout.position(field, cell));
                let added =
                    |after: &[f64], place: usize| after[place] - before.get(place).unwrap_or(&0.0);
                let mean =
                    places().map(|place| added(after, place)).sum::<f64>() / block.len() as f64;
                for place in places() {
                    after[place] += self.strength * (mean - added(after, place));
                }
            }
            if !before.is_empty() {
                layout.fill(after);
            }
        }
    }

    pub(crate) fn first_state(&self) -> &[f64] {
        &self.first
    }

    /// Shows `visit` the fields at each node up to `last`. It is an error if they do not stay finite.
    pub(crate) fn run(
        &mut self,
        last: usize,
        visit: impl FnMut(&Self, usize, &mut [f64]) + Send,
    ) -> Result<()> {
        self.run_from(self.first.clone(), last, &[], visit)
    }

    /// The same, with the fields followed by their response to a `change` in the controls.
    pub(crate) fn run_tangent(
        &mut self,
        last: usize,
        change: &[f64],
        visit: impl FnMut(&Self, usize, &mut [f64]) + Send,
    ) -> Result<()> {
        let problem = self.problem;
        let size = self.given.len();
        let mut given = self.given.clone();
        given.resize(2 * size, 0.0);
        problem.add_initial(change, Some(&self.given), &mut given[size..]);
        self.correction_changes = problem.corrections_of(change);
        problem.set_forcing(0, false, &self.correction_changes, &mut given[size..]);
        let scalars = self.scalars(0, &change[problem.parameter_controls()]);
        let first = problem.reopen(&scalars, &given, &self.settling);
        self.run_from(first, last, change, visit)
    }

    fn run_from(
        &mut self,
        mut state: Vec<f64>,
        last: usize,
        change: &[f64],
        mut visit: impl FnMut(&Self, usize, &mut [f64]) + Send,
    ) -> Result<()> {
        let mut next = state.clone();
        in_pool(self.step.is_parallel(), || {
            for node in 0..=last {
                if node > 0 {
                    self.advance(node - 1, &state, &mut next, change);
                    std::mem::swap(&mut state, &mut next);
                }
                if node.is_multiple_of(TESTED) || node == last {
                    self.check(node, &state)?;
                }
                visit(self, node, &mut state);
            }
            Ok(())
        })
    }

    /// Refuses fields, or changes after them, that are not finite.
    pub(crate) fn check(&self, node: usize, state: &[f64]) -> Result<()> {
        let problem = self.problem;
        let is_bad = |field: &[f64]| !field.iter().fold(true, |all, value| all & value.is_finite());
        let time = plain(problem.times()[node]);
        match state.chunks(problem.layout.length).position(is_bad).map(|field| problem.inputs.names.get(field)) {
            None => Ok(()),
            Some(Some(name)) => Err(Error::run(format!("the field `{name}` is no longer finite by t = {time}")).with_help("the step may be too long for the fastest wave, or a function such as log or sqrt may have left its domain")),
            Some(None) => Err(Error::run(format!("the tangent is no longer finite by t = {time}")).with_help("it overflows on a long chaotic window; shorten that, or add a coupling")),
        }
    }

    /// The adjoint run from `last`. At each node, `visit` sees the fields, and adds to the costate and
    /// to the slopes in the unknown parameters. Gives the slopes in the controls, and in the initial
    /// fields before any are derived.
    pub(crate) fn run_adjoint(
        &mut self,
        last: usize,
        mut visit: impl FnMut(&Self, usize, &[f64], &mut [f64], &mut [f64]) + Send,
    ) -> [Vec<f64>; 2] {
        let problem = self.problem;
        let size = self.given.len();
        let mut checkpoints = std::mem::take(&mut self.checkpoints);
        let mut costate = vec![0.0; size];
        let mut slopes = vec![0.0; problem.controls_up_to(last).max(problem.control_count())];
        let most = (self.memory / (size * size_of::<f64>())).max(3);
        in_pool(self.step.is_parallel(), || {
            checkpoints.reverse(
                last,
                most,
                self,
                |own, node, from, to| {
                    problem.write_scalars(node, &own.parameters, &mut own.scalars);
                    own.step.forward_keeping(node, &own.scalars, from, to, &mut own.workspace);
                    problem.add_model_errors(node, &own.controls, to);
                    own.set_forcing(node + 1, to);
                },
                |own, node, state| {
                    if node < last {
                        problem.pull_forcing(node + 1, &mut costate, &mut slopes);
                        problem.pull_model_errors(node, &costate, &mut slopes);
                        let later = (own.strength != 0.0 && !problem.links.blocks.is_empty())
                            .then(|| costate.clone());
                        let passed = later.map(|later| {
                            own.coarsen(&[], &mut costate);
                            Vec::from_iter(
                                later.iter().zip(&costate).map(|(whole, coarse)| whole - coarse),
                            )
                        });
                        problem.write_scalars(node, &own.parameters, &mut own.scalars);
                        own.step.backward(
                            Some(node),
                            &own.scalars,
                            state,
                            &mut costate,
                            &mut slopes[problem.parameter_controls()],
                            &mut own.workspace,
                        );
                        costate
                            .iter_mut()
                            .zip(passed.iter().flatten())
                            .for_each(|(sum, share)| *sum += share);
                    }
                    visit(
                        own,
                        node,
                        state,
                        &mut costate,
                        &mut slopes[problem.parameter_controls()],
                    );
                },
            );
        });
        self.checkpoints = checkpoints;

        let sums = &mut slopes[problem.parameter_controls()];
        problem.pull_through_opening(
            &self.scalars(0, &[]),
            &self.given,
            &self.settling,
            &mut costate,
            sums,
        );
        problem.pull_forcing(0, &mut costate, &mut slopes);
        for (covariance, slopes) in
            problem.unknown_fields.iter().zip(slopes.chunks_mut(problem.mesh().cells()))
        {
            if !problem.is_forcing(covariance.field) {
                problem.layout.unpad(&costate[covariance.field * problem.layout.length..], slopes);
            }
            if covariance.is_lognormal {
                let values = problem.field_of(&self.given, covariance.field);
                slopes.iter_mut().zip(values).for_each(|(slope, value)| *slope *= value);
            }
            covariance.apply(slopes, true);
        }
        [slopes, costate]
    }
}

/// Parts of a step cost far less to hand out from one of the pool's own threads.
fn in_pool<T: Send>(is_parallel: bool, work: impl FnOnce() -> T + Send) -> T {
    if is_parallel { rayon::scope(|_| work()) } else { work() }
}

impl FieldProblem {
    /// The scalars of the step from `node`, given every parameter.
    #[inline(always)]
    pub(super) fn write_scalars(&self, node: usize, parameters: &[f64], scalars: &mut Vec<f64>) {
        let Self { timeline, forcing: prescribed, unknowns, .. } = self;
        let interval = if node < timeline.len() {
            timeline.interval(node)
        } else {
            Interval { start: timeline.times()[node], length: 0.0 }
        };
        let width = prescribed.len();
        let first = node.min(timeline.len().saturating_sub(1)) * width;
        scalars.resize(2 + width + unknowns.varied.len(), 0.0);
        scalars[0] = interval.length;
        scalars[1] = interval.start;
        let (forcing, varied) = scalars[2..].split_at_mut(width);
        for (own, value) in
            forcing.iter_mut().zip(&prescribed.table[first.min(prescribed.table.len())..])
        {
            *own = *value;
        }
        for (own, &index) in varied.iter_mut().zip(&unknowns.varied) {
            *own = parameters[index];
        }
    }

    /// The values of one field of a state.
    pub(crate) fn field_of(&self, state: &[f64], field: usize) -> Vec<f64> {
        let mut values = vec![0.0; self.mesh().cells()];
        self.layout.unpad(&state[field * self.layout.length..], &mut values);
        values
    }

    pub(super) fn add_controls(
        &self,
        covariances: &[FieldCovariance],
        controls: &[f64],
        factor: f64,
        state: &mut [f64],
    ) {
        for (covariance, controls) in
            covariances.iter().zip(controls.chunks_exact(self.mesh().cells()))
        {
            let field = &mut state[covariance.field * self.layout.length..][..self.layout.length];
            if covariance.correlation.is_some() {
                let mut change = controls.to_vec();
                covariance.apply(&mut change, false);
                self.layout.add(field, factor, &change);
            } else {
                self.layout.add(field, factor * covariance.sd.unwrap_or(1.0), controls);
            }
            self.layout.fill(field);
        }
    }

    /// Writes the slopes in a covariance's controls.
    fn pull_controls(&self, covariance: &FieldCovariance, costate: &[f64], slopes: &mut [f64]) {
        self.layout.unpad(&costate[covariance.field * self.layout.length..], slopes);
        covariance.apply(slopes, true);
    }

    /// Adds what the `controls` stand for to the lasting fields of a `state`. If they are changes `about` some other
    /// state, it adds the change that they make.
    fn add_initial(&self, controls: &[f64], about: Option<&[f64]>, state: &mut [f64]) {
        let length = self.layout.length;
        let all = self.unknown_fields.iter().zip(controls.chunks_exact(self.mesh().cells()));
        for (covariance, controls) in all.filter(|(own, _)| !self.is_forcing(own.field)) {
            if !covariance.is_lognormal {
                self.add_controls(std::slice::from_ref(covariance), controls, 1.0, state);
                continue;
            }
            let mut change = controls.to_vec();
            covariance.apply(&mut change, false);
            for (own, value) in
                change.iter_mut().zip(self.field_of(about.unwrap_or(state), covariance.field))
            {
                *own = value * if about.is_some() { *own } else { own.exp_m1() };
            }
            let field = &mut state[covariance.field * length..][..length];
            self.layout.add(field, 1.0, &change);
            self.layout.fill(field);
        }
    }

    /// A step whose errors lie past the end of the `controls` has none.
    #[inline]
    fn add_model_errors(&self, node: usize, controls: &[f64], state: &mut [f64]) {
        if self.model_errors.is_empty() {
            return;
        }
        self.add_controls(
            &self.model_errors,
            controls.get(self.controls_up_to(node)..).unwrap_or_default(),
            self.timeline.interval(node).length.sqrt(),
            state,
        );
    }

    #[inline]
    fn pull_model_errors(&self, node: usize, costate: &[f64], slopes: &mut [f64]) {
        if self.model_errors.is_empty() {
            return;
        }
        let root = self.timeline.interval(node).length.sqrt();
        let own = slopes.get_mut(self.controls_up_to(node)..).unwrap_or_default();
        for (covariance, slopes) in
            self.model_errors.iter().zip(own.chunks_exact_mut(self.mesh().cells()))
        {
            self.pull_controls(covariance, costate, slopes);
            for slope in slopes.iter_mut() {
                *slope *= root;
            }
        }
    }
}
