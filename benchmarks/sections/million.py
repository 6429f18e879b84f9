"""The statuses of a million small problems that all have an optimum, in each precision."""

import functools

import jax
import numpy as np

from benchmarks import families
from benchmarks.isolation import Result, isolated
from benchmarks.markdown import table
from benchmarks.options import Options

MEMBERS, QUICK_MEMBERS = 84_000, 4  # Of each family.
SEED = 1_000_000  # Clear of the seeds that the tests use.


def _count(names: list[str], members: int, dtype: str, precision: str | None) -> Result:
    counts = {}
    for name in names:
        drawn = families.members(name, members, SEED, dtype)
        solve = functools.partial(families.solve, drawn.shared, precision=precision)
        found = jax.jit(jax.vmap(solve))(drawn.batched)
        counts[name] = [members, int(np.count_nonzero(found.status)), int(found.nit.max())]
    return counts


def measure(options: Options) -> dict[str, Result]:
    names, modes = [*families.FAMILIES], [*families.PRECISIONS.items()]
    size = (names[:1], QUICK_MEMBERS) if options.quick else (names, MEMBERS)
    results = {}
    for label, (dtype, precision) in modes[:1] if options.quick else modes:
        job = 5 * options.limit, _count, *size, dtype, precision
        results[label] = isolated(f"million: {label}", *job, jax_enable_x64=dtype == "float64")
    return results


def render(results: dict[str, Result]) -> str:
    if failures := [f"{label}: {r['failure']}" for label, r in results.items() if "failure" in r]:
        return "; ".join(failures)
    rows = []
    for label, counts in results.items():
        members, failed, most = np.array([counts[n] for n in families.FAMILIES if n in counts]).T
        rows.append([label, *map("{:,}".format, (members.sum(), failed.sum(), most.max()))])
    return table(["precision", "members", "not `OPTIMAL`", "most iterations"], rows)
