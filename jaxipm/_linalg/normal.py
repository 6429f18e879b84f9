"""Factor a normal matrix with the back end that suits the block."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._linalg import dense, sparse, symbolic
from jaxipm._linalg.dense import Solve
from jaxipm._linalg.groups import take
from jaxipm._linalg.matrix import DenseMatrix, Matrix, SparseMatrix, einsum
from jaxipm._sparse import Pattern


def factor(A: Matrix, weights: Array, diagonal: Array, shift: float, whole: bool) -> Solve:
    """Factor `A diag(weights) Aᵀ + diag(diagonal)`, with its diagonal raised by the share `shift`.

    `weights` and `diagonal` have the factor's lanes. `whole` selects the accelerators' operations.
    """
    m, lanes = A.shape[0], weights.shape[1]
    if m == 0:
        return lambda b: b
    if isinstance(A, SparseMatrix):
        target: symbolic.Target = "whole" if whole else "lanes" if lanes > 1 else "single"
        return sparse.factor(A, weights, diagonal, shift, target)
    if lanes > 1 and not whole:
        return _across_lanes(A, weights, diagonal, shift)
    M = dense.gram(A, weights)
    size = jnp.diagonal(M, axis1=1, axis2=2).T + diagonal
    return dense.cholesky(M, diagonal + shift * size, size)


@functools.lru_cache
def _full(m: int) -> symbolic.Structure:
    """The structure of a full factor: that of a matrix with one full column."""
    return symbolic.analyse(Pattern(np.arange(m), np.zeros(m, int), (m, 1)), "lanes")


def _across_lanes(A: DenseMatrix, weights: Array, diagonal: Array, shift: float) -> Solve:
    """Small dense matrices go through the sparse kernel, which is vectorized across members."""
    s = _full(A.shape[0])
    rows = jnp.swapaxes(A.values, 0, 1) if A.flipped else A.values
    products = take(rows, s.order[s.rows]) * take(rows, s.order[s.cols])
    if products.shape[-1] == 1:
        entries = einsum("ek,kl->el", products[..., 0], weights)
    else:
        entries = DenseMatrix(products).fold(jnp.multiply, weights)
    size = take(entries, s.diagonal[np.argsort(s.order)]) + diagonal
    source = np.arange(len(entries))
    source[s.diagonal] = len(entries) + s.order
    return sparse.cholesky(
        s, jnp.concatenate([entries, size + shift * size]), source, size, "lanes"
    )
