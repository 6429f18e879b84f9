"""Iterative refinement by conjugate gradients, with a factorization as the preconditioner."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._kkt.system import Factorization, Pair
from jaxipm._xla.lanes import select
from jaxipm._xla.loops import while_any
from jaxipm._xla.reductions import total

MOST_STEPS = 16


class _Search(NamedTuple):
    """The state of conjugate gradients, with the best solution so far and its residual's norm."""

    solution: Pair
    residual: Array
    direction: Pair
    best: Pair
    least: Array
    product: Array
    steps: Array


def conjugate_gradients(
    factor: Factorization, residual: Array, like: Pair, norm: Callable[[Array], Array], size: Array
) -> tuple[Pair, Array]:
    """The correction for a `residual` whose `norm` is `size`, and the norm of what is left.

    The steps end at a norm of 1, so a member that needs no correction gets zeros.

    A factorization differs from its matrix mainly in a few directions, which take a step each. The
    eliminated unknowns are summed along with the others: computed afterwards, their rounding would
    bring a new residual. For an indefinite matrix a step can go wrong, so the best one is kept.
    """

    def step(s: _Search) -> _Search:
        change = factor.correction(s.residual)
        product = total(s.residual * factor.inexact(*change))
        dx, dy = (a + product / s.product * p for a, p in zip(change, s.direction, strict=True))
        image = factor.apply(dx, dy)
        length = product / total(factor.inexact(dx, dy) * image)
        solution = s.solution[0] + length * dx, s.solution[1] + length * dy
        residual = s.residual - length * image
        size = norm(residual)
        better = (size < s.least) & (s.least > 1) & jnp.isfinite(length)
        best, least = select(better, (solution, size), (s.best, s.least))
        return _Search(solution, residual, (dx, dy), best, least, product, s.steps + 1)

    def wanted(s: _Search) -> Array:
        return (s.least > 1) & (s.steps < MOST_STEPS)

    zeros = jnp.zeros_like(like[0]), jnp.zeros_like(like[1])
    first = _Search(zeros, residual, zeros, zeros, size, jnp.ones_like(size), jnp.zeros_like(size))
    last = while_any(wanted, step, first, len(size))
    return last.best, last.least
