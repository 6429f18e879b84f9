"""Conic problems whose solutions are far from the sizes of their data, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import cone_workloads
from jaxipm import Conic, Status, solve
from jaxipm._core import polish
from jaxipm._solve.inputs import prepare

# The rows `t + 1`, `t - 1` and `2 x` say `x² <= t`.
PARABOLA = np.array([[0, -1.0], [0, -1], [-2, 0]]), np.array([1.0, -1, 0])
SIZES = 10.0 ** np.arange(-3, 10)
FALSE = Status.INFEASIBLE, Status.UNBOUNDED


def squares(A, b):
    """The least `t` with `x >= a`, the least `t - 2 a x`, and two problems without a solution."""
    cases = [([0, 1], a, np.inf) for a in SIZES] + [([-2 * a, 1], -np.inf, np.inf) for a in SIZES]
    cases += [([0, 1], 3, 4), ([1, -1], -np.inf, np.inf)]

    def solved(c, least, most, A):
        limits = {"lb": jnp.r_[least, -np.inf], "ub": jnp.r_[np.inf, most]}
        return solve(Conic(c, A_cone=A, b_cone=b, second_order=[3], **limits))

    return solved, [np.array(column, float) for column in zip(*cases, strict=True)]


@pytest.mark.parametrize("order", [[0, 1, 2], pytest.param([0, 2, 1], marks=pytest.mark.slow)])
def test_a_large_square_is_neither_infeasible_nor_unbounded(order):
    A, b = (a[order] for a in PARABOLA)
    solved, cases = squares(A, b)
    found = jax.jit(jax.vmap(lambda *case: solved(*case, A)))(*cases)
    assert found.success[:-2].all() and tuple(found.status[-2:]) == FALSE
    assert_allclose(found.x[:-2], np.tile(np.c_[SIZES, SIZES**2], (2, 1)), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_certificate_that_rests_on_cancellation_does_not_count(dtype):
    """A traced dense matrix hides which two rows cancel."""
    A, b = (a[[0, 2, 1]] for a in PARABOLA)
    solved, cases = squares(A, b)
    with jax.enable_x64(dtype == "float64"):
        found = jax.jit(jax.vmap(solved, (0, 0, 0, None)))(*cases, A)
    assert not np.isin(found.status[:-2], FALSE).any() and found.status[-2] == Status.INFEASIBLE


@pytest.mark.slow
def test_a_large_exponential_is_not_infeasible():
    def solved(least):
        rows = {"A_cone": [[-1, 0], [0, 0], [0, -1]], "b_cone": [0, 1, 0], "exponential": 1}
        return solve(Conic([0, 1], **rows, lb=jnp.r_[least, -np.inf]))

    least = np.array([-10, 0, 10, 20, 30, 50, 100, 800, 1e4])
    found = jax.jit(jax.vmap(solved))(least)
    assert found.success[:5].all() and not np.isin(found.status, FALSE).any()
    assert_allclose(found.fun[found.success], np.exp(least[found.success]), rtol=1e-8)


def capped_softmax(logits, **options):
    """No `p <= 1` is active, however near to 1 a `p` is."""
    n = len(logits)
    A = np.c_[np.kron(np.eye(n), [[0], [-1], [0]]), np.kron(np.eye(n), [[-1], [0], [0]])]
    cones = {"A_cone": A, "b_cone": np.tile([0, 0, 1], n), "exponential": n}
    rows = {"A_eq": np.repeat([[1, 0]], n, axis=1), "b_eq": [1]}
    bounds = {"lb": np.repeat([0, -np.inf], n), "ub": np.repeat([1, np.inf], n)}
    c = jnp.concatenate([logits, jnp.ones(n)])
    return solve(Conic(c, **cones, **rows, **bounds, maximize=True), **options).x[:n]


@pytest.mark.slow
def test_a_bound_that_is_close_but_not_active_changes_no_derivative():
    logits = np.array([[0, -a, -b] for a, b in itertools.product([2.0, 8, 12, 15], repeat=2)])
    found, expected = (
        jax.jit(jax.vmap(jax.jacfwd(f)))(logits) for f in (capped_softmax, jax.nn.softmax)
    )
    assert_allclose(found, expected, rtol=1e-4, atol=1e-12)


@pytest.mark.slow
def test_the_derivative_is_right_where_the_polish_fails(monkeypatch):
    monkeypatch.setattr(polish, "USEFUL", -1.0)  # No polished point counts.
    logits = 3 * np.random.default_rng(0).normal(size=(200, 4))

    def with_jacobian(f):
        return jax.jit(jax.vmap(lambda v: (f(v), jax.jacrev(f)(v))))(logits)

    (x, slope), (p, expected) = with_jacobian(capped_softmax), with_jacobian(jax.nn.softmax)
    assert 1e-9 < abs(x - p).max() < 1e-3
    assert_allclose(slope, expected, atol=1e-3)


def test_epigraph_variables_leave_the_factored_matrix():
    problem = Conic(**cone_workloads.kelly(batch=1).member(0))
    orders = []
    jax.eval_shape(lambda: orders.append(prepare(problem)[1].layout.kkt.order))
    assert orders == [10]
