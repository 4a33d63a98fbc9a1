//! Coordinates.

use costate::StudyReader;
use costate::fields::{Coordinate, Edge, Mesh};

use super::{assert_alike, last, problem, study};

fn line(name: &str, values: &[f64], edge: Edge) -> Mesh {
    let mesh = Mesh::new([("i", values.len(), edge)]).unwrap();
    mesh.with_coordinate("i", Coordinate::new(name, values).unwrap()).unwrap()
}

#[test]
fn a_position_is_found_among_uneven_falling_or_turned_coordinates() {
    let found = |mesh: Mesh, values: &[f64]| {
        Vec::from_iter(values.iter().map(|value| mesh.locate(0, *value)))
    };
    assert_eq!(
        found(line("z", &[0.0, -10.0, -50.0], Edge::Wall), &[0.0, -5.0, -20.0, -50.0, 10.0, -90.0]),
        [0.0, 0.5, 1.25, 2.0, -1.0, 3.0]
    );
    assert_eq!(
        found(
            line("lon", &[0.0, 90.0, 180.0, 270.0], Edge::Periodic),
            &[-90.0, -180.0, 405.0, 300.0]
        ),
        [3.0, 2.0, 0.5, 3.0 + 1.0 / 3.0]
    );
    for across_greenwich in [[350.0, 355.0, 0.0, 5.0], [-10.0, -5.0, 0.0, 5.0]] {
        assert_eq!(
            found(line("lon", &across_greenwich, Edge::Wall), &[-7.5, 352.5, 2.5, 15.0]),
            [0.5, 0.5, 2.5, 5.0]
        );
    }
    assert!(Coordinate::new("z", [1.0, 3.0, 2.0]).unwrap_err().message().contains("3 and then 2"));
}

/// A parabola has the same second difference on any cells.
#[test]
fn equations_read_coordinates_in_their_neighbours() {
    let column = problem(
        "[model]\nequations = \"\"\"\nslope = (T[k+1] - T)/(depth[k+1] - depth)\nnext(T) = 2*(slope - slope[k-1])/(depth[k+1] - depth[k-1])\n\"\"\"\n\
         grid.k = { name = 'depth', values = [5, 15, 40, 100, 300] }\nedges.k = 'wall'\n[window]\nend = 1\n[initial]\nT = '3*depth^2'",
    );
    assert_alike(&last(&column)[1..4], &[6.0; 3], 1e-12);
    let ring = problem(
        "model = { equations = 'next(T) = lon[i+1] - lon', grid.i = { name = 'lon', values = { start = 0, end = 330, every = 30 } } }\n\
         window.end = 1\ninitial.T = 0",
    );
    assert_eq!(last(&ring), [30.0; 12]);
}

/// In the file, `h` is 100 × step + 10 × row + column, and the latitudes fall.
#[test]
fn a_grid_its_mask_its_start_and_its_data_come_from_one_file() {
    let text = "[model]\nequations = \"h' = 100 + 0*lat\"\ngrid = { file = 'grid.nc', i = 'lon', j = 'lat' }\nedges = { i = 'wall', j = 'wall' }\nstep = 1\n\
        mask = { file = 'grid.nc', column = 'h', select = { time = 0, level = 0 } }\n\
        [initial]\nh = { file = 'grid.nc', column = 'h', select = { time = 0, level = 0 } }\n\
        [[data]]\nfile = 'grid.nc'\ntime = 'time'\nselect.level = 0\nobserve.h.sd = 1\n\
        [[data]]\ninline = \"t,lon,lat,h\\n1,350.375,39.75,106.5\\n1,0,39.75,0\"\ntime = 't'\nobserve.h.sd = 1";
    let found = study(text);
    let basin = found.fields().unwrap();
    assert_eq!(last(basin), [0.0, 101.0, 102.0, 110.0, 111.0, 112.0]);
    let run = basin.simulate(&[]).unwrap();
    assert!(
        run.comparisons
            .iter()
            .flat_map(|own| &own.residuals)
            .all(|residual| residual.abs() < 1e-12)
    );
    assert_eq!((basin.counts().used, basin.counts().outside, found.files().len()), (11, 3, 1));

    let open = study(&text.replace("j = 'wall'", "").replace("'wall', ", "'wall'"));
    assert!(open.warnings()[0].to_string().contains("`edges.j = \"wall\"`"));
}

#[test]
fn simulated_readings_are_written_and_read_in_coordinates() {
    let text = "model = { equations = \"T' = 0\", grid.k = { name = 'depth', values = [5, 15, 40] }, edges.k = 'wall', step = 1 }\n\
        initial.T = 'depth'\n[[data]]\ntimes = [0]\nposition.k = [10, 30]\nobserve.T.sd = 1e-9";
    let planned = study(text);
    let basin = planned.fields().unwrap();
    let drawn = basin.observe(&basin.simulate(&[]).unwrap(), 1).unwrap();
    assert_alike(drawn[0].values(), &[10.0, 30.0], 1e-7);
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("twin"), &planned.tables(&drawn).unwrap()[0]).unwrap();
    let twin = StudyReader::new().data(folder.path().join("twin")).parse(text, ".").unwrap();
    assert_alike(
        &twin.fields().unwrap().simulate(&[]).unwrap().comparisons[0].predicted,
        &[10.0, 30.0],
        1e-12,
    );
}
