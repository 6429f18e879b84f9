"""Vectors and matrices that are affine in a model's parameters."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxipm._derivatives.products import times
from jaxipm._kkt.planner import DENSE_FROM
from jaxipm._solve.inputs import cast
from jaxipm._types.sparse import Sparse


class AffineVector:
    """`tensor @ [*values, 1]`, where the values are flat and have these `sizes`.

    Each parameter has a term of its own. So the vector is concrete if it depends on none, and is
    shared by a batch unless it depends on a batched one.
    """

    def __init__(self, tensor: sp.csr_array, sizes: Sequence[int]) -> None:
        by_column = sp.csc_array(tensor)
        self.constant = by_column[:, -1:].toarray().ravel()
        self.terms: dict[int, Any] = {}
        stops = np.cumsum([0, *sizes])
        for k in np.flatnonzero(np.diff(by_column.indptr[stops])).tolist():
            part = by_column[:, stops[k] : stops[k + 1]]
            dense = part.nnz > max(DENSE_FROM * math.prod(part.shape), part.shape[0])
            self.terms[k] = part.toarray() if dense else Sparse.from_matrix(part)

    def __call__(self, values: Sequence[Array], dtype: np.dtype) -> Any:
        vector = cast(self.constant, dtype)
        for k, M in self.terms.items():
            if isinstance(M, Sparse):
                vector = vector + times(M.with_values(cast(M.values, dtype)), values[k])
            else:
                vector = vector + _times_without_zeros(cast(M, dtype), values[k])
        return vector


def _times_without_zeros(M: np.ndarray, v: Array) -> Array:
    """`M v` as for a sparse `M`: an infinite entry of `v` stays out of the rows that lack it."""
    if M.all():
        return times(M, v)
    is_finite = jnp.isfinite(v)
    met = times(np.abs(np.sign(M)), (~is_finite).astype(v.dtype))
    signs = times(np.sign(M), jnp.isposinf(v).astype(v.dtype) - jnp.isneginf(v))
    beyond = jnp.where(jnp.abs(signs) == met, signs * jnp.inf, jnp.nan)
    return jnp.where(met > 0, beyond, times(M, jnp.where(is_finite, v, 0)))


class AffineMatrix:
    """A sparse matrix whose entry at `(rows[k], cols[k])` is row `k` of `tensor`."""

    def __init__(
        self,
        tensor: sp.csr_array,
        rows: np.ndarray,
        cols: np.ndarray,
        shape: tuple[int, int],
        sizes: Sequence[int],
    ) -> None:
        self.values = AffineVector(tensor, sizes)
        self.matrix = Sparse(self.values.constant, rows, cols, shape)

    def __call__(self, values: Sequence[Array], dtype: np.dtype) -> Sparse:
        return self.matrix.with_values(self.values(values, dtype))
