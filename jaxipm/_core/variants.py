"""The problem that each stage of `attempts.py` solves, as data for the one loop."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxipm._core.attempts import ACCEPTED, FACE, RAY_PROBE, WARM, WIDE_PROBE, WIDENING, Attempt
from jaxipm._core.data import Data
from jaxipm._core.face import Face
from jaxipm._core.form import Form, Variant
from jaxipm._core.residuals import default_tolerance
from jaxipm._core.vectors import Pairs
from jaxipm._xla.lanes import kernel, select


def form_of(data: Data, attempt: Attempt, nearest: Array, face: Face | None) -> Form:
    """`nearest` is the point at which a probe arrived."""
    stage = attempt.stage
    scales, elasticity, smoothing, tol, costs, ray_probe = _numbers(data, attempt)
    b, h = _right_hand_sides(data, attempt, nearest, elasticity)
    variant = Variant(scales, data.c, b, h, costs, elasticity, ray_probe, None)
    if face is not None:
        descends = stage == FACE
        variant = variant.replace(c=select(descends, face.c, data.c), held=face.held & descends)
    form = Form.of(data, variant, tol)
    return form.replace(smoothing=smoothing, descends=stage == FACE, warm=stage == WARM)


@kernel
def _numbers(data: Data, attempt: Attempt) -> tuple[Any, ...]:
    """The scales, elasticity, smoothing and aim, if costs count, and if it seeks a ray."""
    probing, ray_probe = attempt.seeks_feasibility, attempt.stage == RAY_PROBE
    scales = select(probing | ray_probe, data.scales.sides, attempt.scales)
    elasticity, smoothing = jnp.where(probing, attempt.allowance(data), 0), data.settings.smoothing
    if smoothing is not None:
        smoothing /= scales.primal * scales.dual
        smoothing = jnp.where(attempt.smoothed & attempt.is_stated, smoothing, 0)
    return scales, elasticity, smoothing, _aim(data, attempt), ~probing, ray_probe


def _aim(data: Data, attempt: Attempt) -> Array:
    """The residual at which the attempt ends."""
    settings, dtype = data.settings, data.c.dtype
    left = jnp.maximum(settings.tol, 2 * settings.allowance) - attempt.moved
    tol = jnp.where(
        attempt.seeks_feasibility, (ACCEPTED - WIDENING) * attempt.allowance(data), left
    )
    tol = jnp.where(attempt.stage == RAY_PROBE, jnp.finfo(dtype).eps, tol)
    if settings.vertex:  # The usual tolerance would leave some pairs unclear.
        tol = jnp.where(attempt.stage == FACE, jnp.finfo(dtype).eps ** 0.75, tol)
    if dtype == "float32":  # It cannot aim beyond its default tolerance unasked.
        return jnp.minimum(jnp.maximum(settings.aim, default_tolerance(dtype)), tol)
    return jnp.minimum(settings.aim, tol)


def _right_hand_sides(
    data: Data, attempt: Attempt, nearest: Array, elasticity: Array
) -> tuple[Array, Pairs]:
    """`b` and `h`: widened for a probe, moved to fit `nearest`, or at the origin."""
    stage, m_eq = attempt.stage, len(data.b)
    is_row = data.plan.bounded.pairs(jnp.ones_like(data.on.rows), *[jnp.zeros_like(data.fixed)] * 2)
    widened = is_row | (stage == WIDE_PROBE)
    cone, unit = data.cone, data.cone.unit(data.h)
    inward = unit / cone.pooled(abs(unit) / data.sizes.slack)  # No row moves beyond its size.
    b, h = data.b, data.h + widened.where(WIDENING * elasticity * inward)

    Ax = data.A @ nearest
    slack = h - data.plan.bounded.pairs(Ax[m_eq:], -nearest, nearest)
    fitted = Ax[:m_eq], h + (cone.project(slack) - slack)
    b, h = select((attempt.moved > 0) & (stage != FACE), fitted, (b, h))

    width = jnp.finfo(b.dtype).eps ** 1.5 * data.scales.primal  # A box needs some.
    b, h = select(stage == RAY_PROBE, (0, width * unit), (b, h))
    return b, data.on.where(h)
