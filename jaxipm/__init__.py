"""An interior-point solver for linear programs in pure JAX: batched and differentiable."""

import jaxipm._cli.interrupt as _interrupt  # noqa: F401 (it must come before JAX)
from jaxipm import losses, methods, plot, stepping
from jaxipm._central_path import analytic_center, central_path
from jaxipm._convex import BarrierSolution, barrier_minimize
from jaxipm._linprog import linprog
from jaxipm._mps import Model, MPSError, read_mps
from jaxipm._problem import LP
from jaxipm._solution import Certificate, History, Residuals, Solution, SolveError, Status
from jaxipm._solve import solve
from jaxipm._sparse import Sparse

__version__ = "0.1.0"

__all__ = [
    "LP",
    "BarrierSolution",
    "Certificate",
    "History",
    "MPSError",
    "Model",
    "Residuals",
    "Solution",
    "SolveError",
    "Sparse",
    "Status",
    "analytic_center",
    "barrier_minimize",
    "central_path",
    "linprog",
    "losses",
    "methods",
    "plot",
    "read_mps",
    "solve",
    "stepping",
]
