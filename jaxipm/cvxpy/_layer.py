"""A CVXPY model as a function that JAX can transform."""

import dataclasses
import inspect
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxipm._solve.call import solve
from jaxipm._solve.inputs import is_traced
from jaxipm._types.problem import NO_LIMIT
from jaxipm._types.solution import Solution, SolveError, Status
from jaxipm._types.sparse import as_array
from jaxipm._xla.context import entry
from jaxipm.cvxpy._canonical import Canonical
from jaxipm.cvxpy._survey import parameters_of

_OPTIONS = [*inspect.signature(solve).parameters][1:]
_PACKAGE = str(Path(__file__).parents[1])
ROUNDING = 1e-8  # How far a float64 parameter of size 1 may be on the wrong side of zero.
_WITHOUT_EFFECT = "solver", "warm_start", "canon_backend"  # Arguments of cvxpylayers.


class LayerSolution(NamedTuple):
    """All that a `Layer` finds. For a batch, each array has a leading batch axis.

    Attributes:
        variables: An array for each of the layer's variables.
        status: A `Status` code. At 2, 3 and 5 the variables, the duals and all derivatives are 0.
        objective: The model's objective, which is not finite at those statuses.
        duals: An array for each of the model's constraints, as CVXPY's `dual_value`. For a
            `cvxpy.SOC(t, X)` it is a pair, with the shapes of `t` and `X`, and for an `ExpCone` a
            triple.
        solution: The `Solution` of the canonical form, to pass as `start`.
    """

    variables: tuple[Array, ...]
    status: Array
    objective: Array
    duals: tuple[Any, ...]
    solution: Solution

    @property
    def success(self) -> Array:
        """Whether the status is `OPTIMAL`."""
        return self.solution.success


jax.export.register_namedtuple_serialization(LayerSolution, serialized_name="jaxipm.LayerSolution")


class Layer:
    """A function from a model's parameters to its optimal variables, called as cvxpylayers' is.

    Args:
        problem: A CVXPY problem that follows the DPP rules, and needs no semidefinite or power
            cone.
        parameters: All of its parameters, in the order in which a call gives their values.
        variables: The variables to return. A constraint's `dual_variables` may be among them.
        solver: Has no effect. cvxpylayers takes it here.
        gp: Whether the problem is a geometric program, which follows the DGP rules.
        **options: For `jaxipm.solve`, such as `smoothing` or `vertex`. A call can override them.

    Raises:
        ValueError: If the model is not DPP, or needs integers or another cone.

    Example:
        >>> import cvxpy as cp
        >>> from jaxipm.cvxpy import Layer
        >>> x, v = cp.Variable(2, nonneg=True), cp.Parameter(2)
        >>> layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [sum(x) == 1]), [v], [x])
        >>> (nearest,) = layer(jnp.array([[0.9, 0.5], [3.0, 0.0]]))
        >>> [round(first, 3) for first in nearest[:, 0].tolist()]
        [0.7, 1.0]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: Any = None,
        gp: bool = False,
        **options: Any,
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
        self._options = _checked_options(options)
        needed = parameters_of(problem)
        self._parameters = _leaves("parameters", parameters, {p.id for p in needed})
        given = Counter(p.id for p in self._parameters)
        if wrong := [p.name() for p in needed if given[p.id] != 1]:
            raise ValueError(f"parameters lacks or repeats {', '.join(wrong)}")

        self._canonical = Canonical(problem, self._parameters, gp)
        self._gp = gp
        self._sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self._rows = [self._canonical.constraint_index(c) for c in problem.constraints]
        duals = {
            v.id: rows
            for c, parts in zip(problem.constraints, self._rows, strict=True)
            for v, rows in zip(c.dual_variables, parts, strict=False)
        }
        variables = _leaves("variables", variables, {v.id for v in problem.variables()} | {*duals})
        # Whether each is a dual, and the places of its entries.
        self._outputs = [
            (True, duals[v.id]) if v.id in duals else (False, self._canonical.variable_index(v))
            for v in variables
        ]

    def __call__(self, *values: ArrayLike, **options: Any) -> tuple[Array, ...]:
        """The optimal variables. Any of the `values` may have a leading batch axis.

        A member without a solution gets zeros. Outside a transformation a member that is not
        optimal also gets a warning; under one, take its status from `solve`.
        """
        found = self.solve(*values, **options)
        if not is_traced(found.status) and (report := self._failures(found, values)):
            warnings.warn(f"{report}. Layer.solve returns the status", RuntimeWarning, stacklevel=2)
        return found.variables

    @entry
    def solve(self, *values: ArrayLike, **options: Any) -> LayerSolution:
        """As a call, with the status, the objective and the duals too."""
        options = self._options | _checked_options(options)
        start = options.pop("start", None)
        arrays, axes = self._arrays(values)
        floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
        dtype = jnp.promote_types(jnp.result_type(0.0, *floats), jnp.float32)

        def one(arrays: list[Array], start: Solution | None) -> LayerSolution:
            arrays = [a.astype(dtype) for a in arrays]
            signs = jnp.array([*map(_has_its_sign, self._parameters, arrays)], bool)
            problem = self._canonical.problem([*map(_signed, self._parameters, arrays)], dtype)
            problem = problem.replace(
                offset=jnp.where(signs.all(), problem.offset, jnp.nan).astype(dtype)
            )
            solution = solve(problem, start=start, **options)
            x, y = jnp.pad(solution.x, (1, 0)), self._canonical.duals(solution)
            objective = self._sense * solution.fun
            if self._gp:
                x, objective = (_exp_where(jnp.isfinite(solution.fun), a) for a in (x, objective))
            parts = [tuple(y[k] for k in rows) for rows in self._rows]
            duals = tuple(part[0] if len(part) == 1 else part for part in parts)
            variables = tuple((y if is_dual else x)[k] for is_dual, k in self._outputs)
            return LayerSolution(variables, solution.status, objective, duals, solution)

        if 0 not in axes:
            return one(arrays, start)
        batched_start = isinstance(start, Solution) and np.ndim(start.x) == 2
        return jax.vmap(one, (axes, 0 if batched_start else None))(arrays, start)

    def _failures(self, found: LayerSolution, values: Sequence[Any]) -> str:
        """Which members are not optimal, and which parameters may have made one invalid."""
        try:  # A copy does not name the invalid entry, which would be the canonical form's.
            dataclasses.replace(found.solution).raise_for_status()
        except SolveError as error:
            pairs = zip(self._parameters, values, strict=True)
            flawed = [p.name() for p, value in pairs if _is_flawed(p, value, self._gp)]
            if flawed and (np.asarray(found.status) == Status.INVALID_DATA).any():
                return f"{error}: {', '.join(flawed)} is not finite, or has the wrong sign"
            return str(error)
        return ""

    def _arrays(self, values: Sequence[ArrayLike]) -> tuple[list[Array], list[int | None]]:
        """The values as arrays, and the batch axis of each."""
        if len(values) != len(self._parameters):
            names = ", ".join(p.name() for p in self._parameters)
            raise TypeError(f"the layer takes a value for each of [{names}], got {len(values)}")
        for value, p in zip(values, self._parameters, strict=True):
            if value is None:
                raise TypeError(f"{p.name()} must hold real numbers, got None")
        arrays, batches = [as_array(value) for value in values], {}
        for a, p in zip(arrays, self._parameters, strict=True):
            if jnp.iscomplexobj(a):
                raise TypeError(f"{p.name()} must hold real numbers, got {a.dtype}")
            if p.shape not in (a.shape, a.shape[1:]):
                raise ValueError(
                    f"{p.name()} has shape {p.shape}, with or without a leading batch axis, but "
                    f"its value has shape {a.shape}"
                )
            if a.ndim > p.ndim:
                batches[a.shape[0]] = p.name()
        if len(batches) > 1:
            sizes = " and ".join(f"{size} for {name}" for size, name in batches.items())
            raise ValueError(f"the batch sizes differ: {sizes}")
        return arrays, [
            0 if a.ndim > p.ndim else None for a, p in zip(arrays, self._parameters, strict=True)
        ]


def _exp_where(solved: Array, logarithm: Array) -> Array:
    """A member without a solution keeps its zeros and infinities, and its zero derivatives."""
    return jnp.where(solved, jnp.exp(jnp.where(solved, logarithm, 0)), logarithm)


def _signed(parameter: cp.Parameter, value: Array) -> Array:
    """`value` with 0 for entries of the wrong sign, which keep their derivatives."""
    if not (parameter.is_nonneg() or parameter.is_nonpos()):
        return value
    return value - lax.stop_gradient(jnp.where(_has_wrong_sign(parameter, value), value, 0))


def _has_wrong_sign(parameter: cp.Parameter, value: Array) -> Array:
    return parameter.is_nonneg() & (value < 0) | parameter.is_nonpos() & (value > 0)


def _has_its_sign(parameter: cp.Parameter, value: Array) -> Array:
    """CVXPY's reduction is valid only for values with the declared sign, up to their rounding."""
    rounding = max(ROUNDING, 4 * float(jnp.finfo(value.dtype).eps))
    size = jnp.abs(value)
    allowed = rounding * (1 + size.max(initial=0, where=size < NO_LIMIT))
    return ~(_has_wrong_sign(parameter, value) & (size > allowed)).any()


def _warn_caller(message: str) -> None:
    """Warn at the user's line, however deep in this package the call is."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def _is_flawed(parameter: cp.Parameter, value: Any, gp: bool) -> bool:
    if is_traced(value):
        return False
    value = as_array(value) * 1.0
    if gp and parameter.is_pos() and not (value > 0).all():
        return True
    return not (jnp.isfinite(value).all() and _has_its_sign(parameter, value))


def _leaves(name: str, leaves: Any, known: set[int]) -> list[Any]:
    if not isinstance(leaves, list | tuple):
        raise TypeError(f"{name} must be a list, got {type(leaves).__name__}")
    for leaf in leaves:
        if getattr(leaf, "id", None) not in known:
            raise ValueError(f"{leaf} is not one of the problem's {name}")
    return list(leaves)


def _checked_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `solve`. As in cvxpylayers, they may also stand in `solver_args`."""
    options = {name: value for name, value in given.items() if name not in _WITHOUT_EFFECT}
    nested = options.pop("solver_args", None) or {}
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(f"{unknown[0]} is not one of the options {', '.join(_OPTIONS)}")
    if foreign := [name for name in nested if name not in _OPTIONS]:
        _warn_caller(f"solver_args {foreign} are ignored: use tol and max_iter")
    return {name: value for name, value in nested.items() if name in _OPTIONS} | options
