"""Certificates of infeasibility and unboundedness, read from a diverging iterate and checked.

A certificate has a *margin*, by which it shows the contradiction, and equations that it satisfies
only up to a *violation*. Each violation is measured against the sum of its own terms' magnitudes.
That ratio does not depend on the units of any row or column, so it is the same on the user's data.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._core.data import Data
from jaxipm._core.vectors import Point, Sides
from jaxipm._linalg.matrix import magnitudes
from jaxipm._types.pytree import Record, record
from jaxipm._types.solution import Certificate
from jaxipm._xla.lanes import select, stack
from jaxipm._xla.reductions import Largest, Total, along, reduced, total

MODEST_BOUND = 1e3  # In typical sizes. A larger bound would amplify the rounding of `Aᵀy`.


class Rule(NamedTuple):
    """What a certificate must meet. The manual states these numbers."""

    violation: float  # The largest relative violation.
    clearance: float  # The relative margin must be this many times the relative violation,
    margin: float  # and at least this.
    depth: float  # How far inside a cone it must be, where that rests on terms that cancel.
    noise: tuple[float, ...]  # Entries this far below the largest are dropped, each in turn.


RULES = {
    "float64": Rule(1e-12, 1e7, 1e-11, 1e-9, noise=(1e-14, 1e-11, 1e-8, 1e-5)),
    "float32": Rule(2e-6, 1e3, 4e-6, 1e-4, noise=(1e-7, 1e-5, 1e-3)),
}


class Candidate(NamedTuple):
    """A vector that may be a certificate.

    Attributes:
        error: Its largest violation, in typical sizes. It falls as the iterate diverges.
        violation: Its largest violation, relative to the terms of that equation.
        margin: The margin, relative to the sizes of its terms.
    """

    error: Array
    violation: Array
    margin: Array

    def checks(self, rule: Rule, least_margin: Array | float) -> Array:
        needed = jnp.maximum(rule.clearance * self.violation, least_margin)
        return (self.violation <= rule.violation) & (self.margin > needed)


def _requests(violation: Array, terms: Array, margin: Any, size: Any) -> list[Total]:
    relative = jnp.where(violation > 0, violation / jnp.maximum(terms, violation), 0)
    return [Largest(violation), Largest(relative), Total(margin), Total(size)]


def _candidate(
    scale: Array, violation: Array, relative: Array, margin: Array, size: Array
) -> Candidate:
    error = jnp.where(margin > 0, scale * violation / margin, jnp.inf)
    return Candidate(error, relative, jnp.where(margin > 0, margin / size, 0))


def _farkas(data: Data, y: Array) -> tuple[Array, list[Total]]:
    """The bounds' multipliers that combine with the rows' `y` into `0 <= -1`, and its measures."""
    rule, primal = RULES[data.plan.precision], data.scales.primal
    Aty, terms = data.A.T @ y, magnitudes(data.A.T, y)
    bound = jnp.where(Aty > 0, data.lb, data.ub)
    worthwhile = (jnp.abs(Aty) > rule.violation * terms) | (jnp.abs(bound) < MODEST_BOUND * primal)
    used = jnp.isfinite(bound) & worthwhile
    z, bound = jnp.where(used, Aty, 0), jnp.where(used, bound, 0)

    rounding = 4 * float(jnp.finfo(data.plan.precision).eps) * terms
    margin = bound * z - jnp.abs(bound) * rounding, -stack(data.b, data.h.rows) * y
    sizes, unit = data.sizes, jnp.minimum(1 / data.scales.cols, primal)
    size = stack(sizes.equal, sizes.slack.rows) * jnp.abs(y), (unit + jnp.abs(bound)) * jnp.abs(z)
    return z, _requests(jnp.abs(Aty - z), terms, margin, size)


def _ray(data: Data, x: Array) -> list[Total]:
    """The measures of a direction that should keep every constraint and lower the objective."""
    rule, m_eq = RULES[data.plan.precision], len(data.b)
    Ax, terms = data.A @ x, magnitudes(data.A, x)
    slack = jnp.where(jnp.abs(Ax) > rule.violation * terms, -Ax, 0)[m_eq:]
    outside = jnp.abs(data.cone.project(slack, depth=rule.depth) + Ax[m_eq:])
    violation = stack(jnp.abs(Ax[:m_eq]), jnp.where(data.on.rows, outside, 0))
    if data.P is not None:  # The objective must not curve along it.
        s = data.scales.primal / data.scales.dual
        violation = stack(violation, s * jnp.abs(data.P @ x))
        terms = stack(terms, s * data.P.magnitudes(x))
    return _requests(violation, terms, -data.c * x, data.sizes.dual * jnp.abs(x))


@record
class Evidence(Record):
    """What the diverging iterates of a member have shown.

    Attributes:
        proofs: The multipliers of the rows if `infeasible`, on top of the ray if `improving`.
        infeasible: Whether no point is within the allowance of feasible.
        inconsistent: Whether no point is exactly feasible.
        improving: Whether there is an improving ray.
        error: The error of the latest candidate.
        reach: The largest primal and dual entries seen.
    """

    proofs: Array
    infeasible: Array
    inconsistent: Array
    improving: Array
    error: Array
    reach: Sides

    @classmethod
    def blank(cls, data: Data) -> "Evidence":
        proofs, no = jnp.zeros((sum(data.A.shape), 1), data.c.dtype), jnp.zeros(1, bool)
        return cls(proofs, no, no, no, proofs[0] + jnp.inf, Sides(proofs[0], proofs[0]))


def examine(
    data: Data, p: Point, scales: Sides, allowance: Array, which: Array, known: Evidence
) -> Evidence:
    """Look for a certificate in the iterates `p` of the members in `which`.

    An iterate is a large multiple of a certificate plus a finite part, which must be dropped
    where the certificate is zero. No one threshold suits every problem, so several are tried.
    """
    rule, rounding = RULES[data.plan.precision], float(jnp.finfo(data.plan.precision).eps)
    low, high = (jnp.where(jnp.isfinite(bound), 0, bound) for bound in (data.lb, data.ub))
    x, m_eq = jnp.clip(p.x, low, high), len(data.b)
    y = stack(p.y, jnp.where(data.on.rows, p.z.rows, 0))
    of_point, of_x, of_y = reduced(*(Largest(jnp.abs(v)) for v in (p.x, x, y)))
    reach = Sides(of_point, of_y) * scales
    reach = ((reach < jnp.inf) & which).map(jnp.where, reach, 0).map(jnp.maximum, known.reach)
    scaled = stack(y / jnp.where(of_y > 0, of_y, 1), x / jnp.where(of_x > 0, of_x, 1))

    def candidates(noise: Array) -> tuple[Array, Candidate, Candidate]:
        kept = jnp.where(jnp.abs(scaled) > noise, scaled, 0)
        equal, unequal, ray = jnp.split(kept, [m_eq, len(y)])
        rows = stack(equal, data.cone.project(unequal, dual=True, depth=rule.depth))
        measures = reduced(*_farkas(data, rows)[1], *_ray(data, ray))
        typical = data.scales
        farkas = _candidate(typical.primal, *measures[:4])
        return stack(rows, ray), farkas, _candidate(typical.dual, *measures[4:])

    noises = jnp.array(rule.noise, x.dtype)[:, None]
    vectors, farkas, ray = jax.vmap(candidates)(noises)
    contradicts = farkas.violation <= rule.violation
    contradicts &= farkas.margin > 4 * farkas.violation + rounding
    # A threshold that gives a certificate, or else 0.
    of_rows, of_ray, inconsistent, nearness = reduced(
        Largest(noises * (which & farkas.checks(rule, jnp.maximum(allowance, rule.margin)))),
        Largest(noises * (which & ~known.improving & ray.checks(rule, rule.margin))),
        Largest(which & contradicts),
        Largest(jnp.where(which, 1 / jnp.minimum(farkas.error, ray.error), 0)),
    )
    noise = jnp.where((np.arange(len(scaled)) < len(y))[:, None], of_rows, of_ray)
    return Evidence(
        proofs=select(
            noise > 0, along(0, jnp.where(noises[:, None] == noise, vectors, 0)), known.proofs
        ),
        infeasible=known.infeasible | (of_rows > 0),
        inconsistent=known.inconsistent | inconsistent,
        improving=known.improving | (of_ray > 0),
        error=1 / nearness,
        reach=reach,
    )


def crossed_bounds(data: Data) -> Array:
    """By how much each lower bound exceeds its upper bound."""
    return jnp.where(data.lb > data.ub, data.lb - data.ub, 0)


def in_user_terms(data: Data, e: Evidence, infeasible: Array, unbounded: Array) -> Certificate:
    """The certificate in the user's units and signs, and zeros for members that need none."""
    s, m_eq, crossed = data.scales, len(data.b), crossed_bounds(data)
    y, ray = jnp.split(e.proofs, [len(s.rows)])
    z, requests = _farkas(data, y)
    margin, gain = reduced(requests[2], Total(-data.c * ray))
    y, z = (jnp.where(infeasible & (margin > 0), v / margin, 0) for v in (y, z))
    both = jnp.where(infeasible & (crossed > 0), 1 / total(crossed), 0)
    lower, upper = (jnp.maximum(z, 0) + both) / s.cols, (jnp.minimum(z, 0) - both) / s.cols
    y *= -s.rows
    return Certificate(
        y[m_eq:], y[:m_eq], lower, upper, jnp.where(unbounded, ray / gain * s.cols, 0)
    )
