"""Seeded families of conic problems as people write them, and a judge of the answers.

A model's status is known by construction, and its optimum is Clarabel's. Each model gives two
families: as it is stated, and with the same members in mixed units. They share their shapes, so
one compiled `vmap` solves both. `member(name, seed).problem` has the keywords of one `Conic`.
"""

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

import jaxipm
from benchmarks import cone_models, conic, exponential_models
from benchmarks.cone_models import STATIC
from benchmarks.conic import Problem
from benchmarks.messy import INFEASIBLE, OPTIMAL, UNBOUNDED

MEMBERS = 150
TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
KINDS = "right", "undecided", "inexact", "false"
MIXED = ", mixed units"


class Case(NamedTuple):
    """A problem, its truth, and what 1 in the model is in its `x`, stacked rows and objective."""

    problem: Problem
    status: int
    optimum: float
    x_unit: Any = 1.0
    row_unit: Any = 1.0
    fun_unit: float = 1.0


MODELS: dict[str, Callable[[Generator, int], Problem]] = {
    model.__name__: model for model in (*cone_models.MODELS, *exponential_models.MODELS)
}
FAMILIES = [name + units for name in MODELS for units in ("", MIXED)]


def _in_mixed_units(rng: Generator, case: Case) -> Case:
    """Each variable, row and cone and the objective in its own unit, over up to eight decades."""
    p, decades = case.problem, rng.integers(1, 5)

    def units(count: int) -> np.ndarray:
        return 10.0 ** rng.integers(-decades, decades + 1, count)

    x, (fun,) = units(len(p["c"])), units(1)
    sizes = [*p["second_order"], *[3] * p.get("exponential", 0)]
    rows = {kind: units(len(p[f"b_{kind}"])) for kind in ("eq", "ub")}
    rows["cone"] = np.repeat(units(len(sizes)), sizes)
    factors = {"c": fun / x, "P": fun / np.outer(x, x), "offset": fun, "lb": x, "ub": x}
    for kind, unit in rows.items():
        factors |= {f"A_{kind}": np.outer(unit, 1 / x), f"b_{kind}": unit}
    p = {name: a if name in STATIC else a * factors[name] for name, a in p.items()}
    stacked = np.r_[rows["eq"], rows["ub"], x, x, rows["cone"]]
    return Case(p, case.status, fun * case.optimum, x, stacked, fun)


@functools.cache
def member(name: str, seed: int) -> Case:
    if name.endswith(MIXED):
        return _in_mixed_units(np.random.default_rng([seed, 1]), member(name[: -len(MIXED)], seed))
    rng = np.random.default_rng(seed)
    status = int(rng.choice([OPTIMAL, INFEASIBLE, UNBOUNDED], p=[0.6, 0.2, 0.2]))
    p = MODELS[name](rng, status)
    return Case(p, status, conic.optimum(p) if status == OPTIMAL else np.nan)


def _is_solution(case: Case, x: np.ndarray, fun: float, tol: float) -> bool:
    errors = abs(np.array([fun, conic.objective(case.problem, x)]) - case.optimum)
    near = errors.max() <= tol * (case.fun_unit + abs(case.optimum))
    return near and conic.infeasibility(case.problem, x, case.row_unit) <= tol


def _is_one(value: float, tol: float) -> bool:
    """A certificate's value is a difference of large terms, so it has fewer digits."""
    return abs(value - 1) <= max(1e-3, 100 * tol)


def _is_refutation(case: Case, k: Any, tol: float) -> bool:
    """The multipliers are in the dual cones, and combine the constraints into `0 >= 1`."""
    A, b = conic.stacked(case.problem)
    y = np.r_[k.y_eq, k.y_ub, -k.z_lb, k.z_ub, k.y_cone]
    combined, terms = abs(A.T @ y) * case.x_unit, abs(A.T) @ abs(y) * case.x_unit
    z = -y * case.row_unit
    return (
        _is_one(b[y != 0] @ y[y != 0], tol)
        and combined.max() <= tol / 10 * max(1, terms.max())
        and conic.outside(case.problem, z, dual=True).max() <= tol / 10 * abs(z).max()
    )


def _is_ray(case: Case, ray: np.ndarray, tol: float) -> bool:
    """It keeps every constraint, meets no curvature, and improves the objective by 1."""
    p, (A, b) = case.problem, conic.stacked(case.problem)
    slack = np.where(np.isfinite(b), -A @ ray / case.row_unit, np.inf)
    curvature = p["P"] @ ray * case.x_unit / case.fun_unit if "P" in p else 0.0
    violation = max(conic.outside(p, slack).max(), np.max(abs(curvature)))
    gain = p["c"] @ ray * (1 if p.get("maximize") else -1)
    return _is_one(gain, tol) and violation <= tol / 10 * (abs(A) @ abs(ray) / case.row_unit).max()


def outcome(case: Case, solution: Any, tol: float) -> str:
    """One of `KINDS`. A true `OPTIMAL` at a wrong point is inexact. A failed proof is false."""
    if solution.status not in (OPTIMAL, INFEASIBLE, UNBOUNDED):
        return "undecided"
    if solution.status != case.status:
        return "false"
    if case.status == OPTIMAL:
        return "right" if _is_solution(case, solution.x, solution.fun, tol) else "inexact"
    if case.status == INFEASIBLE:
        return "right" if _is_refutation(case, solution.certificate, tol) else "false"
    return "right" if _is_ray(case, solution.certificate.ray, tol) else "false"


@functools.partial(jax.jit, static_argnums=1)
def _solve_each(arrays: Problem, static: tuple) -> jaxipm.Solution:
    return jax.vmap(lambda p: jaxipm.solve(jaxipm.Conic(**p, **dict(static))))(arrays)


def sweep(name: str, seeds: Sequence[int], dtype: str) -> dict[str, list[int]]:
    """The seeds that have each outcome, when the data is rounded to `dtype`."""
    cases = [member(name, seed) for seed in seeds]
    first = cases[0].problem
    arrays = {k: np.array([c.problem[k] for c in cases], dtype) for k in first if k not in STATIC}
    with jax.enable_x64(dtype == "float64"):
        found = _solve_each(arrays, tuple((k, first[k]) for k in STATIC if k in first))
    leaves, structure = jax.tree.flatten(found)
    solutions = map(structure.unflatten, zip(*(np.asarray(a, float) for a in leaves), strict=True))
    outcomes: dict[str, list[int]] = {kind: [] for kind in KINDS}
    for seed, case, solution in zip(seeds, cases, solutions, strict=True):
        outcomes[outcome(case, solution, TOLERANCES[dtype])].append(seed)
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.messy_cones", description=__doc__)
    add = parser.add_argument
    add(
        "--only", nargs="+", choices=MODELS, default=MODELS, metavar="MODEL", help=", ".join(MODELS)
    )
    add("--dtype", nargs="+", choices=TOLERANCES, default=TOLERANCES, help="of the data")
    add("--members", type=int, default=MEMBERS, help="of each family")
    args = parser.parse_args()
    for name in (model + units for model in args.only for units in ("", MIXED)):
        for dtype in args.dtype:
            outcomes = sweep(name, range(args.members), dtype)
            counts = [f"{len(seeds):3} {kind}" for kind, seeds in outcomes.items()]
            bad = [f"{kind}: {outcomes[kind]}" for kind in KINDS[1:] if outcomes[kind]]
            print(f"{name:25}{dtype}", *counts, *bad, sep="  ", flush=True)


if __name__ == "__main__":
    main()
