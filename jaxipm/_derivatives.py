"""Derivatives of a solution, from its optimality conditions.

With `σ = 1` for a minimization and `-1` for a maximization, and `μ = 0` at a vertex:

    c = A_ubᵀ y_ub + A_eqᵀ y_eq + z_lb + z_ub,        A_eq x = b_eq,
    y_ub (A_ub x - b_ub) = z_lb (x - lb) = z_ub (x - ub) = σ μ.

The rules here are ordinary JAX code for one member, so they can be batched, transposed and
differentiated again. Only their linear solve runs in blocks.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxipm._core.block import Outcome, Unknowns, has_point
from jaxipm._core.tangent import Linearization
from jaxipm._linalg.matrix import einsum
from jaxipm._problem import LP
from jaxipm._sharding import on_mesh
from jaxipm._solution import Status
from jaxipm._sparse import Sparse

LinearSolve = Callable[[Linearization], tuple[Array, Array]]


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent.values if isinstance(tangent, Sparse) else tangent, SymbolicZero)


def _filled(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if _is_zero(tangent) else tangent


def _times(A: Any, x: Array) -> Array:
    if _is_zero(A):
        return jnp.zeros(A.shape[0], x.dtype)
    return A @ x if isinstance(A, Sparse) else einsum("ij,j->i", A, x)


def _transposed_times(A: Any, y: Array) -> Array:
    if _is_zero(A):
        return jnp.zeros(A.shape[1], y.dtype)
    if isinstance(A, Sparse):
        return jax.ops.segment_sum(A.values * y[A.rows], A.cols, A.shape[1])
    return einsum("ij,i->j", A, y)


def _rows(lp: LP, x: Array) -> Array:
    """`[A_eq; A_ub] x`."""
    return jnp.concatenate([_times(lp.A_eq, x), _times(lp.A_ub, x)])


def _columns(lp: LP, y: Array) -> Array:
    """`[A_eq; A_ub]ᵀ y`."""
    m_eq = lp.A_eq.shape[0]
    return _transposed_times(lp.A_eq, y[:m_eq]) + _transposed_times(lp.A_ub, y[m_eq:])


def _finite(tree: Any) -> Any:
    """Invalid data as zeros, since a zero derivative times a NaN would spread to other members."""
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), tree)


@jax.jit
def objective(lp: LP, x: Array, status: Array) -> Array:
    """`c @ x + offset`, or what stands for it where there is no point."""
    worst = -jnp.inf if lp.maximize else jnp.inf
    missing = jnp.where(status == Status.INFEASIBLE.value, worst, -worst)
    missing = jnp.where(status == Status.INVALID_DATA.value, jnp.nan, missing)
    value = einsum("j,j", _finite(lp.c), x) + lp.offset
    return jnp.where(has_point(status), value, missing)


@jax.custom_jvp
def optimal_value(lp: LP, u: Unknowns, status: Array) -> Array:
    """The objective at a vertex. Its derivative is the Lagrangian's, and needs no linear solve."""
    return objective(lp, u.x, status)


@functools.partial(optimal_value.defjvp, symbolic_zeros=True)
@on_mesh
def _optimal_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (lp, u, status), d = primals, tangents[0]
    terms = [(d.c, u.x), (d.b_ub, u.y_ub), (d.b_eq, u.y_eq), (d.lb, u.z_lb), (d.ub, u.z_ub)]
    terms += [(_times(dA, u.x), -y) for dA, y in ((d.A_ub, u.y_ub), (d.A_eq, u.y_eq)) if not _is_zero(dA)]
    change = sum((jnp.sum(a * b) for a, b in terms if not _is_zero(a)), _filled(d.offset))
    return optimal_value(lp, u, status), jnp.where(has_point(status), change, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(solve: LinearSolve, lp: LP, mu: Array | None, u: Unknowns, outcome: Outcome) -> Unknowns:
    """`u`, with the derivatives of the point that satisfies the conditions for `lp` and `mu`."""
    return u


@functools.partial(attach.defjvp, symbolic_zeros=True)
@on_mesh
def _attach_jvp(solve: LinearSolve, primals: Any, tangents: Any) -> tuple[Unknowns, Unknowns]:
    (lp, mu, _, outcome), (d, dmu, _, _) = primals, tangents
    u, lp = attach(solve, *primals), jax.tree.map(jnp.asarray, lp)
    sense, keep, m_eq = -1 if lp.maximize else 1, has_point(outcome.status), len(u.y_eq)
    y, zeros = jnp.concatenate([u.y_eq, u.y_ub]), jnp.zeros_like(u.x)
    fixed = zeros + (lp.lb == lp.ub) > 0
    at_lower, at_upper = fixed & (u.z_ub == 0), fixed & (u.z_ub != 0)

    # Each inequality either holds its variable or row to its bound, or pulls with a stiffness.
    if mu is None:
        rows, lower, upper = (a if len(a) else fixed & False for a in jax.tree.leaves(outcome.active))
        at_lower |= lower & ~(upper & (jnp.abs(u.z_ub) > jnp.abs(u.z_lb)))
        at_upper |= upper & ~at_lower
        active, rate = outcome.active.rows, jnp.zeros((), u.x.dtype)
        pull_lower, pull_upper, R, widening = zeros, zeros, jnp.zeros_like(y), jnp.zeros_like(u.y_ub)
    else:
        mu = jnp.where(keep & (mu > 0), mu, jnp.where(keep & (outcome.mu > 0), outcome.mu, 1))
        active, rate = u.y_ub**2 / mu > 1 / jnp.finfo(mu.dtype).max ** 0.5, jnp.where(keep, _filled(dmu), 0) / mu
        pull_lower, pull_upper = (jnp.where(fixed, 0, z * z / mu) for z in (u.z_lb, u.z_ub))
        slack = mu / jnp.where(active, -sense * u.y_ub, 1)
        R = jnp.concatenate([jnp.zeros_like(u.y_eq), slack * slack / mu])
        widening = slack * rate
    moving = keep & ~(at_lower | at_upper)
    active = keep & jnp.concatenate([jnp.ones(m_eq, bool), active])
    D = pull_lower + pull_upper

    # First x follows its bounds. The system then gives the rest, without cancellation.
    dlb, dub = _filled(d.lb) + zeros, _filled(d.ub) + zeros
    share_lower, share_upper = (pull / jnp.where(D > 0, D, 1) for pull in (pull_lower, pull_upper))
    follow = jnp.where(at_lower, dlb, jnp.where(at_upper, dub, share_lower * dlb + share_upper * dub))
    A = lp.replace(A_eq=_finite(lp.A_eq), A_ub=_finite(lp.A_ub))
    reduced = _filled(d.c) - _columns(d, y)
    f = -sense * (reduced - (u.z_lb + u.z_ub) * rate)
    g = jnp.concatenate([_filled(d.b_eq), _filled(d.b_ub) - widening]) - _rows(d, u.x)
    if not (_is_zero(d.lb) and _is_zero(d.ub)):
        g -= _rows(A, follow)

    def masked(v: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(moving, v[0], 0), jnp.where(active, v[1], 0)

    def apply(v: tuple[Array, Array]) -> tuple[Array, Array]:
        dx, dy = masked(v)
        return masked((D * dx + _columns(A, dy), _rows(A, dx) - R * dy))

    def invert(_: Any, v: tuple[Array, Array]) -> tuple[Array, Array]:
        held = jnp.where(moving, D, jnp.inf), jnp.where(active, R, jnp.inf)
        return _finite(solve(Linearization(lp.A_eq, lp.A_ub, *held, *v)))

    rest, dy = masked(lax.custom_linear_solve(apply, masked((f, g)), invert, symmetric=True))
    dy *= -sense
    reduced -= _columns(A, dy)
    dz_lb = u.z_lb * rate - sense * pull_lower * (rest + share_upper * (dub - dlb))
    dz_ub = u.z_ub * rate - sense * pull_upper * (rest + share_lower * (dlb - dub))
    dz_lb = jnp.where(at_lower, reduced, jnp.where(at_upper, 0, dz_lb))
    dz_ub = jnp.where(at_upper, reduced, jnp.where(at_lower, 0, dz_ub))
    tangent = Unknowns(follow + rest, dy[m_eq:], dy[:m_eq], dz_lb, dz_ub)
    return u, jax.tree.map(lambda t: jnp.where(keep, t, 0), tangent)
