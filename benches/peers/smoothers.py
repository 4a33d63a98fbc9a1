"""Time a filter and smoother, with covariances, against statsmodels."""

import json
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from timing import best_time

ROUNDS = 5


@dataclass(frozen=True)
class Linear:
    """A linear map. Its first states have a model error, and all have a prior of sd 1."""

    name: str
    transition: Any
    design: Any
    error_sd: list[float]
    sd: float
    steps: int
    sparse: list[int]
    target: float

    def data(self, rows: list[int]) -> Any:
        random, state = np.random.default_rng(1), np.ones(len(self.transition))
        values = np.full((self.steps + 1, len(self.design)), np.nan)
        for step in range(self.steps + 1):
            values[step] = self.design @ state + random.normal(0, self.sd, len(self.design))
            state = self.transition @ state
            state[: len(self.error_sd)] += random.normal(0, self.error_sd)
        values[np.setdiff1d(range(self.steps + 1), rows)] = np.nan
        return values

    def study(self, values: Any) -> str:
        def terms(row: Any) -> str:
            return " + ".join(f"({float(c)!r})*x{j}" for j, c in enumerate(row) if c)

        lines = [f"window = {{ start = 0, end = {self.steps} }}"]
        lines += [f"initial.x{i} = {{ guess = 0, sd = 1 }}" for i in range(len(self.transition))]
        lines += [f"model_error.x{i} = {sd!r}" for i, sd in enumerate(self.error_sd)]
        lines += ["model.equations = '''"]
        lines += [f"next(x{i}) = {terms(row)}" for i, row in enumerate(self.transition)]
        lines += ["'''", "[[data]]", "time = 't'"]
        for i, row in enumerate(self.design):
            lines += [f"observe.y{i} = {{ of = '{terms(row)}', sd = {self.sd!r} }}"]
        lines += ["inline = '''", ",".join(["t", *(f"y{i}" for i in range(len(self.design)))])]
        rows = [[step, *row] for step, row in enumerate(values.tolist()) if not np.isnan(row[0])]
        return "\n".join([*lines, *(",".join(map(repr, row)) for row in rows), "'''"])

    def peer(self, values: Any, method: str) -> Callable[[], Any]:
        states, series, errors = len(self.transition), len(self.design), len(self.error_sd)
        model = KalmanSmoother(series, states, errors, tolerance=0)
        model.bind(values.copy())
        model["transition"], model["design"] = self.transition, self.design
        model["selection"] = np.eye(states, errors)
        model["state_cov"] = np.diag(np.square(self.error_sd))
        model["obs_cov"] = self.sd**2 * np.eye(series)
        model.initialize_known(np.zeros(states), np.eye(states))
        model.filter_univariate = method == "univariate"
        return lambda: model.smooth()


def chain() -> Linear:
    springs = 30 * (np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3))
    step = np.eye(6) + 0.001 * np.block([[0 * springs, np.eye(3)], [springs, -0.5 * np.eye(3)]])
    sparse = [*range(3000, 5000, 250), *range(5000, 7001, 125)]
    return Linear("6 states, 10,000 steps", step, np.eye(6), [0.1], 0.01, 10_000, sparse, 3)


def basin() -> Linear:
    step, design = np.eye(37), np.zeros((14, 37))
    x, y = np.repeat([0.2, 0.4], 7), np.tile(np.arange(2, 9) / 10, 2)
    for mode in range(18):
        n, m, pair = 3 + mode % 3, 4 + mode // 3, slice(2 * mode, 2 * mode + 2)
        frequency = 1.7 / (2 * np.pi * np.hypot(n, m))
        cos, sin = np.cos(29 * frequency), np.sin(29 * frequency)
        step[pair, pair] = 0.9982 * np.array([[cos, sin], [-sin, cos]])
        phase, shape = 0.85 * x / frequency, np.sin(n * np.pi * x) * np.sin(m * np.pi * y)
        design[:, pair] = np.array([shape * np.cos(phase), shape * np.sin(phase)]).T
    design[:, 36] = (np.exp(-x / 0.29) + x - 1) * np.sin(np.pi * y)
    sparse = [*range(166, 316, 50), *range(316, 517, 25)]
    return Linear("37 states, 600 steps", step, design, [0.0866] * 36, 0.0245, 600, sparse, 1)


def row(problem: Linear, rows: list[int], probe: str, study: Path) -> bool:
    values = problem.data(rows)
    study.write_text(problem.study(values))
    peers = [problem.peer(values, method) for method in ("conventional", "univariate")]

    def costate() -> Any:
        return json.loads(subprocess.check_output([probe, "smooth", study]))

    ours, theirs, middle = costate(), peers[0](), problem.steps // 2
    expected = [theirs.llf, theirs.smoothed_state[0, middle]]
    expected += [theirs.smoothed_state_cov[0, 0, middle]]
    if not np.allclose(ours["results"], expected, rtol=1e-6, atol=0):
        sys.exit(f"statsmodels finds {expected}, and Costate {ours['results']}")
    rounds = [(min(map(best_time, peers)), costate()["seconds"]) for _ in range(ROUNDS)]
    peer, own = map(min, zip(*rounds, strict=True))
    cells = [problem.name, f"{len(rows):,}", f"{own * 1e3:.1f} ms", f"{peer * 1e3:.1f} ms"]
    print(f"| {' | '.join(cells)} | {peer / own:.2f} | {problem.target} |")
    return bool(peer / own >= problem.target)


def compare(probe: str, folder: Path) -> bool:
    print("Filtering and smoothing\n")
    print("| Problem | Times observed | Costate | statsmodels | Ratio | Target |")
    print("|---" * 6 + "|")
    met = [
        row(problem, rows, probe, folder / "smooth.toml")
        for problem in (chain(), basin())
        for rows in (problem.sparse, list(range(problem.steps + 1)))
    ]
    return all(met)
