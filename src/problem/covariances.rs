//! From the covariances that a builder was given to the correlated groups of a problem.

use super::covariance::{Correlated, Covariance};
use super::observations::{JointSeries, Level, Readings};
use super::unknowns::{Corrections, ForcingTerm, Group, NamedUnknown, Role, Spacing};
use crate::error::{Error, Result, Subject, plain};

/// What a builder was told of errors, beyond each unknown's, forcing's and series' own sd.
#[derive(Clone, Debug, Default)]
pub(crate) struct Covariances {
    pub priors: Vec<Covariance>,
    pub forcing: Vec<Covariance>,
    pub observations: Vec<Covariance>,
    pub model: Vec<Covariance>,
    /// A state's own model error, with no sd if that is to be estimated.
    pub single: Vec<(String, Option<f64>)>,
}

fn as_strs(names: &[String]) -> Vec<&str> {
    names.iter().map(String::as_str).collect()
}

impl Covariances {
    /// The states that have a model error, and the groups of those errors. Their columns in the
    /// forcing table follow the model's own `forcings`.
    pub(crate) fn model_errors(
        &self,
        states: &[String],
        forcings: usize,
    ) -> Result<(Vec<usize>, Vec<Group>)> {
        let mut taken = Vec::new();
        let mut groups = Vec::new();
        for covariance in &self.model {
            let first = forcings + taken.len();
            covariance.positions("state", &as_strs(states), &mut taken)?;
            groups.push(Group::joint(Role::ModelError, covariance, first.., Spacing::Interval));
        }
        for (name, sd) in &self.single {
            let refuse = |error: Error| error.about(Subject::ModelError(name.clone()));
            let state = states
                .iter()
                .position(|state| state == name)
                .ok_or_else(|| refuse(Error::unknown("state", name, states)))?;
            if let Some(sd) = sd.filter(|sd| !(sd.is_finite() && *sd >= 0.0)) {
                return Err(refuse(Error::input(format!(
                    "`{name}`: the model error must be 0 or more, not {}",
                    plain(sd)
                ))));
            }
            if *sd != Some(0.0) && !taken.contains(&state) {
                let input = forcings + taken.len();
                let group = Group::lone(
                    Role::ModelError,
                    name.clone(),
                    input,
                    sd.unwrap_or(1.0),
                    Spacing::Interval,
                );
                groups.push(group.estimated_if(sd.is_none()));
                taken.push(state);
            }
        }
        Ok((taken, groups))
    }

    /// The groups of the forcings' corrections, then the `model_errors`.
    pub(crate) fn corrections(
        &self,
        names: &[String],
        terms: &[ForcingTerm],
        model_errors: Vec<Group>,
    ) -> Result<Corrections> {
        let mut taken = Vec::new();
        let mut groups = Vec::new();
        for covariance in &self.forcing {
            let inputs = covariance.positions("forcing", &as_strs(names), &mut taken)?;
            let spacing = terms[inputs[0]].spacing;
            if inputs.iter().any(|&input| terms[input].spacing != spacing) {
                let names = covariance.names.join("`, `");
                return Err(Error::input(format!(
                    "the forcings `{names}` share a covariance, so they need the same knots"
                )));
            }
            groups.push(Group::joint(Role::Forcing, covariance, inputs, spacing));
        }
        for (input, (name, term)) in
            names.iter().zip(terms).enumerate().filter(|(input, _)| !taken.contains(input))
        {
            match term.sd {
                Some(sd) => {
                    groups.push(Group::lone(Role::Forcing, name.clone(), input, sd, term.spacing))
                }
                None if term.spacing == Spacing::Step => {}
                None => {
                    let error =
                        Error::input(format!("`{name}` has knots, but no sd for its corrections"));
                    return Err(error.about(Subject::Forcing(name.clone())));
                }
            }
        }
        groups.extend(model_errors);
        Ok(Corrections::new(groups))
    }

    /// Gives the unknowns that share a prior their sd, and groups them.
    pub(super) fn joint_priors(
        &self,
        named_unknowns: &mut [NamedUnknown],
    ) -> Result<Vec<Correlated>> {
        let names = Vec::from_iter(named_unknowns.iter().map(|named| named.name.clone()));
        let mut taken = Vec::new();
        let bundle = |covariance: &Covariance| {
            let members = covariance.positions("unknown", &as_strs(&names), &mut taken)?;
            for (&member, &sd) in members.iter().zip(&covariance.sd) {
                named_unknowns[member].unknown = named_unknowns[member].unknown.with_prior_sd(sd);
            }
            Ok(Correlated { members, whitening: covariance.whole_whitening() })
        };
        self.priors.iter().map(bundle).collect()
    }

    /// Gives the series that share a covariance their sd, and joins them.
    pub(super) fn joint_series(&self, readings: &mut Readings) -> Result<()> {
        let series = &mut readings.series;
        let names = Vec::from_iter(series.iter().map(|series| series.name.clone()));
        let mut taken = Vec::new();
        let mut joint = Vec::new();
        for covariance in &self.observations {
            let members = covariance.positions("series", &as_strs(&names), &mut taken)?;
            for (&member, &sd) in members.iter().zip(&covariance.sd) {
                series[member].level = Level::Known(sd);
            }
            joint.push(JointSeries { series: members, covariance: covariance.clone() });
        }
        for reading in readings.list.iter_mut().filter(|reading| taken.contains(&reading.series)) {
            reading.weight = 1.0;
        }
        readings.joint = joint.into();
        Ok(())
    }
}
