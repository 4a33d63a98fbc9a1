//! `stability`: how small changes grow, and how strong a coupling must be to stop them.

use serde::Serialize;

use super::optimiser::{of_steps, step_warnings};
use super::{Details, Finding, texts};
use crate::diagnosis::Modes;
use crate::fields::Mesh;
use crate::output::files::{Folder, tables};
use crate::output::numbers::{significant, significant_or_dash};
use crate::output::overview::Overview;
use crate::output::report::{Block, Colour, Figures, Plot, fields, row};
use crate::{Error, Result, Study};

/// The strength of no coupling at all.
const UNCOUPLED: f64 = 0.0;

/// The settings of `stability`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StabilitySettings {
    /// How many of the leading vectors to find.
    pub vectors: usize,
    /// Also find the singular vectors of the whole window.
    pub singular: bool,
    /// Also find how the coupling deforms the increment, given the observations' sd over the background's.
    pub deformation: Option<f64>,
    /// Also seek the weakest coupling that is stable, among strengths up to this.
    pub search: Option<f64>,
}

impl Default for StabilitySettings {
    fn default() -> Self {
        Self { vectors: 3, singular: false, deformation: None, search: None }
    }
}

/// The keys of `stability`. Each list has a value for each leading vector.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StabilitySummary {
    /// The rates of growth, with no coupling.
    pub lyapunov_exponents: Vec<f64>,
    /// The growth over the whole window, if it was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub singular_values: Option<Vec<f64>>,
    /// The rates of growth with the study's coupling, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub conditional_exponents: Option<Vec<f64>>,
    /// How that coupling deforms the increment, if it was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deformation: Option<Vec<f64>>,
    /// The search for a stable coupling, if it was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub search: Option<SearchSummary>,
}

/// The search for the weakest coupling that is stable.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SearchSummary {
    /// Its strength, if there is one.
    pub weakest: Option<f64>,
    /// Each strength that was tried, with its leading exponent.
    pub exponents: Vec<(f64, f64)>,
}

pub fn run(study: &Study, settings: &StabilitySettings) -> Result<Finding<StabilitySummary>> {
    let (stability, strength) = match study.fields() {
        Some(problem) => (problem.stability(&problem.guess())?, problem.coupling_strength()),
        None => {
            let problem = study.problem()?;
            (problem.stability(&problem.guess())?, problem.coupling_strength())
        }
    };
    let count = settings.vectors;
    let lyapunov = stability.lyapunov(count, UNCOUPLED)?;
    let singular = settings.singular.then(|| stability.singular(count, UNCOUPLED)).transpose()?;
    let mut summary = StabilitySummary {
        lyapunov_exponents: lyapunov.values.clone(),
        singular_values: singular.as_ref().map(|modes| modes.values.clone()),
        conditional_exponents: None,
        deformation: None,
        search: None,
    };
    let about = "All that follows is about the run from the guess, over the whole window.";
    let mut blocks = vec![Block::Text(about.into())];
    let mut warnings = texts(&match study.fields() {
        Some(fields) => {
            fields.simulate(&fields.guess()).map(|run| of_steps(&run.warnings)).unwrap_or_default()
        }
        None => step_warnings(study.problem()?),
    });

    if let Some(strength) = strength {
        let coupled = stability.lyapunov(count, strength)?.values;
        blocks.push(coupling_verdict(strength, lyapunov.values[0], coupled[0]));
        summary.conditional_exponents = Some(coupled);
    }
    if let Some(ratio) = settings.deformation {
        let strength = strength.filter(|_| ratio > 0.0).ok_or_else(|| {
            Error::input("--deformation needs a positive ratio, and a study with a [coupling]")
        })?;
        summary.deformation = Some(stability.deformation(count, strength, ratio)?);
    }
    blocks.push(table(&summary));
    if let Some(strongest) = settings.search {
        let search = stability.weakest_coupling(strongest)?;
        blocks.push(search_verdict(search.weakest));
        warnings.extend(texts(&search.warnings));
        summary.search =
            Some(SearchSummary { weakest: search.weakest, exponents: search.exponents });
    }

    let overview = Overview::of(study)?;
    let details = Box::new(Growth {
        lyapunov,
        singular,
        search: summary.search.clone(),
        mesh: study.fields().map(|problem| problem.mesh().clone()),
        names: overview.states.to_vec(),
    });
    Ok(Finding { summary, blocks, details, failure: None, warnings, steps: overview.steps })
}

/// From the leading exponent without the coupling and with it.
fn coupling_verdict(strength: f64, free: f64, coupled: f64) -> Block {
    let verdict = match coupled {
        ..0.0 => "the tangent is stable",
        _ if coupled > free => "the tangent is less stable than with no coupling",
        _ => "the tangent is still unstable",
    };
    let text = format!("At a strength of {}, {verdict}.", significant(strength, 4));
    Block::Verdict { is_good: coupled < 0.0, text }
}

fn search_verdict(weakest: Option<f64>) -> Block {
    let text = match weakest.map(|strength| significant(strength, 3)) {
        Some(strength) => format!("The weakest stable coupling has a strength of {strength}."),
        None => "No strength in that range is stable.".into(),
    };
    Block::Verdict { is_good: weakest.is_some(), text }
}

fn table(summary: &StabilitySummary) -> Block {
    let all = [
        ("Lyapunov exponent", Some(&summary.lyapunov_exponents)),
        ("singular value", summary.singular_values.as_ref()),
        ("conditional exponent", summary.conditional_exponents.as_ref()),
        ("deformation", summary.deformation.as_ref()),
    ];
    let (names, columns): (Vec<_>, Vec<_>) =
        all.into_iter().filter_map(|(name, values)| Some((name, values?))).unzip();
    let rows = (0..summary.lyapunov_exponents.len()).map(|mode| {
        let cells = columns.iter().map(|values| significant_or_dash(values.get(mode).copied(), 4));
        row((mode + 1).to_string(), cells)
    });
    Block::table(std::iter::once("Mode").chain(names), rows)
}

struct Growth {
    lyapunov: Modes,
    singular: Option<Modes>,
    search: Option<SearchSummary>,
    mesh: Option<Mesh>,
    /// Of the states or the fields.
    names: Vec<String>,
}

impl Details for Growth {
    fn write(&self, folder: &mut Folder) -> Result<()> {
        write_vectors(folder, "lyapunov.csv", &self.lyapunov.vectors)?;
        if let Some(singular) = &self.singular {
            write_vectors(folder, "singular.csv", &singular.vectors)?;
        }
        Ok(())
    }

    fn figures(&self) -> Vec<Figures> {
        let mut figures = Vec::new();
        if let Some(SearchSummary { exponents, .. }) = &self.search {
            let plot = Plot::new("leading exponent", "strength")
                .short()
                .guides(&[0.0])
                .line(Colour::Model, exponents.clone())
                .points(Colour::Model, exponents.clone());
            let caption = "A coupling is stable where the exponent is below zero.";
            figures.push(Figures::new("Search", caption, [plot]));
        }
        let plots = self.pictures(&self.lyapunov);
        figures.push(Figures::new("Lyapunov vectors", "At the window's end.", plots));
        if let Some(singular) = &self.singular {
            let plots = self.pictures(singular);
            figures.push(Figures::new("Singular vectors", "At the window's start.", plots));
        }
        figures
    }
}

impl Growth {
    fn pictures(&self, modes: &Modes) -> impl Iterator<Item = Plot> {
        (1..).zip(&modes.vectors).flat_map(|(mode, vector)| self.pictures_of_mode(mode, vector))
    }

    /// A map of each field, or else one plot of the states.
    fn pictures_of_mode(&self, mode: usize, vector: &[f64]) -> Vec<Plot> {
        let Some(mesh) = &self.mesh else {
            let points = (1..).map(f64::from).zip(vector.iter().copied());
            let plot =
                Plot::new(&format!("mode {mode}"), "state").narrow().whole_x().guides(&[0.0]);
            return vec![plot.points(Colour::Model, points.collect())];
        };
        let picture =
            |(name, values)| fields::picture(&format!("{name} in mode {mode}"), mesh, values);
        self.names.iter().zip(vector.chunks(mesh.cells())).flat_map(picture).collect()
    }
}

/// Writes a column for each vector.
fn write_vectors(folder: &mut Folder, name: &str, vectors: &[Vec<f64>]) -> Result<()> {
    let header = (1..=vectors.len()).map(|mode| format!("mode_{mode}"));
    let length = vectors.first().map_or(0, Vec::len);
    let rows = (0..length).map(|row| vectors.iter().map(move |vector| Some(vector[row])));
    tables::write_numbers(folder, name, header, rows)
}
