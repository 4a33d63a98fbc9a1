//! What a plot shows, and a section of plots.

use serde::{Deserialize, Serialize};

use super::layer::{Colour, Layer, Mark, Span, extent};
use super::map::Map;

/// A section draws at most this many plots. The CSV files hold the rest.
const MOST_PLOTS: usize = 24;
/// Error bars are left out when there are more than this.
pub const MOST_BARS: usize = 300;

/// A section of plots.
#[derive(Clone, Deserialize, Serialize)]
pub struct Figures {
    /// What stands above it.
    pub heading: String,
    /// How to read the plots.
    pub caption: String,
    /// The page leaves out a section that has none.
    pub plots: Vec<Plot>,
}

impl Figures {
    /// Of too many plots it keeps the first, and says so in the caption.
    pub fn new(heading: &str, caption: &str, plots: impl IntoIterator<Item = Plot>) -> Self {
        let plots: Vec<_> = plots.into_iter().take(MOST_PLOTS + 1).collect();
        let mut figures = Self { heading: heading.into(), caption: caption.into(), plots };
        if figures.plots.len() > MOST_PLOTS {
            figures.plots.pop();
            figures.caption += &format!(" Only the first {MOST_PLOTS} are drawn.");
        }
        figures
    }
}

/// Layers of data over a pair of axes.
#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Plot {
    pub(super) title: String,
    pub(super) x_label: String,
    pub(super) y_label: String,
    pub(super) is_short: bool,
    pub(super) is_narrow: bool,
    pub(super) map: Option<Map>,
    pub(super) layers: Vec<Layer>,
    pub(super) legend: Vec<(Colour, String)>,
    pub(super) guides: Vec<f64>,
    pub(super) shade_from: Option<f64>,
    pub(super) has_whole_x: bool,
    pub(super) may_be_logarithmic: bool,
    /// The range of the curve that matters most.
    pub(super) focus: Option<(f64, f64)>,
}

impl Plot {
    /// An empty plot.
    pub fn new(title: &str, x_label: &str) -> Self {
        Self { title: title.into(), x_label: x_label.into(), ..Self::default() }
    }

    /// Names the y axis.
    pub fn y_label(self, label: &str) -> Self {
        Self { y_label: label.into(), ..self }
    }

    /// Half as wide as the page.
    pub fn narrow(self) -> Self {
        Self { is_narrow: true, is_short: false, ..self }
    }

    /// A map behind the layers, which sets the view.
    pub fn map(self, map: Map) -> Self {
        Self { map: Some(map), ..self }
    }

    /// Keeps the view near the last layer, however far the others stray.
    pub fn focused(self) -> Self {
        let last = self.layers.last().map_or(&[][..], |layer| &layer.spans);
        let heights = last.iter().filter(|span| span.is_finite()).map(|span| span.low);
        Self { focus: extent(heights).filter(|(low, high)| low < high), ..self }
    }

    /// Names the last layer in the legend.
    pub fn labelled(mut self, label: &str) -> Self {
        self.legend.extend(self.layers.last().map(|layer| (layer.colour, label.into())));
        self
    }

    /// Lower than the usual plot.
    pub fn short(self) -> Self {
        Self { is_short: true, ..self }
    }

    /// Rules across the plot at these heights.
    pub fn guides(self, guides: &[f64]) -> Self {
        Self { guides: guides.into(), ..self }
    }

    /// Greys the plot from this x on.
    pub fn shade_from(self, shade_from: Option<f64>) -> Self {
        Self { shade_from, ..self }
    }

    /// Labels only whole numbers along x.
    pub fn whole_x(self) -> Self {
        Self { has_whole_x: true, ..self }
    }

    /// Makes the y axis logarithmic if the values are positive and span a factor of 100.
    pub fn logarithmic_if_wide(self) -> Self {
        Self { may_be_logarithmic: true, ..self }
    }

    /// Adds a band, from x and the lowest and highest y there.
    pub fn band(self, colour: Colour, spans: Vec<(f64, f64, f64)>) -> Self {
        self.layer(Mark::Band, colour, spans.into_iter().map(Span::between))
    }

    /// Adds error bars, given as for a band.
    pub fn bars(self, colour: Colour, spans: Vec<(f64, f64, f64)>) -> Self {
        if spans.len() > MOST_BARS {
            return self;
        }
        self.layer(Mark::Bars, colour, spans.into_iter().map(Span::between))
    }

    /// Adds a line through pairs of x and y.
    pub fn line(self, colour: Colour, points: Vec<(f64, f64)>) -> Self {
        let mark = if points.len() == 1 { Mark::Points } else { Mark::Line };
        self.layer(mark, colour, points.into_iter().map(Span::point))
    }

    /// Adds a dot at each pair of x and y.
    pub fn points(self, colour: Colour, points: Vec<(f64, f64)>) -> Self {
        self.layer(Mark::Points, colour, points.into_iter().map(Span::point))
    }

    fn layer(mut self, mark: Mark, colour: Colour, spans: impl Iterator<Item = Span>) -> Self {
        self.layers.push(Layer::new(mark, colour, spans.collect()));
        self
    }
}

/// The points of a line or a scatter.
pub fn pairs<'a>(xs: &[f64], ys: impl IntoIterator<Item = &'a f64>) -> Vec<(f64, f64)> {
    xs.iter().copied().zip(ys.into_iter().copied()).collect()
}
