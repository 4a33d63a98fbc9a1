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
BUILD_TARGET, HAND_LIMIT = 20, 1.5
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


def by_hand(problem: problems.Problem, probe: str, folder: Path) -> Callable[[], Any]:
    """What runs the adjoint that is written by hand in Rust."""
    inputs = {name: getattr(problem, name) for name in ("step", "steps", "spacing", "sd")}
    inputs |= {name: getattr(problem, name) for name in ("observed", "background", "background_sd")}
    inputs |= {"unknowns": problem.unknowns().tolist(), "data": problem.data.ravel().tolist()}
    if problem.forcing:
        inputs |= {"forcing": problem.forcing[1].tolist(), "forcing_sd": problem.forcing[2]}
    (folder / "inputs.json").write_text(json.dumps(inputs))
    line = [probe, "hand", problem.name.split(",")[0], str(folder / "inputs.json")]
    return lambda: json.loads(subprocess.check_output(line))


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
    hand = by_hand(problem, probe, folder)
    theirs, ours = (np.array([run["cost"], *run["gradient"]]) for run in (hand(), runs[0]))
    differs, limit = np.linalg.norm(theirs - ours) / np.linalg.norm(ours), float("inf")
    if not differs < AGREEMENT:
        sys.exit(f"the adjoint by hand differs from Costate by {differs:.1e}")
    for _ in range(ROUNDS):
        limit = min(limit, hand()["seconds"])
        runs.append(costate())
        for peer in peers:
            peer.seconds = min(peer.seconds, best_time(peer.call))
    seconds = min(run["seconds"] for run in runs)
    build = statistics.median(run["build"] for run in runs)

    print(f"\n{problem.name}, {len(problem.unknowns())} unknowns\n")
    print("| Tool | Cost and gradient | First gradient | Differs by |\n|---|---|---|---|")
    print(f"| Costate | {seconds * 1e6:.0f} µs | {build * 1e3:.1f} ms | |")
    print(f"| By hand, in Rust | {limit * 1e6:.0f} µs | | {differs:.0e} |")
    for peer in peers:
        times = f"{peer.seconds * 1e6:.0f} µs | {peer.build * 1e3:.0f} ms"
        print(f"| {peer.name} | {times} | {peer.disagreement:.0e} |")
    speed = min(peer.seconds for peer in peers) / seconds
    start = min(peer.build for peer in peers) / build
    print(f"\n{speed:.2f} times as fast as the faster peer (target {problem.target}).")
    print(f"{seconds / limit:.2f} times the time by hand (limit {HAND_LIMIT}).")
    # That target is for the small models, whose first gradient is nearly all compilation.
    is_prompt = start >= BUILD_TARGET or len(problem.states) > 3
    print(f"Ready {start:.0f} times as soon as the sooner peer.\n", flush=True)
    return bool(speed >= problem.target and seconds <= HAND_LIMIT * limit and is_prompt)
