//! Costate's side of the peer benchmark: times the gradient of a study, and prints JSON.
//!
//! Its arguments are the study, and a file of the unknowns at which to evaluate.

use std::hint::black_box;
use std::time::{Duration, Instant};

use costate::Study;

const TIMING: Duration = Duration::from_millis(250);

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [study, unknowns] = &arguments[..] else {
        println!("benches/peers/run starts this program.");
        return Ok(());
    };
    let unknowns: Vec<f64> = serde_json::from_str(&std::fs::read_to_string(unknowns)?)?;
    let mut gradient = vec![0.0; unknowns.len()];

    let start = Instant::now();
    let study = Study::read(study)?;
    let mut objective = study.problem().objective();
    let cost = objective.cost_and_gradient(&unknowns, &mut gradient)?;
    let first = start.elapsed();

    let (began, mut best) = (Instant::now(), Duration::MAX);
    while began.elapsed() < TIMING {
        let start = Instant::now();
        black_box(objective.cost_and_gradient(black_box(&unknowns), &mut gradient)?);
        best = best.min(start.elapsed());
    }
    let [build, seconds] = [first, best].map(|time| time.as_secs_f64());
    println!(
        "{}",
        serde_json::json!({ "cost": cost, "gradient": gradient, "build": build, "seconds": seconds })
    );
    Ok(())
}
