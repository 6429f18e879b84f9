"""Move a point onto its active constraints, to rounding, and check the result."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._core import polish, residuals
from jaxipm._core.form import Form
from jaxipm._core.polish import Snapped
from jaxipm._core.vectors import Pairs, Point
from jaxipm._kkt.exact import Typical
from jaxipm._kkt.system import Factorization
from jaxipm._linalg.matrix import Matrix, magnitudes
from jaxipm._xla.lanes import select, stack, widen
from jaxipm._xla.loops import while_any
from jaxipm._xla.reductions import Largest, Total, largest, reduced

# The residual of a row, relative to its terms. Model files often keep only twelve digits.
EXACT = {"float64": 1e-11, "float32": 4e-6}
VANISHED = 1e-8  # A generic vector has a far larger part in any null space.
PASSES, MOST_PASSES = 2, 100  # Of the projection onto the constraints, and onto their null space.


def generic(shape: tuple[int, ...], seed: int, dtype: jnp.dtype) -> Array:
    """Fixed numbers between 1 and 2 with no simple relation among them, for all lanes."""
    return jnp.asarray(np.random.RandomState(seed).uniform(1, 2, (*shape, 1)), dtype)


def snap(form: Form, optimum: Point, x: Array, active: Pairs) -> Snapped:
    """The point nearest to `x` on the `active` constraints, with duals near those of `optimum`."""
    basic, rows = (
        ~polish.onto_bounds(form, x, active)[1],
        stack(jnp.ones((len(form.b), 1), bool), active.rows),
    )
    typical = Typical(jnp.ones((len(x), 1), x.dtype), jnp.ones(1, x.dtype))
    s, z = active.where(0, optimum.s), active.where(optimum.z)
    p, system = polish.newton_step(form, Point(x, optimum.y, s, z), active, typical)
    single = _has_full_rank(system.factorization, form.A, basic, rows, form.lanes)
    rhs = stack(form.b, form.h.rows) - form.A @ jnp.where(basic, 0, p.x)

    def sharpened(_: int, x: Array) -> Array:
        """The solve is accurate beside the largest rows. This makes it so beside each row."""
        missing = jnp.where(rows, rhs - form.A @ jnp.where(basic, x, 0), 0)
        return x + jnp.where(basic, system.factorization.solve(jnp.zeros_like(x), missing)[0], 0)

    x = _onto_near_bounds(form, lax.fori_loop(0, PASSES, sharpened, widen(p.x, form.lanes)))
    held = form.on & form.plan.bounded.pairs(active.rows, x == form.lb, x == form.ub)
    exact = _is_exact(form, x, rows)
    point = _with_duals(form, x, stack(p.y, p.z.rows), held)
    # At a degenerate vertex the nearest duals can have wrong signs. Those of the optimum do not.
    wrong = largest(jnp.abs(form.residual(point).dual) * form.weights.dual) > form.tol
    point = select(wrong, dataclasses.replace(optimum, x=x, s=point.s), point)
    judged = polish.judged(form, point, held, exact)
    return dataclasses.replace(judged, optimal=judged.optimal & single)


class _Projection(NamedTuple):
    """A vector on its way to the null space, with the last step's direction and length."""

    v: Array
    direction: Array
    length: Array
    moving: Array
    passes: Array


def _has_full_rank(
    factor: Factorization, A: Matrix, basic: Array, rows: Array, lanes: int
) -> Array:
    """Whether the basic columns are independent: then a vector's part in their null space is 0.

    The regularized projection hardly moves a vector along a tiny singular value. Barzilai and
    Borwein's step lengths make up for that.
    """
    still = float(jnp.finfo(A.values.dtype).eps) ** 0.5

    def project(last: _Projection) -> _Projection:
        v, old = last.v, last.direction
        d = jnp.where(basic, factor.solve(jnp.zeros_like(v), jnp.where(rows, A @ v, 0))[0], 0)
        curvature, square, move, size = reduced(
            Total(old * (old - d)), Total(old * old), Largest(jnp.abs(d)), Largest(jnp.abs(v))
        )
        length = jnp.clip(
            jnp.where(curvature > 0, last.length * square / curvature, 1), 1, 1 / still
        )
        moving = last.moving & (move > still * size) & (size > VANISHED)
        v = jnp.where(moving, v - length * d, v)
        return _Projection(v, d, length, moving & (last.passes < MOST_PASSES), last.passes + 1)

    v = jnp.where(basic, generic(basic.shape[:1], 0, A.values.dtype) - 1.5, 0)
    one = jnp.ones(1, v.dtype)
    first = _Projection(v, jnp.zeros_like(v), one, one > 0, one)
    last = while_any(lambda p: p.moving, project, first, lanes)
    return largest(jnp.abs(last.v)) <= VANISHED


def _onto_near_bounds(form: Form, x: Array) -> Array:
    """A variable that is past a bound, or within rounding of it, is at that bound."""
    rounding = residuals.ROUNDINGS * jnp.finfo(x.dtype).eps
    of_lb, of_ub = form.plan.bounded.by_variable(form.weights.slack)
    for sign, bound, weights in (1, form.lb, of_lb), (-1, form.ub, of_ub):
        x = jnp.where(sign * (x - bound) * weights <= rounding, bound, x)
    return x


def _is_exact(form: Form, x: Array, rows: Array) -> Array:
    """Whether these `rows` hold with equality, and the others hold, to rounding."""
    excess = form.A @ x - stack(form.b, form.h.rows)
    excess = jnp.where(rows, jnp.abs(excess), excess)
    counted = stack(rows[: len(form.b)], form.on.rows)
    size = magnitudes(form.A, x) + 1 / stack(form.weights.equal, form.weights.slack.rows)
    return largest(jnp.where(counted, excess / size, 0)) <= EXACT[form.plan.precision]


def _with_duals(form: Form, x: Array, y: Array, active: Pairs) -> Point:
    """The active bounds take up the reduced costs that have the right sign."""
    y, z_rows = y[: len(form.b)], jnp.maximum(y[len(form.b) :], 0)
    reduced = form.objective.gradient(x) + form.A.T @ stack(y, z_rows)
    z = active.where((-form.G(reduced, -z_rows)).map(jnp.maximum, 0))
    s = active.map(lambda held, s: jnp.where(held, 0, jnp.maximum(s, 0)), form.slacks(x))
    return Point(x, y, s, z)
