"""Mehrotra's predictor-corrector method on the homogeneous self-dual model."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._core import starts
from jaxipm._core.form import Form
from jaxipm._core.method import Method, State
from jaxipm._core.newton import Newton
from jaxipm._core.vectors import Pairs, Point
from jaxipm._linalg.lanes import select

TO_BOUNDARY = 0.9995  # The share of the way to the boundary that a step takes.
HOLD_PRIMAL, HOLD_DUAL = 1e-3, 1e-5  # Proximal weights, as shares of μ: see `Newton`.
CORRECTORS_FROM = 150  # Below this size a factorization costs too little to be worth saving.
WIDEST_PRODUCT = 10.0  # Gondzio's correctors pull s z to within this factor of the target.
LONG_ENOUGH = 0.9  # A step this long needs no corrector.


class _Step(NamedTuple):
    """A direction of the homogeneous model, and how far it can go.

    It moves `τ` by `t` and the point by `t * point + d`. The changes of `s`, `z` and `κ` are
    relative to their values.
    """

    d: Point
    t: Array
    s: Pairs
    z: Pairs
    kappa: Array
    primal: Array
    dual: Array


@dataclasses.dataclass(frozen=True)
class PredictorCorrector(Method):
    """The default method: it starts anywhere, and ends at an optimum or a certificate.

    The homogeneous model multiplies `c`, `b` and `h` by `τ`, and pairs `τ` with `κ`, the amount
    by which the dual objective exceeds the primal. Each iterate is rescaled to `τ = 1`.

    Args:
        correctors: The most centrality correctors of Gondzio's per iteration. The default is 2
            where factorizations dominate the cost, and otherwise 0.

    Example:
        >>> method = jaxipm.methods.PredictorCorrector(correctors=2)
        >>> bool(jaxipm.solve(jaxipm.LP([1.0, -1.0], ub=2.0), method=method).success)
        True
    """

    correctors: int | None = None
    patience = 12

    def __post_init__(self) -> None:
        if self.correctors is not None and not (isinstance(self.correctors, int) and self.correctors >= 0):
            raise ValueError(f"correctors must be a nonnegative integer, got {self.correctors!r}")

    def init(self, form: Form, start: Point | None) -> State:
        state = State.at(form, starts.cold(form) if start is None else starts.warm(form, start))
        kappa = jnp.where(form.pairs > 0, state.gap / form.pairs, 1)
        return state.replace(extra=kappa, progress={"kappa": kappa})

    def step(self, form: Form, state: State) -> State:
        point, r, kappa = state.point, state.residual, state.extra
        sz, gap = point.s * point.z, state.gap + kappa
        mu = gap / (form.pairs + 1)
        newton = Newton(form, point, HOLD_PRIMAL * mu, HOLD_DUAL * mu)

        # What a unit change of τ adds to a direction, and its pivot in the equation for the gap.
        # The two expressions agree in exact arithmetic; rounding can only make one too small.
        u = newton.direction(r, -2 * sz)
        moved = (point.z + u.z) * point.s
        pivot = kappa + jnp.maximum((moved * moved * newton.inverse).sum(), state.gap - r.dot(u))

        def direction(eta: Array | float, k: Pairs, k_kappa: Array) -> tuple[Point, Array]:
            """Shrink the residuals by the share `eta`, and change `s z` by `k`."""
            d = newton.direction(eta * r, k)
            t = (r.dot(d) + eta * gap + k.sum() + k_kappa) / pivot
            return d + t * u, t

        def measure(d: Point, t: Array, k_kappa: Array) -> _Step:
            s, z, dk = d.s * newton.over_s + t, d.z * newton.over_z + t, k_kappa / kappa - t
            primal = 1 / jnp.maximum((-s).max(), jnp.maximum(-t, TO_BOUNDARY))
            dual = 1 / jnp.maximum((-z).max(), jnp.maximum(jnp.maximum(-t, -dk), TO_BOUNDARY))
            return _Step(d, t, s, z, dk, TO_BOUNDARY * primal, TO_BOUNDARY * dual)

        def products(step: _Step, primal: Array, dual: Array) -> tuple[Pairs, Array]:
            return sz * (1 + primal * step.s) * (1 + dual * step.z), kappa * (1 + primal * step.t) * (1 + dual * step.kappa)

        # Predict with the affine direction: the better it does, the less centring is needed.
        affine = measure(*direction(1.0, -sz, -kappa), -kappa)
        pairs, last = products(affine, affine.primal, affine.dual)
        sigma = jnp.minimum((pairs.sum() + last) / gap, 1) ** 3
        target, eta = sigma * mu, 1 - sigma

        # Correct toward the target, and for the second-order term that the prediction left out.
        k = form.masked(target - sz * (1 + affine.s * affine.z))
        k_kappa = target - kappa * (1 + affine.t * affine.kappa)
        d, t = direction(eta, k, k_kappa)

        def centre(carry: tuple[Array, Point, Array, Array, Array]) -> tuple[Array, Point, Array, Array, Array]:
            """Gondzio: aim for a longer step, and pull in the products that would then stray."""
            count, d, t, k_kappa, wanted = carry
            step = measure(d, t, k_kappa)
            pairs, last = products(step, *(jnp.minimum(1.5 * a + 0.1, 1) for a in (step.primal, step.dual)))

            def pull(product: Array, target: Array) -> Array:
                low, high = target / WIDEST_PRODUCT, target * WIDEST_PRODUCT
                return jnp.maximum(jnp.clip(product, low, high) - product, -high)

            extra, extra_t = direction(0.0, form.masked(pairs.map(pull, target)), pull(last, target))
            new = d + extra, t + extra_t, k_kappa + pull(last, target)
            trial = measure(*new)
            wanted &= trial.primal + trial.dual > 1.01 * (step.primal + step.dual)
            short = jnp.minimum(trial.primal, trial.dual) < LONG_ENOUGH
            return count + 1, *select(wanted, new, (d, t, k_kappa)), wanted & short

        size = form.A.shape[form.plan.layout.by_columns]
        correctors = 2 * (size >= CORRECTORS_FROM) if self.correctors is None else self.correctors
        if correctors:
            step = measure(d, t, k_kappa)
            short = jnp.minimum(step.primal, step.dual) < LONG_ENOUGH
            _, d, t, k_kappa, _ = lax.while_loop(
                lambda carry: (carry[0] < correctors) & carry[-1].any(), centre, (jnp.int32(0), d, t, k_kappa, short)
            )

        step = measure(newton.refine(d, (eta + t) * r, state), t, k_kappa)

        # Unequal steps are faster, but a certificate emerges only if both sides keep one τ.
        diverging = r.dot(point) + state.gap < 0
        common = jnp.minimum(step.primal, step.dual)
        primal, dual = select(diverging, (common, common), (step.primal, step.dual))
        point = point.moved(step.d, primal / (1 + primal * t), dual / (1 + dual * t))
        kappa *= (1 + dual * step.kappa) / (1 + dual * t)
        return State.at(form, point, primal, dual, progress={"kappa": kappa}, extra=kappa)
