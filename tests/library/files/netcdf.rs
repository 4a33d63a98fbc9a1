//! NetCDF files: their times, their gaps, and how much of them is read.

use costate::StudyReader;
use netcdf_writer::NcAttrValue::{Doubles, Floats, Ints, Shorts};

use super::{
    CLASSIC, IN_DAYS, NO_LEAP, Numbers, Variable, advice, doubles, netcdf, read, study, text,
    warnings,
};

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

/// A file with these `times` in these `units`, and what else `more` says of them.
fn timed(units: &str, times: &[f64], more: impl Fn(Variable) -> Variable) -> Vec<u8> {
    let time = more(doubles("t obs", times.iter().copied()).with("units", text(units)));
    netcdf(&[("obs", times.len() as u64)], [time, doubles("y obs", times.iter().map(|_| 1))])
}

fn first_date(file: &[u8], keys: &str) -> costate::Result<String> {
    Ok(study(file, &format!("{keys}{IN_DAYS}"))?.clock().unwrap().date(0.0))
}

/// The dates are those of UDUNITS or cftime, or for `utc` and `tai` of the conventions' own example.
#[test]
fn units_are_read_as_the_conventions_define_them() {
    let cases = [
        ("s since 2015-01-01 00:00:00 0:00", "standard", 60.0, "2015-01-01T00:01:00"),
        ("sec after 2015-1-1 0:0:0 5:30", "standard", 0.0, "2014-12-31T18:30:00"),
        ("min from 2015-01-01 00:00:00 530", "standard", 30.0, "2014-12-31T19:00:00"),
        ("hr ref 1989-12-31 18:00:00 -6", "standard", 1.0, "1990-01-01T01:00:00"),
        ("d@2015-01-01 +6", "standard", 1.0, "2015-01-01T18:00:00"),
        ("ms since 1992-10-8 15:15:42.5 -6:00", "standard", 250.0, "1992-10-08T21:15:42.750"),
        ("us since 2015-01-01T00:00:00Z", "standard", 1e6, "2015-01-01T00:00:01"),
        ("3 HOURS SINCE 20150304T0630", "standard", 2.0, "2015-03-04T12:30:00"),
        ("fortnights since 2015", "standard", 1.0, "2015-01-15"),
        ("days since 01-JAN-1970 12:00", "standard", 1.5, "1970-01-03"),
        ("hours since 1-1-1 00:00:0.0", "gregorian", 17_067_072.0, "1948-01-01"),
        ("days since -4713-01-01 12:00:00", "standard", 2_451_545.0, "2000-01-01T12:00:00"),
        ("days since -4713-01-01 12:00:00", "julian", 2_451_545.0, "1999-12-19T12:00:00"),
        (
            "days since -4713-01-01 12:00:00",
            "proleptic_gregorian",
            2_451_545.0,
            "1999-02-08T12:00:00",
        ),
        ("days since 0000-01-01", "noleap", 730_000.0, "2000-01-01"),
        ("days since -100-01-01", "noleap", 365.0, "-0099-01-01"),
        ("months since 1960-01-01", "360", 1.5, "1960-02-16"),
        ("calendar months since 1960-01-01", "standard", 14.0, "1961-03-01"),
        ("seconds since 2016-12-31 23:59:58", "utc", 2.0, "2016-12-31T23:59:60"),
        ("seconds since 2016-12-31 23:59:58", "utc", 3.0, "2017-01-01"),
        ("seconds since 2016-12-31 23:59:58", "tai", 2.0, "2017-01-01"),
        ("day as %Y%m%d.%f", "proleptic_gregorian", 20_240_229.25, "2024-02-29T06:00:00"),
        ("day as %Y%m%d.%f", "360_day", 10_230.5, "0001-02-30T12:00:00"),
        ("month as %Y%m.%f", "standard", 202_404.5, "2024-04-16"),
        ("YYYYMM", "standard", 195_011.0, "1950-11-01"),
        ("yyyymmddhh", "standard", 2_024_022_906.0, "2024-02-29T06:00:00"),
        ("1", "standard", 20_240_229.0, "2024-02-29"),
    ];
    for (units, calendar, time, date) in cases {
        let file = timed(units, &[time], |own| own.with("calendar", text(calendar)));
        assert_eq!(first_date(&file, "").expect(units), date, "{units}");
    }
    let ferret = timed("days", &[1.0], |own| own.with("time_origin", text("01-JAN-1970 00:00:00")));
    assert_eq!(first_date(&ferret, "").unwrap(), "1970-01-02");
    // Atomic time has been 37 seconds ahead since 2017, and was 10 ahead in 1972.
    for (date, ahead) in [("2020-01-01", 37.0), ("1999-01-02", 32.0), ("1972-06-30", 10.0)] {
        let atomic = timed(&format!("seconds since {date}"), &[ahead], |own| {
            own.with("calendar", text("tai"))
        });
        assert_eq!(
            study(&atomic, &format!("{IN_DAYS}\ncalendar = 'standard'"))
                .unwrap()
                .clock()
                .unwrap()
                .date(0.0),
            date
        );
    }
}

#[test]
fn what_is_not_followed_is_refused_by_name_with_a_remedy_that_works() {
    let plain = |units: &str, time: f64| timed(units, &[time, time + 1.0], |own| own);
    let with = |attribute, value: netcdf_writer::NcAttrValue| {
        timed("days since 2000-01-01", &[0.0, 1.0], |own| own.with(attribute, value.clone()))
    };
    for (file, name, days) in [
        (with("month_lengths", Ints(vec![30; 12])), "month_lengths", 1.0),
        (with("leap_year", Ints(vec![4])), "leap_year", 1.0),
        (with("calendar", text("martian")), "martian", 1.0),
        (with("time_zone", text("CET")), "time_zone", 1.0),
        (plain("months since 2000-01-01", 0.0), "months", 31.0),
        (plain("days since 0000-01-01", 730_000.0), "year 0", 1.0),
        (plain("days since -4712-01-01 12:00", 2.4e6), "-4712", 1.0),
        (plain("decimal years", 2000.0), "years", 366.0),
        (plain("ticks", 0.0), "ticks", 1.0 / 24.0),
    ] {
        let error = read(&file, IN_DAYS).expect_err(name);
        assert!(error.message().contains(name), "{error}");
        let times = read(&file, &(advice(&error).remove(0) + IN_DAYS)).expect(name).0;
        assert!((times[1] - times[0] - days).abs() < 1e-9, "{name}: {times:?}");
    }
}

#[test]
fn a_bare_unit_is_converted_unless_dates_leave_its_origin_open() {
    let hours = timed("hours", &[12.0, 36.0], |own| own);
    assert_eq!(read(&hours, IN_DAYS).unwrap().0, [0.5, 1.5]);
    assert_eq!(read(&hours, "").unwrap().0, [12.0, 36.0]);
    let dated = format!("{IN_DAYS}\nstart = 2024-01-01");
    let remedy = advice(read(&hours, &dated).unwrap_err()).remove(0);
    assert_eq!(read(&hours, &(remedy + &dated)).unwrap().0, [0.5, 1.5]);
    let perpetual =
        timed("hours since 1-7-15", &[12.0, 36.0], |own| own.with("calendar", text("none")));
    assert_eq!(read(&perpetual, IN_DAYS).unwrap().0, [0.5, 1.5]);
}

#[test]
fn times_may_be_texts_and_one_that_is_missing_makes_a_gap() {
    let texts = include_bytes!("../../data/texts.nc");
    for time in ["'strings'", "'letters'", "['year', 'month', 'day']"] {
        let keys = format!("time = {time}{IN_DAYS}");
        assert_eq!(read(texts, &keys).expect(time), (vec![0.0, 2.0], vec![0.5, -12.5]));
        assert_eq!(study(texts, &keys).unwrap().problem().unwrap().counts().missing, 1);
    }
}

#[test]
fn a_valid_range_and_a_code_are_read_in_the_units_that_they_have() {
    let values = |attribute, value, keys: &str| {
        let y = Variable("y t", Numbers::Shorts(vec![-9999, -180, 35, 1200, 5000]), Vec::new());
        let y = y.with("scale_factor", Floats(vec![0.01])).with(attribute, value);
        let file = netcdf(&[("t", 5)], [y]);
        (read(&file, keys).unwrap().0, warnings(&study(&file, keys).unwrap()))
    };
    let middle = (vec![1.0, 2.0, 3.0], String::new());
    assert_eq!(values("valid_range", Floats(vec![-1.8, 12.0]), ""), middle);
    assert_eq!(values("valid_range", Shorts(vec![-500, 4000]), ""), middle);
    assert_eq!(values("valid_range", Floats(vec![-500.0, 4000.0]), ""), middle);
    assert_eq!(values("missing_value", Doubles(vec![-99.99]), "missing = [50]"), middle);
    assert_eq!(values("missing_value", text("5000"), "missing = [-9999]"), middle);
    let (kept, warning) = values("valid_range", Shorts(vec![-5, 40]), "");
    assert_eq!(kept, [2.0]);
    assert_eq!(values("valid_range", Shorts(vec![-5, 40]), &advice(warning)[1]), middle);
    let (_, warning) = values("long_name", text("y"), "");
    assert_eq!(values("valid_max", Shorts(vec![4000]), &advice(warning)[0]), middle);
}

#[test]
fn a_filter_that_is_not_supported_is_named() {
    let error = read(include_bytes!("../../data/zstd.nc"), "").unwrap_err();
    assert!(
        error.message().contains("Zstandard") && error.help().unwrap().contains("xarray"),
        "{error}"
    );
}

/// The file has 378 million values, which is past the limit. At the place that is written, `y` is the day.
#[test]
fn only_the_needed_part_of_a_large_variable_is_read() {
    let large = include_bytes!("../../data/large.nc");
    let point = "select = { lat = 300, lon = 700 }";
    assert_eq!(read(large, point).unwrap().1, Vec::from_iter((0..365).map(f64::from)));
    let windowed = format!("{point}\n[window]\nstart = 100\nend = 102");
    assert_eq!(read(large, &windowed).unwrap().1, [100.0, 101.0, 102.0]);
    assert_eq!(study(large, &windowed).unwrap().problem().unwrap().counts().outside, 362);
    let after = read(large, &format!("{point}\n[window]\nstart = 400\nend = 401")).unwrap_err();
    assert!(after.message().contains("from t = 0 to 364"), "{after}");

    let regional = "model = { equations = \"y[i,j]' = f\", grid = { i = 2, j = 2 }, step = 1 }\n\
        window = { start = 10.5, end = 12.5 }\ninitial.y = 0\n\
        forcing.f = { file = 'large.nc', time = 't', column = 'y', select = { lat = 300, lon = 700 } }\n\
        [[data]]\nfile = 'large.nc'\ntime = 't'\nobserve.y.sd = 1\n\
        position = { i = { column = 'lon', origin = 700 }, j = { column = 'lat', origin = 299 } }";
    let found = StudyReader::new().parse(regional, "tests/data").unwrap();
    let (problem, all) = (found.fields().unwrap(), 365 * 720 * 1440);
    let counts = problem.counts();
    assert_eq!((counts.used, counts.used + counts.missing + counts.outside), (2, all));
    let run = problem.simulate(&[]).unwrap();
    assert_eq!(
        (&run.comparisons[0].observed, &run.positions[0]),
        (&vec![11.0, 12.0], &vec![[0.0, 1.0]; 2])
    );
    assert!((run.comparisons[0].predicted[0] - 0.5 * 10.5).abs() < 1e-12);
}

#[test]
fn a_variable_in_a_group_has_that_groups_times() {
    let keys = |time: &str| format!("time = '{time}'\nobserve.'b/z' = {{ of = 'y', sd = 1 }}");
    let text = format!(
        "model.equations = \"y' = 0\"\ninitial.y = 0\n[[data]]\nfile = 'texts.nc'\n{}",
        keys("year")
    );
    let found = StudyReader::new().parse(&text, "tests/data").unwrap();
    assert_eq!(
        found.problem().unwrap().simulate(&[]).unwrap().comparisons()[0].times,
        [10.0, 11.0, 12.0]
    );
    let of_the_root = StudyReader::new().parse(&text.replace("'year'", "'day'"), "tests/data");
    assert!(of_the_root.unwrap_err().message().contains("a dimension that `b/z` lacks"));
}
