"""The back end that first eliminates the variables which stand in one row alone.

An epigraph variable is one, since its cone's block keeps it in the first row. Eliminating it adds
`a² / D` to that row's `R`. The other variables are few, and have dense normal equations.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._kkt.normal import NormalEquations
from jaxipm._kkt.system import KKT, Pair
from jaxipm._linalg.groups import take
from jaxipm._linalg.matrix import DenseMatrix
from jaxipm._types.sparse import Pattern
from jaxipm._xla.lanes import stack


@dataclasses.dataclass(frozen=True)
class Epigraph:
    """A `Backend` for `A` with this pattern, and without a `C`."""

    pattern: Pattern
    by_columns = True

    @functools.cached_property
    def alone(self) -> np.ndarray:
        """The entries of the eliminated variables. A row has at most one."""
        entries = np.flatnonzero(np.bincount(self.pattern.cols)[self.pattern.cols] == 1)
        return entries[np.unique(self.pattern.rows[entries], return_index=True)[1]]

    @functools.cached_property
    def kept(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that have entries, and the other variables."""
        p = self.pattern
        return np.unique(p.rows), np.setdiff1d(np.arange(p.shape[1]), p.cols[self.alone])

    @property
    def rest(self) -> NormalEquations:
        rows, cols = self.kept
        return NormalEquations((len(cols), len(rows)), None, by_columns=True)

    @property
    def order(self) -> int:
        return self.rest.order

    def entries(self) -> int:
        return self.rest.entries()

    def across_lanes(self, shared_matrix: bool) -> bool:
        return self.rest.across_lanes(shared_matrix=False)

    def factor(self, kkt: KKT, typical_R: Array | float) -> "_Factorization":
        return _Factorization(self, kkt)


def _placed(length: int, places: np.ndarray, values: Array, others: Array | None = None) -> Array:
    """A vector with `values` at these places, and elsewhere the `others` or zeros."""
    others = jnp.zeros((1, 1), values.dtype) if others is None else others
    source = len(values) + np.arange(length) % len(others)
    source[places] = np.arange(len(places))
    return take(stack(values, others), source)


class _Factorization:
    def __init__(self, backend: Epigraph, kkt: KKT) -> None:
        p, (self.rows, self.cols), self.R = backend.pattern, backend.kept, kkt.R
        self.alone, self.own = (
            p.cols[backend.alone],
            np.searchsorted(self.rows, p.rows[backend.alone]),
        )
        self.a, self.weights = take(kkt.A.values, backend.alone), 1 / take(kkt.D, self.alone)
        places = np.full((len(self.rows), len(self.cols)), len(p))
        rest = np.setdiff1d(np.arange(len(p)), backend.alone)
        places[
            np.searchsorted(self.rows, p.rows[rest]), np.searchsorted(self.cols, p.cols[rest])
        ] = rest
        A = DenseMatrix(take(jnp.pad(kkt.A.values, ((0, 1), (0, 0))), places))
        R = take(kkt.R, self.rows) + self._in_rows(self.a * self.a * self.weights)
        self.rest = backend.rest.factor(KKT(A, take(kkt.D, self.cols), R, None), 1.0)

    def _in_rows(self, values: Array) -> Array:
        return _placed(len(self.rows), self.own, values)

    def _whole(self, solution: Pair, f: Array | float, g: Array) -> Pair:
        """With the eliminated variables, whose right-hand side is `f`, and with the empty rows."""
        dx, dy = solution
        alone = (f - self.a * take(dy, self.own)) * self.weights
        variables = np.append(self.cols, self.alone)
        return _placed(len(variables), variables, stack(dx, alone)), _placed(
            len(g), self.rows, dy, -g / self.R
        )

    def solve(self, f: Array, g: Array) -> Pair:
        own = take(f, self.alone)
        rows = take(g, self.rows) - self._in_rows(self.a * self.weights * own)
        return self._whole(self.rest.solve(take(f, self.cols), rows), own, g)

    def inexact(self, top: Array, bottom: Array) -> Array:
        return take(top, self.cols)

    def apply(self, dx: Array, dy: Array) -> Array:
        return self.rest.apply(take(dx, self.cols), take(dy, self.rows))

    def correction(self, residual: Array) -> Pair:
        return self._whole(self.rest.correction(residual), 0.0, jnp.zeros_like(self.R))
