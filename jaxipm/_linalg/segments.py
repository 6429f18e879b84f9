"""Vectors that are cut into consecutive segments, such as the tails of second-order cones."""

import dataclasses
import functools

import numpy as np
from jax import Array

from jaxipm._linalg.groups import Groups, take
from jaxipm._xla.reductions import row_sums


@dataclasses.dataclass(frozen=True)
class Segments:
    """Segments of these sizes. Those of one size are a table, and need no gathers."""

    sizes: tuple[int, ...]

    @functools.cached_property
    def owner(self) -> np.ndarray:
        """The segment of each entry."""
        return np.arange(len(self.sizes)).repeat(self.sizes)

    @functools.cached_property
    def groups(self) -> Groups:
        return Groups(self.owner, len(self.sizes))

    @functools.cached_property
    def _alike(self) -> bool:
        return len(set(self.sizes)) == 1

    def each(self, a: Array) -> Array:
        """A number of each segment, in all its entries."""
        return a.repeat(self.sizes[0], axis=0) if self._alike else take(a, self.owner)

    def dots(self, *pairs: tuple[Array, Array]) -> list[Array]:
        """For each pair of vectors, their inner product in each segment."""
        products = [a * b for a, b in pairs]
        if self._alike:
            shape = len(self.sizes), self.sizes[0]
            return row_sums(*(v.reshape(*shape, v.shape[-1]) for v in products))
        return [self.groups.reduce(self.groups.lay(v)) for v in products]
