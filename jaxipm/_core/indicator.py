"""Which inequalities are active at the solution that the iterates near.

Of a pair whose product is vanishing, the one that falls faster is the one that ends at 0. This is
Tapia's indicator, which needs no units.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.vectors import Pairs, Point

VANISHING = 0.25  # Of a product `s z`, in one step.
CLEARLY = 100.0  # A pair is clear if one of the two has fallen this many times as far as the other.
TIED = 1e-9  # A pair that is still unclear at this relative gap is as good as a tie.


def active(old: Point, new: Point) -> Pairs:
    """By the step from `old` to `new`. Pairs that are not vanishing are compared as they are."""
    vanishing = new.s * new.z < VANISHING * old.s * old.z
    return new.z * vanishing.where(old.s, 1) > new.s * vanishing.where(old.z, 1)


def undecided(form: Form, old: Point, state: State) -> Array:
    """Whether another step would tell more.

    While a slack and its multiplier both fall, one of them may be on its way to a small value
    that is not 0. An LP has a strictly complementary solution, so that soon shows.
    """
    s, z = state.point.s * old.z, state.point.z * old.s
    unclear = form.on.where(CLEARLY * s.map(jnp.minimum, z) - s.map(jnp.maximum, z))
    return (unclear.max() > 0) & (state.gap > TIED * (form.unit + jnp.abs(state.objective)))
