"""The computations on blocks, as functions of one member that `vmap` can batch."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._core import loop, stages
from jaxipm._core.job import Contact, Job, Outcome, Plan, Unknowns
from jaxipm._derivatives import system
from jaxipm._derivatives.system import Linearization
from jaxipm._kkt.exact import Typical
from jaxipm._solve import table
from jaxipm._solve.inputs import is_traced
from jaxipm._solve.options import Options
from jaxipm._types.problem import Problem
from jaxipm._types.solution import Certificate, History, Residuals, Status
from jaxipm._xla import batching, fusion, latency
from jaxipm._xla.batching import converted

_quick_jit = functools.cache(latency.quick_jit)


def outcome(job: Job, mode: batching.Mode) -> Outcome:
    """Solve one member. The result has no derivatives."""
    kernel = batching.Kernel(stages.solve_block, _job_length, mode)
    return batching.call(kernel, _constant(job), _outcome_shapes(job))


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, tree)


def watched_outcome(job: Job, options: Options) -> Outcome:
    """The same for concrete data, one step at a time, until the time is up."""
    late, deadline = False, options.deadline

    def watch(number: int, row: History | None) -> bool:
        nonlocal late, deadline
        if options.verbose and row is not None:
            table.print_row(number, row)
        if number == 1:
            deadline = min(deadline, time.monotonic() + options.time_limit)
        return (late := time.monotonic() >= deadline)

    jit = _quick_jit if latency.size(job) <= latency.SMALL else jax.jit
    given = job.lp.c.dtype
    dtype = options.mode.working(jax.default_backend()) or given
    with (
        jax.enable_x64(dtype == "float64" or jax.enable_x64.value),
        fusion.accelerator(fusion.for_accelerator()),
        np.errstate(over="ignore"),
    ):
        one_lane = jax.tree.map(lambda a: converted(np.asarray(a)[..., None], dtype), job)
        result = stages.solve_block(jax.device_put(one_lane), 1, loop.watched(watch, jit), jit)
        result = jax.tree.map(lambda a: converted(a, given), jax.device_get(result))
    if late and result.status == Status.NUMERICAL_ERROR:  # Stopped, and not stuck.
        result = result._replace(status=np.full(1, Status.ITERATION_LIMIT, np.int32))
    return jax.tree.map(lambda a: jax.device_put(a[..., 0]), result)


def linear_solve(plan: Plan, mode: batching.Mode, *arrays: Any) -> tuple[Array, Array]:
    """Solve one member's linearized optimality conditions."""
    linear = Linearization(*arrays, plan=plan)  # type: ignore[misc]
    kernel = batching.Kernel(system.solve_block, _linear_length, mode)
    return batching.call(kernel, linear, (linear.f, linear.g))


def _job_length(shared: Job) -> int | None:
    return shared.plan.layout.length(_shares_matrix(shared.lp))


def _linear_length(shared: Linearization) -> int | None:
    # For one member's Jacobian, the lanes are right-hand sides of a single factorization.
    one_factor = _shares_matrix(shared) and all(
        jax.tree.leaves((shared.D, shared.R, shared.block, shared.typical))
    )
    return 0 if one_factor else shared.plan.layout.length(_shares_matrix(shared))


def _shares_matrix(shared: Problem | Linearization) -> bool:
    """Whether they share the scaled matrix, which depends on `P` too."""
    return all(jax.tree.leaves((shared.A_eq, shared.A_ub, getattr(shared, "P", None))))


def _outcome_shapes(job: Job) -> Outcome:
    """The shapes of one member's outcome, without tracing the solver where that can be avoided."""
    shaped: Any = jax.ShapeDtypeStruct
    lp, plan, settings = job.lp, job.plan, job.settings
    if settings.rows:  # Only the method knows what measures its history has.
        one_lane = jax.tree.map(lambda a: shaped((*a.shape, 1), a.dtype), job)
        idle = jax.eval_shape(lambda job: stages.solve_block(job, 1, lambda _, run: run), one_lane)
        return jax.tree.map(lambda a: shaped(a.shape[:-1], a.dtype), idle)
    u, number, count = Unknowns.like(lp), shaped((), lp.c.dtype), shaped((), jnp.int32)
    contact = Contact(
        active=(shaped(lp.b_ub.shape, bool), flags := shaped(lp.c.shape, bool), flags),
        fixed=flags,
        slack=shaped((plan.cone.structure.rows,), lp.c.dtype),
        mu=number if plan.polish else None,
        typical=Typical(u.x, number),
    )
    return Outcome(
        unknowns=u,
        fun=number,
        status=count,
        nit=count,
        residuals=Residuals(number, number, number),
        certificate=Certificate(*u[1:], u.x),
        history=None,
        centre=u if settings.straight_through else None,
        contact=contact,
        vertex=shaped((), bool) if settings.vertex or plan.polish else None,
    )
