"""The solver sees a `Conic` as an `LP` or a `QP` whose last inequalities lie in other cones."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._core.cones.exponential import Exponential
from jaxipm._core.cones.interface import CurvedCone
from jaxipm._core.cones.orthant import Orthant
from jaxipm._core.cones.product import Product
from jaxipm._core.cones.second_order import SecondOrder
from jaxipm._kkt.planner import DENSE_FROM, full_pattern
from jaxipm._types.problem import LP, QP, Conic, cone_rows
from jaxipm._types.solution import Solution
from jaxipm._types.sparse import Sparse


def cone_of(conic: Conic) -> Orthant:
    kinds: list[CurvedCone] = [SecondOrder(conic.second_order)] if conic.second_order else []
    kinds += [Exponential(conic.exponential)] if conic.exponential else []
    return Product(tuple(kinds)) if kinds else Orthant()


def with_cones_as_rows(conic: Conic) -> LP | QP:
    """For a completed problem."""
    names = "A_eq", "b_eq", "lb", "ub", "offset", "maximize"
    fields = {name: getattr(conic, name) for name in names}
    fields |= {"A_ub": stacked(conic.A_ub, conic.A_cone), "b_ub": stacked(conic.b_ub, conic.b_cone)}
    return LP(conic.c, **fields) if conic.P is None else QP(conic.P, conic.c, **fields)


def stacked(top: Any, bottom: Any) -> Any:
    """Two vectors or matrices, one above the other. What is concrete or mostly sparse stays so."""
    if not (isinstance(top, Sparse) or isinstance(bottom, Sparse)):
        traced = any(isinstance(a, jax.core.Tracer) for a in (top, bottom))
        return (jnp if traced else np).concatenate([top, bottom])
    (above, n), below = top.shape, bottom.shape[0]
    dense = sum(A.size for A in (top, bottom) if not isinstance(A, Sparse))
    if dense > DENSE_FROM * (above + below) * n:
        return stacked(*(A.todense() if isinstance(A, Sparse) else A for A in (top, bottom)))
    top, bottom = (A if isinstance(A, Sparse) else _as_sparse(A) for A in (top, bottom))
    places = np.append(top.rows, above + bottom.rows), np.append(top.cols, bottom.cols)
    return Sparse(stacked(top.values, bottom.values), *places, (above + below, n))


def _as_sparse(A: Any) -> Sparse:
    pattern = full_pattern(*A.shape)
    values = A if isinstance(A, jax.core.Tracer) else np.asarray(A)
    return Sparse(values.reshape(-1), pattern.rows, pattern.cols, A.shape)


def with_cones_apart(solution: Solution, conic: Conic) -> Solution:
    """With `y_cone`, which the solver gives as the end of `y_ub`."""
    linear = len(solution.y_ub) - cone_rows(conic)

    def split(duals: Any) -> Any:
        return dataclasses.replace(duals, y_ub=duals.y_ub[:linear], y_cone=duals.y_ub[linear:])

    return dataclasses.replace(split(solution), certificate=split(solution.certificate))
