"""The primal-dual potential-reduction method."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._core.vectors import Point
from jaxipm._xla.lanes import select
from jaxipm.methods._directions import (
    in_user_units,
    longest_steps,
    mean_product,
    newton_direction,
    norm,
    pairs,
)
from jaxipm.methods._feasible import FeasibleMethod, Move
from jaxipm.methods._parameters import gap_reduction, require_between

ALPHA = 0.4  # The fixed step's length in the local norm: about the best for the bound below.
LEAST_FALL = ALPHA * math.sqrt(3 / 4) - ALPHA**2 / (2 * (1 - ALPHA))
BISECTIONS = 20  # They find θ to six digits, and never come closer than that to the boundary.


def potential(form: Form, state: State, rho: Array) -> Array:
    """`ψ = (n + ρ) log s·z - Σ log(s z)`, with the gap in the user's units."""
    p, n, mu = state.point, pairs(form), mean_product(form, state)
    off_centre = -form.masked((p.s * p.z / mu).map(jnp.log)).sum()
    return rho * jnp.log(in_user_units(form, n * mu)) + n * jnp.log(n) + off_centre


@dataclasses.dataclass(frozen=True)
class PotentialReduction(FeasibleMethod):
    """Newton steps that each lower `ψ = (n + ρ) log s·z - Σ log(s z)` by at least 0.213.

    Its progress measure is `"potential"`, that `ψ`. The gap is at most `exp((ψ - n log n) / ρ)`.

    Args:
        rho: The weight `ρ` of the gap. The theorem needs at least `√n`, which is the default and
            replaces any smaller value. Larger ones take longer steps.
        line_search: Minimize `ψ` along each direction. Otherwise take the theorem's fixed step.

    Example:
        >>> method = jaxipm.methods.PotentialReduction(rho=10)
        >>> round(float(jaxipm.solve(jaxipm.LP([1.0, -1.0], ub=2.0), method=method).fun), 3)
        -2.0
    """

    rho: float | None = None
    line_search: bool = True

    def __post_init__(self) -> None:
        if self.rho is not None:
            require_between(self, "rho", 0, math.inf)
        if self.line_search not in (True, False):
            raise ValueError(f"line_search must be True or False, got {self.line_search!r}")

    def move(self, form: Form, state: State, mu: Array) -> Move:
        p, n, rho = state.point, pairs(form), self._rho(form)
        target = state.complementarity / (n + rho)
        d = newton_direction(form, state, target, removed=rho / (n + rho))
        if self.line_search:
            theta = _minimizer(form, p, d, n + rho)
        else:
            root = (p.s * p.z).map(jnp.sqrt)
            least = 1 / form.masked(1 / root).max()
            theta = ALPHA * least / norm(form, target / root - root)
        theta = jnp.where(form.pairs > 0, theta, 1)
        return Move(d, target, theta, theta)

    def progress(self, form: Form, state: State, mu: Array) -> dict[str, Array]:
        return {"potential": potential(form, state, self._rho(form))}

    def max_iter(self, pairs: int, tol: float) -> int:
        rho = max(self.rho or 0, math.sqrt(pairs))
        return math.ceil(rho * gap_reduction(pairs, tol) / LEAST_FALL)

    def _rho(self, form: Form) -> Array:
        return jnp.maximum(self.rho or 0, jnp.sqrt(pairs(form)))


def _minimizer(form: Form, p: Point, d: Point, weight: Array) -> Array:
    """Bisect on the sign of `ψ'`. Along a direction `ψ` has a single minimum."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        theta = (low + high) / 2
        s, z = p.s + theta * d.s, p.z + theta * d.z
        change = s * d.z + z * d.s
        slope = weight * change.sum() / (s * z).sum() - form.masked(change / (s * z)).sum()
        return select(slope < 0, (theta, high), (low, theta))

    room = jnp.minimum(*longest_steps(p, d))
    return lax.fori_loop(0, BISECTIONS, halve, (jnp.zeros_like(room), room))[0]
