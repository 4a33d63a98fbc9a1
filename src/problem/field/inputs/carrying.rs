//! How a problem carries its parameters and forcings that are fields, and sets the forcings at each node.

use std::ops::Range;
use std::sync::Arc;

use super::forcing::FieldForcing;
use super::series::FieldSeries;
use crate::ad::{Tape, Traced};
use crate::dynamics::{
    Carried, CarriedForcing, CarriedFormula, Layout, Mesh, Setting, Signature, Timeline,
};
use crate::error::{Error, Result, Subject};
use crate::problem::description::ByName;
use crate::problem::field::correlation::FieldCovariance;
use crate::problem::field::{Field, FieldProblem};
use crate::problem::quantity::CellFormula;

/// The most values in the corrections of one forcing.
const MOST_CORRECTIONS: usize = 1 << 28;

/// When the corrections of a forcing stand.
#[derive(Clone, Copy, Debug)]
enum Spacing {
    Constant,
    /// Knots from the window's start, joined by straight lines.
    Knots {
        start: f64,
        apart: f64,
    },
    Steps {
        start: f64,
        length: f64,
    },
}

#[derive(Debug)]
struct Driven {
    name: String,
    carried: CarriedForcing,
    series: Option<Arc<FieldSeries>>,
    spacing: Spacing,
    /// Its corrections, among the problem's unknown fields.
    corrections: Range<usize>,
}

impl Driven {
    /// The corrections that count at a time, with their weights.
    fn corrections_at(&self, time: f64) -> impl Iterator<Item = (usize, f64)> {
        let position = match self.spacing {
            Spacing::Constant => 0.0,
            Spacing::Knots { start, apart } => (time - start) / apart,
            Spacing::Steps { start, length } => ((time - start) / length + 1e-6).floor(),
        };
        let position = position.min(self.corrections.len() as f64 - 1.0).max(0.0);
        let first = self.corrections.start + position as usize;
        let both = [(first, 1.0 - position.fract()), (first + 1, position.fract())];
        both.into_iter().filter(|(own, weight)| *weight != 0.0 && self.corrections.contains(own))
    }
}

/// The parameters and forcings of a problem that are fields.
#[derive(Debug, Default)]
pub(in crate::problem::field) struct FieldInputs {
    /// Those of the model's own fields, the parameters, the forcings and their slopes.
    pub names: Vec<String>,
    driven: Vec<Driven>,
}

/// What the fields are laid out for.
pub(in crate::problem::field) struct Frame<'a> {
    pub signature: &'a Signature,
    /// The name of every parameter.
    pub parameters: &'a [String],
    pub timeline: &'a Timeline,
    /// The time of the last observation, or else the window's end.
    pub last_time: f64,
}

impl FieldInputs {
    /// Gives the `setting`, which as yet has only the model's own fields, those that it carries.
    pub(in crate::problem::field) fn new(
        parameter_fields: &ByName<Field>,
        forcing_fields: &ByName<FieldForcing>,
        frame: &Frame<'_>,
        setting: &mut Setting,
    ) -> Result<Self> {
        let Frame { signature, timeline, .. } = frame;
        let mut names = signature.states().to_vec();
        let mut add = |name: String| {
            names.push(name);
            names.len() - 1
        };
        let mut carried =
            Carried { shifts_forcing: setting.carried.shifts_forcing, ..Carried::default() };
        carried.parameters = frame
            .parameters
            .iter()
            .map(|name| parameter_fields.get(name).map(|_| add(name.clone())))
            .collect();
        let of_forcing = |name: &String| {
            forcing_fields.get(name).map(|_| CarriedForcing {
                field: add(name.clone()),
                slope: None,
                formula: None,
            })
        };
        carried.forcing = signature.forcing().iter().map(of_forcing).collect();
        carried.counts.parameters = carried.parameters.iter().flatten().count();
        carried.counts.forcing = carried.forcing.iter().flatten().count();
        carried.has_clock = carried.counts.forcing > 0 && !timeline.is_continuous;
        for (name, own) in signature.forcing().iter().zip(&mut carried.forcing) {
            let Some((own, given)) = own.as_mut().zip(forcing_fields.get(name)) else { continue };
            let changes = given.series.as_ref().is_some_and(|series| series.times.len() > 1)
                || given.knots.is_some_and(|count| count > 1);
            own.slope =
                (changes && timeline.is_continuous).then(|| add(format!("the slope of {name}")));
            carried.counts.slopes += usize::from(own.slope.is_some());
        }
        setting.fields = names.len();
        setting.forcings += usize::from(carried.has_clock);
        setting.carried = Arc::new(Carried { has_clock: false, ..carried.clone() });

        let mut driven = Vec::new();
        for (name, own) in signature.forcing().iter().zip(&mut carried.forcing) {
            let Some((own, given)) = own.as_mut().zip(forcing_fields.get(name)) else { continue };
            let mut checked = || {
                own.formula = given
                    .formula
                    .as_ref()
                    .map(|formula| recorded(formula, name, setting))
                    .transpose()?;
                given
                    .series
                    .as_ref()
                    .map_or(Ok(()), |series| check(series, name, timeline, &setting.mesh))?;
                spacing(given, name, frame, setting.mesh.cells())
            };
            let (spacing, count) =
                checked().map_err(|error| error.about(Subject::Forcing(name.clone())))?;
            let series = given.series.clone();
            driven.push(Driven {
                name: name.clone(),
                carried: own.clone(),
                series,
                spacing,
                corrections: 0..count,
            });
        }
        setting.carried = Arc::new(carried);
        Ok(Self { names, driven })
    }

    /// Adds the corrections of each forcing to the `unknown` fields.
    pub(in crate::problem::field) fn add_corrections(
        &mut self,
        forcing_fields: &ByName<FieldForcing>,
        mesh: &Mesh,
        unknown: &mut Vec<FieldCovariance>,
    ) -> Result<()> {
        for Driven { name, carried, corrections, .. } in &mut self.driven {
            let Some((given, sd)) =
                forcing_fields.get(name).and_then(|given| Some((given, given.sd?)))
            else {
                continue;
            };
            let covariance = Field::values([]).prior(sd).length(given.length).covariance(
                name,
                carried.field,
                mesh,
            );
            let covariance =
                covariance.map_err(|error| error.about(Subject::Forcing(name.clone())))?;
            *corrections = unknown.len()..unknown.len() + corrections.len();
            unknown.resize(corrections.end, covariance);
        }
        Ok(())
    }

    /// The times within a window at which the slope of a forcing changes.
    pub(in crate::problem::field) fn kinks(&self, timeline: &Timeline) -> Vec<f64> {
        let mut kinks = Vec::new();
        for own in self.driven.iter().filter(|own| own.carried.slope.is_some()) {
            kinks.extend(own.series.iter().flat_map(|series| &series.times));
            if let Spacing::Knots { start, apart } = own.spacing {
                kinks.extend((1..own.corrections.len()).map(|knot| start + knot as f64 * apart));
            }
        }
        kinks.retain(|time| timeline.start < *time && *time < timeline.end);
        kinks
    }

    /// Says which forcing has far more times than there are steps to read it, if one has.
    pub(in crate::problem::field) fn passed_over(&self, timeline: &Timeline) -> Option<String> {
        let too_many = |driven: &Driven| {
            let times = driven.series.as_ref()?.times.iter();
            let count =
                times.filter(|time| timeline.start < **time && **time < timeline.end).count();
            (2 * count > 3 * timeline.len())
                .then(|| format!("it passes over many of the {count} times of `{}`", driven.name))
        };
        self.driven.iter().filter(|_| !timeline.is_map).find_map(too_many)
    }
}

fn recorded(formula: &CellFormula, name: &str, setting: &Setting) -> Result<CarriedFormula> {
    let function = setting.record(|at| vec![formula.0(at)])?;
    let time = function.time_input();
    if !function.taps.is_empty() || function.tape.inputs_read().any(|input| input > time) {
        return Err(Error::input(format!(
            "the forcing `{name}` may read only the cell, the time and known parameters"
        ))
        .with_help("write the rest in the equations"));
    }
    let tape = Tape::record(time + 1, |inputs| {
        let mut all = inputs.to_vec();
        all.resize(time + setting.scalars(), Traced::from(0.0));
        function.tape.replay(&all).outputs()
    });
    Ok(CarriedFormula { tape, geometry: function.geometry })
}

/// Reads each row that the window needs, so that a fault shows before any run.
fn check(series: &FieldSeries, name: &str, timeline: &Timeline, mesh: &Mesh) -> Result<()> {
    let times = &series.times;
    if times.is_empty()
        || !times.is_sorted_by(|a, b| a < b)
        || !times.iter().all(|time| time.is_finite())
    {
        return Err(Error::input(format!("`{name}` needs finite, increasing times")));
    }
    let rows = || {
        [timeline.start, timeline.end]
            .into_iter()
            .flat_map(|time| series.rows_at(time))
            .map(|(row, _)| row)
    };
    (rows().min().unwrap_or(0)..=rows().max().unwrap_or(0))
        .try_for_each(|row| series.row(row, name, mesh).map(drop))
}

/// When a forcing's corrections stand, and how many there are. They go on through a forecast, where only their
/// prior speaks of them.
fn spacing(
    given: &FieldForcing,
    name: &str,
    frame: &Frame<'_>,
    cells: usize,
) -> Result<(Spacing, usize)> {
    let Timeline { start, end, .. } = *frame.timeline;
    let covering = |apart: f64| ((end - start) / apart - 1e-6).ceil().max(1.0) as usize;
    let refuse = |fault: &str| Err(Error::input(format!("`{name}` {fault}")));
    let (spacing, count) = match (given.sd, given.knots) {
        (None, None) if given.length == 0.0 => (Spacing::Constant, 0),
        (None, _) => {
            return refuse("has knots or a length, which describe corrections and so need an sd");
        }
        (_, Some(0)) => return refuse("needs at least one knot"),
        (_, Some(1)) => (Spacing::Constant, 1),
        (_, Some(_)) if frame.last_time <= start => {
            return refuse("has knots, but the observations span no time");
        }
        (_, Some(knots)) => {
            let apart = (frame.last_time - start) / (knots - 1) as f64;
            (Spacing::Knots { start, apart }, covering(apart).saturating_add(1))
        }
        (_, None) if frame.timeline.is_continuous => {
            return refuse(
                "has a correction for each step, so the model needs a `step`; or give it `knots`",
            );
        }
        (_, None) => {
            (Spacing::Steps { start, length: frame.timeline.step }, covering(frame.timeline.step))
        }
    };
    if count.saturating_mul(cells) > MOST_CORRECTIONS {
        return refuse(&format!(
            "has {count} corrections of {cells} cells, which is too many. Give it fewer `knots`"
        ));
    }
    Ok((spacing, count))
}

/// A carried field, and the times whose forcing makes it up.
struct Blend {
    field: usize,
    /// Each with its weight.
    times: Vec<(f64, f64)>,
}

impl FieldProblem {
    /// What each of a forcing's fields holds over the interval from a `node`.
    fn blends(&self, driven: &Driven, node: usize) -> Vec<Blend> {
        let times = self.times();
        let held = self.forcing.times.get(node).filter(|_| !self.timeline.is_continuous);
        let mut all = vec![Blend {
            field: driven.carried.field,
            times: vec![(*held.unwrap_or(&times[node]), 1.0)],
        }];
        if let Some(field) = driven.carried.slope {
            let ends = times.get(node + 1).map(|&next| (next, 1.0 / (next - times[node])));
            let times = ends.map(|(next, rate)| vec![(next, rate), (times[node], -rate)]);
            all.push(Blend { field, times: times.unwrap_or_default() });
        }
        all
    }

    /// The unknown fields that some `controls` stand for, as far as they are corrections. The others are left as they are.
    pub(in crate::problem::field) fn corrections_of(&self, controls: &[f64]) -> Vec<f64> {
        if self.inputs.driven.iter().all(|own| own.corrections.is_empty()) || controls.is_empty() {
            return Vec::new();
        }
        let mut all = controls[..self.parameter_controls().start].to_vec();
        let fields = self.unknown_fields.iter().zip(all.chunks_mut(self.mesh().cells()));
        fields
            .filter(|(own, _)| self.is_forcing(own.field))
            .for_each(|(own, values)| own.apply(values, false));
        all
    }

    /// Sets the forcings of a `state` for the interval from a `node`: those that are known, if it `has_known`, plus
    /// the `corrections`, which may be empty.
    #[inline]
    pub(in crate::problem::field) fn set_forcing(
        &self,
        node: usize,
        has_known: bool,
        corrections: &[f64],
        state: &mut [f64],
    ) {
        let (layout, cells): (&Layout, _) = (&self.layout, self.mesh().cells());
        for driven in &self.inputs.driven {
            for Blend { field, times } in self.blends(driven, node) {
                let field = &mut state[field * layout.length..][..layout.length];
                field.fill(0.0);
                for (time, factor) in times {
                    for (series, (row, weight)) in driven
                        .series
                        .iter()
                        .filter(|_| has_known)
                        .flat_map(|own| own.rows_at(time).map(move |row| (own, row)))
                    {
                        // Every row was read when the problem was built. If its file has gone since, the run fails.
                        match series.row(row, &driven.name, self.mesh()) {
                            Ok(values) => layout.add(field, factor * weight, &values),
                            Err(_) => field.fill(f64::NAN),
                        }
                    }
                    for (index, weight) in
                        driven.corrections_at(time).filter(|_| !corrections.is_empty())
                    {
                        layout.add(field, factor * weight, &corrections[index * cells..][..cells]);
                    }
                }
                layout.fill(field);
            }
        }
    }

    /// The adjoint of that. It adds to the `slopes` in the corrections, which may be empty.
    #[inline]
    pub(in crate::problem::field) fn pull_forcing(
        &self,
        node: usize,
        costate: &mut [f64],
        slopes: &mut [f64],
    ) {
        let (length, cells) = (self.layout.length, self.mesh().cells());
        for driven in &self.inputs.driven {
            for Blend { field, times } in self.blends(driven, node) {
                if !driven.corrections.is_empty() && !slopes.is_empty() {
                    let own = self.field_of(costate, field);
                    for (time, factor) in times {
                        for (index, weight) in driven.corrections_at(time) {
                            crate::linalg::add_scaled(
                                &mut slopes[index * cells..][..cells],
                                factor * weight,
                                &own,
                            );
                        }
                    }
                }
                costate[field * length..][..length].fill(0.0);
            }
        }
    }

    /// Adds each forcing's formula to its field among the `fields` of a `node`.
    pub(in crate::problem::field) fn add_formulas(&self, node: usize, fields: &mut [Vec<f64>]) {
        let mesh = self.mesh();
        for driven in &self.inputs.driven {
            let Some(CarriedFormula { tape, geometry }) = &driven.carried.formula else { continue };
            let (time, _) = self.blends(driven, node)[0].times[0];
            for (cell, value) in fields[driven.carried.field]
                .iter_mut()
                .enumerate()
                .filter(|(cell, _)| mesh.is_sea(*cell))
            {
                let numbers = mesh.place(cell).into_iter().take(2).map(|number| number as f64);
                let of_mesh =
                    geometry.iter().map(|&(what, offset)| mesh.geometry(what, cell, offset));
                *value +=
                    tape.replay(&Vec::from_iter(numbers.chain(of_mesh).chain([time]))).outputs()[0];
            }
        }
    }
}
