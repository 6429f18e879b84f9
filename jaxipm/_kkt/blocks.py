"""How a KKT system whose `R` has a block for each cone becomes one whose `R` is diagonal.

Each cone states its block `H` in the form

    T H Tᵀ = R + U D⁻¹ Uᵀ,        R and D diagonal.

So its rows of `A` are mixed by `T`, and the columns of `U` join `A`, with new unknowns `e`:

    [ D + C    0     (T A)ᵀ ] [dx]   [ f ]
    [   0      D       Uᵀ   ] [ e] = [ 0 ],        dy = Tᵀ v.
    [  T A     U      -R    ] [ v]   [T g]

Every back end can factor that. A dense block of any size costs one row and one column, and
the block's huge and tiny eigenvalues stand on the diagonal, where they keep their digits.
"""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxipm._linalg.groups import Groups, take
from jaxipm._linalg.matrix import DenseMatrix, Matrix, SparseMatrix
from jaxipm._types.sparse import Pattern
from jaxipm._xla.lanes import stack, widen


class Structure(NamedTuple):
    """The patterns of `T` and `U`. They cover the last rows, and any others stay as they are.

    Attributes:
        shears: Whether `T` can add a huge multiple of one row to another.
    """

    T: Pattern
    U: Pattern
    shears: bool = False

    @property
    def rows(self) -> int:
        return self.T.shape[0]

    def mixes(self, length: int) -> Array:
        """Which of this many rows it covers, with one lane."""
        return jnp.asarray(np.arange(length)[:, None] >= length - self.rows)


class Block(Protocol):
    """A cone's part of the KKT matrix. An infinite diagonal entry holds its unknown at zero."""

    @property
    def structure(self) -> Structure: ...
    @property
    def R(self) -> Array: ...
    @property
    def D(self) -> Array: ...

    def mix(self, v: Array) -> Array:
        """`T v`."""

    def unmix(self, v: Array) -> Array:
        """`Tᵀ v`."""

    def entries(self) -> tuple[Array, Array]:
        """Those of `T` and of `U`, in the order of their patterns."""


@functools.lru_cache(maxsize=16)
def fill(A: Pattern, structure: Structure) -> tuple[Pattern, Groups, np.ndarray, np.ndarray]:
    """The pattern of `[T A, U]`, and how the products `[T; U; 1][left] [A; 1][right]` sum to it."""
    (m, n), T, U = A.shape, structure.T, structure.U
    top, width = m - structure.rows, n + U.shape[1]
    target, source = (np.append(np.arange(top), top + index) for index in (T.rows, T.cols))
    in_row = sp.csr_array((np.ones(len(A)), (A.rows, np.arange(len(A)))), (m, len(A)))
    term, right = in_row[source].nonzero()
    left = np.where(term < top, len(T) + len(U), term - top)
    rows, cols = np.append(target[term], top + U.rows), np.append(A.cols[right], n + U.cols)
    keys, group = np.unique(rows.astype(np.int64) * width + cols, return_inverse=True)
    left, right = np.append(left, len(T) + np.arange(len(U))), np.append(right, [len(A)] * len(U))
    pattern = Pattern(keys // width, keys % width, (m, width))
    return pattern, Groups(group, len(keys)), left, right.astype(int)


def mixed(A: Matrix, block: Block) -> Matrix:
    """`[T A, U]`."""
    if not block.structure.rows:
        return A
    if isinstance(A, DenseMatrix):
        return _mixed_dense(A.values, block)
    pattern, groups, left, right = fill(A.pattern, block.structure)
    one = jnp.ones((1, 1), A.values.dtype)
    factors = (
        groups.lay(stack(*block.entries(), one), left),
        groups.lay(stack(A.values, one), right),
    )
    return SparseMatrix.of(groups.reduce(jax.tree.map(jnp.multiply, *factors)), pattern)


def _mixed_dense(A: Array, block: Block) -> DenseMatrix:
    U = block.structure.U
    places = np.full((len(A), U.shape[1]), len(U))
    places[len(A) - U.shape[0] + U.rows, U.cols] = np.arange(len(U))
    new_columns = take(jnp.pad(block.entries()[1], ((0, 1), (0, 0))), places)
    parts = jax.vmap(block.mix, 1, 1)(A), new_columns
    return DenseMatrix(jnp.concatenate(widen(parts, max(a.shape[-1] for a in parts)), axis=1))
