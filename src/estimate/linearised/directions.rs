//! Independent directions in the named unknowns, and the variance that a quantity has from them.

use nalgebra::DVector;

/// A quantity is undetermined if this share of its sensitivity lies along undetermined directions.
const LEAK: f64 = 1e-6;

/// One of a set of independent directions in the unknowns.
#[derive(Clone, Debug)]
pub(crate) struct Direction {
    pub vector: DVector<f64>,
    /// The standard deviation along it, in multiples of the vector, if it is determined.
    pub sd: Option<f64>,
}

/// The variance of a quantity.
#[derive(Clone, Copy, Default)]
pub(crate) struct Variance {
    /// From the determined directions.
    pub determined: f64,
    /// The squared sensitivity to the undetermined directions, and to all of them.
    loose: f64,
    whole: f64,
}

impl Variance {
    /// Given the quantity's change along each direction.
    #[inline]
    pub(crate) fn along(directions: &[Direction], change: impl Fn(usize) -> f64) -> Self {
        let mut variance = Self::default();
        for (index, direction) in directions.iter().enumerate() {
            let change = change(index);
            variance.whole += change * change;
            match direction.sd {
                Some(sd) => variance.determined += (change * sd).powi(2),
                None => variance.loose += change * change,
            }
        }
        variance
    }

    pub(crate) fn sd(self) -> Option<f64> {
        let is_determined = self.loose <= LEAK * LEAK * self.whole && self.determined.is_finite();
        is_determined.then(|| self.determined.sqrt())
    }
}

/// The sd of the unknown at this `position`, if the data determine it.
pub(crate) fn sd_of_unknown(directions: &[Direction], position: usize) -> Option<f64> {
    Variance::along(directions, |k| directions[k].vector[position]).sd()
}
