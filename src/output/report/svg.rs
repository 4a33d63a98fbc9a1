//! Drawing a plot as SVG.

use std::ops::Range;

use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::escape;
use super::layer::{COLUMNS, Colour, Layer, MOST_POINTS, Mark, Span, envelope, extent, extremes};
use super::map::Map;
use super::plot::{MOST_BARS, Plot};
use crate::output::numbers::significant;

/// `plotters` rounds to whole units, so plots are drawn large and scaled down by the page.
const WIDTH: u32 = 2700;
const HEIGHT: u32 = 900;
const SHORT_HEIGHT: u32 = 620;
const MAP_HEIGHT: u32 = 1400;
const FONT: u32 = 40;
const INK: RGBColor = RGBColor(70, 82, 97);
const RULE: RGBColor = RGBColor(228, 232, 238);

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// What the axes span.
struct View {
    x: Range<f64>,
    /// Of the logarithm, if the axis is logarithmic.
    y: Range<f64>,
    is_logarithmic: bool,
}

fn rgb(colour: Colour) -> RGBColor {
    match colour {
        Colour::Model => RGBColor(23, 101, 179),
        Colour::Data => RGBColor(200, 82, 22),
        Colour::Truth => RGBColor(20, 24, 30),
        Colour::Other => RGBColor(46, 150, 96),
        Colour::Pale => RGBColor(186, 150, 208),
    }
}

/// The colour bar and the legend, as HTML.
pub fn key(plot: &Plot) -> String {
    let entries = plot.legend.iter().map(|(colour, label)| {
        let RGBColor(red, green, blue) = rgb(*colour);
        format!(
            "<span><i style=\"background:rgb({red},{green},{blue})\"></i>{}</span>",
            escape(label)
        )
    });
    plot.map.iter().map(Map::key).chain(entries).collect()
}

/// The finite data of the layers with these marks.
fn spans<'a>(plot: &'a Plot, marks: &'a [Mark]) -> impl Iterator<Item = &'a Span> {
    let layers = plot.layers.iter().filter(|layer| marks.contains(&layer.mark));
    layers.flat_map(|layer| &layer.spans).filter(|span| span.is_finite())
}

fn view(plot: &Plot) -> Option<View> {
    if let Some(map) = &plot.map {
        let [x, y] = map.extent()?;
        return Some(View { x, y, is_logarithmic: false });
    }
    let values = || spans(plot, &[Mark::Line, Mark::Points]);
    let (low, high) = extent(values().map(|span| span.low).chain(plot.guides.iter().copied()))?;
    let is_logarithmic = plot.may_be_logarithmic && low > 0.0 && high > 100.0 * low;
    let scale = |y: f64| if is_logarithmic { y.log10() } else { y };
    // Bands and bars widen the view, but a huge one must not flatten the curve.
    let ends = spans(plot, &[Mark::Band, Mark::Bars]).flat_map(|span| [span.low, span.high]);
    let (lowest, highest) = extent(ends.chain([low, high]))?;
    let room = if high > low { 5.0 * (high - low) } else { highest - lowest };
    let (low, high, room) =
        plot.focus.map_or((low, high, room), |(low, high)| (low, high, high - low));
    let y = padded(scale(lowest.max(low - room)), scale(highest.min(high + room)), 0.05);
    let (first, last) = extent(values().map(|span| span.x))?;
    let x = padded(first, last, if plot.has_whole_x { 0.03 } else { 0.01 });
    Some(View { x, y, is_logarithmic })
}

/// The picture, unless there is nothing finite to draw.
pub fn draw(plot: &Plot, time_label: Option<&str>) -> Option<String> {
    let View { x, y, is_logarithmic } = view(plot)?;
    let scale = |y: f64| if is_logarithmic { y.log10() } else { y };
    let height = match (plot.is_short, plot.map.is_some() && !plot.is_narrow) {
        (true, _) => SHORT_HEIGHT,
        (false, false) => HEIGHT,
        (false, true) => MAP_HEIGHT,
    };
    let width = if plot.is_narrow { WIDTH / 2 } else { WIDTH };

    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (width, height)).into_drawing_area();
        let mut builder = ChartBuilder::on(&area);
        builder.margin(24).margin_right(70).x_label_area_size(3 * FONT).y_label_area_size(5 * FONT);
        let mut chart = builder.build_cartesian_2d(x.clone(), y.clone()).ok()?;
        if let Some(from) = plot.shade_from {
            chart
                .draw_series([Rectangle::new(
                    [(from, y.start), (x.end, y.end)],
                    INK.mix(0.08).filled(),
                )])
                .ok()?;
        }
        draw_axes(
            plot,
            &mut chart,
            time_label.filter(|_| plot.x_label == "t").unwrap_or(&plot.x_label),
            is_logarithmic,
        )?;
        let patches = plot.map.iter().flat_map(Map::patches);
        chart
            .draw_series(patches.map(|(corners, colour)| Rectangle::new(corners, colour.filled())))
            .ok()?;
        let rule = |&height: &f64| {
            PathElement::new([(x.start, height), (x.end, height)], INK.mix(0.6).stroke_width(2))
        };
        chart.draw_series(plot.guides.iter().map(rule)).ok()?;
        for Layer { mark, colour, spans } in &plot.layers {
            let within = |value: f64| {
                if value.is_finite() {
                    scale(value).clamp(y.start.min(y.end), y.end.max(y.start))
                } else {
                    value
                }
            };
            let spans: Vec<_> = spans
                .iter()
                .map(|&Span { x, low, high }| Span { x, low: within(low), high: within(high) })
                .collect();
            draw_layer(&mut chart, *mark, rgb(*colour), &spans)?;
        }
        area.present().ok()?;
    }
    Some(svg)
}

fn draw_axes(
    plot: &Plot,
    chart: &mut Chart<'_, '_>,
    x_name: &str,
    is_logarithmic: bool,
) -> Option<()> {
    let (x, y) = (chart.x_range(), chart.y_range());
    let whole = |value: f64, text: String| {
        if (value - value.round()).abs() < 1e-9 { text } else { String::new() }
    };
    let x_label = |&value: &f64| {
        if plot.has_whole_x { whole(value, tick(value, &x)) } else { tick(value, &x) }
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
        .x_labels(if plot.is_narrow { 7 } else { 11 })
        .y_labels(7)
        .max_light_lines(0)
        .light_line_style(TRANSPARENT)
        .bold_line_style(RULE.stroke_width(2))
        .axis_style(INK.stroke_width(2))
        .set_all_tick_mark_size(12)
        .label_style(font.clone())
        .axis_desc_style(font)
        .x_desc(x_name)
        .y_desc(&plot.y_label)
        .x_label_formatter(&x_label)
        .y_label_formatter(&y_label)
        .draw()
        .ok()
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
    let width = (range.end - range.start).abs();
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
    let same_column = |a: &Span, b: &Span| cell(a.x, &x, COLUMNS) == cell(b.x, &x, COLUMNS);
    let runs = spans.split(|span| !span.is_finite()).filter(|run| !run.is_empty()).take(COLUMNS);
    let finite = spans.iter().filter(|span| span.is_finite());
    let drawn = match mark {
        Mark::Band => chart.draw_series(runs.map(|run| {
            let columns: Vec<_> = run
                .chunk_by(|a, b| run.len() > COLUMNS && same_column(a, b))
                .map(envelope)
                .collect();
            let outline = columns
                .iter()
                .map(|span| (span.x, span.low))
                .chain(columns.iter().rev().map(|span| (span.x, span.high)));
            Polygon::new(outline.collect::<Vec<_>>(), colour.mix(0.22).filled())
        })),
        Mark::Line => chart.draw_series(runs.map(|run| {
            let points =
                run.chunk_by(|a, b| run.len() > COLUMNS && same_column(a, b)).flat_map(extremes);
            PathElement::new(points.collect::<Vec<_>>(), colour.stroke_width(5))
        })),
        Mark::Bars => chart.draw_series(finite.map(|&Span { x, low, high }| {
            PathElement::new([(x, low), (x, high)], colour.mix(0.6).stroke_width(3))
        })),
        Mark::Points => {
            let radius = match spans.len() {
                ..=5 => 14,
                MOST_BARS..=MOST_POINTS => 5,
                _ => 9,
            };
            chart.draw_series(
                finite.map(|span| Circle::new((span.x, span.low), radius, colour.filled())),
            )
        }
    };
    drawn.ok().map(|_| ())
}
