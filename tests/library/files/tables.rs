//! Tables as people save them give the same numbers, and an ambiguous one is refused.

use costate::results::WarningKind;
use costate::{Study, StudyReader};

use super::{CLASSIC, GAUGE, IN_DAYS, advice, read, study, warnings};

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
fn an_undeclared_code_is_warned_of() {
    for (code, is_suspect) in [("-99.99", true), ("9.97e36", true), ("-999", true), ("-98", false)]
    {
        let study = study(format!("t,y\n1,2\n2,{code}\n3,3\n").as_bytes(), "").unwrap();
        let kinds = Vec::from_iter(study.warnings().iter().map(|warning| warning.kind()));
        assert_eq!(kinds == [WarningKind::SuspectData], is_suspect, "{code}");
    }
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
fn quotes_marks_and_gzip_lose_no_row() {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut packed, "\u{feff}t,y\n1,0.5\n2,-12.5\n".as_bytes()).unwrap();
    let cases: &[(&[u8], &str)] = &[
        (&packed.finish().unwrap(), ""),
        (b"t,y,note\n1,0.5,\"sensor\n\n# cleaned, \"\"twice\"\"\"\n2,-12.5,ok\n", ""),
        (b"\"a\nnote\";t;y\n\"x\r\ny\";1;0,5\n;2;-12,5\n", ""),
        (b"t y note\n1 0.5 \"two\nlines\"\n2 -12.5 one\n", ""),
        (b"t,y,pipe\n1,0.5,5\"\n2,-12.5,6\"\n", ""),
        (b"t,y,site\n1,0.5,\"\n2,-12.5,\"\n", ""),
        ("A title\n\u{feff}t,y\n\u{feff}1,0.5\n2,-12.5\n".as_bytes(), "skip = 1"),
        ("\u{feff}\u{feff}\"t\",y\n1,0.5\n2,-12.5\n".as_bytes(), ""),
        (b"run,t,y\n#1,1,0.5\n#2,2,-12.5\n", "comment = []"),
        (b"agency\tt\ty\n5s\t20d\t14n\nUSGS\t1\t0.5\nUSGS\t2\t-12.5\n", ""),
        (b"t,y\n! cleaned\n1,0.5\n2,-12.5\n", "comment = '!'"),
        (include_bytes!("../../data/labels.xlsx"), ""),
    ];
    for (contents, keys) in cases {
        let shown = String::from_utf8_lossy(contents);
        assert_eq!(
            read(contents, keys).expect(&shown),
            (vec![1.0, 2.0], vec![0.5, -12.5]),
            "{shown}"
        );
        assert_eq!(warnings(&study(contents, keys).unwrap()), "", "{shown}");
    }
    let inline = "model.equations = \"y' = 0\"\ninitial.y = 0\n[[data]]\ninline = '''\u{feff}t,y\n1,2\n2,3'''\ntime = 't'\nobserve.y.sd = 1";
    assert_eq!(crate::support::problem(inline).counts().used, 2);
    assert!(read(b"BZh91AY&SY\xff\0", "").unwrap_err().to_string().contains("bunzip2"));
}

#[test]
fn every_row_that_is_left_out_is_counted() {
    let table = b"run,t,y\na,1,1\n#2,2,2\n# a note\nb,,3\nc,NA,NA\nd,4,4\n";
    let found = study(table, "").unwrap();
    let counts = found.problem().unwrap().counts();
    assert_eq!((counts.used, counts.missing, found.lines_passed_over()), (2, 1, 2));
    assert!(warnings(&found).contains("no time in 1 row, from line 5"), "{}", warnings(&found));
    let [to_read, to_leave] = &advice(warnings(&found))[..] else { panic!() };
    assert_eq!(read(table, to_read).unwrap().1, [1.0, 2.0, 4.0]);
    assert!(!warnings(&study(table, to_leave).unwrap()).contains("comment"));

    let mistyped = study(b"run,t,y\na,1,1\n#2,2,2-\n", "").unwrap();
    assert_eq!((mistyped.lines_passed_over(), warnings(&mistyped).contains("line 3")), (1, true));
    let swallowed = study(b"t,y,note\n1,1,\"open\n2,2,x\n3,3,shut\"\n4,4,\n", "").unwrap();
    assert_eq!((swallowed.lines_passed_over(), warnings(&swallowed).contains("line 2")), (2, true));
}

#[test]
fn the_advice_on_a_gap_works_when_it_is_followed() {
    let table =
        b"t,y\n1,2\n2,-99.98999786376953\n3,3\n4,\"n\\\"\"a\"\n5,9.969209968386869e36\n6,-1\n";
    let mut keys = "missing = [-1]".to_owned();
    for _ in 0..3 {
        keys = advice(
            study(table, &keys).map_or_else(|error| error.to_string(), |own| warnings(&own)),
        )
        .remove(0);
    }
    assert_eq!(read(table, &keys).unwrap().1, [2.0, 3.0]);
}

#[test]
fn a_file_in_place_of_a_table_may_be_plain_or_laid_out_as_that() {
    let folder = tempfile::tempdir().unwrap();
    let text = "model.equations = \"y' = 0\"\ninitial.y = 0\nwindow = { unit = 'day', start = 2024-02-01 }\n\
        [[data]]\nfile = 'absent'\ncolumns = ['t', 'y']\ndates = '%d/%m/%y'\ntime = 't'\nobserve.y.sd = 1";
    for table in ["03/02/24,5", "y,t\n5,03/02/24", "t,y\n2024-02-03,5"] {
        std::fs::write(folder.path().join("other"), table).unwrap();
        let found = StudyReader::new().data(folder.path().join("other")).parse(text, ".").unwrap();
        assert_eq!(found.problem().unwrap().times().last(), Some(&2.0), "{table}");
    }
}
