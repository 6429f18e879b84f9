"""What a method is: a pure `init` and `step` on a `State`."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxipm._core.form import Form
from jaxipm._core.vectors import Point, Residual
from jaxipm._types.pytree import Record, record
from jaxipm._xla.context import entry
from jaxipm._xla.reductions import Total, reduced


@record
class State(Record):
    """An iterate, with what both the method and the loop need to know of it.

    Attributes:
        point: The iterate.
        residual: Its residual.
        objective: `c·x`.
        gap: The complementarity `s·z`.
        spread: The duality gap, which is `gap` at a feasible point.
        step_primal: The primal length of the step that led here.
        step_dual: The dual length.
        progress: The method's own measures by name, each a number per member, for the history.
        extra: Whatever else the method carries, with the members along the last axis.
    """

    point: Point
    residual: Residual
    objective: Array
    gap: Array
    spread: Array
    step_primal: Array
    step_dual: Array
    progress: dict[str, Array]
    extra: Any

    @classmethod
    def at(
        cls,
        form: Form,
        point: Point,
        step_primal: Array | float = 0.0,
        step_dual: Array | float = 0.0,
        *,
        progress: dict[str, Array] | None = None,
        extra: Any = None,
    ) -> "State":
        """The state at `point`."""
        steps = (jnp.atleast_1d(jnp.asarray(a, form.c.dtype)) for a in (step_primal, step_dual))
        residual, terms = form.residual(point), form.objective.terms(point.x)
        value, gap, rest = reduced(Total(terms), Total(point.s * point.z), residual.products(point))
        measures = residual, value, gap, gap + rest
        return cls(point, *measures, next(steps), next(steps), progress or {}, extra)

    @property
    def complementarity(self) -> Array:
        """`gap`, by the name that the field has for it."""
        return self.gap

    @property
    def duality_gap(self) -> Array:
        """`spread`, likewise."""
        return self.spread

    @property
    def diverging(self) -> Array:
        """Whether the dual objective exceeds the primal, as it does where there is no optimum."""
        return self.duality_gap < 0


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """An interior-point method. Subclass it as a frozen dataclass, so that it can be hashed.

    The loop decides when to stop and with what status, so a method cannot report a wrong one.

    Attributes:
        patience: Give up after this many iterations without progress; `None` for never.
        quadratic: Whether it also solves a `QP`.
    """

    patience: ClassVar[int | None] = None
    quadratic: ClassVar[bool] = False
    _interior: ClassVar[bool] = False  # Whether it is known to keep `s` and `z` in their cones.

    def __init_subclass__(cls) -> None:
        for name in {"init", "step"} & vars(cls).keys():  # Users may call them, with `stepping`.
            setattr(cls, name, entry(vars(cls)[name]))

    @abc.abstractmethod
    def init(self, form: Form, start: Point | None) -> State:
        """The first state. `start` is the user's point, which may be of no use at all."""

    @abc.abstractmethod
    def step(self, form: Form, state: State) -> State:
        """The next state."""

    def _stalling(self, form: Form) -> tuple[Array | float, Array | float]:
        """`patience`, and the fraction of its record below which an error makes progress."""
        return self.patience or math.inf, 0.95

    def max_iter(self, pairs: int, tol: float) -> int:
        """The default iteration limit, with at most this many complementary pairs."""
        return 200
