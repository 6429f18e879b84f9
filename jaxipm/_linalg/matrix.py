"""The constraint matrix of a block, dense or sparse, behind one small interface."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._linalg.groups import Groups, Laid, Reducer, take
from jaxipm._types.pytree import record, static
from jaxipm._types.sparse import Pattern
from jaxipm._xla.reductions import add, along

SHORT_SUM = 16  # Up to this many terms, a fused sum beats the call of a matrix product.

Term = Callable[[Array, Array], Array]
Entry = Callable[[Array, Array, Array], Array]
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


@record
class DenseMatrix:
    """`values` has shape `(m, n, lanes)`, or the transpose's if `flipped`."""

    values: Array
    flipped: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        m, n, _ = self.values.shape
        return (n, m) if self.flipped else (m, n)

    @property
    def T(self) -> "DenseMatrix":
        return DenseMatrix(self.values, not self.flipped)

    def fold(self, term: Term, x: Array, reducer: Reducer = add, neutral: float = 0.0) -> Array:
        """For each row `i`, reduce `term(A[i, j], x[j])` over `j`. A zero must give `neutral`."""
        terms = term(self.values, x[:, None] if self.flipped else x[None])
        return DenseMatrix(terms, self.flipped).reduce(reducer, neutral)

    def reduce(self, reducer: Reducer = add, neutral: float = 0.0) -> Array:
        """Reduce the entries of each row."""
        return along(0 if self.flipped else 1, self.values, reducer, neutral)

    def map(self, entry: Entry, rows: Array, cols: Array) -> "DenseMatrix":
        """The matrix of `entry(rows[i], A[i, j], cols[j])`. A zero must stay zero."""
        if self.flipped:
            return DenseMatrix(entry(rows[None], self.values, cols[:, None]), self.flipped)
        return DenseMatrix(entry(rows[:, None], self.values, cols[None]))

    def __matmul__(self, x: Array) -> Array:
        if self.values.shape[-1] > 1 or (x.shape[-1] > 1 and len(x) <= SHORT_SUM):
            return self.fold(jnp.multiply, x)
        return einsum("ji,jl->il" if self.flipped else "ij,jl->il", self.values[..., 0], x)


@functools.lru_cache(maxsize=64)
def _rows_of(pattern: Pattern) -> tuple[Groups, Laid]:
    groups = Groups(pattern.rows, pattern.shape[0])
    return groups, groups.lay_indices(pattern.cols)


@record
class SparseMatrix:
    """`values` has shape `(entries, lanes)`. It is also kept laid out for both products."""

    values: Array
    by_row: Laid
    by_col: Laid
    pattern: Pattern = static()

    @classmethod
    def of(cls, values: Array, pattern: Pattern) -> "SparseMatrix":
        by_row, by_col = (_rows_of(p)[0].lay(values) for p in (pattern, pattern.T))
        return cls(values, by_row, by_col, pattern)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.values, self.by_col, self.by_row, self.pattern.T)

    def fold(self, term: Term, x: Array, reducer: Reducer = add, neutral: float = 0.0) -> Array:
        """For each row `i`, reduce `term(A[i, j], x[j])` over `j`. A zero must give `neutral`."""
        groups, cols = _rows_of(self.pattern)
        terms = jax.tree.map(lambda a, j: term(a, take(x, j)), self.by_row, cols)
        return groups.reduce(terms, reducer, neutral)

    def reduce(self, reducer: Reducer = add, neutral: float = 0.0) -> Array:
        """Reduce the entries of each row."""
        return _rows_of(self.pattern)[0].reduce(self.by_row, reducer, neutral)

    def map(self, entry: Entry, rows: Array, cols: Array) -> "SparseMatrix":
        """The matrix of `entry(rows[i], A[i, j], cols[j])`. A zero must stay zero."""
        values = entry(take(rows, self.pattern.rows), self.values, take(cols, self.pattern.cols))
        return SparseMatrix.of(values, self.pattern)

    def __matmul__(self, x: Array) -> Array:
        return self.fold(jnp.multiply, x)


Matrix = DenseMatrix | SparseMatrix


def scaled(A: Matrix, rows: Array, cols: Array) -> Matrix:
    """`diag(rows) A diag(cols)`."""
    return A.map(lambda row, a, col: row * a * col, rows, cols)


def magnitudes(A: Matrix, x: Array) -> Array:
    """`|A| |x|`: the size of the terms in `A x`, and so of its rounding errors."""
    if isinstance(A, DenseMatrix) and A.values.shape[-1] == 1:  # Shared, it stays one product.
        return DenseMatrix(jnp.abs(A.values), A.flipped) @ jnp.abs(x)
    return A.fold(lambda a, x: jnp.abs(a * x), x)


def entry_keys(pattern: Pattern) -> np.ndarray:
    """Each entry's position in the flattened matrix."""
    return pattern.rows.astype(np.int64) * pattern.shape[1] + pattern.cols
