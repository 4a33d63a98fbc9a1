"""The problems of the peer benchmark, each described once for every tool."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
# From the tool's module of mathematics, the state and the forcing, to the rates.
Rate = Callable[[Any, Sequence[Any], Any], list[Any]]


@dataclass(frozen=True)
class Problem:
    """A strong-constraint cost. Its unknowns are the initial state, then any corrections."""

    name: str
    # The ratio that the faster peer's time must reach.
    target: float
    states: tuple[str, ...]
    equations: str
    rate: Rate
    scheme: str
    step: float
    steps: int
    # The observed states, the steps between observations, and their sd.
    observed: tuple[int, ...]
    spacing: int
    sd: float
    background: tuple[float, ...]
    background_sd: float
    # The forcing as a study types it, its value at each step, and the sd of a correction.
    forcing: tuple[str, Array, float] | None = None
    # A row per time, from t = 0.
    observations: Array | None = None

    @property
    def data(self) -> Array:
        assert self.observations is not None
        return self.observations

    def advance(self, maths: Any, state: Sequence[Any], forcing: Any) -> list[Any]:
        """One step, on a list of scalars of any kind."""

        def moved(by: float, rates: Sequence[Any]) -> list[Any]:
            return [x + by * k for x, k in zip(state, rates, strict=True)]

        h = self.step
        k1 = self.rate(maths, state, forcing)
        k2 = self.rate(maths, moved(h / 2, k1), forcing)
        if self.scheme == "midpoint":
            return moved(h, k2)
        k3 = self.rate(maths, moved(h / 2, k2), forcing)
        k4 = self.rate(maths, moved(h, k3), forcing)
        sums = [d + (a + 2 * (b + c)) for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
        return moved(h / 6, sums)

    def with_observations(self, truth: Sequence[float]) -> "Problem":
        path = [list(truth)]
        for k in range(self.steps):
            path.append(self.advance(np, path[-1], self.forcing[1][k] if self.forcing else 0.0))
        exact = np.array(path)[:: self.spacing, self.observed]
        noise = np.random.default_rng(1).normal(0, self.sd, exact.shape)
        return replace(self, observations=exact + noise)

    def unknowns(self) -> Array:
        """Where the gradient is taken: off the guess, so that every term of the cost counts."""
        guess = np.concatenate([self.background, np.zeros(self.steps if self.forcing else 0)])
        return np.asarray(guess + np.random.default_rng(2).normal(0, 0.01, guess.shape))

    def controls(self) -> Array:
        """The same point, as Costate takes it."""
        return self.unknowns()

    def study(self) -> str:
        names = [self.states[i] for i in self.observed]
        times = np.arange(len(self.data)) * self.spacing * self.step
        rows = np.column_stack([times, self.data]).tolist()
        lines = ["[model]", f'equations = """\n{self.equations}\n"""']
        lines += [f"step = {self.step}", f'scheme = "{self.scheme}"', "[initial]"]
        for name, guess in zip(self.states, self.background, strict=True):
            lines.append(f"{name} = {{ guess = {guess}, sd = {self.background_sd} }}")
        if self.forcing:
            lines += ["[forcing]", f'f = {{ guess = "{self.forcing[0]}", sd = {self.forcing[2]} }}']
        lines += ["[[data]]", 'time = "t"', 'inline = """', ",".join(["t", *names])]
        lines += [",".join(map(repr, row)) for row in rows]
        lines += ['"""', *(f"observe.{name}.sd = {self.sd}" for name in names)]
        return "\n".join(lines)


def pendulum(steps: int = 5000) -> Problem:
    drive = 1.5 * np.cos(2 * (0.01 * np.arange(steps)) / 3 + 0.3412)
    return Problem(
        name=f"Pendulum, {steps:,} midpoint steps",
        target=2,
        states=("omega", "theta"),
        equations="omega' = -omega/100 - sin(theta) + f\ntheta' = omega",
        rate=lambda maths, x, f: [-x[0] / 100 - maths.sin(x[1]) + f, x[0]],
        scheme="midpoint",
        step=0.01,
        steps=steps,
        observed=(1,),
        spacing=250,
        sd=0.5,
        background=(0.0, -2.8),
        background_sd=5.0,
        forcing=("1.5*cos(2*t/3 + 0.3412)", drive, 10.0),
    ).with_observations([1.2959, -2.4667])


def lorenz63() -> Problem:
    return Problem(
        name="Lorenz-63, 2,000 RK4 steps",
        target=2.5,
        states=("x", "y", "z"),
        equations="x' = 10*(y - x)\ny' = 28*x - y - x*z\nz' = x*y - 8/3*z",
        rate=lambda _maths, x, _f: [
            10 * (x[1] - x[0]),
            28 * x[0] - x[1] - x[0] * x[2],
            x[0] * x[1] - 8 / 3 * x[2],
        ],
        scheme="rk4",
        step=0.01,
        steps=2000,
        observed=(0, 1, 2),
        spacing=25,
        sd=0.7,
        background=(1.0, -2.0, 25.0),
        background_sd=1.0,
    ).with_observations([1.50887, -1.531271, 25.46091])


def example_pendulum() -> Problem:
    """The pendulum with the observations of `examples/pendulum`."""
    table = Path(__file__).parents[2] / "examples/pendulum/angles.csv"
    angles = np.loadtxt(table, delimiter=",", skiprows=2)[:, 1:]
    return replace(pendulum(), observations=angles, background=(0.0, float(angles[0, 0])))
