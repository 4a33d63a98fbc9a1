//! What the name of a column of times, or its units, says of them.

use super::Fault;
use super::column::{Meaning, TimeLayout, Times, read_texts};
use super::pattern::Pattern;
use super::style::Style;
use super::units::{Counted, Span};
use super::written::zone;
use crate::study::data::cells::number;

/// The units in a label such as `time_days_since_2020-01-01`.
pub(crate) fn counted_in(label: &str) -> Option<Counted> {
    let label = label.replace('_', " ");
    let words = Vec::from_iter(label.split_whitespace());
    let at = words.iter().position(|word| word.eq_ignore_ascii_case("since"))?;
    [0, at.checked_sub(1)?].into_iter().find_map(|first| Counted::parse(&words[first..].join(" ")))
}

/// The seconds ahead of UTC in a label such as `Date Time, GMT-05:00`, or in `units` such as `CET`.
fn zone_in(name: &str, units: Option<&str>) -> Option<f64> {
    let signed = |label: &str| {
        let label = label.to_lowercase().replace(' ', "");
        let rest = &label
            [["utc+", "utc-", "gmt+", "gmt-"].iter().find_map(|start| label.find(start))?..];
        zone(rest.trim_end_matches([')', ']']))
    };
    signed(name).or_else(|| signed(units?)).or_else(|| zone(&units?.to_lowercase()))
}

/// Reads times as [`read_texts`] does, by what their `names` and `units` say unless the study does.
pub(crate) fn read_labelled(
    texts: &[String],
    names: &[String],
    units: Option<&str>,
    layout: &TimeLayout,
) -> Result<Times, Fault> {
    let given = || texts.iter().filter(|text| !text.is_empty());
    let labels = || {
        [Some(&*names[0]), units]
            .into_iter()
            .flatten()
            .filter(|_| names.len() == 1 && layout.has_unit && layout.style.is_none())
    };
    let styled = |style: Style| TimeLayout { style: Some(style), ..layout.clone() };
    if let Some(counted) =
        labels().find_map(counted_in).filter(|_| given().all(|text| number(text).is_some()))
    {
        return read_texts(texts, names, &styled(Style::Counted(counted)));
    }
    // A pattern that the cells do not follow is no more than a name.
    let patterns = labels().filter_map(Pattern::of_units).filter(Pattern::has_more_than_years);
    let by_pattern = patterns
        .map(|own| read_texts(texts, names, &styled(Style::Pattern(own))))
        .find(Result::is_ok);
    let mut times = by_pattern.unwrap_or_else(|| read_texts(texts, names, layout))?;

    let lacks_a_zone = |text: &&String| {
        let text = text.replace(super::PARTING, " ");
        let after_clock = text
            .split_once(':')
            .map(|(_, rest)| rest.to_lowercase().replace("am", "").replace("pm", ""));
        after_clock.is_some_and(|rest| {
            rest.chars().all(|own| own.is_ascii_digit() || ":., ".contains(own))
        })
    };
    match &mut times.meaning {
        Meaning::Numbers(numbers) => {
            let stated = units.and_then(|units| Some((units.to_owned(), Span::parse(units)?)));
            numbers.unit = stated.or(numbers.unit.take());
        }
        Meaning::Instants(_) if given().all(|text| lacks_a_zone(&text)) => {
            let ahead = names.iter().find_map(|name| zone_in(name, units)).unwrap_or(0.0);
            times.values.iter_mut().for_each(|instant| *instant -= ahead);
        }
        _ => {}
    }
    Ok(times)
}
