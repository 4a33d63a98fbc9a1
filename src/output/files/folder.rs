//! Writing files, without losing any.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::results::Clock;
use crate::{Error, Result};

/// A set of files for one folder. None replaces an earlier file until all are written.
pub struct Folder {
    path: PathBuf,
    inputs: Vec<PathBuf>,
    written: Vec<Written>,
    /// What turns the times in the files into dates.
    pub clock: Option<Clock>,
    /// What a NetCDF file says of its origin.
    pub attributes: Vec<(&'static str, String)>,
}

/// A whole file under a temporary name.
struct Written {
    file: NamedTempFile,
    name: String,
}

pub fn cannot_write(path: &Path, error: &io::Error) -> Error {
    Error::run(format!("cannot write `{}`: {error}", path.display()))
}

impl Folder {
    /// Makes the folder. None of the `inputs` will be overwritten.
    pub fn create(path: &Path, inputs: &[PathBuf]) -> Result<Self> {
        std::fs::create_dir_all(path).map_err(|error| {
            Error::input(format!("cannot make the folder `{}`: {error}", path.display()))
        })?;
        let inputs = inputs.iter().filter_map(|input| input.canonicalize().ok()).collect();
        Ok(Self {
            path: path.into(),
            inputs,
            written: Vec::new(),
            clock: None,
            attributes: Vec::new(),
        })
    }

    /// Writes a file under a temporary name, which [`commit`](Self::commit) replaces.
    pub fn write(
        &mut self,
        name: &str,
        contents: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let target = self.path.join(name);
        if target.canonicalize().is_ok_and(|target| self.inputs.contains(&target)) {
            let message = format!(
                "the results would overwrite `{}`, which the study reads",
                target.display()
            );
            return Err(Error::input(message).with_help("choose another folder for --out"));
        }
        if target.is_dir() {
            return Err(cannot_write(&target, &io::ErrorKind::IsADirectory.into()));
        }
        let attempt = || {
            let mut builder = tempfile::Builder::new();
            // A temporary file is private by default, but a result should be as any other file.
            #[cfg(unix)]
            builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
            let mut file = BufWriter::new(builder.prefix(".costate-").tempfile_in(&self.path)?);
            contents(&mut file)?;
            let file = file.into_inner().map_err(io::IntoInnerError::into_error)?;
            // A full disk may show only now, and must show before the old file is gone.
            file.as_file().sync_all().map(|()| file)
        };
        let file = attempt().map_err(|error| cannot_write(&target, &error))?;
        self.written.push(Written { file, name: name.into() });
        Ok(())
    }

    /// The same for a text.
    pub fn write_text(&mut self, name: &str, text: &str) -> Result<()> {
        self.write(name, |file| file.write_all(text.as_bytes()))
    }

    /// The names of the files so far.
    pub fn names(&self) -> Vec<String> {
        self.written.iter().map(|written| written.name.clone()).collect()
    }

    /// Puts the files in place, and lists their names.
    pub fn commit(self) -> Result<Vec<String>> {
        let names = self.names();
        for Written { file, name } in self.written {
            let target = self.path.join(name);
            file.persist(&target).map_err(|failure| cannot_write(&target, &failure.error))?;
        }
        Ok(names)
    }
}
