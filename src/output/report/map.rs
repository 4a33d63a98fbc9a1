//! A number over a grid, drawn as colours.

use plotters::style::RGBColor;

use crate::output::numbers::significant;

/// A map is thinned to this many cells along each side.
const MOST_CELLS: usize = 160;
const SHADES: usize = 40;
/// Low to high, in steps of even lightness.
const DARK_TO_LIGHT: [[u8; 3]; 5] =
    [[24, 30, 84], [34, 94, 156], [56, 160, 165], [166, 212, 150], [252, 248, 200]];
const LIGHT_TO_DARK: [[u8; 3]; 5] =
    [[244, 246, 249], [212, 219, 228], [178, 189, 204], [142, 156, 176], [106, 122, 146]];
/// For a signed field, with 0 in the middle.
const BLUE_TO_RED: [[u8; 3]; 5] =
    [[33, 78, 160], [128, 172, 214], [247, 247, 244], [226, 146, 118], [164, 32, 42]];
const LAND: RGBColor = RGBColor(150, 150, 146);
/// A field is signed if its smaller side is at least this share of its larger one.
const SIGNED: f64 = 0.05;

/// Values at the points of a grid, with y changing fastest. What is not finite is left blank.
#[derive(Clone, serde::Deserialize, serde::Serialize)]
pub struct Map {
    xs: Vec<f64>,
    ys: Vec<f64>,
    values: Vec<Option<f64>>,
    ramp: [[u8; 3]; 5],
    /// Whether the blanks are land.
    #[serde(default)]
    has_land: bool,
}

/// The edges of the cells around some points.
fn edges(points: &[f64]) -> Vec<f64> {
    let (first, last) = (points[0], points[points.len() - 1]);
    let middles: Vec<_> = points.windows(2).map(|pair| f64::midpoint(pair[0], pair[1])).collect();
    let [before, after] = [(first, middles.first()), (last, middles.last())]
        .map(|(end, middle)| 2.0 * end - middle.unwrap_or(&end));
    [&[before], &middles[..], &[after]].concat()
}

impl Map {
    /// From the values at `xs` and `ys`.
    pub fn new(xs: &[f64], ys: &[f64], values: Vec<f64>) -> Self {
        Self::thinned(xs, ys, MOST_CELLS, |i, j| values[i * ys.len() + j])
    }

    /// With at most this many cells along each side.
    pub fn thinned(
        xs: &[f64],
        ys: &[f64],
        most: usize,
        value: impl Fn(usize, usize) -> f64,
    ) -> Self {
        let [columns, rows] =
            [xs, ys].map(|points| (0..points.len()).step_by(points.len().div_ceil(most)));
        Self {
            xs: edges(&Vec::from_iter(columns.clone().map(|i| xs[i]))),
            ys: edges(&Vec::from_iter(rows.clone().map(|j| ys[j]))),
            values: columns
                .flat_map(|i| rows.clone().map(move |j| (i, j)))
                .map(|(i, j)| Some(value(i, j)).filter(|value| value.is_finite()))
                .collect(),
            ramp: DARK_TO_LIGHT,
            has_land: false,
        }
    }

    /// With a scale that diverges from 0 if the field is signed.
    pub fn of_a_field(self, has_land: bool) -> Self {
        let (low, high, _) = self.scale();
        let is_signed = (-low).min(high) > SIGNED * (-low).max(high);
        Self { ramp: if is_signed { BLUE_TO_RED } else { self.ramp }, has_land, ..self }
    }

    /// In pale greys, to stand behind lines.
    pub fn pale(self) -> Self {
        Self { ramp: LIGHT_TO_DARK, ..self }
    }

    /// A line that runs below the given row of each column.
    pub fn steps_below(&self, rows: impl Iterator<Item = usize>) -> Vec<(f64, f64)> {
        rows.zip(self.xs.windows(2))
            .flat_map(|(row, x)| [(x[0], self.ys[row]), (x[1], self.ys[row])])
            .collect()
    }

    /// `None` if a stored map is not whole.
    pub(super) fn extent(&self) -> Option<[std::ops::Range<f64>; 2]> {
        let is_whole = self.xs.len() > 1
            && self.ys.len() > 1
            && self.values.len() == (self.xs.len() - 1) * (self.ys.len() - 1);
        is_whole.then(|| [&self.xs, &self.ys].map(|edges| edges[0]..edges[edges.len() - 1]))
    }

    /// The lowest and highest value, and whether the colours follow the logarithm.
    fn scale(&self) -> (f64, f64, bool) {
        let finite = self.values.iter().flatten();
        let (low, high) = finite.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), &value| {
            (low.min(value), high.max(value))
        });
        if self.ramp == BLUE_TO_RED {
            return (low.min(-high), high.max(-low), false);
        }
        (low, high, low > 0.0 && high > 10.0 * low)
    }

    /// Rectangles, each of a run of cells in one shade.
    pub(super) fn patches(&self) -> Vec<([(f64, f64); 2], RGBColor)> {
        let (low, high, is_logarithmic) = self.scale();
        let share = |value: f64| {
            if is_logarithmic {
                (value / low).ln() / (high / low).ln()
            } else {
                (value - low) / (high - low)
            }
        };
        let shade = |value: &Option<f64>| {
            value.map(|value| ((share(value) * SHADES as f64) as usize).min(SHADES - 1))
        };
        let mut patches = Vec::new();
        for (column, x) in self.values.chunks(self.ys.len() - 1).zip(self.xs.windows(2)) {
            let mut row = 0;
            for run in Vec::from_iter(column.iter().map(shade)).chunk_by(|a, b| a == b) {
                let corners = [(x[0], self.ys[row]), (x[1], self.ys[row + run.len()])];
                let colour =
                    run[0].map(|shade| self.colour(shade)).or(self.has_land.then_some(LAND));
                patches.extend(colour.map(|colour| (corners, colour)));
                row += run.len();
            }
        }
        patches
    }

    fn colour(&self, shade: usize) -> RGBColor {
        let along = (shade as f64 + 0.5) / SHADES as f64 * (self.ramp.len() - 1) as f64;
        let [from, to] =
            [along as usize, along as usize + 1].map(|stop| self.ramp[stop].map(f64::from));
        let [red, green, blue] =
            [0, 1, 2].map(|i| (from[i] + along.fract() * (to[i] - from[i])) as u8);
        RGBColor(red, green, blue)
    }

    /// The colour bar, as HTML.
    pub(super) fn key(&self) -> String {
        let (low, high, is_logarithmic) = self.scale();
        let stops =
            self.ramp.map(|[red, green, blue]| format!("rgb({red},{green},{blue})")).join(",");
        let note = if is_logarithmic { " (logarithmic)" } else { "" };
        let [low, high] = [low, high].map(|value| significant(value, 2));
        format!(
            "<span>{low}<i class=\"ramp\" style=\"background:linear-gradient(90deg,{stops})\"></i>{high}{note}</span>"
        )
    }
}
