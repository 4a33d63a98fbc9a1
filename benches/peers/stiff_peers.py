"""Fit a stiff problem under SciPy's `least_squares`, as a process of its own.

    python stiff_peers.py TOOL PROBLEM TOLERANCE DATA

It prints the cost, the estimates with their sd, and the time that the fit took after the imports.
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

# From the parameters to the states, a row per time, and to their slopes in each parameter.
Solver = Callable[[Any], tuple[Any, Any]]


@dataclass(frozen=True)
class Stiff:
    """A model in three states a, b and c, all of which are observed."""

    rates: tuple[str, str, str]
    initial: tuple[float, float, float]
    truth: dict[str, float]
    guess: dict[str, float]
    times: tuple[float, ...]
    sd: tuple[float, float, float]
    is_lognormal: bool
    # The size of each state, for an absolute tolerance.
    sizes: tuple[float, float, float]
    # The first trust radius. The Oregonator has other minima near by.
    first_step: float


PROBLEMS = {
    "Robertson": Stiff(
        rates=("-k1*a + k3*b*c", "k1*a - k3*b*c - k2*b*b", "k2*b*b"),
        initial=(1, 0, 0),
        truth={"k1": 0.04, "k2": 3e7, "k3": 1e4},
        guess={"k1": 0.02, "k2": 1e7, "k3": 2e4},
        times=tuple(np.logspace(-4, 5, 28).tolist()),
        sd=(0.01, 5e-7, 0.01),
        is_lognormal=False,
        sizes=(1e-2, 1e-6, 1e-2),
        first_step=1,
    ),
    "Oregonator": Stiff(
        rates=("s*(b + a*(1 - q*a - b))", "(c - (1 + a)*b)/s", "w*(a - c)"),
        initial=(1, 2, 3),
        truth={"s": 77.27, "q": 8.375e-6, "w": 0.161},
        guess={"s": 76.5, "q": 8.5e-6, "w": 0.162},
        times=tuple(np.linspace(10, 360, 36).tolist()),
        sd=(0.05, 0.05, 0.05),
        is_lognormal=True,
        sizes=(1, 1e-2, 1),
        first_step=0.02,
    ),
}


def cvodes(problem: Stiff, tolerance: float) -> Solver:
    """CVODES with forward sensitivities, through CasADi."""
    import casadi

    symbols = {name: casadi.SX.sym(name) for name in [*"abc", *problem.truth]}
    rates = casadi.vertcat(*(eval(rate, {}, symbols) for rate in problem.rates))
    each = list(symbols.values())
    system = {"x": casadi.vertcat(*each[:3]), "p": casadi.vertcat(*each[3:]), "ode": rates}
    options = {"reltol": tolerance, "abstol": tolerance * min(problem.sizes)}
    options |= {"max_num_steps": 1_000_000, "enable_reverse": False}
    run = casadi.integrator("run", "cvodes", system, 0, problem.times, options)
    parameters = casadi.MX.sym("p", len(problem.truth))
    states = run(x0=problem.initial, p=parameters)["xf"]
    both = casadi.Function("both", [parameters], [states, casadi.jacobian(states, parameters)])

    def solve(values: Any) -> tuple[Any, Any]:
        found, slopes = both(values)
        return np.array(found).T, np.array(slopes).reshape(len(problem.times), 3, -1)

    return solve


def diffsol(problem: Stiff, tolerance: float) -> Solver:
    """diffsol's BDF with forward sensitivities."""
    import pydiffsol

    inputs = ", ".join(f"{name} = {value}" for name, value in problem.guess.items())
    states = ", ".join(f"{name} = {x}" for name, x in zip("abc", problem.initial, strict=True))
    code = f"in_i {{ {inputs} }}\nu_i {{ {states} }}\nF_i {{ {', '.join(problem.rates)} }}"
    ode = pydiffsol.Ode(code, matrix_type=pydiffsol.nalgebra_dense)
    ode.rtol, ode.atol = tolerance, tolerance * min(problem.sizes)
    # With its own limits it gives up on the Oregonator.
    ode.options.max_error_test_failures = 1_000_000
    ode.options.max_nonlinear_solver_iterations = 20
    ode.options.update_jacobian_after_steps = 1
    ode.options.update_rhs_jacobian_after_steps = 1

    def solve(values: Any) -> tuple[Any, Any]:
        found = ode.solve_fwd_sens(values, np.array(problem.times))
        return found.ys.T, np.array(found.sens).transpose(2, 1, 0)

    return solve


TOOLS = {"CVODES": cvodes, "pydiffsol": diffsol}


def fit(problem: Stiff, solve: Solver, data: Any) -> dict[str, Any]:
    """In the parameters' logarithms, with one solve for both the residuals and their slopes."""
    guess = np.array(list(problem.guess.values()))
    slopes = np.zeros((data.size, len(guess)))

    def residuals(logarithms: Any) -> Any:
        values = guess * np.exp(logarithms)
        states, of_states = solve(values)
        weights = 1 / (np.array(problem.sd) * (states if problem.is_lognormal else 1))
        slopes[:] = (of_states * weights[..., None] * values).reshape(slopes.shape)
        misfits = np.log(states / data) if problem.is_lognormal else states - data
        return (misfits / problem.sd).ravel()

    start = np.zeros(len(guess))
    found = least_squares(
        residuals, start, lambda _: slopes.copy(), x_scale=problem.first_step, ftol=1e-6
    )
    values = guess * np.exp(found.x)
    sd = values * np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    return {"cost": found.cost, "values": values.tolist(), "sd": sd.tolist()}


def main() -> None:
    tool, name, tolerance, path = sys.argv[1:]
    __import__("casadi" if tool == "CVODES" else tool)
    began = time.perf_counter()
    data = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:]
    found = fit(PROBLEMS[name], TOOLS[tool](PROBLEMS[name], float(tolerance)), data)
    print(json.dumps(found | {"seconds": time.perf_counter() - began}))


if __name__ == "__main__":
    main()
