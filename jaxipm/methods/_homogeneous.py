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

where `η` and `q` are the right-hand side. In general `Δs/s` and `Δz/z` are the changes in the
cone's scaling. We depart from the published way of solving it twice.

Points can be rescaled at will, so each iterate is kept at `τ = 1`, where the loop can read it as a
point of the problem itself. And we write `Δ = t p + d`, with `t = Δτ` and `p` the point. Equations
1 to 3 and 5 then make `d` the direction of `Newton` for the residual `(η + t) r` and for
`q.pairs - 2 t`. So `d = d₀ + t u`, where `u` belongs to `r` and `-2`, and 4 and 6 give

    (7)  t = (r·d₀ + e) / (κ + s·z - r·u),    e = Σ s z q.pairs + κ q.kappa + η (s·z + κ),

where `r·d = r.dual·dx - r.equal·dy - r.slack·dz`. The textbook's pivot is a sum of large terms in
`c`, `b` and `h` that cancel near the optimum. This one has only the residuals, and keeps its
digits. `Newton` also regularizes `d`, so 1, 2 and 4 hold only up to terms that vanish with `d`.

A quadratic objective adds `P x` to the first equation of the model and `xᵀP x / τ` to the last
(Andersen and Ye, 1999; Goulart and Chen, 2024). Both scale with the point, so `Δ = t p + d` and
equation 7 hold as they stand, with `P` in `r.dual` and in the matrix of `Newton`. At the
origin that last term has no slope, so the model would look unbounded. The first step so holds `τ`.

Without an optimum, `τ` vanishes. Then `t` nears `-η`, `d` nears `η` times the point's large
entries, and a certificate needs all digits of the rest. So such a member takes those as a guess,
with `t₀ = -η`, and solves only for what they miss: `d₀` is then for `t = t₀`, and
`d = d₀ + (t - t₀) u`.

A member that seeks the central path at some `μ` has `Δτ = Δκ = 0`. What remains is the Newton
system of the problem itself. Its steps are short while the solution is far larger than the iterate,
so a short one is followed by a step of the whole model.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._core import starts
from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.newton import Newton
from jaxipm._core.residuals import beyond
from jaxipm._core.vectors import Pairs, Point, Residual, Sides
from jaxipm._kkt.system import Pair
from jaxipm._xla.lanes import kernel
from jaxipm._xla.reductions import Total, reduced

# The primal and dual regularization of `Newton`, as fractions of μ. They bound the system's
# condition, so fewer digits need larger ones. Larger still, they slow a diverging iterate down.
REGULARIZATION = {"float64": (1e-3, 1e-5), "float32": (1e-1, 5e-3)}
# The primal one stops falling here, in the objective's unit. Otherwise the weights of the large
# variables would drown those of the small ones, which have to remove the last of the residual.
LEAST_FLOOR = {"float64": 1e-9, "float32": 2e-4}
# The floor rises by the first factor where refinement fails, up to 1, and else sinks by the second.
# For a variable near 0 it moves by their squares. Otherwise its weight would drown those of the
# variables near a bound, which are tiny, and a row with both kinds would lose the latter.
# A faster rise overshoots, until `x` is held fast and the multipliers run off.
RISE, SINK = 10.0, 2.0
# Both would spoil a certificate's last digits, so beyond this κ they fall, at most by this factor.
# One side drifts while the other diverges, and its proximal term leaves that drift in the residual.
FADE_FROM, MOST_FADED = 1e4, 1e-8
# On the central path μ does not vanish, so both are this fraction, or they would slow the end.
CENTRAL = {"float64": 1e-7, "float32": 1e-3}
CRAWLING = 0.1  # After a step this short, the next one toward the central path lets `τ` move.
FEASIBLE_ENOUGH = 0.5  # As a fraction of the tolerance.


class RightHandSide(NamedTuple):
    """`η`, `q.pairs` and `q.kappa`."""

    eta: Array | float
    pairs: Pairs
    kappa: Array | float


class Direction(NamedTuple):
    """`Δ = t p + d`, which solves Newton's system for `rhs`. `d` is as `Newton.solve` gives it."""

    rhs: RightHandSide
    d: Pair
    t: Array


class Step(NamedTuple):
    """`Δs/s`, `Δz/z` and `Δκ/κ` of a direction, and the longest safe lengths of a step along it."""

    s: Pairs
    z: Pairs
    kappa: Array
    lengths: Sides


class Homogeneous:
    """Newton's system, factored at a state whose `extra` is `κ` and the regularization's floor.

    Attributes:
        goal: The `μ` at which each member stops.
        centring: Whether this step goes there.
        held: Whether it has `Δτ = 0`.
    """

    def __init__(self, form: Form, state: State) -> None:
        self.form, (self.kappa, floor) = form, state.extra
        self.goal = jnp.zeros(1, floor.dtype) if form.smoothing is None else form.smoothing
        crawling = (state.step_primal > 0) & (state.step_primal < CRAWLING)
        self.centring = (self.goal > 0) & ~crawling
        self.held = self.centring | ((state.step_primal == 0) & (form.objective.P is not None))
        if form.smoothing is not None:
            # Without a strict interior, removing the last of a residual would drive the other side
            # to infinity. Stopping short finds the central point of a problem within the tolerance.
            enough = jnp.where(self.centring, FEASIBLE_ENOUGH * form.tol, 0)
            state = state.replace(residual=beyond(form, state, enough))
        self.state = state

        self.mu, self.floor, primal, dual, least = self._regularization(floor)
        self.newton = Newton(form, state.point, primal, dual, least, self._fade())
        self.scaling, self.r = self.newton.scaling, self.newton.mixed(state.residual)
        self.lam = form.on.where(self.scaling.lam)

        self.u = self.newton.solve(self.r, -2 * self.lam)
        u = self.newton.direction(self.u, self.r, -2 * self.lam)
        # Only rounding can make `s·z - r·u` negative.
        self.pivot = self.kappa + jnp.maximum(state.complementarity - self.r.dot(u), 0)

    def _fade(self) -> Array:
        return jnp.clip(FADE_FROM / self.kappa, MOST_FADED, 1)

    @kernel
    def _regularization(self, floor: Array) -> tuple[Array, ...]:
        """`μ`, the floor within its limits, and the arguments of `Newton`."""
        form, dtype = self.form, floor.dtype.name
        mu = jnp.maximum((self.state.complementarity + self.kappa) / (form.pairs + 1), self.goal)
        fade = self._fade()
        primal, dual = (
            mu * jnp.where(self.centring, CENTRAL[dtype], fade * fraction)
            for fraction in REGULARIZATION[dtype]
        )
        floor = jnp.clip(floor, LEAST_FLOOR[dtype], 1)
        return mu, floor, primal + floor * form.value_floor, dual, LEAST_FLOOR[dtype] / floor

    def _of_d(self, rhs: RightHandSide, t: Array) -> tuple[Residual, Pairs]:
        """The right-hand side for which `Newton` gives the `d` that goes with this `t`."""
        return (rhs.eta + t) * self.r, rhs.pairs - 2 * t * self.lam

    def solve(self, rhs: RightHandSide, balanced: bool = True, guessed: bool = False) -> Direction:
        """Equation 7. `e` is 0 for the `balanced` directions: the affine, and an LP's combined one.

        The latter's second-order terms drop out, since the affine `Δs·Δz + Δτ Δκ` is then 0. Only
        the direction that is taken needs all its digits, and so is `guessed` where `τ` vanishes.
        """
        eta, pairs, kappa = rhs
        if guessed:
            vanishing = (self.kappa > FADE_FROM) & self.state.diverging & ~self.centring
            t0 = jnp.where(vanishing & self.form.live, -eta, 0)
            r, q = self._of_d(rhs, t0)
            d = self.newton.solve_from_point(r, q, -t0, self.mu)
        else:
            t0, r, q = jnp.zeros_like(self.mu), eta * self.r, pairs
            d = self.newton.solve(r, q)
        products = self.r.products(self.newton.direction(d, r, q))
        if balanced:
            (numerator,) = reduced(products)
        else:
            (numerator,) = reduced(Total(products.parts, self.scaling.inner(self.lam, pairs)))
            numerator += self.kappa * kappa + eta * (self.state.complementarity + self.kappa)
        numerator -= t0 * (self.state.complementarity + self.kappa)
        more = jnp.where(self.held, 0, numerator) / self.pivot
        return Direction(rhs, (d[0] + more * self.u[0], d[1] + more * self.u[1]), t0 + more)

    def refine(self, v: Direction) -> tuple[Direction, Array]:
        """The same direction with the errors of the linear solves removed, and where that failed.

        Where equalities nearly contradict each other, the correction is huge, and in proportion to
        `η + t`. It then belongs in `u`, and so in the pivot, which changes `t`.
        """
        removed = v.rhs.eta + v.t

        def update(old: tuple[Pair, Array], correction: Pair) -> tuple[Pair, Array]:
            zero = self.r.map(jnp.zeros_like)
            added = -self.r.dot(self.newton.direction(correction, zero, zero.slack)) / removed
            kept = jnp.where((added > 0) & ~self.held, self.pivot / (self.pivot + added), 1)
            more = (kept - 1) * removed
            dx, dy = (
                d + kept * c + more * u for d, c, u in zip(old[0], correction, self.u, strict=True)
            )
            return (dx, dy), old[1] + more

        r, q = self._of_d(v.rhs, v.t)
        (d, t), failed = self.newton.refine(update, (v.d, v.t), v.d, r, q, self.state)
        return Direction(v.rhs, d, t), failed

    def step_along(self, v: Direction) -> Step:
        """The ratio test. No step exceeds 1."""
        of_d = self.newton.scaled_ds(v.d, *self._of_d(v.rhs, v.t))
        ds = self.form.masked(of_d + v.t * self.lam)
        dz = v.rhs.pairs - ds  # Equation 5.
        kappa = jnp.where(self.centring, 0, v.rhs.kappa - v.t)  # Equation 6.
        of_pair = Sides(-v.t, -jnp.minimum(kappa, v.t))
        inverse = self.scaling.inverse_steps(ds, dz).map(jnp.maximum, of_pair)
        short, full, *_ = self.form.cone.caution
        fraction = short + (full - short) / inverse.map(jnp.maximum, 1)
        return Step(ds, dz, kappa, fraction / inverse.map(jnp.maximum, fraction))

    def length_of_least_mu(self, v: Direction, step: Step) -> Array:
        """Where `μ` would begin to rise again, or `inf`. By equations 5 and 6, `q` is its slope."""
        terms = self.scaling.inner(self.lam, v.rhs.pairs), self.scaling.inner(step.s, step.z)
        slope, curvature = reduced(*map(Total, terms))
        slope += self.kappa * v.rhs.kappa
        curvature += self.kappa * v.t * step.kappa
        turns = (slope < 0) & (curvature > 0) & ~self.centring
        return jnp.where(turns, -slope / (2 * curvature), jnp.inf)

    @kernel
    def _after(self, t: Array, step: Step, lengths: Sides, failed: Array) -> tuple[Any, ...]:
        """The lengths, the same over each side's new `τ`, and the new `κ` and floor."""
        tau = 1 + lengths * t
        kappa = self.kappa * (1 + lengths.dual * step.kappa) / tau.dual
        return lengths, lengths / tau, kappa, self.floor * jnp.where(failed, RISE, 1 / SINK)

    def moved(self, v: Direction, step: Step, lengths: Sides, failed: Array) -> State:
        """The state after steps of these lengths, with each side divided by its own new `τ`."""
        lengths, scaled, kappa, floor = self._after(v.t, step, lengths, failed)
        d = self.newton.expand(v.d, step.s - v.t * self.lam, self._of_d(v.rhs, v.t)[1])
        point = self.state.point.moved(self.newton.unmixed(d), scaled.primal, scaled.dual)
        if self.form.smoothing is not None:
            point = Point(point.x, point.y, *starts.lifted(self.form, point, self.goal))
        state = State.at(self.form, point, lengths.primal, lengths.dual)
        return state.replace(progress={"kappa": kappa}, extra=(kappa, floor))
