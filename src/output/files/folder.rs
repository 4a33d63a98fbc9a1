//! Writing files, without losing any.

use std::fs::{DirEntry, File, TryLockError};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::results::Clock;
use crate::study::Units;
use crate::{Error, Result};

/// How the name of a temporary file starts, and how many letters follow.
const TEMPORARY: &str = ".costate-";
const RANDOM_LETTERS: usize = 6;
/// Where locks do not work, a temporary file of this age is taken to be a killed run's.
const ABANDONED: Duration = Duration::from_secs(86_400);

/// A set of files for one folder. None replaces an earlier file until all are written.
pub struct Folder {
    path: PathBuf,
    inputs: Vec<PathBuf>,
    written: Vec<Written>,
    /// Held while there may be temporary files, so that no other run clears them away.
    _lock: Option<File>,
    pub(crate) frame: Frame,
    /// What a NetCDF file says of its origin.
    pub attributes: Vec<(&'static str, String)>,
}

/// What gives the numbers of a result their dates and units.
#[derive(Clone, Default)]
pub(crate) struct Frame {
    pub clock: Option<Clock>,
    pub units: Units,
}

/// A whole file under a temporary name.
struct Written {
    file: NamedTempFile,
    name: String,
}

pub fn cannot_write(path: &Path, error: &io::Error) -> Error {
    Error::run(format!("cannot write `{}`: {error}", path.display()))
}

/// Takes a shared lock. Another run holds the folder alone only while it clears it, and nothing else is
/// waited for.
fn share(folder: &File) -> std::result::Result<(), TryLockError> {
    const TRIES: usize = 100;
    for _ in 1..TRIES {
        match folder.try_lock_shared() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
    folder.try_lock_shared()
}

fn clear_temporary_files(folder: &Path, least_age: Duration) {
    let is_stale = |entry: &DirEntry| {
        let name = entry.file_name();
        let letters = name.to_str().and_then(|name| name.strip_prefix(TEMPORARY));
        let age = || Some(entry.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default());
        letters.is_some_and(|own| {
            own.len() == RANDOM_LETTERS && own.bytes().all(|byte| byte.is_ascii_alphanumeric())
        }) && age().is_some_and(|age| age >= least_age)
    };
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten().filter(is_stale) {
        // A file that cannot be removed does no harm.
        let _ = std::fs::remove_file(entry.path());
    }
}

impl Folder {
    /// Makes the folder, and clears it of what a killed run left. None of the `inputs` will be overwritten.
    pub fn create(path: &Path, inputs: &[PathBuf]) -> Result<Self> {
        std::fs::create_dir_all(path).map_err(|error| {
            Error::input(format!("cannot make the folder `{}`: {error}", path.display()))
        })?;
        let inputs = Vec::from_iter(inputs.iter().filter_map(|input| input.canonicalize().ok()));
        let lock = File::open(path).ok();
        match lock.as_ref().map(File::try_lock) {
            Some(Ok(())) => clear_temporary_files(path, Duration::ZERO),
            Some(Err(TryLockError::WouldBlock)) => {}
            _ => clear_temporary_files(path, ABANDONED),
        }
        let lock = lock.filter(|lock| share(lock).is_ok());
        Ok(Self {
            path: path.into(),
            inputs,
            written: Vec::new(),
            _lock: lock,
            frame: Frame::default(),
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
            let mut file = BufWriter::new(
                builder.prefix(TEMPORARY).rand_bytes(RANDOM_LETTERS).tempfile_in(&self.path)?,
            );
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
