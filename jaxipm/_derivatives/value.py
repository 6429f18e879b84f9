"""The objective, and its derivative at an optimum."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._core.job import Unknowns, has_point
from jaxipm._derivatives.products import cleaned, curved, filled, finite, is_zero, times
from jaxipm._types.problem import Problem, quadratic
from jaxipm._xla.context import rule


@jax.jit
def value_at(lp: Problem, x: Array, status: Array, fun: Array) -> Array:
    """`fun`, with the derivatives of the objective at `x`."""
    lp = cleaned(lp)
    value = finite(jnp.sum(finite(lp.c + curved(lp, x) / 2) * x) + lp.offset)
    return fun + jnp.where(has_point(status), value - lax.stop_gradient(value), 0)


@jax.custom_jvp
def optimal_value(lp: Problem, u: Unknowns, status: Array, fun: Array) -> Array:
    """`fun`, with the derivative of the Lagrangian, which takes no linear solve."""
    return fun


@functools.partial(optimal_value.defjvp, symbolic_zeros=True)
@rule
def _optimal_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (_, u, status, _), d = primals, tangents[0]
    terms = [(d.c, u.x), (d.b_ub, u.y_ub), (d.b_eq, u.y_eq), (d.lb, u.z_lb), (d.ub, u.z_ub)]
    matrices = (d.A_ub, u.y_ub), (d.A_eq, u.y_eq)
    terms += [(times(dA, u.x), -y) for dA, y in matrices if not is_zero(dA)]
    if quadratic(d) is not None:
        terms.append((curved(d, u.x), u.x / 2))
    change = sum((jnp.sum(a * b) for a, b in terms if not is_zero(a)), filled(d.offset))
    return optimal_value(*primals), jnp.where(has_point(status), change, 0)
