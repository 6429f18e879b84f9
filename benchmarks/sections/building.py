"""The time and memory that it takes to build a `Layer`, at one size and at ten times that."""

import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

from benchmarks import timing
from benchmarks.isolation import Result, isolated
from benchmarks.markdown import cells, number, ratio, table
from benchmarks.options import Options

FACTOR = 10
MODELS = [
    ("simplex", 1_000, "projection of {:,} numbers on the simplex"),
    ("cones", 1_000, "{:,} second-order cones"),
    ("entropy", 1_000, "{:,} entropy terms"),
    ("control", 100, "controller of {:,} steps"),
]


def _builder(name: str, n: int, loop: bool) -> Callable[[], Any]:
    """Each build needs a new model, since CVXPY's expressions remember what was asked of them."""
    from benchmarks import growing_models  # CVXPY may be missing, which only fails this section.
    from jaxipm.cvxpy import Layer

    model = getattr(growing_models, name)(n, loop)
    return lambda: Layer(model, model.parameters(), model.variables())


def _build(name: str, n: int, loop: bool, repeats: int) -> Result:
    seconds = min(timing.once(_builder(name, n, loop))[0] for _ in range(repeats))
    build = _builder(name, n, loop)
    tracemalloc.start()
    build()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"time": seconds, "peak": peak}


def _both_sizes(name: str, n: int, loop: bool, repeats: int) -> Result:
    warnings.filterwarnings("ignore", ".*too many subexpressions")
    _builder(name, 2, loop)()  # The first build imports modules.
    return {
        "small": _build(name, n, loop, repeats),
        "large": _build(name, FACTOR * n, loop, repeats),
    }


def measure(options: Options) -> Result:
    results = {}
    for name, n, label in MODELS:
        n, repeats = (n // 50, 1) if options.quick else (n, 3)
        for loop in False, True:
            row = label.format(n) + ", as a loop" * loop
            results[row] = isolated(row, 3 * options.limit, _both_sizes, name, n, loop, repeats)
    return results


def render(results: Result) -> str:
    def show(r: Result) -> list[str]:
        row = []
        for key, unit in ("time", 1e-3), ("peak", 1e6):
            small, large = r["small"][key], r["large"][key]
            row += [number(small / unit), number(large / unit), ratio(large / small)]
        return row

    more = f"at {FACTOR}×"
    header = ["model", "ms", more, "ratio", "peak MB", more, "ratio"]
    return table(header, ([name, *cells(r, show)] for name, r in results.items()))
