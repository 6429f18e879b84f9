"""`smoothing` and `straight_through`: the point that they return, and training through it."""

import os

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_trees_close, highs
from problems import edited, infeasible, regular, unbounded

import jaxipm
from benchmarks.workloads import WORKLOADS

MU = 0.3


def instance(seed):
    return regular(np.random.default_rng(seed))


def solve(p, smoothing, **options):
    return jaxipm.solve(jaxipm.LP(**p), smoothing=smoothing, **options)


def point(s):
    return s.x, s.y_ub, s.y_eq, s.z_lb, s.z_ub


def along(p, f, seed=0):
    """`f(p)` and its derivative in a random direction."""
    rng = np.random.default_rng(seed)
    return jax.jvp(f, (p,), (jax.tree.map(lambda a: rng.normal(size=np.shape(a)), p),))


def simplex():
    """Minimize `x[1]` over the simplex. Fixed variables and idle rows fill the common shape."""
    p = jax.tree.map(np.zeros_like, instance(0))
    three = np.s_[:3]
    changes = dict(c=(1, 1), A_eq=((0, three), 1), b_eq=(0, 1), ub=(three, np.inf))
    return edited(p, b_ub=(..., np.inf), **changes)


@pytest.mark.parametrize("mu", [1e-6, 1e-4, 1e-2, 1.0, 100.0])
def test_closed_form_of_the_point_and_its_derivative_by_mu(mu):
    root = np.sqrt(1 + 2 * mu + 9 * mu**2)
    x, dx = (1 + 3 * mu - root) / 2, (3 - (1 + 9 * mu) / root) / 2
    ours, slope = jax.jvp(lambda mu: solve(simplex(), mu).x[:3], (mu,), (1.0,))
    assert_allclose(ours, [(1 - x) / 2, x, (1 - x) / 2], rtol=0, atol=1e-6)
    assert_allclose(slope, [-dx / 2, dx, -dx / 2], rtol=0, atol=1e-6)
    assert abs(jax.grad(lambda mu: solve(simplex(), mu).fun)(mu) - dx) < 1e-6


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("seed", range(3))
def test_the_point_is_central_in_the_objectives_units(seed, scale):
    p = instance(seed)
    p, mu = p | {"c": scale * p["c"]}, scale * MU
    s = jax.device_get(solve(p, mu))
    assert s.success and max(jax.tree.leaves(s.residuals)) <= 1e-8
    assert_allclose(p["A_eq"] @ s.x, p["b_eq"], atol=1e-7)
    duals = mu / (p["A_ub"] @ s.x - p["b_ub"]), mu / (s.x - p["lb"]), mu / (s.x - p["ub"])
    assert_allclose(np.r_[s.y_ub, s.z_lb, s.z_ub], np.concatenate(duals), 1e-6)
    combined = p["A_ub"].T @ s.y_ub + p["A_eq"].T @ s.y_eq + s.z_lb + s.z_ub
    assert_allclose(combined, p["c"], atol=1e-6 * scale)
    assert_allclose(s.fun, p["c"] @ s.x + p["offset"])


def test_residuals_measure_the_distance_to_the_path():
    early = [solve(instance(0), MU, max_iter=k) for k in (1, 2, 3)]
    assert [int(s.status) for s in early] == [jaxipm.Status.ITERATION_LIMIT] * 3
    errors = [max(jax.tree.leaves(s.residuals)) for s in early]
    assert errors[0] > errors[1] > errors[2] > 1e-8


def test_zero_smoothing_gives_the_vertex():
    p = instance(0)
    x, dx = along(p, lambda p: solve(p, 0.0).x)
    assert_allclose(x, highs(p).x, atol=1e-6)
    assert_allclose(dx, along(p, lambda p: solve(p, None).x)[1], atol=1e-4)


@pytest.mark.parametrize("mu", [-1.0, np.nan, np.inf])
def test_bad_smoothing_raises_or_when_traced_is_invalid_data(mu):
    with pytest.raises(ValueError, match="smoothing"):
        solve(instance(0), mu)
    s, ds = jax.jvp(lambda mu: solve(instance(0), mu), (mu,), (1.0,))
    assert s.status == jaxipm.Status.INVALID_DATA
    assert_array_equal(np.concatenate([*point(s), *point(ds)]), 0)


def test_fixed_variables_and_redundant_rows_leave_the_path_alone():
    """Fixing a variable at its central value, or repeating an equality, moves nothing."""
    p = edited(instance(0), A_eq=(1, 0), b_eq=(1, 0))
    x, dx = jax.jvp(lambda c: solve(p | {"c": c}, MU).x, (p["c"],), (np.ones(6),))
    twice = edited(p, A_eq=(1, 2 * p["A_eq"][0]), b_eq=(1, 2 * p["b_eq"][0]))
    again = jax.jvp(lambda c: solve(twice | {"c": c}, MU).x, (p["c"],), (np.ones(6),))
    assert_trees_close(again, (x, dx), 1e-6)

    fixed = edited(p, lb=(3, x[3]), ub=(3, x[3]))
    y, dy = jax.jvp(lambda c: solve(fixed | {"c": c}, MU).x, (p["c"],), (np.ones(6),))
    assert_allclose(y, x, atol=1e-6)
    assert dy[3] == 0 != dx[3] and np.isfinite(dy).all()


@pytest.mark.parametrize("seed", range(10))
def test_without_a_strict_interior_x_is_central_in_what_is_left(seed):
    """An equality stated as two inequalities gives the `x` of the equality itself."""
    p = instance(seed)
    equality = edited(p, b_ub=(np.s_[:2], np.inf))
    p = edited(equality, A_eq=(1, 0), b_eq=(1, 0))
    p["A_ub"][:2] = np.outer([1, -1], equality["A_eq"][1])
    p["b_ub"][:2] = np.multiply([1, -1], equality["b_eq"][1])
    equality["c"] = p["c"] = (
        p["c"] - instance(seed)["A_ub"][:2].T @ solve(instance(seed), MU).y_ub[:2]
    )
    (s, ds), (r, dr) = (
        jax.jvp(lambda c, q=q: solve(q | {"c": c}, MU), (p["c"],), (np.ones(6),))
        for q in (p, equality)
    )
    assert r.success and s.status in (jaxipm.Status.OPTIMAL, jaxipm.Status.NUMERICAL_ERROR)
    assert_trees_close((s.x, ds.x), (r.x, dr.x), 1e-4)
    assert np.isfinite(np.concatenate([*point(s), *point(ds)])).all()


@pytest.mark.parametrize("seed", range(3))
def test_straight_through_is_the_vertex_with_the_smoothed_derivative(seed):
    p, r = instance(seed), highs(instance(seed))
    s, ds = along(p, lambda p: solve(p, MU, straight_through=True))
    assert s.success
    assert_trees_close(point(s), point(r), 1e-6)
    assert_trees_close(point(ds), point(along(p, lambda p: solve(p, MU))[1]), 1e-6)
    assert_allclose([s.fun, ds.fun], along(p, lambda p: solve(p, None).fun), atol=1e-6)


@pytest.mark.parametrize(("spoil", "status"), [(infeasible, 2), (unbounded, 3)])
def test_straight_through_without_a_solution(spoil, status):
    s, ds = along(spoil(instance(0)), lambda p: solve(p, MU, straight_through=True))
    assert s.status == status
    assert_array_equal(np.r_[*point(s), *point(ds), ds.fun], 0)


def gradients_on(name, members, smoothings):
    """The gradient by `c` of a random linear function of `x`, for each smoothing and member."""
    w = WORKLOADS[name]().head(members)
    weights = np.random.default_rng(0).normal(size=w.batched["c"].shape)

    def score(c, own, weights, mu):
        return weights @ solve(w.shared | own | {"c": c}, mu).x

    gradient = jax.jit(jax.vmap(jax.grad(score), (0, 0, 0, None)))
    return np.array([gradient(w.batched["c"], w.batched, weights, mu) for mu in smoothings], float)


# Each workload compiles twice. Name others to check them too: WORKLOADS="dense battery" pytest …
@pytest.mark.parametrize("name", os.environ.get("WORKLOADS", "grid").split())
@pytest.mark.slow
def test_float32_gradients_are_finite_and_point_the_same_way(name):
    smoothings = [1e-4, 1e-3, 1e-2, 1e-1, 1.0]
    double = gradients_on(name, 64, smoothings)
    with jax.enable_x64(False):
        single = gradients_on(name, 64, smoothings)
    assert np.isfinite(double).all() and np.isfinite(single).all()
    a, b = (g[2:] / np.linalg.norm(g[2:], axis=-1, keepdims=True) for g in (single, double))
    assert (np.median((a * b).sum(-1), axis=1) >= 0.99).all()


@pytest.mark.slow
def test_long_float32_training_with_infeasible_members(float32):
    """Learn costs from decisions while annealing. One member in twenty cannot meet its demand."""
    rng, steps, batch, n = np.random.default_rng(0), 2000, 20, 4
    optimizer, truth = optax.adam(0.01), rng.normal(size=(3, n))
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(weights, state, features, demands, observed, mu):
        def decide(c, demand):
            return solve(dict(c=c, A_eq=np.ones((1, n)), b_eq=demand[None], ub=1.0), mu)

        def loss(weights):
            s = jax.vmap(decide)(features @ weights, demands)
            return (s.success[:, None] * (s.x - observed) ** 2).mean(), s.status

        (value, status), gradient = jax.value_and_grad(loss, has_aux=True)(weights)
        updates, state = optimizer.update(gradient, state)
        return weights + updates, state, value, status

    weights = jnp.zeros((3, n))
    state, values = optimizer.init(weights), []
    for mu in np.geomspace(1, 1e-2, steps):
        features, impossible = rng.normal(size=(batch, 3)), rng.permutation(batch) == 0
        demands = rng.uniform(0.5, n - 0.5, batch) + n * impossible
        observed = np.clip(demands[:, None] - (features @ truth).argsort().argsort(), 0, 1)
        weights, state, value, status = step(weights, state, features, demands, observed, mu)
        assert_array_equal(status == jaxipm.Status.INFEASIBLE, impossible)
        values.append(value)
    assert step._cache_size() == 1 and weights.dtype == np.float32
    assert np.isfinite(values).all() and np.isfinite(weights).all()
    assert np.mean(values[-100:]) < np.mean(values[:10]) / 10


@pytest.mark.optimized
@pytest.mark.slow
def test_float32_with_free_variables_finds_float64s_point():
    m, rng = 30, np.random.default_rng(0)
    X = np.c_[np.ones(m), np.linspace(-1, 1, m)]
    Y, A = X @ [1, 2] + rng.normal(size=(32, m)), np.c_[X, np.eye(m), -np.eye(m)]
    c, lb = np.r_[0, 0, np.ones(2 * m)], np.r_[-np.inf, -np.inf, np.zeros(2 * m)]

    def fit(y, mu):
        return jaxipm.solve(jaxipm.LP(c, A_eq=A, b_eq=y, lb=lb), smoothing=mu)

    fits, mus = jax.jit(jax.vmap(fit)), np.resize([1, 0.1, 0.01], len(Y))
    double = fits(Y, mus)
    with jax.enable_x64(False):
        single = fits(Y, mus)
    assert double.success.all() and np.asarray(single.success).all()
    np.testing.assert_allclose(single.x, double.x, atol=1e-3)


@pytest.mark.slow
def test_annealed_to_zero_the_derivatives_are_the_vertex(float32):
    """A transport problem, which is degenerate, with ties among its costs."""
    A = np.vstack([np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))])
    costs = np.random.default_rng(0).uniform(1, 10, (64, 6)).round(1)

    def solved(c, demand, mu):
        b = demand * jnp.array([45, 55, 20, 30, 50])
        solution = jaxipm.solve(jaxipm.LP(c, A_eq=A, b_eq=b), smoothing=mu)
        return (solution.fun, solution.x), solution.x

    jacobians = jax.jit(jax.vmap(jax.jacrev(solved, (0, 1), has_aux=True), (0, None, None)))
    ((value_by_c, _), (x_by_c, x_by_demand)), x = jacobians(costs, 1.0, 0.0)
    assert_allclose(value_by_c, x, atol=1e-4)
    assert_allclose(x_by_c, 0, atol=1e-4)
    assert_allclose(x_by_demand @ A.T, x @ A.T, rtol=1e-3)
