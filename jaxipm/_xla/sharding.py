"""Solve a batch that is spread over devices where it lies.

Left to itself, XLA's partitioner would make all devices agree in every iteration on whether to go
on. So the solver is lowered under `shard_map`, and each device runs its own loop on its members.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxipm._xla import cores, empty

Local = Callable[[tuple[int, ...], Sequence[Array]], list[Array]]

# Numbers in the arguments. LAPACK has threads for a problem this large, and needs idle cores.
LARGE = 100_000


def extended(marker: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """The type of an array with the batch axes and sharding of `marker`, and then `shape`."""
    spec = PartitionSpec(*marker.sharding.spec, *[None] * len(shape))
    sharding = marker.sharding.update(spec=spec)
    return marker.update(
        shape=marker.shape + shape, dtype=dtype, weak_type=False, sharding=sharding
    )


def _mesh(ctx: Any) -> AbstractMesh:
    """The mesh that the arguments lie on, or one of all the program's devices."""
    for mesh in (*(aval.sharding.mesh for aval in ctx.avals_in), jax.sharding.get_abstract_mesh()):
        if not mesh.empty:
            return mesh
    devices = getattr(ctx.module_context.axis_context, "num_devices", 1)
    own = cores.mesh()
    name = cores.AXIS if own is not None and own.size == devices else "members"
    return AbstractMesh((devices,), (name,), (AxisType.Auto,))


def on_all_cores(marker: Array, fewest: Callable[[], int]) -> Array:
    """Make the program use the cores' devices, if its batch has the `fewest` members that gain.

    A batch that the user has placed stays where it is.
    """
    mesh = cores.mesh()
    if mesh is None or jax.export.is_symbolic_dim(marker.size) or marker.size < fewest():
        return marker
    meshes = jax.typeof(marker).sharding.mesh, jax.sharding.get_abstract_mesh()
    if cores.opted_out() or not all(other.empty for other in meshes):
        return marker
    return lax.with_sharding_constraint(marker, NamedSharding(mesh, PartitionSpec()))


def _split(mesh: AbstractMesh, marker: Any, fewest: int) -> list[tuple[str, ...]]:
    """The mesh axes that share out each axis of the batch.

    An explicit axis does what the batch's type says. An automatic one does not say where it lies,
    so it takes the outermost axis of the batch that it divides. That of `use_all_cores` takes the
    longest if it divides none, and leaves a batch of under `fewest` members alone. A symbolic
    batch is not shared out.
    """
    given = [() if a is None else (a,) if isinstance(a, str) else a for a in marker.sharding.spec]
    sizes = list(marker.shape)
    for i, names in enumerate(given):
        for name in names:
            sizes[i] //= mesh.shape[name]
    for name in () if any(map(jax.export.is_symbolic_dim, sizes)) else mesh.auto_axes:
        axes = [i for i, size in enumerate(sizes) if size and size % mesh.shape[name] == 0]
        if name == cores.AXIS:
            axes = [*axes, sizes.index(max(sizes))] if math.prod(sizes) >= fewest else []
        if axes:
            given[axes[0]] += (name,)
            sizes[axes[0]] //= mesh.shape[name]
    return given


def _on_first_core(function: Callable[[], list[Array]], avals: Sequence[Any]) -> list[Array]:
    """`function()` on one core's device, while the others wait for its results."""

    def blank() -> list[Array]:
        return [jnp.zeros(a.shape, a.dtype) for a in avals]

    results = lax.cond(lax.axis_index(cores.AXIS) == 0, function, blank)
    return [lax.all_gather(r, cores.AXIS)[0] if r.size else r for r in results]


def lower(local: Local, fewest: int, ctx: Any, *args: Any) -> Any:
    """Lower `local(batch, leaves)`, whose first argument is the shape of one device's batch."""
    marker, mesh = ctx.avals_in[0], _mesh(ctx)

    def run(marker: Array, *leaves: Array) -> list[Array]:
        return local(marker.shape, leaves)

    # Types that vary over a user's `shard_map` would have to be matched in every loop.
    plain = [jax.core.ShapedArray(a.shape, a.dtype) for a in ctx.avals_in]
    free = {name for name in mesh.axis_names if name not in mesh.manual_axes}
    if mesh.size == 1 or not free:
        return mlir.lower_fun(run)(ctx.replace(avals_in=plain), *args)

    split = _split(mesh, marker, fewest)
    mesh = mesh.update_axis_types({name: AxisType.Auto for name in free})
    parts = [math.prod(mesh.shape[name] for name in names) for names in split]

    size = sum(a.size for a in plain)
    large = not jax.export.is_symbolic_dim(size) and size >= LARGE
    once = large and math.prod(parts) == 1 and free == {cores.AXIS} and cores.devices_wait()

    def on_device(*arrays: Array) -> list[Array]:
        solve = functools.partial(empty.made_inside, lambda: run(*arrays))
        return _on_first_core(solve, ctx.avals_out) if once else solve()

    def spec(aval: Any) -> PartitionSpec:
        pairs = zip(split, aval.shape, strict=False)
        return PartitionSpec(*(names or None if size != 1 else None for names, size in pairs))

    def padded(a: Array) -> Array:
        """With its last member repeated, until the devices divide the batch."""
        for axis, (size, count) in enumerate(zip(a.shape, parts, strict=False)):
            if size != 1 and size % count:
                last = lax.slice_in_dim(a, size - 1, size, axis=axis)
                a = jnp.concatenate([a, last.repeat(-size % count, axis)], axis)
        return a

    def sharded(*arrays: Array) -> list[Array]:
        specs = tuple(map(spec, plain))
        with jax.sharding.use_abstract_mesh(mesh):
            results = jax.shard_map(
                on_device,
                mesh=mesh,
                in_specs=specs,
                out_specs=specs[0],
                axis_names=free,
                check_vma=False,
            )(*map(padded, arrays))
            return [r[tuple(map(slice, marker.shape))] for r in results]

    return mlir.lower_fun(sharded)(ctx.replace(avals_in=plain), *args)
