"""Conic problems as people write them, and the judge of their answers."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxipm
from benchmarks import conic, exponential_models, messy_cones
from benchmarks.messy_cones import MIXED, MODELS, Case, outcome

pytest.importorskip("clarabel")

SEEDS = range(60)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "name", [n if n == "integers" else pytest.param(n, marks=pytest.mark.slow) for n in MODELS]
)
def test_family_has_no_false_status(name, dtype):
    plain, mixed = (messy_cones.sweep(name + units, SEEDS, dtype) for units in ("", MIXED))
    for kind in "false", "inexact":
        assert plain[kind] == mixed[kind] == [], kind
    share = 0.02 if MODELS[name] in exponential_models.MODELS else 0.01
    assert len(plain["undecided"] + mixed["undecided"]) < share * 2 * len(SEEDS)


@pytest.mark.parametrize("model", exponential_models.MODELS)
def test_clarabel_agrees_with_the_planted_status(model):
    cases = [messy_cones.member(model.__name__, seed) for seed in range(20)]
    found = {(case.status, str(conic.clarabel(case.problem)().solve().status)) for case in cases}
    found = {(status, text.removeprefix("Almost")) for status, text in found}
    found -= {(3, "InsufficientProgress")}  # It stalls on a few of the unbounded bets.
    assert found == {(0, "Solved"), (2, "PrimalInfeasible"), (3, "DualInfeasible")}


def wedge(**changes):
    """Minimize `-x[0]` with `|x[0]| <= x[1]`."""
    p = {"c": [-1, 0], "A_cone": [[0, -1], [-1, 0]], "b_cone": [0, 0]}
    p |= {"lb": [-np.inf] * 2, "ub": [np.inf] * 2} | changes
    return {name: np.array(a, float) for name, a in p.items()} | {"second_order": (2,)}


def test_the_judge_wants_a_feasible_point_with_the_optimum():
    def judge(x, fun=-1, status=0):
        solution = SimpleNamespace(status=status, x=np.array(x), fun=fun)
        return outcome(Case(wedge(ub=[np.inf, 1]), 0, -1.0), solution, 1e-6)

    assert judge([1, 1]) == "right"
    assert judge([1, 0.999]) == judge([1, 1.001]) == judge([0.999, 1]) == "inexact"
    assert judge([1, 1], fun=-1.001) == judge([1, np.nan]) == "inexact"
    assert judge([1, 1], status=4) == "undecided" and judge([1, 1], status=2) == "false"


def test_the_judge_wants_multipliers_that_refute():
    def judge(y_cone, z_lb, z_ub):
        parts = {"y_cone": y_cone, "z_lb": z_lb, "z_ub": z_ub, "y_eq": [], "y_ub": []}
        proof = SimpleNamespace(**{name: np.array(a, float) for name, a in parts.items()})
        case = Case(wedge(lb=[2, -np.inf], ub=[np.inf, 1]), 2, np.nan)
        return outcome(case, SimpleNamespace(status=2, certificate=proof), 1e-6)

    assert judge([-1, 1], [1, 0], [0, -1]) == "right"
    assert judge([-2, 2], [2, 0], [0, -2]) == "false"  # Its value is 2.
    assert judge([-1, 0.9], [1, 0], [0, -1]) == "false"  # The rows do not cancel.
    assert judge([-0.2, 0.6], [0.6, 0], [0, -0.2]) == "false"  # It is outside the dual cone.


def test_the_judge_wants_a_ray_that_stays_in_the_cone():
    def judge(ray, **changes):
        solution = SimpleNamespace(status=3, certificate=SimpleNamespace(ray=np.array(ray)))
        return outcome(Case(wedge(**changes), 3, np.nan), solution, 1e-6)

    assert judge([1, 1]) == judge([1, 2]) == "right"
    assert judge([1, 0.999]) == judge([2, 2]) == "false"
    assert judge([1, 1], ub=[np.inf, 5]) == judge([1, 1], P=np.eye(2)) == "false"


def outside_exponential(points, dual=False):
    p = {"b_cone": np.ravel(points), "second_order": ()}
    return conic.outside(p, np.ravel(points).astype(float), dual)


def test_the_judge_knows_the_exponential_cone_and_its_dual():
    """Each point of the boundary has a normal, which is on the boundary of the dual cone."""
    r = np.linspace(-8, 8, 33)
    points = 3 * np.c_[r, np.ones_like(r), np.exp(r)]
    normals = 0.5 * np.c_[-np.exp(r), (r - 1) * np.exp(r), np.ones_like(r)]
    for boundary, dual in (points, False), (normals, True):
        assert (outside_exponential(boundary * [1, 1, 1.001], dual) < 0).all()
        assert (outside_exponential(boundary * [1, 1, 0.999], dual) > 0).all()


def test_the_judge_knows_the_flat_faces_of_the_exponential_cone_and_its_dual():
    assert outside_exponential([[0, 0, 0], [-1, 0, 0], [0, 0, 1], [-1, 0, 1]]).max() < 1e-200
    assert outside_exponential([[1, 0, 1], [-1, -1, 1], [-1, 0, -1]]).min() > 0.5
    assert outside_exponential([[0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]], True).max() < 1e-200
    assert outside_exponential([[0, -1, 1], [1, 1, 1], [0, 1, -1], [-1, 0, 0]], True).min() > 0.5


@pytest.mark.slow
def test_a_row_that_the_scaling_makes_small_keeps_its_own_tolerance():
    """These programs are infeasible, but not if a share may be as far off as its exponent."""
    seeds = [1_000_000 + seed for seed in (73, 83, 105, 149)]
    found = messy_cones.sweep("geometric" + MIXED, seeds, "float32")
    assert not found["false"] and len(found["right"]) >= 2


@pytest.mark.slow
def test_the_steps_stay_feasible_beside_tips():
    """Some cones of two rows end on one side, where an error of the factor would grow as 1 / μ."""
    for seed in 35, 57, 107, 119:
        problem = jaxipm.Conic(**messy_cones.member("outliers", 1_000_000 + seed).problem)
        found = jaxipm.solve(problem, tol=2e-9, history=True)
        primal = found.history.residuals.primal[: found.nit + 1]
        assert found.success and (np.diff(primal) < 0).all()
