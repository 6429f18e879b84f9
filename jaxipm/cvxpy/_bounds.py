"""Turn the inequalities in one variable into bounds, in the data that CVXPY hands a solver."""

import copy
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from cvxpy import settings

from jaxipm._types.problem import NO_LIMIT


class Moved(NamedTuple):
    """The `rows` of the form `a * x[cols] <= b` that became bounds."""

    rows: np.ndarray
    cols: np.ndarray
    a: np.ndarray

    def all_duals(self, y: np.ndarray, z_lb: np.ndarray, z_ub: np.ndarray) -> np.ndarray:
        """The duals `y` of the rows that stayed, with those of the bounds in their old places."""
        duals = np.empty(len(y) + len(self.rows))
        duals[np.setdiff1d(np.arange(len(duals)), self.rows)] = y
        duals[self.rows] = np.where(self.a < 0, z_lb[self.cols], z_ub[self.cols]) / self.a
        return duals


def first_of_each(cols: np.ndarray, fits: np.ndarray) -> np.ndarray:
    """For each column, the first of its entries that fits."""
    k = np.flatnonzero(fits)
    return k[np.unique(cols[k], return_index=True)[1]]


def with_bounds(data: dict[str, Any]) -> tuple[dict[str, Any], Moved]:
    """A variable's second bound on one side stays a row, and so does one that crosses the other.

    Crossed bounds would have no certificate.
    """
    A, b, dims = sp.csr_array(data[settings.A]), data[settings.B], copy.copy(data[settings.DIMS])
    rows = dims.zero + np.arange(dims.nonneg)
    rows = rows[(np.diff(A.indptr)[rows] == 1) & (b[rows] > -NO_LIMIT)]
    rows = np.setdiff1d(rows, _varying_rows(data))  # Else the shapes would follow the values.
    rows = rows[A.data[A.indptr[rows]] != 0]
    a, cols = A.data[A.indptr[rows]], A.indices[A.indptr[rows]]
    limits = np.where(b[rows] < NO_LIMIT, b[rows], np.inf) / a
    lb, ub = np.full(A.shape[1], -np.inf), np.full(A.shape[1], np.inf)
    lower = first_of_each(cols, a < 0)
    lb[cols[lower]] = limits[lower]
    upper = first_of_each(cols, (a > 0) & (limits >= lb[cols]))
    ub[cols[upper]] = limits[upper]

    k = np.concatenate([lower, upper])
    kept = np.setdiff1d(np.arange(len(b)), rows[k])
    dims.nonneg -= len(k)
    changed = {
        settings.A: A[kept],
        settings.B: b[kept],
        settings.DIMS: dims,
        settings.LOWER_BOUNDS: lb,
        settings.UPPER_BOUNDS: ub,
    }
    return data | changed, Moved(rows[k], cols[k], a[k])


def _varying_rows(data: dict[str, Any]) -> np.ndarray:
    """The rows of `A` that depend on a parameter, as far as CVXPY's back end tells."""
    m, n = data[settings.A].shape
    if not (m and hasattr(data[settings.PARAM_PROB], "A")):
        return np.zeros(0, int)
    # It takes the parameters, followed by a 1, to `[A, b]` in column-major order.
    tensor = sp.coo_array(data[settings.PARAM_PROB].A)
    entries = tensor.row[tensor.col < tensor.shape[1] - 1]
    return entries[entries < m * n] % m
