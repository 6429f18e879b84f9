"""Equilibration by powers of two, which changes no digit of the data."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._core.cones.product import Product
from jaxipm._linalg.hessian import Hessian
from jaxipm._linalg.matrix import DenseMatrix, Matrix
from jaxipm._xla.fusion import stored
from jaxipm._xla.lanes import stack
from jaxipm._xla.powers import exp2, log2, nearest_power
from jaxipm._xla.reductions import Largest, Total, add, larger, reduced

GEOMETRIC_PASSES = 2  # They undo a scaling of rows and columns, whatever the pattern.
NO_ENTRY = -1e4  # Below the logarithm of any number.
# The rest are binary logarithms of ratios.
# An entry sets no scale if it is this far below the largest of both its row and its column, or
# far enough below that of its row to be lost in any sum.
NEGLIGIBLE, LOST = 24, 44
BELOW, ABOVE = 10, 14  # A cluster of sizes reaches this far from its anchor.
FORCED = 10  # The typical size is at most this far below one that the solution must reach.


def _logs(A: Matrix) -> Matrix:
    """`log2 |A| - NO_ENTRY` at the nonzeros, which so stay nonzero."""
    return jax.tree.map(lambda a: jnp.where(a == 0, 0, log2(a) - NO_ENTRY), A)


def _scaled_logs(A: Matrix, other: Array, largest: bool) -> Array:
    """For each row of `_logs`, the sum or the largest of `log2 |A[i, j]| + other[j]`."""
    neutral = NO_ENTRY if largest else 0.0

    def term(a: Array, other: Array) -> Array:
        return jnp.where(a == 0, neutral, a + NO_ENTRY + other)

    return A.fold(term, other, larger if largest else add, neutral)


def _significant(logs: Matrix) -> Matrix:
    """`logs` without the negligible entries, which would drag a geometric mean along."""

    def entry(row: Array, a: Array, col: Array) -> Array:
        return jnp.where(a < jnp.maximum(jnp.minimum(row, col) - NEGLIGIBLE, row - LOST), 0, a)

    return logs.map(entry, logs.reduce(larger), logs.T.reduce(larger))


def equilibrate(A: Matrix, P: Hessian | None, constant: bool, cone: Product) -> tuple[Array, Array]:
    """Factors for the rows and the columns of `A`. Those of a cone's rows keep it a cone.

    The roots of `P`'s diagonal count as a first row, since they too reveal each variable's unit.
    XLA works out the factors of `constant` matrices while it compiles, unless a part is stored.
    """
    keep = (lambda tree: tree) if constant else stored
    dtype, first = A.values.dtype, int(P is not None)
    parts = [keep(_significant(keep(_logs(A))))]
    if P is not None:
        parts.insert(0, _logs(DenseMatrix(jnp.sqrt(jnp.abs(P.diagonal))[None])))

    def of_rows(cols: Array, largest: bool) -> Array:
        return stack(*(_scaled_logs(M, cols, largest) for M in parts))

    def allowed(rows: Array) -> Array:
        own = cone.equilibrate(jnp.where(in_row > 0, rows, jnp.inf))
        return keep(jnp.where(own < jnp.inf, own, 0))

    def of_cols(rows: Array, largest: bool) -> Array:
        pairs = zip(parts[::-1], (rows[first:], rows[:first]), strict=False)
        logs = (_scaled_logs(M.T, own, largest) for M, own in pairs)
        return functools.reduce(jnp.maximum if largest else jnp.add, logs)

    def present(log: Array) -> Array:
        return jnp.where(log > NO_ENTRY, log, 0)

    ones = jax.tree.map(lambda a: (a != 0).astype(a.dtype), parts)
    in_row = stack(*(M.reduce() for M in ones))
    in_col = jnp.maximum(sum(M.T.reduce() for M in ones), 1)

    cols = jnp.zeros_like(in_col)
    for _ in range(GEOMETRIC_PASSES):
        rows = allowed(-of_rows(cols, largest=False) / jnp.maximum(in_row, 1))
        cols = -of_cols(rows, largest=False) / in_col
    # Then, as in Ruiz's method, the largest entry of each row and column comes near 1.
    rows = allowed((rows - present(of_rows(cols, largest=True))) / 2)
    cols = -present(of_cols(rows, largest=True))
    # Within this range, products of a few factors cannot overflow.
    most = jnp.finfo(dtype).maxexp / 4
    rows, cols = (jnp.round(jnp.clip(log, -most, most)) for log in (rows, cols))
    return keep((exp2(allowed(rows)[first:], dtype), exp2(cols, dtype)))


def typical_size(forced: Array, *groups: Array) -> Array:
    """The geometric mean of the cluster of nonzero entries that lies nearest to 1.

    Data is tiny or huge in the user's own units, so the entry nearest to 1 anchors the cluster,
    and no number of entries far from it can move the mean. The first group with entries in the
    cluster gives the mean. The solution is known to reach the largest entry of `forced`.
    """
    logs = [jnp.where(v != 0, log2(v), NO_ENTRY).astype(v.dtype) for v in groups]
    # Too small a scale does more harm than too large a one, so entries below 1 count as farther.
    nearness = Largest([jnp.where(log < 0, 2 * log, -log) - NO_ENTRY for log in logs])
    nearest, least = reduced(nearness, Largest(forced))
    distance = -NO_ENTRY - nearest
    requests = []
    for log in logs:
        counted = (log >= -distance / 2 - BELOW) & (log <= distance + ABOVE) & (log > NO_ENTRY)
        requests += [Total(jnp.where(counted, log, 0)), Total(counted.astype(log.dtype))]
    mean, totals = jnp.zeros(1, least.dtype), reduced(*requests)
    for logs_sum, count in zip(totals[-2::-2], totals[::-2], strict=True):
        mean = jnp.where(count > 0, logs_sum / jnp.maximum(count, 1), mean)
    return nearest_power(jnp.maximum(mean, log2(least) - FORCED), least.dtype)
