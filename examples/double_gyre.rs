//! Fits the double gyre, and scores the background and the estimate against the truth.

use costate::StudyReader;
use costate::fields::FieldRun;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/double-gyre/study.toml");
    let [study, twin] =
        [0.0, 1.0].map(|eddies| StudyReader::new().set("eddies", eddies).read(path));
    let (study, twin) = (study?, twin?);
    let (problem, twin) = study.fields().zip(twin.fields()).ok_or("the study has no grid")?;
    let (estimate, background, truth) =
        (problem.fit()?, problem.simulate(&problem.guess())?, twin.simulate(&twin.guess())?);

    for (field, name) in problem.signature().states().iter().enumerate() {
        let error = |run: &FieldRun| {
            let pairs = run
                .snapshots
                .values
                .iter()
                .zip(&truth.snapshots.values)
                .flat_map(|(a, b)| a[field].iter().zip(&b[field]));
            (pairs.clone().map(|(a, b)| (a - b).powi(2)).sum::<f64>() / pairs.count() as f64).sqrt()
        };
        println!(
            "{name}: the RMS error falls from {:.4} to {:.4}",
            error(&background),
            error(&estimate.run)
        );
    }
    Ok(())
}
