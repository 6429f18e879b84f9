"""The scaled form that methods work on, and the way there and back."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._core.scaling import Scales, equilibrate, typical_size
from jaxipm._core.vectors import Pairs, Point, Residual
from jaxipm._linalg.lanes import stack, total
from jaxipm._linalg.layout import Layout
from jaxipm._linalg.matrix import Matrix
from jaxipm._problem import LP
from jaxipm._pytree import record, static


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is known of a problem at trace time.

    Attributes:
        layout: How the matrix is held and factored.
        lower, upper: The bounds if all are known to be finite (`True`) or infinite (`False`).
            `None` leaves it to each member.
        fixed: Whether some variable may have equal bounds.
        constant: Whether the matrix is a constant of the compiled program.
        scale: Whether to equilibrate.
    """

    layout: Layout
    lower: bool | None
    upper: bool | None
    fixed: bool
    constant: bool = False
    scale: bool = True


@record
class Form:
    """Minimize `c·x` with `E x = b`, `G x + s = h` and `s >= 0`, for a block of members.

    The dual has `c + Eᵀy + Gᵀz = 0` and `z >= 0`. `G` stacks `A_ub`, `-I` and `I`; bounds never
    become rows of a matrix. An infinite bound or right-hand side switches its inequality off, and
    so do equal bounds, whose variable stays where it is. The last axis of each array runs over
    the members, and has length 1 where they agree.

    Users get one from `stepping.prepare`. Only `c`, `b`, `h`, `pairs` and `masked` are public.

    Attributes:
        A: `E` stacked on `A_ub`.
        c, b, h: As above. `h` is 0 where its inequality is off.
        lb, ub: The bounds, with their infinities.
        masks: The values of `on` and `fixed`.
        weights: Multiply a residual by these to measure it relative to the data.
        unit: The size below which the objective is measured absolutely.
        tol: The relative accuracy that each member still needs.
        smoothing: The `μ` to stop at, or `None` to go to the optimum.
    """

    A: Matrix
    c: Array
    b: Array
    h: Pairs
    lb: Array
    ub: Array
    masks: tuple[Pairs, Array]
    weights: Residual
    unit: Array
    tol: Array
    smoothing: Array | None
    scales: Scales
    plan: Plan = static()
    sense: int = static()
    lanes: int = static()
    whole: bool = static()

    @classmethod
    def of(cls, lp: LP, plan: Plan, tol: Array, lanes: int, whole: bool) -> "Form":
        """From an `LP` whose arrays have lanes."""
        A, n, m_eq = plan.layout.stack(lp.A_eq, lp.A_ub), len(lp.c), len(lp.b_eq)
        sense, dtype = -1 if lp.maximize else 1, lp.c.dtype
        one = jnp.ones(1, dtype)
        unscaled = (jnp.ones((k, 1), dtype) for k in A.shape)
        rows, cols = equilibrate(A, plan.constant) if plan.scale else unscaled
        c, b_eq, b_ub = sense * cols * lp.c, rows[:m_eq] * lp.b_eq, rows[m_eq:] * lp.b_ub
        lb = jnp.full((n, 1), -jnp.inf, dtype) if plan.lower is False else lp.lb / cols
        ub = jnp.full((n, 1), jnp.inf, dtype) if plan.upper is False else lp.ub / cols
        primal = typical_size((b_eq, b_ub), (lb, ub)) if plan.scale else one
        dual = typical_size((c,)) if plan.scale else one
        c, b, b_ub, lb, ub = c / dual, b_eq / primal, b_ub / primal, lb / primal, ub / primal

        fixed = lb == ub if plan.fixed else jnp.zeros((n, 1), bool)

        def counts(bound: Array, finite: bool | None) -> Array:
            if finite is None:
                return jnp.isfinite(bound) & ~fixed
            return ~fixed if finite else fixed[:0]

        on = Pairs(jnp.isfinite(b_ub), counts(lb, plan.lower), counts(ub, plan.upper))
        h = on.map(lambda on, h: jnp.where(on, h[: len(on)], 0), Pairs(b_ub, -lb, ub))

        # An error is small if it is so both on the scaled data and in the user's own units.
        bound = 1 / (cols * primal)
        slack = Pairs(rows[m_eq:] / primal, bound[: len(h.lower)], bound[: len(h.upper)])
        units = Residual(cols / dual, rows[:m_eq] / primal, slack).map(jnp.minimum, 1.0)
        return cls(
            A=A.scaled(rows, cols),
            c=c,
            b=b,
            h=h,
            lb=lb,
            ub=ub,
            masks=(on, fixed),
            weights=1 / (units + abs(Residual(c, b, h))),
            unit=jnp.minimum(1 / (primal * dual), 1),
            tol=tol,
            smoothing=None,
            scales=Scales(rows, cols, primal, dual),
            plan=plan,
            sense=sense,
            lanes=lanes,
            whole=whole,
        )

    def replace(self, **fields: Any) -> "Form":
        """A copy with the given fields replaced."""
        return dataclasses.replace(self, **fields)

    # Where the plan knows a mask, it is made anew at each use, so that XLA removes it from loops.

    @property
    def on(self) -> Pairs:
        """Which inequalities count."""
        on, plan = self.masks[0], self.plan
        lower = jnp.ones_like(on.lower) if plan.lower and not plan.fixed else on.lower
        upper = jnp.ones_like(on.upper) if plan.upper and not plan.fixed else on.upper
        return Pairs(on.rows, lower, upper)

    @property
    def fixed(self) -> Array:
        """Which variables have equal bounds."""
        return self.masks[1] if self.plan.fixed else jnp.zeros_like(self.masks[1])

    @property
    def pairs(self) -> Array:
        """Each member's number of complementary pairs."""
        return self.on.map(lambda on: on.astype(self.c.dtype)).sum()

    def masked(self, values: Pairs | Array | float, off: float = 0.0) -> Pairs:
        """`values` where the inequality counts, and `off` elsewhere."""
        return self.on.map(lambda on, v: jnp.where(on, v, off).astype(self.c.dtype), values)

    def G(self, x: Array, rows: Array) -> Pairs:
        """`G x`, given its first part `rows = A_ub x`."""
        return Pairs(rows, -x[: len(self.h.lower)], x[: len(self.h.upper)])

    def apply(self, x: Array) -> tuple[Array, Pairs]:
        """`E x` and `G x`."""
        Ax = self.A @ x
        return Ax[: len(self.b)], self.G(x, Ax[len(self.b) :])

    def transpose(self, y: Array, z: Pairs) -> Array:
        """`Eᵀy + Gᵀz`."""
        return self.A.T @ stack(y, z.rows) - self.full(z.lower) + self.full(z.upper)

    def full(self, bounds: Array) -> Array:
        """A bound's part of `Pairs` with a row for each variable, also if it has none."""
        return bounds if len(bounds) else jnp.zeros((len(self.c), 1), bounds.dtype)

    def slacks(self, x: Array) -> Pairs:
        """`h - G x`, and 1 where the inequality is off."""
        return self.masked(self.h - self.apply(x)[1], 1)

    def residual(self, p: Point) -> Residual:
        """How far `p` is from satisfying the linear equations."""
        Ex, Gx = self.apply(p.x)
        dual = jnp.where(self.fixed, 0, self.c + self.transpose(p.y, p.z))
        return Residual(dual, Ex - self.b, self.masked(Gx + p.s - self.h))

    def objective(self, x: Array) -> Array:
        """`c·x`."""
        return total(self.c * x)

    def to_user(self, p: Point) -> tuple[Array, ...]:
        """`x, y_ub, y_eq, z_lb, z_ub` in the user's units and signs.

        The bounds of a fixed variable take up its reduced cost.
        """
        s, m_eq = self.scales, len(self.b)
        reduced = self.c + self.A.T @ stack(p.y, p.z.rows) if self.plan.fixed else self.c
        lower = jnp.where(self.fixed, jnp.maximum(reduced, 0), self.full(p.z.lower))
        upper = jnp.where(self.fixed, jnp.maximum(-reduced, 0), self.full(p.z.upper))
        rows, bounds = -self.sense * s.dual * s.rows, self.sense * s.dual / s.cols
        x = s.cols * s.primal * p.x
        return x, rows[m_eq:] * p.z.rows, rows[:m_eq] * p.y, bounds * lower, -bounds * upper

    def from_user(self, x: Array, y_ub: Array, y_eq: Array, z_lb: Array, z_ub: Array) -> Point:
        """The inverse of `to_user`. The slacks are those of `x`, whatever their sign."""
        s, m_eq = self.scales, len(self.b)
        rows, bounds = -self.sense / (s.dual * s.rows), self.sense * s.cols / s.dual
        x = jnp.where(self.fixed, self.lb, x / (s.cols * s.primal))
        z = Pairs(rows[m_eq:] * y_ub, bounds * z_lb, -bounds * z_ub)
        z = jax.tree.map(lambda z, on: z[: len(on)], z, self.on)
        return Point(x, rows[:m_eq] * y_eq, self.slacks(x), self.masked(z))
