"""The symmetric part of a square matrix, held as its diagonal and the rest."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._linalg.groups import Groups
from jaxipm._linalg.matrix import DenseMatrix, Matrix, SparseMatrix, entry_keys, magnitudes, scaled
from jaxipm._types.pytree import Record, record
from jaxipm._types.sparse import Pattern, Sparse


@record
class Hessian(Record):
    """`weight (diag(diagonal) + coupling)`. The weight is per member, and the rest may be shared.

    Attributes:
        diagonal: Shape `(n, lanes)`.
        coupling: The entries off the diagonal, or `None` if there are none.
        weight: Shape `(lanes,)`.
    """

    diagonal: Array
    coupling: Matrix | None
    weight: Array

    @classmethod
    def of(cls, P: Array | Sparse) -> "Hessian":
        """From a diagonal, a dense matrix or a sparse one, with lanes."""
        if isinstance(P, Sparse):
            pattern, on, off, entries = _symmetric(P._pattern)
            diagonal = on.reduce(on.lay(P.values, np.flatnonzero(P.rows == P.cols)))
            if not len(pattern):
                return cls(diagonal, None, jnp.ones(1, diagonal.dtype))
            coupling = SparseMatrix.of(off.reduce(off.lay(P.values / 2, entries)), pattern)
            return cls(diagonal, coupling, jnp.ones(1, diagonal.dtype))
        if P.ndim == 2:
            return cls(P, None, jnp.ones(1, P.dtype))
        rest = jnp.where(jnp.eye(len(P), dtype=bool)[..., None], 0, P / 2 + P.swapaxes(0, 1) / 2)
        return cls(jnp.diagonal(P).T, DenseMatrix(rest), jnp.ones(1, P.dtype))

    def scaled(self, cols: Array, sign: int) -> "Hessian":
        """`sign diag(cols) P diag(cols)`."""
        coupling = None if self.coupling is None else scaled(self.coupling, sign * cols, cols)
        return self.replace(diagonal=sign * cols * self.diagonal * cols, coupling=coupling)

    def __matmul__(self, x: Array) -> Array:
        rest = 0.0 if self.coupling is None else self.weight * (self.coupling @ x)
        return self.weight * self.diagonal * x + rest

    def magnitudes(self, x: Array) -> Array:
        """`|P| |x|`."""
        rest = 0.0 if self.coupling is None else magnitudes(self.coupling, x)
        return self.weight * (jnp.abs(self.diagonal * x) + rest)


def coupling_pattern(P: Sparse) -> Pattern:
    """The distinct entries off the diagonal of the symmetric part, in both triangles."""
    return _symmetric(P._pattern)[0]


@functools.lru_cache(maxsize=16)
def _symmetric(p: Pattern) -> tuple[Pattern, Groups, Groups, np.ndarray]:
    """That pattern, the sums onto the diagonal and onto the pattern, and the latter's terms."""
    n, off = p.shape[0], np.flatnonzero(p.rows != p.cols)
    keys, group = np.unique(
        np.append(entry_keys(p)[off], entry_keys(p.T)[off]), return_inverse=True
    )
    on = Groups(p.rows[p.rows == p.cols], n)
    return Pattern(keys // n, keys % n, p.shape), on, Groups(group, len(keys)), np.tile(off, 2)
