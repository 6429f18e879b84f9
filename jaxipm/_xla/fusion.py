"""Steer how XLA's CPU back end fuses and schedules operations. No result depends on it.

Users own the outer `jit`, so compiler options are no remedy. For an accelerator each function here
does nothing but compute its value.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

T = TypeVar("T")
P = ParamSpec("P")

# Whether code is being traced for an accelerator. JAX's caches tell its values apart.
accelerator = jax.make_user_context(default_value=None)
# Whether the code runs in every iteration, so that faster kernels are better than fewer ones.
often = jax.make_user_context(default_value=False)


def for_accelerator() -> bool:
    """Outside a lowering, which knows its platform, the default device decides."""
    return jax.default_backend() != "cpu" if accelerator.value is None else accelerator.value


def in_solver() -> bool:
    """Whether this is traced for a solve. Users of `stepping` may differentiate what they trace."""
    return accelerator.value is not None


def stored(tree: T) -> T:
    """The same values, computed once and kept in memory.

    XLA recomputes a chain of cheap operations in every kernel that uses its result, however long
    the chain. It never repeats a division, and LLVM then removes this one, which is by 1.
    """

    def leaf(a: Array) -> Array:
        a, one = lax.optimization_barrier((a, lax.full_like(a, 1)))
        return lax.div(a, one)

    return tree if for_accelerator() else jax.tree.map(leaf, tree)


def in_memory(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a stage whose results are `stored`."""
    return functools.wraps(function)(lambda *args, **kwargs: stored(function(*args, **kwargs)))


def apart(function: Callable[[], T]) -> T:
    """`function()`, scheduled as one unit.

    When more than eight kernels are ready at once, XLA's CPU runtime wakes another thread, which
    costs more than they do, and moves the block out of this core's cache. Units keep them fewer.
    """
    if for_accelerator():
        return function()
    return set_xla_metadata(jax.jit(function)(), inlineable="false")


def native(function: Callable[..., Any], *args: ArrayLike) -> Array:
    """Compile `function`, loops and all, into one kernel, so that no step is dispatched.

    XLA aborts if such a kernel has an unused parameter, so `function` must read every argument,
    and the barrier keeps XLA from moving constant ones inside. A `function` at the top level of a
    module is traced once for each shape, and a closure on every call.
    """
    result = jax.jit(function)(*lax.optimization_barrier(args))
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def at(a: Array, index: Array) -> Array:
    """`a[index]` inside a `native` loop, without a check for a negative index."""
    return lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False)


def put(a: Array, value: Array, index: Array) -> Array:
    """`a` with `value` at `index`, likewise."""
    return lax.dynamic_update_index_in_dim(a, value, index, 0, allow_negative_indices=False)
