"""The orthant times some curved cones, whose rows come after those of `A_ub`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._core.cones.interface import CurvedCone, CurvedScaling, Number
from jaxipm._core.cones.orthant import Orthant, OrthantScaling
from jaxipm._core.vectors import Pairs, Sides
from jaxipm._kkt.blocks import BlockPattern, Blocks
from jaxipm._linalg.segments import Segments
from jaxipm._types.sparse import Pattern
from jaxipm._xla.lanes import stack
from jaxipm._xla.reductions import Largest, larger, reduced


@dataclasses.dataclass(frozen=True)
class Product(Orthant):
    """A `Cone`. Each method takes the orthant's answer, and replaces the last rows."""

    kinds: tuple[CurvedCone, ...]

    @functools.cached_property
    def pattern(self) -> BlockPattern:
        parts = [kind.pattern for kind in self.kinds]
        T, U = _diagonal([p.T for p in parts]), _diagonal([p.U for p in parts])
        return BlockPattern(T, U, Segments(sum((kind.sizes for kind in self.kinds), ())))

    @property
    def rows(self) -> int:
        return self.pattern.T.shape[0]

    def for_each(self, call: Callable[..., Any], owners: Sequence[Any], *vectors: Any) -> Any:
        """The stacked results of `call(owner, *parts)`, with one owner for each kind of cone."""
        ends = np.cumsum([0, *(sum(kind.sizes) for kind in self.kinds)]) - self.rows
        vectors = tuple(v.rows if isinstance(v, Pairs) else v for v in vectors)
        results = [
            call(owner, *(v[len(v) + start : len(v) + stop] for v in vectors))
            for owner, start, stop in zip(owners, ends[:-1], ends[1:], strict=True)
        ]
        parts = zip(*map(jax.tree.leaves, results), strict=True)
        return jax.tree.unflatten(jax.tree.structure(results[0]), [stack(*p) for p in parts])

    def _each(self, call: Callable[..., Any], *vectors: Any) -> Any:
        return self.for_each(call, self.kinds, *vectors)

    def linear(self, values: Any, others: Any) -> Any:
        if isinstance(values, Pairs):
            return Pairs(self.linear(values.rows, others), values.lower, values.upper)
        others = jnp.asarray(others.rows if isinstance(others, Pairs) else others, values.dtype)
        if others.ndim < 2:
            others = jnp.broadcast_to(others, (self.rows, others.size))
        return stack(values[: -self.rows], others[-self.rows :])

    def degree(self, on: Pairs, like: Array) -> Array:
        return super().degree(on, like) - self.rows + sum(kind.degree for kind in self.kinds)

    def centre(self, ones: Any) -> Any:
        return self.linear(ones, np.concatenate([kind.centre for kind in self.kinds]))

    def pooled(self, v: Any) -> Any:
        if isinstance(v, Pairs):
            return self.linear(v, self.pooled(v.rows))
        return self.pattern.pooled(v, larger)

    def into(self, s: Array) -> Array:
        return self.linear(super().into(s), self._each(lambda K, s: K.into(s), s))

    def into_dual(self, z: Array) -> Array:
        return self.linear(super().into_dual(z), self._each(lambda K, z: K.into_dual(z), z))

    def centred(self, on: Pairs, s: Pairs, least: Pairs, mu: Number) -> tuple[Pairs, Pairs]:
        inside = self.into(s.rows) + self.centre(least).rows
        central = self._each(lambda K, s: K.central(s, mu), inside)
        s, z = super().centred(on, s, least, mu)
        return self.linear(s, inside), self.linear(z, central)

    def raised(self, v: Pairs, other: Pairs, least: Array, mu: Array) -> Pairs:
        shift = mu / jnp.maximum(self.pooled(jnp.abs(other.rows)), least)
        inside = v.rows + shift * self.centre(v.map(jnp.ones_like)).rows
        return self.linear(super().raised(v, other, least, mu), inside)

    def lifted(self, on: Pairs, s: Pairs, z: Pairs, least: Array) -> tuple[Pairs, Pairs]:
        low = self.linear(on, self._each(lambda K, s, z: K.least_product(s, z), s, z) < least)
        raised = (
            low.where(self.raised(*pair, jnp.sqrt(least), least), pair[0])
            for pair in ((s, z), (z, s))
        )
        s, z = map(self.linear, super().lifted(on, s, z, least), raised)
        return s, z

    def off_path(self, errors: Pairs, s: Pairs, z: Pairs, mu: Array, rounding: float) -> Pairs:
        miss = self._each(lambda K, s, z: K.off_path(s, z, mu), s, z)
        noise = rounding * self.pooled(jnp.abs(s.rows)) * self.pooled(jnp.abs(z.rows))
        return self.linear(errors, jnp.maximum(jnp.abs(miss) - noise[-self.rows :], 0) / mu)

    def complementary(self, s: Pairs, z: Pairs, active: Pairs) -> tuple[Pairs, Pairs, Pairs]:
        found = self._each(lambda K, s, z: K.complementary(s, z), s, z)
        return self.linear(s, found[0]), self.linear(z, found[1]), self.linear(active, found[2])

    def blocks(self, call: Callable[..., Blocks], owners: Sequence[Any], *vectors: Any) -> Blocks:
        """Like `for_each`, for a `call` that gives `Blocks`."""
        parts = self.for_each(lambda *a: jax.tree.leaves(call(*a)), owners, *vectors)
        return Blocks(*parts, pattern=self.pattern)  # type: ignore[misc]

    def at_solution(self, s: Array, z: Array, active: Array) -> Blocks:
        return self.blocks(lambda K, *a: K.at_solution(*a), self.kinds, s, z, active)

    def on_path(self, s: Array, z: Array, mu: Array) -> Blocks:
        """The cones' part of the linearized conditions at a point of the central path."""
        return self.blocks(lambda K, s, z: K.on_path(s, z, mu), self.kinds, s, z)

    def scaling(self, on: Pairs, s: Pairs, z: Pairs) -> "ProductScaling":
        return ProductScaling(self, on, s, z)


class ProductScaling(OrthantScaling):
    """A `Scaling`. The curved cones take no part in Gondzio's correctors."""

    def __init__(self, cone: Product, on: Pairs, s: Pairs, z: Pairs) -> None:
        super().__init__(on, s, z)
        self.cone, self.parts = cone, list[CurvedScaling]()
        cone.for_each(lambda K, s, z: self.parts.append(K.scaling(s, z)), cone.kinds, s, z)
        self.unit = cone.linear(self.unit, self._each(lambda W: W.unit))
        self.blocks = cone.blocks(lambda W: W.blocks, self.parts)

    def _each(self, call: Callable[..., Any], *vectors: Any) -> Any:
        return self.cone.for_each(call, self.parts, *vectors)

    def primal(self, scaled: Pairs) -> Pairs:
        curved = self._each(lambda W, scaled: W.primal(scaled), scaled)
        return self.cone.linear(super().primal(scaled), curved)

    def scaled_dual(self, v: Array, e: Array) -> Array:
        curved = self._each(lambda W, v: W.scaled_dual(v, e), v)
        return self.cone.linear(super().scaled_dual(v, e), curved)

    def centre(self, target: Number) -> Pairs:
        return self.cone.linear(super().centre(target), self._each(lambda W: W.centre(target)))

    def second_order(self, ds: Pairs, dz: Pairs) -> Pairs:
        curved = self._each(lambda W, ds, dz: W.second_order(ds, dz), ds, dz)
        return self.cone.linear(super().second_order(ds, dz), curved)

    def recentre(self, s: Pairs, z: Pairs, target: Array) -> Pairs:
        return self.cone.linear(super().recentre(s, z, target), 0)

    def falls(self, ds: Pairs, dz: Pairs) -> Sides:
        curved = self._each(lambda W, ds, dz: W.falls(ds, dz), ds, dz)
        linear = (-d.entries[: -self.cone.rows] for d in (ds, dz))
        return Sides(*reduced(*map(Largest, linear, curved)))

    def paired(self, q: Pairs) -> Pairs:
        return self.cone.linear(super().paired(q), self.unit * q)


def _diagonal(patterns: Sequence[Pattern]) -> Pattern:
    """The pattern with these on its diagonal."""
    corners = np.cumsum([(0, 0), *(p.shape for p in patterns)], axis=0)
    places = [np.c_[p.rows, p.cols] + corner for p, corner in zip(patterns, corners, strict=False)]
    rows, cols = np.concatenate(places).T
    return Pattern(rows, cols, tuple(corners[-1]))
