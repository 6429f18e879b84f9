"""The Newton system, and the choice of independent equalities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Each pass of Ruiz's equilibration halves the logarithm of the imbalance; pivoting does the rest.
EQUILIBRATION_PASSES = 4
# What a short computation may lose, in units of the machine epsilon.
ROUNDING = 8
# The pivot is the first row this near the largest. Multiples of one row tie, and if rounding broke
# the tie their multipliers would jump between neighbouring problems.
PIVOT_SHARE = 0.6


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` of `function` a loop on CPU, where batched LAPACK calls can deadlock."""
    looped = jax.custom_batching.sequential_vmap(function)
    return lambda *arrays: lax.platform_dependent(*arrays, cpu=looped, default=function)


def factor(H: Array, B: Array, d: Array, A: Array, kept: Array) -> Callable[[Array], Array]:
    """Factor this matrix, and return the function that solves with it.

        [ H   Bᵀ        Aᵀ ]
        [ B   -diag(d)  0  ]
        [ A   0         0  ]

    Rows of `A` that are not `kept` get zero in the solution. Forming `H + Bᵀ(B/d)` would round `H`
    away as `d` falls, so only rows beyond the `2n` stiffest are eliminated in that way. Twice the
    number that can bind independently leaves room for degeneracy, and keeps the cost linear in `m`.
    """
    m, n = B.shape
    order = jnp.argsort(d / jnp.sum(B * B, axis=1)) if m > 2 * n else jnp.arange(m)
    stiff, soft = order[: 2 * n], order[2 * n :]
    eliminated = B[soft] / d[soft, None]
    H = H + B[soft].T @ eliminated
    H += jnp.diag(
        ROUNDING * jnp.finfo(H.dtype).eps * jnp.diag(H)
    )  # A singular H may round below 0.
    C = jnp.concatenate([B[stiff], A * kept[:, None]])
    K = jnp.block([[H, C.T], [C, -jnp.diag(jnp.concatenate([d[stiff], ~kept]))]])

    def equilibrate(_: int, scale: Array) -> Array:
        return jnp.sqrt(scale / _largest(K * scale, axis=1))

    scale = lax.fori_loop(0, EQUILIBRATION_PASSES, equilibrate, jnp.ones_like(K[0]))
    lu, _, permutation = one_at_a_time(lax.linalg.lu)(scale[:, None] * K * scale)

    def solve(rhs: Array) -> Array:
        top, middle, bottom = jnp.split(rhs, [n, n + m])
        rhs = jnp.concatenate([top + middle[soft] @ eliminated, middle[stiff], bottom * kept])
        solution = scale * one_at_a_time(_substitute)(lu, (scale * rhs)[permutation])
        x, u_stiff, nu = jnp.split(solution, [n, n + stiff.size])
        u = jnp.concatenate([u_stiff, eliminated @ x - middle[soft] / d[soft]])
        return jnp.concatenate([x, u[jnp.argsort(order)] if soft.size else u, nu])

    return solve


def _substitute(lu: Array, rhs: Array) -> Array:
    rhs = jax.scipy.linalg.solve_triangular(lu, rhs, lower=True, unit_diagonal=True)
    return jax.scipy.linalg.solve_triangular(lu, rhs)


def _largest(M: Array, axis: int) -> Array:
    """The largest magnitude along `axis`, or 1 where all are zero."""
    largest = jnp.max(jnp.abs(M), axis=axis)
    return jnp.where(largest > 0, largest, 1)


def independent_rows(A: Array, b: Array) -> tuple[Array, Array]:
    """Mark a basis of the rows of `A`, and say whether the other rows of `A x = b` contradict it.

    Gram-Schmidt with pivoting, on equilibrated rows and columns so that units do not decide rank.
    """
    p, n = A.shape
    if p == 0:
        return jnp.zeros(0, bool), jnp.array(False)
    eps = jnp.finfo(A.dtype).eps
    rows = _largest(A, axis=1)
    A, b = A / rows[:, None], b / rows
    A /= _largest(A, axis=0)
    noise = ROUNDING * eps * jnp.linalg.norm(A, axis=1)

    def eliminate(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        A, b, size, kept = state
        norms = jnp.linalg.norm(A, axis=1)
        norms = jnp.where(kept | (norms <= noise), 0, norms)
        i = jnp.argmax(norms >= PIVOT_SHARE * norms.max())
        found = norms[i] > 0
        shares = jnp.where(found, A @ A[i] / norms[i] ** 2, 0)
        size = jnp.maximum(size, jnp.abs(shares) * size[i])
        kept |= found & (jnp.arange(p) == i)
        return A - jnp.outer(shares, A[i]), b - shares * b[i], size, kept

    state = (A, b, 1 + jnp.abs(b), jnp.zeros(p, bool))
    _, left, size, kept = lax.fori_loop(0, min(p, n), eliminate, state)
    # Half of the digits is far more than rounding in `b` or in the elimination can explain.
    return kept, jnp.any(jnp.abs(left) > jnp.sqrt(eps) * size)
