"""Dense Cholesky factorization by LAPACK, or by its counterpart on an accelerator."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._linalg.matrix import DenseMatrix, einsum

Solve = Callable[[Array], Array]

RETRIES = 6
RETRY_GROWTH = 30.0  # With six retries the shift reaches 1e9 roundings, and any matrix factors.


def gram(A: DenseMatrix, weights: Array) -> Array:
    """`A diag(weights) Aᵀ`, of shape `(lanes, m, m)`."""
    values = jnp.moveaxis(A.values, -1, 0)
    weighted = values * (weights.T[:, :, None] if A.flipped else weights.T[:, None, :])
    if len(values) == 1:  # A shared matrix stays shared.
        return einsum("lki,kj->lij" if A.flipped else "lik,jk->lij", weighted, values[0])
    return einsum("lki,lkj->lij" if A.flipped else "lik,ljk->lij", weighted, values)


def cholesky(M: Array, size: Array) -> Solve:
    """Factor `M`, of shape `(lanes, m, m)`, from its lower triangle.

    Where rounding has made it indefinite, try again with a growing multiple of `size`, of shape
    `(m, lanes)`, on the diagonal. On CPU `lanes` must be 1: batched LAPACK calls can deadlock.
    """
    eye = jnp.eye(M.shape[-1], dtype=M.dtype)
    eps = float(jnp.finfo(M.dtype).eps)
    finite = jnp.isfinite(size).all(axis=0)

    def failed(L: Array) -> Array:
        return jnp.isnan(L[:, -1, -1]) & finite

    def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        L, shift, tries = state
        shift = jnp.where(failed(L), RETRY_GROWTH * shift, shift)
        shifted = M + ((shift - eps) * size).T[:, None, :] * eye
        return lax.linalg.cholesky(shifted, symmetrize_input=False), shift, tries + 1

    L, _, _ = lax.while_loop(
        lambda state: failed(state[0]).any() & (state[2] < RETRIES),
        retry,
        (
            lax.linalg.cholesky(M, symmetrize_input=False),
            jnp.full(len(M), eps, M.dtype),
            jnp.int32(0),
        ),
    )

    def solve(b: Array) -> Array:
        # With one factor for all lanes, the lanes are its right-hand sides.
        x = b[None] if len(L) == 1 else b.T[:, :, None]
        x = lax.linalg.triangular_solve(L, x, left_side=True, lower=True)
        x = lax.linalg.triangular_solve(L, x, left_side=True, lower=True, transpose_a=True)
        return x[0] if len(L) == 1 else x[:, :, 0].T

    return solve
