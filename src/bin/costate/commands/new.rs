//! `costate new`.

use std::path::PathBuf;

use clap::Args;

use crate::failure::Failure;
use crate::output::{self, Folder};

const FILES: [(&str, &str); 2] = [
    ("study.toml", include_str!("../starter/study.toml")),
    ("counts.csv", include_str!("../starter/counts.csv")),
];

#[derive(Args)]
pub struct Arguments {
    /// The folder to write to
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub fn run(Arguments { folder: path }: &Arguments) -> Result<(), Failure> {
    if let Some(taken) =
        FILES.iter().map(|(name, _)| path.join(name)).find(|file| file.symlink_metadata().is_ok())
    {
        return Err(Failure::input(format!("`{}` already exists", taken.display()))
            .with_help("choose another folder"));
    }
    let mut folder = Folder::create(path, &[])?;
    FILES.iter().try_for_each(|(name, text)| folder.write_text(name, text))?;
    let names = folder.commit()?.join(" and ");
    let [study, results] = ["study.toml", "results"].map(|name| {
        let path = path.join(name).display().to_string();
        if path.contains(' ') { format!("\"{path}\"") } else { path }
    });
    output::print(&format!(
        "Wrote {names} to {}. Fit them with:\n\n    costate fit {study} --out {results}\n",
        path.display()
    ))
}
