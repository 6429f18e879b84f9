"""Sums over groups of unequal size, laid out once on the host."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._xla.reductions import add, along

SCATTER_COST = 4  # A scattered term costs about this many gathered ones.

Reducer = Callable[[Array, Array], Array]
Laid = tuple[Any, Any]  # A value per term: the table's, then the overflow's.


def rank_in_group(group: np.ndarray) -> np.ndarray:
    """Each term's position within its group, for sorted `group`."""
    first = np.flatnonzero(np.diff(group, prepend=-1))
    return np.arange(len(group)) - np.repeat(first, np.diff(first, append=len(group)))


def take(a: Array, indices: np.ndarray) -> Array:
    """`a[indices]` for indices known to be in range."""
    if not indices.size:
        return jnp.zeros(indices.shape + a.shape[1:], a.dtype)
    rest = tuple(range(indices.ndim, indices.ndim + a.ndim - 1))
    rows = lax.GatherDimensionNumbers(rest, (0,), (0,))
    return lax.gather(a, _column(indices), rows, (1, *a.shape[1:]), mode="promise_in_bounds")


def scatter(combine: Callable[..., Array], a: Array, indices: np.ndarray, values: Array) -> Array:
    """`a` with `values` at `indices`, which are in range, by one of `lax`'s scatters."""
    rows = lax.ScatterDimensionNumbers(tuple(range(1, a.ndim)), (0,), (0,))
    hints = {  # With them an accelerator needs no sort and no atomic operations.
        "indices_are_sorted": bool((np.diff(indices) >= 0).all()),
        "unique_indices": bool(np.diff(np.sort(indices)).all()),
    }
    return combine(a, _column(indices), values, rows, mode="promise_in_bounds", **hints)


def _column(indices: np.ndarray) -> np.ndarray:
    """As XLA takes indices. `a.at[indices]` would check and convert them in every iteration."""
    return indices.astype(np.uint32 if indices.max() < 2**32 else np.uint64)[..., None]


class Groups:
    """Term `k` belongs to `group[k]`, one of `count` groups.

    The first few terms of each group stand in a padded table, which is a gather and a sum. The
    overflow of unusually long groups is scattered.
    """

    def __init__(self, group: np.ndarray, count: int) -> None:
        self.terms = len(group)
        order = np.argsort(group, kind="stable")
        rank = rank_in_group(group[order])
        width = np.count_nonzero(SCATTER_COST * np.bincount(rank) >= count)
        if (rank.max(initial=0) + 1 - width) * count <= width * count // 2:
            width = rank.max(initial=0) + 1  # A little more padding saves the scatter altogether.
        fits = rank < width
        self.table = np.full((width, count), self.terms)
        self.table[rank[fits], group[order[fits]]] = order[fits]
        self.overflow = order[~fits]
        self.overflow_group = group[self.overflow]

    def lay_indices(self, indices: np.ndarray) -> Laid:
        """Arrange an index per term. Padding repeats a neighbour, which is already in cache."""
        table = np.append(indices, [0])[self.table]
        return np.where(self.table < self.terms, table, table[:1]), indices[self.overflow]

    def lay(self, values: Array, indices: np.ndarray | None = None) -> Laid:
        """Arrange `values[indices]`, a value per term, with zeros as padding."""
        source = np.arange(self.terms) if indices is None else indices
        padded = jnp.concatenate([values, jnp.zeros((1, *values.shape[1:]), values.dtype)])
        table = np.append(source, [len(values)])[self.table]
        return take(padded, table), take(values, source[self.overflow])

    def reduce(self, terms: Laid, reducer: Reducer = add, neutral: float = 0.0) -> Array:
        """Each group's sum with `add`, or its maximum with `larger`."""
        table, overflow = terms
        result = along(0, table, reducer, neutral)
        if not len(self.overflow):
            return result
        combine = lax.scatter_add if reducer is add else lax.scatter_max
        return scatter(combine, result, self.overflow_group, overflow)
