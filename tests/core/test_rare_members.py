"""Members that are hard for the steps, for the certificates or for the derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import check_farkas, member

from benchmarks import messy
from jaxipm import LP, QP, Conic, Status, solve
from jaxipm.methods import PredictorCorrector

LARGEST = np.finfo(np.float32).max


def test_a_projection_on_which_mehrotras_steps_would_cycle():
    a = np.array([1, 0.2])

    def project(wanted):
        found = solve(QP(np.ones(2), -wanted, A_ub=a[None], b_ub=[-1.15], lb=-1, ub=1))
        return found.x, found

    jacobian, found = jax.jit(jax.jacfwd(project, has_aux=True))(np.array([3.0, 0]))
    assert found.success and found.nit <= 10
    assert_allclose(found.x, [3, 0] - a * 4.15 / (a @ a), atol=1e-9)
    assert_allclose(jacobian, np.eye(2) - np.outer(a, a) / (a @ a), atol=1e-9)


def controller(state, steps=10):
    """A cart between two walls, over its states and its forces. Some states cannot be saved."""
    F, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    A = np.c_[np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), F), -np.kron(np.eye(steps), B)]
    P, ub = (np.r_[np.tile(a, steps), np.full(steps, b)] for a, b in (([5, 2], 0.7), ([2, 1], 1.0)))
    return QP(P, 0 * P, A_eq=A, b_eq=jnp.pad(F @ state, (0, 2 * steps - 2)), lb=-ub, ub=ub)


@pytest.mark.optimized
def test_infeasible_members_take_few_iterations_from_any_start():
    states = np.random.default_rng(0).uniform(-1, 1, (2, 1024, 2)) * [2, 1.3]
    solve_each = jax.jit(jax.vmap(lambda state, start: solve(controller(state), start=start)))
    shapes = jax.eval_shape(jax.vmap(lambda state: solve(controller(state))), states[0])
    cold = solve_each(states[0], jax.tree.map(jnp.zeros_like, shapes))
    warm = solve_each(states[1], cold)
    for found, own in zip((cold, warm), states, strict=True):
        infeasible = np.flatnonzero(found.status)
        assert_array_equal(found.status[infeasible], Status.INFEASIBLE)
        assert len(infeasible) > 100 and found.nit[infeasible].mean() <= 18
        for k in infeasible[:20]:
            limits = {f: getattr(controller(own[k]), f) for f in ("c", "A_eq", "b_eq", "lb", "ub")}
            check_farkas(limits, member(found.certificate, k))


@pytest.mark.slow
def test_costs_that_tie_but_for_rounding_leave_the_derivative_on_the_optimal_face(float32):
    """Several items are worth the same per weight. A knapsack's `x` scales with its limits."""
    rng = np.random.default_rng(0)
    weights = rng.integers(1, 30, (20_000, 8)) / 10
    values = weights * rng.integers(1, 8, weights.shape) / 10
    room = weights.sum(1) * rng.uniform(0.1, 0.9, len(weights))

    def member(values, weights, room):
        def x(t):
            found = solve(LP(-values, A_ub=weights[None], b_ub=t * room[None], ub=t))
            return found.x, found.success

        return jax.jvp(x, (1.0,), (1.0,), has_aux=True)

    x, dx, success = jax.jit(jax.vmap(member))(values, weights, room)
    assert success.all()
    assert_allclose(np.vecdot(weights, dx), room, rtol=1e-3)
    assert_allclose(np.vecdot(values, dx), np.vecdot(values, x), rtol=1e-3)


def jacobians(kind, A, b, c, **options):
    """Those of each `x` with respect to `b` and `c`, and that `x`, for a projection on rows."""

    def x(b, c, A):
        rows = {f"A_{kind}": A, f"b_{kind}": b}
        found = solve(QP(jnp.ones_like(c), c, lb=-np.inf, **rows), **options)
        return found.x, found

    (by_b, by_c), found = jax.jit(jax.vmap(jax.jacrev(x, (0, 1), has_aux=True)))(b, c, A)
    assert found.success.all()
    return by_b, by_c, found.x


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "angle"), [("float64", 1e-7), ("float32", 2e-3)])
def test_two_active_rows_at_a_small_angle_both_count(dtype, angle):
    rng = np.random.default_rng(0)
    turns = rng.uniform(0, 7, (2000, 1)) + angle * np.array([0, 1])
    A = np.stack([np.cos(turns), np.sin(turns)], 2).astype(dtype)
    c = -np.vecmat(rng.uniform(1, 2, (2000, 2)), A).astype(dtype)
    by_b, by_c, _ = jacobians("ub", A, 0 * c, c, precision=dtype)
    assert_allclose(angle * by_b, angle * np.linalg.inv(A.astype(float)), atol=0.05)
    assert_allclose(by_c, 0, atol=0.05)


@pytest.mark.slow
def test_a_row_that_is_redundant_but_for_rounding_does_not_count(float32):
    rng = np.random.default_rng(0)
    A, (point, c) = rng.normal(size=(2000, 2, 12)), rng.normal(size=(2, 2000, 12))
    along = np.eye(12) - np.linalg.pinv(A) @ A
    A = np.concatenate([A, rng.normal(size=(2000, 1, 2)) @ A], 1)
    _, by_c, x = jacobians("eq", *map(np.float32, (A, np.matvec(A, point), c)))
    assert_allclose(x, point - np.matvec(along, point + c), atol=1e-3)
    assert_allclose(by_c, -along, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [None, 0.1])
def test_data_at_the_float32_maximum_spoils_no_gradient(smoothing, float32):
    """It is what `nan_to_num` makes of an infinity."""
    plain = dict(P=np.eye(3) + 0.2, c=[1, 2, -1], A_ub=[[1, 1, 1], [1, -1, 0]], b_ub=[2, 5])
    plain |= dict(A_eq=[[1, 1, 0]], b_eq=[1], lb=np.zeros(3), ub=np.full(3, 3))
    rng, data = np.random.default_rng(0), {}
    for name, a in plain.items():
        shape = (3000, *np.shape(a))
        data[name] = np.where(rng.random(shape) < 0.06, rng.choice([-1, 1], shape) * LARGEST, a)

    def pulled_back(fields):
        def answers(fields):
            found = solve(QP(**fields), smoothing=smoothing)
            return (found.x, found.fun), found

        _, pull_back, found = jax.vjp(answers, fields, has_aux=True)
        return pull_back((jnp.zeros(3), 0.0)), pull_back((jnp.full(3, 3.0), 0.0)), found

    masked, of_x, found = jax.jit(jax.vmap(pulled_back))(jax.tree.map(np.float32, data))
    assert not any(np.any(a) for a in jax.tree.leaves(masked))
    # Beside a huge point or a huge multiplier, the true derivative can overflow.
    moderate = found.success & (
        abs(np.c_[found.x, found.y_eq, found.y_ub, found.z_lb + found.z_ub]).max(1) < 1e6
    )
    assert moderate.sum() > 500
    assert all(np.isfinite(a[moderate]).all() for a in jax.tree.leaves(of_x))


@pytest.fixture
def stalling(monkeypatch):
    """A method that makes no progress beyond the first few digits."""
    step = PredictorCorrector.step

    def stalled(method, form, state):
        moved = step(method, form, state)
        return jax.tree.map(lambda a, b: jnp.where(state.gap > 1e-3, a, b), moved, state)

    monkeypatch.setattr(PredictorCorrector, "step", stalled)
    return PredictorCorrector(correctors=0)  # It shares no compiled program with the default.


@pytest.mark.slow
def test_the_polish_finishes_a_stalled_solve_only_if_there_is_a_solution(stalling):
    """The point of the unit disc that is farthest along `c`, with a lower bound on `x[1]`."""

    def farthest(c, least):
        disc = {"A_cone": -np.eye(3, 2, -1), "b_cone": np.eye(3)[0], "second_order": [3]}
        return solve(Conic(-c, lb=jnp.r_[-np.inf, least], **disc), method=stalling)

    c = np.random.default_rng(0).normal(size=(200, 2))
    solve_each = jax.jit(jax.vmap(farthest))
    found = solve_each(c, np.full(200, -2.0))
    assert found.success.all() and (found.nit > stalling.patience).all()
    assert_allclose(found.x, c / np.linalg.norm(c, axis=1, keepdims=True), atol=1e-9)
    beyond = solve_each(c, 1 + np.logspace(-7, -4, 200))
    assert not beyond.success.any() and (beyond.status == Status.NUMERICAL_ERROR).any()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"vertex": True}])
def test_a_far_optimum_hides_no_contradiction(options, float32):
    """Entries of 1e-35 let the objective fall until the contradiction is lost in rounding."""
    lp = LP(**messy.contradictory(np.random.default_rng(1_001_319)).problem)
    costs = lp.c * np.random.default_rng(0).uniform(1, 1.001, (500, len(lp.c)))
    found = jax.vmap(lambda c: solve(lp.replace(c=c), **options).status)(costs)
    assert not np.isin(found, [Status.OPTIMAL, Status.UNBOUNDED]).any()
    assert (found == Status.INFEASIBLE).mean() > 0.9
