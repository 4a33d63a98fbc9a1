//! What each of the five couplings does to the leading exponent.

use costate::fields::{Edge, Field, FieldProblem, FieldProblemBuilder, Mesh};
use costate::fitting::Coupling;
use costate::models::{Lorenz63, Lorenz96, MixingColumn};
use costate::output::internal::{Colour, Figures, Plot, pairs};
use costate::{Model, Problem, Result, Scalar};
use rayon::prelude::*;

use crate::reproduce::{Claim, Difference, Effort, Reproduction};

pub fn ring(model: Lorenz96) -> Result<FieldProblemBuilder> {
    Ok(FieldProblem::builder(model, Mesh::new([("i", 40, Edge::Periodic)])?)
        .step(0.01)
        .start(0.0)
        .initial("x", Field::new(|at| 8.0 + (at.index[0] * at.index[0]).sin())))
}

/// The leading exponent at each strength of one coupling.
struct Case {
    name: &'static str,
    strengths: &'static [f64],
    exponents: Vec<f64>,
}

impl Case {
    fn new(name: &'static str, problem: &Problem, strengths: &'static [f64]) -> Result<Self> {
        let leading =
            |&strength: &f64| Ok(problem.stability(&[])?.lyapunov(1, strength)?.values[0]);
        let exponents = strengths.par_iter().map(leading).collect::<Result<_>>()?;
        Ok(Self { name, strengths, exponents })
    }

    /// NaN at a strength that was not tried.
    fn at(&self, strength: f64) -> f64 {
        let tried = self.strengths.iter().position(|own| *own == strength);
        tried.map_or(f64::NAN, |index| self.exponents[index])
    }

    fn plot(&self) -> Plot {
        let points = pairs(self.strengths, &self.exponents);
        let plot = Plot::new(self.name, "ε").narrow().guides(&[0.0]);
        plot.line(Colour::Model, points.clone()).points(Colour::Model, points)
    }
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
    let column = column.step(0.005).end(4.0 * end).build()?;
    let on_ring =
        |builder: FieldProblemBuilder, coupling| builder.end(end).coupling(coupling).build();
    let marked = ring(Lorenz96::marked())?;
    let mixed = on_ring(marked.clone().parameter("K", 0.1), Coupling::new(1.0))?;
    let damped = on_ring(marked.parameter("advection", 1.0), Coupling::new(1.0))?;
    let in_blocks = |size| on_ring(ring(Lorenz96::new())?, Coupling::new(1.0).coarse_grid(size));

    const QUARTERS: &[f64] = &[0.0, 0.25, 0.5, 0.75, 1.0];
    let all = [
        Case::new("Restoring y in Lorenz-63", &lorenz("y")?, &[0.0, 1.0, 2.0, 3.0, 5.0])?,
        Case::new("Restoring z in Lorenz-63", &lorenz("z")?, &[0.0, 2.0, 4.0, 6.0, 10.0])?,
        Case::new("Enhanced mixing in Lorenz-96", mixed.dense()?, &[0.0, 5.0, 10.0, 20.0])?,
        Case::new("Prescribed diffusivity in the column", &column, QUARTERS)?,
        Case::new("Damped advection in Lorenz-96", damped.dense()?, QUARTERS)?,
        Case::new("Blocks of 8 in Lorenz-96", in_blocks(8)?.dense()?, &[0.5, 0.9, 1.0])?,
        Case::new("Blocks of 2 in Lorenz-96", in_blocks(2)?.dense()?, &[0.0, 0.5, 1.0])?,
    ];
    let [restoring_y, restoring_z, mixing, diffusivity, advection, blocks_of_8, blocks_of_2] = &all;
    let slack = effort.of([2, 1, 1]) as f64 * 0.1;
    let near = |claim: &str, case: &Case, strength: f64, reference: f64| {
        Claim::against_reference(
            format!("{} at ε = {strength} {claim}: within {slack} of {reference}", case.name),
            "a mechanism, without figures",
            case.at(strength),
            reference,
            slack,
        )
    };
    found.claims.extend([
        Claim::new(
            "The column's exponent is above 0.2 without a coupling",
            "1.51 per day in the ocean model",
            diffusivity.at(0.0),
            0.2..,
        ),
        Claim::new(
            "It is below −0.2 at ε = 0.75",
            "−0.001 per day in the ocean model",
            diffusivity.at(0.75),
            ..-0.2,
        ),
        Claim::new("It is below −0.2 at ε = 1", "stable", diffusivity.at(1.0), ..-0.2),
        near("is stable", restoring_y, 5.0, -0.93),
        near("is stable", mixing, 20.0, -0.42),
        near("leaves only the decay", advection, 1.0, -1.0),
        near("is neutral", blocks_of_8, 1.0, 0.0),
    ]);
    found.differences.push(Difference {
        published: "exponents of 1.51 and −0.001 per day",
        measured: format!("{:.2} in the column, and {:.2} at ε = 0.75", diffusivity.at(0.0), diffusivity.at(0.75)),
        explanation: "They belong to an ocean general circulation model, for which these small models only stand in",
    });
    found.differences.push(Difference {
        published: "a strong enough coupling is stable",
        measured: format!(
            "restoring z gives {:.2} at ε = 2 but {:.2} at 10, and blocks of 2 raise {:.2} to {:.2}",
            restoring_z.at(2.0),
            restoring_z.at(10.0),
            blocks_of_2.at(0.0),
            blocks_of_2.at(1.0)
        ),
        explanation: "Stability is not monotone in the strength, and some couplings destabilise",
    });
    let caption = "The coupled tangent is stable below zero.";
    found.figures.push(Figures::new("Conditional exponents", caption, all.iter().map(Case::plot)));
    Ok(())
}
