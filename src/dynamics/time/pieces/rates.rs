//! A model's rates within one interval, with its switches held and its roots kept in their domain.

use super::layers::Layers;
use crate::ad::{Binary, Jump, Operation, Scalar, Tape, Traced, Unary};
use crate::dynamics::formula::Known;
use crate::dynamics::model::{Inputs, Signature};
use crate::dynamics::time::recipe::{Recipe, Sizes};
use crate::dynamics::time::schemes::add_pushes;

/// A comparison, a sign or a floor of something that can change within an interval.
#[derive(Clone, Copy)]
pub(super) struct Switch {
    pub position: usize,
    pub jump: Jump,
    /// Whether its times are the same in every run.
    pub is_fixed: bool,
}

/// What happens at a root or a power whose base is not positive.
#[derive(Clone, Copy)]
pub(super) enum Roots {
    /// The base counts as zero.
    Clamped,
    /// The same, but this one is left as it is.
    ClampedBut(usize),
    /// The same, and this one's base is zero whatever its sign.
    Zeroed(usize),
}

pub(crate) struct Rates {
    pub(super) sizes: Sizes,
    /// From the state, the parameters, the time and the [`drive`](Self::drive), to the rates and then the
    /// condition of each conditional event.
    pub(crate) tape: Tape,
    /// From a step's inputs, to that drive.
    drive: Tape,
    pub(super) switches: Vec<Switch>,
    /// The positions of the roots and powers that the state could take out of their domain.
    pub(super) roots: Vec<usize>,
    pub(super) layers: Option<Layers>,
}

/// All that one evaluation shows.
pub(super) struct Evaluation<S> {
    pub rates: Vec<S>,
    pub conditions: Vec<S>,
    /// For each switch, what it is a switch of. A comparison's changes sign where it jumps.
    pub arguments: Vec<S>,
    /// What each switch would be if it were not held.
    pub sides: Vec<S>,
    /// The base of each root, or 1 where its exponent is whole.
    pub bases: Vec<S>,
}

impl Rates {
    pub(crate) fn new(recipe: &Recipe, signature: &Signature, sizes: Sizes) -> Self {
        let Sizes { states, forcing, tables, .. } = sizes;
        let time = sizes.start_input();
        let tape = Tape::record(time + 2 + tables + forcing, |inputs| {
            rates_and_conditions(recipe, signature, sizes, inputs)
        });
        let is_variable = tape.dependence(|input| {
            input < states
                || input > time
                || (input < time && !recipe.fixed.contains(&(input - states)))
        });
        // An event must see a time pass once and for all, whichever interval that falls in.
        let may_be_fixed = !recipe.events.has_conditions();
        let switches = tape.switches(|input| input < states || input == time);
        let switch = |position: usize| {
            let is_fixed = may_be_fixed && !is_variable[position];
            Some(Switch { position, jump: tape.jump(position)?, is_fixed })
        };
        Self {
            sizes,
            drive: Tape::record(sizes.inputs(), |inputs| drive(recipe, signature, sizes, inputs)),
            switches: switches.into_iter().filter_map(switch).collect(),
            layers: Layers::of(&tape, states),
            roots: tape.roots(|input| input < states),
            tape,
        }
    }

    /// Whether a step may have to stop on the way.
    pub(crate) fn needs_watching(&self) -> bool {
        !(self.switches.is_empty() && self.roots.is_empty())
    }

    /// The tape's inputs at the start of a step with these.
    pub(crate) fn inputs<S: Scalar>(&self, step: &[S]) -> Vec<S> {
        [&step[..=self.sizes.start_input()], &self.drive.replay(step).outputs()].concat()
    }

    /// `hold` gives the value of each switch that is held.
    pub(super) fn evaluate<S: Scalar>(
        &self,
        inputs: &[S],
        hold: impl Fn(usize) -> Option<S>,
        roots: Roots,
    ) -> Evaluation<S> {
        let [mut arguments, mut sides, mut bases] = [(); 3].map(|()| Vec::new());
        let replay = self.tape.replay_with(inputs, |position, operation| {
            let switch = sides.len();
            if self.switches.get(switch).is_some_and(|own| own.position == position) {
                let (argument, side) = match operation {
                    Operation::Unary(op, x) => (x, S::unary(op, x)),
                    Operation::Binary(op, a, b) => (a - b, S::binary(op, a, b)),
                    Operation::Other => return None,
                };
                arguments.push(argument);
                sides.push(side);
                return hold(switch);
            }
            let root = bases.len();
            self.roots.get(root).filter(|own| **own == position)?;
            let (base, exponent) = match operation {
                Operation::Binary(_, base, exponent) => (base, Some(exponent)),
                Operation::Unary(_, base) => (base, None),
                Operation::Other => return None,
            };
            let tested = exponent.map_or(base, |own| own.floor().equals(own).select(1.0, base));
            bases.push(tested);
            let base = match roots {
                Roots::ClampedBut(own) if own == root => base,
                Roots::Zeroed(own) if own == root => S::from(0.0),
                _ => tested.at_most(0.0).select(0.0, base),
            };
            Some(exponent.map_or_else(
                || S::unary(Unary::Sqrt, base),
                |own| S::binary(Binary::Pow, base, own),
            ))
        });
        let mut rates = replay.outputs();
        let conditions = rates.split_off(self.sizes.states);
        Evaluation { rates, conditions, arguments, sides, bases }
    }

    /// The rates alone, from the tape's inputs and then, if they are `held`, the value of each switch.
    pub(super) fn for_stages(&self, is_held: bool) -> Tape {
        let [count, _] = self.tape.sizes();
        Tape::record(count + self.switches.len(), |inputs| {
            self.evaluate(inputs, |switch| is_held.then(|| inputs[count + switch]), Roots::Clamped)
                .rates
        })
    }
}

/// What stays the same through an interval: its start, the slope of each table, what is added to the known part of
/// each forcing, and the rate of each push.
fn drive<'a>(
    recipe: &Recipe,
    signature: &Signature,
    sizes: Sizes,
    inputs: &[Traced<'a>],
) -> Vec<Traced<'a>> {
    let start = inputs[sizes.start_input()];
    let length = inputs[sizes.length_input()];
    let mut forcing = inputs[sizes.forcing_inputs()].to_vec();
    let (own, pushes) = forcing.split_at_mut(signature.forcing().len());
    let at = Inputs::new(
        &inputs[..sizes.states],
        &inputs[sizes.forcing_inputs()],
        &inputs[sizes.parameter_inputs()],
        start,
    );
    for (value, known) in own.iter_mut().zip(recipe.known()) {
        if let Known::Formula(formula) = known {
            *value -= formula.at(&at);
        }
    }
    for push in pushes {
        *push /= length;
    }
    [&[start], &inputs[sizes.length_input() + 1..][..sizes.tables], &forcing].concat()
}

fn rates_and_conditions<'a>(
    recipe: &Recipe,
    signature: &Signature,
    sizes: Sizes,
    inputs: &[Traced<'a>],
) -> Vec<Traced<'a>> {
    let state = &inputs[..sizes.states];
    let parameters = &inputs[sizes.parameter_inputs()];
    let (moment, drive) = inputs.split_at(sizes.start_input() + 1);
    let time = moment[sizes.start_input()];
    let (slopes, added) = drive[1..].split_at(sizes.tables);
    let (added, pushes) = added.split_at(signature.forcing().len());

    let mut slopes = slopes.iter();
    let mut forcing = added.to_vec();
    for (value, known) in forcing.iter_mut().zip(recipe.known()) {
        match known {
            Known::Formula(formula) => {
                *value += formula.at(&Inputs::new(state, added, parameters, time))
            }
            Known::Table(_) => {
                *value += slopes.next().map_or(0.0.into(), |&slope| slope * (time - drive[0]))
            }
        }
    }
    let mut outputs = vec![Traced::from(f64::NAN); sizes.states];
    let own = &parameters[..signature.parameters().len()];
    recipe.model.traced(&Inputs::new(state, &forcing, own, time), &mut outputs);
    if recipe.continuous.is_some() {
        add_pushes(&recipe.pushes, pushes, &mut outputs);
    }
    for conditional in &recipe.events.conditional {
        outputs.extend(conditional.condition.replay(moment).outputs());
    }
    outputs
}
