"""What each member has shown so far: its best iterate, and whether its attempt is over."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._core import certificates, errors
from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.vectors import Point
from jaxipm._linalg.lanes import select, stored, widen
from jaxipm._pytree import record
from jaxipm._solution import Residuals

# What the best iterate is: merely the best, a solution, or a proof that there is none.
UNPROVEN, SOLVED, FARKAS, RAY = range(4)

PROGRESS = 0.95  # An error makes progress when it falls below this share of its record.


@record
class Verdict:
    """The best iterate of each member, over all its attempts.

    Attributes:
        best: That iterate, which is a solution, a proof, or the one with the least error.
            It has no slacks.
        errors: Its errors.
        kind: Which of these it is.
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
        zeros, never = form.h * 0, jnp.full(1, jnp.inf, form.c.dtype)
        best = _without_slacks(Point(jnp.zeros_like(form.c), jnp.zeros_like(form.b), zeros, zeros))
        worst, no, zero = Residuals(never, never, never), jnp.zeros(1, bool), jnp.zeros(1, jnp.int32)
        return widen(cls(best, worst, zero, never, no, jnp.tile(never, (4, 1)), zero, no), form.lanes)

    def replace(self, **fields: Any) -> "Verdict":
        return dataclasses.replace(self, **fields)

    def reopened(self, which: Array) -> "Verdict":
        """Ready for a new attempt by the members in `which`."""
        never = jnp.full_like(self.proof, jnp.inf)
        records = jnp.full_like(self.records, jnp.inf)
        return self.replace(proof=never, records=records, idle=0 * self.idle, over=~which)


def _without_slacks(p: Point) -> Point:
    """They follow from `x`, so they are not worth a copy in every iteration."""
    return Point(p.x, p.y, p.s.map(lambda s: s[:0]), p.z)


def _examine(form: Form, state: State, live: Array) -> tuple[Residuals, Array, Array, Array]:
    """A state's errors, and the kind, error and exactness of its better proof.

    Most iterations need only the plain errors, so the rest is skipped unless a member needs it.
    """
    plain = errors.measure(form, state)
    closed = plain.gap if form.smoothing is not None else state.gap / (form.unit + jnp.abs(state.objective))
    rounded = live & (errors.worst(plain) > jnp.maximum(form.tol, 100 * closed) ) & (closed <= jnp.sqrt(form.tol)) | live & (errors.worst(plain) > form.tol) & (closed <= form.tol)
    measured = lax.cond(
        rounded.any(),
        lambda: select(rounded, errors.measure_with_rounding(form, state), plain),
        lambda: plain,
    )
    nothing = jnp.full_like(state.gap, UNPROVEN, jnp.int32), jnp.full_like(state.gap, jnp.inf), jnp.zeros_like(live)
    if form.smoothing is not None:
        return measured, *nothing

    def prove() -> tuple[Array, Array, Array]:
        farkas, ray = certificates.farkas(form, state.point), certificates.ray(form, state.point)
        first = farkas.exact | ((farkas.error <= ray.error) & ~ray.exact)
        kind = jnp.where(first, jnp.int32(FARKAS), RAY)
        return select(diverging, (kind, *select(first, farkas[1:], ray[1:])), nothing)

    diverging = live & state.diverging
    return measured, *lax.cond(diverging.any(), prove, lambda: nothing)


def judge(
    form: Form, state: State, v: Verdict, probing: Array, patience: int | None
) -> tuple[Verdict, Residuals]:
    """Take a new state into account, and return its errors too.

    Members that are `probing` solve without costs, to learn only whether they are feasible.
    """
    live, limit = ~v.over, certificates.thresholds(form.c.dtype)
    now, kind, proof, exact = _examine(form, state, live)
    error = errors.worst(now)

    feasible = live & (now.primal <= jnp.minimum(form.tol, errors.default_tolerance(form.c.dtype)))
    solved = live & ~probing & (error <= form.tol)
    proven = live & ~solved & (exact | (proof < jnp.minimum(v.proof, limit.enough)))
    closer = live & ~probing & (v.kind == UNPROVEN) & (error < errors.worst(v.errors))
    better = stored((solved | proven | closer).astype(error.dtype)) > 0
    best, least = select(better, (_without_slacks(state.point), now), (v.best, v.errors))

    measures = jnp.stack([*(jnp.maximum(e, form.tol) for e in (now.primal, now.dual, now.gap)), proof])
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
