"""Each kind of problem and its gradient, on every core and with XLA's optimizations.

This is a script that needs only jaxipm, so that `.ci/each_jax.py` can run it on any JAX.
"""

import faulthandler
import warnings

import jax
import numpy as np

import jaxipm
from jaxipm._xla import cores

rng = np.random.default_rng(0)


def check(function, data, *expected):
    results = jax.jit(function)(data.astype(np.float32))
    for found, wanted in zip(results, expected, strict=True):
        assert len(found.devices()) == jax.device_count() > 1
        np.testing.assert_allclose(found, wanted, atol=1e-4)


def linear():
    """The cheapest of three goods gets the most that it may, and the next one the rest."""

    def cost(c):
        return jaxipm.solve(jaxipm.LP(c, A_eq=[[1, 1, 1]], b_eq=[1], ub=0.75)).fun

    order = rng.permuted(np.tile([0, 1, 2], (256, 1)), axis=1)
    check(jax.vmap(jax.value_and_grad(cost)), order + 1, 1.25, np.array([0.75, 0.25, 0])[order])


def conic():
    """`c @ x` is least on the unit ball at `-c / |c|`. The cores do not divide this batch."""

    def first(c):
        ball = {"A_cone": -np.eye(4, 3, -1), "b_cone": np.eye(4)[0], "second_order": [4]}
        return jaxipm.solve(jaxipm.Conic(c, lb=None, **ball)).x[0]

    c = rng.uniform(1, 2, (257, 3))
    length = np.linalg.norm(c, axis=1, keepdims=True)
    u = c / length
    check(jax.vmap(jax.value_and_grad(first)), c, -u[:, 0], (u[:, :1] * u - [1, 0, 0]) / length)


def quadratic():
    """A projection on the orthant, under the caller's own `shard_map`, with `grad` around that."""

    def project(points):
        return jax.vmap(lambda p: jaxipm.solve(jaxipm.QP(np.ones(3), -p)).x)(points)

    def slopes_and_values(points):
        mesh, spec = jax.sharding.Mesh(jax.devices(), "batch"), jax.P("batch")
        x, back = jax.vjp(jax.shard_map(project, mesh=mesh, in_specs=spec, out_specs=spec), points)
        return *back(jax.numpy.ones_like(x)), x

    shape = 4 * jax.device_count(), 3
    points = rng.uniform(1, 2, shape) * rng.choice([-1, 1], shape)
    check(slopes_and_values, points, points > 0, points.clip(0))


if __name__ == "__main__":
    faulthandler.enable()  # A crash in the compiler then says which case it was.
    warnings.filterwarnings("error", category=FutureWarning, module="jaxipm")
    jaxipm.use_all_cores(max(cores._available(), 2))
    linear()
    conic()
    quadratic()
    print(f"The smoke test passes with JAX {jax.__version__} on {jax.device_count()} cores.")
