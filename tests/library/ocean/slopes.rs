//! The sensitivity of a quantity, against differences and closed forms.

use costate::fields::{FieldSensitivity, When};

use super::{assert_alike, study};

const QUANTITY: &str = "sum(T^2)/mean(kappa*T + 3) + c*T[1,2] + mean(Q*wind)";
const HERE: &str = "(i == 2)*(j == 1)";

/// With a change of this `size` in one input, at one cell if it is a field.
fn basin(changed: &str, size: f64, when: When) -> FieldSensitivity {
    let by = |name: &str| if name == changed { size } else { 0.0 };
    let text = format!(
        "[model]\nequations = \"T' = kappa*(T[i+1,j] + T[i,j-1] - 2*T) - c*T^2 + Q*wind\"\n\
         grid = {{ i = 5, j = 4 }}\nedges.j = 'wall'\nmask = 'i + j < 7'\nstep = 0.1\n[window]\nend = 1\n\
         [initial]\nT = '1 + sin(i + 2*j)/2 + {}*{HERE}'\n\
         [parameters]\nkappa = {{ field = true, value = '0.5 + 0.1*j + {}*{HERE}' }}\nc = {{ guess = {} }}\n\
         [forcing]\nQ = {{ field = true, value = 'cos(i - t) + {}*{HERE}' }}\nwind = '1 + t + {}'",
        by("T"),
        by("kappa"),
        0.3 + by("c"),
        by("Q"),
        by("wind")
    );
    let study = study(&text);
    let problem = study.fields().unwrap();
    problem.sensitivity(&problem.guess(), &study.field_quantity(QUANTITY).unwrap(), when).unwrap()
}

#[test]
fn the_slopes_in_fields_parameters_and_forcings_are_those_of_differences() {
    let cell = 2 + 5;
    for when in [When::End, When::At(0.43), When::Mean] {
        let found = basin("", 0.0, when);
        let named = |name: &str| {
            &found.parameters.iter().chain(&found.forcing).find(|own| own.0 == name).unwrap().1
        };
        let slopes = [
            found.costates.values[0][0][cell],
            named("kappa")[cell],
            named("c")[0],
            named("Q")[cell],
            named("wind")[0],
        ];
        let difference =
            |name| (basin(name, 1e-5, when).value - basin(name, -1e-5, when).value) / 2e-5;
        assert_alike(&slopes, &["T", "kappa", "c", "Q", "wind"].map(difference), 1e-7);
        assert_eq!(found.costates.values[0][0][19], 0.0);
    }
}

#[test]
fn a_quantity_must_be_one_number_at_sea() {
    let study = study(
        "model = { equations = \"T' = 0\", grid.i = 4, mask = 'i < 3' }\nwindow.end = 1\ninitial.T = 'i + 1'",
    );
    let problem = study.fields().unwrap();
    let value = |text: &str| {
        problem.sensitivity(&[], &study.field_quantity(text)?, When::End).map(|own| own.value)
    };
    assert_eq!(
        ["sum(T)", "mean(T)", "T[2]", "sum((T - mean(T))^2)"].map(|own| value(own).unwrap()),
        [6.0, 2.0, 3.0, 2.0]
    );
    for text in ["T", "T[3]", "T[9]", "T[1,1]", "sum(T) + i"] {
        assert!(value(text).is_err(), "{text}");
    }
}

/// With x' = f − k x from 0, x(1) is f (1 − exp(−k)) / k.
#[test]
fn without_a_grid_there_are_slopes_in_the_parameters_and_a_steady_forcing() {
    let study = study(
        "model.equations = \"x' = f - k*x\"\nwindow.end = 1\ninitial.x = 0\nparameters.k.guess = 2\nforcing.f = 3",
    );
    let problem = study.problem().unwrap();
    let found =
        problem.sensitivity(&problem.guess(), |path| path.at(1.0, |at| at.state[0])).unwrap();
    let decay = f64::exp(-2.0);
    let exact = [3.0 * (decay / 2.0 - (1.0 - decay) / 4.0), (1.0 - decay) / 2.0];
    assert_alike(&[found.parameters[0].1, found.steady_forcing[0].1], &exact, 1e-5);
}

#[test]
fn a_derived_parameter_has_its_own_slope_and_a_mean_that_the_steps_miss_is_warned_of() {
    let study = study(
        "model = { equations = \"T' = q\", grid.i = 3 }\nwindow.end = 10\ninitial.T = 0\n\
         parameters = { a.guess = 1, q = { field = true, value = 'a*i' } }",
    );
    let problem = study.fields().unwrap();
    let mean = |text: &str| {
        problem.sensitivity(&[0.0], &study.field_quantity(text).unwrap(), When::Mean).unwrap()
    };
    let found = mean("sum(T)");
    assert_alike(
        &Vec::from_iter(found.parameters.into_iter().flat_map(|own| own.1)),
        &[15.0, 5.0, 5.0, 5.0],
        1e-9,
    );
    assert!(found.warnings.is_empty() && !mean("sum(T)*(t > 3.01)*(t < 3.03)").warnings.is_empty());
}
