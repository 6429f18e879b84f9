"""`solve`: from an `LP`, through the batched solver, to a differentiable `Solution`."""

import dataclasses
import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxipm._core.job import Job, Outcome
from jaxipm._core.method import Method
from jaxipm._derivatives.point import attach
from jaxipm._derivatives.value import optimal_value, value_at
from jaxipm._solve import kernels, table
from jaxipm._solve.conic import with_cones_apart
from jaxipm._solve.inputs import completed, first_flaw, is_compiling, is_traced, prepare
from jaxipm._solve.options import Options
from jaxipm._types.problem import Conic, Problem
from jaxipm._types.solution import Solution, Status
from jaxipm._xla.batching import Mode
from jaxipm._xla.context import entry
from jaxipm.methods import PredictorCorrector


def solve(
    lp: Problem,
    *,
    precision: Literal["float32", "float64"] | None = None,
    vertex: bool = False,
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
    """Solve one problem. Use `jax.vmap` for a batch, and any of JAX's derivatives.

    Args:
        lp: An `LP`, a `QP` or a `Conic`. The results have its dtype.
        precision: What the solver and its derivatives compute in. The default is float64 whatever
            the data's dtype, except on a platform without it, such as a TPU. It needs no
            `jax_enable_x64`.
        vertex: Return a vertex of the optimal face, with its active constraints exact to rounding,
            where one is found. `Solution.vertex` says whether it was. A `QP` has exact active
            constraints anyway, and only reports whether they were found. Not for a `Conic`.
        method: One of `jaxipm.methods`.
        tol: The largest relative residual of an optimal solution. The default is 1e-8, or 1e-5
            if the data or `precision` is float32.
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
        ValueError: For a wrong shape or option, or a concrete `P` that is not convex, at trace
            time. Other bad values get a status instead.
        MemoryError: If the factorization cannot fit in this machine's memory.

    Example:
        >>> def cost(c):
        ...     return jaxipm.solve(jaxipm.LP(c, A_eq=[[1.0, 1.0]], b_eq=[1.0])).fun
        >>> values, xs = jax.vmap(jax.value_and_grad(cost))(jnp.array([[1.0, 2.0], [4.0, 3.0]]))
        >>> values.round(3).tolist(), xs.round(3).tolist()
        ([1.0, 3.0], [[1.0, 0.0], [0.0, 1.0]])
    """
    options = Options(
        precision=precision,
        vertex=vertex,
        method=method,
        tol=tol,
        max_iter=max_iter,
        smoothing=smoothing,
        straight_through=straight_through,
        start=start,
        backend=backend,
        batching=batching,
        history=history,
        verbose=verbose,
    )
    return solve_with(lp, options)


@entry
def solve_with(problem: Problem, options: Options) -> Solution:
    """`solve`, with its options in one record."""
    own_method = type(options.method) is PredictorCorrector
    lp, plan = prepare(problem, options.backend, options.precision, own_method)
    if isinstance(problem, Conic):
        options = options.for_cones(problem, plan.cone)
    job = Job(lp, options.settings(lp), plan)
    watched = options.verbose or min(options.deadline, options.time_limit) < math.inf
    concrete = not (is_traced(job) or is_compiling())
    if watched and concrete:
        solution = _finished(job, options, kernels.watched_outcome(job, options))
    else:
        solution = _unwatched(job, options)
    if isinstance(problem, Conic):
        solution = with_cones_apart(solution, plan.cone)
    return _explained(problem, solution) if concrete else solution


def _unwatched(job: Job, options: Options) -> Solution:
    if options.verbose:  # The table is printed afterwards, from the history.
        job = Job(job.lp, dataclasses.replace(options, history=True).settings(job.lp), job.plan)
    solution = _finished(job, options, kernels.outcome(job, options.mode))
    if options.verbose:
        jax.debug.callback(table.print_history, solution.history, solution.nit)
    return solution if options.history else dataclasses.replace(solution, history=None)


def _explained(lp: Problem, solution: Solution) -> Solution:
    """Tell `raise_for_status` what is wrong with invalid data."""
    if solution.status == Status.INVALID_DATA.value:
        vars(solution)["_flaw"] = first_flaw(completed(lp))
    return solution


def _finished(job: Job, options: Options, outcome: Outcome) -> Solution:
    """Not under a `jit` of its own, which each eager transformation would compile anew."""
    if not options.vertex:
        outcome = outcome._replace(vertex=None)
    return _differentiable(job, options.mode, outcome)


def _differentiable(job: Job, mode: Mode, outcome: Outcome) -> Solution:
    """Give the numbers of an outcome their derivatives with respect to the job."""
    lp, mu, u = job.lp, job.settings.smoothing, outcome.unknowns
    linear_solve = functools.partial(kernels.linear_solve, job.plan, mode)
    if mu is not None and not is_traced(mu) and float(mu) > 0:
        # No member needs the derivatives of a vertex.
        outcome = outcome._replace(contact=outcome.contact._replace(active=None))
    if outcome.centre is None:
        u = attach(linear_solve, job.plan, lp, mu, u, outcome)
    else:
        centre = attach(linear_solve, job.plan, lp, mu, outcome.centre, outcome)
        u = jax.tree.map(lambda u, smooth: u + (smooth - lax.stop_gradient(smooth)), u, centre)
    fun = optimal_value(lp, u, outcome.status, outcome.fun)
    if mu is not None and not job.settings.straight_through:
        fun = jnp.where(mu > 0, value_at(lp, u.x, outcome.status, outcome.fun), fun)
    reports = ("status", "nit", "residuals", "certificate", "history", "vertex")
    return Solution(fun=fun, **u._asdict(), **{name: getattr(outcome, name) for name in reports})
