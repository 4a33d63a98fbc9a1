//! The cost over a grid along one or two unknowns.

use super::layer::Colour;
use super::map::Map;
use super::plot::{Plot, pairs};

/// The cost at each point of a grid.
pub struct Landscape {
    /// The name and the values of each axis. The last changes fastest.
    pub axes: Vec<(String, Vec<f64>)>,
    /// `None` where the cost is not finite.
    pub costs: Vec<Option<f64>>,
}

impl Landscape {
    /// The rows and columns; a scan along one axis is one row.
    fn shape(&self) -> (usize, usize) {
        let columns = self.axes.last().map_or(1, |(_, values)| values.len());
        (self.costs.len() / columns, columns)
    }

    /// The value on each axis at a point.
    pub fn place(&self, index: usize) -> Vec<f64> {
        let indices = [index / self.shape().1, index % self.shape().1];
        self.axes
            .iter()
            .zip(&indices[2 - self.axes.len()..])
            .map(|((_, values), &index)| values[index])
            .collect()
    }

    /// The same, followed by the cost if that is finite.
    pub fn place_and_cost(&self, index: usize) -> Vec<f64> {
        self.place(index).into_iter().chain(self.costs[index]).collect()
    }

    fn cost(&self, index: usize) -> f64 {
        self.costs[index].unwrap_or(f64::INFINITY)
    }

    /// The point with the least cost, if any is finite.
    pub fn lowest(&self) -> Option<usize> {
        (0..self.costs.len())
            .filter(|&index| self.costs[index].is_some())
            .min_by(|&a, &b| self.cost(a).total_cmp(&self.cost(b)))
    }

    /// The points inside the grid that lie below all their neighbours, lowest first.
    pub fn local_minima(&self) -> Vec<usize> {
        let (rows, columns) = self.shape();
        let margin = self.axes.len() - 1;
        let inside = (margin..rows - margin)
            .flat_map(|row| (1..columns - 1).map(move |column| (row, column)));
        let is_minimum = |&(row, column): &(usize, usize)| {
            let around = (row - margin..=row + margin).flat_map(|row| {
                (column - 1..=column + 1).map(move |column| row * columns + column)
            });
            let index = row * columns + column;
            around.filter(|&other| other != index).all(|other| self.cost(other) > self.cost(index))
        };
        let mut minima: Vec<_> =
            inside.filter(is_minimum).map(|(row, column)| row * columns + column).collect();
        minima.sort_by(|&a, &b| self.cost(a).total_cmp(&self.cost(b)));
        minima
    }

    /// A curve or a map, with a dot on the lowest point.
    pub fn plot(&self, title: &str) -> Plot {
        let marked = self.lowest().map(|index| self.place_and_cost(index));
        self.plot_marking(title, marked)
    }

    /// The same with the dot at `marked`, which gives x and then y.
    pub fn plot_marking(&self, title: &str, marked: Option<Vec<f64>>) -> Plot {
        let costs = Vec::from_iter(self.costs.iter().map(|cost| cost.unwrap_or(f64::NAN)));
        let (name, values) = &self.axes[0];
        let plot = Plot::new(title, name);
        let plot = match self.axes.get(1) {
            None => plot.logarithmic_if_wide().line(Colour::Model, pairs(values, &costs)),
            Some((across, heights)) => plot.y_label(across).map(Map::new(values, heights, costs)),
        };
        plot.points(Colour::Data, marked.iter().map(|place| (place[0], place[1])).collect())
    }
}
