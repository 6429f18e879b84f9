"""The nonnegative orthant, in which every row is a cone of its own. Its barrier is `-log s`."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxipm._core.cones.interface import Caution
from jaxipm._kkt.blocks import Structure
from jaxipm._types.pytree import record
from jaxipm._types.sparse import Pattern

UNMIXED = Structure(Pattern([], [], (0, 0)), Pattern([], [], (0, 0)))


@dataclasses.dataclass(frozen=True)
class Orthant:
    """A `Cone` that takes any number of rows, and counts none of them as its own."""

    owner, coordinates, degree, structure = np.zeros(0, int), sp.csr_array((0, 0)), 0, UNMIXED
    caution, margin = Caution(short=0.99, full=0.9995, power=3, correctors=2), 0.0

    def equilibrate(self, logs: Array) -> Array:
        return logs

    def scaled(self, factors: Array) -> Self:
        return self

    def unit(self, like: Array) -> Array:
        return jnp.ones((len(like), 1), like.dtype)

    def project(self, v: Array, dual: bool, depth: float = 0.0) -> Array:
        return jnp.where(v > 0, v, 0)

    def gradient(self, s: Array) -> Array:
        return 1 / s

    def scaling(self, s: Array, z: Array) -> "Relative":
        return Relative(s, z)

    def complementary(self, s: Array, z: Array, active: Array) -> tuple[Array, Array]:
        return jnp.where(active | (s < 0), 0, s), jnp.where(active & (z > 0), z, 0)

    def linearize(self, s: Array, z: Array, mu: Array, active: Array) -> tuple["Diagonal", Array]:
        # A multiplier this small counts as 0, so that no derivative overflows.
        acts = (mu > 0) & (z * z > jnp.finfo(z.dtype).tiny ** 0.75 * mu)
        z = jnp.where(acts, z, 1)
        slack = jnp.where(acts, mu / z, 0)
        return Diagonal(jnp.where(acts | (active & (mu == 0)), slack / z, jnp.inf)), slack


@record
class Diagonal:
    """A `Block` with `T = I`, and without a `U`."""

    R: Array
    structure = UNMIXED

    @property
    def D(self) -> Array:
        return self.R[:0]

    def mix(self, v: Array) -> Array:
        return v

    unmix = mix

    def entries(self) -> tuple[Array, Array]:
        return self.D, self.D


class Relative:
    """A `Scaling` whose coordinates are the relative changes `ds / s` and `dz / z`.

    A pair with `s z = 0` is switched off, and has zeros for `1 / s` and `1 / z`.
    """

    def __init__(self, s: Array, z: Array) -> None:
        self.s, self.v, self.e, self.lam = s, z, s[:0], jnp.ones((len(s), 1), s.dtype)
        self.inverse = 1 / jnp.where(s * z != 0, s * z, jnp.inf)  # It is the only division.
        self.over_s, self.over_z = z * self.inverse, s * self.inverse
        self.block = Diagonal(s * self.over_z)

    def inner(self, a: Array, b: Array) -> Array:
        return self.s * (self.v * (a * b))

    def unscale(self, ds: Array) -> Array:
        return self.s * ds

    rhs = unscale

    def scale_dual(self, v: Array, e: Array) -> Array:
        return v * self.over_z[len(self.s) - len(v) :]

    def correction(self, ds: Array, dz: Array) -> Array:
        return ds * dz

    def inverse_steps(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        return -ds, -dz
