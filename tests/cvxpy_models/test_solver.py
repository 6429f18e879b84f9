"""The CVXPY solver, against CVXPY's interface to HiGHS."""

import importlib
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

cp = pytest.importorskip("cvxpy")

from cvxpy.tests.solver_test_helpers import StandardTestLPs  # noqa: E402

from jaxipm.cvxpy import JAXIPM  # noqa: E402


def l1_regression(rng):
    X, y = rng.normal(size=(12, 3)), rng.normal(size=12)
    w = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.norm1(X @ w - y) + 7), [cp.sum(w) == 2, w[0] >= 1.5])


def chebyshev_centre(rng):
    A, b = rng.normal(size=(30, 3)), rng.uniform(1, 2, 30)
    centre, radius = cp.Variable(3), cp.Variable()
    return cp.Problem(cp.Maximize(radius), [A @ centre + radius * np.linalg.norm(A, axis=1) <= b])


def transport(rng):
    cost, supply, demand = rng.uniform(1, 9, (3, 4)), rng.uniform(3, 4, 3), rng.uniform(2, 2.2, 4)
    flow = cp.Variable((3, 4))
    constraints = [cp.sum(flow, axis=1) <= supply, cp.sum(flow, axis=0) == demand, flow >= 0]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, flow))), constraints)


def bounded_variables(rng):
    x, y = cp.Variable(4, bounds=[-1, rng.uniform(1, 2, 4)]), cp.Variable(2, nonpos=True)
    gain = rng.uniform(1, 2, 4) @ x + rng.uniform(1, 2, 2) @ y - 3
    return cp.Problem(cp.Maximize(gain), [cp.sum(x) == 2, y[0] + x[0] <= -2])


def no_constraints(rng):
    return cp.Problem(cp.Minimize(rng.normal(size=3) @ cp.Variable(3, bounds=[-1, 2])))


def answer(problem, solver):
    problem.solve(solver=solver)
    values = [v.value for v in problem.variables()] + [c.dual_value for c in problem.constraints]
    return problem.status, np.concatenate([np.ravel(v) for v in (problem.value, *values)])


def assert_agrees_with_highs(problem):
    (status, numbers), (wanted, expected) = answer(problem, JAXIPM()), answer(problem, cp.HIGHS)
    assert status == wanted == cp.OPTIMAL
    np.testing.assert_allclose(numbers, expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "model", [l1_regression, chebyshev_centre, transport, bounded_variables, no_constraints]
)
def test_value_variables_and_duals_are_those_of_highs(model, seed):
    assert_agrees_with_highs(model(np.random.default_rng(seed)))


def test_a_model_too_large_to_pad():
    rng, x = np.random.default_rng(0), cp.Variable(200, bounds=[0, 1])
    constraints = [x[1:] + x[:-1] <= rng.uniform(0.5, 1, 199), x[0] == 0.1]
    assert_agrees_with_highs(cp.Problem(cp.Maximize(rng.uniform(1, 2, 200) @ x), constraints))


def test_float64_under_the_default_configuration(float32):
    problem = transport(np.random.default_rng(0))
    problem.solve(solver=JAXIPM())
    assert problem.solver_stats.extra_stats.x.dtype == np.float64
    assert not jax.config.jax_enable_x64
    assert_agrees_with_highs(problem)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_infeasible_and_its_duals_prove_it(sense):
    x = cp.Variable(2)
    total, floor = cp.sum(x) == 1, x >= 2
    problem = cp.Problem(sense(x[0]), [total, floor])
    for solver in cp.HIGHS, JAXIPM():
        assert problem.solve(solver=solver) == (np.inf if sense is cp.Minimize else -np.inf)
        assert problem.status == cp.INFEASIBLE and x.value is None
    # The only proof is a positive multiple of (sum(x) - 1) + (2 - x[0]) + (2 - x[1]) = 3.
    duals = np.append(total.dual_value, floor.dual_value)
    np.testing.assert_allclose(duals / abs(duals).max(), 1, atol=1e-6)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_unbounded(sense):
    x = cp.Variable(2)
    problem = cp.Problem(sense(x[0]), [x[0] - x[1] <= 1, x[1] - x[0] <= 1])
    for solver in cp.HIGHS, JAXIPM():
        assert problem.solve(solver=solver) == (-np.inf if sense is cp.Minimize else np.inf)
        assert problem.status == cp.UNBOUNDED and x.value is None


def test_parameters_change_between_solves():
    x, budget, cap = cp.Variable(2, nonneg=True), cp.Parameter(), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(3 * x[0] + 2 * x[1]), [cp.sum(x) <= budget, x <= cap])
    solver = JAXIPM()
    for budget.value, cap.value, best in (4, [3, 3], 11), (5, [1, np.inf], 11), (1, [3, 3], 3):
        assert problem.solve(solver=solver) == pytest.approx(best)


@pytest.mark.parametrize("name", [*range(7), "bound_attr"])
def test_cvxpys_own_linear_programs(name):
    getattr(StandardTestLPs, f"test_lp_{name}")(solver=JAXIPM())


def test_options_and_statistics():
    problem = transport(np.random.default_rng(0))
    problem.solve(solver=JAXIPM())
    stats = problem.solver_stats
    assert stats.solver_name == "JAXIPM" and stats.num_iters == stats.extra_stats.nit
    problem.solve(solver=JAXIPM(), tol=1e-2)
    assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters < stats.num_iters
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=JAXIPM(), max_iter=2)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.num_iters == 2
    with pytest.raises(TypeError, match="tol and vertex, got eps"):
        problem.solve(solver=JAXIPM(), eps=1e-3)


def test_the_option_vertex():
    x = cp.Variable(2, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(x) >= 1]).solve(solver=JAXIPM(), vertex=True)
    assert sorted(x.value) == [0, 1]


def test_convexity_is_judged_as_cvxpy_does():
    x = cp.Variable(3, bounds=[-1, 1])
    nearly = cp.Problem(cp.Minimize(cp.quad_form(x, np.diag([1, 1, -1e-11])) + x[0]))
    assert nearly.solve(solver=JAXIPM()) == pytest.approx(-0.25)
    wrapped = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(np.diag([1, 1, -1])))))
    with pytest.raises(cp.SolverError):
        wrapped.solve(solver=JAXIPM())


def test_other_cones_and_integers_are_refused():
    x, whole = cp.Variable(2), cp.Variable(2, integer=True)
    cubes = cp.power(x, 3, approx=False)
    for objective in cubes.sum(), cp.lambda_max(cp.diag(x)), cp.norm2(whole):
        with pytest.raises(cp.SolverError):
            cp.Problem(cp.Minimize(objective), [x >= 1]).solve(solver=JAXIPM())


def test_a_missing_cvxpy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.delitem(sys.modules, "jaxipm.cvxpy")
    with pytest.raises(ModuleNotFoundError, match="pip install cvxpy"):
        importlib.import_module("jaxipm.cvxpy")


def test_a_new_instance_keeps_the_cached_program_and_starts_warm():
    x, price = cp.Variable(2, nonneg=True), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Maximize(price * x[0] + 2 * x[1]), [cp.sum(x) <= 4, x[0] - x[1] <= 2])
    problem.solve(solver=JAXIPM())
    program, counts, price.value = problem._cache.param_prog, [], 3.01
    for warm_start in True, False:
        assert problem.solve(solver=JAXIPM(), warm_start=warm_start) == pytest.approx(11.03)
        counts.append(problem.solver_stats.num_iters)
    assert problem._cache.param_prog is program and counts[0] < counts[1]


def test_1e30_is_no_limit():
    x = cp.Variable()
    assert cp.Problem(cp.Maximize(x), [x >= 0, x <= 1e30]).solve(solver=JAXIPM()) == np.inf


def test_a_stall_near_the_optimum_is_inaccurate():
    problem = transport(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="inaccurate"):
        value = problem.solve(solver=JAXIPM(), tol=1e-30, max_iter=2000)
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert value == pytest.approx(problem.solve(solver=cp.HIGHS))


@pytest.mark.parametrize("sense", [1, -1])
def test_a_quadratic_objective_agrees_with_clarabel(sense):
    rng = np.random.default_rng(1)
    X, y, w = rng.normal(size=(6, 3)), rng.normal(size=6), cp.Variable(3)
    loss = cp.sum_squares(X @ w - y) + cp.quad_form(w, X.T @ X) + cp.norm1(w) + 3
    limits = [cp.sum(w) == 1, w[0] >= 0.9]
    problem = cp.Problem(cp.Minimize(loss) if sense == 1 else cp.Maximize(-loss), limits)
    found, expected = (
        np.r_[problem.solve(solver=solver), w.value, [limit.dual_value for limit in limits]]
        for solver in (JAXIPM(), cp.CLARABEL)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_barely_negative_eigenvalue_curves_no_direction():
    x = cp.Variable(2)
    form = cp.quad_form(x, np.diag([1e-4, -5e-11]))
    assert cp.Problem(cp.Minimize(form - x[1])).solve(solver=JAXIPM()) == -np.inf
    cp.Problem(cp.Minimize(form - 1e-3 * x[1]), [x[1] <= 1e7]).solve(solver=JAXIPM())
    assert x.value[1] == pytest.approx(1e7)


def test_a_variable_keeps_its_sign_and_its_bounds():
    low = cp.Parameter()
    x, y = cp.Variable(nonneg=True, bounds=[low, 5]), cp.Variable(nonpos=True, bounds=[-9, -2])
    problem = cp.Problem(cp.Minimize(x - y))
    for low.value, best in (3, 5), (1, 3), (-1, 2):
        assert problem.solve(solver=JAXIPM()) == pytest.approx(best)


def test_a_multiple_of_a_product_is_not_taken_for_zero():
    w = cp.Variable(2)
    score = np.array([1.0, -2.0]) @ w
    hinges = cp.pos(1 - 2 * score) + cp.abs(3 * score - 6)
    assert cp.Problem(cp.Minimize(hinges), [w == [1, 0]]).solve(solver=JAXIPM()) == pytest.approx(3)


def test_rows_of_one_variable_are_bounds_unless_they_cross():
    x, cap = cp.Variable(2, nonneg=True), cp.Parameter(value=3.0)
    floor, ceiling = x[0] >= 1, 2 * x <= cap
    problem = cp.Problem(cp.Minimize(x[0] - 2 * x[1]), [floor, ceiling])
    assert_agrees_with_highs(problem)
    problem.solve(solver=JAXIPM())
    assert problem.solver_stats.extra_stats.y_ub.shape == (1,)  # The second lower bound of x[0].
    y = cp.Variable()
    floor, ceiling = y >= 4, y <= cap
    assert cp.Problem(cp.Minimize(y), [floor, ceiling]).solve(solver=JAXIPM()) == np.inf
    np.testing.assert_allclose([floor.dual_value, ceiling.dual_value], 1, atol=1e-6)


def test_a_coefficient_that_is_a_parameter_stays_in_its_row():
    x, mask = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.multiply(mask, x) <= 1, x <= 4])
    for mask.value, best in ([1, 0], 5), ([1, 2], 1.5):
        assert problem.solve(solver=JAXIPM()) == pytest.approx(best)
        assert problem.solver_stats.extra_stats.y_ub.shape == (2,)


def test_the_square_of_a_parameter_follows_it():
    x, r = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x - 1) + cp.square(r)))
    for r.value in 2.0, 3.0:
        problem.solve(solver=JAXIPM(), warm_start=False)
        assert problem.solution.opt_val == pytest.approx(r.value**2)


def test_a_matrix_that_becomes_a_cone_follows_its_parameter():
    x, Q = cp.Variable(2), cp.Parameter((2, 2), PSD=True)

    def rows(problem):
        return problem.get_problem_data(JAXIPM())[0]["A"].toarray()

    objective = cp.Minimize(cp.maximum(cp.quad_form(x, Q), 1))
    problem, Q.value = cp.Problem(objective), np.eye(2)
    first, Q.value = rows(problem), np.diag([1.0, 4.0])
    assert (rows(problem) != first).any()
    np.testing.assert_array_equal(rows(problem), rows(cp.Problem(objective)))


def test_only_a_solution_of_the_same_shape_is_a_start(monkeypatch):
    x, Q, starts, cache = cp.Variable(2), cp.Parameter((2, 2), PSD=True), [], {}
    monkeypatch.setattr(
        "jaxipm.cvxpy._solver.solve_finely",
        lambda _, start, **options: starts.append(start) or SimpleNamespace(success=True),
    )
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.quad_form(x, Q) <= 1, x <= 1])
    for Q.value in np.diag([1.0, 0.0]), np.eye(2), 2 * np.eye(2):
        data, _, _ = problem.get_problem_data(JAXIPM(), ignore_dpp=True)
        JAXIPM().solve_via_data(data, True, False, None, cache)
    assert [start is not None for start in starts] == [False, False, True]
