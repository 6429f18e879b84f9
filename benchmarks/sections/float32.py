"""Every workload in JAX's default precision."""

from benchmarks import programs
from benchmarks.accuracy import judged
from benchmarks.isolation import Result, isolated
from benchmarks.markdown import cells, micros, number, share, table
from benchmarks.options import Options


def measure(options: Options) -> dict[str, Result]:
    results = {}
    for name, w in options.workloads().items():
        job = programs.measure, w, options.seconds
        result = isolated(f"{name}: float32", options.limit, *job, jax_enable_x64=False)
        results |= judged(w, {name: result})
    return results


def render(results: dict[str, Result]) -> str:
    def show(r: Result) -> list[str]:
        shares = share(r["optimal"]), share(r["1e-3"])
        return [micros(r["time"]), *shares, f"{r['iterations']:.1f}", number(r["first"])]

    header = [
        "workload",
        "µs per LP",
        "`OPTIMAL`",
        "correct to 1e-3",
        "iterations",
        "first call, s",
    ]
    return table(header, ([name, *cells(r, show)] for name, r in results.items()))
