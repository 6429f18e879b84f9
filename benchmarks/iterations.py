"""Each method's iterations against the number of variables, beside its theorem's bound.

python -m benchmarks.iterations [--write]
"""

import argparse
import math
import sys
from pathlib import Path

import jax
import numpy as np

import jaxipm
from benchmarks.markdown import replace_section, table
from jaxipm import methods
from jaxipm.stepping import Method

SIZES = [16, 64, 256, 1024]
METHODS = {name: getattr(methods, name)() for name in methods.__all__}
METHODS["PotentialReduction(line_search=False)"] = methods.PotentialReduction(line_search=False)
DOCS = Path(__file__).parents[1] / "docs"

Counts = dict[str, list[tuple[int, int | None]]]  # For each size, the iterations and their bound.


def problem(n: int) -> jaxipm.LP:
    """In standard form, with `n / 4` Gaussian rows and a strict interior on both sides."""
    rng = np.random.default_rng(n)
    A, (x, z) = rng.normal(size=(n // 4, n)), rng.uniform(0.1, 2, (2, n))
    return jaxipm.LP(A.T @ rng.normal(size=len(A)) / math.sqrt(n) + z, A_eq=A, b_eq=A @ x)


def bound(method: Method, n: int, folds: float) -> int | None:
    """The steps that are sure to divide the gap of a central point by `exp(folds)`."""
    root = math.sqrt(n)
    match method:
        case methods.ShortStep():
            return math.ceil(3 * root * folds)
        case methods.PotentialReduction():
            return math.ceil(root * folds / 0.213)
        case methods.AlternatingPotential():
            return math.ceil(root * folds * 120 / 7)
        case methods.PrimalBarrier(beta=beta):
            folds += math.log((1 + beta) / (1 - beta))
            return math.ceil((beta**0.5 + root) / (beta**0.5 - beta) * folds)
        case methods.RenegarBarrier():
            return math.ceil(10 * root * folds)
    return None


def count(method: Method, n: int) -> tuple[int, int | None]:
    solution = jaxipm.solve(problem(n), method=method, history=True).raise_for_status()
    assert solution.history is not None
    nit, mu = int(solution.nit), np.asarray(solution.history.mu)
    print(f"{method} at n = {n}: {nit}", file=sys.stderr)
    return nit, bound(method, n, math.log(mu[0] / mu[nit]))


def render(counts: Counts, sizes: list[int]) -> str:
    def cell(nit: int, most: int | None) -> str:
        return f"{nit:,}" if most is None else f"{nit:,} ({most:,})"

    rows = ([f"`{name}`", *(cell(*pair) for pair in row)] for name, row in counts.items())
    return table(["method", *(f"n = {n:,}" for n in sizes)], rows)


def draw(counts: Counts, sizes: list[int], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, row in counts.items():
        axes.loglog(sizes, [nit for nit, _ in row], "o-", markersize=4, label=name)
    axes.set_xticks(sizes, [f"{n:,}" for n in sizes])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="variables, n", ylabel="iterations")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.iterations", description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, metavar="N")
    parser.add_argument("--write", action="store_true", help="put the results into the docs")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    counts = {name: [count(method, n) for n in args.sizes] for name, method in METHODS.items()}
    counts = dict(sorted(counts.items(), key=lambda item: -item[1][-1][0]))
    print(text := render(counts, args.sizes))
    if args.write:
        page = DOCS / "methods.md"
        page.write_text(replace_section(page.read_text("utf-8"), "iterations", text), "utf-8")
        draw(counts, args.sizes, DOCS / "images" / "iterations.png")


if __name__ == "__main__":
    main()
