//! From the covariances that a builder was given to the groups and bundles of a problem.

use nalgebra::DMatrix;

use super::Problem;
use super::covariance::{Correlated, Covariance};
use super::observations::{Level, Reading, Series};
use super::quantity::Scope;
use super::unknowns::{Corrections, Forcing, ForcingTerm, Group, NamedUnknown, Role, Spacing};
use crate::dynamics::Push;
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

pub(crate) fn lone(role: Role, member: (String, usize, f64), spacing: Spacing) -> Group {
    Group::new(role, vec![member], DMatrix::identity(1, 1), spacing)
}

fn joint(
    role: Role,
    covariance: &Covariance,
    inputs: impl Iterator<Item = usize>,
    spacing: Spacing,
) -> Group {
    let members = covariance
        .names
        .iter()
        .zip(inputs)
        .zip(&covariance.sd)
        .map(|((name, input), &sd)| (name.clone(), input, sd));
    Group::new(role, members.collect(), whole_whitening(covariance), spacing)
}

fn whole_whitening(covariance: &Covariance) -> DMatrix<f64> {
    covariance.whitening(&Vec::from_iter(0..covariance.sd.len()))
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
        let (mut taken, mut groups) = (Vec::new(), Vec::new());
        for covariance in &self.model {
            let first = forcings + taken.len();
            covariance.positions("state", &as_strs(states), &mut taken)?;
            groups.push(joint(Role::ModelError, covariance, first.., Spacing::Interval));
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
                let member = (name.clone(), forcings + taken.len(), sd.unwrap_or(1.0));
                groups.push(
                    lone(Role::ModelError, member, Spacing::Interval).estimated_if(sd.is_none()),
                );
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
        let (mut taken, mut groups) = (Vec::new(), Vec::new());
        for covariance in &self.forcing {
            let inputs = covariance.positions("forcing", &as_strs(names), &mut taken)?;
            let spacing = terms[inputs[0]].spacing;
            if inputs.iter().any(|&input| terms[input].spacing != spacing) {
                let names = covariance.names.join("`, `");
                return Err(Error::input(format!(
                    "the forcings `{names}` share a covariance, so they need the same knots"
                )));
            }
            groups.push(joint(Role::Forcing, covariance, inputs.into_iter(), spacing));
        }
        for (input, (name, term)) in
            names.iter().zip(terms).enumerate().filter(|(input, _)| !taken.contains(input))
        {
            match term.sd {
                Some(sd) => {
                    groups.push(lone(Role::Forcing, (name.clone(), input, sd), term.spacing))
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
        Ok(Corrections { groups, ..Corrections::default() })
    }

    /// Gives the unknowns that share a prior their sd, and bundles them.
    pub(crate) fn joint_priors(&self, slots: &mut [NamedUnknown]) -> Result<Vec<Correlated>> {
        let (names, mut taken) =
            (Vec::from_iter(slots.iter().map(|slot| slot.name.clone())), Vec::new());
        let bundle = |covariance: &Covariance| {
            let members = covariance.positions("unknown", &as_strs(&names), &mut taken)?;
            for (&member, &sd) in members.iter().zip(&covariance.sd) {
                slots[member].unknown = slots[member].unknown.with_prior_sd(sd);
            }
            Ok(Correlated { members, whitening: whole_whitening(covariance) })
        };
        self.priors.iter().map(bundle).collect()
    }

    /// Gives the series that share a covariance their sd, and lists each covariance's series.
    pub(crate) fn joint_series(
        &self,
        series: &mut [Series],
        readings: &mut [Reading],
    ) -> Result<Vec<(Vec<usize>, Covariance)>> {
        let (names, mut taken) =
            (Vec::from_iter(series.iter().map(|series| series.name.clone())), Vec::new());
        let mut joint = Vec::new();
        for covariance in &self.observations {
            let members = covariance.positions("series", &as_strs(&names), &mut taken)?;
            members
                .iter()
                .zip(&covariance.sd)
                .for_each(|(&member, &sd)| series[member].level = Level::Known(sd));
            joint.push((members, covariance.clone()));
        }
        readings
            .iter_mut()
            .filter(|reading| taken.contains(&reading.series))
            .for_each(|reading| reading.weight = 1.0);
        Ok(joint)
    }
}

impl Problem {
    /// The problem whose only corrections are controls that enter through this `matrix`.
    pub(crate) fn steered(&self, matrix: &DMatrix<f64>, covariance: &Covariance) -> Result<Self> {
        let push = |(control, name): (usize, &String)| {
            let weights = matrix.column(control).into_iter().copied().enumerate();
            Push {
                name: name.clone(),
                weights: weights.filter(|(_, weight)| *weight != 0.0).collect(),
            }
        };
        let (mut problem, first) = (self.clone(), self.signature().forcing().len());
        problem.propagator =
            self.propagator.pushed(covariance.names.iter().enumerate().map(push).collect())?;
        let scope = Scope {
            states: self.signature().states(),
            forcing: self.signature().forcing(),
            parameters: self.parameters.len(),
            varied: &self.varied,
        };
        problem.forcing.resize(first + matrix.ncols(), Forcing::constant(0.0).record("", &scope)?);
        let groups = vec![joint(Role::ModelError, covariance, first.., Spacing::Interval)];
        problem.corrections = Corrections { groups, ..Corrections::default() };
        (problem.step_is_automatic, problem.smoothing, problem.coupling) = (false, None, None);
        problem.with_step(self.step)
    }

    /// Sets the readings, and bundles those that are made together by series that share a
    /// covariance. Where a series repeats a time, its second value goes with the others' second.
    pub(crate) fn set_readings(&mut self, readings: Vec<Reading>) {
        let (mut bundles, mut first) = (Vec::new(), 0);
        for together in
            readings.chunk_by(|a, b| a.time == b.time).filter(|_| !self.joint_series.is_empty())
        {
            for (series, covariance) in self.joint_series.iter() {
                let places = |&series: &usize| {
                    Vec::from_iter((0..together.len()).filter(|&i| together[i].series == series))
                };
                let places: Vec<_> = series.iter().map(places).collect();
                for repeat in 0..places.iter().map(Vec::len).max().unwrap_or(0) {
                    let present = places
                        .iter()
                        .enumerate()
                        .filter_map(|(member, places)| Some((member, first + places.get(repeat)?)));
                    let (present, members): (Vec<_>, _) = present.unzip();
                    bundles.push(Correlated { members, whitening: covariance.whitening(&present) });
                }
            }
            first += together.len();
        }
        self.first_exact =
            readings.iter().position(|reading| self.series[reading.series].is_exact(reading));
        (self.readings, self.bundles) = (readings, bundles.into());
    }

    /// The bundles among some readings, with their members counted from the first of those.
    pub(crate) fn bundles_within(&self, readings: &std::ops::Range<usize>) -> Vec<Correlated> {
        let [first, end] = [readings.start, readings.end]
            .map(|end| self.bundles.partition_point(|bundle| bundle.members[0] < end));
        let moved = |bundle: &Correlated| Correlated {
            members: bundle.members.iter().map(|member| member - readings.start).collect(),
            whitening: bundle.whitening.clone(),
        };
        self.bundles[first..end].iter().map(moved).collect()
    }
}
