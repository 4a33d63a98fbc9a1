//! The tapes and kernels of a step itself, which all its derivatives share.

use std::borrow::Cow;
use std::sync::OnceLock;

use crate::ad::{Kernel, Shape, Tape};
use crate::dynamics::model::{Inputs, Signature};
use crate::dynamics::time::pieces::{Rates, Tapes};
use crate::dynamics::time::recipe::{Recipe, Sizes};
use crate::dynamics::time::schemes::{Scheme, Stepper};
use crate::error::{Error, Result};

pub(crate) struct Recording {
    pub recipe: Recipe,
    pub signature: Signature,
    pub sizes: Sizes,
    /// The model's own function, from the inputs of a step.
    pub function: Tape,
    /// Unless the step is the scheme and the model's function alone.
    pub tapes: Option<Tapes>,
    /// Whether some intervals may need more than one explicit step.
    pub is_walked: bool,
    step: OnceLock<Tape>,
    forward: OnceLock<Kernel>,
    separate: OnceLock<Kernel>,
}

impl Recording {
    pub(crate) fn new(mut recipe: Recipe) -> Result<Self> {
        let signature = recipe.model.names();
        signature.validate()?;
        recipe.scheme = recipe.scheme.filter(|_| !signature.is_map());
        let sizes = Sizes {
            states: signature.states().len(),
            forcing: signature.forcing().len() + recipe.pushes.len(),
            parameters: signature.parameters().len() + recipe.extras.len(),
            tables: recipe.tables().count(),
        };
        let function = bare_step(&recipe, &signature, sizes, None);
        if let Some(state) = function.first_nan_output() {
            let name = &signature.states()[state];
            return Err(Error::input(format!("the equation for `{name}` is NaN or was never set")));
        }
        let is_bare = recipe.scheme != Some(Scheme::Rosenbrock)
            && recipe.events.is_empty()
            && (recipe.continuous.is_none() || sizes.forcing == 0)
            && function
                .switches(|input| input < sizes.states || input == sizes.start_input())
                .is_empty()
            && function.roots(|input| input < sizes.states).is_empty();
        let mut is_walked = false;
        let tapes = recipe.scheme.filter(|_| !is_bare).map(|scheme| {
            let rates = Rates::new(&recipe, &signature, sizes);
            is_walked = scheme == Scheme::Rosenbrock
                || rates.needs_watching()
                || !recipe.events.is_empty()
                || sizes.tables > 0;
            Tapes::new(rates, recipe.clone(), scheme)
        });
        Ok(Self {
            recipe,
            signature,
            sizes,
            function,
            tapes,
            is_walked,
            step: OnceLock::new(),
            forward: OnceLock::new(),
            separate: OnceLock::new(),
        })
    }

    /// The tapes of its pieces, for a step that has needed none.
    pub(crate) fn walkable(&self) -> Tapes {
        let rates = Rates::new(&self.recipe, &self.signature, self.sizes);
        Tapes::new(rates, self.recipe.clone(), self.recipe.scheme.unwrap_or_default())
    }

    /// One explicit step over a whole interval.
    pub(crate) fn step(&self) -> &Tape {
        self.step.get_or_init(|| match &self.tapes {
            Some(tapes) => tapes.whole_step(false),
            None => bare_step(&self.recipe, &self.signature, self.sizes, self.recipe.scheme),
        })
    }

    /// The same, but NaN where the interval needs more.
    pub(crate) fn watched_step(&self) -> Cow<'_, Tape> {
        match &self.tapes {
            Some(tapes) if self.is_walked => Cow::Owned(tapes.whole_step(true)),
            _ => Cow::Borrowed(self.step()),
        }
    }

    /// Watched steps, one after another.
    #[inline]
    pub(crate) fn forward(&self) -> &Kernel {
        self.forward.get_or_init(|| {
            let Sizes { states, forcing, parameters, .. } = self.sizes;
            let streams = [self.sizes.interval_width(), forcing, 0];
            let shape = Shape { carry: states, fixed: parameters, streams, is_adjoint: false };
            let step = self.watched_step();
            Kernel::record(shape, |parts| step.replay(&parts.concat()).outputs().repeat(2))
        })
    }

    /// Watched steps, each from its own state.
    pub(crate) fn separate(&self) -> &Kernel {
        self.separate.get_or_init(|| {
            let step = self.watched_step();
            Kernel::record(self.shape(0, false), |[_, parameters, interval, forcing, state]| {
                step.replay(&[state, parameters, interval, forcing].concat()).outputs()
            })
        })
    }

    /// That of a kernel whose streams are the intervals, the forcing and the states.
    pub(crate) fn shape(&self, carry: usize, is_adjoint: bool) -> Shape {
        let Sizes { states, forcing, parameters, .. } = self.sizes;
        let streams = [self.sizes.interval_width(), forcing, states];
        Shape { carry, fixed: parameters, streams, is_adjoint }
    }
}

/// An explicit step of the model's own function or, without a `scheme`, that function.
fn bare_step(recipe: &Recipe, signature: &Signature, sizes: Sizes, scheme: Option<Scheme>) -> Tape {
    Tape::record(sizes.inputs(), |inputs| {
        let at = Inputs::new(
            &inputs[..sizes.states],
            &inputs[sizes.forcing_inputs()],
            &inputs[sizes.states..][..signature.parameters().len()],
            inputs[sizes.start_input()],
        );
        let tableau = scheme.and_then(Scheme::tableau);
        let mut stepper = Stepper::new(&*recipe.model, tableau, sizes.states, &recipe.pushes);
        stepper.step(&at, inputs[sizes.length_input()]).to_vec()
    })
}
