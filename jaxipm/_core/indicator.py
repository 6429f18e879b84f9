"""Which inequalities are active at the solution that the iterates near.

Of a slack and its multiplier, the one that ends at 0 falls faster, which is Tapia's indicator, and
is soon the smaller. The sizes alone misjudge a small multiplier. The rates alone misjudge a large
slack that is still moving along an edge of nearly equal costs.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.vectors import Pairs, Point
from jaxipm._xla.powers import log2

CLEARLY = 100.0  # A pair is clear if the one taken for 0 fell this many times as far as the other.
TIED = 1e-9  # A pair that is still unclear at this relative gap is as good as a tie.
NEAR = 1e-6  # The polish starts from this gap or less, relative to the objective however small.


def active(old: Point, new: Point) -> Pairs:
    """Where the slack would be the smaller, if both changed once more by the same factors."""
    return new.z * (new.z * old.s) > new.s * (new.s * old.z)


def trend(old: Point, new: Point) -> Pairs:
    """The binary logarithm of how much further each slack fell than its multiplier."""
    return (new.z * old.s).map(log2) - (new.s * old.z).map(log2)


def kept(form: Form, old: Point, new: Point) -> Pairs:
    """What an iterate keeps: an LP's `active` set, or the `trend`, which the polish weighs."""
    return trend(old, new) if form.plan.polish else active(old, new)


def undecided(form: Form, old: Point, state: State) -> Array:
    """Whether another step would tell more.

    While a slack and its multiplier both fall, one of them may be on its way to a small value
    that is not 0. An LP has a strictly complementary solution, so that soon shows. A descent to a
    vertex has generic costs, and so no ties.
    """
    if form.plan.polish:
        return state.complementarity > NEAR * (jnp.abs(state.objective) + TIED * form.value_floor)
    s, z = state.point.s * old.z, state.point.z * old.s
    unclear = form.on.where(active(old, state.point).where(CLEARLY * s - z, CLEARLY * z - s))
    tied = state.complementarity <= TIED * (form.value_floor + jnp.abs(state.objective))
    return (unclear.max() > 0) & (form.descends | ~tied)
