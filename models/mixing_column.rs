//! A column of water whose mixing depends on its stratification, and so is chaotic.

use crate::{Inputs, Model, Scalar, Signature};

const LAYERS: usize = 4;

/// Four layers of temperature `T1`… and salinity `S1`…, from the top down, over a reservoir.
///
/// Each diffusivity switches with the Richardson number, under a shear that varies with a tide. It is
/// marked, so that a coupling of strength 1 prescribes it (Sugiura and others 2014). The parameters
/// `exchange` (0.08) and `salinity` (2.7) set the flux of salt at the surface. Changing either by 3% ends
/// the chaos.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct MixingColumn;

impl MixingColumn {
    /// The model.
    pub const fn new() -> Self {
        Self
    }

    pub(super) fn equations(&self) -> Vec<String> {
        let step = |name: char, layer: usize| {
            if layer < LAYERS {
                format!("({name}{layer} - {name}{})", layer + 1)
            } else {
                format!("{name}{layer}")
            }
        };
        let rates = [('T', "(1 - T1)"), ('S', "exchange*(salinity - S1)")].into_iter().flat_map(
            |(name, surface)| {
                (1..=LAYERS).map(move |layer| {
                    let above = if layer == 1 {
                        surface.into()
                    } else {
                        format!("k{}*{}", layer - 1, step(name, layer - 1))
                    };
                    format!("{name}{layer}' = {above} - k{layer}*{}", step(name, layer))
                })
            },
        );
        let diffusivities = (1..=LAYERS).map(|layer| {
            format!(
                "k{layer} = damp(1.1 - tanh((({} - {})/(0.1*(1 + 0.5*sin(8*t))) - 0.25)/0.05))",
                step('T', layer),
                step('S', layer)
            )
        });
        rates.chain(diffusivities).collect()
    }
}

impl Model for MixingColumn {
    fn signature(&self) -> Signature {
        let states = ['T', 'S']
            .into_iter()
            .flat_map(|name| (1..=LAYERS).map(move |layer| format!("{name}{layer}")));
        Signature::rate(states).with_parameters(["exchange", "salinity"]).with_defaults([0.08, 2.7])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        let step = |state: usize| {
            if (state + 1).is_multiple_of(LAYERS) {
                at.state[state]
            } else {
                at.state[state] - at.state[state + 1]
            }
        };
        let shear = 0.1 * (1.0 + 0.5 * (8.0 * at.time).sin());
        let mut fluxes =
            [1.0 - at.state[0], at.parameters[0] * (at.parameters[1] - at.state[LAYERS])];
        for layer in 0..LAYERS {
            let richardson = (step(layer) - step(LAYERS + layer)) / shear;
            let diffusivity = (1.1 - ((richardson - 0.25) / 0.05).tanh()).damped(1.0);
            for (flux, state) in fluxes.iter_mut().zip([layer, LAYERS + layer]) {
                rate[state] = std::mem::replace(flux, diffusivity * step(state)) - *flux;
            }
        }
    }
}
