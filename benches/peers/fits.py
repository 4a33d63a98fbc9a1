"""Time a whole fit of the pendulum against IPOPT, and on windows ten times as long."""

import json
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from typing import Any

import problems
import with_ipopt
from timing import best_time

ROUNDS = 5
SPEED_TARGET = 10
GROWTH_LIMIT = 12


def compare(probe: str, folder: Path) -> bool:
    windows = {50: problems.example_pendulum()}
    windows |= {seconds: problems.pendulum(100 * seconds) for seconds in (500, 5000)}
    for seconds, problem in windows.items():
        (folder / f"{seconds}.toml").write_text(problem.study())

    def costate(seconds: int) -> dict[str, Any]:
        return dict(json.loads(subprocess.check_output([probe, folder / f"{seconds}.toml"])))

    ipopt = with_ipopt.solver(windows[50])
    (minimum, iterations), ours = ipopt(), costate(50)
    if abs(ours["cost"] / minimum - 1) > 1e-6:
        sys.exit(f"IPOPT reaches {minimum}, and Costate {ours['cost']}")
    rounds = [(best_time(ipopt), [costate(seconds) for seconds in windows]) for _ in range(ROUNDS)]
    theirs = min(peer for peer, _ in rounds)
    runs = zip(*(own for _, own in rounds), strict=True)
    best = [min(same, key=lambda run: run["seconds"]) for same in runs]

    print("Fitting the pendulum\n")
    print("| Tool | Window | Time | With error bands | Iterations | Memory | Cost |")
    print("|---" * 7 + "|")
    print(f"| IPOPT | 50 s | {theirs * 1e3:.0f} ms | | {iterations} | | {minimum:.7f} |")
    for seconds, run in zip(windows, best, strict=True):
        cells = [f"{seconds} s", *(f"{run[key] * 1e3:.1f} ms" for key in ("seconds", "with_bands"))]
        cells += [str(run["iterations"]), f"{(run['kilobytes'] or 0) / 1e3:.0f} MB"]
        print(f"| Costate | {' | '.join(cells)} | {run['cost']:.7f} |")
    speed = theirs / best[0]["seconds"]
    print(f"\n{speed:.1f} times as fast as IPOPT (target {SPEED_TARGET}).")
    growths = []
    for short, long in pairwise(best):
        pace = long["seconds"] / long["iterations"] / (short["seconds"] / short["iterations"])
        size = (long["kilobytes"] or 1) / (short["kilobytes"] or 1)
        print(f"Ten times the window: {pace:.1f} times per iteration, {size:.1f} times the memory.")
        growths += [pace, size]
    return bool(speed >= SPEED_TARGET and max(growths) <= GROWTH_LIMIT)
