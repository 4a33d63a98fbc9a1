//! `costate new`.

use std::path::PathBuf;

use clap::Args;
use costate::Result;
use costate::output::internal::{Folder, bad_input};

use crate::publish::print;

const FILES: [(&str, &str); 2] = [
    ("study.toml", include_str!("starter/study.toml")),
    ("counts.csv", include_str!("starter/counts.csv")),
];

#[derive(Args)]
pub struct Arguments {
    /// The folder to write to
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub fn run(Arguments { folder: path }: &Arguments) -> Result<()> {
    for (name, _) in FILES {
        let file = path.join(name);
        if file.symlink_metadata().is_ok() {
            let message = format!("`{}` already exists", file.display());
            return Err(bad_input(message, Some("choose another folder")));
        }
    }
    let mut folder = Folder::create(path, &[])?;
    FILES.iter().try_for_each(|(name, text)| folder.write_text(name, text))?;
    let names = folder.commit()?.join(" and ");
    let [study, results] = ["study.toml", "results"].map(|name| {
        let path = path.join(name).display().to_string();
        if path.contains(' ') { format!("\"{path}\"") } else { path }
    });
    print(&format!(
        "Wrote {names} to {}. Fit them with:\n\n    costate fit {study} --out {results}\n",
        path.display()
    ))
}
