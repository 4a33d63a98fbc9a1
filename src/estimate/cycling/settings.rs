//! The settings of a cycle.

use std::fmt;

use crate::error::{Error, Result, plain};
use crate::estimate::results::{Observer, Progress};
use crate::problem::{FieldProblem, Level, Parts, System};
use crate::warning::{Warning, WarningKind};

/// The work of an analysis grows with the cube of the number of members.
const MOST_MEMBERS: usize = 2000;

/// The method of a [`Cycler`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// 3D-Var: a fixed [`Background`], at each observation time.
    Var3d,
    /// 4D-Var: a fixed [`Background`] at the start of each window.
    Var4d,
    /// The extended Kalman filter.
    Ekf,
    /// The ensemble filter with perturbed observations (Burgers, van Leeuwen and Evensen 1998).
    Enkf,
    /// The ensemble transform filter (Bishop, Etherton and Majumdar 2001), with the symmetric square root.
    #[default]
    Etkf,
    /// The same with an analysis for each cell of a grid (Hunt, Kostelich and Szunyogh 2007).
    Letkf,
    /// The ensemble smoother: the transform filter's analysis, applied to the earlier states of the window too.
    Enks,
    /// The iterative ensemble smoother (Bocquet and Sakov 2014).
    Ienks,
}

impl Method {
    /// Every method.
    pub const ALL: &[Self] = &[
        Self::Var3d,
        Self::Var4d,
        Self::Ekf,
        Self::Enkf,
        Self::Etkf,
        Self::Letkf,
        Self::Enks,
        Self::Ienks,
    ];

    /// The name that study files and the command line use.
    pub fn name(self) -> &'static str {
        ["3d-var", "4d-var", "ekf", "enkf", "etkf", "letkf", "enks", "ienks"][self as usize]
    }

    pub(super) fn is_smoother(self) -> bool {
        matches!(self, Self::Var4d | Self::Enks | Self::Ienks)
    }

    pub(super) fn is_variational(self) -> bool {
        matches!(self, Self::Var3d | Self::Var4d)
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The fixed covariance of the state in 3D-Var and 4D-Var.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Background {
    /// That of the initial state.
    #[default]
    Prior,
    /// That of a free run from the guess over the whole record, after its first tenth.
    Climate,
    /// The identity.
    Identity,
}

impl Background {
    /// Every kind.
    pub const ALL: &[Self] = &[Self::Prior, Self::Climate, Self::Identity];

    /// The name that study files and the command line use.
    pub fn name(self) -> &'static str {
        ["prior", "climate", "identity"][self as usize]
    }
}

/// Assimilates a long record, window after window. A method passes over the settings that it has no use for.
///
/// ```
/// use costate::cycling::{Method, Cycler};
/// use costate::models::Lorenz63;
/// use costate::{Observations, Problem, Unknown};
///
/// let times = Vec::from_iter((1..=200).map(|k| 0.1 * f64::from(k)));
/// let mut builder = Problem::builder(Lorenz63::new()).step(0.01).start(0.0);
/// for (name, centre) in [("x", 1.5), ("y", -1.5), ("z", 25.0)] {
///     builder = builder.initial(name, Unknown::guess(centre).prior(centre, 1.0));
/// }
/// let problem = builder.observe(Observations::planned("x", times).sd(1.0)).build()?;
///
/// let cycling = Cycler::new().method(Method::Etkf).inflation(1.05).cycle(&problem)?;
/// assert!(cycling.analysis.mean_error.unwrap() < 1.5);
/// # Ok::<(), costate::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Cycler {
    pub(crate) method: Method,
    pub(crate) members: usize,
    pub(crate) inflation: f64,
    pub(super) rotates: bool,
    pub(crate) radius: f64,
    pub(crate) length: Option<f64>,
    pub(crate) shift: Option<f64>,
    pub(crate) background: Background,
    pub(crate) factor: f64,
    pub(crate) max_iterations: usize,
    pub(crate) burn_in: Option<f64>,
    pub(super) is_twin: bool,
    pub(crate) seed: u64,
    pub(crate) observer: Observer,
}

impl Default for Cycler {
    fn default() -> Self {
        Self {
            method: Method::default(),
            members: 40,
            inflation: 1.0,
            rotates: false,
            radius: 4.0,
            length: None,
            shift: None,
            background: Background::default(),
            factor: 1.0,
            max_iterations: 10,
            burn_in: None,
            is_twin: false,
            seed: 0,
            observer: Observer::default(),
        }
    }
}

impl Cycler {
    /// The transform filter with 40 members, and an analysis at each observation time.
    pub fn new() -> Self {
        Self::default()
    }

    /// Chooses the method.
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Sets the size of an ensemble.
    pub fn members(self, members: usize) -> Self {
        Self { members, ..self }
    }

    /// Multiplies an ensemble's anomalies by this after each analysis. The extended filter multiplies its
    /// covariance by this per unit of time.
    pub fn inflation(self, inflation: f64) -> Self {
        Self { inflation, ..self }
    }

    /// Whether to mix the members after each analysis, by a random rotation that keeps their mean and covariance.
    pub fn rotate(self, rotates: bool) -> Self {
        Self { rotates, ..self }
    }

    /// Sets the radius of the local filter, in cells. The default is 4. An observation's weight falls to 0 at
    /// 3.64 radii, by the function of Gaspari and Cohn (1999).
    pub fn radius(self, radius: f64) -> Self {
        Self { radius, ..self }
    }

    /// Sets how far back a smoother's window reaches from its end. By default it reaches the end of the last.
    pub fn length(self, length: f64) -> Self {
        Self { length: Some(length), ..self }
    }

    /// Sets the time from the end of one window to the next. By default one ends at each observation time, as
    /// it always does for 3D-Var and the extended filter. Each observation enters one window only.
    pub fn shift(self, shift: f64) -> Self {
        Self { shift: Some(shift), ..self }
    }

    /// Chooses the covariance of 3D-Var and 4D-Var.
    pub fn background(self, background: Background) -> Self {
        Self { background, ..self }
    }

    /// Multiplies that covariance.
    pub fn background_factor(self, factor: f64) -> Self {
        Self { factor, ..self }
    }

    /// Limits the iterations in each window. The default is 10.
    pub fn max_iterations(self, max_iterations: usize) -> Self {
        Self { max_iterations, ..self }
    }

    /// Leaves this much time at the start out of the scores. The default is a tenth of the record.
    pub fn burn_in(self, burn_in: f64) -> Self {
        Self { burn_in: Some(burn_in), ..self }
    }

    /// Whether to draw a truth from the priors and the model errors, and observe that in place of the data.
    /// The method never sees the truth, and a seed gives every method the same one.
    pub fn twin(self, is_twin: bool) -> Self {
        Self { is_twin, ..self }
    }

    /// Sets the seed, which gives the same result on any number of threads. The default is 0.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Calls `observer` after each window.
    pub fn on_progress(self, observer: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        Self { observer: Observer::new(observer), ..self }
    }

    pub(crate) fn check(&self) -> Result<()> {
        let positive = [
            ("inflation", Some(self.inflation)),
            ("radius", Some(self.radius)),
            ("shift", self.shift),
            ("background factor", Some(self.factor)),
        ];
        let lengths = [("length", self.length), ("burn-in", self.burn_in)];
        for (index, (name, value)) in positive.into_iter().chain(lengths).enumerate() {
            let may_be_zero = index >= positive.len();
            if let Some(bad) = value.filter(|&value| {
                !(value.is_finite() && (value > 0.0 || may_be_zero && value == 0.0))
            }) {
                return Err(Error::input(format!(
                    "the {name} must be a positive number, not {}",
                    plain(bad)
                )));
            }
        }
        match self.length.zip(self.shift) {
            _ if !(2..=MOST_MEMBERS).contains(&self.members) => Err(Error::input(format!(
                "an ensemble may have from 2 to {MOST_MEMBERS} members, not {}",
                self.members
            ))),
            _ if self.max_iterations == 0 => {
                Err(Error::input("a window needs one iteration or more"))
            }
            Some((length, shift)) if length < shift => Err(Error::input(
                "windows that are shorter than their shift would leave observations out",
            )),
            _ => Ok(()),
        }
    }

    /// What the method fills in or leaves out.
    pub(super) fn approximations(
        &self,
        parts: Parts<'_>,
        system: &dyn System,
        fields: Option<&FieldProblem>,
    ) -> Vec<Warning> {
        let mut messages = Vec::new();
        let method = self.method;
        let vague = Vec::from_iter(
            parts
                .unknowns
                .named
                .iter()
                .filter(|named| named.unknown.prior.is_none())
                .map(ToString::to_string),
        );
        if !vague.is_empty() && method != Method::Ekf {
            messages.push(format!("there is no prior on {}, so the spread at the start is taken as 30% of the guess, or 0.3 where that is 0. Give an `sd`", vague.join(", ")));
        }
        for (fields, covariance) in fields
            .iter()
            .flat_map(|fields| fields.unknown_fields.iter().map(move |own| (fields, own)))
            .filter(|(_, covariance)| covariance.sd.is_none())
        {
            messages.push(format!(
                "the field `{}` has no prior, so its sd at the start is taken as 1",
                fields.name_of(covariance.field)
            ));
        }
        for series in
            parts.readings.series.iter().filter(|series| !matches!(series.level, Level::Known(_)))
        {
            messages.push(format!("a cycle estimates no noise, so the sd of `{}` stays at its first guess, {:.3e}. A fit can find it", series.name, series.level(&parts.unknowns.parameters)));
        }
        for group in parts.corrections.groups.iter().filter(|group| group.is_estimated) {
            messages.push(format!("a cycle estimates no noise, so the model error in `{}` stays at its first guess, {:.3e}. A fit can find it", group.names[0], group.sd[0]));
        }
        for named in parts
            .unknowns
            .named
            .iter()
            .filter(|named| named.unknown.guess != named.unknown.centre())
        {
            messages.push(format!("a cycle starts from the prior of {named}, which is centred on {}, and has no use for its guess", plain(named.unknown.centre())));
        }
        if method.is_variational() && !parts.unknowns.varied.is_empty() {
            messages.push(format!("{method} finds parameters only as well as its fixed background fits, and their sd can be far too small. Confirm them by `fit` or an ensemble"));
        }
        if system.noise(0..parts.timeline.len()) > 0
            && matches!(method, Method::Var4d | Method::Ienks)
        {
            messages.push(format!("{method} takes the model to be exact within a window"));
        }
        messages
            .into_iter()
            .map(|message| Warning::new(WarningKind::Approximation, message))
            .collect()
    }
}
