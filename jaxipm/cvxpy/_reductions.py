"""Reduce a model to affine expressions in cones, without the value of any parameter."""

import contextlib
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.problems.problem_form import make_problem_form
from cvxpy.reductions import Chain, Complex2Real, Dcp2Cone, Dgp2Dcp, FlipObjective
from cvxpy.reductions.complex2real import complex2real
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.solver_context import SolverInfo

from jaxipm.cvxpy._survey import (
    INTEGERS,
    ROTATED,
    SUPPORTED,
    Perspective,
    is_discrete,
    is_parameter_power,
    unsupported,
)
from jaxipm.cvxpy._terms import NotAffineError


class _Flattening:
    """Rewrites a model so that CVXPY's checks and reductions see all of it.

    The constraints inside an `indicator` or a `partial_optimize` become the model's own. A new
    variable stands for an argument in which CVXPY would refuse or overlook parameters.
    """

    def __init__(self, model: cp.Problem) -> None:
        self._added: list[cp.Constraint] = []
        self._known: dict[int, Any] = {}
        self._in_objective = True
        objective = self._rewritten(model.objective)
        self._in_objective = False
        constraints = {id(c): self._rewritten(c) for c in model.constraints}  # Each only once.
        self.model = cp.Problem(objective, [*constraints.values(), *self._added])

    def _rewritten(self, node: Any) -> Any:
        if id(node) not in self._known:
            self._known[id(node)] = self._rewrite(node) if node.args else node
        return self._known[id(node)]

    def _rewrite(self, node: Any) -> Any:
        if isinstance(node, cp.transforms.indicator):
            self._add(node.args)
            return cp.Constant(0)
        if isinstance(node, PartialProblem):
            self._add(node.args[0].constraints)
            return self._rewritten(node.args[0].objective.expr)
        if isinstance(node, Power) and node.p_used == 0:  # A constant without a value.
            return cp.Constant(np.ones(node.shape))
        args = [*map(self._rewritten, node.args)]
        if isinstance(node, SuppFuncAtom):
            return node._parent(self._named(args[0]))
        if isinstance(node, QuadForm) and self._in_objective and _moves(args[0]):
            args[0] = self._named(args[0])
        if isinstance(node, cp.PowCone3D) and node.alpha.parameters():
            raise NotAffineError("The exponent of a power cone cannot be a parameter")
        if isinstance(node, cp.FiniteSet):
            if is_discrete(node):
                raise ValueError(INTEGERS)
            return Equality(args[0], node.vec[0], constr_id=node.id)
        unchanged = all(new is old for new, old in zip(args, node.args, strict=True))
        return node if unchanged else node.copy(args)

    def _add(self, constraints: list[cp.Constraint]) -> None:
        for constraint in constraints:
            copy = self._rewritten(constraint).copy()
            copy.id = get_id()  # The model may have another copy of it, whose dual is asked for.
            self._added.append(copy)

    def _named(self, expression: Any) -> cp.Variable:
        variable = cp.Variable(expression.shape)
        self._added.append(variable == expression)
        return variable


def _moves(vector: Any) -> bool:
    """For a solver of QPs CVXPY allows no parameter in a form's vector, though the DPP rules do."""
    return bool(vector.parameters() and vector.variables() and vector.is_affine())


class _ToCones(Dcp2Cone):
    """CVXPY's reduction, but for the cases in which it reads a parameter's present value."""

    def __init__(self, quad_obj: bool) -> None:
        # A perspective is reduced as for the solver of this name, which CVXPY must know.
        solver = SolverInfo(cp.CLARABEL, frozenset(SUPPORTED))
        super().__init__(quad_obj=quad_obj, solver_context=solver)
        # `Expansion` takes any index, so a quadratic term under one can stay quadratic.
        self.cone_canon_methods = dict(self.cone_canon_methods)
        del self.cone_canon_methods[special_index]

    def canonicalize_expr(self, expr: Any, args: list[Any], affine_above: bool = True) -> Any:
        quadratic = self.quad_obj and affine_above
        if isinstance(expr, QuadForm) and expr.args[1].parameters() and not quadratic:
            raise NotAffineError(
                "A parameter can be the matrix of a quad_form only in a term of the objective. "
                "Elsewhere make its factor the parameter, as in sum_squares(factor @ x)"
            )
        if quadratic and is_parameter_power(expr):
            if expr.p_used == 1:
                return args[0], []
            base = cp.Variable(expr.shape)
            power, rows = super().canonicalize_expr(expr.copy([base]), [base], affine_above)
            return power, [*rows, base == args[0]]
        return super().canonicalize_expr(expr, args, affine_above)

    def _make_cache_key(self, expr: Any, *args: Any) -> Any:
        """CVXPY's key ignores the function of a perspective, and would take one for another."""
        if self._has_perspectives and Perspective in expr.atoms():
            return None
        return super()._make_cache_key(expr, *args)

    def apply(self, problem: cp.Problem) -> Any:
        self._has_perspectives = Perspective in problem.atoms()
        return super().apply(problem)


@contextlib.contextmanager
def without_values(leaves: list[Any]) -> Iterator[None]:
    """From any values CVXPY computes a start for its own variables, which can fail as in `cvar`."""
    values = [leaf._value for leaf in leaves]
    try:
        for leaf in leaves:
            leaf._value = None
        yield
    finally:
        for leaf, value in zip(leaves, values, strict=True):
            leaf._value = value


def reduced(model: cp.Problem, gp: bool) -> tuple[cp.Problem, Chain]:
    """The minimization with only `SUPPORTED` constraints, and the reductions that lead to it.

    The bounds of its variables are among those constraints.
    """
    if any(leaf.is_complex() for leaf in (*model.variables(), *model.parameters())):
        raise ValueError("the model is complex: state its real and imaginary parts apart")
    if not model.variables():
        raise ValueError("the model has no variables")
    if model.is_mixed_integer():
        raise ValueError(INTEGERS)
    chain = Chain()

    def apply(reduction: Any) -> None:
        nonlocal model
        model, _ = reduction.apply(model)
        chain.reductions.append(reduction)

    def has(*kinds: type) -> bool:
        return any(isinstance(constraint, kinds) for constraint in model.constraints)

    if gp:
        if not model.is_dgp():
            raise ValueError(
                "gp=True, but the model is not a geometric program by CVXPY's rules (DGP)"
            )
        apply(Dgp2Dcp())
    stated = model.variables()  # A reduction may drop one, but its bounds still hold.
    _require_convex(model)
    model = _Flattening(model).model
    _require_convex(model)  # The constraints of an indicator are checked only now.
    if not model.is_dpp(quad_form_dpp="qp"):  # type: ignore[call-arg]
        raise NotAffineError
    if complex2real.accepts(model):
        apply(Complex2Real())
    if isinstance(model.objective, cp.Maximize):
        apply(FlipObjective())
    apply(_ToCones(model.objective.expr.has_quadratic_term()))
    if has(cp.NonPos, *ROTATED):
        apply(ExactCone2Cone(target_cones={cp.NonPos, *ROTATED}))
    if has(*ApproxCone2Cone.CANON_METHODS):
        apply(ApproxCone2Cone())
    variables = {v.id: v for v in (*model.variables(), *stated)}
    constraints = [*(c for v in variables.values() for c in v.domain), *model.constraints]
    if cause := unsupported(constraints):
        raise ValueError(cause)
    return cp.Problem(model.objective, constraints), chain


def _require_convex(model: cp.Problem) -> None:
    try:
        make_problem_form(model, gp=False, ignore_dpp=False)
    except cp.error.DCPError as error:
        hint = " A geometric program needs gp=True." if model.is_dgp() else ""
        raise ValueError(f"the model is not convex by CVXPY's rules (DCP).{hint} {error}") from None
