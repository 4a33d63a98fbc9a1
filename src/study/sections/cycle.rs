//! The `[cycle]` section.

use crate::error::Result;
use crate::estimate::cycling::{Background, Cycler, Method};
use crate::study::document::Entry;
use crate::study::equations::constant;

const KEYS: [&str; 12] = [
    "method",
    "members",
    "inflation",
    "rotate",
    "radius",
    "length",
    "shift",
    "background",
    "background_factor",
    "max_iterations",
    "burn_in",
    "twin",
];

pub(crate) fn cycler(section: &Entry<'_>) -> Result<Cycler> {
    section.section(&KEYS)?;
    section.entries()?.into_iter().try_fold(Cycler::new(), |cycler, entry| {
        let cycler = match entry.key {
            "method" => cycler.method(entry.choice(
                "method",
                &Vec::from_iter(Method::ALL.iter().map(|&own| (own.name(), own))),
            )?),
            "background" => cycler.background(entry.choice(
                "background",
                &Vec::from_iter(Background::ALL.iter().map(|&own| (own.name(), own))),
            )?),
            "members" => cycler.members(entry.count()?),
            "max_iterations" => cycler.max_iterations(entry.count()?),
            "rotate" => cycler.rotate(entry.flag()?),
            "twin" => cycler.twin(entry.flag()?),
            "inflation" => cycler.inflation(constant(&entry)?),
            "radius" => cycler.radius(constant(&entry)?),
            "length" => cycler.length(constant(&entry)?),
            "shift" => cycler.shift(constant(&entry)?),
            "background_factor" => cycler.background_factor(constant(&entry)?),
            _ => cycler.burn_in(constant(&entry)?),
        };
        cycler.check().map(|()| cycler).map_err(|error| error.at(entry.place()))
    })
}
