"""How far a state is from optimal, in relative terms.

Each equation's residual is divided by `unit + |its right-hand side|`, where the unit is the
smaller of 1 and the scale of that equation. So one large row cannot hide another's violation.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm._core.data import favoured_bound
from jaxipm._core.form import LARGEST, Form
from jaxipm._core.method import State
from jaxipm._core.vectors import Pairs, Point, Residual, Sides
from jaxipm._linalg.matrix import magnitudes
from jaxipm._types.solution import Residuals
from jaxipm._xla.lanes import stack
from jaxipm._xla.reductions import Largest, Total, add, reduced

ROUNDINGS = 10  # A sum is known to about this many roundings of its terms.
OF_TERMS = 1e-3  # An equation's size gains this fraction of its terms, at the least,
MOST_WIDENED = 1e3  # up to this. An iterate that has run off must not excuse itself.
OF_OBJECTIVE = 10
MOST_CANCELLATION = 100  # In tolerances, of the objective on the scaled data.


def default_tolerance(dtype: jnp.dtype | str) -> float:
    return 1e-8 if dtype == "float64" else 1e-5


def measure(form: Form, state: State, signs: bool) -> Residuals:
    """The errors, relative to the data alone. With `signs`, a negative `s` or `z` is one."""
    size = form.value_floor + form.objective.size(state.objective)
    return _relative(form, state, form.weights, size, signs)


def terms(form: Form, p: Point) -> Residual:
    """For each equation, the sum of the magnitudes of its terms in the unknowns."""
    rows, m_eq = magnitudes(form.A, p.x), len(form.b)
    dual = magnitudes(form.A.T, stack(p.y, p.z.rows)) + sum(form.plan.bounded.by_variable(p.z))
    dual += form.objective.gradient_terms(p.x)
    return Residual(dual, rows[:m_eq], abs(form.G(p.x, rows[m_eq:])))


def measure_with_rounding(form: Form, state: State, signs: bool) -> Residuals:
    """The errors, allowing for rounding where large terms cancel. It costs two more products."""
    p = state.point
    rounding = ROUNDINGS * float(jnp.finfo(p.x.dtype).eps) / default_tolerance(p.x.dtype)
    # Larger terms count only as far as the objective bears them out, at their equation's price.
    borne = OF_OBJECTIVE * jnp.abs(state.objective) / abs(Residual(p.x, p.y, p.z))
    most = borne.map(jnp.fmax, borne.map(jnp.ones_like).by_side(MOST_WIDENED * form.typical))
    added = (max(rounding, OF_TERMS) * terms(form, p)).map(jnp.minimum, most)
    size = form.value_floor + form.objective.size(state.objective)
    primal, dual = reduced(
        Total(form.objective.value_terms(p.x)), Total(jnp.abs(form.b * p.y), abs(form.h * p.z))
    )
    # Duals can run off along their face, so theirs count once, and only up to a limit.
    size += rounding * primal + jnp.minimum(rounding / ROUNDINGS * dual, OF_OBJECTIVE * size)
    return _relative(form, state, 1 / (1 / form.weights + added), size, signs)


def cancelled(form: Form, value: Array, terms: Array) -> Array:
    """Whether the objective is lost in the rounding of its `terms`, as far out along a face."""
    tol = jnp.maximum(form.tol, default_tolerance(value.dtype))
    size = form.typical.primal * form.typical.dual + jnp.abs(value)
    return float(jnp.finfo(value.dtype).eps) * terms > MOST_CANCELLATION * tol * size


def clipping(form: Form, p: Point) -> Largest:
    """A request that is positive if `p` pays a clipped cost or leans on a clipped limit."""
    most = LARGEST[p.x.dtype.name]
    bound = favoured_bound(form.c, form.lb, form.ub)
    paid = jnp.where(jnp.abs(form.c) >= most, jnp.abs(p.x - bound), 0)
    return Largest(paid - most**-0.75, (form.h < most).where(0, p.z) - most**-0.75)


def infeasibility(form: Form, state: State) -> tuple[Array, Array]:
    """The relative primal and dual residual."""
    e = abs(state.residual) * form.weights
    primal, dual = reduced(Largest(e.equal, e.slack), Largest(e.dual))
    return primal, dual


def beyond(form: Form, state: State, level: Array) -> Residual:
    """The residual of each side that exceeds `level`, and 0 for a side that does not."""
    return state.residual.by_side(Sides(*infeasibility(form, state)) > level)


def _relative(form: Form, state: State, weights: Residual, size: Array, signs: bool) -> Residuals:
    p = state.point
    e = abs(state.residual) * weights
    outside = form.on.where((-p.s * weights.slack).map(jnp.maximum, -p.z)) if signs else ()
    requests = [Largest(e.equal, e.slack, outside), Largest(e.dual)]
    if form.smoothing is not None:
        requests.append(Largest(_off_path(form, p, form.smoothing, weights)))
    primal, dual, *off_path = reduced(*requests)
    gap = jnp.maximum(jnp.abs(state.duality_gap), state.complementarity) / size
    if form.smoothing is not None:
        gap = jnp.where(form.smoothing > 0, off_path[0], gap)
    # Maxima may drop a NaN, but this sum touches every number of the state.
    sound = jnp.isfinite(state.duality_gap)
    return Residuals(*(jnp.where(sound, e, jnp.inf) for e in (primal, dual, gap)))


def _off_path(form: Form, p: Point, mu: Array, weights: Residual) -> Pairs:
    """The relative error of each product `s z`.

    Without a strict interior, an `s` or a `z` vanishes, and only its absolute error can be small.
    """
    rows = jnp.maximum(form.scales.rows[len(form.b) :] * form.scales.dual, 1)
    dual = form.plan.bounded.pairs(rows, weights.dual, weights.dual)
    cone, W = form.cone, form.cone.scaling(p.s, p.z)
    absolute = cone.pooled(abs(p.s) * weights.slack).map(jnp.minimum, cone.pooled(abs(p.z) * dual))
    products = cone.pooled(W.inner(W.lam, W.lam))
    miss = abs(W.inner(mu * W.inverse - W.lam, cone.pooled(abs(W.lam))))
    miss -= ROUNDINGS * float(jnp.finfo(mu.dtype).eps) * cone.pooled(abs(p.s * p.z), add)
    return form.on.where(miss * (absolute / products).map(jnp.minimum, 1 / mu))


def worst(errors: Residuals) -> Array:
    return jnp.maximum(jnp.maximum(errors.primal, errors.dual), errors.gap)
