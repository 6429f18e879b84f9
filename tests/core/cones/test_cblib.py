"""Problems of the Conic Benchmark Library in `--data`. The benchmarks run them all."""

import csv

import numpy as np
import pytest

import jaxipm
from benchmarks import cbf, conic

pytestmark = pytest.mark.slow

# Each has its own shapes to compile, so these are a few, of different families.
SECOND_ORDER = ["chainsing_1000_1", "nb", "sched_50_50_scaled"]
EXPONENTIAL = ["LogExpCR-n20-m800", "beck751", "demb762", "fiac81b", "gp_dave_1"]


@pytest.mark.parametrize("name", SECOND_ORDER + EXPONENTIAL)
def test_a_feasible_problem(data, name):
    with open(data / "cblib" / "optima.csv") as table:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(table)}
    p = cbf.load(data / "cblib" / f"{name}.cbf.gz")
    solution = jaxipm.solve(jaxipm.Conic(**p)).raise_for_status()
    assert solution.fun == pytest.approx(optima[name], rel=1e-6, abs=1e-6)
    assert conic.infeasibility(p, np.asarray(solution.x)) <= 1e-6


def test_an_infeasible_problem(data):
    p = cbf.load(data / "cblib" / "isil01.cbf.gz")
    assert jaxipm.solve(jaxipm.Conic(**p)).status == jaxipm.Status.INFEASIBLE
