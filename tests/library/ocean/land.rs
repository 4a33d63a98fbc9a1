//! Masks.

use costate::cycling::{Cycler, Method as Filter};
use costate::fitting::{Fitter, Method};

use super::{assert_alike, last, problem, study};

const MIXING: &str = "mask[i+1,j]*(T[i+1,j] - T) + mask[i-1,j]*(T[i-1,j] - T) + mask[i,j+1]*(T[i,j+1] - T) + mask[i,j-1]*(T[i,j-1] - T)";

fn island(grid: &str, rest: &str) -> String {
    format!(
        "[model]\nequations = \"T' = c*({MIXING}) + heat/T\"\ngrid = {grid}\nmask = 'hypot(i - 3, j - 2) > 1.2'\n{rest}"
    )
}

/// On land the rate is 0/0. The largest grid is cut into strips.
#[test]
fn heat_flows_round_an_island_and_is_kept() {
    for (grid, steps) in [
        ("{ i = 7, j = 5 }", "step = 0.1"),
        ("{ i = 7, j = 5 }", "scheme = 'rosenbrock'"),
        ("{ i = 40, j = 300 }", ""),
    ] {
        let basin = problem(&island(
            grid,
            &format!(
                "{steps}\n[window]\nend = 3\n[initial]\nT = '2 + sin(i*j)'\n[parameters]\nc = 1\nheat = 0"
            ),
        ));
        let run = basin.simulate(&[]).unwrap();
        let [first, end] = [&run.snapshots.values[0][0], &last(&basin)];
        let land = Vec::from_iter((0..first.len()).filter(|&cell| !basin.mesh().is_sea(cell)));
        assert_eq!(
            (land.len(), land.iter().all(|&cell| first[cell] == 0.0 && end[cell] == 0.0)),
            (5, true)
        );
        assert!(
            (end.iter().sum::<f64>() / first.iter().sum::<f64>() - 1.0).abs() < 1e-12,
            "{grid}"
        );
        assert!(run.warnings.is_empty() && end != first);
    }
}

fn observed(grid: &str, initial: &str) -> String {
    let rest = format!(
        "step = 0.1\n[window]\nstart = 0\n[initial]\nT = {initial}\n[parameters]\nc = {{ guess = 0.5, sd = 0.1 }}\nheat = 0.2\n\
         [[data]]\ninline = \"t,i,j,T\\n0.5,1.5,2,2.3\\n1,4.5,2.5,1.6\\n1,3,2,9\\n1,0,0,2.1\"\ntime = 't'\nobserve.T.sd = 0.1"
    );
    island(grid, &rest)
}

#[test]
fn a_fit_with_land_is_that_of_its_dense_form() {
    for initial in ["{ guess = 2, sd = 0.3, length = 2 }", "{ guess = 2, sd = 0.3, mean = 2.1 }"] {
        let found = study(&observed("{ i = 7, j = 5 }", initial));
        assert!(found.warnings()[0].to_string().contains("on land in 1 row"));
        let basin = found.fields().unwrap();
        assert!(basin.check(&basin.guess()).unwrap().passed());
        let incremental = Fitter::new().method(Method::Incremental).fit_fields(basin).unwrap();
        let dense = basin.fit().unwrap();
        assert_eq!(
            (dense.method, basin.dense().unwrap().unknowns().count()),
            (Method::GaussNewton, 31)
        );
        assert!((incremental.cost / dense.cost - 1.0).abs() < 1e-5);
        assert_eq!(incremental.chi_square.dof, dense.chi_square.dof);
        assert_alike(
            &incremental.run.snapshots.values[0][0],
            &dense.run.snapshots.values[0][0],
            1e-3,
        );
        assert_eq!(incremental.run.snapshots.sd[0][0][17], 0.0);
    }
    let wide = problem(&observed("{ i = 40, j = 300 }", "{ guess = 2, sd = 0.3, length = 2 }"));
    assert!(wide.check(&wide.guess()).unwrap().passed());
}

#[test]
fn a_reading_by_a_coast_takes_only_the_sea() {
    let basin = problem(&observed("{ i = 7, j = 5 }", "2").replace("heat = 0.2", "heat = 0"));
    assert_alike(
        &basin.simulate(&basin.guess()).unwrap().comparisons[0].predicted,
        &[2.0; 3],
        1e-12,
    );
}

/// The response of the start to each control gives the prior's root.
#[test]
fn a_prior_has_its_variance_at_every_cell_and_no_correlation_across_land() {
    for (edges, mask) in [
        ("i = 'wall'", "i != 3"),
        ("j = 'wall'", "i != 3 or j == 0"),
        ("k = 'zero'", "i + j + k != 4"),
    ] {
        let basin = problem(&format!(
            "model = {{ equations = \"T' = 0\", grid = {{ i = 7, j = 4, k = 2 }}, edges.{edges}, mask = '{mask}', step = 1 }}\n\
             window.end = 1\ninitial.T = {{ guess = 0, sd = 2, length = 3 }}"
        ));
        let column = |control: usize| {
            let controls = Vec::from_iter((0..56).map(|own| f64::from(own == control)));
            basin.simulate(&controls).unwrap().snapshots.values.remove(0).remove(0)
        };
        let root = Vec::from_iter((0..56).map(column));
        let covariance =
            |a: usize, b: usize| root.iter().map(|column| column[a] * column[b]).sum::<f64>();
        let expected =
            Vec::from_iter((0..56).map(|cell| 4.0 * f64::from(basin.mesh().is_sea(cell))));
        assert_alike(&Vec::from_iter((0..56).map(|cell| covariance(cell, cell))), &expected, 1e-12);
        assert!(covariance(0, 1) > 2.0 && (mask != "i != 3" || covariance(2, 4) == 0.0));
    }
}

#[test]
fn a_filter_scores_only_the_sea() {
    let still = "model = { equations = \"T' = 0\", grid = { i = 12, j = 8, k = 2 }, mask = 'i < 6', step = 1 }\n\
        window.start = 0\ninitial.T = { guess = 0, sd = 1 }\n[[data]]\ntimes = [1]\nobserve.T.sd = 1";
    let cycler =
        Cycler::new().method(Filter::Letkf).members(200).radius(0.1).inflation(1.0).burn_in(0.0);
    let found = cycler.twin(true).cycle_fields(&problem(still)).unwrap();
    // One reading of each cell halves its variance.
    assert!((found.analysis.mean_spread.unwrap() - 0.5_f64.sqrt()).abs() < 0.02);
}
