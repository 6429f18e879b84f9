"""From the end of a run to its status, its point in the user's terms, and what derivatives need."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._core import certificates
from jaxipm._core.attempts import RAY_PROBE
from jaxipm._core.data import Data
from jaxipm._core.form import Form
from jaxipm._core.job import Contact, Outcome, Unknowns, has_point
from jaxipm._core.loop import Run
from jaxipm._core.objective import curves_down
from jaxipm._core.polish import Snapped, polished
from jaxipm._core.sizes import Sizes
from jaxipm._core.vectors import Sides
from jaxipm._kkt.exact import Typical
from jaxipm._types.solution import Status
from jaxipm._xla.lanes import select
from jaxipm._xla.reductions import Largest, Total, reduced


def report(data: Data, run: Run) -> Outcome:
    """The last iterate is polished first, or gives way to a vertex that was found."""
    result, form, no = run.result, run.result.form(data), jnp.zeros(1, bool)
    iterate, sizes, exact = result.iterate, None, None
    answer = Snapped(iterate.point(form), result.errors, iterate.indicator, no, no)
    # Time can run out before the ray probe has had its word.
    solved = result.solved & (run.attempt.stage != RAY_PROBE)
    if data.P is not None:
        data = data.replace(valid=data.valid & ~curves_down(data.P, iterate.x, data.plan.precision))
    if data.plan.polish:
        sizes, stalled = Sizes.at(form, answer.point), _stalled(data, run)
        wanted = (result.solved | stalled) & ~run.attempt.smoothed
        answer = exact = polished(form, answer, sizes, wanted)
        solved |= stalled & answer.accepted
    elif run.face is not None:
        exact = run.face.snapped
        answer = select(exact.accepted, exact, answer)

    unknowns, most = form.to_user(answer.point, data), jnp.finfo(data.plan.precision).max
    size, value = reduced(
        Largest([jnp.abs(a) for a in unknowns]),
        Total(data.objective.terms(unknowns.x / data.scales.cols)),
    )
    status = _status(data, run, solved & (size <= most))
    keep, centre = has_point(status), None

    def kept(point: Unknowns) -> Unknowns:
        return Unknowns(*(jnp.where(keep & (jnp.abs(a) <= most), a, 0) for a in point))

    if run.centre is not None:
        own = run.centre.form(data)
        centre = own.to_user(run.centre.iterate.point(own), data)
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
        contact=_contact(data, run, form, answer, sizes, keep),
        vertex=None if exact is None else exact.accepted,
    )


def _contact(
    data: Data, run: Run, form: Form, answer: Snapped, sizes: Sizes | None, keep: Array
) -> Contact:
    """Only a polished answer has `sizes`."""
    scales, mixed = form.scales, data.plan.cone.structure.rows
    slack, mu, typical = answer.point.s.rows * scales.primal, None, _typical(data, run)
    if sizes is not None:
        mu = jnp.where(answer.optimal, 0, run.result.iterate.mu * scales.primal * scales.dual)
        typical = typical._replace(D=sizes.typical.D * scales.dual / scales.primal)
    if run.centre is not None:
        central = run.centre.iterate.point(run.centre.form(data)).s.rows
        slack = select(run.centre.solved, central * run.centre.scales.primal, slack)
    slack = jnp.where(keep, slack / scales.rows[len(data.b) :], 0)
    active = answer.active.rows, *data.plan.bounded.by_variable(answer.active)
    return Contact(active, data.fixed, slack[len(slack) - mixed :], mu, typical)


def _typical(data: Data, run: Run) -> Typical:
    """For an `x` and a `y` of typical size, which the `μ` of a smoothed solve can raise."""
    size, softest, mu = run.result.scales, jnp.ones(1, data.c.dtype), data.settings.smoothing
    if mu is not None:
        centred = run.result if run.centre is None else run.centre
        p, scales = centred.iterate, centred.scales
        reach = Sides(*reduced(Largest(jnp.abs(p.x)), Largest(jnp.abs(p.y), p.z.rows)))
        raised = scales * reach.map(jnp.clip, 1, jnp.maximum(mu / (scales.primal * scales.dual), 1))
        on_path = raised, mu / (raised.primal * raised.dual)
        size, softest = select(mu > 0, on_path, (size, softest))
    return Typical(jnp.ones((len(data.c), 1), data.c.dtype) * size.dual / size.primal, softest)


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
        Status.UNBOUNDED: run.evidence.improving & run.result.feasible(data),
        Status.ITERATION_LIMIT: run.nit >= data.settings.max_iter,
    }
    status = jnp.full_like(run.nit, Status.NUMERICAL_ERROR)
    for code, applies in reversed(cases.items()):
        status = jnp.where(applies, code.value, status)
    return status
