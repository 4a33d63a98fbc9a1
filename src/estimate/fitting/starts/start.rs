//! The names of the starts.

use std::fmt;

/// Where a fit starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// A run from the guess.
    Guess,
    /// A path drawn through the observations, whose gaps multiple shooting closes.
    Data,
    /// The improved first guess of Gebbie and Hsieh (2017): the corrections between each
    /// observation and the next are fitted in turn. It needs forcing corrections or a model error.
    Improved,
    /// A fit to the first few observations, then to twice as many, and so on.
    Growing,
    /// An objective analysis: a smooth path near the data, drawn without the model.
    Analysis,
    /// The mean path of an ensemble smoother, which suits sparse data.
    Ensemble,
    /// Fits with corrections a hundred times their size, and then ever nearer to it. It needs forcing
    /// corrections or a model error.
    Continuation,
    /// The path that [`Fitter::path`](crate::fitting::Fitter::path) gives.
    Given,
}

/// The name that the command line uses.
impl fmt::Display for Start {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Guess => "guess",
            Self::Data => "data",
            Self::Improved => "improved",
            Self::Growing => "growing",
            Self::Analysis => "analysis",
            Self::Ensemble => "ensemble",
            Self::Continuation => "continuation",
            Self::Given => "given",
        })
    }
}
