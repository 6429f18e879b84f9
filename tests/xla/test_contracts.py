"""JAX's checking modes, local float64, and export."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import LP, Conic, Sparse, solve, stepping

ROW = np.ones((1, 3), np.float32)
COSTS = np.array([[1, 2, 3], [5, 4, 2]], np.float32)


def simplex(c):
    return LP(c, A_eq=ROW, b_eq=ROW[0, :1], ub=0.75)


def smoothed(c):
    return solve(simplex(c), smoothing=0.1).x[0]


def everything(costs):
    """Values, both modes of differentiation, a loss and a single step, each with a known answer."""
    values, xs = jax.vmap(jax.value_and_grad(lambda c: solve(simplex(c)).fun))(costs)
    c = jax.lax.index_in_dim(costs, 0, keepdims=False)
    slopes = jax.grad(smoothed)(c), jax.jacfwd(smoothed)(c)
    loss = jaxipm.losses.regret(simplex(c), COSTS[1]).value
    form, method = stepping.prepare(simplex(c)), jaxipm.methods.PredictorCorrector()
    state = method.step(form, method.init(form, None))
    values, xs, slopes, loss, state = jax.device_get((values, xs, slopes, loss, state))
    np.testing.assert_allclose(values, [1.25, 2.5], 1e-4)
    np.testing.assert_allclose(xs, [[0.75, 0.25, 0], [0, 0.25, 0.75]], atol=1e-4)
    np.testing.assert_allclose(*slopes, 1e-3)
    assert slopes[0][0] < 0 and loss == pytest.approx(2.25, 1e-3) and state.step_primal > 0


@pytest.mark.slow
def test_strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        everything(jnp.asarray(COSTS))
        found = jaxipm.barrier_minimize(
            lambda x: x[0], np.zeros(1), inequalities=lambda x: x**2 - 1
        )
    assert found.fun == pytest.approx(-1)


def test_our_own_nans_are_not_reported():
    with jax.debug_nans(True), jax.disable_jit():
        value, x = jax.value_and_grad(lambda c: solve(simplex(c)).fun)(COSTS[0])
        slope = jax.grad(smoothed)(COSTS[0])
    assert value == pytest.approx(1.25, 1e-4) and x[0] == pytest.approx(0.75, 1e-4) and slope[0] < 0


def test_an_eager_solve_passes_the_transfer_guard():
    lp = jax.device_put(simplex(COSTS[0]))
    with jax.transfer_guard("disallow"):
        solution = solve(lp)
    assert solution.fun == pytest.approx(1.25, 1e-4)


def in_cones(c):
    """The point lies in the unit ball, and `exp(x₀) <= x₁ + 1`."""
    A = -np.float32([[0, 0, 0], *np.eye(3), [1, 0, 0], [0, 0, 0], [0, 1, 0]])
    b = np.float32([1, 0, 0, 0, 0, 1, 1])
    return Conic(c, A_cone=A, b_cone=b, second_order=(4,), exponential=1, lb=-2.0)


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "smoothing"), [(simplex, 0.1), (in_cones, None)])
def test_a_float64_layer_in_a_float32_program(float32, problem, smoothing):
    def layer(c):
        with jax.enable_x64(True):
            solution = solve(problem(c.astype("float64")), smoothing=smoothing)
            return solution.x[0].astype("float32"), solution.residuals.dual < 1e-8

    with jax.enable_x64(True):
        first = jax.grad(lambda c: solve(problem(c), smoothing=smoothing).x[0])
        expected = first(COSTS[0].astype("float64"))
    (_, exact), slope = jax.jit(jax.value_and_grad(layer, has_aux=True))(COSTS[0])
    assert exact and slope.dtype == np.float32
    np.testing.assert_allclose(slope, expected, 1e-6)


def test_export_with_a_symbolic_batch_and_serialize():
    def function(c):
        lp = simplex(c).replace(A_eq=Sparse.from_matrix(ROW))
        return solve(lp), lp

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 3"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(function)))(shape)
    restored = jax.export.deserialize(exported.serialize())
    for copies in 1, 45:
        solution, lp = restored.call(np.tile(COSTS, (copies, 1)))
        assert isinstance(solution, jaxipm.Solution) and lp.A_eq.shape == (1, 3)
        np.testing.assert_allclose(solution.fun, np.tile([1.25, 2.5], copies), 1e-4)


@pytest.mark.slow
def test_export_a_gradient_with_a_symbolic_batch_and_x64_off(float32):
    """The caller and the solver share `where` and broadcasts, but not the type of the size."""

    def total(costs):
        return jax.vmap(lambda c: solve(simplex(c)).x)(jnp.where(costs > 0, costs, 0)).mean(0)[0]

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 3"), np.float32)
    exported = jax.export.export(jax.jit(jax.value_and_grad(total)))(shape)
    assert [str(aval) for aval in exported.out_avals] == ["float32[]", "float32[batch,3]"]
    value, slope = exported.call(COSTS)
    assert value == pytest.approx(0.375, 1e-4)
    np.testing.assert_allclose(slope, 0, atol=1e-4)
