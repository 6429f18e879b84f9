"""A sparse matrix with a static pattern and values that JAX can trace."""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jaxipm._types.pytree import exportable, record, static


class Pattern:
    """Where the entries of a matrix stand. Compared by content, so equal patterns compile once."""

    def __init__(self, rows: Any, cols: Any, shape: tuple[int, int]) -> None:
        if np.shape(shape) != (2,) or np.asarray(shape).dtype.kind not in "iu" or min(shape) < 0:
            raise ValueError(f"shape must be (rows, columns), got {shape}")
        self.shape = (int(shape[0]), int(shape[1]))
        self.rows = _indices("rows", rows, self.shape[0])
        self.cols = _indices("cols", cols, self.shape[1])
        if self.rows.shape != self.cols.shape:
            raise ValueError(f"rows has shape {self.rows.shape}, but cols has {self.cols.shape}")
        self._key = self.shape, hashlib.sha256(self.rows.tobytes() + self.cols.tobytes()).digest()

    @functools.cached_property
    def T(self) -> "Pattern":
        """The transpose, with its entries in the same order."""
        return Pattern(self.cols, self.rows, self.shape[::-1])

    def __len__(self) -> int:
        return len(self.rows)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, entries={len(self)})"


def _indices(name: str, indices: Any, size: int) -> np.ndarray:
    if isinstance(indices, jax.core.Tracer):
        raise TypeError(f"{name} is traced, but a sparse pattern must be concrete: use NumPy")
    indices = np.asarray(indices)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be a vector of integers, got {indices.dtype}{indices.shape}")
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        raise ValueError(f"{name} must lie in [0, {size}), got {indices.min()} to {indices.max()}")
    indices = indices.astype(np.int32)
    indices.flags.writeable = False
    return indices


@record
class Sparse:
    """A sparse matrix whose `values` can be traced, batched and differentiated.

    Entry `k` stands at `(rows[k], cols[k])`. Entries may come in any order, and duplicates are
    summed. `values` is the only leaf of the pytree.

    Args:
        values: Shape `(entries,)`.
        rows: Concrete integers of shape `(entries,)`.
        cols: Concrete integers of shape `(entries,)`.
        shape: The matrix's `(m, n)`.

    Example:
        >>> A = jaxipm.Sparse([1.0, 2.0], rows=[0, 1], cols=[2, 0], shape=(2, 3))
        >>> A.with_values(3 * A.values).todense().tolist()
        [[0.0, 0.0, 3.0], [6.0, 0.0, 0.0]]
    """

    values: Any
    _pattern: Pattern = static()

    def __init__(self, values: Any, rows: Any, cols: Any, shape: tuple[int, int]) -> None:
        pattern, values = Pattern(rows, cols, shape), as_numbers(values)
        if np.shape(values)[-1:] != (len(pattern),):
            raise ValueError(f"values has shape {np.shape(values)}, but rows has {(len(pattern),)}")
        vars(self).update(values=values, _pattern=pattern)

    @classmethod
    def from_matrix(cls, matrix: Any) -> "Sparse":
        """The stored entries of a SciPy or `BCOO` matrix, or the nonzeros of a concrete array."""
        if isinstance(matrix, Sparse):
            return matrix
        if np.ndim(matrix) != 2:
            raise ValueError(f"a matrix must have two axes, got shape {np.shape(matrix)}")
        matrix = without_bcsr(matrix)
        if is_bcoo(matrix):
            rows, cols = np.asarray(matrix.indices).T
            stored = (rows < matrix.shape[0]) & (cols < matrix.shape[1])  # The rest is padding.
            return cls(matrix.data[stored], rows[stored], cols[stored], matrix.shape)
        coo = scipy.sparse.coo_array(matrix if scipy.sparse.issparse(matrix) else np.array(matrix))
        return cls(coo.data.copy(), coo.row, coo.col, coo.shape)

    @property
    def rows(self) -> np.ndarray:
        """Each entry's row."""
        return self._pattern.rows

    @property
    def cols(self) -> np.ndarray:
        """Each entry's column."""
        return self._pattern.cols

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's `(m, n)`."""
        return self._pattern.shape

    def with_values(self, values: ArrayLike) -> "Sparse":
        """The same pattern with other values."""
        return jax.tree.unflatten(jax.tree.structure(self), [as_numbers(values)])

    def todense(self) -> Array:
        """The matrix as an array of shape `(m, n)`."""
        values = jnp.asarray(self.values)
        return jnp.zeros(self.shape, values.dtype).at[self.rows, self.cols].add(values)

    def __matmul__(self, x: ArrayLike) -> Array:
        """The product with a vector of shape `(n,)`."""
        if np.shape(x) != self.shape[1:]:
            raise ValueError(f"cannot multiply shapes {self.shape} and {np.shape(x)}")
        return jax.ops.segment_sum(self.values * as_array(x)[self.cols], self.rows, self.shape[0])


exportable(
    Sparse,
    save=lambda structure: [(p.rows.tolist(), p.cols.tolist(), p.shape) for p in structure],
    load=lambda saved: tuple(Pattern(*p) for p in saved),
)


def is_bcoo(matrix: Any) -> bool:
    """Whether this is JAX's `BCOO`, without importing its experimental package."""
    return type(matrix).__name__ == "BCOO"


def without_bcsr(matrix: Any) -> Any:
    """A `BCSR` as `BCOO`, whose concrete indices stay so under `jit`. Anything else as it is."""
    if not hasattr(matrix, "to_bcoo"):
        return matrix
    with jax.ensure_compile_time_eval():
        return matrix.to_bcoo()


def is_sparse(matrix: Any) -> bool:
    return isinstance(matrix, Sparse) or is_bcoo(matrix) or scipy.sparse.issparse(matrix)


def as_array(value: Any) -> Array:
    """`jnp.asarray`, but integers become floats where JAX would wrap them to 32 bits."""
    if jax.enable_x64.value:
        return jnp.asarray(value)
    leaves = (a if hasattr(a, "dtype") else np.asarray(a) for a in jax.tree.leaves(value))
    kinds = {a.dtype.kind for a in leaves}
    return jnp.asarray(value, float if kinds - {"b"} and kinds <= set("biu") else None)


def as_numbers(value: Any) -> Any:
    """Lists and integer arrays as floats, and NumPy subclasses as plain arrays.

    Concrete data stays in NumPy: it keeps its precision, and stays concrete under `jit`.
    """
    if isinstance(value, list | tuple | range):
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            return as_array(value)
        value = np.array(value)
    elif hasattr(value, "__array__") and not isinstance(value, Array):
        value = np.asarray(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biu":
        return value.astype(float)
    return value
