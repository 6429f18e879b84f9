"""Operations on a block of members.

Inside the solver the last axis of every array runs over the members of a block, its *lanes*, so
that XLA vectorizes across them. A vector has shape `(k, lanes)` and a number `(lanes,)`. What all
members share has one lane, and broadcasts.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._xla.fusion import for_accelerator, in_solver

T = TypeVar("T")
P = ParamSpec("P")


def widen(tree: Any, lanes: int) -> Any:
    """Give every leaf all the lanes, as the state of a loop needs. A scalar stays one."""

    def leaf(a: Any) -> Array:
        a = jnp.asarray(a)
        a = a.astype(a.dtype) if a.weak_type else a
        return jnp.broadcast_to(a, (*a.shape[:-1], lanes)) if a.ndim else a

    return jax.tree.map(leaf, tree)


def select(which: Array, new: Any, old: Any) -> Any:
    """`new` for the members in `which`, `old` for the others."""
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), new, old)


def stack(*vectors: Array) -> Array:
    """Concatenate along the first axis."""
    parts = [v for v in vectors if len(v)] or [vectors[-1]]
    if len(parts) == 1:
        return parts[0]
    return jnp.concatenate(widen(parts, max(part.shape[-1] for part in parts)))


def kernel(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a stage whose numbers come from one kernel, and so do its vectors of one length."""

    @functools.wraps(function)
    def stage(*args: P.args, **kwargs: P.kwargs) -> T:
        result = function(*args, **kwargs)
        known = [a for a in jax.tree.leaves((args, kwargs)) if np.ndim(a) > 1]
        return together(together(result, known), known, ndim=2)

    return stage


def together(tree: T, old: Any = None, ndim: int = 1) -> T:
    """The same values, with one kernel for all the members' numbers other than `old` ones.

    A kernel costs much to compile however little it does, and only a variadic reduction can have
    several results. So each number is the maximum of itself and nothing. With `ndim=2` the
    same goes for vectors of one length.
    """
    leaves, structure = jax.tree.flatten(tree)
    known = {id(a) for a in jax.tree.leaves(old)}
    places = [i for i, a in enumerate(leaves) if np.ndim(a) == ndim and id(a) not in known]
    shape = max((leaves[i].shape for i in places), default=())
    places = [i for i in places if leaves[i].shape == shape and leaves[i].dtype.kind in "fib"]
    numbers = [leaves[i] for i in places]
    floats = {a.dtype for a in numbers if a.dtype.kind == "f"}
    if for_accelerator() or not in_solver() or len(floats) > 1 or len(numbers) < 2:
        return tree

    def nothing(a: Array) -> Any:
        kind = a.dtype.kind
        return a.dtype.type(-np.inf if kind == "f" else kind == "i" and np.iinfo(a.dtype).min)

    widths = [(0, 1, 0)] + [(0, 0, 0)] * ndim
    padded = [lax.pad(lax.expand_dims(a, [0]), nothing(a), widths) for a in numbers]
    results = lax.reduce(padded, [*map(nothing, numbers)], lambda a, b: [*map(lax.max, a, b)], (0,))
    new = dict(zip(places, results, strict=True))
    return jax.tree.unflatten(structure, [new.get(i, a) for i, a in enumerate(leaves)])
