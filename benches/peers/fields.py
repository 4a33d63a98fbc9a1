"""Time the cost and gradient of Lorenz-96 as a field, from 40 sites to a million."""

import json
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gradients
import jax
import jax.numpy as jnp
import numpy as np
import problems
import with_casadi
from timing import Form

SCALING_LIMIT, MEMORY_LIMIT = 15, 1000


class Ring(problems.Problem):
    """Up to a thousand sites are observed. The study's unknowns are changes from the background."""

    def study(self) -> str:
        rows = [
            f"{row * self.spacing * self.step!r},{site},{value!r}"
            for row, values in enumerate(self.data.tolist())
            for site, value in zip(self.observed, values, strict=True)
        ]
        lines = ["[model]", f'equations = "{self.equations}"', f"step = {self.step}"]
        lines += [
            f"grid.i = {len(self.states)}",
            "[initial]",
            "x = { guess = '8 + sin(i)', sd = 1 }",
        ]
        lines += ["[[data]]", "time = 't'", f"observe.x.sd = {self.sd}", 'inline = """', "t,i,x"]
        return "\n".join([*lines, *rows, '"""'])

    def controls(self) -> problems.Array:
        return self.unknowns() - self.background


def ring(sites: int, steps: int) -> Ring:
    observed = tuple(range(0, sites, max(1, sites // 1000)))
    return Ring(
        name=f"Lorenz-96, {sites:,} sites, {steps} RK4 steps",
        target=3.0,
        states=("x",) * sites,
        equations="x[i]' = (x[i+1] - x[i-2])*x[i-1] - x[i] + 8",
        rate=lambda _maths, x, _f: [
            (x[(i + 1) % sites] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(sites)
        ],
        scheme="rk4",
        step=0.01,
        steps=steps,
        observed=observed,
        spacing=20,
        sd=1.0,
        background=tuple(8 + np.sin(np.arange(sites))),
        background_sd=1.0,
        observations=np.random.default_rng(1).normal(2, 4, (steps // 20 + 1, len(observed))),
    )


def rolled(x: Any, h: float) -> Any:
    """A step as it is usually written."""

    def rate(x: Any) -> Any:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    a = rate(x)
    b = rate(x + h / 2 * a)
    c = rate(x + h / 2 * b)
    return x + h / 6 * (a + 2 * (b + c) + rate(x + h * c))


def haloed(x: Any, h: float) -> Any:
    """A step that wraps once, with a halo that each stage uses up."""

    def rate(x: Any) -> Any:
        return (x[3:] - x[:-3]) * x[1:-2] - x[2:-1] + 8

    wide = jnp.concatenate([x[-8:], x, x[:4]])
    a = rate(wide)
    b = rate(wide[2:-1] + h / 2 * a)
    c = rate(wide[4:-2] + h / 2 * b)
    return x + h / 6 * (a[6:-3] + 2 * (b[4:-2] + c[2:-1]) + rate(wide[6:-3] + h * c))


def jax_forms(problem: Ring) -> Iterator[Form]:
    unknowns, observed = jnp.asarray(problem.unknowns()), np.array(problem.observed)
    for advance in (rolled, haloed):
        for recompute in (False, True):

            def step(x: Any, _: None, advance: Any = advance) -> tuple[Any, Any]:
                following = advance(x, problem.step)
                return following, following[observed]

            body = jax.checkpoint(step, prevent_cse=False) if recompute else step

            def cost(x: Any, body: Any = body) -> Any:
                path = jax.lax.scan(body, x, length=problem.steps)[1]
                predicted = jnp.vstack([x[observed], path[problem.spacing - 1 :: problem.spacing]])
                misfits = jnp.sum(((predicted - problem.data) / problem.sd) ** 2)
                return 0.5 * (jnp.sum((x - np.array(problem.background)) ** 2) + misfits)

            def build(cost: Any = cost) -> Callable[[], Any]:
                compiled = jax.jit(jax.value_and_grad(cost)).lower(unknowns).compile()
                return lambda: jax.block_until_ready(compiled(unknowns))

            yield Form(f"{advance.__name__}, {'recomputed' if recompute else 'stored'}", build)


def compare(probe: str, folder: Path) -> bool:
    small, large = ring(40, 200), ring(100_000, 100)
    casadi = with_casadi.forms(small, folder, unrolls=(1,))
    met = [
        gradients.compare(small, probe, folder, {"JAX": jax_forms(small), "CasADi": casadi}),
        gradients.compare(large, probe, folder, {"JAX": jax_forms(large)}),
    ]
    print("| Sites | Steps | Cost and gradient | Memory |\n|---|---|---|---|")
    runs = []
    for sites, steps in [(10_000, 40), (100_000, 40), (1_000_000, 40), (1_000_000, 1000)]:
        files = gradients.write(ring(sites, steps), folder)
        runs.append(json.loads(subprocess.check_output([probe, *files])))
        seconds, megabytes = runs[-1]["seconds"], runs[-1]["kilobytes"] / 1e3
        print(f"| {sites:,} | {steps:,} | {seconds:.3g} s | {megabytes:.0f} MB |")
    growth = [runs[i + 1]["seconds"] / runs[i]["seconds"] for i in (0, 1)]
    times = f"{growth[0]:.1f} and {growth[1]:.1f} times as long"
    print(f"\nTen times the grid takes {times} (limit {SCALING_LIMIT}).\n")
    return all(met) and max(growth) <= SCALING_LIMIT and runs[-1]["kilobytes"] <= 1e3 * MEMORY_LIMIT
