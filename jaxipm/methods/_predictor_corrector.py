"""Mehrotra's predictor-corrector method (1992), with Gondzio's centrality correctors (1996).

It runs on the homogeneous self-dual model, whose Newton system is in `_homogeneous.py`.

Mehrotra's corrector assumes that the whole affine step can be taken. Where little of it can, the
corrector is far too large, and the steps can go round in a cycle. So it has the safeguard of
Salahi, Peng and Terlaky (2005). Their proof is for LPs, whose `μ` is linear along a direction. A
QP's is a parabola, and our steps stop at its lowest point.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._core import starts
from jaxipm._core.form import Form
from jaxipm._core.method import Method, State
from jaxipm._core.vectors import Point, Sides
from jaxipm._xla.lanes import kernel, select
from jaxipm._xla.loops import while_any
from jaxipm._xla.reductions import add
from jaxipm.methods._homogeneous import Direction, Homogeneous, RightHandSide, Step

SHORT_AFFINE, SAFE_SIGMA = 0.1, 0.1  # Below the first affine length, σ is at least the second.
CORRECTORS_FROM = 150  # Below this order a factorization costs too little to be worth saving.
WIDEST_PRODUCT = 10.0  # The correctors bring s z to within this factor of its target.
LONG_ENOUGH = 0.9  # A step this long needs no corrector.


@dataclasses.dataclass(frozen=True)
class PredictorCorrector(Method):
    """The default method: it starts anywhere, and ends at an optimum or a certificate.

    Its progress measure is `"kappa"`, which falls to 0 at an optimum and diverges without one.

    Args:
        correctors: The most centrality correctors of Gondzio's per iteration. The default is 2
            if the factored matrix has at least 150 rows and there are no cones, and otherwise 0.

    Example:
        >>> method = jaxipm.methods.PredictorCorrector(correctors=2)
        >>> bool(jaxipm.solve(jaxipm.LP([1.0, -1.0], ub=2.0), method=method).success)
        True
    """

    correctors: int | None = None
    patience = 20
    quadratic = True
    _interior = True

    def __post_init__(self) -> None:
        count = self.correctors
        if count is not None and not (isinstance(count, int) and count >= 0):
            raise ValueError(f"correctors must be a nonnegative integer, got {count!r}")

    def init(self, form: Form, start: Point | None) -> State:
        point = starts.cold(form, 1.0 if form.smoothing is None else jnp.maximum(form.smoothing, 1))
        if start is not None:
            point = select(form.warm, starts.warm(form, start), point)
        state = State.at(form, point)
        kappa = jnp.where(form.pairs > 0, state.complementarity / form.pairs, 1)
        if form.smoothing is not None:
            kappa = jnp.where(form.smoothing > 0, form.smoothing, kappa)
        return state.replace(extra=(kappa, jnp.zeros_like(kappa)), progress={"kappa": kappa})

    def step(self, form: Form, state: State) -> State:
        # The state holds the residuals. Factor Newton's system there.
        system = Homogeneous(form, state)
        scaling, lam = system.scaling, system.lam

        # The affine direction aims at zero for the residuals, and at the goal for every product.
        pairs = -lam
        if form.smoothing is not None:
            pairs += system.goal * scaling.inverse
        affine = system.solve(RightHandSide(eta=1.0, pairs=pairs, kappa=-1.0))
        predicted = system.step_along(affine)

        # The combined direction aims at σ μ, less the second-order terms Δs Δz and Δτ Δκ.
        target, eta, weight, kappa = _centring(system, affine.t, predicted)
        second_order = weight * scaling.correction(predicted.s, predicted.z)
        pairs = form.masked(target * scaling.inverse - lam - second_order)
        rhs = RightHandSide(eta, pairs, kappa)
        combined = system.solve(rhs, balanced=form.objective.P is None, guessed=True)

        # Centrality correctors.
        corrected = _corrected(system, combined, target, self._correctors(form))
        direction, failed = system.refine(corrected)

        # Step lengths. The published model has one. Two are faster, but both sides must keep one τ
        # while a certificate emerges (κ > τ), and where x enters the dual equations. In a curved
        # cone `s` and `z` turn together, so one of them must not run ahead.
        step = system.step_along(direction)
        common = jnp.minimum(step.lengths.primal, step.lengths.dual)
        if form.objective.P is not None:
            common = jnp.minimum(common, system.length_of_least_mu(direction, step))
        tied = (state.diverging & (system.kappa > 1)) | (form.objective.ridge > 0)
        lengths = select(tied | form.plan.polish, Sides(common, common), step.lengths)
        return system.moved(direction, step, lengths, failed)

    def _stalling(self, form: Form) -> tuple[Array | float, Array | float]:
        """This method normally gains digits, so an error that does not halve is crawling.

        Yet where the multipliers are huge, no error falls until the iterates have grown to them.
        `patience` leaves time for that.
        """
        return super()._stalling(form)[0], 0.5

    def _correctors(self, form: Form) -> int:
        if self.correctors is not None:
            return self.correctors
        return form.cone.caution.correctors if form.plan.layout.kkt.order >= CORRECTORS_FROM else 0


@kernel
def _centring(system: Homogeneous, t: Array, predicted: Step) -> tuple[Array, Array, Array, Array]:
    """`σ μ`, `η`, the weight of the second-order terms, and `q.kappa`, from the affine step."""
    # Mehrotra's σ is (μ_affine / μ)³, and here a step of length α leaves (1 - α) μ. The shorter of
    # the two lengths counts twice, and a cone may ask for a lower power.
    left = 1 - predicted.lengths
    most, least = jnp.maximum(left.primal, left.dual), jnp.minimum(left.primal, left.dual)
    sigma = most**2 * least ** (system.form.cone.caution.power - 2)

    # The safeguard. After a short affine step, centre more and trust its second order less.
    short = 1 - most < SHORT_AFFINE
    sigma = jnp.where(short, jnp.maximum(sigma, SAFE_SIGMA), sigma)
    weight = jnp.where(short, 1 - most, 1)
    target = jnp.maximum(sigma * system.mu, system.goal)
    kappa = target / system.kappa - 1 - weight * t * predicted.kappa
    return target, jnp.where(system.centring, 1, 1 - sigma), weight, kappa


class _Search(NamedTuple):
    """The best direction so far, its step lengths, and how many more correctors each may have."""

    direction: Direction
    lengths: Sides
    left: Array


def _into_box(product: Array, target: Array) -> Array:
    """The change to the nearest value in a box around `target`, down by at most its upper end."""
    low, high = target / WIDEST_PRODUCT, target * WIDEST_PRODUCT
    return jnp.maximum(jnp.clip(product, low, high) - product, -high)


def _corrected(system: Homogeneous, direction: Direction, target: Array, most: int) -> Direction:
    """Aim for a longer step, and correct the products that would then stray, while that pays.

    A corrector has `η = 0`, and moves each trial product into a box around the target.
    """

    def search(direction: Direction, left: Array | int) -> _Search:
        lengths = system.step_along(direction).lengths
        short = jnp.minimum(lengths.primal, lengths.dual) < LONG_ENOUGH
        return _Search(direction, lengths, jnp.where(short, left, 0).astype(target.dtype))

    def correct(last: _Search) -> _Search:
        old, step = last.direction, system.step_along(last.direction)
        trial = (1.5 * last.lengths + 0.1).map(jnp.minimum, 1)
        s, z = (system.lam + a for a in (trial.primal * step.s, trial.dual * step.z))
        W, sums = system.scaling, functools.partial(system.form.cone.pooled, reducer=add)
        products = sums(W.inner(s, z)) / sums(W.inner(W.lam, W.inverse))
        pairs = system.form.masked(products.map(_into_box, target) * W.inverse)
        kappa = system.kappa * (1 + trial.primal * old.t) * (1 + trial.dual * step.kappa)
        rhs = RightHandSide(0.0, pairs, _into_box(kappa, target) / system.kappa)
        new = search(jax.tree.map(jnp.add, old, system.solve(rhs, balanced=False)), last.left - 1)
        gain = (new.lengths.primal + new.lengths.dual) / (last.lengths.primal + last.lengths.dual)
        return select((last.left > 0) & (gain > 1.01), new, last._replace(left=0 * last.left))

    if not most:
        return direction
    first = search(direction, most)
    return while_any(lambda s: s.left > 0, correct, first, system.form.lanes, most).direction
