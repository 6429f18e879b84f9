"""The linear system behind every direction and every derivative:

    [ D   Aᵀ ] [dx]   [f]
    [ A  -R  ] [dy] = [g],        D and R diagonal and positive.

Eliminating `dx` leaves the rows' normal matrix `A D⁻¹ Aᵀ + R`. Eliminating `dy` leaves the
columns', `Aᵀ R⁻¹ A + D`, which is the same thing for the transposed system. A diagonal quadratic
objective would add to `D`, and a general one to the columns' normal matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._linalg import normal
from jaxipm._linalg.lanes import select, stored, total, widen
from jaxipm._linalg.matrix import Matrix

PINNED = 1e30  # On the diagonal, this holds its unknown at zero.
SHIFT = 4  # Roundings added to the normal matrix's diagonal, so that dependent rows factor.
MOST_REFINEMENTS = 8


class _Search(NamedTuple):
    """The state of conjugate gradients, with the best solution so far."""

    steps: Array
    solution: Array
    defect: Array
    direction: Array
    product: Array
    best: Array
    least: Array


class System:
    """The system, factored on the side of the columns or of the rows."""

    def __init__(
        self, A: Matrix, D: Array, R: Array, *, by_columns: bool, whole: bool, shift: float = SHIFT
    ) -> None:
        self.by_columns = by_columns
        self.A, D, R = (A.T, R, D) if by_columns else (A, D, R)
        lanes = max(A.values.shape[-1], D.shape[-1], R.shape[-1])
        self.weights, self.diagonal = widen((1 / D, R), lanes)
        shift *= float(jnp.finfo(D.dtype).eps)
        self._solve = normal.factor(self.A, self.weights, self.diagonal, shift, whole)

    def solve(self, f: Array, g: Array) -> tuple[Array, Array]:
        """`dx` and `dy`. The eliminated equation holds to rounding; the other has a defect."""
        f, g = (-g, f) if self.by_columns else (f, g)
        u = stored(self.weights * f)
        v = self._solve(self.A @ u - g)
        u = stored(u - self.weights * (self.A.T @ v))
        return (-v, u) if self.by_columns else (u, v)

    def correct(self, defect: Array, badness: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Solve for a `defect` in the factored side's equation, until its `badness` is at most 1.

        Conjugate gradients, with the factor as preconditioner, undo the shift and the rounding in
        a few steps. Members that need no correction get zeros.
        """

        def step(s: _Search) -> _Search:
            preconditioned = self._solve(s.defect)
            product = total(s.defect * preconditioned)
            p = preconditioned + product / s.product * s.direction
            image = self.A @ (self.weights * (self.A.T @ p)) + self.diagonal * p
            length = product / total(p * image)
            solution, defect = s.solution - length * p, s.defect - length * image
            bad = badness(defect)
            better = (bad < s.least) & (s.least > 1) & jnp.isfinite(length)
            best, least = select(better, (solution, bad), (s.best, s.least))
            return _Search(s.steps + 1, solution, defect, p, product, best, least)

        bad = badness(defect)
        zero = jnp.zeros_like(defect)
        start = _Search(jnp.int32(0), zero, defect, zero, jnp.ones_like(bad), zero, bad)
        v = lax.while_loop(
            lambda s: (s.least > 1).any() & (s.steps < MOST_REFINEMENTS), step, start
        ).best
        u = stored(-self.weights * (self.A.T @ v))
        return (-v, u) if self.by_columns else (u, v)
