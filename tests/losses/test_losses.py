"""The losses, against their definitions evaluated with HiGHS and NumPy."""

import functools

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from oracle import highs
from problems import edited, infeasible, regular, stacked, unbounded

import jaxipm
from jaxipm.losses import (
    Loss,
    blackbox,
    fenchel_young,
    perturbed,
    perturbed_fenchel_young,
    regret,
    spo_plus,
)

MU = 0.3
both_senses = pytest.mark.parametrize("sense", [1, -1])


def boxed(seed):
    """A problem that every cost leaves bounded, and its true costs."""
    rng = np.random.default_rng(seed)
    p = regular(rng)
    return p | {"lb": p["lb"].clip(-5), "ub": p["ub"].clip(None, 5)}, rng.normal(size=6)


def lp(p, sense=1, **fields):
    return jaxipm.LP(**p | fields, maximize=sense < 0)


def decision(p, sense, c):
    return highs(lp(p, sense, c=c)).x


def value_and_gradient(loss, p, sense, observed):
    value, gradient = jax.value_and_grad(lambda c: loss(lp(p, sense, c=c), observed).value)(p["c"])
    return value, gradient


@both_senses
@pytest.mark.parametrize("seed", range(4))
def test_regret_and_spo_plus(seed, sense):
    p, c = boxed(seed)
    q = 2 * p["c"] - c
    best, chosen, rival = (decision(p, sense, costs) for costs in (c, p["c"], q))
    lost = regret(lp(p, sense), c)
    assert lost.success
    assert_allclose(lost.value, sense * c @ (chosen - best), atol=1e-6)
    # The value takes x at other costs than its own, so it needs x's digits, not only the optimum's.
    bound, gradient = value_and_gradient(functools.partial(spo_plus, tol=1e-11), p, sense, c)
    assert_allclose(bound, sense * q @ (best - rival), atol=1e-6)
    assert_allclose(gradient, 2 * sense * (best - rival), atol=1e-5)
    assert bound >= lost.value - 1e-6


@pytest.mark.parametrize("loss", [regret, spo_plus])
def test_a_known_optimum_is_used(loss):
    p, c = boxed(0)
    best, other = (jaxipm.solve(lp(p, c=costs)) for costs in (c, -c))
    assert loss(lp(p), c, optimum=best).value == loss(lp(p), c).value
    assert loss(lp(p), c, optimum=other).value != loss(lp(p), c).value
    assert abs(loss(lp(p, c=c), list(c)).value) < 1e-6


def test_smoothing_applies_to_the_prediction_alone():
    p, c = boxed(0)
    loss = functools.partial(regret, smoothing=MU, tol=1e-12)
    centre = jaxipm.solve(lp(p), smoothing=MU)
    assert_allclose(loss(lp(p), c).value, c @ (centre.x - decision(p, 1, c)), atol=1e-6)
    assert abs(value_and_gradient(loss, p, 1, c)[1]).max() > 0.01
    check_grads(lambda predicted: loss(lp(p, c=predicted), c).value, (p["c"],), 1, ["rev"])


@both_senses
def test_fenchel_young_is_its_definition(sense):
    p, c = boxed(0)
    p = edited(p, b_ub=(0, np.inf), ub=(0, np.inf))
    observed, x = decision(p, sense, c), jaxipm.solve(lp(p, sense), smoothing=MU).x
    slacks = np.r_[p["b_ub"] - p["A_ub"] @ x, x - p["lb"], p["ub"] - x]
    least = sense * p["c"] @ x - MU * np.log(slacks[np.isfinite(slacks)]).sum()
    loss = functools.partial(fenchel_young, smoothing=MU)
    value, gradient = value_and_gradient(loss, p, sense, observed)
    assert_allclose(value, sense * p["c"] @ observed - least, atol=1e-6)
    assert_allclose(gradient, sense * (observed - x), atol=1e-12)


def test_fenchel_young_has_true_derivatives_by_everything():
    p, c = boxed(1)

    def value(p, observed, mu):
        return fenchel_young(lp(p), observed, smoothing=mu, tol=1e-12).value

    arguments = p, decision(p, 1, c), MU
    check_grads(jax.value_and_grad(value, (0, 1, 2)), arguments, 1, ["fwd"], eps=1e-6)


def test_fenchel_young_ignores_the_bounds_of_a_fixed_variable():
    p, c = boxed(0)
    x, observed = jaxipm.solve(lp(p), smoothing=MU).x, decision(p, 1, c)
    fixed = edited(p, lb=(0, x[0]), ub=(0, x[0]))
    before, after = (fenchel_young(lp(q), observed, smoothing=MU).value for q in (p, fixed))
    assert_allclose(before - after, MU * np.log((x - p["lb"]) * (p["ub"] - x))[0], atol=1e-6)


def test_fenchel_young_without_smoothing_is_the_perceptron_loss():
    p, c = boxed(0)
    gap = decision(p, 1, c) - decision(p, 1, p["c"])
    loss = functools.partial(fenchel_young, smoothing=0.0)
    value, gradient = value_and_gradient(loss, p, 1, decision(p, 1, c))
    assert_allclose(np.r_[value, gradient], np.r_[p["c"] @ gap, gap], atol=1e-6)


LOSSES = {
    "regret": functools.partial(regret, smoothing=MU),
    "spo_plus": spo_plus,
    "fenchel_young": functools.partial(fenchel_young, smoothing=MU),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_failed_members_contribute_nothing_and_are_counted(name):
    ps, observed = (list(part) for part in zip(*map(boxed, range(7)), strict=True))
    ps[1], ps[2] = infeasible(ps[1]), unbounded(regular(np.random.default_rng(0)))
    observed[2], ps[3]["c"][0], ps[4]["A_eq"][0, 0] = ps[2]["c"], np.nan, np.nan
    observed[5][0] = np.nan

    def mean(shift, ps, observed):
        loss = jax.vmap(
            lambda p, seen: LOSSES[name](lp(jax.tree.map(lambda a, b: a + b, p, shift)), seen)
        )(ps, observed)
        return loss.mean(), loss

    def run(members):
        batch = stacked([ps[i] for i in members]), np.array(observed)[members]
        return jax.value_and_grad(mean, has_aux=True)(jax.tree.map(np.zeros_like, ps[0]), *batch)

    (value, loss), gradient = run(np.arange(7))
    assert_array_equal(loss.success, [1, 0, 0, 0, 0, 0, 1])
    assert_array_equal(loss.value[1:6], 0)
    (first, _), of_first = run([0] * 7)
    (last, _), of_last = run([6] * 7)
    assert_allclose(value, (first + last) / 2, 1e-6)
    for field in gradient:
        assert_allclose(gradient[field], (of_first[field] + of_last[field]) / 2, 1e-6, 1e-7)


def test_an_unfinished_solve_counts_as_failed():
    p, c = boxed(0)
    for loss in LOSSES.values():
        assert loss(lp(p), c, max_iter=1) == (0, False)


def test_the_mean_of_no_successes_is_zero():
    assert Loss(np.zeros(3), np.zeros(3, bool)).mean() == 0


def test_mistakes_are_named():
    p, c = boxed(0)
    for loss in LOSSES.values():
        with pytest.raises(ValueError, match=r"true_. has shape \(2, 6\), but c has shape \(6,\)"):
            loss(lp(p), np.stack([c, c]))
        with pytest.raises(TypeError, match="jaxipm.LP"):
            loss(c, lp(p))
    with pytest.raises(TypeError, match="optimum must be a Solution"):
        regret(lp(p), c, optimum=c)
    for options in {"smoothing": None}, {"smoothing": MU, "straight_through": True}:
        with pytest.raises(ValueError, match="smoothed point"):
            fenchel_young(lp(p), c, **options)


KEY = jax.random.key(3)


@both_senses
@pytest.mark.slow
def test_the_perturbed_optimizer_and_its_loss(sense):
    p, g = boxed(0)
    Z, true_x = np.asarray(jax.random.normal(KEY, (7, 6))), decision(p, sense, g)
    xs = np.array([decision(p, sense, c) for c in p["c"] + 2 * Z])
    assert np.ptp(xs, axis=0).max() > 0.1

    def both(c):
        problem, options = lp(p, sense, c=c), {"noise": 2.0, "samples": 7, "tol": 1e-10}
        loss = perturbed_fenchel_young(problem, true_x, KEY, **options)
        found = perturbed(problem, KEY, **options).x, loss.value
        return found, found

    (jacobian, gradient), (x, value) = jax.jit(jax.jacrev(both, has_aux=True))(p["c"])
    assert_allclose(x, xs.mean(0), atol=1e-6)
    assert_allclose(jacobian, (xs - xs.mean(0)).T @ Z / (2 * 6), atol=1e-6)
    assert_allclose(value, sense * (p["c"] @ true_x - np.sum((p["c"] + 2 * Z) * xs) / 7), atol=1e-6)
    assert_allclose(gradient, sense * (true_x - xs.mean(0)), atol=1e-6)


def test_the_perturbed_derivatives_estimate_those_of_the_expectation():
    """The minimum over 0 <= x <= 1 is at 1 with the probability Φ(-c / noise)."""

    def chance(c, noise):
        return perturbed(jaxipm.LP(c[None], ub=1.0), KEY, noise=noise, samples=4000).x[0]

    density = np.exp(-0.5) / np.sqrt(2 * np.pi)
    assert_allclose(jax.jit(jax.jacfwd(chance, (0, 1)))(1.0, 1.0), [-density, density], 0.15)


@both_senses
def test_blackbox(sense):
    p, g = boxed(1)
    x, moved = (decision(p, sense, c) for c in (p["c"], p["c"] + sense * 4 * g))
    assert abs(x - moved).max() > 0.1

    def loss(c, b_ub):
        found = blackbox(lp(p, sense, c=c, b_ub=b_ub), step=4.0, tol=1e-10)
        return found.x @ g, found

    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(p["c"], p["b_ub"])
    assert_allclose(found.x, x, atol=1e-6)
    assert_allclose(gradient, sense * (moved - x) / 4, atol=1e-6)


def test_blackbox_keeps_the_members_of_a_summed_batch_apart():
    """Only the step of the second member changes which good is the cheapest."""

    def first(c):
        return blackbox(jaxipm.LP(c, A_eq=[[1, 1]], b_eq=[1]), step=2.0).x[0]

    costs = np.array([[1.0, 4.0], [1.0, 2.0]])
    slopes = jax.jit(jax.grad(lambda costs: jax.vmap(first)(costs).sum()))(costs)
    np.testing.assert_allclose(slopes, [[0, 0], [-0.5, 0.5]], atol=1e-6)


@pytest.mark.slow
def test_a_failed_member_of_a_sampled_or_black_box_layer_has_no_gradient():
    p, g = boxed(1)
    batch = stacked([p, infeasible(p), edited(p, c=(0, np.nan))])

    def loss(p):
        problem, options = lp(p), {"noise": 2.0, "samples": 4}
        first, second = perturbed(problem, KEY, **options), blackbox(problem, step=4.0)
        third = perturbed_fenchel_young(problem, g, KEY, **options)
        return (first.x + second.x) @ g + third.value, (
            first.success,
            second.success,
            third.success,
        )

    gradients, success = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(batch)
    assert_array_equal(success, [[True, False, False]] * 3)
    assert gradients["c"][0].any() and not any(a[1:].any() for a in gradients.values())


def test_wrong_noise_samples_and_step():
    problem = jaxipm.LP([1.0])
    for call, name in [
        (lambda: perturbed(problem, KEY, noise=0.0, samples=3), "noise"),
        (lambda: perturbed(problem, KEY, noise=1.0, samples=0), "samples"),
        (lambda: blackbox(problem, step=-1), "step"),
    ]:
        with pytest.raises(ValueError, match=f"{name} must be a positive"):
            call()


def test_integer_costs_beyond_32_bits_do_not_wrap(float32):
    lp = jaxipm.LP([1.0, 5.0], A_eq=[[1.0, 1.0]], b_eq=[1.0])
    assert_allclose(regret(lp, np.array([5, 1]) * 10**9).value, 4e9, rtol=1e-4)
