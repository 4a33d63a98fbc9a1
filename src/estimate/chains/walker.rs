//! The density of the posterior, and its gradient, in a whitening's coordinates.

use nalgebra::DMatrix;

use super::whitening::{NoiseLevel, SOFTNESS, Whitening};
use crate::estimate::fitting::steer;
use crate::estimate::linearised::Band;
use crate::problem::{Adjoint, Level, Problem, Trajectory};

impl Whitening<'_> {
    pub(crate) fn walker(&self) -> Walker<'_> {
        let (trajectory, adjoint, gradient) =
            (Trajectory::default(), Adjoint::default(), vec![0.0; self.iterate.unknowns().len()]);
        Walker {
            whitening: self,
            problem: self.problem.clone(),
            trajectory,
            adjoint,
            gradient,
            bends: vec![[0.0; 4]; self.axes.len()],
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
    bends: Vec<[f64; 4]>,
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

    /// What a law's sd is multiplied by.
    #[inline]
    fn stretch(whitening: &Whitening<'_>, of_noise: &[f64], law: usize) -> f64 {
        match whitening.growth.get(law) {
            Some(&Some((level, power))) => {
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
        let (of_noise, of_laws) = position[axes.len()..].split_at(noise.len());
        let (mut values, mut extra) = (vec![0.0; axes.len()], 0.0);
        for (i, axis) in axes.iter().enumerate().rev() {
            let known: f64 = (i + 1..axes.len())
                .map(|j| factor[(i, j)] * (self.bends[j][0] - axes[j].centre))
                .sum();
            self.bends[i] = axis.bent(
                axis.centre + (scale * position[i] - known) / factor[(i, i)],
                SOFTNESS * scale / factor[(i, i)].abs(),
            );
            let [value, _, penalty, _] = self.bends[i];
            values[axis.slot] = self.problem.slots[axis.slot].clamp(if axis.is_logarithm {
                value.exp()
            } else {
                value
            });
            extra += penalty - if axis.needs_jacobian { value } else { 0.0 };
        }
        self.levels.clear();
        for (noise, coordinate) in noise.iter().zip(of_noise) {
            let level = (noise.centre + noise.sd * coordinate).exp();
            match noise.source {
                Ok(series) => self.problem.series[series].level = Level::Estimated(level),
                Err(group) => self.problem.corrections.groups[group].sd[0] = level,
            }
            self.levels.push(level);
            extra += noise.power * noise.sd * coordinate;
        }
        if is_for_gradient && of_laws.is_empty() && iterate.linear.controls == 0 {
            self.problem.integrate_for_gradient(&values, &mut self.trajectory, &mut self.adjoint);
        } else {
            steer(&self.problem, iterate, &values, &mut self.trajectory, |law, _| {
                Self::stretch(whitening, of_noise, law) * of_laws[law]
            });
        }
        self.evaluations += 1;
        self.cost = self.problem.cost_along(&mut self.trajectory).ok()?.total();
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
        let ((by_noise, by_laws), (of_noise, of_laws)) =
            (rest.split_at_mut(noise.len()), position[axes.len()..].split_at(noise.len()));
        for (slope, noise) in by_noise.iter_mut().zip(noise) {
            *slope = (noise.power - self.squares_of(noise)) * noise.sd;
        }
        self.pull_back(by_laws);
        for (law, slope) in by_laws.iter_mut().enumerate() {
            *slope *= Self::stretch(whitening, of_noise, law) / self.temperature;
            if let Some(&Some((level, power))) = whitening.growth.get(law) {
                by_noise[level] += *slope * of_laws[law] * power * noise[level].sd;
            }
        }
        for (slope, axis) in by_axes.iter_mut().zip(axes) {
            let unit = if axis.is_logarithm { self.trajectory.unknowns[axis.slot] } else { 1.0 };
            *slope =
                self.gradient[axis.slot] * unit / self.temperature - f64::from(axis.needs_jacobian);
        }
        for (i, [_, slope, _, of_penalty]) in self.bends.iter().enumerate() {
            let by_row = (by_axes[i] * slope + of_penalty) / factor[(i, i)];
            (i + 1..axes.len()).for_each(|j| by_axes[j] -= by_row * factor[(i, j)]);
            by_axes[i] = by_row * scale;
        }
        gradient.iter().sum::<f64>().is_finite().then_some(potential)
    }

    /// The sum of the squared residuals that a noise level divides.
    fn squares_of(&self, noise: &NoiseLevel) -> f64 {
        let Self { problem, trajectory, .. } = self;
        match noise.source {
            Ok(series) => problem
                .readings
                .iter()
                .zip(&trajectory.residuals)
                .filter(|(reading, _)| reading.series == series)
                .map(|(_, residual)| residual * residual)
                .sum(),
            Err(group) => problem.model_error_squares(trajectory, group),
        }
    }

    /// The adjoint of `steer` and the cost. It writes the slopes in what each law comes to, and keeps
    /// those in the unknown initial values and parameters.
    fn pull_back(&mut self, by_laws: &mut [f64]) {
        let Self {
            problem,
            trajectory,
            adjoint,
            gradient,
            whitening: Whitening { iterate, .. },
            ..
        } = self;
        let (controls, states, slots) =
            (iterate.linear.controls, iterate.linear.states, problem.slots.len());
        if problem.path_form.is_some() {
            problem.pull_back(trajectory, adjoint, None, gradient);
            by_laws.copy_from_slice(&gradient[slots..]);
            let mut first = vec![0.0; states];
            Band::new(&iterate.sweep, states).carry_back(
                &mut first,
                &mut gradient[problem.first_parameter()..slots],
                by_laws,
            );
            let start = problem.start_jacobian(trajectory, iterate.linear.width);
            let through_first =
                start.rows(controls, states).tr_mul(&DMatrix::from_vec(states, 1, first));
            return gradient
                .iter_mut()
                .zip(&through_first)
                .for_each(|(slope, more)| *slope += more);
        } else if controls == 0 {
            return problem.pull_back(trajectory, adjoint, None, gradient);
        }
        let (mut priors, mut in_force) = (vec![0.0; gradient.len()], vec![0.0; controls]);
        problem.corrections.gradient(&trajectory.unknowns, &problem.grid, &[], 1, &mut priors);
        let (births, stride, mut unborn) =
            (&problem.corrections.births, iterate.sweep.width + 1, by_laws.len());
        let mut feedback = |interval: usize, costate: &mut [f64], by_forcing: &[f64]| {
            for (group, member, input) in problem.corrections.members() {
                group
                    .slopes(interval, member)
                    .into_iter()
                    .for_each(|(column, weight)| in_force[column] += weight * by_forcing[input]);
            }
            while let Some(index) =
                unborn.checked_sub(1).filter(|&index| births[index].interval == interval)
            {
                let (birth, row) = (&births[index], &iterate.sweep.laws[index * stride..]);
                by_laws[index] = (in_force[birth.column]
                    + birth.unknown.map_or(0.0, |position| priors[position]))
                    / row[birth.column];
                in_force
                    .iter_mut()
                    .chain(&mut *costate)
                    .zip(row)
                    .for_each(|(sum, slope)| *sum -= by_laws[index] * slope);
                (in_force[birth.column], unborn) = (0.0, index);
            }
        };
        problem.pull_back(trajectory, adjoint, Some(&mut feedback), gradient);
    }
}

#[cfg(test)]
mod tests {
    use super::super::iterate::Iterate;
    use super::Whitening;
    use crate::StudyReader;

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
            let (mut problem, mut unknowns) =
                (study.problem().unwrap().clone(), study.problem().unwrap().guess());
            if problem.is_substituted() {
                unknowns = problem.unknowns_along(&problem.path_through_data());
                problem = problem.in_path_form().unwrap();
            }
            let iterate = Iterate::at(&problem, &unknowns).unwrap();
            let whitening = Whitening::for_sampling(&problem, &iterate).unwrap();
            let (mut walker, position) = (
                whitening.walker(),
                Vec::from_iter((0..whitening.len()).map(|i| 0.5 * (i as f64 + 1.0).sin())),
            );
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
