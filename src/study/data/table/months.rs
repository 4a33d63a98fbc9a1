//! A table whose rows are each a year and its months. Lines around those rows are passed over.

use std::collections::HashSet;

use super::lines::Line;
use super::{Reader, Rows};
use crate::error::{Error, Result};
use crate::study::data::cells::{DecimalMarks, SEPARATORS, Separator, digits, number};

/// How the name of each month starts, in the languages of western Europe.
const NAMES: [&[&str]; 12] = [
    &["jan", "jän", "ene", "gen"],
    &["feb", "fév", "fev"],
    &["mar", "mär", "mrz", "maa", "mrt"],
    &["apr", "avr", "abr"],
    &["may", "mai", "mag", "mei", "maj"],
    &["jun", "juin", "giu"],
    &["jul", "juil", "lug"],
    &["aug", "aoû", "aou", "ago"],
    &["sep", "set"],
    &["oct", "okt", "ott", "out"],
    &["nov"],
    &["dec", "déc", "dez", "dic", "des"],
];
const INITIALS: &str = "jfmamjjasond";
const YEAR_NAMES: [&str; 8] = ["year", "yr", "yyyy", "jahr", "année", "año", "anno", "jaar"];

/// Which year a row names, where its months run from one year into the next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum YearOfRow {
    Unsaid,
    First,
    Last,
    /// The months are all of that year, in whatever order.
    Same,
}

pub(crate) const YEARS: [(&str, YearOfRow); 3] = [
    ("first-year", YearOfRow::First),
    ("last-year", YearOfRow::Last),
    ("same-year", YearOfRow::Same),
];

/// What a header names.
#[derive(Clone, PartialEq)]
struct Heading {
    /// The first column that is named as a year. After the months, that may be their mean or their sum.
    year: Option<usize>,
    months: Vec<Month>,
    width: usize,
}

/// Where the year and the months stand in a row.
struct Columns {
    year: usize,
    months: Vec<Month>,
}

#[derive(Clone, Copy, PartialEq)]
struct Month {
    at: usize,
    /// From 1.
    number: i64,
}

fn month_named(cell: &str) -> Option<i64> {
    let cell = cell.to_lowercase();
    // A season such as Jan-Mar is no month.
    let mut words = cell.split(|own: char| !own.is_alphabetic());
    let of_word = |word: &str| {
        NAMES.iter().position(|starts| starts.iter().any(|start| word.starts_with(start)))
    };
    let first = words.find_map(of_word)?;
    words.find_map(of_word).is_none().then_some(first as i64 + 1)
}

/// All twelve, if most of them are `known` by their names and other cells stand in the places of the rest.
fn completed(known: Vec<Month>, cells: &[String]) -> Vec<Month> {
    const OTHERS: [&str; 8] = ["ann", "year", "yr", "tot", "mean", "sum", "av", "j-d"];
    let Some(&first) = known.first().filter(|_| (6..12).contains(&known.len())) else {
        return known;
    };
    let starting_at = |start: usize| {
        let month = |at: usize| Month {
            at,
            number: (first.number - 1 + at as i64 - first.at as i64).rem_euclid(12) + 1,
        };
        let all = Vec::from_iter((start..start + 12).map(month));
        let could_be_one = |cell: &String| {
            !cell.is_empty() && !OTHERS.iter().any(|own| cell.to_lowercase().starts_with(own))
        };
        let has_cells = cells.get(start..start + 12)?.iter().all(could_be_one);
        (has_cells && known.iter().all(|own| all.contains(own))).then_some(all)
    };
    let all = (0..=first.at).rev().filter_map(starting_at).min_by_key(|all| all[0].number != 1);
    all.unwrap_or(known)
}

/// A year, or the first of two such as `1999/2000`, and whether it is that.
fn year_of(cell: &str) -> Option<(i64, bool)> {
    let (first, second) = cell.split_once(['/', '-', '–']).unzip();
    let first = first.unwrap_or(cell.strip_suffix(".0").unwrap_or(cell));
    let year = digits(first).filter(|_| first.len() == 4)?;
    let is_next =
        |second: &str| digits(second).is_some_and(|own| own == year + 1 || own == (year + 1) % 100);
    second.is_none_or(is_next).then_some((year, second.is_some()))
}

impl Heading {
    fn plain() -> Self {
        Self {
            year: Some(0),
            width: 13,
            months: (1..=12).map(|number| Month { at: number as usize, number }).collect(),
        }
    }

    /// The columns that some cells name, if they are a header.
    fn named(cells: &[String]) -> Option<Self> {
        let found = |month: &dyn Fn(&str) -> Option<i64>| {
            let own = |(at, cell): (usize, &String)| Some(Month { at, number: month(cell)? });
            Vec::from_iter(cells.iter().enumerate().filter_map(own))
        };
        let numbered = |cell: &str| {
            digits(cell.trim_start_matches(char::is_alphabetic))
                .filter(|own| (1..=12).contains(own))
        };
        let initials = |at: usize| {
            let letters =
                cells.get(at..at + 12).filter(|own| own.iter().all(|cell| cell.len() == 1))?;
            let first = INITIALS.repeat(2).find(&letters.concat().to_lowercase())?;
            Some(Vec::from_iter(
                (0..12).map(|own| Month { at: at + own, number: ((first + own) % 12) as i64 + 1 }),
            ))
        };
        let given = cells.iter().filter(|cell| !cell.is_empty()).count();
        let is_header = |months: &Vec<Month>| {
            let distinct = HashSet::<_>::from_iter(months.iter().map(|month| month.number)).len();
            distinct == months.len() && (distinct == 12 || (distinct >= 2 && 2 * distinct > given))
        };
        let starts_as_a_year = |cell: &String| cell.get(..3).and_then(digits).is_some();
        let is_row = cells.iter().any(|cell| year_of(cell).is_some())
            || cells.first().is_some_and(starts_as_a_year);
        let months = Some(completed(found(&month_named), cells))
            .filter(is_header)
            .or_else(|| {
                Some(found(&numbered)).filter(|months| months.len() == 12 && is_header(months))
            })
            .or_else(|| (0..cells.len()).find_map(initials))
            .filter(|_| !is_row)?;
        let is_year =
            |cell: &String| YEAR_NAMES.iter().any(|name| cell.to_lowercase().ends_with(name));
        Some(Self { year: cells.iter().position(is_year), months, width: cells.len() })
    }

    /// The columns of rows like this one.
    fn columns(&self, row: &[String]) -> Columns {
        let mut months = self.months.clone();
        let starts_with_a_year = row.first().is_some_and(|cell| year_of(cell).is_some());
        let lacks_a_name = months[0].at == 0 && (row.len() > self.width || self.year.is_none());
        let year = match self.year {
            Some(year) if year < months[0].at => year,
            _ if lacks_a_name => {
                months.iter_mut().for_each(|month| month.at += 1);
                0
            }
            Some(year) if months[0].at == 0 || !starts_with_a_year => year,
            _ => 0,
        };
        Columns { year, months }
    }
}

impl Columns {
    /// How many cells a row needs.
    fn width(&self) -> usize {
        self.months.iter().map(|month| month.at).fold(self.year, usize::max) + 1
    }

    /// How many of the months come before a new year, if they run from one year into the next.
    fn before_new_year(&self) -> Option<usize> {
        let follows = |pair: &[Month]| pair[1].number == pair[0].number % 12 + 1;
        let december = self.months.iter().position(|month| month.number == 12)?;
        (self.months.windows(2).all(follows) && december + 1 < self.months.len())
            .then_some(december + 1)
    }
}

struct Arrangement {
    heading: Heading,
    columns: Columns,
    separator: Separator,
    /// The line from which rows are sought.
    first: usize,
}

/// A line that starts with a year.
struct Row<'a> {
    line: &'a Line<'a>,
    cells: Vec<String>,
    year: i64,
    names_two_years: bool,
}

impl Reader<'_> {
    pub(super) fn by_month(&self, lines: &[Line<'_>], year_of_row: YearOfRow) -> Result<Rows> {
        let [_, series] = &self.request.wanted[..] else {
            let place = self.request.wanted[self.request.wanted.len() - 1].place.clone();
            return Err(Error::input("a table by month holds only one series").at(place));
        };
        let arrangement = self.arrangement(lines).ok_or_else(|| {
            self.passage.refuse(0..0, "the table has no row of a year and its twelve months")
        })?;
        let mut rows = Rows { columns: vec![Vec::new()], ..Rows::default() };
        let years = self.years(lines, &arrangement, &mut rows.notes.passed_over)?;
        let Arrangement { columns, separator, .. } = arrangement;
        let widest = years.iter().max_by_key(|row| row.cells.len());

        let mut seen = HashSet::new();
        let mut marks = DecimalMarks::default();
        for (index, row) in years.iter().enumerate() {
            let refuse = |message: String| self.passage.refuse(row.line.span.clone(), message);
            if !seen.insert(row.year) {
                return Err(refuse(format!("the year {} has a second row", row.year)).with_help(
                    "keep one row for each year: start the others with #, or leave out a second table with `skip` or `footer`",
                ));
            }
            let is_last = index + 1 == years.len();
            let cells = whole_year(row, widest.unwrap_or(row), &columns, separator, is_last)
                .ok_or_else(|| {
                    let count = if columns.months.len() == 12 {
                        "twelve".into()
                    } else {
                        columns.months.len().to_string()
                    };
                    refuse(format!("this row is not a year and its {count} months"))
                        .with_help("write NA for each month that it lacks")
                })?;
            let years = calendar_years(row, &columns, year_of_row).ok_or_else(|| {
                refuse(format!("the months run from one year into the next, and {} could be either", row.year)).with_help(
                    "set `by_month = \"first-year\"` or `by_month = \"last-year\"`, or `by_month = \"same-year\"` if they are all of that year",
                )
            })?;
            for (month, year) in columns.months.iter().zip(years) {
                let Some(cell) = cells.get(month.at) else { continue };
                rows.columns[0].push(self.value(cell, &series.name, row.line, &mut marks)?);
                rows.times.push(format!("{year:04}-{}", month.number));
                rows.notes.rows.push(row.line.span.clone());
            }
        }
        marks.check(self.passage, self.layout.decimal, separator)?;
        Ok(rows)
    }

    /// From the study's `columns`, or the last header above the first whole row.
    fn arrangement(&self, lines: &[Line<'_>]) -> Option<Arrangement> {
        let named = self.layout.columns.as_deref().and_then(Heading::named);
        let mut heading = named.clone().unwrap_or_else(Heading::plain);
        let mut first = 0;
        for (index, line) in lines.iter().enumerate() {
            for separator in SEPARATORS.into_iter().filter(|_| !line.is_comment) {
                let cells = separator.split(line.text);
                let columns = heading.columns(&cells);
                if cells.len() >= columns.width() && year_of(&cells[columns.year]).is_some() {
                    return Some(Arrangement { heading, columns, separator, first });
                }
            }
            let found =
                SEPARATORS.iter().find_map(|own| Heading::named(&own.split(line.uncommented)));
            // A line of prose may name some months, but does not outweigh a header that names more.
            let is_better =
                |found: &Heading| first == 0 || found.months.len() >= heading.months.len();
            if let Some(found) = found.filter(is_better).filter(|_| named.is_none()) {
                heading = found;
                first = index + 1;
            }
        }
        None
    }

    /// The rows among some lines. Other lines are `passed_over` at the end, and refused between rows, unless
    /// they repeat the header.
    fn years<'a>(
        &self,
        lines: &'a [Line<'a>],
        Arrangement { heading, columns, separator, first }: &Arrangement,
        passed_over: &mut usize,
    ) -> Result<Vec<Row<'a>>> {
        let mut rows: Vec<Row<'_>> = Vec::new();
        let starts_with_year = |cells: &[String], year: i64| {
            let has_number =
                cells.iter().skip(columns.year + 1).any(|cell| cell.contains(char::is_numeric));
            has_number
                && cells.get(columns.year).is_some_and(|cell| cell.starts_with(&year.to_string()))
        };
        let mut stray: Option<&Line<'_>> = None;
        for line in lines[*first..].iter().filter(|line| !line.is_comment) {
            let cells = separator.split(line.text);
            let given =
                Vec::from_iter(cells.iter().skip(columns.year + 1).filter(|cell| !cell.is_empty()));
            let values = given.iter().filter(|cell| self.layout.gaps.read(cell).is_some()).count();
            let is_row = |&(year, _): &(i64, bool)| {
                // NOAA's tables start with their first and last year.
                let is_range = rows.is_empty()
                    && matches!(given[..], [last] if year_of(last).is_some_and(|(last, _)| last >= year));
                let is_wide = cells.len() >= columns.width()
                    && given.iter().any(|cell| number(cell).is_some());
                !is_range && (is_wide || (values == given.len() && cells.len() > 1))
            };
            match cells.get(columns.year).and_then(|cell| year_of(cell)).filter(is_row) {
                Some((year, names_two_years)) => {
                    // A second table is refused for its repeated year, which says more.
                    let is_repeated = rows.iter().any(|row: &Row<'_>| row.year == year);
                    if let Some(Line { span, .. }) = stray.take().filter(|_| !is_repeated) {
                        let error = self.passage.refuse(span.clone(), "this line stands between the years, but is not a year and its twelve months");
                        return Err(error.with_help(
                            "start it with #, or leave out a second table with `skip` or `footer`",
                        ));
                    }
                    rows.push(Row { line, cells, year, names_two_years });
                }
                None if rows.last().is_some_and(|last| starts_with_year(&cells, last.year + 1)) => {
                    let error = self
                        .passage
                        .refuse(line.span.clone(), "this row is not a year and its twelve months");
                    return Err(error.with_help("part its values, and write NA for each month that it lacks; or start it with #"));
                }
                None if rows.is_empty() && values < columns.months.len() => {}
                None if Heading::named(&cells).as_ref() == Some(heading) => *passed_over += 1,
                None => {
                    *passed_over += 1;
                    stray = stray.or(Some(line).filter(|_| !rows.is_empty()));
                }
            }
        }
        Ok(rows)
    }
}

/// The cells of a row, if its months can be told. Only the last year may stop short.
fn whole_year(
    row: &Row<'_>,
    widest: &Row<'_>,
    columns: &Columns,
    separator: Separator,
    is_last: bool,
) -> Option<Vec<String>> {
    let is_whole = row.cells.len() >= columns.width();
    if separator != Separator::Spaces
        || row.cells.len() == widest.cells.len()
        || widest.cells.len() == columns.width()
    {
        return (is_whole || is_last).then(|| row.cells.clone());
    }
    // Spaces do not show an empty cell, so a mean for the year could slip into a month. Alignment tells.
    let ends = |text: &str| {
        let bytes = Vec::from_iter(text.bytes().chain([b' ']));
        let is_end =
            |at: &usize| bytes[*at].is_ascii_whitespace() && !bytes[at - 1].is_ascii_whitespace();
        Vec::from_iter((1..bytes.len()).filter(is_end))
    };
    let (own, all) = (ends(row.line.text), ends(widest.line.text));
    let places =
        own.iter().map(|end| all.iter().position(|other| other == end)).collect::<Option<Vec<_>>>();
    let Some(places) = places.filter(|places| places.len() == row.cells.len()) else {
        return (is_whole && !is_last).then(|| row.cells.clone());
    };
    let mut cells = vec![String::new(); all.len()];
    for (at, cell) in places.into_iter().zip(&row.cells) {
        cells[at].clone_from(cell);
    }
    (is_last || columns.months.iter().all(|month| !cells[month.at].is_empty())).then_some(cells)
}

/// The year of each month of a row, if that is known.
fn calendar_years(row: &Row<'_>, columns: &Columns, said: YearOfRow) -> Option<Vec<i64>> {
    let count = columns.months.len();
    let (first, before) = match (columns.before_new_year(), said) {
        (Some(before), _) if row.names_two_years => (row.year, before),
        (None, _) if row.names_two_years => return None,
        (None, _) | (_, YearOfRow::Same) => (row.year, count),
        (Some(before), YearOfRow::First) => (row.year, before),
        (Some(before), YearOfRow::Last) => (row.year - 1, before),
        (Some(_), YearOfRow::Unsaid) => return None,
    };
    Some((0..count).map(|index| first + i64::from(index >= before)).collect())
}
