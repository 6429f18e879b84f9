"""What the solver needs of a cone. `tests/core/cones/test_interface.py` checks every kind.

One `Cone` stands for all cones of its kind, whose rows share each array of shape `(rows, lanes)`.
`F` is its barrier, and the central path has `z = -μ F'(s)`.
"""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxipm._kkt.blocks import Block, Structure

Number = Array | float


class Caution(NamedTuple):
    """How near to its boundary a cone lets the iterates come, without stalling them there.

    Attributes:
        short, full: The fraction of the way to the boundary that a very short step takes, and a
            full one, as in SDPT3.
        power: Mehrotra's exponent of the centring parameter.
        correctors: The most centrality correctors that are worth their cost.
    """

    short: float
    full: float
    power: int
    correctors: int


CURVED = Caution(short=0.9, full=0.99, power=2, correctors=0)


def ratio(a: Number, b: Array, otherwise: float) -> Array:
    """`a / b` where `b` is positive, with finite derivatives everywhere."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), otherwise)


class Scaling(Protocol):
    """The scaling `W` of an interior pair, with `W z = W⁻ᵀ s = λ` and `H = Wᵀ W`.

    The scaled changes are `W⁻ᵀ ds` and `W dz`. Linearized, complementarity says that they sum to
    some `q`. A cone may hold scaled vectors in any coordinates, since it gives their inner product.

    Attributes:
        lam: `λ`.
        inverse: `-F'(s)`, scaled as a dual. `q = μ inverse - λ` leads to the central path at `μ`.
        block: That of `H`.
        e, v: The pair in the unknowns of the block, roughly: `Tᵀ v = z`, and `D e = Uᵀ v`.
    """

    @property
    def lam(self) -> Array: ...
    @property
    def inverse(self) -> Array: ...
    @property
    def block(self) -> Block: ...
    @property
    def e(self) -> Array: ...
    @property
    def v(self) -> Array: ...

    def inner(self, a: Array, b: Array) -> Array:
        """The terms of the inner product of two scaled vectors."""

    def unscale(self, ds: Array) -> Array:
        """`Wᵀ ds`: the change of `s` that is scaled to this."""

    def rhs(self, q: Array) -> Array:
        """`T Wᵀ q`: what `q` adds to the mixed rows of the KKT system."""

    def scale_dual(self, v: Array, e: Array) -> Array:
        """`W Tᵀ v`, for unknowns of the block with `D e + Uᵀ v = 0`."""

    def correction(self, ds: Array, dz: Array) -> Array:
        """What a full step with these scaled changes misses its aim by, as a `q`."""

    def inverse_steps(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        """For each cone and side, 1 over a step that stays inside and nearly meets the boundary."""


class Cone(Protocol):
    """The cones of one kind.

    Attributes:
        owner: The cone of each row, by its number.
        coordinates: The matrix that takes the user's rows to these. Its rows are orthogonal.
        degree: `s·z / μ` on the central path.
        structure: That of its blocks.
        margin: How many roundings inside it a polished slack must stay, so that the function
            which the cone stands for has a value there.
    """

    @property
    def owner(self) -> np.ndarray: ...
    @property
    def coordinates(self) -> sp.csr_array: ...
    @property
    def degree(self) -> int: ...
    @property
    def structure(self) -> Structure: ...
    @property
    def caution(self) -> Caution: ...
    @property
    def margin(self) -> float: ...

    def equilibrate(self, logs: Array) -> Array:
        """Logarithms of row factors that its symmetries allow, near to these. `inf` asks for none.

        Whole numbers stay whole.
        """

    def scaled(self, factors: Array) -> Self:
        """The cone that holds `factors * s`, for factors that `equilibrate` allows."""

    def unit(self, like: Array) -> Array:
        """A point deep inside, of about the size 1."""

    def project(self, v: Array, dual: bool, depth: float = 0.0) -> Array:
        """A point of the cone or of its dual that is nearly the nearest, and `v` if it is one.

        Where membership rests on terms that cancel, it holds by this relative `depth`.
        """

    def gradient(self, s: Array) -> Array:
        """`-F'(s)`."""

    def scaling(self, s: Array, z: Array) -> Scaling:
        """The scaling at this interior pair."""

    def complementary(self, s: Array, z: Array, active: Array) -> tuple[Array, Array]:
        """A complementary pair near this one.

        A cone of one row keeps to its `active` flag. Any other finds its own face, from `s - z`.
        """

    def linearize(self, s: Array, z: Array, mu: Array, active: Array) -> tuple[Block, Array]:
        """The block of `H = (μ F''(s))⁻¹` on the central path, or of its limit at `μ = 0`.

        Then `ds + H dz = s dμ / μ` keeps the pair on the path, and `T s` comes with the block. It
        does not rest on the distance to the boundary, and JAX can differentiate it.
        """
