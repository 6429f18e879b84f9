"""What goes into the solver of a block, and what comes out."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from jaxipm._core.bounded import Bounded
from jaxipm._core.cones.product import Product
from jaxipm._kkt.exact import Typical
from jaxipm._kkt.planner import Layout
from jaxipm._types.problem import Problem
from jaxipm._types.pytree import Record, record, static
from jaxipm._types.solution import Certificate, History, Residuals, Status


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is known of a problem at trace time.

    Attributes:
        layout: How the matrix is held and factored.
        precision: The coarser of the data's dtype and the arithmetic's. It sets the tolerances.
        bounded: The bounds that have a pair.
        fixed: Whether some variable may have equal bounds.
        masked: Whether some inequality that has a pair may be off.
        constant: Whether the matrices are constants of the compiled program.
        scale: Whether to equilibrate.
        cone: The cone of the slacks.
        polish: Whether the last iterate is polished, as for every problem but an `LP`.
    """

    layout: Layout
    precision: str
    bounded: Bounded
    fixed: bool = True
    masked: bool = True
    constant: bool = False
    scale: bool = True
    cone: Product = Product()  # noqa: RUF009 (it is immutable)
    polish: bool = False


class Unknowns(NamedTuple):
    """The point and its duals, as in `Solution`."""

    x: Array
    y_ub: Array
    y_eq: Array
    z_lb: Array
    z_ub: Array

    @classmethod
    def like(cls, lp: Problem) -> "Unknowns":
        """Arrays of the right shapes for a prepared `lp`."""
        return cls(lp.c, lp.b_ub, lp.b_eq, lp.c, lp.c)


@record
class Settings(Record):
    """How to solve. Each array is a number per member.

    Attributes:
        tol: The largest residual of an optimal solution.
        aim: The residual at which the iterations stop. It is at most `tol`.
        allowance: A problem with a point this near to feasible counts as feasible.
        method: A `Method`, whose module needs this one.
        vertex: Whether an LP goes on to a vertex.
        decides_pairs: Whether an LP steps on from its aim until its active set is clear.
        rows: The length of the history, if one is kept.
    """

    tol: Array
    aim: Array
    allowance: Array
    max_iter: Array
    smoothing: Array | None
    start: Unknowns | None
    method: Any = static()
    straight_through: bool = static()
    vertex: bool = static()
    decides_pairs: bool = static()
    rows: int | None = static()


@record
class Job:
    """A checked problem, with its plan and its settings."""

    lp: Problem
    settings: Settings
    plan: Plan = static()


class Contact(NamedTuple):
    """How a solution meets its cones, which is what its derivatives need besides the point.

    Attributes:
        active: Which rows, lower and upper bounds hold with equality, unless it is smoothed.
        fixed: Which variables the solver held at a bound.
        slack: That of the rows which the cones mix.
        mu: Where the polish has failed, the last iterate's mean complementarity, and else 0.
    """

    active: tuple[Array, ...] | None
    fixed: Array
    slack: Array
    mu: Array | None
    typical: Typical


class Outcome(NamedTuple):
    """The numbers of a `Solution`, and what its derivatives need to know.

    Attributes:
        centre: With `straight_through`, the smoothed point that gives the derivatives.
        vertex: Whether the point was polished, or a vertex that was asked for was found.
    """

    unknowns: Unknowns
    fun: Array
    status: Array
    nit: Array
    residuals: Residuals
    certificate: Certificate
    history: History | None
    centre: Unknowns | None
    contact: Contact
    vertex: Array | None = None


def has_point(status: Array) -> Array:
    """Whether a member with this status returns a point."""
    return (status <= Status.ITERATION_LIMIT.value) | (status == Status.NUMERICAL_ERROR.value)
