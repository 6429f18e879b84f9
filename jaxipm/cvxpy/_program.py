"""Number the variables, the parameters and the rows of a reduced model, and expand it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from jaxipm.cvxpy._expansion import Expansion
from jaxipm.cvxpy._terms import VARIABLE, Terms, collected, total

# The kinds of constraint in each block of rows, with the names of CVXPY's `ConeDims`.
BLOCKS = {
    "zero": (Equality, cp.Zero),
    "nonneg": (Inequality, cp.NonNeg),
    "soc": (cp.SOC,),
    "exp": (cp.ExpCone,),
}


class Dimensions(NamedTuple):
    """The rows of the linear blocks, the sizes of the second-order cones, and the other cones."""

    zero: int
    nonneg: int
    soc: list[int]
    exp: int


class Program:
    """Minimize `objective`, with the entries of `rows` in the cones of `cone_dims`.

    The parameters' entries are numbered one parameter after another, each in row-major order.

    Attributes:
        n, m: The numbers of scalar variables and of rows.
        pairs: The products of two variables in the objective, as in `Expansion`.
        variables: The terms of each variable, by its `id`.
        places: The rows of each part of a constraint, by its `id`.
    """

    def __init__(self, model: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
        self.n, self.variables = 0, {}
        for variable in model.variables():
            entry, own = _free_entries(variable)
            monomial = (self.n + 1 + own) * VARIABLE
            self.variables[variable.id] = collected(entry, monomial, np.ones(len(own)))
            self.n += int(own.max(initial=-1)) + 1
        leaves, start = dict(self.variables), 1
        for parameter in parameters:
            leaves[parameter.id] = _parameter_terms(parameter, start)
            start += parameter.size
        expand = Expansion(leaves, self.n)
        self.objective = expand(model.objective.expr)
        self.pairs = np.hstack(expand.pairs)

        zero, nonneg, soc, exp = (
            [c for c in model.constraints if isinstance(c, kinds)] for kinds in BLOCKS.values()
        )
        self.m, self.places, parts = 0, {}, []
        for constraint in *zero, *nonneg, *soc, *exp:
            self.places[constraint.id] = places = _places(constraint, self.m)
            for rows, terms in zip(places, _slacks(constraint, expand), strict=True):
                parts.append(terms._replace(entry=rows.ravel("F")[terms.entry]))
                self.m += rows.size
        self.rows = total(parts)
        self.cone_dims = Dimensions(
            zero=sum(c.size for c in zero),
            nonneg=sum(c.size for c in nonneg),
            soc=[_width(c) for c in soc for _ in range(c.args[0].size)],
            exp=sum(c.args[0].size for c in exp),
        )


def _is_symmetric(leaf: Any) -> bool:
    return any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _free_entries(leaf: Any) -> tuple[np.ndarray, np.ndarray]:
    """The entries that a leaf's attributes allow to be nonzero, and which unknown each holds."""
    if _is_symmetric(leaf):
        *batch, order, _ = leaf.shape
        i, j = np.triu_indices(order)
        own = np.empty(leaf.shape, np.int64)
        triangles = np.arange(math.prod(batch) * len(i)).reshape((*batch, len(i)), order="F")
        own[..., i, j] = own[..., j, i] = triangles
        return np.arange(leaf.size), own.ravel("F")
    if leaf.attributes["diag"]:
        entry = np.arange(0, leaf.size, leaf.shape[0] + 1)
    elif leaf.attributes["sparsity"]:
        entry = np.ravel_multi_index(leaf.sparse_idx, leaf.shape, order="F")
    else:
        entry = np.arange(leaf.size)
    return entry, np.arange(len(entry))


def _parameter_terms(parameter: cp.Parameter, start: int) -> Terms:
    """Of a symmetric parameter the symmetric part counts, and of a sparse one its pattern."""
    entry, _ = _free_entries(parameter)
    numbers = start + np.arange(parameter.size).reshape(parameter.shape)
    copies = [numbers, numbers.mT] if _is_symmetric(parameter) else [numbers]
    weight = np.full(len(entry), 1 / len(copies))
    return total([Terms(entry, copy.ravel("F")[entry], weight) for copy in copies])


def _width(cones: Any) -> int:
    t, X = cones.args
    return 1 + X.size // max(t.size, 1)


def _places(constraint: Any, start: int) -> list[np.ndarray]:
    """The rows of a constraint, cone after cone, in the shapes of its `_slacks`."""
    if isinstance(constraint, cp.SOC):
        t, X = constraint.args
        rows = start + np.arange(t.size + X.size).reshape(t.size, _width(constraint))
        tails = np.empty(X.shape, np.int64)
        by_cone = np.moveaxis(np.atleast_1d(tails), constraint.axis, -1)
        by_cone[...] = rows[:, 1:].reshape(by_cone.shape, order="F")
        return [rows[:, 0].reshape(t.shape), tails]
    first = start + np.arange(constraint.size)
    if isinstance(constraint, cp.ExpCone):
        return [first[k::3].reshape(a.shape, order="F") for k, a in enumerate(constraint.args)]
    return [first.reshape(constraint.shape, order="F")]


def _slacks(constraint: Any, expand: Expansion) -> list[Terms]:
    """What the constraint puts into its cone."""
    if isinstance(constraint, cp.SOC | cp.ExpCone | cp.NonNeg):
        return [expand(arg) for arg in constraint.args]
    return [-expand(constraint.expr)]
