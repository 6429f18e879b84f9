"""The derivatives of the point and its duals."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._core.job import Outcome, Plan, Unknowns, has_point
from jaxipm._derivatives.products import (
    cleaned,
    columns,
    curved,
    filled,
    finite,
    is_zero,
    rows,
    times,
)
from jaxipm._kkt.blocks import Block
from jaxipm._kkt.system import KKT
from jaxipm._types.problem import Problem, quadratic
from jaxipm._xla.context import rule

# Takes the arrays of a `Linearization`, and gives `dx` and `dy`.
LinearSolve = Callable[..., tuple[Array, Array]]


class Bounds(NamedTuple):
    """How the bounds act on a point: rigidly at a vertex, and as a barrier on the central path.

    Attributes:
        at_lower, at_upper: The variables that move with that bound.
        lower, upper: The barrier's curvature `z² / μ` at the other variables' bounds.
    """

    at_lower: Array
    at_upper: Array
    lower: Array
    upper: Array


def _bounds(u: Unknowns, mu: Array, active: Sequence[Array], fixed: Array) -> Bounds:
    positive = jnp.where(mu > 0, mu, jnp.inf)
    # A prohibitive cost makes the curvature so large that its derivatives would overflow.
    fixed |= (u.z_lb**2 + u.z_ub**2) / positive > jnp.finfo(mu.dtype).max ** 0.75
    lower, upper = (fixed | (a & (mu == 0)) for a in active)
    at_upper = upper & (~lower | (jnp.abs(u.z_ub) > jnp.abs(u.z_lb)))
    curvatures = (jnp.where(fixed | (mu == 0), 0, z) ** 2 / positive for z in (u.z_lb, u.z_ub))
    return Bounds(lower & ~at_upper, at_upper, *curvatures)


def _with_lane(tree: Any) -> Any:
    return jax.tree.map(lambda a: a[..., None], tree)


def _without_lane(tree: Any) -> Any:
    return jax.tree.map(lambda a: a[..., 0], tree)


def _linearized(
    plan: Plan, lp: Problem, u: Unknowns, mu: Array, active: Array, slack: Array
) -> tuple[Block, Array]:
    """The cone's block, and its mixed slack. The solver's own `slack` has the exact zeros."""
    s = finite(lp.b_ub) - times(lp.A_ub, u.x)
    s = jnp.pad(slack, (len(s) - len(slack), 0)) + (s - lax.stop_gradient(s))
    z = u.y_ub if lp.maximize else -u.y_ub
    return plan.cone.linearize(*_with_lane((s, z, mu, active)))


def _solved(
    solve: LinearSolve,
    plan: Plan,
    lp: Problem,
    D: Array,
    block: Block,
    f: Array,
    g: Array,
    outcome: Outcome,
    vertex: Array | None,
) -> tuple[Array, Array]:
    """`dx` and the mixed `dy` from the system of `Linearization`, differentiably."""
    keep, n, R = has_point(outcome.status), len(D), jnp.pad(block.R[:, 0], (len(lp.b_eq), 0))
    free, split = jnp.isfinite(jnp.concatenate([D, block.D[:, 0], R])) & keep, [n + len(block.D)]
    # Under `shard_map`, JAX cannot compute with shared data inside `invert`.
    P = jax.tree.map(lambda a: -a if lp.maximize else a, quadratic(lp))

    def apply(v: Array) -> Array:
        A = plan.layout.stack(*_with_lane((lp.A_eq, lp.A_ub)))
        hessian = None if P is None else plan.layout.hessian(_with_lane(P))
        kkt = KKT.of(A, D[:, None], R[:, None], hessian, block).without_infinities()
        dx, dy = jnp.split(jnp.where(free, v, 0)[:, None], split)
        return jnp.where(free, jnp.concatenate(kkt @ (dx, dy))[:, 0], 0)

    def invert(_: Any, v: Array) -> Array:
        held = (jnp.where(keep, a, jnp.inf) for a in (D, R))
        system = lp.A_eq, lp.A_ub, P, *held, *jnp.split(v, split)
        found = solve(*system, outcome.contact.typical, vertex, _without_lane(block))
        return finite(jnp.concatenate(found))

    # JAX cannot transpose a `pad` in float64 once the caller has left `enable_x64`.
    b = jnp.where(free, jnp.concatenate([f, jnp.zeros(len(block.D), f.dtype), g]), 0)
    v = jnp.where(free, lax.custom_linear_solve(apply, b, invert, symmetric=True), 0)
    return v[:n], v[split[0] :]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def attach(
    solve: LinearSolve, plan: Plan, lp: Problem, mu: Array | None, u: Unknowns, outcome: Outcome
) -> Unknowns:
    """`u`, with the derivatives of the point that satisfies the conditions for `lp` and `mu`."""
    return u


@functools.partial(attach.defjvp, symbolic_zeros=True)
@rule
def _attach_jvp(
    solve: LinearSolve, plan: Plan, primals: Any, tangents: Any
) -> tuple[Unknowns, Unknowns]:
    (lp, mu, _, outcome), (d, dmu, _, _) = primals, tangents
    u, keep = attach(solve, plan, *primals), has_point(outcome.status)
    sense, m_eq = -1 if lp.maximize else 1, len(u.y_eq)
    lp, contact, rate = cleaned(lp), outcome.contact, jnp.zeros((), u.x.dtype)
    level = rate if contact.mu is None else jnp.where(keep, finite(contact.mu), 0)
    if mu is not None:  # A traced μ may be 0.
        smooth = keep & (mu > 0)
        level = jnp.where(smooth, mu, level)
        rate = jnp.where(smooth, filled(dmu), 0) / jnp.where(smooth, mu, 1)
    active = contact.active or (jnp.zeros(len(u.y_ub), bool), contact.fixed, contact.fixed)
    k = _bounds(u, level, active[1:], contact.fixed)
    block, slack = _linearized(plan, lp, u, level, active[0], contact.slack)

    # First x follows its bounds. The system then gives the rest, without cancellation.
    dlb, dub, stiffness = filled(d.lb), filled(d.ub), k.lower + k.upper
    lower, upper = (part / jnp.where(stiffness > 0, stiffness, 1) for part in (k.lower, k.upper))
    # A product with zero would turn an overflow in reverse mode into a NaN.
    follow = jnp.where(stiffness > 0, lower * dlb + upper * dub, 0)
    follow = jnp.where(k.at_lower, dlb, jnp.where(k.at_upper, dub, follow))
    reduced = filled(d.c) + curved(d, u.x) - columns(d, jnp.concatenate([u.y_eq, u.y_ub]))
    g = jnp.concatenate([filled(d.b_eq), filled(d.b_ub)]) - rows(d, u.x)
    if not (is_zero(d.lb) and is_zero(d.ub)):
        g -= rows(lp, follow)
        reduced += curved(lp, follow)
    f = -sense * (reduced - (u.z_lb + u.z_ub) * rate)
    g = block.mix(g[:, None])[:, 0] - jnp.pad(slack[:, 0], (m_eq, 0)) * rate
    D = jnp.where(k.at_lower | k.at_upper, jnp.inf, stiffness)
    vertex = None if contact.active is None or plan.polish else level == 0
    rest, dy = _solved(solve, plan, lp, D, block, f, g, outcome, vertex)

    # An active bound takes up the change of its reduced cost, and a barrier resists the move.
    dy = -sense * block.unmix(dy[:, None])[:, 0]
    reduced += curved(lp, rest) - columns(lp, dy)
    dz_lb = u.z_lb * rate - sense * k.lower * (rest + upper * (dub - dlb))
    dz_ub = u.z_ub * rate - sense * k.upper * (rest + lower * (dlb - dub))
    dz_lb = jnp.where(k.at_lower, reduced, jnp.where(k.at_upper, 0, dz_lb))
    dz_ub = jnp.where(k.at_upper, reduced, jnp.where(k.at_lower, 0, dz_ub))
    tangent = Unknowns(follow + rest, dy[m_eq:], dy[:m_eq], dz_lb, dz_ub)
    return u, jax.tree.map(lambda t: jnp.where(keep, t, 0), tangent)
