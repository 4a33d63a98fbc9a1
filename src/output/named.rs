//! Values by name, in order.

use indexmap::IndexMap;
use serde::{Serialize, Serializer};

/// Values by name, in the order of the study. In JSON it is an object.
///
/// Indexing by a name that is not there panics, and [`get`](Self::get) does not.
#[derive(Clone, Debug)]
pub struct Named<T>(IndexMap<String, T>);

impl<T> Named<T> {
    /// The value with that name.
    pub fn get(&self, name: &str) -> Option<&T> {
        self.0.get(name)
    }

    /// Each name with its value.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &T)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value))
    }

    /// A name that is there already keeps its place.
    pub(super) fn insert(&mut self, name: &str, value: T) {
        self.0.insert(name.into(), value);
    }

    pub(super) fn get_or_default(&mut self, name: &str) -> &mut T
    where
        T: Default,
    {
        self.0.entry(name.into()).or_default()
    }

    pub(super) fn zip(names: &[String], values: impl IntoIterator<Item = T>) -> Self {
        names.iter().zip(values).collect()
    }
}

impl<T> Default for Named<T> {
    fn default() -> Self {
        Self(IndexMap::new())
    }
}

impl<N: Into<String>, T> FromIterator<(N, T)> for Named<T> {
    fn from_iter<I: IntoIterator<Item = (N, T)>>(pairs: I) -> Self {
        Self(pairs.into_iter().map(|(name, value)| (name.into(), value)).collect())
    }
}

impl<T> std::ops::Index<&str> for Named<T> {
    type Output = T;

    fn index(&self, name: &str) -> &T {
        &self.0[name]
    }
}

impl<T: Serialize> Serialize for Named<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}
