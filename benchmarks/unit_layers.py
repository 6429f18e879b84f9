"""Seeded families of CVXPY layers with cones, whose numbers run from 1e-6 to 1e9.

Each has its solution in closed form, or by Newton's method on a smooth function. A member is right
if every entry of `x` is, relative to its own size, and so is its slope along a random relative
change of all parameters. The data is rounded to float32 in both precisions.
"""

import argparse
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from jaxipm import Status
from jaxipm.cvxpy import Layer

N = 5
TOLERANCES = {"float64": (1e-6, 1e-4), "float32": (1e-4, 1e-2)}  # Of `x`, and of its slope.
KINDS = "right", "undecided", "wrong x", "wrong slope", "false"


class Family(NamedTuple):
    """A model that always has a solution, the values of a member, and `x` for those values."""

    model: cp.Problem
    parameters: list[cp.Parameter]
    x: cp.Variable
    draw: Callable[[Generator], Sequence]
    exact: Callable[..., Array]


def _around(rng: Generator, low: float, high: float, size: tuple[int, ...] | int = ()) -> Array:
    """Numbers of one size between these powers of ten, each within a factor of 3 of it."""
    return 10 ** (rng.uniform(low + 0.5, high - 0.5) + rng.uniform(-0.5, 0.5, size))


def _positive(*shapes: tuple[int, ...] | int) -> list[cp.Parameter]:
    return [cp.Parameter(shape, nonneg=True) for shape in shapes]


def _newton(gradient: Callable[[Array], Array], x: Array) -> Array:
    def step(_: int, x: Array) -> Array:
        return x - jnp.linalg.solve(jax.jacfwd(gradient)(x), gradient(x))

    return jax.lax.fori_loop(0, 60, step, x)


def market() -> Family:
    """A buyer with logarithmic utilities, and goods that each have their own unit."""
    x, (weight, price, budget) = cp.Variable(N), _positive(N, N, ())
    return Family(
        cp.Problem(cp.Maximize(weight @ cp.log(x)), [price @ x <= budget]),
        [weight, price, budget],
        x,
        lambda rng: (_around(rng, -3, 3, N), 10 ** rng.uniform(-2, 2, N), 10 ** rng.uniform(-6, 9)),
        lambda weight, price, budget: budget * weight / weight.sum() / price,
    )


def advertising() -> Family:
    """Sales that grow with the square root of what is spent."""
    x, (reach, budget) = cp.Variable(N), _positive(N, ())
    return Family(
        cp.Problem(cp.Maximize(reach @ cp.sqrt(x)), [cp.sum(x) <= budget]),
        [reach, budget],
        x,
        lambda rng: (_around(rng, -3, 3, N), 10 ** rng.uniform(-6, 9)),
        lambda reach, budget: budget * reach**2 / (reach @ reach),
    )


def order_sizes() -> Family:
    """Economic order quantities: the cost of ordering falls as `1 / x`, and that of stock rises."""
    x, (ordering, holding) = cp.Variable(N), _positive(N, N)
    return Family(
        cp.Problem(cp.Minimize(ordering @ cp.inv_pos(x) + holding @ x)),
        [ordering, holding],
        x,
        lambda rng: (_around(rng, -1, 9, N), _around(rng, -6, 2, N)),
        lambda ordering, holding: jnp.sqrt(ordering / holding),
    )


def variance_limit() -> Family:
    """The best return under a limit on a sum of squares."""
    x, (mean, deviation, limit) = cp.Variable(N), _positive(N, N, ())
    risk = cp.sum_squares(cp.multiply(deviation, x))

    def exact(mean: Array, deviation: Array, limit: Array) -> Array:
        return jnp.sqrt(limit) * mean / deviation**2 / jnp.linalg.norm(mean / deviation)

    return Family(
        cp.Problem(cp.Maximize(mean @ x), [risk <= limit]),
        [mean, deviation, limit],
        x,
        lambda rng: (_around(rng, -6, 3, N), _around(rng, -4, 3, N), 10 ** rng.uniform(-6, 9)),
        exact,
    )


def populations() -> Family:
    """Boltzmann's distribution of an amount, be it moles of a trace gas or a count of people."""
    x, energy, amount = cp.Variable(N), cp.Parameter(N), cp.Parameter(nonneg=True)
    return Family(
        cp.Problem(cp.Minimize(energy @ x - cp.sum(cp.entr(x))), [cp.sum(x) == amount]),
        [energy, amount],
        x,
        lambda rng: (rng.normal(0, 2, N), 10 ** rng.uniform(-6, 9)),
        lambda energy, amount: amount * jax.nn.softmax(-energy),
    )


def clock_rates() -> Family:
    """Cores whose power grows with the cube of their clock rate share a load."""
    x, (power, load) = cp.Variable(N), _positive(N, ())
    return Family(
        cp.Problem(cp.Minimize(power @ cp.power(x, 3)), [cp.sum(x) >= load]),
        [power, load],
        x,
        lambda rng: (_around(rng, -6, 2, N), 10 ** rng.uniform(-2, 5)),
        lambda power, load: load * power**-0.5 / (power**-0.5).sum(),
    )


def link_capacities() -> Family:
    """Kleinrock's assignment of capacity in bits per second, for the least delay."""
    x, (price, flow, budget) = cp.Variable(N), _positive(N, N, ())

    def draw(rng: Generator) -> Sequence:
        price, flow = _around(rng, -6, 0, N), _around(rng, -2, 9, N)
        return price, flow, price @ flow * rng.uniform(1.1, 3)

    def exact(price: Array, flow: Array, budget: Array) -> Array:
        return flow + (budget - price @ flow) / price**0.5 / (price**0.5).sum()

    return Family(
        cp.Problem(cp.Minimize(cp.sum(cp.inv_pos(x - flow))), [price @ x <= budget]),
        [price, flow, budget],
        x,
        draw,
        exact,
    )


def poisson_fit() -> Family:
    """A regression of counts on features that each have their own unit."""
    x, features, moments = cp.Variable(3), cp.Parameter((10, 3)), cp.Parameter(3)

    def draw(rng: Generator) -> Sequence:
        units = np.r_[1, 10 ** rng.uniform(-6, 6, 2)]
        X = np.c_[np.ones(10), rng.normal(size=(10, 2))]
        rates = 10 ** rng.uniform(1, 9) * np.exp(X[:, 1:] @ rng.uniform(0.3, 1, 2))
        return X * units, units * (rates @ X)

    def exact(X: Array, moments: Array) -> Array:
        start = jnp.array([jnp.log(moments[0]), 0, 0])
        return _newton(lambda x: jnp.exp(X @ x) @ X - moments, start)

    return Family(
        cp.Problem(cp.Minimize(cp.sum(cp.exp(features @ x)) - moments @ x)),
        [features, moments],
        x,
        draw,
        exact,
    )


def raking() -> Family:
    """Counts that are nearest to a survey's in relative entropy, with a known weighted total."""
    x, (survey, weight, total) = cp.Variable(N), _positive(N, N, ())

    def draw(rng: Generator) -> Sequence:
        survey, weight = _around(rng, -6, 9, N), _around(rng, -3, 3, N)
        return survey, weight, survey @ weight * rng.uniform(0.3, 3)

    def exact(survey: Array, weight: Array, total: Array) -> Array:
        def counts(price: Array) -> Array:
            return survey * jnp.exp(price * weight / weight.max())

        return counts(_newton(lambda p: jnp.log(weight @ counts(p) / total)[None], jnp.zeros(1)))

    return Family(
        cp.Problem(cp.Minimize(cp.sum(cp.kl_div(x, survey))), [weight @ x == total]),
        [survey, weight, total],
        x,
        draw,
        exact,
    )


def production() -> Family:
    """The largest geometric mean of inputs for a budget."""
    x, (price, budget) = cp.Variable(N), _positive(N, ())
    return Family(
        cp.Problem(cp.Maximize(cp.geo_mean(x)), [price @ x <= budget]),
        [price, budget],
        x,
        lambda rng: (10 ** rng.uniform(-3, 3, N), 10 ** rng.uniform(-6, 9)),
        lambda price, budget: budget / N / price,
    )


FAMILIES = {
    make.__name__: make
    for make in (
        *(market, advertising, order_sizes, variance_limit, populations),
        *(clock_rates, link_capacities, poisson_fit, raking, production),
    )
}


def outcomes(name: str, seeds: range, dtype: str) -> dict[str, list[int]]:
    """The seeds that have each of the `KINDS` of outcome."""
    family = FAMILIES[name]()
    layer = Layer(family.model, family.parameters, [family.x])
    members = [family.draw(np.random.default_rng(seed)) for seed in seeds]
    values = [np.float32(value) for value in zip(*members, strict=True)]
    rng = np.random.default_rng(seeds[0])
    changes = [np.float32(value * rng.normal(size=value.shape)) for value in values]

    def solved(*values: Array) -> tuple[Array, Array]:
        found = layer.solve(*values)
        return found.variables[0], found.status

    def with_slope(function: Callable, dtype: str, has_aux: bool = False) -> tuple:
        given = ([a.astype(dtype) for a in arrays] for arrays in (values, changes))
        with jax.enable_x64(dtype == "float64"):
            return jax.device_get(jax.jit(lambda *a: jax.jvp(function, *a, has_aux))(*given))

    x, slope, status = with_slope(solved, dtype, has_aux=True)
    true_x, true_slope = with_slope(jax.vmap(family.exact), "float64")
    of_x, of_slope = TOLERANCES[dtype]
    faults = {
        "false": (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED),
        "undecided": status != Status.OPTIMAL,
        "wrong x": ~(abs(x - true_x) <= of_x * abs(true_x)).all(1),
        "wrong slope": ~(abs(slope - true_slope) <= of_slope * (abs(true_x) + abs(true_slope))).all(
            1
        ),
    }
    kinds = np.select([*faults.values()], [*faults], "right")
    return {kind: [seeds[i] for i in np.flatnonzero(kinds == kind)] for kind in KINDS}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.unit_layers", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=FAMILIES, default=FAMILIES, metavar="FAMILY")
    add("--dtype", nargs="+", choices=TOLERANCES, default=TOLERANCES, help="of the data")
    add("--members", type=int, default=400, help="of each family")
    args = parser.parse_args()
    for name in args.only:
        for dtype in args.dtype:
            found = outcomes(name, range(args.members), dtype)
            counts = [f"{len(seeds):3} {kind}" for kind, seeds in found.items()]
            bad = [f"{kind}: {found[kind][:5]}" for kind in KINDS[1:] if found[kind]]
            print(f"{name:16}{dtype}", *counts, *bad, sep="  ", flush=True)


if __name__ == "__main__":
    main()
