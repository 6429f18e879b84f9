"""The vectors that methods compute with. They add, subtract, multiply and divide entrywise."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._types.pytree import record
from jaxipm._xla.fusion import in_memory, in_solver
from jaxipm._xla.lanes import stack
from jaxipm._xla.reductions import Total, largest, reduced, total


class Entrywise:
    """Arithmetic with another record of the same class, or with a number per member."""

    __array_ufunc__ = None  # NumPy's scalars defer to the operators below.

    def map(self, function: Callable[..., Array], *others: Any) -> Self:
        """Apply `function` to each array, and to the same array of each of the `others`."""
        alike = (
            o if type(o) is type(self) else jax.tree.map(lambda _, o=o: o, self) for o in others
        )
        return jax.tree.map(function, self, *alike)

    def __add__(self, other: Any) -> Self:
        return self.map(operator.add, other)

    def __sub__(self, other: Any) -> Self:
        return self.map(operator.sub, other)

    def __mul__(self, other: Any) -> Self:
        return self.map(operator.mul, other)

    def __truediv__(self, other: Any) -> Self:
        return self.map(operator.truediv, other)

    def __rsub__(self, other: Any) -> Self:
        return self.map(lambda a, b: b - a, other)

    def __rtruediv__(self, other: Any) -> Self:
        return self.map(lambda a, b: b / a, other)

    def __lt__(self, other: Any) -> Self:
        return self.map(operator.lt, other)

    def __gt__(self, other: Any) -> Self:
        return self.map(operator.gt, other)

    def __and__(self, other: Any) -> Self:
        return self.map(operator.and_, other)

    def __or__(self, other: Any) -> Self:
        return self.map(operator.or_, other)

    def __xor__(self, other: Any) -> Self:
        return self.map(operator.xor, other)

    def __invert__(self) -> Self:
        return self.map(operator.invert)

    def __neg__(self) -> Self:
        return self.map(operator.neg)

    def __abs__(self) -> Self:
        return self.map(jnp.abs)

    __radd__ = __add__
    __rmul__ = __mul__

    def sum(self) -> Array:
        """Each member's sum of all entries."""
        return total(self)

    def max(self) -> Array:
        """Each member's largest entry, and at least 0."""
        return largest(self)


@record
class Sides(Entrywise):
    """A number for the primal side, and one for the dual."""

    primal: Array
    dual: Array


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Pairs(Entrywise):
    """A number for each inequality, and so for each complementary pair of slack and dual.

    Attributes:
        rows: For `A_ub @ x <= b_ub`, shape `(m_ub, lanes)`.
        lower: For `x >= lb`, shape `(n, lanes)`, or `(0, lanes)` if no bound can be finite.
        upper: For `x <= ub`, likewise.
    """

    rows: Array
    lower: Array
    upper: Array

    # Within a solve the three are slices of one array, `entries`, in which the bounds come first.
    # Elsewhere they stay three leaves, since users may add and remove axes.

    def __init__(self, rows: Array, lower: Array, upper: Array) -> None:
        if in_solver():
            vars(self).update(entries=stack(lower, upper, rows), sizes=(len(lower), len(upper)))
        else:
            vars(self).update(rows=rows, lower=lower, upper=upper)

    def __getattr__(self, name: str) -> Any:
        if name == "entries":
            return stack(self.lower, self.upper, self.rows)
        if name not in ("lower", "upper", "rows"):
            raise AttributeError(name)
        first, second = self.sizes[0], sum(self.sizes)
        places = {"lower": slice(first), "upper": slice(first, second), "rows": slice(second, None)}
        return self.entries[places[name]]

    def tree_flatten(self) -> tuple[list[Array], Any]:
        if "entries" in vars(self):
            return [self.entries], self.sizes
        return [self.rows, self.lower, self.upper], None

    @classmethod
    def tree_unflatten(cls, sizes: Any, leaves: Any) -> "Pairs":
        self = object.__new__(cls)
        parts = zip(("rows", "lower", "upper"), leaves, strict=False)
        vars(self).update(parts if sizes is None else {"entries": leaves[0], "sizes": sizes})
        return self

    def with_entries(self, entries: Array) -> "Pairs":
        """Other numbers for the same inequalities."""
        if "entries" in vars(self):
            return Pairs.tree_unflatten(self.sizes, [entries])
        lower, upper, rows = jnp.split(entries, [len(self.lower), len(entries) - len(self.rows)])
        return Pairs(rows, lower, upper)

    def where(self, values: "Pairs | Array | float", otherwise: Any = 0.0) -> "Pairs":
        """`values` where these booleans are true."""
        return self.map(jnp.where, values, otherwise)


@record
class Point(Entrywise):
    """A primal-dual point of a `Form`, or a direction.

    Attributes:
        x: The variables, shape `(n, lanes)`.
        y: The multipliers of `E x = b`, shape `(m_eq, lanes)`.
        s: The slacks of `G x + s = h`. They are 1 where the inequality is off.
        z: Their multipliers. They are 0 where the inequality is off.
    """

    x: Array
    y: Array
    s: Pairs
    z: Pairs

    @in_memory
    def moved(self, d: "Point", primal: Array | float, dual: Array | float) -> "Point":
        """The point after a step along `d`, of one length for `x, s` and another for `y, z`."""
        x, y = self.x + primal * d.x, self.y + dual * d.y
        return Point(x, y, self.s + primal * d.s, self.z + dual * d.z)


@record
class Residual(Entrywise):
    """How far a point is from satisfying the linear equations of a `Form`.

    Attributes:
        dual: `c + Eᵀy + Gᵀz`, and 0 for a fixed variable.
        equal: `E x - b`.
        slack: `G x + s - h`, and 0 where the inequality is off.
    """

    dual: Array
    equal: Array
    slack: Pairs

    def by_side(self, factors: Sides) -> "Residual":
        """With the primal and the dual equations each multiplied by their factor."""
        primal, dual = factors.primal, factors.dual
        return Residual(dual * self.dual, primal * self.equal, primal * self.slack)

    def dot(self, p: Point) -> Array:
        """`x·dual - y·equal - z·slack`. With `s·z` it makes up the gap between the objectives."""
        return reduced(self.products(p))[0]

    def products(self, p: Point) -> Total:
        """The request for `dot`."""
        return Total(p.x * self.dual, -p.y * self.equal, -p.z * self.slack)
