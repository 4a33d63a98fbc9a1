//! Fits logistic growth to the United States censuses of 1790 to 1910.

use costate::{Inputs, Model, Observations, Problem, Scalar, Signature, Unknown};

struct Logistic;

impl Model for Logistic {
    fn signature(&self) -> Signature {
        Signature::rate(["millions"]).with_parameters(["growth", "capacity"])
    }

    fn evaluate<S: Scalar>(&self, at: &Inputs<S>, rate: &mut [S]) {
        let (millions, growth, capacity) = (at.state[0], at.parameters[0], at.parameters[1]);
        rate[0] = growth * millions * (1.0 - millions / capacity);
    }
}

fn main() -> costate::Result<()> {
    let years: Vec<f64> = (1790..=1910).step_by(10).map(f64::from).collect();
    let counts = [3.9, 5.3, 7.2, 9.6, 12.9, 17.1, 23.2, 31.4, 38.6, 50.2, 63.0, 76.2, 92.2];
    let problem = Problem::builder(Logistic)
        .initial("millions", Unknown::guess(4.0))
        .parameter("growth", Unknown::guess(0.02))
        .parameter("capacity", Unknown::guess(500.0).min(0.0))
        .observe(Observations::new("millions", years, counts).lognormal());
    println!("{}", problem.build()?.fit()?);
    Ok(())
}
