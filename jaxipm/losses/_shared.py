"""What the losses and layers return, and the checks of their arguments."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._solve.inputs import completed, is_traced
from jaxipm._types.problem import LP
from jaxipm._types.sparse import as_array
from jaxipm._xla.context import entry


class Loss(NamedTuple):
    """A loss, and whether it counts. Under `vmap` both fields gain the batch axis.

    Attributes:
        value: The loss. For a failed member it is exactly zero, and so are its derivatives.
        success: Whether the member's data was valid and all of its solves were `OPTIMAL`.

    Example:
        >>> loss = jaxipm.losses.Loss(jnp.array([1.0, 0.0, 3.0]), jnp.array([True, False, True]))
        >>> float(loss.mean()), int((~loss.success).sum())
        (2.0, 1)
    """

    value: Array
    success: Array

    @entry
    def mean(self) -> Array:
        """The mean over the members that succeeded, or zero if none did."""
        return self.value.sum() / jnp.maximum(self.success.sum(), 1)


class Decision(NamedTuple):
    """What a layer decides, and whether it counts.

    Attributes:
        x: The decision. For a failed member it is exactly zero, and so are its derivatives.
        success: Whether the member's data was valid and all of its solves were `OPTIMAL`.
    """

    x: Array
    success: Array


jax.export.register_namedtuple_serialization(Decision, serialized_name="jaxipm.Decision")
jax.export.register_namedtuple_serialization(Loss, serialized_name="jaxipm.Loss")


def sense(lp: LP) -> int:
    return -1 if lp.maximize else 1


def as_loss(lp: LP, excess: Array, success: Array) -> Loss:
    return Loss(jnp.where(success, sense(lp) * excess, 0), success)


def observed(name: str, vector: Any, lp: LP) -> Array:
    _require_lp(lp)
    vector = as_array(vector)
    if vector.shape != jnp.shape(lp.c):
        raise ValueError(
            f"{name} has shape {vector.shape}, but c has shape {jnp.shape(lp.c)}. "
            "A loss is for one problem: use jax.vmap for a batch"
        )
    return vector


def costs(lp: LP) -> Array:
    """`lp.c`, checked and in the problem's precision."""
    _require_lp(lp)
    return jnp.asarray(completed(lp).c)


def positive(name: str, number: Any, dtype: np.dtype) -> Array:
    """A scalar that may be traced. It is then NaN unless it is positive, so the member fails."""
    if np.ndim(number) or not (is_traced(number) or 0 < number < np.inf):
        raise ValueError(f"{name} must be a positive number, got {number!r}")
    number = jnp.asarray(number, dtype)
    return jnp.where((number > 0) & (number < jnp.inf), number, jnp.nan)


def _require_lp(lp: Any) -> None:
    if not isinstance(lp, LP):
        raise TypeError(f"expected a jaxipm.LP with the predicted costs, got {type(lp).__name__}")
