"""`vertex=True`, against combinatorial solvers, HiGHS, and ranks computed in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import check_each, check_optimality, complete, member
from problems import awkward, stacked
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import dijkstra

import jaxipm
from benchmarks import workloads

at_vertex = functools.partial(jaxipm.solve, vertex=True)


def is_vertex(problem, x):
    p = complete(problem)
    tight = abs(p["A_ub"] @ x - p["b_ub"]) <= 1e-11 * (1 + abs(p["A_ub"]) @ abs(x))
    B = np.r_[p["A_eq"], p["A_ub"][tight]][:, (x != p["lb"]) & (x != p["ub"])]
    return (np.linalg.matrix_rank(B) if B.size else 0) == B.shape[1]


def least_assignment(_, c):
    return c.reshape(6, 6)[linear_sum_assignment(c.reshape(6, 6))].sum()


def least_path(A, c):
    lengths = np.zeros((len(A), len(A)))
    lengths[A.argmax(axis=0), A.argmin(axis=0)] = c
    return dijkstra(lengths, indices=0)[-1]


@pytest.mark.parametrize(
    ("w", "least", "dtype", "tol"),
    [
        (workloads.matching(side=6), least_assignment, np.float64, 1e-11),
        pytest.param(workloads.grid(), least_path, np.float32, 1e-5, marks=pytest.mark.optimized),
    ],
    ids=["assignments", "paths"],
)
def test_tied_costs_give_integral_optima(w, least, dtype, tol):
    shared = jax.tree.map(lambda a: a.astype(dtype), w.shared)
    c = np.random.default_rng(0).integers(1, 4, (200, len(shared["lb"]))).astype(dtype)
    solve_each = jax.jit(jax.vmap(lambda c: at_vertex(jaxipm.LP(c, **shared))))
    found = solve_each(c)
    assert found.vertex.all()
    assert_allclose(found.x, found.x.round(), 0, tol)
    assert_array_equal((c * found.x.round()).sum(1), [least(shared["A_eq"], row) for row in c])
    assert not (found.z_lb * found.x).any()
    assert_array_equal(solve_each(c[::-1]).x[::-1].round(), found.x.round())


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((6, 4, 2), {}),
        pytest.param((3, 12, 0), {}, marks=pytest.mark.slow),
        pytest.param((6, 4, 2), {"batching": "whole"}, marks=pytest.mark.slow),
    ],
)
def test_awkward_problems_get_a_vertex_exactly_if_they_have_one(shape, options):
    rng = np.random.default_rng(0)
    problems = [awkward(rng, *shape) for _ in range(120)]
    found = jax.device_get(
        jax.jit(jax.vmap(lambda p: at_vertex(jaxipm.LP(**p), **options)))(stacked(problems))
    )
    check_each(problems, found)
    for i, p in enumerate(problems):
        one, free = member(found, i), np.isinf(p["lb"]) & np.isinf(p["ub"])
        rows = np.r_[p["A_eq"], p["A_ub"][np.isfinite(p["b_ub"])]][:, free]
        has_line = free.any() and np.linalg.matrix_rank(rows) < free.sum()
        assert one.vertex == (one.success and not has_line), i
        if one.success:
            check_optimality(p, one)
            assert is_vertex(p, one.x) == one.vertex


def tied(c, demand=1.5, **options):
    return at_vertex(jaxipm.LP(c, A_eq=np.ones((1, 3)), b_eq=[demand], ub=1.0), **options)


def test_derivatives_are_those_of_the_vertex():
    x, by_demand = jax.jit(lambda: jax.jvp(lambda d: tied(np.ones(3), d).x, (1.5,), (1.0,)))()
    assert sorted(x.tolist()) == [0, 0.5, 1]
    assert_allclose(by_demand, x == 0.5, atol=1e-12)


@pytest.mark.slow
def test_straight_through_has_the_vertex_and_the_smoothed_derivative():
    def through(c):
        return tied(c, smoothing=0.5, straight_through=True).x

    x, change = jax.jit(lambda c: jax.jvp(through, (c,), (jnp.eye(3)[0],)))(jnp.ones(3))
    assert sorted(x.tolist()) == [0, 0.5, 1]
    assert_allclose(change, np.array([-2, 1, 1]) / 12, 1e-6)  # The barrier's curvature is 4.


def test_a_qp_gets_exact_active_constraints():
    qp = jaxipm.QP(np.ones(3), [-0.9, -0.5, 1.0], A_ub=np.ones((1, 3)), b_ub=[1.0])
    found = at_vertex(qp)
    assert found.vertex and found.x[2] == 0 and not found.z_lb[:2].any()
    assert_allclose([*found.x[:2], *found.y_ub], [0.7, 0.3, -0.2], 1e-13)


def test_a_line_of_optima_keeps_the_ordinary_answer():
    lp = jaxipm.LP([1.0, 1.0], A_ub=[[-1.0, -1.0]], b_ub=[-1.0], lb=None)
    found, plain = at_vertex(lp), jaxipm.solve(lp)
    assert found.success and not found.vertex and plain.vertex is None
    assert_array_equal(found.x, plain.x)


def test_wrong_options():
    with pytest.raises(ValueError, match="straight_through"):
        tied(np.ones(3), smoothing=0.1)
    with pytest.raises(TypeError, match="vertex must be"):
        jaxipm.solve(jaxipm.LP([1.0]), vertex="yes")


def test_linprog_gives_a_vertex_unless_told_not_to():
    problem = {"c": [1, 1], "A_eq": [[1, 1]], "b_eq": [1]}
    assert sorted(jaxipm.linprog(**problem).x) == [0, 1]
    assert_allclose(jaxipm.linprog(**problem, options={"vertex": False}).x, 0.5)


def test_a_qp_at_a_kink_gets_its_digits_back(float32):
    found = at_vertex(jaxipm.QP(np.ones(3), [-1.0, -2.0, -3.0], ub=2.0))
    assert_allclose(found.x, [1, 2, 2], 1e-6)
