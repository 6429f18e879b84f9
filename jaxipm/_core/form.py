"""The scaled form that methods work on, and the way there and back."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxipm._core.cones.product import Product
from jaxipm._core.data import Data, Scales, favoured_bound
from jaxipm._core.job import Plan, Unknowns
from jaxipm._core.objective import Objective
from jaxipm._core.vectors import Pairs, Point, Residual, Sides
from jaxipm._linalg.matrix import Matrix
from jaxipm._types.pytree import Record, record, static
from jaxipm._xla.fusion import apart, in_memory, stored
from jaxipm._xla.lanes import kernel, stack

# Scaled costs and limits are clipped here, so that no weight `z / s` overflows. A solution counts
# only if it pays no clipped cost and meets no clipped limit.
LARGEST = {"float64": 2.0**60, "float32": 2.0**36}
# The ray probe's weight on `P`, so that `P x = 0`.
STIFF = {"float64": 2.0**46, "float32": 2.0**22}


@record
class Variant(Record):
    """How the problem of one attempt differs from the `Data`.

    Attributes:
        scales: The sizes to divide the right-hand sides and the costs by.
        c, b, h: The costs, and the right-hand sides, which may have moved within the tolerance.
        costs: Whether the costs count.
        elasticity: A row may miss by this much of its size for each unit of its multiplier.
        ray_probe: Whether fixed variables are at 0, and the objective has the term `‖x‖² / 2`.
        held: The inequalities that must hold with equality, or `None` if there can be none.
    """

    scales: Sides
    c: Array
    b: Array
    h: Pairs
    costs: Array
    elasticity: Array
    ray_probe: Array
    held: Pairs | None

    @classmethod
    def plain(cls, data: Data) -> "Variant":
        """The problem as it is stated."""
        zero = jnp.zeros(1, data.c.dtype)
        return cls(data.scales.sides, data.c, data.b, data.h, zero == 0, zero, zero != 0, None)


@kernel
def _factors(variant: Variant, typical: Sides) -> tuple[Sides, Array, Array]:
    """The inverses of the scales, which are exact, the `value_floor`, and the weight of `P`."""
    over = 1 / variant.scales
    value_floor = jnp.minimum(typical.primal * typical.dual, 1) * over.primal * over.dual
    weight = jnp.where(variant.ray_probe, STIFF[variant.c.dtype.name], variant.costs)
    return over, value_floor, weight * variant.scales.primal * over.dual


@in_memory
def _costs_and_limits(variant: Variant, over: Sides) -> tuple[Array, Array, Pairs]:
    most = LARGEST[variant.c.dtype.name]
    c = jnp.where(variant.costs, jnp.clip(variant.c * over.dual, -most, most), 0)
    return c, variant.b * over.primal, (variant.h * over.primal).map(jnp.minimum, most)


@record
class Form(Record):
    """Minimize the `objective` with `E x = b`, `G x + s = h` and `s >= 0`, for a block of members.

    The dual has `P x + c + Eᵀy + Gᵀz = 0` and `z >= 0`. `G` stacks `A_ub`, `-I` and `I`; bounds
    never become rows of a matrix. An infinite bound or right-hand side switches its inequality off,
    and so do equal bounds, whose variable stays where it is. The last axis of each array runs over
    the members, and has length 1 where they agree. For a conic problem `A_ub` ends with `A_cone`,
    whose `s` and `z` lie in the cones and in their duals.

    Users get one from `stepping.prepare`. Only `c`, `b`, `h`, `pairs` and `masked` are public.

    Attributes:
        A: `E` stacked on `A_ub`.
        b, h: As above. `h` is 0 where its inequality is off.
        lb, ub: The bounds, with their infinities.
        masks: The values of `on` and `fixed`.
        pairs: Each member's number of complementary pairs.
        tight: The inequality rows that are equalities here, or `None`. They are not `on`, their
            slack is 0, and their multiplier is free.
        elasticity: Each row may miss by this times its multiplier. It is 0 except in a probe.
        weights: Multiply a residual by these to measure it relative to the data.
        value_floor: The size below which the objective is measured absolutely.
        typical: The data's typical primal and dual size, which are 1 in a first attempt.
        tol: The relative accuracy that is asked for.
        live: Which members still iterate. The others need no accuracy, and cause no refinement.
        smoothing: The `μ` to stop at, which is 0 to go to the optimum, or `None` if all do.
        descends: Which members seek a vertex of their optimal face.
        warm: Which members begin at the start that a method is given.
    """

    A: Matrix
    objective: Objective
    b: Array
    h: Pairs
    lb: Array
    ub: Array
    masks: tuple[Pairs, Array]
    pairs: Array
    tight: Pairs | None
    elasticity: Array
    weights: Residual
    value_floor: Array
    typical: Sides
    tol: Array
    live: Array
    smoothing: Array | None
    descends: Array
    warm: Array
    scales: Scales
    plan: Plan = static()
    sense: int = static()
    lanes: int = static()

    @classmethod
    @kernel
    def of(cls, data: Data, variant: Variant, tol: Array) -> "Form":
        """The form of one attempt."""
        primal, dual, typical = variant.scales.primal, variant.scales.dual, data.scales
        over, value_floor, weight = _factors(variant, typical.sides)
        c, b, h = apart(lambda: _costs_and_limits(variant, over))
        sizes = data.floors.by_side(over) + abs(Residual(c, b, h))

        on, fixed, tight = data.on, data.fixed, None
        fixed_at = jnp.where(variant.ray_probe, 0, favoured_bound(data.c, data.lb, data.ub))
        lb = jnp.where(fixed, fixed_at * over.primal, -jnp.inf) if data.plan.fixed else -jnp.inf
        ub = jnp.where(fixed, lb, jnp.inf) if data.plan.fixed else jnp.inf
        plan, bounded = data.plan, data.plan.bounded
        of_lb, of_ub = bounded.by_variable(on.where(h, jnp.inf), jnp.inf)
        lb = jnp.maximum(-of_lb, lb) if len(h.lower) else data.lb
        ub = jnp.minimum(of_ub, ub) if len(h.upper) else data.ub
        if (held := variant.held) is not None:
            at_lower, at_upper = bounded.by_variable(held)
            lb = jnp.where(at_upper & ~at_lower, ub, lb)
            ub = jnp.where(at_lower, lb, ub)
            fixed |= at_lower | at_upper
            on &= bounded.pairs(~held.rows, ~fixed, ~fixed)
            if len(held.rows):
                tight = bounded.pairs(held.rows, fixed & False, fixed & False)
            plan = dataclasses.replace(plan, fixed=True, masked=True)

        row_sizes = stack(sizes.equal, sizes.slack.rows)
        mixed = plan.cone.structure.mixes(len(row_sizes))  # There it would not be diagonal.
        P = None if data.P is None else data.P.replace(weight=weight)
        offset = data.sense * data.offset * over.primal * over.dual
        return cls(
            A=data.A,
            objective=Objective(c, P, variant.ray_probe.astype(c.dtype), offset),
            b=b,
            h=h,
            lb=lb,
            ub=ub,
            masks=(on, fixed),
            pairs=plan.cone.degree(on if plan.masked else on.map(jnp.ones_like), c),
            tight=tight,
            elasticity=jnp.where(mixed, 0, variant.elasticity * row_sizes),
            weights=1 / sizes,
            value_floor=value_floor,
            typical=typical.sides * over,
            tol=tol,
            live=jnp.ones(1, bool),
            smoothing=None,
            descends=jnp.zeros(1, bool),
            warm=jnp.ones(1, bool),
            scales=Scales(typical.rows, typical.cols, primal, dual),
            plan=plan,
            sense=data.sense,
            lanes=data.lanes,
        )

    @property
    def c(self) -> Array:
        """The costs."""
        return self.objective.c

    # Where the plan knows a mask, it is made anew at each use, so that XLA removes it from loops.

    @property
    def on(self) -> Pairs:
        """Which inequalities count."""
        return self.masks[0] if self.plan.masked else self.masks[0].map(jnp.ones_like)

    @property
    def fixed(self) -> Array:
        """Which variables have equal bounds."""
        return self.masks[1] if self.plan.fixed else jnp.zeros_like(self.masks[1])

    @property
    def cone(self) -> Product:
        """The cone of the slacks."""
        return self.plan.cone.scaled(self.scales.rows)

    def masked(self, values: Pairs | Array | float, off: float = 0.0) -> Pairs:
        """`values` where the inequality counts, and `off` elsewhere."""
        result = self.on.where(values, off).map(lambda a: a.astype(self.c.dtype))
        return stored(result) if isinstance(values, Pairs) else result

    def G(self, x: Array, rows: Array) -> Pairs:
        """`G x`, given its first part `rows = A_ub x`."""
        return self.plan.bounded.pairs(rows, -x, x)

    def apply(self, x: Array, multipliers: Array | None = None) -> tuple[Array, Pairs]:
        """`E x` and `G x`, less what the rows may miss by at these multipliers."""
        Ax = self.A @ x if multipliers is None else self.A @ x - self.elasticity * multipliers
        return Ax[: len(self.b)], self.G(x, Ax[len(self.b) :])

    def transpose(self, y: Array, z: Pairs) -> Array:
        """`Eᵀy + Gᵀz`."""
        lower, upper = self.plan.bounded.by_variable(z)
        return self.A.T @ stack(y, z.rows) - lower + upper

    def slacks(self, x: Array) -> Pairs:
        """`h - G x`, and 1 where the inequality is off."""
        return self.on.where(self.h - self.apply(x)[1], 1)

    @in_memory
    def residual(self, p: Point) -> Residual:
        """How far `p` is from satisfying the linear equations."""
        Ex, Gx = self.apply(p.x, stack(p.y, p.z.rows))
        dual = jnp.where(self.fixed, 0, self.objective.gradient(p.x) + self.transpose(p.y, p.z))
        counted = self.on if self.tight is None else self.on | self.tight
        return Residual(dual, Ex - self.b, counted.where(Gx + p.s - self.h))

    @kernel
    def to_user(self, p: Point, data: Data | None = None) -> Unknowns:
        """The point in the user's units and signs.

        The bounds of a fixed variable take up its reduced cost. Given the `data`, the clipping is
        undone too: the bound takes up the rest of a cost, and each product `s z` is kept.
        """
        s, m_eq, x, z = self.scales, len(self.b), p.x, p.z
        excess = jnp.zeros(1, x.dtype)
        if data is not None:
            most = LARGEST[x.dtype.name]
            excess = data.c - jnp.clip(data.c, -most * s.dual, most * s.dual)
            bound = jnp.where(excess != 0, favoured_bound(excess, self.lb, self.ub), 0)
            x = bound + (x - bound) * jnp.minimum(most * s.dual / jnp.abs(data.c), 1)
            z *= (most * s.primal / abs(data.h)).map(jnp.minimum, 1)
        reduced = self.objective.gradient(x)
        if self.plan.fixed:
            reduced += self.A.T @ stack(p.y, z.rows)
        lower, upper = self.plan.bounded.by_variable(z)
        lower = jnp.where(self.fixed, jnp.maximum(reduced, 0), lower)
        upper = jnp.where(self.fixed, jnp.maximum(-reduced, 0), upper)
        lower = (s.dual * lower + jnp.maximum(excess, 0)) * (self.sense / s.cols)
        upper = (s.dual * upper + jnp.maximum(-excess, 0)) * (-self.sense / s.cols)
        rows = -self.sense * s.dual * s.rows
        return Unknowns(
            s.cols * s.primal * x, rows[m_eq:] * z.rows, rows[:m_eq] * p.y, lower, upper
        )

    def from_user(self, x: Array, y_ub: Array, y_eq: Array, z_lb: Array, z_ub: Array) -> Point:
        """The inverse of `to_user`. The slacks are those of `x`, whatever their sign."""
        s, m_eq = self.scales, len(self.b)
        rows, bounds = -self.sense / (s.dual * s.rows), self.sense * s.cols / s.dual
        x = jnp.where(self.fixed, self.lb, x / (s.cols * s.primal))
        z = self.plan.bounded.pairs(rows[m_eq:] * y_ub, bounds * z_lb, -bounds * z_ub)
        z = z.map(jnp.minimum, LARGEST[x.dtype.name])
        return Point(x, rows[:m_eq] * y_eq, self.slacks(x), self.masked(z))
