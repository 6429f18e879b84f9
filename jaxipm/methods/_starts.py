"""Where the classical methods begin: at any positive point, or on the central path."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._core import starts
from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.residuals import beyond, default_tolerance, infeasibility
from jaxipm._core.vectors import Point
from jaxipm._xla.context import entry
from jaxipm._xla.lanes import select, widen
from jaxipm._xla.reductions import largest
from jaxipm.methods._directions import direction, longest_steps, mean_product, proximity

MOST_STEPS = 200  # Of centring, for an LP that neither has a path nor diverges.
TO_BOUNDARY = 0.9
CENTRED = 1e-3  # A proximity well inside every method's neighbourhood.
JAMMED = 1e4  # With a residual of this many times μ, steps are too short to remove it.
NEGLIGIBLE = 0.01  # As a fraction of the tolerance.


def negligible(form: Form) -> Array:
    """The residual that is not worth removing. Without an interior, trying drives slacks to 0."""
    return NEGLIGIBLE * jnp.minimum(form.tol, default_tolerance(form.c.dtype))


def allowance(form: Form, mu: Array) -> Array:
    """The residual that passes for feasible at `μ`.

    Without a strict interior some slacks are as small as the residual, and their duals are
    `μ` over that. The normal matrix squares this ratio, which then costs half of the digits.
    """
    share = float(jnp.finfo(mu.dtype).eps) ** 0.25
    return jnp.maximum(share * jnp.minimum(mu, 1), negligible(form))


def interior(form: Form, start: Point) -> tuple[State, Array]:
    """The state at a user's point, and whether it is positive. Missing duals become `1 / s`."""
    s, z = start.s, start.z
    z = select(abs(z).max() > 0, z, form.masked(1 / s))
    outside = form.masked(s.map(lambda s, z: ~((s > 0) & (z > 0)), z))
    return State.at(form, dataclasses.replace(start, z=z)), outside.max() == 0


@entry
def positive_start(form: Form, start: Point | None = None) -> State:
    """A state with positive `s` and `z` that need not be feasible, for a method's `init`.

    Without `start` it lies near the origin, inside the bounds, and has `s z = 1`. A `start` is
    kept if a method can get away from it, and is otherwise moved off the boundary.

    Example:
        >>> from jaxipm import stepping
        >>> form = stepping.prepare(jaxipm.LP([1.0, 1.0], ub=[1.0, 5.0]))
        >>> stepping.to_user(form, stepping.positive_start(form).point).x.tolist()
        [0.5, 2.0]
    """
    if start is None:
        return State.at(form, starts.cold(form))
    given, positive = interior(form, start)
    free = jnp.maximum(*infeasibility(form, given)) <= JAMMED * mean_product(form, given)
    return State.at(form, select(positive & free, given.point, starts.warm(form, start)))


def centre(form: Form, state: State, wanted: Array) -> tuple[State, Array]:
    """Take damped Newton steps to the central path at the state's own `μ`. Say who arrived.

    A full step removes a residual altogether. If none fits before the residual is within its
    allowance, the LP has next to no interior, and the rest of the residual stays.
    """
    mu = mean_product(form, state)
    allowed = allowance(form, mu)

    def arrived(state: State) -> Array:
        feasible = jnp.maximum(*infeasibility(form, state)) <= allowed
        return feasible & (proximity(form, state.point, mu) <= CENTRED)

    def step(carry: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        count, going, state = carry
        p = state.point
        d = direction(form, state, p.z, mu, beyond(form, state, allowed), mu - p.s * p.z)
        primal, dual = (jnp.minimum(TO_BOUNDARY * room, 1) for room in longest_steps(p, d))
        new = State.at(form, p.moved(d, primal, dual))
        going &= jnp.isfinite(new.duality_gap)
        return count + 1, going & ~arrived(new) & ~_diverged(new.point), select(going, new, state)

    carry = jnp.int32(0), *widen((wanted, state), form.lanes)
    state = lax.while_loop(lambda c: (c[0] < MOST_STEPS) & c[1].any(), step, carry)[2]
    return state, arrived(state)


def _diverged(p: Point) -> Array:
    """Whether the data is lost in the rounding of `p`, which is then as good a ray as it gets."""
    size = largest(jnp.abs(p.x)) + largest(jnp.abs(p.y)) + p.z.max()
    return size * jnp.finfo(size.dtype).eps > 1
