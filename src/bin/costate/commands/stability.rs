//! `costate stability`.

use clap::Args;
use costate::diagnosis::Modes;
use costate::fields::Mesh;
use serde_json::json;

use super::{Finding, Job, StudyArguments, texts};
use crate::failure::Failure;
use crate::numbers::significant;
use crate::output::Folder;
use crate::publish::Outcome;
use crate::report::{Block, Colour, Figures, Plot, fields};
use crate::tables;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
    /// How many of the leading vectors to find
    #[arg(long, value_name = "N", default_value = "3")]
    vectors: usize,
    /// Also find the singular vectors of the whole window
    #[arg(long)]
    singular: bool,
    /// Also find how the coupling deforms the increment, given the observations' sd over the background's
    #[arg(long, value_name = "RATIO")]
    deformation: Option<f64>,
    /// Also seek the weakest coupling that is stable, among strengths up to this
    #[arg(long, value_name = "STRENGTH")]
    search: Option<f64>,
}

pub fn job(arguments: &Arguments) -> Job<'_> {
    arguments.study.job("stability", json!({}), |study, _| {
        let (stability, strength, step, names) = match study.fields() {
            Some(problem) => (
                problem.stability(&problem.guess())?,
                problem.coupling_strength(),
                problem.step(),
                problem.signature().states(),
            ),
            None => {
                let problem = study.problem()?;
                (
                    problem.stability(&problem.guess())?,
                    problem.coupling_strength(),
                    problem.step(),
                    problem.signature().states(),
                )
            }
        };
        let (count, mut warnings) = (arguments.vectors, Vec::new());
        let mut found =
            vec![("lyapunov_exponents", "Lyapunov exponent", stability.lyapunov(count, 0.0)?)];
        found.extend(
            arguments
                .singular
                .then(|| stability.singular(count, 0.0))
                .transpose()?
                .map(|modes| ("singular_values", "singular value", modes)),
        );
        let mut columns = Vec::from_iter(
            found.iter().map(|(key, name, modes)| (*key, *name, modes.values.clone())),
        );
        let mut blocks = vec![Block::Text(
            "All that follows is about the run from the guess, over the whole window.".into(),
        )];
        if let Some(strength) = strength {
            let (free, coupled) =
                (found[0].2.values[0], stability.lyapunov(count, strength)?.values);
            let verdict = match coupled[0] {
                ..0.0 => "the tangent is stable",
                exponent if exponent > free => "the tangent is less stable than with no coupling",
                _ => "the tangent is still unstable",
            };
            blocks.push(Block::Verdict(
                coupled[0] < 0.0,
                format!("At a strength of {}, {verdict}.", significant(strength, 4)),
            ));
            columns.push(("conditional_exponents", "conditional exponent", coupled));
        }
        if let Some(ratio) = arguments.deformation {
            let strength = strength.filter(|_| ratio > 0.0).ok_or_else(|| {
                Failure::input(
                    "--deformation needs a positive ratio, and a study with a [coupling]".into(),
                )
            })?;
            columns.push((
                "deformation",
                "deformation",
                stability.deformation(count, strength, ratio)?,
            ));
        }
        let mut summary = serde_json::Value::from_iter(
            columns.iter().map(|(key, _, values)| (*key, &values[..])),
        );
        let row = |mode: usize| {
            [(mode + 1).to_string()]
                .into_iter()
                .chain(columns.iter().map(|(.., values)| {
                    values.get(mode).map_or("–".into(), |value| significant(*value, 4))
                }))
                .collect()
        };
        blocks.push(Block::table(
            ["Mode"].into_iter().chain(columns.iter().map(|(_, name, _)| *name)),
            (0..columns[0].2.len()).map(row),
        ));
        let search =
            arguments.search.map(|strongest| stability.weakest_coupling(strongest)).transpose()?;
        if let Some(search) = &search {
            summary["search"] = json!({ "weakest": search.weakest, "exponents": search.exponents });
            let verdict =
                search.weakest.map_or("No strength in that range is stable.".into(), |weakest| {
                    format!(
                        "The weakest stable coupling has a strength of {}.",
                        significant(weakest, 3)
                    )
                });
            blocks.push(Block::Verdict(search.weakest.is_some(), verdict));
            warnings.extend(texts(&search.warnings));
        }
        let (mesh, names) = (study.fields().map(|problem| problem.mesh().clone()), names.to_vec());
        let files = Box::new(move |folder: &mut Folder| {
            let mut figures = Vec::from_iter(search.map(|search| {
                let plot = Plot::new("leading exponent", "strength")
                    .short()
                    .guides(&[0.0])
                    .line(Colour::Model, search.exponents.clone())
                    .points(Colour::Model, search.exponents);
                Figures::new(
                    "Search",
                    "A coupling is stable where the exponent is below zero.",
                    [plot],
                )
            }));
            for ((_, _, modes), (file, heading, caption)) in found.iter().zip([
                ("lyapunov.csv", "Lyapunov vectors", "At the window's end."),
                ("singular.csv", "Singular vectors", "At the window's start."),
            ]) {
                tables::write_vectors(folder, file, &modes.vectors)?;
                figures.push(Figures::new(
                    heading,
                    caption,
                    pictures(modes, mesh.as_ref(), &names),
                ));
            }
            Ok(figures)
        });
        Ok(Finding { outcome: Outcome { summary, blocks, files, failure: None }, warnings, step })
    })
}

fn pictures<'a>(
    modes: &'a Modes,
    mesh: Option<&'a Mesh>,
    names: &'a [String],
) -> impl Iterator<Item = Plot> {
    modes.vectors.iter().zip(1..).flat_map(move |(vector, mode): (_, usize)| match mesh {
        Some(mesh) => names
            .iter()
            .zip(vector.chunks(mesh.cells()))
            .map(|(name, values)| fields::picture(&format!("{name} in mode {mode}"), mesh, values))
            .collect(),
        None => vec![
            Plot::new(&format!("mode {mode}"), "state")
                .narrow()
                .whole_x()
                .guides(&[0.0])
                .points(Colour::Model, (1..).map(f64::from).zip(vector.iter().copied()).collect()),
        ],
    })
}
