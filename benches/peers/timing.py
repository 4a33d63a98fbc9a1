"""Timing a peer."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

SECONDS_PER_ROUND = 0.25


@dataclass(frozen=True)
class Form:
    """One way to write a problem. Building it gives a call that returns the cost and gradient."""

    name: str
    build: Callable[[], Callable[[], Any]]


def best_time(call: Callable[[], Any]) -> float:
    """The shortest of the calls in one round."""
    best, end = float("inf"), time.perf_counter() + SECONDS_PER_ROUND
    while (start := time.perf_counter()) < end:
        call()
        best = min(best, time.perf_counter() - start)
    return best
