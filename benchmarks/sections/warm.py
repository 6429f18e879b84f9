"""The iterations that a warm start saves after a small change in the costs."""

import functools

import jax
import numpy as np

from benchmarks import programs
from benchmarks.accuracy import CHECKED
from benchmarks.isolation import Result, isolated
from benchmarks.markdown import cells, share, table
from benchmarks.options import Options
from benchmarks.workloads import Workload

CHANGE = 0.01  # The standard deviation of each cost's relative change.
# Nothing here is timed, and without optimization XLA compiles several times as fast.
_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def _count(w: Workload) -> Result:
    solve = _jit(jax.vmap(lambda member, start: programs.solve(w, member, start=start)))
    c = w.batched["c"]
    changed = w.batched | {"c": c * np.random.default_rng(1).normal(1, CHANGE, c.shape)}
    cold, warm = solve(changed, None), solve(changed, solve(w.batched, None))
    return {
        "cold": float(np.asarray(cold.nit).mean()),
        "warm": float(np.asarray(warm.nit).mean()),
        "optimal": programs.share_optimal(warm.status),
    }


def measure(options: Options) -> dict[str, Result]:
    return {
        name: isolated(f"{name}: warm start", options.limit, _count, w.head(CHECKED))
        for name, w in options.batches().items()
    }


def render(results: dict[str, Result]) -> str:
    def show(r: Result) -> list[str]:
        saved = 1 - r["warm"] / r["cold"]
        return [f"{r['cold']:.1f}", f"{r['warm']:.1f}", f"{saved:.0%}", share(r["optimal"])]

    header = ["workload", "iterations, cold", "warm", "saved", "`OPTIMAL`, warm"]
    return table(header, ([name, *cells(r, show)] for name, r in results.items()))
