"""Keep arrays without entries out of the operands of a `shard_map`.

The compiler of JAX 0.11.2 turns such an operand into a constant, miscounts them, and crashes. The
operands include the constants of the body, and what a backward pass keeps from the forward one.
A block of constraints that is absent is such an array, so nearly every problem has some.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version

T = TypeVar("T")

CRASHES = (0, 11, 2) <= jaxlib.version.__version_info__ < (0, 12)


def made_inside(function: Callable[[], T], wrap: Callable[..., Any] = jax.jit) -> T:
    """`function()`, which makes each empty array anew, and does not read it from outside.

    It runs under the transformation `wrap`, whose arguments are the other arrays that it reads.
    """
    if not CRASHES:
        return function()
    tree: Any = None
    concrete: list[Any] = []

    def traced_results() -> list[Any]:
        nonlocal tree, concrete
        leaves, tree = jax.tree.flatten(function())
        concrete = [None if isinstance(a, jax.core.Tracer) else a for a in leaves]
        return [a for a in leaves if isinstance(a, jax.core.Tracer)]

    program = jax.make_jaxpr(traced_results)()

    def run(given: list[Any]) -> list[Any]:
        pairs = zip(given, program.consts, strict=True)
        arrays = [jnp.zeros_like(like) if a is None else a for a, like in pairs]
        return jax.core.eval_jaxpr(program.jaxpr, arrays)

    results = iter(wrap(run)([None if a.size == 0 else a for a in program.consts]))
    return tree.unflatten([next(results) if a is None else a for a in concrete])
