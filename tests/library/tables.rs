//! Tables as people save them give the same numbers, and an ambiguous one is refused.

use costate::results::WarningKind;
use costate::{Study, StudyReader};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

/// A study that observes `y` in a file. The `keys` go to its table, and then to any other section.
fn study(contents: &[u8], keys: &str) -> costate::Result<Study> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("data.txt"), contents).unwrap();
    let time = if keys.contains("time =") || keys.contains("by_month") { "" } else { "time = 't'" };
    let text = format!(
        "model.equations = \"y' = 0\"\nmodel.step = 1\ninitial.y = 0\n\
         [[data]]\nfile = 'data.txt'\n{time}\nobserve.y.sd = 1\n{keys}"
    );
    StudyReader::new().parse(&text, folder.path())
}

/// The times and values of the column `y`.
fn read(contents: &[u8], keys: &str) -> costate::Result<(Vec<f64>, Vec<f64>)> {
    let series = study(contents, keys)?.problem()?.simulate(&[])?.comparisons().remove(0);
    Ok((series.times, series.observed))
}

const IN_DAYS: &str = "\n[window]\nunit = 'day'";
const GAUGE: &[u8] = include_bytes!("../data/gauge.xlsx");
const CLASSIC: &[u8] = include_bytes!("../data/classic.nc");
const NO_LEAP: &[u8] = include_bytes!("../data/noleap.nc");

#[test]
fn layouts_give_the_same_numbers() {
    let utf16: Vec<u8> = "\u{feff}t\ty\r\n1\t0.5\r\n2\t-12.5\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let cases: &[(&[u8], &str)] = &[
        (b"t,y\n1,0.5\n2,-12.5", ""),
        (b"\xef\xbb\xbft,y\r\n1,0.5\r\n2,-12.5\r\n", ""),
        (b"t,y\r1,0.5\r2,-12.5\r", ""),
        (&utf16, ""),
        (b"M\xe4rz;\n\nT;Y\n2;-12,5\n;\n1;0,5\n", ""),
        (b"# t and y\n\"t\", \"note\", \"y\"\n1, \"a, \"\"b\"\"\", 0.5\n# gap\n2, , -12.5\n", ""),
        (b"Measured y against t\n  t      y\n  1  5.0D-1\n  2  -1.25E+1\n", ""),
        (b"# t y\n1 0.5\n2 -12.5\n", ""),
        (b"t,y,\n1,0.5,\n1.5,NA,\n1.6,,\n1.7,nan,\n2,-12.5,\n,,\n", ""),
        (b"t,y\n1,0.5\n1.5,-99.990\n1.6,--\n2,-12.5\n", "missing = [-99.99, '--']"),
        (b"1 2 3\nData: y x\n0.5 1\n-12.5 2\n", "skip = 2\ncolumns = ['y', 't']"),
        (b"time (s),height (m)\n1,0.5\n2,-12.5\n", "columns = ['t', 'y']"),
        (b"t\ty\n1\t0,500\n2\t-12,500\n", ""),
        (b"t,y\n(day),(m)\n\n2,-12.5\n1,0.5\n\nSource: the gauge\n", ""),
        (b"t,y\n1,0.5\n2,-12.5\n3 rows,-12\n", "footer = 1"),
        ("| t | y |\n|---|---|\n| 1 | .5 |\n| 2 | −12.5 |\n".as_bytes(), ""),
        (
            b"t,y\n1,0.5\n1.5,\xed\xe5\xf2\n2,-12.5\n",
            "encoding = 'windows-1251'\nmissing = ['нет']",
        ),
        (GAUGE, ""),
        (GAUGE, "sheet = 'Readings'"),
    ];
    for (contents, keys) in cases {
        let shown = String::from_utf8_lossy(contents);
        assert_eq!(
            read(contents, keys).expect(&shown),
            (vec![1.0, 2.0], vec![0.5, -12.5]),
            "{shown}"
        );
    }
}

#[test]
fn what_could_be_misread_is_refused() {
    let cases: &[(&[u8], &str, &str)] = &[
        (b"t\ty\n1\t1,234\n", "", "decimals or thousands"),
        (b"t,y\n1,\"1,234\"\n2,0.5\n", "", "has both"),
        (b"t;y\n1;1.25\n", "decimal = ','", "does not agree"),
        (b"t,y\n01/02/2024,1\n03/04/2024,2\n", IN_DAYS, "dates = \"day-first\""),
        (b"t,y\n2024-02-01,1\n", "", "unit = \"day\""),
        (b"t,y\n2023-02-28,1\n2023-02-29,1\n", IN_DAYS, "`2023-02-29` is not a date"),
        (b"t,y\n", "", "no rows"),
        (b"t,y\n1,2\n", "[window]\nstart = 5\nend = 6", "all outside the window"),
        (GAUGE, "sheet = 'Reading'", "did you mean `Readings`"),
        (CLASSIC, "time = 'time'", "unit = \"day\""),
        (&CLASSIC[..60], "", "not a NetCDF file"),
        (b"\x7fELF\0\0\0", "", "not a text file"),
        (b"t,y,y\n1,2,3\n", "", "two columns are named `y`"),
        (b"1,0.5\n2,0.7\n", "", "name its columns"),
        (b"t x y\n1 0.5\n", "", "2 cells"),
        (b"t,y\n1,inf\n", "", "not a finite number"),
        (b"1,2,3\n", "columns = ['t', 'y']", "does not have the 2 cells"),
        (b"PK\x03\x04\0\0\0", "", "not a spreadsheet"),
        (b"", "", "no rows"),
        (b"id,t,y\na,1,2\nid,t,y\nb,2,3\n", "", "`y` in the column `y`"),
        (b"# t y error\n# y against t\n1 2 3\n", "", "could each be the header"),
        (b"t,y\n1,2\n", "observe.T = { of = 'y', sd = 1 }", "the same column"),
        (b"t,y\n-999.0,2\n", "missing = ['-999']", "no time"),
        (b"t,y\n1,2\n#DIV/0!,3\n", "", "not a finite number"),
        (b"1,2,3\n", "columns = ['t', 'y', 'y']", "two columns are named `y`"),
    ];
    for (contents, keys, words) in cases {
        let error = read(contents, keys).expect_err(words);
        assert!(error.to_string().contains(words), "{error}");
    }
    assert_eq!(read(b"t\ty\n1\t1,234\n", "decimal = ','").unwrap().1, [1.234]);
    assert_eq!(read(b"t;y\n1;1.234,5\n2;1 234,5\n", "").unwrap().1, [1234.5; 2]);
}

#[test]
fn dates_in_any_spelling_give_the_same_times() {
    let cases = [
        ("t,y\n2024-02-28,1\n2024-03-01T12:00:00Z,2", ""),
        ("t,y\n2024-02-28 01:00+01:00,1\n2024-03-01 07:00 EST,2", ""),
        ("t,y\n28/02/2024,1\n01/03/2024 12:00,2", ""),
        ("t,y\n2/28/2024 12:00 AM,1\n3/1/2024 12:00 PM,2", ""),
        ("t;y\n28.02.2024;1\n01.03.2024 12:00;2", ""),
        ("t,y\n28-Feb-2024,1\n\"Friday, March 1st, 2024 12:00\",2", ""),
        ("t,y\n20240228,1\n202403011200,2", ""),
        ("t  y\n2024/02/28 00:00  1\n2024/03/01 12:00  2", ""),
        ("t,y\n45350,1\n45352.5,2", "dates = 'excel'"),
        ("yr mo dy hr y\n2024 2 28 0 1\n2024 3 1 12 2", "time = ['yr', 'mo', 'dy', 'hr']"),
        ("day,hour,y\n2024-02-28,00:00,1\n2024-03-01,12:00,2", "time = ['day', 'hour']"),
    ];
    let cases = cases.map(|(text, keys)| (text.as_bytes(), keys));
    for (contents, keys) in cases.into_iter().chain([(GAUGE, "time = 'date'")]) {
        let (shown, keys) = (String::from_utf8_lossy(contents), keys.to_owned() + IN_DAYS);
        assert_eq!(read(contents, &keys).expect(&shown).0, [0.0, 2.5], "{shown}");
        assert_eq!(
            study(contents, &keys).unwrap().clock().unwrap().date(2.5),
            "2024-03-01T12:00:00"
        );
    }
    let from_new_year = "dates = 'month-first'\n[window]\nunit = 'hours'\nstart = 2024-01-01";
    assert_eq!(read(b"t,y\n01/02/2024,1", from_new_year).unwrap().0, [24.0]);
}

#[test]
fn a_row_may_be_a_year_of_months() {
    let table =
        b" 2000 2001\n 2000 1 2 3 4 5 6 7 8 9 10 11 12\n 2001 13 -99.99 -99.99 -99.99 -99.99 \
        -99.99 -99.99 -99.99 -99.99 -99.99 -99.99 -99.99\n -99.99\n An index, by month\n";
    let keys = format!("by_month = true\nmissing = [-99.99]{IN_DAYS}");
    let (times, values) = read(table, &keys).unwrap();
    assert_eq!((times[2], times[12], values[12]), (60.0, 366.0, 13.0));
    let study = study(table, &keys).unwrap();
    assert_eq!((study.problem().unwrap().counts().missing, study.lines_passed_over()), (11, 2));
}

#[test]
fn an_undeclared_code_is_warned_of() {
    for (code, is_suspect) in [("-99.99", true), ("9.97e36", true), ("-999", true), ("-98", false)]
    {
        let study = study(format!("t,y\n1,2\n2,{code}\n3,3\n").as_bytes(), "").unwrap();
        let kinds = Vec::from_iter(study.warnings().iter().map(|warning| warning.kind()));
        assert_eq!(kinds == [WarningKind::SuspectData], is_suspect, "{code}");
    }
}

#[test]
fn netcdf_values_are_unpacked_and_dated_by_their_calendar() {
    let keys = format!("time = 'time'{IN_DAYS}");
    for (file, second) in [(CLASSIC, "2024-03-01"), (NO_LEAP, "2024-03-02")] {
        assert_eq!(read(file, &keys).unwrap(), (vec![0.0, 2.0], vec![0.5, -12.5]));
        let study = study(file, &keys).unwrap();
        assert_eq!(study.clock().unwrap().date(2.0), second);
        assert_eq!(study.problem().unwrap().counts().missing, 3);
    }
}

#[test]
fn a_netcdf_grid_gives_observations_and_a_first_guess() {
    let position = "position = { i = { column = 'lon', origin = -10, spacing = 0.25 }, \
        j = { column = 'lat', origin = 39.5, spacing = 0.5 } }";
    let text = format!(
        "model = {{ equations = \"h[i,j]' = 100\", grid = {{ i = 3, j = 2 }}, step = 1 }}\n\
         initial.h = {{ file = 'grid.nc', column = 'h', select = {{ time = 0, level = 0 }}, {position} }}\n\
         [[data]]\nfile = 'grid.nc'\ntime = 'time'\n{position}\nobserve.h.sd = 1\n"
    );
    let read = |text: &str| StudyReader::new().parse(text, "tests/data");
    assert!(read(&text).unwrap_err().to_string().contains("select = { level = 0 }"));
    let run = read(&(text + "select.level = 0")).unwrap().fields().unwrap().simulate(&[]).unwrap();
    assert_eq!(run.snapshots.values[0][0], [10.0, 11.0, 12.0, 0.0, 1.0, 2.0]);
    assert_eq!(run.comparisons[0].residuals.len(), 12);
    assert!(run.comparisons[0].residuals.iter().all(|residual| residual.abs() < 1e-12));
}

#[test]
fn a_forcing_and_a_field_are_read_from_tables() {
    let forced = "model = { equations = \"y' = f\", step = 1 }\ninitial.y = 0\n\
        window = { unit = 'day', start = 2024-02-28, end = 2024-03-03 }\n\
        forcing.f = { inline = \"day;wind\\n03.03.2024;4,5\\n28.02.2024;0,5\", time = 'day', column = 'wind' }";
    let run = crate::support::problem(forced).run(&[]).unwrap();
    assert!((run.states()[4] - (0.5 + 1.5 + 2.5 + 3.5)).abs() < 1e-12);
    for table in [
        "inline = \"1 2\\n3 4\"",
        "inline = \"j,i,v\\n1,1,4\\n0,0,1\\n0,1,2\\n1,0,3\", column = 'v'",
    ] {
        let text = format!(
            "model = {{ equations = \"h[i,j]' = 0\", grid = {{ i = 2, j = 2 }} }}\nwindow.end = 1\ninitial.h = {{ {table} }}"
        );
        let study = StudyReader::new().parse(&text, ".").unwrap();
        assert_eq!(
            study.fields().unwrap().simulate(&[]).unwrap().snapshots.values[0][0],
            [1.0, 2.0, 3.0, 4.0]
        );
    }
}

#[test]
fn a_study_may_come_from_a_windows_editor_with_pasted_symbols() {
    let text = "\u{feff}[model]\r\nequations = \"θ' = −α·θ\"\r\nstep = 0.01\r\n[window]\r\nend = 1\r\n\
        [initial]\r\nθ = −2\r\n[parameters]\r\nα = 0.5\r\n";
    let folder = tempfile::tempdir().unwrap();
    for bytes in
        [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        std::fs::write(folder.path().join("study.toml"), bytes).unwrap();
        let run = Study::read(folder.path().join("study.toml"))
            .unwrap()
            .problem()
            .unwrap()
            .run(&[])
            .unwrap();
        assert!((run.states()[100] + 2.0 * (-0.5_f64).exp()).abs() < 1e-10);
    }
}

#[test]
fn what_is_past_a_limit_is_refused() {
    let nested = format!("equations = \"y' = {}y{}\"", "(".repeat(100_000), ")".repeat(100_000));
    let long = format!("equations = \"y' = y{}\"", " + y".repeat(600_000));
    let lists = format!("equations = {}{}", "[".repeat(100_000), "]".repeat(100_000));
    for (model, words) in [
        ("equations = \"y' = y\", step = 1e-12", "the limit is 20000000"),
        ("equations = \"y[i]' = y\", grid.i = 1e12", "from 1 to 100000000 cells"),
        ("equations = \"y[i]' = y\", grid.i = 9e7", "MB to work in"),
        (&nested, "nests more than"),
        (&long, "2000000 characters"),
        (&lists, "not valid TOML"),
    ] {
        let text = format!("model = {{ {model} }}\ninitial.y = 0\nwindow.end = 1");
        let error = StudyReader::new().parse(&text, ".").unwrap_err();
        assert!(error.message().contains(words), "{}", error.message());
    }
}

/// Some bytes with stretches replaced by pieces that mean something to a reader.
fn mangled(bytes: &'static [u8]) -> impl Strategy<Value = Vec<u8>> {
    let pieces = [
        "", "\n", "\"", "'", ",", ";", " ", "-", "−", "é", "(", "[", "]", "{", "=", ".", ":", "0",
        "99", "e308", "nan", "#", "\\", "\0", "\u{7f}",
    ];
    let edit = (0..bytes.len(), 0..4_usize, prop::sample::select(pieces.to_vec()));
    prop::collection::vec(edit, 1..4).prop_map(move |edits| {
        let mut bytes = bytes.to_vec();
        for (at, length, piece) in edits {
            bytes.splice(at.min(bytes.len())..(at + length).min(bytes.len()), piece.bytes());
        }
        bytes
    })
}

const WHOLE: &str = "[model]\nequations = \"\"\"\nv = if(x > 0, -k*x^2, sin(t))\nx' = v + f\n\"\"\"\nstep = 0.5\n\
    [window]\nunit = 'day'\nstart = 2024-02-27\n[initial]\nx = { guess = 1, sd = 2, min = -5 }\n[parameters]\nk = \"1/2\"\n\
    [forcing]\nf = { guess = 'cos(t)', sd = 1, knots = 2 }\n[[data]]\ninline = \"\"\"\nday;y\n28.02.2024;1,5\n29.02.2024 12:00;NA\n\"\"\"\n\
    time = 'day'\nobserve.y = { of = 'x', sd = 0.1 }";

proptest! {
    #![proptest_config(Config { cases: 600, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_mangled_study_is_read_or_refused_with_a_reason(text in mangled(WHOLE.as_bytes())) {
        if let Err(error) = StudyReader::new().parse(&String::from_utf8_lossy(&text), ".") {
            prop_assert!(error.to_string().len() > 10);
        }
    }

    #[test]
    fn a_mangled_table_gives_finite_values_or_a_reason(contents in prop_oneof![
        4 => mangled(b"A title\ntime\t\"y\"\nday\tm\n28 Feb 2024 1:30 pm\t1,5\n2024-03-01T00:00+01:00\t-2D1\nEnd\n"),
        2 => mangled(b"time y\n20240228 1.5\n20240301 NA\n"),
        2 => mangled(CLASSIC),
        1 => mangled(NO_LEAP),
        1 => mangled(GAUGE),
    ]) {
        match study(&contents, "time = 'time'\n[window]\nunit = 'year'") {
            Ok(study) => prop_assert!(study.problem()?.times().iter().all(|time| time.is_finite())),
            Err(error) => prop_assert!(error.to_string().len() > 10),
        }
    }
}
