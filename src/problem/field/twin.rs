//! Twins of a problem of fields: the same problem, with observations of a truth that is known.

use super::{FieldProblem, FieldRun};
use crate::error::Result;
use crate::problem::description::Chosen;
use crate::problem::observations::Level;
use crate::problem::unknowns::Value;
use crate::random::Normals;

impl FieldProblem {
    /// The same problem, with the `exact` value of each reading plus an error as its observations.
    pub(crate) fn twin(&self, exact: &[f64], parameters: &[f64], seed: u64) -> Result<Self> {
        let mut builder = self.builder.clone();
        builder.description.chosen = Some(self.chosen().frozen());
        builder.description.observations = self.observations_of(exact, parameters, seed)?;
        builder.build()
    }

    /// A twin of a `fitted` run on these `steps`, and its true initial fields.
    ///
    /// The truth has the run's parameters and noise levels. Its model errors, and its initial fields that have
    /// priors, are drawn from those. The centres of the parameters' priors are drawn about the truth.
    pub(crate) fn twin_of(
        &self,
        fitted: &FieldRun,
        steps: Chosen,
        seed: u64,
        normals: &mut Normals,
    ) -> Result<(Self, Vec<Vec<f64>>)> {
        let mut builder = self.builder.clone();
        builder.description.chosen = Some(steps.frozen());
        let mut stepped = builder.build()?;
        let mut controls = stepped.guess();
        let cells = self.mesh().cells();
        let unknown = self.unknown_fields.iter().zip(controls.chunks_mut(cells));
        for (covariance, controls) in unknown.filter(|(own, _)| own.sd.is_none()) {
            let guess = self.field_of(&self.guess, covariance.field);
            let estimate = &fitted.snapshots.values[0][covariance.field];
            for ((control, estimate), guess) in controls.iter_mut().zip(estimate).zip(guess) {
                *control = estimate - guess;
            }
        }
        // With every control at zero, a prior's residual is how far its centre lies from the guess.
        stepped.for_each_prior(&stepped.guess(), |control, residual, _| {
            controls[control] = normals.next() - residual;
        });
        let truth =
            Vec::from_iter(self.unknowns.varied.iter().map(|&index| fitted.parameters[index]));
        for ((control, value), named) in
            self.parameter_controls().zip(&truth).zip(&self.unknowns.named)
        {
            controls[control] = value - named.unknown.guess;
        }
        let mut run = stepped.simulate(&controls)?;

        for (series, fitted) in stepped.readings.series.iter_mut().zip(&fitted.comparisons) {
            if let (Level::Estimated(_), Some(&sd)) = (series.level, fitted.sd.first()) {
                series.level = Level::Known(sd);
            }
        }
        let description = &mut builder.description;
        description.observations = stepped.observe(&run, seed)?;
        for named in self.unknowns.recentred(&truth, || normals.next()).named {
            let is_extra = description.extras.get(&named.name).is_some();
            let values =
                if is_extra { &mut description.extras } else { &mut description.parameters };
            values.set(named.name, Value::Unknown(named.unknown));
        }
        Ok((builder.build()?, run.snapshots.values.swap_remove(0)))
    }
}
