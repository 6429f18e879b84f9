"""Equilibration by powers of two, which changes no digit of the data."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._linalg.lanes import larger, stored, total
from jaxipm._linalg.matrix import Matrix
from jaxipm._pytree import record

GEOMETRIC_PASSES = 2  # They undo a scaling of rows and columns, whatever the pattern.
NO_ENTRY = -1e4  # Below the logarithm of any number.
STAND_IN_FOR_INFINITY = 1e19  # Modellers write 1e20 and 1e30 for it. They say nothing of scale.


@record
class Scales:
    """The solver sees `rows * A * cols`, `rows * b / primal` and `cols * c / dual`."""

    rows: Array
    cols: Array
    primal: Array
    dual: Array


def _log2(a: Array) -> Array:
    """`log2 |a|` to within 0.09, read from the bits: a logarithm would cost more than the rest."""
    info = jnp.finfo(a.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(a), f"int{info.bits}") >> (info.nmant - 8)
    return bits.astype(jnp.int32).astype(jnp.float32) / 256 - (info.maxexp - 1)


def _exp2(log: Array, dtype: jnp.dtype) -> Array:
    """The nearest power of two, kept where products of a few of them cannot overflow."""
    info = jnp.finfo(dtype)
    exponent = jnp.round(jnp.clip(log, -info.maxexp // 4, info.maxexp // 4)).astype(
        f"int{info.bits}"
    )
    return lax.bitcast_convert_type((exponent + info.maxexp - 1) << info.nmant, dtype)


def _logs(A: Matrix) -> Matrix:
    """`log2 |A| - NO_ENTRY` at the nonzeros, which so stay nonzero."""
    return jax.tree.map(lambda a: jnp.where(a == 0, 0, _log2(a) - NO_ENTRY), A)


def _scaled_logs(A: Matrix, other: Array, largest: bool) -> Array:
    """For each row of `_logs`, the sum or the largest of `log2 |A[i, j]| + other[j]`."""
    neutral = NO_ENTRY if largest else 0.0

    def term(a: Array, other: Array) -> Array:
        return jnp.where(a == 0, neutral, a + NO_ENTRY + other)

    if not largest:
        return A.fold(term, other)
    logs = A.fold(term, other, larger, neutral)
    return jnp.where(logs > neutral, logs, 0)


def equilibrate(A: Matrix, constant: bool) -> tuple[Array, Array]:
    """Factors for the rows and the columns of `A`.

    XLA works out those of a `constant` matrix while it compiles, unless a part is stored.
    """
    keep = (lambda tree: tree) if constant else stored
    dtype, A = A.values.dtype, keep(_logs(A))
    rows, cols = (jnp.zeros((k, A.values.shape[-1]), jnp.float32) for k in A.shape)

    def count(A: Matrix, like: Array) -> Array:
        return jnp.maximum(A.fold(lambda a, x: (a != 0) + x, like), 1)

    in_row, in_col = count(A, cols), count(A.T, rows)

    for _ in range(GEOMETRIC_PASSES):
        rows = -_scaled_logs(A, cols, largest=False) / in_row
        cols = -_scaled_logs(A.T, rows, largest=False) / in_col
    # Then, as in Ruiz's method, the largest entry of each row and column comes near 1.
    rows = (rows - _scaled_logs(A, cols, largest=True)) / 2
    cols = -_scaled_logs(A.T, rows, largest=True)
    return keep((_exp2(rows, dtype), _exp2(cols, dtype)))


def typical_size(*candidates: tuple[Array, ...]) -> Array:
    """The geometric mean of the nonzeros in the first group of vectors that has any, else 1."""
    log = jnp.zeros(1, jnp.float32)
    for vectors in reversed(candidates):
        counted = [(v != 0) & (jnp.abs(v) < STAND_IN_FOR_INFINITY) for v in vectors]
        count = sum(total(k.astype(jnp.float32)) for k in counted)
        logs = sum(total(jnp.where(k, _log2(v), 0)) for k, v in zip(counted, vectors, strict=True))
        log = jnp.where(count > 0, logs / jnp.maximum(count, 1), log)
    return _exp2(log, candidates[0][0].dtype)
