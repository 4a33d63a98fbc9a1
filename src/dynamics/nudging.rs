//! A model that is pulled toward its data, by gains that vary in time (Abarbanel and others 2010).

use std::sync::Arc;

use super::model::{AnyModel, Evaluate, Inputs, Signature};
use crate::ad::{Dual, Traced};

/// Each nudged state has two more forcings: its data, and its gain.
pub(crate) struct Nudged {
    pub model: Arc<dyn AnyModel>,
    pub states: Vec<usize>,
    pub is_map: bool,
}

impl Nudged {
    fn evaluate<S: Evaluate>(&self, at: &Inputs<S>, out: &mut [S]) {
        let (forcing, own) = at.forcing.split_at(at.forcing.len() - 2 * self.states.len());
        S::evaluate(&*self.model, &Inputs { forcing, ..*at }, out);
        for (&state, &[data, gain]) in self.states.iter().zip(own.as_chunks().0) {
            out[state] += gain * (data - if self.is_map { out[state] } else { at.state[state] });
        }
    }
}

impl AnyModel for Nudged {
    fn names(&self) -> Signature {
        let own = self.model.names();
        let more = self.states.iter().flat_map(|&state| {
            ["data for", "gain on"].map(|what| format!("{what} {}", own.states()[state]))
        });
        let forcing = Vec::from_iter(own.forcing().iter().cloned().chain(more));
        own.with_forcing(forcing)
    }

    fn plain(&self, at: &Inputs<f64>, out: &mut [f64]) {
        self.evaluate(at, out);
    }

    fn dual(&self, at: &Inputs<Dual>, out: &mut [Dual]) {
        self.evaluate(at, out);
    }

    fn traced<'a>(&self, at: &Inputs<Traced<'a>>, out: &mut [Traced<'a>]) {
        self.evaluate(at, out);
    }
}
