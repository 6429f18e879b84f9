"""The method behind `smoothing=μ`: go to the central path at `μ`, and stay there."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxipm._core import starts
from jaxipm._core.errors import beyond
from jaxipm._core.form import Form
from jaxipm._core.method import Method, State
from jaxipm._core.newton import Newton
from jaxipm._core.vectors import Point
from jaxipm._linalg.lanes import stored

TO_BOUNDARY = 0.99
# Proximal weights, as a share of μ. Larger ones slow the last digits down, and smaller ones let a
# free variable's weight drown the others in rounding.
HOLD = {"float64": 1e-7, "float32": 1e-3}
FEASIBLE_ENOUGH = 0.5  # As a share of the tolerance.
MOST_CORRECTION = 0.9  # Of a product. A larger second-order term would aim it below zero.
LEAST_PRODUCT = 0.3  # As a share of the goal.


@dataclasses.dataclass(frozen=True)
class Centering(Method):
    """Mehrotra's infeasible-start method, with a target that never falls below `form.smoothing`."""

    patience = 8

    def init(self, form: Form, start: Point | None) -> State:
        assert form.smoothing is not None
        if start is None:
            return State.at(form, starts.cold(form, jnp.maximum(form.smoothing, 1)))
        return State.at(form, starts.warm(form, start))

    def step(self, form: Form, state: State) -> State:
        assert form.smoothing is not None
        point, goal = state.point, form.smoothing
        sz = point.s * point.z
        mu = jnp.maximum(state.gap / jnp.maximum(form.pairs, 1), goal)
        hold = HOLD[mu.dtype.name] * mu
        newton = Newton(form, point, hold, hold)

        # Without a strict interior, removing the last of a residual would drive the other side
        # to infinity. Stopping short finds the central point of a problem within the tolerance.
        r = beyond(form, state, FEASIBLE_ENOUGH * form.tol)

        d = newton.direction(r, form.masked(goal - sz))
        blocked = 1 - jnp.minimum(jnp.minimum(*newton.room(d)), 1)
        target = stored(jnp.maximum(blocked**3 * mu, goal))
        second_order = (d.s * d.z).map(jnp.minimum, MOST_CORRECTION * sz.map(jnp.maximum, target))
        d = newton.direction(r, stored(form.masked(target - sz - second_order)))
        d = stored(newton.refine(d, r, state))
        primal, dual = stored([jnp.minimum(TO_BOUNDARY * room, 1) for room in newton.room(d)])
        return State.at(form, _lifted(form, point.moved(d, primal, dual), goal), primal, dual)


def _lifted(form: Form, p: Point, goal: Array) -> Point:
    """Raise the smaller of each pair whose product fell far below the goal, where steps jam."""
    factor = form.masked((LEAST_PRODUCT * goal / (p.s * p.z)).map(jnp.maximum, 1), 1)
    slack = p.s.map(jnp.less, p.z)
    s, z = slack.map(jnp.where, factor * p.s, p.s), slack.map(jnp.where, p.z, factor * p.z)
    return stored(Point(p.x, p.y, s, z))
