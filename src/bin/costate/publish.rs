//! Giving a result to the user: on the terminal, as JSON, and as files.

use std::path::PathBuf;

use clap::Args;
use serde_json::Value;

use crate::commands::redraw::stored;
use crate::failure::Failure;
use crate::output::{self, Folder};
use crate::progress::Activity;
use crate::report::{self, Block, Figures, Page};

/// The version of the summary and of the files beside it.
pub const FORMAT: u32 = 1;

#[derive(Args, Clone)]
pub struct Destination {
    /// Write summary.json, CSV tables and report.html to this folder
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Print the summary as JSON, and nothing else
    #[arg(long)]
    pub json: bool,
}

/// Writes a result's tables, and gives its plots. It is called only if there is a folder.
pub type Files = Box<dyn FnOnce(&mut Folder) -> Result<Vec<Figures>, Failure>>;

/// What a command found.
pub struct Outcome {
    pub summary: Value,
    /// What is shown both on the terminal and in the report.
    pub blocks: Vec<Block>,
    pub files: Files,
    /// Why the command is to exit with status 1, after it has reported.
    pub failure: Option<String>,
}

impl Destination {
    /// Makes the folder before the work begins, so that a bad one wastes no time.
    pub fn open(&self, inputs: &[PathBuf]) -> Result<Option<Folder>, Failure> {
        self.out.as_deref().map(|path| Folder::create(path, inputs)).transpose()
    }

    pub fn publish(
        &self,
        title: &str,
        outcome: Outcome,
        folder: Option<Folder>,
        activity: Activity,
    ) -> Result<(), Failure> {
        let Outcome { mut summary, mut blocks, files, failure } = outcome;
        let earlier = self
            .out
            .as_ref()
            .and_then(|path| stored(path, "summary.json").ok())
            .unwrap_or_default();
        let written = folder.map(|mut folder| {
            let figures = files(&mut folder)?;
            let time_label = folder
                .clock
                .map(|clock| format!("t, in {}s since {}", clock.unit(), clock.date(0.0)));
            let page = Page {
                format: FORMAT,
                title: title.into(),
                time_label,
                blocks: blocks.clone(),
                figures,
            };
            folder.write_text("report.html", &page.html())?;
            folder.write("report.json", |file| Ok(serde_json::to_writer(file, &page)?))?;
            summary["files"] = folder.names().into();
            folder.write_text("summary.json", &format!("{summary:#}\n"))?;
            folder.commit()
        });
        drop(activity);

        // The summary is printed even if the files could not be written.
        if let (Some(path), Some(Ok(names))) = (&self.out, &written) {
            blocks.push(Block::Text(format!("Wrote {} to {}", names.join(", "), path.display())));
            let stale = earlier["files"].as_array().into_iter().flatten().filter_map(Value::as_str);
            let stale =
                Vec::from_iter(stale.filter(|name| {
                    !names.iter().any(|own| own == name) && path.join(name).exists()
                }));
            blocks.extend((!stale.is_empty()).then(|| {
                Block::Warning(format!(
                    "the folder also holds files of an earlier run: {}",
                    stale.join(", ")
                ))
            }));
        }
        output::print(&if self.json {
            format!("{summary:#}\n")
        } else {
            report::text(title, &blocks)
        })?;
        written.transpose()?;
        failure.map_or(Ok(()), |message| Err(Failure::run(message)))
    }
}
