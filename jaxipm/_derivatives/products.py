"""Products with an `LP`'s matrices, or with their tangents, which may be symbolic zeros."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxipm._linalg.matrix import einsum
from jaxipm._types.problem import QP, Problem, quadratic
from jaxipm._types.sparse import Sparse


def is_zero(tangent: Any) -> bool:
    return isinstance(tangent.values if isinstance(tangent, Sparse) else tangent, SymbolicZero)


def filled(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if is_zero(tangent) else tangent


def finite(tree: Any) -> Any:
    """Invalid data as zeros, since a zero derivative times a NaN would spread to other members."""
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), tree)


def times(A: Any, x: Array) -> Array:
    """`A x`."""
    if is_zero(A):
        return jnp.zeros(A.shape[0], x.dtype)
    return A @ x if isinstance(A, Sparse) else einsum("ij,j->i", A, x)


def transposed_times(A: Any, y: Array) -> Array:
    if is_zero(A):
        return jnp.zeros(A.shape[1], y.dtype)
    if isinstance(A, Sparse):
        return jax.ops.segment_sum(A.values * y[A.rows], A.cols, A.shape[1])
    return einsum("ij,i->j", A, y)


def curved(lp: Problem, x: Array) -> Array | float:
    """The symmetric part of `P`, times `x`."""
    P = quadratic(lp)
    if P is None or is_zero(P):
        return 0.0
    if isinstance(P, Sparse):
        return times(P, x / 2) + transposed_times(P, x / 2)
    return P * x if P.ndim == 1 else times(P / 2 + P.T / 2, x)


def cleaned(lp: Problem) -> Problem:
    """With finite costs and matrices."""
    names = "c", "A_eq", "A_ub", *["P"] * isinstance(lp, QP)
    return lp.replace(**{name: finite(getattr(lp, name)) for name in names})


def rows(lp: Problem, x: Array) -> Array:
    """`[A_eq; A_ub] x`."""
    return jnp.concatenate([times(lp.A_eq, x), times(lp.A_ub, x)])


def columns(lp: Problem, y: Array) -> Array:
    """`[A_eq; A_ub]ᵀ y`."""
    m_eq = lp.A_eq.shape[0]
    return transposed_times(lp.A_eq, y[:m_eq]) + transposed_times(lp.A_ub, y[m_eq:])
