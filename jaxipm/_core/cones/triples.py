"""Algebra on many vectors of three entries at once. Each entry is an array, or a constant."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._xla.lanes import stack

Triple = Sequence[Any]


def split(v: Array) -> list[Array]:
    """From all first entries, then all second ones and all third ones."""
    return jnp.split(v, 3)


def joined(entries: Triple) -> Array:
    return stack(*jnp.broadcast_arrays(*entries))


def dot(a: Triple, b: Triple) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Triple, b: Triple) -> Triple:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def combined(a: Triple, factor: Any, b: Triple) -> Triple:
    """`a + factor b`."""
    return [x + factor * y for x, y in zip(a, b, strict=True)]


def product(a: Triple, b: Triple) -> Triple:
    return [x * y for x, y in zip(a, b, strict=True)]


class Triangle(NamedTuple):
    """The matrix with the rows `(1, a, b)`, `(0, 1, c)` and `(0, 0, 1)`."""

    a: Array
    b: Array
    c: Array

    def times(self, x: Triple) -> Triple:
        return x[0] + self.a * x[1] + self.b * x[2], x[1] + self.c * x[2], x[2]

    def transposed_times(self, x: Triple) -> Triple:
        return x[0], self.a * x[0] + x[1], self.b * x[0] + self.c * x[1] + x[2]

    def inverse(self) -> "Triangle":
        return Triangle(-self.a, self.a * self.c - self.b, -self.c)


def factored(rows: Sequence[Triple], weights: Triple) -> tuple[Triangle, Triple]:
    """`L` and `d` with `Lᵀ diag(d) L = Σ weight row rowᵀ`, by Gram and Schmidt's method."""
    columns: list[Triple] = [*zip(*rows, strict=True)]
    first, second, third = columns
    weighted = product(weights, first)
    d0 = dot(weighted, first)
    a, b = dot(weighted, second) / d0, dot(weighted, third) / d0
    second, third = combined(second, -a, first), combined(third, -b, first)
    weighted = product(weights, second)
    d1 = dot(weighted, second)
    c = dot(weighted, third) / d1
    third = combined(third, -c, second)
    return Triangle(a, b, c), (d0, d1, dot(product(weights, third), third))
