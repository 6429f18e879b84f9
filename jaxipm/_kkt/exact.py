"""The KKT system without regularization, for derivatives and for exact active constraints.

    [ D + P   Aᵀ ] [dx]   [f]
    [   A    -R  ] [dy] = [g]

`D` and `R` may have zeros, and an infinite entry holds its unknown at zero. Only the factorization
is regularized. It preconditions a Krylov method, which so gives a regular system its true solution.
Redundant rows and degenerate vertices make the system singular. If it then has no solution, the
answer is the pseudoinverse's, which is finite and of the data's own size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._kkt.system import KKT, Backend, Pair
from jaxipm._linalg.matrix import Matrix
from jaxipm._xla.lanes import kernel, select, stack, widen
from jaxipm._xla.loops import if_any, while_any
from jaxipm._xla.powers import power_of_two
from jaxipm._xla.reductions import Total, larger, largest, reduced, total

ROUNDINGS = 8  # A residual of this many roundings of the solution cannot be improved on.
MEMORY, MOST_STEPS = 12, 48  # Of the Krylov method.
FEW_STEPS = 4  # For a caller that corrects a point again and again.
MOST_PASSES = 12  # Toward the pseudoinverse.
# The least `D` that is factored, and the least `R` beside the rest of its pivot, as powers of a
# rounding. The light ones leave fewer digits to a singular system, and more to a regular one.
SAFE, LIGHT = (1 / 3, 0.6), (0.5, 0.88)
TILT = 1 / 64  # The weight of `dy`, and of the equations for `f`, in a QP's second search.
BETTER = 0.01  # A solution counts if it leaves this fraction of the pseudoinverse's residual.


class Typical(NamedTuple):
    """What a solution says of the sizes in its system.

    Attributes:
        D: For each variable, the size of its dual equation's terms over its own size.
        softest: The fraction of that which a barrier can be as small as.
    """

    D: Array
    softest: Array


class _Found(NamedTuple):
    """A solution, and the norm of its residual with the rounding of `v`."""

    v: Array
    left: Array


class _Search(NamedTuple):
    """The state of the Krylov method. The `images` of its `directions` are orthonormal."""

    steps: Array
    v: Array
    residual: Array
    directions: Array
    images: Array
    going: Array
    left: Array


class Exact:
    """The system, factored for any number of right-hand sides.

    Its vectors stack `dx` on `dy`, in units in which no entry of the matrix is much above 1.
    """

    def __init__(
        self,
        backend: Backend,
        kkt: KKT,
        typical: Typical,
        precision: str,
        powers: tuple[float, float] = SAFE,
    ) -> None:
        """The data was rounded to `precision`, which may be coarser than its dtype."""
        self.eps, self.data_eps = (float(jnp.finfo(a).eps) for a in (kkt.D.dtype, precision))
        least_D, least_R = (self.eps**power for power in powers)
        of_D, of_R = _typical_diagonals(kkt, typical.D)
        floor = jnp.minimum(least_D, 0.01 * typical.softest)

        def regularized(A: Matrix, D: Array, R: Array, of_D: Array, of_R: Array) -> Pair:
            """Diagonals that factor stably, near `D`, which is eliminated first, and near `R`."""
            D = jnp.maximum(D, floor * of_D)
            coupling = A.fold(lambda a, w: a * a * w, 1 / D, larger)
            R = jnp.maximum(R, jnp.where(coupling > 0, least_R * coupling, floor * of_R))
            pinned = float(jnp.finfo(D.dtype).max) ** 0.8
            return jnp.fmin(D, pinned), jnp.fmin(R, pinned)

        D = kkt.D  # A singular P can have a positive diagonal, which so needs raising all over.
        if kkt.P is not None and kkt.P.coupling is not None:
            D += kkt.padded(self.eps**0.5 * kkt.P.weight * kkt.P.diagonal)
        # Rows at a smaller angle than the data's rounding can give them count as one.
        R = jnp.maximum(kkt.R, (ROUNDINGS**2 * self.data_eps) ** 2 * of_R)
        if backend.by_columns:
            R, D = regularized(kkt.A.T, R, D, of_R, of_D)
        else:
            D, R = regularized(kkt.A, D, R, of_D, of_R)
        self.factorization = backend.factor(kkt.replace(D=D, R=R), of_R)

        diagonal = jnp.maximum(stack(kkt.D, kkt.R), stack(of_D, of_R))
        self.scales = jnp.where(diagonal < jnp.inf, lax.rsqrt(diagonal), 0)
        self.roots = jnp.where(diagonal < jnp.inf, diagonal * self.scales, 0)
        self.n, self.kkt = len(D), kkt.without_infinities()

    def correction(self, f: Array, g: Array, x: Array, y: Array) -> Pair:
        """A short solution, to within a rounding of the point `(x, y)` that it is to correct."""
        size, b, point = self._scaled(f, g, self.roots * stack(x, y))
        found = self._conjugate_residuals(b, 0 * b, b, beside=point, most=FEW_STEPS)
        return self._unscaled(size * found.v)

    def solve(self, f: Array, g: Array) -> Pair:
        """The solution, or if there is none the pseudoinverse's."""
        size, b, zero = self._scaled(f, g, jnp.zeros_like(self.scales))
        search = self._conjugate_residuals(b, zero, b) if self.kkt.P is None else self._twice(b)
        doubtful = ~(search.left <= self.eps**0.5)

        def or_pseudoinverse(v: Array) -> Array:
            least, rest = self._pseudoinverse(b, doubtful)
            return select(doubtful & ~(search.left < BETTER * _norms(rest)[0]), least, v)

        return self._unscaled(size * if_any(doubtful, or_pseudoinverse, search.v, len(size)))

    def _twice(self, b: Array) -> _Found:
        """Search on with other weights, if the first search ends well above a rounding.

        Beside a `P`, two rows at a small angle give the matrix an eigenvalue of the angle's square.
        The weights raise it, as a smaller `P` would (Björck, 1967). They would hide a faint
        curvature in turn, so the first search goes without them.
        """

        def searched(carry: tuple[_Found, Array, Array]) -> tuple[_Found, Array, Array]:
            last, tilt, wanted = carry
            new = self._conjugate_residuals(b, last.v, b - self._apply(last.v), tilt)
            found = select(wanted & ~(new.left >= last.left), new, last)
            return found, tilt * TILT, (tilt == 1) & (found.left > ROUNDINGS**2 * self.eps)

        one = jnp.ones(1, b.dtype)
        first = _Found(jnp.zeros_like(b), jnp.inf * one), one, one > 0
        return while_any(lambda carry: carry[2], searched, first, b.shape[1])[0]

    def _scaled(self, f: Array, g: Array, start: Array) -> tuple[Array, Array, Array]:
        """A size, and the right-hand side and `start` divided by it, lest squares overflow."""
        b = jnp.where(self.scales > 0, self.scales * stack(f, g), 0)
        size = largest(jnp.abs(b) + jnp.abs(start))
        size = jnp.where(size > 0, power_of_two(size), 1)
        return widen((size, b / size, start / size), len(size))

    def _unscaled(self, v: Array) -> Pair:
        return self.scales[: self.n] * v[: self.n], self.scales[self.n :] * v[self.n :]

    def _apply(self, v: Array) -> Array:
        return self.scales * stack(*(self.kkt @ self._unscaled(v)))

    def _precondition(self, residual: Array) -> Array:
        f, g = jnp.split(self.roots * residual, [self.n])
        return self.roots * stack(*self.factorization.solve(f, g))

    def _conjugate_residuals(
        self,
        b: Array,
        start: Array,
        residual: Array,
        tilt: Array | float = 1.0,
        beside: Array | float = 0.0,
        most: int = MOST_STEPS,
    ) -> _Found:
        """The generalized conjugate residual method (Eisenstat, Elman and Schultz, 1983).

        Each direction in which the regularization outweighs the matrix takes about one step.
        """
        rounding, of_x = ROUNDINGS * self.eps, (jnp.arange(len(b)) < self.n)[:, None]
        of_equations, of_unknowns = jnp.where(of_x, tilt, 1), jnp.where(of_x, 1, tilt)
        b, residual = of_equations * b, of_equations * residual

        def step(s: _Search) -> _Search:
            def orthogonalized(k: Array, pair: Pair) -> Pair:
                overlap = total(pair[1] * s.images[k])
                return pair[0] - overlap * s.directions[k], pair[1] - overlap * s.images[k]

            d = self._precondition(s.residual / of_equations)
            pair = d, of_equations * self._apply(d)
            d, image = lax.fori_loop(0, jnp.minimum(s.steps, MEMORY), orthogonalized, pair)
            vectors = image, s.residual, *jnp.split(d, [self.n])
            overlap, square, left, dx, dy = reduced(
                Total(s.residual * image), *(Total(a * a) for a in vectors)
            )
            # A direction whose image is lost in rounding lies in the null space.
            going = s.going & (square > rounding**2 * (dx + tilt**2 * dy))
            # Across two nearly parallel rows, the useful part of the image is their angle times
            # `|dx|`. Rows that only the rounding of the data keeps apart count as one.
            going &= overlap**2 > (ROUNDINGS * self.data_eps) ** 2 * left * jnp.minimum(dx, dy)
            going, scale, length = _step_lengths(going, square, overlap)
            d, image = (jnp.where(going, scale * a, 0) for a in (d, image))
            v, residual = select(
                going, (s.v + length * d, s.residual - length * image), (s.v, s.residual)
            )
            of_residual, of_v, of_b = _norms(residual, of_unknowns * (v + beside), b)
            going &= of_residual > rounding * (of_b + of_v)
            slot = s.steps % MEMORY
            kept = s.directions.at[slot].set(d), s.images.at[slot].set(image)
            return _Search(s.steps + 1, v, residual, *kept, going, of_residual + self.eps * of_v)

        blank = jnp.zeros((min(MEMORY, most), *start.shape), start.dtype)
        one = jnp.ones(1, b.dtype)
        first = _Search(jnp.int32(0), start, residual, blank, blank, one > 0, one)
        last = while_any(lambda s: s.going & (s.steps < most), step, first, b.shape[1])
        return _Found(last.v, last.left)

    def _pseudoinverse(self, b: Array, wanted: Array) -> Pair:
        """The least-squares solution of least norm, and its residual.

        With `K` the matrix and `H` the preconditioner, `H K H` inverts `K` on its range alone.
        Its corrections are added while they matter, and while they shrink.
        """

        def half(_: Array, pair: Pair) -> Pair:
            change = self._precondition(pair[1])
            return change, self._apply(change)

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            v, residual, last, wanted, passes = carry
            change, image = lax.fori_loop(0, 2, half, (residual, residual))
            size, of_v = _norms(change, v + change)
            wanted &= size < last
            v, residual = select(wanted, (v + change, residual - image), (v, residual))
            wanted &= (size > self.eps**0.5 * of_v) & (passes < MOST_PASSES)
            return v, residual, size, wanted, passes + 1

        one = jnp.ones(1, b.dtype)
        first: tuple[Array, ...] = jnp.zeros_like(b), b, jnp.inf * one, wanted, one
        last = while_any(lambda carry: carry[3], step, first, len(wanted))
        return last[0], last[1]


@kernel
def _step_lengths(going: Array, square: Array, overlap: Array) -> tuple[Array, Array, Array]:
    """Who goes on, the factor that normalizes an image, and the step along its direction."""
    scale = jnp.where(going, lax.rsqrt(square), 0)
    return going, scale, scale * overlap


def _typical_diagonals(kkt: KKT, of_x: Array) -> Pair:
    """A `D` and an `R` beside which the largest entry in each row of `A` is 1."""

    def opposite(A: Matrix, diagonal: Array) -> Array:
        return A.fold(lambda a, w: a * a * w, jnp.where(diagonal > 0, 1 / diagonal, 0), larger)

    D = kkt.padded(of_x)
    R = opposite(kkt.A, D)
    if len(of_x) < len(D):  # The unknowns that the blocks add take their sizes from their rows.
        D = jnp.where(D > 0, D, opposite(kkt.A.T, jnp.maximum(R, kkt.R)))
    # An empty row or column has only its diagonal to go by.
    return jnp.where(D + kkt.D > 0, D, 1), jnp.where(R + kkt.R > 0, R, 1 / of_x[:1])


def _norms(*vectors: Array) -> list[Array]:
    return [jnp.sqrt(square) for square in reduced(*(Total(v * v) for v in vectors))]
