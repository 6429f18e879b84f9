"""The best iterate of all attempts, whether it is a solution, and what else an attempt found."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxipm._core import residuals
from jaxipm._core.attempts import DONE, RAY_PROBE, Attempt, Findings, strict_allowance
from jaxipm._core.certificates import Evidence
from jaxipm._core.data import Data, favoured_bound
from jaxipm._core.form import LARGEST, Form, Variant
from jaxipm._core.termination import Iterate, Monitor, rules_out_a_ray
from jaxipm._core.vectors import Pairs, Point, Sides
from jaxipm._types.pytree import Record, record
from jaxipm._types.solution import Residuals
from jaxipm._xla.lanes import select, stack
from jaxipm._xla.powers import power_of_two
from jaxipm._xla.reductions import Largest, Total, largest, reduced

MOST_MOVED = 100  # In tolerances: how far moving data that may be feasible can change the optimum.
RESCALE_FROM = 256  # A solution this many times its scale is worth another attempt.


@record
class Result(Record):
    """The iterate, at the `scales` of its attempt.

    Attributes:
        solved: Whether it is a solution.
        violation: The least of any iterate, with no allowance for rounding.
        doubted: For a QP, whether the ray probe could not rule out a ray.
    """

    iterate: Iterate
    scales: Sides
    errors: Residuals
    solved: Array
    violation: Array
    doubted: Array | None

    @classmethod
    def blank(cls, data: Data) -> "Result":
        nothing, no = Monitor.blank(data), jnp.zeros(1, bool)
        doubted = None if data.P is None else no
        return cls(nothing.best, data.scales.sides, nothing.errors, no, nothing.violation, doubted)

    def forgotten(self) -> "Result":
        """With an iterate that any other beats."""
        never = jnp.full_like(self.errors.gap, jnp.inf)
        return self.replace(errors=Residuals(never, never, never), solved=never < 0)

    def feasible(self, data: Data) -> Array:
        """Whether any iterate was strictly within the allowance."""
        return self.violation <= 2 * strict_allowance(data)

    def form(self, data: Data) -> Form:
        """The stated problem, at the scales of the iterate."""
        return Form.of(data, Variant.plain(data).replace(scales=self.scales), data.settings.tol)


def updated(
    data: Data, attempt: Attempt, form: Form, monitor: Monitor, evidence: Evidence, old: Result
) -> tuple[Result, Findings]:
    """The result after an attempt, and what the choice of the next one depends on."""
    best, tol = monitor.best, data.settings.tol
    p = best.point(form)
    # A solution may lie outside its bounds by the tolerance, and users expect it not to.
    inside = jnp.clip(p.x, form.lb, form.ub)
    row_weights = stack(form.weights.equal, form.weights.slack.rows)
    primal = form.scales.primal
    value, terms, moved, clipped, harm, *sizes = reduced(
        Total(form.objective.terms(p.x)),
        Total(form.objective.value_terms(p.x)),
        Total(p.y * (form.b - data.b / primal), p.z * _moved(form, data)),
        residuals.clipping(form, p),
        Largest(jnp.abs(form.A @ (inside - p.x)) * row_weights),
        Largest(jnp.abs(p.x)),
        Largest(jnp.abs(p.y), p.z.rows),
        Largest(jnp.abs(data.b), abs(data.h)),
        Largest(jnp.abs(data.c)),
    )

    errors = dataclasses.replace(monitor.errors, primal=monitor.errors.primal + attempt.moved)
    solved = attempt.is_stated & (residuals.worst(monitor.errors) <= tol)
    tolerated = jnp.maximum(tol, 2 * data.settings.allowance)
    solved &= errors.primal + harm <= tolerated
    solved &= ~residuals.cancelled(form, value, terms) & (clipped == 0)
    slight = jnp.abs(moved) <= MOST_MOVED * tol * (form.value_floor + jnp.abs(value))
    solved &= (attempt.moved == 0) | evidence.inconsistent | slight

    better = solved | (attempt.is_stated & (residuals.worst(errors) < residuals.worst(old.errors)))
    better &= ~old.solved
    new = best._replace(x=jnp.where(solved, inside, p.x))
    iterate, scales, errors = select(
        better, (new, attempt.scales, errors), (old.iterate, old.scales, old.errors)
    )
    violation = jnp.where(attempt.stage < RAY_PROBE, monitor.violation + attempt.moved, jnp.inf)
    solved = (solved | old.solved) & ~evidence.infeasible

    doubted, hides = old.doubted, jnp.zeros(1, bool)
    if doubted is not None:  # The ray probe has the last word.
        hides = _may_hide_a_ray(form, p) & ~attempt.smoothed
        doubted |= (attempt.stage == RAY_PROBE) & ~rules_out_a_ray(form, p, monitor.errors, tol)
        plain = (attempt.stage == DONE) | (attempt.is_stated & ~hides)
        solved &= ~evidence.improving & (~doubted | plain)

    result = Result(iterate, scales, errors, solved, jnp.fmin(old.violation, violation), doubted)
    reached = _reached(attempt, evidence, Sides(*sizes[:2]), Sides(*sizes[2:]))
    arrived = attempt.seeks_feasibility & (monitor.violation <= attempt.accepted(data))
    found = Findings(
        solved=solved,
        may_hide_a_ray=hides,
        may_hide_a_contradiction=result.violation > tolerated,
        off_vertex=jnp.zeros(1, bool),
        exhausted=jnp.zeros(1, bool),
        infeasible=evidence.infeasible,
        inconsistent=evidence.inconsistent,
        improving=evidence.improving,
        feasible=result.feasible(data),
        arrived=arrived,
        violation=monitor.violation,
        reached=reached,
    )
    return result, found


def _moved(form: Form, data: Data) -> Pairs:
    """How far each inequality was moved. A limit that was clipped has not moved."""
    return (form.h < LARGEST[form.c.dtype.name]).where(form.h - data.h / form.scales.primal)


def _reached(attempt: Attempt, evidence: Evidence, best: Sides, most: Sides) -> Sides:
    """The iterates' sizes, up to the `most` that the data has, where they are far too large."""
    size = (attempt.scales * best).map(jnp.maximum, evidence.reach).map(jnp.minimum, most)
    return (size > RESCALE_FROM * attempt.scales).map(
        jnp.where, size.map(power_of_two), attempt.scales
    )


def _may_hide_a_ray(form: Form, p: Point) -> Array:
    """Whether the gain along a ray of a QP could pass for rounding.

    It could where a cost has no bound, and its equation's residual or the rounding of `P x` there
    exceeds the tolerance.
    """
    endless = (form.c != 0) & jnp.isinf(favoured_bound(form.c, form.lb, form.ub))
    residual = jnp.abs(form.objective.gradient(p.x) + form.transpose(p.y, p.z))
    rounding = residuals.ROUNDINGS * jnp.finfo(p.x.dtype).eps * form.objective.gradient_terms(p.x)
    error = jnp.where(endless, jnp.maximum(residual / residuals.ROUNDINGS, rounding), 0)
    return largest(error * form.weights.dual) > residuals.default_tolerance(form.plan.precision)
