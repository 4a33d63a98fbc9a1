//! The sections of a study other than its data: model, window, initial state, parameters, and so on.

use std::sync::Arc;

use super::control;
use super::window::Window;
use crate::ad::Traced;
use crate::dynamics::{Coupling, Inputs, Model, Scheme, Signature};
use crate::error::{Error, Result, Subject};
use crate::models::{Builtin, BuiltinStencil};
use crate::problem::{
    Covariance, Description, FieldProblemBuilder, Forcing, Formula, Problem, ProblemBuilder,
    Unknown, Value,
};
use crate::study::document::{Entry, Section};
use crate::study::draft::Draft;
use crate::study::equations::{Equations, Expression, Scope, Variable, constant};

pub(crate) enum AnyBuilder {
    States(Box<ProblemBuilder>),
    Fields(Box<FieldProblemBuilder>),
}

impl Draft<'_> {
    /// Turns every section into calls on a builder.
    pub(crate) fn describe(&mut self, root: &Section<'_>, model: &Entry<'_>) -> Result<AnyBuilder> {
        let model = model.section(&[
            "equations",
            "builtin",
            "size",
            "step",
            "scheme",
            "tolerance",
            "grid",
            "edges",
            "mask",
        ])?;
        let initial = root.named("initial")?;
        let parameters = root.named("parameters")?;
        let forcing = root.named("forcing")?;
        let fields = model
            .get("grid")
            .map(|grid| self.field_model(&model, &grid, &forcing, &parameters))
            .transpose()?;
        let (builder, signature) = match fields {
            Some(fields) => {
                let signature = fields.stencil.names();
                (AnyBuilder::Fields(fields.into()), signature)
            }
            None => {
                let (states, signature) = self.model(&model, &forcing, &parameters)?;
                (AnyBuilder::States(states.into()), signature)
            }
        };
        let mut description = Description::default();
        self.steps(&mut description, &model, &signature)?;
        let window = root
            .get("window")
            .map(|entry| entry.section(&["start", "end", "unit", "calendar"]))
            .transpose()?;
        self.window = Window::new(window.as_ref())?;
        let tables = root.get("data").map(|data| data.items()).unwrap_or_default();
        description.observations = self.data(&tables, window.as_ref(), &joint_series(root))?;
        description.start = self.window.start;
        description.end = self.window.end;
        self.places.in_study.extend(window.map(|window| (Subject::Window, window.entry.place())));

        let settable = || signature.states().iter().chain(&self.parameter_names);
        if let Some((name, _)) =
            self.options.values.iter().find(|(name, _)| !settable().any(|known| known == name))
        {
            return Err(Error::unknown("state or parameter", name, settable()));
        }
        for (name, value) in
            self.options.values.iter().filter(|(name, _)| signature.parameters().contains(name))
        {
            description.parameters.set(name, Value::Known(*value));
        }
        for entry in &parameters {
            self.places.in_study.insert(Subject::Parameter(entry.key.into()), entry.place());
            let is_own = signature.parameters().iter().any(|name| name == entry.key);
            let values = if is_own { &mut description.parameters } else { &mut description.extras };
            values.set(
                entry.key,
                if self.is_field(entry)? { Value::Known(0.0) } else { self.value(entry)? },
            );
        }
        for entry in &forcing {
            self.places.in_study.insert(Subject::Forcing(entry.key.into()), entry.key_place());
            if !self.is_field(entry)? {
                description.forcing.set(entry.key, self.forcing(entry)?);
            }
        }
        for (entries, subject) in [
            (&initial, Subject::Initial as fn(String) -> Subject),
            (&root.named("model_error")?, Subject::ModelError),
        ] {
            self.places
                .in_study
                .extend(entries.iter().map(|entry| (subject(entry.key.into()), entry.key_place())));
        }
        for entry in root.named("derived")? {
            self.places.in_study.insert(Subject::Derived(entry.key.into()), entry.key_place());
            description.derived.set(entry.key, Formula::new(self.formula(&entry)?));
        }
        description.coupling =
            root.get("coupling").map(|entry| self.coupling(&entry, &signature)).transpose()?;
        let builder = match builder {
            AnyBuilder::Fields(mut fields) => {
                fields.description = description;
                AnyBuilder::Fields(self.fields(*fields, root, &signature)?.into())
            }
            AnyBuilder::States(mut states) => {
                states.description = description;
                AnyBuilder::States(self.states(*states, root, &signature)?.into())
            }
        };

        // A parameter that a built-in model lacks and nothing else uses is a misspelt one.
        let mut extras = self.parameter_names.iter().enumerate().skip(signature.parameters().len());
        if let Some((_, name)) = extras.find(|(index, _)| !self.used_parameters.contains(index)) {
            let error = Error::unknown("parameter", name, signature.parameters());
            return Err(self.places.locate(error.about(Subject::Parameter(name.clone()))));
        }
        Ok(builder)
    }

    /// The sections that a model without a grid reads in its own way.
    fn states(
        &mut self,
        mut builder: ProblemBuilder,
        root: &Section<'_>,
        signature: &Signature,
    ) -> Result<ProblemBuilder> {
        for entry in &root.named("initial")? {
            let guess = self.steady_guess(entry)?;
            if guess.is_some() {
                builder = builder.steady(entry.key);
            }
            let given = guess.as_ref().unwrap_or(entry);
            builder = match (self.replacement(entry.key), guess) {
                (None, _) if given.is_text() => {
                    builder.initial_from(entry.key, self.formula(given)?)
                }
                (replacement, Some(guess)) => {
                    builder.initial(entry.key, replacement.map_or_else(|| guess.number(), Ok)?)
                }
                (_, None) => builder.initial(entry.key, self.value(entry)?),
            };
        }
        builder = self.events(root, signature)?.into_iter().fold(builder, ProblemBuilder::event);
        for entry in root.named("model_error")? {
            builder = match entry.text() {
                Ok("estimate") => builder.estimated_model_error(entry.key),
                _ => builder.model_error(
                    entry.key,
                    constant(&entry)
                        .map_err(|error| error.with_help("give a number, or \"estimate\""))?,
                ),
            };
        }
        for entry in root.get("covariance").iter().flat_map(Entry::items) {
            builder = self.covariance(builder, &entry)?;
        }
        if let Some(entry) = root.get("substitution") {
            self.places.in_study.insert(Subject::Substitution, entry.key_place());
            builder = substitution(builder, &entry, signature)?;
        }
        for entry in root.named("invariants")? {
            self.places.in_study.insert(Subject::Invariant(entry.key.into()), entry.key_place());
            builder = builder.invariant(entry.key, self.formula(&entry)?);
        }
        Ok(builder)
    }

    fn coupling(&mut self, entry: &Entry<'_>, signature: &Signature) -> Result<Coupling> {
        self.places.in_study.insert(Subject::Coupling, entry.key_place());
        let section = entry.section(&["strength", "restore", "mixing", "coarse"])?;
        let stated = constant(&section.require("strength", "`strength = 2`")?)?;
        let mut coupling = Coupling::new(self.options.coupling.unwrap_or(stated));
        for state in section.get("restore").iter().flat_map(Entry::items) {
            coupling = match state.text()? {
                "all" if !signature.states().iter().any(|state| state == "all") => {
                    signature.states().iter().fold(coupling, Coupling::restoring)
                }
                name => coupling.restoring(name),
            };
        }
        for field in section.named("mixing")? {
            coupling = coupling.mixing(field.key, constant(&field)?);
        }
        Ok(section
            .get("coarse")
            .map(|block| block.count())
            .transpose()?
            .into_iter()
            .fold(coupling, Coupling::coarse_grid))
    }

    pub(crate) fn equations(
        &mut self,
        entry: &Entry<'_>,
        [forcing, parameters, axes]: [&[Entry<'_>]; 3],
    ) -> Result<Equations> {
        let equations = Equations::parse(entry, forcing, parameters, axes, self.mesh.as_ref())?;
        let passage = entry.passage()?;
        for (name, span) in equations.signature.states().iter().zip(&equations.places) {
            self.places
                .in_study
                .insert(Subject::Initial(name.clone()), passage.place(span.clone()));
        }
        self.scope = Arc::clone(&equations.scope);
        self.parameter_names = equations.signature.parameters().to_vec();
        Ok(equations)
    }

    /// Takes the names of a built-in model, which `entry` chose, and of the parameters added to it.
    pub(super) fn adopt(
        &mut self,
        entry: &Entry<'_>,
        signature: &Signature,
        parameters: &[Entry<'_>],
        axes: &[Entry<'_>],
    ) -> Result<()> {
        for name in signature.states() {
            self.places.in_study.insert(Subject::Initial(name.clone()), entry.place());
        }
        let mut scope = Scope::of(signature);
        scope.declare_axes(axes, self.mesh.as_ref())?;
        self.parameter_names = signature.parameters().to_vec();
        for extra in parameters
            .iter()
            .filter(|entry| !signature.parameters().iter().any(|name| name == entry.key))
        {
            scope.declare(extra.key, Variable::Parameter(self.parameter_names.len()), || {
                extra.key_place()
            })?;
            self.parameter_names.push(extra.key.into());
        }
        scope.note_fields(parameters.iter());
        self.scope = Arc::new(scope);
        Ok(())
    }

    fn model(
        &mut self,
        model: &Section<'_>,
        forcing: &[Entry<'_>],
        parameters: &[Entry<'_>],
    ) -> Result<(ProblemBuilder, Signature)> {
        let entry = model.one_of(&["equations", "builtin"])?;
        let size = model.get("size");
        model.get("edges").map_or(Ok(()), |edges| Err(edges.refuse("only a `grid` has edges")))?;
        model.get("mask").map_or(Ok(()), |mask| Err(mask.refuse("only a `grid` has a mask")))?;
        let fixed = |size: Entry<'_>| {
            size.refuse("only the built-in models `mass-spring` and `burgers` have a `size`")
        };
        if entry.key == "equations" {
            size.map_or(Ok(()), |size| Err(fixed(size)))?;
            let equations = self.equations(&entry, [forcing, parameters, &[]])?;
            let signature = equations.signature.clone();
            return Ok((Problem::builder(equations), signature));
        }
        if BuiltinStencil::all()
            .iter()
            .any(|model| entry.text().is_ok_and(|name| name == model.name()))
        {
            return Err(entry
                .refuse("this model needs a `grid`")
                .with_help("for example: `grid = { i = 40 }`"));
        }
        let choices: Vec<_> = Builtin::all().iter().map(|model| (model.name(), *model)).collect();
        let mut builtin = entry.choice("model", &choices)?;
        if let Some(size) = size {
            builtin = match size.count()? {
                count @ 1..=1000 => builtin.with_size(count).ok_or_else(|| fixed(size))?,
                _ => return Err(size.expected("from 1 to 1000")),
            };
        }
        let signature = builtin.signature();
        self.adopt(&entry, &signature, parameters, &[])?;
        Ok((Problem::builder(builtin), signature))
    }

    fn steps(
        &mut self,
        description: &mut Description,
        model: &Section<'_>,
        signature: &Signature,
    ) -> Result<()> {
        self.places
            .in_study
            .insert(Subject::Step, model.get("step").unwrap_or(model.entry).place());
        if let Some(step) = model.get("step") {
            description.step = Some(constant(&step)?);
        }
        if let Some(scheme) = model.get("scheme") {
            if signature.is_map() {
                return Err(scheme.refuse("a map takes its own steps, and has no `scheme`"));
            }
            let names = Scheme::ALL.map(|scheme| scheme.to_string());
            let choices: Vec<_> = names.iter().map(String::as_str).zip(Scheme::ALL).collect();
            description.scheme = Some(scheme.choice("scheme", &choices)?);
        }
        if let Some(tolerance) = model.get("tolerance") {
            self.places.in_study.insert(Subject::Tolerance, tolerance.place());
            description.tolerance = Some(constant(&tolerance)?);
        }
        Ok(())
    }

    fn covariance(&mut self, builder: ProblemBuilder, entry: &Entry<'_>) -> Result<ProblemBuilder> {
        let section = entry.section(&["of", "names", "matrix"])?;
        let kinds: [(_, fn(_, _) -> _); 4] = [
            ("model_error", ProblemBuilder::model_error_covariance),
            ("prior", ProblemBuilder::prior_covariance),
            ("forcing", ProblemBuilder::forcing_covariance),
            ("observations", ProblemBuilder::observation_covariance),
        ];
        let add = section
            .require("of", "`of = \"model_error\"`")?
            .choice("kind of covariance", &kinds)?;
        let names = section.require("names", "`names = [\"x\", \"y\"]`")?.items();
        let matrix = section.require("matrix", "`matrix = [[2, 1], [1, 2]]`")?;
        for name in &names {
            self.places.in_study.insert(Subject::Covariance(name.text()?.into()), name.place());
        }
        let names = names.iter().map(Entry::text).collect::<Result<Vec<_>>>()?;
        let covariance = Covariance::new(names, control::matrix(&matrix)?);
        Ok(add(builder, covariance.map_err(|error| error.at(matrix.key_place()))?))
    }

    pub(crate) fn replacement(&self, name: &str) -> Option<f64> {
        self.options.values.iter().rfind(|(known, _)| known == name).map(|(_, value)| *value)
    }

    /// The guess of an initial value, if it is to be steady.
    pub(super) fn steady_guess<'a>(&self, entry: &Entry<'a>) -> Result<Option<Entry<'a>>> {
        if !entry.is_table() || entry.entries()?.iter().all(|own| own.key != "steady") {
            return Ok(None);
        }
        let section = entry.section(&["steady", "guess"])?;
        let steady = section.require("steady", "`steady = true`")?;
        if !steady.flag()? {
            return Err(steady.refuse("leave `steady` out for a state that does not start at rest"));
        }
        section.require("guess", "`{ steady = true, guess = 1 }`").map(Some)
    }

    /// A known value, or a table that describes an unknown.
    fn value(&self, entry: &Entry<'_>) -> Result<Value> {
        let replacement = self.replacement(entry.key);
        if !entry.is_table() {
            return replacement.map_or_else(|| constant(entry), Ok).map(Value::Known);
        }
        let section = entry.section(&["guess", "sd", "mean", "prior", "min", "max"])?;
        let optional = |key: &str| section.get(key).as_ref().map(constant).transpose();
        let guess = constant(&section.require("guess", "`{ guess = 1 }`")?)?;
        let mut unknown = Unknown::guess(replacement.unwrap_or(guess));
        unknown = optional("min")?.into_iter().fold(unknown, Unknown::min);
        unknown = optional("max")?.into_iter().fold(unknown, Unknown::max);

        let kinds = [("normal", false), ("gaussian", false), ("lognormal", true)];
        let is_lognormal =
            section.get("prior").map(|prior| prior.choice("prior", &kinds)).transpose()?;
        let mean = optional("mean")?.unwrap_or(guess);
        Ok(Value::Unknown(match (optional("sd")?, section.get("mean").or(section.get("prior"))) {
            (Some(sd), _) if is_lognormal == Some(true) => unknown.lognormal_prior(mean, sd),
            (Some(sd), _) => unknown.prior(mean, sd),
            (None, Some(stray)) => {
                let error = Error::input(format!(
                    "`{}` describes a prior, which also needs an `sd`",
                    stray.key
                ));
                return Err(error.at(stray.key_place()));
            }
            (None, None) => unknown,
        }))
    }

    fn forcing(&mut self, entry: &Entry<'_>) -> Result<Forcing> {
        let mut guess = *entry;
        let mut sd = None;
        let mut knots = None;
        if entry.is_table() && !entry.names_a_table()? {
            let section = entry.section(&["guess", "sd", "knots"])?;
            knots = section.get("knots").map(|knots| knots.count()).transpose()?;
            guess = section.require("guess", "`{ guess = \"cos(t)\", sd = 1 }`")?;
            sd = section.number("sd")?;
        }
        let forcing = match guess.is_text() {
            _ if guess.is_table() => self.forcing_table(&guess, entry.key)?,
            true => Forcing::new(self.formula(&guess)?),
            false => Forcing::constant(guess.number()?),
        };
        Ok(knots.into_iter().fold(sd.into_iter().fold(forcing, Forcing::corrected), Forcing::knots))
    }

    /// An expression of the study's names, as a closure that a problem can record.
    pub(crate) fn formula(
        &mut self,
        entry: &Entry<'_>,
    ) -> Result<impl for<'a> Fn(&Inputs<'a, Traced<'a>>) -> Traced<'a> + Send + Sync + use<>> {
        let expression = self.expression(entry)?;
        if self.scope.reads_a_field_input(&expression) {
            return Err(entry.refuse(
                "this must be one number, but reads a parameter or a forcing that is a field",
            ));
        }
        Ok(self.scope.formula(expression))
    }

    pub(crate) fn expression(&mut self, entry: &Entry<'_>) -> Result<Expression> {
        let expression = self.scope.parse(entry)?;
        for variable in expression.variables() {
            if let Variable::Parameter(index) = variable {
                self.used_parameters.insert(index);
            }
        }
        Ok(expression)
    }
}

/// The series that a covariance gives their sd. What is amiss in one is left for when it is read.
fn joint_series(root: &Section<'_>) -> Vec<String> {
    let names = |entry: Entry<'_>| {
        let entries = entry.entries().ok()?;
        let get = |key: &str| entries.iter().find(|entry| entry.key == key);
        let names = get("names").filter(|_| {
            get("of").is_some_and(|of| of.text().is_ok_and(|of| of == "observations"))
        })?;
        Some(Vec::from_iter(
            names.items().iter().filter_map(|name| name.text().ok().map(String::from)),
        ))
    };
    root.get("covariance").iter().flat_map(Entry::items).filter_map(names).flatten().collect()
}

fn substitution(
    builder: ProblemBuilder,
    entry: &Entry<'_>,
    signature: &Signature,
) -> Result<ProblemBuilder> {
    let weights = match entry.section(&["smoothing"])?.get("smoothing") {
        Some(each) if each.is_table() => {
            each.entries()?.into_iter().map(|entry| (entry.key, entry)).collect()
        }
        Some(all) => signature.states().iter().map(|state| (&**state, all)).collect(),
        None => Vec::new(),
    };
    weights.iter().try_fold(builder.substitution(), |builder, (state, weight)| {
        Ok(builder.smoothing(*state, constant(weight)?))
    })
}
