//! Finding a table's header and its separator, and the wanted columns in it.

use super::Reader;
use super::lines::Line;
use crate::error::{Error, Result, Subject, nearest};
use crate::study::data::cells::{SEPARATORS, Separator, number};
use crate::study::data::request::Wanted;

/// The header is sought in this many lines.
const HEADER_SEARCH: usize = 200;

/// The position of a name among a header's: the exact one, or else the only one in another case.
fn position(header: &[String], name: &str) -> Option<usize> {
    // An apostrophe keeps a spreadsheet from taking a name for a formula.
    header.iter().position(|cell| cell == name || cell.strip_prefix('\'') == Some(name)).or_else(
        || {
            let mut alike =
                (0..header.len()).filter(|&i| header[i].to_lowercase() == name.to_lowercase());
            alike.next().filter(|_| alike.next().is_none())
        },
    )
}

pub(super) struct Header {
    pub separator: Separator,
    pub names: Vec<String>,
    /// The first line below it.
    pub end: usize,
}

/// How well a line would do as the header. The fields count in their order.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
struct Rank {
    has_every_name: bool,
    is_no_comment: bool,
    names: usize,
    /// A title can hold all the names too, so then the later line wins.
    last_resort: usize,
}

fn has_number(line: &str) -> bool {
    SEPARATORS
        .iter()
        .any(|separator| separator.split(line).iter().any(|cell| number(cell).is_some()))
}

impl Reader<'_> {
    /// Finds the line that names the most wanted columns. It may be a comment, as NumPy writes it.
    pub(super) fn own_header(&self, lines: &[Line<'_>]) -> Result<Header> {
        let mut best = None::<Header>;
        let mut best_rank = Rank::default();
        let mut searched = 0;
        let mut commented = Vec::new();
        for (index, line) in lines.iter().enumerate() {
            let is_data = |header: &Header| {
                let cells = header.separator.split(line.text);
                let is_number =
                    |&at: &usize| cells.get(at).is_some_and(|cell| number(cell).is_some());
                self.positions(&header.names).iter().any(is_number)
            };
            searched += usize::from(!line.is_comment);
            let is_found =
                best_rank.has_every_name && !line.is_comment && best.as_ref().is_some_and(is_data);
            if searched > HEADER_SEARCH || is_found {
                break;
            }
            for separator in SEPARATORS {
                let names = self.names_in(line, separator);
                let positions = self.positions(&names);
                let has_every_name = positions.len() == self.request.wanted.len();
                let rank = Rank {
                    has_every_name,
                    is_no_comment: !line.is_comment,
                    names: positions.len(),
                    last_resort: if has_every_name { index } else { usize::from(names.len() > 1) },
                };
                commented.extend((has_every_name && line.is_comment).then_some((
                    positions,
                    names.len(),
                    line,
                )));
                if best.is_none() || rank > best_rank {
                    best = Some(Header { separator, names, end: index + 1 });
                    best_rank = rank;
                }
            }
        }
        let header = best.ok_or_else(|| self.empty())?;
        self.check_names(&header.names).map_err(|error| {
            if header.names.iter().all(|cell| number(cell).is_some()) {
                error.with_help(
                    "the table has no header; name its columns with `columns = [\"t\", …]`",
                )
            } else {
                error
            }
        })?;
        let rival = commented.into_iter().find(|(positions, width, line)| {
            line.span != lines[header.end - 1].span
                && *width == header.names.len()
                && *positions != self.positions(&header.names)
        });
        if let Some((.., line)) = rival.filter(|_| !best_rank.is_no_comment) {
            let message = "this comment and a later one could each be the header";
            return Err(self
                .passage
                .refuse(line.span.clone(), message)
                .with_help("name the columns with `columns`"));
        }
        Ok(header)
    }

    /// The mark of a comment is no part of the first name, unless that is wanted with it, as `% cover` may be.
    fn names_in(&self, line: &Line<'_>, separator: Separator) -> Vec<String> {
        let names = separator.split(line.uncommented);
        let with_mark = line.is_comment.then(|| separator.split(line.text));
        with_mark
            .filter(|own| self.positions(own).len() > self.positions(&names).len())
            .unwrap_or(names)
    }

    /// Where the wanted columns stand in a header, as far as it has them.
    pub(super) fn positions(&self, header: &[String]) -> Vec<usize> {
        self.request.wanted.iter().filter_map(|wanted| position(header, &wanted.name)).collect()
    }

    /// Takes the separator from the first row of data. One line of words may stand before it.
    pub(super) fn named_header(&self, lines: &[Line<'_>], names: &[String]) -> Result<Header> {
        self.check_names(names)?;
        let mut rows = lines.iter().enumerate().filter(|(_, line)| !line.is_comment).peekable();
        let end =
            rows.next_if(|(_, line)| !has_number(line.text)).map_or(0, |(index, _)| index + 1);
        let (_, line) = rows.next().ok_or_else(|| self.empty())?;
        let fits = |separator: &Separator| {
            let cells = separator.split(line.text);
            cells.len() >= names.len() && cells[names.len()..].iter().all(String::is_empty)
        };
        let separator = SEPARATORS.into_iter().find(fits).ok_or_else(|| {
            let message =
                format!("this row does not have the {} cells that `columns` names", names.len());
            let error = self.passage.refuse(line.span.clone(), message);
            error.with_help("name every column, and pass over lines before the data with `skip`")
        })?;
        Ok(Header { separator, names: names.to_vec(), end })
    }

    /// Refuses a header unless it has one column for each wanted name.
    fn check_names(&self, header: &[String]) -> Result<()> {
        for (index, wanted) in self.request.wanted.iter().enumerate() {
            let refuse = |message: String| Err(Error::input(message).at(wanted.place.clone()));
            if header.iter().filter(|cell| **cell == wanted.name).count() > 1 {
                return refuse(format!("two columns are named `{}`", wanted.name));
            }
            let is_same = |other: &&Wanted<'_>| {
                position(header, &other.name)
                    .is_some_and(|i| Some(i) == position(header, &wanted.name))
            };
            if let Some(other) = self.request.wanted[..index].iter().find(is_same) {
                return refuse(format!(
                    "`{}` and `{}` would be the same column",
                    other.name, wanted.name
                ));
            }
        }
        let Some(wanted) =
            self.request.wanted.iter().find(|wanted| position(header, &wanted.name).is_none())
        else {
            return Ok(());
        };
        let names: Vec<_> = header.iter().map(String::as_str).collect();
        let error = Error::unknown("column", &wanted.name, &names)
            .at(wanted.place.clone())
            .about(Subject::Column);
        let longer =
            names.iter().find(|name| name.to_lowercase().starts_with(&wanted.name.to_lowercase()));
        Err(match longer.filter(|_| nearest(&wanted.name, &names).is_none()) {
            Some(name) => error.with_help(format!("did you mean `{name}`?")),
            None => error,
        })
    }
}
