//! Finding a table's header and its separator, and the wanted columns in it.

use super::{Lines, Reader, Wanted, has_number, is_comment};
use crate::error::{Error, Result, nearest};
use crate::study::data::cells::{SEPARATORS, Separator, number};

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

impl Reader<'_> {
    /// Finds the line that names the most wanted columns. It may be a comment, as NumPy writes it.
    pub(super) fn own_header(&self, lines: &Lines<'_>) -> Result<(Separator, Vec<String>, usize)> {
        let mut best = None::<(Separator, Vec<String>, usize)>;
        let mut best_rank = (false, false, 0, 0);
        let mut searched = 0;
        let mut commented = Vec::new();
        for (index, (span, line)) in lines.iter().enumerate() {
            let is_data = |(separator, header, _): &(Separator, Vec<String>, usize)| {
                let cells = separator.split(line);
                self.positions(header)
                    .iter()
                    .any(|&i| cells.get(i).is_some_and(|cell| number(cell).is_some()))
            };
            searched += usize::from(!is_comment(line));
            if searched > HEADER_SEARCH
                || (best_rank.0 && !is_comment(line) && best.as_ref().is_some_and(is_data))
            {
                break;
            }
            for separator in SEPARATORS {
                let header = separator.split(line.trim_start_matches(['#', '%']));
                let positions = self.positions(&header);
                let is_whole = positions.len() == self.wanted.len();
                // A title can hold all the names too, so then the later line wins.
                let last_resort = if is_whole { index } else { usize::from(header.len() > 1) };
                let rank = (is_whole, !is_comment(line), positions.len(), last_resort);
                commented.extend((is_whole && is_comment(line)).then_some((
                    positions,
                    header.len(),
                    span,
                )));
                if best.is_none() || rank > best_rank {
                    best = Some((separator, header, index));
                    best_rank = rank;
                }
            }
        }
        let Some((separator, header, index)) = best else { return Err(self.empty()) };
        self.check_names(&header).map_err(|error| {
            if header.iter().all(|cell| number(cell).is_some()) {
                error.with_help(
                    "the table has no header; name its columns with `columns = [\"t\", …]`",
                )
            } else {
                error
            }
        })?;
        let rival = commented.into_iter().find(|(positions, width, _)| {
            *width == header.len() && *positions != self.positions(&header)
        });
        if let Some((.., span)) = rival.filter(|_| !best_rank.1) {
            let error = self
                .passage
                .refuse(span.clone(), "this comment and a later one could each be the header");
            return Err(error.with_help("name the columns with `columns`"));
        }
        Ok((separator, header, index + 1))
    }

    /// Where the wanted columns stand in a header, as far as it has them.
    pub(super) fn positions(&self, header: &[String]) -> Vec<usize> {
        self.wanted.iter().filter_map(|wanted| position(header, &wanted.name)).collect()
    }

    /// Takes the separator from the first row of data. One line of words may stand before it.
    pub(super) fn named_header(
        &self,
        lines: &Lines<'_>,
        names: &[String],
    ) -> Result<(Separator, Vec<String>, usize)> {
        self.check_names(names)?;
        let mut rows =
            lines.iter().enumerate().filter(|(_, (_, line))| !is_comment(line)).peekable();
        rows.next_if(|(_, (_, line))| !has_number(line));
        let (index, (span, line)) = rows.next().ok_or_else(|| self.empty())?;
        let fits = |separator: &Separator| {
            let cells = separator.split(line);
            cells.len() >= names.len() && cells[names.len()..].iter().all(String::is_empty)
        };
        let separator = SEPARATORS.into_iter().find(fits).ok_or_else(|| {
            let error = self.passage.refuse(
                span.clone(),
                format!("this row does not have the {} cells that `columns` names", names.len()),
            );
            error.with_help("name every column, and pass over lines before the data with `skip`")
        })?;
        Ok((separator, names.to_vec(), index))
    }

    /// Refuses a header unless it has one column for each wanted name.
    fn check_names(&self, header: &[String]) -> Result<()> {
        for (index, wanted) in self.wanted.iter().enumerate() {
            let refuse = |message: String| Err(Error::input(message).at(wanted.place.clone()));
            if header.iter().filter(|cell| **cell == wanted.name).count() > 1 {
                return refuse(format!("two columns are named `{}`", wanted.name));
            }
            let is_same = |other: &&Wanted<'_>| {
                position(header, &other.name)
                    .is_some_and(|i| Some(i) == position(header, &wanted.name))
            };
            if let Some(other) = self.wanted[..index].iter().find(is_same) {
                return refuse(format!(
                    "`{}` and `{}` would be the same column",
                    other.name, wanted.name
                ));
            }
        }
        let Some(wanted) =
            self.wanted.iter().find(|wanted| position(header, &wanted.name).is_none())
        else {
            return Ok(());
        };
        let names: Vec<_> = header.iter().map(String::as_str).collect();
        let error = Error::unknown("column", &wanted.name, &names).at(wanted.place.clone());
        let longer =
            names.iter().find(|name| name.to_lowercase().starts_with(&wanted.name.to_lowercase()));
        Err(match longer.filter(|_| nearest(&wanted.name, &names).is_none()) {
            Some(name) => error.with_help(format!("did you mean `{name}`?")),
            None => error,
        })
    }
}
