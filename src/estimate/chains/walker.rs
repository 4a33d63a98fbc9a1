//! The density of the posterior, and its gradient, in a whitening's coordinates.

use super::whitening::{Bent, Growth, NoiseLevel, SOFTNESS, Whitening};
use crate::problem::{Adjoint, Cost, Level, NoiseSource, Problem, Trajectory};

impl Whitening<'_> {
    pub(crate) fn walker(&self) -> Walker<'_> {
        let trajectory = Trajectory::default();
        let adjoint = Adjoint::default();
        let gradient = vec![0.0; self.iterate.unknowns().len()];
        Walker {
            whitening: self,
            problem: self.problem.clone(),
            trajectory,
            adjoint,
            gradient,
            bends: vec![Bent::default(); self.axes.len()],
            levels: Vec::new(),
            temperature: 1.0,
            cost: 0.0,
            evaluations: 0,
        }
    }
}

/// Evaluates the density at one set of coordinates after another.
pub(crate) struct Walker<'a> {
    whitening: &'a Whitening<'a>,
    /// With the noise levels last drawn.
    pub problem: Problem,
    pub trajectory: Trajectory<f64>,
    adjoint: Adjoint<f64>,
    gradient: Vec<f64>,
    bends: Vec<Bent>,
    pub levels: Vec<f64>,
    /// What the cost is divided by.
    pub temperature: f64,
    pub cost: f64,
    pub evaluations: usize,
}

impl Walker<'_> {
    pub(crate) fn len(&self) -> usize {
        self.whitening.len()
    }

    /// What a row's sd is multiplied by.
    #[inline]
    fn stretch(whitening: &Whitening<'_>, of_noise: &[f64], row: usize) -> f64 {
        match whitening.growth.get(row) {
            Some(&Some(Growth { level, power })) => {
                (power * whitening.noise[level].sd * of_noise[level]).exp()
            }
            _ => whitening.scale,
        }
    }

    /// Minus the logarithm of the density at `position`, unless the run fails there.
    pub(crate) fn potential(&mut self, position: &[f64]) -> Option<f64> {
        self.evaluate(position, false)
    }

    fn evaluate(&mut self, position: &[f64], is_for_gradient: bool) -> Option<f64> {
        let whitening @ Whitening { iterate, axes, factor, noise, scale, .. } = self.whitening;
        let (of_noise, of_rows) = position[axes.len()..].split_at(noise.len());
        let mut values = vec![0.0; axes.len()];
        let mut extra = 0.0;
        for (i, axis) in axes.iter().enumerate().rev() {
            let known: f64 = (i + 1..axes.len())
                .map(|j| factor[(i, j)] * (self.bends[j].value - axes[j].centre))
                .sum();
            self.bends[i] = axis.bent(
                axis.centre + (scale * position[i] - known) / factor[(i, i)],
                SOFTNESS * scale / factor[(i, i)].abs(),
            );
            let Bent { value, penalty, .. } = self.bends[i];
            values[axis.position] = self.problem.unknowns.named[axis.position]
                .clamp(if axis.is_logarithm { value.exp() } else { value });
            extra += penalty - if axis.needs_jacobian { value } else { 0.0 };
        }
        self.levels.clear();
        for (noise, coordinate) in noise.iter().zip(of_noise) {
            let level = (noise.centre + noise.sd * coordinate).exp();
            match noise.source {
                NoiseSource::Series(series) => {
                    self.problem.readings.series[series].level = Level::Estimated(level)
                }
                NoiseSource::ModelError(group) => {
                    self.problem.corrections.groups[group].sd[0] = level
                }
            }
            self.levels.push(level);
            extra += noise.power * noise.sd * coordinate;
        }
        if is_for_gradient && of_rows.is_empty() && iterate.linear.controls == 0 {
            self.adjoint.integrate(&self.problem, &values, &mut self.trajectory);
        } else {
            iterate.steer(&self.problem, &values, &mut self.trajectory, |row, _| {
                Self::stretch(whitening, of_noise, row) * of_rows[row]
            });
        }
        self.evaluations += 1;
        self.cost = Cost::along(&self.problem, &mut self.trajectory).ok()?.total();
        Some(self.cost / self.temperature + extra).filter(|potential| potential.is_finite())
    }

    /// The same, with its gradient.
    pub(crate) fn potential_and_gradient(
        &mut self,
        position: &[f64],
        gradient: &mut [f64],
    ) -> Option<f64> {
        let potential = self.evaluate(position, true)?;
        let whitening @ Whitening { axes, factor, noise, scale, .. } = self.whitening;
        let (by_axes, rest) = gradient.split_at_mut(axes.len());
        let (by_noise, by_rows) = rest.split_at_mut(noise.len());
        let (of_noise, of_rows) = position[axes.len()..].split_at(noise.len());
        for (slope, noise) in by_noise.iter_mut().zip(noise) {
            *slope = (noise.power - self.squares_of(noise)) * noise.sd;
        }
        let Self { problem, trajectory, adjoint, .. } = self;
        whitening.iterate.steer_back(problem, trajectory, adjoint, &mut self.gradient, by_rows);
        for (row, slope) in by_rows.iter_mut().enumerate() {
            *slope *= Self::stretch(whitening, of_noise, row) / self.temperature;
            if let Some(&Some(Growth { level, power })) = whitening.growth.get(row) {
                by_noise[level] += *slope * of_rows[row] * power * noise[level].sd;
            }
        }
        for (slope, axis) in by_axes.iter_mut().zip(axes) {
            let unit =
                if axis.is_logarithm { self.trajectory.unknowns[axis.position] } else { 1.0 };
            *slope = self.gradient[axis.position] * unit / self.temperature
                - f64::from(axis.needs_jacobian);
        }
        for (i, Bent { slope, penalty_slope, .. }) in self.bends.iter().enumerate() {
            let by_row = (by_axes[i] * slope + penalty_slope) / factor[(i, i)];
            for j in i + 1..axes.len() {
                by_axes[j] -= by_row * factor[(i, j)];
            }
            by_axes[i] = by_row * scale;
        }
        gradient.iter().sum::<f64>().is_finite().then_some(potential)
    }

    /// The sum of the squared residuals that a noise level divides.
    fn squares_of(&self, noise: &NoiseLevel) -> f64 {
        let Self { problem, trajectory, .. } = self;
        match noise.source {
            NoiseSource::Series(series) => problem
                .readings
                .iter()
                .zip(&trajectory.residuals)
                .filter(|(reading, _)| reading.series == series)
                .map(|(_, residual)| residual * residual)
                .sum(),
            NoiseSource::ModelError(group) => {
                problem.form.model_error_squares(problem, trajectory, group)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Whitening;
    use crate::StudyReader;
    use crate::estimate::linearised::Iterate;
    use crate::problem::{in_substitution_form, path_through_data};

    #[test]
    fn the_gradient_is_that_of_the_potential() {
        let forms = [
            "forcing.f = 'a*cos(t)'",
            "forcing.f = { guess = 'a*cos(t)', sd = 0.5, knots = 4 }\nmodel_error.theta = 'estimate'",
            "forcing.f = 'a*cos(t)'\nmodel_error = { omega = 0.3, theta = 'estimate' }\nsubstitution.smoothing = 0.01",
        ];
        for form in forms {
            let text = format!(
                "{form}\nmodel = {{ builtin = 'pendulum', step = 0.25 }}\n\
                 initial = {{ omega = 'a - 1', theta = {{ guess = 1, min = 0.9, max = 1.3 }} }}\n\
                 parameters = {{ a = {{ guess = 1, sd = 1, min = 1 }}, q = {{ guess = 2, sd = 1, prior = 'lognormal' }}, s = {{ guess = 0.2, sd = 1 }} }}\n\
                 [[data]]\ninline = \"\"\"t,y,z\n0,1.2,0.1\n0.6,1.1,0.4\n1,1.3,0.2\n2,0.2,-0.7\n2.5,0.5,-1.3\n3,-0.9,-0.8\n4,-1,0\"\"\"\ntime = 't'\n\
                 observe = {{ y = {{ of = 'theta', sd = 's' }}, z = {{ of = 'omega', sd = 'estimate' }} }}"
            );
            let study = StudyReader::new().parse(&text, ".").unwrap();
            let mut problem = study.problem().unwrap().clone();
            let mut unknowns = study.problem().unwrap().guess();
            if problem.is_substituted() {
                unknowns = path_through_data(&problem).as_unknowns(&problem);
                problem = in_substitution_form(&problem).unwrap();
            }
            let iterate = Iterate::at(&problem, &unknowns).unwrap();
            let whitening = Whitening::for_sampling(&problem, &iterate).unwrap();
            let mut walker = whitening.walker();
            let position =
                Vec::from_iter((0..whitening.len()).map(|i| 0.5 * (i as f64 + 1.0).sin()));
            let mut gradient = position.clone();
            walker.potential_and_gradient(&position, &mut gradient).unwrap();
            for (i, slope) in gradient.iter().enumerate() {
                let [up, down] = [1e-5, -1e-5].map(|by| {
                    let mut moved = position.clone();
                    moved[i] += by;
                    walker.potential(&moved).unwrap()
                });
                assert!(
                    ((up - down) / 2e-5 - slope).abs() < 1e-5 * (1.0 + slope.abs()),
                    "{form}: {i}: {slope} {}",
                    (up - down) / 2e-5
                );
            }
        }
    }
}
