"""Two of the workloads in SciPy sparse matrices, for sizes that no dense matrix could hold."""

import numpy as np
import scipy.sparse as sp

from benchmarks.accuracy import Problem


def battery(steps: int, seed: int = 0) -> Problem:
    """The first member of `workloads.battery` with so many steps."""
    eye = sp.eye_array(steps)
    A = sp.hstack([-0.95 * eye, eye / 0.95, eye - sp.eye_array(steps, k=-1)], format="csr")
    b = np.zeros(steps)
    b[0] = 2.0
    noise = np.random.default_rng(seed).normal(0, 8, steps)
    price = 50 + 20 * np.sin(np.linspace(0, 4 * np.pi, steps)) + noise
    c, ub = np.concatenate([price, -price, np.zeros(steps)]), np.repeat([1.0, 1.0, 8.0], steps)
    return {"c": c, "A_eq": A, "b_eq": b, "lb": np.zeros(3 * steps), "ub": ub}


def grid(side: int, seed: int = 0) -> Problem:
    """The first member of `workloads.grid` with such a side."""
    nodes = np.arange(side * side)
    tails, down = np.nonzero(np.c_[nodes % side < side - 1, nodes < side * (side - 1)])
    heads, n = tails + np.where(down, side, 1), len(tails)
    entries = np.repeat([1.0, -1.0], n), (np.r_[tails, heads], np.tile(np.arange(n), 2))
    b = np.zeros(len(nodes))
    b[0], b[-1] = 1.0, -1.0
    c, A = np.random.default_rng(seed).uniform(0.1, 2.0, n), sp.csr_array(entries)
    return {"c": c, "A_eq": A, "b_eq": b, "lb": np.zeros(n), "ub": np.full(n, np.inf)}
