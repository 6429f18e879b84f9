"""Small LPs and QPs as users write them, which are feasible and bounded by construction.

A family draws any number of members at once. A fault that strikes one member in a thousand shows
only in tens of thousands, and one compiled program solves them all.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

import jaxipm
from benchmarks.workloads import Workload, box

# The dtype of the data, and the `precision` of the solve.
PRECISIONS = {
    "float64": ("float64", None),
    "float32 data": ("float32", None),
    '`precision="float32"`': ("float32", "float32"),
}


def _sizes(rng: Generator, count: int, low: float, high: float) -> np.ndarray:
    """A factor for each member, with a uniform logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1)))


def _beside(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each member's `left`, with the same `right` joined to it along the last axis."""
    return np.concatenate([left, np.broadcast_to(right, (*left.shape[:-1], right.shape[-1]))], -1)


def _labelled_points(rng: Generator, count: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Two overlapping classes in the plane, each with at least one point."""
    labels = rng.choice([-1.0, 1.0], (count, points))
    labels[:, :2] = -1, 1
    features = rng.normal(size=(count, points, 2)) + labels[..., None] * rng.random((count, 1, 2))
    return (features * _sizes(rng, count, 0.3, 10)[..., None]).round(2), labels


def cut_box(rng: Generator, count: int) -> Workload:
    """The projection on a square that a half-plane cuts."""
    wanted, a = 2 * rng.normal(size=(count, 2)), rng.normal(size=(count, 1, 2))
    b = abs(a).sum(2) * rng.uniform(-0.999, 1, (count, 1))
    return Workload({"P": np.ones(2)} | box(2, -1.0, 1.0), {"c": -wanted, "A_ub": a, "b_ub": b})


def capped_simplex(rng: Generator, count: int, n: int = 6) -> Workload:
    """Soft top-k: the projection of scores on the unit cube's slice with a given sum."""
    scores, k = rng.normal(size=(count, n)) * _sizes(rng, count, 0.1, 30), rng.integers(1, n, count)
    shared = {"P": np.ones(n), "A_eq": np.ones((1, n))} | box(n, 0.0, 1.0)
    return Workload(shared, {"c": -scores, "b_eq": k[:, None] + 0.0})


def safety_filter(rng: Generator, count: int, n: int = 2, m: int = 3) -> Workload:
    """The control nearest to the wanted one, where each barrier may be broken at a high price."""
    A, b = (3 * rng.normal(size=(count, m, n))).round(2), (3 * rng.normal(size=(count, m))).round(2)
    c = _beside(rng.normal(size=(count, n)).round(2), np.full(m, 100.0))
    limits = {"lb": np.repeat([-1.0, 0], [n, m]), "ub": np.repeat([1, np.inf], [n, m])}
    batched = {"c": c, "A_ub": _beside(A, -np.eye(m)), "b_ub": b}
    return Workload({"P": np.repeat([1.0, 0], [n, m])} | limits, batched)


def svm(rng: Generator, count: int, points: int = 6) -> Workload:
    """A soft-margin support vector machine, over its weights, its offset and the hinge losses."""
    features, labels = _labelled_points(rng, count, points)
    A = _beside(-labels[..., None] * _beside(features, np.ones(1)), -np.eye(points))
    is_loss = np.arange(3 + points) >= 3
    shared = {"P": (np.arange(3 + points) < 2) + 0.0, "b_ub": -np.ones(points)}
    shared |= {"lb": np.where(is_loss, 0, -np.inf), "ub": np.full(3 + points, np.inf)}
    return Workload(shared, {"c": _sizes(rng, count, 0.1, 100) * is_loss, "A_ub": A})


def svm_dual(rng: Generator, count: int, points: int = 6) -> Workload:
    """Its dual with a Gaussian kernel, which is a dense matrix for each member."""
    features, labels = _labelled_points(rng, count, points)
    kernel = np.exp(-((features[:, :, None] - features[:, None]) ** 2).sum(3) / 8)
    batched = {"c": -np.ones((count, points)), "P": labels[:, :, None] * kernel * labels[:, None]}
    batched |= {"A_eq": labels[:, None], "ub": _sizes(rng, count, 0.1, 100) * np.ones(points)}
    return Workload({"b_eq": np.zeros(1), "lb": np.zeros(points)}, batched)


def portfolio(rng: Generator, count: int, n: int = 6) -> Workload:
    """Mean-variance weights from daily returns, with a cap on each asset and on one sector."""
    returns = 0.01 * (rng.normal(size=(count, 12, n)) + rng.normal(size=(count, 12, 1)))
    P = _sizes(rng, count, 1, 100)[..., None] * (returns.mT @ returns) / 12
    shared = {"A_eq": np.ones((1, n)), "b_eq": np.ones(1), "A_ub": (np.arange(n) < 3)[None] + 0.0}
    batched = {"c": -returns.mean(1), "P": P, "b_ub": rng.uniform(0.1, 0.9, (count, 1)).round(2)}
    return Workload(shared | box(n, 0.0, 0.35), batched)


def isotonic(rng: Generator, count: int, n: int = 6) -> Workload:
    """The rising sequence that is nearest to noisy measurements."""
    measured = (np.arange(n) / 3 + rng.normal(size=(count, n))) * _sizes(rng, count, 0.01, 1000)
    shared = {"P": np.ones(n), "A_ub": -np.diff(np.eye(n), axis=0), "b_ub": np.zeros(n - 1)}
    return Workload(shared | box(n, -np.inf, np.inf), {"c": -measured})


def controller(rng: Generator, count: int, steps: int = 4) -> Workload:
    """A cart with a limited force is steered to the origin, over its states and its forces."""
    F, B = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
    dynamics = np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), F)
    A, ub = np.c_[dynamics, -np.kron(np.eye(steps), B)], np.repeat([np.inf, 1], [2 * steps, steps])
    start = rng.normal(size=(count, 2)) * _sizes(rng, count, 0.01, 30)
    shared = {"P": np.r_[np.tile([10, 1], steps), np.full(steps, 0.1)], "A_eq": A}
    batched = {"c": np.zeros((count, 3 * steps)), "b_eq": _beside(start @ F.T, 0 * A[2:, 0])}
    return Workload(shared | {"lb": -ub, "ub": ub}, batched)


def battery(rng: Generator, count: int, hours: int = 8) -> Workload:
    """Storage arbitrage over each hour's charge and discharge. Prices can be negative."""
    price, stored = rng.normal(50, 30, (count, hours)), np.kron([0.95, -1 / 0.95], np.tri(hours))
    capacity = rng.uniform(50, 200, (count, 1))
    charge, power = capacity * rng.uniform(0.05, 0.95, (count, 1)), rng.uniform(10, 60, (count, 1))
    b = np.repeat(np.c_[capacity - charge, charge], hours, axis=1)
    batched = {"c": np.c_[price, -price], "b_ub": b, "ub": power * np.ones(2 * hours)}
    return Workload({"A_ub": np.r_[stored, -stored], "lb": np.zeros(2 * hours)}, batched)


def transport(rng: Generator, count: int, plants: int = 3, shops: int = 4) -> Workload:
    """Shipping with whole numbers for all data, so that ties and degenerate vertices are common."""
    plan = rng.integers(0, 20, (count, plants, shops)) + 0.0
    supply = plan.sum(2) + rng.integers(0, 3, (count, plants)) * 5
    shared = {"A_ub": np.kron(np.eye(plants), np.ones(shops))}
    shared |= {"A_eq": np.kron(np.ones(plants), np.eye(shops))} | box(plants * shops, 0.0, np.inf)
    cost = rng.integers(1, 30, (count, plants * shops)) + 0.0
    return Workload(shared, {"c": cost, "b_ub": supply, "b_eq": plan.sum(1)})


def production(rng: Generator, count: int, goods: int = 6, resources: int = 3) -> Workload:
    """The most profitable mix of goods, with each resource in a unit of its own."""
    units = 10.0 ** rng.integers(-2, 4, (count, resources, 1))
    use = rng.uniform(0.1, 5, (count, resources, goods)).round(2) * units
    stock = rng.uniform(100, 2000, (count, resources)).round() * units[..., 0]
    demand, profit = rng.uniform(10, 300, (count, goods)), rng.normal(20, 15, (count, goods))
    batched = {"c": -profit.round(2), "A_ub": use, "b_ub": stock, "ub": demand.round()}
    return Workload({"lb": np.zeros(goods)}, batched)


def median_fit(rng: Generator, count: int, points: int = 6) -> Workload:
    """The line with the least absolute errors, over its two coefficients and the split errors."""
    t = rng.uniform(0, 10, (count, points, 1))
    noise = rng.standard_t(2, (count, points)) * _sizes(rng, count, 0.1, 10)
    A = _beside(t, np.c_[np.ones(points), np.eye(points), -np.eye(points)])
    is_error = np.arange(2 + 2 * points) >= 2
    limits = {"lb": np.where(is_error, 0, -np.inf), "ub": np.full(len(is_error), np.inf)}
    batched = {"c": np.ones((count, 1)) * is_error, "A_eq": A, "b_eq": 3 * t[..., 0] + 20 + noise}
    return Workload(limits, batched)


FAMILIES: dict[str, Callable[[Generator, int], Workload]] = {
    family.__name__: family
    for family in (
        *(cut_box, capped_simplex, safety_filter, svm, svm_dual, portfolio, isotonic, controller),
        *(battery, transport, production, median_fit),
    )
}


def members(name: str, count: int, seed: int, dtype: str = "float64") -> Workload:
    """`count` members of a family, with their data in `dtype`."""
    drawn = FAMILIES[name](np.random.default_rng(seed), count)
    return Workload(*jax.tree.map(lambda a: a.astype(dtype), (drawn.shared, drawn.batched)))


def solve(shared: dict[str, Any], own: dict[str, Any], **options: Any) -> jaxipm.Solution:
    """Solve one member."""
    fields = shared | own
    return jaxipm.solve((jaxipm.QP if "P" in fields else jaxipm.LP)(**fields), **options)
