"""The method behind `smoothing=μ`: go to the central path at `μ`, and stay there."""

import dataclasses

import jax.numpy as jnp

from jaxipm._core import starts
from jaxipm._core.form import Form
from jaxipm._core.method import Method, State
from jaxipm._core.newton import Newton
from jaxipm._core.vectors import Point, Residual

TO_BOUNDARY = 0.99
HOLD = 1e-7  # Proximal weights, as a share of μ. Larger ones slow the last digits down.
FEASIBLE_ENOUGH = 0.1  # As a share of the tolerance.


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
        newton = Newton(form, point, HOLD * mu, HOLD * mu)

        # Without a strict interior, removing the last of a residual would drive the other side
        # to infinity. Stopping short finds the central point of a problem within the tolerance.
        error = abs(state.residual) * form.weights
        primal = Residual(error.dual[:0], error.equal, error.slack).max()
        dual = Residual(error.dual, error.equal[:0], error.slack * 0).max()
        primal, dual = (e > FEASIBLE_ENOUGH * form.tol for e in (primal, dual))
        r = state.residual
        r = Residual(dual * r.dual, primal * r.equal, primal * r.slack)

        d = newton.direction(r, form.masked(goal - sz))
        primal, dual = (jnp.minimum(room, 1) for room in newton.room(d))
        trial = point.moved(d, primal, dual)
        ratio = (trial.s * trial.z).sum() / (mu * jnp.maximum(form.pairs, 1))
        target = jnp.maximum(jnp.minimum(ratio, 1) ** 3 * mu, goal)
        d = newton.direction(r, form.masked(target - sz - primal * dual * d.s * d.z))
        d = newton.refine(d, r, state)
        primal, dual = (jnp.minimum(TO_BOUNDARY * room, 1) for room in newton.room(d))
        return State.at(form, point.moved(d, primal, dual), primal, dual)
