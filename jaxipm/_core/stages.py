"""The way of a block through the solver:  Job → scale → Data → loop → Run → report → Outcome."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._core import certificates, history, loop
from jaxipm._core.attempts import COLD, DONE, WARM
from jaxipm._core.data import Data
from jaxipm._core.job import Job, Outcome
from jaxipm._core.loop import Run
from jaxipm._core.report import report
from jaxipm._xla.lanes import widen
from jaxipm._xla.reductions import largest, total

Function = Callable[..., Any]


def solve_block(
    job: Job,
    lanes: int,
    driver: loop.Driver = loop.compiled,
    jit: Callable[[Function], Function] = lambda function: function,
) -> Outcome:
    """Solve the members of `job`, whose arrays have `lanes` lanes or one.

    A `driver` that runs in Python also needs a `jit` for the stages around it.
    """
    data, first = jit(scale)(job) if lanes == 1 else scale(job, lanes)
    return jit(report)(data, driver(data, first))


def scale(job: Job, lanes: int = 1) -> tuple[Data, Run]:
    """The scaled data, and the run before its first attempt."""
    data = Data.of(job, lanes)
    stage, start = jnp.full(data.lanes, COLD, jnp.int32), data.settings.start
    if start is not None:
        size = total([jnp.abs(a) for a in start])  # A failed solve left zeros.
        stage = jnp.where(jnp.isfinite(size) & (size > 0), WARM, stage)
    crossed = widen(data.valid & (largest(certificates.crossed_bounds(data)) > 0), data.lanes)
    run = loop.first_run(data, jnp.where(data.valid & ~crossed, stage, DONE), crossed)
    if not data.settings.rows:
        return data, run
    like = jax.eval_shape(lambda: widen(loop.begin(data, run)[2], lanes))
    return data, run.replace(history=history.blank(like, data.settings.rows))
