//! The parts of a study that a model with a grid reads in its own way.

use crate::dynamics::{Signature, Stencil};
use crate::error::{Error, Result};
use crate::models::BuiltinStencil;
use crate::problem::{Field, FieldForcing, FieldProblem, FieldProblemBuilder};
use crate::study::document::{Entry, Section};
use crate::study::draft::Draft;
use crate::study::equations::constant;

impl Draft<'_> {
    pub(super) fn field_model(
        &mut self,
        model: &Section<'_>,
        grid: &Entry<'_>,
        forcing: &[Entry<'_>],
        parameters: &[Entry<'_>],
    ) -> Result<FieldProblemBuilder> {
        let entry = model.one_of(&["equations", "builtin"])?;
        model.get("size").map_or(Ok(()), |size| Err(size.refuse("the `grid` gives the size")))?;
        let choices =
            Vec::from_iter(BuiltinStencil::all().iter().map(|model| (model.name(), *model)));
        let builtin = (entry.key == "builtin")
            .then(|| entry.choice("model of fields", &choices))
            .transpose()?;
        let (mesh, axes) =
            self.grid(model, grid, builtin.map(|builtin| builtin.edges()), parameters)?;
        let builder = match builtin {
            Some(builtin) => {
                self.adopt(&entry, &builtin.signature(), parameters, &axes)?;
                FieldProblem::builder(builtin, mesh)
            }
            None => {
                FieldProblem::builder(self.equations(&entry, [forcing, parameters, &axes])?, mesh)
            }
        };
        Ok(self.options.memory.into_iter().fold(builder, FieldProblemBuilder::memory))
    }

    pub(crate) fn fields(
        &mut self,
        mut builder: FieldProblemBuilder,
        root: &Section<'_>,
        signature: &Signature,
    ) -> Result<FieldProblemBuilder> {
        if let Some(entry) = ["covariance", "substitution", "control", "invariants"]
            .into_iter()
            .find_map(|key| root.get(key))
        {
            return Err(Error::input(format!("a model with a grid takes no `{}`", entry.key))
                .at(entry.key_place()));
        }
        for entry in root.named("initial")? {
            builder = builder.initial(entry.key, self.field(&entry)?);
        }
        for entry in root.named("parameters")?.iter().filter(|entry| entry.is_field()) {
            builder = builder.parameter_field(entry.key, self.field(entry)?);
        }
        for entry in root.named("forcing")?.iter().filter(|entry| entry.is_field()) {
            builder = builder.forcing_field(entry.key, self.forcing_field(entry)?);
        }
        builder = self
            .field_events(root, signature)?
            .into_iter()
            .fold(builder, FieldProblemBuilder::event);
        for entry in root.named("model_error")? {
            let (sd, length) = if entry.is_table() {
                entry.section(&["sd", "length"]).and_then(|section| {
                    Ok((
                        section.require("sd", "`{ sd = 0.1, length = 3 }`")?,
                        section.get("length"),
                    ))
                })?
            } else {
                (entry, None)
            };
            builder = builder.model_error(
                entry.key,
                constant(&sd)?,
                length.as_ref().map_or(Ok(0.0), constant)?,
            );
        }
        Ok(builder)
    }

    /// Whether a parameter or a forcing is a field, as only those of a grid can be.
    pub(super) fn is_field(&self, entry: &Entry<'_>) -> Result<bool> {
        let key = entry.entries().unwrap_or_default().into_iter().find(|own| own.key == "field");
        match key {
            Some(key) if !key.flag()? => {
                Err(key.refuse("leave `field` out for what is the same in every cell"))
            }
            Some(key) if self.mesh.is_none() => {
                Err(key.refuse("only a model with a `grid` has fields"))
            }
            _ => Ok(key.is_some()),
        }
    }

    fn forcing_field(&mut self, entry: &Entry<'_>) -> Result<FieldForcing> {
        if entry.names_a_table()? {
            return self.forcing_field_table(entry.key, entry);
        }
        let section = entry.section(&["field", "value", "guess", "sd", "length", "knots"])?;
        let known = section.one_of(&["value", "guess"])?;
        let mut forcing = match known {
            _ if known.is_table() => self.forcing_field_table(entry.key, &known)?,
            _ if known.is_list() => FieldForcing::steady(
                known.items().iter().map(Entry::number).collect::<Result<Vec<_>>>()?,
            ),
            _ if known.is_text() => {
                let expression = self.expression(&known)?;
                FieldForcing::new(self.scope.cell_formula(expression))
            }
            _ => {
                let value = known.number()?;
                FieldForcing::new(move |_| value.into())
            }
        };
        let number = |key: &str| section.get(key).as_ref().map(constant).transpose();
        forcing = number("sd")?.into_iter().fold(forcing, FieldForcing::corrected);
        forcing = number("length")?.into_iter().fold(forcing, FieldForcing::length);
        Ok(section
            .get("knots")
            .map(|knots| knots.count())
            .transpose()?
            .into_iter()
            .fold(forcing, FieldForcing::knots))
    }

    fn field(&mut self, entry: &Entry<'_>) -> Result<Field> {
        if let Some(guess) = self.steady_guess(entry)? {
            return Ok(self.field_values(entry.key, &guess)?.steady());
        } else if !entry.is_table() || entry.names_a_table()? {
            return self.field_values(entry.key, entry);
        }
        if entry.is_field() && entry.entries()?.iter().any(|own| own.key == "value") {
            return self.field_values(
                entry.key,
                &entry.section(&["field", "value"])?.require("value", "`value = 1`")?,
            );
        }
        let section = entry.section(&["guess", "sd", "mean", "length", "prior", "field"])?;
        let guess = section.require("guess", "`{ guess = \"sin(i)\", sd = 1 }`")?;
        let mut field = self.field_values(entry.key, &guess)?.unknown();
        let is_centred_on_guess = section.get("sd").is_some() && section.get("mean").is_none();
        if is_centred_on_guess && self.replacement(entry.key).is_some() {
            match guess.number().ok().filter(|_| section.get("length").is_none()) {
                Some(centre) => field = field.mean(centre),
                None => self.doubt(format!(
                    "the prior of the field `{}` is centred on its guess, so setting that moves the prior too",
                    entry.key
                )),
            }
        }
        for (key, set) in [
            ("sd", Field::prior as fn(Field, f64) -> Field),
            ("mean", Field::mean),
            ("length", Field::length),
        ] {
            field =
                section.get(key).as_ref().map(constant).transpose()?.into_iter().fold(field, set);
        }
        let kinds = [("normal", false), ("gaussian", false), ("lognormal", true)];
        Ok(if section.choice("prior", "prior", &kinds)? == Some(true) {
            field.lognormal()
        } else {
            field
        })
    }

    /// A number, an expression, a list or a file.
    fn field_values(&mut self, name: &str, entry: &Entry<'_>) -> Result<Field> {
        Ok(match self.replacement(name) {
            None if entry.is_table() => self.field_table(name, entry)?,
            None if entry.is_list() => {
                Field::values(entry.items().iter().map(Entry::number).collect::<Result<Vec<_>>>()?)
            }
            None if entry.is_text() => {
                let expression = self.expression(entry)?;
                Field::new(self.scope.cell_formula(expression))
            }
            given => {
                let value = given.map_or_else(|| entry.number(), Ok)?;
                Field::new(move |_| value.into())
            }
        })
    }
}
