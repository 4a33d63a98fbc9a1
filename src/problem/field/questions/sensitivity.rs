//! The adjoint as a map: how one number depends on the fields, the forcing and the parameters, back through time.

use super::quantity::FieldQuantity;
use crate::error::{Error, Result, expect_length, plain};
use crate::linalg::add_scaled;
use crate::problem::field::dynamics::Dynamics;
use crate::problem::field::objective::add_row;
use crate::problem::field::{FieldProblem, Snapshots};
use crate::problem::unknowns::{Role, Unknown, Value};
use crate::warning::Warning;

/// A mean is checked on no more steps of a value than this.
const FINE_WORK: usize = 200_000_000;

/// When a quantity is taken.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum When {
    /// At the end of the window.
    End,
    /// At this time, interpolated between the steps around it.
    At(f64),
    /// As its mean over the window, by the trapezoidal rule.
    Mean,
}

/// The slopes of one number in everything that a run of fields depends on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FieldSensitivity {
    /// The number itself.
    pub value: f64,
    /// Its slope in a push to each cell of each field at each time, which the model then carries on. A push to a
    /// parameter lasts, and one to a forcing holds for one step. The times end where the number is last taken.
    pub costates: Snapshots,
    /// Its slope in each unknown parameter. For a parameter that is a field, known or not, there is one for each cell.
    pub parameters: Vec<(String, Vec<f64>)>,
    /// The same in a steady change of each forcing.
    pub forcing: Vec<(String, Vec<f64>)>,
    /// Reasons to distrust a mean. Those to distrust the run itself come with [`FieldProblem::simulate`].
    pub warnings: Vec<Warning>,
}

impl FieldProblem {
    /// The weight of each node in a quantity, up to the last that has any.
    pub(crate) fn weights_in_time(&self, when: When) -> Result<Vec<f64>> {
        let times = self.times();
        let last = times.len() - 1;
        let (start, end) = (times[0], times[last]);
        let time = match when {
            When::Mean if last > 0 => {
                return Ok((0..=last)
                    .map(|node| {
                        0.5 * (times[last.min(node + 1)] - times[node.saturating_sub(1)])
                            / (end - start)
                    })
                    .collect());
            }
            When::At(time) if !(start..=end).contains(&time) => {
                let [time, start, end] = [time, start, end].map(plain);
                return Err(Error::input(format!(
                    "t = {time} lies outside the window, which runs from {start} to {end}"
                )));
            }
            When::At(time) => time,
            When::End | When::Mean => end,
        };
        let after = times.partition_point(|node| *node < time).min(last);
        let mut weights = crate::linalg::unit_vector(after + 1, after);
        if after > 0 {
            weights[after - 1] = (times[after] - time) / (times[after] - times[after - 1]);
            weights[after] = 1.0 - weights[after - 1];
        }
        Ok(weights)
    }

    /// The sensitivity of a `quantity` of the run from some `controls`.
    ///
    /// ```
    /// use costate::fields::{Edge, Field, FieldProblem, FieldQuantity, Mesh, When};
    /// use costate::models::Lorenz96;
    ///
    /// let ring = FieldProblem::builder(Lorenz96::new(), Mesh::new([("i", 1000, Edge::Periodic)])?);
    /// let problem = ring.step(0.05).end(0.5).initial("x", Field::new(|_| 8.0.into())).build()?;
    /// let one_site = FieldQuantity::at([500.0], |at| at.get(0, [0]));
    /// let found = problem.sensitivity(&problem.guess(), &one_site, When::End)?;
    /// assert!(found.costates.values[0][0][498] != 0.0 && found.costates.values[0][0][0] == 0.0);
    /// # Ok::<(), costate::Error>(())
    /// ```
    pub fn sensitivity(
        &self,
        controls: &[f64],
        quantity: &FieldQuantity,
        when: When,
    ) -> Result<FieldSensitivity> {
        let weights = self.weights_in_time(when)?;
        let (shifted, with_shifts) = self.with_shifts(controls)?;
        let recorded = quantity.record(&shifted)?;
        let mut found = shifted.carried_back(
            &with_shifts,
            weights.len() - 1,
            |own, node, state, costate, sums| {
                recorded.add_slopes(own, node, weights[node], state, costate, sums)
            },
        )?;
        found.warnings.extend(self.coarse_mean(controls, quantity, when));
        Ok(found)
    }

    /// The value of a `quantity`, which is finite even where its slopes overflow.
    pub(crate) fn value_of(
        &self,
        controls: &[f64],
        quantity: &FieldQuantity,
        when: When,
    ) -> Result<f64> {
        let value: f64 = self.terms_of(controls, quantity, when)?.iter().sum();
        Some(value)
            .filter(|value| value.is_finite())
            .ok_or_else(|| Error::run("the quantity is not finite"))
    }

    /// What each node adds to that.
    fn terms_of(&self, controls: &[f64], quantity: &FieldQuantity, when: When) -> Result<Vec<f64>> {
        let mut terms = self.weights_in_time(when)?;
        let recorded = quantity.record(self)?;
        let mut dynamics = self.dynamics(0.0)?;
        dynamics.begin(controls)?;
        dynamics.run(terms.len() - 1, |own, node, state| {
            if terms[node] != 0.0 {
                terms[node] *= recorded.value(state, &own.scalars(node, &[])[1..]);
            }
        })?;
        Ok(terms)
    }

    /// A warning if a mean over the window is another on far shorter steps. They are chosen for the model, and the
    /// quantity may change faster than that.
    pub(crate) fn coarse_mean(
        &self,
        controls: &[f64],
        quantity: &FieldQuantity,
        when: When,
    ) -> Option<Warning> {
        self.scheme().filter(|_| when == When::Mean)?;
        let halvings = self.timeline.halvings_to_check_a_mean(FINE_WORK / self.size());
        let finer = self.timeline.halved(halvings, &self.readings.times()).ok()?;
        let finer = self.with_timeline(finer).ok()?;
        let terms = |own: &Self| own.terms_of(&own.padded_controls(controls), quantity, when).ok();
        let coarse: f64 = terms(self)?.iter().sum();
        let terms = terms(&finer)?;
        let fine: f64 = terms.iter().sum();
        let size: f64 = terms.iter().map(|term| term.abs()).sum();
        self.timeline.coarse_mean(coarse, fine, size)
    }

    /// The value of a `quantity` and its slopes in the `controls`, followed by those in the model errors of the forecast.
    pub(crate) fn gradient_of(
        &self,
        controls: &[f64],
        quantity: &FieldQuantity,
        when: When,
    ) -> Result<(f64, Vec<f64>)> {
        let weights = self.weights_in_time(when)?;
        let recorded = quantity.record(self)?;
        let mut dynamics = self.dynamics(0.0)?;
        dynamics.begin(controls)?;
        let mut value = 0.0;
        let [mut slopes, _] =
            dynamics.run_adjoint(weights.len() - 1, |own, node, state, costate, sums| {
                value += recorded.add_slopes(own, node, weights[node], state, costate, sums);
            });
        expect_finite(slopes.iter().chain([&value]))?;
        slopes.resize(self.controls_up_to(self.timeline.len()).max(slopes.len()), 0.0);
        Ok((value, slopes))
    }

    /// The sensitivity of the observations' part of the cost. Its value is the whole cost.
    pub fn costates(&self, controls: &[f64]) -> Result<FieldSensitivity> {
        let value = self.objective()?.cost(controls)?;
        let (shifted, controls) = self.with_shifts(controls)?;
        let found = shifted.carried_back(
            &controls,
            self.readings.last_node(),
            |own, node, state, costate, sums| {
                for index in shifted.readings_at(node) {
                    let mut row = Vec::new();
                    let predicted =
                        shifted.predict(index, state, &own.parameters, |place, slope| {
                            row.push((place, slope))
                        });
                    let reading = &self.readings[index];
                    let series = &self.readings.series[reading.series];
                    let weight = series.residual(reading, predicted, &own.parameters)
                        * series.slope(reading, predicted, &own.parameters);
                    add_row(&row, weight, costate, sums);
                }
                0.0
            },
        );
        Ok(FieldSensitivity { value, ..found? })
    }

    /// The same problem on the same steps, with one more unknown parameter that is added to each forcing; and the
    /// `controls` as it has them.
    fn with_shifts(&self, controls: &[f64]) -> Result<(Self, Vec<f64>)> {
        expect_length("the controls", controls.len(), self.control_count())?;
        let forcing = self.signature().forcing();
        if forcing.is_empty() {
            return Ok((self.clone(), controls.into()));
        }
        let mut builder = self.builder.clone();
        builder.description.chosen = Some(self.chosen());
        builder.shifts_forcing = true;
        for name in forcing {
            builder
                .description
                .extras
                .set(format!("a change in {name}"), Value::Unknown(Unknown::guess(0.0)));
        }
        let (head, tail) = controls.split_at(self.parameter_controls().end);
        Ok((builder.build()?, [head, &vec![0.0; forcing.len()], tail].concat()))
    }

    /// The adjoint run from `last`. At each node, `visit` adds the number's own slopes and gives its part of the value.
    fn carried_back(
        &self,
        controls: &[f64],
        last: usize,
        mut visit: impl FnMut(&Dynamics<'_>, usize, &[f64], &mut [f64], &mut [f64]) -> f64 + Send,
    ) -> Result<FieldSensitivity> {
        let mut dynamics = self.dynamics(0.0)?;
        dynamics.begin(controls)?;
        let names = self.field_names();
        let mut value = 0.0;
        let mut run = Ok(());
        let mut costates = Snapshots::default();
        let mut steady = vec![vec![0.0; self.mesh().cells()]; names.len() - self.lasting_fields()];
        let mut in_steps = Vec::new();
        let [slopes, first] = dynamics.run_adjoint(last, |own, node, state, costate, sums| {
            if node == last {
                run = own.check(node, state);
            }
            value += visit(own, node, state, costate, sums);
            for (sum, field) in steady.iter_mut().zip(self.lasting_fields()..) {
                add_scaled(sum, 1.0, &self.field_of(costate, field));
            }
            if self.keeps(node) || node == last {
                costates.times.push(self.times()[node]);
                costates.values.push(self.fields_of(costate));
            }
            sums.clone_into(&mut in_steps);
        });
        run?;
        costates.times.reverse();
        costates.values.reverse();
        expect_finite(costates.values[0].iter().flatten().chain(&slopes).chain([&value]))?;

        let own_forcing = self.signature().forcing();
        let unknown = self.unknowns.named.len() - own_forcing.len();
        let scalars =
            self.unknowns.named.iter().zip(&slopes[self.parameter_controls()]).take(unknown);
        let mut parameters =
            Vec::from_iter(scalars.map(|(named, slope)| (named.name.clone(), vec![*slope])));
        let of_parameters =
            (0..names.len()).filter(|&field| self.role_of(field) == Role::Parameter);
        parameters.extend(
            of_parameters.map(|field| (names[field].clone(), self.field_of(&first, field))),
        );
        let mut steady = steady.into_iter();
        let of_forcing = |(index, name): (usize, &String)| {
            let in_cells = self.setting.carried.forcing[index].as_ref().and_then(|_| steady.next());
            (name.clone(), in_cells.unwrap_or_else(|| vec![in_steps[unknown + index]]))
        };
        let forcing = own_forcing.iter().enumerate().map(of_forcing).collect();
        Ok(FieldSensitivity { value, costates, parameters, forcing, warnings: Vec::new() })
    }
}

fn expect_finite<'a>(mut numbers: impl Iterator<Item = &'a f64>) -> Result<()> {
    if numbers.all(|number| number.is_finite()) {
        return Ok(());
    }
    Err(Error::run("the sensitivity is not finite").with_help(
        "it overflows on a long chaotic window, and a function such as sqrt has no slope at 0",
    ))
}
