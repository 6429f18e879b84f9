"""A layer's canonical form is the user's model. Clarabel solves both, so little is compiled."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")

from cvxpy.transforms import indicator, suppfunc  # noqa: E402
from cvxpy.transforms.partial_optimize import partial_optimize  # noqa: E402

from jaxipm.cvxpy import JAXIPM, Layer  # noqa: E402
from jaxipm.cvxpy._affine import AffineMatrix  # noqa: E402

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*Explicitly invoking")  # CVXPY on NonPos.
IS_1_9 = cp.__version__.startswith("1.9.")

x, y, s = cp.Variable(2), cp.Variable(2), cp.Variable(nonneg=True)
a, w, Q = cp.Parameter(2), cp.Parameter(nonneg=True), cp.Parameter((2, 2), PSD=True)
PARAMETERS = [a, w, Q]
VALUES = [np.array([0.4, -1.5]), np.array(0.7), np.array([[2.0, 0.5], [0.5, 3.0]])]


def built(objective, constraints=(), parameters=PARAMETERS):
    """While the parameters hold other values than those of the call."""
    a.value, w.value, Q.value = np.ones(2), 5.0, np.eye(2)
    mention = cp.sum(a) + w + cp.sum(Q) <= 100
    model = cp.Problem(cp.Minimize(objective), [*constraints, mention])
    return Layer(model, parameters, [x])


def evaluated(field):
    if isinstance(field, AffineMatrix):
        M = field.matrix
        return sp.coo_array((evaluated(field.values), (M.rows, M.cols)), M.shape).toarray()
    dense = {k: M if isinstance(M, np.ndarray) else as_array(M) for k, M in field.terms.items()}
    return field.constant + sum(M @ VALUES[k].ravel() for k, M in dense.items())


def as_array(M):
    return sp.coo_array((M.values, (M.rows, M.cols)), M.shape).toarray()


def solved(layer):
    """The objective and `x`, by Clarabel on the canonical form."""
    canonical = layer._canonical
    f = {name: evaluated(field) for name, field in canonical.fields.items()}
    z = cp.Variable(len(f["c"]), bounds=[f["lb"], f["ub"]])
    rows = [f["A_eq"] @ z == f["b_eq"], f["A_ub"] @ z <= f["b_ub"]]
    if "A_cone" in f:
        slack, start = f["b_cone"] - f["A_cone"] @ z, 0
        for size in canonical.program.cone_dims.soc:
            rows.append(cp.SOC(slack[start], slack[start + 1 : start + size]))
            start += size
        if start < slack.size:
            rows.append(cp.ExpCone(*(slack[start + k :: 3] for k in range(3))))
    cost = f["c"] @ z + (cp.quad_form(z, f["P"], assume_PSD=True) / 2 if "P" in f else 0)
    value = cp.Problem(cp.Minimize(cost), rows).solve(cp.CLARABEL)
    return np.r_[value + evaluated(canonical.offset), z.value[canonical.variable_index(x) - 1]]


def near(v=x):
    return cp.sum_squares(v - a)


def least(objective, constraints):
    return partial_optimize(cp.Problem(cp.Minimize(objective), constraints), [y])


def in_box(lower, upper):
    return cp.Variable(2, bounds=[lower, upper])


def ball(order):
    return suppfunc(y, [cp.norm(y, order) <= 1])


# Each is a model, and the same in plainer words. A model is its objective and its constraints.
EQUIVALENTS = {
    "quad_form under an index array": lambda: (
        (cp.sum(cp.hstack([cp.quad_form(x, Q), x[0]])[[0, 0]]), [cp.sum(x) == 1]),
        (2 * cp.quad_form(x, Q), [cp.sum(x) == 1]),
    ),
    "quad_form in a partial_optimize": lambda: (
        (near() + least(cp.quad_form(y, Q), [y >= x]), []),
        (near() + cp.quad_form(y, Q), [y >= x]),
    ),
    "two partial_optimize of one constraint": lambda: (
        (near() + least(cp.sum(y), [row := y >= x]) + w * least(y[0], [row]), []),
        (near() + cp.sum(x) + w * x[0], []),
    ),
    "the square of a parameter": lambda: 2 * [(near() + cp.sum(cp.square(a + 1)) + w**2, [])],
    "other powers": lambda: ((near() + w**1 + w**3 + x[0] ** 0, []), (near() + w + w**3 + 1, [])),
    "a running sum of parameters": lambda: 2 * [(near() + cp.cumsum(a) @ x, [])],
    "a parameter times a repeated term": lambda: 2 * [(near() + a[0] * (s + s), [s >= x[0]])],
    "squares with weights": lambda: 2 * [(near() + cp.hstack([w, 2]) @ cp.square(x + 1), [])],
    "squares by row": lambda: (
        2 * [(cp.hstack([w, 2, 3]) @ cp.sum_squares(cp.vstack([x, x - 2, x + 1]), axis=1), [])]
    ),
    "huber with a parameter": lambda: 2 * [(near() + cp.sum(cp.huber(x - 3, w)), [])],
    "an indicator": lambda: (
        (cp.sum_squares(x) + indicator([x <= a, cp.NonPos(x[0] + w)]), []),
        (cp.sum_squares(x), [x <= a, x[0] <= -w]),
    ),
    "an approximated cone in an indicator": lambda: (
        (near() + indicator([cone := cp.RelEntrConeQuad(x[:1], x[1:], a[:1], 3, 3)]), []),
        (near(), [cone]),
    ),
    "support functions": lambda: (
        (cp.sum_squares(x) + ball(1)(x - a) + ball("inf")(x - a) + ball(2)(a), []),
        (cp.sum_squares(x) + cp.norm_inf(x - a) + cp.norm1(x - a) + cp.norm2(a), []),
    ),
    "two perspectives": lambda: (
        (near() + sum(cp.perspective(cp.sum_squares(x + k), s) for k in (0, 1)), [s == 2]),
        (near() + cp.sum_squares(x) / 2 + cp.sum_squares(x + 2) / 2, []),
    ),
    "a set of one number": lambda: (
        (near(), [cp.FiniteSet(x[0], [3, 3]), cp.FiniteSet(x[1], a[:1])]),
        (near(), [x[0] == 3, x[1] == a[0]]),
    ),
    "complex constants": lambda: (
        2 * [(near() + cp.abs(x[0] + 1j * x[1]), [(1 + 1j) * x[0] + 1j * x[1] == 1 + 3j])]
    ),
    "a sign and bounds": lambda: (
        (near(), [x == cp.Variable(2, nonneg=True, bounds=[w, 3])]),
        (near(), [x >= w, x <= 3]),
    ),
    "a sparse variable": lambda: (
        (near(), [x == cp.Variable((2, 2), sparsity=([0], [1]))[0]]),
        (near(), [x[0] == 0]),
    ),
    "a batch of symmetric variables": lambda: (
        (near(), [x == (S := cp.Variable((3, 2, 2), symmetric=True))[1, [0, 1], [1, 0]], S <= 9]),
        (near(), [x[0] == x[1]]),
    ),
    "empty slices": lambda: (
        (near() + cp.norm1(y[:0]), [in_box(1, 2)[:0] >= 3]),
        (near(), []),
    ),
}
NEW_IN_1_10 = {
    "a rotated cone": lambda: (
        (near(), [cp.RSOC(s, w + 1, x + 2), s <= 1]),
        (near(), [cp.sum_squares(x + 2) <= 2 * (w + 1)]),
    ),
    "rotated cones by row": lambda: (
        (
            near(),
            [cp.RSOC(t := cp.hstack([w, 2, 3]), np.ones(3), X := cp.vstack([x + 2, x, y]), 1)],
        ),
        (near(), [cp.sum_squares(X, axis=1) <= 2 * t]),
    ),
    "huber with a scale": lambda: (
        (near() + cp.sum(cp.huber(x - 3, w, t=s)), [s == 2]),
        (near() + 2 * cp.sum(cp.huber((x - 3) / 2, w)), []),
    ),
    "a Kronecker product with a parameter": lambda: (
        (near() + cp.sum_squares(cp.kron(Q, x[None] + 1)), []),
        (near() + cp.sum_squares(cp.kron(VALUES[2], x[None] + 1)), []),
    ),
}
EQUIVALENTS |= {} if IS_1_9 else NEW_IN_1_10


@pytest.mark.parametrize("name", EQUIVALENTS)
def test_the_canonical_form_is_the_model(name):
    model, (objective, constraints) = EQUIVALENTS[name]()
    found = solved(built(*model))
    a.value, w.value, Q.value = VALUES
    plain = cp.Problem(cp.Minimize(objective), constraints)
    plain.solve(cp.CLARABEL, ignore_dpp=True)
    assert_allclose(found, np.r_[plain.value, x.value], atol=2e-4)


REFUSED = {
    "a set": lambda: (near(), [cp.FiniteSet(x, [0, 1])], "FiniteSet"),
    "a set in an indicator": lambda: (indicator([cp.FiniteSet(x, [0, 1])]), [], "FiniteSet"),
    "an indicator that is not convex": lambda: (indicator([x**2 >= 1]), [], "DCP"),
    "integers": lambda: (near(), [x == cp.Variable(2, integer=True)], "integer"),
    "an eigenvalue": lambda: (cp.lambda_max(cp.diag(x)), [], "needs a semidefinite cone"),
    "a cone in an indicator": lambda: (indicator([cp.diag(x) >> 0]), [], "a semidefinite cone"),
    "a PSD variable": lambda: (cp.Variable((2, 2), PSD=True)[0, 0] + near(), [], "semidefinite"),
    "an exact power": lambda: (cp.power(x[0], 3, approx=False), [], "needs a power cone"),
    "an exact mean": lambda: (-cp.geo_mean(x, approx=False), [], "needs a power cone"),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", REFUSED)
def test_layer_and_solver_name_the_cause(name):
    objective, constraints, cause = REFUSED[name]()
    with pytest.raises(ValueError, match=cause):
        built(objective, constraints)
    with pytest.raises((cp.SolverError, cp.DCPError), match=cause):
        cp.Problem(cp.Minimize(objective), constraints).solve(solver=JAXIPM())


@pytest.mark.parametrize("axis", range(3))
def test_norms_along_each_axis(axis):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(2, 3, 4))
    norms = np.linalg.norm(numbers, axis=axis)
    weights = rng.uniform(size=norms.shape)
    cost = cp.sum(cp.multiply(weights, cp.norm(s * numbers, 2, axis=axis)))
    assert solved(built(cost + near(), [s == 1]))[0] == pytest.approx((weights * norms).sum())


def test_the_values_of_a_solved_model_are_ignored_and_kept():
    x.value = np.array([3.0, 4.0])
    layer = built(near() + cp.cvar(x + a, 0.4))
    assert x.value.tolist() == [3, 4] and a.value.tolist() == [1, 1]
    assert_allclose(solved(layer)[1:], VALUES[0] - np.array([5, 1]) / 12, atol=1e-5)
    x.value = None


def test_what_only_the_solver_refuses():
    for objective, cause in [
        (cp.perspective(cp.sum_squares(x), s), "perspective"),
        (ball(1)(x - 1) + ball("inf")(x - 1), "two support functions"),
        (x[0] + indicator([cp.NonPos(-x)]), "drops a NonPos"),
        (indicator([cp.SOC(np.ones(4), cp.Variable((2, 2, 2)), 1)]), "unless axis=0"),
    ]:
        with pytest.raises(cp.SolverError, match=cause):
            cp.Problem(cp.Minimize(objective)).solve(solver=JAXIPM())


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
def test_the_solver_refuses_what_cvxpy_1_9_misreads_and_solves_it_with_a_later_one():
    w.value, numbers = 2.0, np.arange(8.0).reshape(2, 2, 2)
    weights = np.array([[1.0, 2], [3, 4]])
    norms = cp.sum(cp.multiply(weights, cp.norm(s * numbers, 2, axis=1)))
    for objective, cause, least_value in [
        (norms, "unless axis=0", (weights * np.linalg.norm(numbers, axis=1)).sum()),
        (-x[0] + indicator([x <= w**2]), "DPP", -4),
    ]:
        model = cp.Problem(cp.Minimize(objective), [s == 1])
        if IS_1_9:
            with pytest.raises(cp.SolverError, match=cause):
                model.solve(solver=JAXIPM())
        else:
            assert model.solve(solver=JAXIPM(), ignore_dpp=True) == pytest.approx(least_value)


@pytest.mark.skipif(IS_1_9, reason="CVXPY 1.9 has no such back end")
def test_the_solver_finds_bounds_with_a_back_end_that_has_no_tensors():
    a.value = VALUES[0]
    model = cp.Problem(cp.Minimize(cp.sum(x)), [2 * x >= a])
    data, *_ = model.get_problem_data(solver=JAXIPM(), canon_backend="DIFFENGINE")
    assert_allclose(data["lower_bounds"], VALUES[0] / 2)


def test_a_bound_that_is_not_affine_in_the_parameters_is_refused():
    objective = cp.sum(in_box(w * a, None))
    with pytest.raises(ValueError, match="not affine in the parameters"):
        built(objective, [x == 0])
    with pytest.raises(cp.SolverError, match="not affine in the parameters"):
        cp.Problem(cp.Minimize(objective)).solve(solver=JAXIPM())


def test_a_parameter_that_would_be_frozen_is_refused():
    form = cp.quad_form(x, Q)
    for objective, constraints in [
        (cp.cumsum(cp.hstack([form, x[0]]))[1], []),
        (indicator([form <= 1]), []),
        (indicator([w * a @ x <= 1]), []),
        (least(w * a @ y, [y >= x]), []),
        (w * cp.sum(cp.huber(x, w)), []),
        (cp.perspective(near(), s), []),
        (x[0], [cp.constraints.PowCone3DApprox(x[0], x[1], s, w / 10)]),
    ]:
        with pytest.raises(ValueError, match="not DPP"):
            built(objective, constraints)


def test_a_parameter_that_only_a_support_function_holds_is_needed():
    model = cp.Problem(cp.Minimize(ball(1)(x - a)))
    with pytest.raises(ValueError, match="lacks"):
        Layer(model, [], [x])
    assert_allclose(solved(Layer(model, [a], [x])), [0, *VALUES[0]], atol=1e-6)


def test_a_barely_negative_eigenvalue_is_zero_and_nothing_else_changes():
    P = np.array([[1e-4, 0, 0], [0, 0, 5e-11], [0, 5e-11, 0]])
    layer = built(cp.quad_form(cp.hstack([x, s]), P) + x[0])
    found = evaluated(layer._canonical.fields["P"])[:3, :3]
    assert_allclose(found, [[2e-4, 0, 0], [0, 5e-11, 5e-11], [0, 5e-11, 5e-11]], 1e-12)


def test_a_layer_can_be_stored():
    layer = built(near(), [x >= w])
    assert_allclose(solved(pickle.loads(pickle.dumps(layer))), solved(layer))


def test_memory_grows_as_the_data():
    def peak(n):
        X, targets, weights = (
            cp.Variable((n, 2)),
            cp.Parameter((n, 2)),
            cp.Parameter(n, nonneg=True),
        )
        cost = cp.sum_squares(X - targets) + weights @ cp.sum_squares(X, axis=1) - cp.entr(X).sum()
        rows = [cp.norm(X, axis=1) <= weights, cp.diag(weights) @ X <= 1]
        model = cp.Problem(cp.Minimize(cost), rows)
        tracemalloc.start()
        try:
            Layer(model, [targets, weights], [X])
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(3000) < 12 * peak(300)
