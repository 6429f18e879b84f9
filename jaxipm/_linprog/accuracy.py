"""Come closer to the vertex than `solve` does by default: SciPy's and CVXPY's users expect it."""

from typing import Any

import jax.numpy as jnp

from jaxipm._inputs import is_traced
from jaxipm._linprog.padding import solve_padded
from jaxipm._problem import LP
from jaxipm._solution import Solution

FINE_TOLERANCE = 1e-10  # For `x` to 1e-8: it is often 100 times less exact than the gap.


def solve_finely(lp: LP, **options: Any) -> Solution:
    """Aim at the fine tolerance in float64, where a failure can be seen and solved again.

    Such a failure is no verdict. Data that is rounded to ten digits may be infeasible at the fine
    tolerance, and feasible at the default one, as it is for HiGHS.
    """
    zero = jnp.zeros(()) + 0  # Traced under `jit`, even if the problem is not.
    if "tol" not in options and zero.dtype == jnp.float64 and not is_traced((lp, zero)):
        solution = solve_padded(lp, tol=FINE_TOLERANCE, **options)
        if solution.success:
            return solution
    return solve_padded(lp, **options)
