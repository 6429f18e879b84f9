"""The derivatives of many small LPs and QPs, by the implicit function theorem in NumPy."""

from typing import NamedTuple

import numpy as np


class Problems(NamedTuple):
    """Minimize `x P x / 2 + c x` with `A x <= b`, for each member. `equal` marks the equalities."""

    P: np.ndarray
    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    equal: np.ndarray


def problems(shared, batched, bounds=1.0):
    """From the fields of `LP` or `QP`. The rows of the bounds are multiplied by `bounds`."""
    count, n = batched["c"].shape
    fields = {name: np.broadcast_to(a, (count, *a.shape)) for name, a in shared.items()} | batched
    empty = {"A_eq": (0, n), "b_eq": (0,), "A_ub": (0, n), "b_ub": (0,), "P": (n,)}
    f = {name: np.zeros((count, *shape)) for name, shape in empty.items()}
    f |= {"ub": np.full((count, n), np.inf)} | {name: a.astype(float) for name, a in fields.items()}
    P, eye = f["P"], np.broadcast_to(np.eye(n), (count, n, n))
    P = eye * P[:, None] if P.ndim == 2 else (P + P.mT) / 2
    A = np.concatenate([f["A_eq"], f["A_ub"], -bounds * eye, bounds * eye], axis=1)
    b = np.concatenate([f["b_eq"], f["b_ub"], -f["lb"], f["ub"]], axis=1)
    return Problems(P, f["c"], A, b, np.arange(b.shape[1]) < f["b_eq"].shape[1])


def slopes(p: Problems, change: Problems, near, condition):
    """`x`, its derivative along `change`, and how clearly that is the only solution.

    The rows that are tight `near` the solution are taken as equalities. The clearance is the least
    relative slack or multiplier that results. Only if it is positive are the other two right.
    It is 0 if the system is worse than `condition`.
    """
    count, m, n = p.A.shape
    norms, size = abs(p.A).max(2), abs(near).max(1, keepdims=True) + 1e-300
    tight = p.equal | (p.b - np.matvec(p.A, near) < 1e-7 * norms * size)
    rows = p.A * (tight / norms)[..., None]
    cost = (abs(p.c) + np.matvec(abs(p.P), abs(near))).max(1, keepdims=True)
    unit = size / cost
    K = np.block([[unit[..., None] * p.P, rows.mT], [rows, np.eye(m) * ~tight[:, None]]])
    regular = np.linalg.cond(K) < condition
    K[~regular] = np.eye(m + n)

    def solved(gradient, limits):
        right = np.c_[-unit * gradient, np.where(tight, limits, 0) / norms]
        x, y = np.split(np.linalg.solve(K, right[..., None])[..., 0], [n], axis=1)
        return x, y / (unit * norms)

    x, y = solved(p.c, p.b)
    gradient = change.c + np.matvec(change.P, x) + np.vecmat(y, change.A)
    dx, _ = solved(gradient, change.b - np.matvec(change.A, x))
    room = np.where(tight, y * norms / cost, (p.b - np.matvec(p.A, x)) / (norms * size))
    return x, dx, np.where(regular, room[:, ~p.equal].min(1), 0)
