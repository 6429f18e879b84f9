"""The homogeneous self-dual model, and its Newton system.

The model (Ye, Todd and Mizuno, 1994, as simplified by Xu, Hung and Ye, 1996) multiplies `c`, `b`
and `h` by a variable `τ >= 0`, and pairs it with the slack `κ >= 0` of the objectives:

    c τ + Eᵀy + Gᵀz = 0,    E x = b τ,    G x + s = h τ,    c·x + b·y + h·z + κ = 0.

A solution has `s z = 0` and `τ κ = 0`. If `τ > 0`, dividing by it gives an optimum. If `κ > 0`, it
is a certificate. Let `r.dual`, `r.equal` and `r.slack` be the errors of the first three, left side
less right, and `μ` the mean of the products `s z` and `τ κ`. Newton's system for `Δ` is

    (1)  c Δτ + EᵀΔy + GᵀΔz     = -η r.dual
    (2)  E Δx - b Δτ            = -η r.equal
    (3)  G Δx + Δs - h Δτ       = -η r.slack
    (4)  c·Δx + b·Δy + h·Δz + Δκ = -η (c·x + b·y + h·z + κ)
    (5)  Δs/s + Δz/z            = q.pairs
    (6)  Δτ/τ + Δκ/κ            = q.kappa

where `η` and `q` are the right-hand side. We depart from the published way of solving it twice.

Points can be rescaled at will, so each iterate is kept at `τ = 1`, where the loop can read it as a
point of the problem itself. And we write `Δ = t p + d`, with `t = Δτ` and `p` the point. Equations
1 to 3 and 5 then make `d` the direction of `Newton` for the residual `(η + t) r` and the change
`s z (q.pairs - 2 t)`. So `d = d₀ + t u`, where `u` belongs to `r` and `-2 s z`, and 4 and 6 give

    (7)  t = (r·d₀ + e) / (κ + s·z - r·u),    e = Σ s z q.pairs + κ q.kappa + η (s·z + κ),

where `r·d = r.dual·dx - r.equal·dy - r.slack·dz`. The textbook's pivot is a sum of large terms in
`c`, `b` and `h` that cancel near the optimum. This one has only the residuals, and keeps its
digits. `Newton` also regularizes `d`, so 1, 2 and 4 hold only up to terms that vanish with `d`.

A quadratic objective adds `P x` to the first equation of the model and `xᵀP x / τ` to the last
(Andersen and Ye, 1999; Goulart and Chen, 2024). Both scale with the point, so `Δ = t p + d` and
equation 7 hold as they stand, with `P` in `r.dual` and in the matrix of `Newton`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.newton import Newton
from jaxipm._core.vectors import Pairs, Point, ratio_test

TO_BOUNDARY = 0.9995  # The fraction of the way to the boundary that a step takes.
# The primal and dual regularization of `Newton`, as fractions of μ. They bound the system's
# condition, so fewer digits need larger ones. Larger still, they slow a diverging iterate down.
REGULARIZATION = {"float64": (1e-3, 1e-5), "float32": (1e-1, 5e-3)}
# The primal one stops falling here, in the objective's unit. Otherwise the weights of the large
# variables would drown those of the small ones, which have to remove the last of the residual.
LEAST_FLOOR = {"float64": 1e-9, "float32": 2e-4}
# The floor rises by the first factor where refinement fails, up to 1, and else sinks by the second.
# For a variable near 0 it moves by their squares. Otherwise its weight would drown those of the
# variables near a bound, which are tiny, and a row with both kinds would lose the latter.
RISE, SINK = 50.0, 5.0
# Both would spoil a certificate's last digits, so beyond this κ they fall, at most by this factor.
FADE_FROM, MOST_FADED = 1e4, 1e-2


class RightHandSide(NamedTuple):
    """`η`, `q.pairs` and `q.kappa`."""

    eta: Array | float
    pairs: Pairs
    kappa: Array | float


class Direction(NamedTuple):
    """`Δ = t p + d`, which solves Newton's system for `rhs`."""

    rhs: RightHandSide
    d: Point
    t: Array


class Step(NamedTuple):
    """`Δs/s`, `Δz/z` and `Δκ/κ` of a direction, and the longest safe lengths of a step along it."""

    s: Pairs
    z: Pairs
    kappa: Array
    primal: Array
    dual: Array


class Homogeneous:
    """Newton's system, factored at a state whose `extra` is `κ` and the regularization's floor."""

    def __init__(self, form: Form, state: State) -> None:
        self.form = form
        self.state = state
        self.kappa, floor = state.extra
        self.sz = state.point.s * state.point.z
        self.mu = (state.gap + self.kappa) / (form.pairs + 1)

        dtype = self.mu.dtype.name
        faded = self.mu * jnp.clip(FADE_FROM / self.kappa, MOST_FADED, 1)
        primal, dual = (fraction * faded for fraction in REGULARIZATION[dtype])
        self.floor = jnp.clip(floor, LEAST_FLOOR[dtype], 1)
        primal += self.floor * form.unit
        self.newton = Newton(form, state.point, primal, dual, LEAST_FLOOR[dtype] / self.floor)
        self.over_sz = self.newton.over_sz
        self.u = self.newton.direction(state.residual, -2 * self.sz)
        # Only rounding can make `s·z - r·u` negative.
        self.pivot = self.kappa + jnp.maximum(state.gap - state.residual.dot(self.u), 0)

    def solve(self, rhs: RightHandSide, e: Array | float = 0.0) -> Direction:
        """Equation 7. `e` is 0 for the affine direction, and for an LP's combined one too.

        The latter's second-order terms drop out, since the affine `Δs·Δz + Δτ Δκ` is then 0.
        """
        r = self.state.residual
        d0 = self.newton.direction(rhs.eta * r, self.sz * rhs.pairs)
        t = (r.dot(d0) + e) / self.pivot
        return Direction(rhs, d0 + t * self.u, t)

    def excess(self, rhs: RightHandSide) -> Array:
        """The `e` of equation 7."""
        change = (self.sz * rhs.pairs).sum() + self.kappa * rhs.kappa
        return change + rhs.eta * (self.state.gap + self.kappa)

    def refine(self, v: Direction) -> tuple[Direction, Array]:
        """The same direction with the errors of the linear solves removed, and where that failed.

        Where equalities nearly contradict each other, the correction is huge, and in proportion to
        `η + t`. It then belongs in `u`, and so in the pivot, which changes `t`.
        """
        r, removed = self.state.residual, v.rhs.eta + v.t

        def update(old: tuple[Point, Array], correction: Point) -> tuple[Point, Array]:
            added_to_pivot = -r.dot(correction) / removed
            kept = jnp.where(added_to_pivot > 0, self.pivot / (self.pivot + added_to_pivot), 1)
            change_of_t = (kept - 1) * removed
            return old[0] + kept * correction + change_of_t * self.u, old[1] + change_of_t

        (d, t), failed = self.newton.refine_with(update, (v.d, v.t), v.d, removed * r, self.state)
        return Direction(v.rhs, d, t), failed

    def step_along(self, v: Direction) -> Step:
        """The ratio test. No step exceeds 1."""
        s = self.form.masked(v.d.s * self.newton.over_s + v.t)
        z = v.rhs.pairs - s  # Equation 5.
        kappa = v.rhs.kappa - v.t  # Equation 6.
        primal = jnp.minimum(TO_BOUNDARY * ratio_test(s, v.t), 1)
        dual = jnp.minimum(TO_BOUNDARY * ratio_test(z, jnp.minimum(kappa, v.t)), 1)
        return Step(s, z, kappa, primal, dual)

    def moved(self, v: Direction, step: Step, primal: Array, dual: Array, failed: Array) -> State:
        """The state after steps of these lengths, with each side divided by its own new `τ`."""
        p = self.state.point
        d = Point(v.d.x, v.d.y, p.s * (step.s - v.t), p.z * (step.z - v.t))
        tau_primal, tau_dual = 1 + primal * v.t, 1 + dual * v.t
        point = p.moved(d, primal / tau_primal, dual / tau_dual)
        kappa = self.kappa * (1 + dual * step.kappa) / tau_dual
        extra = kappa, self.floor * jnp.where(failed, RISE, 1 / SINK)
        return State.at(self.form, point, primal, dual, progress={"kappa": kappa}, extra=extra)
