"""Time the Lorenz-96 ETKF and LETKF against DAPPER."""

import json
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

ROUNDS = 3
STUDY = Path(__file__).parents[2] / "examples/lorenz96/study.toml"


class Means:
    """Stands in for DAPPER's statistics, and keeps only the mean of each analysis."""

    def __init__(self) -> None:
        self.means: list[Any] = []
        self.trHK: dict[int, float] = {}

    def assess(self, _k: int, _ko: Any = None, stage: Any = None, **given: Any) -> None:
        if _ko is not None and stage in (None, "a"):
            self.means.append(given["E"].mean(axis=0))

    def new_series(self, *_given: Any) -> None: ...

    def write(self, *_given: Any, **_named: Any) -> None: ...


def with_dapper(method: Any, seed: int) -> tuple[float, float]:
    """The time of the assimilation alone, and its score."""
    import dapper
    from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(seed)
    truth, observations = HMM.simulate()
    method.stats, method.stat = Means(), lambda *_: None
    start = time.perf_counter()
    type(method).assimilate.__wrapped__(method, HMM, truth, observations)
    seconds = time.perf_counter() - start
    errors = np.sqrt(np.mean((np.array(method.stats.means) - truth[1:]) ** 2, axis=1))
    return seconds, float(errors[400:].mean())


def compare(probe: str, _folder: Path) -> bool:
    import dapper.da_methods as methods

    rows = [
        ("etkf", 20, 5, methods.EnKF("Sqrt", N=20, infl=1.04, rot=True)),
        ("letkf", 7, 10, methods.LETKF(N=7, infl=1.04, rot=True, loc_rad=4)),
    ]
    print(f"Cycling Lorenz-96, against DAPPER {version('dapper')}\n")
    print("| Method | Costate | Score | DAPPER | Score | Ratio | Target |\n" + "|---" * 7 + "|")
    met = []
    for name, members, target, method in rows:
        line = [probe, "cycle", str(STUDY), name, str(members)]
        rounds = [
            (json.loads(subprocess.check_output(line)), with_dapper(method, seed + 1))
            for seed in range(ROUNDS)
        ]
        own, peer = min(ours["seconds"] for ours, _ in rounds), min(r[1][0] for r in rounds)
        scores = rounds[0][0]["score"], float(np.median([theirs[1] for _, theirs in rounds]))
        if abs(scores[0] / scores[1] - 1) > 0.15:
            sys.exit(f"the scores of {name} differ: {scores}")
        times = f"{own * 1e3:.0f} ms | {scores[0]:.3f} | {peer * 1e3:.0f} ms | {scores[1]:.3f}"
        print(f"| {name}, {members} members | {times} | {peer / own:.1f} | {target} |")
        met.append(peer / own >= target)
    return all(met)
