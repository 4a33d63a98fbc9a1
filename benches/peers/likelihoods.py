"""Time maximum likelihood for a linear model, with error bars, against statsmodels."""

import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel
from timing import best_time

ROUNDS = 5
TARGET = 5
READINGS = 1000
NAMES = ("a", "b", "c", "d")
TRUTH = np.array([[0.9, 0.3], [-0.25, 0.7]])
GUESS = (0.5, 0.1, -0.1, 0.5)
# The first state's model error and the readings' sd are known. Those of the second are estimated.
FIRST_ERROR, SECOND_ERROR, FIRST_SD, SECOND_SD = 0.3, 0.5, 0.2, 0.4


def data() -> Any:
    random, state = np.random.default_rng(1), np.zeros(2)
    values = np.zeros((READINGS // 2, 2))
    for row in values:
        row[:] = state + random.normal(0, [FIRST_SD, SECOND_SD])
        state = TRUTH @ state + random.normal(0, [FIRST_ERROR, SECOND_ERROR])
    return values


def study(values: Any) -> str:
    lines = ["model.equations = '''", "next(x) = a*x + b*y", "next(y) = c*x + d*y", "'''"]
    lines += [f"initial.{state} = {{ guess = 0, sd = 1 }}" for state in "xy"]
    lines += [
        f"parameters.{name}.guess = {guess}" for name, guess in zip(NAMES, GUESS, strict=True)
    ]
    lines += [f"model_error = {{ x = {FIRST_ERROR}, y = 'estimate' }}", "[[data]]", "time = 't'"]
    lines += [f"observe.x.sd = {FIRST_SD}", "observe.y.sd = 'estimate'", "inline = '''", "t,x,y"]
    rows = [f"{time},{x!r},{y!r}" for time, (x, y) in enumerate(values.tolist())]
    return "\n".join([*lines, *rows, "'''"])


def peer(values: Any, optimiser: str, is_univariate: bool) -> Callable[[], Any]:
    """A fit with its error bars, and no smoothing. It starts at the true noise levels."""

    def update(model: Any, params: Any, **settings: Any) -> None:
        params = MLEModel.update(model, params, **settings)
        model["transition"] = params[:4].reshape(2, 2)
        model["state_cov", 1, 1] = params[4] ** 2
        model["obs_cov", 1, 1] = params[5] ** 2

    model = type("Linear", (MLEModel,), {"update": update})(values, k_states=2)
    model["design"], model["selection"] = np.eye(2), np.eye(2)
    model["state_cov", 0, 0], model["obs_cov", 0, 0] = FIRST_ERROR**2, FIRST_SD**2
    model.initialize_known(np.zeros(2), np.eye(2))
    model.ssm.filter_univariate = is_univariate
    start = np.array([*GUESS, SECOND_ERROR, SECOND_SD])

    def fit() -> Any:
        with warnings.catch_warnings(action="ignore"):
            found = model.fit(start, method=optimiser, maxiter=500, disp=False, return_params=True)
            return model.filter(found, cov_type="opg")

    return fit


def compare(probe: str, folder: Path) -> bool:
    values, path = data(), folder / "likelihood.toml"
    path.write_text(study(values))
    forms = [(name, each) for name in ("lbfgs", "bfgs") for each in (False, True)]
    peers = [peer(values, optimiser, is_univariate) for optimiser, is_univariate in forms]

    def costate() -> Any:
        one_thread = {**os.environ, "RAYON_NUM_THREADS": "1"}
        return json.loads(subprocess.check_output([probe, "likelihood", path], env=one_thread))

    ours = costate()["log_likelihood"]
    theirs = [fit().llf for fit in peers]
    peers = [fit for fit, found in zip(peers, theirs, strict=True) if abs(found - ours) < 1e-3]
    if not peers or max(theirs) > ours + 1e-5:
        sys.exit(f"statsmodels finds {theirs}, and Costate {ours}")
    rounds = [(min(map(best_time, peers)), costate()["seconds"]) for _ in range(ROUNDS)]
    best, own = map(min, zip(*rounds, strict=True))
    print("Maximum likelihood, on one thread\n")
    print("| Problem | Costate | statsmodels | Ratio | Target |")
    print("|---" * 5 + "|")
    name = f"4 parameters, 2 noise levels, {READINGS:,} readings"
    print(f"| {name} | {own * 1e3:.1f} ms | {best * 1e3:.1f} ms | {best / own:.2f} | {TARGET} |\n")
    return bool(best / own >= TARGET)
