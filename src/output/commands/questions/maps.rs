//! `sensitivity`, for a model with a grid.

use serde::Serialize;

use super::Asked;
use super::sensitivity::SensitivitySettings;
use crate::fields::{FieldProblem, Mesh, Snapshots};
use crate::output::commands::{About, Details, Finding, Numbers, texts};
use crate::output::files::{Folder, netcdf};
use crate::output::monitor::Monitor;
use crate::output::named::Named;
use crate::output::report::{Figures, fields};
use crate::{Result, Study};

/// The keys of `sensitivity`, for a model with a grid.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FieldSensitivitySummary {
    /// The quantity, in words.
    pub of: String,
    /// Where it was taken.
    pub about: About,
    /// Its value.
    pub value: f64,
    /// Its slope in each cell of each field at the start. Those of the cost leave out the priors.
    pub initial: Named<Vec<f64>>,
    /// Its slope in each unknown parameter, and in each cell of a parameter that is a field.
    pub parameters: Named<Numbers>,
    /// The same in a steady change of each forcing.
    pub forcing: Named<Numbers>,
}

/// Those of some slopes that are one number.
fn numbers(all: &Named<Numbers>) -> impl Iterator<Item = (&str, &f64)> {
    all.iter().filter_map(|(name, slopes)| match slopes {
        Numbers::One(slope) => Some((name, slope)),
        Numbers::List(_) => None,
    })
}

pub fn run(
    study: &Study,
    problem: &FieldProblem,
    settings: &SensitivitySettings,
    monitor: &Monitor,
) -> Result<Finding<FieldSensitivitySummary>> {
    let optimiser = settings.fitted.then_some(&settings.optimiser);
    let Asked { quantity, what, fit, mut warnings, failure } =
        Asked::new(study, problem, &settings.of, optimiser, monitor)?;
    let found = match (&quantity, &fit) {
        (Some(quantity), Some(fit)) => fit.sensitivity(quantity, settings.of.when()),
        (Some(quantity), None) => {
            problem.sensitivity(&problem.guess(), quantity, settings.of.when())
        }
        (None, Some(fit)) => fit.costates(),
        (None, None) => problem.costates(&problem.guess()),
    }?;

    warnings.extend(texts(&found.warnings));
    let names = problem.field_names();
    let by_name = |all: &[(String, Vec<f64>)]| {
        let own = |(name, slopes): &(String, Vec<f64>)| match names.contains(name) {
            true => (name.clone(), Numbers::List(slopes.clone())),
            false => (name.clone(), Numbers::One(slopes[0])),
        };
        all.iter().map(own).collect()
    };
    let about = if fit.is_some() { About::Fit } else { About::Guess };
    let summary = FieldSensitivitySummary {
        of: what.clone(),
        about,
        value: found.value,
        initial: Named::zip(problem.signature().states(), found.costates.values[0].iter().cloned()),
        parameters: by_name(&found.parameters),
        forcing: by_name(&found.forcing),
    };
    let mut blocks = vec![
        super::heading(about, &what, found.value),
        fields::ranges(problem.mesh(), names, &found.costates),
    ];
    blocks.extend(super::lasting_slopes(numbers(&summary.parameters), numbers(&summary.forcing)));
    let steady = found.forcing.into_iter().filter(|(name, _)| names.contains(name)).collect();
    let maps = Maps {
        what,
        mesh: problem.mesh().clone(),
        names: names.into(),
        costates: found.costates,
        steady,
    };
    let steps = fit.map_or_else(|| problem.steps(), |fit| fit.steps);
    Ok(Finding { summary, blocks, details: Box::new(maps), failure, warnings, steps })
}

struct Maps {
    what: String,
    mesh: Mesh,
    names: Vec<String>,
    costates: Snapshots,
    /// The slopes in a steady change of each forcing that is a field.
    steady: Vec<(String, Vec<f64>)>,
}

impl Details for Maps {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        netcdf::write_costates(folder, &self.mesh, &self.names, &self.costates)
    }

    fn figures(&self) -> Vec<Figures> {
        let Self { what, mesh, names, costates, steady } = self;
        let steady =
            steady.iter().flat_map(|(name, slopes)| fields::picture_of_peak(name, mesh, slopes));
        vec![
            fields::pictures(
                &format!("The slopes of {what}"),
                mesh,
                names,
                &costates.times,
                &costates.values,
                fields::picture_of_peak,
            ),
            Figures::new(
                "Its slopes in a steady forcing",
                "The change holds all through the window.",
                steady,
            ),
        ]
    }
}
