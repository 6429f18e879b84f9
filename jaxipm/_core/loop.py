"""The loop around a method's `step`.

A member makes up to three attempts, and almost always needs one:

1. `WARM`, from the user's start, if there is one. It is abandoned if it leads nowhere.
2. `COLD`, from the method's own start.
3. `PROBE`, without costs, if feasibility is still in doubt. It turns a ray into a proof of
   unboundedness, and often finds a proof of infeasibility that the costs were in the way of.

A block steps until its last member is done. Those that finish early step on, and are ignored.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._core import history
from jaxipm._core.errors import measure
from jaxipm._core.form import Form
from jaxipm._core.method import Method, State
from jaxipm._core.vectors import Point
from jaxipm._core.verdict import FARKAS, RAY, SOLVED, Verdict, judge
from jaxipm._linalg.lanes import apart, select, widen
from jaxipm._pytree import record, static
from jaxipm._solution import History, Residuals

WARM, COLD, PROBE, DONE = range(4)


@record
class Task:
    """What stays the same throughout a run."""

    form: Form
    start: Point | None
    max_iter: Array
    offset: Array
    method: Method = static()


@record
class Run:
    """What changes. `latest` is the newest row of the history, kept also without one."""

    stage: Array
    nit: Array
    verdict: Verdict
    history: History | None
    state: State | None = None
    latest: History | None = None

    def replace(self, **fields: Any) -> "Run":
        return dataclasses.replace(self, **fields)


def _form(task: Task, run: Run) -> Form:
    """The problem of each member's current attempt."""
    if task.form.smoothing is not None:
        return task.form
    return task.form.replace(c=jnp.where(run.stage == PROBE, 0, task.form.c))


def _noted(task: Task, run: Run, state: State, errors: Residuals, which: Array) -> Run:
    """`run` at `state`, which enters the history of the members in `which`."""
    row, kept = history.entry(task.form, state, errors, task.offset), run.history
    kept = None if kept is None else history.write(kept, row, run.nit, which)
    return run.replace(state=state, history=kept, latest=row)


def begin(task: Task, run: Run) -> tuple[Form, Run]:
    """Start the next attempt of every member that has one left."""
    form, live = _form(task, run), (run.stage != DONE) & (run.nit < task.max_iter)
    state = task.method.init(form, None)
    if task.start is not None:
        state = select(run.stage == WARM, task.method.init(form, task.start), state)
    state, run = widen(state, form.lanes), run.replace(verdict=run.verdict.reopened(live))
    return form, _noted(task, run, state, measure(form, state), live & (run.nit == 0))


def advance(task: Task, form: Form, run: Run) -> Run:
    """One iteration. Members that are done need no accuracy, so they cause no refinement."""
    live, previous, method = ~run.verdict.over, run.state, task.method
    assert previous is not None
    lenient, probing = form.replace(tol=jnp.where(live, form.tol, jnp.inf)), run.stage == PROBE
    state, nit = apart(lambda: widen(method.step(lenient, previous), form.lanes)), run.nit + live
    verdict, errors = apart(lambda: judge(form, state, run.verdict, probing, method.patience))
    verdict = verdict.replace(over=verdict.over | (nit >= task.max_iter))
    return _noted(task, run.replace(nit=nit, verdict=verdict), state, errors, live)


def conclude(task: Task, run: Run) -> Run:
    """Decide which members make another attempt."""
    v = run.verdict
    settled = (v.kind == SOLVED) | (v.kind == FARKAS) | ((v.kind == RAY) & v.feasible)
    stage = jnp.where(v.kind == RAY, jnp.maximum(run.stage + 1, PROBE), run.stage + 1)
    needless = (stage == PROBE) & (v.feasible | (task.form.smoothing is not None))
    done = settled | needless | (stage > PROBE) | (run.nit >= task.max_iter)
    return Run(jnp.where(done, DONE, stage), run.nit, v, run.history)


Driver = Callable[[Task, Run], Run]
Watch = Callable[[int, History], None]


def compiled(task: Task, run: Run) -> Run:
    """Run to the end, under `lax.while_loop`."""

    def attempt(run: Run) -> Run:
        form, run = begin(task, run)
        run = lax.while_loop(
            lambda run: ~run.verdict.over.all(), lambda run: advance(task, form, run), run
        )
        return conclude(task, run)

    return lax.while_loop(lambda run: (run.stage != DONE).any(), attempt, run)


def watched(watch: Watch) -> Driver:
    """Run one concrete member from Python, and show `watch` each iterate as it comes."""

    def driver(task: Task, run: Run) -> Run:
        while run.stage.item() != DONE:
            form, run = jax.jit(begin)(task, run)
            while True:
                assert run.latest is not None
                watch(run.nit.item(), run.latest)
                if run.verdict.over.item():
                    break
                run = jax.jit(advance)(task, form, run)
            run = jax.jit(conclude)(task, run)
        return run

    return driver
