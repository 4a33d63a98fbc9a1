//! From the initial fields as they are given to those at the first node: some are derived from others, some settle to
//! a steady state, and then the events of that moment happen.

use std::sync::Arc;

use super::FieldProblem;
use super::steps::ControlledRun;
use crate::ad::{Tape, Traced};
use crate::dynamics::{
    CellTape, FieldStep, Layout, Move, Scheme, Setting, Stepping, Timeline, Workspace,
};
use crate::error::Result;
use crate::problem::unknowns::{Prescribed, Settling, no_steady_state};

/// The run need only be accurate enough to end at the right equilibrium.
const SETTLING_ERROR: f64 = 1e-4;
const MOST_SETTLING_STEPS: usize = 3000;

#[derive(Debug, Default)]
pub(super) struct Opening {
    /// The map that derives initial fields from others and from the parameters, if any are.
    pub derivation: Option<FieldStep>,
    /// The fields that it sets.
    pub derived: Vec<usize>,
    pub rest: Option<Rest>,
}

/// The model with the time held, and with no rate for a field that is not steady.
#[derive(Debug)]
pub(super) struct Rest {
    rates: CellTape,
    step: Stepping,
    rule: Settling,
}

impl Rest {
    /// For a model with these `rates`, in which the `steady` fields are to come to rest.
    pub(super) fn new(
        rates: &CellTape,
        steady: Vec<usize>,
        forcing: &Prescribed,
        timeline: &Timeline,
        setting: &Setting,
        layout: &Arc<Layout>,
    ) -> Result<Self> {
        let rule = Settling::new(steady.clone(), layout.length, timeline);
        let held =
            [&[rule.time], &forcing.values(&setting.parameters, &[rule.time])[..setting.forcings]]
                .concat();
        // A map rests where its change does.
        let own =
            setting.record(|at| (0..setting.fields).map(|field| at.get(field, [0])).collect())?;
        let mut taps = [&rates.taps[..], &own.taps].concat();
        taps.sort_unstable();
        taps.dedup();
        let tape = Tape::record(taps.len() + rates.local_count() + setting.scalars(), |inputs| {
            let read = |tap| inputs[taps.binary_search(tap).unwrap_or(0)];
            let mut given = Vec::from_iter(
                rates.taps.iter().map(read).chain(inputs[taps.len()..].iter().copied()),
            );
            for (input, &value) in given[rates.time_input()..].iter_mut().zip(&held) {
                *input = value.into();
            }
            let rate = |(field, rate): (usize, Traced<'_>)| match (
                steady.contains(&field),
                timeline.is_map,
            ) {
                (false, _) => 0.0.into(),
                (true, false) => rate.rebound(),
                (true, true) => (rate.rebound() - read(&own.taps[field])) / timeline.step,
            };
            rates.tape.replay(&given).outputs().into_iter().enumerate().map(rate).collect()
        });
        let rates = CellTape { tape, taps, geometry: rates.geometry.clone() };
        let step = Stepping::new(
            &rates,
            setting,
            Some(Scheme::Rosenbrock),
            &[],
            Arc::clone(layout),
            Arc::default(),
        )?;
        Ok(Self { rates, step, rule })
    }
}

impl FieldProblem {
    /// The fields at the first node. It writes the lengths of the steps that they took to settle.
    pub(super) fn open(
        &self,
        scalars: &[f64],
        given: &[f64],
        settling: &mut Vec<f64>,
    ) -> Result<Vec<f64>> {
        settling.clear();
        if let Some(Rest { rates, step, rule }) = &self.opening.rest {
            let guess = self.derived(scalars, given);
            let mut run =
                ControlledRun::new(self, step, guess.clone(), SETTLING_ERROR, MOST_SETTLING_STEPS);
            let advance = |length: f64| {
                let scalars_of =
                    |start: f64, length: f64| [&[length, start], &scalars[2..]].concat();
                let has_arrived =
                    run.cross(0.0, length, scalars_of, |_, length| settling.push(length));
                if has_arrived { run.fields().to_vec() } else { vec![f64::NAN] }
            };
            let fastest = |fields: &[f64]| {
                rates.fastest_decay(self.mesh(), &scalars[1..], |field, cell| {
                    fields[self.layout.position(field, cell)]
                })
            };
            rule.run(&guess, advance, fastest)
                .map_err(|field| no_steady_state(&self.signature.states()[field]))?;
            return Ok(self.after_events(scalars, run.fields().to_vec()));
        }
        Ok(self.reopen(scalars, given, &[]))
    }

    /// The same by the same steps of `settling`, for fields that may be followed by changes in them.
    pub(super) fn reopen(&self, scalars: &[f64], given: &[f64], settling: &[f64]) -> Vec<f64> {
        self.after_events(scalars, self.settled(scalars, self.derived(scalars, given), settling))
    }

    /// The adjoint of that. A field that is derived keeps the slopes in what it was derived as.
    pub(super) fn pull_through_opening(
        &self,
        scalars: &[f64],
        given: &[f64],
        settling: &[f64],
        costate: &mut Vec<f64>,
        sums: &mut [f64],
    ) {
        let events = self.first_events(scalars);
        if !events.is_empty() {
            let settled = self.settled(scalars, self.derived(scalars, given), settling);
            self.step.reverse(&events, &settled, costate, sums, &mut Workspace::default());
        }
        if let Some(rest) = &self.opening.rest {
            let moves = settling_moves(rest, scalars, settling);
            rest.step.reverse(
                &moves,
                &self.derived(scalars, given),
                costate,
                sums,
                &mut Workspace::default(),
            );
        }
        if let Some(map) = &self.opening.derivation {
            let in_derived = costate.clone();
            map.backward(None, scalars, given, costate, sums, &mut Default::default());
            for field in &self.opening.derived {
                let own = field * self.layout.length..(field + 1) * self.layout.length;
                costate[own.clone()].copy_from_slice(&in_derived[own]);
            }
        }
    }

    fn derived(&self, scalars: &[f64], given: &[f64]) -> Vec<f64> {
        let mut derived = given.to_vec();
        if let Some(map) = &self.opening.derivation {
            map.forward(scalars, given, &mut derived, &mut Default::default());
        }
        derived
    }

    fn settled(&self, scalars: &[f64], fields: Vec<f64>, settling: &[f64]) -> Vec<f64> {
        match &self.opening.rest {
            Some(rest) => after(&rest.step, &settling_moves(rest, scalars, settling), fields),
            None => fields,
        }
    }

    fn first_events(&self, scalars: &[f64]) -> Vec<Move> {
        let start = self.timeline.start;
        self.step.events(scalars, self.step.jumps().events.just_before(start), start)
    }

    fn after_events(&self, scalars: &[f64], fields: Vec<f64>) -> Vec<f64> {
        after(&self.step, &self.first_events(scalars), fields)
    }
}

fn settling_moves(rest: &Rest, scalars: &[f64], lengths: &[f64]) -> Vec<Move> {
    lengths
        .iter()
        .flat_map(|&length| rest.step.pieces(&[&[length], &scalars[1..]].concat()))
        .collect()
}

fn after(step: &Stepping, moves: &[Move], mut fields: Vec<f64>) -> Vec<f64> {
    if !moves.is_empty() {
        step.make(moves, &fields.clone(), &mut fields, &mut Workspace::default());
    }
    fields
}
