//! `costate diagnose`.

use clap::Args;
use costate::diagnosis::{Diagnosis, Spectrum};
use serde_json::{Value, json};

use super::settings::Settings;
use super::{Finding, Job, StudyArguments};
use crate::numbers::{power_of_ten, significant};
use crate::publish::Outcome;
use crate::report::{self, Block, Colour, Figures, Plot};

/// The summary lists at most this many Lyapunov exponents.
const MOST_EXPONENTS: usize = 12;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    study: StudyArguments,
    #[command(flatten)]
    settings: Settings,
}

pub fn job(arguments: &Arguments) -> Job<'_> {
    arguments.study.seeded(arguments.settings.search.seed).job(
        "diagnose",
        json!({ "can_fit": null }),
        |study, activity| {
            let diagnosis = arguments.settings.fitter(activity)?.diagnose(study.problem()?)?;
            let horizons = diagnosis
                .linear_horizons
                .iter()
                .map(|(change, time)| json!({ "change": change, "time": time }));
            let mut summary = json!({
                "about": if diagnosis.fit.is_some() { "fit" } else { "guess" },
                "cost": diagnosis.fit.as_ref().map(costate::Fit::cost),
                "signal_dof": diagnosis.fit.as_ref().map(costate::Fit::signal_dof),
                "lyapunov_exponents": diagnosis.lyapunov_exponents,
                "linear_horizons": Vec::from_iter(horizons),
                "can_fit": diagnosis.can_fit,
                "verdict": diagnosis.verdict,
            });
            for (name, _, spectrum) in spectra(&diagnosis) {
                summary[name] = spectrum_json(spectrum);
            }
            let step = diagnosis.fit.as_ref().map_or(study.problem()?.step(), costate::Fit::step);
            let blocks = blocks(&diagnosis);
            let files = Box::new(move |folder: &mut _| {
                let mut figures = vec![figures(&diagnosis)];
                if let Some(fit) = &diagnosis.fit {
                    figures.extend(report::of_run(folder, fit.curves(), fit.comparisons())?);
                }
                Ok(figures)
            });
            Ok(Finding {
                outcome: Outcome { summary, blocks, files, failure: None },
                warnings: Vec::new(),
                step,
            })
        },
    )
}

fn spectra(diagnosis: &Diagnosis) -> [(&'static str, &'static str, &Spectrum); 3] {
    [
        ("controllability", "unknowns to last state", &diagnosis.controllability),
        ("observability", "first state to data", &diagnosis.observability),
        ("product", "unknowns to data", &diagnosis.product),
    ]
}

fn spectrum_json(spectrum: &Spectrum) -> Value {
    json!({
        "effective_rank": spectrum.effective_rank(),
        "size": spectrum.size,
        "threshold": spectrum.threshold,
        "log10_singular_values": spectrum.log10,
        "unresolved": spectrum.unresolved,
    })
}

fn blocks(diagnosis: &Diagnosis) -> Vec<Block> {
    let about = match &diagnosis.fit {
        Some(fit) => format!(
            "All that follows is about the best fit found. {} Its unknowns use up {} of the observations.",
            super::estimates::chi_square(&fit.chi_square()),
            significant(fit.signal_dof(), 3),
        ),
        None => "No fit could be run, so all that follows is about the guess.".into(),
    };
    let rows = spectra(diagnosis).map(|(name, what, spectrum)| {
        let smallest = spectrum.log10.get(spectrum.size.saturating_sub(1));
        let [largest, smallest] = [spectrum.log10.first(), smallest]
            .map(|value| value.map_or("0".into(), |value| power_of_ten(*value)));
        vec![
            format!("{name} ({what})"),
            format!("{} of {}", spectrum.effective_rank(), spectrum.size),
            largest,
            smallest,
        ]
    });
    let exponents = &diagnosis.lyapunov_exponents;
    let listed: Vec<_> =
        exponents.iter().take(MOST_EXPONENTS).map(|exponent| significant(*exponent, 3)).collect();
    let more = if exponents.len() > MOST_EXPONENTS { ", …" } else { "" };
    let horizons = diagnosis.linear_horizons.iter().map(|(change, time)| {
        vec![
            format!("{change:e} of its spread"),
            time.map_or("the whole window".into(), |time| significant(time, 3)),
        ]
    });
    vec![
        Block::Text(about),
        Block::Text(format!(
            "The Lyapunov exponents over this window, per unit of time, are {}{more}.",
            listed.join(", ")
        )),
        Block::table(["Matrix", "effective rank", "largest singular value", "smallest"], rows),
        Block::table(
            ["For a change in the first state of", "the tangent-linear model holds for"],
            horizons,
        ),
        Block::Verdict(diagnosis.can_fit != Some(false), diagnosis.verdict.clone()),
    ]
}

fn figures(diagnosis: &Diagnosis) -> Figures {
    let plots = spectra(diagnosis).map(|(name, what, spectrum)| {
        let points =
            spectrum.log10.iter().enumerate().map(|(index, &value)| ((index + 1) as f64, value));
        let plot =
            Plot::new(&format!("{name} ({what})"), "number").y_label("log₁₀").short().whole_x();
        plot.guides(&[spectrum.threshold.log10()]).points(Colour::Model, points.collect())
    });
    let caption = "Unknowns are in prior standard deviations, states in their spread, and data in their \
                   standard deviations. Those above the rule count toward the effective rank.";
    Figures::new("Singular values", caption, plots)
}
