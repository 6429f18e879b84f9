"""Run a method one step at a time, or write one of your own. Everything here is pure.

A method works on a `Form`: minimize `c·x` with `E x = b`, `G x + s = h` and `s >= 0`, where `G`
stacks `A_ub`, `-I` for the lower bounds and `I` for the upper. The last axis of every array runs
over the members of a batch, its *lanes*. There is one lane after `prepare`, and there are many
under `vmap(solve)`. A step that uses `.sum()` and `.max()` of its vectors serves both.

Example:
    >>> from jaxipm import stepping
    >>> method = jaxipm.methods.PathFollowing()
    >>> form = stepping.prepare(jaxipm.LP([1.0]), scale=False)
    >>> state = jax.jit(method.step)(form, method.init(form, None))
    >>> print(stepping.to_user(form, state.point).x.round(6))
    [0.1]
"""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxipm._core.data import Data
from jaxipm._core.form import Form, Variant
from jaxipm._core.job import Job, Unknowns
from jaxipm._core.method import Method, State
from jaxipm._core.residuals import measure
from jaxipm._core.vectors import Pairs, Point, Residual
from jaxipm._solve import inputs
from jaxipm._solve.options import Options
from jaxipm._types.problem import Problem, refuse_cones
from jaxipm._types.solution import Residuals
from jaxipm._xla.context import entry
from jaxipm.methods._directions import (
    barrier_direction,
    barrier_parts,
    longest_steps,
    mean_product,
    newton_direction,
)
from jaxipm.methods._starts import positive_start

__all__ = [
    "Form",
    "Method",
    "Pairs",
    "Point",
    "Residual",
    "State",
    "barrier_direction",
    "barrier_parts",
    "from_user",
    "longest_steps",
    "mean_product",
    "newton_direction",
    "positive_start",
    "prepare",
    "residuals",
    "to_user",
]


@jax.jit
def _form_of(job: Job) -> Form:
    data = Data.of(jax.tree.map(lambda a: a[..., None], job), lanes=1)
    return Form.of(data, Variant.plain(data), data.settings.tol)


@entry
def prepare(
    lp: Problem, *, scale: bool = True, backend: Literal["auto", "dense", "sparse"] = "auto"
) -> Form:
    """The form of one problem, with one lane. It is a pytree, to be passed into `jit`.

    Args:
        lp: The problem. Its shapes are checked, but not its values.
        scale: Equilibrate, as `solve` does. Without it a point's `x` is the user's own.
        backend: As in `solve`.

    Example:
        >>> from jaxipm import stepping
        >>> stepping.prepare(jaxipm.LP([3.0, 5.0], maximize=True), scale=False).c.tolist()
        [[-3.0], [-5.0]]
    """
    refuse_cones(lp)
    lp, plan = inputs.prepare(lp, backend)
    return _form_of(Job(lp, Options().settings(lp), dataclasses.replace(plan, scale=bool(scale))))


@entry
def to_user(form: Form, point: Point) -> Unknowns:
    """A named tuple of `x, y_ub, y_eq, z_lb, z_ub`, in the shapes, units and signs of `Solution`.

    Example:
        >>> from jaxipm import stepping
        >>> form = stepping.prepare(jaxipm.LP([8.0], lb=4.0))
        >>> stepping.to_user(form, stepping.positive_start(form).point).x.tolist()
        [8.0]
    """
    return Unknowns(*(a[:, 0] for a in form.to_user(point)))


@entry
def from_user(
    form: Form,
    x: ArrayLike,
    y_ub: ArrayLike = 0.0,
    y_eq: ArrayLike = 0.0,
    z_lb: ArrayLike = 0.0,
    z_ub: ArrayLike = 0.0,
) -> Point:
    """The inverse of `to_user`: a start for a method's `init`, with the slacks of `x`.

    Each argument is a scalar, or has its shape in `Solution`.

    Example:
        >>> from jaxipm import stepping
        >>> form = stepping.prepare(jaxipm.LP([1.0], A_ub=[[1.0]], b_ub=[5.0]), scale=False)
        >>> stepping.from_user(form, [2.0]).s.rows.tolist()
        [[3.0]]
    """
    given, sizes = (x, y_ub, y_eq, z_lb, z_ub), (form.c, form.h.rows, form.b, form.c, form.c)
    columns = []
    for name, value, like in zip(Unknowns._fields, given, sizes, strict=True):
        value = jnp.asarray(value, form.c.dtype)
        if value.shape not in ((), (len(like),)):
            raise ValueError(f"{name} has shape {value.shape}, but this problem's ({len(like)},)")
        columns.append(jnp.broadcast_to(value.reshape(-1, 1), (len(like), 1)))
    return form.from_user(*columns)


@entry
def residuals(form: Form, state: State) -> Residuals:
    """The relative `primal`, `dual` and `gap` errors, as scalars. `solve` holds them to `tol`.

    Example:
        >>> from jaxipm import stepping
        >>> form = stepping.prepare(jaxipm.LP([1.0]))
        >>> float(stepping.residuals(form, stepping.positive_start(form)).gap)
        0.5
    """
    return jax.tree.map(lambda error: error[0], measure(form, state, signs=True))
