"""What `vmap` does to the solver.

Under plain `vmap` a loop leaves the cache and waits for the slowest member of the whole batch. So
the solver is a primitive. Its batching rule only notes the batch axes, and nothing shared is
broadcast. When it is lowered, the whole batch and the platform are known: on CPU the members go
through in cache-sized blocks, and on an accelerator as one block.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

from jaxipm._xla import context, fusion, latency, sharding

WIDTH = 40  # Of a block. Narrower ones vectorize badly, and wider ones leave the cache.
VECTOR = 4  # The lanes of one vector instruction.
SHORT = 100  # With vectors up to this length, a block takes little longer than waking a core.
UNKNOWN_BATCH = 1024  # What an exported program takes a symbolic batch size for.
# XLA does the set-up of constant data while it compiles: a gain, unless the data is large.
LARGEST_FOLDED = 10_000
# Programs of eager calls. Each takes 400 to 1,400 of the 65,530 memory mappings that Linux allows.
MOST_KEPT = 32
# Plug-ins choose their own names, and Apple's GPU alone has several, so the others are not listed.
WITH_FLOAT64 = "cpu", "gpu", "cuda", "rocm", "oneapi", "sycl"


@dataclasses.dataclass(frozen=True)
class Mode:
    """How to run a kernel. The defaults depend on the platform, which only the lowering knows.

    Attributes:
        batching: `"blocks"`, `"whole"` or `"auto"`.
        precision: The dtype to compute in, or `None` for float64 where the platform has it.
    """

    batching: str
    precision: str | None

    def whole(self, *platforms: str) -> bool:
        return "cpu" not in platforms if self.batching == "auto" else self.batching == "whole"

    def working(self, *platforms: str) -> str | None:
        """The dtype to compute in, or `None` for the data's."""
        return self.precision or ("float64" if set(platforms) <= set(WITH_FLOAT64) else None)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A computation on blocks.

    Attributes:
        function: Called as `function(arguments, lanes)`. Each array of `arguments` and of its
            result has a last axis of `lanes` members, or of 1 if they share it.
        length: Called as `length(shared)`, where `shared` has the structure of `arguments` and says
            which arrays all members share. It gives the length of a member's vectors as far as
            they crowd the cache, or `None` if a CPU should take one member at a time.
    """

    function: Callable[[Any, int], Any]
    length: Callable[[Any], int | None]
    mode: Mode


def call(kernel: Kernel, arguments: Any, result: Any) -> Any:
    """Apply `kernel` to one member, whose result has the shapes and dtypes of `result`."""
    leaves, tree = jax.tree.flatten(arguments)
    results, result_tree = jax.tree.flatten(result)
    # A zero that depends on every argument. JAX works out its type, so it has exactly the batch's
    # axes and sharding, which the results then copy.
    marker = _zero([leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)])
    shapes = tuple((tuple(s.shape), np.dtype(s.dtype)) for s in results)
    outputs = _members_p.bind(marker, *leaves, kernel=kernel, tree=tree, shapes=shapes)
    return jax.tree.unflatten(result_tree, outputs)


@jax.jit
def _zero(arrays: list[Array]) -> Array:
    arrays = [
        jax.random.key_data(a) if jnp.issubdtype(a.dtype, jax.dtypes.prng_key) else a
        for a in arrays
    ]
    empty = (jnp.ravel(lax.stop_gradient(a))[:0].astype(jnp.int32) for a in arrays)
    return sum((a.sum(dtype=jnp.int32) for a in empty), jnp.int32(0))


def converted(a: Any, dtype: Any) -> Any:
    """A floating-point array in this dtype, if one is given. Any other array as it is."""
    return a if dtype is None or not jnp.issubdtype(a.dtype, jnp.floating) else a.astype(dtype)


def _block_width(size: int, length: int | None) -> int:
    """The members per block on CPU: about `WIDTH`, so that the blocks just cover the batch."""
    if length is None:
        return min(size, 1)
    blocks = max(round(size / WIDTH), 1)
    return min(size, VECTOR * math.ceil(size / blocks / VECTOR))


def _fewest_to_split(kernel: Kernel, tree: Any, marker: Any, leaves: Sequence[Any]) -> int:
    """The smallest batch that gains from a second core."""
    shared = [a.shape[: marker.ndim] == (1,) * marker.ndim for a in leaves]
    length = kernel.length(tree.unflatten(shared))
    return 2 if length is None else 128 if length <= SHORT else 64


def _in_blocks(
    batch: tuple[int, ...],
    leaves: Sequence[Array],
    *,
    kernel: Kernel,
    tree: Any,
    shapes: Any,
    dtype: str | None,
) -> list[Array]:
    """Each leaf starts with the axes of `batch`, or with 1 in place of those that it lacks."""
    size, axes, whole = math.prod(batch), len(batch), fusion.for_accelerator()
    outputs = [jnp.zeros((size, *shape), own) for shape, own in shapes]
    shared = [math.prod(leaf.shape[:axes]) == 1 for leaf in leaves]
    length = kernel.length(tree.unflatten(shared))
    if symbolic := jax.export.is_symbolic_dim(size):
        lanes = UNKNOWN_BATCH if whole else _block_width(UNKNOWN_BATCH, length)
    else:
        lanes = size if whole else _block_width(size, length)
    if not (whole or symbolic):
        leaves = [lax.optimization_barrier(a) if a.size > LARGEST_FOLDED else a for a in leaves]

    def members(leaf: Array, start: Array | int) -> Array:
        own = leaf.shape[:axes]
        flat = leaf.reshape(math.prod(own), *leaf.shape[axes:])
        if own == batch and not symbolic:
            flat = lax.dynamic_slice_in_dim(flat, start, lanes)
        elif flat.shape[0] != 1:
            index = jnp.broadcast_to(jnp.arange(flat.shape[0]).reshape(own), batch).ravel()
            flat = flat[index.at[start + jnp.arange(lanes)].get(mode="clip")]
        return converted(jnp.moveaxis(flat, 0, -1), dtype)

    def written(out: Array, result: Array, start: Array | int) -> Array:
        part = jnp.broadcast_to(jnp.moveaxis(result, -1, 0), (lanes, *result.shape[:-1]))
        part = part.astype(out.dtype)
        if symbolic:  # The batch may be smaller than a block.
            return out.at[start + jnp.arange(lanes)].set(part, mode="drop")
        return lax.dynamic_update_slice_in_dim(out, part, start, 0)

    def block(number: Array | int, outputs: list[Array]) -> list[Array]:
        # The last block overlaps the one before.
        start = number * lanes if symbolic else jnp.minimum(number * lanes, size - lanes)
        arguments = tree.unflatten([members(leaf, start) for leaf in leaves])
        results = jax.tree.leaves(kernel.function(arguments, lanes))
        return [written(*pair, start) for pair in zip(outputs, results, strict=True)]

    if size != 0 and lanes == size:
        outputs = block(0, outputs)
    elif size != 0:
        outputs = lax.fori_loop(0, (size + lanes - 1) // lanes, block, outputs)
    return [out.reshape(*batch, *out.shape[1:]) for out in outputs]


def _abstract_eval(marker: Any, *_: Any, shapes: Any, **__: Any) -> list[Any]:
    return [sharding.extended(marker, shape, dtype) for shape, dtype in shapes]


def _batch(
    args: Sequence[Array], dims: Sequence[int | None], **params: Any
) -> tuple[Any, list[int]]:
    marker, *leaves = (
        a[None] if d is None else jnp.moveaxis(a, d, 0) for a, d in zip(args, dims, strict=True)
    )
    fewest = functools.partial(_fewest_to_split, params["kernel"], params["tree"], marker, leaves)
    outputs = _members_p.bind(sharding.on_all_cores(marker, fewest), *leaves, **params)
    return outputs, [0] * len(outputs)


def _lower(ctx: Any, *args: Any, kernel: Kernel, **params: Any) -> Any:
    platforms = ctx.platforms or ctx.module_context.platforms
    whole, dtype = kernel.mode.whole(*platforms), kernel.mode.working(*platforms)
    local = functools.partial(_in_blocks, kernel=kernel, dtype=dtype, **params)
    marker, *leaves = ctx.avals_in
    double = jax.enable_x64(True) if dtype == "float64" else contextlib.nullcontext()
    with fusion.accelerator(whole), context.own_settings(leaves), double:
        fewest = _fewest_to_split(kernel, params["tree"], marker, leaves)
        return sharding.lower(local, fewest, _with_default_integers(ctx), *args)


def _with_default_integers(ctx: Any) -> Any:
    """Give an export's symbolic sizes the default integer type, which may just have changed.

    Every function that JAX lowers takes these sizes, but its caches do not note their type. So
    nothing that was lowered for the caller may serve here, nor the other way round.
    """
    kind = ir.RankedTensorType.get((), mlir.dtype_to_ir_type(jnp.result_type(int)))
    if all(size.type == kind for size in ctx.dim_var_values):
        return ctx
    return ctx.replace(
        dim_var_values=[stablehlo.convert(kind, size) for size in ctx.dim_var_values],
        module_context=ctx.module_context.replace(lowering_cache={}, cached_primitive_lowerings={}),
    )


_members_p = Primitive("jaxipm")
_members_p.multiple_results = True
_members_p.def_abstract_eval(_abstract_eval)


@functools.lru_cache(maxsize=MOST_KEPT)
def _compiled(argument_shapes: Any, **params: Any) -> Callable[..., Any]:
    """A `jit` of its own for each program, so that JAX frees the program along with it."""
    return latency.tiered_jit(lambda *args: _members_p.bind(*args, **params))


@_members_p.def_impl
def _evaluate(*args: Array, **params: Any) -> Any:
    double = any(a.dtype == "float64" for a in args)
    with (
        jax.disable_jit(False),
        context.own_settings(()),
        jax.enable_x64(double or jax.enable_x64.value),
    ):
        return _compiled(tuple(map(np.shape, args)), **params)(*args)


batching.primitive_batchers[_members_p] = _batch
mlir.register_lowering(_members_p, _lower)
# A program for several platforms has a version for each of these, and one for all others.
for _platform in "cpu", "cuda", "rocm":
    mlir.register_lowering(_members_p, _lower, _platform)
