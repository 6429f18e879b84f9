"""The linear system behind every step, polish and derivative:

    [ D + C   Aᵀ ] [dx]   [f]
    [   A    -R  ] [dy] = [g],        D and R diagonal and positive.

`C` is the part of a QP's `P` off the diagonal, and `D + C` is positive definite.
`D`, `f` and `dx` have shape `(n, lanes)`, and `R`, `g` and `dy` have shape `(m, lanes)`. A back end
is a file with a `Backend` and a `Factorization`, which `planner.py` may then pick.
"""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jaxipm._kkt.blocks import Block, mixed
from jaxipm._linalg.hessian import Hessian
from jaxipm._linalg.matrix import Matrix, scaled
from jaxipm._types.pytree import Record, record
from jaxipm._xla.lanes import stack

PINNED = 1e30  # On the diagonal, this holds its unknown at zero.

Pair = tuple[Array, Array]


@record
class KKT(Record):
    """The matrix, as an operator. `P` gives `C` for the variables, and its diagonal is in `D`."""

    A: Matrix
    D: Array
    R: Array
    P: Hessian | None

    @classmethod
    def of(cls, A: Matrix, D: Array, R: Array, P: Hessian | None, block: Block) -> "KKT":
        """With the rows that `block` mixes, its new unknowns, and the diagonal of `P` added."""
        D = D if P is None else D + P.weight * P.diagonal
        return cls(mixed(A, block), stack(D, block.D), R, P)

    def __matmul__(self, unknowns: Pair) -> Pair:
        dx, dy = unknowns
        top = self.D * dx
        if (P := self.P) is not None and P.coupling is not None:
            top += self.padded(P.weight * (P.coupling @ dx[: len(P.diagonal)]))
        return top + self.A.T @ dy, self.A @ dx - self.R * dy

    def dense_coupling(self) -> Array | None:
        """`C` for all unknowns, from a `P` that is dense or has nothing off its diagonal."""
        if (P := self.P) is None or P.coupling is None:
            return None
        more = 0, len(self.D) - len(P.diagonal)
        return jnp.pad(P.weight * P.coupling.values, (more, more, (0, 0)))

    def scaled(self, rows: Array, cols: Array) -> "KKT":
        P = None if self.P is None else self.P.scaled(cols[: len(self.P.diagonal)], 1)
        return KKT(scaled(self.A, rows, cols), cols * cols * self.D, rows * rows * self.R, P)

    def without_infinities(self) -> "KKT":
        """With zeros for them, for products with vectors that are zero there."""
        D, R = (jnp.where(a < jnp.inf, a, 0) for a in (self.D, self.R))
        return self.replace(D=D, R=R)

    def padded(self, f: Array, value: float = 0.0) -> Array:
        """A vector over the variables, with this value for each new unknown."""
        return jnp.pad(f, ((0, len(self.D) - len(f)), (0, 0)), constant_values=value)


class Factorization(Protocol):
    """The system, factored for any number of right-hand sides."""

    def solve(self, f: Array, g: Array) -> Pair:
        """`dx` and `dy`, as accurately as the factor alone gives them."""

    def inexact(self, top: Array, bottom: Array) -> Array:
        """The entries of `(top, bottom)` for the equations in which `solve` leaves an error."""

    def apply(self, dx: Array, dy: Array) -> Array:
        """The left-hand sides of the `inexact` equations."""

    def correction(self, residual: Array) -> Pair:
        """`solve` for a `residual` in the `inexact` equations alone."""


class Backend(Protocol):
    """One way to factor the systems of one shape and pattern. It is hashable."""

    @property
    def order(self) -> int:
        """The order of the matrix that is factored."""

    @property
    def by_columns(self) -> bool:
        """Whether `dy` is eliminated before `dx`."""

    def entries(self) -> int:
        """The number of entries in the factor."""

    def across_lanes(self, shared_matrix: bool) -> bool:
        """Whether a CPU gains by factoring many members together, and not one at a time."""

    def factor(self, kkt: KKT, typical_R: Array | float) -> Factorization:
        """Factor the matrix. Entries of `R` that are far below `typical_R` may be raised."""
