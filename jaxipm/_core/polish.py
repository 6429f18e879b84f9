"""Check the active set of a QP or a conic problem, and give its solution all its digits.

An iterate has only half the digits of its gap where a multiplier or a slack is small. So the active
constraints are taken as equalities, and the optimality conditions are solved for them. That gives
the solution if no multiplier and no slack comes out negative. Otherwise some pairs change sides,
as in the primal-dual active-set method. Every test is relative to the solution's own `Sizes`, so
that none depends on units.

On a curved boundary the iterate always has only half the digits. There the conditions are
linearized at a nearby complementary pair, which makes each round a step of Newton's method.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._core import residuals
from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.sizes import Sizes
from jaxipm._core.vectors import Pairs, Point
from jaxipm._kkt.exact import LIGHT, SAFE, Exact, Typical
from jaxipm._kkt.system import KKT
from jaxipm._types.pytree import record
from jaxipm._types.solution import Residuals
from jaxipm._xla.lanes import kernel, select, stack
from jaxipm._xla.loops import while_any
from jaxipm._xla.reductions import Largest, Total, reduced

MOST_ROUNDS = 8
EXACT = {"float64": 1e-12, "float32": 1e-6}  # The relative error at which the rounds end.
ACCEPTED = {"float64": 1e-9, "float32": 4e-6}  # The one that counts, by the data's precision.
USEFUL = 1e3  # A point with this many times that error is still nearer than the iterate.
AS_DOUBTFUL = 3.0  # Pairs change sides together if their leanings differ by no more.


@record
class Snapped:
    """A point with its errors, and its active set.

    Attributes:
        exact: Whether the active constraints hold to rounding.
        optimal: Whether it has been checked, and is a solution.
    """

    point: Point
    errors: Residuals
    active: Pairs
    exact: Array
    optimal: Array

    @property
    def accepted(self) -> Array:
        return self.exact & self.optimal


class _Rounds(NamedTuple):
    """The point and the active set to go on from, and the best of each so far, with its error.

    Attributes:
        certainty: How clearly the iterate put each pair on its side. It rises with each change of
            sides, so that other pairs get their turn.
    """

    start: Point
    active: Pairs
    certainty: Pairs
    best: tuple[Point, Pairs]
    error: Array
    number: Array
    wanted: Array


def polished(stated: Form, iterate: Snapped, sizes: Sizes, wanted: Array) -> Snapped:
    """The solution that the rounds find, or else the iterate. Its `active` is only a trend."""
    cone, given, trend = stated.cone, iterate.point, iterate.active
    accepted = ACCEPTED[stated.plan.precision]
    margin = float(jnp.finfo(given.x.dtype).eps) * cone.scaled(sizes.of_s).margin(stated.h)
    form = stated.replace(h=stated.h - margin / sizes.of_s)
    # A cone with a block finds its own face, so only the other rows have a flag.
    flagged = form.on & ~given.s.with_entries(cone.structure.mixes(len(given.s.entries)))

    def next_round(last: _Rounds) -> _Rounds:
        signed, _ = newton_step(form, last.start, last.active, sizes.typical)
        changing = _changing_sides(signed, sizes, flagged, last, accepted)
        p = sizes.complementary(cone, signed, last.active)
        p = dataclasses.replace(p, x=jnp.clip(p.x, form.lb, form.ub))
        relative = abs(form.residual(p)) / sizes.equations
        error, total, changed = reduced(Largest(relative), Total(p), Largest(changing))
        error, better, wanted = _verdict(last, error, total, changed, accepted)
        best, error = select(better, ((p, last.active), error), (last.best, last.error))
        start = Point(p.x, p.y, changing.where(0, p.s), changing.where(0, p.z))
        certainty = changing.where(4 * last.certainty + AS_DOUBTFUL, last.certainty)
        active = last.active ^ changing
        return _Rounds(start, active, certainty, best, error, last.number + 1, wanted)

    leaning, zero = sizes.leaning(given, trend), jnp.zeros(1, form.c.dtype)
    active = flagged & (leaning > 0)
    start = sizes.tilted(cone, given, trend).complementary(cone, given, active), active
    first = _Rounds(*start, abs(leaning), start, zero + jnp.inf, zero, wanted)
    last = while_any(lambda rounds: rounds.wanted, next_round, first, form.lanes)
    found = judged(stated, *last.best, last.error <= accepted)
    unpolished = dataclasses.replace(iterate, active=active)
    return select(found.optimal & (last.error <= USEFUL * accepted), found, unpolished)


@kernel
def _verdict(
    last: _Rounds, error: Array, total: Array, changed: Array, accepted: float
) -> tuple[Array, Array, Array]:
    """A round's error, whether it is the best, and whether another round is wanted."""
    error = jnp.where(jnp.isfinite(total), error, jnp.inf)  # A maximum may have dropped a NaN.
    hopeful = changed | (error < last.error / 10) | (error > accepted)
    unfinished = (error > EXACT[error.dtype.name]) & (last.number + 1 < MOST_ROUNDS)
    return error, last.wanted & (error < last.error), last.wanted & hopeful & unfinished


def _changing_sides(
    p: Point, sizes: Sizes, flagged: Pairs, last: _Rounds, accepted: float
) -> Pairs:
    """The pairs that are at fault, and that the iterate left most in doubt.

    If all changed sides at once, one wrong pair could drag the others into a cycle.
    """
    # Active constraints that contradict each other cannot all hold, and any may be the wrong one.
    contradiction = last.active.where(abs(p.s) / sizes.equations.slack).max() > accepted
    suspect = flagged & last.active.where((p.z < 0) | contradiction, p.s < 0)
    doubt = suspect.where(1 / (1 + last.certainty))
    return suspect & (last.certainty < 1 / doubt.max() - 1 + AS_DOUBTFUL)


def judged(form: Form, p: Point, active: Pairs, exact: Array) -> Snapped:
    """`p` with its errors."""
    state = State.at(form, p)
    errors = residuals.measure_with_rounding(form, state, signs=False)
    terms, clipped = reduced(Total(form.objective.value_terms(p.x)), residuals.clipping(form, p))
    optimal = (residuals.worst(errors) <= form.tol) & (clipped == 0)
    optimal &= ~residuals.cancelled(form, state.objective, terms)
    return Snapped(p, errors, active, exact, optimal)


def onto_bounds(form: Form, x: Array, active: Pairs) -> tuple[Array, Array]:
    """`x` on its `active` bounds, or on the nearer of two, and which variables have one."""
    lower, upper = form.plan.bounded.by_variable(active)
    lower |= form.fixed
    at_upper = upper & ~(lower & (x - form.lb <= form.ub - x))
    return jnp.where(at_upper, form.ub, jnp.where(lower, form.lb, x)), lower | upper


def newton_step(form: Form, p: Point, active: Pairs, typical: Typical) -> tuple[Point, Exact]:
    """From a complementary `p`, to a solution of the conditions as they are linearized there.

    Its slacks and duals may be outside their cones. The factored system comes with it.
    """
    (x, at_bound), m_eq, plan = onto_bounds(form, p.x, active), len(form.b), form.plan
    block, _ = form.cone.linearize(p.s.rows, p.z.rows, jnp.zeros(1, x.dtype), active.rows)
    D, R = jnp.where(at_bound, jnp.inf, 0).astype(x.dtype), stack(jnp.zeros_like(form.b), block.R)
    kkt = KKT.of(form.A, D, R, form.objective.P, block)
    system = Exact(plan.layout.kkt, kkt, typical, plan.precision, LIGHT if plan.polish else SAFE)
    y = stack(p.y, p.z.rows)
    f = -(form.objective.gradient(x) + form.A.T @ y)
    g = stack(form.b, form.h.rows - p.s.rows) - form.A @ x
    point = kkt.padded(x), jnp.where(block.structure.mixes(len(y)), 0, y)
    dx, v = system.correction(kkt.padded(f), block.mix(g), *point)
    x, y = x + dx[: len(x)], y + block.unmix(v)
    z = -form.G(form.objective.gradient(x) + form.A.T @ y, -y[m_eq:])
    return Point(x, y[:m_eq], form.slacks(x), z), system
