"""Large dense QPs and conic problems are planned and factored without an index for each entry."""

import tracemalloc

import jax
import numpy as np
import pytest

from jaxipm import QP, Conic, Sparse, solve


def quadratic(P):
    return QP(P, P[0], A_eq=P[:2], b_eq=P[0, :2])


def quadratic_with_a_sparse_row(P):
    return QP(P, P[0], A_eq=Sparse(P[0, :2], [0, 0], [0, 1], (1, len(P))), b_eq=P[0, :1])


def conic(A):
    return Conic(A[0], A_cone=A, b_cone=A[1], second_order=[len(A)])


def conic_with_a_sparse_row(A):
    row = Sparse(A[0, :2], [0, 0], [0, 1], (1, len(A)))
    return conic(A).replace(A_ub=row, b_ub=A[0, :1])


def quadratic_conic(A):
    return conic(A).replace(P=A, A_eq=A[:1], b_eq=A[0, :1])


KINDS = [quadratic, quadratic_with_a_sparse_row, conic, conic_with_a_sparse_row, quadratic_conic]


def square(n):
    return jax.ShapeDtypeStruct((n, n), "float64")


@pytest.mark.parametrize("problem", KINDS)
def test_a_problem_that_cannot_fit_is_refused_before_any_index_is_made(problem):
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match="factoring this problem's"):
            jax.eval_shape(lambda M: solve(problem(M)).x, square(300_000))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1e9


@pytest.mark.parametrize("problem", [quadratic, quadratic_conic])
def test_the_program_is_smaller_than_the_matrix(problem):
    program = jax.jit(lambda M: solve(problem(M)).x).lower(square(2000)).as_text()
    assert len(program) < 2000**2


def test_a_large_dense_qp_and_its_derivative_solve_the_conditions_of_its_active_set():
    rng, n, m = np.random.default_rng(0), 120, 10
    F, A, G = rng.normal(size=(n, n - 20)), rng.normal(size=(m, n)), rng.normal(size=(m, n))
    P, b, c, dc = F @ F.T, A @ rng.uniform(0, 1, n), *(30 * rng.normal(size=(2, 3, n)))
    qp = QP(P, c[0], A_eq=A, b_eq=b, A_ub=G, b_ub=np.ones(m), ub=1.0)

    def with_slope(c, dc):
        return jax.jvp(
            lambda c: (lambda s: (s.x, s))(solve(qp.replace(c=c))), [c], [dc], has_aux=True
        )

    _, slopes, found = jax.device_get(jax.jit(jax.vmap(with_slope))(c, dc))
    assert found.success.all()
    for i, x in enumerate(found.x):
        free, tight = (x > 1e-9) & (x < 1 - 1e-9), G @ x > 1 - 1e-9
        rows = np.r_[A, G[tight], np.eye(n)[~free]]
        K = np.block([[P, rows.T], [rows, np.zeros((len(rows),) * 2)]])
        limits = np.r_[b, np.ones(tight.sum()), x[~free].round()]
        exact, slope = np.linalg.solve(K, np.c_[np.r_[-c[i], limits], np.r_[-dc[i], 0 * limits]]).T
        signs = np.r_[np.ones(tight.sum()), 2 * x[~free].round() - 1]
        assert (signs * exact[n + m :] > 0).all()
        np.testing.assert_allclose(x, exact[:n], atol=1e-9)
        np.testing.assert_allclose(slopes[i], slope[:n], atol=1e-7)
