"""Which bounds have a complementary pair. One that is known to be infinite needs none."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._core.vectors import Pairs
from jaxipm._linalg.groups import take


@dataclasses.dataclass(frozen=True)
class Bounded:
    """For each side, a byte per variable that says whether it has a pair."""

    lower: bytes
    upper: bytes

    @property
    def masks(self) -> list[np.ndarray]:
        return [np.frombuffer(side, bool) for side in (self.lower, self.upper)]

    def pairs(self, rows: Array, lower: Array, upper: Array) -> Pairs:
        """From a value for each row, and two for each variable."""
        sides = zip((lower, upper), self.masks, strict=True)
        return Pairs(rows, *(v if has.all() else take(v, np.flatnonzero(has)) for v, has in sides))

    def by_variable(self, pairs: Pairs, missing: float = 0) -> list[Array]:
        """The values of the lower and of the upper bounds, and `missing` where there is no pair."""

        def spread(v: Array, has: np.ndarray) -> Array:
            if not has.any():
                return jnp.full((len(has), 1), missing, v.dtype)
            places = np.where(has, np.cumsum(has) - 1, len(v))
            padded = jnp.pad(v, ((0, 1), (0, 0)), constant_values=missing)
            return v if has.all() else take(padded, places)

        return [*map(spread, (pairs.lower, pairs.upper), self.masks)]
