"""Small problems of kinds that established solvers have got wrong, with their exact answers."""

import json
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from oracle import check, check_optimality

from jaxipm import LP, solve

CASES = json.loads(Path(__file__).with_name("hard_cases.json").read_text())


def problem(case):
    names = "c", "A_ub", "b_ub", "A_eq", "b_eq"
    lb, ub = np.array(case["bounds"], float).T
    bounds = dict(lb=np.where(np.isnan(lb), -np.inf, lb), ub=np.where(np.isnan(ub), np.inf, ub))
    return {name: np.array(case[name]) for name in names if case[name] is not None} | bounds


@pytest.mark.parametrize("run", [solve, jax.jit(solve)], ids=["eager", "jit"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_hard_case(case, run):
    p = problem(case)
    solution = run(LP(**p))
    check(p, solution, types.SimpleNamespace(**case))
    if solution.success:
        check_optimality(p, solution)
