"""Second-order cones, with the scaling of Nesterov and Todd.

The user's `‖(u₁, u)‖ <= t` is held as `‖u‖² <= 2 p q`, with `p = t + u₁` and `q = (t - u₁) / 2`.
Then a square is not the difference of `t + 1` and `t - 1`, and no formula changes when `p` is
multiplied and `q` divided by one factor. The rows are all `p`, then all `q`, and then each `u`.

The rest is the notation of Vandenberghe (2010). `J` swaps `p` and `q` and negates `u`, and
`det x = xᵀJ x`. The barrier is `-½ log det s`, and the identity is `p = q = √½`.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxipm._core.cones.interface import CURVED, ratio
from jaxipm._kkt.blocks import Structure
from jaxipm._linalg.groups import take
from jaxipm._linalg.segments import Segments
from jaxipm._types.pytree import record, static
from jaxipm._types.sparse import Pattern
from jaxipm._xla.lanes import kernel, select, stack
from jaxipm._xla.reductions import larger

HALF = math.sqrt(0.5)


@dataclasses.dataclass(frozen=True)
class SecondOrder:
    """A `Cone`. `partners` says which of each cone's rows is `u₁`."""

    sizes: tuple[int, ...]
    partners: tuple[int, ...]
    caution, margin = CURVED, 200.0

    @classmethod
    def for_rows(cls, sizes: tuple[int, ...], nonzeros: sp.csr_array) -> "SecondOrder":
        """`u₁` is the first row that has the same variables as `t`, and so may cancel it."""
        heads = np.cumsum([0, *sizes[:-1]])
        head = heads.repeat(sizes)
        differences = (nonzeros[: len(head)] != nonzeros[head]).sum(axis=1)
        place = np.arange(len(head)) - head
        alike = (place > 0) & (differences == 0) & (np.diff(nonzeros.indptr)[head] > 0)
        first = np.minimum.reduceat(np.where(alike, place, len(head)), heads)
        second = np.sign(np.array(sizes) - 1)  # A cone of one row has none.
        return cls(sizes, tuple(np.where(first < len(head), first, second).tolist()))

    @property
    def degree(self) -> int:
        return len(self.sizes)

    @functools.cached_property
    def tails(self) -> Segments:
        return Segments(tuple(max(size - 2, 0) for size in self.sizes))

    @functools.cached_property
    def owner(self) -> np.ndarray:
        return np.r_[: self.degree, : self.degree, self.tails.owner]

    @functools.cached_property
    def coordinates(self) -> sp.csr_array:
        heads, eye = np.cumsum([0, *self.sizes[:-1]]), sp.eye_array(sum(self.sizes), format="csr")
        t, partners = eye[heads], np.array(self.partners)
        u1 = sp.diags_array(1.0 * (partners > 0)) @ eye[heads + partners]
        rest = np.setdiff1d(np.arange(sum(self.sizes)), [heads, heads + partners])
        return sp.vstack([t + u1, (t - u1) / 2, eye[rest]], format="csr")

    @functools.cached_property
    def structure(self) -> Structure:
        k, m = self.degree, len(self.owner)
        T = Pattern(np.r_[self.owner, k : 2 * k, k:m], np.r_[:m, :k, k:m], (m, m))
        return Structure(T, Pattern(np.r_[k:m], self.owner[k:], (m, k)))

    def split(self, v: Array) -> tuple[Array, Array, Array]:
        return v[: self.degree], v[self.degree : 2 * self.degree], v[2 * self.degree :]

    def each(self, a: Array) -> Array:
        """A number of each cone, in all its rows."""
        return stack(a, a, self.tails.each(a))

    def equilibrate(self, logs: Array) -> Array:
        """The factor of `u` is the geometric mean of those of `p` and `q`. The least one rules."""
        p, q, u = self.split(logs)
        groups, most = self.tails.groups, 1e4  # It is above any logarithm.
        below = groups.reduce(groups.lay(jnp.maximum(most - u, 0)), larger)
        boost = jnp.where(p + q < jnp.inf, jnp.trunc((p - q) / 2), 0)
        u = jnp.minimum(jnp.where(below > 0, most - below, jnp.inf), p - boost)
        u = jnp.minimum(u, q + boost)
        return stack(u + boost, u - boost, take(u, self.tails.owner))  # XLA folds no repetition.

    def scaled(self, factors: Array) -> Self:
        return self

    def unit(self, like: Array) -> Array:
        return jnp.asarray(HALF * (np.arange(len(like)) < 2 * self.degree)[:, None], like.dtype)

    def project(self, v: Array, dual: bool, depth: float = 0.0) -> Array:
        """`p` and `q` rise alike."""
        p, q, u = self.split(v)
        p, q, _ = _on_boundary(p - q, (1 + depth) * self.tails.dots((u, u))[0])
        return stack(jnp.maximum(stack(p, q), v[: 2 * self.degree]), u)

    def gradient(self, s: Array) -> Array:
        p, q, u = self.split(s)
        over_det = 1 / (2 * p * q - self.tails.dots((u, u))[0])
        return stack(q * over_det, p * over_det, -u * self.tails.each(over_det))

    def scaling(self, s: Array, z: Array) -> "NesterovTodd":
        return NesterovTodd(self, s, z)

    def complementary(self, s: Array, z: Array, active: Array) -> tuple[Array, Array]:
        """`s - z` is split into its parts along two rays of the boundary, or lies inside."""
        p, q, u = self.split(s - z)
        *ray, total = _on_boundary(p - q, *self.tails.dots((u, u)))
        share = self.each(jnp.where(total > 0, (p + q) / total, jnp.where(p > 0, 1, -1)))
        on_rays = stack(*ray, u) * (1 + share) / 2, stack(*ray[::-1], -u) * (1 - share) / 2
        s, z = select(share >= 1, (s - z, 0), select(share <= -1, (0, z - s), on_rays))
        return s, z

    def linearize(self, s: Array, z: Array, mu: Array, active: Array) -> tuple["Arrow", Array]:
        """At `μ = 0` the boundary holds `s`, but for its ray and for the curvature around it."""
        (*s_heads, _), (*z_heads, zu), each = self.split(s), self.split(z), self.tails.each
        n = _at_level(s_heads, z_heads, mu)
        ray, half = -zu * each(n.over_z0), jnp.full_like(n.D, HALF)
        T = n.of_p, n.of_q, -each(n.mixing) * ray, half, half
        block = Arrow(*T, n.ray1, ray, n.head, n.eta2, n.D, self)
        return block, stack(n.mixed_head, n.s0 * n.ray1, each(n.s0) * ray)


def _on_boundary(apart: Array, square: Array) -> tuple[Array, Array, Array]:
    """The `p` and `q` with `p - q = apart` and `2 p q = square`, and their sum."""
    total = jnp.sqrt(apart**2 + 2 * square)
    low = ratio(square, total + jnp.abs(apart), 0)
    return low + jnp.maximum(apart, 0), low + jnp.maximum(-apart, 0), total


class _Level(NamedTuple):
    """Each cone's numbers at a point of the central path, or at its end."""

    s0: Array
    over_z0: Array
    mixing: Array
    of_p: Array
    of_q: Array
    ray1: Array
    mixed_head: Array
    head: Array
    eta2: Array
    D: Array


@kernel
def _at_level(s: list[Array], z: list[Array], mu: Array) -> _Level:
    """From `p` and `q` of each side."""
    z0 = HALF * (z[0] + z[1])
    over_z0 = ratio(1, z0, 0)
    s0 = jnp.maximum(HALF * (s[0] + s[1]), mu * over_z0 / 1.5)  # On the path it is above `μ / z₀`.
    gamma = ratio(mu * over_z0, s0, 0)
    mixing, eta2 = 2 / (2 - gamma), s0 * over_z0
    of_p, of_q = (mixing * (a * over_z0 - HALF * gamma / 2) for a in z)
    head, ray1 = eta2 * gamma * mixing / 2, HALF * (z[1] - z[0]) * over_z0
    diagonals = select(z0 > 0, (head, eta2, ratio(gamma, 2 * eta2, jnp.inf)), (jnp.inf,) * 3)
    return _Level(s0, over_z0, mixing, of_p, of_q, ray1, head * z0, *diagonals)


@record
class Arrow:
    """The `Block` of `H = η² (2 w wᵀ - J)`, with `det w = 1`.

    `T` takes `(p, q, u)` to a head `(of_p, of_q, of_u)·(p, q, u)`, which is conjugate to the tail
    `(plus p - minus q, u)`. That leaves `H` with one number in the head, and with `η² I` and one
    column `(ray₁, ray)` in the tail.
    """

    of_p: Array
    of_q: Array
    of_u: Array
    plus: Array
    minus: Array
    ray1: Array
    ray: Array
    head: Array
    eta2: Array
    D: Array
    cone: SecondOrder = static()

    @property
    def structure(self) -> Structure:
        return self.cone.structure

    @property
    def R(self) -> Array:
        return stack(self.head, self.eta2, self.cone.tails.each(self.eta2))

    def mix(self, v: Array) -> Array:
        p, q, u = self.cone.split(v)
        head = self.of_p * p + self.of_q * q + self.cone.tails.dots((self.of_u, u))[0]
        return stack(head, self.plus * p - self.minus * q, u)

    def unmix(self, v: Array) -> Array:
        head, first, u = self.cone.split(v)
        p, q = self.of_p * head + self.plus * first, self.of_q * head - self.minus * first
        return stack(p, q, u + self.of_u * self.cone.tails.each(head))

    def entries(self) -> tuple[Array, Array]:
        T = self.of_p, self.of_q, self.of_u, self.plus, -self.minus, jnp.ones_like(self.ray)
        return stack(*T), stack(self.ray1, self.ray)


class _Pair(NamedTuple):
    """Each cone's numbers at a pair. `w` and `λ` have the tails `of[0] s + of[1] z`."""

    boost: Array
    over_boost: Array
    eta: Array
    of_w: tuple[Array, Array]
    of_lam: tuple[Array, Array]
    lam0: Array
    lam1: Array
    over_lam0: Array
    over_det: Array


@kernel
def _pair(s: list[Array], z: list[Array], ss: Array, zz: Array, sz: Array) -> _Pair:
    """From `p` and `q` of each side, and from the inner products of their `u`."""
    over_s, over_z = jnp.sqrt(1 / (2 * s[0] * s[1] - ss)), jnp.sqrt(1 / (2 * z[0] * z[1] - zz))
    over_det = over_s * over_z
    g, root = (
        jnp.sqrt((1 + (s[0] * z[0] + s[1] * z[1] + sz) * over_det) / 2),
        jnp.sqrt(1 / over_det),
    )
    boost = jnp.sqrt((s[0] * over_s + z[1] * over_z) / (s[1] * over_s + z[0] * over_z))
    over_boost = 1 / boost
    sp, sq = s[0] * over_boost * over_s, s[1] * boost * over_s
    zp, zq = z[0] * boost * over_z, z[1] * over_boost * over_z
    s0, z0 = HALF * (sp + sq), HALF * (zp + zq)
    part = root / (s0 + z0 + 2 * g)
    of_w = over_s / (2 * g), -over_z / (2 * g)
    of_lam = part * (g + z0) * over_s, part * (g + s0) * over_z
    lam1 = HALF * part * ((g + z0) * (sp - sq) + (g + s0) * (zp - zq))
    eta, lam0 = over_z * root, root * g
    return _Pair(boost, over_boost, eta, of_w, of_lam, lam0, lam1, 1 / lam0, over_det)


class _Frame(NamedTuple):
    """Each cone's numbers that depend on `‖w‖`, and those of its block.

    The block's head and tail are those of another boost, which is `cosh` and `sinh` away.
    """

    w0: Array
    over_sum: Array
    cosh: Array
    sinh: Array
    across: Array
    over_length: Array
    of_p: Array
    of_q: Array
    plus: Array
    minus: Array
    ray1: Array
    D: Array


@kernel
def _frame(n: _Pair, p: Array, q: Array, square: Array) -> _Frame:
    """The block follows only a large `p` or `q`. A small one is as likely to be on its way to 0."""
    own, w0 = jnp.sqrt((1 + p) / (1 + q)), jnp.sqrt(1 + square)
    apart, over_apart, plus, minus = own * n.over_boost, n.boost / own, HALF / own, HALF * own
    cosh, sinh = (apart + over_apart) / 2, (apart - over_apart) / 2
    across = 1 / (2 * (w0 * cosh) ** 2 - 1)
    of_p, of_q = (across * (square + (w0 * a) ** 2) for a in (apart, over_apart))
    of_T, over_length = (plus * of_p, minus * of_q, plus, minus), 1 / (w0 * cosh)
    ray1, D = -sinh / cosh, (over_length / n.eta) ** 2 / 2
    return _Frame(w0, 1 / (1 + w0), cosh, sinh, across, over_length, *of_T, ray1, D)


class NesterovTodd:
    """A `Scaling`, in the coordinates `x₀, x₁ = (p / boost ± q boost) √½`, and `u`.

    The `boost` is that for which `w₁ = 0`. With `w = (s / √det s + J z / √det z) / 2g`,

        W = η [ w₀  wᵀ                  ]
              [ w   I + w wᵀ / (1 + w₀) ].
    """

    def __init__(self, K: SecondOrder, slack: Array, dual: Array) -> None:
        (*s, su), (*z, zu), each = K.split(slack), K.split(dual), K.tails.each
        self.K, self.pair = K, (n := _pair(s, z, *K.tails.dots((su, su), (zu, zu), (su, zu))))
        self.w = each(n.of_w[0]) * su + each(n.of_w[1]) * zu
        self.tail = each(n.of_lam[0]) * su + each(n.of_lam[1]) * zu
        self.lam = stack(n.lam0, n.lam1, self.tail)
        self.inverse = stack(n.lam0, -n.lam1, -self.tail) * K.each(n.over_det)

        self.frame = f = _frame(n, *s, *K.tails.dots((self.w, self.w)))
        of_u, eta2 = -self.w * each(2 * f.w0 * f.cosh * f.across), n.eta**2
        T, ray = (f.of_p, f.of_q, of_u, f.plus, f.minus), self.w * each(f.over_length)
        self.block = Arrow(*T, f.ray1, ray, eta2 * f.across, eta2, f.D, K)
        head = f.minus * z[0] + f.plus * z[1]
        first = z[0] * f.of_q - z[1] * f.of_p
        self.e, self.v = f.plus * s[0] + f.minus * s[1], stack(head, first, zu - of_u * each(head))

    def inner(self, a: Array, b: Array) -> Array:
        return a * b

    def _times_W(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """`p`, `q` and `u` of `W x`, and `w·u`."""
        (x0, x1, u), n, each = self.K.split(x), self.pair, self.K.tails.each
        (along,) = self.K.tails.dots((self.w, u))
        tail = each(n.eta) * (u + self.w * each(x0 + along * self.frame.over_sum))
        head, size = self.frame.w0 * x0 + along, HALF * n.eta
        return size * (head + x1) * n.boost, size * (head - x1) * n.over_boost, tail, along

    def unscale(self, ds: Array) -> Array:
        return stack(*self._times_W(ds)[:3])

    def rhs(self, q: Array) -> Array:
        (*ds, u, along), (q0, q1, _), f = self._times_W(q), self.K.split(q), self.frame
        head = self.pair.eta * f.across * (f.cosh * (f.w0 * q0 - along) + f.sinh * q1)
        return stack(head, f.plus * ds[0] - f.minus * ds[1], u)

    def scale_dual(self, v: Array, e: Array) -> Array:
        """`e` gives the part of the tail `(v₁, u)` along the ray, whose own terms would cancel."""
        (v0, v1, u), eta, f, each = self.K.split(v), self.pair.eta, self.frame, self.K.tails.each
        normal, ray = v0 * f.across, f.w0 * f.cosh * f.D * e
        (along,) = self.K.tails.dots((self.w, u))
        v1 = (f.w0 * v1 + f.sinh * (along + ray)) * f.w0 * f.over_length**2
        tail = u - self.w * each(f.cosh * normal + (ray + f.sinh * v1) * f.over_sum)
        heads = f.w0 * f.cosh * normal - ray, f.sinh * normal + f.cosh * v1
        return stack(eta * heads[0], eta * heads[1], each(eta) * tail)

    def correction(self, ds: Array, dz: Array) -> Array:
        """The `q` with `λ ∘ q = ds ∘ dz`, where `a ∘ b = (a·b, a₀ b + b₀ a)`."""
        (a0, a1, a), (b0, b1, b) = self.K.split(ds), self.K.split(dz)
        n, each = self.pair, self.K.tails.each
        first, tail = a0 * b1 + b0 * a1, each(a0) * b + each(b0) * a
        ab, along = self.K.tails.dots((a, b), (self.tail, tail))
        q0 = (n.lam0 * (a0 * b0 + a1 * b1 + ab) - n.lam1 * first - along) * n.over_det
        q1 = (first - q0 * n.lam1) * n.over_lam0
        return stack(q0, q1, (tail - each(q0) * self.tail) * each(n.over_lam0))

    def inverse_steps(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        """The larger root `θ` of `det(θ λ + d)`."""
        (*a, u), (*b, v), n = self.K.split(ds), self.K.split(dz), self.pair

        def root(d0: Array, d1: Array, along: Array, square: Array) -> Array:
            half = (n.lam0 * d0 - n.lam1 * d1 - along) * n.over_det
            constant = (d0 * d0 - d1 * d1 - square) * n.over_det
            return jnp.sqrt(jnp.maximum(half * half - constant, 0)) - half

        sums = self.K.tails.dots((self.tail, u), (u, u), (self.tail, v), (v, v))
        return root(*a, *sums[:2]), root(*b, *sums[2:])
