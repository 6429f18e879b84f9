"""The user's data with its rows and columns equilibrated, and the sizes that it suggests."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._core.cones.product import Product
from jaxipm._core.job import Job, Plan, Settings
from jaxipm._core.objective import Objective, has_negative_minor
from jaxipm._core.scaling import equilibrate, typical_size
from jaxipm._core.vectors import Pairs, Residual, Sides
from jaxipm._linalg.hessian import Hessian
from jaxipm._linalg.matrix import Matrix, scaled
from jaxipm._types.problem import NO_LIMIT, quadratic
from jaxipm._types.pytree import Record, record, static
from jaxipm._xla.lanes import kernel, stack
from jaxipm._xla.powers import power_of_two
from jaxipm._xla.reductions import Largest, reduced


@record
class Scales:
    """The solver sees `rows * A * cols`, `rows * b / primal` and `cols * c / dual`."""

    rows: Array
    cols: Array
    primal: Array
    dual: Array

    @property
    def sides(self) -> Sides:
        return Sides(self.primal, self.dual)


@record
class Data(Record):
    """A block's problems, as minimizations in the notation of `Form`.

    They differ from the user's only by the powers of two `scales.rows` and `scales.cols`, so what
    checks on this data checks on the user's own.

    Attributes:
        A, c, P, b, h: As in `Form`, but not yet divided by the typical sizes.
        lb, ub: The bounds, with their infinities.
        on: Which inequalities count.
        fixed: Which variables have bounds that are equal, or nearer than a rounding of their unit.
        scales: With the typical sizes of the primal and of the dual solution.
        valid: Whether the data has no NaN, and infinities only where they may be, and `P` has
            no negative minor.
    """

    A: Matrix
    c: Array
    P: Hessian | None
    b: Array
    h: Pairs
    lb: Array
    ub: Array
    on: Pairs
    fixed: Array
    offset: Array
    scales: Scales
    valid: Array
    settings: Settings
    plan: Plan = static()
    sense: int = static()
    lanes: int = static()

    @classmethod
    def of(cls, job: Job, lanes: int) -> "Data":
        """From a job whose arrays have lanes. Bounds that cross within the allowance meet."""
        lp, plan, allowance = job.lp, job.plan, job.settings.allowance
        A, n, m_eq = plan.layout.stack(lp.A_eq, lp.A_ub), len(lp.c), len(lp.b_eq)
        sense, dtype = -1 if lp.maximize else 1, lp.c.dtype
        P = None if quadratic(lp) is None else plan.layout.hessian(quadratic(lp))
        unscaled = (jnp.ones((k, 1), dtype) for k in A.shape)
        rows, cols = equilibrate(A, P, plan.constant, plan.cone) if plan.scale else unscaled
        most = jnp.finfo(dtype).max
        c, b = jnp.clip(sense * cols * lp.c, -most, most), rows[:m_eq] * lp.b_eq

        def limit(given: Array, factor: Array, may_be_finite: bool = True) -> Array:
            if not may_be_finite:
                return jnp.full((len(factor), 1), jnp.inf, dtype)
            return jnp.where(given < NO_LIMIT, factor * given, jnp.inf)

        b_ub = limit(lp.b_ub, rows[m_eq:])
        lb = -limit(-lp.lb, 1 / cols, any(plan.bounded.lower))
        ub = limit(lp.ub, 1 / cols, any(plan.bounded.upper))
        P = None if P is None else P.scaled(cols, sense)
        primal = dual = jnp.ones(1, dtype)
        if plan.scale:
            primal, dual = _typical_sizes(c, P, b, b_ub, lb, ub, plan.cone.scaled(rows))

        fixed = jnp.zeros((n, 1), bool)
        if plan.fixed:
            unit = jnp.minimum(1 / cols, primal)
            fixed = (ub - lb <= jnp.finfo(dtype).eps * unit) & (
                lb - ub <= 2 * allowance * (unit + jnp.abs(lb))
            )
            met = fixed & (lb > ub)
            lb, ub = (jnp.where(met, ub + (lb - ub) / 2, bound) for bound in (lb, ub))

        on = plan.bounded.pairs(b_ub < jnp.inf, (lb > -jnp.inf) & ~fixed, (ub < jnp.inf) & ~fixed)
        h = on.where(plan.bounded.pairs(b_ub, -lb, ub))
        valid = _is_valid(job)
        if P is not None:
            valid &= ~has_negative_minor(P, plan.precision)
        A, scales = scaled(A, rows, cols), Scales(rows, cols, primal, dual)
        problem = A, c, P, b, h, lb, ub, on, fixed, lp.offset
        return cls(*problem, scales, valid, job.settings, plan, sense, lanes)

    @property
    def cone(self) -> Product:
        return self.plan.cone.scaled(self.scales.rows)

    @property
    def objective(self) -> Objective:
        return Objective(self.c, self.P, jnp.zeros(1, self.c.dtype), self.sense * self.offset)

    @property
    def floors(self) -> Residual:
        """For each equation, the smaller of the user's 1 and its typical size."""
        s, m_eq = self.scales, len(self.b)
        rows, bound = jnp.minimum(s.rows, s.primal), jnp.minimum(1 / s.cols, s.primal)
        slack = self.plan.bounded.pairs(rows[m_eq:], bound, bound)
        return Residual(jnp.minimum(s.cols, s.dual), rows[:m_eq], slack)

    @property
    def sizes(self) -> Residual:
        """What the residual of each equation is measured against."""
        return self.floors + abs(Residual(self.c, self.b, self.h))


def _is_valid(job: Job) -> Array:
    lp, smoothing = job.lp, job.settings.smoothing
    finite = lp.c, lp.A_ub, lp.A_eq, lp.b_eq, lp.offset, quadratic(lp)
    flaws = [~jnp.isfinite(a) for a in jax.tree.leaves(finite)]
    flaws += [~(lp.lb < jnp.inf), ~(lp.ub > -jnp.inf), ~(lp.b_ub > -jnp.inf)]
    if smoothing is not None:
        flaws.append(~((smoothing >= 0) & (smoothing < jnp.inf)))
    vectors = [f.any(axis=1) if f.ndim == 3 else jnp.atleast_2d(f) for f in flaws]
    return ~functools.reduce(jnp.logical_or, reduced(*map(Largest, vectors)))


@kernel
def _typical_sizes(
    c: Array, P: Hessian | None, b: Array, b_ub: Array, lb: Array, ub: Array, cone: Product
) -> tuple[Array, Array]:
    """Those of the primal and of the dual solution."""
    short = jnp.where(b_ub < jnp.inf, jnp.abs(b_ub - cone.project(b_ub)), 0)
    primal = _primal_size(b, b_ub, short, lb, ub, None if P is None else _pull(c, P))
    curvature = None if P is None else P.diagonal * primal
    return primal, _dual_size(c, favoured_bound(c, lb, ub) / primal, curvature)


def _primal_size(
    b: Array, b_ub: Array, short: Array, lb: Array, ub: Array, pull: Array | None
) -> Array:
    """The size of the right-hand sides, or of the bounds if those are all zero or far off.

    A QP's `x` goes only as far as it is forced or as its costs `pull` it, however wide its limits.
    The origin falls `short` of the inequality rows by that much.
    """
    rows, bounds = (jnp.where(jnp.isfinite(a), a, 0) for a in (stack(b, b_ub), stack(lb, ub)))
    forced = stack(jnp.abs(b), short, jnp.maximum(lb, -ub))
    limits = typical_size(forced, rows, bounds)
    if pull is None:
        return limits
    reach, widest = reduced(Largest(forced, pull), Largest(jnp.abs(rows), jnp.abs(bounds)))
    known = (reach > 0) & (reach < jnp.inf) & ((widest == 0) | (reach < limits))
    return jnp.where(known, power_of_two(reach), limits)


def _pull(c: Array, P: Hessian) -> Array:
    """How far each cost takes its variable, if the others stay at zero."""
    return jnp.where(c == 0, 0, jnp.abs(c / P.diagonal))


def _dual_size(c: Array, favoured: Array, curvature: Array | None) -> Array:
    """The size of the gradient. A cost that drives its variable to zero may never be paid."""
    forced = jnp.abs(c) * jnp.minimum(jnp.abs(favoured), 1)
    return typical_size(forced, c if curvature is None else stack(c, curvature))


def favoured_bound(c: Array, lb: Array, ub: Array) -> Array:
    """The bound that each cost drives its variable toward."""
    return jnp.where(c > 0, lb, ub)
