"""Effective samples per second on a Lotka-Volterra posterior, against BlackJAX's NUTS."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

CHAINS, WARM_UP, DRAWS, SEEDS, TARGET = 4, 400, 1000, 6, 3
YEARS, STEPS = 20, 20
TRUTH = np.array([33.0, 6.0, 0.55, 0.028, 0.8, 0.024, 0.25, 0.25])
RATE_PRIORS = np.array([[1, 0.5], [0.05, 0.05], [1, 0.5], [0.05, 0.05]])


def populations(values: Any, unroll: int = 1) -> Any:
    """Both populations in each year, by RK4."""
    alpha, beta, gamma, delta = values[2:6]
    h = 1 / STEPS

    def rates(x: Any, y: Any) -> tuple[Any, Any]:
        return (alpha - beta * y) * x, (delta * x - gamma) * y

    def step(state: Any, _: None) -> tuple[Any, Any]:
        x, y = state
        a = rates(x, y)
        b = rates(x + h / 2 * a[0], y + h / 2 * a[1])
        c = rates(x + h / 2 * b[0], y + h / 2 * b[1])
        d = rates(x + h * c[0], y + h * c[1])
        return tuple(
            v + h / 6 * (a[i] + 2 * (b[i] + c[i]) + d[i]) for i, v in enumerate(state)
        ), state

    _, path = jax.lax.scan(
        jax.checkpoint(step), (values[0], values[1]), length=YEARS * STEPS + 1, unroll=unroll
    )
    return jnp.stack(path, axis=1)[::STEPS]


def study(data: Any) -> str:
    rates = zip(["alpha", "beta", "gamma", "delta"], TRUTH[2:6], RATE_PRIORS, strict=True)
    lines = [
        f"model.step = {1 / STEPS}",
        'model.equations = """x\' = (alpha - beta*y)*x\ny\' = (delta*x - gamma)*y"""',
        *(
            f"initial.{n} = {{ guess = {g}, mean = 10, sd = 1, prior = 'lognormal' }}"
            for n, g in zip("xy", TRUTH[:2], strict=True)
        ),
        *(
            f"parameters.{n} = {{ guess = {g}, mean = {m}, sd = {s}, min = 0 }}"
            for n, g, (m, s) in rates
        ),
        *(f"parameters.s{n} = {{ guess = 'exp(-1)', sd = 1, prior = 'lognormal' }}" for n in "xy"),
        "[[data]]\ntime = 't'",
        *(f"observe.{n} = {{ sd = 's{n}', errors = 'lognormal' }}" for n in "xy"),
        "inline = '''t,x,y",
        *(f"{year},{x!r},{y!r}" for year, (x, y) in enumerate(data.tolist())),
    ]
    return "\n".join([*lines, "'''"])


def peer(data: Any, is_diagonal: bool, unroll: int) -> Callable[[Any], Any]:
    """One compiled chain with its warm-up, in the logarithms, from the truth."""

    def density(logs: Any) -> Any:
        values = jnp.exp(logs)
        residuals = [
            (jnp.log(populations(values, unroll) / data) / values[6:]).ravel(),
            logs[:2] - np.log(10),
            (values[2:6] - RATE_PRIORS[:, 0]) / RATE_PRIORS[:, 1],
            logs[6:] + 1,
        ]
        return (
            logs[2:6].sum() - len(data) * logs[6:].sum() - sum((r**2).sum() for r in residuals) / 2
        )

    def chain(key: Any) -> Any:
        keys = jax.random.split(key, DRAWS + 1)
        tuning = blackjax.window_adaptation(
            blackjax.nuts, density, is_mass_matrix_diagonal=is_diagonal
        )
        (state, settings), _ = tuning.run(keys[0], jnp.log(TRUTH), WARM_UP)
        kernel = blackjax.nuts(density, **settings)

        def draw(state: Any, key: Any) -> tuple[Any, Any]:
            state, _ = kernel.step(key, state)
            return state, jnp.exp(state.position)

        return jax.lax.scan(draw, state, keys[1:])[1]

    compiled: Callable[[Any], Any] = jax.jit(chain).lower(jax.random.key(0)).compile()
    return compiled


def compare(probe: str, folder: Path) -> bool:
    noise = np.random.default_rng(1).normal(0, TRUTH[6:], (YEARS + 1, 2))
    data = np.array(populations(TRUTH)) * np.exp(noise)
    (folder / "sample.toml").write_text(study(data))

    def costate(seed: int) -> tuple[Any, float]:
        command = [probe, "sample", str(folder / "sample.toml"), str(seed)]
        found = json.loads(
            subprocess.check_output(command, env=os.environ | {"RAYON_NUM_THREADS": "1"})
        )
        return np.moveaxis(found["draws"], 0, -1), found["seconds"]

    def timed(chain: Callable[[Any], Any]) -> Callable[[int], tuple[Any, float]]:
        def run(seed: int) -> tuple[Any, float]:
            start = time.perf_counter()
            draws = np.array([chain(key) for key in jax.random.split(jax.random.key(seed), CHAINS)])
            return draws, time.perf_counter() - start

        return run

    tools = {"Costate": costate} | {
        f"BlackJAX, {name} metric, unroll={unroll}": timed(peer(data, name == "diagonal", unroll))
        for name, unroll in [("diagonal", 1), ("dense", 1), ("dense", 2)]
    }
    runs = [[run(seed) for run in tools.values()] for seed in range(SEEDS)]
    print(
        "\nSampling, on one thread\n\n| Tool | Time | Least effective size | Per second |\n"
        + "|---" * 4
        + "|"
    )
    rates = []
    for name, own in zip(tools, zip(*runs, strict=True), strict=True):
        ours = runs[0][0][0]
        if np.any(abs(own[0][0].mean((0, 1)) - ours.mean((0, 1))) > 0.25 * ours.std((0, 1))):
            sys.exit(f"{name} finds another posterior")
        size = np.mean([float(blackjax.ess(draws).min()) for draws, _ in own])
        seconds = min(seconds for _, seconds in own)
        rates.append(size / seconds)
        print(f"| {name} | {seconds:.2f} s | {size:,.0f} | {size / seconds:,.0f} |")
    print(
        f"\nCostate has {rates[0] / max(rates[1:]):.1f} times the best; the target is {TARGET}.\n"
    )
    return bool(rates[0] >= TARGET * max(rates[1:]))
