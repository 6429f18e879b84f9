"""Symbolic analysis of a sparse symmetric matrix: on the host, once per pattern.

The factor's first columns, its *head*, are short, and are eliminated entry by entry. The rest, its
*tail*, is factored by panels or as one dense matrix.
"""

import contextlib
import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
import scipy.sparse as sp

from jaxipm._linalg import ordering, panels
from jaxipm._linalg.groups import rank_in_group
from jaxipm._linalg.ordering import BYTES_PER_DENSE_ENTRY, Tree
from jaxipm._linalg.panels import Panels

Target = Literal["single", "lanes", "whole"]  # One member, a block on CPU, or an accelerator.

# Rough nanoseconds per iteration. Only their ratios matter.
SPARSE_PRODUCT = 2.0  # One multiply-add of the sparse factorization.
SPARSE_ENTRY = 25.0  # One entry of the sparse factor, over all the solves.
DENSE_PRODUCT = 0.06
DENSE_ENTRY = 8.0
DENSE_CALL = 30_000.0  # Calling LAPACK at all.
DENSE_SIGNED = 2.0  # A quasi-definite matrix takes this many times as long.
PANEL_PRODUCT = 0.2
PANEL_ENTRY = 8.0
PANEL_COLUMN = 400.0
PANEL_CALL = 100_000.0  # Panels also take time to compile, so they must gain this much.
LEVEL = 20_000.0  # One level of the tree on an accelerator, where each is a kernel launch.

MOST_PRODUCTS_ACROSS_LANES = 200_000  # A larger factor is faster with a tail.
BYTES_PER_PRODUCT = 100  # Its indices, and their copies while they are sorted and compiled.


class Graph(Hashable, Protocol):
    """The pattern of a symmetric matrix."""

    def adjacency(self) -> sp.csr_array:
        """Ones at the entries off the diagonal, and perhaps on it."""

    def signs(self) -> np.ndarray:
        """The sign of each row's pivot, which is the same in every order of elimination."""


def pairs_within(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All positions `(p, q)` with `p >= q` in one group, for sorted `group`."""
    partners = rank_in_group(group) + 1
    p = np.repeat(np.arange(len(group)), partners)
    return p, p - rank_in_group(p)


@functools.lru_cache(maxsize=16)
def _adjacency(graph: Graph) -> sp.csr_array:
    return graph.adjacency()


@functools.lru_cache(maxsize=64)
def _tree(pattern: Graph, shallow: bool) -> Tree:
    graph = _adjacency(pattern)
    order = ordering.dissection(graph) if shallow else ordering.minimum_degree(graph)
    return ordering.elimination_tree(graph, order)


def dense_cost(size: np.ndarray | int) -> np.ndarray:
    """Of factoring and solving with a dense matrix of this size."""
    size = np.asarray(size, float)
    return DENSE_PRODUCT * size**3 / 6 + DENSE_ENTRY * size**2 + DENSE_CALL * (size > 0)


@dataclass(frozen=True)
class Estimate:
    """The best split of an order into head and tail.

    Attributes:
        by_panels: Whether the tail is factored by panels.
        cost: Nanoseconds per iteration, roughly.
        products: The head's multiply-adds.
    """

    tree: Tree
    head: int
    by_panels: bool
    cost: float
    products: int

    @property
    def entries(self) -> int:
        """Of the factor, without padding."""
        return int(self.tree.counts.sum()) + len(self.tree.counts)


def _split(tree: Tree, target: Target, signed: bool) -> Estimate:
    def up_to(per_column: np.ndarray) -> np.ndarray:
        return np.append(0, np.cumsum(per_column))

    size, per_column = len(tree.order), tree.counts * (tree.counts + 1) // 2
    products = up_to(per_column)
    head = SPARSE_PRODUCT * products + SPARSE_ENTRY * up_to(tree.counts + 1)
    if target == "whole":
        head += LEVEL * np.append(0, np.maximum.accumulate(tree.levels + 1))
    dense = dense_cost(size - np.arange(size + 1)) * (DENSE_SIGNED if signed else 1)
    panels = up_to(PANEL_PRODUCT * per_column + PANEL_ENTRY * tree.counts + PANEL_COLUMN)
    panels = panels[-1] - panels + (PANEL_CALL if target == "single" else np.inf)
    cost = head + np.minimum(dense, panels)
    split = size if target == "lanes" else int(cost.argmin())  # Tails take one member at a time.
    by_panels = bool(panels[split] < dense[split])
    return Estimate(tree, split, by_panels, float(cost[split]), int(products[split]))


@functools.lru_cache(maxsize=64)
def estimate(graph: Graph, target: Target) -> Estimate:
    """Choose the order and the tail. Raises `MemoryError` if the factor cannot fit."""
    signed = bool((graph.signs() < 0).any())
    best = _split(_tree(graph, shallow=False), target, signed)
    if target == "whole":
        with contextlib.suppress(MemoryError):  # Dissection may fill where minimum degree does not.
            shallow = _split(_tree(graph, shallow=True), target, signed)
            best = min(best, shallow, key=lambda e: e.cost)
    if target != "lanes":
        size = len(best.tree.order)
        tail = 0 if best.by_panels else BYTES_PER_DENSE_ENTRY * (size - best.head) ** 2
        ordering.require_memory(BYTES_PER_PRODUCT * best.products + tail, size)
    return best


def fits_lanes(graph: Graph) -> bool:
    """Whether a CPU should factor such matrices together, with no tail."""
    return estimate(graph, "lanes").products <= MOST_PRODUCTS_ACROSS_LANES


@dataclass(frozen=True, eq=False)
class Structure:
    """Where the entries of a factor are stored, and which products update them.

    Each entry of the lower triangle has a *slot*: column by column, the diagonal first. The tail
    has slots only for entries that the matrix or the head touches. One more slot comes before each
    diagonal, for its *size*: the diagonal without the products that cancel it. That says how much
    of the pivot is rounding.

    Attributes:
        order: The row of the matrix at each position of the elimination.
        signs: The sign of the pivot at each position.
        head: The number of sparse columns.
        levels: The level of each of them, ascending.
        rows, cols: Each slot's position. A size has the row before its column.
        diagonal: The slot of each column's diagonal.
        target, left, right: Slot `target` loses the product of slots `left` and `right`.
        panels: The tail's panels, or `None` if it is dense. Its positive pivots then come first.
    """

    order: np.ndarray
    signs: np.ndarray
    head: int
    levels: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    diagonal: np.ndarray
    target: np.ndarray
    left: np.ndarray
    right: np.ndarray
    panels: Panels | None

    def source(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Each slot's index among these entries off the diagonal, the diagonal and a zero."""
        size, position = len(self.order), np.argsort(self.order)
        i, j = position[rows], position[cols]
        keys = np.minimum(i, j) * (size + 1) + np.maximum(i, j)
        source = np.full(len(self.rows), len(rows) + size)
        source[np.searchsorted(self.cols * (size + 1) + self.rows, keys)] = np.arange(len(rows))
        source[self.diagonal] = source[self.diagonal - 1] = len(rows) + self.order
        return source

    @property
    def below(self) -> np.ndarray:
        """The slots below the diagonal in the head."""
        return np.flatnonzero((self.cols < self.head) & (self.rows > self.cols))


@functools.lru_cache(maxsize=16)
def analyse(graph: Graph, target: Target) -> Structure:
    """The structure of the factor of a matrix with this graph."""
    best, adjacency, signs = estimate(graph, target), _adjacency(graph), graph.signs()
    head, tree, size = best.head, best.tree, len(signs)
    by_level = np.argsort(tree.levels[:head], kind="stable")
    if best.by_panels:
        in_tail, panel = panels.partition(tree.parents[head:] - head)
    else:
        in_tail = np.argsort(-signs[tree.order[head:]], kind="stable")
        panel = np.zeros(size - head, int)
    moved, group = np.append(by_level, head + in_tail), np.r_[:head, head + panel]
    order, last = tree.order[moved], np.flatnonzero(np.diff(group, append=-1))
    parents = np.append(group[np.argsort(moved)], -1)[tree.parents[moved[last]]]
    adjacency = adjacency[order][:, order]

    filled = ordering.fill(adjacency, group, parents)
    cols, rows = filled[:head].nonzero()
    p, q = pairs_within(cols)
    tail = Panels.of(panel, filled[head:, head:]) if best.by_panels else None
    own = sp.tril(adjacency, format="coo")

    def key(row: np.ndarray, col: np.ndarray) -> np.ndarray:
        return col.astype(np.int64) * (size + 1) + row + 1

    signs, j = signs[order], np.arange(size)
    grows = np.flatnonzero(signs[rows] != signs[cols])
    products = np.append(key(rows[p], rows[q]), key(rows[grows] - 1, rows[grows]))
    parts = products, key(rows, cols), key(j, j), key(j - 1, j), key(own.row, own.col)
    # With `return_index` the sort is a stable one, which is fast on parts that are nearly sorted.
    keys, _, slots = np.unique(np.concatenate(parts), return_index=True, return_inverse=True)
    updated, entry, diagonal, _ = np.split(slots, np.cumsum([len(part) for part in parts[:3]]))
    return Structure(
        order=order,
        signs=signs,
        head=head,
        levels=tree.levels[by_level],
        rows=keys % (size + 1) - 1,
        cols=keys // (size + 1),
        diagonal=diagonal,
        target=updated,
        left=entry[np.append(p, grows)],
        right=entry[np.append(q, grows)],
        panels=tail,
    )
