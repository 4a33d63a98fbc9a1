//! Gebbie and Hsieh (2017): a chaotic pendulum can be tracked if it can be controlled.

mod landscapes;
mod statistics;
mod tracking;
mod twin;

use super::Part;

pub const TITLE: &str = "Controllability, not chaos: Gebbie and Hsieh (2017)";

/// The figures come out in the paper's order.
pub(super) const PARTS: [Part; 10] = [
    ("divergence", tracking::divergence),
    ("the rugged cost", landscapes::rugged_cost),
    ("noise draws", statistics::methods),
    ("tracking", tracking::tracking),
    ("few and poor observations", tracking::few_and_poor),
    ("controls against observations", landscapes::controls_against_observations),
    ("a local minimum", landscapes::escape),
    ("the halved forcing", tracking::halved_forcing),
    ("the four regimes", landscapes::regimes),
    ("long windows", statistics::long_windows),
];
