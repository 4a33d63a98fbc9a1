//! From the numbers that a variable stores to its values and its gaps.

use netcdf_reader::{NcAttrValue, NcType};

use super::variable::Variable;
use crate::error::{Result, plain};
use crate::study::data::gaps::{Gaps, SINGLE_PRECISION, is_code};

/// What a variable's valid range applies to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ValidRange {
    Packed,
    Unpacked,
    Ignored,
}

pub(crate) const RANGES: [(&str, ValidRange); 3] = [
    ("packed", ValidRange::Packed),
    ("unpacked", ValidRange::Unpacked),
    ("ignore", ValidRange::Ignored),
];

/// What the library writes where nothing was written. Bytes have no such value.
fn default_fill(kind: &NcType) -> Option<f64> {
    match kind {
        NcType::Short => Some(-32_767.0),
        NcType::UShort => Some(65_535.0),
        NcType::Int => Some(-2_147_483_647.0),
        NcType::UInt => Some(4_294_967_295.0),
        NcType::Int64 => Some(i64::MIN as f64),
        NcType::Float | NcType::Double => Some(9.969_209_968_386_869e36),
        _ => None,
    }
}

/// How many whole numbers a type holds, unless it is for fractions.
fn whole_numbers(kind: &NcType) -> Option<f64> {
    match kind {
        NcType::Float | NcType::Double => None,
        _ => Some(2_f64.powi(8 * kind.size().ok()? as i32)),
    }
}

pub(super) struct Packing<'a> {
    variable: &'a Variable,
    /// What is added to a negative number of a variable that is marked unsigned.
    wrap: f64,
    scale: f64,
    offset: f64,
    /// The codes for a gap among the stored numbers, and among the values.
    stored_codes: Vec<f64>,
    codes: Vec<f64>,
    low: f64,
    high: f64,
    range: ValidRange,
    /// Whether the study says what the range applies to.
    range_is_stated: bool,
}

impl<'a> Packing<'a> {
    pub(super) fn of(
        variable: &'a Variable,
        gaps: &Gaps,
        stated: Option<ValidRange>,
    ) -> Result<Self> {
        let kind = variable.kind.as_ref().unwrap_or(&NcType::Double);
        let one = |attribute: &str, default: f64| match variable.attribute_numbers(attribute)[..] {
            [value, ..] if value.is_finite() => Ok(value),
            [] if variable.attribute(attribute).is_none() => Ok(default),
            _ => Err(variable.refuse(format!("its `{attribute}` is not a finite number"))),
        };
        let (scale, offset) = (one("scale_factor", 1.0)?, one("add_offset", 0.0)?);
        let is_unsigned =
            variable.text("_Unsigned").is_some_and(|own| own.eq_ignore_ascii_case("true"));
        let wrap = whole_numbers(kind).filter(|_| is_unsigned).unwrap_or(0.0);
        let is_packed = whole_numbers(kind).is_some() && (scale != 1.0 || offset != 0.0);
        // The largest stored number, and with it the largest value, give or take a sign.
        let most = whole_numbers(kind).unwrap_or(f64::INFINITY);
        let could_be_stored = |code: &f64| !is_packed || (code.fract() == 0.0 && code.abs() < most);
        let could_be_a_value = |value: &f64| !is_packed || ((value - offset) / scale).abs() < most;

        let fill = variable.attribute_numbers("_FillValue").first().copied().or(default_fill(kind));
        let own_codes = fill.into_iter().chain(variable.attribute_numbers("missing_value"));
        let (mut stored_codes, mut codes): (Vec<_>, Vec<_>) = own_codes.partition(could_be_stored);
        codes.extend(&gaps.codes);
        stored_codes.extend(gaps.codes.iter().filter(|code| !could_be_a_value(code)));

        let both = variable.attribute_numbers("valid_range");
        let end = |index: usize, attribute| {
            both.get(index).copied().or(variable.attribute_numbers(attribute).first().copied())
        };
        let ends = [end(0, "valid_min"), end(1, "valid_max")];
        let is_fractional = |attribute: &&str| {
            let value = variable.attribute(attribute).map(|own| &own.value);
            matches!(
                value,
                Some(NcAttrValue::Floats(_) | NcAttrValue::Doubles(_) | NcAttrValue::Chars(_))
            )
        };
        // A range of the unpacked type is in its units, unless no value could reach it.
        let is_unpacked = is_packed
            && ["valid_range", "valid_min", "valid_max"].iter().any(is_fractional)
            && (ends.iter().flatten().all(could_be_a_value)
                || !ends.iter().flatten().all(could_be_stored));
        let range =
            stated.unwrap_or(if is_unpacked { ValidRange::Unpacked } else { ValidRange::Packed });
        let unsigned =
            |end: f64| if end < 0.0 && range == ValidRange::Packed { end + wrap } else { end };
        Ok(Self {
            variable,
            wrap,
            scale,
            offset,
            stored_codes,
            codes,
            low: ends[0].map_or(f64::MIN, unsigned),
            high: ends[1].map_or(f64::MAX, unsigned),
            range,
            range_is_stated: stated.is_some(),
        })
    }

    /// Unpacks `values` in place, and says if the valid range takes most of them.
    pub(super) fn unpack(&self, values: &mut [f64]) -> Option<String> {
        // The scale and the offset may themselves be in single precision.
        let slack = SINGLE_PRECISION * self.offset.abs();
        let is_within = |value: f64, slack: f64| {
            let slack = slack + SINGLE_PRECISION * value.abs() * f64::from(value.fract() != 0.0);
            value + slack >= self.low && value - slack <= self.high
        };
        let mut valid = 0_usize;
        let mut invalid = 0_usize;
        for value in values {
            let stored = *value;
            let unsigned = if stored < 0.0 { stored + self.wrap } else { stored };
            *value = unsigned * self.scale + self.offset;
            let is_gap = value.is_nan()
                || self
                    .stored_codes
                    .iter()
                    .any(|code| is_code(stored, *code, 0.0) || *code == unsigned)
                || self.codes.iter().any(|code| is_code(*value, *code, slack));
            let is_valid = match self.range {
                ValidRange::Packed => is_within(unsigned, 0.0),
                ValidRange::Unpacked => is_within(*value, slack),
                ValidRange::Ignored => value.is_finite(),
            };
            valid += usize::from(!is_gap && is_valid);
            invalid += usize::from(!is_gap && !is_valid);
            if is_gap || !is_valid {
                *value = f64::NAN;
            }
        }
        let has_range = self.low > f64::MIN || self.high < f64::MAX;
        (invalid > valid && has_range && !self.range_is_stated).then(|| {
            let end = |end: f64| if end.abs() == f64::MAX { "any".into() } else { plain(end) };
            format!(
                "the valid range of `{}`, {} to {}, leaves out {invalid} of its {} values. Say what it applies to with `valid_range = \"packed\"` or `valid_range = \"unpacked\"`, or set `valid_range = \"ignore\"`",
                self.variable.name,
                end(self.low),
                end(self.high),
                valid + invalid
            )
        })
    }
}
