//! Gebbie and Hsieh (2017): a chaotic pendulum can be tracked if it can be controlled.

mod landscapes;
mod statistics;
mod tracking;
mod twin;

use super::Part;

pub const TITLE: &str = "Controllability, not chaos: Gebbie and Hsieh (2017)";

/// The figures come out in the paper's order.
pub(super) const PARTS: [Part; 10] = [
    Part { name: "divergence", run: tracking::divergence },
    Part { name: "the rugged cost", run: landscapes::rugged_cost },
    Part { name: "noise draws", run: statistics::methods },
    Part { name: "tracking", run: tracking::tracking },
    Part { name: "few and poor observations", run: tracking::few_and_poor },
    Part { name: "controls against observations", run: landscapes::controls_against_observations },
    Part { name: "a local minimum", run: landscapes::escape },
    Part { name: "the halved forcing", run: tracking::halved_forcing },
    Part { name: "the four regimes", run: landscapes::regimes },
    Part { name: "long windows", run: statistics::long_windows },
];
