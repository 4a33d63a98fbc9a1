"""Time whole processes that fit Robertson's reactions and the Oregonator, against CVODES."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import stiff_peers
from stiff_peers import Stiff

ROUNDS = 5
TARGET = 4
# Each peer gets the quickest of these that reaches the same minimum.
TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)


def write_data(problem: Stiff, path: Path) -> None:
    states, _ = stiff_peers.cvodes(problem, 1e-11)(np.array(list(problem.truth.values())))
    errors = np.random.default_rng(1).normal(size=states.shape) * problem.sd
    values = states * np.exp(errors) if problem.is_lognormal else states + errors
    table = np.column_stack([problem.times, values])
    np.savetxt(path, table, delimiter=",", header="t,a,b,c", comments="")


def study(problem: Stiff, data: Path) -> str:
    each = list(zip("abc", problem.rates, problem.initial, problem.sd, strict=True))
    errors = "lognormal" if problem.is_lognormal else "normal"
    lines = ["model.equations = '''", *(f"{x}' = {rate}" for x, rate, _, _ in each), "'''"]
    lines += ["window.start = 0", *(f"initial.{x} = {first}" for x, _, first, _ in each)]
    lines += [f"parameters.{k} = {{ guess = {x}, min = 0 }}" for k, x in problem.guess.items()]
    lines += ["[[data]]", f"file = '{data.name}'", "time = 't'"]
    lines += [f"observe.{x} = {{ sd = {sd}, errors = '{errors}' }}" for x, _, _, sd in each]
    return "\n".join(lines)


def timed(command: list[Any]) -> dict[str, Any]:
    """What a process printed, and how long it took. It is empty if that failed."""
    began = time.perf_counter()
    run = subprocess.run(command, capture_output=True, check=False)
    whole = time.perf_counter() - began
    return {} if run.returncode else {**json.loads(run.stdout), "whole": whole}


def agrees(peer: dict[str, Any], ours: dict[str, Any]) -> bool:
    """Within 0.01 in the cost, 0.01 sd in each estimate, and 1% in each sd."""
    if not peer or abs(peer["cost"] - ours["cost"]) > 0.01:
        return False
    each = zip(peer["values"], peer["sd"], ours["parameters"].values(), strict=True)
    return all(
        max(abs(value - own["value"]), abs(sd - own["sd"])) <= 0.01 * own["sd"]
        for value, sd, own in each
    )


def compare(probe: str, folder: Path) -> bool:
    binary = Path(probe).parent.parent / "costate"
    print("Stiff fits, as whole processes. In brackets, the fit alone.\n")
    print("| Problem | Costate | CVODES | Ratio | Target | pydiffsol | Ratio |")
    print("|---" * 7 + "|")
    ratios = []
    for name, problem in stiff_peers.PROBLEMS.items():
        data, path = folder / f"{name}.csv", folder / f"{name}.toml"
        write_data(problem, data)
        path.write_text(study(problem, data))
        commands: dict[str, list[Any]] = {"Costate": [binary, "fit", path, "--json"]}
        ours = timed(commands["Costate"]) or sys.exit(f"Costate fails on {name}")
        for tool in stiff_peers.TOOLS:
            start = [sys.executable, "-B", stiff_peers.__file__, tool, name]
            forms = [[*start, str(tolerance), data] for tolerance in TOLERANCES]
            tried = [(timed(form), form) for form in forms]
            good = [(found["seconds"], form) for found, form in tried if agrees(found, ours)]
            commands[tool] = min(good)[1] if good else sys.exit(f"{tool} disagrees on {name}")
        rounds = [[timed(command) for command in commands.values()] for _ in range(ROUNDS)]
        own, *peers = (
            min(same, key=lambda run: run["whole"]) for same in zip(*rounds, strict=True)
        )
        cells = [f"{own['whole'] * 1e3:.0f} ms ({own['solve_seconds'] * 1e3:.0f})"]
        for peer in peers:
            cells += [f"{peer['whole'] * 1e3:.0f} ms ({peer['seconds'] * 1e3:.0f})"]
            cells += [f"{peer['whole'] / own['whole']:.1f}"]
        print(f"| {name} | {' | '.join([*cells[:3], str(TARGET), *cells[3:]])} |")
        ratios.append(peers[0]["whole"] / own["whole"])
    print()
    return bool(min(ratios) >= TARGET)
