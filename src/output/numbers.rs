//! Numbers as people read them.

fn exponent(value: f64) -> i32 {
    if value == 0.0 { 0 } else { value.abs().log10().floor() as i32 }
}

/// With that many significant digits, trailing zeros included.
fn padded(value: f64, digits: i32) -> String {
    match exponent(value) {
        _ if !value.is_finite() => value.to_string(),
        power @ -4..=6 => format!("{:.*}", (digits - 1 - power).max(0) as usize, value + 0.0),
        _ => format!("{value:.*e}", (digits - 1).max(0) as usize),
    }
}

/// With at most that many significant digits.
pub fn significant(value: f64, digits: i32) -> String {
    let text = padded(value, digits);
    let (mantissa, power) = text.split_at(text.find('e').unwrap_or(text.len()));
    let mantissa = if mantissa.contains('.') {
        mantissa.trim_end_matches('0').trim_end_matches('.')
    } else {
        mantissa
    };
    format!("{mantissa}{power}")
}

/// The same, or a dash for a number that is missing.
pub fn significant_or_dash(value: Option<f64>, digits: i32) -> String {
    value.map_or("–".into(), |value| significant(value, digits))
}

/// A value and its standard deviation, with four digits or as many more as that justifies.
pub fn with_sd(value: f64, sd: Option<f64>) -> [String; 2] {
    match sd {
        Some(sd) if value != 0.0 => {
            [padded(value, (exponent(value) - exponent(sd) + 2).clamp(4, 12)), padded(sd, 2)]
        }
        Some(sd) => ["0".into(), padded(sd, 2)],
        None => [significant(value, 6), "undetermined".into()],
    }
}

/// Ten to a power that may be past the range of a float.
pub fn power_of_ten(power: f64) -> String {
    if power.abs() < 300.0 { significant(10_f64.powf(power), 2) } else { format!("1e{power:.0}") }
}

pub fn duration(seconds: f64) -> String {
    match seconds {
        ..1e-3 => format!("{} µs", significant(seconds * 1e6, 2)),
        ..1.0 => format!("{} ms", significant(seconds * 1e3, 2)),
        _ => format!("{} s", significant(seconds, 2)),
    }
}

/// NaN if there are none.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values
        .get(values.len() / 2)
        .map_or(f64::NAN, |&upper| f64::midpoint(values[(values.len() - 1) / 2], upper))
}

/// `count` values, evenly spaced from one end of a range to the other.
pub fn evenly([from, to]: [f64; 2], count: usize) -> Vec<f64> {
    let last = (count - 1) as f64;
    (0..count).map(|k| (from * (last - k as f64) + to * k as f64) / last).collect()
}

/// "1 step", "2 steps".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_keeps_the_digits_of_its_error_bar() {
        assert_eq!(with_sd(213.80941, Some(12.354)), ["213.8", "12"]);
        assert_eq!(with_sd(0.5401, Some(0.0604)), ["0.5401", "0.060"]);
        assert_eq!(with_sd(5.50156e-7, Some(7.27e-9)), ["5.502e-7", "7.3e-9"]);
        assert_eq!(with_sd(0.25, None), ["0.25", "undetermined"]);
    }

    #[test]
    fn trailing_zeros_go_only_after_a_point() {
        let shown = [1900.0, 0.1 + 0.2, -0.0, 2e-9].map(|value| significant(value, 6));
        assert_eq!(shown, ["1900", "0.3", "0", "2e-9"]);
    }
}
