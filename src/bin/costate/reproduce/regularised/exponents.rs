//! What each of the five couplings does to the leading exponent.

use costate::fields::{Edge, Field, FieldProblem, FieldProblemBuilder, Mesh};
use costate::fitting::Coupling;
use costate::models::{Lorenz63, Lorenz96, MixingColumn};
use costate::output::internal::{Colour, Figures, Plot};
use costate::{Model, Problem, Result, Scalar};
use rayon::prelude::*;

use crate::reproduce::{Claim, Difference, Effort, Reproduction};

pub fn ring(model: Lorenz96) -> Result<FieldProblemBuilder> {
    Ok(FieldProblem::builder(model, Mesh::new([("i", 40, Edge::Periodic)])?)
        .step(0.01)
        .start(0.0)
        .initial("x", Field::new(|at| 8.0 + (at.index[0] * at.index[0]).sin())))
}

/// The leading exponent at each strength.
fn leading(problem: &Problem, strengths: &[f64]) -> Result<Vec<(f64, f64)>> {
    strengths
        .par_iter()
        .map(|&strength| Ok((strength, problem.stability(&[])?.lyapunov(1, strength)?.values[0])))
        .collect()
}

pub fn exponents(effort: Effort, found: &mut Reproduction) -> Result<()> {
    let end = effort.of([400, 1050, 4000]) as f64;
    let lorenz = |state: &str| {
        Problem::builder(Lorenz63::new())
            .step(0.01)
            .end(4.0 * end)
            .initial("x", 1.0)
            .initial("y", 1.0)
            .initial("z", 25.0)
            .coupling(Coupling::new(1.0).restoring(state))
            .build()
    };
    let column = MixingColumn::new()
        .signature()
        .states()
        .iter()
        .fold(Problem::builder(MixingColumn::new()), |builder, state| builder.initial(state, 0.01));
    let on_ring = |builder: FieldProblemBuilder, coupling: Coupling, strengths: &[f64]| {
        leading(builder.end(end).coupling(coupling).build()?.dense()?, strengths)
    };
    let (marked, plain) = (ring(Lorenz96::marked())?, ring(Lorenz96::new())?);
    let all = [
        ("Restoring y in Lorenz-63", leading(&lorenz("y")?, &[0.0, 1.0, 2.0, 3.0, 5.0])?),
        ("Restoring z in Lorenz-63", leading(&lorenz("z")?, &[0.0, 2.0, 4.0, 6.0, 10.0])?),
        (
            "Enhanced mixing in Lorenz-96",
            on_ring(
                marked.clone().parameter("K", 0.1),
                Coupling::new(1.0),
                &[0.0, 5.0, 10.0, 20.0],
            )?,
        ),
        (
            "Prescribed diffusivity in the column",
            leading(&column.step(0.005).end(4.0 * end).build()?, &[0.0, 0.25, 0.5, 0.75, 1.0])?,
        ),
        (
            "Damped advection in Lorenz-96",
            on_ring(
                marked.parameter("advection", 1.0),
                Coupling::new(1.0),
                &[0.0, 0.25, 0.5, 0.75, 1.0],
            )?,
        ),
        (
            "Blocks of 8 in Lorenz-96",
            on_ring(plain.clone(), Coupling::new(1.0).coarse_grid(8), &[0.5, 0.9, 1.0])?,
        ),
        (
            "Blocks of 2 in Lorenz-96",
            on_ring(plain, Coupling::new(1.0).coarse_grid(2), &[0.0, 0.5, 1.0])?,
        ),
    ];
    let near = |claim: &str, (case, index): (usize, usize), reference: f64| {
        let ((name, exponents), slack) = (&all[case], effort.of([2, 1, 1]) as f64 * 0.1);
        Claim::new(
            format!("{name} at ε = {} {claim}: within {slack} of {reference}", exponents[index].0),
            "a mechanism, without figures",
            exponents[index].1,
            reference - slack..=reference + slack,
        )
    };
    found.claims.extend([
        Claim::new(
            "The column's exponent is above 0.2 without a coupling",
            "1.51 per day in the ocean model",
            all[3].1[0].1,
            0.2..,
        ),
        Claim::new(
            "It is below −0.2 at ε = 0.75",
            "−0.001 per day in the ocean model",
            all[3].1[3].1,
            ..-0.2,
        ),
        Claim::new("It is below −0.2 at ε = 1", "stable", all[3].1[4].1, ..-0.2),
        near("is stable", (0, 4), -0.93),
        near("is stable", (2, 3), -0.42),
        near("leaves only the decay", (4, 4), -1.0),
        near("is neutral", (5, 2), 0.0),
    ]);
    found.differences.extend([
        Difference { published: "exponents of 1.51 and −0.001 per day", measured: "nothing of the kind".into(), explanation: "They belong to an ocean general circulation model, for which these small models only stand in" },
        Difference {
            published: "a strong enough coupling is stable",
            measured: format!("restoring z gives {:.2} at ε = 2 but {:.2} at 10, and blocks of 2 raise {:.2} to {:.2}", all[1].1[1].1, all[1].1[4].1, all[6].1[0].1, all[6].1[2].1),
            explanation: "Stability is not monotone in the strength, and some couplings destabilise",
        },
    ]);
    let plots = all.map(|(name, exponents)| {
        Plot::new(name, "ε")
            .narrow()
            .guides(&[0.0])
            .line(Colour::Model, exponents.clone())
            .points(Colour::Model, exponents)
    });
    found.figures.push(Figures::new(
        "Conditional exponents",
        "The coupled tangent is stable below zero.",
        plots,
    ));
    Ok(())
}
