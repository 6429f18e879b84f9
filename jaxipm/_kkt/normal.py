"""The back end of the normal equations.

Eliminating `dx` leaves the rows' normal matrix `A D⁻¹ Aᵀ + R`. Eliminating `dy` leaves the
columns', `Aᵀ R⁻¹ A + D`, which is the same thing for the transposed system. Either is positive
definite, and has a Cholesky factor. Only the dense columns' matrix takes a `C`.
"""

import dataclasses

from jax import Array

from jaxipm._kkt.system import KKT, Pair
from jaxipm._linalg import gram, symbolic
from jaxipm._types.sparse import Pattern
from jaxipm._xla.fusion import in_memory
from jaxipm._xla.lanes import widen

LARGEST_ACROSS_LANES = 24  # A larger dense factor is faster in LAPACK, one member at a time.
LARGEST_BLOCK_MATRIX = 4096  # Entries per member, where each has a dense matrix of its own.


@dataclasses.dataclass(frozen=True)
class NormalEquations:
    """A `Backend`. `shape` and `pattern` are those of `A`, or with `by_columns` of `Aᵀ`."""

    shape: tuple[int, int]
    pattern: Pattern | None
    by_columns: bool

    @property
    def order(self) -> int:
        return self.shape[0]

    def across_lanes(self, shared_matrix: bool) -> bool:
        if self.pattern is None:
            fits = shared_matrix or self.shape[0] * self.shape[1] <= LARGEST_BLOCK_MATRIX
            return fits and self.order <= LARGEST_ACROSS_LANES
        return symbolic.fits_lanes(gram.Gram(self.pattern))

    def entries(self) -> int:
        if self.pattern is None:
            return self.order * (self.order + 1) // 2
        return symbolic.estimate(gram.Gram(self.pattern), "single").entries

    def factor(self, kkt: KKT, typical_R: Array | float) -> "_Factorization":
        return _Factorization(kkt, self.by_columns)


class _Factorization:
    """In terms of the eliminated unknowns `u` and the factored ones `v`."""

    def __init__(self, kkt: KKT, by_columns: bool) -> None:
        self.kkt, self.by_columns = kkt, by_columns
        self.A, D, R = (kkt.A.T, kkt.R, kkt.D) if by_columns else (kkt.A, kkt.D, kkt.R)
        D, R = widen((D, R), max(kkt.A.values.shape[-1], D.shape[-1], R.shape[-1]))
        self.weights = 1 / D
        self._solve = gram.factor(self.A, self.weights, R, kkt.dense_coupling())

    def solve(self, f: Array, g: Array) -> Pair:
        f, g = (-g, f) if self.by_columns else (f, g)
        u = self._weighted(f)
        return self._finish(u, self.A @ u - g)

    @in_memory
    def _weighted(self, f: Array) -> Array:
        return self.weights * f

    @in_memory
    def _eliminated(self, u: Array | float, v: Array) -> Array:
        return u - self.weights * (self.A.T @ v)

    def _finish(self, u: Array | float, b: Array) -> Pair:
        """`dx` and `dy`, from `u = D⁻¹ f` and `b = A u - g`."""
        v = self._solve(b)
        u = self._eliminated(u, v)
        return (-v, u) if self.by_columns else (u, v)

    def inexact(self, top: Array, bottom: Array) -> Array:
        """The eliminated equations hold to rounding."""
        return top if self.by_columns else bottom

    def apply(self, dx: Array, dy: Array) -> Array:
        return self.inexact(*(self.kkt @ (dx, dy)))

    def correction(self, residual: Array) -> Pair:
        return self._finish(0.0, -residual)
