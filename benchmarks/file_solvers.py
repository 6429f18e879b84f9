"""Solve an MPS file with each of the solvers that are compared on model files."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import jaxipm
from benchmarks import timing
from benchmarks.isolation import Result


def _result(status: str, fun: Any, iterations: Any, time: float) -> Result:
    return {"status": status, "fun": float(fun), "iterations": int(iterations), "time": time}


def ours(path: Path, seconds: float) -> Result:
    model = jaxipm.read_mps(path)
    lp = jax.device_put(model.lp)
    compiling, compiled = timing.once(lambda: jax.jit(jaxipm.solve).lower(lp).compile())
    _, time, solution = timing.first_and_best(functools.partial(compiled, lp), seconds)
    status = jaxipm.Status(int(solution.status)).name.lower().replace("_", " ")
    size = f"{len(model.row_names)} × {len(model.column_names)}"
    return _result(status, solution.fun, solution.nit, time) | {"compile": compiling, "size": size}


def highs(path: Path, seconds: float, solver: str = "ipm") -> Result:
    import highspy

    h = highspy.Highs()
    for option, value in {"output_flag": False, "solver": solver, "run_crossover": "off"}.items():
        h.setOptionValue(option, value)
    if h.readModel(str(path)) == highspy.HighsStatus.kError:
        raise ValueError(f"HiGHS cannot read {path.name}")
    _, time, _ = timing.first_and_best(lambda: (h.clearSolver(), h.run()), seconds)
    status, info = h.modelStatusToString(h.getModelStatus()).lower(), h.getInfo()
    return _result(status, info.objective_function_value, info.ipm_iteration_count, time)


def clarabel(path: Path, seconds: float) -> Result:
    """Its setup, like jaxipm's analysis, is not in the time."""
    from clarabel import DefaultSettings, DefaultSolver, NonnegativeConeT, ZeroConeT

    lp = jaxipm.read_mps(path).lp
    n, m_eq, sign = len(lp.c), len(lp.b_eq), -1 if lp.maximize else 1
    blocks = [sp.coo_array((A.values, (A.rows, A.cols)), A.shape) for A in (lp.A_eq, lp.A_ub)]
    b = np.concatenate([lp.b_eq, lp.b_ub, -lp.lb, lp.ub])
    A = sp.vstack([*blocks, -sp.eye_array(n), sp.eye_array(n)], format="csr")
    A, b = sp.csc_matrix(A[np.isfinite(b)]), b[np.isfinite(b)]
    settings = DefaultSettings()
    settings.verbose = False
    cones = [ZeroConeT(m_eq), NonnegativeConeT(len(b) - m_eq)]
    solver = DefaultSolver(sp.csc_matrix((n, n)), sign * lp.c, A, b, cones, settings)
    _, time, solution = timing.first_and_best(solver.solve, seconds)
    status = "optimal" if str(solution.status) == "Solved" else str(solution.status)
    return _result(status, sign * solution.obj_val + lp.offset, solution.iterations, time)


SOLVERS = {"jaxipm": ours, "HiGHS": highs, "Clarabel": clarabel}
