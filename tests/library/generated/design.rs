//! A random linear-Gaussian problem, and its study file.
//!
//! It is drawn in units of order one. The study has each state shifted and scaled, and the time shifted.

use std::fmt::Write;

use costate::DMatrix;
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

pub const STEP: f64 = 0.25;

#[derive(Clone, Copy)]
pub enum Prior {
    Known,
    Flat,
    Sd(f64),
}

pub struct Reading {
    pub time: f64,
    /// The series, or on a grid the cell.
    pub series: usize,
    pub value: f64,
}

pub struct Design {
    pub has_grid: bool,
    pub is_map: bool,
    pub is_substituted: bool,
    /// The matrix of the map, or of the rates.
    pub matrix: DMatrix<f64>,
    /// How the parameter enters each state. The forcing enters the first.
    pub pushes: Vec<f64>,
    pub scales: Vec<f64>,
    pub offsets: Vec<f64>,
    pub epoch: f64,
    pub guesses: Vec<f64>,
    pub initial: Vec<Prior>,
    /// Its guess is 0.5.
    pub parameter: Prior,
    /// The sd of the forcing's corrections, and their knots if they have any.
    pub forcing: Option<(f64, Option<usize>)>,
    pub model_errors: Vec<f64>,
    /// A row for each series.
    pub observed: DMatrix<f64>,
    pub sd: Vec<f64>,
    /// Between the first two of each kind, or 0.
    pub prior_correlation: f64,
    pub error_correlation: f64,
    pub reading_correlation: f64,
    pub readings: Vec<Reading>,
    pub end: f64,
    /// For rates: whether the scheme is implicit, the time at which the parameter begins to push, and that of an event
    /// which halves the first state, or on a grid each, and adds the parameter.
    pub is_implicit: bool,
    pub onset: Option<f64>,
    pub event: Option<f64>,
    /// The times of the problem's steps and readings.
    pub nodes: Vec<f64>,
}

struct Dice(ChaCha8Rng);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.0).unwrap()
    }

    fn chance(&mut self, chance: f64) -> bool {
        self.0.random_bool(chance)
    }

    /// Up to this size, of either sign.
    fn about(&mut self, size: f64) -> f64 {
        self.0.random_range(-size..size)
    }

    /// One for each state or series. On a grid they are all alike.
    fn each<T: Copy>(&mut self, count: usize, are_alike: bool, choices: &[T]) -> Vec<T> {
        let first = self.pick(choices);
        (0..count).map(|_| if are_alike { first } else { self.pick(choices) }).collect()
    }
}

impl Design {
    pub fn draw(seed: u64, has_grid: bool) -> Self {
        let dice = &mut Dice(ChaCha8Rng::seed_from_u64(seed));
        let states = if has_grid { dice.pick(&[4, 5]) } else { dice.pick(&[1, 2, 3]) };
        let is_map = dice.chance(0.5);
        let mut matrix = DMatrix::from_fn(states, states, |_, _| dice.about(0.4));
        if has_grid {
            let [own, next] = [dice.about(0.3), dice.about(0.4)];
            matrix = DMatrix::from_fn(states, states, |i, j| {
                own * f64::from(i == j) + next * f64::from((i + 1) % states == j)
            });
        }
        matrix += DMatrix::identity(states, states) * if is_map { 0.7 } else { -0.2 };

        let priors = [
            Prior::Sd(1.0),
            Prior::Sd(1e-3),
            Prior::Sd(1e5),
            Prior::Sd(2.0),
            Prior::Known,
            Prior::Flat,
        ];
        let mut initial =
            dice.each(states, has_grid, if has_grid { &priors[..4] } else { &priors });
        if let Prior::Known = initial[0] {
            initial[0] = Prior::Sd(1.0);
        }
        let model_errors = dice.each(states, has_grid, &[0.0, 0.0, 0.02, 0.5]);
        let series = if has_grid { states } else { states.max(dice.pick(&[1, 2])) };
        let mut observed = DMatrix::identity(series, states);
        if !has_grid && (series > states || dice.chance(0.5)) {
            observed += DMatrix::from_fn(series, states, |_, _| dice.about(0.3));
        }
        let are_two = !has_grid && states > 1;
        let mut correlation =
            |is_possible: bool| if is_possible && dice.chance(0.5) { dice.about(0.9) } else { 0.0 };
        let prior_correlation =
            correlation(are_two && matches!(initial[..2], [Prior::Sd(_), Prior::Sd(_)]));
        let error_correlation = correlation(are_two && model_errors[0] * model_errors[1] > 0.0);
        let reading_correlation = correlation(!has_grid && series > 1);

        let mut time = dice.pick(&[0.0, STEP]);
        let mut readings = Vec::new();
        for row in 0..dice.pick(&[4, 6]) {
            for series in 0..series {
                // The first rows are whole, so that even flat priors leave nothing undetermined.
                if row < 2 || dice.chance(0.7) {
                    readings.push(Reading { time, series, value: dice.about(1.0) });
                }
            }
            time += STEP
                * if is_map { dice.pick(&[1.0, 2.0]) } else { dice.pick(&[1.0, 2.0, 0.375, 1.25]) };
        }
        let last = readings[readings.len() - 1].time;
        let knots = dice.pick(&[None, Some(1), Some(2)]);
        let forcing = (!has_grid && dice.chance(0.4)).then_some((0.7, knots));
        let has_forecast = forcing.is_none_or(|(_, knots)| knots.is_none()) && dice.chance(0.4);
        Self {
            is_substituted: last >= 3.0 * STEP
                && is_map
                && !has_grid
                && forcing.is_none()
                && !model_errors.contains(&0.0)
                && dice.chance(0.7),
            pushes: dice.each(states, has_grid, &[1.0, -0.5, 0.3]),
            scales: dice.each(states, has_grid, &[1.0, 1.0, 1e-7, 1e3, 1e9]),
            offsets: dice.each(states, has_grid, &[0.0, 0.0, 300.0]),
            epoch: dice.pick(&[0.0, -40.0, 1.7e9]),
            guesses: dice.each(states, has_grid, &[0.0, 1.0, -0.4]),
            parameter: dice.pick(&[
                Prior::Known,
                Prior::Known,
                Prior::Sd(1.0),
                Prior::Sd(1e4),
                Prior::Flat,
            ]),
            sd: dice.each(series, has_grid, &[1.0, 0.3, 0.05]),
            end: last + if has_forecast { 2.0 * STEP } else { 0.0 },
            nodes: Vec::new(),
            is_implicit: !is_map && dice.chance(0.3),
            onset: dice.pick(&[None, None, Some(0.25), Some(0.3125)]).filter(|_| !is_map),
            event: dice
                .pick(&[None, None, None, Some(0.0), Some(0.25), Some(0.1875)])
                .filter(|_| !is_map),
            has_grid,
            is_map,
            matrix,
            initial,
            forcing,
            model_errors,
            observed,
            prior_correlation,
            error_correlation,
            reading_correlation,
            readings,
        }
    }

    pub fn states(&self) -> usize {
        self.matrix.nrows()
    }

    pub fn is_proper(&self) -> bool {
        !self.initial.iter().chain([&self.parameter]).any(|prior| matches!(prior, Prior::Flat))
    }

    pub fn has_noise(&self) -> bool {
        self.forcing.is_some() || self.model_errors.iter().any(|sd| *sd > 0.0)
    }

    pub fn node_of(&self, reading: &Reading) -> usize {
        self.nodes.iter().position(|time| *time == reading.time).unwrap()
    }

    pub fn last_observed_node(&self) -> usize {
        self.node_of(&self.readings[self.readings.len() - 1])
    }

    /// A state's value as the study has it.
    pub fn dressed(&self, state: usize, value: f64) -> f64 {
        self.scales[state] * (self.offsets[state] + value)
    }

    /// The sum of the states in units of order one, each named by `name`, with these weights.
    fn sum<'a>(
        &self,
        weights: impl IntoIterator<Item = &'a f64>,
        name: impl Fn(usize) -> String,
    ) -> String {
        let terms = weights.into_iter().enumerate().filter(|(_, weight)| **weight != 0.0).map(
            |(state, weight)| {
                format!(
                    "({weight:?})*({}/{:?} - {:?})",
                    name(state),
                    self.scales[state],
                    self.offsets[state]
                )
            },
        );
        Vec::from_iter(terms).join(" + ")
    }

    fn equation(&self, state: usize) -> String {
        let name = |other: usize| {
            if self.has_grid { format!("x0[i+{other}]") } else { format!("x{other}") }
        };
        let forcing = if state == 0 && self.forcing.is_some() { " + f" } else { "" };
        let onset =
            self.onset.map_or(String::new(), |time| format!("*(t > {:?})", self.epoch + time));
        let own = format!(
            "{} + ({:?})*p{onset}{forcing}",
            self.sum(self.matrix.row(state), name),
            self.pushes[state]
        );
        let scale = self.scales[state];
        if self.is_map {
            format!("next(x{state}) = {scale:?}*({:?} + {own})", self.offsets[state])
        } else {
            format!("x{state}' = {scale:?}*({own})")
        }
    }

    pub fn study(&self) -> String {
        let named = if self.has_grid { 1 } else { self.states() };
        let equations = Vec::from_iter((0..named).map(|state| self.equation(state))).join("\n");
        let mut text =
            format!("model.equations = \"\"\"\n{equations}\n\"\"\"\nmodel.step = {STEP}\n");
        let mut line = |line: String| writeln!(text, "{line}").unwrap();
        line(format!("window = {{ start = {:?}, end = {:?} }}", self.epoch, self.epoch + self.end));
        let value = |prior: Prior, guess: f64, scale: f64| match prior {
            Prior::Known => format!("{guess:?}"),
            Prior::Flat => format!("{{ guess = {guess:?} }}"),
            Prior::Sd(sd) => format!("{{ guess = {guess:?}, sd = {:?} }}", sd * scale),
        };
        for state in 0..named {
            let scale = self.scales[state];
            line(format!(
                "initial.x{state} = {}",
                value(self.initial[state], self.dressed(state, self.guesses[state]), scale)
            ));
            line(format!("model_error.x{state} = {:?}", self.model_errors[state] * scale));
        }
        line(format!(
            "parameters.p = {}\nderived.tripled = '3*p + 1'",
            value(self.parameter, 0.5, 1.0)
        ));
        if let Some((sd, knots)) = self.forcing {
            let knots = knots.map_or(String::new(), |knots| format!(", knots = {knots}"));
            line(format!("forcing.f = {{ guess = 0, sd = {sd:?}{knots} }}"));
        }
        if self.has_grid {
            line(format!("model.grid.i = {}", self.states()));
        }
        if self.is_implicit {
            line("model.scheme = 'rosenbrock'".into());
        }
        if let Some(time) = self.event {
            let [scale, offset] = [self.scales[0], self.offsets[0]];
            line(format!("[[event]]\nat = [{:?}]", self.epoch + time));
            line(format!("set.x0 = '0.5*x0 + {scale:?}*(0.5*{offset:?} + p)'"));
        }
        if self.is_substituted {
            line("[substitution]".into());
        }
        text + &self.covariances() + &self.data()
    }

    fn covariances(&self) -> String {
        let prior_sd =
            |state: usize| if let Prior::Sd(sd) = self.initial[state] { sd } else { 0.0 };
        let kinds: [(_, _, _, &dyn Fn(usize) -> f64); 3] = [
            ("prior", "x", self.prior_correlation, &|state| prior_sd(state) * self.scales[state]),
            ("model_error", "x", self.error_correlation, &|state| {
                self.model_errors[state] * self.scales[state]
            }),
            ("observations", "y", self.reading_correlation, &|series| self.sd[series]),
        ];
        let mut text = String::new();
        for (kind, letter, correlation, sd) in kinds.into_iter().filter(|kind| kind.2 != 0.0) {
            let between = correlation * sd(0) * sd(1);
            let matrix = [[sd(0) * sd(0), between], [between, sd(1) * sd(1)]];
            writeln!(text, "[[covariance]]\nof = '{kind}'\nnames = ['{letter}0', '{letter}1']\nmatrix = {matrix:?}").unwrap();
        }
        text
    }

    fn data(&self) -> String {
        let mut text = String::from("[[data]]\ntime = 't'\n");
        let columns = if self.has_grid { 1 } else { self.sd.len() };
        for series in 0..columns {
            let of = self.sum(self.observed.row(series), |state| format!("x{state}"));
            let is_joint = series < 2 && self.reading_correlation != 0.0;
            let sd = if is_joint { String::new() } else { format!(", sd = {:?}", self.sd[series]) };
            writeln!(text, "observe.y{series} = {{ of = '{of}'{sd} }}").unwrap();
        }
        let names = Vec::from_iter((0..columns).map(|series| format!("y{series}"))).join(",");
        writeln!(text, "inline = '''\nt,{}{names}", if self.has_grid { "i," } else { "" }).unwrap();
        for row in self.readings.chunk_by(|a, b| a.time == b.time && !self.has_grid) {
            let mut cells = vec![String::new(); columns];
            for reading in row {
                cells[reading.series % columns] = format!("{:?}", reading.value);
            }
            let place = if self.has_grid { format!("{},", row[0].series) } else { String::new() };
            writeln!(text, "{:?},{place}{}", self.epoch + row[0].time, cells.join(",")).unwrap();
        }
        text + "'''\n"
    }
}
