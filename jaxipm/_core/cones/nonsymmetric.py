"""The scaling of Dahl and Andersen (2022), for any cone of three rows that gives its `Barrier`."""

import functools
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._core.cones.triples import (
    Triangle,
    Triple,
    combined,
    cross,
    dot,
    factored,
    joined,
    product,
    split,
)
from jaxipm._kkt.blocks import Structure
from jaxipm._types.pytree import record
from jaxipm._types.sparse import Pattern
from jaxipm._xla.lanes import kernel, select

NEARLY_CENTRAL = 0.2  # As a power of a rounding. Nearer to the path, the second secant is noise.


class Barrier(Protocol):
    """The barrier at a pair, in local coordinates `M ds` and `M⁻ᵀ dz` in which `F''(s) = I`.

    Attributes:
        s: The slack, which is also `-F'(s)` in these coordinates.
        z: The multiplier.
        shadow: The slack whose `-F'` is `z`.
    """

    @property
    def s(self) -> Triple: ...
    @property
    def z(self) -> Triple: ...
    @property
    def shadow(self) -> Triple: ...

    def coordinates(self) -> tuple[Triple, Triangle]:
        """`M`, as the factors of its rows and a triangle."""

    def third(self, a: Triple, b: Triple) -> Triple:
        """`-F'''[a, b] / 2`."""

    def inverse_steps(self, ds: Triple, dz: Triple) -> tuple[Array, Array]:
        """As in `Scaling`."""


@functools.lru_cache(maxsize=16)
def triangular(count: int) -> Structure:
    """That of `Triangular` for this many cones."""
    rows, cols = ((count * i[:, None] + np.arange(count)).ravel() for i in np.triu_indices(3))
    T, U = Pattern(rows, cols, (3 * count,) * 2), Pattern([], [], (3 * count, 0))
    return Structure(T, U, shears=True)


@record
class Triangular:
    """A `Block` whose `T` is a triangle. The first row's variables so stay in that row."""

    T: Triangle
    R: Array

    @property
    def structure(self) -> Structure:
        return triangular(len(self.R) // 3)

    @property
    def D(self) -> Array:
        return self.R[:0]

    def mix(self, v: Array) -> Array:
        return joined(self.T.times(split(v)))

    def unmix(self, v: Array) -> Array:
        return joined(self.T.transposed_times(split(v)))

    def entries(self) -> tuple[Array, Array]:
        return joined((1, self.T.a, self.T.b, 1, self.T.c, 1)), self.D


class _Update(NamedTuple):
    """`K = diag(k) L`, where `KᵀK` is `H⁻¹` in local coordinates."""

    L: Triangle
    k: Triple
    over_k: Triple


@kernel
def _update(s: Triple, z: Triple, shadow: Triple) -> _Update:
    """The BFGS update of `μ F''` that takes `s` to `z`, and the shadow to `-F'(s)`."""
    mu = dot(s, z) / 3
    dz, ds = combined([a / mu for a in z], -1.0, s), combined(s, -mu, shadow)
    close = jnp.finfo(mu.dtype).eps ** (2 * NEARLY_CENTRAL)
    across = 0 * mu, s[2], -s[1]
    dz, ds = select(
        (dot(dz, dz) > close) & (dot(dz, ds) > 0), (list(dz), list(ds)), (list(across),) * 2
    )
    axis = cross(s, ds)
    L, d = factored((z, dz, axis), (1 / (3 * mu), mu / dot(dz, ds), mu / dot(axis, axis)))
    k = [jnp.sqrt(a) for a in d]
    return _Update(L, k, [root / a for root, a in zip(k, d, strict=True)])


@kernel
def _mixing(K: _Update, m: Triple, M: Triangle) -> tuple[Triangle, Triple]:
    """`T` and `d` with `K M = T / d`."""
    over_m = [1 / a for a in m]
    a, b, c = K.L.a * m[1] * over_m[0], K.L.b * m[2] * over_m[0], K.L.c * m[2] * over_m[1]
    return Triangle(M.a + a, M.b + a * M.c + b, M.c + c), product(K.over_k, over_m)


class DahlAndersen:
    """A `Scaling`, with `W⁻ᵀ = K M`."""

    def __init__(self, barrier: Barrier) -> None:
        self.barrier, self.K = barrier, _update(barrier.s, barrier.z, barrier.shadow)
        T, d = _mixing(self.K, *barrier.coordinates())
        self.d, self.lam = joined(d), joined(product(self.K.k, self.K.L.times(barrier.s)))
        self.inverse = self._scaled_dual(barrier.s)
        self.block, self.e, self.v = Triangular(T, self.d**2), self.d[:0], self.lam / self.d

    def _local(self, ds: Array, dz: Array) -> tuple[Triple, Triple]:
        L, k, over_k = self.K
        return L.inverse().times(product(over_k, split(ds))), L.transposed_times(
            product(k, split(dz))
        )

    def _scaled_dual(self, z: Triple) -> Array:
        return joined(product(self.K.over_k, self.K.L.inverse().transposed_times(z)))

    def inner(self, a: Array, b: Array) -> Array:
        return a * b

    def unscale(self, ds: Array) -> Array:
        return joined(self.block.T.inverse().times(split(self.d * ds)))

    def rhs(self, q: Array) -> Array:
        return self.d * q

    def scale_dual(self, v: Array, e: Array) -> Array:
        return self.d * v

    def correction(self, ds: Array, dz: Array) -> Array:
        """`-F'''[ds, F''⁻¹ dz] / 2`."""
        return self._scaled_dual(self.barrier.third(*self._local(ds, dz)))

    @kernel
    def inverse_steps(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        return self.barrier.inverse_steps(*self._local(ds, dz))
