//! How far atomic time is ahead of UTC, from the IERS's Bulletin C.

use std::sync::LazyLock;

/// When leap seconds began, in 1972. Earlier dates are given this too.
const FIRST_LEAD: f64 = 10.0;
/// The years whose January followed a leap second,
const JANUARIES: [i64; 16] = [
    1973, 1974, 1975, 1976, 1977, 1978, 1979, 1980, 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017,
];
/// and those whose July did.
const JULYS: [i64; 11] = [1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015];

/// The midnight after each leap second, in order.
static MIDNIGHTS: LazyLock<Vec<f64>> = LazyLock::new(|| {
    // Every fourth year is a leap year, as far as these go.
    let january = |year: i64| 365 * (year - 1970) + (year - 1969) / 4;
    let july = |year: i64| january(year + 1) - 184;
    let days = JANUARIES.map(january).into_iter().chain(JULYS.map(july));
    let mut all = Vec::from_iter(days.map(|day| 86_400.0 * day as f64));
    all.sort_by(f64::total_cmp);
    all
});

/// The lead in seconds, at an instant that is counted without leap seconds.
pub(super) fn at(instant: f64) -> f64 {
    FIRST_LEAD + MIDNIGHTS.partition_point(|midnight| *midnight <= instant) as f64
}

/// The lead at an instant of atomic time. A leap second counts from its start.
pub(super) fn at_atomic(instant: f64) -> f64 {
    let has_begun = |midnight: &f64| midnight + at(*midnight) - 1.0 <= instant;
    FIRST_LEAD + MIDNIGHTS.partition_point(has_begun) as f64
}
