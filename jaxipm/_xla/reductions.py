"""Sums and maxima over each member's entries. Any number of them can share their kernels."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._xla.fusion import for_accelerator, in_solver, often

FAN_IN = 8  # LLVM vectorizes a reduction across the lanes only if it is short enough to unroll.
LONGEST_FUSED = 32  # XLA splits a longer reduction into several kernels, unless it is variadic.

# On CPU, XLA hands plain sums and maxima to a library that is several times slower on these
# shapes. It does not recognise the two reducers below, and so fuses them with their producers.
# They use `lax` alone: jaxlib 0.10 crashes on an unused reduction that calls a jitted function.


def add(a: Array, b: Array) -> Array:
    """`a + b`."""
    return lax.sub(a, lax.neg(b))


def larger(a: Array, b: Array) -> Array:
    """The larger of two numbers. Unlike `maximum`, it may drop a NaN."""
    return lax.select(lax.gt(a, b), a, b)


def along(axis: int, table: Array, reducer: Any = add, neutral: float = 0.0) -> Array:
    """One axis reduced. Outside the solver a sum is a plain one, which JAX can transpose."""
    if reducer is add and not in_solver():
        return table.sum(axis)
    return lax.reduce(table, table.dtype.type(neutral), reducer, (axis,))


class Total:
    """A request for the sum of all entries of these vectors, or trees of them."""

    join, join_arrays = staticmethod(add), staticmethod(jnp.add)

    def __init__(self, *vectors: Any) -> None:
        leaves = jax.tree.leaves(vectors)
        self.parts = [a for a in leaves if len(a)] or leaves[:1]
        self.lanes = max(a.shape[-1] for a in self.parts)


class Largest(Total):
    """A request for their largest entry, or 0. For booleans that says whether any is true."""

    join, join_arrays = staticmethod(larger), staticmethod(jnp.maximum)


Part = tuple[Total, Array]


def reduced(*requests: Total) -> list[Array]:
    """A number per member for each request."""
    if len(requests) > 1 and not in_solver():  # JAX cannot differentiate a variadic reduction.
        return [reduced(request)[0] for request in requests]
    found: dict[Total, Array] = {}
    for lanes in sorted({request.lanes for request in requests}):  # What is shared stays so.
        group = [request for request in requests if request.lanes == lanes]
        found |= _in_stages(group, lanes)
    return [found[request] for request in requests]


def _in_stages(requests: Sequence[Total], lanes: int) -> dict[Total, Array]:
    """Vectors of one length share the first stage, and all share the later ones."""
    parts = [(r, jnp.broadcast_to(a, (len(a), lanes))) for r in requests for a in r.parts]
    longest = max(len(a) for _, a in parts)
    if lanes > 1 and longest > FAN_IN and often.value and not for_accelerator():
        short = max(FAN_IN, longest // FAN_IN)
        lengths = sorted({len(a) for _, a in parts if len(a) > short})
        stages = (_stage([p for p in parts if len(p[1]) == length], FAN_IN) for length in lengths)
        parts = sum(stages, [p for p in parts if len(p[1]) <= short])
        while max(len(a) for _, a in parts) > FAN_IN:
            parts = _stage(parts, FAN_IN)
    return dict(_stage(parts, None))


def _stage(parts: Sequence[Part], most: int | None) -> list[Part]:
    """Join the parts of each request, and reduce `most` entries at a time, or all of them."""
    length = max(len(a) for _, a in parts)
    fan = min(range(most, most // 2, -1), key=lambda k: -length % k) if most else 1
    joined: dict[Total, Array] = {}
    for request, a in parts:
        a = lax.pad(a, a.dtype.type(0), [(0, length + -length % fan - len(a), 0), (0, 0, 0)])
        a = a.reshape(fan, -1, a.shape[1]) if most else a
        joined[request] = request.join_arrays(joined[request], a) if request in joined else a
    # XLA would merge or split the stages of a lone reduction, so that one is done twice.
    twice = len(joined) == 1 and (most or length > LONGEST_FUSED)
    twice = twice and in_solver() and not for_accelerator()
    requests = [*joined] * (2 if twice else 1)

    def join(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [r.join(a, b) for r, a, b in zip(requests, left, right, strict=True)]

    arrays = [joined[request] for request in requests]
    results = lax.reduce(arrays, [a.dtype.type(0) for a in arrays], join, (0,))
    return list(zip(joined, [lax.max(*results)] if twice else results, strict=True))


def row_sums(*tables: Array) -> list[Array]:
    """The sums along the second axis of arrays of one shape, in one kernel."""
    zero = tables[0].dtype.type(0)
    if not in_solver() or for_accelerator():
        return [table.sum(axis=1) for table in tables]
    twice = len(tables) == 1 and tables[0].shape[1] > LONGEST_FUSED  # As in `_stage`.
    arrays = jnp.broadcast_arrays(*tables) * (2 if twice else 1)
    sums = lax.reduce([*arrays], [zero] * len(arrays), lambda a, b: [*map(add, a, b)], (1,))
    return [lax.max(*sums)] if twice else list(sums)


def total(*vectors: Any) -> Array:
    """Each member's sum."""
    return reduced(Total(*vectors))[0]


def largest(*vectors: Any) -> Array:
    """Each member's largest entry, and at least 0."""
    return reduced(Largest(*vectors))[0]


def any_member(which: Array) -> Array:
    """Whether `which` holds for some member."""
    return largest(which[:, None])[0]
