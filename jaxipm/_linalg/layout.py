"""The static choices of a solve: dense or sparse, which side to factor, and how many lanes."""

import functools
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._linalg import ordering, symbolic
from jaxipm._linalg.groups import Groups
from jaxipm._linalg.lanes import FEWEST_LANES, LANES, stack
from jaxipm._linalg.matrix import DenseMatrix, Matrix, SparseMatrix, entry_keys
from jaxipm._sparse import Pattern, Sparse

DENSE_SHARE = 0.25  # With a larger share of nonzeros, dense products are faster than gathers.
MATRIX_ENTRY = 4.0  # Nanoseconds per iteration for one dense entry, over all products with A.
LARGEST_ACROSS_LANES = 24  # A larger dense factor is faster in LAPACK, one member at a time.
MOST_PRODUCTS_ACROSS_LANES = 200_000  # A larger sparse factor is faster with a dense tail.
SMALL = 100  # Rows and columns. A larger sparse problem takes the narrowest block, for the cache.
LARGEST_BLOCK_MATRIX = 4096  # Entries per member, where each has a dense matrix of its own.


@dataclass(frozen=True)
class Layout:
    """How the stacked matrix `[A_eq; A_ub]` is held and factored.

    Attributes:
        shape: Its `(m, n)`.
        pattern: Its distinct entries, or `None` for the dense back end.
        by_columns: Whether the columns' normal matrix is factored, instead of the rows'.
    """

    shape: tuple[int, int]
    pattern: Pattern | None
    by_columns: bool

    @classmethod
    def choose(cls, A_eq: Any, A_ub: Any, backend: str) -> "Layout":
        """The cheaper layout for these blocks. Raises `MemoryError` if its factor cannot fit."""
        m, n = A_eq.shape[0] + A_ub.shape[0], A_eq.shape[1]
        # On the columns' side equalities become stiff penalties, so they need a clearer gain.
        by_columns = m > (1.5 * n if A_eq.shape[0] else n)
        size, other = (n, m) if by_columns else (m, n)
        stored = sum(len(A.rows) if isinstance(A, Sparse) else A.size for A in (A_eq, A_ub))
        if m * n and (backend == "sparse" or (backend == "auto" and stored < DENSE_SHARE * m * n)):
            sparse = cls((m, n), _merged(_pattern(A_eq), _pattern(A_ub))[0], by_columns)
            dense = (
                symbolic.dense_cost(size) + (symbolic.DENSE_PRODUCT * size + MATRIX_ENTRY) * m * n
            )
            assembly = symbolic.SPARSE_PRODUCT * symbolic.assembly_products(sparse.factored)
            if backend == "sparse" or assembly < dense:
                symbolic.estimate(sparse.factored, "single")
                return sparse
        ordering.require_memory(ordering.BYTES_PER_DENSE_ENTRY * size * (size + other), size)
        return cls((m, n), None, by_columns)

    @property
    def factored(self) -> Pattern:
        """The pattern whose rows index the normal matrix."""
        assert self.pattern is not None
        return self.pattern.T if self.by_columns else self.pattern

    def lanes(self, shared_matrix: bool) -> int:
        """The members per block on CPU."""
        m, n = self.shape
        if self.pattern is None:
            fits = shared_matrix or m * n <= LARGEST_BLOCK_MATRIX
            fits &= (n if self.by_columns else m) <= LARGEST_ACROSS_LANES
        else:
            fits = symbolic.estimate(self.factored, "lanes").products <= MOST_PRODUCTS_ACROSS_LANES
            fits &= not len(symbolic.long_columns(self.factored))
        if not fits:
            return 1
        return LANES if self.pattern is None or m + n <= SMALL else FEWEST_LANES

    def stack(self, A_eq: Array | Sparse, A_ub: Array | Sparse) -> Matrix:
        """The matrix of a block, from its two parts with lanes."""
        if self.pattern is None:
            return DenseMatrix(stack(_densify(A_eq), _densify(A_ub)))
        parts = (
            A.values if isinstance(A, Sparse) else A.reshape(-1, A.shape[-1]) for A in (A_eq, A_ub)
        )
        duplicates = _merged(_pattern(A_eq), _pattern(A_ub))[1]
        return SparseMatrix.of(duplicates.reduce(duplicates.lay(stack(*parts))), self.pattern)


def _pattern(A: Array | Sparse) -> Pattern:
    if isinstance(A, Sparse):
        return A._pattern
    m, n = A.shape[:2]
    return Pattern(np.arange(m).repeat(n), np.tile(np.arange(n), m), (m, n))


@functools.lru_cache(maxsize=16)
def _merged(top: Pattern, bottom: Pattern) -> tuple[Pattern, Groups]:
    """The distinct entries of two stacked patterns, and the stored entries that sum to each."""
    (above, n), below = top.shape, bottom.shape[0]
    keys = np.append(entry_keys(top), entry_keys(bottom) + above * n)
    keys, group = np.unique(keys, return_inverse=True)
    return Pattern(keys // n, keys % n, (above + below, n)), Groups(group, len(keys))


def _densify(A: Array | Sparse) -> Array:
    if not isinstance(A, Sparse):
        return A
    return (
        jnp.zeros((*A.shape, A.values.shape[-1]), A.values.dtype).at[A.rows, A.cols].add(A.values)
    )
