"""Exponential cones, the closure of `u <= v log(w / v)` with `v > 0`.

The barrier is `F = -log ψ - log v - log w`, with `ψ = v log(w / v) - u`. The rows are all `u`, then
all `w` and all `v`, and a multiplier's are called `-r`, `z_w` and `z_v`. The dual cone holds it if
this one holds `u = -r - z_v`, `w = z_w` and `v = r`.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxipm._core.cones.interface import CURVED, Number, ratio
from jaxipm._core.cones.nonsymmetric import DahlAndersen, Triangular, triangular
from jaxipm._core.cones.triples import Triangle, Triple, combined, dot, joined, product, split
from jaxipm._kkt.blocks import Structure
from jaxipm._xla.lanes import kernel, select
from jaxipm._xla.powers import log2

T = TypeVar("T")

CENTRE = -0.8278383990656786, 1.290927709856958, 0.8051020015847954  # It is its own `-F'`.


@dataclasses.dataclass(frozen=True)
class Exponential:
    """A `Cone`. Scaling `w` apart from `u` and `v` shears it, and adds a `shift` to each `log`."""

    count: int
    shift: Number = 0.0
    caution, margin = CURVED, 200.0

    @property
    def degree(self) -> int:
        return 3 * self.count

    @property
    def owner(self) -> np.ndarray:
        return np.tile(np.arange(self.count), 3)

    @functools.cached_property
    def coordinates(self) -> sp.csr_array:
        order = (3 * np.arange(self.count) + [[0], [2], [1]]).ravel()
        return sp.eye_array(self.degree, format="csr")[order]

    @property
    def structure(self) -> Structure:
        return triangular(self.count)

    def equilibrate(self, logs: Array) -> Array:
        u, w, v = split(logs)
        u = jnp.minimum(u, v)
        u, w = jnp.where(u < jnp.inf, u, w), jnp.where(w < jnp.inf, w, u)
        return joined((u, w, u))

    def scaled(self, factors: Array) -> "Exponential":
        _, w, v = split(factors)
        return Exponential(
            self.count, self.shift + math.log(2) * (log2(v) - log2(w)).astype(v.dtype)
        )

    def unit(self, like: Array) -> Array:
        u, w, v = (jnp.full((self.count, 1), a, like.dtype) for a in CENTRE)
        return joined((u + self.shift * v, w, v))

    def project(self, v: Array, dual: bool, depth: float = 0.0) -> Array:
        if not dual:
            return joined(_project(split(v), self.shift))
        minus_r, z_w, z_v = split(v)
        u, w, r = _project((minus_r - z_v, z_w, -minus_r), -self.shift)
        return joined((-r, w, jnp.where((u == minus_r - z_v) & (r == -minus_r), z_v, -u - r)))

    def gradient(self, s: Array) -> Array:
        u, w, v = split(s)
        log = jnp.log(w / v) + self.shift
        over_psi = 1 / (v * log - u)
        return joined((-over_psi, (v * over_psi + 1) / w, (log - 1) * over_psi + 1 / v))

    def scaling(self, s: Array, z: Array) -> DahlAndersen:
        return DahlAndersen(_barrier(split(s), split(z), self.shift))

    def complementary(self, s: Array, z: Array, active: Array) -> tuple[Array, Array]:
        (u, w, v), (z_u, z_w, z_v) = split(s), split(z)
        unsheared = (u - self.shift * v, w, v), (z_u, z_w, z_v + self.shift * z_u)
        (u, w, v), (z_u, z_w, z_v) = _complementary(*unsheared)
        return joined((u + self.shift * v, w, v)), joined((z_u, z_w, z_v - self.shift * z_u))

    def linearize(self, s: Array, z: Array, mu: Array, active: Array) -> tuple[Triangular, Array]:
        """At `μ = 0` the boundary holds `s`, but for its ray and for the curvature around it."""
        (_, w, v), (z_u, z_w, z_v) = split(s), split(z)
        least = jnp.finfo(s.dtype).tiny ** 0.45  # So `r / z_w` and its inverse have squares.
        r = jnp.where(-z_u > least * z_w, -z_u, 0)
        v = jnp.where((v > 0) & ((r == 0) | (z_w > least * r)), v, 0)
        z_w = jnp.where(z_w > least * r, z_w, 0)
        w = jnp.maximum(w, 0)
        weight = ratio(mu, mu + r * v, 0)  # That of `-log w` in the second derivative by `w`.
        psi = ratio(mu, r, 0)
        normal = ratio(z_w, r, 0) * (weight - 1), ratio(ratio(mu, v, 0) - z_v, r, 0)
        T = Triangle(*normal, -ratio(r, z_w, 0))
        along = jnp.where(v > 0, ratio(v * v, mu * (2 - weight), jnp.inf), 0)
        R = ratio(psi, r, jnp.inf), ratio(w, z_w, jnp.inf), along
        return Triangular(T, joined(R)), joined((-psi, w * weight, v))


class _Barrier(NamedTuple):
    """A `Barrier`.

    The relative changes of `ψ`, `w` and `v` are `ξ`, and `F'' = ‖ξ‖² + β (ξ₁ - ξ₂)²` with
    `β = v / ψ`. So the coordinates are `ξ₀`, `k₁ (ξ₁ - c ξ₂)` and `k₂ ξ₂`, with `k₁² = 1 + β`,
    `c = β / (1 + β)` and `k₂² = 1 + c`.

    Attributes:
        rv, b: `r v`, and `z_w w` less that.
        dual_log, depth: `log(1 + b / rv)`, and the dual cone's `ψ` over `r`.
    """

    w: Array
    v: Array
    log: Array
    psi: Array
    beta: Array
    over_k1: Array
    over_k2: Array
    z: Triple
    shadow: Triple
    rv: Array
    b: Array
    dual_log: Array
    depth: Array

    @property
    def c(self) -> Array:
        return self.beta * self.over_k1**2

    @property
    def s(self) -> Triple:
        return 1.0, self.over_k1, (1 + self.c) * self.over_k2

    def coordinates(self) -> tuple[Triple, Triangle]:
        rows = -1 / self.psi, 1 / (self.over_k1 * self.w), 1 / (self.over_k2 * self.v)
        return rows, Triangle(-self.v / self.w, 1 - self.log, -self.c * self.w / self.v)

    def _relative(self, x: Triple) -> Triple:
        """`ξ`, from the coordinates."""
        of_v = x[2] * self.over_k2
        return x[0], x[1] * self.over_k1 + self.c * of_v, of_v

    def third(self, a: Triple, b: Triple) -> Triple:
        x, y, weights = self._relative(a), self._relative(b), (1 / 2, 1 / 3, 1 / 6)
        both = self.beta * (x[1] - x[2]) * (y[1] - y[2])
        mixed = self.beta * ((x[1] - x[2]) * dot(weights, y) + (y[1] - y[2]) * dot(weights, x))
        eta = combined(product(x, y), both, weights)
        of_v = eta[2] + self.c * eta[1] - mixed * self.over_k1**2
        return eta[0], (eta[1] + mixed) * self.over_k1, of_v * self.over_k2

    def inverse_steps(self, ds: Triple, dz: Triple) -> tuple[Array, Array]:
        """For the dual side, `ξ` is that of the point which stands for `z` in this cone."""
        db, of_v = dz[1] / self.over_k1, dz[0] / self.z[0]
        da, apart = dz[2] / self.over_k2 - self.c * db, (self.b * of_v - db) / (self.b + self.rv)
        xi = (of_v * self.dual_log - apart + da / self.rv) / self.depth, of_v - apart, of_v
        return _inverse_step(self._relative(ds), self.beta), _inverse_step(xi, 1 / self.depth)


@kernel
def _barrier(s: Triple, z: Triple, shift: Number) -> _Barrier:
    (u, w, v), (z_u, z_w, z_v) = s, z
    log, rv = jnp.log(w / v) + shift, -z_u * v
    psi = v * log - u
    beta = v / psi
    c = v / (psi + v)
    over_k1, over_k2 = jnp.sqrt(psi / (psi + v)), jnp.sqrt(1 / (1 + c))
    a, b = z_v * v - rv * (log - 1), z_w * w - rv
    z = -z_u * psi, b * over_k1, (a + c * b) * over_k2
    dual_log = jnp.log1p(b / rv)
    depth = a / rv + dual_log

    # The shadow needs the root of `k + log(1 + k) = depth`. The guess is within 1%, so one step of
    # Newton's method gives six digits.
    k = depth * (4 + depth) / (8 + depth)
    k -= (k + jnp.log1p(k) - depth) * (1 + k) / (2 + k)
    of_v, of_w = 1 / (k * rv), (1 + k) / (k * (b + rv))
    rest = (of_w - of_v) / over_k1 + of_v * over_k1, of_v / over_k2
    shadow = (3 - z[1] * rest[0] - z[2] * rest[1]) / z[0], *rest
    return _Barrier(w, v, log, psi, beta, over_k1, over_k2, z, shadow, rv, b, dual_log, depth)


def _inverse_step(xi: Triple, beta: Array) -> Array:
    """A `θ` with `θ s + ds` in the cone, which is the least one as `ξ₁ - ξ₂` vanishes.

    There `ψ` has fallen to at worst `θ + ξ₀ - β (ξ₁ - ξ₂)² / 2(θ + low)` of its value, by the
    bounds of `log` that are rational. So the step needs no search.
    """
    lower = jnp.minimum(xi[1], xi[2])
    low = (lower + xi[1]) / 2
    root = jnp.sqrt((xi[0] - low) ** 2 + 2 * beta * (xi[1] - xi[2]) ** 2)
    return jnp.maximum((root - xi[0] - low) / 2, -lower)


@kernel
def _complementary(s: Triple, z: Triple) -> tuple[Triple, Triple]:
    """The curved boundary has a pair of rays for each `ρ = log(w / v)`.

    Near a solution, one of the four ratios that give `ρ` is accurate. The flat parts of both cones
    compete with those.
    """
    (u, w, v), (z_u, z_w, z_v), d = s, z, combined(s, -1.0, z)
    zero, up, down = (
        jnp.zeros_like(d[0]),
        [jnp.maximum(a, 0) for a in d],
        [jnp.maximum(-a, 0) for a in d],
    )
    of_s, of_z = jnp.where(v > 0, u / v, d[0] / d[2]), jnp.where(z_u < 0, z_v / z_u, d[2] / d[0])
    found = [_on_rays(rho, d) for rho in (of_s, jnp.log(w / v), 1 - of_z, jnp.log(-z_u / z_w))]
    found.append(([-down[0], up[1], zero], [zero, down[1], down[2]]))
    pair = _nearest(found, [_distance(combined(a, -1.0, b), d) for a, b in found])
    inside, tip = _holds(*d), _holds(d[2] - d[0], -d[1], d[0])
    return select(inside, (d, [zero] * 3), select(tip, ([zero] * 3, [-a for a in d]), pair))


def _holds(u: Array, w: Array, v: Array) -> Array:
    return jnp.where(v > 0, u <= v * jnp.log(w / v), (v == 0) & (u <= 0) & (w >= 0))


def _project(point: Triple, shift: Number) -> Triple:
    """The nearest of three points: with a larger `w`, with a smaller `u`, or on the flat face."""
    u, w, v = point
    positive, least = jnp.where(v > 0, v, jnp.nan), 0.4 * math.log(jnp.finfo(v.dtype).tiny)
    found = [
        [u, jnp.maximum(w, positive * jnp.exp(jnp.maximum(u / v - shift, least))), v],
        [jnp.minimum(u, positive * (jnp.log(w / v) + shift)), w, v],
        [jnp.minimum(u, 0), jnp.maximum(w, 0), jnp.zeros_like(v)],
    ]
    return _nearest(found, [_distance(near, point) for near in found])


def _on_rays(rho: Array, d: Triple) -> tuple[Triple, Triple]:
    """The parts of `d` and of `-d` along the rays of the cone and of its dual at `ρ`."""
    small = jnp.exp(-jnp.abs(rho))
    a, b = jnp.where(rho > 0, small, 1), jnp.where(rho > 0, 1, small)
    s, z = (rho * a, b, a), (-b, a, (rho - 1) * b)
    of_s, of_z = jnp.maximum(dot(d, s) / dot(s, s), 0), jnp.maximum(-dot(d, z) / dot(z, z), 0)
    return [of_s * entry for entry in s], [of_z * entry for entry in z]


def _distance(a: Triple, b: Triple) -> Array:
    return dot([jnp.abs(x) for x in combined(a, -1.0, b)], (1, 1, 1))


def _nearest(found: Sequence[T], distances: Sequence[Array]) -> T:
    """The last one has a distance, and the others may have NaN."""
    best = found[-1], distances[-1]
    for other in zip(found[:-1], distances, strict=False):
        best = select(other[1] < best[1], other, best)
    return best[0]
