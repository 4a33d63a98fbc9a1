//! Whether UDUNITS, and so the CF conventions, would take some units.

const PREFIXES: [&str; 20] = [
    "P", "T", "G", "M", "k", "h", "da", "d", "c", "m", "u", "µ", "n", "p", "f", "kilo", "centi",
    "milli", "micro", "nano",
];
const SYMBOLS: [&str; 34] = [
    "m", "g", "s", "A", "K", "mol", "cd", "rad", "sr", "Hz", "N", "Pa", "J", "W", "C", "V", "F",
    "S", "T", "H", "Bq", "Gy", "Sv", "L", "l", "t", "bar", "eV", "cal", "lx", "lm", "Wb", "ohm",
    "Ω",
];
/// These take a prefix and a plural,
const NAMES: [&str; 20] = [
    "meter", "metre", "gram", "second", "kelvin", "mole", "radian", "hertz", "newton", "pascal",
    "joule", "watt", "volt", "ampere", "liter", "litre", "bar", "tonne", "siemens", "sverdrup",
];
/// these a plural,
const COUNTED: [&str; 11] = [
    "minute", "hour", "day", "week", "month", "year", "degree", "knot", "count", "mile", "decibar",
];
/// and these neither.
const OTHERS: [&str; 41] = [
    "%",
    "percent",
    "ppm",
    "ppmv",
    "ppb",
    "ppbv",
    "ppt",
    "pptv",
    "min",
    "h",
    "hr",
    "d",
    "yr",
    "sec",
    "atm",
    "uatm",
    "degC",
    "deg_C",
    "degree_C",
    "degrees_C",
    "degreeC",
    "degree_Celsius",
    "degrees_Celsius",
    "celsius",
    "Celsius",
    "°C",
    "degF",
    "°F",
    "degK",
    "Kelvin",
    "degree_north",
    "degrees_north",
    "degree_east",
    "degrees_east",
    "degrees_true",
    "ft",
    "feet",
    "inch",
    "inches",
    "ha",
    "mmHg",
];
/// What data often have, in lower case, and what the conventions write for it.
const RESPELLINGS: [(&[&str], &str); 5] = [
    (
        &[
            "deg c",
            "deg. c",
            "degc",
            "degree c",
            "degrees c",
            "degree celsius",
            "degrees celsius",
            "ºc",
            "° c",
            "℃",
        ],
        "degC",
    ),
    (&["deg k", "degrees k", "degrees kelvin", "°k"], "K"),
    (&["psu", "pss-78"], "1e-3"),
    (&["deg", "°"], "degree"),
    (&["-", "none", "unitless", "dimensionless"], "1"),
];

fn is_known(word: &str) -> bool {
    let is_named = |names: &[&str], word: &str| {
        names.contains(&word) || word.strip_suffix('s').is_some_and(|stem| names.contains(&stem))
    };
    let takes_a_prefix = |word: &str| SYMBOLS.contains(&word) || is_named(&NAMES, word);
    takes_a_prefix(word)
        || is_named(&COUNTED, word)
        || OTHERS.contains(&word)
        || PREFIXES.iter().filter_map(|prefix| word.strip_prefix(prefix)).any(takes_a_prefix)
}

/// A number, or a unit with any power.
fn is_factor(factor: &str) -> bool {
    if factor.starts_with(|first: char| first.is_ascii_digit()) {
        return factor.parse::<f64>().is_ok_and(f64::is_normal);
    }
    let (word, power) = factor.split_at(
        factor
            .find(|own: char| own.is_ascii_digit() || "^-²³".contains(own))
            .unwrap_or(factor.len()),
    );
    is_known(word)
        && (["", "²", "³"].contains(&power)
            || power.strip_prefix('^').unwrap_or(power).parse::<i8>().is_ok())
}

/// The units as the conventions write them, if they are among the usual ones.
pub(crate) fn conventional(units: &str) -> Option<&str> {
    let lower = units.to_lowercase();
    let respelt = RESPELLINGS.iter().find(|(spellings, _)| spellings.contains(&&*lower));
    if let Some((_, own)) = respelt {
        return Some(own);
    }
    let product = units.replace("**", "^").replace(" / ", "/");
    let are_factors = |part: &str| {
        part.parse::<f64>().is_ok_and(f64::is_normal) || part.split('.').all(is_factor)
    };
    product.split([' ', '/', '*', '·']).all(are_factors).then_some(units)
}
