"""The objective: its value, its gradient, its part of the KKT matrix, and its convexity."""

import jax.numpy as jnp
from jax import Array

from jaxipm._linalg.hessian import Hessian
from jaxipm._types.pytree import Record, record
from jaxipm._xla.reductions import largest, total

# `P` counts as convex if it is so once its diagonal is raised by this fraction,
INDEFINITE = 1e-3
# where each entry counts as at least this fraction of the largest.
LEAST_DIAGONAL = {"float64": 1e-9, "float32": 1e-3}


@record
class Objective(Record):
    """`c·x + xᵀP x / 2 + ridge ‖x‖² / 2`, with `c` of shape `(n, lanes)`.

    An LP has no `P`, and only the ray probe has a `ridge`. `offset` is the user's constant.
    """

    c: Array
    P: Hessian | None
    ridge: Array
    offset: Array

    def _curved(self, x: Array) -> Array:
        return self.ridge * x if self.P is None else self.ridge * x + self.P @ x

    def terms(self, x: Array) -> Array:
        """Each variable's part of the value."""
        return (self.c + self._curved(x) / 2) * x

    def value(self, x: Array) -> Array:
        return total(self.terms(x))

    def gradient(self, x: Array) -> Array:
        return self.c + self._curved(x)

    def size(self, value: Array) -> Array:
        """What the gap is measured against. Much of a sum of squares is in its constant."""
        size = jnp.abs(value)
        return size if self.P is None else jnp.minimum(size, jnp.abs(value + self.offset))

    def gradient_terms(self, x: Array) -> Array | float:
        """The magnitudes of the gradient's terms, other than `c`."""
        return 0.0 if self.P is None else self.P.magnitudes(x)

    def value_terms(self, x: Array) -> Array:
        """The magnitudes of the value's terms."""
        return (jnp.abs(self.c) + self.gradient_terms(x)) * jnp.abs(x)


def _raised_diagonal(P: Hessian, precision: str) -> Array:
    size = jnp.abs(P.diagonal)
    return P.diagonal + INDEFINITE * (size + LEAST_DIAGONAL[precision] * largest(size))


def has_negative_minor(P: Hessian, precision: str) -> Array:
    """Whether one variable alone, or a pair, shows that `P` is not convex."""
    diagonal = _raised_diagonal(P, precision)
    excess = -diagonal
    if P.coupling is not None:
        root = jnp.sqrt(jnp.abs(diagonal))
        pairs = P.coupling.map(lambda i, a, j: jnp.maximum(jnp.abs(a) - i * j, 0), root, root)
        excess = jnp.maximum(excess, pairs @ jnp.ones_like(root))
    return largest(excess) > 0


def curves_down(P: Hessian, x: Array, precision: str) -> Array:
    """Whether the direction `x` shows that `P` is not convex."""
    return total(x * (P.replace(diagonal=_raised_diagonal(P, precision)) @ x)) < 0
