"""A model's canonical form, worked out once: from its parameters to a problem, and back.

A DPP model reduces to `min xᵀP x / 2 + c·x + offset` with `A x + b` zero in the first rows,
nonnegative in the next and in cones in the rest. Each of these is held as a *tensor*: a sparse
matrix that maps the flattened parameters, followed by a 1, to the entries.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from jax import Array

from jaxipm._types.problem import Problem
from jaxipm._types.solution import Solution
from jaxipm.cvxpy._affine import AffineMatrix, AffineVector
from jaxipm.cvxpy._bounds import first_of_each
from jaxipm.cvxpy._convexity import semidefinite
from jaxipm.cvxpy._program import Program
from jaxipm.cvxpy._reductions import reduced, without_values
from jaxipm.cvxpy._solver import JAXIPM, as_problem, row_blocks, row_duals
from jaxipm.cvxpy._survey import ROTATED
from jaxipm.cvxpy._terms import Terms, distinct

# JAX remembers a 64-bit NumPy array as 32-bit once it has used it so, and then fails under x64.
INDEX = np.int32
_WithoutBounds = JAXIPM  # A pickled layer of release 0.3 names it.


def _placed(tensor: sp.csr_array, rows: np.ndarray, size: int) -> sp.csr_array:
    """The tensor of a vector of this `size`, whose entries at `rows` are those of `tensor`."""
    tensor = sp.coo_array(tensor)
    return sp.csr_array((tensor.data, (rows[tensor.row], tensor.col)), (size, tensor.shape[1]))


class Canonical:
    """The maps between a model and its `LP`, `QP` or `Conic`.

    Attributes:
        fields: The problem's fields, each a function of the flattened parameters.
        variable_ids, constraint_ids: What the reductions made of the `id`s of the user's model.
        logged: The places of the parameters whose logarithms follow the parameters themselves.
            A geometric program needs both, since an exponent stays as it is.
        source, factor: The dual of CVXPY's row `i` is `factor[i]` times entry `source[i]` of
            `[y_eq, y_ub, y_cone, z_lb, z_ub]`.
    """

    def __init__(self, model: cp.Problem, parameters: list[cp.Parameter], gp: bool) -> None:
        with without_values([*model.variables(), *parameters]):
            model, chain = reduced(model, gp)
        self.variable_ids = chain.compose_var_id_map()
        self.constraint_ids = chain.compose_constr_id_map()
        leaves, ids = {p.id: p for p in model.parameters()}, chain.compose_param_id_map()
        logarithms = {given: leaves[own] for given, (own,) in ids.items() if own in leaves}
        self.logged = [k for k, p in enumerate(parameters) if p.id in logarithms]
        parameters = parameters + [logarithms[parameters[k].id] for k in self.logged]
        self.sizes = [parameter.size for parameter in parameters]
        self.program = Program(model, parameters)
        self.fields: dict[str, Any] = {}
        self._add_objective()
        self._add_constraints()

    def _entries(self, terms: Terms) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        """The tensor of the coefficients, and the row and column of each. A constant's is -1."""
        cols, rows, place = distinct(terms.variable - 1, terms.entry)
        width = sum(self.sizes) + 1
        places = place, (terms.parameter - 1) % width
        return sp.csr_array((terms.weight, places), (len(rows), width)), rows, cols

    def _add_objective(self) -> None:
        n = self.program.n
        tensor, _, cols = self._entries(self.program.objective)
        linear, quadratic = cols < n, cols >= n
        costs = _placed(tensor[linear], cols[linear] + 1, n + 1)
        self.offset = AffineVector(costs[:1], self.sizes)
        self.fields["c"] = AffineVector(costs[1:], self.sizes)
        if quadratic.any():
            self._add_hessian(
                2 * tensor[quadratic], *self.program.pairs[:, cols[quadratic] - n] - 1
            )

    def _add_hessian(self, tensor: sp.csr_array, i: np.ndarray, j: np.ndarray) -> None:
        shape = self.program.n, self.program.n
        cols, rows, place = distinct(j, i)
        self.fields["P"] = P = AffineMatrix(
            _placed(tensor, place, len(rows)), rows, cols, shape, self.sizes
        )
        if not P.values.terms:
            fixed = sp.coo_array(semidefinite(sp.coo_array((P.matrix.values, (rows, cols)), shape)))
            self.fields["P"] = AffineMatrix(
                sp.csr_array(fixed.data[:, None]), fixed.row, fixed.col, shape, []
            )

    def _add_constraints(self) -> None:
        m = self.program.m
        tensor, rows, cols = self._entries(self.program.rows)
        b = _placed(tensor[cols < 0], rows[cols < 0], m)
        entries = -tensor[cols >= 0], rows[cols >= 0], cols[cols >= 0]
        self.source, self.factor = np.zeros(m, INDEX), np.ones(m)
        is_row = self._add_bounds(*entries, b)
        self._add_rows(*entries, b, is_row)

    def _add_bounds(
        self, A: sp.csr_array, rows: np.ndarray, cols: np.ndarray, b: sp.csr_array
    ) -> np.ndarray:
        """An inequality with one constant entry is a bound. Returns which constraints stay rows.

        A variable's second bound on one side stays a row too.
        """
        m, n = self.program.m, self.program.n
        inequalities = row_blocks(self.program.cone_dims)["ub"]
        a = A[:, [-1]].toarray().ravel()
        constant = (np.diff(A.indptr) == 1) & (a != 0)
        linear = (rows >= inequalities.start) & (rows < inequalities.stop)
        alone = constant & linear & (np.bincount(rows, minlength=m)[rows] == 1)
        is_row = np.ones(m, bool)
        for name, sign, start in ("lb", -1, 0), ("ub", 1, n):
            k = first_of_each(cols, alone & (sign * a > 0))
            bound = AffineVector(
                _placed(sp.diags_array(1 / a[k]) @ b[rows[k]], cols[k], n), self.sizes
            )
            bound.constant[np.setdiff1d(np.arange(n), cols[k])] = sign * np.inf
            self.fields[name] = bound
            self.source[rows[k]], self.factor[rows[k]] = start + cols[k], 1 / a[k]
            is_row[rows[k]] = False
        self.source[~is_row] += is_row.sum()  # The duals of the rows come first.
        return is_row

    def _add_rows(
        self,
        A: sp.csr_array,
        rows: np.ndarray,
        cols: np.ndarray,
        b: sp.csr_array,
        is_row: np.ndarray,
    ) -> None:
        self.source[is_row] = np.arange(is_row.sum())
        for name, span in row_blocks(self.program.cone_dims).items():
            block = span.start + np.flatnonzero(is_row[span])
            k = np.flatnonzero(np.isin(rows, block))
            places = np.searchsorted(block, rows[k]), cols[k], (len(block), self.program.n)
            self.fields[f"A_{name}"] = AffineMatrix(A[k], *places, self.sizes)
            self.fields[f"b_{name}"] = AffineVector(b[block], self.sizes)

    def problem(self, values: Sequence[Array], dtype: np.dtype) -> Problem:
        """The minimization for these values of the parameters."""
        values = [value.ravel() for value in values]
        # NaN makes the data invalid, and keeps the infinite slope at 0 out of the derivatives.
        values += [jnp.log(jnp.where(values[k] > 0, values[k], jnp.nan)) for k in self.logged]
        fields = {name: field(values, dtype) for name, field in self.fields.items()}
        return as_problem(self.program.cone_dims, **fields, offset=self.offset(values, dtype)[0])

    def variable_index(self, variable: cp.Variable) -> np.ndarray:
        """Where each entry of a variable stands in `[0, *x]`."""
        (own,) = self.variable_ids.get(variable.id, [variable.id])
        index = np.zeros(variable.size, INDEX)
        if terms := self.program.variables.get(own):  # Else nothing depends on the variable.
            index[terms.entry] = terms.variable
        return index.reshape(variable.shape, order="F")

    def constraint_index(self, constraint: cp.Constraint) -> list[np.ndarray]:
        """The row of each entry of each of a constraint's dual variables."""
        if (
            type(constraint) in (*ApproxCone2Cone.CANON_METHODS, *ROTATED)
            or constraint.is_complex()
        ):
            return []  # CVXPY replaces it by constraints of other shapes.
        own = self.constraint_ids.get(constraint.id, constraint.id)
        pairs = zip(self.program.places[own], constraint.dual_variables, strict=False)
        return [rows.astype(INDEX).reshape(dual.shape, order="F") for rows, dual in pairs]

    def duals(self, solution: Solution) -> Array:
        """The dual of each of CVXPY's rows, with its sign."""
        duals = jnp.concatenate([*row_duals(solution), solution.z_lb, solution.z_ub])
        return -self.factor.astype(duals.dtype) * duals[self.source]
