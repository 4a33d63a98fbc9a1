use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

/// An empty folder in which to run the command.
pub struct Scratch(TempDir);

pub struct Ran {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With the starter study in `demo`.
    pub fn with_demo() -> Self {
        let scratch = Self::new();
        scratch.succeed("new demo");
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).unwrap();
    }

    pub fn edit(&self, name: &str, from: &str, to: &str) {
        assert!(self.read(name).contains(from));
        self.write(name, &self.read(name).replace(from, to));
    }

    pub fn command(&self, arguments: &str) -> Command {
        let arguments =
            arguments.split_whitespace().map(|word| match word.starts_with("examples/") {
                true => PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(word),
                false => word.into(),
            });
        let mut command = Command::new(env!("CARGO_BIN_EXE_costate"));
        command.args(arguments).current_dir(self.0.path());
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        Ran::of(self.command(arguments).output().unwrap())
    }

    #[track_caller]
    pub fn succeed(&self, arguments: &str) -> Ran {
        let ran = self.run(arguments);
        assert_eq!((ran.status, &*ran.stderr), (0, ""), "{arguments}");
        ran
    }
}

impl Ran {
    pub fn of(output: std::process::Output) -> Self {
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { status: output.status.code().unwrap(), stdout, stderr }
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }

    /// A reproduction's claims with that many decimals, and then its differences. Round-off shows as 0.
    pub fn claims(&self, decimals: usize) -> String {
        let summary = self.json();
        let claims = summary["claims"].as_array().unwrap().iter().map(|claim| {
            let measured = Some(claim["measured"].as_f64().unwrap())
                .filter(|value| value.abs() > 1e-9)
                .unwrap_or(0.0);
            format!(
                "{measured:>width$.decimals$e}  {}",
                claim["claim"].as_str().unwrap(),
                width = decimals + 6
            )
        });
        let differences = summary["differences"].as_array().unwrap().iter();
        Vec::from_iter(
            claims.chain(
                differences.map(|difference| difference["measured"].as_str().unwrap().into()),
            ),
        )
        .join("\n")
    }

    #[track_caller]
    pub fn number(&self, pointer: &str) -> f64 {
        self.json().pointer(pointer).and_then(Value::as_f64).expect(pointer)
    }
}
