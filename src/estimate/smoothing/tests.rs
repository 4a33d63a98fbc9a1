//! The covariance form against the square-root form.

use super::{covariance_form, filter_pass, smoother};
use crate::StudyReader;
use crate::results::Curves;

fn numbers(curves: &Curves) -> Vec<f64> {
    let all = [
        &curves.states,
        &curves.forcing,
        &curves.model_errors,
        &curves.observed,
        &curves.invariants,
    ];
    all.into_iter()
        .flatten()
        .flat_map(|curve| curve.values.iter().copied().chain(curve.sd.iter().flatten().copied()))
        .collect()
}

fn problem(prior_sd: f64, of: &str) -> crate::Problem {
    let text = format!(
        "model = {{ builtin = 'pendulum', step = 0.1 }}\nwindow = {{ start = 0, end = 3 }}\n\
             initial = {{ omega = 0.5, theta = {{ guess = 1, sd = {prior_sd} }} }}\n\
             forcing.f = {{ guess = 'cos(t)', sd = 0.5 }}\nmodel_error.theta = 0.1\ninvariants.energy = 'omega^2/2 - cos(theta)'\n\
             [[data]]\ninline = '''t,a,b\n0,1.2,\n0.5,1.1,0.4\n0.5,1.3,\n2,0.2,-0.3'''\ntime = 't'\n\
             observe = {{ a = {{ of = 'theta', sd = 0.1 }}, b = {{ of = '{of}', sd = 0.2 }} }}"
    );
    StudyReader::new().parse(&text, ".").unwrap().problem().unwrap().clone()
}

#[test]
fn it_agrees_with_the_square_root_filter_and_the_sweep() {
    let problem = problem(1.0, "2*omega - theta + 1");
    let filtered = filter_pass::run(&problem, filter_pass::Updates::Optimal).unwrap();
    let smoothed = smoother::by_sweep(&problem, &filtered).unwrap().smoothed;
    let [quick, careful] = [covariance_form::run(&problem).unwrap(), (filtered, smoothed)].map(
        |(filtered, smoothed)| {
            let sd =
                Vec::from_iter(smoothed.sd.into_iter().flatten().chain([filtered.log_likelihood]));
            let innovations = Vec::from_iter(
                filtered.innovations.iter().flat_map(|one| [one.value, one.sd.unwrap()]),
            );
            [
                numbers(&filtered.pass.curves),
                numbers(&smoothed.curves),
                filtered.pass.covariances,
                smoothed.covariances,
                sd,
                innovations,
            ]
            .concat()
        },
    );
    assert_eq!(quick.len(), careful.len());
    for (index, (quick, careful)) in quick.iter().zip(careful).enumerate() {
        assert!((quick - careful).abs() < 1e-10, "{index}: {quick} {careful}");
    }
}

#[test]
fn it_gives_way_to_a_vague_prior_and_to_a_curved_observation() {
    assert!(covariance_form::run(&problem(1e4, "omega")).is_none());
    assert!(covariance_form::run(&problem(1.0, "sin(omega)")).is_none());
}
