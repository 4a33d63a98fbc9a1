//! A first guess from an ensemble smoother with perturbed observations (Evensen and van Leeuwen 2000).
//!
//! Its members sample the ways in which the path could go between two observations, where a
//! linearisation knows only one.
//!
//! It is not the smoother of `cycling`. That is an answer, so it keeps only the ends of windows, starts from the
//! priors, and fails with any member. A start needs every node, from any guess, and replaces members that fail.

use nalgebra::DVector;

use crate::error::{Error, Result, plain};
use crate::linalg::add_scaled;
use crate::problem::{Problem, Reading, Trajectory, drawn_forcing, path_through_data, path_with};
use crate::random::Normals;

const MEMBERS: usize = 100;
/// An observation updates the path over this many earlier gaps between observations.
const LAG: usize = 2;

#[derive(Clone)]
struct Member {
    /// The unknown initial values and parameters, then the states at the nodes that can still change.
    values: Vec<f64>,
    parameters: Vec<f64>,
    corrections: Vec<f64>,
}

pub(crate) fn path(problem: &Problem, seed: u64) -> Result<Trajectory<f64>> {
    let states = problem.state_count();
    let count = problem.unknowns.named.len();
    let mut normals = Normals::new(seed, 0);
    let mut members = first_members(problem, &mut normals);
    let mut settled = Vec::new();
    let mut stops = vec![0];
    for readings in problem.readings.chunk_by(|a, b| a.node == b.node) {
        let from = stops[stops.len() - 1];
        let to = readings[0].node;
        for member in members.iter_mut() {
            member.advance(problem, from..to, &mut normals);
        }
        let is_sound = |member: &Member| member.values.iter().all(|value| value.abs() < 1e100);
        let sound = Vec::from_iter((0..MEMBERS).filter(|&index| is_sound(&members[index])));
        if sound.is_empty() {
            return Err(Error::run(format!(
                "no member of the ensemble stays finite up to t = {}",
                plain(readings[0].time)
            )));
        }
        for index in (0..MEMBERS).filter(|index| !sound.contains(index)) {
            members[index] = members[sound[index % sound.len()]].clone();
        }
        for reading in readings.iter() {
            update(problem, &mut members, reading, &mut normals);
        }
        stops.push(to);
        let done = stops[stops.len().saturating_sub(LAG)] * states - settled.len();
        settled.extend((count..count + done).map(|index| mean(&members, index)));
        for member in members.iter_mut() {
            drop(member.values.drain(count..count + done));
        }
    }
    settled.extend((count..members[0].values.len()).map(|index| mean(&members, index)));
    let mut unknowns = problem.guess();
    for (index, value) in unknowns[..count].iter_mut().enumerate() {
        *value = mean(&members, index);
    }
    Ok(path_with(problem, unknowns, &settled))
}

fn mean(members: &[Member], index: usize) -> f64 {
    members.iter().map(|member| member.values[index]).sum::<f64>() / MEMBERS as f64
}

fn first_members(problem: &Problem, normals: &mut Normals) -> Vec<Member> {
    let rough = path_through_data(problem);
    let mut first = Trajectory::default();
    let errors = problem.unknowns.prior_errors(&rough.unknowns, Some(&rough.spreads()));
    let mut unknowns = problem.guess();
    let member = |_| {
        let changes = problem
            .unknowns
            .changes(&errors, &Vec::from_iter((0..errors.ncols()).map(|_| normals.next())));
        for (((value, named), centre), change) in
            unknowns.iter_mut().zip(&problem.unknowns.named).zip(&rough.unknowns).zip(&changes)
        {
            *value = named.clamp(match named.unknown.prior {
                None => centre + change,
                Some(_) if named.unknown.is_lognormal() => {
                    named.unknown.guess * (change / centre).exp()
                }
                Some(_) => named.unknown.guess + change,
            });
        }
        first.prepare(problem, &unknowns, 0);
        let values = [&unknowns[..problem.unknowns.named.len()], first.state(0)].concat();
        Member {
            values,
            parameters: first.parameters.clone(),
            corrections: vec![0.0; problem.corrections.columns],
        }
    };
    (0..MEMBERS).map(member).collect()
}

impl Member {
    fn state(&self, problem: &Problem) -> &[f64] {
        &self.values[self.values.len() - problem.state_count()..]
    }

    fn advance(
        &mut self,
        problem: &Problem,
        intervals: std::ops::Range<usize>,
        normals: &mut Normals,
    ) {
        let length = self.values.len();
        let mut state = self.state(problem).to_vec();
        let forcing = drawn_forcing(
            problem,
            intervals.clone(),
            &self.parameters,
            &mut self.corrections,
            || normals.next(),
        );
        self.values.resize(length + intervals.len() * state.len(), 0.0);
        let streams = [problem.timeline.rows(intervals.start), &forcing];
        problem.propagator.forward(
            intervals.len(),
            &mut state,
            &self.parameters,
            streams,
            &mut self.values[length..],
            &mut Vec::new(),
        );
    }
}

fn update(problem: &Problem, members: &mut [Member], reading: &Reading, normals: &mut Normals) {
    let series = &problem.readings.series[reading.series];
    let mut scratch = Vec::new();
    let predicted = members.iter().map(|member| {
        problem.observed[reading.series].value(
            member.state(problem),
            &member.parameters,
            reading.time,
            &mut scratch,
        )
    });
    let predicted = Vec::from_iter(predicted);
    // All the members of an angle are compared with the same turn of it.
    let turned = |value: f64| match series.period {
        Some(_) => series.misfit(reading, predicted[0]) + value - predicted[0],
        None => series.misfit(reading, value),
    };
    let misfits = DVector::from_iterator(MEMBERS, predicted.iter().copied().map(turned));
    let sd = members.iter().map(|member| series.level(&member.parameters).abs()).sum::<f64>()
        / MEMBERS as f64
        * reading.weight;
    let anomalies = misfits.add_scalar(-misfits.mean());
    let variance = anomalies.norm_squared() + (MEMBERS - 1) as f64 * sd * sd;
    if !variance.is_normal() {
        return;
    }
    let mut gain = vec![0.0; members[0].values.len()];
    for (member, anomaly) in members.iter().zip(&anomalies) {
        add_scaled(&mut gain, anomaly / variance, &member.values);
    }
    for (member, misfit) in members.iter_mut().zip(&misfits) {
        add_scaled(&mut member.values, sd * normals.next() - misfit, &gain);
        problem.unknowns.clamp(&mut member.values);
        problem
            .unknowns
            .varied
            .iter()
            .zip(&member.values[problem.unknowns.first_parameter()..])
            .for_each(|(&index, value)| member.parameters[index] = *value);
    }
}
