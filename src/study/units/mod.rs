//! The units that a study's data give to its series, states and forcings.

mod spelling;

pub(crate) use spelling::conventional;

use std::collections::BTreeMap;

use crate::warning::{Warning, WarningKind};

#[derive(Clone, Debug, Default)]
pub(crate) struct Units {
    pub series: BTreeMap<String, String>,
    /// For each state, field or forcing, all the different ones that its tables give.
    variables: BTreeMap<String, Vec<String>>,
    /// That of the model's time.
    #[cfg(feature = "output")]
    pub time: Option<&'static str>,
}

/// One spelling for the usual ways to write the same units.
fn essence(units: &str) -> String {
    let letters = units.to_lowercase().replace(|own: char| !own.is_alphanumeric(), "");
    let same = [
        ["degrees", "deg"],
        ["degree", "deg"],
        ["celsius", "c"],
        ["kelvin", "k"],
        ["deg", ""],
        ["meters", "m"],
        ["metres", "m"],
        ["meter", "m"],
        ["metre", "m"],
        ["1", ""],
    ];
    same.iter().fold(letters, |letters, [long, short]| letters.replace(long, short))
}

impl Units {
    pub(crate) fn set_variable(&mut self, name: &str, units: Option<&str>) {
        let Some(units) = units else { return };
        let known = self.variables.entry(name.into()).or_default();
        // What stands in brackets after a column's name may be no unit at all, and then contradicts nothing.
        let Some(new) = conventional(units) else {
            known.extend(known.is_empty().then(|| units.into()));
            return;
        };
        known.retain(|own| conventional(own).is_some());
        if known.iter().filter_map(|own| conventional(own)).all(|own| essence(own) != essence(new))
        {
            known.push(units.into());
        }
    }

    /// The units of a state, a field or a forcing, if its tables agree on them.
    #[cfg(feature = "output")]
    pub(crate) fn of_variable(&self, name: &str) -> Option<&str> {
        match &self.variables.get(name)?[..] {
            [only] => Some(only),
            _ => None,
        }
    }

    #[cfg(feature = "output")]
    pub(super) fn with_time(self, time: Option<&'static str>) -> Self {
        Self { time, ..self }
    }

    pub(super) fn conflicts(&self) -> impl Iterator<Item = Warning> {
        self.variables.iter().filter(|(_, all)| all.len() > 1).map(|(name, all)| {
            let message = format!(
                "the tables give `{name}` in `{}`, and nothing converts them. If they differ, convert in the `of` that observes it",
                all.join("` and in `")
            );
            Warning::new(WarningKind::SuspectData, message)
        })
    }
}
