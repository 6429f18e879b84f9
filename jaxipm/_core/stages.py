"""The way of a block through the solver:  Job → scale → Data → loop → Run → report → Outcome."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._core import certificates, history, loop
from jaxipm._core.attempts import COLD, DONE, RAY_PROBE, WARM
from jaxipm._core.data import Data
from jaxipm._core.job import Job, Outcome, Unknowns, has_point
from jaxipm._core.loop import Run
from jaxipm._core.objective import curves_down
from jaxipm._core.polish import Snapped, polished
from jaxipm._core.result import Result
from jaxipm._core.sizes import Sizes
from jaxipm._core.vectors import Sides
from jaxipm._kkt.exact import Typical
from jaxipm._types.solution import Status
from jaxipm._xla.lanes import select, widen
from jaxipm._xla.reductions import Largest, Total, largest, reduced, total

Function = Callable[..., Any]


def solve_block(
    job: Job,
    lanes: int,
    driver: loop.Driver = loop.compiled,
    jit: Callable[[Function], Function] = lambda function: function,
) -> Outcome:
    """Solve the members of `job`, whose arrays have `lanes` lanes or one.

    A `driver` that runs in Python also needs a `jit` for the stages around it.
    """
    data, first = jit(scale)(job) if lanes == 1 else scale(job, lanes)
    return jit(report)(data, driver(data, first))


def scale(job: Job, lanes: int = 1) -> tuple[Data, Run]:
    """The scaled data, and the run before its first attempt."""
    data = Data.of(job, lanes)
    stage, start = jnp.full(data.lanes, COLD, jnp.int32), data.settings.start
    if start is not None:
        size = total([jnp.abs(a) for a in start])  # A failed solve left zeros.
        stage = jnp.where(jnp.isfinite(size) & (size > 0), WARM, stage)
    crossed = widen(data.valid & (largest(certificates.crossed_bounds(data)) > 0), data.lanes)
    run = loop.first_run(data, jnp.where(data.valid & ~crossed, stage, DONE), crossed)
    if not data.settings.rows:
        return data, run
    like = jax.eval_shape(lambda: widen(loop.begin(data, run)[2], lanes))
    return data, run.replace(history=history.blank(like, data.settings.rows))


def report(data: Data, run: Run) -> Outcome:
    """The status, and the result in the user's terms."""
    settings, result, form = data.settings, run.result, run.result.form(data)
    iterate, no = result.iterate, jnp.zeros(1, bool)
    answer, exact = Snapped(iterate.point(form), result.errors, iterate.active, no, no), None
    # Time can run out before the ray probe has had its word.
    solved = result.solved & (run.attempt.stage != RAY_PROBE)
    if data.P is not None:
        data = data.replace(valid=data.valid & ~curves_down(data.P, iterate.x, data.plan.precision))
    sizes, mu = Typical(jnp.ones((1, 1), form.c.dtype), jnp.ones(1, form.c.dtype)), None
    if data.plan.polish:
        stalled = _stalled(data, run)
        wanted = (result.solved | stalled) & ~run.attempt.smoothed
        own = Sizes.at(form, answer.point)
        answer = exact = polished(form, iterate, result.errors, own, wanted)
        solved |= stalled & answer.accepted
        sizes = own.typical
        mu = jnp.where(answer.optimal, 0, iterate.mu * result.scales.primal * result.scales.dual)
    elif run.face is not None:
        exact = run.face.snapped
        answer = select(exact.accepted, exact, answer)

    unknowns, most = form.to_user(answer.point, data), jnp.finfo(data.plan.precision).max
    size, value = reduced(
        Largest([jnp.abs(a) for a in unknowns]),
        Total(data.objective.terms(unknowns.x / data.scales.cols)),
    )
    status = _status(data, run, solved & (size <= most))
    keep = has_point(status)

    def kept(point: Unknowns) -> Unknowns:
        return Unknowns(*(jnp.where(keep & (jnp.abs(a) <= most), a, 0) for a in point))

    sizes, centre = sizes._replace(D=sizes.D * result.scales.dual / result.scales.primal), None
    slack = answer.point.s.rows * result.scales.primal
    if settings.smoothing is not None:
        smoothed = _on_path(result if run.centre is None else run.centre, settings.smoothing)
        smoothed = smoothed._replace(D=sizes.D) if data.plan.polish else smoothed
        sizes = select(settings.smoothing > 0, smoothed, sizes)
    if run.centre is not None:
        own = run.centre.form(data)
        p = run.centre.iterate.point(own)
        centre, slack = (
            own.to_user(p, data),
            select(run.centre.solved, p.s.rows * own.scales.primal, slack),
        )
        centre = kept(select(run.centre.solved, centre, unknowns))
    cases = status == Status.INFEASIBLE.value, status == Status.UNBOUNDED.value
    return Outcome(
        unknowns=kept(unknowns),
        fun=_value(data, value, status),
        status=status,
        nit=run.nit,
        residuals=jax.tree.map(lambda e: jnp.where(keep, e, jnp.inf), answer.errors),
        certificate=certificates.in_user_terms(data, run.evidence, *cases),
        history=run.history,
        centre=centre,
        active=(answer.active.rows, *data.plan.bounded.by_variable(answer.active)),
        fixed=data.fixed,
        slack=jnp.where(keep, slack / data.scales.rows[len(data.b) :], 0)[
            len(slack) - data.plan.cone.structure.rows :
        ],
        mu=mu,
        typical=sizes,
        vertex=None if exact is None else exact.accepted,
    )


def _stalled(data: Data, run: Run) -> Array:
    """Whether the attempts ended without a solution, and without any sign that there is none.

    The best iterate may lack only its last digits, which the polish can give it.
    """
    signs = run.evidence.inconsistent | run.evidence.improving
    if run.result.doubted is not None:
        signs |= run.result.doubted
    return (_status(data, run, run.result.solved) == Status.NUMERICAL_ERROR.value) & ~signs


def _value(data: Data, value: Array, status: Array) -> Array:
    """The user's objective, or what stands for it where there is no point."""
    missing = jnp.where(status == Status.INFEASIBLE.value, data.sense, -data.sense) * jnp.inf
    missing = jnp.where(status == Status.INVALID_DATA.value, jnp.nan, missing)
    return jnp.where(has_point(status), data.sense * value + data.offset, missing)


def _status(data: Data, run: Run, solved: Array) -> Array:
    cases = {
        Status.INVALID_DATA: ~data.valid,
        Status.OPTIMAL: solved,
        Status.INFEASIBLE: run.evidence.infeasible,
        Status.UNBOUNDED: run.evidence.improving & run.result.feasible,
        Status.ITERATION_LIMIT: run.nit >= data.settings.max_iter,
    }
    status = jnp.full_like(run.nit, Status.NUMERICAL_ERROR)
    for code, applies in reversed(cases.items()):
        status = jnp.where(applies, code.value, status)
    return status


def _on_path(centred: Result, mu: Array) -> Typical:
    """For an `x` and a `y` of typical size, which a large `μ` can raise."""
    p, scales = centred.iterate, centred.scales
    reach = Sides(*reduced(Largest(jnp.abs(p.x)), Largest(jnp.abs(p.y), p.z.rows)))
    size = scales * reach.map(jnp.clip, 1, jnp.maximum(mu / (scales.primal * scales.dual), 1))
    return Typical((size.dual / size.primal)[None], mu / (size.primal * size.dual))
