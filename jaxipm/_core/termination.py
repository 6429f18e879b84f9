"""When an attempt ends: at a solution, at a certificate, or when progress has stopped."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._core import certificates, indicator, residuals
from jaxipm._core.attempts import FACE, PROBE, RAY_PROBE, WIDENING, Attempt
from jaxipm._core.certificates import Evidence
from jaxipm._core.data import Data
from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.vectors import Pairs, Point
from jaxipm._types.pytree import Record, record
from jaxipm._types.solution import Residuals
from jaxipm._xla.fusion import apart
from jaxipm._xla.lanes import kernel, select
from jaxipm._xla.loops import if_any
from jaxipm._xla.reductions import Largest, largest, reduced

LEVEL = 0.5  # Above this fraction of its record, a residual is levelling off.
MOST_BEYOND = 3  # Steps past the aim, for undecided pairs. With rounded data the gap can stall.


class Iterate(NamedTuple):
    """A point without its slacks, what the `indicator` keeps of it, and its mean product."""

    x: Array
    y: Array
    z: Pairs
    indicator: Pairs
    mu: Array

    def point(self, form: Form) -> Point:
        return Point(self.x, self.y, form.slacks(self.x), self.z)


@record
class Monitor(Record):
    """How the current attempt is going.

    Attributes:
        best: Its best iterate.
        errors: That iterate's errors.
        violation: The least primal violation of any iterate.
        records: The least primal, dual, gap and certificate errors.
        idle: Iterations since one of them fell.
        over: Whether the attempt has ended.
    """

    best: Iterate
    errors: Residuals
    violation: Array
    records: list[Array]
    idle: Array
    over: Array

    @classmethod
    def blank(cls, data: Data) -> "Monitor":
        flags = data.on.map(lambda on: on.astype("float32" if data.plan.polish else bool))
        origin = jax.tree.map(jnp.zeros_like, Iterate(data.c, data.b, data.h, flags, data.c[0]))
        never, zero = jnp.full(1, jnp.inf, data.c.dtype), jnp.zeros(1, data.c.dtype)
        return cls(origin, Residuals(never, never, never), never, [never] * 4, zero, zero > 0)


def _given_up(form: Form, attempt: Attempt, elasticity: Array, p: Point) -> Array:
    """A bound on how much of the stated constraints a probe's iterate has given up."""
    used = form.on.where(WIDENING * elasticity - p.s * form.weights.slack)
    elastic = form.elasticity[len(form.b) :] > 0
    of_rows = jnp.where(elastic, used.rows + elasticity * p.z.rows, WIDENING * elasticity)
    rows, bounds = reduced(
        Largest(elasticity * jnp.abs(p.y), of_rows),
        Largest(used.lower, used.upper),
    )
    given_up = jnp.maximum(rows, jnp.where(attempt.stage > PROBE, bounds, 0))
    return jnp.where(attempt.seeks_feasibility, given_up, 0)


def rules_out_a_ray(form: Form, p: Point, errors: Residuals, tol: Array) -> Array:
    """Whether `p` solves the ray probe at the origin.

    Its `x` is what its multipliers leave of the stated problem's dual equations. Those could also
    hold by chance, if the rounding of `P x` is more than their residuals may allow for.
    """
    rounding = float(jnp.finfo(p.x.dtype).eps) * form.objective.gradient_terms(p.x)
    unsure = jnp.maximum(jnp.abs(p.x) / residuals.ROUNDINGS, rounding / residuals.MOST_WIDENED)
    left = largest(unsure * form.weights.dual)
    return jnp.maximum(residuals.worst(errors), left) <= tol


class _Look(NamedTuple):
    """What an iterate shows. `violation` is that of the stated constraints, also in a probe."""

    errors: Residuals
    violation: Array
    no_ray: Array


@kernel
def _troubles(
    attempt: Attempt, form: Form, state: State, monitor: Monitor, errors: Residuals, tol: Array
) -> tuple[Array, Array, Array, _Look]:
    """Whose residuals lag, who needs a closer look, who may have a proof, and a first look."""
    # If the gap has closed without the residuals, rounding may be the cause.
    live, gap = ~monitor.over, state.complementarity / (form.value_floor + jnp.abs(state.objective))
    gap = gap if form.smoothing is None else jnp.where(form.smoothing > 0, errors.gap, gap)
    lagging = live & (gap <= tol) & (residuals.worst(errors) > form.tol)
    # Without an optimum some residual must level off, so until one does there is nothing to prove.
    level = jnp.maximum(errors.primal, errors.dual) > LEVEL * jnp.maximum(*monitor.records[:2])
    in_probe = live & ~attempt.is_stated & (attempt.stage < FACE)
    suspect = in_probe | (live & attempt.is_stated & level & state.diverging)
    first = _Look(errors, jnp.where(live, errors.primal, jnp.inf), jnp.zeros(1, bool))
    return lagging, lagging | in_probe, suspect, first


def _look(
    data: Data, attempt: Attempt, form: Form, state: State, monitor: Monitor, known: Evidence
) -> tuple[_Look, Evidence]:
    """Measure the errors. Only a member that is in some trouble causes a closer look.

    The search for a certificate is a branch of its own. Inside the other one, it would end in so
    many copies that XLA wakes another thread.
    """
    live, tol, signs = ~monitor.over, data.settings.tol, not data.settings.method._interior
    plain = residuals.measure(form, state, signs)
    lagging, unusual, suspect, first = _troubles(attempt, form, state, monitor, plain, tol)
    allowance, p, scales = attempt.allowance(data), state.point, form.scales.sides

    def closer_look(look: _Look) -> _Look:
        errors = select(lagging, residuals.measure_with_rounding(form, state, signs), look.errors)
        return _Look(
            errors,
            look.violation + jnp.where(live, _given_up(form, attempt, allowance, p), 0),
            (attempt.stage == RAY_PROBE) & rules_out_a_ray(form, p, errors, tol),
        )

    def examined(known: Evidence) -> Evidence:
        return apart(lambda: certificates.examine(data, p, scales, allowance, suspect, known))

    known = known.replace(error=jnp.full_like(known.error, jnp.inf))
    look = if_any(unusual, closer_look, first, form.lanes, cheap=True)
    return look, if_any(suspect, examined, known, form.lanes, cheap=True)


def check(
    data: Data,
    attempt: Attempt,
    form: Form,
    before: Point,
    state: State,
    monitor: Monitor,
    known: Evidence,
) -> tuple[Monitor, Evidence, Residuals]:
    """Take a new state into account, and return its errors too."""
    look, evidence = _look(data, attempt, form, state, monitor, known)
    closer, new = _judged(data, attempt, form, before, state, monitor, look, evidence)
    p = state.point
    latest = Iterate(p.x, p.y, p.z, indicator.kept(form, before, p), new.best.mu)
    return new.replace(best=select(closer, latest, new.best)), evidence, look.errors


@kernel
def _judged(
    data: Data,
    attempt: Attempt,
    form: Form,
    before: Point,
    state: State,
    monitor: Monitor,
    look: _Look,
    evidence: Evidence,
) -> tuple[Array, Monitor]:
    """Whether this is the best iterate, and the monitor with its new numbers."""
    now, violation, no_ray = look
    error, probing = residuals.worst(now), attempt.seeks_feasibility
    at_aim = error <= form.tol
    closer = no_ray | jnp.where(
        probing, violation < monitor.violation, at_aim | (error < residuals.worst(monitor.errors))
    )
    patience, gain = data.settings.method._stalling(form)
    open_errors = (jnp.maximum(e, form.tol) for e in (violation, now.dual, now.gap))
    measures = [*open_errors, evidence.error]
    progress = [new < gain * old for new, old in zip(measures, monitor.records, strict=True)]
    idle = jnp.where(functools.reduce(jnp.logical_or, progress), 0, monitor.idle + 1)
    stuck = ~jnp.isfinite(error) | (idle >= patience)

    if data.settings.decides_pairs:  # The derivatives depend on them.
        worth_it = (attempt.is_stated & ~attempt.smoothed) | form.descends
        at_aim &= ~(worth_it & (idle < MOST_BEYOND) & indicator.undecided(form, before, state))
    arrived = jnp.where(probing, violation <= attempt.accepted(data), at_aim)
    # Beyond the tolerance, the aim is worth only the steps that bring it nearer.
    settled = (
        (attempt.is_stated | form.descends)
        & ~closer
        & (residuals.worst(monitor.errors) <= data.settings.tol)
    )
    # While the certificate of a contradiction gains digits, it may yet prove infeasibility.
    doubtful = evidence.inconsistent & ~attempt.probed & (idle > 0)
    needs_probe = (evidence.improving | doubtful) & ~probing
    over = arrived | no_ray | settled | evidence.infeasible | stuck
    over |= needs_probe & ~form.descends
    closer &= ~monitor.over

    records = jax.tree.map(jnp.where, progress, measures, monitor.records)
    least = select(closer, now, monitor.errors), jnp.minimum(monitor.violation, violation)
    mu = jnp.where(closer, state.complementarity / jnp.maximum(form.pairs, 1), monitor.best.mu)
    return closer, Monitor(monitor.best._replace(mu=mu), *least, records, idle, monitor.over | over)
