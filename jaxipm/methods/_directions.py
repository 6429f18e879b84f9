"""The two directions that serve every classical method, and what is measured along them.

Both solve `s dz + w ds = target - s z` with the linear equations. They differ only in the weights:
`w = z` is the primal-dual Newton direction, and `w = μ / s` is Newton's for the primal barrier.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.newton import Newton
from jaxipm._core.vectors import Pairs, Point, Residual
from jaxipm._xla.context import entry
from jaxipm._xla.lanes import widen

# The theorems are about exact directions, so these are solved more sharply than a status needs.
PASSES = 2  # The proximal terms leave an error of √eps, and a second pass squares it.
SHARPER = 1e-3  # The refinement's accuracy, as a fraction of the tolerance and of μ.

Number = Array | float


def pairs(form: Form) -> Array:
    """The `n` of the formulas: the number of complementary pairs, and at least 1."""
    return jnp.maximum(form.pairs, 1)


@entry
def mean_product(form: Form, state: State) -> Array:
    """`μ = s·z / n`, shape `(lanes,)`. It is 1 for a problem without inequalities.

    Example:
        >>> from jaxipm import stepping
        >>> form = stepping.prepare(jaxipm.LP([1.0, 2.0]))
        >>> stepping.mean_product(form, stepping.positive_start(form)).tolist()
        [1.0]
    """
    return jnp.where(form.pairs > 0, state.complementarity / pairs(form), 1)


def norm(form: Form, v: Pairs) -> Array:
    """The Euclidean norm over the inequalities that count."""
    return jnp.sqrt(form.masked(v * v).sum())


def proximity(form: Form, point: Point, mu: Array) -> Array:
    """`‖s z / μ - 1‖`: the distance from the central path's point at `μ`."""
    return norm(form, point.s * point.z / mu - 1)


def with_proximity(form: Form, state: State) -> State:
    """`state`, with its proximity at its own `μ` as the progress measure."""
    distance = proximity(form, state.point, mean_product(form, state))
    return state.replace(progress={"proximity": distance})


def decrement(form: Form, point: Point, d: Point) -> Array:
    """`‖ds / s‖`: the length of `d` in the barrier's local norm."""
    return norm(form, d.s / point.s)


def in_user_units(form: Form, value: Array) -> Array:
    """A gap or a `μ` of the scaled problem, in the units of the user's objective."""
    return form.scales.primal * form.scales.dual * value


@entry
def longest_steps(point: Point, d: Point) -> tuple[Array, Array]:
    """The primal and the dual length at which a step along `d` meets the boundary, or `inf`.

    Example:
        >>> from jaxipm import stepping
        >>> point = stepping.positive_start(stepping.prepare(jaxipm.LP([1.0]))).point
        >>> [length.tolist() for length in stepping.longest_steps(point, -4 * point)]
        [[0.25], [0.25]]
    """

    def fall(v: Array, dv: Array) -> Array:
        return jnp.where(dv < 0, -dv / v, 0)

    return 1 / point.s.map(fall, d.s).max(), 1 / point.z.map(fall, d.z).max()


def direction(form: Form, state: State, w: Pairs, mu: Number, r: Residual, k: Pairs) -> Point:
    """The `d` that removes `r` and has `s dz + w ds = k`. The products `s w` are near `mu`."""
    p, mu = state.point, jnp.atleast_1d(jnp.asarray(mu, form.c.dtype))
    regularization = float(jnp.finfo(mu.dtype).eps) ** 0.5 * mu
    sharp = form.replace(tol=SHARPER * form.tol)
    newton = Newton(sharp, dataclasses.replace(p, z=w), regularization, regularization)
    linear = form.replace(
        objective=form.objective.replace(c=0 * form.c), b=0 * form.b, h=0 * form.h
    )

    def improve(count: int, d: Point) -> Point:
        rest = r + linear.residual(d)
        aim = form.masked((k - p.s * d.z - w * d.s) / (p.s * w))
        more, goal = newton.solve(rest, aim), state.replace(residual=rest, gap=SHARPER * mu)
        more, _ = newton.refine(
            functools.partial(jax.tree.map, jnp.add), more, more, rest, aim, goal
        )
        return widen(d + newton.direction(more, rest, aim), form.lanes)

    return lax.fori_loop(0, PASSES, improve, widen(p.map(jnp.zeros_like), form.lanes))


@entry
def newton_direction(form: Form, state: State, target: Number, removed: Number = 1.0) -> Point:
    """The primal-dual Newton direction toward the point with `s z = target`.

    Args:
        form: The problem.
        state: An iterate with positive `s` and `z`.
        target: A number, or one per lane.
        removed: The fraction of the residuals that a full step removes.

    Example:
        >>> from jaxipm import stepping
        >>> form = stepping.prepare(jaxipm.LP([1.0]))
        >>> d = stepping.newton_direction(form, stepping.positive_start(form), 0.25)
        >>> d.x.round(6).tolist()
        [[-0.75]]
    """
    p, mu = state.point, mean_product(form, state)
    return direction(form, state, p.z, mu, removed * state.residual, target - p.s * p.z)


@entry
def barrier_direction(form: Form, state: State, mu: Number, removed: Number = 1.0) -> Point:
    """Newton's direction for the primal barrier `c·x - μ Σ log s`.

    Its `x` and `s` do not depend on the duals of `state`, and `‖ds / s‖` is the Newton decrement.
    Its `y` and `z` lead to the dual estimate.

    Args:
        form: The problem.
        state: An iterate with positive `s`.
        mu: A positive number, or one per lane.
        removed: The fraction of the residuals that a full step removes.

    Example:
        >>> from jaxipm import stepping
        >>> form = stepping.prepare(jaxipm.LP([1.0]))
        >>> d = stepping.barrier_direction(form, stepping.positive_start(form), 0.8)
        >>> d.x.round(6).tolist()
        [[-0.25]]
    """
    p, r = state.point, removed * state.residual
    return direction(form, state, form.masked(mu / p.s), mu, r, mu - p.s * p.z)


@entry
def barrier_parts(form: Form, state: State) -> tuple[Array, Array]:
    """The centering and the affine part of the barrier direction, each of shape `(n, lanes)`.

    For every `μ`, `barrier_direction(form, state, μ).x` is `centering + affine / μ`. The first is
    Newton's direction toward the analytic centre. The second is steepest descent in the norm
    `‖ds / s‖`.

    Example:
        >>> from jaxipm import stepping
        >>> form = stepping.prepare(jaxipm.LP([3.0]), scale=False)
        >>> parts = stepping.barrier_parts(form, stepping.positive_start(form))
        >>> [part.round(6).tolist() for part in parts]
        [[[1.0]], [[-3.0]]]
    """
    p, r, w = state.point, state.residual, form.masked(1 / state.point.s)
    primal = dataclasses.replace(r, dual=0 * r.dual)
    centering = direction(form, state, w, 1.0, primal, form.masked(1.0))
    return centering.x, direction(form, state, w, 1.0, r - primal, -p.s * p.z).x
