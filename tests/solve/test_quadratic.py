"""Quadratic programs, against closed forms, the optimality conditions and finite differences."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from oracle import check_optimality, check_ray, member
from problems import regular, stacked

from benchmarks import file_solvers, messy
from jaxipm import QP, Sparse, Status, methods, solve


def problem(seed=0, rank=3, density=1.0, **sizes):
    rng = np.random.default_rng(seed)
    p = regular(rng, density=density, **sizes)
    F = rng.normal(size=(len(p["c"]), rank)) * (rng.random((len(p["c"]), rank)) < density)
    return p | {"P": F @ F.T}


def check(p, solution, tol=1e-6):
    """The solution of a convex QP also solves the LP whose costs are the gradient there."""
    assert solution.success
    P, x = p["P"].todense() if isinstance(p["P"], Sparse) else p["P"], np.asarray(solution.x, float)
    Px = P * x if P.ndim == 1 else (P @ x + P.T @ x) / 2
    linear = {name: a for name, a in p.items() if name != "P"}
    linear |= {"c": p["c"] + Px, "offset": p.get("offset", 0) - x @ Px / 2}
    check_optimality(linear, solution, tol)


def on_simplex(v):
    levels = (np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, len(v) + 1)
    return np.maximum(v - levels.max(), 0)


KINDS = {
    "dense, with equalities": lambda: problem(),
    "dense, without": lambda: problem(m_eq=0),
    "one at a time": lambda: problem(n=40, m_ub=10, m_eq=0),
    "diagonal": lambda: problem() | {"P": np.arange(6.0)},
    "sparse": lambda: (p := problem(n=30, density=0.15)) | {"P": Sparse.from_matrix(p["P"])},
    "not symmetric": lambda: (
        (p := problem()) | {"P": 2 * np.triu(p["P"]) - np.diag(p["P"].diagonal())}
    ),
    "zero": lambda: problem(rank=0),
    "maximized": lambda: (p := problem()) | {"P": -p["P"], "c": -p["c"], "maximize": True},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_kind_of_hessian(kind):
    p = KINDS[kind]()
    check(p, solve(QP(**p)))


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("m_eq", "dtype", "batching"),
    [(2, "float64", "blocks"), (0, "float32", "blocks"), (2, "float64", "whole")],
)
@pytest.mark.slow
def test_a_batch_with_a_hessian_each(m_eq, dtype, batching):
    problems = [problem(seed, m_eq=m_eq) for seed in range(12)]
    batch = {name: a.astype(dtype) for name, a in stacked(problems).items()}
    solutions = jax.jit(jax.vmap(lambda p: solve(QP(**p), batching=batching)))(batch)
    for i in range(12):
        check(member(batch, i), member(solutions, i), 1e-6 if dtype == "float64" else 1e-3)


def test_projection_on_a_simplex_and_its_jacobian():
    def project(v):
        return solve(QP(np.eye(5), -v, A_eq=np.ones((1, 5)), b_eq=[1.0]), tol=1e-11).x

    v = np.array([0.6, -0.4, 0.5, 0.3, -1.0])
    inside = (on_simplex(v) > 0).astype(float)
    expected = np.diag(inside) - np.outer(inside, inside) / inside.sum()
    x, forward, backward = jax.jit(
        lambda v: (project(v), jax.jacfwd(project)(v), jax.jacrev(project)(v))
    )(v)
    np.testing.assert_allclose(x, on_simplex(v), atol=1e-9)
    np.testing.assert_allclose(forward, expected, atol=1e-8)
    np.testing.assert_allclose(backward, expected, atol=1e-8)


def test_ridge_regression_to_second_order():
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(8, 3)), rng.normal(size=8)

    def ours(weight):
        solution = solve(QP(X.T @ X + weight * np.eye(3), -X.T @ y, lb=None))
        return jnp.append(solution.x, solution.fun)

    def closed_form(weight):
        w = jnp.linalg.solve(X.T @ X + weight * np.eye(3), X.T @ y)
        return jnp.append(w, -y @ X @ w / 2)

    found, expected = (
        jax.jit(lambda w, f=f: (f(w), jax.jacfwd(f)(w), jax.hessian(f)(w)))(0.7)
        for f in (ours, closed_form)
    )
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "smoothing"),
    [("maximized", None), ("sparse", None), ("diagonal", 0.1), ("dense, without", 0.1)],
)
@pytest.mark.slow
def test_derivatives_with_respect_to_every_field(kind, smoothing):
    p, rng = KINDS[kind](), np.random.default_rng(2)
    maximize = p.pop("maximize", False)
    if kind == "sparse":  # Changing the entries of a singular P would make it indefinite.
        p["P"] = Sparse.from_matrix(np.asarray(p["P"].todense()) + np.eye(30))

    def outputs(p):
        s = solve(QP(**p, maximize=maximize), smoothing=smoothing, tol=1e-11)
        return jnp.concatenate([s.x, s.y_ub, s.y_eq, s.z_lb, s.z_ub, s.fun[None]])

    direction = jax.tree.map(
        lambda a: rng.normal(size=np.shape(a)) * np.where(np.isfinite(a), a, 0), p
    )
    with_slope = jax.jit(lambda p: jax.jvp(outputs, (p,), (direction,)))
    (ahead, _), (_, slope), (behind, _) = (
        with_slope(jax.tree.map(lambda a, d, h=h: a + h * d, p, direction))
        for h in (1e-5, 0, -1e-5)
    )
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, atol=2e-4, rtol=1e-4)


@pytest.mark.slow
def test_warm_start_history_and_a_classical_method():
    p = problem()
    first = solve(QP(**p), history=True)
    np.testing.assert_allclose(first.history.fun[first.nit], first.fun, rtol=1e-7)
    moved = p | {"c": 1.001 * p["c"]}
    warm = solve(QP(**moved), start=first)
    check(moved, warm)
    assert warm.nit < first.nit
    check(p, solve(QP(**p), method=methods.PathFollowing()))
    with pytest.raises(ValueError, match="ShortStep is for LPs alone"):
        solve(QP(**p), method=methods.ShortStep())


def test_a_ray_must_not_curve():
    P, c = np.array([[1.0, -1], [-1, 1]]), np.array([-1.0, -1])
    endless, bounded = solve(QP(P, c)), solve(QP(P + 1e-6 * np.eye(2), c))
    assert endless.status == Status.UNBOUNDED
    check_ray(dict(c=c, A_eq=P, b_eq=[0, 0]), endless.certificate)
    assert bounded.success and bounded.fun == pytest.approx(-1e6)


def test_convexity():
    saddle = np.array([[1.0, 2], [2, 1]])
    for P in saddle, sp.csr_array(saddle), np.array([1e6, -1]), np.array([[0.0, 1], [1, 0]]):
        with pytest.raises(ValueError, match="not convex"):
            solve(QP(P, [0.0, 0.0], ub=1))
    with pytest.raises(ValueError, match="not concave"):
        solve(QP(np.ones(2), [0.0, 0.0], maximize=True))
    traced = jax.vmap(lambda P: solve(QP(P, [0.0, 0.0], ub=1)).status)
    assert traced(np.stack([saddle, -np.eye(2), np.eye(2), np.nan * saddle])).tolist() == [
        5,
        5,
        0,
        5,
    ]


def test_a_covariance_that_is_indefinite_by_rounding():
    rng = np.random.default_rng(3)
    P = np.cov(rng.normal(size=(12, 5))).round(6)
    assert np.linalg.eigvalsh(P)[0] < -1e-7
    p = dict(P=P, c=-rng.uniform(0, 0.1, 12), A_eq=np.ones((1, 12)), b_eq=np.ones(1))
    check(p, solve(QP(**p)))


solve_each = jax.jit(jax.vmap(messy.solve))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", messy.QUADRATIC)
def test_messy_data_has_no_false_status(name, dtype):
    truth, double = messy.members(name, 80), dtype == "float64"
    found = solve_each({k: a.astype(dtype) for k, a in truth.problem.items()})
    outcomes = messy.outcomes(truth, found.status, found.fun, 1e-6 if double else 1e-3)
    assert not outcomes["false"].any()
    assert outcomes["right"].mean() >= (0.95 if double else 0.6)


def test_small_problems_of_maros_and_meszaros(data, subtests):
    with open(data / "maros-meszaros" / "optima.csv") as table:
        small = [row for row in csv.DictReader(table) if int(row["columns"]) <= 15]
    assert small
    for row in small:
        with subtests.test(row["name"]):
            qp, _ = file_solvers.read(data / "maros-meszaros" / f"{row['name']}.mat")
            value = solve(qp).raise_for_status().fun
            assert value == pytest.approx(float(row["optimum"]), rel=1e-6, abs=1e-6)


@pytest.mark.slow
def test_large_multipliers_do_not_hide_a_ray(float32):
    """The gain along this ray is 0.008, beside multipliers of 20,000."""
    case = messy.QUADRATIC["endless, quadratic"](np.random.default_rng(1_001_622))
    assert messy.solve(case.problem).status in (Status.UNBOUNDED, Status.NUMERICAL_ERROR)


@pytest.mark.slow
def test_an_iteration_limit_does_not_skip_the_check_for_a_ray(float32):
    """In float32 the gain along this ray passes for rounding, so an early iterate looks optimal."""
    qp = QP(**messy.QUADRATIC["endless, quadratic"](np.random.default_rng(1_000_976)).problem)
    for max_iter in range(4, 9):
        assert not solve(qp, precision="float32", max_iter=max_iter).success


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_rounding_of_a_steep_objective_hides_no_ray(dtype):
    """All the data is exact, and each objective falls by 1 along its ray."""
    rng, count = np.random.default_rng(0), 2000
    rays = rng.integers(-2, 3, (count, 5))

    def across_the_ray(rows):
        M = rng.integers(-3, 4, (count, rows, 5))
        return np.concatenate([-M @ rays[..., None], M], axis=2)

    B, A, c = across_the_ray(4), across_the_ray(2), across_the_ray(1)[:, 0] - np.eye(6)[0]
    P = 2.0 ** rng.integers(0, 30, (count, 1, 1)) * (B.mT @ B)
    b = 2.0 ** rng.integers(0, 20, (count, 1)) * rng.integers(-5, 6, (count, 2))
    statuses = jax.vmap(lambda P, c, A, b: solve(QP(P=P, c=c, A_eq=A, b_eq=b, lb=-np.inf)).status)
    found = statuses(*(a.astype(dtype) for a in (P, c, A, b)))
    assert not np.isin(found, [Status.OPTIMAL, Status.INFEASIBLE]).any()
    assert (found == Status.UNBOUNDED).mean() > 0.5
