//! Putting a problem in the substitution form, and going between its paths and its unknowns.

use std::sync::Arc;

use nalgebra::DMatrix;

use super::residuals::{Climatology, PathResiduals};
use crate::error::{Error, Result, Subject, expect_length};
use crate::problem::Problem;
use crate::problem::cost::Form;
use crate::problem::runs::Trajectory;
use crate::problem::unknowns::{Initial, Role};

impl Problem {
    /// Whether fits and samplers use the substitution form.
    pub fn is_substituted(&self) -> bool {
        self.smoothing.is_some()
    }

    /// The cost of a path in the substitution form, and its gradient in that path.
    ///
    /// Both have a row per state, and a column for each time up to the last observation. The
    /// parameters are at their guesses, and an initial value that is known has a slope of zero.
    pub fn path_cost(&self, path: &DMatrix<f64>) -> Result<(f64, DMatrix<f64>)> {
        let problem = in_substitution_form(self)?;
        let states = self.state_count();
        let unknowns = path_of(self, path)?.as_unknowns(self);
        let mut gradient = unknowns.clone();
        let cost = problem.objective().cost_and_gradient(&unknowns, &mut gradient)?;
        let first = self.unknowns.initial.iter().map(|initial| match initial {
            Initial::Unknown(position) => gradient[*position],
            _ => 0.0,
        });
        Ok((
            cost,
            DMatrix::from_iterator(
                states,
                self.last_node() + 1,
                first.chain(gradient[self.unknowns.named.len()..].iter().copied()),
            ),
        ))
    }
}

/// Refuses a problem that the substitution form cannot express.
pub(crate) fn check_substitution(problem: &Problem) -> Result<()> {
    let refuse = |message: String, help: &str| {
        Err(Error::input(message).with_help(help).about(Subject::Substitution))
    };
    if let Some(group) = problem.corrections.groups.iter().find(|group| group.role == Role::Forcing)
    {
        return refuse(
            format!("the substitution form cannot correct the forcing `{}`", group.names[0]),
            "leave out its sd, and let the model error cover it",
        );
    }
    if problem.coupling.is_some() {
        return refuse(
            "the substitution form takes no coupling".into(),
            "it needs none, as nothing is integrated",
        );
    }
    let is_exact = |state: &&String| {
        !problem.corrections.groups.iter().any(|group| group.names.contains(state))
    };
    match problem.signature().states().iter().find(is_exact) {
        Some(state) => refuse(
            format!("the substitution form needs a model error in `{state}`"),
            "give every state one",
        ),
        None => Ok(()),
    }
}

/// The problem whose unknowns are its unknown initial values and parameters, and then the state
/// at each later node. It is for the estimators alone.
pub(crate) fn in_substitution_form(problem: &Problem) -> Result<Problem> {
    let smoothing = problem
        .smoothing
        .as_deref()
        .ok_or_else(|| Error::input("the problem is not in the substitution form"))?;
    with_residuals(problem, smoothing, None)
}

pub(crate) fn with_residuals(
    problem: &Problem,
    smoothing: &[f64],
    climatology: Option<Climatology>,
) -> Result<Problem> {
    let form = PathResiduals::new(problem, problem.last_node(), smoothing, climatology)?;
    Ok(Problem { form: Form::Substitution(Arc::new(form)), ..problem.clone() })
}

/// The unknowns whose model errors make a run follow this path.
pub(crate) fn unknowns_following(problem: &Problem, path: &Trajectory<f64>) -> Vec<f64> {
    let mut unknowns = problem.guess();
    let mut run = Trajectory::default();
    let names = problem.signature().states();
    unknowns[..problem.unknowns.named.len()]
        .copy_from_slice(&path.unknowns[..problem.unknowns.named.len()]);
    run.prepare(problem, &unknowns, problem.last_node());
    let members = Vec::from_iter(problem.corrections.members().filter_map(|(group, member, _)| {
        Some((group, member, names.iter().position(|name| *name == group.names[member])?))
    }));
    for interval in 0..problem.last_node() {
        run.advance(problem, interval..interval + 1);
        for &(group, member, state) in &members {
            let position = group.unknowns().start + interval * group.names.len() + member;
            run.unknowns[position] =
                path.state(interval + 1)[state] - run.state(interval + 1)[state];
        }
        run.refresh_forcing(problem, interval);
        run.advance(problem, interval..interval + 1);
    }
    run.unknowns
}

/// A path with these states, a column per time, and with the parameters at their guesses.
pub(crate) fn path_of(problem: &Problem, states: &DMatrix<f64>) -> Result<Trajectory<f64>> {
    let count = problem.state_count();
    let last = problem.last_node();
    expect_length("a column of the path", states.nrows(), count)?;
    expect_length("a row of the path", states.ncols().min(last + 1), last + 1)?;
    if !states.iter().all(|value| value.is_finite()) {
        return Err(Error::input("the path must be finite"));
    }
    Ok(path_with(problem, problem.guess(), states.as_slice()))
}

/// A path with these `states`. The unknown initial values are taken from them.
pub(crate) fn path_with(
    problem: &Problem,
    mut unknowns: Vec<f64>,
    states: &[f64],
) -> Trajectory<f64> {
    let count = problem.state_count();
    let last = problem.last_node();
    let mut path = Trajectory::default();
    problem.unknowns.set_initial(states, &mut unknowns);
    problem.unknowns.clamp(&mut unknowns);
    path.prepare(problem, &unknowns, last);
    path.states[count..].copy_from_slice(&states[count..(last + 1) * count]);
    path
}
