//! A gradient allocates nothing per step, and keeps only the states.

#![expect(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use costate::models::{Lorenz63, Pendulum};
use costate::{Forcing, Observations, Problem, ProblemBuilder, Unknown};

thread_local! {
    /// The number of allocations, and their bytes.
    static USED: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

struct Counting;

// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        USED.set((USED.get().0 + 1, USED.get().1 + layout.size()));
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The numbers that an evaluator keeps per step. Its second gradient must allocate nothing.
fn numbers_per_step(builder: &ProblemBuilder, observed: &str) -> usize {
    let bytes = [1000, 3000].map(|steps| {
        let data = Observations::new(observed, [0.0, 0.5, 1.0], [1.0; 3])
            .of(|at| 2.0 * at.state[0])
            .sd(1.0);
        let problem = builder.clone().step(1.0 / f64::from(steps)).observe(data).build().unwrap();
        let (guess, mut gradient) = (problem.guess(), problem.guess());
        problem.objective().cost_and_gradient(&guess, &mut gradient).unwrap();

        let mut objective = problem.objective();
        let [first, second] = [(); 2].map(|()| {
            USED.set((0, 0));
            objective.cost_and_gradient(&guess, &mut gradient).unwrap();
            USED.get()
        });
        assert_eq!(second, (0, 0));
        first.1
    });
    (bytes[1] - bytes[0]) / 2000 / size_of::<f64>()
}

#[test]
fn without_forcing_it_keeps_the_states() {
    let lorenz = Problem::builder(Lorenz63::new())
        .initial("x", Unknown::guess(1.0))
        .initial("y", 1.0)
        .initial("z", 25.0);
    assert_eq!(numbers_per_step(&lorenz, "x"), 3);
}

#[test]
fn with_corrections_it_also_keeps_them_their_forcing_and_its_adjoint() {
    let pendulum = Problem::builder(Pendulum::new()).initial("omega", 0.0).initial("theta", 1.0);
    assert_eq!(
        numbers_per_step(&pendulum.forcing("f", Forcing::constant(0.0).corrected(1.0)), "theta"),
        2 + 3
    );
}
