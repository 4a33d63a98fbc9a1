//! One layer of a plot, thinned to what the picture can show.

use std::collections::HashSet;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Data are thinned to this many columns across the plot.
pub const COLUMNS: usize = 900;
/// A layer with more than this is thinned as soon as it is made.
pub const MOST_POINTS: usize = 5000;
/// Of such a layer's points, one is kept in each cell of a grid with this many columns and rows.
const POINT_COLUMNS: f64 = 200.0;
const POINT_ROWS: f64 = 50.0;
/// Past this size, arithmetic on an axis would overflow.
const LARGEST: f64 = 1e300;

/// What a layer shows, which sets its colour.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub enum Colour {
    /// Blue.
    Model,
    /// Orange.
    Data,
    /// Black.
    Truth,
    /// Green.
    Other,
    /// Lilac.
    Pale,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
pub enum Mark {
    Band,
    Line,
    Bars,
    Points,
}

/// At an x, the lowest and highest y. They are the same for a line or a point.
#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(from = "[Option<f64>; 3]", into = "[f64; 3]")]
pub struct Span {
    pub x: f64,
    pub low: f64,
    pub high: f64,
}

impl Span {
    pub fn point((x, y): (f64, f64)) -> Self {
        Self { x, low: y, high: y }
    }

    pub fn between((x, low, high): (f64, f64, f64)) -> Self {
        Self { x, low, high }
    }

    pub fn is_finite(&self) -> bool {
        [self.x, self.low, self.high].iter().all(|value| value.abs() < LARGEST)
    }
}

/// JSON has `null` for what is not finite.
impl From<[Option<f64>; 3]> for Span {
    fn from(stored: [Option<f64>; 3]) -> Self {
        let [x, low, high] = stored.map(|value| value.unwrap_or(f64::NAN));
        Self { x, low, high }
    }
}

impl From<Span> for [f64; 3] {
    fn from(span: Span) -> Self {
        [span.x, span.low, span.high]
    }
}

/// Data in order of x. What is not finite leaves a gap. `report.json` keeps the fields as a list.
#[derive(Clone)]
pub struct Layer {
    pub mark: Mark,
    pub colour: Colour,
    pub spans: Vec<Span>,
}

impl Serialize for Layer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.mark, self.colour, &self.spans).serialize(serializer)
    }
}

impl<'a> Deserialize<'a> for Layer {
    fn deserialize<D: Deserializer<'a>>(stored: D) -> Result<Self, D::Error> {
        let (mark, colour, spans) = Deserialize::deserialize(stored)?;
        Ok(Self { mark, colour, spans })
    }
}

impl Layer {
    /// Of a long layer, what the picture could not show is left out.
    pub fn new(mark: Mark, colour: Colour, spans: Vec<Span>) -> Self {
        let columns = spans.chunks(spans.len().div_ceil(2 * COLUMNS).max(1));
        let spans = match mark {
            _ if spans.len() <= MOST_POINTS => spans,
            Mark::Points => one_in_each_cell(spans),
            Mark::Line => columns.flat_map(extremes).map(Span::point).collect(),
            Mark::Band | Mark::Bars => columns.map(envelope).collect(),
        };
        Self { mark, colour, spans }
    }
}

fn one_in_each_cell(mut points: Vec<Span>) -> Vec<Span> {
    points.retain(Span::is_finite);
    let across = extent(points.iter().map(|point| point.x)).unwrap_or_default();
    let up = extent(points.iter().map(|point| point.low)).unwrap_or_default();
    let cell = |value: f64, (low, high): (f64, f64), count: f64| {
        ((value - low) / (high - low) * count) as usize
    };
    let mut taken = HashSet::new();
    points.retain(|point| {
        taken.insert((cell(point.x, across, POINT_COLUMNS), cell(point.low, up, POINT_ROWS)))
    });
    points
}

/// One span that covers them all, at the x of the first.
pub fn envelope(spans: &[Span]) -> Span {
    spans.iter().fold(spans[0], |all, span| Span {
        x: all.x,
        low: all.low.min(span.low),
        high: all.high.max(span.high),
    })
}

/// The lowest and the highest value.
pub fn extent(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

/// The lowest and the highest point of a column, in their order, so that thinning loses no peak.
pub fn extremes(column: &[Span]) -> Vec<(f64, f64)> {
    let by_height = |a: &usize, b: &usize| column[*a].low.total_cmp(&column[*b].low);
    let lowest = (0..column.len()).min_by(by_height);
    let highest = (0..column.len()).max_by(by_height);
    let mut chosen = Vec::from_iter(lowest.into_iter().chain(highest));
    chosen.sort_unstable();
    chosen.dedup();
    chosen.into_iter().map(|index| (column[index].x, column[index].low)).collect()
}
