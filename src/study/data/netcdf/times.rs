//! The times of a NetCDF file, by section 4.4 of the CF conventions.

use netcdf_reader::NcType;

use super::slab::Slab;
use super::variable::Variable;
use crate::error::{Error, Result};
use crate::study::data::layout::Layout;
use crate::study::data::time::{
    self, CALENDARS, Calendar, Counted, Fault, Meaning, Numbers, PARTING, Pattern, Span, Style,
    TimeLayout, Times,
};

/// Names of calendars that archives use beside those of the conventions.
const OTHER_NAMES: [(&str, Calendar); 5] = [
    ("360", Calendar::Days360),
    ("365", Calendar::NoLeap),
    ("no_leap", Calendar::NoLeap),
    ("thirty_day_months", Calendar::Days360),
    ("366", Calendar::AllLeap),
];
/// The attributes that define a calendar of the file's own.
const OWN_CALENDAR: [&str; 3] = ["month_lengths", "leap_year", "leap_month"];
const ZONES: [&str; 3] = ["time_zone", "timezone", "tz"];
/// Single precision holds every whole number up to this.
const MOST_EXACT_IN_SINGLE: f64 = 16_777_216.0;

const AS_NUMBERS: &str = "`dates = \"numbers\"` to take its numbers as the model's time";

pub(super) fn read(slab: &Slab, layout: &Layout, doubts: &mut Vec<String>) -> Result<Times> {
    let variable = &slab.of_time()[0];
    let at_variable = |fault: Fault| fault.at(variable.place.clone());
    let mut own = layout.time.clone();
    own.calendar = calendar(variable, &own)?;
    if slab.of_time().len() > 1 || variable.is_text() {
        let names = Vec::from_iter(slab.of_time().iter().map(label));
        let texts = texts(slab, layout, doubts)?;
        let read = time::read_texts(&texts, &names, &own);
        // Texts that are not plain dates may follow a pattern that their units give.
        let pattern = variable
            .text("units")
            .as_deref()
            .and_then(Pattern::of_units)
            .filter(|_| own.style.is_none());
        let patterned =
            pattern.map(|pattern| TimeLayout { style: Some(Style::Pattern(pattern)), ..own });
        let by_pattern = patterned.and_then(|own| time::read_texts(&texts, &names, &own).ok());
        return by_pattern.map_or(read, Ok).map_err(at_variable);
    }

    let mut values = slab.key_values(variable, doubts)?;
    let is_single = variable.kind == Some(NcType::Float);
    if is_single {
        values.iter_mut().for_each(|value| *value = as_written(*value));
    }
    if own.style.is_none() {
        match units(variable, &own, doubts)? {
            Said::Style(style) => own.style = style,
            Said::Numbers(numbers) => {
                return Ok(Times { values, meaning: Meaning::Numbers(numbers) });
            }
        }
    }
    let has_lost_digits = is_single && values.iter().any(|value| *value > MOST_EXACT_IN_SINGLE);
    let is_compact = matches!(own.style, None | Some(Style::Pattern(_)));
    let times = time::read_numbers(values, &variable.name, &own).map_err(at_variable)?;
    if has_lost_digits && is_compact && matches!(times.meaning, Meaning::Instants(_)) {
        return Err(
            variable.refuse("it holds dates in single precision, which has lost their last digits")
        );
    }
    Ok(times)
}

/// The name of a part of a time, with its units if they are a length of time.
fn label(part: &Variable) -> String {
    match part.text("units").filter(|units| {
        Span::parse(units).is_some() && !part.name.to_lowercase().contains(&units.to_lowercase())
    }) {
        Some(units) => format!("{} ({units})", part.name),
        None => part.name.clone(),
    }
}

/// A number of single precision as the short decimal that it stands for, if there is one.
fn as_written(value: f64) -> f64 {
    let short = format!("{value:.5e}").parse().unwrap_or(value);
    if short as f32 == value as f32 && value.fract() != 0.0 { short } else { value }
}

/// The cells of each time as one text. It is empty for a gap.
fn texts(slab: &Slab, layout: &Layout, doubts: &mut Vec<String>) -> Result<Vec<String>> {
    let mut parts = Vec::new();
    for part in slab.of_time() {
        if part.dimensions != slab.of_time()[0].dimensions {
            return Err(part.refuse("the parts of a time must have the same dimensions"));
        }
        parts.push(match part.is_text() {
            true => part.texts(&slab.ranges_of(part, &slab.ranges))?,
            false => slab.key_values(part, doubts)?.iter().map(f64::to_string).collect(),
        });
    }
    let fills = Vec::from_iter(
        slab.of_time()
            .iter()
            .flat_map(|part| ["_FillValue", "missing_value"].map(|own| part.text(own))),
    );
    let is_gap =
        |cell: &&str| layout.gaps.has_word(cell) || fills.iter().flatten().any(|fill| fill == cell);
    let joined = |row: usize| {
        let cells = Vec::from_iter(parts.iter().map(|part: &Vec<String>| &*part[row]));
        if cells.iter().any(is_gap) { String::new() } else { cells.join(&PARTING.to_string()) }
    };
    Ok((0..parts[0].len()).map(joined).collect())
}

fn calendar_name(variable: &Variable) -> Option<String> {
    let own = variable.text("calendar").or_else(|| variable.text("calendar_type"));
    own.map(|name| name.to_lowercase())
}

fn calendar_named(name: &str) -> Option<Calendar> {
    let mut all = CALENDARS.iter().chain(&OTHER_NAMES);
    all.find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, calendar)| *calendar)
}

/// The calendar of a variable's dates. The study's counts only if it says how to read them, or the file
/// says nothing of them.
fn calendar(variable: &Variable, layout: &TimeLayout) -> Result<Option<Calendar>> {
    let name = calendar_name(variable);
    let of_file = || calendar_named(&variable.global_text("calendar")?);
    let known = name.as_deref().map_or_else(of_file, calendar_named);
    if layout.style.is_some() {
        return Ok(layout.calendar.or(known));
    }
    let counted = variable.text("units").as_deref().and_then(Counted::parse);
    let defining = OWN_CALENDAR.into_iter().find(|own| variable.attribute(own).is_some());
    let fault = match (defining, name.as_deref()) {
        _ if counted.is_none() && !layout.has_unit => None,
        (Some(attribute), _) => {
            Some(format!("its `{attribute}` defines a calendar of its own, which is not followed"))
        }
        (_, Some(name)) if known.is_none() && name != "none" => {
            Some(format!("the calendar `{name}` is unknown"))
        }
        _ => None,
    };
    let Some(fault) = fault else {
        return Ok(known.or(if counted.is_some() {
            Some(Calendar::Standard)
        } else {
            layout.calendar
        }));
    };
    let elapsed = counted.filter(|_| layout.has_unit).map_or(String::new(), |counted| {
        format!("`dates = \"{}\"` to count its times from t = 0, or ", counted.unit())
    });
    Err(variable.refuse(fault).with_help(format!("add {elapsed}{AS_NUMBERS}")))
}

/// What a variable's attributes say of its numbers.
enum Said {
    Style(Option<Style>),
    Numbers(Numbers),
}

fn units(variable: &Variable, layout: &TimeLayout, doubts: &mut Vec<String>) -> Result<Said> {
    let Some(units) = variable
        .text("units")
        .filter(|own| !["1", "-", "none", "unitless"].contains(&&*own.to_lowercase()))
    else {
        let described = variable.text("long_name").as_deref().and_then(time::counted_in);
        return Ok(Said::Style(described.filter(|_| layout.has_unit).map(Style::Counted)));
    };
    let elapsed = |text: &str, span: Span| {
        Said::Numbers(Numbers {
            name: variable.name.clone(),
            unit: Some((text.into(), span)),
            unit_is_stated: true,
        })
    };
    // Ferret keeps the date apart from the unit.
    let with_origin = variable
        .text("time_origin")
        .filter(|_| layout.has_unit)
        .map(|origin| format!("{units} since {origin}"));
    if let Some(counted) = Counted::parse(&units).or_else(|| Counted::parse(&with_origin?)) {
        if calendar_name(variable).as_deref() == Some("none") {
            return Ok(elapsed(counted.unit(), counted.span()));
        }
        expect_no_other_zone(variable, &units, layout)?;
        if variable.attribute("climatology").is_some() {
            doubts.push(format!(
                "`{}` has a `climatology`: each value is a mean over many years, but is used as a reading at one date",
                variable.name
            ));
        }
        return Ok(Said::Style(Some(Style::Counted(counted))));
    }
    if let Some(pattern) = Pattern::of_units(&units) {
        return Ok(Said::Style(Some(Style::Pattern(pattern))));
    }

    let lower = units.to_lowercase().replace(['_', '.', '(', ')'], " ");
    let words = Vec::from_iter(lower.split_whitespace());
    let is_year = |word: &&str| ["year", "years", "yr"].contains(word);
    let is_of_years = |word: &&str| {
        is_year(word) || ["decimal", "fractional", "calendar", "ad", "ce", "a", "d"].contains(word)
    };
    let are_years = words.len() > 1 && words.iter().any(is_year) && words.iter().all(is_of_years);
    let span = if are_years { Span::parse("years") } else { Span::parse(&units) };
    match span {
        Some(span) => Ok(elapsed(&units, span)),
        None if layout.has_unit || lower.contains(" since ") => Err(not_followed(variable, &units)),
        None => Ok(Said::Style(None)),
    }
}

fn not_followed(variable: &Variable, units: &str) -> Error {
    variable.refuse(format!("its `units`, `{units}`, are not a time that is understood")).with_help(format!(
        "say what they are, as with `dates = \"hours since 2024-03-29\"` or `dates = \"years\"`, or add {AS_NUMBERS}"
    ))
}

/// The conventions put a zone in the units, so an attribute that names one is not followed.
fn expect_no_other_zone(variable: &Variable, units: &str, layout: &TimeLayout) -> Result<()> {
    let is_other = |attribute: &&str| match variable.text(attribute) {
        Some(zone) => time::zone(&zone.to_lowercase()) != Some(0.0) && zone != "0",
        None => variable.attribute_numbers(attribute).iter().any(|hours| *hours != 0.0),
    };
    match ZONES.into_iter().find(is_other).filter(|_| layout.has_unit) {
        Some(attribute) => Err(variable.refuse(format!("its `{attribute}` is not followed")).with_help(format!(
            "set `dates = \"{units}\"`, with the zone's offset, such as +01:00, after the time if that lacks it"
        ))),
        None => Ok(()),
    }
}
