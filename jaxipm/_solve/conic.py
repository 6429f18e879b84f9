"""The solver sees a `Conic` as an `LP` or a `QP` whose last inequalities lie in other cones."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxipm._core.cones.product import Product
from jaxipm._kkt.planner import DENSE_FROM, full_pattern
from jaxipm._types.problem import LP, NO_LIMIT, QP, Conic
from jaxipm._types.solution import Solution
from jaxipm._types.sparse import Sparse


def cone_of(conic: Conic) -> Product:
    """For a completed problem."""
    A = conic.A_cone
    if isinstance(A, Sparse):
        nonzeros = sp.csr_array((np.ones(len(A.rows), bool), (A.rows, A.cols)), A.shape)
    else:
        nonzeros = sp.csr_array(np.asarray(A) != 0 if _module(A) is np else (len(A), 1))
    return Product.of(conic, nonzeros)


def _module(*arrays: Any) -> Any:
    """What is concrete stays so, also under `jit`."""
    return jnp if any(isinstance(a, jax.core.Tracer) for a in arrays) else np


def _combined(M: sp.csr_array, rows: Any) -> Any:
    """`M @ rows`, for a vector or a matrix. Each row of `M` has one or two entries."""
    if isinstance(rows, Sparse):
        terms = sp.coo_array(sp.csc_array(M)[:, rows.rows])
        values = rows.values if _module(rows.values) is jnp else np.asarray(rows.values)
        values = terms.data.astype(values.dtype) * values[terms.col]
        return Sparse(values, terms.row, rows.cols[terms.col], (M.shape[0], rows.shape[1]))
    rows = _module(rows).asarray(rows)
    first, last = M.indptr[:-1], M.indptr[1:] - 1
    weights = M.data[first], np.where(last > first, M.data[last], 0)
    a, b = (w.astype(rows.dtype).reshape(-1, *[1] * (rows.ndim - 1)) for w in weights)
    with np.errstate(all="ignore"):
        return a * rows[M.indices[first]] + b * rows[M.indices[last]]


def own_duals(y_cone: Any, cone: Product) -> Any:
    """The user's duals, for the rows as the cone holds them."""
    M = cone.coordinates
    return _combined(sp.diags_array(1 / (M * M).sum(axis=1)) @ M, y_cone)


def with_cones_as_rows(conic: Conic, cone: Product) -> LP | QP:
    """For a completed problem."""
    names = "A_eq", "b_eq", "lb", "ub", "offset", "maximize"
    fields = {name: getattr(conic, name) for name in names}
    xp, b = _module(conic.b_cone), conic.b_cone
    b = _combined(cone.coordinates, xp.where(xp.abs(b) < NO_LIMIT, b, np.nan))
    b = xp.where(xp.abs(b) < NO_LIMIT, b, np.nan)  # No limit switches a cone's row off.
    A = _combined(cone.coordinates, conic.A_cone)
    fields |= {"A_ub": stacked(conic.A_ub, A), "b_ub": stacked(conic.b_ub, b)}
    return LP(conic.c, **fields) if conic.P is None else QP(conic.P, conic.c, **fields)


def stacked(top: Any, bottom: Any) -> Any:
    """Two vectors or matrices, one above the other. What is concrete or mostly sparse stays so."""
    if not (isinstance(top, Sparse) or isinstance(bottom, Sparse)):
        return _module(top, bottom).concatenate([top, bottom])
    (above, n), below = top.shape, bottom.shape[0]
    dense = sum(A.size for A in (top, bottom) if not isinstance(A, Sparse))
    if dense > DENSE_FROM * (above + below) * n:
        return stacked(*(A.todense() if isinstance(A, Sparse) else A for A in (top, bottom)))
    top, bottom = (A if isinstance(A, Sparse) else _as_sparse(A) for A in (top, bottom))
    places = np.append(top.rows, above + bottom.rows), np.append(top.cols, bottom.cols)
    return Sparse(stacked(top.values, bottom.values), *places, (above + below, n))


def _as_sparse(A: Any) -> Sparse:
    pattern = full_pattern(*A.shape)
    values = A if isinstance(A, jax.core.Tracer) else np.asarray(A)
    return Sparse(values.reshape(-1), pattern.rows, pattern.cols, A.shape)


def with_cones_apart(solution: Solution, cone: Product) -> Solution:
    """With `y_cone`, which the solver gives as the end of `y_ub`."""
    linear, M = len(solution.y_ub) - cone.structure.rows, sp.csr_array(cone.coordinates.T)

    def split(duals: Any) -> Any:
        y_cone = jnp.asarray(_combined(M, duals.y_ub[linear:]))
        return dataclasses.replace(duals, y_ub=duals.y_ub[:linear], y_cone=y_cone)

    return dataclasses.replace(split(solution), certificate=split(solution.certificate))
