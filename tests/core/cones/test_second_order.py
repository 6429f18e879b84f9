"""Conic problems, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import jaxipm
from jaxipm import LP, Conic, Sparse, Status, solve

SIZES = 3, 1, 4, 2
N = sum(SIZES)
POINTS = np.random.default_rng(0).normal(size=(40, N))
DISC = {"A_cone": [[0, 0], [-1, 0], [0, -1]], "b_cone": [5, 0, 0], "second_order": [3], "lb": None}


def nearest(v, sizes=SIZES, **options):
    n = sum(sizes)
    cones = {"A_cone": -sp.eye_array(n), "b_cone": np.zeros(n), "second_order": sizes}
    return solve(Conic(-v, P=np.ones(n), **cones, lb=None), **options)


def spectral(function, v, sizes=SIZES):
    """Apply `function` to the two eigenvalues `t ± ‖u‖` of each cone."""
    found = []
    for part in jnp.split(v, np.cumsum(sizes)[:-1]):
        t, u = part[0], part[1:]
        norm = jnp.sqrt(u @ u) if len(u) else 0.0
        high, low = function(t + norm), function(t - norm)
        found += [(high + low)[None] / 2, (high - low) / 2 * u / (norm if len(u) else 1)]
    return jnp.concatenate(found)


def projection(v, sizes=SIZES):
    return spectral(jax.nn.relu, v, sizes)


def assert_alike(transform, found, expected, points, atol):
    pair = (jax.jit(jax.vmap(transform(f)))(points) for f in (found, expected))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=0, atol=atol), *pair)


def with_jacobian(f):
    return lambda v: (f(v), jax.jacrev(f)(v))


@pytest.mark.optimized
def test_a_projection_and_its_jacobian_are_right_inside_on_the_boundary_and_at_the_tip():
    t, norm = POINTS[:, 0], np.linalg.norm(POINTS[:, 1:3], axis=1)
    assert (t > norm).any() and (t < -norm).any() and (abs(t) < norm).any()

    def found(v):
        solution = nearest(v)
        return solution.x, solution.y_cone

    assert_alike(
        with_jacobian, found, lambda v: (projection(v), v - projection(v)), POINTS, atol=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize("mu", [None, 0.01])
def test_second_derivatives(mu):
    def expected(v):
        return (
            projection(v)
            if mu is None
            else spectral(lambda a: (a + (a * a + 4 * mu) ** 0.5) / 2, v)
        )

    def second(f):
        return jax.hessian(lambda v: (f(v) ** 3).sum())

    assert_alike(second, lambda v: nearest(v, smoothing=mu).x, expected, POINTS, atol=1e-6)


@pytest.mark.slow
def test_derivatives_are_finite_where_they_do_not_exist_and_zero_without_a_solution():
    kinks = np.array([[0.0, 0, 0], [5, 3, 4], [-5, 3, 4], [np.nan, 0, 0]])
    x, jacobian = jax.jit(jax.vmap(with_jacobian(lambda v: nearest(v, (3,)).x)))(kinks)
    assert_allclose(x, [[0, 0, 0], [5, 3, 4], [0, 0, 0], [0, 0, 0]], atol=1e-4)
    assert abs(jacobian).max() <= 1 + 1e-6
    assert_array_equal(jacobian[-1], 0)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(3,) * 1000, (2000, 1, 2, 5)], ids=["many", "large"])
def test_many_cones_and_large_ones(sizes):
    v = np.random.default_rng(1).normal(size=sum(sizes))
    solution = jax.jit(lambda v: nearest(v, sizes))(v)
    expected = (
        projection(v, sizes)
        if len(sizes) < 5
        else jax.vmap(lambda v: projection(v, (3,)))(v.reshape(-1, 3))
    )
    assert solution.success
    assert_allclose(solution.x, expected.ravel(), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, atol",
    [
        ({"backend": "dense"}, 1e-9),
        ({"backend": "sparse"}, 1e-9),
        ({"batching": "whole"}, 1e-9),
        ({"precision": "float32"}, 1e-4),
        ({"smoothing": 0.1, "straight_through": True}, 1e-9),
        ({"method": jaxipm.methods.PredictorCorrector(correctors=2)}, 1e-9),
    ],
    ids=str,
)
def test_each_member_has_its_own_matrix(options, atol):
    roots = np.eye(3) + 0.3 * POINTS[:8, :9].reshape(-1, 3, 3)
    c = POINTS[8, :3]

    def farthest(root):
        A = Sparse(root.ravel(), np.arange(1, 4).repeat(3), np.tile(np.arange(3), 3), (4, 3))
        cones = {"A_cone": A, "b_cone": np.eye(4)[0], "second_order": [4]}
        return solve(Conic(c, **cones, lb=None, maximize=True), **options)

    solution = jax.jit(jax.vmap(farthest))(roots)
    x = np.linalg.solve(roots.mT @ roots, c[:, None])[..., 0]
    assert solution.success.all()
    assert_allclose(solution.x, x / np.sqrt(x @ c)[:, None], atol=atol, rtol=atol)
    assert_allclose(solution.y_cone[:, 0], solution.fun, rtol=10 * atol)


@pytest.mark.slow
def test_a_warm_start_saves_iterations_and_the_history_records_them():
    start = jax.jit(jax.vmap(nearest))(POINTS)
    moved = POINTS + 1e-3 * POINTS[::-1]
    warm = jax.jit(jax.vmap(lambda v, start: nearest(v, start=start, history=True)))(moved, start)
    assert_allclose(warm.x, jax.vmap(projection)(moved), atol=1e-9)
    assert warm.nit.mean() < 0.8 * start.nit.mean()
    assert_allclose(warm.history.fun[0, warm.nit[0]], warm.fun[0], atol=1e-6)


@pytest.mark.slow
def test_no_interior_or_no_attained_optimum_gives_a_true_status_or_none():
    """The rows say `x y >= r²` for nonnegative `x` and `y`."""

    def solved(c, r, most):
        cones = {"A_cone": [[-1, -1], [-1, 1], [0, 0]], "b_cone": jnp.array([0, 0, 2 * r])}
        return solve(Conic(c, **cones, second_order=[3], lb=None, ub=most))

    cases = [
        ([1, 0], 1, [np.inf, np.inf], Status.OPTIMAL, 0),  # The infimum is not attained.
        ([1, 2], 1, [1, 1], Status.OPTIMAL, 3),  # One point is feasible.
        ([1, 1], 0, [0, np.inf], Status.OPTIMAL, 0),  # A ray on the boundary is.
        ([1, 1], 1, [0.5, 1], Status.INFEASIBLE, np.inf),
        ([1, -1], 1, [np.inf, np.inf], Status.UNBOUNDED, -np.inf),
    ]
    *data, status, value = (np.array(column, float) for column in zip(*cases, strict=True))
    solution = jax.jit(jax.vmap(solved))(*data)
    decided = solution.status != Status.NUMERICAL_ERROR
    assert decided[2:].all()
    assert_array_equal(solution.status[decided], status[decided])
    assert_allclose(solution.fun[decided], value[decided], atol=1e-3)


@pytest.mark.slow
def test_a_conic_problem_and_its_solution_can_be_exported_and_pickled():
    disc = jax.tree.map(jnp.asarray, Conic([3.0, 4.0], **DISC, maximize=True))
    exported = jax.export.deserialize(jax.export.export(jax.jit(solve))(disc).serialize())
    solution = pickle.loads(pickle.dumps(exported.call(pickle.loads(pickle.dumps(disc)))))
    assert_allclose(solution.x, [3, 4])
    assert_allclose(solution.y_cone, [5, -3, -4])
    assert_array_equal(solution.certificate.y_cone, np.zeros(3))


def test_only_a_conic_solution_has_the_new_leaves():
    plain = jax.eval_shape(lambda: solve(LP([1.0, 1.0])))
    conic = jax.eval_shape(lambda: solve(Conic([1.0, 1.0], **DISC)))
    assert plain.y_cone is None and plain.certificate.y_cone is None
    assert len(jax.tree.structure(plain).children()) == 12
    assert conic.y_cone.shape == conic.certificate.y_cone.shape == (3,) and conic.y_ub.shape == (0,)
    blank = jax.tree.map(lambda _: None, conic)
    assert (
        jax.tree.structure(blank, lambda a: a is None).num_leaves == len(jax.tree.leaves(conic)) + 2
    )  # Two were None.


@pytest.mark.parametrize(
    "fields, options, error, message",
    [
        ({"second_order": [2]}, {}, ValueError, "A_cone has 3 rows, but the cones have 2"),
        ({"second_order": [3, 0]}, {}, ValueError, "must be at least 1"),
        ({"second_order": 3}, {}, TypeError, "second_order must list the sizes"),
        ({"second_order": [3.0]}, {}, TypeError, "must be an integer"),
        ({"exponential": -1}, {}, ValueError, "exponential must be at least 0"),
        ({"b_cone": [5, 0]}, {}, ValueError, "b_cone has shape"),
        ({"A_cone": None}, {}, ValueError, "A_cone is None"),
        ({"P": [1, -1]}, {}, ValueError, "not convex"),
        ({}, {"vertex": True}, ValueError, "vertex=True is for an LP or a QP"),
        ({}, {"method": jaxipm.methods.PathFollowing()}, ValueError, "takes no cones"),
    ],
)
def test_bad_input_is_refused(fields, options, error, message):
    with pytest.raises(error, match=message):
        solve(Conic([1.0, 1.0], **DISC | fields), **options)


def test_what_cannot_take_cones_says_so():
    for function in jaxipm.stepping.prepare, jaxipm.analytic_center:
        with pytest.raises(TypeError, match="got Conic"):
            function(Conic([1.0, 1.0], **DISC))


@pytest.mark.slow
def test_an_infinite_radius_is_invalid_data():
    solution = solve(Conic([1.0, 1.0], **DISC | {"b_cone": [np.inf, 0, 0]}))
    with pytest.raises(jaxipm.SolveError, match=r"INVALID_DATA: b_cone\[0\] is inf"):
        solution.raise_for_status()
