"""What a model holds that CVXPY's own checks overlook, and the causes for refusing one."""

from collections.abc import Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import PSD, Equality, Inequality, PowCone3D, PowConeND

# `cp.perspective` is the atom's class before CVXPY 1.10, and a function from then on.
Perspective: Any = type(cp.perspective(cp.Variable(), cp.Variable(nonneg=True)))
_IS_1_9 = cp.__version__.startswith("1.9.")
ROTATED = () if _IS_1_9 else (cp.RSOC,)
SUPPORTED = Equality, cp.Zero, Inequality, cp.NonNeg, cp.SOC, cp.ExpCone
INTEGERS = "the model has integer or boolean variables, or a FiniteSet: relax them"
_CONES: dict[type, str] = {
    PSD: "a semidefinite cone, as for an eigenvalue, log_det or a PSD variable",
    PowCone3D: "a power cone, as for a power with approx=False",
    PowConeND: "a power cone, as for geo_mean with approx=False",
}


def nodes(model: cp.Problem) -> Iterator[Any]:
    """Each expression and constraint once, also those that are no argument of their owner."""
    seen = {}
    waiting: list[Any] = [model.objective, *model.constraints]
    while waiting:
        node = waiting.pop()
        if id(node) in seen:
            continue
        seen[id(node)] = node
        if isinstance(node, cp.Problem):  # That of a `partial_optimize`.
            waiting += [node.objective, *node.constraints]
            continue
        yield node
        waiting += node.args
        if isinstance(node, Perspective):
            waiting.append(node.f)
        if isinstance(node, PowCone3D):
            waiting.append(node.alpha)


def parameters_of(model: cp.Problem) -> list[cp.Parameter]:
    """All of them. CVXPY lists none from a support function, a perspective or a cone's exponent."""
    met = (node for node in nodes(model) if isinstance(node, cp.Parameter))
    return list({p.id: p for p in (*model.parameters(), *met)}.values())


def is_discrete(constraint: cp.FiniteSet) -> bool:
    """Whether the set may have more than one member."""
    members = constraint.vec
    return (members.size if members.parameters() else np.unique(members.value).size) > 1


def is_parameter_power(node: Any) -> bool:
    """Whether CVXPY would put the present value of this node into a quadratic objective."""
    is_quadratic = isinstance(node, Power) and node.p_used in (1, 2)
    return is_quadratic and node.is_constant() and bool(node.parameters())


def may_freeze(model: cp.Problem) -> bool:
    """Whether CVXPY may build a parameter's present value into the program that it keeps."""
    return len(parameters_of(model)) > len(model.parameters()) or any(
        is_parameter_power(node)
        or (isinstance(node, QuadForm | cp.FiniteSet) and node.args[1].parameters())
        for node in nodes(model)
    )


def unsupported(constraints: Iterable[Any]) -> str:
    """Why one of these constraints cannot be solved, or nothing."""
    for constraint in constraints:
        if not isinstance(constraint, SUPPORTED):
            other = f"a constraint of the kind {type(constraint).__name__}"
            return f"the model needs {_CONES.get(type(constraint), other)}, which jaxipm lacks"
    return ""


def _mixes_cones(node: Any) -> bool:
    if not (isinstance(node, Pnorm | cp.SOC) and node.axis and node.args[-1].ndim > 2):
        return False
    return isinstance(node, cp.SOC) or (_IS_1_9 and bool(node.variables() or node.parameters()))


def _hides_its_constraints(node: Any) -> bool:
    """CVXPY 1.9 takes any indicator for DPP, and then relaxes a term such as `x <= w**2`."""
    if not (_IS_1_9 and isinstance(node, cp.transforms.indicator)):
        return False
    return not all(constraint.is_dcp(dpp=True) for constraint in node.args)


def misread(model: cp.Problem) -> str:
    """Why CVXPY would hand a solver another model than this one, or nothing."""
    stated = {type(constraint) for constraint in model.constraints}
    sets: dict[str, Any] = {}
    for node in nodes(model):
        if isinstance(node, cp.FiniteSet) and is_discrete(node):
            return INTEGERS
        if _mixes_cones(node):
            return "CVXPY misreads the 2-norms of an N-d array unless axis=0: use Layer"
        if isinstance(node, cp.Variable) and not node.is_dcp(dpp=True):
            return f"a bound of {node} is not affine in the parameters: make it a constraint"
        if isinstance(node, SuppFuncAtom):
            first = sets.setdefault(str(node.args[0]), node._parent)
            if first is not node._parent:
                return "CVXPY takes two support functions of one argument for the same: use Layer"
        if isinstance(node, Perspective):
            return "CVXPY reduces a perspective only for its own solvers: use Layer, or a cone"
        if _hides_its_constraints(node):
            return f"{node} holds a constraint that breaks CVXPY's rules (DCP or DPP)"
        if isinstance(node, cp.Constraint) and type(node) not in {*stated, *SUPPORTED, *_CONES}:
            return (
                f"CVXPY drops a {type(node).__name__} inside an indicator or a partial_optimize: "
                "make it one of the problem's constraints"
            )
    return ""
