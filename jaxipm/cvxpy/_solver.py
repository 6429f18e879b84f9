"""A solver for CVXPY's LPs and QPs, also with second-order and exponential cones."""

import contextlib
import time
from typing import Any

import numpy as np
from cvxpy import SOC, ExpCone, SolverError, settings
from cvxpy.reductions import solution as cvxpy_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from jaxipm._linprog.accuracy import solve_finely
from jaxipm._solve.convexity import NotConvexError
from jaxipm._types.problem import LP, QP, Conic, Problem
from jaxipm._types.solution import Solution, Status
from jaxipm.cvxpy._bounds import with_bounds
from jaxipm.cvxpy._convexity import semidefinite
from jaxipm.cvxpy._survey import may_freeze, misread, unsupported

_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.ITERATION_LIMIT: settings.USER_LIMIT,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.NUMERICAL_ERROR: settings.SOLVER_ERROR,
    Status.INVALID_DATA: settings.SOLVER_ERROR,
}
_INACCURATE = 1e-5  # The largest residual of a point that is worth returning.
_OPTIONS = {"tol", "max_iter", "vertex"}
_CVXPY_OPTIONS = {"use_quad_obj"}  # CVXPY reads these itself, and still passes them on.


class JAXIPM(ConicSolver):
    """Pass an instance to `problem.solve(solver=...)`, with `tol`, `max_iter` or `vertex`.

    It computes in float64 whatever JAX's default is. The duals of an infeasible problem are its
    certificate, and `problem.solver_stats.extra_stats` is the `Solution` of the canonical form.

    Example:
        >>> import cvxpy as cp
        >>> from jaxipm.cvxpy import JAXIPM
        >>> x = cp.Variable(2)
        >>> problem = cp.Problem(cp.Minimize(cp.norm1(x)), [x[0] + 2 * x[1] == 4])
        >>> round(float(problem.solve(solver=JAXIPM())), 3), problem.status
        (2.0, 'optimal')
    """

    # Otherwise CVXPY infers bounds for its own variables, and some are wrong: it takes
    # `abs(2 * (a @ x))` for zero. `apply` finds the model's bounds among the rows.
    BOUNDED_VARIABLES = False
    REQUIRES_PARAM_TENSORS = True  # They tell `apply` which rows depend on a parameter.
    SUPPORTED_CONSTRAINTS: list[Any] = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, ExpCone]
    EXP_CONE_ORDER: Any = [0, 1, 2]
    _may_keep_programs = True

    def __eq__(self, other: object) -> bool:
        """All instances are alike, so CVXPY keeps a problem's cached program for a new one."""
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        """The name in CVXPY's messages and statistics."""
        return "JAXIPM"

    def supports_quad_obj(self) -> bool:
        """CVXPY then keeps a quadratic objective, and does not turn it into a cone."""
        return True

    def import_solver(self) -> None:
        """CVXPY's check that the solver is installed, which it is if this class exists."""

    def cite(self, data: dict[str, Any]) -> str:
        """The entry that `problem.solve(bibtex=True)` prints."""
        return "@misc{jaxipm, title = {jaxipm: an interior-point solver in pure JAX}}"

    def can_solve(self, problem_form: Any) -> bool:
        """Raises with the cause. The cones are judged in `apply`, when all of them are known."""
        model = problem_form._problem
        if cause := misread(model):
            raise SolverError(cause)
        self._may_keep_programs &= not may_freeze(model)
        return True

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The data of CVXPY's parametrized program, for the parameters' present values."""
        if cause := unsupported(problem.constraints):
            raise SolverError(cause)
        data, inverse_data = super().apply(problem)
        data, inverse_data["moved"] = with_bounds(data)
        if not self._may_keep_programs:  # Without it CVXPY reduces the model for each solve.
            del data[settings.PARAM_PROB]
        return data, inverse_data

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: Any = None,
    ) -> tuple[Solution, float]:
        """The solution of CVXPY's canonical form, and the seconds that it took."""
        options = {k: v for k, v in (solver_opts or {}).items() if k not in _CVXPY_OPTIONS}
        if unknown := sorted(options.keys() - _OPTIONS):
            raise TypeError(f"JAXIPM takes max_iter, tol and vertex, got {', '.join(unknown)}")
        began = time.perf_counter()
        cache = {} if solver_cache is None else solver_cache
        # Whoever changes the options wants to see their effect, which a warm start would hide.
        # The sizes can change too, as a cone's does with the rank of a parameter.
        setting = options, len(data[settings.C]), vars(data[self.DIMS])
        last, last_setting = cache.get(self.name(), (None, None))
        start = last if warm_start and setting == last_setting else None
        solution = _solve(data, verbose=verbose, start=start, **options)
        if solution.success:
            cache[self.name()] = solution, setting
        return solution, time.perf_counter() - began

    def invert(self, solution: tuple[Solution, float], inverse_data: Any) -> Any:
        """The solution in CVXPY's terms."""
        found, seconds = solution
        status = _STATUSES[Status(int(found.status))]
        error = max(vars(found.residuals).values())
        if found.status == Status.NUMERICAL_ERROR and error <= _INACCURATE:
            status = settings.OPTIMAL_INACCURATE
        stats = {
            settings.NUM_ITERS: int(found.nit),
            settings.SOLVE_TIME: seconds,
            settings.EXTRA_STATS: found,
        }

        def duals(source: Any) -> dict[int, Any]:
            y = np.concatenate(row_duals(source))
            y = -inverse_data["moved"].all_duals(y, source.z_lb, source.z_ub)  # CVXPY's sign.
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            return utilities.get_dual_values(y, utilities.extract_dual_value, constraints)

        if status in settings.SOLUTION_PRESENT:
            value = float(found.fun) + inverse_data[settings.OFFSET]
            point = {inverse_data[self.VAR_ID]: found.x}
            return cvxpy_solution.Solution(status, value, point, duals(found), stats)
        failure = cvxpy_solution.failure_solution(status, stats)
        if status == settings.INFEASIBLE:
            failure.dual_vars = duals(found.certificate)
        return failure


def _solve(data: dict[str, Any], **keywords: Any) -> Solution:
    with contextlib.suppress(NotConvexError):
        return solve_finely(_from_data(data), **keywords)
    with contextlib.suppress(NotConvexError):
        data = data | {settings.P: semidefinite(data[settings.P])}
        return solve_finely(_from_data(data), **keywords)
    raise SolverError("the quadratic objective is not convex")


def _from_data(data: dict[str, Any]) -> Problem:
    """CVXPY's form is `A x + s = b`, where each block of `s` is zero, nonnegative or in cones."""
    c, A, b = data[settings.C], data[settings.A].tocsr(), data[settings.B]
    lb, ub = data[settings.LOWER_BOUNDS], data[settings.UPPER_BOUNDS]
    fields = {} if data.get(settings.P) is None else {"P": data[settings.P]}
    for name, rows in row_blocks(data[ConicSolver.DIMS]).items():
        fields[f"A_{name}"], fields[f"b_{name}"] = A[rows], b[rows]
    return as_problem(data[ConicSolver.DIMS], c=c, lb=lb, ub=ub, **fields)


def row_blocks(dims: Any) -> dict[str, slice]:
    """Which of CVXPY's rows make up `A_eq`, `A_ub` and, if there are cones, `A_cone`."""
    linear = dims.zero + dims.nonneg
    blocks = {"eq": slice(0, dims.zero), "ub": slice(dims.zero, linear)}
    return blocks | {"cone": slice(linear, None)} if dims.soc or dims.exp else blocks


def row_duals(source: Any) -> list[Any]:
    """The duals of those blocks in a solution or a certificate."""
    return [y for y in (source.y_eq, source.y_ub, source.y_cone) if y is not None]


def as_problem(dims: Any, **fields: Any) -> Problem:
    """The simplest kind of problem that has these fields."""
    if "A_cone" in fields:
        return Conic(**fields, second_order=tuple(dims.soc), exponential=dims.exp)
    return (QP if "P" in fields else LP)(**fields)
