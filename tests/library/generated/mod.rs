//! Small linear-Gaussian studies that mix features at random. Every method must match one dense solve.
//!
//! To add a feature: draw it in `Design::draw`, write it in `Design::study`, and model it in `Dense::new`.

mod dense;
mod design;

use costate::cycling::{self, Cycler};
use costate::fitting::{Fitter, Method};
use costate::results::{Curves, Derived, Estimate};
use costate::sampling::Sampler;
use costate::{Study, StudyReader};
use dense::{Dense, Moments};
use design::Design;
use rayon::prelude::*;

/// An exact method is within this share of an sd, in a value and in the sd itself.
const EXACT: f64 = 1e-3;

struct Case {
    design: Design,
    study: Study,
    dense: Dense,
}

/// `COSTATE_CASES` sets how many there are, for a longer hunt.
fn for_each_case(has_grid: bool, count: u64, test: impl Fn(&Case) + Sync) {
    let count = std::env::var("COSTATE_CASES").map_or(count, |count| count.parse().unwrap());
    (0..count).into_par_iter().for_each(|seed| {
        let mut design = Design::draw(seed, has_grid);
        let read = |design: &Design| {
            let text = design.study();
            StudyReader::new().parse(&text, ".").unwrap_or_else(|error| panic!("{error}\n{text}"))
        };
        let study = read(&design);
        let times = study
            .fields()
            .map_or_else(|| study.problem().unwrap().times(), |fields| fields.times());
        design.nodes = times.iter().map(|time| time - design.epoch).collect();
        test(&Case { dense: Dense::new(&design), study, design });
    });
}

impl Case {
    #[track_caller]
    fn expect(&self, what: &str, value: f64, sd: Option<f64>, exact: Moments, tolerance: f64) {
        let round_off = 1e-11 * exact.mean.abs();
        let slack = tolerance * exact.sd + round_off;
        let holds = (value - exact.mean).abs() <= slack
            && sd.is_some_and(|sd| (sd - exact.sd).abs() <= slack);
        assert!(holds, "{what}: {value} ± {sd:?}, not {exact:?}, for\n{}", self.design.study());
    }

    #[track_caller]
    fn expect_curves(&self, method: &str, curves: &Curves, tolerance: f64) {
        for (state, curve) in curves.states.iter().enumerate() {
            for (node, (&value, &sd)) in curve.values.iter().zip(&curve.sd).enumerate() {
                let what = format!("{method}: {} at node {node}", curve.name);
                self.expect(
                    &what,
                    value,
                    sd,
                    self.dense.state(&self.design, node, state),
                    tolerance,
                );
            }
        }
    }

    #[track_caller]
    fn expect_parameter(
        &self,
        method: &str,
        estimates: &[Estimate],
        derived: &[Derived],
        tolerance: f64,
    ) {
        let Some(exact) = self.dense.parameter() else { return };
        let found = estimates.iter().find(|estimate| estimate.name == "p").unwrap();
        self.expect(&format!("{method}: p"), found.value, found.sd, exact, tolerance);
        let tripled = Moments { mean: 3.0 * exact.mean + 1.0, sd: 3.0 * exact.sd };
        self.expect(
            &format!("{method}: 3p + 1"),
            derived[0].value,
            derived[0].sd,
            tripled,
            tolerance,
        );
        if let Some(interval) = found.interval {
            let middle = f64::midpoint(interval.low, interval.high);
            let sd = (interval.high - interval.low) / (2.0 * 1.959964);
            self.expect(&format!("{method}: the profile of p"), middle, Some(sd), exact, tolerance);
        }
    }

    /// Each filter that is exact for it, at the window's end.
    fn expect_cycles(&self) {
        use cycling::Method::{Ekf, Enkf, Enks, Etkf, Ienks, Letkf};
        let Self { design, study, dense } = self;
        let is_proper = design.is_proper();
        let methods = [
            (Ekf, true, EXACT),
            (Etkf, is_proper, EXACT),
            (Enks, is_proper, EXACT),
            (Ienks, is_proper && !design.has_noise(), EXACT),
            (Letkf, is_proper && design.has_grid, EXACT),
            // Its gain has a sampling error, which the innovations multiply.
            (Enkf, is_proper && !design.has_grid, 0.2 * (1.0 + dense.misfit)),
        ];
        for (method, _, tolerance) in methods.into_iter().filter(|(_, is_exact, _)| *is_exact) {
            let members = if method == Enkf { 200 } else { 60 };
            let cycler = Cycler::new().method(method).members(members).inflation(1.0).radius(1e6);
            let found = match study.fields() {
                Some(problem) => cycler.cycle_fields(problem),
                None => cycler.cycle(study.problem().unwrap()),
            };
            let found =
                found.unwrap_or_else(|error| panic!("{method}: {error}\n{}", design.study()));
            let last = found.times.len() - 1;
            for state in 0..design.states() {
                let [mean, sd] =
                    [&found.analysis.mean, &found.analysis.sd].map(|all| all[(state, last)]);
                let exact = dense.state(design, design.nodes.len() - 1, state);
                self.expect(&format!("{method}: state {state}"), mean, Some(sd), exact, tolerance);
            }
            self.expect_parameter(method.name(), &found.parameters, &found.derived, tolerance);
        }
    }
}

#[test]
fn fits_and_the_smoother_match_the_dense_solve() {
    for_each_case(false, 150, |case| {
        let problem = case.study.problem().unwrap();
        let fitters = [
            ("fit", Fitter::new().profile()),
            ("joint", Fitter::new().joint()),
            ("lbfgs", Fitter::new().method(Method::Lbfgs)),
        ];
        for (method, fitter) in fitters {
            let fit = fitter.fit(problem).unwrap();
            // L-BFGS may fail on a badly scaled problem, so long as it says so.
            if method == "lbfgs" && !fit.converged() {
                continue;
            }
            assert!(fit.converged(), "{method}: {fit}\n{}", case.design.study());
            case.expect_curves(method, fit.curves(), EXACT);
            case.expect_parameter(method, fit.estimates(), fit.derived(), EXACT);
            let exact = Moments { mean: case.dense.log_likelihood, sd: 1.0 };
            case.expect(
                &format!("{method}: the log-likelihood"),
                fit.log_likelihood(),
                Some(1.0),
                exact,
                EXACT,
            );
        }
        let smoothed =
            problem.smooth().unwrap_or_else(|error| panic!("{error}\n{}", case.design.study()));
        case.expect_curves("smooth", &smoothed.smoother.curves, EXACT);
        case.expect_parameter("smooth", &smoothed.estimates, &smoothed.derived, EXACT);
    });
}

#[test]
fn filters_match_the_dense_solve() {
    for_each_case(false, 60, Case::expect_cycles);
    for_each_case(true, 12, Case::expect_cycles);
}

#[test]
fn draws_match_the_dense_solve() {
    for_each_case(false, 20, |case| {
        let posterior = Sampler::new().chains(2).sample(case.study.problem().unwrap()).unwrap();
        assert_eq!(posterior.modes.len(), 1, "{}", case.design.study());
        // A sampler draws a forecast's knots afresh, and so is compared up to the last reading.
        let mut curves = posterior.curves;
        for curve in &mut curves.states {
            curve.values.truncate(case.design.last_observed_node() + 1);
        }
        case.expect_curves("sample", &curves, 0.2);
    });
}

#[test]
fn fits_of_fields_match_the_dense_solve() {
    for_each_case(true, 30, |case| {
        for (method, tolerance) in [(Method::GaussNewton, EXACT), (Method::Incremental, 0.2)] {
            let fit =
                Fitter::new().method(method).fit_fields(case.study.fields().unwrap()).unwrap();
            assert!(fit.converged(), "{method}: {}\n{}", fit.stop, case.design.study());
            let snapshots = &fit.run.snapshots;
            for (node, (values, sd)) in snapshots.values.iter().zip(&snapshots.sd).enumerate() {
                for (cell, (&value, &sd)) in values[0].iter().zip(&sd[0]).enumerate() {
                    let exact = case.dense.state(&case.design, node, cell);
                    case.expect(
                        &format!("{method}: cell {cell} at node {node}"),
                        value,
                        Some(sd),
                        exact,
                        tolerance,
                    );
                }
            }
            assert_eq!(snapshots.sd.len(), case.design.nodes.len());
            case.expect_parameter(
                &method.to_string(),
                &fit.estimates,
                &fit.derived,
                tolerance.min(0.05),
            );
            let exact = Moments { mean: case.dense.log_likelihood, sd: 1.0 };
            let what = format!("{method}: the log-likelihood");
            case.expect(&what, fit.log_likelihood.unwrap(), Some(1.0), exact, tolerance);
        }
    });
}
