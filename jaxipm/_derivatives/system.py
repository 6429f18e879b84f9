"""Solve the linearized optimality conditions of a block, for implicit derivatives."""

from jax import Array, lax

from jaxipm._core.job import Plan
from jaxipm._core.scaling import equilibrate
from jaxipm._kkt.blocks import Block
from jaxipm._kkt.exact import Exact, Typical
from jaxipm._kkt.system import KKT, Pair
from jaxipm._types.pytree import record, static
from jaxipm._types.sparse import Sparse
from jaxipm._xla.lanes import select, widen


@record
class Linearization:
    """The system of `Exact` and its right-hand side, in the user's units.

    Attributes:
        typical: For the equilibrated matrix.
        vertex: Whether it is that of an LP's vertex, or `None` if no member's can be.
        block: That of the cone. `R`, `f` and `g` are for its mixed rows and new unknowns.
    """

    A_eq: Array | Sparse
    A_ub: Array | Sparse
    P: Array | Sparse | None
    D: Array
    R: Array
    f: Array
    g: Array
    typical: Typical
    vertex: Array | None
    block: Block
    plan: Plan = static()


def solve_block(data: Linearization, lanes: int) -> Pair:
    """`dx` and `dy`."""
    plan, layout = data.plan, data.plan.layout
    A, P = layout.stack(data.A_eq, data.A_ub), None if data.P is None else layout.hessian(data.P)
    rows, cols = equilibrate(A, P, plan.constant, plan.cone)
    kkt = KKT.of(A, data.D, data.R, P, data.block)
    cols = kkt.padded(cols, 1)
    system = Exact(layout.kkt, kkt.scaled(rows, cols), data.typical, plan.precision)
    f, g = widen((cols * data.f, rows * data.g), lanes)
    dx, dy = system.solve(f, g) if data.vertex is None else _apart(system, f, g, data.vertex)
    return cols * dx, rows * dy


def _apart(system: Exact, f: Array, g: Array, vertex: Array) -> Pair:
    """At a vertex `dx` follows from `g` alone, and `dy` from `f`. Two solves keep it exactly so."""

    def solved(second: Array, found: Pair) -> Pair:
        dx, dy = system.solve(select(vertex == second, f, 0), select(second, 0, g))
        return select(second, found[0], dx), select(vertex == second, dy, found[1])

    return lax.fori_loop(0, 1 + vertex.any(), lambda k, found: solved(k > 0, found), (f, g))
