"""Derivatives by every field, against finite differences, HiGHS's marginals and linear algebra.

Most problems here have one shape and are solved eagerly, so that they share a compilation.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_trees_close, highs
from problems import infeasible, regular, stacked, unbounded

import jaxipm

FIELDS = "c", "A_ub", "b_ub", "A_eq", "b_eq", "lb", "ub", "offset"
TOL = 1e-12  # Finite differences divide the solver's error by their step.
MU = 0.3


def outputs(problem, maximize=False, **options):
    """The differentiable results. `problem` holds the fields of an `LP`, and maybe a smoothing."""
    lp = jaxipm.LP(**{name: problem[name] for name in FIELDS}, maximize=maximize)
    s = jaxipm.solve(lp, tol=TOL, smoothing=problem.get("smoothing"), **options)
    return {name: getattr(s, name) for name in ("x", "y_ub", "y_eq", "z_lb", "z_ub", "fun")}


def change(p, **directions):
    return jax.jvp(lambda q: outputs(p | q), ({k: p[k] for k in directions},), (directions,))[1]


def instance(seed, maximize=False):
    p = regular(np.random.default_rng(seed))
    return p | {"c": -p["c"]} if maximize else p


def sparse_instance():
    p = regular(np.random.default_rng(0), density=0.6)
    return p | {name: jaxipm.Sparse.from_matrix(p[name]) for name in ("A_ub", "A_eq")}


def check_by(fields, p, order, **options):
    """`check_grads` uses its arguments as directions too, so they are finite shifts of the data."""
    rng = np.random.default_rng(1)
    given = {name: p[name] for name in fields}
    at = jax.tree.map(lambda a: 0.1 * rng.normal(size=np.shape(a)), given)

    def shifted(shift):
        q = p | jax.tree.map(lambda a, shift, at: a + (shift - at), given, shift, at)
        return outputs(q, **options)

    check_grads(shifted, (at,), order, ("fwd", "rev"), eps=1e-5)


@pytest.mark.parametrize("field", FIELDS)
def test_vertex_by_one_field(field):
    check_by([field], instance(0), 1)


@pytest.mark.parametrize("field", [*FIELDS, "smoothing"])
@pytest.mark.slow
def test_smoothed_by_one_field(field):
    check_by([field], instance(0) | {"smoothing": MU}, 1)


@pytest.mark.parametrize("density", [1.0, 0.6])
@pytest.mark.optimized
def test_smoothed_on_many_problems(density):
    for seed in range(15):
        p, rng = regular(np.random.default_rng(seed), density=density), np.random.default_rng(seed)
        p["smoothing"] = MU
        d = {name: rng.normal(size=np.shape(a)) for name, a in p.items()}
        ends = [outputs({name: p[name] + t * d[name] for name in p}) for t in (1e-6, -1e-6)]
        slopes = jax.tree.map(lambda a, b: (a - b) / 2e-6, *ends)
        assert_trees_close(change(p, **d), slopes, 1e-5)


CASES = {
    "dense": lambda: (instance(1), {}),
    "maximize": lambda: (instance(2, maximize=True), {"maximize": True}),
    "sparse": lambda: (sparse_instance(), {"backend": "sparse"}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.optimized
def test_vertex_by_all_fields(case):
    p, options = CASES[case]()
    check_by(FIELDS, p, 1, **options)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_smoothed_by_all_fields_to_second_order(case):
    p, options = CASES[case]()
    check_by([*FIELDS, "smoothing"], p | {"smoothing": MU}, 2, **options)


def value_gradient(p, maximize=False):
    return jax.grad(lambda p: outputs(p, maximize)["fun"])(p)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_value_gradient_is_the_marginals_and_the_slope_of_highs(seed, maximize):
    p, rng, step = instance(seed, maximize), np.random.default_rng(seed), 1e-5
    gradient, r = value_gradient(p, maximize), highs(p | {"maximize": maximize})
    marginals = dict(c=r.x, b_ub=r.y_ub, b_eq=r.y_eq, lb=r.z_lb, ub=r.z_ub, offset=1.0)
    for name, expected in marginals.items():
        assert_allclose(gradient[name], expected, atol=1e-7, err_msg=name)
    for name in FIELDS:
        d = rng.normal(size=p[name].shape)
        ends = [highs(p | {name: p[name] + t * d, "maximize": maximize}) for t in (step, -step)]
        slope = (ends[0].fun - ends[1].fun) / (2 * step)
        assert_allclose(np.sum(gradient[name] * d), slope, 1e-5, 1e-6, err_msg=name)


def test_value_gradient_by_a_scalar_bound_sums_the_marginals():
    p = instance(0) | {"lb": -1.5, "ub": 1.0}
    gradient, r = value_gradient(p), highs(p)
    assert r.z_lb.sum() > 0 > r.z_ub.sum()
    assert_allclose([gradient["lb"], gradient["ub"]], [r.z_lb.sum(), r.z_ub.sum()], atol=1e-7)


def test_value_gradient_needs_no_linear_solve():
    def traced(name):
        return jax.jit(jax.grad(lambda p: outputs(p)[name].sum())).lower(instance(0)).as_text()

    loops = {name: traced(name).count("stablehlo.while") for name in ("fun", "x")}
    forward = jax.jit(lambda p: outputs(p)["x"]).lower(instance(0)).as_text()
    assert loops["fun"] == forward.count("stablehlo.while") < loops["x"]


# Failed members


def spoiled():
    """Good members, with an infeasible, an unbounded and three invalid ones among them."""
    ps = [instance(seed) for seed in range(8)]
    ps[1], ps[3] = infeasible(ps[1]), unbounded(ps[3])
    ps[4]["c"][0], ps[5]["A_ub"][0, 0], ps[6]["b_eq"][0] = np.nan, np.nan, np.inf
    return ps, np.array([0, 2, 0, 3, 5, 5, 5, 0])


@pytest.mark.parametrize("smoothing", [None, MU])
def test_failed_members_have_zero_derivatives_and_harm_nobody(smoothing):
    ps, statuses = spoiled()
    good, shift = statuses == 0, jax.tree.map(np.zeros_like, ps[0])

    def score(shared, p):
        s = jaxipm.solve(
            jaxipm.LP(**jax.tree.map(jnp.add, p, shared)), tol=TOL, smoothing=smoothing
        )
        point = jnp.concatenate([s.x, s.y_ub, s.y_eq, s.z_lb, s.z_ub])
        return s.fun + jnp.sin(point).sum(), s.status

    def total(shared, batch):
        scores, status = jax.vmap(score, (None, 0))(shared, batch)
        return scores.sum(), (scores, status)

    (shared, own), (scores, status) = jax.grad(total, (0, 1), has_aux=True)(shift, stacked(ps))
    _, forward, _ = jax.jvp(
        lambda shared: jax.vmap(score, (None, 0))(shared, stacked(ps)),
        (shift,),
        (jax.tree.map(np.ones_like, shift),),
        has_aux=True,
    )
    assert_array_equal(status, statuses)
    assert_array_equal(forward[~good], 0)
    alone = [jax.value_and_grad(score, has_aux=True)(shift, ps[i]) for i in np.flatnonzero(good)]
    assert_allclose(scores[good], [value for (value, _), _ in alone], 1e-8)
    for name in FIELDS:
        expected = np.array([gradient[name] for _, gradient in alone])
        assert_array_equal(own[name][~good], 0, err_msg=name)
        assert_allclose(own[name][good], expected, 1e-6, 1e-7, err_msg=name)
        assert_allclose(shared[name], expected.sum(0), 1e-6, 1e-7, err_msg=name)


def test_failed_members_have_zero_second_derivatives():
    ps, statuses = spoiled()
    ones = jax.tree.map(np.ones_like, ps[0])

    @jax.grad
    def gradient(p):
        return sum(jnp.sin(a).sum() for a in outputs(p | {"smoothing": MU}).values())

    for i in np.flatnonzero(statuses):
        for name, curvature in jax.jvp(gradient, (ps[i],), (ones,))[1].items():
            assert_array_equal(curvature, 0, err_msg=f"{name} of member {i}")


# Transformations. The simplex's central path has its derivatives in closed form.

COSTS = np.random.default_rng(0).normal(size=(5, 3))


def on_simplex(c):
    return jaxipm.solve(jaxipm.LP(c, A_eq=np.ones((1, 3)), b_eq=[1.0]), tol=TOL, smoothing=MU).x


def by_newton(c):
    """`x = μ / (c - y)` with `sum(x) = 1`, from unrolled Newton steps that JAX differentiates."""

    def step(y, _):
        x = MU / (c - y)
        return y - MU * (x.sum() - 1) / (x @ x), None

    return MU / (c - jax.lax.scan(step, c.min() - MU, length=30)[0])


def squared(f):
    return lambda c: (f(c) ** 2).sum()


def descent(f):
    """Differentiate through a loop of gradient steps."""

    def end(c):
        return jax.lax.scan(
            lambda c, _: (c - jax.grad(squared(jax.checkpoint(f)))(c), None), c, length=3
        )[0]

    return jax.grad(squared(end))


TRANSFORMATIONS = {
    "jacfwd_jacrev_jit_vmap": lambda f: jax.jacfwd(jax.jacrev(jax.jit(jax.vmap(f)))),
    "vmap_hessian": lambda f: jax.vmap(jax.hessian(squared(f))),
    "vmap_grad_scan_grad": lambda f: jax.vmap(descent(f)),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
@pytest.mark.slow
def test_transformations_compose(name):
    ours, reference = (jax.jit(TRANSFORMATIONS[name](f))(COSTS) for f in (on_simplex, by_newton))
    assert_allclose(ours, reference, 1e-6, 1e-8)


def test_value_hessian_at_a_vertex_is_the_inverse_basis():
    """`∂²fun / ∂c ∂b = ∂x / ∂b`, in both orders."""
    p = instance(0)
    r, b = highs(p), p["b_eq"]
    binding = [p["A_ub"][r.y_ub != 0], np.eye(6)[(r.z_lb != 0) | (r.z_ub != 0)]]
    expected = np.linalg.inv(np.vstack([p["A_eq"], *binding]))[:, : len(b)]
    H = jax.hessian(lambda c, b: outputs(p | {"c": c, "b_eq": b})["fun"], (0, 1))(p["c"], b)
    assert_allclose(H[0][1], expected, atol=1e-7)
    assert_allclose(H[1][0], expected.T, atol=1e-7)
    assert_allclose(H[0][0], 0, atol=1e-7)


# Degenerate vertices


@pytest.mark.parametrize("seed", range(5))
def test_a_redundant_row_leaves_consistent_changes_exact(seed):
    p = instance(seed)
    p["A_ub"][0], p["b_ub"][0] = p["A_eq"].sum(0), p["b_eq"].sum()
    d = np.array([0.3, -0.7])
    directions, step = {"b_eq": d, "b_ub": np.r_[d.sum(), 0, 0, 0]}, 1e-4
    ends = [highs(p | {k: p[k] + t * d for k, d in directions.items()}) for t in (step, -step)]
    slope = (ends[0].x - ends[1].x) / (2 * step)
    assert_allclose(change(p, **directions)["x"], slope, atol=1e-6)


def padded(c, A_ub, b_ub):
    """A problem in two free variables, with fixed ones and idle rows to fill the common shape."""
    p = jax.tree.map(np.zeros_like, instance(0))
    p["c"][:2], p["A_ub"][: len(b_ub), :2], p["lb"][:2], p["ub"][:2] = c, A_ub, -np.inf, np.inf
    return p | {"b_ub": np.r_[b_ub, np.full(4 - len(b_ub), np.inf)]}


def test_too_many_active_rows_give_the_least_squares_change():
    A = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    p, d = padded([-1, -1], A, [1, 1, 2]), np.array([1.0, 0.0, 0.0])
    dx = change(p, b_ub=np.r_[d, 0])["x"]
    assert_allclose(dx[:2], np.linalg.lstsq(A, d)[0], atol=1e-4)  # Damping costs digits.


def test_an_optimal_face_gives_the_shortest_change():
    p = padded([-1, -1], [[1, 1], [-1, 0], [0, -1]], [1, 0, 0])
    assert_allclose(change(p, b_ub=np.array([1.0, 0, 0, 0]))["x"][:2], [0.5, 0.5], atol=1e-6)
    assert_allclose(change(p, c=np.eye(6)[0])["x"], 0, atol=1e-6)


def test_degenerate_derivatives_are_of_the_size_of_the_data():
    """Small integers, so that ties, dependent rows and overdetermined vertices abound."""
    rng, solved = np.random.default_rng(0), 0
    for _ in range(60):
        p = jax.tree.map(lambda a: rng.integers(-1, 2, np.shape(a)).astype(float), instance(0))
        x = rng.integers(0, 2, 6)
        p |= dict(b_ub=p["A_ub"] @ x, b_eq=p["A_eq"] @ x, lb=np.zeros(6), ub=np.ones(6))
        tangents = change(p, **jax.tree.map(lambda a: rng.uniform(-1, 1, np.shape(a)), p))
        largest = np.max([np.abs(t).max() for t in tangents.values()])
        assert largest < 1e3
        solved += largest > 0
    assert solved == 60
