"""The tail of a sparse factor on CPU, as supernodes of one fixed width: left-looking, by panels.

A *panel* is up to `WIDTH` columns that are connected in the elimination tree, so they share the
rows below them. `V` has a row of `WIDTH` numbers for each row of each panel: first those of its
diagonal block, then those below. One index then serves `WIDTH²` multiply-adds, and the indices are
no more than the rows of `V`.

For a panel with the diagonal block `B`, the rows `R` below it and the pivots' signs `S`, the
factorization leaves `Q` in place of `B`, where `B⁻¹ = Q S Qᵀ`, and `C = R Q` in place of `R`. The
rest of the matrix loses `C S Cᵀ`.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxipm._linalg.dense import pivot
from jaxipm._linalg.groups import rank_in_group
from jaxipm._xla.fusion import apart, at, native, put

WIDTH = 16  # Narrower rows are not vectorized, and wider ones are mostly padding.
_ZERO, _WIDTH = np.uint32(0), np.uint32(WIDTH)

T = TypeVar("T")


def partition(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order of a tree's columns in which each panel is contiguous, and then each one's panel."""
    count = len(parents)
    sizes, joins = [1] * count, [False] * count
    children: list[list[int]] = [[] for _ in range(count)]
    for j, parent in enumerate(parents.tolist()):
        for child in sorted(children[j], key=sizes.__getitem__):
            if sizes[j] + sizes[child] <= WIDTH:
                sizes[j] += sizes[child]
                joins[child] = True
        if parent >= 0:
            children[parent].append(j)
    top = np.arange(count)
    for j in np.flatnonzero(joins)[::-1]:
        top[j] = top[parents[j]]
    order = np.argsort(top, kind="stable")
    return order, np.unique(top[order], return_inverse=True)[1]


@dataclasses.dataclass(frozen=True, eq=False)
class Panels:
    """Where the rows of `V` belong. A *place* is `WIDTH * panel + column within the panel`.

    Attributes:
        places: The place of each column of the tail.
        starts: Each panel's first row of `V`, and then the number of rows.
        rows: The place of each row of `V`.
        updates: A line for each panel that updates a later one: the source, its first row of `V`
            at or below the target, and its row for each column of the target, or a row of zeros.
        update_starts: Each target's first line.
    """

    places: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    updates: np.ndarray
    update_starts: np.ndarray

    @classmethod
    def of(cls, panel: np.ndarray, below: sp.csr_array) -> "Panels":
        """From each column's panel, and the columns of the rows below each panel."""
        places, count = WIDTH * panel + rank_in_group(panel), below.shape[0]
        lengths, blocks = WIDTH + np.diff(below.indptr), np.arange(WIDTH * count)
        rows = np.insert(places[below.indices], below.indptr[blocks // WIDTH], blocks)
        source, target = np.repeat(np.arange(count), lengths), rows // WIDTH
        off = np.flatnonzero(source != target)
        _, first, line = np.unique(target[off] * count + source[off], True, True)
        updates = np.full((len(first) + 1, 2 + WIDTH), len(rows))
        updates[:-1, 0], updates[:-1, 1] = source[off[first]], off[first]
        updates[line, 2 + rows[off] % WIDTH] = off
        update_starts = np.searchsorted(target[off[first]], np.arange(count + 1))
        indices = np.append(0, np.cumsum(lengths)), rows, updates, update_starts
        return cls(places, *(a.astype(np.uint32) for a in indices))

    def locate(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Where entries of the lower triangle stand in the flattened `V`."""
        size = WIDTH * (len(self.starts) - 1)
        owner = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts.astype(int)))
        panel, column = np.divmod(self.places[cols], WIDTH)
        row = np.searchsorted(owner * size + self.rows, panel * size + self.places[rows])
        return WIDTH * row + column


def _times(row: Array, M: Array) -> Array:
    """`row @ M`, spelled out so that it stays in registers."""
    return _sum([row[k] * M[k] for k in range(WIDTH)])


def _sum(terms: list[Array]) -> Array:
    """In pairs, so that the additions do not wait for each other."""
    while len(terms) > 1:
        terms = [a + b for a, b in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0]


def _block(V: Array, start: Array) -> Array:
    return lax.dynamic_slice_in_dim(V, start, WIDTH, allow_negative_indices=False)


def _loop(start: ArrayLike, stop: ArrayLike, body: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop`, with an unsigned counter also where the bounds are constants."""
    first = jnp.asarray(start, jnp.uint32), carry
    return lax.while_loop(lambda c: c[0] < stop, lambda c: (c[0] + 1, body(*c)), first)[1]


def _each_row(
    start: ArrayLike, stop: ArrayLike, V: Array, new: Callable[..., tuple[Array, Array]]
) -> Array:
    """Write the row and index `new(p, V)` for each `p`. Carried, the row cannot overlap `V`."""

    def body(p: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row, index = new(p, carry[0])
        return put(carry[0], row, index), row

    return _loop(start, stop, body, (V, jnp.zeros(V.shape[1:], V.dtype)))[0]


def _inverse_factor(B: Array, size: Array) -> Array:
    """`Q`, by elimination on the lower triangle of `B` and on the identity beside it."""
    index = np.arange(WIDTH, dtype=np.uint32)
    lower = index[:, None] >= index

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        both, size = carry
        row = apart(lambda: at(both, k))
        d = pivot(at(row, k), at(size, k))
        multipliers, root = apart(lambda: (row[:WIDTH] / d, 1 / jnp.sqrt(jnp.abs(d))))
        both = put(both, root * row, k)
        both = _each_row(k + 1, _WIDTH, both, lambda i, M: (at(M, i) - at(multipliers, i) * row, i))
        return both, size + jnp.sign(size) * jnp.abs(multipliers * row[:WIDTH])

    both = jnp.concatenate([jnp.where(lower, B, B.T), jnp.eye(WIDTH, dtype=B.dtype)], axis=1)
    return _loop(_ZERO, _WIDTH, eliminate, (both, size))[0][:, WIDTH:].T


def factor(s: Panels, V: Array, size: Array) -> Array:
    """Factor `V`, whose last row is zeros. `size` has a row per panel, and the pivots' signs."""

    def run(*arrays: Array) -> Array:
        V, size, starts, rows, updates, update_starts = arrays

        def panel(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, stop = at(starts, t), at(starts, t + 1)
            row_of = _loop(start, stop, lambda p, a: put(a, p, at(rows, p)), carry[1])

            def update(u: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                V, grown = state
                line = at(updates, u)
                gathered = _each_row(
                    _ZERO,
                    _WIDTH,
                    jnp.zeros((WIDTH, WIDTH), V.dtype),
                    lambda j, _: (at(V, at(line, j + 2)) * jnp.sign(at(size, line[0])), j),
                )
                M = apart(lambda: gathered.T)

                def updated(p: Array, V: Array) -> tuple[Array, Array]:
                    q = at(row_of, at(rows, p))
                    return at(V, q) - _times(at(V, p), M), q

                V = _each_row(line[1], at(starts, line[0] + 1), V, updated)
                return V, grown + _sum([M[k] * M[k] for k in range(WIDTH)])

            sources = at(update_starts, t), at(update_starts, t + 1)
            V, grown = _loop(*sources, update, (carry[0], jnp.abs(at(size, t))))
            Q = apart(lambda: _inverse_factor(_block(V, start), jnp.sign(at(size, t)) * grown))
            V = _each_row(start, start + _WIDTH, V, lambda p, _: (at(Q, p - start), p))
            return _each_row(start + _WIDTH, stop, V, lambda p, V: (_times(at(V, p), Q), p)), row_of

        nowhere = jnp.zeros(size.size, jnp.uint32)
        return _loop(_ZERO, np.uint32(len(size)), panel, (V, nowhere))[0]

    return native(run, V, size, s.starts, s.rows, s.updates, s.update_starts)


def _solve(V: Array, signs: Array, b: Array, starts: Array, rows: Array) -> Array:
    count = np.uint32(len(signs))

    def write(b: Array, values: Array, t: Array) -> Array:
        return lax.dynamic_update_slice(b, values, (t * _WIDTH,), allow_negative_indices=False)

    def forward(t: Array, b: Array) -> Array:
        start = at(starts, t)
        w = apart(lambda: at(signs, t) * _times(_block(b, t * _WIDTH), _block(V, start)))

        def updated(p: Array, b: Array) -> tuple[Array, Array]:
            row, place = at(V, p), at(rows, p)
            return at(b, place) - _sum([row[k] * w[k] for k in range(WIDTH)]), place

        return _each_row(start + _WIDTH, at(starts, t + 1), write(b, w, t), updated)

    def backward(i: Array, x: Array) -> Array:
        t = count - 1 - i
        start = at(starts, t)

        def add(p: Array, known: Array) -> Array:
            return known + at(V, p) * at(x, at(rows, p))

        zeros = jnp.zeros(WIDTH, x.dtype)
        known = _loop(start + _WIDTH, at(starts, t + 1), add, zeros)
        w = apart(lambda: _block(x, t * _WIDTH) - at(signs, t) * known)
        return write(x, apart(lambda: _times(w, _block(V, start).T)), t)

    return _loop(_ZERO, count, backward, _loop(_ZERO, count, forward, b))


def solve(s: Panels, V: Array, signs: Array, b: Array) -> Array:
    """Solve with the factor `V`. `b` has an entry for each place, and `signs` a row per panel."""
    return native(_solve, V, signs, b, s.starts, s.rows)
