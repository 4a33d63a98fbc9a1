"""The whole fit in CasADi with IPOPT: multiple shooting, started through the data."""

from collections.abc import Callable

import casadi
import numpy as np
from problems import Problem


def solver(problem: Problem) -> Callable[[], tuple[float, int]]:
    """Builds the pendulum's solver. Calling it gives the minimum and the iterations."""
    assert problem.forcing
    count, steps = len(problem.states), problem.steps
    start, forcing = casadi.SX.sym("x", count), casadi.SX.sym("f")
    end = casadi.vertcat(*problem.advance(casadi, casadi.vertsplit(start), forcing))
    step = casadi.Function("step", [start, forcing], [end]).map(steps)

    path, corrections = casadi.SX.sym("x", count, steps + 1), casadi.SX.sym("u", 1, steps)
    gaps = step(path[:, :-1], corrections + problem.forcing[1].reshape(1, -1)) - path[:, 1:]
    predicted = path[list(problem.observed), list(range(0, steps + 1, problem.spacing))]
    squares = casadi.sumsqr((predicted - problem.data.T) / problem.sd)
    squares += casadi.sumsqr((path[:, 0] - np.array(problem.background)) / problem.background_sd)
    squares += casadi.sumsqr(corrections / problem.forcing[2])
    program = {"x": casadi.veccat(path, corrections), "f": 0.5 * squares, "g": casadi.vec(gaps)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solve = casadi.nlpsol("fit", "ipopt", program, options)

    nodes = np.arange(steps + 1)
    angle = np.interp(nodes, nodes[:: problem.spacing], problem.data[:, 0])
    through_data = np.column_stack([np.gradient(angle, problem.step), angle])
    first = casadi.DM(np.concatenate([through_data.ravel(), np.zeros(steps)]))

    def call() -> tuple[float, int]:
        return float(solve(x0=first, lbg=0, ubg=0)["f"]), solve.stats()["iter_count"]

    return call
