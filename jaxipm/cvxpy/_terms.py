"""Arrays whose entries are sums of terms: a number, times a variable, times a parameter.

An operation costs time and memory in proportion to the terms that it reads and writes, whatever
the size of the array or of the model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

# A monomial is `variable * VARIABLE + parameter`. Both count from 1, and 0 stands for none. So the
# product of two monomials is their sum, if at most one has a variable and one a parameter.
VARIABLE = 2**32


class NotAffineError(ValueError):
    """The canonical form would not be affine in the parameters."""

    def __init__(self, detail: str = "") -> None:
        advice = "Replace a product or a function of parameters by a new parameter"
        super().__init__(
            "the model is not DPP: its data is not affine in the parameters. "
            f"{detail or advice + ', and compute that in JAX'}"
        )


class Terms(NamedTuple):
    """Each term adds `weight` times `monomial` to an `entry`, counted in column-major order.

    The entries are sorted. No weight is zero, so an infinite factor never meets one.
    """

    entry: np.ndarray
    monomial: np.ndarray
    weight: np.ndarray

    @property
    def variable(self) -> np.ndarray:
        return self.monomial // VARIABLE

    @property
    def parameter(self) -> np.ndarray:
        return self.monomial % VARIABLE

    def __neg__(self) -> "Terms":
        return Terms(self.entry, self.monomial, -self.weight)

    def take(self, entries: np.ndarray) -> "Terms":
        """The vector of these entries."""
        first = self.entry.searchsorted(entries)
        counts = self.entry.searchsorted(entries, "right") - first
        entry = np.arange(len(entries)).repeat(counts)
        k = np.arange(len(entry)) + (first + counts - counts.cumsum())[entry]
        return Terms(entry, self.monomial[k], self.weight[k])

    def moved(self, entry: np.ndarray) -> "Terms":
        """With each term in another entry."""
        return collected(entry, self.monomial, self.weight)


ZERO = Terms(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def distinct(major: np.ndarray, minor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct pairs in sorted order, and where each given pair stands among them."""
    order = np.lexsort((minor, major))
    major, minor, is_new = major[order], minor[order], np.ones(len(order), bool)
    is_new[1:] = (major[1:] != major[:-1]) | (minor[1:] != minor[:-1])
    place = np.empty_like(order)
    place[order] = is_new.cumsum() - 1
    return major[is_new], minor[is_new], place


def collected(entry: np.ndarray, monomial: np.ndarray, weight: np.ndarray) -> Terms:
    """Terms in any order, of which like ones are added up."""
    entry, monomial, place = distinct(entry, monomial)
    weight = np.bincount(place, weight).astype(float)
    kept = weight != 0
    return Terms(entry[kept], monomial[kept], weight[kept])


def total(parts: Sequence[Terms]) -> Terms:
    """The sum of arrays of one shape."""
    return collected(*map(np.concatenate, zip(ZERO, *parts, strict=True)))


def constant(value: np.ndarray | sp.sparray) -> Terms:
    """A dense or sparse array of numbers."""
    if sp.issparse(value):
        value = sp.coo_array(value)
        entry = np.ravel_multi_index(value.coords, value.shape, order="F")
        return collected(entry, np.zeros_like(entry), value.data)
    weight = np.asarray(value, float).ravel("F")
    entry = np.flatnonzero(weight)
    return Terms(entry, np.zeros_like(entry), weight[entry])


def product(left: Terms, right: Terms) -> Terms:
    """Entry by entry."""
    _require_affine(left, right)
    k, monomial, weight = right.take(left.entry)
    return collected(left.entry[k], left.monomial[k] + monomial, left.weight[k] * weight)


class Factor(NamedTuple):
    """One side of a `contraction`, with a `key` and a `place` for each term."""

    terms: Terms
    key: np.ndarray
    place: np.ndarray


def contraction(left: Factor, right: Factor) -> Terms:
    """Multiply each two terms with equal keys, into the entry that is the sum of their places."""
    _require_affine(left.terms, right.terms)
    keys = 1 + max(left.key.max(initial=0), right.key.max(initial=0))

    def by_key(factor: Factor) -> tuple[np.ndarray, np.ndarray, sp.csr_array]:
        place, monomial, row = distinct(factor.place, factor.terms.monomial)
        matrix = sp.csr_array((factor.terms.weight, (row, factor.key)), (len(place), keys))
        return place, monomial, matrix

    (place_l, monomial_l, L), (place_r, monomial_r, R) = by_key(left), by_key(right)
    pairs = (L @ R.T).tocoo()
    i, j = pairs.coords
    return collected(place_l[i] + place_r[j], monomial_l[i] + monomial_r[j], pairs.data)


def _require_affine(left: Terms, right: Terms) -> None:
    if left.parameter.any() and right.parameter.any():
        raise NotAffineError
    if left.variable.any() and right.variable.any():
        raise NotAffineError
