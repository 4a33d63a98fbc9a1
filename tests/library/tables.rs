//! Tables as people save them give the same numbers, and an ambiguous one is refused.

use costate::StudyReader;

/// The times and values of the column `y`.
fn read(contents: &[u8], keys: &str) -> costate::Result<(Vec<f64>, Vec<f64>)> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("data.txt"), contents).unwrap();
    let text = format!(
        "model.equations = \"y' = 0\"\nmodel.step = 1\ninitial.y = 0\n\
         [[data]]\nfile = 'data.txt'\ntime = 't'\nobserve.y.sd = 1\n{keys}"
    );
    let study = StudyReader::new().parse(&text, folder.path())?;
    let series = study.problem().unwrap().simulate(&[])?.comparisons().remove(0);
    Ok((series.times, series.observed))
}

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
        (b"t;y\n1;1.234\n", "decimal = ','", "does not agree"),
        (b"t,y,y\n1,2,3\n", "", "two columns are named `y`"),
        (b"1,0.5\n2,0.7\n", "", "name its columns"),
        (b"t x y\n1 0.5\n", "", "2 cells"),
        (b"t,y\n1,inf\n", "", "not a finite number"),
        (b"1,2,3\n", "columns = ['t', 'y']", "does not have the 2 cells"),
        (b"PK\x03\x04\0\0\0", "", "not a text file"),
        (b"", "", "no rows"),
        (b"id,t,y\na,1,2\nid,t,y\nb,2,3\n", "", "`t` in the column `t`"),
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
}
