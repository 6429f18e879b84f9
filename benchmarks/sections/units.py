"""How often a conic layer's point and slope are right, with numbers from 1e-6 to 1e9."""

from benchmarks.isolation import Result, isolated
from benchmarks.markdown import table
from benchmarks.options import Options

MEMBERS, QUICK_MEMBERS = 2000, 4
FIRST_SEED = 1_000_000  # Clear of the seeds that the tests use.


def _count(members: int, quick: bool) -> Result:
    from benchmarks import unit_layers  # It needs CVXPY.

    seeds, counts = range(FIRST_SEED, FIRST_SEED + members), {}
    for name in [*unit_layers.FAMILIES][: 1 if quick else None]:
        found = {
            dtype: unit_layers.outcomes(name, seeds, dtype) for dtype in unit_layers.TOLERANCES
        }
        counts[name] = {d: {kind: len(s) for kind, s in f.items()} for d, f in found.items()}
    return counts


def measure(options: Options) -> Result:
    members = QUICK_MEMBERS if options.quick else MEMBERS
    return isolated("units", 10 * options.limit, _count, members, options.quick)


def render(results: Result) -> str:
    if "failure" in results:
        return results["failure"]
    columns = [
        (dtype, kind) for dtype, kinds in next(iter(results.values())).items() for kind in kinds
    ]
    header = [f"{dtype}: {kind}" if kind == "right" else kind for dtype, kind in columns]
    rows = ([name, *(f"{r[d][kind]:,}" for d, kind in columns)] for name, r in results.items())
    return table(["family", *header], rows)
