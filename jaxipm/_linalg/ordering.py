"""Elimination orders for a symmetric pattern, and what each would cost. Runs on the host."""

import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

BYTES_PER_DENSE_ENTRY = 24  # The matrix, its factor and a retry's copy, in float64.
BYTES_PER_ENTRY = 24  # An entry of a sparse factor, with its padding and a copy.


@dataclass(frozen=True)
class Tree:
    """An elimination order and its tree. All but `order` is indexed by position in the order.

    Attributes:
        order: The row eliminated at each position.
        counts: Entries below the diagonal in each column of the factor.
        levels: Each column's height above the leaves. Columns of one level are independent.
        parents: Each column's parent, or -1.
    """

    order: np.ndarray
    counts: np.ndarray
    levels: np.ndarray
    parents: np.ndarray


def minimum_degree(graph: sp.csr_array) -> np.ndarray:
    """SuperLU's multiple minimum degree order, read from a factorization that drops everything.

    Nodes of very high degree would make that take quadratic time, so they simply come last.
    """
    dense = np.diff(graph.indptr) > 10 * np.sqrt(graph.shape[0])
    rest = np.flatnonzero(~dense)
    if not len(rest):
        return np.flatnonzero(dense)
    graph = graph[rest][:, rest]
    dominant = sp.csc_matrix(graph + sp.diags_array(1e3 * (1.0 + np.diff(graph.indptr))))
    dominant.indices, dominant.indptr = dominant.indices.astype("i"), dominant.indptr.astype("i")
    options = {"SymmetricMode": True, "DiagPivotThresh": 0.0}
    dropped = spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options=options)
    return np.append(rest[np.argsort(dropped.perm_c)], np.flatnonzero(dense))


def dissection(graph: sp.csr_array) -> np.ndarray:
    """Nested dissection by breadth-first layers: every other layer, then every other of the rest.

    A banded matrix gets a tree of logarithmic depth, where minimum degree gives a chain.
    """
    _, component = csgraph.connected_components(graph, directed=False)
    layer = np.zeros(len(component))
    for _ in range(2):  # The second search starts from the far end of the first.
        far_first = np.argsort(-layer, kind="stable")
        roots = far_first[np.unique(component[far_first], return_index=True)[1]]
        layer = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
    number = layer.astype(np.int64) + 1
    return np.argsort(number & -number, kind="stable")


def _columns(graph: sp.csr_array, order: np.ndarray) -> Iterator[tuple[int, int]]:
    """The number of entries below the diagonal in each column of the factor, and its parent or -1.

    A column's rows are its own joined with its children's. Each set is reused by the parent.
    """
    below = sp.triu(graph[order][:, order], k=1, format="csr")
    indices = below.indices.tolist()
    inherited: dict[int, set[int]] = {}
    for j, (start, stop) in enumerate(itertools.pairwise(below.indptr.tolist())):
        rows = inherited.pop(j, set())
        rows.discard(j)
        rows.update(indices[start:stop])
        parent = j + 1 if j + 1 in rows else min(rows) if rows else -1  # One search per supernode.
        yield len(rows), parent
        siblings = inherited.setdefault(parent, rows)
        if len(siblings) < len(rows):
            rows |= siblings
            inherited[parent] = rows
        else:
            siblings |= rows


def elimination_tree(graph: sp.csr_array, order: np.ndarray) -> Tree:
    """The tree of `order`, rearranged without more fill so that the long columns come last."""
    size, entries = len(order), 0
    counts, levels, heaviest, parents = [0] * size, [0] * size, [0] * size, [0] * size
    most = memory() / BYTES_PER_ENTRY
    for j, (count, parent) in enumerate(_columns(graph, order)):
        counts[j], parents[j] = count, parent
        entries += count
        if entries + count * count // 2 > most:  # The rows of a column form a full triangle.
            require_memory(BYTES_PER_ENTRY * (entries + count * count // 2), size)
        if count > heaviest[j]:
            heaviest[j] = count
        if count and levels[j] >= levels[parent]:
            levels[parent] = levels[j] + 1
        if count and heaviest[j] > heaviest[parent]:
            heaviest[parent] = heaviest[j]
    moved = np.argsort(heaviest, kind="stable")
    renumbered = np.append(np.argsort(moved), -1)[parents]
    return Tree(order[moved], np.array(counts)[moved], np.array(levels)[moved], renumbered[moved])


def fill(graph: sp.csr_array, group: np.ndarray, parents: np.ndarray) -> sp.csr_array:
    """The factor's rows below each group of columns, for a graph in the order of elimination.

    Each `group` is contiguous, and connected in the tree. `parents` is the tree of the groups. An
    entry fills its row in every ancestor before that row, and each round reaches twice as far up.
    """

    def pattern(groups: np.ndarray, rows: np.ndarray) -> sp.csr_array:
        below = (groups >= 0) & (groups < group[rows])
        entries = np.ones(below.sum(), bool), (groups[below], rows[below])
        return sp.csr_array(entries, (len(parents), len(group)))

    cols, rows = graph.nonzero()
    filled, ancestors, entries = pattern(group[cols], rows), np.append(parents, -1), 0
    while filled.nnz > entries:
        groups, rows = filled.nonzero()
        filled += pattern(ancestors[groups], rows)
        ancestors, entries = ancestors[ancestors], len(rows)
    return filled.sorted_indices()


def memory() -> float:
    """This machine's memory in bytes, or infinity where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return np.inf


def require_memory(needed: float, size: int) -> None:
    """Refuse a factorization that cannot fit, before anything is allocated for it."""
    if needed > memory():
        raise MemoryError(
            f"factoring this problem's {size:,} x {size:,} matrix needs at least "
            f"{needed / 1e9:,.1f} GB, and this machine has {memory() / 1e9:,.1f} GB"
        )
