//! How often 95% intervals hold the truth, over twins that are simulated here.

use costate::Fit;
use costate::calibration::Calibrator;
use costate::fitting::Fitter;
use costate::results::WarningKind;
use rayon::prelude::*;

use super::{message, normals};
use crate::support::{fit, problem, sd, study, value, warning};

/// A model of `x` and perhaps `v`, with a model error in its last state.
struct Twin {
    equations: &'static str,
    rate: fn([f64; 2]) -> [f64; 2],
    states: usize,
    start: f64,
    /// Each parameter's name, true value and guess.
    parameters: &'static [(&'static str, f64, f64)],
    model_error: f64,
    sd: f64,
    step: f64,
    steps_between: usize,
    readings: usize,
}

const DECAY: Twin = Twin {
    equations: "x' = -k*x",
    rate: |[x, _]| [-0.5 * x, 0.0],
    states: 1,
    start: 1.0,
    parameters: &[("k", 0.5, 1.0)],
    model_error: 0.3,
    sd: 0.2,
    step: 0.1,
    steps_between: 5,
    readings: 200,
};

const OSCILLATOR: Twin = Twin {
    equations: "x' = v\nv' = -k*x - r*v",
    rate: |[x, v]| [v, -x - 0.3 * v],
    states: 2,
    parameters: &[("k", 1.0, 1.5), ("r", 0.3, 1.0)],
    model_error: 0.5,
    sd: 0.3,
    ..DECAY
};

const LOGISTIC: Twin = Twin {
    equations: "x' = r*x*(1 - x/K)",
    rate: |[x, _]| [0.5 * x * (1.0 - x / 100.0), 0.0],
    start: 10.0,
    parameters: &[("r", 0.5, 1.0), ("K", 100.0, 80.0)],
    model_error: 2.0,
    sd: 3.0,
    readings: 100,
    ..DECAY
};

const DOUBLE_WELL: Twin = Twin {
    equations: "x' = a*x - b*x^3",
    rate: |[x, _]| [x - x.powi(3), 0.0],
    parameters: &[("a", 1.0, 0.5), ("b", 1.0, 2.0)],
    model_error: 0.5,
    step: 0.05,
    ..DECAY
};

impl Twin {
    fn study(&self, seed: u64) -> String {
        let mut normal = normals(seed);
        let mut state = [self.start, 0.0];
        let mut rows = Vec::new();
        for reading in 0..self.readings {
            rows.push((
                (reading * self.steps_between) as f64 * self.step,
                state[0] + self.sd * normal(),
            ));
            for _ in 0..self.steps_between {
                let after = |rate: [f64; 2], share: f64| {
                    [0, 1].map(|i| state[i] + share * self.step * rate[i])
                };
                state = after((self.rate)(after((self.rate)(state), 0.5)), 1.0);
                state[self.states - 1] += self.model_error * self.step.sqrt() * normal();
            }
        }
        let names = &["x", "v"][..self.states];
        let mut values = format!("model_error.{} = {}\n", names[self.states - 1], self.model_error);
        values.extend(
            names.iter().map(|name| format!("initial.{name} = {{ guess = 1, sd = 30 }}\n")),
        );
        values.extend(
            self.parameters
                .iter()
                .map(|(name, _, guess)| format!("parameters.{name}.guess = {guess}\n")),
        );
        let model = format!("step = {}\nscheme = 'midpoint'", self.step);
        study(self.equations, &model, &values, &rows, &format!("of = 'x', sd = {}", self.sd))
    }
}

/// A short record of a double well gives even the exact likelihood about 93%. A hundred twins cannot tell that from
/// 88%, so it has twice as many.
#[test]
fn default_intervals_cover_at_least_88_in_100_twins() {
    for (twin, hundreds) in [(DECAY, 1), (OSCILLATOR, 1), (LOGISTIC, 1), (DOUBLE_WELL, 2)] {
        let fits: Vec<_> =
            (0..100 * hundreds).into_par_iter().map(|seed| fit(&twin.study(seed))).collect();
        for &(name, truth, _) in twin.parameters {
            let covers = |fit: &&Fit| (value(fit, name) - truth).abs() <= 1.96 * sd(fit, name);
            let covered = Vec::from_iter(
                fits.chunks(100).map(|fits| fits.iter().filter(covers).count() as u64),
            );
            println!("{}: `{name}` is covered in {covered:?}", twin.equations);
            assert!(covered.iter().sum::<u64>() >= 88 * hundreds);
        }
    }
}

#[test]
fn a_path_that_is_far_from_gaussian_is_warned_of() {
    let sparse = Twin { model_error: 0.8, steps_between: 30, readings: 150, ..DOUBLE_WELL };
    assert!(
        warning(&fit(&sparse.study(0)), WarningKind::ErrorBars)
            .unwrap()
            .contains("far from Gaussian")
    );
    assert_eq!(warning(&fit(&LOGISTIC.study(0)), WarningKind::ErrorBars), None);
}

#[test]
fn calibration_passes_the_default_and_catches_the_joint_estimate() {
    let problem = problem(&OSCILLATOR.study(0));
    let sound = Calibrator::new().calibrate(&problem).unwrap();
    assert!(sound.is_sound && sound.failed == 0, "{:?}", sound.warnings);
    for own in &sound.unknowns {
        assert!((own.spread / own.sd.unwrap() - 1.0).abs() < 0.25, "{own:?}");
    }
    let joint = Calibrator::new().fitter(Fitter::new().joint());
    let biased = joint.calibrate(&problem).unwrap();
    assert!(
        !biased.is_sound
            && message(&biased.warnings, WarningKind::ErrorBars).unwrap().contains("bias")
    );
    let one_thread = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    assert_eq!(one_thread.install(|| joint.calibrate(&problem)).unwrap().unknowns, biased.unknowns);
}
