"""Solve the linearized optimality conditions of a block, for implicit derivatives."""

from jax import Array, lax

from jaxipm._core.job import Plan
from jaxipm._core.scaling import equilibrate
from jaxipm._kkt.blocks import Blocks
from jaxipm._kkt.exact import Exact
from jaxipm._kkt.interface import Pair
from jaxipm._linalg.matrix import scaled
from jaxipm._types.pytree import record, static
from jaxipm._types.sparse import Sparse
from jaxipm._xla.lanes import select, stack, widen


@record
class Linearization:
    """The system of `Exact` and its right-hand side, in the user's units.

    Attributes:
        typical: A typical entry of `D + P` and one of `R`, for the equilibrated matrix.
        vertex: Whether it is that of an LP's vertex, or `None` if no member's can be.
        blocks: Those of the cones, if any. The other vectors are then for their system.
    """

    A_eq: Array | Sparse
    A_ub: Array | Sparse
    P: Array | Sparse | None
    D: Array
    R: Array
    f: Array
    g: Array
    typical: Array
    vertex: Array | None
    blocks: Blocks | None
    plan: Plan = static()


def solve_block(data: Linearization, lanes: int) -> Pair:
    """`dx` and `dy`."""
    layout = data.plan.layout
    A, P = layout.stack(data.A_eq, data.A_ub), None if data.P is None else layout.hessian(data.P)
    rows, cols = equilibrate(A, P, data.plan.constant, layout.blocks)
    A, P = scaled(A, rows, cols), None if P is None else P.scaled(cols, 1)
    if (blocks := data.blocks) is not None:
        A, P = blocks.matrix(A), None if P is None else P.padded(len(blocks.D))
        cols = stack(cols, 1 / blocks.pattern.of_columns(rows))
    D, R = cols * cols * data.D, rows * rows * data.R
    system = Exact(layout.kkt, A, D, R, P, data.typical, data.plan.precision)
    f, g = widen((cols * data.f, rows * data.g), lanes)
    dx, dy = system.solve(f, g) if data.vertex is None else _apart(system, f, g, data.vertex)
    return cols * dx, rows * dy


def _apart(system: Exact, f: Array, g: Array, vertex: Array) -> Pair:
    """At a vertex `dx` follows from `g` alone, and `dy` from `f`. Two solves keep it exactly so."""

    def solved(second: Array, found: Pair) -> Pair:
        dx, dy = system.solve(select(vertex == second, f, 0), select(second, 0, g))
        return select(second, found[0], dx), select(vertex == second, dy, found[1])

    return lax.fori_loop(0, 1 + vertex.any(), lambda k, found: solved(k > 0, found), (f, g))
