"""Time cost and gradient in Costate, JAX and CasADi, with each peer in its best form."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import problems
import with_casadi
import with_jax
from timing import Form, best_time

ROUNDS = 9
BUILD_TARGET = 20
# Chaos magnifies the tools' different round-off some hundred million times over these windows.
AGREEMENT = 1e-5


@dataclass
class Peer:
    """A peer in its fastest form, with the shortest build of any of its forms."""

    name: str
    call: Callable[[], Any]
    seconds: float
    build: float
    disagreement: float


def best_of(tool: str, forms: Iterable[Form], ours: dict[str, Any]) -> Peer:
    candidates = []
    for form in forms:
        start = time.perf_counter()
        call = form.build()
        cost, gradient = call()
        build = time.perf_counter() - start
        difference = np.asarray(gradient) - ours["gradient"]
        disagreement = max(
            abs(np.asarray(cost).item() / ours["cost"] - 1),
            float(np.linalg.norm(difference) / np.linalg.norm(ours["gradient"])),
        )
        if not disagreement < AGREEMENT:
            sys.exit(f"{tool} ({form.name}) differs from Costate by {disagreement:.1e}")
        name = f"{tool} {version(tool.lower())} ({form.name})"
        candidates.append(Peer(name, call, best_time(call), build, disagreement))
        print(
            f"  {name}: {candidates[-1].seconds * 1e6:.0f} µs, built in {build:.2f} s",
            file=sys.stderr,
        )
    best = min(candidates, key=lambda peer: peer.seconds)
    best.build = min(peer.build for peer in candidates)
    return best


def write(problem: problems.Problem, folder: Path) -> tuple[Path, Path]:
    study, unknowns = folder / "study.toml", folder / "unknowns.json"
    study.write_text(problem.study())
    unknowns.write_text(json.dumps(problem.controls().tolist()))
    return study, unknowns


def compare(
    problem: problems.Problem,
    probe: str,
    folder: Path,
    forms: dict[str, Iterable[Form]] | None = None,
) -> bool:
    study, unknowns = write(problem, folder)
    forms = forms or {"JAX": with_jax.forms(problem), "CasADi": with_casadi.forms(problem, folder)}

    def costate() -> dict[str, Any]:
        return dict(json.loads(subprocess.check_output([probe, study, unknowns])))

    runs = [costate()]
    peers = [best_of(tool, own, runs[0]) for tool, own in forms.items()]
    for _ in range(ROUNDS):
        runs.append(costate())
        for peer in peers:
            peer.seconds = min(peer.seconds, best_time(peer.call))
    seconds = min(run["seconds"] for run in runs)
    build = statistics.median(run["build"] for run in runs)

    print(f"\n{problem.name}, {len(problem.unknowns())} unknowns\n")
    print("| Tool | Cost and gradient | First gradient | Differs by |\n|---|---|---|---|")
    print(f"| Costate | {seconds * 1e6:.0f} µs | {build * 1e3:.1f} ms | |")
    for peer in peers:
        times = f"{peer.seconds * 1e6:.0f} µs | {peer.build * 1e3:.0f} ms"
        print(f"| {peer.name} | {times} | {peer.disagreement:.0e} |")
    speed = min(peer.seconds for peer in peers) / seconds
    start = min(peer.build for peer in peers) / build
    print(f"\n{speed:.2f} times as fast as the faster peer (target {problem.target}).")
    print(
        f"Ready {start:.0f} times as soon as the sooner peer (target {BUILD_TARGET}).\n", flush=True
    )
    return bool(speed >= problem.target and (start >= BUILD_TARGET or len(problem.states) > 3))
