"""Time calls on a noisy machine."""

import time
from collections.abc import Callable
from typing import Any

import jax

REPEATS = 3  # The fewest calls to take the best of, unless they are slow.
SLOW = 2  # Slow calls stop once they have used this multiple of the time asked for.


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    """A call's seconds and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def best_of_each(calls: list[Callable[[], Any]], seconds: float) -> list[float]:
    """Each call's shortest time, over about `seconds`. They take turns, to meet the same noise."""
    rounds, spent = [], 0.0
    while not rounds or spent < seconds * (SLOW if len(rounds) < REPEATS else 1):
        rounds.append([once(call)[0] for call in calls])
        spent += sum(rounds[-1])
    return [min(times) for times in zip(*rounds, strict=True)]


def best(call: Callable[[], Any], seconds: float) -> float:
    return best_of_each([call], seconds)[0]


def first_and_best(call: Callable[[], Any], seconds: float) -> tuple[float, float, Any]:
    """The first and the shortest time, and the result, of a call that has nothing to compile."""
    first, result = once(call)
    return first, first if first > SLOW * seconds else min(first, best(call, seconds)), result
