//! A function of a cell, applied to every cell of some fields, with its tangent and adjoint.
//!
//! Here fields are *packed*: cell after cell, with all the fields of a cell together, and then one zero for what
//! lies past an edge.

use std::sync::OnceLock;

use super::cell_tape::{CellTape, Setting};
use super::layout::Layout;
use super::mesh::Mesh;
use crate::ad::{Kernel, Shape, Tape};

/// Where each cell finds its inputs.
#[derive(Debug)]
pub(super) struct Taps {
    pub cells: usize,
    /// The number of taps of a cell.
    pub count: usize,
    /// For each cell, the position of each tap among the packed fields.
    pub places: Vec<u32>,
    /// Each cell's locals.
    locals: Vec<f64>,
}

impl Taps {
    pub(super) fn new(function: &CellTape, mesh: &Mesh, fields: usize) -> Self {
        let cells = mesh.cells();
        let of_cell = |cell: usize| {
            function.taps.iter().map(move |&(field, offset)| {
                mesh.neighbour(cell, offset).map_or(cells * fields, |other| other * fields + field)
                    as u32
            })
        };
        Self {
            cells,
            count: function.taps.len(),
            places: (0..cells).flat_map(of_cell).collect(),
            locals: (0..cells).flat_map(|cell| function.locals(mesh, cell)).collect(),
        }
    }

    /// Writes the taps of every cell.
    pub(super) fn gather(&self, packed: &[f64], taps: &mut Vec<f64>) {
        taps.clear();
        taps.extend(self.places.iter().map(|&place| packed[place as usize]));
    }
}

/// Its tape has the inputs of a [`CellTape`], whose last are the unknown parameters.
pub(super) struct CellMap {
    tape: Tape,
    taps: usize,
    locals: usize,
    varied: usize,
    value: OnceLock<Kernel>,
    tangent: OnceLock<Kernel>,
    adjoint: OnceLock<Kernel>,
}

impl CellMap {
    pub(super) fn new(function: CellTape, varied: usize) -> Self {
        Self {
            taps: function.taps.len(),
            locals: function.local_count(),
            tape: function.tape,
            varied,
            value: OnceLock::new(),
            tangent: OnceLock::new(),
            adjoint: OnceLock::new(),
        }
    }

    fn scalars(&self) -> usize {
        self.tape.sizes()[0] - self.taps - self.locals
    }

    fn shape(&self, more_scalars: usize, third_stream: usize) -> Shape {
        Shape {
            fixed: self.scalars() + more_scalars,
            streams: [self.taps, self.locals, third_stream],
            ..Shape::default()
        }
    }

    fn run(
        kernel: &Kernel,
        mesh: &Taps,
        scalars: &[f64],
        [taps, third]: [&[f64]; 2],
        out: &mut Vec<f64>,
    ) {
        out.resize(mesh.cells * kernel.width(), 0.0);
        kernel.run(mesh.cells, &mut [], scalars, [taps, &mesh.locals, third], out, &mut Vec::new());
    }

    /// Writes the outputs of every cell.
    pub(super) fn value(&self, mesh: &Taps, scalars: &[f64], taps: &[f64], out: &mut Vec<f64>) {
        let kernel = self.value.get_or_init(|| {
            Kernel::record(self.shape(0, 0), |[_, scalars, taps, index, _]| {
                self.tape.replay(&[taps, index, scalars].concat()).outputs()
            })
        });
        Self::run(kernel, mesh, scalars, [taps, &[]], out);
    }

    /// Writes their changes, given those in the taps. The changes in the unknown parameters follow the `scalars`.
    pub(super) fn tangent(
        &self,
        mesh: &Taps,
        scalars: &[f64],
        taps_and_changes: [&[f64]; 2],
        out: &mut Vec<f64>,
    ) {
        let kernel = self.tangent.get_or_init(|| {
            Kernel::record(
                self.shape(self.varied, self.taps),
                |[_, scalars, taps, index, changes]| {
                    let (scalars, of_parameters) = scalars.split_at(self.scalars());
                    let inputs = [taps, index, scalars].concat();
                    let of_parameters =
                        (inputs.len() - self.varied..).zip(of_parameters.iter().copied());
                    self.tape.push_forward(
                        &inputs,
                        changes.iter().copied().enumerate().chain(of_parameters),
                    )
                },
            )
        });
        Self::run(kernel, mesh, scalars, taps_and_changes, out);
    }

    /// Adds the adjoints of the packed fields and of the unknown parameters, given `seeds` on every cell's outputs.
    pub(super) fn pull_back(
        &self,
        mesh: &Taps,
        scalars: &[f64],
        taps_and_seeds: [&[f64]; 2],
        [packed, sums]: [&mut [f64]; 2],
        shares: &mut Vec<f64>,
    ) {
        let kernel = self.adjoint.get_or_init(|| {
            Kernel::record(
                self.shape(0, self.tape.sizes()[1]),
                |[_, scalars, taps, index, seeds]| {
                    let replay = self.tape.replay(&[taps, index, scalars].concat());
                    let adjoints = replay.pull_back(seeds.iter().copied().enumerate());
                    [&adjoints[..self.taps], &adjoints[adjoints.len() - self.varied..]].concat()
                },
            )
        });
        Self::run(kernel, mesh, scalars, taps_and_seeds, shares);
        for (cell, shares) in shares.chunks(kernel.width().max(1)).enumerate() {
            let (of_taps, of_parameters) = shares.split_at(self.taps);
            for (&place, share) in mesh.places[cell * self.taps..].iter().zip(of_taps) {
                packed[place as usize] += share;
            }
            for (sum, share) in sums.iter_mut().zip(of_parameters) {
                *sum += share;
            }
        }
    }
}

/// A weighted sum of a function over the cells.
pub(crate) struct CellSum {
    taps: Taps,
    function: CellMap,
    /// Where each packed value stands in the layout.
    unpacked: Vec<usize>,
    weights: Vec<f64>,
}

impl CellSum {
    pub(crate) fn new(
        function: CellTape,
        setting: &Setting,
        layout: &Layout,
        weights: Vec<f64>,
    ) -> Self {
        let fields = setting.fields;
        Self {
            taps: Taps::new(&function, &setting.mesh, fields),
            function: CellMap::new(function, setting.varied.len()),
            unpacked: (0..fields * weights.len())
                .map(|own| layout.position(own % fields, own / fields))
                .collect(),
            weights,
        }
    }

    fn taps_of(&self, state: &[f64]) -> Vec<f64> {
        let packed = Vec::from_iter(self.unpacked.iter().map(|&place| state[place]).chain([0.0]));
        let mut taps = Vec::new();
        self.taps.gather(&packed, &mut taps);
        taps
    }

    /// A cell of no weight may have any value.
    pub(crate) fn value(&self, state: &[f64], scalars: &[f64]) -> f64 {
        let mut values = Vec::new();
        self.function.value(&self.taps, scalars, &self.taps_of(state), &mut values);
        self.weights
            .iter()
            .zip(values)
            .filter(|(weight, _)| **weight != 0.0)
            .map(|(weight, value)| weight * value)
            .sum()
    }

    /// Adds `seed` times its slopes to a `costate`, and to the `sums` of the unknown parameters.
    pub(crate) fn pull_back(
        &self,
        state: &[f64],
        scalars: &[f64],
        seed: f64,
        costate: &mut [f64],
        sums: &mut [f64],
    ) {
        let seeds = Vec::from_iter(self.weights.iter().map(|weight| seed * weight));
        let mut packed = vec![0.0; self.unpacked.len() + 1];
        self.function.pull_back(
            &self.taps,
            scalars,
            [&self.taps_of(state), &seeds],
            [&mut packed, sums],
            &mut Vec::new(),
        );
        self.unpacked.iter().zip(packed).for_each(|(&place, slope)| costate[place] += slope);
    }
}
