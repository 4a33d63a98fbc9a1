//! Positions on a grid, and fields from files.

use costate::{Study, StudyReader};

use super::{Numbers, Variable, advice, doubles, netcdf, warnings};

/// A study of a still field on a grid, beside a file named `file`.
fn study(model: &str, rest: &str, file: &[u8]) -> costate::Result<Study> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("file"), file).unwrap();
    let text = format!(
        "model.equations = \"h[i,j]' = 0\"\nmodel.step = 1\n{model}\nwindow = {{ start = 0, end = 1 }}\n{rest}"
    );
    StudyReader::new().parse(&text, folder.path())
}

fn cells(study: &Study) -> Vec<f64> {
    study.fields().unwrap().simulate(&[]).unwrap().snapshots.values[0][0].clone()
}

const SIX: [f64; 6] = [0.0, 1.0, 2.0, 10.0, 11.0, 12.0];

fn field(file: &[u8], keys: &str) -> costate::Result<Study> {
    study("model.grid = { i = 3, j = 2 }", &format!("[initial.h]\nfile = 'file'\n{keys}"), file)
}

#[test]
fn a_field_is_matched_by_its_shape() {
    let sizes = [("t", 1), ("lat", 2), ("lon", 3), ("n", 6)];
    for variable in [
        doubles("h t lat lon", SIX),
        doubles("h lon lat", [0, 10, 1, 11, 2, 12]),
        doubles("h n", SIX),
    ] {
        let found = field(&netcdf(&sizes, [variable]), "column = 'h'").unwrap();
        assert_eq!((cells(&found), warnings(&found)), (SIX.into(), String::new()));
    }
    for text in ["0 1 2\n10 11 12", "0 10\n1 11\n2 12", "0 1 2 10\n11 12"] {
        assert_eq!(cells(&field(text.as_bytes(), "").unwrap()), SIX);
    }

    let twelve = Vec::from_iter((0..12).map(f64::from));
    let other = netcdf(&[("y", 2), ("x", 6)], [doubles("h y x", twelve.clone())]);
    for (file, column) in [(&*other, "column = 'h'"), (b"0 1 2 3 4 5\n6 7 8 9 10 11", "")] {
        let read = |key: &str| {
            study(
                "model.grid = { i = 4, j = 3 }",
                &format!("[initial.h]\nfile = 'file'\n{column}\n{key}"),
                file,
            )
        };
        assert_eq!(cells(&read(&advice(read("").unwrap_err())[0]).unwrap()), twelve);
    }
}

#[test]
fn a_square_field_follows_its_dimensions() {
    let file = netcdf(&[("lon", 2), ("lat", 2)], [doubles("h lon lat", [0, 10, 1, 11])]);
    let read = |rest: &str| {
        study(
            "model.grid = { i = 2, j = 2 }",
            &format!("initial.h = {{ file = 'file', column = 'h' }}\n{rest}"),
            &file,
        )
        .unwrap()
    };
    assert_eq!(
        (cells(&read("")), warnings(&read("")).contains("either order")),
        (vec![0.0, 1.0, 10.0, 11.0], true)
    );
    let placed = read(
        "[[data]]\ninline = '''t,lat,lon,h\n0,0,0,0'''\ntime = 't'\nposition = { i = 'lat', j = 'lon' }\nobserve.h.sd = 1",
    );
    assert_eq!((cells(&placed), warnings(&placed)), (vec![0.0, 10.0, 1.0, 11.0], String::new()));
}

#[test]
fn a_falling_coordinate_is_warned_of_and_can_be_turned_round() {
    let variables = [doubles("lat lat", [41, 40]), doubles("h lat lon", [10, 11, 12, 0, 1, 2])];
    let file = netcdf(&[("lat", 2), ("lon", 3)], variables);
    assert!(warnings(&field(&file, "column = 'h'").unwrap()).contains("`lat` falls from 41"));
    let turned =
        field(&file, "column = 'h'\nposition = { i = 'lon', j = { column = 'lat', origin = 40 } }")
            .unwrap();
    assert_eq!((cells(&turned), warnings(&turned)), (SIX.into(), String::new()));
}

#[test]
fn a_bad_position_in_a_fields_table_is_not_passed_over() {
    let error =
        field(b"i,j,h\n2,1,12\n1,1,11\nO,1,10\n2,0,2\n1,0,1\n0,0,0\n", "column = 'h'").unwrap_err();
    assert!(error.message().contains("`O` in the column `i`"), "{error}");
}

/// What is predicted at each of the `places` along an axis of 4 cells that hold their own numbers.
fn observed(edges: &str, places: &str) -> (Vec<f64>, Study) {
    let table = format!("t,j,h,i\n0,0,1,{}", places.replace(' ', "\n0,0,1,"));
    let rest = "initial.h = 'i'\n[[data]]\nfile = 'file'\ntime = 't'\nobserve.h.sd = 1";
    let found = study(&format!("model.grid = {{ i = 4, j = 1 }}\n{edges}"), rest, table.as_bytes())
        .unwrap();
    (found.fields().unwrap().simulate(&[]).unwrap().comparisons.remove(0).predicted, found)
}

#[test]
fn only_an_edge_that_is_said_to_be_periodic_wraps_far_positions() {
    assert_eq!(observed("", "1 3.5").0, [1.0, 1.5]);
    assert_eq!(observed("model.edges.i = 'wall'", "1 3.5 -20").0, [1.0]);
    let (predicted, found) = observed("", "1 3.5 362 NA");
    let counts = found.fields().unwrap().counts();
    assert_eq!((predicted, counts.outside, counts.missing), (vec![1.0], 2, 1));
    assert_eq!(found.problem().unwrap().counts().outside, 2);
    assert!(warnings(&found).contains("outside the grid in 2 rows"), "{}", warnings(&found));
    let remedy = format!("model.{}", advice(warnings(&found))[0]);
    assert_eq!(observed(&remedy, "1 3.5 362 NA").0, [1.0, 1.5, 2.0]);
}

#[test]
fn coordinates_in_single_precision_meet_their_cells() {
    for (origin, per_degree) in [(300.0, 12.0), (359.0, 100.0), (-179.99, 50.0)] {
        let longitudes =
            (0..50).map(|cell| (origin + f64::from(cell) / per_degree) as f32).collect();
        let variables = [
            Variable("lon lon", Numbers::Singles(longitudes), Vec::new()),
            doubles("h t j lon", 0..50),
        ];
        let file = netcdf(&[("t", 1), ("j", 1), ("lon", 50)], variables);
        let position = format!(
            "position.i = {{ column = 'lon', origin = {origin}, spacing = '1/{per_degree}' }}"
        );
        let rest = format!(
            "initial.h = {{ file = 'file', column = 'h', {position} }}\n[[data]]\nfile = 'file'\ntime = 't'\n{position}\nobserve.h.sd = 1"
        );
        let found =
            study("model.grid = { i = 50, j = 1 }\nmodel.edges.i = 'wall'", &rest, &file).unwrap();
        assert_eq!(
            found.fields().unwrap().simulate(&[]).unwrap().comparisons[0].residuals,
            [0.0; 50]
        );
    }
}

#[test]
fn a_field_whose_coordinates_contradict_the_datas_is_warned_of() {
    let file = netcdf(
        &[("lat", 2), ("lon", 3)],
        [doubles("lon lon", [0, 120, 240]), doubles("h lat lon", SIX)],
    );
    let read = |origin: i32| {
        let rest = format!(
            "initial.h = {{ file = 'file', column = 'h' }}\n[[data]]\ninline = \"t,lon,j,h\\n0,0,0,0\"\ntime = 't'\n\
             position.i = {{ column = 'lon', origin = {origin}, spacing = 120 }}\nobserve.h.sd = 1"
        );
        warnings(&study("model.grid = { i = 3, j = 2 }", &rest, &file).unwrap())
    };
    assert_eq!((read(0), read(-120).contains("has it at cell 1")), (String::new(), true));
}
