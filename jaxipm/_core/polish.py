"""Check the active set of a QP or a conic problem, and give its solution all its digits.

An iterate has only half the digits of its gap where a multiplier or a slack is small. So the active
constraints are taken as equalities, and the optimality conditions are solved for them. That gives
the solution if no multiplier and no slack comes out negative. Otherwise some pairs change sides,
as in the primal-dual active-set method. Every test is relative to an equation's own terms, so that
none depends on units.

On a curved boundary the iterate always has only half the digits. There the conditions are
linearized at the nearest complementary pair, which makes each round a step of Newton's method.
Those rounds refine each other, so each takes a single solve.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._core import residuals
from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.vectors import Pairs, Point
from jaxipm._kkt.blocks import Blocks, NoBlocks
from jaxipm._kkt.exact import LIGHT, SAFE, Exact
from jaxipm._types.pytree import record
from jaxipm._types.solution import Residuals
from jaxipm._xla.lanes import select, stack, together
from jaxipm._xla.loops import while_any
from jaxipm._xla.reductions import Largest, Total, reduced

MOST_ROUNDS = 8
EXACT = {"float64": 1e-12, "float32": 1e-6}  # The relative error at which the rounds end.
ACCEPTED = {"float64": 1e-9, "float32": 4e-6}  # The one that counts, by the data's precision.
OF_SIZE = 1e-3  # Terms that should vanish are measured against this much of their equation's size.
AS_DOUBTFUL = 0.3  # Pairs change sides together if their doubts are within this ratio.
INSIDE = 0.85  # A curved cone is met this power of a rounding early, so that `log x` has a value.


@record
class Snapped:
    """A point with its errors, and its active set.

    Attributes:
        exact: Whether the active constraints hold to rounding.
        accepted: Whether it is also a solution.
    """

    point: Point
    errors: Residuals
    active: Pairs
    exact: Array
    accepted: Array


class _Rounds(NamedTuple):
    """The point and the active set to go on from, and the best of each so far, with its error.

    Attributes:
        doubt: How alike the iterate's slack and multiplier are, up to 1/2. It falls with each
            change of sides, so that other pairs get their turn.
        best: It also tells whether every pair kept its side.
    """

    start: Point
    active: Pairs
    doubt: Pairs
    best: tuple[Point, Pairs, Array]
    error: Array
    number: Array
    wanted: Array


def polished(stated: Form, optimum: Snapped, wanted: Array) -> Snapped:
    """The solution that the rounds find from an optimum, or else that optimum."""
    cone, margin = stated.cone, float(jnp.finfo(stated.c.dtype).eps) ** INSIDE
    inner = stated.h - margin * cone.centre(stated.h.map(jnp.ones_like))
    form = stated.replace(h=cone.linear(stated.h, inner))

    def next_round(last: _Rounds) -> _Rounds:
        blocks = cone.at_solution(last.start.s.rows, last.start.z.rows, last.active.rows)
        exact = system(form, last.active, blocks)
        signed = on_constraints(form, last.start, last.active, exact, blocks)
        signed, held = _complementary(form, signed, last.active)
        changing = _changing_sides(form, signed, held, last.doubt)
        p = _nonnegative(form, signed, held)
        sizes = residuals.terms(form, p) + OF_SIZE / form.weights
        error, sound, changed = reduced(
            Largest(abs(form.residual(p)) / sizes), Total(p), Largest(held ^ changing ^ last.active)
        )
        error = jnp.where(jnp.isfinite(sound), error, jnp.inf)
        hopeful = (changed | (error < last.error / 10)) & (last.number + 1 < MOST_ROUNDS)
        wanted = last.wanted & hopeful & (error > EXACT[form.c.dtype.name])
        better, wanted, error = together((last.wanted & (error < last.error), wanted, error))
        best, error = select(better, ((p, held, ~changed), error), (last.best, last.error))
        doubt = changing.where(last.doubt.map(jnp.power, 4), last.doubt)
        return _Rounds(signed, held ^ changing, doubt, best, error, last.number + 1, wanted)

    start, zero = _complementary(form, optimum.point, optimum.active), jnp.zeros(1, form.c.dtype)
    s, z = abs(optimum.point.s), optimum.point.z
    doubt = (s * z / (s * s + z * z)).map(jnp.nan_to_num)
    first = _Rounds(*start, doubt, (*start, zero > 0), zero + jnp.inf, zero, wanted)
    last = while_any(lambda rounds: rounds.wanted, next_round, first, form.lanes)
    p, active, settled = last.best
    found = judged(stated, p, active, last.error <= ACCEPTED[form.plan.precision])
    if not form.plan.curved:  # Signs that fit prove the active set, even if digits are missing.
        optimum = dataclasses.replace(optimum, active=select(settled, active, optimum.active))
    return select(found.accepted, found, optimum)


def _changing_sides(form: Form, p: Point, active: Pairs, doubt: Pairs) -> Pairs:
    """The linear pairs that are at fault, and that the iterate left most in `doubt`.

    If all changed sides at once, one wrong pair could drag the others into a cycle.
    """
    slack, most = active.where(p.s * form.weights.slack), ACCEPTED[form.plan.precision]
    if form.plan.curved:  # No round ends on its constraints, so only signs are evidence.
        return form.cone.linear(form.on & active.where((p.z < 0) | (slack > most), p.s < 0), False)
    # Active constraints that contradict each other cannot all hold, and any may be the wrong one.
    suspect = form.on & active.where((p.z < 0) | (abs(slack).max() > most), p.s < 0)
    return suspect & ~(doubt < AS_DOUBTFUL * suspect.where(doubt).max())


def judged(form: Form, p: Point, active: Pairs, exact: Array) -> Snapped:
    """`p` with its errors. It is accepted if it is `exact` and optimal."""
    state = State.at(form, p)
    errors = residuals.measure_with_rounding(form, state)
    terms, clipped = reduced(Total(form.objective.value_terms(p.x)), residuals.clipping(form, p))
    optimal = (residuals.worst(errors) <= form.tol) & (clipped == 0)
    optimal &= ~residuals.cancelled(form, state.objective, terms)
    return Snapped(p, errors, active, exact, exact & optimal)


def onto_bounds(form: Form, x: Array, active: Pairs) -> tuple[Array, Array]:
    """`x` on its `active` bounds, or on the nearer of two, and which variables have one."""
    lower, upper = form.full(active.lower) | form.fixed, form.full(active.upper)
    at_upper = upper & ~(lower & (x - form.lb <= form.ub - x))
    return jnp.where(at_upper, form.ub, jnp.where(lower, form.lb, x)), lower | upper


def held_rows(form: Form, active: Pairs) -> Array:
    """The equalities and the active rows."""
    return stack(jnp.ones((len(form.b), 1), bool), active.rows)


def system(form: Form, active: Pairs, blocks: Blocks | NoBlocks) -> Exact:
    """The optimality conditions with the `active` constraints as equalities, and no others."""
    at_bound = form.full(active.lower) | form.full(active.upper) | form.fixed
    held = at_bound, ~held_rows(form, active)
    D, R = (jnp.where(which, jnp.inf, 0).astype(form.c.dtype) for which in held)
    matrix = blocks.system(form.A, D, R, form.objective.P)
    typical, plan = jnp.ones((2, 1), D.dtype), form.plan
    return Exact(plan.layout.kkt, *matrix, typical, plan.precision, LIGHT if plan.curved else SAFE)


def on_constraints(
    form: Form, p: Point, active: Pairs, system: Exact, blocks: Blocks | NoBlocks
) -> Point:
    """The solution of `system` that is nearest to `p`. Its slacks and duals may be negative."""
    x, at_bound = onto_bounds(form, p.x, active)
    held = jnp.where(at_bound, x, 0)
    f, g = -form.objective.gradient(held), stack(form.b, form.h.rows) - form.A @ held
    start = blocks.point(x, stack(p.y, p.z.rows))
    solve = system.nearer if form.plan.curved else system.nearest
    dx, y = blocks.solution(*solve(*blocks.right_hand_side(f, g), *start))
    x = held + dx
    reduced = form.objective.gradient(x) + form.A.T @ y
    z = -form.G(reduced, -y[len(form.b) :])
    z = form.cone.linear(active.where(z), z)
    return Point(x, y[: len(form.b)], form.slacks(x), z)


def _nonnegative(form: Form, p: Point, active: Pairs) -> Point:
    """`p` with its signs and its zeros enforced, which leaves any violation in its residual."""
    s = form.cone.linear((~active).where(p.s.map(jnp.maximum, 0)), p.s)
    z = form.cone.linear(p.z.map(jnp.maximum, 0), p.z)
    return Point(jnp.clip(p.x, form.lb, form.ub), p.y, s, z)


def _complementary(form: Form, p: Point, active: Pairs) -> tuple[Point, Pairs]:
    """The same for the curved cones, whose active set this decides."""
    s, z, active = form.cone.complementary(p.s, p.z, active)
    return Point(p.x, p.y, s, z), active
