//! Times in text and in spreadsheets.

use costate::StudyReader;

use super::{GAUGE, IN_DAYS, advice, read, study, warnings};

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

/// The dates of a table whose columns of time have these `names`, and whose `rows` are parted by bars.
fn dates(names: &str, rows: &str, keys: &str) -> costate::Result<Vec<String>> {
    let table = format!("{names};y\n{};1\n", rows.replace('|', ";1\n"));
    let time = format!("time = {:?}", Vec::from_iter(names.split(';')));
    let found = study(table.as_bytes(), &format!("{time}\n{keys}{IN_DAYS}"))?;
    let times = found.problem()?.simulate(&[])?.comparisons().remove(0).times;
    Ok(times.iter().map(|time| found.clock().expect(rows).date(*time)).collect())
}

#[test]
fn ordinal_dates_fractions_and_points_are_read() {
    let cases = [
        ("t", "2024-060T14:30", ""),
        ("t", "2024060T1430Z", ""),
        ("t", "29.02.2024 14.30", ""),
        ("t", "29.02.2024 14.30.00", ""),
        ("t", "2024-02-29 2.30 pm", ""),
        ("t", "2024-02-29T14.5", ""),
        ("t", "2024-02-29 20:00 +0530", ""),
        ("t", "Thu 29.02.2024 14:30", ""),
        ("t", "20240229.6041666667", ""),
        ("t", "2024-02-29.6041666667", ""),
        ("t", "2024060.6041666667", ""),
        ("t", "2024022914.5", ""),
        ("year;doy", "2024;60.6041666667", ""),
        ("year;day;hhmm", "2024;60;1430", ""),
        ("year;month;day", "2024.0;2.0;29.6041666667", ""),
        ("year;month;day;hour;minute", "2024;Feb;29;14;30", ""),
        ("date;hour", "2024-02-29;14.5", ""),
        ("date;clock", "29.02.2024;14.30", ""),
        ("date;clock", "20240229;14:30", ""),
        ("date;clock", "2024-02-29 00:00:00;1899-12-30 14:30:00", ""),
        ("date;clock;zone", "2024-02-29;15:30;CET", ""),
        ("date;fraction", "2024-02-29;0.6041666667", ""),
        ("t", "20240229.1430", ""),
        ("t", "2.024022914300000000e+11", ""),
        ("YYMMDDhhmm", "2402291430", ""),
        ("hours_since_2024-02-28", "38.5", ""),
        ("Date Time, GMT-05:00", "2024-02-29 09:30", ""),
        ("date;datesec", "20240229;52200", ""),
        ("date;minute", "2024-02-29;870", ""),
        ("t", "29/02/24 14h30", "dates = '%d/%m/%y %Hh%M'"),
        ("t", "38.5", "dates = 'hours since 2024-02-28'"),
        ("t", "1709217000", "dates = 'unix'"),
        ("t", "60369.6041666667", "dates = 'modified-julian'"),
        ("t", "739311.6041666667", "dates = 'matlab'"),
    ];
    for (names, row, keys) in cases {
        assert_eq!(dates(names, row, keys).expect(row), ["2024-02-29T14:30:00"], "{row}");
    }
    assert_eq!(dates("t", "2460370.25", "dates = 'julian-days'").unwrap(), ["2024-02-29T18:00:00"]);
    assert_eq!(dates("mon;year", "2;2024", "").unwrap(), ["2024-02-01"]);
    assert_eq!(dates("d;hhmm", "2024-02-29;10", "").unwrap(), ["2024-02-29T00:10:00"]);
    assert_eq!(dates("t", "2023365|2024001", "").unwrap(), ["2023-12-31", "2024-01-01"]);
    assert_eq!(dates("t", "-0001-12-31|0000-01-01", "").unwrap(), ["-0001-12-31", "0000-01-01"]);
    assert_eq!(
        dates("d;c", "2024-02-29;30|2024-02-29;945", "").unwrap(),
        ["2024-02-29T00:30:00", "2024-02-29T09:45:00"]
    );
    assert_eq!(
        dates("d;c", "2024-02-29;1.30|2024-02-29;1.75", "").unwrap(),
        ["2024-02-29T01:18:00", "2024-02-29T01:45:00"]
    );
}

#[test]
fn date_and_time_cells_of_a_spreadsheet_are_joined() {
    for sheet in
        [&include_bytes!("../../data/labels.xlsx")[..], include_bytes!("../../data/labels.ods")]
    {
        assert_eq!(
            read(sheet, &format!("time = ['date', 'clock']{IN_DAYS}")).unwrap().0,
            [0.0, 1.25]
        );
    }
}

#[test]
fn a_time_with_two_meanings_is_refused_and_each_remedy_works() {
    let cases: [(&str, &str, &[&str]); 11] = [
        ("t", "20240229.125", &["2024-02-29T03:00:00", "2024-02-29T12:50:00"]),
        ("d;c", "2024-02-29;600", &["2024-02-29T06:00:00", "2024-02-29T10:00:00"]),
        ("t", "1950.1|1950.11|1950.12", &["1950-10-01"]),
        ("t", "2024-02-29T14.30", &["2024-02-29T14:18:00", "2024-02-29T14:30:00"]),
        ("d;c", "2024-02-29;14.3", &["2024-02-29T14:18:00", "2024-02-29T14:30:00"]),
        ("d;c", "2024-02-29;0.25", &["2024-02-29T00:15:00", "2024-02-29T06:00:00"]),
        ("d;m;yr", "1;2;2024", &["2024-02-01", "2024-01-02"]),
        ("year;n", "2024;60", &["2024-02-29"]),
        ("t", "2000.5", &["2000-07-02"]),
        ("t", "991231|000101", &["1999-12-31"]),
        ("t", "1709217000", &["2024-02-29T14:30:00"]),
    ];
    for (names, rows, meanings) in cases {
        let remedies = advice(dates(names, rows, "").expect_err(rows));
        for (remedy, meaning) in remedies.iter().zip(meanings) {
            assert_eq!(dates(names, rows, remedy).expect(remedy)[0], *meaning, "{remedy}");
        }
        assert!(remedies.len() >= meanings.len(), "{rows}");
    }
}

#[test]
fn one_impossible_date_does_not_make_numbers_of_the_rest() {
    for (rows, impossible) in [
        ("20200130|20200230|20200301", "20200230"),
        ("20200230|20200301", "20200230"),
        ("202011|202012|202013", "202013"),
        ("2023364|2023365|2023366", "2023366"),
        ("20200100|20200200", "20200100"),
    ] {
        assert!(dates("t", rows, "").expect_err(rows).message().contains(impossible), "{rows}");
    }
}

#[test]
fn numbers_beside_dates_are_the_models_time_only_if_they_cannot_be_dates() {
    let window = "\n[window]\nunit = 'day'\nstart = 2024-01-01";
    let read = |name: &str, time: f64, key: &str| {
        read(format!("{name},y\n{time},1").as_bytes(), &format!("time = '{name}'\n{key}{window}"))
            .map(|own| own.0[0])
    };
    for time in [0.0, 12.5, 365.0, 1461.0, 9000.0] {
        assert_eq!(read("t", time, "").unwrap(), time);
    }
    for (name, time, meant) in [
        ("t", 2024.5, 183.0),
        ("t", 45_302.0, 10.0),
        ("t", 60_320.0, 10.0),
        ("t", 2_460_320.5, 10.0),
        ("t", 240_111.0, 10.0),
        ("hours", 240.0, 10.0),
        ("time (min)", 14_400.0, 10.0),
    ] {
        let remedies = advice(read(name, time, "").expect_err(name));
        assert_eq!(read(name, time, &remedies[0]).unwrap(), meant, "{}", remedies[0]);
    }
    assert_eq!(read("t", 2024.5, "dates = 'numbers'").unwrap(), 2024.5);
    let by_day = warnings(&study(b"doy,y\n11,1", &format!("time = 'doy'{window}")).unwrap());
    assert_eq!(read("doy", 11.0, &advice(by_day)[0]).unwrap(), 10.0);
}

#[test]
fn a_simulated_table_is_read_back_at_its_own_times() {
    let folder = tempfile::tempdir().unwrap();
    for (table, key) in
        [("t,y\n12,1\n36,1", "dates = 'hours'"), ("t,y\n45292.5,1\n45293.5,1", "dates = 'excel'")]
    {
        let text = format!(
            "model.equations = \"y' = 0\"\ninitial.y = 0\nwindow = {{ unit = 'day', start = 2024-01-01 }}\n\
             [[data]]\ninline = '''{table}'''\ntime = 't'\n{key}\nobserve.y.sd = 1"
        );
        let first = StudyReader::new().parse(&text, ".").unwrap();
        let run = first.problem().unwrap().simulate(&[]).unwrap().observe(1).unwrap();
        std::fs::write(folder.path().join("twin"), &first.tables(&run.observations()).unwrap()[0])
            .unwrap();
        let twin = StudyReader::new().data(folder.path().join("twin")).parse(&text, ".").unwrap();
        assert_eq!(
            twin.problem().unwrap().simulate(&[]).unwrap().comparisons()[0].times,
            [0.5, 1.5]
        );
    }
}
