"""Form and factor `A W Aᵀ`, with the kernel that suits the block."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jaxipm._linalg import dense, ordering, sparse, symbolic
from jaxipm._linalg.dense import Solve
from jaxipm._linalg.groups import Groups, take
from jaxipm._linalg.matrix import DenseMatrix, Matrix, SparseMatrix, einsum
from jaxipm._types.sparse import Pattern

COLUMNS_AT_ONCE = 4  # LLVM vectorizes a sum across the lanes only if it is short enough to unroll.


@dataclass(frozen=True)
class Gram:
    """The `Graph` of `A W Aᵀ`, for `A` with this pattern."""

    pattern: Pattern

    @property
    def products(self) -> int:
        """The multiply-adds that forming the matrix takes."""
        lengths = np.bincount(self.pattern.cols)
        return int(lengths @ (lengths + 1) // 2)

    def adjacency(self) -> sp.csr_array:
        p = self.pattern
        ordering.require_memory(symbolic.BYTES_PER_PRODUCT * self.products, p.shape[0])
        A = sp.csr_array((np.ones(len(p)), (p.rows, p.cols)), p.shape)
        return sp.csr_array(A @ A.T).sign()

    def signs(self) -> np.ndarray:
        return np.ones(self.pattern.shape[0], int)


def factor(A: Matrix, weights: Array, diagonal: Array, added: Array | None) -> Solve:
    """Factor `A diag(weights) Aᵀ + diag(diagonal)`, plus any dense matrix that is `added`.

    `weights` and `diagonal` have the factor's lanes.
    """
    m, target = A.shape[0], sparse.target_for(weights.shape[1])
    if m == 0:
        return lambda b: b
    if isinstance(A, SparseMatrix):
        return _sparse(A, weights, diagonal, target)
    if target == "lanes":
        return _across_lanes(A, weights, diagonal, added)
    M = dense.gram(A, weights) if added is None else dense.gram(A, weights) + added.T
    size = jnp.diagonal(M, axis1=1, axis2=2).T + diagonal
    return dense.cholesky(M, diagonal, size)


@functools.lru_cache(maxsize=16)
def _assembly(pattern: Pattern) -> tuple[Groups, np.ndarray, np.ndarray, np.ndarray]:
    """How the products `A[left] A[right]` sum to the entries off the diagonal, and their keys."""
    by_column = np.argsort(pattern.cols, kind="stable")
    p, q = symbolic.pairs_within(pattern.cols[by_column])
    left, right = by_column[p[p > q]], by_column[q[p > q]]
    i, j = pattern.rows[left].astype(np.int64), pattern.rows[right]
    keys = np.minimum(i, j) * pattern.shape[0] + np.maximum(i, j)
    keys, group = np.unique(keys, return_inverse=True)
    return Groups(group, len(keys)), left, right, keys


def _sparse(A: SparseMatrix, weights: Array, diagonal: Array, target: symbolic.Target) -> Solve:
    structure = symbolic.analyse(Gram(A.pattern), target)
    groups, left, right, keys = _assembly(A.pattern)
    size = A.fold(lambda a, w: a * a * w, weights) + diagonal
    factors = (groups.lay(A.values, indices) for indices in (left, right))
    columns = groups.lay_indices(A.pattern.cols[left])
    terms = jax.tree.map(lambda a, b, j: a * b * take(weights, j), *factors, columns)
    entries = jnp.concatenate([groups.reduce(terms), size])
    return sparse.factor(structure, entries, structure.source(*np.divmod(keys, len(size))))


@functools.lru_cache
def _full(m: int) -> symbolic.Structure:
    """The structure of a full factor: that of a matrix with one full column."""
    return symbolic.analyse(Gram(Pattern(np.arange(m), np.zeros(m, int), (m, 1))), "lanes")


def _entries(A: DenseMatrix, weights: Array, i: np.ndarray, j: np.ndarray) -> Array:
    """The entries `(i, j)` of `A diag(weights) Aᵀ`."""

    def products(start: Array | int, count: int) -> Array:
        columns = lax.dynamic_slice_in_dim(A.values, start, count, 0 if A.flipped else 1)
        rows = jnp.swapaxes(columns, 0, 1) if A.flipped else columns
        return take(rows, i) * take(rows, j)

    if A.values.shape[-1] == 1:
        return einsum("ek,kl->el", products(0, len(weights))[..., 0], weights)

    def part(start: Array | int, count: int = COLUMNS_AT_ONCE) -> Array:
        own = lax.dynamic_slice_in_dim(weights, start, count)
        return DenseMatrix(products(start, count)).fold(jnp.multiply, own)

    parts, rest = divmod(len(weights), COLUMNS_AT_ONCE)
    last = part(len(weights) - rest, rest)
    if not parts:
        return last
    return lax.fori_loop(0, parts, lambda k, sum: sum + part(k * COLUMNS_AT_ONCE), last)


def _across_lanes(A: DenseMatrix, weights: Array, diagonal: Array, added: Array | None) -> Solve:
    """Small dense matrices go through the sparse kernel, which is vectorized across members."""
    s = _full(A.shape[0])
    i, j = np.tril_indices(A.shape[0])
    entries = _entries(A, weights, i, j)
    if added is not None:
        entries += added[i, j]
    size = take(entries, np.flatnonzero(i == j)) + diagonal
    source = s.source(i, j)  # It takes the diagonal from `size`.
    return sparse.factor(s, jnp.concatenate([entries, size]), source)
