"""The loop around a method's `step`, and the loop over attempts around that.

A block steps until its last member is done. Those that finish early step on, and are ignored.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._core import attempts, face, history, residuals, result, termination, variants
from jaxipm._core.attempts import DONE, FACE, Attempt
from jaxipm._core.certificates import Evidence
from jaxipm._core.data import Data
from jaxipm._core.face import Face
from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.result import Result
from jaxipm._core.termination import Monitor
from jaxipm._core.vectors import Point
from jaxipm._types.pytree import Record, record
from jaxipm._types.solution import History
from jaxipm._xla.fusion import apart, often
from jaxipm._xla.lanes import select, together, widen
from jaxipm._xla.loops import if_any, while_any


@record
class Run(Record):
    """What changes from one attempt to the next.

    Attributes:
        nearest: The point at which a probe arrived.
        centre: With `straight_through`, the result at the central point.
        face: The search for a vertex, if one is wanted.
    """

    attempt: Attempt
    result: Result
    evidence: Evidence
    nit: Array
    nearest: Array
    centre: Result | None
    face: Face | None
    history: History | None


@record
class Iteration:
    """What changes within an attempt."""

    state: State
    monitor: Monitor
    evidence: Evidence
    nit: Array
    history: History | None


def first_run(data: Data, stage: Array, infeasible: Array) -> Run:
    """Before any attempt."""
    settings, blank = data.settings, Result.blank(data)
    smoothed = jnp.zeros(1, bool) if settings.smoothing is None else settings.smoothing > 0
    run = Run(
        attempt=Attempt.first(stage, smoothed, data.scales.sides),
        result=blank,
        evidence=Evidence.blank(data).replace(infeasible=infeasible),
        nit=jnp.zeros_like(stage),
        nearest=jnp.zeros_like(data.c),
        centre=blank if settings.straight_through else None,
        face=Face.blank(data) if settings.vertex else None,
        history=None,
    )
    return widen(run, data.lanes)


def begin(data: Data, run: Run) -> tuple[Form, Iteration, History]:
    """Start the next attempt of every member that has one left. The start's row comes with it."""
    settings, stage = data.settings, run.attempt.stage
    form = variants.form_of(data, run.attempt, run.nearest, run.face)
    state = apart(lambda: settings.method.init(form, _start(data, run, form)))
    live = (stage == FACE) | ((stage != DONE) & (run.nit < settings.max_iter))
    row = history.entry(data, form, state, residuals.measure(form, state, signs=False))
    kept = history.write(run.history, row, run.nit, live & (run.nit == 0))
    monitor = Monitor.blank(data).replace(over=~live)
    evidence = run.evidence.replace(reach=run.evidence.reach.map(jnp.zeros_like))
    return form, widen(Iteration(state, monitor, evidence, run.nit, kept), form.lanes), row


def _start(data: Data, run: Run, form: Form) -> Point | None:
    """Where a warm attempt begins: at the central point if it has been found, or at the user's."""
    given = None if data.settings.start is None else form.from_user(*data.settings.start)
    if run.centre is None:
        return given
    centre = run.centre.iterate.point(form)
    return centre if given is None else select(run.centre.solved, centre, given)


def advance(data: Data, attempt: Attempt, form: Form, last: Iteration) -> tuple[Iteration, History]:
    """One iteration: the method's step, then the termination check."""
    method, live = data.settings.method, ~last.monitor.over
    state = apart(lambda: widen(method.step(form.replace(live=live), last.state), form.lanes))
    # A user's method may have begun in the data's precision.
    state = jax.tree.map(lambda new, old: new.astype(old.dtype), state, last.state)
    seen = last.state.point, state, last.monitor, last.evidence
    monitor, evidence, errors = apart(lambda: termination.check(data, attempt, form, *seen))
    counted = live & (attempt.stage != FACE)
    nit = last.nit + counted.astype(last.nit.dtype)
    monitor = monitor.replace(over=monitor.over | (counted & (nit >= data.settings.max_iter)))
    row = history.entry(data, form, state, errors)
    kept = history.write(last.history, row, nit, counted)
    return Iteration(state, monitor, evidence, nit, kept), row


def conclude(data: Data, run: Run, form: Form, last: Iteration) -> Run:
    """Keep what the attempt found, and decide on the next one."""
    attempt, best = run.attempt, last.monitor.best
    kept, found = result.updated(data, attempt, form, last.monitor, last.evidence, run.result)
    found = found._replace(exhausted=last.nit >= data.settings.max_iter)
    nearest = select(found.arrived, form.scales.primal * best.x, run.nearest)
    centre, search = run.centre, run.face
    if centre is not None:  # The optimum is then sought afresh.
        centre = select(attempt.smoothed, kept, centre)
        kept = select(attempt.smoothed & kept.solved, kept.forgotten(), kept)
    if search is not None:
        optimal = kept.solved & (attempt.is_stated | (attempt.stage == FACE))

        def searched(search: Face) -> Face:
            stated = kept.form(data)
            points = kept.iterate.point(stated), best.point(stated)
            return face.searched(stated, *points, best.indicator, search, optimal)

        search = if_any(optimal, searched, search.replace(wanted=optimal), data.lanes)
        found = found._replace(off_vertex=search.wanted)
    attempt = attempts.following(data, attempt, found)
    run = Run(attempt, kept, last.evidence, last.nit, nearest, centre, search, last.history)
    return together(widen(run, data.lanes))


Driver = Callable[[Data, Run], Run]
Watch = Callable[[int, History | None], bool]


def compiled(data: Data, run: Run) -> Run:
    """Run to the end, under `lax.while_loop`."""

    def attempt(run: Run) -> Run:
        form, first, _ = begin(data, run)
        step = functools.partial(advance, data, run.attempt, form)
        with often(True):
            last = while_any(lambda it: ~it.monitor.over, lambda it: step(it)[0], first, data.lanes)
        return conclude(data, run, form, last)

    return while_any(lambda run: run.attempt.stage != DONE, attempt, run, data.lanes)


def watched(watch: Watch, jit: Callable[..., Callable[..., Any]]) -> Driver:
    """Run one concrete member from Python, until `watch` says to stop.

    It is shown the row of each iterate, or `None` on the way to a vertex.
    """

    def driver(data: Data, run: Run) -> Run:
        stop = False
        while run.attempt.stage.item() != DONE and not stop:
            shown = run.attempt.stage.item() != FACE
            form, it, row = jit(begin)(data, run)
            stop = watch(it.nit.item(), row if shown else None)
            while not (it.monitor.over.item() or (stop and it.nit.item() > 0)):
                it, row = jit(advance)(data, run.attempt, form, it)
                stop = watch(it.nit.item(), row if shown else None)
            run = jit(conclude)(data, run, form, it)
        return run

    return driver
