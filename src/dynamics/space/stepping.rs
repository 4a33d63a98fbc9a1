//! One interval of some fields by any scheme: its pieces, and then the events at its end.

use std::sync::Arc;

use super::cell_tape::{CellTape, Setting};
use super::drive::Drive;
use super::field_step::{self, FieldStep};
use super::implicit::{self, ImplicitStep};
use super::layout::Layout;
use crate::dynamics::formula::Known;
use crate::dynamics::time::{Events, Scheme};
use crate::error::Result;

/// Its scalars and its fields are as those of a [`FieldStep`].
#[derive(Debug)]
pub(crate) struct Stepping {
    step: AnyStep,
    drive: Drive,
    jumps: Arc<Jumps>,
    /// The values in the fields, ghosts included.
    size: usize,
}

#[derive(Debug)]
enum AnyStep {
    Explicit(Box<FieldStep>),
    Implicit(Box<ImplicitStep>),
}

/// Events at known times.
#[derive(Debug, Default)]
pub(crate) struct Jumps {
    pub events: Events,
    /// For each, the map of the fields.
    pub maps: Vec<FieldStep>,
}

/// What the steps of one [`Stepping`] work in, kept for reuse.
#[derive(Debug, Default)]
pub(crate) struct Workspace {
    explicit: field_step::Workspace,
    implicit: implicit::Stages,
}

impl Workspace {
    /// The errors of the last implicit step, cell after cell with the fields of a cell together.
    pub(crate) fn errors(&self) -> &[f64] {
        self.implicit.errors()
    }
}

/// A part of an interval.
pub(crate) struct Move {
    /// Unless it is a piece.
    event: Option<usize>,
    scalars: Vec<f64>,
}

impl Stepping {
    /// If the forcing is `known`, it is evaluated at every stage.
    pub(crate) fn new(
        rates: &CellTape,
        setting: &Setting,
        scheme: Option<Scheme>,
        known: &[Known],
        layout: Arc<Layout>,
        jumps: Arc<Jumps>,
    ) -> Result<Self> {
        let size = setting.fields * layout.length;
        let drive = Drive::new(rates, setting, known, scheme.is_some());
        let rates = drive.rates(rates);
        let step = if scheme == Some(Scheme::Rosenbrock) {
            AnyStep::Implicit(ImplicitStep::new(&rates, &drive.setting(), layout)?.into())
        } else {
            AnyStep::Explicit(FieldStep::new(&rates, &drive.setting(), scheme, layout).into())
        };
        Ok(Self { step, drive, jumps, size })
    }

    pub(crate) fn jumps(&self) -> &Arc<Jumps> {
        &self.jumps
    }

    /// Whether a step is shared out among threads.
    pub(crate) fn is_parallel(&self) -> bool {
        matches!(&self.step, AnyStep::Explicit(step) if step.is_parallel())
    }

    /// About how many explicit steps take as long as one of its own.
    pub(crate) fn relative_work(&self) -> usize {
        match &self.step {
            AnyStep::Explicit(_) => 1,
            AnyStep::Implicit(step) => step.relative_work(),
        }
    }

    /// The one explicit step that every interval is, if it is.
    #[inline]
    fn plain(&self) -> Option<&FieldStep> {
        match &self.step {
            AnyStep::Explicit(step) if self.drive.is_plain() && self.jumps.maps.is_empty() => {
                Some(step)
            }
            _ => None,
        }
    }

    /// The pieces of the interval with these `scalars`.
    pub(crate) fn pieces(&self, scalars: &[f64]) -> Vec<Move> {
        self.drive
            .pieces(scalars)
            .into_iter()
            .map(|scalars| Move { event: None, scalars })
            .collect()
    }

    /// The events after `start`, up to and including `end`, which all count as happening at that.
    pub(crate) fn events(&self, scalars: &[f64], start: f64, end: f64) -> Vec<Move> {
        let at_end = |event: usize| Move {
            event: Some(event),
            scalars: [&[0.0, end], &scalars[2..]].concat(),
        };
        self.jumps.events.due(start, end).map(at_end).collect()
    }

    fn moves(&self, scalars: &[f64]) -> Vec<Move> {
        let mut moves = self.pieces(scalars);
        moves.extend(self.events(scalars, scalars[1], scalars[1] + scalars[0]));
        moves
    }

    /// Steps the fields, or the fields and their changes.
    #[inline]
    pub(crate) fn forward(
        &self,
        scalars: &[f64],
        from: &[f64],
        to: &mut [f64],
        workspace: &mut Workspace,
    ) {
        match self.plain() {
            Some(step) => step.forward(scalars, from, to, &mut workspace.explicit),
            None => self.make(&self.moves(scalars), from, to, workspace),
        }
    }

    /// Steps the fields, and may keep the stages for the adjoint of the step with this `number`.
    #[inline]
    pub(crate) fn forward_keeping(
        &self,
        number: usize,
        scalars: &[f64],
        from: &[f64],
        to: &mut [f64],
        workspace: &mut Workspace,
    ) {
        match self.plain() {
            Some(step) => step.forward_keeping(number, scalars, from, to, &mut workspace.explicit),
            None => self.forward(scalars, from, to, workspace),
        }
    }

    /// As [`FieldStep::backward`].
    #[inline]
    pub(crate) fn backward(
        &self,
        number: Option<usize>,
        scalars: &[f64],
        from: &[f64],
        costate: &mut Vec<f64>,
        sums: &mut [f64],
        workspace: &mut Workspace,
    ) {
        match self.plain() {
            Some(step) => {
                step.backward(number, scalars, from, costate, sums, &mut workspace.explicit)
            }
            None => self.reverse(&self.moves(scalars), from, costate, sums, workspace),
        }
    }

    /// Makes some `moves`, one after another.
    pub(crate) fn make(
        &self,
        moves: &[Move],
        from: &[f64],
        to: &mut [f64],
        workspace: &mut Workspace,
    ) {
        let Some((Move { event, scalars }, later)) = moves.split_first() else {
            return to.copy_from_slice(from);
        };
        match (event, &self.step) {
            (Some(event), _) => {
                self.jumps.maps[*event].forward(scalars, from, to, &mut Default::default())
            }
            (None, AnyStep::Explicit(step)) => {
                step.forward(scalars, from, to, &mut workspace.explicit)
            }
            (None, AnyStep::Implicit(step)) => {
                step.forward(scalars, from, to, &mut workspace.implicit)
            }
        }
        for one in later.chunks(1) {
            let reached = to.to_vec();
            self.make(one, &reached, to, workspace);
        }
    }

    /// The adjoint of those.
    pub(crate) fn reverse(
        &self,
        moves: &[Move],
        from: &[f64],
        costate: &mut Vec<f64>,
        sums: &mut [f64],
        workspace: &mut Workspace,
    ) {
        let mut later: Vec<Vec<f64>> = Vec::new();
        for one in moves.chunks(1).take(moves.len().saturating_sub(1)) {
            let mut next = vec![0.0; self.size];
            self.make(one, later.last().map_or(from, |last| last), &mut next, workspace);
            later.push(next);
        }
        for (index, Move { event, scalars }) in moves.iter().enumerate().rev() {
            let from = index.checked_sub(1).map_or(from, |before| &later[before]);
            match (event, &self.step) {
                (Some(event), _) => self.jumps.maps[*event].backward(
                    None,
                    scalars,
                    from,
                    costate,
                    sums,
                    &mut Default::default(),
                ),
                (None, AnyStep::Explicit(step)) => {
                    step.backward(None, scalars, from, costate, sums, &mut workspace.explicit)
                }
                (None, AnyStep::Implicit(step)) => {
                    step.backward(scalars, from, costate, sums, &mut workspace.implicit)
                }
            }
        }
    }
}
