"""Interior points to start from. Neither needs a factorization."""

import jax.numpy as jnp
from jax import Array

from jaxipm._core.data import favoured_bound
from jaxipm._core.form import Form
from jaxipm._core.vectors import Pairs, Point, Sides
from jaxipm._xla.fusion import in_memory
from jaxipm._xla.reductions import Total, reduced

PROHIBITIVE = 1e3  # In typical costs.
LEAST_PRODUCT = 0.3  # As a fraction of the `μ` that a smoothed solve seeks.
WARM_MARGIN = 1.5  # A warm start's distance from the boundary, in typical residuals.


@in_memory
def _near_the_origin(form: Form, mu: Array | float) -> tuple[Array, Array]:
    """An `x` inside the bounds, and its distance from them."""
    margin = jnp.minimum((form.ub - form.lb) / 2, 1)
    # A variable with a prohibitive cost starts as near to zero as the central path is.
    avoidable = favoured_bound(form.c, form.lb, form.ub) == 0
    prohibitive = avoidable & (jnp.abs(form.c) > PROHIBITIVE * mu)
    margin = jnp.where(prohibitive, jnp.minimum(mu / jnp.abs(form.c), margin), margin)
    x = jnp.clip(0, form.lb + margin, form.ub - margin)
    if form.objective.P is not None:  # The ray probe's weight would make any other `P x` huge.
        x = jnp.where(form.objective.ridge > 0, 0, x)
    return x, margin


def cold(form: Form, mu: Array | float = 1.0) -> Point:
    """Near the origin, inside the bounds, and perfectly centred: `s z = mu`."""
    x, margin = _near_the_origin(form, mu)
    least = form.plan.bounded.pairs(jnp.ones_like(form.h.rows), margin, margin)
    s = form.on.where(form.cone.inside(form.slacks(x), least), 1)
    z = form.on.where(mu * form.cone.gradient(s))
    s = s if form.tight is None else form.tight.where(0, s)
    return Point(x, jnp.zeros_like(form.b), s, z)


def warm(form: Form, start: Point) -> Point:
    """`start`, moved off the boundary by about as much as it misses this problem's equations."""
    s, z = form.cone.project(start.s), form.cone.project(start.z, dual=True)
    r = form.residual(Point(start.x, start.y, s, z))
    squares = reduced(Total(r.equal**2, r.slack * r.slack), Total(r.dual**2))
    primal, dual = (
        jnp.clip(WARM_MARGIN * jnp.sqrt(e / len(start.x)), form.tol, 1) for e in squares
    )
    # A small change of one side's data can move the other side to another vertex.
    least_s, least_z = jnp.maximum(primal, jnp.sqrt(dual)), jnp.maximum(dual, jnp.sqrt(primal))
    mu = least_s * least_z
    if form.smoothing is not None:  # A central point is interior already.
        mu = jnp.where(form.smoothing > 0, form.smoothing, mu)
        most = jnp.where(form.smoothing > 0, jnp.sqrt(mu), 1)
        least_s, least_z = jnp.minimum(least_s, most), jnp.minimum(least_z, most)
    s, z = _raised(form, s, z, Sides(least_s, least_z), mu)
    return Point(start.x, start.y, form.on.where(s, 1), form.on.where(z))


@in_memory
def lifted(form: Form, p: Point, mu: Array) -> tuple[Pairs, Pairs]:
    """`s` and `z`, with the product `mu` wherever one far below it would stall a step."""
    W = form.cone.scaling(p.s, p.z)
    low = form.on & (LEAST_PRODUCT * mu * form.cone.pooled(W.inner(W.inverse, W.inverse)) > 1)
    s, z = _raised(form, p.s, p.z, Sides(jnp.sqrt(mu), jnp.sqrt(mu)), mu)
    return low.where(s, p.s), low.where(z, p.z)


def _raised(form: Form, s: Pairs, z: Pairs, least: Sides, mu: Array) -> tuple[Pairs, Pairs]:
    """Each side inside by `mu` over the size of the other, which counts as its `least` or more."""
    cone = form.cone
    of_s, of_z = (cone.pooled(abs(v)) for v in (s, z))
    s = cone.inside(s, mu / of_z.map(jnp.maximum, least.dual))
    return s, cone.inside(z, mu / of_s.map(jnp.maximum, least.primal), dual=True)
