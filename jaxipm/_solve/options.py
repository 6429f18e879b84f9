"""Check the options of `solve`, and fill in their defaults."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxipm._core.cones.product import Product
from jaxipm._core.job import Settings, Unknowns
from jaxipm._core.method import Method
from jaxipm._core.residuals import default_tolerance
from jaxipm._solve.conic import own_duals, stacked
from jaxipm._solve.inputs import cast, check_choice, coarser, is_traced
from jaxipm._types.problem import QP, Conic, Problem, cone_rows
from jaxipm._types.solution import Solution
from jaxipm._xla.batching import Mode
from jaxipm.methods import PredictorCorrector
from jaxipm.methods._guest import Guest

MOST_ITERATIONS = 2**31 - 2  # They are counted in int32.
ALL_DIGITS = 5e-7  # Of float32 data: what float64 aims at for it. Beyond lies its rounding.


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `solve`, and those that only the other interfaces set.

    Attributes:
        aim: Go on to this residual if the iterations can, and otherwise settle for `tol`.
        allowance: A problem with a point this near to feasible counts as feasible, even if that
            is more than `tol / 2`.
        deadline: The `time.monotonic` at which a concrete solve ends with its best iterate.
        time_limit: The same in seconds from the first step, which leaves compilation out.
    """

    precision: str | None = None
    method: Method = PredictorCorrector()
    tol: float | None = None
    max_iter: int | None = None
    smoothing: ArrayLike | None = None
    straight_through: bool = False
    vertex: bool = False
    start: Solution | None = None
    backend: str = "auto"
    batching: str = "auto"
    history: bool = False
    verbose: bool = False
    aim: float = math.inf
    allowance: float = 0.0
    deadline: float = math.inf
    time_limit: float = math.inf

    def __post_init__(self) -> None:
        check_choice("precision", self.precision, (None, "float32", "float64"))
        check_choice("batching", self.batching, ("auto", "blocks", "whole"))
        if self.straight_through and self.smoothing is None:
            raise ValueError("straight_through needs smoothing, which gives it its derivatives")
        if is_traced(self.vertex) or np.ndim(self.vertex) or self.vertex not in (0, 1):
            raise TypeError(f"vertex must be True or False, got {self.vertex!r}")
        if self.vertex and self.smoothing is not None and not self.straight_through:
            raise ValueError("a smoothed point is no vertex: add straight_through=True")
        if not isinstance(self.method, Method):
            example = "jaxipm.methods.PathFollowing()"
            raise TypeError(f"method must be an instance such as {example}, got {self.method!r}")

    @property
    def mode(self) -> Mode:
        return Mode(self.batching, self.precision)

    def for_cones(self, conic: Conic, cone: Product) -> "Options":
        """The options for the problem that has the cones as rows."""
        if type(self.method) is not PredictorCorrector:
            name = type(self.method).__name__
            raise ValueError(f"method {name} takes no cones, and this is a Conic")
        if self.vertex:
            raise ValueError("vertex=True is for an LP or a QP: a Conic has no vertices to seek")
        if not isinstance(start := self.start, Solution):
            return self
        own = (cone_rows(conic),)
        if start.y_cone is None or start.y_cone.shape != own:
            found = "is None" if start.y_cone is None else f"has shape {start.y_cone.shape}"
            raise ValueError(f"start.y_cone {found}, but this problem's has shape {own}")
        start = dataclasses.replace(start, y_ub=stacked(start.y_ub, own_duals(start.y_cone, cone)))
        return dataclasses.replace(self, start=start)

    def settings(self, lp: Problem) -> Settings:
        """The checked options for a prepared `lp`, with their defaults."""
        if isinstance(lp, QP) and not self.method.quadratic:
            raise ValueError(
                f"method {type(self.method).__name__} is for LPs alone, and this is a QP"
            )
        dtype, max_iter, smoothing = lp.c.dtype, self.max_iter, self.smoothing
        tol, aim, usual = self.tol, self.aim, default_tolerance(coarser(dtype, self.precision))
        if tol is None:
            tol, aim = usual, min(aim, ALL_DIGITS)
        if is_traced(tol) or not (_is_number(tol) and tol > 0):
            raise ValueError(f"tol must be a positive number that is not traced, got {tol!r}")
        if max_iter is None:
            max_iter = self.method.max_iter(len(lp.b_ub) + 2 * len(lp.c), float(tol))
        if not isinstance(max_iter, numbers.Integral) or max_iter < 1:
            raise ValueError(f"max_iter must be a positive integer, not traced, got {max_iter!r}")
        max_iter = min(int(max_iter), MOST_ITERATIONS)
        vertex, method = bool(self.vertex) and not isinstance(lp, QP), self.method
        if type(method) is not PredictorCorrector:
            method = Guest(method, helped=vertex or smoothing is not None)
        return Settings(
            tol=cast(tol, dtype),
            aim=cast(min(tol, aim), dtype),
            allowance=cast(max(tol / 2, self.allowance), dtype),
            max_iter=cast(max_iter, np.dtype(np.int32)),
            smoothing=None if smoothing is None else cast(_checked_smoothing(smoothing), dtype),
            start=None if self.start is None else _checked_start(lp, self.start),
            method=method,
            vertex=vertex,
            straight_through=bool(self.straight_through),
            decides_pairs=bool(tol <= usual) and method is self.method,
            rows=max_iter + 1 if self.history else None,
        )


def _is_number(value: Any) -> bool:
    """Whether a concrete value is one finite real number."""
    a = np.asarray(value)
    return a.ndim == 0 and a.dtype.kind not in "cOSU" and bool(np.isfinite(a))


def _checked_smoothing(smoothing: Any) -> Any:
    if isinstance(smoothing, bool):
        raise TypeError(f"smoothing must be a number such as 0.1, or None, got {smoothing}")
    if np.ndim(smoothing):
        raise ValueError(f"smoothing has shape {np.shape(smoothing)}, but must have shape ()")
    if not is_traced(smoothing) and not (_is_number(smoothing) and smoothing >= 0):
        raise ValueError(f"smoothing must be finite and nonnegative, got {smoothing!r}")
    return smoothing


def _checked_start(lp: Problem, start: Any) -> Unknowns:
    if not isinstance(start, Solution):
        raise TypeError(f"start must be a Solution, got {type(start).__name__}")
    point = Unknowns(*(cast(getattr(start, name), lp.c.dtype) for name in Unknowns._fields))
    for name, a, like in zip(point._fields, point, Unknowns.like(lp), strict=True):
        if a.shape != like.shape:
            raise ValueError(f"start.{name} has shape {a.shape}, but this problem's {like.shape}")
    return point
