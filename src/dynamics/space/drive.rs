//! What a cell's rates read in time within one interval: the forcing, and the switches that are the same in
//! every cell.
//!
//! An interval is cut into pieces at those switches. The end of a piece may move with the unknown parameters p, and a
//! step has no slopes in its start or length. So the rates take that on: they are stretched by 1 + b·(p − p₀), and
//! read at a time that is shifted to match, where p₀ is a copy of p. That changes no value, and gives exact slopes.

use std::sync::Arc;

use super::cell_tape::{CellTape, Setting};
use crate::ad::{Operation, Tape, Traced};
use crate::dynamics::formula::{Known, TimeSeries};
use crate::dynamics::model::Inputs;

/// A piece keeps this share of the time's size clear of a switch, so that round-off leaves each stage on its side.
const CLEARANCE: f64 = 4.0 * f64::EPSILON;
/// A switch on a node belongs to the interval after it, which begins this many clearances early to see it.
const LEAD: f64 = 8.0;
const MOST_PIECES: usize = 10_000;

/// Its *scalars* are those of a [`FieldStep`](super::field_step::FieldStep). Those of a piece have more after the
/// forcing: the interval's start and the slope of each table, if there are tables, and then, if switches move, p₀, the
/// slope of the piece's start and b for each unknown parameter, and that start.
#[derive(Debug)]
pub(super) struct Drive {
    /// Each forcing, if it is evaluated at every stage.
    known: Vec<Known>,
    tables: Vec<Arc<TimeSeries>>,
    setting: Setting,
    /// From the scalars of a cell, without those of moving switches: each switch, and then what each is a switch of.
    switches: Option<Tape>,
    has_moving_switches: bool,
}

/// Where a piece begins or ends.
struct Cut {
    /// The last time before it and the first after.
    times: [f64; 2],
    /// Their slopes in the unknown parameters.
    slopes: Vec<f64>,
}

impl Drive {
    /// A map has no time within a step, and so is not `of_rates`.
    pub(super) fn new(
        rates: &CellTape,
        setting: &Setting,
        known: &[Known],
        of_rates: bool,
    ) -> Self {
        let table = |known: &Known| {
            if let Known::Table(table) = known { Some(Arc::clone(table)) } else { None }
        };
        let mut drive = Self {
            known: known.into(),
            tables: known.iter().filter_map(table).collect(),
            setting: setting.clone(),
            switches: None,
            has_moving_switches: false,
        };
        let tape = drive.rates(rates).tape;
        let time = rates.time_input();
        let is_local = tape.dependence(|input| input < time);
        let mut switches = tape.switches(|input| input == time);
        switches.retain(|&switch| !is_local[switch]);
        if switches.is_empty() || !of_rates {
            return drive;
        }
        let [inputs, _] = tape.sizes();
        let is_moved = tape.dependence(|input| input >= inputs - setting.varied.len());
        drive.has_moving_switches = switches.iter().any(|&switch| is_moved[switch]);
        drive.switches = Some(Tape::record(inputs - time, |scalars| {
            let mut arguments = Vec::new();
            let replay = tape.replay_with(
                &[&vec![Traced::from(0.0); time], scalars].concat(),
                |position, operation| {
                    match operation {
                        _ if !switches.contains(&position) => {}
                        Operation::Binary(_, a, b) => arguments.push(a - b),
                        Operation::Unary(_, x) => arguments.push(x),
                        Operation::Other => {}
                    }
                    None
                },
            );
            [replay.nodes(&switches), arguments].concat()
        }));
        drive
    }

    /// Whether an interval is one piece with the same scalars.
    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        self.tables.is_empty() && self.switches.is_none()
    }

    fn table_scalars(&self) -> usize {
        self.tables.len() + usize::from(!self.tables.is_empty())
    }

    /// The setting of a piece, in which its further scalars count as forcings.
    pub(super) fn setting(&self) -> Setting {
        let moving = if self.has_moving_switches { 3 * self.setting.varied.len() + 1 } else { 0 };
        Setting {
            forcings: self.setting.forcings + self.table_scalars() + moving,
            ..self.setting.clone()
        }
    }

    /// The `rates` in terms of the scalars of a piece.
    pub(super) fn rates(&self, rates: &CellTape) -> CellTape {
        let Setting { forcings, parameters, varied, fields, .. } = &self.setting;
        let local = rates.time_input();
        let tape = Tape::record(local + self.setting().scalars(), |inputs| {
            let mut time = inputs[local];
            let (held, rest) = inputs[local + 1..].split_at(*forcings);
            let (tables, rest) = rest.split_at(self.table_scalars());
            let (moving, unknown) = rest.split_at(rest.len() - varied.len());
            let mut stretch = Traced::from(1.0);
            for (&value, own) in unknown.iter().zip(moving.chunks_exact(3)) {
                let change = value - own[0];
                time += (own[1] + own[2] * (inputs[local] - moving[moving.len() - 1])) * change;
                stretch += own[2] * change;
            }

            let mut parameters =
                Vec::from_iter(parameters.iter().map(|&value| Traced::from(value)));
            varied.iter().zip(unknown).for_each(|(&index, &value)| parameters[index] = value);
            let mut slopes = tables.iter().skip(1);
            let mut forcing = held.to_vec();
            for (value, known) in forcing.iter_mut().zip(&self.known) {
                match known {
                    Known::Formula(formula) => {
                        *value =
                            formula.at(&Inputs::new(&vec![time; *fields], held, &parameters, time))
                    }
                    Known::Table(_) => {
                        *value +=
                            slopes.next().map_or(0.0.into(), |&slope| slope * (time - tables[0]))
                    }
                }
            }
            let rates = rates
                .tape
                .replay(&[&inputs[..local], &[time], &forcing, unknown].concat())
                .outputs();
            rates.into_iter().map(|rate| stretch * rate).collect()
        });
        rates.with_tape(tape)
    }

    /// The scalars of each piece of the interval that has these.
    pub(super) fn pieces(&self, scalars: &[f64]) -> Vec<Vec<f64>> {
        let [length, start] = [scalars[0], scalars[1]];
        let (head, tail) = scalars.split_at(2 + self.setting.forcings);
        let unknown = &tail[..self.setting.varied.len()];
        let mut head = head.to_vec();
        head.extend(self.tables.first().map(|_| start));
        head.extend(self.tables.iter().map(|table| table.reader().slope(start, length)));
        let Some(switches) = &self.switches else { return vec![[&head, tail].concat()] };

        let clearance = CLEARANCE * (start.abs() + length);
        let cuts = self.cuts(
            switches,
            &[&head[1..], unknown].concat(),
            start - LEAD * clearance,
            length,
            clearance,
        );
        let piece = |pair: &[Cut]| {
            let [from, to] = [pair[0].times[1] + clearance, pair[1].times[0] - clearance];
            let is_still = pair.iter().flat_map(|cut| &cut.slopes).all(|slope| *slope == 0.0);
            if is_still && to - from < 2.0 * LEAD * clearance && cuts.len() > 2 {
                return None;
            }
            // A piece of no length still has the slopes of its ends.
            let [from, length] =
                if to > from { [from, to - from] } else { [pair[0].times[1], 1e-3 * clearance] };
            let mut own = [&[length, from], &head[2..]].concat();
            for (index, &value) in unknown.iter().enumerate().filter(|_| self.has_moving_switches) {
                let stretch = (pair[1].slopes[index] - pair[0].slopes[index]) / length;
                own.extend([value, pair[0].slopes[index], stretch]);
            }
            own.extend(self.has_moving_switches.then_some(from));
            Some([&own, tail].concat())
        };
        let pieces = Vec::from_iter(cuts.windows(2).filter_map(piece));
        if pieces.is_empty() {
            Vec::from_iter(piece(&[still(start, unknown), still(start + length, unknown)]))
        } else {
            pieces
        }
    }

    /// The ends of an interval, and the switches between. A cell has these `scalars`, but for the time.
    fn cuts(
        &self,
        switches: &Tape,
        scalars: &[f64],
        start: f64,
        length: f64,
        clearance: f64,
    ) -> Vec<Cut> {
        let count = switches.sizes()[1] / 2;
        let unknown = &scalars[scalars.len() - self.setting.varied.len()..];
        let at = |time: f64| switches.replay(&[&[time], &scalars[1..]].concat());
        let first_flip = |sides: &[f64], time: f64| {
            let there = at(time).outputs();
            (0..count).find(|&own| there[own] != sides[own] && !there[own].is_nan())
        };
        let end = start + length;
        let mut cuts = vec![still(start, unknown)];
        let mut low = start;
        while cuts.len() < MOST_PIECES {
            let sides = at(low).outputs();
            let Some(mut switch) = first_flip(&sides, end) else { break };
            let mut high = end;
            while high - low > 0.5 * clearance {
                let middle = 0.5 * (low + high);
                match first_flip(&sides, middle) {
                    Some(own) => (switch, high) = (own, middle),
                    None => low = middle,
                }
            }
            let slopes = at(low).pull_back([(count + switch, 1.0)]);
            let moved = |slope: &f64| {
                if *slope == 0.0 || slopes[0] == 0.0 { 0.0 } else { -slope / slopes[0] }
            };
            cuts.push(Cut {
                times: [low, high],
                slopes: slopes[slopes.len() - unknown.len()..].iter().map(moved).collect(),
            });
            low = high;
        }
        cuts.push(still(end, unknown));
        cuts
    }
}

/// A cut that does not move with the `unknown` parameters.
fn still(time: f64, unknown: &[f64]) -> Cut {
    Cut { times: [time; 2], slopes: vec![0.0; unknown.len()] }
}
