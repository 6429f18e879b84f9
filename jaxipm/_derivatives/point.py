"""The derivatives of the point and its duals."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._core.cones.interface import Cone
from jaxipm._core.cones.product import Product
from jaxipm._core.job import Outcome, Unknowns, has_point
from jaxipm._derivatives.cones import Curvature, Flat
from jaxipm._derivatives.products import cleaned, columns, curved, filled, finite, is_zero, rows
from jaxipm._types.problem import Problem, quadratic
from jaxipm._xla.context import rule

# Takes the arrays of a `Linearization`, and gives `dx` and `dy`.
LinearSolve = Callable[..., tuple[Array, Array]]


class Contact(NamedTuple):
    """How the inequalities act on a point: rigidly at a vertex, and as springs on the path.

    Attributes:
        at_lower, at_upper: The variables that move with that bound.
        lower, upper: The stiffness `z² / μ` of the other variables' bounds.
        active: The rows of `A_ub` that act at all.
        slack: Their slacks.
        give: Their inverse stiffness, `μ / y²`.
        rigid: Whether the point is a vertex.
    """

    at_lower: Array
    at_upper: Array
    lower: Array
    upper: Array
    active: Array
    slack: Array
    give: Array
    rigid: Array


def _at_vertex(u: Unknowns, fixed: Array, outcome: Outcome) -> Contact:
    assert outcome.active is not None
    active_rows, *active_bounds = outcome.active
    lower, upper = (a | fixed if len(a) else fixed for a in active_bounds)
    at_upper = upper & (~lower | (jnp.abs(u.z_ub) > jnp.abs(u.z_lb)))
    none, tight = jnp.zeros_like(u.x), jnp.zeros_like(u.y_ub)
    bounds = lower & ~at_upper, at_upper, none, none
    return Contact(*bounds, active_rows, tight, tight, jnp.ones((), bool))


def _on_path(u: Unknowns, fixed: Array, mu: Array) -> Contact:
    # A prohibitive cost makes a spring so stiff that its derivatives would overflow.
    fixed |= (u.z_lb**2 + u.z_ub**2) / mu > jnp.finfo(mu.dtype).max ** 0.75
    lower, upper = (jnp.where(fixed, 0, z) ** 2 / mu for z in (u.z_lb, u.z_ub))
    active = u.y_ub**2 / mu > jnp.finfo(mu.dtype).tiny ** 0.75  # Then no derivative overflows.
    slack = mu / jnp.abs(jnp.where(active, u.y_ub, 1))
    at_upper = fixed & (jnp.abs(u.z_ub) > jnp.abs(u.z_lb))
    bounds = fixed & ~at_upper, at_upper, lower, upper
    return Contact(*bounds, active, slack, slack * slack / mu, jnp.zeros((), bool))


def _solved(
    solve: LinearSolve,
    lp: Problem,
    k: Contact,
    cones: Curvature | Flat,
    outcome: Outcome,
    f: Array,
    g: Array,
) -> tuple[Array, Array]:
    """`dx` and `dy` from the system of `Linearization`, differentiably."""
    n, m_eq, keep = len(f), len(lp.b_eq), has_point(outcome.status)
    sense = -1 if lp.maximize else 1
    D = jnp.where(k.at_lower | k.at_upper, jnp.inf, k.lower + k.upper)
    D, R = cones.diagonals(D, jnp.pad(jnp.where(k.active, k.give, jnp.inf), (m_eq, 0)))
    free, split = jnp.concatenate([jnp.isfinite(D), jnp.isfinite(R)]) & keep, [len(D)]
    diagonal = jnp.where(free, jnp.concatenate([D, -R]), 0)

    def apply(v: Array) -> Array:
        v = jnp.where(free, v, 0)
        dx, dy = cones.solution(*jnp.split(v, split))
        image = cones.right_hand_side(sense * curved(lp, dx) + columns(lp, dy), rows(lp, dx))
        return jnp.where(free, diagonal * v + image + cones.coupled(n, v), 0)

    # Under `shard_map`, JAX cannot compute with shared data inside `invert`.
    P = jax.tree.map(lambda a: sense * a, quadratic(lp))

    def invert(_: Any, v: Array) -> Array:
        held = (jnp.where(keep, a, jnp.inf) for a in (D, R))
        vertex = None
        if outcome.active is not None and P is None and cones.blocks is None:
            vertex = k.rigid
        system = lp.A_eq, lp.A_ub, P, *held, *jnp.split(v, split)
        return finite(jnp.concatenate(solve(*system, outcome.typical, vertex, cones.blocks)))

    b = jnp.where(free, cones.right_hand_side(f, g), 0)
    v = lax.custom_linear_solve(apply, b, invert, symmetric=True)
    return cones.solution(*jnp.split(jnp.where(free, v, 0), split))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def attach(
    solve: LinearSolve, cone: Cone, lp: Problem, mu: Array | None, u: Unknowns, outcome: Outcome
) -> Unknowns:
    """`u`, with the derivatives of the point that satisfies the conditions for `lp` and `mu`."""
    return u


@functools.partial(attach.defjvp, symbolic_zeros=True)
@rule
def _attach_jvp(
    solve: LinearSolve, cone: Cone, primals: Any, tangents: Any
) -> tuple[Unknowns, Unknowns]:
    (lp, mu, _, outcome), (d, dmu, _, _) = primals, tangents
    u, keep = attach(solve, cone, *primals), has_point(outcome.status)
    sense, m_eq = -1 if lp.maximize else 1, len(u.y_eq)
    fixed = outcome.fixed
    lp = cleaned(lp)
    cones = Curvature(cone, lp, u, mu, outcome) if isinstance(cone, Product) else Flat()
    if mu is None:
        k, rate = _at_vertex(u, fixed, outcome), jnp.zeros((), u.x.dtype)
    else:
        smooth = keep & (mu > 0)
        mu = jnp.where(smooth, mu, 1)
        k, rate = _on_path(u, fixed, mu), jnp.where(smooth, filled(dmu), 0) / mu
        if outcome.active is not None:  # A traced μ may be 0.
            k = jax.tree.map(functools.partial(jnp.where, smooth), k, _at_vertex(u, fixed, outcome))

    # First x follows its bounds. The system then gives the rest, without cancellation.
    dlb, dub, stiffness = filled(d.lb), filled(d.ub), k.lower + k.upper
    lower, upper = (part / jnp.where(stiffness > 0, stiffness, 1) for part in (k.lower, k.upper))
    # A product with zero would turn an overflow in reverse mode into a NaN.
    follow = jnp.where(stiffness > 0, lower * dlb + upper * dub, 0)
    follow = jnp.where(k.at_lower, dlb, jnp.where(k.at_upper, dub, follow))
    reduced = filled(d.c) + curved(d, u.x) - columns(d, jnp.concatenate([u.y_eq, u.y_ub]))
    g = jnp.concatenate([filled(d.b_eq), filled(d.b_ub) - cones.slack(k.slack) * rate])
    g -= rows(d, u.x)
    if not (is_zero(d.lb) and is_zero(d.ub)):
        g -= rows(lp, follow)
        reduced += curved(lp, follow)
    f = -sense * (reduced - (u.z_lb + u.z_ub) * rate)
    rest, dy = _solved(solve, lp, k, cones, outcome, f, g)

    # A rigid bound takes up the change of its reduced cost, and a spring is stretched.
    dy *= -sense
    reduced += curved(lp, rest) - columns(lp, dy)
    dz_lb = u.z_lb * rate - sense * k.lower * (rest + upper * (dub - dlb))
    dz_ub = u.z_ub * rate - sense * k.upper * (rest + lower * (dlb - dub))
    dz_lb = jnp.where(k.at_lower, reduced, jnp.where(k.at_upper, 0, dz_lb))
    dz_ub = jnp.where(k.at_upper, reduced, jnp.where(k.at_lower, 0, dz_ub))
    tangent = Unknowns(follow + rest, dy[m_eq:], dy[:m_eq], dz_lb, dz_ub)
    return u, jax.tree.map(lambda t: jnp.where(keep, t, 0), tangent)
