"""The central path, and the analytic centre where it begins."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxipm import stepping
from jaxipm._derivatives.products import columns
from jaxipm._inputs import is_traced, prepare
from jaxipm._problem import LP
from jaxipm._solution import Solution, Status
from jaxipm._solve import solve


def central_path(lp: LP, mus: ArrayLike, *, tol: float | None = None) -> Solution:
    """The points where every slack times its dual is `μ`, differentiable by `lp` and by `mus`.

    Args:
        lp: The problem.
        mus: Shape `(k,)`, in the objective's units. A 0 gives the optimum.
        tol: As in `solve`.

    Returns:
        A `Solution` with a leading axis of length `k`, whose `x` has shape `(k, n)`.

    Example:
        >>> jaxipm.central_path(jaxipm.LP([2.0]), [1.0, 0.1]).x.round(6).tolist()
        [[0.5], [0.05]]
    """
    mus = jnp.asarray(mus) if is_traced(mus) else np.asarray(mus, float)
    if mus.ndim != 1:
        raise ValueError(f"mus has shape {mus.shape}, but must be a vector")
    if not is_traced(mus) and not ((mus >= 0) & (mus < np.inf)).all():
        raise ValueError(f"mus must be finite and nonnegative, got {mus}")
    return jax.vmap(lambda mu: solve(lp, smoothing=mu, tol=tol))(mus)


def analytic_center(lp: LP, *, tol: float | None = None) -> Solution:
    """The feasible point that maximizes the sum of the slacks' logarithms, differentiable by `lp`.

    It is where the central path ends as `μ` grows, whatever the costs. Inequalities that hold
    with equality all over the feasible set count as equalities.

    Args:
        lp: The problem.
        tol: As in `solve`.

    Returns:
        A `Solution` with the centre as `x`, the objective there as `fun`, and duals whose product
        with each slack is 1. An unbounded set has no centre, and gets `NUMERICAL_ERROR`.

    Example:
        >>> triangle = jaxipm.LP([1.0, 0.0], A_ub=[[1.0, 1.0]], b_ub=[3.0])
        >>> jaxipm.analytic_center(triangle).x.round(6).tolist()
        [1.0, 1.0]
    """
    full, _ = prepare(lp)
    # Without costs any μ gives the centre. This one is 1 once the data is scaled.
    mu = lax.stop_gradient(stepping.prepare(lp).scales.primal[0])
    centre = solve(lp.replace(c=np.zeros(full.c.shape, full.c.dtype)), smoothing=mu, tol=tol)

    # An unbounded set lets x run off until the duals pass for zero. Each slack that does so
    # leaves μ in x times the dual residual.
    y = jnp.concatenate([centre.y_eq, centre.y_ub])
    residual = columns(full, y) + centre.z_lb + centre.z_ub
    escaped = centre.success & (jnp.abs(jnp.sum(centre.x * residual)) > mu / 2)
    return dataclasses.replace(
        centre,
        fun=centre.fun + jnp.sum(full.c * centre.x),
        status=jnp.where(escaped, Status.NUMERICAL_ERROR.value, centre.status),
        **{name: getattr(centre, name) / mu for name in ("y_ub", "y_eq", "z_lb", "z_ub")},
    )
