//! Giving values registers. When none is free, the value that is needed last goes to memory
//! (Belady 1966). Registers that the loop leaves over hold what does not change in it.

use super::CARRY;
use super::lower::{Address, Instruction, Listing, Op};

/// Of the sixteen, the assembler keeps two for itself.
const REGISTERS: usize = 14;
/// The first slots of the scratch serve a call.
pub(super) const CALL_SLOTS: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operand {
    Register(u8),
    Memory(Address),
}

/// One instruction, or a few that need no register of the allocator's.
#[derive(Clone, Copy)]
pub(super) enum Step {
    Copy(u8, Operand),
    Spill(Address, u8),
    /// The target, the first operand, the second, and a mask. For a fused multiply-add, the target is the
    /// third operand.
    Do(Op, u8, u8, Operand, u8),
    /// A fused multiply-add whose target is a factor: then come the other factor and the addend.
    FuseInto(Op, u8, u8, Operand),
}

struct Allocator<'a> {
    listing: &'a Listing,
    homes: Vec<Option<Address>>,
    /// For each value, the instructions that have yet to read it, the soonest last.
    uses: Vec<Vec<usize>>,
    held: [Option<usize>; REGISTERS],
    /// The registers that may be given out, those that ever were, and those that this instruction needs.
    open: usize,
    peak: usize,
    locked: [bool; REGISTERS],
    slots: usize,
    free_slots: Vec<usize>,
    steps: Vec<Step>,
}

/// The steps before the loop and in it, and the number of slots of scratch.
pub(super) fn allocate(listing: &Listing) -> ([Vec<Step>; 2], usize) {
    let [once, body] = &listing.parts;
    let mut counts = vec![0_usize; listing.homes.len()];
    body.iter()
        .flat_map(|own| &own.operands)
        .filter(|&&x| !listing.varies[x])
        .for_each(|&x| counts[x] += 1);
    let mut shared = Vec::from_iter((0..counts.len()).filter(|&x| counts[x] > 0));
    shared.sort_by_key(|&x| std::cmp::Reverse(counts[x]));

    let mut first = Allocator::new(listing, listing.homes.clone(), CALL_SLOTS);
    let carried = Vec::from_iter(listing.carried.iter().map(|(value, _)| *value));
    shared.iter().chain(&carried).for_each(|&x| first.uses[x].push(usize::MAX));
    first.run(once);
    let has_calls = body.iter().any(|own| matches!(own.op, Op::Call(_)));
    for register in 0..REGISTERS {
        first.evict(register);
    }
    let attempt = |kept: &[usize]| {
        let mut second = Allocator::new(listing, first.homes.clone(), first.slots);
        let mut before = first.steps.clone();
        for &x in carried.iter().chain(kept) {
            second.open -= 1;
            second.held[second.open] = Some(x);
            before.extend(
                second.homes[x].map(|home| Step::Copy(second.open as u8, Operand::Memory(home))),
            );
        }
        second.run(body);
        (second.peak, ([before, second.steps], second.slots))
    };
    let (peak, plain) = attempt(&[]);
    match (REGISTERS - carried.len()).saturating_sub(peak.max(4)).min(shared.len()) {
        spare @ 1.. if !has_calls => attempt(&shared[..spare]).1,
        _ => plain,
    }
}

impl<'a> Allocator<'a> {
    fn new(listing: &'a Listing, homes: Vec<Option<Address>>, slots: usize) -> Self {
        let uses = vec![Vec::new(); homes.len()];
        let (held, locked, free_slots, steps) = Default::default();
        Self {
            listing,
            homes,
            uses,
            held,
            open: REGISTERS,
            peak: 0,
            locked,
            slots,
            free_slots,
            steps,
        }
    }

    fn run(&mut self, instructions: &[Instruction]) {
        for (index, own) in instructions.iter().enumerate().rev() {
            for &x in own.operands.iter() {
                self.uses[x].push(index);
            }
        }
        for own in instructions {
            self.locked = self.held.map(|held| held.is_some_and(|x| own.operands.contains(&x)));
            self.place(own);
        }
    }

    fn register_of(&self, value: usize) -> Option<u8> {
        self.held.iter().position(|held| *held == Some(value)).map(|register| register as u8)
    }

    fn evict(&mut self, register: usize) {
        if let Some(value) = self.held[register].take()
            && self.homes[value].is_none()
        {
            let slot = self.free_slots.pop().unwrap_or(self.slots);
            self.slots = self.slots.max(slot + 1);
            self.steps.push(Step::Spill(
                *self.homes[value].insert(Address::Scratch(slot)),
                register as u8,
            ));
        }
    }

    /// A register for `value`, which is yet to be put there.
    fn claim(&mut self, value: usize) -> u8 {
        let wait = |&register: &usize| {
            self.held[register]
                .map_or((true, 0), |x| (false, self.uses[x].last().copied().unwrap_or(usize::MAX)))
        };
        let register = (0..self.open)
            .rev()
            .filter(|&register| !self.locked[register])
            .max_by_key(wait)
            .unwrap_or(0);
        self.evict(register);
        self.held[register] = Some(value);
        self.locked[register] = true;
        self.peak = self.peak.max(register + 1);
        register as u8
    }

    fn find(&self, value: usize) -> Operand {
        let home = || {
            Operand::Memory(
                self.homes[value]
                    .unwrap_or_else(|| unreachable!("a value is in a register or in memory")),
            )
        };
        self.register_of(value).map_or_else(home, Operand::Register)
    }

    fn in_register(&mut self, value: usize) -> u8 {
        self.register_of(value).unwrap_or_else(|| {
            let from = self.find(value);
            let register = self.claim(value);
            self.steps.push(Step::Copy(register, from));
            register
        })
    }

    /// An operand may come straight from memory, which is best unless it will soon be read again.
    fn anywhere(&mut self, value: usize) -> Operand {
        match self.uses[value][..] {
            [.., later, now] if self.listing.varies[value] && later - now < 24 => {
                Operand::Register(self.in_register(value))
            }
            _ => self.find(value),
        }
    }

    /// The pair in the order that suits an instruction whose second operand may be in memory.
    fn ordered(&self, a: usize, b: usize) -> [usize; 2] {
        if self.register_of(a).is_none()
            && (self.register_of(b).is_some() || !self.listing.varies[a])
        {
            [b, a]
        } else {
            [a, b]
        }
    }

    /// Frees what the instruction reads for the last time.
    fn release(&mut self, operands: &[usize]) {
        for &x in operands {
            self.uses[x].pop();
            if !self.uses[x].is_empty() {
                continue;
            }
            if let Some(register) =
                self.register_of(x).map(usize::from).filter(|&register| register < self.open)
            {
                self.held[register] = None;
                self.locked[register] = false;
            }
            if let Some(Address::Scratch(slot)) = self.homes[x].filter(|_| self.listing.varies[x]) {
                self.free_slots.push(slot);
            }
        }
    }

    fn place(&mut self, &Instruction { op, ref operands, result }: &Instruction) {
        let (first, second, mask) = match (op, &operands[..]) {
            (Op::Fuse(..), &[a, b, c]) => return self.fuse(op, [a, b, c], result),
            (Op::Call(_), _) => return self.call(op, operands, result),
            (Op::Add | Op::Mul | Op::And | Op::Or | Op::Xor, &[a, b]) => {
                let [a, b] = self.ordered(a, b);
                (self.in_register(a), self.anywhere(b), 0)
            }
            (_, &[a, b, ref mask @ ..]) => (
                self.in_register(a),
                self.anywhere(b),
                mask.first().map_or(0, |&mask| self.in_register(mask)),
            ),
            (_, only) => {
                (only.first().map_or(0, |&x| self.in_register(x)), Operand::Register(0), 0)
            }
        };
        // The target is claimed first if that could spill over the slot of an operand.
        let reads_slot = matches!(second, Operand::Memory(Address::Scratch(_)));
        let early = reads_slot.then(|| self.claim(result));
        self.release(operands);
        let target = if matches!(op, Op::Store(_) | Op::Watch) {
            0
        } else {
            early.unwrap_or_else(|| self.claim(result))
        };
        self.steps.push(Step::Do(op, target, first, second, mask));
        if let Some(index) = self
            .listing
            .carried
            .iter()
            .position(|&(_, position)| op == Op::Store((CARRY, position)))
        {
            self.steps.push(Step::Copy((REGISTERS - 1 - index) as u8, Operand::Register(first)));
        }
    }

    /// The instruction writes over one of its operands, so it takes one that is needed no more.
    fn fuse(&mut self, op: Op, operands @ [a, b, c]: [usize; 3], result: usize) {
        let spent = |x: usize| {
            self.register_of(x)
                .filter(|&register| self.uses[x].len() == 1 && usize::from(register) < self.open)
        };
        let target = match [c, a, b].map(spent) {
            [None, Some(target), _] | [None, None, Some(target)] => {
                let other =
                    self.in_register(if self.held[usize::from(target)] == Some(a) { b } else { a });
                let addend = self.anywhere(c);
                self.steps.push(Step::FuseInto(op, target, other, addend));
                target
            }
            [spent, ..] => {
                let [a, b] = self.ordered(a, b);
                let a = self.in_register(a);
                let b = self.anywhere(b);
                let target = spent.unwrap_or_else(|| {
                    let from = self.find(c);
                    let target = self.claim(result);
                    self.steps.push(Step::Copy(target, from));
                    target
                });
                self.steps.push(Step::Do(op, target, a, b, 0));
                target
            }
        };
        self.release(&operands);
        self.held[usize::from(target)] = Some(result);
    }

    /// No register lasts through a call.
    fn call(&mut self, op: Op, operands: &[usize], result: usize) {
        for (slot, &x) in operands.iter().enumerate() {
            let register = self.in_register(x);
            self.steps.push(Step::Spill(Address::Scratch(slot), register));
        }
        self.release(operands);
        for register in 0..REGISTERS {
            self.evict(register);
        }
        let target = self.claim(result);
        self.steps.push(Step::Do(op, target, 0, Operand::Register(0), 0));
    }
}
