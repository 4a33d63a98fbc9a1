//! Damaged files are read or refused, and never cause a panic.

use costate::StudyReader;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{CLASSIC, GAUGE, NO_LEAP, study};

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
        2 => mangled(b"time,y,note\n2024-060T14.30,1,\"a\nb\"\n#x,2,\"\n-0001-03-01.5,3,\"\n"),
        2 => mangled(CLASSIC),
        1 => mangled(NO_LEAP),
        1 => mangled(GAUGE),
    ]) {
        match study(&contents, "time = 'time'\n[window]\nunit = 'year'") {
            Ok(study) => prop_assert!(study.problem()?.times().iter().all(|time| time.is_finite())),
            Err(error) => prop_assert!(error.to_string().len() > 10),
        }
    }

    #[test]
    fn a_mangled_table_by_month_or_in_parts_is_read_or_refused(
        months in mangled(b"Year Oct Nov Dec Jan Feb Mar Apr May Jun Jul Aug Sep All\n1999/00 1 2 3 4 5 6 7 8 9 1 2 3 4\n2000/01 1 2\n"),
        parts in mangled(b"a,day,c,y\n2024,60.5,930,1\n2024,61,1430,2\n"),
        units in mangled(b"3 hours since -4713-1-1 12:00:00.5 5:30"),
        pattern in mangled(b"%d %b %y %H.%f"),
    ) {
        let dates = |text: &[u8]| format!("dates = {:?}", String::from_utf8_lossy(text));
        for (contents, keys) in [
            (&*months, "by_month = true".into()),
            (&parts, "time = ['a', 'day', 'c']".into()),
            (b"t,y\n1,2\n", dates(&units)),
            (b"t,y\n1 Mar 24 6.5,2\n", dates(&pattern)),
        ] {
            if let Ok(study) = study(contents, &format!("{keys}\n[window]\nunit = 'year'")) {
                prop_assert!(study.problem()?.times().iter().all(|time| time.is_finite()));
            }
        }
    }
}
