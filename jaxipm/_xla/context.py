"""The JAX settings that our own code runs under, whatever the caller's are."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from jaxipm._xla import empty, fusion

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def own_settings(arrays: Any) -> Iterator[None]:
    """Turn off the checks that are meant for the caller's code, and keep the arrays' precision.

    Our code broadcasts, mixes masks with numbers, computes NaNs that it then discards, and sends
    its options to the device. Lowering and differentiation can come after the caller has left an
    `enable_x64` block.
    """
    traced = (
        a for a in jax.tree.leaves(arrays) if isinstance(a, jax.core.Tracer | jax.core.ShapedArray)
    )
    double = any(a.dtype == "float64" for a in traced)
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        jax.enable_x64(True) if double else contextlib.nullcontext(),
    ):
        yield


def _own_mesh(arrays: Any) -> contextlib.AbstractContextManager[Any]:
    """The arrays' mesh, if none is set. `vmap` needs it to broadcast along an explicit axis."""
    traced = (a for a in jax.tree.leaves(arrays) if isinstance(a, jax.core.Tracer))
    meshes = [mesh for a in traced if (mesh := jax.typeof(a).sharding.mesh).explicit_axes]
    if not meshes or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(meshes[0])


def entry(function: Callable[P, T], wrap: Callable[..., Any] = jax.jit) -> Callable[P, T]:
    """For a function that users or JAX call: run it under our settings and its arguments' mesh.

    It also gives a caller's `shard_map` no empty operands. `wrap` is for `empty.made_inside`.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with own_settings((args, kwargs)), _own_mesh((args, kwargs)):
            if jax.sharding.get_abstract_mesh().manual_axes and not fusion.in_solver():
                return empty.made_inside(lambda: function(*args, **kwargs), wrap)
            return function(*args, **kwargs)

    return wrapped


def rule(function: Callable[P, T]) -> Callable[P, T]:
    """`entry` for a JVP rule. Under a checkpoint, the backward pass makes its own empty arrays."""
    return entry(function, functools.partial(jax.checkpoint, prevent_cse=False))
