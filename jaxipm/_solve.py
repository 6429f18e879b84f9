"""`solve`: from an `LP`, through the batched solver, to a differentiable `Solution`."""

import dataclasses
import numbers
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxipm import _batching, _table
from jaxipm._core import loop
from jaxipm._core.block import solve_block
from jaxipm._core.errors import default_tolerance
from jaxipm._core.form import Plan
from jaxipm._core.method import Method
from jaxipm._core.request import Outcome, Request, Settings, Unknowns
from jaxipm._core.tangent import Linearization, solve_tangent
from jaxipm._core.vectors import Pairs
from jaxipm._derivatives.point import attach
from jaxipm._derivatives.value import objective, optimal_value
from jaxipm._inputs import is_traced, prepare
from jaxipm._problem import LP
from jaxipm._sharding import on_mesh
from jaxipm._solution import Certificate, Residuals, Solution
from jaxipm.methods import PredictorCorrector


def solve(
    lp: LP,
    *,
    method: Method = PredictorCorrector(),  # noqa: B008 (it is immutable)
    tol: float | None = None,
    max_iter: int | None = None,
    smoothing: ArrayLike | None = None,
    straight_through: bool = False,
    start: Solution | None = None,
    backend: Literal["auto", "dense", "sparse"] = "auto",
    batching: Literal["auto", "blocks", "whole"] = "auto",
    history: bool = False,
    verbose: bool = False,
) -> Solution:
    """Solve one linear program. Use `jax.vmap` for a batch, and any of JAX's derivatives.

    Args:
        lp: The problem. Its precision is the solver's.
        method: One of `jaxipm.methods`.
        tol: The largest relative residual of an optimal solution. The default is 1e-8 in float64
            and 1e-5 in float32.
        max_iter: The most iterations per member. The default is the method's, 200 for
            `PredictorCorrector`.
        smoothing: A scalar `μ`, in the objective's units, which may be traced. The solution is
            then the point of the central path at `μ`, whose `x` varies smoothly with `c`.
        straight_through: With `smoothing`, return the exact optimum, and give `x` and the duals
            the derivatives of the smoothed point.
        start: The solution of a similar problem, to start from.
        backend: Force dense or sparse linear algebra.
        batching: How `vmap` runs the members: in cache-sized `"blocks"`, the default on CPU, or as
            one `"whole"` block, the default on accelerators.
        history: Keep every iterate in `Solution.history`.
        verbose: Print a line per iteration. Under a transformation it appears after the solve.

    Raises:
        ValueError: For a wrong shape or option, at trace time. Bad values get a status instead.
        MemoryError: If the factorization cannot fit in this machine's memory.

    Example:
        >>> def cost(c):
        ...     return jaxipm.solve(jaxipm.LP(c, A_eq=[[1.0, 1.0]], b_eq=[1.0])).fun
        >>> values, xs = jax.vmap(jax.value_and_grad(cost))(jnp.array([[1.0, 2.0], [4.0, 3.0]]))
        >>> values.round(3).tolist(), xs.round(3).tolist()
        ([1.0, 3.0], [[1.0, 0.0], [0.0, 1.0]])
    """
    _check_choice("backend", backend, ("auto", "dense", "sparse"))
    _check_choice("batching", batching, ("auto", "blocks", "whole"))
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as PredictorCorrector(), got {method!r}")
    if straight_through and smoothing is None:
        raise ValueError("straight_through needs smoothing, which gives it its derivatives")
    lp, plan = prepare(lp, backend)
    request = _request(lp, method, tol, max_iter, smoothing, start)
    live = verbose and not is_traced((request, jnp.zeros(()) + 0))
    rows = int(request.max_iter) + 1 if history or (verbose and not live) else None
    settings = Settings(plan, method, rows, bool(straight_through))

    if live:
        one_lane = jax.tree.map(lambda a: a[..., None], request)
        outcome = solve_block(settings, one_lane, 1, False, loop.watched(_table.print_row))
        return _differentiable(
            settings,
            batching,
            request,
            jax.tree.map(lambda a: jnp.asarray(np.asarray(a)[..., 0]), outcome),
        )
    solution = _solve(settings, batching, request)
    if verbose:
        jax.debug.callback(_table.print_history, solution.history, solution.nit)
    return solution if history else dataclasses.replace(solution, history=None)


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def _request(
    lp: LP, method: Method, tol: Any, max_iter: Any, smoothing: Any, start: Any
) -> Request:
    """Check the numeric options, and fill in their defaults."""
    dtype, n, m_ub, m_eq = lp.c.dtype, len(lp.c), len(lp.b_ub), len(lp.b_eq)
    tol = default_tolerance(dtype) if tol is None else tol
    if is_traced(tol) or np.ndim(tol) or isinstance(tol, str) or not 0 < tol < np.inf:
        raise ValueError(f"tol must be a positive number that is not traced, got {tol!r}")
    max_iter = method.max_iter(m_ub + 2 * n, float(tol)) if max_iter is None else max_iter
    if not isinstance(max_iter, numbers.Integral) or max_iter < 1:
        raise ValueError(
            f"max_iter must be a positive integer that is not traced, got {max_iter!r}"
        )

    def array(a: Any) -> Any:
        return a.astype(dtype) if is_traced(a) else np.asarray(a, dtype)

    if smoothing is not None:
        if np.ndim(smoothing):
            raise ValueError(f"smoothing has shape {np.shape(smoothing)}, but must have shape ()")
        if not is_traced(smoothing) and not 0 <= smoothing < np.inf:
            raise ValueError(f"smoothing must be finite and nonnegative, got {smoothing!r}")
        smoothing = array(smoothing)
    if start is not None:
        if not isinstance(start, Solution):
            raise TypeError(f"start must be a Solution, got {type(start).__name__}")
        start = Unknowns(*(array(getattr(start, name)) for name in Unknowns._fields))
        for name, a, size in zip(start._fields, start, (n, m_ub, m_eq, n, n), strict=True):
            if a.shape != (size,):
                raise ValueError(
                    f"start.{name} has shape {a.shape}, but this problem's has {(size,)}"
                )
    return Request(
        lp, array(tol), np.asarray(min(int(max_iter), 2**31 - 2), np.int32), smoothing, start
    )


@on_mesh
def _solve(settings: Settings, batching: str, request: Request) -> Solution:
    """Not under a `jit` of its own, which each eager transformation would compile anew."""
    kernel = _batching.Kernel(solve_block, _solve_lanes, (settings,), batching)
    fixed = jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, request)
    outcome = _batching.call(kernel, fixed, _outcome_shapes(settings, request))
    return _differentiable(settings, batching, request, outcome)


def _differentiable(
    settings: Settings, batching: str, request: Request, outcome: Outcome
) -> Solution:
    """Give the numbers of an outcome their derivatives by the request."""
    lp, mu, u = request.lp, request.smoothing, outcome.unknowns
    kernel = _batching.Kernel(
        solve_tangent, _tangent_lanes, (settings.plan, mu is not None), batching
    )

    def linear_solve(system: Linearization) -> tuple[Array, Array]:
        return _batching.call(kernel, system, (system.f, system.g))

    if outcome.centre is None:
        u = attach(linear_solve, lp, mu, u, outcome)
    else:
        centre = attach(linear_solve, lp, mu, outcome.centre, outcome)
        u = jax.tree.map(
            lambda exact, smooth: exact + (smooth - lax.stop_gradient(smooth)), u, centre
        )
    if mu is None or settings.straight_through:
        fun = optimal_value(lp, u, outcome.status)
    else:
        fun = objective(lp, u.x, outcome.status)
    return Solution(u.x, fun, *u[1:], *outcome[1:6])


def _solve_lanes(settings: Settings, shared: Request) -> int:
    return settings.plan.layout.lanes(_shares_matrix(settings.plan, shared.lp))


def _tangent_lanes(plan: Plan, smoothed: bool, shared: Linearization) -> int:
    lanes = plan.layout.lanes(_shares_matrix(plan, shared))
    # For one member's Jacobian, the lanes are right-hand sides of a single factorization.
    return max(lanes, 64) if all(jax.tree.leaves(shared[:4])) else lanes


def _shares_matrix(plan: Plan, shared: LP | Linearization) -> bool:
    return all(jax.tree.leaves((shared.A_eq, shared.A_ub)))


def _outcome_shapes(settings: Settings, request: Request) -> Outcome:
    """The shapes of one member's outcome, without tracing the solver where that can be avoided."""
    if settings.rows:  # Only the method knows what measures its history has.
        one_lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape, 1), a.dtype), request)
        outcome = jax.eval_shape(
            lambda r: solve_block(settings, r, 1, False, lambda _, run: run), one_lane
        )
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), outcome)
    lp, plan, smoothed = request.lp, settings.plan, request.smoothing is not None
    number, count = jax.ShapeDtypeStruct((), lp.c.dtype), jax.ShapeDtypeStruct((), jnp.int32)
    u = Unknowns(lp.c, lp.b_ub, lp.b_eq, lp.c, lp.c)
    sizes = (
        len(lp.b_ub),
        len(lp.c) * (plan.lower is not False),
        len(lp.c) * (plan.upper is not False),
    )
    active = Pairs(*(jax.ShapeDtypeStruct((size,), bool) for size in sizes))
    return Outcome(
        u,
        count,
        count,
        Residuals(number, number, number),
        Certificate(*u[1:], u.x),
        None,
        u if settings.straight_through else None,
        None if smoothed else active,
        number if smoothed else None,
    )
