"""Keep a batch that is spread over devices where it lies."""

from typing import Any

from jax.interpreters import mlir


def extended(marker: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    return marker.update(shape=marker.shape + shape, dtype=dtype, weak_type=False)


def lower(local: Any, ctx: Any, *args: Any) -> Any:
    return mlir.lower_fun(lambda marker, *leaves: local(marker.shape, leaves))(ctx, *args)
