"""Interior points to start from. Neither needs a factorization."""

import jax.numpy as jnp
from jax import Array

from jaxipm._core.form import Form
from jaxipm._core.vectors import Pairs, Point, Residual

# A warm start keeps this share of its residual as distance from the boundary.
WARM_MARGIN = 1.0


def _inside(form: Form, x: Array, margin: Array | float, rows: Array | float) -> tuple[Array, Pairs]:
    """`x` moved `margin` inside its bounds, and its slacks, with the rows' at least `rows`."""
    margin = jnp.minimum(margin, (form.ub - form.lb) / 2)
    x = jnp.clip(x, form.lb + margin, form.ub - margin)
    floor = Pairs(jnp.asarray(rows), margin[: len(form.h.lower)], margin[: len(form.h.upper)])
    return x, form.masked((form.h - form.apply(x)[1]).map(jnp.maximum, floor), 1)


def cold(form: Form, mu: Array | float = 1.0) -> Point:
    """Near the origin, inside the bounds, and perfectly centred: `s z = mu`."""
    x, s = _inside(form, jnp.zeros_like(form.lb), 1.0, 1.0)
    return Point(x, jnp.zeros_like(form.b), s, form.masked(mu / s))


def warm(form: Form, start: Point) -> Point:
    """`start`, moved off the boundary by as much as it misses this problem's equations."""
    start = Point(start.x, start.y, start.s.map(jnp.maximum, 0), start.z.map(jnp.maximum, 0))
    r = form.residual(start)
    primal, dual = abs(Residual(r.dual[:0], r.equal, r.slack)).max(), abs(Residual(r.dual, r.equal[:0], r.slack * 0)).max()
    miss = jnp.clip(WARM_MARGIN * jnp.maximum(primal, dual), jnp.sqrt(form.tol), 1)
    mu = miss**2
    # Raise the smaller of each pair until the product is mu, or both to its root.
    big_s, big_z = start.s.map(jnp.maximum, miss), start.z.map(jnp.maximum, miss)
    s, z = start.s.map(jnp.maximum, mu / big_z), start.z.map(jnp.maximum, mu / big_s)
    return Point(start.x, start.y, form.masked(s, 1), form.masked(z))
