"""How a problem's matrix is held, and which back end factors its KKT system."""

import contextlib
import functools
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._kkt.augmented import Augmented, DenseAugmented
from jaxipm._kkt.blocks import Structure, fill
from jaxipm._kkt.epigraph import Epigraph
from jaxipm._kkt.normal import NormalEquations
from jaxipm._kkt.system import Backend
from jaxipm._linalg import ordering, symbolic
from jaxipm._linalg.gram import Gram
from jaxipm._linalg.groups import Groups
from jaxipm._linalg.hessian import Hessian, coupling_pattern
from jaxipm._linalg.matrix import DenseMatrix, Matrix, SparseMatrix, entry_keys
from jaxipm._types.sparse import Pattern, Sparse
from jaxipm._xla.lanes import stack

DENSE_FROM = 0.25  # With this fraction of nonzeros, dense products are faster than gathers.
LARGEST_INDEXED = 106  # Up to this order, a dense augmented matrix is factored across lanes.

AUGMENTED_HANDICAP = 1.5  # It needs more refinement, and has less margin of stability.
MATRIX_ENTRY = 4.0  # Nanoseconds per iteration for one dense entry, over all products with A.

Given = Array | np.ndarray | Sparse


@dataclass(frozen=True)
class Layout:
    """How the matrices are held and factored.

    Attributes:
        pattern: The distinct entries of `[A_eq; A_ub]`, or `None` if it is held dense.
        dense_hessian: Whether a sparse `P` is made dense.
        mixed: Whether the cones mix rows, which makes the factored matrix each member's own.
    """

    pattern: Pattern | None
    kkt: Backend
    dense_hessian: bool = False
    mixed: bool = False

    @classmethod
    def choose(
        cls, A_eq: Given, A_ub: Given, backend: str, P: Given | None = None, cones: bool = False
    ) -> "Layout":
        """The cheapest layout for these blocks. Raises `MemoryError` if its factor cannot fit.

        With `cones`, a sparse matrix avoids the normal equations on the columns' side, which lose
        a cone's tiny eigenvalues.
        """
        m, n = A_eq.shape[0] + A_ub.shape[0], A_eq.shape[1]
        # On the columns' side equalities become stiff penalties, so they need a clearer gain.
        by_columns = m > (1.5 * n if A_eq.shape[0] else n)
        size, other = (n, m) if by_columns else (m, n)
        if P is not None and _coupled(P):
            return cls._for_coupling(A_eq, A_ub, backend, P, by_columns)
        if _may_be_sparse(A_eq, A_ub, backend):
            pattern = _merged(_pattern(A_eq), _pattern(A_ub))[0]
            cost, kkt = _cheapest(pattern, by_columns, not (cones and by_columns))
            dense = (
                symbolic.dense_cost(size) + (symbolic.DENSE_PRODUCT * size + MATRIX_ENTRY) * m * n
            )
            if backend == "sparse" or cost < dense:
                return cls(pattern, kkt)
        ordering.require_memory(ordering.BYTES_PER_DENSE_ENTRY * size * (size + other), size)
        return cls(None, NormalEquations((size, other), None, by_columns))

    @classmethod
    def _for_coupling(
        cls, A_eq: Given, A_ub: Given, backend: str, P: Given, by_columns: bool
    ) -> "Layout":
        """The layout for a `P` with entries off its diagonal."""
        m, n = A_eq.shape[0] + A_ub.shape[0], A_eq.shape[1]
        sparse = _may_be_sparse(A_eq, A_ub, backend)
        full = backend == "dense" or _coupled(P) >= DENSE_FROM * n * n
        if full and not sparse and (by_columns or not A_eq.shape[0]):
            ordering.require_memory(ordering.BYTES_PER_DENSE_ENTRY * n * (n + m), n)
            return cls(None, NormalEquations((n, m), None, by_columns=True), dense_hessian=True)
        few_rows = m < DENSE_FROM * n  # Their zeros would save little.
        if full and (few_rows or not sparse) and m + n > LARGEST_INDEXED:
            ordering.require_memory(ordering.BYTES_PER_DENSE_ENTRY * (m + n) ** 2, m + n)
            return cls(None, DenseAugmented((m, n)), dense_hessian=True)
        pattern = _merged(_pattern(A_eq), _pattern(A_ub))[0] if sparse else None
        coupling = coupling_pattern(P) if isinstance(P, Sparse) else _pattern(P)
        augmented = Augmented(full_pattern(m, n) if pattern is None else pattern, coupling)
        symbolic.estimate(augmented, "single")  # Raises if the factor cannot fit.
        return cls(pattern, augmented)

    @classmethod
    def with_blocks(
        cls, A_eq: Given, A_ub: Given, backend: str, P: Given | None, blocks: Structure
    ) -> "Layout":
        """The same, where the last rows of `A_ub` have these blocks.

        Mixing the rows makes the matrix each member's own, so a sparse one is kept sparse.
        """
        if not blocks.rows:
            return cls.choose(A_eq, A_ub, backend, P)
        n = A_ub.shape[1] + blocks.U.shape[1]

        def sparse_like(p: Pattern, rows: int) -> Sparse:
            return Sparse(np.zeros(len(p)), p.rows, p.cols, (rows, n))

        def dense_like(rows: int) -> np.ndarray:
            return np.broadcast_to(0.0, (rows, n))

        backend = "sparse" if _may_be_sparse(A_eq, A_ub, backend) else backend
        parts: tuple[Given, Given] = dense_like(A_eq.shape[0]), dense_like(A_ub.shape[0])
        if _may_be_sparse(A_eq, A_ub, backend, n):
            mixed = fill(_pattern(A_ub), blocks)[0]
            parts = sparse_like(_pattern(A_eq), A_eq.shape[0]), sparse_like(mixed, A_ub.shape[0])
        layout = cls.choose(*parts, backend, P, cones=True)
        if layout.pattern is not None and not (P is not None and _coupled(P)):
            epigraph = Epigraph(layout.pattern)
            layout = replace(layout, kkt=epigraph) if _suits(epigraph, blocks) else layout
        pattern = None if layout.pattern is None else _merged(_pattern(A_eq), _pattern(A_ub))[0]
        return replace(layout, pattern=pattern, mixed=True)

    def length(self, shared_matrix: bool) -> int | None:
        """As `Kernel.length`. Beside a dense matrix the vectors hardly count."""
        if not self.kkt.across_lanes(shared_matrix and not self.mixed):
            return None
        return 0 if self.pattern is None else sum(self.pattern.shape)

    def hessian(self, P: Array | Sparse) -> Hessian:
        """The `P` of a block, from the user's with lanes."""
        return Hessian.of(_densify(P) if self.dense_hessian else P)

    def stack(self, A_eq: Array | Sparse, A_ub: Array | Sparse) -> Matrix:
        """The matrix of a block, from its two parts with lanes."""
        if self.pattern is None:
            return DenseMatrix(stack(_densify(A_eq), _densify(A_ub)))
        parts = (
            A.values if isinstance(A, Sparse) else A.reshape(-1, A.shape[-1]) for A in (A_eq, A_ub)
        )
        duplicates = _merged(_pattern(A_eq), _pattern(A_ub))[1]
        return SparseMatrix.of(duplicates.reduce(duplicates.lay(stack(*parts))), self.pattern)


def _stored(A: Given) -> int:
    return len(A.rows) if isinstance(A, Sparse) else A.size


def _coupled(P: Given) -> int:
    """How many entries `P` may have off its diagonal. A dense one counts as full."""
    if len(P.shape) == 1:
        return 0
    return len(coupling_pattern(P)) if isinstance(P, Sparse) else P.size


def _may_be_sparse(A_eq: Given, A_ub: Given, backend: str, columns: int | None = None) -> bool:
    """Whether their zeros may be worth skipping, if they are widened to that many `columns`."""
    size = (A_eq.shape[0] + A_ub.shape[0]) * (columns or A_eq.shape[1])
    stored = _stored(A_eq) + _stored(A_ub)
    return size > 0 and (backend == "sparse" or (backend == "auto" and stored < DENSE_FROM * size))


def _cheapest(pattern: Pattern, by_columns: bool, may_be_normal: bool) -> tuple[float, Backend]:
    """The cheaper sparse back end and its cost, by symbolic counts."""
    factored = pattern.T if by_columns else pattern
    normal, augmented = NormalEquations(factored.shape, factored, by_columns), Augmented(pattern)
    assembly = symbolic.SPARSE_PRODUCT * Gram(factored).products
    cost = AUGMENTED_HANDICAP * symbolic.estimate(augmented, "single").cost
    if may_be_normal and assembly < cost:  # Otherwise even its pattern may be too large to form.
        with contextlib.suppress(MemoryError):
            normal_cost = assembly + symbolic.estimate(Gram(factored), "single").cost
            if normal_cost <= cost:
                return normal_cost, normal
    return cost, augmented


def _suits(kkt: Epigraph, blocks: Structure) -> bool:
    """Whether each cone has an epigraph variable, and the rest is dense.

    A cone without one has a row whose tiny `R` would drown the others in the normal equations.
    """
    (rows, cols), p, T = kkt.kept, kkt.pattern, blocks.T
    first_rows = p.shape[0] - blocks.rows + np.flatnonzero(np.bincount(T.cols) == 1)
    dense = len(p) - len(kkt.alone) >= DENSE_FROM * len(rows) * len(cols) > 0
    return dense and not len(blocks.U) and bool(np.isin(first_rows, p.rows[kkt.alone]).all())


def _pattern(A: Given) -> Pattern:
    return A._pattern if isinstance(A, Sparse) else full_pattern(*A.shape[:2])


@functools.lru_cache(maxsize=16)
def full_pattern(m: int, n: int) -> Pattern:
    """Raises `MemoryError` if the indices cannot fit."""
    ordering.require_memory(symbolic.BYTES_PER_PRODUCT * m * n, max(m, n))
    return Pattern(np.arange(m).repeat(n), np.tile(np.arange(n), m), (m, n))


@functools.lru_cache(maxsize=16)
def _merged(top: Pattern, bottom: Pattern) -> tuple[Pattern, Groups]:
    """The distinct entries of two stacked patterns, and the stored entries that sum to each."""
    (above, n), below = top.shape, bottom.shape[0]
    keys = np.append(entry_keys(top), entry_keys(bottom) + above * n)
    keys, group = np.unique(keys, return_inverse=True)
    return Pattern(keys // n, keys % n, (above + below, n)), Groups(group, len(keys))


def _densify(A: Array | Sparse) -> Array:
    if not isinstance(A, Sparse):
        return A
    return (
        jnp.zeros((*A.shape, A.values.shape[-1]), A.values.dtype).at[A.rows, A.cols].add(A.values)
    )
