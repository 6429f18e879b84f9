"""Statuses and derivatives at the scale of a training run, where rare faults show."""

import functools

import implicit
import jax
import numpy as np
import pytest

from benchmarks import families

MEMBERS, DIFFERENTIATED, SEED = 50_000, 10_000, 0
OPTIMIZED = {"xla_backend_optimization_level": 2}  # With so many members, that saves time.
# Of the errors, relative to the size of the point and of its derivative.
TOLERANCES = dict(zip(families.PRECISIONS, (1e-5, 1e-3, 2e-2), strict=True))
CLEAR = 1e-4  # The least relative slack or multiplier of a member that is checked.

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("mode", families.PRECISIONS),
    pytest.mark.parametrize("name", families.FAMILIES),
]


@functools.cache
def solved(name, mode):
    """The members, a relative change of their data, and their solutions with the slopes of `x`."""
    dtype, precision = families.PRECISIONS[mode]
    drawn, rng = families.members(name, MEMBERS, SEED, dtype), np.random.default_rng(SEED)
    change = {k: a * rng.normal(size=a.shape).astype(dtype) for k, a in drawn.batched.items()}

    def member(own, change):
        def x(own):
            found = families.solve(drawn.shared, own, precision=precision)
            return found.x, found.status

        return jax.jvp(x, (own,), (change,), has_aux=True)

    program = jax.jit(jax.vmap(member), compiler_options=OPTIMIZED)
    with jax.enable_x64(dtype == "float64"):
        return drawn, change, jax.device_get(program(drawn.batched, change))


def in_float32(mode):
    return families.PRECISIONS[mode][1] == "float32"


def first(tree):
    return jax.tree.map(lambda a: a[:DIFFERENTIATED], tree)


def derivative_errors(name, mode):
    """Those of the first members, and how clearly each has a single, nondegenerate solution."""
    drawn, change, (x, dx, _) = solved(name, mode)
    problems = implicit.problems(drawn.shared, first(drawn.batched))
    changes = implicit.problems(jax.tree.map(np.zeros_like, drawn.shared), first(change), 0)
    # The point only suggests an active set, which the clearance then proves.
    near = first(solved(name, "float64")[2][0])
    condition = 1e5 if in_float32(mode) else 1e10
    x_true, dx_true, clearance = implicit.slopes(problems, changes, near, condition)
    errors = np.maximum(abs(first(x) - x_true), abs(first(dx) - dx_true)).max(1)
    return errors / (abs(x_true).max(1) + abs(dx_true).max(1) + 1e-300), clearance


def test_every_member_is_optimal(name, mode):
    status = solved(name, mode)[2][2]
    assert not status.any(), np.flatnonzero(status)


def test_derivatives_obey_the_implicit_function_theorem(name, mode):
    errors, clearance = derivative_errors(name, mode)
    clear = clearance > CLEAR
    assert clear.mean() > 0.5
    wrong = np.flatnonzero(clear & ~(errors < TOLERANCES[mode]))
    # Arithmetic in float32 misjudges about one active set in 100,000, as the manual says.
    assert len(wrong) <= in_float32(mode), wrong
