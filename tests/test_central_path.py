"""The central path and the analytic centre, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm import LP, Status, analytic_center, central_path

close = functools.partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-7)
SIMPLEX = LP([0.0, 1.0, 0.0], A_eq=[[1.0, 1.0, 1.0]], b_eq=[1.0])


def test_the_worked_path_and_its_derivative():
    mus = np.array([1e3, 10, 1, 0.1, 1e-2, 1e-4, 1e-6])
    along = jax.jit(lambda mus: jax.jvp(lambda m: central_path(SIMPLEX, m).x, (mus,), (mus**0,)))
    x, dx = along(mus)
    root = np.sqrt(1 + 2 * mus + 9 * mus**2)
    x2, dx2 = (1 + 3 * mus - root) / 2, (3 - (1 + 9 * mus) / root) / 2
    close(x, np.c_[(1 - x2) / 2, x2, (1 - x2) / 2])
    close(dx, np.c_[-dx2 / 2, dx2, -dx2 / 2])
    close(along(0 * mus)[0][0], [1 / 2, 0, 1 / 2])


@pytest.mark.parametrize(
    "mus, message", [(1.0, "must be a vector"), ([1, -1], "nonnegative"), ([np.nan], "finite")]
)
def test_wrong_mus(mus, message):
    with pytest.raises(ValueError, match=f"mus .*{message}"):
        central_path(SIMPLEX, mus)


@functools.cache
def centres():
    """Of the sets `a x <= b, x >= 0`, with the derivatives by `b`."""
    cases = {
        "triangle": ([1, 2], 3),
        "tiny": ([1, 2], 3e-8),
        "huge": ([1, 2], 3e8),
        "point": ([1, 1], 0),
        "empty": ([1, 1], -1),
        "wedge": ([1, -1], 1),
        "strip": ([1, 0], 1),
    }

    def centre(a, b):
        def x(b):
            solution = analytic_center(LP([5.0, 1.0], A_ub=a[None], b_ub=b[None], offset=2.0))
            return solution.x, solution

        return jax.jacfwd(x, has_aux=True)(b)

    a, b = (jnp.array(part, float) for part in zip(*cases.values(), strict=True))
    result = jax.device_get(jax.jit(jax.vmap(centre))(a, b))
    return {name: jax.tree.map(lambda r, i=i: r[i], result) for i, name in enumerate(cases)}


@pytest.mark.parametrize("name, size", [("triangle", 1), ("tiny", 1e-8), ("huge", 1e8)])
def test_the_centre_of_a_triangle_is_its_centroid_at_any_scale(name, size):
    by_b, centre = centres()[name]
    assert centre.status == Status.OPTIMAL
    close(centre.x / size, [1, 1 / 2])
    close(centre.fun, 5.5 * size + 2)
    close(np.r_[centre.y_ub, centre.z_lb] * size, [-1, 1, 2])
    close(by_b, [1 / 3, 1 / 6])


def test_sets_without_a_proper_centre():
    status = {name: centre.status for name, (_, centre) in centres().items()}
    assert status["point"] == Status.OPTIMAL and status["empty"] == Status.INFEASIBLE
    assert status["wedge"] == status["strip"] == Status.NUMERICAL_ERROR
    close(centres()["point"][1].x, 0)
