//! Where the windows of a cycle begin and end.

use std::ops::Range;

use super::settings::{Cycler, Method};
use crate::dynamics::TimeGrid;
use crate::problem::{Parts, Stretch};

/// Without a shift, a forecast past the data is cut into this many windows.
const FORECASTS: usize = 100;

/// Its bounds are nodes.
pub(crate) struct Window {
    /// How far back a smoother reaches.
    pub start: usize,
    /// The end of the window before.
    pub previous: usize,
    pub end: usize,
    /// The readings that no earlier window had.
    pub readings: Range<usize>,
}

impl Window {
    pub(crate) fn from(&self, node: usize) -> Stretch {
        Stretch { intervals: node..self.end, readings: self.readings.clone() }
    }
}

pub(super) fn lay_out(parts: Parts<'_>, settings: &Cycler) -> Vec<Window> {
    let times = parts.timeline.times();
    let last = parts.timeline.len();
    let method = settings.method;
    let slack =
        1e3 * TimeGrid::slack(parts.timeline.step, times[0].abs().max(times[last].abs()), false);
    let mut ends = match settings.shift.filter(|_| ![Method::Var3d, Method::Ekf].contains(&method))
    {
        Some(shift) => {
            let window_of =
                |node: usize| ((times[node] - times[0] - slack) / shift).ceil().max(1.0);
            Vec::from_iter((0..last).filter(|&node| window_of(node) < window_of(node + 1)))
        }
        None => {
            let stride = (last - parts.readings.last_node()).div_ceil(FORECASTS).max(1);
            parts
                .readings
                .iter()
                .map(|reading| reading.node)
                .chain((parts.readings.last_node()..last).step_by(stride))
                .collect()
        }
    };
    ends.push(last);
    ends.dedup();
    let mut windows = Vec::<Window>::new();
    for end in ends {
        let (previous, first) =
            windows.last().map_or((0, 0), |before| (before.end, before.readings.end));
        let readings = first..parts.readings.partition_point(|reading| reading.node <= end);
        let reach = |length: f64| times.partition_point(|&time| time < times[end] - length - slack);
        let start = match settings.length {
            _ if method == Method::Var3d => end,
            Some(length) if method.is_smoother() => parts.readings[readings.clone()]
                .first()
                .map_or(end, |reading| reading.node)
                .min(reach(length)),
            _ => previous,
        };
        windows.push(Window { start, previous, end, readings });
    }
    windows
}
