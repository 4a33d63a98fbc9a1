//! A vector loop as machine code: owning its memory, and calling it.

#![expect(unsafe_code)]

use memmap2::{Mmap, MmapMut};

use super::allocate::{Step, allocate};
use super::encode::encode;
use super::lower::lower;
use super::{BUFFERS, Wiring};
use crate::ad::tape::Node;
use crate::ad::{LANES, Tape};

/// Every offset must fit in an instruction.
const FARTHEST: usize = 1 << 25;

#[derive(Clone, Copy)]
#[repr(C, align(32))]
struct Vector([f64; LANES]);

/// The number of groups, the scratch, the constants and the buffers. It gives the lanes that were NaN.
type Entry =
    unsafe extern "sysv64" fn(usize, *mut f64, *const Vector, *const [*const f64; BUFFERS]) -> u32;

pub(super) struct Function {
    code: Mmap,
    constants: Vec<Vector>,
    slots: usize,
    /// For each buffer, how far the first lane reaches into it, and its stride. Both are 0 if it is unused.
    extents: [(usize, usize); BUFFERS],
    /// The code points to the operations in these.
    _steps: [Vec<Step>; 2],
}

/// Does an operation on the first slots of the scratch.
extern "sysv64" fn interpret([Vector(a), Vector(b)]: &mut [Vector; 2], node: &Node) {
    *a = std::array::from_fn(|lane| match *node {
        Node::Unary(op, _) => op.apply(a[lane]),
        Node::Binary(op, ..) => op.apply(a[lane], b[lane]),
        _ => f64::NAN,
    });
}

impl Function {
    /// `None` without AVX2, where the system forbids executable memory, or if the data are too far apart.
    pub(super) fn compile(tape: &Tape, wiring: &Wiring, is_careful: bool) -> Option<Self> {
        let mut extents = [(0, 0); BUFFERS];
        for (buffer, offset) in tape
            .inputs_read()
            .map(|input| wiring.inputs[input])
            .chain(wiring.outputs.iter().copied())
        {
            extents[buffer] = (extents[buffer].0.max(offset + 1), wiring.strides[buffer]);
        }
        let is_near = extents
            .iter()
            .all(|&(reach, stride)| reach.max(stride).max(tape.nodes.len()) < FARTHEST);
        if !(is_near && is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma")) {
            return None;
        }
        let listing = lower(tape, wiring, is_careful);
        let (steps, slots) = allocate(&listing);
        let bytes = encode(
            &steps,
            extents.map(|(reach, stride)| (reach > 0).then_some(stride)),
            interpret as *const () as usize,
        );
        let mut code = MmapMut::map_anon(bytes.len()).ok()?;
        code.copy_from_slice(&bytes);
        let constants = listing.constants.iter().map(|&value| Vector([value; LANES])).collect();
        Some(Self { code: code.make_exec().ok()?, constants, slots, extents, _steps: steps })
    }

    /// Runs some groups of lanes, and says whether one that is watched was NaN. It panics if a buffer is too
    /// short.
    #[inline]
    pub(super) fn call(
        &self,
        groups: usize,
        written: &mut [f64],
        read: [&[f64]; BUFFERS - 1],
        scratch: &mut Vec<f64>,
    ) -> bool {
        let lengths = [written.len(), read[0].len(), read[1].len(), read[2].len(), read[3].len()];
        assert!((1..1 << 32).contains(&groups));
        assert!(
            self.extents
                .iter()
                .zip(lengths)
                .all(|(&(reach, stride), length)| reach + (LANES * groups - 1) * stride <= length)
        );
        if scratch.len() < LANES * (self.slots + 1) {
            scratch.resize(LANES * (self.slots + 1), 0.0);
        }
        let skipped = (scratch.as_ptr() as usize / size_of::<f64>()).wrapping_neg() % LANES;
        let pointers = [
            written.as_mut_ptr().cast_const(),
            read[0].as_ptr(),
            read[1].as_ptr(),
            read[2].as_ptr(),
            read[3].as_ptr(),
        ];
        // SAFETY: the code was assembled with this signature, for a processor that was seen to run it. It
        // touches its constants, its slots of the scratch, and the lanes that the buffers were just seen to hold.
        unsafe {
            let entry = std::mem::transmute::<*const u8, Entry>(self.code.as_ptr());
            entry(
                groups,
                scratch[skipped..].as_mut_ptr(),
                self.constants.as_ptr(),
                &raw const pointers,
            ) != 0
        }
    }
}
