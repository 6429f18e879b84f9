"""The record of every iterate, in the user's units."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._core.data import Data
from jaxipm._core.form import Form
from jaxipm._core.method import State
from jaxipm._types.solution import History, Residuals


def entry(data: Data, form: Form, state: State, errors: Residuals) -> History:
    """One row of the history."""
    s = form.scales
    fun = form.sense * data.objective.value(s.primal * state.point.x) + data.offset
    mu = s.primal * s.dual * state.complementarity / jnp.maximum(form.pairs, 1)
    x = s.cols * s.primal * state.point.x
    return History(x, fun, mu, errors, state.step_primal, state.step_dual, state.progress)


def blank(like: History, rows: int) -> History:
    """A history of NaNs for entries shaped `like` this one."""
    return jax.tree.map(lambda a: jnp.full((rows, *a.shape), jnp.nan, a.dtype), like)


def write(history: History | None, row: History, index: Array, which: Array) -> History | None:
    """Store `row` at each member's own `index`, for the members in `which`."""

    def put(column: Array, value: Array) -> Array:
        at = column.at[jnp.where(which, index, len(column)), ..., jnp.arange(len(index))]
        return at.set(jnp.moveaxis(value, -1, 0), mode="drop")

    return None if history is None else jax.tree.map(put, history, row)
