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

from jaxipm._linalg import long_columns, normal
from jaxipm._linalg.lanes import select, stored, total, widen
from jaxipm._linalg.matrix import Matrix

PINNED = 1e30  # On the diagonal, this holds its unknown at zero.
SHIFT = 4  # Roundings added to the normal matrix's diagonal, so that dependent rows factor.
MOST_REFINEMENTS = 8

Pair = tuple[Array, Array]


class _Search(NamedTuple):
    """The state of conjugate gradients, with the best solution so far."""

    steps: Array
    solution: Pair
    defect: Array
    direction: Pair
    product: Array
    best: Pair
    least: Array


class System:
    """The system, factored on the side of the columns or of the rows."""

    def __init__(self, A: Matrix, D: Array, R: Array, *, by_columns: bool, whole: bool) -> None:
        self.by_columns = by_columns
        self.A, D, R = (A.T, R, D) if by_columns else (A, D, R)
        lanes = max(A.values.shape[-1], D.shape[-1], R.shape[-1])
        D, self.diagonal = widen((D, R), lanes)
        long = long_columns.indices(self.A)
        self.weights = (1 / D).at[long].set(0) if len(long) else 1 / D
        shift = SHIFT * float(jnp.finfo(D.dtype).eps)
        self._solve = normal.factor(self.A, self.weights, self.diagonal, shift, whole)
        self._long = long_columns.LongColumns(self.A, D, self._solve) if len(long) else None

    def solve(self, f: Array, g: Array) -> Pair:
        """`dx` and `dy`. The eliminated equation holds to rounding; the other has a defect."""
        f, g = (-g, f) if self.by_columns else (f, g)
        u = stored(self.weights * f)
        return self._oriented(self._finish(f, u, self.A @ u - g))

    def _finish(self, f: Array, u: Array, b: Array) -> Pair:
        """The eliminated and the factored unknowns, from `u = D⁻¹ f` and `b = A u - g`."""
        if self._long:
            t = self._long.solve(f, b)
            b += self._long.U @ t
        v = self._solve(b)
        u = u - self.weights * (self.A.T @ v)
        return stored(u.at[self._long.indices].set(t) if self._long else u), v

    def _oriented(self, pair: Pair) -> Pair:
        u, v = pair
        return (-v, u) if self.by_columns else (u, v)

    def correct(self, defect: Array, badness: Callable[[Array], Array]) -> Pair:
        """Solve for a `defect` in the factored side's equation, until its `badness` is at most 1.

        Conjugate gradients, with the factor as preconditioner, undo the shift and the rounding in
        a few steps. The eliminated unknowns are summed along with the others: computed afterwards,
        their rounding would bring a new defect. Members that need no correction get zeros.
        """
        bad = badness(defect)
        zero = jnp.zeros((len(self.weights), len(bad)), defect.dtype)

        def step(s: _Search) -> _Search:
            u, v = self._finish(zero, zero, -s.defect)
            product = total(s.defect * v)
            u, v = (a + product / s.product * p for a, p in zip((u, v), s.direction, strict=True))
            image = self.A @ u - self.diagonal * v
            length = product / total(v * image)
            solution = s.solution[0] + length * u, s.solution[1] + length * v
            defect = s.defect - length * image
            bad = badness(defect)
            better = (bad < s.least) & (s.least > 1) & jnp.isfinite(length)
            best, least = select(better, (solution, bad), (s.best, s.least))
            return _Search(s.steps + 1, solution, defect, (u, v), product, best, least)

        zeros = zero, jnp.zeros_like(defect)
        start = _Search(jnp.int32(0), zeros, defect, zeros, jnp.ones_like(bad), zeros, bad)
        search = lax.while_loop(
            lambda s: (s.least > 1).any() & (s.steps < MOST_REFINEMENTS), step, start
        )
        return self._oriented(search.best)
