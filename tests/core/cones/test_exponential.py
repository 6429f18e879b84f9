"""Exponential cones, against the softmax and the barrier's own optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxipm import Conic, Sparse, solve

N = 8
SIZES = np.geomspace(0.1, 50, 5000)[:, None]
LOGITS = SIZES * np.random.default_rng(0).normal(size=(len(SIZES), N))
MODEST = LOGITS[:3000:75]


def entropic(logits, **options):
    """The variables are `p` and `t`, and `(t, p, 1)` in the cone says `t <= -p log p`."""
    A = np.c_[np.kron(np.eye(N), [[0], [-1], [0]]), np.kron(np.eye(N), [[-1], [0], [0]])]
    cones = {"A_cone": A, "b_cone": np.tile([0, 0, 1], N), "exponential": N}
    total = {"A_eq": np.repeat([[1, 0]], N, axis=1), "b_eq": [1]}
    c = jnp.concatenate([logits, jnp.ones(N)])
    return solve(Conic(c, **cones, **total, lb=None, maximize=True), **options)


@pytest.mark.optimized
def test_no_softmax_jams_at_the_boundary():
    solution = jax.jit(jax.vmap(entropic))(LOGITS)
    assert solution.success.all() and solution.nit.max() < 20
    assert_allclose(solution.x[:, :N], jax.nn.softmax(LOGITS), rtol=0, atol=1e-10)
    assert_allclose(solution.fun, jax.nn.logsumexp(LOGITS, axis=1), rtol=1e-10)


def smoothed_softmax(logits, mu):
    """With `t` eliminated, the barrier leaves `logit - log p + mu / p` the same for every `p`."""

    def newton(_, unknowns):
        log_p, level = unknowns
        p = jnp.exp(log_p)
        errors, slopes = logits - log_p + mu / p - level, 1 + mu / p
        rise = (p.sum() - 1 + p @ (errors / slopes)) / (p @ (1 / slopes))
        return log_p + (errors - rise) / slopes, level + rise

    start = jnp.log(jax.nn.softmax(logits) + mu), 0.0
    return jnp.exp(jax.lax.fori_loop(0, 30, newton, start)[0])


@pytest.mark.slow
@pytest.mark.parametrize("mu", [None, 0.01])
def test_second_derivatives(mu):
    def second(f):
        return jax.jit(jax.vmap(jax.hessian(lambda v: (f(v) ** 3).sum())))(MODEST)

    expected = jax.nn.softmax if mu is None else lambda v: smoothed_softmax(v, mu)
    assert_allclose(second(lambda v: entropic(v, smoothing=mu).x[:N]), second(expected), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, atol",
    [
        ({"backend": "dense"}, 1e-9),
        ({"precision": "float32"}, 1e-3),
        ({"smoothing": 0.1, "straight_through": True}, 1e-9),
    ],
    ids=str,
)
def test_options(options, atol):
    solution = jax.jit(jax.vmap(lambda v: entropic(v, **options)))(LOGITS[::50])
    assert solution.success.all()
    assert_allclose(solution.x[:, :N], jax.nn.softmax(LOGITS[::50]), rtol=0, atol=atol)


@pytest.mark.slow
def test_an_exported_warm_start_saves_iterations():
    start = jax.jit(jax.vmap(entropic))(MODEST)
    moved = MODEST + 1e-3 * MODEST[::-1]
    program = jax.export.export(jax.jit(jax.vmap(lambda v, start: entropic(v, start=start))))
    warm = jax.export.deserialize(program(moved, start).serialize()).call(moved, start)
    assert_allclose(warm.x[:, :N], jax.nn.softmax(moved), atol=1e-9)
    assert warm.nit.mean() < 0.8 * start.nit.mean()


@pytest.mark.slow
@pytest.mark.parametrize("held", [np.asarray, Sparse.from_matrix], ids=["dense", "sparse"])
def test_terms_that_vanish_do_not_spoil_the_steps(held):
    """The least `log Σ exp(G x + logs)`, with a variable for each row of a cone.

    Four pairs of terms balance each other, and two more terms vanish as their `x` runs off.
    """
    G, logs = np.r_[np.eye(6), -np.eye(6)[:4]], np.random.default_rng(0).normal(0, 2, (300, 10))
    x, (t,), rows = np.split(np.eye(37), [6, 7])
    u, v, w = rows[0::3], rows[1::3], rows[2::3]
    A_eq = held(np.r_[u - G @ x + t, v, [w.sum(0)]])
    cones = {"A_cone": held(-rows), "b_cone": np.zeros(30), "exponential": 10}

    def least(logs):
        return solve(Conic(t, A_eq=A_eq, b_eq=jnp.r_[logs, np.ones(11)], **cones, lb=None))

    found = jax.vmap(least)(logs)
    assert found.success.all() and found.nit.max() < 20
    expected = np.log(2 * np.exp((logs[:, :4] + logs[:, 6:]) / 2).sum(1))
    assert_allclose(found.fun, expected, rtol=1e-7)
