//! A column of times. What one cell leaves open, the others may settle; what they do not settle is refused.

use super::Fault;
use super::calendar::Calendar;
use super::numbers::Numbers;
use super::stamps::{self, PARTING, Stamps};
use super::style::Style;
use super::units::{Span, Unclear};
use super::written::{Day, Hours, TimeOfDay, Written};
use crate::error::{Place, plain};
use crate::study::data::cells::number;

/// The years of the dates that are recognised where their digits run together.
const COMPACT_YEARS: std::ops::Range<i64> = 1500..2400;

/// What a study says of a column of times.
#[derive(Clone, Debug, Default)]
pub(crate) struct TimeLayout {
    pub style: Option<Style>,
    pub time_of_day: Option<TimeOfDay>,
    /// The study's own, if it names one.
    pub calendar: Option<Calendar>,
    /// Whether the study has a unit of time, and so expects dates.
    pub has_unit: bool,
}

/// What the values of a column of times are.
#[derive(Clone, Debug)]
pub(crate) enum Meaning {
    /// The model's time, as the study says.
    Model,
    Instants(Calendar),
    /// The time since t = 0 in this unit, as the study says.
    Elapsed(Span),
    /// Numbers of which the study says nothing.
    Numbers(Numbers),
}

/// A column of times. A gap is NaN.
#[derive(Clone, Debug)]
pub(crate) struct Times {
    pub values: Vec<f64>,
    pub meaning: Meaning,
}

type Result<T> = std::result::Result<T, Fault>;

/// Reads each cell that is not a gap.
fn each<T>(
    cells: &[T],
    is_gap: impl Fn(&T) -> bool,
    read: impl Fn(&T) -> Option<f64>,
    fault: impl Fn(usize) -> Fault,
) -> Result<Vec<f64>> {
    let one = |(row, cell): (usize, &T)| match is_gap(cell) {
        true => Ok(f64::NAN),
        false => read(cell).filter(|value| value.is_finite()).ok_or_else(|| fault(row)),
    };
    cells.iter().enumerate().map(one).collect()
}

impl Written {
    /// Whether it is a date of the calendar, in the years that digits which run together are taken for.
    pub(crate) fn is_usual(&self, calendar: Calendar) -> bool {
        let (Day::Date([year, ..]) | Day::Doubtful([year, ..]) | Day::Ordinal { year, .. }) =
            self.day;
        COMPACT_YEARS.contains(&year) && self.plain_instant(calendar).is_some()
    }

    pub(crate) fn is_ordinal(&self) -> bool {
        matches!(self.day, Day::Ordinal { .. })
    }

    /// The instant of a date that stands alone.
    pub(crate) fn alone(text: String, calendar: Calendar, place: Place) -> crate::Result<f64> {
        let layout = TimeLayout { calendar: Some(calendar), ..TimeLayout::default() };
        let instants = given_dates(vec![text], &[String::new()], &layout);
        Ok(instants.map_err(|fault| fault.with_help("write it as 2024-03-29 14:30").at(place))?[0])
    }
}

fn require_unit(layout: &TimeLayout, row: usize, example: &str) -> Result<()> {
    if layout.has_unit {
        return Ok(());
    }
    let message = format!(
        "the times, such as `{example}`, look like dates, but the model's unit of time is not given"
    );
    let or_numbers = match number(example) {
        Some(_) => ", or `dates = \"numbers\"` here to take them as the model's time",
        None => "",
    };
    Err(Fault::new(row, message)
        .with_help(format!("add `unit = \"day\"` under [window]{or_numbers}")))
}

/// Reads times that are stored as numbers, in the column of this `name`.
pub(crate) fn read_numbers(values: Vec<f64>, name: &str, layout: &TimeLayout) -> Result<Times> {
    let calendar = layout.calendar.unwrap_or_default();
    let first = values.iter().position(|value| !value.is_nan()).unwrap_or(0);
    let example = values.get(first).map_or(String::new(), |value| plain(*value));
    let instants = |calendar, read: &dyn Fn(f64) -> Option<f64>| {
        require_unit(layout, first, &example)?;
        // This is about a million years.
        let read = |value: &f64| read(*value).filter(|instant| instant.abs() < 3e13);
        let fault =
            |row: usize| Fault::new(row, format!("`{}` is past any date", plain(values[row])));
        let values = each(&values, |value| value.is_nan(), read, fault)?;
        Ok(Times { values, meaning: Meaning::Instants(calendar) })
    };
    match &layout.style {
        Some(Style::Numbers) => Ok(Times { values, meaning: Meaning::Model }),
        Some(Style::Elapsed(span)) => Ok(Times { values, meaning: Meaning::Elapsed(*span) }),
        Some(Style::Years) => instants(calendar, &|year| calendar.of_year(year)),
        Some(Style::Epoch(epoch)) => {
            instants(Calendar::Standard, &|count| Some(epoch.instant(count)))
        }
        Some(Style::Counted(counted)) => {
            require_unit(layout, first, &example)?;
            let largest = values.iter().copied().fold(0.0, f64::max);
            let scale = counted.scale(calendar, largest).map_err(|Unclear { why, remedy }| {
                Fault::new(first, why).with_help(format!("set {remedy}"))
            })?;
            instants(calendar, &|count| scale.instant(count))
        }
        None if !values.iter().any(|value| *value >= 1e5) => {
            Ok(Times { values, meaning: Meaning::Numbers(Numbers::named(name)) })
        }
        _ => {
            let text = |value: &f64| if value.is_nan() { String::new() } else { value.to_string() };
            read_texts(&Vec::from_iter(values.iter().map(text)), &[name.into()], layout)
        }
    }
}

/// Reads times from the columns of these `names`, whose cells [`PARTING`] parts. An empty text is a gap.
pub(crate) fn read_texts(texts: &[String], names: &[String], layout: &TimeLayout) -> Result<Times> {
    // NumPy writes even a date with an exponent.
    let plain = |text: &String| {
        number(text)
            .filter(|own| own.is_finite() && text.contains(['e', 'E']))
            .map(|own| own.to_string())
    };
    if texts.iter().any(|text| plain(text).is_some()) {
        let texts =
            Vec::from_iter(texts.iter().map(|text| plain(text).unwrap_or_else(|| text.clone())));
        return read_texts(&texts, names, layout);
    }
    let first = texts.iter().position(|text| !text.is_empty());
    let Some(first) = first else {
        return Err(Fault::new(0, format!("`{}` has no times", names[0])));
    };
    let calendar = layout.calendar.unwrap_or_default();
    let shown = |row: usize| texts[row].replace(PARTING, " ");
    let numbers = |what: &str, help: &str| {
        let fault =
            |row: usize| Fault::new(row, format!("`{}` is not {what}", shown(row))).with_help(help);
        each(texts, String::is_empty, |text| number(text), fault)
    };
    // The first cell that is a time at all says which kind they are.
    let telling = texts.iter().find(|text| stamps::is_time(text)).unwrap_or(&texts[first]);
    let is_dated = || match number(telling) {
        _ if names.len() > 1 => true,
        Some(_) => are_compact_dates(texts, layout),
        None => {
            layout.has_unit || telling.contains(['/', ':']) || Written::parse(telling).is_some()
        }
    };
    let values = match &layout.style {
        None if !is_dated() => {
            let values = numbers(
                "a finite number, as the other times are",
                "start a line that is not data with #",
            )?;
            return Ok(Times { values, meaning: Meaning::Numbers(Numbers::named(&names[0])) });
        }
        None | Some(Style::DayFirst | Style::MonthFirst) => {
            require_unit(layout, first, &shown(first))?;
            dates(texts, names, layout)?
        }
        Some(Style::Pattern(pattern)) => {
            require_unit(layout, first, &shown(first))?;
            let read = |text: &String| pattern.instant(&text.replace(PARTING, " "), calendar);
            let fault = |row: usize| {
                Fault::new(
                    row,
                    format!("`{}` is not a date of the form `{}`", shown(row), pattern.text),
                )
            };
            each(texts, String::is_empty, read, fault)?
        }
        Some(_) => {
            let values = numbers(
                "a finite number, as `dates` says",
                "leave `dates` out for dates that are written out",
            )?;
            return read_numbers(values, &names[0], layout);
        }
    };
    Ok(Times { values, meaning: Meaning::Instants(calendar) })
}

/// Whether numbers are dates whose digits run together. A few impossible ones do not make them plain numbers.
fn are_compact_dates(texts: &[String], layout: &TimeLayout) -> bool {
    let calendar = layout.calendar.unwrap_or_default();
    let is_date = |text: &&String| {
        let length = text.find(['.', ',']).unwrap_or(text.len());
        (length >= 8 || layout.has_unit)
            && Written::parse(text).is_some_and(|date| date.is_usual(calendar))
    };
    let given = || texts.iter().filter(|text| !text.is_empty());
    2 * given().filter(is_date).count() >= given().count()
}

/// The instants of dates that are written out.
fn dates(texts: &[String], names: &[String], layout: &TimeLayout) -> Result<Vec<f64>> {
    let rows = Vec::from_iter((0..texts.len()).filter(|&row| !texts[row].is_empty()));
    let given = Vec::from_iter(rows.iter().map(|&row| texts[row].clone()));
    let instants = given_dates(given, names, layout);
    let instants = instants.map_err(|fault| Fault { row: rows[fault.row], ..fault })?;
    let mut values = vec![f64::NAN; texts.len()];
    for (row, instant) in rows.into_iter().zip(instants) {
        values[row] = instant;
    }
    Ok(values)
}

/// The same, for texts without gaps.
fn given_dates(texts: Vec<String>, names: &[String], layout: &TimeLayout) -> Result<Vec<f64>> {
    let stamps = match names.len() {
        1 => stamps::alone(texts, layout.time_of_day)?,
        _ => stamps::joined(&texts, names, layout.time_of_day)?,
    };
    let texts = &stamps.texts;
    let written = Vec::from_iter(texts.iter().map(|text| Written::parse(text)));
    let is_month_first = match layout.style {
        None => is_month_first(&written, texts)?,
        _ => layout.style == Some(Style::MonthFirst),
    };
    let time_of_day = layout.time_of_day.map_or_else(|| time_of_day(&written, &stamps), Ok)?;
    let calendar = layout.calendar.unwrap_or_default();
    let read =
        |date: &Option<Written>| date.as_ref()?.instant(calendar, is_month_first, time_of_day);
    let fault = |row: usize| {
        let text = &texts[row];
        let help = match (number(text), written[row]) {
            (Some(_), _) => {
                "correct it, or set `dates` to the times' pattern, such as \"%y%m%d\", or to \"numbers\" if they are not dates"
            }
            (None, Some(_)) => {
                "correct it, or name the `calendar` that has such a day under [window]"
            }
            (None, None) => {
                "write it as 2024-03-29 14:30 +01:00, or set `dates` to its pattern, such as \"%d/%m/%y %H:%M\""
            }
        };
        Fault::new(row, format!("`{text}` is not a date")).with_help(help)
    };
    each(&written, |_| false, read, fault)
}

/// The order of the day and the month, as some date proves it.
fn is_month_first(written: &[Option<Written>], texts: &[String]) -> Result<bool> {
    let mut open = None;
    for (row, date) in written.iter().enumerate() {
        match date.map(|date| date.day) {
            Some(Day::Doubtful([_, month, day])) if month > 12 || day > 12 => return Ok(month > 12),
            Some(Day::Doubtful([_, month, day])) if month != day => open = open.or(Some(row)),
            _ => {}
        }
    }
    let Some(row) = open else { return Ok(false) };
    Err(Fault::new(row, format!("in `{}`, the day or the month could come first", texts[row]))
        .with_help("add `dates = \"day-first\"` or `dates = \"month-first\"`"))
}

/// What the times of day that are one number mean.
fn time_of_day(written: &[Option<Written>], stamps: &Stamps) -> Result<TimeOfDay> {
    let hours = |row: usize| written[row].and_then(|date| date.hours);
    let all = || (0..written.len()).filter_map(hours);
    let pointed = || all().filter(|hours| hours.fraction != 0.0);
    let Some(row) =
        (0..written.len()).find(|&row| hours(row).is_some_and(|own| own.fraction != 0.0))
    else {
        return Ok(TimeOfDay::DecimalHours);
    };
    let text = &stamps.texts[row];
    let refuse = |question: &str, other: &str| {
        Err(Fault::new(
            row,
            format!("the time of day in `{text}` could be decimal hours or {question}"),
        )
        .with_help(format!("add `time_of_day = \"decimal-hours\"` or `time_of_day = \"{other}\"`")))
    };
    let name = stamps.clock_column.as_deref().map(str::to_lowercase);
    let is_named = |words: &[&str]| {
        name.as_ref().is_some_and(|name| words.iter().any(|word| name.contains(word)))
    };
    let is_named_hours = is_named(&["hour", "hr", "dec"]) || name.as_deref() == Some("h");
    if name.is_some() && all().all(|hours| hours.whole == 0.0) {
        return match () {
            () if is_named(&["frac"]) && !is_named_hours => Ok(TimeOfDay::DayFraction),
            () if is_named_hours && written.len() > 1 && is_one_day(written) => {
                Ok(TimeOfDay::DecimalHours)
            }
            () => refuse("a fraction of the day", "day-fraction"),
        };
    }

    let minutes = |hours: Hours| (100.0 * hours.fraction).round() as i64;
    let cannot_be_minutes = pointed().any(|hours| hours.decimals > 2 || minutes(hours) >= 60);
    let has_two_decimals = pointed().all(|hours| hours.decimals == 2);
    let are_quarters = pointed().all(|hours| minutes(hours) % 25 == 0);
    // ISO 8601 puts a T before its decimal hours.
    let is_iso = text.as_bytes().windows(2).any(|pair| pair[0].is_ascii_digit() && pair[1] == b'T');
    let is_on_a_clock = match name {
        None => !is_iso,
        Some(_) => !are_quarters && pointed().all(|hours| minutes(hours) % 5 == 0),
    };
    match () {
        () if cannot_be_minutes => Ok(TimeOfDay::DecimalHours),
        () if has_two_decimals && is_on_a_clock => Ok(TimeOfDay::HoursAndMinutes),
        () if are_quarters && (is_named_hours || !has_two_decimals) => Ok(TimeOfDay::DecimalHours),
        () => refuse("hours and minutes", "hours.minutes"),
    }
}

fn is_one_day(written: &[Option<Written>]) -> bool {
    written.windows(2).all(|pair| pair[0].map(|date| date.day) == pair[1].map(|date| date.day))
}
