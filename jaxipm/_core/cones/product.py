"""The product of the orthant and of a problem's other cones, whose rows come last.

It has the methods of `Cone`, and so its scaling has those of `Scaling`. They take `Pairs` as well
as arrays, and hand each kind its own rows.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxipm._core.cones.exponential import Exponential
from jaxipm._core.cones.interface import Caution, Cone, Scaling
from jaxipm._core.cones.orthant import Orthant, Relative
from jaxipm._core.cones.second_order import SecondOrder
from jaxipm._core.vectors import Pairs, Sides
from jaxipm._kkt.blocks import Block, Structure
from jaxipm._linalg.groups import Groups, Reducer, take
from jaxipm._types.problem import Conic
from jaxipm._types.pytree import record, static
from jaxipm._types.sparse import Pattern
from jaxipm._xla.lanes import stack
from jaxipm._xla.reductions import Largest, larger, reduced


def _parts(sizes: Sequence[int], v: Any) -> list[Array]:
    """The rows of each kind. The first takes all that the others leave."""
    v = v.entries if isinstance(v, Pairs) else v
    ends = len(v) - sum(sizes) + np.cumsum(sizes)
    return [v[start:stop] for start, stop in itertools.pairwise([0, *ends])]


def _like(v: Any, entries: Array) -> Any:
    return v.with_entries(entries) if isinstance(v, Pairs) else entries


def _each(sizes: Sequence[int], owners: Sequence[Any], call: Callable[..., Any], *v: Any) -> Any:
    """The stacked results of `call(owner, *rows)`, with an owner for each kind."""
    results = map(call, owners, *(_parts(sizes, a) for a in v))
    return jax.tree.map(lambda *parts: _like(v[0], stack(*parts)), *results)


@dataclasses.dataclass(frozen=True)
class Product:
    """The cone of a problem. That of an LP or a QP is the default."""

    kinds: tuple[Cone, ...] = (Orthant(),)

    @classmethod
    def of(cls, conic: Conic, nonzeros: sp.csr_array) -> "Product":
        """For a problem whose `A_cone` may have these `nonzeros`."""
        kinds: list[Cone] = [Orthant()]
        kinds += [SecondOrder.for_rows(conic.second_order, nonzeros)] if conic.second_order else []
        kinds += [Exponential(conic.exponential)] if conic.exponential else []
        return cls(tuple(kinds))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(kind.owner) for kind in self.kinds)

    @functools.cached_property
    def coordinates(self) -> sp.csr_array:
        return sp.block_diag([kind.coordinates for kind in self.kinds], format="csr")

    @functools.cached_property
    def structure(self) -> Structure:
        T, U, shears = zip(*(K.structure for K in self.kinds), strict=True)
        return Structure(_diagonal(T), _diagonal(U), any(shears))

    @property
    def caution(self) -> Caution:
        return Caution(*map(min, zip(*(kind.caution for kind in self.kinds), strict=True)))

    def _each(self, call: Callable[..., Any], *vectors: Any) -> Any:
        return _each(self.sizes, self.kinds, call, *vectors)

    def degree(self, on: Pairs, like: Array) -> Array:
        """Only the rows that are `on` count."""
        rows = on.map(lambda on: on.astype(like.dtype)).sum()
        return rows + (sum(kind.degree for kind in self.kinds) - sum(self.sizes))

    def pooled(self, v: Any, reducer: Reducer = larger) -> Any:
        """Magnitudes, with the largest or the sum of each cone in all its rows."""

        def pooled(kind: Cone, v: Array) -> Array:
            if not len(kind.owner):
                return v
            groups = Groups(kind.owner, kind.owner.max() + 1)
            return take(groups.reduce(groups.lay(v), reducer), kind.owner)

        return self._each(pooled, v)

    def equilibrate(self, logs: Any) -> Any:
        return self._each(lambda K, logs: K.equilibrate(logs), logs)

    def scaled(self, factors: Any) -> "Product":
        parts = zip(self.kinds, _parts(self.sizes, factors), strict=True)
        return Product(tuple(kind.scaled(own) for kind, own in parts))

    def unit(self, like: Any) -> Any:
        return self._each(lambda K, like: K.unit(like), like)

    def margin(self, like: Any) -> Any:
        return self._each(lambda K, like: K.margin * K.unit(like), like)

    def project(self, v: Any, dual: bool = False, depth: float = 0.0) -> Any:
        return self._each(lambda K, v: K.project(v, dual, depth), v)

    def inside(self, v: Pairs, distance: Any, dual: bool = False) -> Pairs:
        """A point near `v` that is this many units inside."""
        unit = self.gradient(self.unit(v)) if dual else self.unit(v)
        inner = unit * distance
        return inner + self.project(v - inner, dual)

    def gradient(self, s: Any) -> Any:
        return self._each(lambda K, s: K.gradient(s), s)

    def complementary(
        self, s: Pairs, z: Pairs, active: Pairs, of_s: Pairs, of_z: Pairs
    ) -> tuple[Pairs, Pairs]:
        """Each cone finds its face after scaling by these factors. A single row needs none."""

        def near(K: Cone, s: Array, z: Array, active: Array, a: Array, b: Array) -> Any:
            if not len(K.owner):
                return K.complementary(s, z, active)
            s, z = K.scaled(a).complementary(a * s, b * z, active)
            return s / a, z / b

        return self._each(near, s, z, active, of_s, of_z)

    def linearize(self, s: Array, z: Array, mu: Array, active: Array) -> tuple["Blocks", Array]:
        parts = zip(self.kinds, *(_parts(self.sizes, v) for v in (s, z, active)), strict=True)
        found = [kind.linearize(s, z, mu, active) for kind, s, z, active in parts]
        blocks, slacks = zip(*found, strict=True)
        return Blocks(blocks, self.sizes, self.structure), stack(*slacks)

    def scaling(self, s: Pairs, z: Pairs) -> "Scalings":
        pairs = zip(self.kinds, _parts(self.sizes, s), _parts(self.sizes, z), strict=True)
        return Scalings(self, [kind.scaling(s, z) for kind, s, z in pairs], s)


@record
class Blocks:
    """The `Block` of a product."""

    parts: tuple[Block, ...]
    sizes: tuple[int, ...] = static()
    structure: Structure = static()

    @property
    def R(self) -> Array:
        return stack(*(part.R for part in self.parts))

    @property
    def D(self) -> Array:
        return stack(*(part.D for part in self.parts))

    def mix(self, v: Any) -> Any:
        return _each(self.sizes, self.parts, lambda block, v: block.mix(v), v)

    def unmix(self, v: Any) -> Any:
        return _each(self.sizes, self.parts, lambda block, v: block.unmix(v), v)

    def entries(self) -> tuple[Array, Array]:
        return jax.tree.map(stack, *(part.entries() for part in self.parts))


class Scalings:
    """The `Scaling` of a product. It also has `1 / s` for the bounds, which are in the orthant."""

    def __init__(self, cone: Product, parts: Sequence[Scaling], like: Pairs) -> None:
        self.parts, self._each = parts, functools.partial(_each, cone.sizes, parts)
        self.lam = self._each(lambda W, _: W.lam, like)
        self.inverse = self._each(lambda W, _: W.inverse, like)
        self.e, self.v = stack(*(W.e for W in parts)), self._each(lambda W, _: W.v, like)
        orthant = cast(Relative, parts[0])
        self.over_s = like.with_entries(jnp.pad(orthant.over_s, ((0, sum(cone.sizes)), (0, 0))))
        self.block = Blocks(tuple(W.block for W in parts), cone.sizes, cone.structure)

    def inner(self, a: Pairs, b: Pairs) -> Pairs:
        return self._each(lambda W, a, b: W.inner(a, b), a, b)

    def unscale(self, ds: Pairs) -> Pairs:
        return self._each(lambda W, ds: W.unscale(ds), ds)

    def rhs(self, q: Pairs) -> Pairs:
        return self._each(lambda W, q: W.rhs(q), q)

    def scale_dual(self, v: Array, e: Array) -> Array:
        """For the rows alone."""
        own = iter(_parts([len(W.e) for W in self.parts], e))
        return self._each(lambda W, v: W.scale_dual(v, next(own)), v)

    def correction(self, ds: Pairs, dz: Pairs) -> Pairs:
        return self._each(lambda W, ds, dz: W.correction(ds, dz), ds, dz)

    def inverse_steps(self, ds: Pairs, dz: Pairs) -> Sides:
        """The largest of each side."""
        rows = (_parts(self.block.sizes, d) for d in (ds, dz))
        found = map(lambda W, ds, dz: W.inverse_steps(ds, dz), self.parts, *rows)
        return Sides(*reduced(*map(Largest, zip(*found, strict=True))))


def _diagonal(patterns: Sequence[Pattern]) -> Pattern:
    """The pattern with these on its diagonal."""
    corners = np.cumsum([(0, 0), *(p.shape for p in patterns)], axis=0)
    places = [np.c_[p.rows, p.cols] + corner for p, corner in zip(patterns, corners, strict=False)]
    rows, cols = np.concatenate(places).T
    return Pattern(rows, cols, tuple(corners[-1]))
