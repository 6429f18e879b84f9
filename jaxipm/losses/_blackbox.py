"""Black-box differentiation (Vlastelica and others, 2020)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxipm._solve.call import solve
from jaxipm._solve.inputs import is_traced
from jaxipm._types.problem import LP
from jaxipm._xla.context import entry
from jaxipm.losses._shared import Decision, costs, positive, sense


@entry
def blackbox(lp: LP, *, step: ArrayLike, **options: Any) -> Decision:
    """The exact optimum `x`, with a gradient from a second solve.

    If `g` is the gradient of a loss with respect to `x`, and `x'` is optimal at the costs
    `lp.c + σ step g`, the gradient with respect to `lp.c` is `σ (x' - x) / step`. It is zero if
    that solve fails. This is not linear in `g`, so there is no forward mode, and `step` has to suit
    the size of `g`: a mean over the batch makes `g` smaller than a sum does.

    Args:
        lp: The problem, with predicted costs.
        step: The paper's `λ`, which may be traced. Make `step * g` about as large as the costs.
        **options: For both calls of `solve`.

    Example:
        >>> def true_cost(c):
        ...     lp = jaxipm.LP(c, A_eq=[[1.0, 1.0]], b_eq=[1.0])
        ...     return jaxipm.losses.blackbox(lp, step=2.0).x @ jnp.array([5.0, 3.0])
        >>> jax.grad(true_cost)(jnp.array([1.0, 2.0])).round(3).tolist()
        [-0.5, 0.5]
    """
    c = costs(lp)
    step = positive("step", step, c.dtype)
    solution = solve(lp.replace(c=lax.stop_gradient(c)), **options)
    success = solution.success & jnp.isfinite(step)

    # The backward pass gets the traced data as arguments, and closes over the concrete data.
    traced_options = {name: options[name] for name in ("smoothing", "start") if name in options}
    leaves, tree = jax.tree.flatten((lp, traced_options))
    places = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]
    concrete = [None if is_traced(leaf) else leaf for leaf in leaves]
    static_options = {name: value for name, value in options.items() if name not in traced_options}

    @entry
    def backward(saved: Any, g: Array) -> tuple[Array, None]:
        c, x, step, success, traced = saved
        given = dict(zip(places, traced, strict=True))
        lp, more = jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(concrete)])
        moved = solve(lp.replace(c=c + sense(lp) * step * g), **static_options, **more)
        return jnp.where(success & moved.success, sense(lp) * (moved.x - x) / step, 0), None

    saved = lax.stop_gradient((c, solution.x, step, success, [leaves[i] for i in places]))
    return Decision(jnp.where(success, solution.x, 0) + _zero(backward, c, saved), success)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _zero(backward: Any, c: Array, saved: Any) -> Array:
    """Zeros, whose gradient with respect to `c` is `backward(saved, g)`.

    They depend on `success`, so that each member of a batch has its own. If the members shared
    them, `g` would be the sum over the batch.
    """
    _, _, _, success, _ = saved
    return jnp.where(success, jnp.zeros_like(c), 0)


_zero.defvjp(
    lambda backward, c, saved: (_zero(backward, c, saved), saved),
    lambda backward, saved, g: backward(saved, g),
)
