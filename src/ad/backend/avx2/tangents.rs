//! A kernel and its tangents as one loop.

use super::lower::{Builder, Listing};
use super::{BUFFERS, CARRY, OUTPUT, SCALARS, Walk};
use crate::ad::LANES;
use crate::ad::shape::TangentTapes;

/// From each of its first positions, this has a 1 in another lane.
pub(super) const UNITS: [f64; 2 * LANES - 1] = [0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0];

pub(super) fn lower(
    TangentTapes { values, shape, tangents }: &TangentTapes,
    is_careful: bool,
) -> Listing {
    let [first, second, _] = shape.streams;
    let width = values.outputs.len() - shape.carry;
    let strides = [width, 0, 0, first, second, 0];
    let walk = Walk { strides, is_single: true, is_backward: false, has_tangents: true };
    let carry =
        Vec::from_iter((0..shape.carry + tangents.outputs.len()).map(|own| (CARRY, own * LANES)));
    let (state, changes) = carry.split_at(shape.carry);
    let places = |buffer: usize, width: usize| (0..width).map(move |column| (buffer, column));
    let read = (SCALARS..)
        .zip([shape.fixed, first, second])
        .flat_map(|(buffer, width)| places(buffer, width));
    let inputs = Vec::from_iter(state.iter().copied().chain(read));
    let units = Vec::from_iter(places(BUFFERS - 1, LANES).rev());

    // One after the other, as taking them in turns needs more registers than there are.
    let mut builder = Builder::new(walk, is_careful);
    builder.add_between(values, &inputs, &[state, &Vec::from_iter(places(OUTPUT, width))].concat());
    builder.hand_on();
    builder.add_between(tangents, &[changes, &units, &inputs].concat(), changes);

    builder.finish()
}
