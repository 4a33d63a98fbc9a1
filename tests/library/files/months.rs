//! Tables with a row for each year.

use super::{IN_DAYS, advice, read, study};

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

const TWELVE: &str = "1 2 3 4 5 6 7 8 9 10 11 12";

/// The month of each value, as `2000-01=1`.
fn months(table: &str, key: &str) -> costate::Result<Vec<String>> {
    let keys = format!("{key}{IN_DAYS}");
    let clock = *study(table.as_bytes(), &keys)?.clock().unwrap();
    let (times, values) = read(table.as_bytes(), &keys)?;
    Ok(times
        .iter()
        .zip(values)
        .map(|(time, value)| format!("{}={value}", &clock.date(*time)[..7]))
        .collect())
}

#[test]
fn the_months_are_those_that_the_header_names() {
    let expected = Vec::from_iter((1..=12).map(|month| format!("2000-{month:02}={month}")));
    let names = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec";
    for table in [
        format!("Year Annual {names}\n2000 78 {TWELVE}"),
        format!("Station Year {names} J-D Jan-Mar\n4711 2000 {TWELVE} 78 6"),
        format!("Means from Jan 1900 to Dec 2000\n     {names}\n2000 {TWELVE}"),
        format!("# yr sum J F M A M J J A S O N D\n2000 78 {TWELVE}"),
        format!("Annual {names} Year\n78 {TWELVE} 2000"),
        format!("{names} Year\n2000 {TWELVE} 1978"),
        format!("Year Ian Feb Mar Apr Mai Iun Iul Aug Sep Oct Noi Dec\n2000 {TWELVE}"),
        format!("year all {TWELVE}\n2000 78 {TWELVE}"),
        "Jahr;Dez;Nov;Okt;Sep;Aug;Jul;Jun;Mai;Apr;Mär;Feb;Jan\n2000;12;11;10;9;8;7;6;5;4;3;2;1"
            .into(),
        "year,Apr,Aug,Dec,Feb,Jan,Jul,Jun,Mar,May,Nov,Oct,Sep\n2000,4,8,12,2,1,7,6,3,5,11,10,9"
            .into(),
    ] {
        assert_eq!(months(&table, "by_month = true").expect(&table), expected, "{table}");
    }
    assert_eq!(months("Year Jun Jul\n2000 6 7", "by_month = true").unwrap(), expected[5..7]);
    let repeated = format!("Year {names}\n2000 {TWELVE}\nYear {names}\n2001 {TWELVE}");
    assert_eq!(months(&repeated, "by_month = true").unwrap().len(), 24);
}

#[test]
fn a_year_that_starts_in_october_must_say_which_it_is() {
    let table = format!("Year Oct Nov Dec Jan Feb Mar Apr May Jun Jul Aug Sep\n2000 {TWELVE}");
    let remedies = advice(months(&table, "by_month = true").unwrap_err());
    let firsts = remedies.iter().map(|remedy| months(&table, remedy).unwrap().remove(0));
    assert_eq!(Vec::from_iter(firsts), ["2000-10=1", "1999-10=1", "2000-01=4"]);
    assert_eq!(
        months(&table.replace("2000", "1999/00"), "by_month = true").unwrap()[3],
        "2000-01=4"
    );
}

#[test]
fn a_repeated_or_short_year_is_refused_unless_it_is_the_last() {
    for (table, words) in [
        (format!("2000 {TWELVE}\n2000 {TWELVE}"), "2000 has a second row"),
        (format!("2000 {TWELVE}\n\nStandardised\n2000 {TWELVE}"), "2000 has a second row"),
        (format!("1999 {TWELVE}\n2000 1.0 2.0-999.9-999.9"), "twelve"),
        (format!("1999 7 7\n2000 {TWELVE}"), "twelve"),
        (format!("1999 {TWELVE}\n2000 7 NA\n2001 {TWELVE}"), "twelve"),
        (format!("1999 {TWELVE}\n200O {TWELVE}\n2001 {TWELVE}"), "twelve"),
        (format!("1999 {TWELVE} 6.5\n2000 10 20 15.0"), "twelve"),
    ] {
        assert!(
            months(&table, "by_month = true").expect_err(&table).message().contains(words),
            "{table}"
        );
    }
    // The year's mean stands under the others, and is not March.
    let running = format!("1999 {TWELVE} 6.5\n2000 1 2 {:>26}", "1.5");
    assert_eq!(months(&running, "by_month = true").unwrap()[12..], ["2000-01=1", "2000-02=2"]);
}
