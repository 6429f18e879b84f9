"""Seeded random LPs, as dicts of `LP`'s arguments."""

import numpy as np


def stacked(problems):
    return {name: np.stack([p[name] for p in problems]) for name in problems[0]}


def awkward(rng, n, m_ub, m_eq):
    """Feasible, infeasible or unbounded; often degenerate or rank-deficient; any bounds."""
    m, integers = m_ub + m_eq, rng.random() < 0.5

    def numbers(*shape):
        return rng.integers(-3, 4, shape).astype(float) if integers else rng.normal(size=shape)

    A = numbers(m, n) * (rng.random((m, n)) < rng.choice([0.3, 0.6, 1.0]))
    if m > 2 and rng.random() < 0.4:
        i, j, k = rng.choice(m, 3, replace=False)
        A[i] = A[j] + rng.integers(-1, 2) * A[k]
    x = numbers(n)
    kinds = rng.choice(5, n, p=rng.dirichlet([1, 3, 1, 2, 0.5]))  # Free, lower, upper, box, fixed.
    below, above, slack = (abs(numbers(k)) * (rng.random(k) < 0.7) for k in (n, n, m_ub))
    lb = np.where(np.isin(kinds, [1, 3]), x - below, np.where(kinds == 4, x, -np.inf))
    ub = np.where(np.isin(kinds, [2, 3]), x + above, np.where(kinds == 4, x, np.inf))
    b = A @ x + np.r_[slack, np.zeros(m_eq)]
    if rng.random() < 0.3:
        b += numbers(m)
    off = rng.random(m_ub) < 0.05
    b[:m_ub][off] = np.inf

    def multipliers(allowed):
        return abs(numbers(len(allowed))) * allowed * (rng.random(len(allowed)) < 0.6)

    c = A.T @ np.r_[-multipliers(~off), numbers(m_eq)]
    c += multipliers(np.isfinite(lb)) - multipliers(np.isfinite(ub))
    if rng.random() < 0.3:
        c = numbers(n)
    return dict(c=c, A_ub=A[:m_ub], b_ub=b[:m_ub], A_eq=A[m_ub:], b_eq=b[m_ub:], lb=lb, ub=ub)


def rescaled(rng, p, decades):
    """The same problem, with each row and column in other units."""
    ub, eq, cols = (10 ** rng.uniform(-decades, decades, len(p[k])) for k in ("b_ub", "b_eq", "c"))
    return p | dict(
        c=p["c"] * cols,
        A_ub=ub[:, None] * p["A_ub"] * cols,
        b_ub=ub * p["b_ub"],
        A_eq=eq[:, None] * p["A_eq"] * cols,
        b_eq=eq * p["b_eq"],
        lb=p["lb"] / cols,
        ub=p["ub"] / cols,
    )


def regular(rng, n=6, m_ub=4, m_eq=2, density=1.0):
    """Strictly feasible on both sides, with a nondegenerate optimum and every kind of bound."""
    m = m_ub + m_eq
    A = rng.normal(size=(m, n)) * ((rng.random((m, n)) < density) | np.eye(m, n, dtype=bool))
    x, kinds = rng.normal(size=n), np.arange(n) % 4  # Lower, box, upper, free.
    lb = np.where(kinds < 2, x - rng.uniform(0.5, 1.5, n), -np.inf)
    ub = np.where((kinds == 1) | (kinds == 2), x + rng.uniform(0.5, 1.5, n), np.inf)
    b = A @ x + np.r_[rng.uniform(0.5, 1.5, m_ub), np.zeros(m_eq)]
    c = A.T @ np.r_[-rng.uniform(0.5, 1.5, m_ub), rng.normal(size=m_eq)]
    c += rng.uniform(0.5, 1.5, n) * np.isfinite(lb) - rng.uniform(0.5, 1.5, n) * np.isfinite(ub)
    rows = dict(A_ub=A[:m_ub], b_ub=b[:m_ub], A_eq=A[m_ub:], b_eq=b[m_ub:])
    return dict(c=c, **rows, lb=lb, ub=ub, offset=np.float64(rng.normal()))


def edited(p, **changes):
    """A copy of `p` with `p[name][index] = value` for each `name=(index, value)`."""
    p = {name: np.array(value) for name, value in p.items()}
    for name, (index, value) in changes.items():
        p[name][index] = value
    return p


def infeasible(p):
    """`p` with its first two inequalities made to contradict each other."""
    return edited(p, A_ub=(1, -p["A_ub"][0]), b_ub=(1, -p["b_ub"][0] - 1))


def unbounded(p):
    """A `regular` problem whose first variable can grow for ever, at a gain."""
    first = np.s_[:, 0]
    p = edited(p, c=(0, -1), A_ub=(first, -abs(p["A_ub"][first])), A_eq=(first, 0))
    x = np.clip(0, p["lb"], p["ub"])
    return p | dict(b_ub=p["A_ub"] @ x + 1, b_eq=p["A_eq"] @ x)
