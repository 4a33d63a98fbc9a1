//! Putting a problem in the substitution form, and going between its paths and its unknowns.

use std::sync::Arc;

use nalgebra::DMatrix;

use super::residuals::{Climatology, PathForm};
use crate::error::{Error, Result, Subject, expect_length};
use crate::problem::runs::Trajectory;
use crate::problem::unknowns::Role;
use crate::problem::{Initial, Problem};

impl Problem {
    /// Whether fits and samplers use the substitution form.
    pub fn is_substituted(&self) -> bool {
        self.smoothing.is_some()
    }

    /// Refuses a problem that the substitution form cannot express.
    pub(crate) fn check_substitution(&self) -> Result<()> {
        let refuse = |message: String, help: &str| {
            Err(Error::input(message).with_help(help).about(Subject::Substitution))
        };
        if let Some(group) =
            self.corrections.groups.iter().find(|group| group.role == Role::Forcing)
        {
            return refuse(
                format!("the substitution form cannot correct the forcing `{}`", group.names[0]),
                "leave out its sd, and let the model error cover it",
            );
        }
        if self.coupling.is_some() {
            return refuse(
                "the substitution form takes no coupling".into(),
                "it needs none, as nothing is integrated",
            );
        }
        let is_exact = |state: &&String| {
            !self.corrections.groups.iter().any(|group| group.names.contains(state))
        };
        match self.signature().states().iter().find(is_exact) {
            Some(state) => refuse(
                format!("the substitution form needs a model error in `{state}`"),
                "give every state one",
            ),
            None => Ok(()),
        }
    }

    /// The problem whose unknowns are its unknown initial values and parameters, and then the state
    /// at each later node. It is for the estimators alone.
    pub(crate) fn in_path_form(&self) -> Result<Self> {
        let smoothing = self
            .smoothing
            .as_deref()
            .ok_or_else(|| Error::input("the problem is not in the substitution form"))?;
        self.with_form(smoothing, None)
    }

    pub(crate) fn with_form(
        &self,
        smoothing: &[f64],
        climatology: Option<Climatology>,
    ) -> Result<Self> {
        let form = PathForm::new(self, self.last_node(), smoothing, climatology)?;
        Ok(Self { path_form: Some(Arc::new(form)), ..self.clone() })
    }

    /// The problem as users see it, whose unknowns are model errors.
    pub(crate) fn stepped(&self) -> Self {
        Self { path_form: None, ..self.clone() }
    }

    /// The unknowns of the path form that give this path.
    pub(crate) fn unknowns_along(&self, path: &Trajectory<f64>) -> Vec<f64> {
        let states = self.state_count();
        [&path.unknowns[..self.slots.len()], &path.states[states..(self.last_node() + 1) * states]]
            .concat()
    }

    /// The unknowns whose model errors make a run follow this path.
    pub(crate) fn unknowns_following(&self, path: &Trajectory<f64>) -> Vec<f64> {
        let (mut unknowns, mut run, names) =
            (self.guess(), Trajectory::default(), self.signature().states());
        unknowns[..self.slots.len()].copy_from_slice(&path.unknowns[..self.slots.len()]);
        self.prepare(&unknowns, self.last_node(), &mut run);
        let members =
            Vec::from_iter(self.corrections.members().filter_map(|(group, member, _)| {
                Some((group, member, names.iter().position(|name| *name == group.names[member])?))
            }));
        for interval in 0..self.last_node() {
            self.advance(interval..interval + 1, &mut run);
            for &(group, member, state) in &members {
                let position = group.unknowns().start + interval * group.names.len() + member;
                run.unknowns[position] =
                    path.state(interval + 1)[state] - run.state(interval + 1)[state];
            }
            self.refresh_forcing(interval, &mut run);
            self.advance(interval..interval + 1, &mut run);
        }
        run.unknowns
    }

    /// A path with these states, a column per time, and with the parameters at their guesses.
    pub(crate) fn path_of(&self, states: &DMatrix<f64>) -> Result<Trajectory<f64>> {
        let (count, last) = (self.state_count(), self.last_node());
        expect_length("a column of the path", states.nrows(), count)?;
        expect_length("a row of the path", states.ncols().min(last + 1), last + 1)?;
        if !states.iter().all(|value| value.is_finite()) {
            return Err(Error::input("the path must be finite"));
        }
        Ok(self.path_with(self.guess(), states.as_slice()))
    }

    /// A path with these `states`. The unknown initial values are taken from them.
    pub(crate) fn path_with(&self, mut unknowns: Vec<f64>, states: &[f64]) -> Trajectory<f64> {
        let (count, last, mut path) = (self.state_count(), self.last_node(), Trajectory::default());
        self.set_initial(states, &mut unknowns);
        unknowns.iter_mut().zip(&self.slots).for_each(|(value, slot)| *value = slot.clamp(*value));
        self.prepare(&unknowns, last, &mut path);
        path.states[count..].copy_from_slice(&states[count..(last + 1) * count]);
        path
    }

    /// The cost of a path in the substitution form, and its gradient in that path.
    ///
    /// Both have a row per state, and a column for each time up to the last observation. The
    /// parameters are at their guesses, and an initial value that is known has a slope of zero.
    pub fn path_cost(&self, path: &DMatrix<f64>) -> Result<(f64, DMatrix<f64>)> {
        let (problem, states) = (self.in_path_form()?, self.state_count());
        let unknowns = self.unknowns_along(&self.path_of(path)?);
        let mut gradient = unknowns.clone();
        let cost = problem.objective().cost_and_gradient(&unknowns, &mut gradient)?;
        let first = self.initial.iter().map(|initial| match initial {
            Initial::Unknown(position) => gradient[*position],
            _ => 0.0,
        });
        Ok((
            cost,
            DMatrix::from_iterator(
                states,
                self.last_node() + 1,
                first.chain(gradient[self.slots.len()..].iter().copied()),
            ),
        ))
    }
}
