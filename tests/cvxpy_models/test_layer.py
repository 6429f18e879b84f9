"""The CVXPY layer, against CVXPY's own solves with Clarabel and finite differences of those."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

cp = pytest.importorskip("cvxpy")

import jaxipm  # noqa: E402
from jaxipm.cvxpy import Layer  # noqa: E402


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def lasso(rng):
    w, y, weight = cp.Variable(4), parameter(rng.normal(size=9)), parameter(2.0, nonneg=True)
    fit = cp.sum_squares(rng.normal(size=(9, 4)) @ w - y)
    return cp.Problem(cp.Minimize(fit + weight * cp.norm1(w)))


def l1_fit_with_a_matrix_parameter(rng):
    w, X, y = cp.Variable(2), parameter(rng.normal(size=(7, 2))), parameter(rng.normal(size=7))
    return cp.Problem(cp.Minimize(cp.norm1(X @ w - y) + 3), [w >= -5])


def transport(rng):
    flow, cost = cp.Variable((2, 3), nonneg=True), parameter(rng.uniform(1, 9, (2, 3)))
    supply, demand = parameter(rng.uniform(3.3, 4, 2)), parameter(rng.uniform(2, 2.2, 3))
    rows = [flow.sum(axis=1) <= supply, flow.sum(axis=0) == demand]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, flow))), rows)


def control(rng):
    x, u, first = cp.Variable((3, 5)), cp.Variable((2, 4)), parameter(rng.normal(0, 2, 3))
    F, B = parameter(0.5 * rng.normal(size=(3, 3))), rng.normal(size=(3, 2))
    rows = [x[:, 0] == first, x[:, 1:] == F @ x[:, :-1] + B @ u, cp.abs(u) <= 0.3]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), rows)


def portfolio(rng):
    L, w, mean = rng.normal(size=(4, 4)), cp.Variable(4), parameter(rng.normal(size=4))
    risk = parameter(L @ L.T + np.eye(4), PSD=True)
    return cp.Problem(cp.Maximize(mean @ w - cp.quad_form(w, risk)), [w.sum() == 1, w >= 0.1])


def scaled_and_repeated_bounds(rng):
    x, low, high = cp.Variable(4), parameter(rng.uniform(-2, 0, 4)), parameter(1.3)
    rows = [2 * x >= low, x >= -0.5, -x / 4 >= -high, parameter(0.7) * x[0] <= 1]
    return cp.Problem(cp.Maximize(parameter([1.0, -2.0, 3.0, -1.0]) @ x + 2 * high), rows)


def bounds_as_attributes(rng):
    x = cp.Variable(3, bounds=[parameter(rng.uniform(-1, 0, 3)), np.array([0.2, np.inf, 1])])
    return cp.Problem(cp.Minimize(cp.sum_squares(x - parameter([1.0, 2.0, -3.0]))))


def structured_matrices(rng):
    S, D = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True)
    fit = cp.sum_squares(S - parameter(rng.normal(size=(3, 3)))) + cp.sum_squares(D - S)
    return cp.Problem(cp.Minimize(fit), [cp.trace(D) == parameter(2.0), S[0, 1] >= 2])


def chebyshev_centre(rng):
    A, centre, radius = rng.normal(size=(12, 2)), cp.Variable(2), cp.Variable()
    room = A @ centre + radius * np.linalg.norm(A, axis=1) <= parameter(rng.uniform(1, 2, 12))
    return cp.Problem(cp.Maximize(radius), [room])


def hinge_classifier(rng):
    w, bias, signed = cp.Variable(3), cp.Variable(), parameter(rng.normal(0.3, 1, (8, 3)))
    margins = signed @ w + bias * np.resize([1, -1], 8)
    return cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - margins)) + cp.sum_squares(w)))


def huber_with_mixed_parameters(rng):
    x, a, b = cp.Variable(3), parameter(rng.normal(size=3)), parameter(rng.normal(0, 3, 3))
    target = rng.normal(size=(3, 3)) @ a - b
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(x - target)) + cp.sum_squares(x) + a @ x))


MODELS = [
    *(lasso, l1_fit_with_a_matrix_parameter, transport, control, portfolio),
    *(scaled_and_repeated_bounds, bounds_as_attributes, structured_matrices, chebyshev_centre),
    *(hinge_classifier, huber_with_mixed_parameters),
]


def built(model, **options):
    problem = model(np.random.default_rng(0))
    layer = Layer(problem, problem.parameters(), problem.variables(), **options)
    return problem, layer, [np.array(p.value, float) for p in problem.parameters()]


def flat(*arrays):
    return np.concatenate([np.ravel(a.toarray() if hasattr(a, "toarray") else a) for a in arrays])


def by_cvxpy(problem, values):
    """The objective, the variables and the duals."""
    for p, value in zip(problem.parameters(), values, strict=True):
        p.value = value
    problem.solve("CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    found = [v.value for v in problem.variables()] + [c.dual_value for c in problem.constraints]
    return flat(problem.value, *found)


@pytest.mark.parametrize(
    "model", [pytest.param(m, marks=[pytest.mark.slow] * (i > 2)) for i, m in enumerate(MODELS)]
)
def test_values_and_derivatives_are_cvxpys(model):
    problem, layer, values = built(model, tol=1e-10)
    rng = np.random.default_rng(1)
    steps = [rng.normal(size=v.shape) for v in values]
    steps = [
        d + d.T if p.is_psd() and p.ndim else d
        for p, d in zip(problem.parameters(), steps, strict=True)
    ]

    def everything(*values):
        found = layer.solve(*values)
        return found.objective, *found.variables, *found.duals

    found, change = jax.jit(lambda v, d: jax.jvp(everything, v, d))(values, steps)
    assert [a.shape for a in found[1:]] == [
        e.shape for e in (*problem.variables(), *problem.constraints)
    ]
    assert_allclose(flat(*found), by_cvxpy(problem, values), 1e-6, 1e-6)
    above, below = (
        by_cvxpy(problem, [v + h * d for v, d in zip(values, steps, strict=True)])
        for h in (1e-4, -1e-4)
    )
    assert_allclose(flat(*change), (above - below) / 2e-4, 1e-3, 1e-4)


def test_reverse_mode_of_a_batch_with_an_infeasible_member():
    problem, layer, (cost, supply, demand) = built(transport)
    demands = np.stack([demand, 9 * demand, 0.9 * demand])

    def total(cost, demands):
        found = layer.solve(cost, supply, demands)
        return jnp.sum(found.variables[0] * cost), found

    (by_cost, by_demands), found = jax.jit(jax.grad(total, (0, 1), has_aux=True))(cost, demands)
    assert found.status.tolist() == [0, 2, 0] and found.success.tolist() == [True, False, True]
    assert found.objective[1] == np.inf and not by_demands[1].any()
    references = [by_cvxpy(problem, [cost, supply, d]) for d in demands[::2]]
    assert_allclose(by_cost.ravel(), sum(r[1:7] for r in references), atol=1e-6)
    assert_allclose(by_demands[::2], [-r[-3:] for r in references], atol=1e-6)


def test_only_what_depends_on_a_parameter_is_traced_and_bounds_are_bounds(monkeypatch):
    x, c, seen = cp.Variable(3, nonneg=True), cp.Parameter(3), []
    layer = Layer(cp.Problem(cp.Minimize(c @ x), [x.sum() == 1, 2 * x <= 1.5]), [c], [x])
    monkeypatch.setattr(
        "jaxipm.cvxpy._layer.solve", lambda lp, **_: seen.append(lp) or jaxipm.solve(lp)
    )
    jax.eval_shape(layer, np.ones((5, 3)))
    (lp,) = seen
    assert isinstance(lp.c, jax.core.Tracer) and lp.A_ub.shape == (0, 3)
    assert isinstance(lp.A_eq.values, np.ndarray) and isinstance(lp.b_eq, np.ndarray)
    assert_array_equal([lp.lb, lp.ub], [[0] * 3, [0.75] * 3])


@pytest.mark.slow
def test_options_duals_as_variables_and_a_warning(float32):
    x, c, total = cp.Variable(2, nonneg=True), cp.Parameter(2), cp.Parameter()
    row = x.sum() == total
    model = cp.Problem(cp.Minimize(c @ x), [row])
    layer = Layer(model, [c, total], [x, row.dual_variables[0]], solver_args={"vertex": True})
    tied, price = layer([3, 3], 1)
    assert sorted(tied.tolist()) == [0, 1] and price == -3 and tied.dtype == np.float32
    assert_allclose(layer([3, 3], 1, vertex=False, smoothing=0.1)[0], 0.5, 1e-4)
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        assert not layer([3, 3], -1)[0].any()
    with pytest.warns(UserWarning, match="eps"):
        Layer(model, [c, total], [x], solver="SCS", solver_args={"eps": 1e-8})


@pytest.mark.slow
def test_export_with_any_batch_size_and_a_warm_start():
    _, layer, (cost, supply, demand) = built(transport)
    costs = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 2, 3"), np.float64)
    exported = jax.export.export(jax.jit(lambda costs: layer.solve(costs, supply, demand)))(costs)
    costs = np.stack([cost, cost[::-1]])
    cold = jax.export.deserialize(exported.serialize()).call(costs)
    warm = layer.solve(costs, supply, demand, start=cold.solution)
    assert_allclose(warm.variables[0], cold.variables[0], atol=1e-6)
    assert warm.success.all() and (warm.solution.nit < cold.solution.nit).all()


def test_a_parameter_with_the_wrong_sign_is_invalid_data():
    x, weight = cp.Variable(), cp.Parameter(nonneg=True, name="weight")
    model = cp.Problem(cp.Minimize(weight * cp.abs(x) + cp.square(x - 1)))
    layer = Layer(model, [weight], [x])
    with pytest.warns(RuntimeWarning, match="INVALID_DATA at 1: weight .* wrong sign"):
        assert_allclose(layer(np.array([1.0, -1.0]))[0], [0.5, 0], atol=1e-6)


def test_what_is_refused_and_why():
    x, a, b = cp.Variable(2), cp.Parameter(2, name="a"), cp.Parameter(name="b")
    for objective, rows, cause in [
        (b * (a @ x), [x >= 0], "not DPP"),
        (a @ x - cp.log_det(cp.diag(x)) + b, [], "semidefinite"),
        (a @ x, [cp.lambda_max(cp.diag(x)) <= b], "cone"),
        (a @ x, [cp.power(x, 3, approx=False) <= b], "power cone"),
        (a @ x - cp.abs(x[0]) + b, [], "DCP"),
        (a @ x, [x + b == cp.Variable(2, integer=True)], "integer"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Layer(cp.Problem(cp.Minimize(objective), rows), [a, b], [x])
    model = cp.Problem(cp.Minimize(a @ x), [x >= b])
    layer = Layer(model, [a, b], [x])
    for call, error, message in [
        (lambda: Layer(model, [a], [x]), ValueError, "lacks or repeats b"),
        (lambda: Layer(model, [a, b], [cp.Variable()]), ValueError, "problem's variables"),
        (lambda: Layer(model, [a, b], x), TypeError, "must be a list"),
        (lambda: Layer(model, [a, b], [x], smooth=1), TypeError, "smooth is not"),
        (lambda: layer(np.ones(2)), TypeError, r"each of \[a, b\]"),
        (lambda: layer(np.ones(2), None), TypeError, "b must hold real"),
        (lambda: layer(np.ones(3), 1.0), ValueError, r"a has shape \(2,\)"),
        (lambda: layer(np.ones((3, 2)), np.ones(4)), ValueError, "3 for a and 4 for b"),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("learned", [False, True], ids=["constant Q", "Q as a parameter"])
def test_a_tracking_cost(learned):
    x, r, Q = cp.Variable(2), cp.Parameter(2), np.array([[2.0, 1.0], [1.0, 2.0]])
    weight = cp.Parameter((2, 2), PSD=True) if learned else Q
    model = cp.Problem(cp.Minimize(cp.quad_form(x - r, weight)), [x >= 0])
    layer = Layer(model, [r, weight][: 1 + learned], [x])

    def solved(r):
        return layer.solve(*[r, Q][: 1 + learned])

    found, change = jax.jvp(solved, (np.array([1.0, -1.0]),), (np.array([0.0, 1.0]),))
    np.testing.assert_allclose(found.variables[0], [0.5, 0], atol=1e-9)
    np.testing.assert_allclose([found.objective, *found.duals[0]], [1.5, 0, 3], atol=1e-8)
    np.testing.assert_allclose(change.variables[0], [0.5, 0], atol=1e-9)


def test_a_sign_that_is_wrong_by_rounding_counts_as_zero():
    x, weight = cp.Variable(), cp.Parameter(nonneg=True)
    layer = Layer(cp.Problem(cp.Minimize((x - 1) ** 2 + weight * cp.abs(x))), [weight], [x])
    both = jax.jit(jax.value_and_grad(lambda weight: layer(weight)[0]))
    assert both(-1e-9)[0] == pytest.approx(1, abs=1e-6) and both(-1e-3) == (0, 0)
    slope = jax.jit(jax.grad(lambda weight: layer.solve(weight).objective))
    assert np.isfinite(both(-1e-9)[1]) and slope(-1e-9) >= 1 - 1e-6


def test_solver_by_position_and_a_warning_at_the_callers_line():
    x, c = cp.Variable(nonneg=True), cp.Parameter()
    with pytest.warns(match="solver_args") as built:
        layer = Layer(cp.Problem(cp.Minimize(c * x)), [c], [x], "SCS", solver_args={"eps": 1})
    with pytest.warns(match="solver_args") as called:
        jax.eval_shape(lambda: layer(1.0, solver_args={"eps": 1}))
    assert built[0].filename == called[0].filename == __file__


def test_infinite_and_huge_values(float32):
    x, cap, u = cp.Variable(2), cp.Parameter(2, nonneg=True), cp.Parameter(2)
    rows = [x <= cap, x <= u, x <= u + u[1], x <= 8e9]
    layer = Layer(cp.Problem(cp.Maximize(cp.sum(x)), rows), [cap, u], [x])
    inf, invalid = np.inf, jaxipm.Status.INVALID_DATA
    caps, us, expected, statuses = zip(
        ([5, inf], [inf, 1], [5, 1], 0),
        ([5, 6], [inf, inf], [5, 6], 0),
        ([inf, -5], [1, 1], [0, 0], invalid),
        ([1e30, -5], [1, 1], [0, 0], invalid),
        ([-inf, 5], [1, 1], [0, 0], invalid),
        ([5, 5], [np.nan, 1], [0, 0], invalid),
        ([5, 5], [1, -inf], [0, 0], invalid),
        strict=True,
    )
    found = layer.solve(np.array(caps), np.array(us))
    assert found.status.tolist() == list(statuses)
    assert_allclose(found.variables[0], expected, atol=1e-4)
    billions = np.tile([3 * 10**9, 5 * 10**9], (len(caps), 1))
    assert_allclose(layer(billions, (2 * billions).tolist())[0], billions, 1e-5)


def test_the_duals_of_repeated_empty_and_complex_constraints():
    x, y, a = cp.Variable(2), cp.Variable(2), cp.Parameter(2)
    cap = x <= a
    rows = [cap, cap, y[:0] >= 0, 1j * x[0] == x[1]]
    layer = Layer(cp.Problem(cp.Maximize(cp.sum(x)), rows), [a], [y])
    found = jax.eval_shape(layer.solve, np.ones(2))
    assert found.variables[0].shape == (2,) and found.solution.y_ub.shape == (0,)
    assert [dual.shape for dual in found.duals[:3]] == [(2,), (2,), (0,)] and found.duals[3] == ()
