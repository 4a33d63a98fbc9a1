//! Plots as SVG.

use std::ops::Range;

use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use serde::{Deserialize, Deserializer, Serialize};

use super::Map;
use super::page::escape;
use crate::numbers::significant;

/// `plotters` rounds to whole units, so plots are drawn large and scaled down by the page.
const WIDTH: u32 = 2700;
const FONT: u32 = 40;
/// Data are thinned to this many columns across the plot.
const COLUMNS: usize = 900;
/// A layer with more than this is thinned as soon as it is added.
const MOST_POINTS: usize = 5000;
/// Error bars are left out when there are more than this.
const MOST_BARS: usize = 300;
const INK: RGBColor = RGBColor(70, 82, 97);
const RULE: RGBColor = RGBColor(228, 232, 238);

#[derive(Clone, Copy, Deserialize, Serialize)]
pub enum Colour {
    Model,
    Data,
    Truth,
    Other,
    Pale,
}

impl Colour {
    fn rgb(self) -> RGBColor {
        match self {
            Self::Model => RGBColor(23, 101, 179),
            Self::Data => RGBColor(200, 82, 22),
            Self::Truth => RGBColor(20, 24, 30),
            Self::Other => RGBColor(46, 150, 96),
            Self::Pale => RGBColor(186, 150, 208),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
enum Mark {
    Band,
    Line,
    Bars,
    Points,
}

/// At an x, the lowest and highest y. They are the same for a line or a point.
type Span = (f64, f64, f64);
type Layer = (Mark, Colour, Vec<Span>);
type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// Layers of data, each in order of x. What is not finite leaves a gap.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Plot {
    title: String,
    x_label: String,
    y_label: String,
    is_short: bool,
    is_narrow: bool,
    map: Option<Map>,
    #[serde(deserialize_with = "layers")]
    layers: Vec<Layer>,
    legend: Vec<(Colour, String)>,
    guides: Vec<f64>,
    shade_from: Option<f64>,
    has_whole_x: bool,
    may_be_logarithmic: bool,
    /// The range of the curve that matters most.
    focus: Option<(f64, f64)>,
}

/// JSON has `null` for what is not finite.
fn layers<'a, D: Deserializer<'a>>(stored: D) -> Result<Vec<Layer>, D::Error> {
    let span = |ends: [Option<f64>; 3]| ends.map(|end| end.unwrap_or(f64::NAN)).into();
    Ok(Vec::<(Mark, Colour, Vec<_>)>::deserialize(stored)?
        .into_iter()
        .map(|(mark, colour, spans)| (mark, colour, spans.into_iter().map(span).collect()))
        .collect())
}

/// A long layer with what the picture could not show left out.
fn thinned(mark: Mark, spans: Vec<Span>) -> Vec<Span> {
    let runs = spans.chunks(spans.len().div_ceil(2 * COLUMNS).max(1));
    match mark {
        _ if spans.len() <= MOST_POINTS => spans,
        Mark::Points => {
            let [x, y] = [|span: &Span| span.0, |span: &Span| span.1].map(|pick| {
                extent(spans.iter().filter(|span| is_finite(span)).map(pick)).unwrap_or_default()
            });
            let (cell, mut taken) = (
                |value: f64, (low, high): (f64, f64), count: f64| {
                    ((value - low) / (high - low) * count) as usize
                },
                std::collections::HashSet::new(),
            );
            spans
                .into_iter()
                .filter(|span| {
                    is_finite(span) && taken.insert((cell(span.0, x, 200.0), cell(span.1, y, 50.0)))
                })
                .collect()
        }
        Mark::Line => runs.flat_map(extremes).map(|(x, y)| (x, y, y)).collect(),
        _ => runs.map(envelope).collect(),
    }
}

fn envelope(spans: &[Span]) -> Span {
    spans.iter().fold(spans[0], |all, span| (all.0, all.1.min(span.1), all.2.max(span.2)))
}

impl Plot {
    pub fn new(title: &str, x_label: &str) -> Self {
        Self { title: title.into(), x_label: x_label.into(), ..Self::default() }
    }

    pub fn y_label(self, label: &str) -> Self {
        Self { y_label: label.into(), ..self }
    }

    /// Half as wide as the page.
    pub fn narrow(self) -> Self {
        Self { is_narrow: true, is_short: false, ..self }
    }

    pub(super) fn is_narrow(&self) -> bool {
        self.is_narrow
    }

    /// A map behind the layers, which sets the view.
    pub fn map(self, map: Map) -> Self {
        Self { map: Some(map), ..self }
    }

    /// Keeps the view near the last layer, however far the others stray.
    pub fn focused(self) -> Self {
        let last = self
            .layers
            .last()
            .into_iter()
            .flat_map(|(.., spans)| spans)
            .filter(|span| is_finite(span));
        Self { focus: extent(last.map(|span| span.1)).filter(|(low, high)| low < high), ..self }
    }

    /// Names the last layer in the legend.
    pub fn labelled(mut self, label: &str) -> Self {
        self.legend.extend(self.layers.last().map(|(_, colour, _)| (*colour, label.into())));
        self
    }

    /// The colour bar and the legend, as HTML.
    pub(super) fn key(&self) -> String {
        let entries = self.legend.iter().map(|(colour, label)| {
            let RGBColor(red, green, blue) = colour.rgb();
            format!(
                "<span><i style=\"background:rgb({red},{green},{blue})\"></i>{}</span>",
                escape(label)
            )
        });
        self.map.iter().map(Map::key).chain(entries).collect()
    }

    pub fn title(&self) -> &str {
        &self.title
    }

    pub fn short(self) -> Self {
        Self { is_short: true, ..self }
    }

    /// Rules across the plot at these heights.
    pub fn guides(self, guides: &[f64]) -> Self {
        Self { guides: guides.into(), ..self }
    }

    pub fn shade_from(self, shade_from: Option<f64>) -> Self {
        Self { shade_from, ..self }
    }

    pub fn whole_x(self) -> Self {
        Self { has_whole_x: true, ..self }
    }

    /// Makes the y axis logarithmic if the values are positive and span a factor of 100.
    pub fn logarithmic_if_wide(self) -> Self {
        Self { may_be_logarithmic: true, ..self }
    }

    pub fn band(self, colour: Colour, spans: Vec<Span>) -> Self {
        self.layer(Mark::Band, colour, spans)
    }

    pub fn bars(self, colour: Colour, spans: Vec<Span>) -> Self {
        if spans.len() > MOST_BARS { self } else { self.layer(Mark::Bars, colour, spans) }
    }

    pub fn line(self, colour: Colour, points: Vec<(f64, f64)>) -> Self {
        let mark = if points.len() == 1 { Mark::Points } else { Mark::Line };
        self.layer(mark, colour, points.into_iter().map(|(x, y)| (x, y, y)).collect())
    }

    pub fn points(self, colour: Colour, points: Vec<(f64, f64)>) -> Self {
        self.layer(Mark::Points, colour, points.into_iter().map(|(x, y)| (x, y, y)).collect())
    }

    fn layer(mut self, mark: Mark, colour: Colour, spans: Vec<Span>) -> Self {
        self.layers.push((mark, colour, thinned(mark, spans)));
        self
    }

    fn spans(&self, marks: &[Mark]) -> impl Iterator<Item = &Span> {
        self.layers
            .iter()
            .filter(move |(mark, ..)| marks.contains(mark))
            .flat_map(|(.., spans)| spans)
            .filter(|span| is_finite(span))
    }

    /// The ranges of the axes, and whether y is logarithmic.
    fn view(&self) -> Option<([Range<f64>; 2], bool)> {
        if let Some(map) = &self.map {
            return Some((map.extent()?, false));
        }
        let values = || self.spans(&[Mark::Line, Mark::Points]);
        let (low, high) = extent(values().map(|span| span.1).chain(self.guides.iter().copied()))?;
        let is_logarithmic = self.may_be_logarithmic && low > 0.0 && high > 100.0 * low;
        let scale = |y: f64| if is_logarithmic { y.log10() } else { y };
        // Bands and bars widen the view, but a huge one must not flatten the curve.
        let ends = self.spans(&[Mark::Band, Mark::Bars]).flat_map(|span| [span.1, span.2]);
        let (lowest, highest) = extent(ends.chain([low, high]))?;
        let room = if high > low { 5.0 * (high - low) } else { highest - lowest };
        let (low, high, room) =
            self.focus.map_or((low, high, room), |(low, high)| (low, high, high - low));
        let y = padded(scale(lowest.max(low - room)), scale(highest.min(high + room)), 0.05);
        let (first, last) = extent(values().map(|span| span.0))?;
        Some(([padded(first, last, if self.has_whole_x { 0.03 } else { 0.01 }), y], is_logarithmic))
    }

    /// The picture, unless there is nothing finite to draw.
    pub fn svg(&self, time_label: Option<&str>) -> Option<String> {
        let ([x, y], is_logarithmic) = self.view()?;
        let scale = |y: f64| if is_logarithmic { y.log10() } else { y };
        let height = match (self.is_short, self.map.is_some() && !self.is_narrow) {
            (true, _) => 620,
            (false, false) => 900,
            (false, true) => 1400,
        };
        let width = if self.is_narrow { WIDTH / 2 } else { WIDTH };

        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (width, height)).into_drawing_area();
            let mut builder = ChartBuilder::on(&area);
            builder
                .margin(24)
                .margin_right(70)
                .x_label_area_size(3 * FONT)
                .y_label_area_size(5 * FONT);
            let mut chart = builder.build_cartesian_2d(x.clone(), y.clone()).ok()?;
            if let Some(from) = self.shade_from {
                chart
                    .draw_series([Rectangle::new(
                        [(from, y.start), (x.end, y.end)],
                        INK.mix(0.08).filled(),
                    )])
                    .ok()?;
            }
            self.draw_axes(
                &mut chart,
                time_label.filter(|_| self.x_label == "t").unwrap_or(&self.x_label),
                is_logarithmic,
            )?;
            let patches = self.map.iter().flat_map(Map::patches);
            chart
                .draw_series(
                    patches.map(|(corners, colour)| Rectangle::new(corners, colour.filled())),
                )
                .ok()?;
            let rule = |&height: &f64| {
                PathElement::new([(x.start, height), (x.end, height)], INK.mix(0.6).stroke_width(2))
            };
            chart.draw_series(self.guides.iter().map(rule)).ok()?;
            for (mark, colour, spans) in &self.layers {
                let within = |value: f64| {
                    if value.is_finite() { scale(value).clamp(y.start, y.end) } else { value }
                };
                let spans: Vec<_> =
                    spans.iter().map(|&(x, low, high)| (x, within(low), within(high))).collect();
                draw_layer(&mut chart, *mark, colour.rgb(), &spans)?;
            }
            area.present().ok()?;
        }
        Some(svg)
    }

    fn draw_axes(
        &self,
        chart: &mut Chart<'_, '_>,
        x_name: &str,
        is_logarithmic: bool,
    ) -> Option<()> {
        let (x, y) = (chart.x_range(), chart.y_range());
        let whole = |value: f64, text: String| {
            if (value - value.round()).abs() < 1e-9 { text } else { String::new() }
        };
        let x_label = |&value: &f64| {
            if self.has_whole_x { whole(value, tick(value, &x)) } else { tick(value, &x) }
        };
        let y_label = |&value: &f64| {
            if is_logarithmic {
                whole(value, significant(10_f64.powf(value.round()), 1))
            } else {
                tick(value, &y)
            }
        };
        let font = ("sans-serif", FONT + 8).into_font().color(&INK);
        chart
            .configure_mesh()
            .x_labels(if self.is_narrow { 7 } else { 11 })
            .y_labels(7)
            .max_light_lines(0)
            .light_line_style(TRANSPARENT)
            .bold_line_style(RULE.stroke_width(2))
            .axis_style(INK.stroke_width(2))
            .set_all_tick_mark_size(12)
            .label_style(font.clone())
            .axis_desc_style(font)
            .x_desc(x_name)
            .y_desc(&self.y_label)
            .x_label_formatter(&x_label)
            .y_label_formatter(&y_label)
            .draw()
            .ok()
    }
}

fn is_finite(span: &Span) -> bool {
    // Past this size, arithmetic on the axis would overflow.
    [span.0, span.1, span.2].iter().all(|value| value.abs() < 1e300)
}

fn extent(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

/// With a margin, and wide enough for its ticks to differ.
fn padded(low: f64, high: f64, share: f64) -> Range<f64> {
    let size = low.abs().max(high.abs());
    let margin = match high - low {
        _ if size < 1e-290 => 1.0,
        width if width > 1e-11 * size => share * width,
        _ => 0.01 * size,
    };
    low - margin..high + margin
}

/// A tick's label, with the digits that tell it from its neighbours.
fn tick(value: f64, range: &Range<f64>) -> String {
    let width = range.end - range.start;
    if value.abs() < 1e-6 * width {
        return "0".into();
    }
    significant(value, (value.abs() / width).log10().ceil().max(0.0) as i32 + 3)
}

fn draw_layer(
    chart: &mut Chart<'_, '_>,
    mark: Mark,
    colour: RGBColor,
    spans: &[Span],
) -> Option<()> {
    let x = chart.x_range();
    let cell = |value: f64, range: &Range<f64>, count: usize| {
        ((value - range.start) / (range.end - range.start) * count as f64) as usize
    };
    let same_column = |a: &Span, b: &Span| cell(a.0, &x, COLUMNS) == cell(b.0, &x, COLUMNS);
    let runs = spans.split(|span| !is_finite(span)).filter(|run| !run.is_empty()).take(COLUMNS);
    let finite = spans.iter().filter(|span| is_finite(span));
    let drawn = match mark {
        Mark::Band => chart.draw_series(runs.map(|run| {
            let columns: Vec<_> = run
                .chunk_by(|a, b| run.len() > COLUMNS && same_column(a, b))
                .map(envelope)
                .collect();
            let outline = columns
                .iter()
                .map(|span| (span.0, span.1))
                .chain(columns.iter().rev().map(|span| (span.0, span.2)));
            Polygon::new(outline.collect::<Vec<_>>(), colour.mix(0.22).filled())
        })),
        Mark::Line => chart.draw_series(runs.map(|run| {
            let points =
                run.chunk_by(|a, b| run.len() > COLUMNS && same_column(a, b)).flat_map(extremes);
            PathElement::new(points.collect::<Vec<_>>(), colour.stroke_width(5))
        })),
        Mark::Bars => chart.draw_series(finite.map(|&(x, low, high)| {
            PathElement::new([(x, low), (x, high)], colour.mix(0.6).stroke_width(3))
        })),
        Mark::Points => {
            let radius = match spans.len() {
                ..=5 => 14,
                MOST_BARS..=MOST_POINTS => 5,
                _ => 9,
            };
            chart.draw_series(finite.map(|&(x, y, _)| Circle::new((x, y), radius, colour.filled())))
        }
    };
    drawn.ok().map(|_| ())
}

/// The lowest and the highest point of a column, in their order, so that thinning loses no peak.
fn extremes(column: &[Span]) -> Vec<(f64, f64)> {
    let by_height = |a: &usize, b: &usize| column[*a].1.total_cmp(&column[*b].1);
    let mut chosen = Vec::from_iter(
        (0..column.len()).min_by(by_height).into_iter().chain((0..column.len()).max_by(by_height)),
    );
    chosen.sort_unstable();
    chosen.dedup();
    chosen.into_iter().map(|index| (column[index].0, column[index].1)).collect()
}
