"""Proofs of infeasibility and unboundedness, read from a diverging iterate and then checked."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._core.form import Form
from jaxipm._core.vectors import Point
from jaxipm._linalg.lanes import largest, stack, total
from jaxipm._linalg.matrix import magnitudes
from jaxipm._solution import Certificate


class Thresholds(NamedTuple):
    """What a proof must meet, on the scaled data."""

    noise: float  # Entries below this share of the largest are what remains of a finite iterate.
    margin: float  # The margin must exceed this share of its terms, or rounding could explain it.
    exact: float  # A proof this accurate ends the solve.
    enough: float  # A proof this accurate stands if the method gets no further,
    diverged: float  # or once the dual objective exceeds the primal by this much.


def thresholds(dtype: jnp.dtype) -> Thresholds:
    if dtype == jnp.float64:
        return Thresholds(noise=1e-12, margin=1e-11, exact=1e-9, enough=1e-8, diverged=1e18)
    return Thresholds(noise=1e-6, margin=4e-6, exact=1e-5, enough=1e-5, diverged=1e9)


class Proof(NamedTuple):
    """A candidate, scaled to a margin of 1.

    `error` is its largest violation: any solution would be at least `1 / error` long. It is
    `exact` if, besides, each violation is a rounding of its own terms. That tells a problem
    without solutions from one whose solutions are merely enormous.
    """

    vector: Array
    error: Array
    exact: Array


def _cleaned(v: Array) -> Array:
    v = v / largest(jnp.abs(v))
    return jnp.where(jnp.abs(v) > thresholds(v.dtype).noise, v, 0)


def _proof(v: Array, violation: Array, terms: Array, margin: Array, margin_terms: Array) -> Proof:
    limit = thresholds(v.dtype)
    error = jnp.where(margin > limit.margin * margin_terms, largest(violation) / margin, jnp.inf)
    exact = (error <= limit.exact) & (largest(violation - limit.exact * terms) == 0)
    return Proof(v / margin, error, exact)


def _bound_multipliers(form: Form, Aty: Array) -> tuple[Array, Array]:
    """The multipliers that cancel as much of `Aᵀy` as the finite bounds can."""
    lower = jnp.where(jnp.isfinite(form.lb), jnp.maximum(Aty, 0), 0)
    return lower, jnp.where(jnp.isfinite(form.ub), jnp.maximum(-Aty, 0), 0)


def farkas(form: Form, p: Point) -> Proof:
    """Multipliers `y` of the rows that combine the constraints into `0 <= -1`."""
    y = _cleaned(stack(p.y, jnp.maximum(p.z.rows, 0)))
    Aty, terms, b = form.A.T @ y, magnitudes(form.A.T, y), stack(form.b, form.h.rows)
    lower, upper = _bound_multipliers(form, Aty)
    bound = jnp.where(lower > 0, form.lb, jnp.where(upper > 0, form.ub, 0))
    margin = total(bound * Aty) - total(b * y)
    size = 1 / stack(form.weights.equal, form.weights.slack.rows)
    margin_terms = total(jnp.abs(bound) * terms) + total(size * jnp.abs(y))
    return _proof(y, jnp.abs(Aty - lower + upper), terms, margin, margin_terms)


def ray(form: Form, p: Point) -> Proof:
    """A direction that keeps every constraint and lowers the objective by 1."""
    low, high = (jnp.where(jnp.isfinite(bound), 0, bound) for bound in (form.lb, form.ub))
    x = _cleaned(jnp.clip(p.x, low, high))
    Ex, Gx = form.apply(x)
    violation = stack(jnp.abs(Ex), jnp.where(form.on.rows, jnp.maximum(Gx.rows, 0), 0))
    margin_terms = total(jnp.abs(x) / form.weights.dual)
    return _proof(x, violation, magnitudes(form.A, x), -form.objective(x), margin_terms)


def crossed_bounds(form: Form) -> Array:
    """By how much each lower bound exceeds its upper bound."""
    return jnp.where(form.lb > form.ub, form.lb - form.ub, 0)


def certificate(form: Form, p: Point, infeasible: Array, unbounded: Array) -> Certificate:
    """The proof in the user's units and signs, and zeros for members that need none."""
    s, m_eq, crossed = form.scales, len(form.b), crossed_bounds(form)
    by_bounds = infeasible & (largest(crossed) > 0)
    y = jnp.where(infeasible & ~by_bounds, farkas(form, p).vector, 0)
    both = jnp.where(by_bounds, (crossed > 0) / total(crossed), 0)
    lower, upper = (
        (z + both) / (s.cols * s.primal) for z in _bound_multipliers(form, form.A.T @ y)
    )
    y *= -s.rows / s.primal
    x = jnp.where(unbounded, ray(form, p).vector * s.cols / s.dual, 0)
    return Certificate(y[m_eq:], y[:m_eq], lower, -upper, x)
