//! The bytes of a vector loop, for the System V convention.
//!
//! `rdi` counts the turns, `rsi` points to the scratch, `rdx` to the constants and `rcx` to the list of buffers.

use super::allocate::{CALL_SLOTS, Operand, Step};
use super::lower::{Address, Comparison, Op};
use super::{BUFFERS, Place, Walk};
use crate::ad::LANES;

const RAX: u8 = 0;
const RCX: u8 = 1;
const RDX: u8 = 2;
const RSI: u8 = 6;
const RDI: u8 = 7;
/// The register that points into each buffer.
const POINTERS: [u8; BUFFERS] = [8, 9, 10, 11, RAX, RCX];
/// The vector register that serves lanes that are not next to each other, and the one that sums what is watched.
const SPARE: u8 = 14;
const WATCHED: u8 = 15;
const ZERO_UPPER: [u8; 3] = [0xC5, 0xF8, 0x77];

/// An instruction with a VEX prefix: its opcode map, its opcode, and the bits W and L.
#[derive(Clone, Copy)]
struct Opcode(u8, u8, u8);

const W: u8 = 0x80;
const L: u8 = 0x04;
const LOAD: Opcode = Opcode(1, 0x10, L);
const STORE: Opcode = Opcode(1, 0x11, L);
const STORE_LOW: Opcode = Opcode(1, 0x13, 0);
const STORE_HIGH: Opcode = Opcode(1, 0x17, 0);
const SIGN_BITS: Opcode = Opcode(1, 0x50, L);
const BROADCAST: Opcode = Opcode(2, 0x19, L);
const MERGE: Opcode = Opcode(3, 0x0D, L);
const UPPER_HALF: Opcode = Opcode(3, 0x19, L);

fn opcode(op: Op) -> Opcode {
    let basic = |code: u8| Opcode(1, code, L);
    match op {
        Op::Sqrt => basic(0x51),
        Op::And => basic(0x54),
        Op::Or => basic(0x56),
        Op::Xor => basic(0x57),
        Op::Add | Op::Watch => basic(0x58),
        Op::Mul => basic(0x59),
        Op::Sub => basic(0x5C),
        Op::Min => basic(0x5D),
        Op::Div => basic(0x5E),
        Op::Max => basic(0x5F),
        Op::Shift => basic(0x73),
        Op::Compare(_) => basic(0xC2),
        Op::Interleave(_) => basic(0xC6),
        Op::Halves(_) => Opcode(3, 0x06, L),
        Op::Floor => Opcode(3, 0x09, L),
        Op::Blend => Opcode(3, 0x4B, L),
        // The form whose target is the addend.
        Op::Fuse(product, addend) => {
            Opcode(2, 0xB8 + 4 * u8::from(product) + 2 * u8::from(addend), W | L)
        }
        Op::Gather(_) => BROADCAST,
        Op::Store(_) | Op::Call(_) => STORE,
    }
}

fn bytes(count: usize) -> i32 {
    (count * size_of::<f64>()) as i32
}

struct Encoder {
    code: Vec<u8>,
    walk: Walk,
    interpreter: usize,
}

/// A call goes to the `interpreter`, with the scratch and the
/// address of its operation in `steps`.
pub(super) fn encode(steps: &[Vec<Step>; 2], walk: Walk, interpreter: usize) -> Vec<u8> {
    let mut own = Encoder { code: Vec::new(), walk, interpreter };
    for (buffer, pointer) in POINTERS.into_iter().enumerate() {
        // mov pointer, [rcx + 8 × buffer]
        own.code.extend([
            0x48 | (pointer >> 3 << 2),
            0x8B,
            0x40 | ((pointer & 7) << 3) | RCX,
            8 * buffer as u8,
        ]);
    }
    own.vector(opcode(Op::Xor), [WATCHED; 2], Operand::Register(WATCHED));
    for step in steps[0].iter() {
        own.step(step);
    }
    let again = own.code.len();
    for step in steps[1].iter() {
        own.step(step);
    }
    for (pointer, stride) in
        POINTERS.into_iter().zip(walk.strides).filter(|(_, stride)| *stride > 0)
    {
        let distance = bytes(walk.rows_per_turn() * stride) * if walk.is_backward { -1 } else { 1 };
        // add pointer, distance
        own.code.extend(
            [0x48 | (pointer >> 3), 0x81, 0xC0 | (pointer & 7)]
                .into_iter()
                .chain(distance.to_le_bytes()),
        );
    }
    // dec rdi; jnz again
    own.code.extend([0x48, 0xFF, 0xCF, 0x0F, 0x85]);
    own.code.extend((again as i32 - own.code.len() as i32 - 4).to_le_bytes());
    own.step(&Step::Do(
        Op::Compare(Comparison::Unordered),
        WATCHED,
        WATCHED,
        Operand::Register(WATCHED),
        0,
    ));
    own.vector(SIGN_BITS, [0, 0], Operand::Register(WATCHED));
    // ret
    own.code.extend(ZERO_UPPER.into_iter().chain([0xC3]));
    own.code
}

impl Encoder {
    /// The `second` register is 0 if the instruction has none.
    fn vector(
        &mut self,
        Opcode(map, code, bits): Opcode,
        [first, second]: [u8; 2],
        last: Operand,
    ) -> &mut Vec<u8> {
        let (base, offset) = match last {
            Operand::Register(register) => (register, None),
            Operand::Memory(Address::Constant(index)) => (RDX, Some(bytes(LANES * index))),
            Operand::Memory(Address::Scratch(slot)) => (RSI, Some(bytes(LANES * slot))),
            Operand::Memory(Address::Buffer((buffer, offset))) => {
                (POINTERS[buffer], Some(bytes(offset)))
            }
        };
        let high = (!first & 8) << 4;
        let tail = bits | ((!second & 15) << 3) | 1;
        match (map, base < 8) {
            (1, true) => self.code.extend([0xC5, high | tail]),
            _ => self.code.extend([0xC4, high | 0x40 | ((!base & 8) << 2) | map, tail]),
        }
        let (mode, length) =
            offset.map_or((0xC0, 0), |offset| if offset < 128 { (0x40, 1) } else { (0x80, 4) });
        self.code.extend([code, mode | ((first & 7) << 3) | (base & 7)]);
        self.code.extend(&offset.unwrap_or(0).to_le_bytes()[..length]);
        &mut self.code
    }

    fn lanes(&self, (buffer, offset): Place) -> [Operand; LANES] {
        std::array::from_fn(|lane| {
            Operand::Memory(Address::Buffer((
                buffer,
                offset + lane * self.walk.lane_stride(buffer),
            )))
        })
    }

    fn step(&mut self, step: &Step) {
        match *step {
            Step::Copy(to, from) => _ = self.vector(LOAD, [to, 0], from),
            Step::Spill(address, from) => {
                _ = self.vector(STORE, [from, 0], Operand::Memory(address))
            }
            Step::FuseInto(op, to, a, b) => {
                let Opcode(map, code, bits) = opcode(op);
                self.vector(Opcode(map, code - 0x10, bits), [to, a], b);
            }
            Step::Do(Op::Call(ref node), to, ..) => {
                self.call(std::ptr::from_ref(node) as usize, to)
            }
            Step::Do(op, to, a, b, mask) => match (op, opcode(op), Operand::Register(a)) {
                (Op::Gather(place), ..) => self.gather(place, to),
                (Op::Store(place), ..) => self.scatter(place, a),
                (Op::Compare(comparison), code, _) => {
                    self.vector(code, [to, a], b).push(comparison as u8)
                }
                (Op::Halves(bits) | Op::Interleave(bits), code, _) => {
                    self.vector(code, [to, a], b).push(bits)
                }
                (Op::Blend, code, _) => self.vector(code, [to, a], b).push(mask << 4),
                // Toward −∞, with no exception.
                (Op::Floor, code, a) => self.vector(code, [to, 0], a).push(9),
                (Op::Shift, code, a) => self.vector(code, [6, to], a).push(63),
                (Op::Sqrt, code, a) => _ = self.vector(code, [to, 0], a),
                (Op::Watch, code, a) => _ = self.vector(code, [WATCHED; 2], a),
                (_, code, _) => _ = self.vector(code, [to, a], b),
            },
        }
    }

    fn gather(&mut self, place: Place, to: u8) {
        let lanes = self.lanes(place);
        if self.walk.lane_stride(place.0) == 1 {
            return self.step(&Step::Copy(to, lanes[0]));
        }
        self.vector(BROADCAST, [to, 0], lanes[0]);
        for (lane, from) in lanes.into_iter().enumerate().filter(|(_, from)| *from != lanes[0]) {
            self.vector(BROADCAST, [SPARE, 0], from);
            self.vector(MERGE, [to, to], Operand::Register(SPARE)).push(1 << lane);
        }
    }

    fn scatter(&mut self, place: Place, from: u8) {
        let lanes = self.lanes(place);
        match self.walk.lane_stride(place.0) {
            0 => {
                self.vector(STORE_LOW, [from, 0], lanes[0]);
                return;
            }
            1 => return self.step(&Step::Spill(Address::Buffer(place), from)),
            _ => {}
        }
        self.vector(UPPER_HALF, [from, 0], Operand::Register(SPARE)).push(1);
        for ((code, half), to) in
            [(STORE_LOW, from), (STORE_HIGH, from), (STORE_LOW, SPARE), (STORE_HIGH, SPARE)]
                .into_iter()
                .zip(lanes)
        {
            self.vector(code, [half, 0], to);
        }
    }

    fn call(&mut self, operation: usize, to: u8) {
        // Nine pushes leave the stack aligned.
        let saved = [RAX, RCX, RDX, RSI, RDI, 8, 9, 10, 11];
        let watched = Address::Scratch(CALL_SLOTS - 1);
        let on_stack = |code: u8| {
            move |register: u8| {
                (register >= 8).then_some(0x41).into_iter().chain([code | (register & 7)])
            }
        };
        self.step(&Step::Spill(watched, WATCHED));
        self.code.extend(ZERO_UPPER.into_iter().chain(saved.into_iter().flat_map(on_stack(0x50))));
        // mov rdi, rsi; mov rsi, operation; mov rax, interpreter; call rax
        self.code.extend(
            [
                &[0x48, 0x89, 0xF7, 0x48, 0xBE][..],
                &operation.to_le_bytes(),
                &[0x48, 0xB8],
                &self.interpreter.to_le_bytes(),
                &[0xFF, 0xD0],
            ]
            .concat(),
        );
        self.code.extend(saved.into_iter().rev().flat_map(on_stack(0x58)));
        self.step(&Step::Copy(WATCHED, Operand::Memory(watched)));
        self.step(&Step::Copy(to, Operand::Memory(Address::Scratch(0))));
    }
}
