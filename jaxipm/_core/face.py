"""From an optimum to a vertex of the optimal face, without pivoting.

`snap.py` makes an active set exact, and finds out whether it leaves a single point. Where it does
not, the clearly active constraints are held, and the next attempt minimizes a weighted sum of the
other slacks. For generic weights that ends at a vertex.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._core.data import Data
from jaxipm._core.form import Form
from jaxipm._core.polish import Snapped
from jaxipm._core.snap import generic, snap
from jaxipm._core.vectors import Pairs, Point
from jaxipm._types.pytree import Record, record
from jaxipm._types.solution import Residuals
from jaxipm._xla.lanes import select
from jaxipm._xla.reductions import Total, reduced

MOST_DESCENTS = 5
CLEAR = 100.0  # An active pair is clearly so if `z / s` is above this.
OF_TOLERANCE = 0.5  # The generic weights can cost the objective this fraction of the tolerance.


@record
class Face(Record):
    """The search for a vertex.

    Attributes:
        snapped: The latest candidate.
        c, held: The costs of the next descent, and the inequalities that it keeps tight.
        descents: How many there have been.
        wanted: Whether there is to be another.
    """

    snapped: Snapped
    c: Array
    held: Pairs
    descents: Array
    wanted: Array

    @classmethod
    def blank(cls, data: Data) -> "Face":
        zero, no = jnp.zeros(1, data.c.dtype), jnp.zeros(1, bool)
        origin = Point(data.c, data.b, data.h, data.h)
        snapped = Snapped(origin, Residuals(zero, zero, zero), data.on, no, no)
        return jax.tree.map(
            jnp.zeros_like, cls(snapped, data.c, data.on, jnp.zeros(1, "int32"), no)
        )


def searched(form: Form, optimum: Point, p: Point, active: Pairs, last: Face, which: Array) -> Face:
    """The search after an attempt that ended at `p`, for the members in `which`.

    `form` is the stated problem. The duals of its `optimum` suit every vertex of the face.
    """
    snapped = snap(form, optimum, p.x, active | last.held)
    # If the active set contradicts itself, trust only its clearest part.
    clear = jnp.where(snapped.exact, CLEAR, CLEAR**4)
    held = last.held | (form.on & active & (p.z > clear * p.s))
    c = _costs(form, optimum, abs(p.s), held, last.descents)
    # The first weights can tie by chance, so they do not show that nothing is to be gained.
    progress = (held ^ last.held).max() | (last.descents < 2)
    wanted = ~snapped.accepted & progress & (last.descents < MOST_DESCENTS)
    face = Face(snapped, form.scales.dual * c, held, last.descents + 1, wanted)
    return select(which, face, last.replace(wanted=jnp.zeros(1, bool)))


def _costs(form: Form, optimum: Point, s: Pairs, held: Pairs, descents: Array) -> Array:
    """Generic weights on the slacks `s`, plus a large multiple of the objective.

    The objective is constant on the optimal face, but not on one that is a little too large,
    because a reduced cost was too small to tell from zero. The optimum's duals take out its part
    along what is held. The weights are fixed numbers, so that the vertex does not depend on the way
    to the optimum.
    """
    table = generic((len(s.entries), 1), 1, s.entries.dtype)
    weights = (form.on & ~held).where(s.map(lambda _: 1 + (table[:, 0] * (1 + descents)) % 1))
    weighted, value = reduced(Total(weights * s), Total(form.objective.terms(optimum.x)))
    multiple = (1 + weighted) / (OF_TOLERANCE * form.tol * (form.value_floor + jnp.abs(value)))
    duals = multiple * optimum.y, held.where(multiple * optimum.z) - weights
    at_bound = jnp.logical_or(*form.plan.bounded.by_variable(held)) | form.fixed
    return jnp.where(at_bound, 0, multiple * form.c + form.transpose(*duals))
