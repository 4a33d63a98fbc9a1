"""Run some peer benchmarks, or all: gradients, fields, fits, stiff, likelihoods,
smoothers, samplers, cycles.

Rounds alternate between the tools, so that a busy moment on the machine falls on all alike. The
exit status is 1 if a target is missed.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import cycles
import fields
import fits
import gradients
import likelihoods
import problems
import samplers
import smoothers
import stiff

COMPARISONS = {
    "fields": fields,
    "fits": fits,
    "stiff": stiff,
    "likelihoods": likelihoods,
    "smoothers": smoothers,
    "samplers": samplers,
    "cycles": cycles,
}
NAMES = {"gradients", *COMPARISONS}


def build_probe() -> str:
    command = ["cargo", "build", "--release", "--bench", "probe", "--message-format=json"]
    lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    built = [json.loads(line) for line in lines.splitlines()]
    return next(str(m["executable"]) for m in built if m.get("target", {}).get("name") == "probe")


def main() -> int:
    chosen = set(sys.argv[1:]) or NAMES
    if not chosen <= NAMES:
        sys.exit(__doc__)
    probe, met = build_probe(), []
    with tempfile.TemporaryDirectory() as folder:
        if "gradients" in chosen:
            for problem in (problems.pendulum(), problems.lorenz63()):
                met.append(gradients.compare(problem, probe, Path(folder)))
        met += [
            module.compare(probe, Path(folder))
            for name, module in COMPARISONS.items()
            if name in chosen
        ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
