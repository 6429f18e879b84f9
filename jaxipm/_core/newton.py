"""The primal-dual Newton system of a `Form`, and its reduction to the KKT system."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.residuals import ROUNDINGS
from jaxipm._core.vectors import Pairs, Point, Residual
from jaxipm._kkt.blocks import Block
from jaxipm._kkt.normal import NormalEquations
from jaxipm._kkt.refinement import conjugate_gradients
from jaxipm._kkt.system import KKT, PINNED, Pair
from jaxipm._linalg.matrix import magnitudes
from jaxipm._xla.lanes import kernel, stack
from jaxipm._xla.loops import if_any
from jaxipm._xla.reductions import Largest, Total, reduced

# What a direction may leave unsolved, as a fraction of the residual, or else of the tolerance.
OF_RESIDUAL = 0.01
OF_TOLERANCE = 0.1

T = TypeVar("T")


class Newton:
    """One factorization at a point's `s` and `z`, for any number of directions.

        (P + ρ) dx + Eᵀdy + Gᵀdz = -r.dual
              E dx - δ dy        = -r.equal
              G dx + ds          = -r.slack
        scaled ds + scaled dz    = q

    For an LP the last is `ds / s + dz / z = q`. Eliminating `ds` and the bounds' `dz` leaves the
    KKT system, with `D = diag P + ρ + Σ z/s` over the bounds, and `R = δ` for equalities and the
    scaling's `H` for other rows. In a probe, `R` also gains the elasticity of the rows.
    Where a cone's block mixes rows, residuals and directions are those of the mixed rows.

    Without the primal and dual regularization `ρ` and `δ`, free variables and equalities would
    leave zeros on its diagonal. They are proximal terms, which change a direction but not the
    solution. Each falls with the square of its unknown, so that large ones can still move. Both
    also cover the data's rounding, by which rows may contradict each other and `P` be indefinite.
    """

    def __init__(
        self,
        form: Form,
        point: Point,
        primal: Array,
        dual: Array,
        least: Array | float = 1.0,
        fade: Array | float = 1.0,
    ) -> None:
        """Each member has `ρ = primal / (least + x²)` and `δ = dual / (1 + y²)`.

        `fade` weighs the columns' `_shear`, which lowers their `least`.
        """
        self.form, self.point = form, point
        self.scaling = form.cone.scaling(point.s, point.z)
        rounding = ROUNDINGS * float(jnp.finfo(form.plan.precision).eps)
        block, kkt = self.scaling.block, form.plan.layout.kkt
        if block.structure.shears and isinstance(kkt, NormalEquations) and not kkt.by_columns:
            least /= 1 + fade * _shear(form, block)
        curvature = primal / (least + point.x**2) + form.objective.ridge
        if (P := form.objective.P) is not None:  # The ray probe's weight would magnify this.
            raised = jnp.where(form.objective.ridge > 0, 0, rounding * P.weight)
            curvature += raised * P.diagonal / (1 + point.x**2)

        def delta(weights: Array, y: Array) -> Array:
            return (dual + rounding / weights) / (1 + y**2)

        W = point.z * self.scaling.over_s
        off: Array | float = PINNED
        if form.tight is not None:
            off = jnp.where(form.tight.rows, delta(form.weights.slack.rows, point.z.rows), PINNED)
        D = jnp.where(form.fixed, PINNED, sum(form.plan.bounded.by_variable(W)) + curvature)
        rows = jnp.where(form.on.rows, point.s.with_entries(block.R).rows, off)
        R = stack(delta(form.weights.equal, point.y), rows) + form.elasticity
        self._matrix = functools.partial(KKT.of, form.A, D, R, form.objective.P, block)
        self._kkt = self._matrix()
        self._point = stack(point.x, self.scaling.e), stack(point.y, self.scaling.v.rows)
        self._factor = kkt.factor(self._kkt, ~block.structure.mixes(len(R)))

    def mixed(self, r: Residual) -> Residual:
        """`r` as the other methods take it."""
        return Residual(r.dual, r.equal, self.scaling.block.mix(r.slack))

    def unmixed(self, d: Point) -> Point:
        """A direction that the other methods gave, as a change of the point."""
        return Point(d.x, d.y, d.s, self.scaling.block.unmix(d.z))

    def _reduced(self, r: Residual, q: Pairs) -> Pair:
        """The right-hand side of the KKT system."""
        form, eliminated = self.form, self.point.z * (q + r.slack * self.scaling.over_s)
        lower, upper = form.plan.bounded.by_variable(eliminated)
        f = lower - upper - r.dual
        return self._kkt.padded(f), -stack(r.equal, (r.slack + self.scaling.rhs(q)).rows)

    def solve(self, r: Residual, q: Pairs) -> Pair:
        """`dx` and the rows' multipliers, for the residual `r` and the right-hand side `q`."""
        return self._factor.solve(*self._reduced(r, q))

    def solve_from_point(self, r: Residual, q: Pairs, share: Array, level: Array) -> Pair:
        """`solve`, with errors in proportion to what a guess misses.

        The guess is a `share` of those entries of the point whose squares exceed `level`.
        """

        def guess() -> Pair:
            x, y = (jnp.where(a * a > level, share * a, 0) for a in self._point)
            return x, y

        def missed(rhs: Pair) -> Pair:
            top, bottom = self._matrix() @ guess()  # Laid out anew, so that only this branch pays.
            return rhs[0] - top, rhs[1] - bottom

        rhs = if_any(share > 0, missed, self._reduced(r, q), self.form.lanes, cheap=True)
        (x, y), (dx, dy) = guess(), self._factor.solve(*rhs)
        return x + dx, y + dy

    def scaled_ds(self, solution: Pair, r: Residual, q: Pairs) -> Pairs:
        """The change of the slacks, which were eliminated."""
        form, (dx, dy), n = self.form, solution, len(self.form.c)
        bounds = -(r.slack + form.G(dx[:n], r.slack.rows)) * self.scaling.over_s
        rows = q.rows - self.scaling.scale_dual(dy[len(form.b) :], dx[n:])
        return Pairs(rows, bounds.lower, bounds.upper) if len(rows) else bounds

    def expand(self, solution: Pair, ds: Pairs, q: Pairs) -> Point:
        """The whole direction, given its `scaled_ds`."""
        form, (dx, dy), m_eq = self.form, solution, len(self.form.b)
        counted = form.on if form.tight is None else form.on | form.tight
        dz, rows = self.point.z * (q - ds), jnp.where(counted.rows, dy[m_eq:], 0)
        dz = Pairs(rows, dz.lower, dz.upper) if len(rows) else dz
        return Point(
            jnp.where(form.fixed, 0, dx[: len(form.c)]), dy[:m_eq], self.scaling.unscale(ds), dz
        )

    def direction(self, solution: Pair, r: Residual, q: Pairs) -> Point:
        """`expand`, for one who has no other use for the scaled changes."""
        return self.expand(solution, self.scaled_ds(solution, r, q), q)

    def refine(
        self,
        update: Callable[[T, Pair], T],
        value: T,
        solution: Pair,
        r: Residual,
        q: Pairs,
        state: State,
    ) -> tuple[T, Array]:
        """`update(value, correction)` if the `solution` for `r` and `q` needs one, else `value`.

        Its error must not hold `state` back. So it must be small beside the residual, and also in
        its effect on the objective. The members for which that could not be had are returned too.
        """
        form, kkt, factor = self.form, self._kkt, self._factor

        def inexact(v: Residual) -> Array:
            return factor.inexact(kkt.padded(v.dual), stack(v.equal, v.slack.rows))

        weights, prices = inexact(form.weights), factor.inexact(*self._point)

        def requests(residual: Array) -> tuple[Total, Total]:
            return Largest(jnp.abs(residual) * weights), Total(jnp.abs(residual * prices))

        residual = factor.inexact(*self._reduced(r, q)) - factor.apply(*solution)
        present, *errors = reduced(requests(inexact(state.residual))[0], *requests(residual))
        allowed, first = _allowed(form, state, present, errors)

        def corrected(carry: tuple[T, Array]) -> tuple[T, Array]:
            correction, left = conjugate_gradients(
                factor,
                residual,
                solution,
                lambda r: _excess(allowed, *reduced(*requests(r))),
                carry[1],
            )
            return update(carry[0], correction), left

        value, left = if_any(first > 1, corrected, (value, first), form.lanes)
        return value, left > 1


def _shear(form: Form, block: Block) -> Array:
    """About what the mixing of the rows adds to the length of each column.

    A vanishing variable can get a huge coefficient in another row of its cone. In the rows' normal
    equations it would drown that row's other variables, unless its `ρ` rises.
    """
    ones = jnp.ones((len(form.b) + len(form.h.rows), 1), form.c.dtype)
    return magnitudes(form.A.T, block.unmix(ones) - ones)


def _excess(allowed: Pair, relative: Array, priced: Array) -> Array:
    return jnp.maximum(relative / allowed[0], priced / allowed[1])


@kernel
def _allowed(form: Form, state: State, present: Array, errors: list[Array]) -> tuple[Pair, Array]:
    """The errors that a direction may have, and by what factor it exceeds them."""
    in_residual = OF_RESIDUAL * present + OF_TOLERANCE * form.tol
    size = form.value_floor + form.objective.size(state.objective)
    allowed = in_residual, OF_RESIDUAL * state.complementarity + OF_TOLERANCE * form.tol * size
    return allowed, jnp.where(form.live, _excess(allowed, *errors), 0)
