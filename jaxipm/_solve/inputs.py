"""Check a user's `LP`, learn what its concrete parts show, and give every field one form."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._core.bounded import Bounded
from jaxipm._core.cones.product import Product
from jaxipm._core.job import Plan
from jaxipm._kkt.planner import DENSE_FROM, Layout
from jaxipm._solve.conic import cone_of, with_cones_as_rows
from jaxipm._solve.convexity import require_convex
from jaxipm._types.problem import LP, NO_LIMIT, QP, Conic, Problem, cone_rows, quadratic
from jaxipm._types.sparse import Sparse

# Outside `jit`, smaller problems take the general path, so that a loop over them compiles once.
ALWAYS_SPECIALIZE_FROM = 100_000  # Entries of the matrix.


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_compiling() -> bool:
    """Whether this runs under `jit`, or in the body of a loop."""
    return is_traced(jnp.zeros(()) + 0)


def check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def _blocks(lp: Problem) -> list[tuple[str, str]]:
    """The names of its matrices of constraints, and of their right-hand sides."""
    return [(f"A_{k}", f"b_{k}") for k in ("ub", "eq", "cone") if hasattr(lp, f"A_{k}")]


def _check_shapes(lp: Problem) -> None:
    def shape(name: str) -> tuple[int, ...]:
        value = getattr(lp, name)
        if not isinstance(value, Sparse):
            return np.shape(value)
        if np.shape(value.values) != value.rows.shape:
            raise ValueError(
                f"{name}.values has shape {np.shape(value.values)}, but its pattern needs "
                f"{value.rows.shape}. An LP is one problem: use jax.vmap for a batch"
            )
        return value.shape

    def require(name: str, fits: bool, other: str, expected: str) -> None:
        if not fits:
            hint = ". An LP is one problem: use jax.vmap for a batch"
            batched = len(shape(name)) > {"A": 2, "P": 2, "o": 0}.get(name[0], 1)
            beside = f" and {other} has shape {shape(other)}" if other else ""
            raise ValueError(
                f"{name} has shape {shape(name)}{beside}, so {name} must {expected}{hint * batched}"
            )

    require("c", len(shape("c")) == 1 and shape("c") != (0,), "", "be a vector with some entries")
    (n,) = shape("c")
    for A, b in _blocks(lp):
        if all(getattr(lp, name) is None or shape(name)[:1] == (0,) for name in (A, b)):
            continue
        for given, missing in (A, b), (b, A):
            if getattr(lp, missing) is None:
                raise ValueError(f"{given} has shape {shape(given)}, but {missing} is None")
        require(A, len(shape(A)) == 2 and shape(A)[1] == n, "c", f"have shape (rows, {n})")
        require(b, shape(b) == shape(A)[:1], A, f"have shape {shape(A)[:1]}")
    if isinstance(lp, Conic) and cone_rows(lp) != (rows := sum(shape("b_cone")[:1])):
        raise ValueError(
            f"A_cone has {rows} rows, but the cones have {cone_rows(lp)}: the sizes in "
            f"second_order add up to {sum(lp.second_order)}, and exponential={lp.exponential} "
            f"takes {3 * lp.exponential}"
        )
    if quadratic(lp) is not None:
        require("P", shape("P") in ((n,), (n, n)), "c", f"have shape ({n}, {n}) or ({n},)")
    for bound in "lb", "ub":
        require(bound, shape(bound) in ((), (n,)), "c", f"be a scalar or have shape ({n},)")
    require("offset", shape("offset") == (), "", "be a scalar")


def _precision(lp: Problem) -> np.dtype:
    """The widest floating type among the arrays, and at least float32."""
    floats = []
    for path, leaf in jax.tree.leaves_with_path(lp):
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
            hint = " (use inf for a missing bound)" if dtype.kind == "O" else ""
            raise TypeError(f"{path[0].name} must hold real numbers, got {dtype}{hint}")
        weak = not hasattr(leaf, "dtype") or getattr(leaf, "weak_type", False)
        if jnp.issubdtype(dtype, jnp.floating) and not weak:
            floats.append(dtype.itemsize)
    return jax.dtypes.canonicalize_dtype(
        np.float32 if 0 < max(floats, default=0) <= 4 else np.float64
    )


def coarser(dtype: np.dtype, precision: str | None) -> str:
    """The precision that the tolerances must suit."""
    return "float32" if precision == "float32" else dtype.name


def _are_finite(limits: Any) -> bool:
    return not is_traced(limits) and bool((np.abs(limits) < NO_LIMIT).all())


def _with_pairs(upper: Any, n: int, singly: bool) -> np.ndarray:
    """Which upper bounds get a pair. Picking them `singly` pays only if most are infinite."""
    finite = np.broadcast_to(is_traced(upper) or ~(np.asarray(upper) >= NO_LIMIT), n)
    return finite if singly and finite.mean() <= 0.5 else np.full(n, finite.any())


def cast(a: Any, dtype: np.dtype) -> Any:
    """`a` in this precision. What is concrete stays so, also under `jit`."""
    if is_traced(a):
        return a.astype(dtype)
    if isinstance(a, jax.Array) and a.dtype == dtype and not a.weak_type:
        return a
    with np.errstate(over="ignore"):  # A bound beyond the dtype's range is infinite.
        return np.asarray(a, dtype)


def completed(lp: Problem) -> Problem:
    """With all blocks present, one dtype, and bounds of shape `(n,)` or `(1,)`."""
    lp = lp.replace(lb=-np.inf if lp.lb is None else lp.lb, ub=np.inf if lp.ub is None else lp.ub)
    _check_shapes(lp)
    dtype = _precision(lp)
    for A, b in _blocks(lp):
        if getattr(lp, b) is None or not len(getattr(lp, b)):
            lp = lp.replace(**{A: np.zeros((0, len(lp.c))), b: np.zeros(0)})
    lp = jax.tree.map(lambda a: cast(a, dtype), lp)
    lb, ub = ((a if is_traced(a) else np.asarray(a)).reshape(-1) for a in (lp.lb, lp.ub))
    return lp.replace(lb=lb, ub=ub)


def _are_sparse(*matrices: Any) -> bool:
    """Whether they are mostly zeros, taken together. A traced dense matrix counts as full."""

    def nonzeros(A: Any) -> int:
        if isinstance(A, Sparse):
            return len(A.rows)
        return A.size if is_traced(A) else int(np.count_nonzero(A))

    return sum(map(nonzeros, matrices)) < DENSE_FROM * sum(math.prod(A.shape) for A in matrices)


def _sparsified(A: Any, always: bool, diagonal_too: bool = False) -> Any:
    """A concrete matrix as `Sparse`, if it is mostly zeros."""
    if isinstance(A, Sparse) or is_traced(A):
        return A
    A = np.asarray(A)
    is_diagonal = diagonal_too and np.count_nonzero(A) == np.count_nonzero(A.diagonal())
    return Sparse.from_matrix(A) if always or is_diagonal or _are_sparse(A) else A


def first_flaw(lp: Problem) -> str:
    """The first entry that makes a concrete, completed `lp` invalid, and its value."""
    allowed = {"lb": -np.inf, "ub": np.inf, "b_ub": np.inf}
    for path, values in jax.tree.leaves_with_path(jax.device_get(lp)):
        name, field = path[0].name, getattr(lp, path[0].name)
        usable = np.abs(values) < (NO_LIMIT if name == "b_cone" else np.inf)
        for index in np.argwhere(~usable & (values != allowed.get(name, 0))):
            place = (
                (field.rows[index[0]], field.cols[index[0]]) if isinstance(field, Sparse) else index
            )
            return f"{name}{list(map(int, place)) or ''} is {values[tuple(index)]}"
    return "P is not convex" if quadratic(lp) is not None else ""


def prepare(
    lp: Problem, backend: str = "auto", precision: str | None = None, own_method: bool = False
) -> tuple[LP | QP, Plan]:
    """`lp` with every field in one form and its cones as rows, and the plan to solve it.

    Any method but our `own_method` expects a pair for all the bounds of one side, or for none.
    """
    if not isinstance(lp, Problem):
        raise TypeError(f"expected a jaxipm.LP, QP or Conic, got {type(lp).__name__}")
    check_choice("backend", backend, ("auto", "dense", "sparse"))
    lp, compiling = completed(lp), is_compiling()
    entries = sum(len(getattr(lp, b)) for _, b in _blocks(lp)) * len(lp.c)
    if (P := quadratic(lp)) is not None:
        entries += math.prod(P.shape)
        if not is_traced(P):
            require_convex(P, lp.maximize)
    specialize = compiling or entries >= ALWAYS_SPECIALIZE_FROM
    if backend == "sparse" or (specialize and backend == "auto"):
        matrices = {A: getattr(lp, A) for A, _ in _blocks(lp)}
        all_sparse = backend == "sparse" or _are_sparse(*matrices.values())
        lp = lp.replace(**{name: _sparsified(A, all_sparse) for name, A in matrices.items()})
        if P is not None and len(P.shape) == 2:
            lp = lp.replace(P=_sparsified(P, backend == "sparse", diagonal_too=True))
    rows, cone = not len(lp.b_ub) or _are_finite(lp.b_ub), Product()
    polish = not isinstance(lp, LP)
    if isinstance(lp, Conic):
        lp = with_cones_as_rows(lp, cone := cone_of(lp))
    layout = Layout.with_blocks(lp.A_eq, lp.A_ub, backend, quadratic(lp), cone.structure)
    precision = coarser(lp.c.dtype, precision)
    n = len(lp.c)
    if not specialize:
        return lp, Plan(layout, precision, Bounded(*[b"\1" * n] * 2), cone=cone, polish=polish)
    limits = [
        bound if is_traced(bound) else sign * np.broadcast_to(bound, n)
        for sign, bound in ((-1, lp.lb), (1, lp.ub))
    ]
    sides = [_with_pairs(limit, n, own_method) for limit in limits]
    may_meet = is_traced((lp.lb, lp.ub))
    if not may_meet:
        lb, ub = (cast(bound, np.dtype(precision)) for bound in (lp.lb, lp.ub))
        may_meet = bool((ub <= lb + np.finfo(precision).eps).any())
    fixed = may_meet and all(side.any() for side in sides)
    constant = compiling and not is_traced((lp.A_eq, lp.A_ub, quadratic(lp)))
    finite = (
        not is_traced(a) and _are_finite(a[side]) for a, side in zip(limits, sides, strict=True)
    )
    masked = fixed or not (rows and all(finite))
    bounded = Bounded(*(side.tobytes() for side in sides))
    return lp, Plan(layout, precision, bounded, fixed, masked, constant, cone=cone, polish=polish)
