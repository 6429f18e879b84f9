"""Solve a block of members: set up, run the loop, and put the result in the user's terms."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._core import certificates, errors, history, loop
from jaxipm._core.centering import Centering
from jaxipm._core.form import Form
from jaxipm._core.loop import COLD, DONE, WARM, Run, Task
from jaxipm._core.request import Outcome, Request, Settings, Unknowns, has_point
from jaxipm._core.vectors import Point
from jaxipm._core.verdict import FARKAS, RAY, SOLVED, UNPROVEN, Verdict
from jaxipm._linalg.lanes import largest, select, stack, widen
from jaxipm._solution import Certificate, Status


def solve_block(
    settings: Settings,
    request: Request,
    lanes: int,
    whole: bool,
    driver: loop.Driver = loop.compiled,
) -> Outcome:
    """Solve the members of `request`, whose arrays have `lanes` lanes or one."""
    task, run, valid = _prepare(settings, request, lanes, whole)
    centred = None
    if request.smoothing is not None:
        task, run, centred = _centre(settings, task, run, request.smoothing, driver)
    return _finish(
        settings, task.form, driver(task, run), centred, valid, request.smoothing, request.max_iter
    )


def _is_valid(request: Request) -> Array:
    lp = request.lp
    finite = lp.c, lp.A_ub, lp.A_eq, lp.b_eq, lp.offset
    flaws = [~jnp.isfinite(a) for a in jax.tree.leaves(finite)]
    flaws += [~(lp.lb < jnp.inf), ~(lp.ub > -jnp.inf), ~(lp.b_ub > -jnp.inf)]
    if request.smoothing is not None:
        flaws.append(~((request.smoothing >= 0) & (request.smoothing < jnp.inf)))
    return ~functools.reduce(jnp.logical_or, (f.any(axis=range(f.ndim - 1)) for f in flaws))


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _prepare(
    settings: Settings, request: Request, lanes: int, whole: bool
) -> tuple[Task, Run, Array]:
    form, valid = Form.of(request.lp, settings.plan, request.tol, lanes, whole), _is_valid(request)
    start, stage = None, jnp.full(lanes, COLD, jnp.int32)
    if request.start is not None:
        start = form.from_user(*request.start)
        size = sum(jnp.abs(a).sum(axis=0) for a in request.start)
        stage = jnp.where(
            jnp.isfinite(size) & (size > 0), WARM, stage
        )  # A failed solve left zeros.
    task = Task(form, start, request.max_iter, request.lp.offset, settings.method)

    crossed = valid & (largest(certificates.crossed_bounds(form)) > 0)
    verdict = Verdict.blank(form)
    verdict = verdict.replace(kind=jnp.where(crossed, FARKAS, verdict.kind))
    run = Run(jnp.where(valid & ~crossed, stage, DONE), jnp.zeros(lanes, jnp.int32), verdict, None)
    if settings.rows:
        like = jax.eval_shape(loop.begin, task, run)[1].latest
        run = run.replace(history=history.blank(like, settings.rows))
    return task, run, valid


def _centre(
    settings: Settings, task: Task, run: Run, smoothing: Array, driver: loop.Driver
) -> tuple[Task, Run, Verdict]:
    """Go to the central path. The method is then left the members that must go on from there.

    Those are all of them with `straight_through`, and otherwise the ones that have no central
    point, for which it finds the reason.
    """
    form, kept = task.form, run.history
    smoothed = form.replace(smoothing=smoothing / (form.scales.primal * form.scales.dual))
    own = run.replace(stage=jnp.where(smoothing > 0, run.stage, DONE))
    if kept is not None:
        own = own.replace(history=dataclasses.replace(kept, progress={}))
    own = driver(dataclasses.replace(task, form=smoothed, method=Centering()), own)
    if kept is not None and own.history is not None:
        kept = dataclasses.replace(own.history, progress=kept.progress)

    arrived = own.verdict.kind == SOLVED
    stage = jnp.where(
        arrived, WARM if settings.straight_through else DONE, jnp.maximum(run.stage, COLD)
    )
    stage = jnp.where(own.verdict.kind == FARKAS, DONE, stage)
    centre = dataclasses.replace(own.verdict.best, s=form.slacks(own.verdict.best.x))
    task = dataclasses.replace(task, start=centre if settings.straight_through else None)
    return task, Run(stage, own.nit, run.verdict, kept), own.verdict


def _status(verdict: Verdict, exhausted: Array, valid: Array) -> Array:
    cases = {
        Status.INVALID_DATA: ~valid,
        Status.OPTIMAL: verdict.kind == SOLVED,
        Status.INFEASIBLE: verdict.kind == FARKAS,
        Status.UNBOUNDED: (verdict.kind == RAY) & verdict.feasible,
        Status.ITERATION_LIMIT: exhausted,
    }
    status = jnp.full_like(verdict.kind, Status.NUMERICAL_ERROR)
    for code, applies in reversed(cases.items()):
        status = jnp.where(applies, code.value, status)
    return status


def _unknowns(form: Form, verdict: Verdict, keep: Array) -> Unknowns:
    p = verdict.best
    # A solution may lie outside its bounds by the tolerance, and users expect it not to.
    p = dataclasses.replace(
        p, x=jnp.where(verdict.kind == SOLVED, jnp.clip(p.x, form.lb, form.ub), p.x)
    )
    return Unknowns(*(jnp.where(keep & jnp.isfinite(a), a, 0) for a in form.to_user(p)))


def _typical_stiffness(form: Form, p: Point, mu: Array) -> Array:
    """`μ / x²` and `μ / y²` for an `x` and a `y` of typical size, which a large `μ` can raise."""
    s = form.scales
    reach = largest(jnp.abs(p.x)), largest(jnp.abs(stack(p.y, p.z.rows)))
    x, y = (jnp.maximum(jnp.minimum(r, mu / (s.primal * s.dual)), 1) for r in reach)
    return mu / jnp.stack([s.primal * x, s.dual * y]) ** 2


@functools.partial(jax.jit, static_argnums=0)
def _finish(
    settings: Settings,
    form: Form,
    run: Run,
    centred: Verdict | None,
    valid: Array,
    smoothing: Array | None,
    max_iter: Array,
) -> Outcome:
    verdict, centre, typical = run.verdict, None, None
    lost = (verdict.kind == SOLVED) & errors.cancelled(form, verdict.best.x)
    verdict = verdict.replace(kind=jnp.where(lost, UNPROVEN, verdict.kind))
    if centred is not None and smoothing is not None:
        # A proof, or the vertex where that is wanted, takes the place of the central point.
        own = (verdict.kind == FARKAS) | (verdict.kind == RAY) | (smoothing == 0)
        centred = centred.replace(kind=jnp.where(centred.kind == RAY, UNPROVEN, centred.kind))
        centred = select(own, verdict, centred)
        verdict = (
            select(centred.kind == SOLVED, verdict, centred)
            if settings.straight_through
            else centred
        )
    status = _status(verdict, run.nit >= max_iter, valid)
    keep, p = has_point(status), verdict.best

    active = p.z.map(jnp.greater, form.slacks(p.x))
    if centred is not None and smoothing is not None:
        typical = _typical_stiffness(form, centred.best, smoothing)
        centre = _unknowns(form, centred, keep) if settings.straight_through else None

    def prove() -> Any:
        cases = status == Status.INFEASIBLE.value, status == Status.UNBOUNDED.value
        return widen(certificates.certificate(form, p, *cases), form.lanes)

    unknowns = _unknowns(form, verdict, keep)
    nothing = jax.tree.map(jnp.zeros_like, Certificate(*unknowns[1:], unknowns.x))
    certificate = lax.cond(keep.all(), lambda: nothing, prove)
    residuals = jax.tree.map(lambda e: jnp.where(keep, e, jnp.inf), verdict.errors)
    return Outcome(
        unknowns, status, run.nit, residuals, certificate, run.history, centre, active, typical
    )
