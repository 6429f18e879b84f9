"""Small problems of kinds that established solvers have got wrong, with their exact answers."""

import json
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from oracle import check, check_optimality, complete

from jaxipm import LP, solve

HARD_CASES, FIELD_CASES = (
    json.loads(Path(__file__).with_name(f"{name}_cases.json").read_text())
    for name in ("hard", "field")
)
CASES = HARD_CASES + FIELD_CASES


def problem(case):
    names = "c", "A_ub", "b_ub", "A_eq", "b_eq"
    lb, ub = np.array(case["bounds"], float).T
    bounds = dict(lb=np.where(np.isnan(lb), -np.inf, lb), ub=np.where(np.isnan(ub), np.inf, ub))
    return {name: np.array(case[name]) for name in names if case[name] is not None} | bounds


def padded(p):
    """With zeros up to the size of the largest case, so that the cases share a program."""
    p, everything = complete(p), [complete(problem(case)) for case in CASES]
    for name in "c", "A_ub", "b_ub", "A_eq", "b_eq", "lb", "ub":
        missing = np.max([q[name].shape for q in everything], 0) - p[name].shape
        yield name, np.pad(p[name], np.c_[0 * missing, missing])


@pytest.mark.parametrize("traced", [False, True], ids=["eager", "jit"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_hard_case(case, traced):
    p, run = (dict(padded(problem(case))), jax.jit(solve)) if traced else (problem(case), solve)
    dtype = case.get("dtype", "float64")
    tol = 1e-6 if dtype == "float64" else 1e-4
    solution = run(LP(**{name: a.astype(dtype) for name, a in p.items()}))
    assert solution.x.dtype == dtype
    check(p, solution, types.SimpleNamespace(**case), tol)
    if solution.success:
        check_optimality(p, solution, tol)
