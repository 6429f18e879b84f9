"""Predict, then optimize: train a linear model of the costs with each loss."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxipm
from benchmarks import workloads
from jaxipm import losses

FEATURES, BATCH, SAMPLES = 5, 50, 4
Problem = Callable[[Array], jaxipm.LP]


def shortest_path(c: Array) -> jaxipm.LP:
    return jaxipm.LP(c, **workloads.grid(batch=1).shared)


def knapsack(c: Array) -> jaxipm.LP:
    return jaxipm.LP(c, **workloads.knapsack(batch=1, n=32, m=2).shared, maximize=True)


TASKS = {"shortest path": (shortest_path, 40), "knapsack": (knapsack, 32)}


class Data(NamedTuple):
    features: Array  # With a last entry of 1, for the model's bias.
    costs: Array
    best: jaxipm.Solution


@functools.partial(jax.jit, static_argnums=0)
def _solve_each(problem: Problem, costs: Array) -> jaxipm.Solution:
    return jax.vmap(lambda c: jaxipm.solve(problem(c)))(costs)


def data_sets(task: str, seed: int, size: int) -> list[Data]:
    """For training, test and validation. The costs are a noisy polynomial of degree 6."""
    (problem, n), rng = TASKS[task], np.random.default_rng(seed)
    B, sets = rng.integers(0, 2, (n, FEATURES)), []
    for _ in range(3):
        f = rng.normal(size=(size, FEATURES))
        mean = ((f @ B.T / np.sqrt(FEATURES) + 3) ** 6 + 1) / 3.5**6
        costs = jnp.asarray(mean * rng.uniform(0.5, 1.5, mean.shape))
        sets.append(Data(jnp.asarray(np.c_[f, np.ones(size)]), costs, _solve_each(problem, costs)))
    return sets


def scaled(problem: Problem, data: Data) -> Data:
    """With each sample's costs divided by their mean, which changes no decision."""
    costs = data.costs / data.costs.mean(axis=1, keepdims=True)
    return Data(data.features, costs, _solve_each(problem, costs))


def least_squares(data: Data) -> Array:
    return jnp.asarray(np.linalg.lstsq(data.features, data.costs)[0])


def regret(problem: Problem, weights: Array, data: Data) -> float:
    """What the model's decisions lose, as a fraction of the optimal objectives."""
    x = _solve_each(problem, data.features @ weights).x
    return abs(float((data.costs * x).sum() / data.best.fun.sum() - 1))


def _cost(lp: jaxipm.LP, one: Data, decision: losses.Decision) -> Array:
    return (-1 if lp.maximize else 1) * one.costs @ decision.x


def _spo_plus(lp: jaxipm.LP, one: Data, *_: Any) -> Array:
    return losses.spo_plus(lp, one.costs, optimum=one.best).value


def _smoothed(lp: jaxipm.LP, one: Data, mu: Array, _: Array) -> Array:
    return losses.regret(lp, one.costs, optimum=one.best, smoothing=mu).value


def _fenchel_young(lp: jaxipm.LP, one: Data, mu: Array, _: Array) -> Array:
    return losses.fenchel_young(lp, one.best.x, smoothing=mu).value


def _perturbed(lp: jaxipm.LP, one: Data, noise: Array, key: Array) -> Array:
    return _cost(lp, one, losses.perturbed(lp, key, noise=noise, samples=SAMPLES))


def _perturbed_fenchel_young(lp: jaxipm.LP, one: Data, noise: Array, key: Array) -> Array:
    return losses.perturbed_fenchel_young(lp, one.best.x, key, noise=noise, samples=SAMPLES).value


def _blackbox(lp: jaxipm.LP, one: Data, step: Array, _: Array) -> Array:
    return _cost(lp, one, losses.blackbox(lp, step=step))


# Each loss, the name of its parameter, and the values to choose from.
LOSSES: dict[str, tuple[Callable[..., Array], str, tuple[float, ...]]] = {
    "spo_plus": (_spo_plus, "", (0.0,)),
    "regret": (_smoothed, "smoothing", (0.1, 0.3)),
    "fenchel_young": (_fenchel_young, "smoothing", (0.03, 0.1)),
    "perturbed": (_perturbed, "noise", (0.1, 0.3)),
    "perturbed_fenchel_young": (_perturbed_fenchel_young, "noise", (0.1, 0.3)),
    "blackbox": (_blackbox, "step", (0.3, 1.0)),
}
ANNEALED = {"regret": 0.1}  # The parameter falls steadily, to this fraction at the end.
RATES = 0.0003, 0.003, 0.03


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def train(
    problem: Problem,
    name: str,
    epochs: int,
    weights: Array,
    data: Data,
    rate: float,
    parameter: float,
) -> Array:
    """Adam, at a rate that falls to 0 along a cosine."""
    import optax

    size, adam = len(data.costs), optax.scale_by_adam()
    keys = jax.random.split(jax.random.key(0), epochs)
    batches = jax.vmap(lambda key: jax.random.permutation(key, size))(keys).reshape(-1, BATCH)

    def step(state: Any, count: Array) -> tuple[Any, None]:
        progress = count / len(batches)

        def loss(weights: Array, one: Data, key: Array) -> Array:
            return LOSSES[name][0](
                problem(one.features @ weights),
                one,
                parameter * ANNEALED.get(name, 1.0) ** progress,
                key,
            )

        batch = jax.tree.map(lambda a: a[batches[count]], data)
        keys = jax.random.split(jax.random.key(count), BATCH)
        gradient = jax.grad(lambda w: jax.vmap(loss, (None, 0, 0))(w, batch, keys).sum())(state[0])
        change, moments = adam.update(gradient, state[1])
        length = rate * (1 + jnp.cos(jnp.pi * progress)) / 2
        return (state[0] - length * change, moments), None

    return jax.lax.scan(step, (weights, adam.init(weights)), jnp.arange(len(batches)))[0][0]
