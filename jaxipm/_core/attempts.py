"""The attempts that a member makes, and which follows which. Almost always it needs one.

Every attempt runs the same loop, on the problem that `variants.py` states for its stage.

- `WARM` is the stated problem, from the user's start or from the smoothed point.
- `COLD` is the stated problem, from the method's own start. It can come again at a larger scale,
  or with the right-hand sides moved to the point that a probe found.
- `PROBE` drops the costs, and seeks the point that is nearest to feasible. Its rows are elastic,
  and its inequality rows are widened within the allowance. `WIDE_PROBE` widens the bounds too.
- `RAY_PROBE` minimizes `c·x + ‖x‖² / 2` with every finite limit at the origin. The solution is a
  ray if there is one, and otherwise zero.
- `FACE` minimizes generic costs over the optimal face, which ends at a vertex.

An attempt ends at its solution, at a certificate, or when it stalls. All but `FACE` share
`max_iter`, and `FACE` comes at most five times.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._core.data import Data
from jaxipm._core.vectors import Sides
from jaxipm._types.pytree import Record, record
from jaxipm._xla.lanes import select

WARM, COLD, PROBE, WIDE_PROBE, RAY_PROBE, FACE, DONE = range(7)

# In allowances, which are normally `tol / 2`. The last attempt gets what these leave of `tol`.
WIDENING, ACCEPTED = 1.2, 1.6
# An unbounded problem must be this near to feasible, however loose the tolerance is.
STRICTEST = {"float64": 1e-7, "float32": 5e-6}


class Findings(NamedTuple):
    """What is known of each member when an attempt has ended.

    Attributes:
        solved: Whether some attempt has found a solution.
        may_hide_a_ray: Whether a QP's gain along a ray could pass for rounding at this one's point.
        may_hide_a_contradiction: Whether the iterates were feasible only for their large terms.
        off_vertex: Whether a vertex is wanted, and a descent may find it.
        exhausted: Whether the iterations are used up.
        infeasible: Whether a certificate shows that no point is within the allowance of feasible.
        inconsistent: Whether one shows only that no point is exactly feasible.
        improving: Whether a ray is known along which the objective falls for ever.
        feasible: Whether some iterate was strictly within the allowance.
        arrived: Whether this was a probe that found a point near enough to feasible.
        violation: The least violation of this attempt's iterates.
        reached: The sizes of its iterates where those are far above its scales, and else these.
    """

    solved: Array
    may_hide_a_ray: Array
    may_hide_a_contradiction: Array
    off_vertex: Array
    exhausted: Array
    infeasible: Array
    inconsistent: Array
    improving: Array
    feasible: Array
    arrived: Array
    violation: Array
    reached: Sides


@record
class Attempt(Record):
    """Each member's current attempt, and what it remembers of the earlier ones.

    Attributes:
        smoothed: Whether the stated problem's solution is the central point, and not the optimum.
        scales: Those of the latest attempt at the stated problem.
        reached: As in `Findings`, for the latest cold attempt.
        probed, ray_probed: Whether that probe has begun.
        strict: Whether a ray is known, so that a probe must be strict.
        distance: The violation at which a probe arrived, or `inf`.
        moved: That violation once the right-hand sides have been moved, and until then 0.
    """

    stage: Array
    smoothed: Array
    scales: Sides
    reached: Sides
    probed: Array
    ray_probed: Array
    strict: Array
    distance: Array
    moved: Array

    @classmethod
    def first(cls, stage: Array, smoothed: Array, scales: Sides) -> "Attempt":
        no, zero = jnp.zeros(1, bool), jnp.zeros(1, scales.primal.dtype)
        return cls(stage, smoothed, scales, scales, no, no, no, zero + jnp.inf, zero)

    @property
    def is_stated(self) -> Array:
        return self.stage <= COLD

    @property
    def seeks_feasibility(self) -> Array:
        return (self.stage == PROBE) | (self.stage == WIDE_PROBE)

    def allowance(self, data: Data) -> Array:
        """The violation that a certificate of infeasibility must rule out."""
        return jnp.where(self.strict, strict_allowance(data), data.settings.allowance)

    def accepted(self, data: Data) -> Array:
        """The violation at which a probe has arrived."""
        return jnp.where(self.strict, 2, ACCEPTED) * self.allowance(data)


def strict_allowance(data: Data) -> Array:
    return jnp.minimum(data.settings.allowance, STRICTEST[data.plan.precision])


def following(data: Data, last: Attempt, found: Findings) -> Attempt:
    """The next attempt of each member, by the first rule that applies."""
    reached = select(last.stage == COLD, found.reached, last.reached)
    grew = (reached.primal > last.scales.primal) | (reached.dual > last.scales.dual)
    distance = jnp.where(last.stage == PROBE, jnp.inf, last.distance)
    distance = jnp.where(found.arrived, found.violation, distance)
    movable = (distance < jnp.inf) & (last.moved == 0)
    goes_on = found.solved & last.smoothed & data.settings.straight_through
    rules = [
        (last.stage == DONE, DONE),
        # The status is proved.
        (found.infeasible | (found.improving & found.feasible), DONE),
        # `straight_through` goes on from the central point to the optimum.
        (goes_on, WARM),
        # An optimum inside a face goes on to a vertex, if one is wanted.
        (found.off_vertex, FACE),
        # An optimum counts only once rounding cannot have hidden a QP's ray, or a contradiction.
        (found.solved & found.may_hide_a_ray & ~last.ray_probed, RAY_PROBE),
        (found.solved & found.may_hide_a_contradiction & ~last.probed, PROBE),
        (found.solved | found.exhausted, DONE),
        # A ray proves nothing without a strictly feasible point, which a loose probe cannot give.
        (found.improving & (last.allowance(data) > strict_allowance(data)), PROBE),
        # A start that led nowhere is abandoned, unless it has shown what is wrong.
        ((last.stage == WARM) & ~(found.improving | found.inconsistent), COLD),
        # Feasibility is settled first. The costs can be in the way of a certificate, and at a
        # larger scale rounding could hide a contradiction.
        (~last.probed, PROBE),
        # Bounds may have been rounded too.
        ((last.stage == PROBE) & (distance == jnp.inf), WIDE_PROBE),
        # Data that is infeasible only by its rounding is moved until it is feasible.
        (found.inconsistent & movable, COLD),
        # Far limits or rounding can hide a ray.
        (~last.ray_probed, RAY_PROBE),
        # The solution was far larger than the data suggested, as when a prohibitive cost has to
        # be paid. If it was not, moving the data is the last resort.
        (grew | movable, COLD),
    ]
    stage = jnp.full_like(last.stage, DONE)
    for applies, case in reversed(rules):
        stage = jnp.where(applies, case, stage)

    moves = (stage == COLD) & movable & (found.inconsistent | ~grew)
    attempt = last.replace(
        stage=stage,
        scales=select((stage == COLD) & ~moves, reached, last.scales),
        reached=reached,
        probed=last.probed | (stage == PROBE),
        ray_probed=last.ray_probed | (stage == RAY_PROBE),
        strict=found.improving,
        distance=distance,
        moved=jnp.where(moves, jnp.maximum(distance, jnp.finfo(distance.dtype).tiny), last.moved),
    )
    if not data.settings.straight_through:
        return attempt
    return select(stage == WARM, Attempt.first(stage, jnp.zeros(1, bool), last.scales), attempt)
