"""Batches under `jax.vmap`."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import assert_trees_close, check_each, highs, member
from problems import edited, infeasible, regular, stacked, unbounded

from benchmarks import workloads
from jaxipm import LP, solve
from jaxipm._xla import batching as _batching


def problems(count, seed=0, **sizes):
    rng = np.random.default_rng(seed)
    return [regular(rng, **sizes) for _ in range(count)]


def solved(p, **options):
    return solve(LP(**p), **options)


@pytest.mark.optimized
def test_each_member_is_as_when_solved_alone():
    """67 members do not divide into blocks."""
    batch = problems(67)
    solutions = jax.vmap(solved)(stacked(batch))
    check_each(batch, solutions)
    assert len(set(solutions.nit.tolist())) > 1
    for i, p in enumerate(batch):
        sooner, later = sorted((member(solutions, i), solved(p)), key=lambda s: int(s.nit))
        if sooner.nit == later.nit:
            assert_trees_close(sooner, later, 1e-6)
        else:  # The two factorizations round differently, and one residual lies right at `tol`.
            assert later.nit == sooner.nit + 1 and max(jax.tree.leaves(sooner.residuals)) > 8e-9


@pytest.mark.parametrize("n, m, count", [(2, 3, 45), (3, 8, 83)])
@pytest.mark.slow
def test_a_matrix_per_member_whatever_is_left_over(n, m, count):
    """Rows are summed in fours, and the batch goes in blocks of either width."""
    workload = workloads.polytope(batch=count, n=n, m=m)
    solutions = jax.vmap(lambda own: solved(workload.shared | own))(workload.batched)
    check_each([workload.member(i) for i in range(count)], solutions)


@pytest.mark.parametrize("count", [0, 1])
def test_tiny_batches(count):
    batch = problems(1)
    solutions = jax.vmap(solved)(member(stacked(batch), np.s_[:count]))
    assert solutions.x.shape == (count, 6)
    check_each(batch[:count], solutions)


@pytest.mark.parametrize("names", [["A_ub"], ["b_eq", "lb", "ub"], ["offset"]], ids="+".join)
def test_some_fields_batched_and_the_rest_shared(names):
    (p,), rng = problems(1), np.random.default_rng(1)
    own = [{name: p[name] + rng.normal(0, 0.1, p[name].shape) for name in names} for _ in range(5)]
    solutions = jax.jit(jax.vmap(lambda own: solved(p | own)))(stacked(own))
    check_each([p | fields for fields in own], solutions)


@pytest.mark.optimized
def test_nested_batches_and_other_axes():
    """Costs vary along the outer axis, right-hand sides along the inner, and bounds along both."""
    (p,), rng = problems(1), np.random.default_rng(2)
    c = p["c"] + rng.normal(0, 0.1, (9, 6))
    b = p["b_ub"][:, None] + rng.normal(0, 0.1, (4, 11))
    lb = p["lb"] + rng.normal(0, 0.1, (11, 9, 6))
    inner = jax.vmap(lambda c, b, lb: solved(p | dict(c=c, b_ub=b, lb=lb)), (None, 1, 0))
    solutions = jax.jit(jax.vmap(inner, (0, None, 1)))(c, b, lb)
    for i in range(9):
        row = [p | dict(c=c[i], b_ub=b[:, j], lb=lb[j, i]) for j in range(11)]
        check_each(row, member(solutions, i))


def test_an_lp_is_a_pytree_to_map_over():
    batch = problems(67)
    lps = jax.tree.map(lambda *leaves: np.stack(leaves), *(LP(**p) for p in batch))
    check_each(batch, jax.vmap(solve)(lps))


@pytest.mark.parametrize("batching", ["blocks", "whole"])
@pytest.mark.optimized
def test_bad_members_do_not_affect_the_others(batching):
    good = problems(67)
    mixed = [
        infeasible(good[0]),
        unbounded(good[1]),
        edited(good[2], A_eq=((0, 0), np.nan)),
        edited(good[3], c=(0, np.inf)),
        *good[4:],
    ]
    run = jax.vmap(lambda p: solved(p, batching=batching))
    expected, solutions = run(stacked(good)), run(stacked(mixed))
    check_each(good, expected)
    check_each(mixed[:2], member(solutions, np.s_[:2]))
    assert solutions.status[:4].tolist() == [2, 3, 5, 5] and solutions.nit.max() < 30
    assert not solutions.x[:4].any()
    assert_trees_close(member(solutions, np.s_[4:]), member(expected, np.s_[4:]), 0)


def test_history_of_each_member():
    solutions = jax.vmap(lambda p: solved(p, history=True, max_iter=20))(stacked(problems(5)))
    np.testing.assert_array_equal(np.isfinite(solutions.history.fun).sum(1), solutions.nit + 1)
    np.testing.assert_allclose(solutions.history.fun[np.arange(5), solutions.nit], solutions.fun)


@pytest.mark.parametrize(
    "workload",
    [
        workloads.polytope(batch=3),
        workloads.knapsack(batch=3),
        workloads.battery(batch=3, steps=600),
    ],
    ids=["dense by columns", "dense and shared", "long chain"],
)
@pytest.mark.slow
def test_the_accelerators_path(workload):
    run = jax.jit(jax.vmap(lambda own: solved(workload.shared | own, batching="whole")))
    check_each([workload.member(i) for i in range(3)], run(workload.batched))


@pytest.mark.slow
def test_derivatives_on_the_accelerators_path():
    """Against central differences, which are the other two members of the batch."""
    p, step = workloads.grid(batch=1, side=20).member(0), 1e-4
    weights, direction = np.random.default_rng(3).normal(size=(2, len(p["c"])))

    def loss(c):
        return weights @ solved(p | {"c": c}, smoothing=0.01, tol=1e-11, batching="whole").x

    costs = p["c"] + np.outer([0, step, -step], direction)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(costs)
    slope = (values[1] - values[2]) / (2 * step)
    assert abs(slope) > 0.1
    np.testing.assert_allclose(gradients[0] @ direction, slope, rtol=1e-4)


def test_eager_calls_keep_a_bounded_number_of_programs():
    """A solver for each of a hundred shapes would use up the process's memory mappings."""
    mode = _batching.Mode("auto", None)
    kernel = _batching.Kernel(lambda x, lanes: 2 * x, lambda shared: None, mode)

    def programs_after(sizes):
        for x in map(np.ones, sizes):
            np.testing.assert_array_equal(_batching.call(kernel, x, x), 2 * x)
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    full = programs_after(range(1, _batching.MOST_KEPT + 1))
    assert programs_after(range(100, 110)) <= full


@pytest.mark.slow
def test_independent_solves_in_one_program_do_not_deadlock():
    """Batched LAPACK calls that run side by side can hang on CPU."""
    batch = workloads.dense(batch=64, n=60, m=30)

    def loss(own, scale):
        solution = solved(batch.shared | own | {"c": scale * own["c"]})
        return solution.fun + solution.x[0], solution.fun

    @jax.jit
    def program(own):
        each = jax.vmap(jax.grad(loss, has_aux=True), (0, None))
        return [each(own, jnp.float64(scale)) for scale in (1, 2, 3, 4)]

    first, optimum = program(batch.batched), highs(batch.member(0)).fun
    np.testing.assert_allclose([fun[0] for _, fun in first], optimum * np.arange(1, 5), rtol=1e-6)
    for _ in range(5):
        assert_trees_close(program(batch.batched), first, 1e-9)
