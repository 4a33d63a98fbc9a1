//! The claims that rest on many draws of the noise.

use costate::Result;
use costate::fitting::{Fitter, Method, Start};
use costate::output::internal::{counted, significant};

use super::twin::{Controls, STANDARD, Setup, TRUTH, Twin, free};
use crate::reproduce::{Claim, Difference, Effort, Reproduction};

pub const DRAWS: [usize; 3] = [4, 50, 200];

/// Which methods pass the chi-square test, and how well the default does.
pub fn methods(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let (draws, twin) = (effort.of(DRAWS), Twin::new(STANDARD)?);
    let lbfgs =
        |start, limit| Fitter::new().method(Method::Lbfgs).start(start).max_iterations(limit);
    let alone = Twin::new(Setup { controls: Controls::None, ..STANDARD })?
        .scores(&lbfgs(Start::Guess, 300), draws)?;
    let [long, short] = [[200, 500, 1000], [20, 100, 1000]].map(|limits| effort.of(limits));
    let standard = twin.scores(&lbfgs(Start::Guess, long), draws)?;
    let improved = twin.scores(&lbfgs(Start::Improved, short), draws)?;
    // A median needs many draws, and these are cheap.
    let default = twin.scores(&Fitter::new(), draws.max(DRAWS[1]))?;
    let (angle_error, iterations) =
        (default.median(|score| score.angle_error), default.median(|score| score.iterations));
    found.claims.extend([
        Claim::new(
            format!("L-BFGS on the initial state alone passes in at most 10% of {draws} draws"),
            "no good fit (figure 6)",
            alone.passed(),
            ..=10.0,
        ),
        Claim::new(
            format!("{long} iterations of L-BFGS from the standard guess pass in at most 25%"),
            "it loses the track (figure 3)",
            standard.passed(),
            ..=25.0,
        ),
        Claim::new(
            format!("{short} iterations from the improved guess pass in at least 80%"),
            "it passes (figure 3)",
            improved.passed(),
            80.0..,
        ),
        Claim::new(
            "the default fit passes in at least 95%",
            "not in the paper",
            default.passed(),
            95.0..,
        ),
        Claim::new(
            "its median error in the angle is at most 0.45 rad",
            "0.46 rad",
            angle_error,
            ..=0.45,
        ),
        Claim::new(
            "it takes a median of at most 15 iterations",
            "not in the paper",
            iterations,
            ..=15.0,
        ),
    ]);

    let literal =
        Twin::new(Setup { is_literal: true, ..STANDARD })?.scores(&Fitter::new(), draws)?;
    let [plain, literal] = [default, literal].map(|scores| {
        let [angle, forcing] =
            [scores.median(|score| score.angle_error), scores.median(|score| score.forcing_error)]
                .map(|error| significant(error, 2));
        format!("{angle} rad and {forcing} rad/s²")
    });
    found.differences.push(Difference {
        published: "an error of 0.46 rad in the angle, with a forcing close to the truth",
        measured: format!("errors of {plain} with the misfit weighted by σ², and of {literal} with it weighted by Nσ² as printed"),
        explanation: "No one weight gives both. The claims use σ²",
    });
    Ok(())
}

/// Windows of ninety and nine hundred Lyapunov times.
pub fn long_windows(effort: Effort, found: &mut Reproduction) -> Result<()> {
    for (seconds, draws) in [(500, effort.of([2, 50, 200])), (5000, effort.of([1, 10, 40]))] {
        let setup = Setup {
            seconds: f64::from(seconds),
            observations: 1 + seconds as usize * 2 / 5,
            ..STANDARD
        };
        let passed = Twin::new(setup)?.scores(&Fitter::new(), draws)?.passed();
        let claim = format!("over {seconds} s, at least 90% pass, of {}", counted(draws, "draw"));
        found.claims.push(Claim::new(claim, "no limit to the window is expected", passed, 90.0..));
    }
    let exponent = free(TRUTH).end(20_000.0).build()?.run(&TRUTH)?.lyapunov_exponents()[0];
    found.claims.push(Claim::new(
        "the leading Lyapunov exponent lies between 0.17 and 0.20 per second",
        "chaotic",
        exponent,
        0.17..=0.20,
    ));
    Ok(())
}
