//! The times that are known in advance to matter, with a grid or without.

use crate::ad::Tape;
use crate::dynamics::{InputRole, Inputs, Known, Landmarks, Timeline};
use crate::problem::unknowns::{Prescribed, Unknowns};

/// A window is searched in at least this many parts.
const FEWEST_PARTS: usize = 1024;

/// What a problem has that varies in time alone.
pub(crate) struct Signals<'a> {
    /// The model's function, and what each of its inputs is.
    pub function: &'a Tape,
    pub role: &'a dyn Fn(usize) -> InputRole,
    pub forcing: &'a Prescribed,
    pub unknowns: &'a Unknowns,
    /// Every parameter, with the unknown ones at their present values.
    pub parameters: &'a [f64],
    pub states: usize,
    pub readings: usize,
}

impl Signals<'_> {
    /// The landmarks of the model's function, and then those of the forcing.
    pub(crate) fn landmarks(&self, timeline: &Timeline) -> [Landmarks; 2] {
        let Self { forcing, parameters, states, .. } = *self;
        let window = timeline.start..timeline.end;
        let parts = FEWEST_PARTS.max(self.readings.min(64 * FEWEST_PARTS));
        let [mut own, mut of_forcing] = [Landmarks::default(), Landmarks::default()];
        own.add(self.function, self.role, window.clone(), parts);
        let role = |input: usize| match parameters.get(input) {
            Some(&value) if self.unknowns.varied.contains(&input) => InputRole::Unknown(value),
            Some(&value) => InputRole::Known(value),
            None => InputRole::Time,
        };
        for term in forcing.iter() {
            match &term.known {
                Known::Table(table) => of_forcing.switches.extend(table.corners()),
                Known::Formula(formula) => {
                    let tape = Tape::record(parameters.len() + 1, |inputs| {
                        let (parameters, time) = inputs.split_at(parameters.len());
                        let unread = vec![time[0]; states.max(forcing.len())];
                        vec![formula.at(&Inputs::new(&unread, &unread, parameters, time[0]))]
                    });
                    of_forcing.add(&tape, role, window.clone(), parts);
                }
            }
        }
        [own, of_forcing]
    }
}

/// The `timeline` with these times as `marks`. If its steps are under error control, so are all the `landmarks`.
/// Otherwise those only show up a step's errors.
pub(crate) fn with_marks(
    timeline: &Timeline,
    landmarks: &[Landmarks; 2],
    mut marks: Vec<f64>,
) -> Timeline {
    let [own, of_forcing] = landmarks;
    let together = Landmarks {
        switches: [&own.switches[..], &of_forcing.switches].concat(),
        features: [&own.features[..], &of_forcing.features].concat(),
        have_moving_features: own.have_moving_features || of_forcing.have_moving_features,
    };
    let mut features = together.all(timeline.span());
    if timeline.is_continuous {
        marks.append(&mut features);
    }
    marks.sort_by(f64::total_cmp);
    let mut marked = timeline.clone();
    marked.have_moving_features = together.have_moving_features;
    marked.marks = marks.into();
    marked.features = features.into();
    marked
}
