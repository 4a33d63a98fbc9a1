//! The identities of `smoother.md`.

use costate::tracking::Tracker;
use costate::{
    Covariance, DMatrix, Forcing, Inputs, Model, Observations, Problem, ProblemBuilder, Scalar,
    Signature, Traced, Unknown,
};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

type Matrix = DMatrix<f64>;

#[derive(Clone)]
struct Linear {
    a: Matrix,
    b: Matrix,
}

fn names(letter: &str, count: usize) -> Vec<String> {
    (0..count).map(|i| format!("{letter}{i}")).collect()
}

impl Model for Linear {
    fn signature(&self) -> Signature {
        Signature::map(names("x", self.b.nrows())).with_forcing(names("u", self.b.ncols()))
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, next: &mut [S]) {
        for (i, next) in next.iter_mut().enumerate() {
            let (a, b) = (self.a.row(i), self.b.row(i));
            let terms = a.iter().zip(at.state).chain(b.iter().zip(at.forcing));
            *next = terms.fold(S::from(0.0), |sum, (&weight, &value)| sum + value * weight);
        }
    }
}

#[track_caller]
fn assert_agree(found: &Matrix, expected: &Matrix) {
    assert!((found - expected).amax() <= 1e-9 * expected.amax(), "{found} {expected}");
}

fn rows(curves: &[costate::results::Curve], count: usize) -> Matrix {
    Matrix::from_fn(curves.len(), count, |i, k| curves[i].values[k])
}

#[test]
fn smoother_multipliers_pontryagin_and_a_dense_solve_agree() {
    const STEPS: usize = 12;
    for seed in 0..20 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let [n, p, m] = [6, 4, 4].map(|most| random.random_range(1..most));
        let mut draw =
            |rows, columns| Matrix::from_fn(rows, columns, |_, _| random.random_range(-1.0..1.0));
        let (a, b, h, y, mean, root) =
            (draw(n, n) * 0.7, draw(n, p), draw(m, n), draw(m, STEPS + 1), draw(n, 1), draw(p, p));
        let (weight, sd, prior_sd) = (&root * root.transpose() + Matrix::identity(p, p), 0.3, 2.0);

        let mut builder: ProblemBuilder = Problem::builder(Linear { a: a.clone(), b: b.clone() });
        for (name, &mean) in names("x", n).iter().zip(&mean) {
            builder = builder.initial(name, Unknown::guess(0.0).prior(mean, prior_sd));
        }
        for (i, name) in names("y", m).iter().enumerate() {
            let (times, slopes) =
                (Vec::from_iter((0..=STEPS).map(|k| k as f64)), h.row(i).clone_owned());
            let series =
                Observations::new(name, times, Vec::from_iter(y.row(i).iter().copied())).sd(sd);
            builder =
                builder.observe(series.of(move |at| {
                    slopes.iter().zip(at.state).map(|(&h, &x)| x * h).sum::<Traced>()
                }));
        }
        let covariance = weight.clone().try_inverse().unwrap();
        let problem = builder
            .forcing_covariance(Covariance::new(names("u", p), covariance.clone()).unwrap())
            .build()
            .unwrap();

        let size = n + p * STEPS;
        let (mut normal, mut right, mut maps) =
            (Matrix::zeros(size, size), Matrix::zeros(size, 1), vec![Matrix::identity(n, size)]);
        normal.view_mut((0, 0), (n, n)).fill_diagonal(prior_sd.powi(-2));
        right.rows_mut(0, n).copy_from(&(mean / prior_sd.powi(2)));
        for k in 0..STEPS {
            normal.view_mut((n + p * k, n + p * k), (p, p)).copy_from(&weight);
            maps.push(&a * &maps[k]);
            maps[k + 1].columns_mut(n + p * k, p).copy_from(&b);
        }
        for (map, y) in maps.iter().zip(y.column_iter()) {
            normal += (&h * map).tr_mul(&(&h * map)) / (sd * sd);
            right += (&h * map).tr_mul(&y) / (sd * sd);
        }
        let inverse = normal.cholesky().unwrap().inverse();
        let best = &inverse * right;
        let states = Matrix::from_fn(n, STEPS + 1, |i, k| (&maps[k] * &best)[i]);
        let controls = Matrix::from_column_slice(p, STEPS, &best.as_slice()[n..]);

        let smoother = problem.smooth().unwrap().smoother;
        assert_agree(&rows(&smoother.curves.states, STEPS + 1), &states);
        assert_agree(&rows(&smoother.curves.forcing, STEPS), &controls);
        for (k, map) in maps.iter().enumerate() {
            assert_agree(&smoother.covariance(k).unwrap(), &(map * &inverse * map.transpose()));
        }
        let variances =
            Matrix::from_fn(p, STEPS, |i, k| smoother.curves.forcing[i].sd[k].unwrap().powi(2));
        assert_agree(
            &variances,
            &Matrix::from_column_slice(p, STEPS, &inverse.diagonal().as_slice()[n..]),
        );

        let fit = problem.fit().unwrap();
        let costates = fit.costates().unwrap().states;
        assert_agree(&rows(&fit.curves().states, STEPS + 1), &states);
        assert_agree(
            &(-covariance * b.tr_mul(&Matrix::from_fn(n, STEPS, |i, k| costates[i].1[k + 1]))),
            &controls,
        );

        let tracking =
            Tracker::new(1.0).matrix(b.clone()).weight(weight.clone()).track(&problem).unwrap();
        assert_agree(&tracking.controls(), &controls);
        let (mut riccati, mut steered) = (h.tr_mul(&h) / (sd * sd), controls.clone());
        for (k, law) in tracking.laws().unwrap().iter().enumerate().rev() {
            let feed_forward =
                (&weight + b.tr_mul(&riccati) * &b).try_inverse().unwrap() * b.transpose();
            let feedback = &feed_forward * &riccati * &a;
            assert_agree(&law.feed_forward, &feed_forward);
            assert_agree(&law.feedback, &feedback);
            steered.set_column(
                k,
                &(feed_forward * Matrix::from_column_slice(n, 1, &law.pull)
                    - &feedback * states.column(k))
                .column(0),
            );
            riccati = h.tr_mul(&h) / (sd * sd) + a.tr_mul(&riccati) * (&a - &b * feedback);
        }
        assert_agree(&steered, &controls);
    }
}

#[test]
fn the_scalar_filter_and_smoother_have_their_closed_forms() {
    let (a, mean, [p, q, r], y) = (0.8, 1.5, [4.0_f64, 0.25, 0.09], 2.0);
    let problem = |times: &[f64]| {
        Problem::builder(Linear { a: Matrix::repeat(1, 1, a), b: Matrix::identity(1, 1) })
            .start(0.0)
            .initial("x0", Unknown::guess(0.0).prior(mean, p.sqrt()))
            .forcing("u0", Forcing::constant(0.0).corrected(q.sqrt()))
            .observe(Observations::new("x0", times, vec![y; times.len()]).sd(r.sqrt()))
            .build()
            .unwrap()
    };
    let (found, f, d) = (problem(&[1.0]).smooth().unwrap(), a * a * p + q, y - a * mean);
    let (v, smoother) = (f + r, &found.smoother.curves);
    let table = [
        (&found.filter.curves.states[0], 1, a * mean + f * d / v, f * r / v),
        (&smoother.states[0], 0, mean + a * p * d / v, p - a * a * p * p / v),
        (&smoother.forcing[0], 0, q * d / v, q - q * q / v),
    ];
    for (curve, node, mean, variance) in table {
        assert!(
            (curve.values[node] - mean).abs() < 1e-12
                && (curve.sd[node].unwrap().powi(2) - variance).abs() < 1e-12
        );
    }
    assert!(
        (found.log_likelihood + 0.5 * ((std::f64::consts::TAU * v).ln() + d * d / v)).abs() < 1e-12
    );

    let half = 0.5 * (q + (a * a - 1.0) * r);
    let steady = half + (half * half + q * r).sqrt();
    assert!(
        (problem(&[1.0, 2.0]).steady_gain().unwrap().matrix[0] - steady / (steady + r)).abs()
            < 1e-10
    );
}
