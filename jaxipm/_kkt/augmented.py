"""The back ends of the augmented system: an `L S Lᵀ` of the whole KKT matrix.

The matrix is quasi-definite, so it has that factorization in every order (Vanderbei, 1995), and the
order can be chosen for sparsity alone. Dense rows and columns just come late in it. Without
pivoting the factorization is stable only if the diagonal is not tiny, so `R` gets a static
regularization, which the refinement then removes.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxipm._kkt.system import KKT, Pair
from jaxipm._linalg import dense, sparse, symbolic
from jaxipm._linalg.dense import Solve
from jaxipm._linalg.groups import take
from jaxipm._linalg.matrix import Matrix
from jaxipm._types.sparse import Pattern
from jaxipm._xla.lanes import stack, widen

# The least entry of `R`. A row that is eliminated before its variables adds the inverse to their
# diagonal, whose rounding must not drown `D`.
STATIC = {"float64": 1e-10, "float32": 1e-4}


@dataclasses.dataclass(frozen=True)
class Augmented:
    """A `Backend` for `A` and `C` with these patterns, and the `Graph` of its KKT matrix."""

    pattern: Pattern
    coupling: Pattern | None = None
    by_columns = False

    @property
    def order(self) -> int:
        return sum(self.pattern.shape)

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries below the diagonal."""
        rows, cols = self.pattern.rows + self.pattern.shape[1], self.pattern.cols
        if (C := self.coupling) is None:
            return rows, cols
        return np.append(rows, C.rows[C.rows > C.cols]), np.append(cols, C.cols[C.rows > C.cols])

    def adjacency(self) -> sp.csr_array:
        rows, cols = self.edges()
        lower = sp.csr_array((np.ones(len(rows)), (rows, cols)), (self.order, self.order))
        return sp.csr_array(lower + lower.T)

    def signs(self) -> np.ndarray:
        return np.repeat([1, -1], self.pattern.shape[::-1])

    def entries(self) -> int:
        return symbolic.estimate(self, "single").entries

    def across_lanes(self, shared_matrix: bool) -> bool:
        return symbolic.fits_lanes(self)

    def factor(self, kkt: KKT, typical_R: Array | float) -> "_Factorization":
        parts, P = [_entries(kkt.A), kkt.D, -_raised(kkt.R, typical_R)], kkt.P
        if P is not None and P.coupling is not None and (C := self.coupling) is not None:
            parts.insert(1, P.weight * take(_entries(P.coupling), np.flatnonzero(C.rows > C.cols)))
        lanes = max(part.shape[-1] for part in parts)
        structure = symbolic.analyse(self, sparse.target_for(lanes))
        entries, source = jnp.concatenate(widen(parts, lanes)), structure.source(*self.edges())
        return _Factorization(kkt, sparse.factor(structure, entries, source))


@dataclasses.dataclass(frozen=True)
class DenseAugmented:
    """A `Backend` for a dense `A` of this shape and a dense `C`. It needs no index of an entry."""

    shape: tuple[int, int]
    by_columns = False

    @property
    def order(self) -> int:
        return sum(self.shape)

    def entries(self) -> int:
        return self.order * (self.order + 1) // 2

    def across_lanes(self, shared_matrix: bool) -> bool:
        return False

    def factor(self, kkt: KKT, typical_R: Array | float) -> "_Factorization":
        coupling = kkt.dense_coupling()
        assert coupling is not None
        (m, n), diagonal = self.shape, stack(kkt.D, -_raised(kkt.R, typical_R))
        parts = coupling, kkt.A.values.swapaxes(0, 1), diagonal
        C, At, diagonal = widen(parts, max(part.shape[-1] for part in parts))
        upper = jnp.pad(jnp.concatenate([C, At], axis=1), ((0, m), (0, 0), (0, 0)))
        M = jnp.where(jnp.eye(m + n, dtype=bool)[..., None], diagonal, upper)
        return _Factorization(kkt, dense.quasi_definite(jnp.moveaxis(M, -1, 0), diagonal, n))


def _raised(R: Array, typical: Array | float) -> Array:
    return jnp.maximum(R, STATIC[R.dtype.name] * typical)


def _entries(M: Matrix) -> Array:
    """A row for each entry of its pattern, which is full for a dense matrix."""
    return M.values.reshape(-1, M.values.shape[-1])


class _Factorization:
    def __init__(self, kkt: KKT, solve: Solve) -> None:
        self.kkt, self._solve = kkt, solve

    def solve(self, f: Array, g: Array) -> Pair:
        return self.correction(stack(f, g))

    def inexact(self, top: Array, bottom: Array) -> Array:
        return stack(top, bottom)

    def apply(self, dx: Array, dy: Array) -> Array:
        return self.inexact(*(self.kkt @ (dx, dy)))

    def correction(self, residual: Array) -> Pair:
        v = self._solve(residual)
        return v[: len(self.kkt.D)], v[len(self.kkt.D) :]
