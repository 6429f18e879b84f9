"""The sizes that a solution itself shows, which the polish and the derivatives work in.

The data can hide them: a square can be 1e12 where no number of the data exceeds 1e6. An equation's
size is the sum of the magnitudes of its terms. Where those vanish, it is a small part of a change
that would matter, either to the objective or beside the largest variable.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._core import residuals
from jaxipm._core.cones.product import Product
from jaxipm._core.form import Form
from jaxipm._core.indicator import TIED
from jaxipm._core.vectors import Pairs, Point, Residual
from jaxipm._kkt.exact import Typical
from jaxipm._xla.lanes import kernel
from jaxipm._xla.powers import log2, nearest_power, power_of_two
from jaxipm._xla.reductions import Largest, Total, add, reduced

OF_CHANGE = 1e-3  # That small part.
# A size can be off by as much, which float32 cannot afford. So it keeps the equilibrated units
# unless they are off by more than this factor.
TRUSTED = {"float64": 1.0, "float32": 1e4}
# A trend is taken to go on for this many more steps. A cone gets more, since its sides are both
# brought to 1 first, and since a point inside it can look as if it were near the boundary.
STEPS_AHEAD, CONE_STEPS_AHEAD = 2, 5


class Sizes(NamedTuple):
    """Those of an iterate.

    Attributes:
        equations: The size of each.
        typical: For the KKT matrix.
        value: Each pair's share of the objective's terms.
        of_s, of_z: Powers of two that bring each cone's slack and its multiplier to about 1.
    """

    equations: Residual
    typical: Typical
    value: Array
    of_s: Pairs
    of_z: Pairs

    @classmethod
    def at(cls, form: Form, p: Point) -> "Sizes":
        terms = residuals.terms(form, p) + Residual(abs(form.c), abs(form.b), abs(form.h))
        value, primal, dual = reduced(
            Total(form.objective.value_terms(p.x)), Largest(jnp.abs(p.x)), Largest(terms.dual)
        )
        value = (value + TIED * form.value_floor) / jnp.maximum(form.pairs, 1)

        def least(price: Array, largest: Array) -> Array:
            return OF_CHANGE * jnp.minimum(value / jnp.abs(price), jnp.maximum(largest, 1))

        sizes = terms + Residual(least(p.x, dual), least(p.y, primal), p.z.map(least, primal))
        ratio = sizes.dual / (jnp.abs(p.x) + least(terms.dual, primal))
        most = TRUSTED[p.x.dtype.name]
        typical = Typical(ratio / jnp.clip(ratio, 1 / most, most), jnp.ones_like(value))
        logs = form.cone.equilibrate(sizes.slack.map(lambda size: -jnp.round(log2(size))))
        of_s = logs.map(lambda log: nearest_power(log, p.x.dtype))
        of_z = 1 / (of_s * form.cone.pooled(abs(p.z / of_s)).map(power_of_two))
        return cls(sizes, typical, value, of_s, of_z)

    @kernel
    def complementary(self, cone: Product, p: Point, active: Pairs) -> Point:
        """`p`, with the complementary pair that is near to its own at these sizes."""
        return Point(p.x, p.y, *cone.complementary(p.s, p.z, active, self.of_s, self.of_z))

    def tilted(self, cone: Product, p: Point, trend: Pairs) -> "Sizes":
        """Sizes at which the side of a cone is small that its `trend` says will vanish."""
        weights = abs(p.s * p.z) + jnp.finfo(p.x.dtype).tiny
        logs = CONE_STEPS_AHEAD * cone.pooled(weights * trend, add) / cone.pooled(weights, add)
        factors = logs.map(lambda log: nearest_power(log, p.x.dtype, low=-0.2, high=0.2))
        return self._replace(of_z=self.of_z * factors)

    def leaning(self, p: Point, trend: Pairs) -> Pairs:
        """The binary logarithm of each `z / s` at these sizes, if the `trend` goes on a while."""
        return abs(p.z / (p.s * self.of_s * self.of_s * self.value)).map(log2) + STEPS_AHEAD * trend
