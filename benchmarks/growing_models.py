"""CVXPY models of any size, whose parameters grow with them: vectorized, or written as a loop."""

import cvxpy as cp
import numpy as np


def simplex(n: int, loop: bool) -> cp.Problem:
    """The projection of `n` numbers on the simplex."""
    x, y = cp.Variable(n), cp.Parameter(n)
    signs = [x[i] >= 0 for i in range(n)] if loop else [x >= 0]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.sum(x) == 1, *signs])


def cones(n: int, loop: bool) -> cp.Problem:
    """The nearest forces in `n` friction cones."""
    f, wanted, friction = cp.Variable((n, 3)), cp.Parameter((n, 3)), cp.Parameter(n)
    if loop:
        rows = [cp.norm(f[i, :2]) <= friction[i] * f[i, 2] for i in range(n)]
    else:
        rows = [cp.norm(f[:, :2], axis=1) <= cp.multiply(friction, f[:, 2])]
    return cp.Problem(cp.Minimize(cp.sum_squares(f - wanted)), rows)


def entropy(n: int, loop: bool) -> cp.Problem:
    """The softmax of `n` logits."""
    p, logits = cp.Variable(n), cp.Parameter(n)
    terms = cp.Variable(n) if loop else cp.entr(p)
    rows = [terms[i] <= cp.entr(p[i]) for i in range(n)] if loop else []
    return cp.Problem(cp.Maximize(logits @ p + cp.sum(terms)), [cp.sum(p) == 1, *rows])


def control(n: int, loop: bool) -> cp.Problem:
    """A mass in the plane follows a path for `n` steps, against a wind."""
    F, B = np.kron(np.eye(2), [[1, 0.1], [0, 1]]), np.kron(np.eye(2), [[0.005], [0.1]])
    x, u = cp.Variable((n + 1, 4)), cp.Variable((n, 2))
    first, path, wind = cp.Parameter(4), cp.Parameter((n, 4)), cp.Parameter((n, 4))
    if loop:
        cost = sum(cp.sum_squares(x[t + 1] - path[t]) + cp.sum_squares(u[t]) for t in range(n))
        rows = [x[t + 1] == F @ x[t] + B @ u[t] + wind[t] for t in range(n)]
        rows += [cp.abs(u[t]) <= 1 for t in range(n)]
    else:
        cost = cp.sum_squares(x[1:] - path) + cp.sum_squares(u)
        rows = [x[1:] == x[:-1] @ F.T + u @ B.T + wind, cp.abs(u) <= 1]
    return cp.Problem(cp.Minimize(cost), [x[0] == first, *rows])
