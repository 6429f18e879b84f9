"""Every kind of cone, from its interface alone, at random points and near the boundary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxipm._core.cones.exponential import Exponential
from jaxipm._core.cones.orthant import Orthant
from jaxipm._core.cones.second_order import SecondOrder

LANES, MU = 60, 0.3
CONES = {
    "orthant": Orthant(),
    "second-order": SecondOrder((4, 4), (1, 3)),
    "second-order of several sizes": SecondOrder((3, 1, 5, 2), (2, 0, 1, 1)),
    "exponential": Exponential(2),
    "sheared exponential": Exponential(2).scaled(jnp.array([[1.0], [4], [32], [0.5], [1], [4]])),
}
pytestmark = pytest.mark.parametrize("K", CONES.values(), ids=CONES)
at_every_depth = pytest.mark.parametrize("depth", [1, 1e-3, 1e-6])


def owner(K):
    return K.owner if len(K.owner) else np.arange(4)  # The orthant takes any number of rows.


def degree(K):
    return K.degree + len(owner(K)) - len(K.owner)


def random(K, seed):
    return jnp.asarray(np.random.default_rng(seed).normal(size=(len(owner(K)), LANES)))


def inside(K, depth, dual=False, seed=0):
    v = random(K, seed + dual)
    return K.project(v, dual) + depth * (K.gradient(K.unit(v)) if dual else K.unit(v))


def holds(K, v, dual=False, tol=0.0):
    return (abs(K.project(v, dual) - v) <= tol).all(0)


def matrix(function, size):
    """That of a linear function, for each lane."""
    units = jnp.broadcast_to(jnp.eye(size)[..., None], (size, size, LANES))
    return np.transpose(jax.vmap(function)(units), (2, 1, 0))


def times(M, v):
    return np.einsum("lij,jl->il", M, v)


def hessian(K, s):
    return matrix(lambda ds: -jax.jvp(K.gradient, (s,), (ds,))[1], len(s))


def parts(block, size):
    """`T` and `U` from their entries."""
    top, found = size - block.structure.rows, []
    for pattern, entries in zip(block.structure[:2], block.entries(), strict=True):
        M = np.zeros((LANES, size, size if not found else pattern.shape[1]))
        M[:, top + pattern.rows, (0 if found else top) + pattern.cols] = np.transpose(entries)
        found.append(M)
    return found[0] + np.diag(np.arange(size) < top), found[1]


def assert_near(found, expected, tol):
    """Relative to the largest entry of each lane."""
    axes = (1, 2) if np.ndim(expected) == 3 else 0
    size = np.max(np.abs(expected), axes, keepdims=True)
    assert_allclose(found / size, expected / size, rtol=0, atol=tol)


def dual_scaling(W, size):
    """The matrix `W`, which is the adjoint of `unscale`."""
    weights = np.transpose(W.inner(*[jnp.ones((size, LANES))] * 2))
    return matrix(W.unscale, size).mT / weights[..., None]


def near_the_path(K, depth):
    """A pair whose scaled difference from the central path is of the order of 1."""
    s = inside(K, depth)
    W = K.scaling(s, MU * K.gradient(s))
    dz = random(K, 5) * abs(W.lam).max(0)
    length = 0.8 / np.maximum(np.max(W.inverse_steps(dz, dz)[1], axis=0), 1)
    return s, times(np.linalg.inv(dual_scaling(W, len(s))), W.lam + length * dz)


def test_its_rows_are_the_users_turned_and_stretched(K):
    M = K.coordinates.toarray()
    assert len(M) == len(K.owner) and np.linalg.matrix_rank(M) == M.shape[1] if len(M) else True
    assert_array_equal(np.diag(np.diag(M.T @ M)) != 0, np.eye(M.shape[1]))


@at_every_depth
def test_the_barrier_is_homogeneous_and_convex(K, depth):
    s = inside(K, depth)
    z, H = K.gradient(s), hessian(K, s)
    assert holds(K, s).all() and holds(K, z, dual=True, tol=1e-9 * abs(z).max(0)).all()
    assert_allclose((s * z).sum(0), degree(K), rtol=1e-7)
    assert_near(K.gradient(4 * s), z / 4, 1e-12)
    assert_near(H, H.mT, 1e-8)
    assert_near(times(H, s), z, 1e-13 / depth**1.2)
    assert (np.linalg.eigvalsh(H)[:, 0] > -1e-8 * abs(H).max((1, 2))).all()


@pytest.mark.parametrize("dual", [False, True])
def test_the_projection_is_in_the_cone_and_nearly_the_nearest(K, dual):
    v = random(K, 2)
    p = K.project(v, dual)
    assert holds(K, p, dual, 1e-14).all() and not holds(K, v, dual).all()
    for seed in range(0, 40, 2):
        assert ((p * inside(K, 0, not dual, seed)).sum(0) > -1e-14).all()
        other = K.project(p + 0.3 * random(K, seed), dual)
        assert (np.linalg.norm(p - v, axis=0) <= 4 * np.linalg.norm(other - v, axis=0)).all()


def test_the_factors_that_it_allows_keep_the_barrier(K):
    wishes = np.round(8 * random(K, 3))
    logs = K.equilibrate(jnp.where(random(K, 4) > 1, np.inf, wishes))
    assert_array_equal(logs, np.round(logs))
    logs = K.equilibrate(wishes)
    assert_array_equal(K.equilibrate(logs), logs)
    factors, s = 2.0**logs, inside(K, 0.1)
    assert_near(factors * K.scaled(factors).gradient(factors * s), K.gradient(s), 1e-12)


@at_every_depth
def test_the_scaling_takes_both_sides_to_one_point(K, depth):
    s, z = near_the_path(K, depth)
    W = K.scaling(s, z)
    to_dual, tol = dual_scaling(W, len(s)), 1e-13 / depth**1.5
    assert_near(W.unscale(W.lam), s, tol)
    assert_near(times(to_dual, z), W.lam + 0 * z, tol)
    assert_near(times(to_dual, K.gradient(s)), W.inverse, tol)
    assert_allclose(W.inner(W.lam, W.inverse).sum(0), degree(K), rtol=tol)


@at_every_depth
def test_the_block_is_that_of_the_scaling(K, depth):
    s, z = near_the_path(K, depth)
    W, size, v = K.scaling(s, z), len(s), random(K, 6)
    (T, U), block, tol = parts(W.block, size), W.block, 1e-13 / depth**1.5
    assert_near(matrix(block.mix, size), T, 1e-14)
    assert_near(matrix(block.unmix, size), T.mT, 1e-14)
    assert_near(block.unmix(W.v), z, tol)
    assert_near(W.rhs(v), block.mix(W.unscale(v)), tol)
    e = -times(U.mT, v) / block.D
    assert_near(W.scale_dual(v, e), times(dual_scaling(W, size), block.unmix(v)), tol)
    assert_near(W.rhs(W.scale_dual(v, e)), block.R * v - times(U, e), tol)


@at_every_depth
def test_the_correction_is_the_barriers_third_derivative(K, depth):
    s = inside(K, max(depth, 1e-3))
    W, a, b = K.scaling(s, MU * K.gradient(s)), random(K, 7), random(K, 8)

    def second(s):
        return jax.jvp(K.gradient, (s,), (W.unscale(a),))[1]

    third = jax.jvp(second, (s,), (W.unscale(b),))[1]
    assert_near(W.correction(a, b), times(dual_scaling(W, len(s)), MU * third / 2), 1e-7)


@at_every_depth
@pytest.mark.parametrize("dual", [False, True])
def test_a_step_stays_inside_and_nearly_meets_the_boundary(K, depth, dual):
    s, z = near_the_path(K, depth)
    W = K.scaling(s, z)
    d = 10 * random(K, 9) * abs(W.lam).max(0)
    length = 1 / np.maximum(np.max(W.inverse_steps(d, d)[dual], axis=0), 1e-3)
    change = times(np.linalg.inv(dual_scaling(W, len(s))), d) if dual else W.unscale(d)
    start = z if dual else s
    assert holds(K, start + 0.999 * length * change, dual).all()
    assert holds(K, start + 1.5 * length * change, dual)[length < 1e3].mean() < 0.1


def complementary(K, v):
    """A pair on the face that `v` suggests, and its active rows."""
    s, z, active = K.project(v, False), K.project(-v, True), v < 0
    for _ in range(20):
        s, z = K.complementary(s + K.project(v, False) / 8, z + K.project(-v, True) / 8, active)
    return s, z, active


def test_a_complementary_pair_is_one_and_stays(K):
    s, z, active = complementary(K, random(K, 10))
    assert holds(K, s, tol=1e-13).all() and holds(K, z, dual=True, tol=1e-13).all()
    assert_allclose((s * z).sum(0), 0, atol=1e-14 * (abs(s) * abs(z)).max().clip(1))
    assert (s == 0).any() and (z == 0).any()
    assert_allclose(K.complementary(s, z, active), (s, z), atol=1e-12)


@at_every_depth
def test_the_linearization_on_the_path_is_the_barriers_hessian(K, depth):
    s, mu = inside(K, depth), jnp.full(1, MU)
    block, slack = K.linearize(s, mu * K.gradient(s), mu, s < 0)
    (T, U), tol = parts(block, len(s)), 1e-12 / depth
    assert_near(slack, block.mix(s), tol)
    mixed = (
        np.eye(len(s)) * np.transpose(block.R)[:, None] + U / np.transpose(block.D)[:, None] @ U.mT
    )
    assert_near(T.mT @ np.linalg.inv(mixed) @ T, MU * hessian(K, s), max(tol, 1e-15 / depth**2))


def test_the_linearization_at_a_solution_is_tangent_to_the_complementary_pairs(K):
    (s, z, active), change = complementary(K, random(K, 10)), random(K, 11)
    block, _ = K.linearize(s, z, jnp.zeros(1), active)
    T, U = parts(block, len(s))
    R, D = (np.transpose(a) for a in (block.R, block.D))
    # These are the equations `T ds = U e - R v`, `Uᵀv = D e` and `ds - Tᵀv = change`.
    free = np.isfinite(np.c_[R, D])
    system = np.block([[T @ T.mT, -U], [-U.mT, 0 * U.mT @ U]]) * free[:, None] * free[..., None]
    system += np.eye(free.shape[1]) * np.where(free, np.c_[R, -D], 1)[:, None]
    rhs = np.c_[-times(T, change).T, 0 * U[:, 0]] * free
    dz = times(T.mT, times(np.linalg.pinv(system), rhs.T)[: len(s)])
    moved = np.array([s + 1e-6 * (change + dz), z + 1e-6 * dz])
    error = abs(np.array(K.complementary(*moved, active)) - moved).max((0, 1))
    # At a kink, opposite moves of the pair do not have opposite effects.
    pair, smooth = np.array([s, z]), np.linalg.cond(T + np.eye(len(s)) * np.isinf(R)[:, None]) < 1e6
    for seed in range(12, 20, 2):
        move = 1e-6 * np.array([random(K, seed), random(K, seed + 1)])
        both = sum(np.array(K.complementary(*pair + m, active)) for m in (move, -move))
        smooth &= abs(both - 2 * pair).max((0, 1)) < 1e-9
    assert smooth.mean() > 0.3 and error[smooth].max() < 1e-9
