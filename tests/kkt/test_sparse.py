"""The sparse back end against the dense one and HiGHS."""

import re
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_trees_close, check, check_each, check_optimality
from problems import awkward, regular, stacked

from benchmarks import sparse_problems, workloads
from jaxipm import LP, Sparse, solve
from jaxipm._kkt.augmented import Augmented
from jaxipm._kkt.system import KKT
from jaxipm._linalg import ordering, symbolic
from jaxipm._linalg.gram import Gram
from jaxipm._linalg.matrix import SparseMatrix
from jaxipm._solve.inputs import prepare
from jaxipm._xla import fusion

MATRICES = "A_ub", "A_eq"


def layout(problem, backend="auto"):
    return prepare(LP(**problem), backend)[1].layout


@pytest.mark.parametrize("sizes", [(20, 8, 5), (8, 24, 2)], ids=["by rows", "by columns"])
def test_back_ends_agree_on_values_and_gradients(sizes):
    rng = np.random.default_rng(sizes)
    p = regular(rng, *sizes, density=0.3)
    p |= {name: Sparse.from_matrix(p[name]) for name in MATRICES}
    batch = jax.tree.map(lambda a: a * rng.uniform(0.99, 1.01, (10, *a.shape)), p)
    weights = rng.normal(size=sizes[0])

    def run(backend):
        def loss(p):
            solution = solve(LP(**p), backend=backend, tol=1e-10)
            return solution.fun + weights @ solution.x, solution

        return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(batch)

    sparse, dense = run("sparse"), run("dense")
    check_each([jax.tree.map(lambda a, i=i: a[i], batch) for i in range(10)], sparse[1])
    assert sparse[1].success.all() and sparse[0]["A_eq"].values.any()
    assert_trees_close(sparse, dense, 1e-6)


def test_awkward_problems_with_stored_zeros():
    rng = np.random.default_rng(1)
    problems = [awkward(rng, 8, 4, 3) for _ in range(150)]
    solutions = jax.vmap(lambda p: solve(LP(**p), backend="sparse"))(stacked(problems))
    check_each(problems, solutions)


def test_the_back_end_follows_the_matrix():
    grid, knapsack = workloads.grid(batch=1, side=20), workloads.knapsack(batch=1)
    grid, knapsack = grid.member(0), knapsack.member(0)
    assert layout(grid).pattern is not None and layout(grid, "dense").pattern is None
    assert layout(knapsack).pattern is None and layout(knapsack, "sparse").pattern is not None
    assert layout(knapsack | {"A_ub": sp.csr_array(knapsack["A_ub"])}).pattern is None


def with_dense_columns(rows=1000):
    """L1 regression on three features: `X w + over - under = y`."""
    rng, eye = np.random.default_rng(2), sp.eye_array(rows)
    X = rng.normal(size=(rows, 3))
    A, y = sp.hstack([X, eye, -eye], format="csr"), X.sum(1) + rng.laplace(size=rows)
    c = np.r_[np.zeros(3), np.ones(2 * rows)]
    return dict(c=c, A_eq=A, b_eq=y, lb=np.where(c, 0, -np.inf))


def test_dense_columns_do_not_fill_the_factor():
    p = with_dense_columns()
    assert layout(p).kkt.entries() < 3 * p["A_eq"].nnz
    solution = solve(LP(**p))
    check(p, solution)
    check_optimality(p, solution)


@pytest.mark.optimized
@pytest.mark.parametrize(("lanes", "accelerator"), [(1, False), (3, False), (2, True)])
def test_the_augmented_factor_solves_its_system(lanes, accelerator):
    """By panels, by the schedule alone, and by levels with a dense tail."""
    rng, (m, n) = np.random.default_rng(4), (400, 500) if lanes == 1 else (60, 80)
    blocks = [sp.random_array((m // 4, n // 4), density=16 / m, rng=rng) for _ in range(4)]
    A = Sparse.from_matrix(sp.block_diag(blocks))
    kkt = Augmented(A._pattern)
    D, R, f, g = (rng.uniform(0.1, 1, (k, lanes)) for k in (n, m, n, m))
    assert lanes > 1 or symbolic.analyse(kkt, "single").panels is not None
    with fusion.accelerator(accelerator):
        dx, dy = jax.jit(
            lambda values, D, R: kkt.factor(
                KKT(SparseMatrix.of(values, A._pattern), D, R, None), 1.0
            ).solve(f, g)
        )(A.values[:, None], D, R)
    A = np.asarray(A.todense())
    np.testing.assert_allclose(D * dx + A.T @ dy, f, atol=1e-10)
    np.testing.assert_allclose(A @ dx - R * dy, g, atol=1e-10)


@pytest.mark.parametrize("smoothing", [None, 0.1])
@pytest.mark.slow
def test_derivatives_through_the_augmented_system_are_the_dense_ones(smoothing):
    p = with_dense_columns(rows=60)
    assert isinstance(layout(p).kkt, Augmented)

    def jacobian(backend):
        def weights(y):
            return solve(LP(**p | {"b_eq": y}), backend=backend, smoothing=smoothing).x[:3]

        return jax.jit(jax.jacrev(weights))(p["b_eq"])

    expected = jacobian("dense")
    assert abs(expected).max() > 0.01
    np.testing.assert_allclose(jacobian("auto"), expected, atol=1e-6)


@pytest.mark.parametrize("batching", ["blocks", "whole"])
@pytest.mark.slow
def test_a_deep_chain(batching):
    p = sparse_problems.battery(3000)
    solution = solve(LP(**p), batching=batching)
    check(p, solution)
    check_optimality(p, solution)


def test_a_chain_is_made_shallow_for_accelerators():
    graph = Gram(layout(sparse_problems.battery(3000)).pattern)
    assert symbolic.analyse(graph, "whole").levels.max() <= np.log2(3000)


def test_the_program_does_not_grow_with_the_depth():
    def operations(steps):
        lp = LP(**sparse_problems.battery(steps))
        return jax.jit(solve).lower(lp).as_text().count("stablehlo.")

    assert operations(3000) <= 1.05 * operations(300)


@pytest.mark.parametrize("backend", ["auto", "dense"])
def test_a_factor_that_cannot_fit_is_refused_before_it_is_allocated(backend, monkeypatch):
    """A random pattern has no good order. The machine is made to seem small."""
    monkeypatch.setattr(ordering, "memory", lambda: 1e7)
    A = sp.random_array((3000, 9000), density=1.5e-3, rng=np.random.default_rng(3))
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError) as raised:
            solve(LP(np.ones(9000), A_eq=A, b_eq=np.ones(3000)), backend=backend)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    sizes = re.search(r"[\d,]+ x [\d,]+ .* at least (\S+) GB.* has (\S+) GB", str(raised.value))
    assert sizes and float(sizes[1]) >= float(sizes[2])
    assert peak < 8 * 3000**2
