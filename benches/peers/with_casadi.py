"""The cost and gradient in CasADi, compiled to C, in each of the forms that can be fastest."""

import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from problems import Problem
from timing import Form


def cost_and_gradient(problem: Problem, unroll: int) -> Any:
    """`unroll` steps make one scalar function, which a loop then calls."""
    count, width = len(problem.states), unroll if problem.forcing else 0
    start, forcing = casadi.SX.sym("x", count), casadi.SX.sym("f", width)
    state = casadi.vertsplit(start)
    for k in range(unroll):
        state = problem.advance(casadi, state, forcing[k] if problem.forcing else 0)
    block = casadi.Function("block", [start, forcing], [casadi.vertcat(*state)], {"cse": True})
    blocks, between = problem.steps // unroll, problem.spacing // unroll

    unknowns = casadi.MX.sym("u", len(problem.unknowns()))
    initial, series = unknowns[:count], casadi.MX(0, blocks)
    squares = casadi.sumsqr((initial - np.array(problem.background)) / problem.background_sd)
    if problem.forcing:
        series = casadi.reshape(unknowns[count:] + problem.forcing[1], unroll, blocks)
        squares += casadi.sumsqr(unknowns[count:] / problem.forcing[2])
    path = casadi.horzcat(
        initial, block.mapaccum(blocks, {"base": -1 if unroll > 1 else 10})(initial, series)
    )
    predicted = path[list(problem.observed), list(range(0, blocks + 1, between))]
    cost = 0.5 * (squares + casadi.sumsqr((predicted - problem.data.T) / problem.sd))
    return casadi.Function("gradient", [unknowns], [cost, casadi.gradient(cost, unknowns)])


def compiled(problem: Problem, unroll: int, folder: Path) -> Callable[[], Any]:
    name = f"steps{problem.steps}_by{unroll}"
    generator = casadi.CodeGenerator(f"{name}.c")
    generator.add(cost_and_gradient(problem, unroll))
    source, library = generator.generate(f"{folder}/"), str(folder / f"{name}.so")
    flags = ["-O3", "-march=native", "-fPIC", "-shared"]
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)

    # A buffer spares each call the conversion of its arguments in Python.
    function = casadi.external("gradient", library)
    buffer, evaluate = function.buffer()
    unknowns = problem.unknowns()
    results = np.zeros(1), np.zeros_like(unknowns)
    buffer.set_arg(0, unknowns.data)
    for index, result in enumerate(results):
        buffer.set_res(index, result.data)

    def call(_kept_alive: Any = (function, buffer, unknowns)) -> Any:
        evaluate()
        return results

    return call


def forms(problem: Problem, folder: Path, unrolls: tuple[int, ...] = (1, 5, 25)) -> Iterator[Form]:
    for unroll in unrolls:

        def build(unroll: int = unroll) -> Callable[[], Any]:
            return compiled(problem, unroll, folder)

        yield Form(f"unrolled by {unroll}", build)
