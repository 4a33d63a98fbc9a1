"""The cost and gradient in JAX, in each of the forms that can be fastest."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from problems import Problem
from timing import Form

jax.config.update("jax_enable_x64", True)


def cost_function(
    problem: Problem, packed: bool, recompute: bool, unroll: int
) -> Callable[[Any], Any]:
    """`packed` carries the state as one array, and `recompute` stores only the states."""
    count = len(problem.states)

    def step(state: Any, forcing: Any) -> tuple[Any, Any]:
        following = problem.advance(jnp, state, forcing)
        observed = jnp.stack([following[i] for i in problem.observed])
        return jnp.stack(following) if packed else following, observed

    def cost(unknowns: Any) -> Any:
        initial, corrections = unknowns[:count], unknowns[count:]
        squares = jnp.sum(((initial - np.array(problem.background)) / problem.background_sd) ** 2)
        forcing = None
        if problem.forcing:
            forcing = problem.forcing[1] + corrections
            squares += jnp.sum((corrections / problem.forcing[2]) ** 2)
        body = jax.checkpoint(step, prevent_cse=False) if recompute else step
        start = initial if packed else list(initial)
        _, path = jax.lax.scan(body, start, forcing, length=problem.steps, unroll=unroll)
        first = initial[np.array(problem.observed)]
        predicted = jnp.vstack([first, path[problem.spacing - 1 :: problem.spacing]])
        return 0.5 * (squares + jnp.sum(((predicted - problem.data) / problem.sd) ** 2))

    return cost


def in_forward_mode(cost: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The cost and gradient from a tangent for each unknown."""
    return lambda unknowns: jax.jacfwd(lambda at: (cost(at),) * 2, has_aux=True)(unknowns)[::-1]


def forms(problem: Problem) -> Iterator[Form]:
    unknowns = jnp.asarray(problem.unknowns())
    modes = ["stored", "recomputed", *(["forward mode"] if len(unknowns) <= 8 else [])]
    for packed, mode, unroll in itertools.product((False, True), modes, (1, 4)):
        cost = cost_function(problem, packed, mode == "recomputed", unroll)
        both = in_forward_mode(cost) if mode == "forward mode" else jax.value_and_grad(cost)

        def build(both: Any = both) -> Callable[[], Any]:
            compiled = jax.jit(both).lower(unknowns).compile()
            return lambda: jax.block_until_ready(compiled(unknowns))

        yield Form(f"{'array' if packed else 'scalars'}, {mode}, unrolled by {unroll}", build)
