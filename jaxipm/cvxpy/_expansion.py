"""The terms of CVXPY's affine expressions, and of the quadratic forms in an objective.

CVXPY's own back ends do this too. But they take time in proportion to a variable's size for each
`x[i]`, and memory in proportion to the variables times the parameters. The one that it chooses for
many parameters also loses terms: it reads `p[0] * (x + x)` as zero.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.upper_tri import upper_tri
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.quad_form import SymbolicQuadForm

from jaxipm.cvxpy._terms import (
    VARIABLE,
    ZERO,
    Factor,
    Terms,
    collected,
    constant,
    contraction,
    product,
    total,
)

Shape = tuple[int, ...]
Integers = Sequence[int] | np.ndarray


class Expansion:
    """Called with an expression, it gives the terms. It expands a shared subexpression once.

    Args:
        leaves: The terms of each variable and parameter, by its `id`.
        n: The number of scalar variables.

    Attributes:
        pairs: Blocks of two rows. A term's variable `n + 1 + k` stands for the product of the two
            variables in column `k`.
    """

    def __init__(self, leaves: dict[int, Terms], n: int) -> None:
        self.pairs = [np.zeros((2, 0), np.int64)]
        self._leaves, self._last = leaves, n
        self._known: dict[int, tuple[Any, Terms]] = {}  # It holds the node, so the id stays taken.
        self._numbered = functools.cache(_numbered)

    def __call__(self, node: Any) -> Terms:
        if not node.size:
            return ZERO
        if isinstance(node, cp.Variable | cp.Parameter):
            return self._leaves[node.id]
        if id(node) not in self._known:
            fixed = _is_fixed(node)
            terms = constant(node.value) if fixed else self._atom(node, *map(self, node.args))
            self._known[id(node)] = node, terms
        return self._known[id(node)][1]

    def _atom(self, atom: Any, *args: Terms) -> Terms:
        """The terms of an atom, from those of its arguments."""
        first, shapes = args[0], [arg.shape for arg in atom.args]
        match atom:
            case Wrap() | cp.real() | cp.conj() | cp.reshape(order="F"):
                return first
            case cp.imag():
                return ZERO
            case NegExpression():
                return -first
            case AddExpression():
                return total(_broadcast(atom, args))
            case index() | special_index() | diag_mat() | upper_tri():
                return first.take(_flat(atom.numeric([self._numbered(shapes[0])])))
            case Promote() | cp.broadcast_to():
                return _broadcast(atom, args)[0]
            case Hstack() | Vstack() | Concatenate():
                return _stack(atom, args)
            case cp.reshape() | cp.transpose() | Sum() | diag_vec():
                return first.moved(_destination(atom, first.entry))
            case DivExpression():
                divisor = constant(1 / _divisor(atom.args[1]))
                return product(*_broadcast(atom, (first, divisor)))
            case MulExpression() if isinstance(atom, cp.multiply) or () in shapes:
                return product(*_broadcast(atom, args))
            case MulExpression():
                return _matrix_product(first, args[1], *shapes)
            case cp.kron():
                return _kronecker_product(first, args[1], *shapes)
            case cp.conv() | cp.convolve():
                return contraction(*(Factor(a, 0 * a.entry, a.entry) for a in args))
            case SymbolicQuadForm():
                return self._quadratic(atom, *args)
        return _by_jacobian(atom, args)

    def _quadratic(self, form: Any, x: Terms, P: Terms) -> Terms:
        """`x` is a plain variable. Each of its entries adds to one entry of the form."""
        size = form.args[0].size
        owner = np.arange(size) if form.size == size else np.zeros(size, np.int64)
        for k, block in enumerate(form.block_indices or ()):
            owner[block] = k
        j, i = np.divmod(P.entry, size)
        pair = self._last + 1 + np.arange(len(i))
        self.pairs.append(x.variable[np.stack([i, j])])
        self._last += len(pair)
        return collected(owner[i], pair * VARIABLE + P.monomial, P.weight)


def _is_fixed(node: Any) -> bool:
    return node.is_constant() and not node.parameters()


def _flat(numbers: Any) -> np.ndarray:
    return np.asarray(numbers, np.int64).ravel("F")


def _numbered(shape: Shape) -> np.ndarray:
    """An array whose entries are their own numbers."""
    return np.arange(math.prod(shape)).reshape(shape, order="F")


def _strides(shape: Integers) -> np.ndarray:
    return np.cumprod([1, *shape])[:-1]


def _strided(entry: np.ndarray, shape: Integers, strides: Integers) -> np.ndarray:
    """The sum of each entry's coordinates in `shape`, times these strides."""
    place = np.zeros_like(entry)
    for length, stride in zip(shape, strides, strict=True):
        entry, coordinate = np.divmod(entry, length)
        place += coordinate * stride
    return place


def _spread(terms: Terms, shape: Shape, wider: Shape) -> Terms:
    """Broadcast from one shape to another."""
    if math.prod(shape) == math.prod(wider):
        return terms
    return terms.take(_flat(np.broadcast_to(_numbered(shape), wider)))


def _broadcast(atom: Any, args: Sequence[Terms]) -> list[Terms]:
    return [_spread(a, arg.shape, atom.shape) for a, arg in zip(args, atom.args, strict=True)]


def _stack(atom: Any, args: Sequence[Terms]) -> Terms:
    starts = np.cumsum([0] + [arg.size for arg in atom.args[:-1]])
    numbers = [start + _numbered(arg.shape) for start, arg in zip(starts, atom.args, strict=True)]
    in_turn = [a._replace(entry=start + a.entry) for start, a in zip(starts, args, strict=True)]
    return total(in_turn).take(_flat(atom.numeric(numbers)))


def _destination(atom: Any, entry: np.ndarray) -> np.ndarray:
    """Where the entries of its argument go, for an atom that uses each of them once."""
    shape = atom.args[0].shape
    axes = np.arange(len(shape))
    if isinstance(atom, diag_vec):
        order = atom.shape[0]
        return entry * (order + 1) + max(atom.k * order, -atom.k)
    if isinstance(atom, Sum):
        summed = np.isin(axes, axes if atom.axis is None else axes[np.array(atom.axis, int)])
        return _strided(entry, shape, np.where(summed, 0, _strides(np.where(summed, 1, shape))))
    if isinstance(atom, cp.transpose):
        source = axes[::-1] if atom.axes is None else axes[list(atom.axes)]
        return _strided(entry, shape, _strides(atom.shape)[np.argsort(source)])
    row_major = _strided(entry, shape, _strides(shape[::-1])[::-1])
    return _strided(row_major, atom.shape[::-1], _strides(atom.shape)[::-1])


def _divisor(node: Any) -> np.ndarray:
    value = node.value.toarray() if sp.issparse(node.value) else np.asarray(node.value, float)
    if not value.all():
        raise ValueError("the model divides by zero")
    return value


def _matrix_product(left: Terms, right: Terms, shape_l: Shape, shape_r: Shape) -> Terms:
    """As `np.matmul`, of shapes `(batch, m, k)` and `(batch, k, n)`."""
    shape_l = (1, *shape_l) if len(shape_l) == 1 else shape_l
    shape_r = (*shape_r, 1) if len(shape_r) == 1 else shape_r
    (m, k), n = shape_l[-2:], shape_r[-1]
    batch = np.broadcast_shapes(shape_l[:-2], shape_r[:-2])
    left, right = _spread(left, shape_l, (*batch, m, k)), _spread(right, shape_r, (*batch, k, n))
    b = math.prod(batch)
    return contraction(
        Factor(left, _strided(left.entry, (b, m, k), (1, 0, b)), left.entry % (b * m)),
        Factor(right, right.entry % (b * k), _strided(right.entry, (b, k, n), (0, 0, b * m))),
    )


def _kronecker_product(left: Terms, right: Terms, shape_l: Shape, shape_r: Shape) -> Terms:
    strides = _strides(np.multiply(shape_l, shape_r))
    return contraction(
        Factor(left, 0 * left.entry, _strided(left.entry, shape_l, strides * shape_r)),
        Factor(right, 0 * right.entry, _strided(right.entry, shape_r, strides)),
    )


def _by_jacobian(atom: Any, args: Sequence[Terms]) -> Terms:
    """Any other affine atom, such as a user's own, from its value and its slopes at zero."""
    inputs = [
        arg if _is_fixed(arg) else cp.Variable(arg.shape, value=np.zeros(arg.shape))
        for arg in atom.args
    ]
    alone = atom.copy(inputs)
    if not alone.is_affine():
        raise ValueError(f"CVXPY has no conic form for {type(atom).__name__}")
    parts = [constant(alone.value)]
    for variable, slopes in alone.grad.items():
        (terms,) = (a for a, given in zip(args, inputs, strict=True) if given is variable)
        slopes = constant(slopes)
        row, key = np.divmod(slopes.entry, variable.size)
        parts += [
            contraction(Factor(slopes, key, row), Factor(terms, terms.entry, 0 * terms.entry))
        ]
    return total(parts)
