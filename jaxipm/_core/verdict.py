"""What each member has shown so far: its best iterate, and whether its attempt is over."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._core import certificates, errors
from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.vectors import Point
from jaxipm._linalg.lanes import apart, select, stored, widen
from jaxipm._pytree import record
from jaxipm._solution import Residuals

# What the best iterate is: merely the best, a solution, or a proof that there is none.
UNPROVEN, SOLVED, FARKAS, RAY = range(4)

PROGRESS = 0.95  # An error makes progress when it falls below this share of its record.
LEVEL = 0.5  # Above this share of its record, it is levelling off.


@record
class Verdict:
    """The best iterate of each member, over all its attempts.

    Attributes:
        best: That iterate. It has no slacks, which follow from `x` and are not worth copying.
        errors: Its errors.
        kind: Whether it is a solution, a proof, or merely the iterate with the least error.
        proof: The error of the best proof in this attempt.
        feasible: Whether some iterate was feasible.
        records: The least primal, dual, gap and proof errors in this attempt.
        idle: Iterations since one of them fell.
        over: Whether this attempt has ended.
    """

    best: Point
    errors: Residuals
    kind: Array
    proof: Array
    feasible: Array
    records: Array
    idle: Array
    over: Array

    @classmethod
    def blank(cls, form: Form) -> "Verdict":
        """Before the first attempt."""
        origin = _without_slacks(Point(form.c, form.b, form.h, form.h)).map(jnp.zeros_like)
        never, no = jnp.full(1, jnp.inf, form.c.dtype), jnp.zeros(1, bool)
        worst, zero = Residuals(never, never, never), jnp.zeros(1, jnp.int32)
        blank = cls(origin, worst, zero, never, no, jnp.tile(never, (4, 1)), zero, no)
        return widen(blank, form.lanes)

    def replace(self, **fields: Any) -> "Verdict":
        return dataclasses.replace(self, **fields)

    def reopened(self, which: Array) -> "Verdict":
        """Ready for a new attempt by the members in `which`."""
        never, records = (jnp.full_like(a, jnp.inf) for a in (self.proof, self.records))
        return self.replace(proof=never, records=records, idle=0 * self.idle, over=~which)


def _without_slacks(p: Point) -> Point:
    return Point(p.x, p.y, p.s.map(lambda s: s[:0]), p.z)


def _errors(form: Form, state: State, live: Array) -> Residuals:
    """The plain errors, unless the gap has closed without them: then rounding may be the cause."""
    plain = errors.measure(form, state)
    gap = (
        state.gap / (form.unit + jnp.abs(state.objective)) if form.smoothing is None else plain.gap
    )
    lagging = live & (gap <= form.tol) & (errors.worst(plain) > form.tol)
    return lax.cond(
        lagging.any(),
        lambda: select(lagging, errors.measure_with_rounding(form, state), plain),
        lambda: plain,
    )


def _proof(form: Form, state: State, live: Array) -> tuple[Array, Array, Array]:
    """The kind, error and exactness of the better proof. Only a diverging iterate has one."""
    diverging = live & state.diverging
    nothing = jnp.zeros(live.shape, jnp.int32), jnp.full_like(state.gap, jnp.inf), live & False

    def examine() -> tuple[Array, Array, Array]:
        farkas, ray = certificates.farkas(form, state.point), certificates.ray(form, state.point)
        first = farkas.exact | ((farkas.error <= ray.error) & ~ray.exact)
        found = select(first, (jnp.int32(FARKAS), *farkas[1:]), (jnp.int32(RAY), *ray[1:]))
        return select(diverging, found, nothing)

    return lax.cond(diverging.any(), examine, lambda: nothing)


def judge(
    form: Form, state: State, v: Verdict, probing: Array, patience: int | None
) -> tuple[Verdict, Residuals]:
    """Take a new state into account, and return its errors too.

    Members that are `probing` solve without costs, to learn only whether they are feasible.
    """
    live, limit = ~v.over, certificates.thresholds(form.c.dtype)
    now = _errors(form, state, live)
    error = errors.worst(now)
    # Without an optimum some residual must level off, so until one does there is nothing to prove.
    level = jnp.maximum(now.primal, now.dual) > LEVEL * jnp.maximum(*v.records[:2])
    kind, proof, exact = _proof(form, state, live & level)

    feasible = live & (now.primal <= jnp.minimum(form.tol, errors.default_tolerance(error.dtype)))
    solved = live & ~probing & (error <= form.tol)
    proven = live & ~solved & (exact | (proof < jnp.minimum(v.proof, limit.enough)))
    closer = live & ~probing & (v.kind == UNPROVEN) & (error < errors.worst(v.errors))
    better = stored((solved | proven | closer).astype(error.dtype)) > 0
    best, least = apart(
        lambda: select(better, (_without_slacks(state.point), now), (v.best, v.errors))
    )

    open_errors = (jnp.maximum(e, form.tol) for e in (now.primal, now.dual, now.gap))
    measures = jnp.stack([*open_errors, proof])
    progress = measures < PROGRESS * v.records
    idle = jnp.where(progress.any(axis=0), 0, v.idle + 1)
    stuck = ~jnp.isfinite(error) | (idle >= patience if patience else False)

    proof = jnp.where(proven, proof, v.proof)
    final = (proven & exact) | ((proof < limit.enough) & (state.spread < -limit.diverged))
    verdict = Verdict(
        best=best,
        errors=least,
        kind=jnp.where(solved, SOLVED, jnp.where(proven, kind, v.kind)),
        proof=proof,
        feasible=v.feasible | feasible,
        records=jnp.where(progress, measures, v.records),
        idle=idle,
        over=v.over | solved | final | (probing & feasible) | stuck,
    )
    return verdict, now
