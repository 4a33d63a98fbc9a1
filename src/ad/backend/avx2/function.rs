//! A vector loop as machine code: owning its memory, and calling it.

#![expect(unsafe_code)]

use memmap2::{Mmap, MmapMut};

use super::allocate::{Step, allocate};
use super::encode::encode;
use super::lower::{Address, Listing, Op};
use super::{BUFFERS, Walk};
use crate::ad::LANES;
use crate::ad::tape::Node;

/// Every offset must fit in an instruction.
const FARTHEST: usize = 1 << 25;

#[derive(Clone, Copy)]
#[repr(C, align(32))]
struct Vector([f64; LANES]);

/// The number of turns, the scratch, the constants and the buffers. It gives the lanes that were NaN.
type Entry =
    unsafe extern "sysv64" fn(usize, *mut f64, *const Vector, *const [*const f64; BUFFERS]) -> u32;

pub(super) struct Function {
    code: Mmap,
    constants: Vec<Vector>,
    slots: usize,
    /// For each buffer, how far the first row reaches into it, and the stride. Both are 0 if it is unused.
    extents: [(usize, usize); BUFFERS],
    walk: Walk,
    /// The code points to the operations in these.
    _steps: [Vec<Step>; 2],
}

/// Does an operation on the first slots of the scratch.
extern "sysv64" fn interpret([Vector(a), Vector(b)]: &mut [Vector; 2], node: &Node) {
    let apply = |lane: usize| match *node {
        Node::Unary(op, _) => op.apply(a[lane]),
        Node::Binary(op, ..) => op.apply(a[lane], b[lane]),
        _ => f64::NAN,
    };
    let is_uniform =
        |lanes: &[f64; LANES]| lanes.iter().all(|own| own.to_bits() == lanes[0].to_bits());
    *a = if is_uniform(a) && (matches!(node, Node::Unary(..)) || is_uniform(b)) {
        [apply(0); LANES]
    } else {
        std::array::from_fn(apply)
    };
}

impl Function {
    /// `None` without AVX2, where the system forbids executable memory, or if the data are too far apart.
    pub(super) fn compile(listing: &Listing) -> Option<Self> {
        let moved = listing.parts.iter().flatten().filter_map(|own| {
            if let Op::Gather(place) | Op::Store(place) = own.op { Some(place) } else { None }
        });
        let read = listing.homes.iter().filter_map(|home| {
            if let Some(Address::Buffer(place)) = *home { Some(place) } else { None }
        });
        let mut extents = [(0, 0); BUFFERS];
        let walk = listing.walk;
        moved.chain(read).for_each(|(buffer, offset)| {
            let last = offset + (LANES - walk.rows_per_turn()) * walk.lane_stride(buffer);
            extents[buffer] = (extents[buffer].0.max(last + 1), walk.strides[buffer])
        });
        let is_near = extents.iter().all(|extent| extent.0 < FARTHEST)
            && walk.strides.iter().chain([&listing.homes.len()]).all(|size| *size < FARTHEST);
        let can_run = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma");
        if !(is_near && can_run && crate::ad::backend::may_compile()) {
            return None;
        }
        let (steps, slots) = allocate(listing);
        let bytes = encode(&steps, walk, interpret as *const () as usize);
        let mut code = MmapMut::map_anon(bytes.len()).ok()?;
        code.copy_from_slice(&bytes);
        let constants = listing.constants.iter().map(|&value| Vector([value; LANES])).collect();
        Some(Self { code: code.make_exec().ok()?, constants, slots, extents, walk, _steps: steps })
    }

    /// Runs some turns, and says whether a lane that is watched was NaN. It panics if a buffer is too short.
    #[inline(always)]
    pub(super) fn call(
        &self,
        turns: usize,
        [output, carry]: [&mut [f64]; 2],
        read: [&[f64]; BUFFERS - 2],
        scratch: &mut Vec<f64>,
    ) -> bool {
        assert!((1..1 << 32).contains(&turns));
        let last = turns * self.walk.rows_per_turn() - 1;
        let lengths =
            [output.len(), carry.len(), read[0].len(), read[1].len(), read[2].len(), read[3].len()];
        assert!((0..BUFFERS).fold(true, |all, buffer| all
            & (self.extents[buffer].0 + last * self.extents[buffer].1 <= lengths[buffer])));
        if scratch.len() < LANES * (self.slots + 1) {
            scratch.resize(LANES * (self.slots + 1), 0.0);
        }
        let skipped = (scratch.as_ptr() as usize / size_of::<f64>()).wrapping_neg() % LANES;
        let mut pointers = [
            output.as_mut_ptr().cast_const(),
            carry.as_mut_ptr().cast_const(),
            read[0].as_ptr(),
            read[1].as_ptr(),
            read[2].as_ptr(),
            read[3].as_ptr(),
        ];
        if self.walk.is_backward {
            for (pointer, (_, stride)) in pointers.iter_mut().zip(self.extents) {
                *pointer = pointer.wrapping_add(last * stride);
            }
        }
        // SAFETY: the code was assembled with this signature, for a processor that was seen to run it. It
        // touches its constants, its slots of the scratch, and the lanes that the buffers were just seen to hold.
        unsafe {
            let entry = std::mem::transmute::<*const u8, Entry>(self.code.as_ptr());
            entry(
                turns,
                scratch[skipped..].as_mut_ptr(),
                self.constants.as_ptr(),
                &raw const pointers,
            ) != 0
        }
    }
}
