//! Data files: what people save is read as they meant it, and what could mean two things is refused.

mod limits;
mod mangled;
mod months;
mod netcdf;
mod places;
mod tables;
mod times;

use costate::{Study, StudyReader};
use netcdf_writer::{NcAttrValue, NcFileBuilder, NcWriteFormat, NcWriteOptions};

/// A study that observes `y` in a file. The `keys` go to its table, and then to any other section.
fn study(contents: &[u8], keys: &str) -> costate::Result<Study> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("data.txt"), contents).unwrap();
    let time = if keys.contains("time =") || keys.contains("by_month") { "" } else { "time = 't'" };
    let text = format!(
        "model.equations = \"y' = 0\"\nmodel.step = 1\ninitial.y = 0\n\
         [[data]]\nfile = 'data.txt'\n{time}\nobserve.y.sd = 1\n{keys}"
    );
    StudyReader::new().parse(&text, folder.path())
}

/// The times and values of the column `y`.
fn read(contents: &[u8], keys: &str) -> costate::Result<(Vec<f64>, Vec<f64>)> {
    let series = study(contents, keys)?.problem()?.simulate(&[])?.comparisons().remove(0);
    Ok((series.times, series.observed))
}

const IN_DAYS: &str = "\n[window]\nunit = 'day'";
const GAUGE: &[u8] = include_bytes!("../../data/gauge.xlsx");
const CLASSIC: &[u8] = include_bytes!("../../data/classic.nc");
const NO_LEAP: &[u8] = include_bytes!("../../data/noleap.nc");

fn warnings(study: &Study) -> String {
    Vec::from_iter(study.warnings().iter().map(ToString::to_string)).join("\n")
}

/// The settings that a message puts in backticks, in its order.
fn advice(message: impl ToString) -> Vec<String> {
    let message = message.to_string();
    let quoted = message.split('`').skip(1).step_by(2);
    quoted.filter(|part| part.contains(" = ")).map(String::from).collect()
}

enum Numbers {
    Doubles(Vec<f64>),
    Singles(Vec<f32>),
    Shorts(Vec<i16>),
}

/// A variable: its name with its dimensions, as in `h lat lon`, its numbers and its attributes.
struct Variable(&'static str, Numbers, Vec<(&'static str, NcAttrValue)>);

fn text(text: &str) -> NcAttrValue {
    NcAttrValue::Chars(text.into())
}

fn doubles(name: &'static str, values: impl IntoIterator<Item = impl Into<f64>>) -> Variable {
    Variable(name, Numbers::Doubles(values.into_iter().map(Into::into).collect()), Vec::new())
}

impl Variable {
    fn with(mut self, attribute: &'static str, value: NcAttrValue) -> Self {
        self.2.push((attribute, value));
        self
    }
}

fn netcdf(dimensions: &[(&str, u64)], variables: impl IntoIterator<Item = Variable>) -> Vec<u8> {
    let mut file = NcFileBuilder::new();
    let ids = Vec::from_iter(
        dimensions.iter().map(|(name, size)| file.add_dimension(*name, *size).unwrap()),
    );
    for Variable(names, numbers, attributes) in variables {
        let (name, own) = names.split_once(' ').unwrap();
        let own = Vec::from_iter(
            own.split(' ')
                .map(|own| ids[dimensions.iter().position(|(name, _)| *name == own).unwrap()]),
        );
        macro_rules! add {
            ($values:expr, $kind:ty) => {{
                let id = file.add_variable::<$kind>(name, &own).unwrap();
                file.write_variable(id, &$values).unwrap();
                id
            }};
        }
        let id = match numbers {
            Numbers::Doubles(values) => add!(values, f64),
            Numbers::Singles(values) => add!(values, f32),
            Numbers::Shorts(values) => add!(values, i16),
        };
        for (attribute, value) in attributes {
            file.add_variable_attribute(id, attribute, value).unwrap();
        }
    }
    let mut bytes = Vec::new();
    file.write(&mut bytes, NcWriteOptions { format: NcWriteFormat::AutoClassic }).unwrap();
    bytes
}
