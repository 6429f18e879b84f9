"""Points, duals and derivatives must not depend on the units in which a problem is stated.

The random problems have a planted solution with entries near 1. Each is solved in many units under
one `vmap`, also after each symmetry of each cone. Every answer is converted back, and compared with
Newton's method in NumPy.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from jaxipm import LP, QP, Conic, solve

N, SEEDS = 6, range(3)
HAS_LB, HAS_UB = np.array([1, 1, 1, 1, 0, 0], bool), np.array([0, 1, 1, 0, 1, 0], bool)
TOLERANCES = {"float64": (1e-6, 1e-4), "float32": (1e-4, 1e-2)}  # For values, and for derivatives.
BOOSTS = {"float64": (1e-3, 1e3), "float32": (0.3, 3)}
FLOAT32_OPTIONS = pytest.mark.parametrize(
    "options, rtol", [({}, 1e-6), ({"precision": "float32"}, 5e-4)], ids=["default", "float32"]
)


def point(qp, **options):
    solution = solve(qp, **options)
    return solution.x, solution


def test_a_tiny_solution_far_from_its_bounds_has_a_derivative():
    def layer(c):
        return point(QP(1e5 * np.eye(2), c, A_eq=[[1, -1]], b_eq=[0], ub=10))

    by_c, solution = jax.jacrev(layer, has_aux=True)(-jnp.ones(2))
    assert solution.success
    assert_allclose(solution.x, [1e-5, 1e-5], 1e-8)
    assert_allclose(by_c, np.full((2, 2), -5e-6), 1e-8)


def test_a_steep_row_leaves_a_variable_at_its_bound():
    solution = solve(QP(np.eye(2), [0, 0], A_eq=[[1e4, -1]], b_eq=[1]))
    assert solution.success
    assert_allclose(solution.x, [1e-4, 0], rtol=0, atol=1e-12)


def test_a_costly_slack_takes_all_of_a_change():
    def layer(b):
        rows = {"A_ub": [[-1, -1], [1, 0], [-1, 0]], "b_ub": jnp.array([-b, 1, 1])}
        return point(QP(np.diag([1, 1e8]), [0, 0], **rows, lb=None))

    by_b, solution = jax.jacfwd(layer, has_aux=True)(2.0)
    assert solution.success
    assert_allclose(solution.x, [1, 1], 1e-8)
    assert_allclose(by_b, [0, 1], rtol=0, atol=1e-8)


@FLOAT32_OPTIONS
def test_a_small_curvature_has_a_large_derivative(options, rtol, float32):
    def layer(c):
        return point(QP([1, 1e-5], c, lb=None), **options)

    by_c, solution = jax.jacrev(layer, has_aux=True)(-jnp.ones(2))
    assert solution.success and by_c.dtype == np.float32
    assert_allclose(solution.x, [1, 1e5], rtol)
    assert_allclose(by_c, np.diag([-1, -1e5]), rtol, atol=1e-6)


@FLOAT32_OPTIONS
def test_two_correlated_variables_are_solved(options, rtol, float32):
    P = np.float32([[1, 0.99], [0.99, 1]])
    solution = solve(QP(P, [-1, 0], lb=None), **options)
    assert solution.success and solution.x.dtype == np.float32
    assert_allclose(solution.x, np.linalg.solve(P.astype(float), [1, 0]), rtol)


class Kind(NamedTuple):
    """A sort of problem. `active` numbers the rows, then the finite lower and upper bounds.

    Each of the `cones` has a size, and a place where its slack lies. `exponential` has the places.
    """

    m_ub: int
    m_eq: int
    active: tuple[int, ...]
    quadratic: bool = False
    smoothing: float = 0.0
    vertex: bool = False
    cones: tuple[tuple[int, str], ...] = ()
    exponential: tuple[str, ...] = ()

    @property
    def sizes(self):
        return [size for size, _ in self.cones] + [3] * len(self.exponential)


CONES = (3, "boundary"), (2, "tip"), (4, "inside"), (1, "inside")

KINDS = {
    "qp": Kind(4, 1, (0, 4, 9), quadratic=True),
    "box": Kind(0, 0, (0, 5), quadratic=True),
    "smoothed": Kind(4, 1, (0, 2, 4, 7, 9), smoothing=0.03),
    "vertex": Kind(4, 1, (0, 2, 4, 7, 9), vertex=True),
    "cones": Kind(2, 1, (4,), quadratic=True, cones=CONES),
    "linear in cones": Kind(2, 1, (0,), cones=((4, "boundary"), (3, "boundary"), (3, "inside"))),
    "smoothed cones": Kind(2, 1, (4,), smoothing=0.03, cones=CONES),
    "both cones": Kind(2, 1, (), True, cones=CONES[:1], exponential=("boundary", "tip", "inside")),
    "exponential": Kind(2, 1, (0,), exponential=("boundary", "boundary", "inside")),
    "smoothed exponential": Kind(2, 1, (4,), smoothing=0.03, exponential=("boundary", "inside")),
}


def inequalities(A_ub):
    return np.concatenate([A_ub, -np.eye(N)[HAS_LB], np.eye(N)[HAS_UB]])


def pair_in_cone(size, place, mu, rng):
    """A slack and its multiplier, whose Jordan product is `(mu, 0)`."""
    u, (a, b) = rng.normal(size=size - 1), rng.uniform(0.5, 2, 2)
    if size == 1:
        return np.array([a]), np.array([mu / a])
    frame = np.c_[np.ones(2), np.outer([1, -1], u / np.linalg.norm(u))] / 2
    small = np.array({"inside": (0, 0), "boundary": (0, 1), "tip": (1, 1)}[place], bool)
    large = np.array([a, b])
    return np.where(small, mu / large, large) @ frame, np.where(small, large, mu / large) @ frame


def pair_in_exponential(place, mu, rng):
    """A slack and its multiplier, which is `-mu` times the barrier's gradient."""
    v, w, large = rng.uniform(0.5, 2, 3)
    depth, price = (large, mu / large) if place == "inside" else (mu / large, large)
    s = np.array([v * np.log(w / v) - depth, v, w])
    z = np.array([-price, price * (np.log(w / v) - 1) + mu / v, (price * v + mu) / w])
    return (0 * s, z + [0, 1, 0]) if place == "tip" else (s, z)


def exponential_conditions(place, s, z, mu):
    if place == "tip":
        return s
    (u, v, w), log = s, np.log(s[2] / s[1])
    return np.array([z[0] * (u - v * log), v * (z[1] + z[0] * (log - 1)), w * z[2] + v * z[0]]) - mu


def complementarity(kind, s, w, mu):
    """The cones' conditions."""
    pairs = [*zip(*(np.split(v, np.cumsum(kind.sizes))[:-1] for v in (s, w)), strict=True)]
    first, last = pairs[: len(kind.cones)], pairs[len(kind.cones) :]
    found = [np.r_[s @ w - mu, s[0] * w[1:] + w[0] * s[1:]] for s, w in first]
    for place, pair in zip(kind.exponential, last, strict=True):
        found.append(exponential_conditions(place, *pair, mu))
    return np.concatenate([s[:0], *found])


def slopes(function, at):
    """The Jacobian at the real part, which is good enough for Newton's method."""
    columns = [function(at.real + 1e-30j * e).imag / 1e-30 for e in np.eye(len(at))]
    return np.reshape(columns, (len(at), len(at))).T


def planted(kind, rng):
    """A problem, and its solution with `P x + c + A_eq' y + G' z + A_cone' w = 0`."""
    A_ub, A_eq = rng.normal(size=(kind.m_ub, N)), rng.normal(size=(kind.m_eq, N))
    G, x, y = inequalities(A_ub), rng.normal(size=N), rng.normal(size=kind.m_eq)
    active, large = np.isin(np.arange(len(G)), kind.active), rng.uniform(0.5, 2, len(G))
    small = kind.smoothing / large
    slack, z = np.where(active, small, large), np.where(active, large, small)
    b_ub, minus_lb, upper = np.split(G @ x + slack, np.cumsum([kind.m_ub, HAS_LB.sum()]))
    lb, ub = np.full(N, -np.inf), np.full(N, np.inf)
    lb[HAS_LB], ub[HAS_UB] = -minus_lb, upper
    p = {"c": -A_eq.T @ y - G.T @ z, "lb": lb, "ub": ub}
    if kind.m_ub:
        p |= {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": A_eq @ x}
    if kind.quadratic:
        root = rng.normal(size=(N, 2 * N))
        p["P"] = root @ root.T / (2 * N)
        p["c"] -= p["P"] @ x
    if kind.smoothing:
        p["smoothing"] = np.array(kind.smoothing)
    w = np.zeros(0)
    if kind.sizes:
        pairs = [pair_in_cone(*cone, kind.smoothing, rng) for cone in kind.cones]
        pairs += [pair_in_exponential(place, kind.smoothing, rng) for place in kind.exponential]
        s, w = map(np.concatenate, zip(*pairs, strict=True))
        A = rng.normal(size=(len(s), N))
        p |= {"A_cone": A, "b_cone": A @ x + s, "c": p["c"] - A.T @ w}
    return p, (x, y, z, w)


def by_newton(kind, p, start):
    """The results for data, maybe complex, whose solution is very near `start`."""
    no_rows = {"A_ub": np.zeros((0, N)), "b_ub": [], "A_eq": np.zeros((0, N)), "b_eq": []}
    no_rows |= {"A_cone": np.zeros((0, N)), "b_cone": np.zeros(0)}
    p = {"P": np.zeros((N, N)), "smoothing": 0} | no_rows | p
    P, E, G = (p["P"] + p["P"].T) / 2, p["A_eq"], inequalities(p["A_ub"])
    h = np.concatenate([p["b_ub"], -p["lb"][HAS_LB], p["ub"][HAS_UB]])
    (x, y, z, w), A, mu = start, p["A_cone"], p["smoothing"]
    s = p["b_cone"] - A @ x
    by_s = slopes(lambda s: complementarity(kind, s, w, 0), s)
    by_w = slopes(lambda w: complementarity(kind, s.real, w, 0), w)
    for _ in range(3):
        slack, conic = h - G @ x, complementarity(kind, p["b_cone"] - A @ x, w, mu)
        stationarity = P @ x + p["c"] + E.T @ y + G.T @ z + A.T @ w
        residual = np.concatenate([stationarity, E @ x - p["b_eq"], slack * z - mu, conic])
        by_x = np.concatenate([E, -z[:, None] * G, -by_s @ A])
        by_duals = block_diag(np.zeros((len(y), len(y))), np.diag(slack), by_w)
        step = np.linalg.solve(np.block([[P, E.T, G.T, A.T], [by_x, by_duals]]), residual)
        ends = np.cumsum([N, len(y), len(z)])
        x, y, z, w = np.split(np.concatenate([x, y, z, w]) - step, ends)
    rows, lower, upper = np.split(z, np.cumsum([len(p["b_ub"]), HAS_LB.sum()]))
    bounds = {"z_lb": lower @ np.eye(N)[HAS_LB], "z_ub": -upper @ np.eye(N)[HAS_UB]}
    bounds |= {"y_cone": -w} if kind.sizes else {}
    return {"x": x, "fun": x @ P @ x / 2 + p["c"] @ x, "y_ub": -rows, "y_eq": -y} | bounds


def reference(kind, p, start):
    """The results, and the derivatives of each by each field, from complex steps."""
    values = by_newton(kind, p, start)
    jacobian = {
        name: {field: np.zeros(np.shape(value) + p[field].shape) for field in p}
        for name, value in values.items()
    }
    for field, data in p.items():
        for index in np.ndindex(data.shape):
            moved = data.astype(complex)
            moved[index] += 1e-30j
            for name, value in by_newton(kind, p | {field: moved}, start).items():
                jacobian[name][field][(..., *index)] = value.imag / 1e-30
    return values, jacobian


def factors(kind, units):
    """What each field and result is multiplied by. `units` has variables, rows, `fun` and cones."""
    x, ub, eq, (fun, *cones) = np.split(units, np.cumsum([N, kind.m_ub, kind.m_eq]))
    cone = np.repeat(cones, np.array(kind.sizes, int))
    return {
        "P": fun / np.outer(x, x),
        "c": fun / x,
        "A_ub": ub[:, None] / x,
        "b_ub": ub,
        "A_eq": eq[:, None] / x,
        "b_eq": eq,
        "A_cone": cone[:, None] / x,
        "b_cone": cone,
        "lb": x,
        "ub": x,
        "smoothing": fun,
        "x": x,
        "fun": fun,
        "y_ub": fun / ub,
        "y_eq": fun / eq,
        "y_cone": fun / cone,
        "z_lb": fun / x,
        "z_ub": fun / x,
    }


def changes(kind, rng):
    """Sets of units, each with the name of its group."""
    count = N + kind.m_ub + kind.m_eq + 1 + len(kind.sizes)
    yield "none", np.ones(count)
    for changed in np.eye(count, dtype=bool):
        for factor in 1e-6, 1e6, 10 ** rng.uniform(-6, 6):
            yield "one", np.where(changed, factor, 1)
    for _ in range(10):
        yield "all", 10 ** rng.uniform(-6, 6, count)


def symmetries(kind, dtype, rng):
    """Matrices that take the cones onto themselves. Each moves one cone, by one symmetry.

    A boost mixes rows, so that the rounding of the data grows with the square of its factor.
    """

    def of_second_order(size):
        for row, factor in itertools.product(range(1, size), BOOSTS[dtype]):
            factor = factor if row == 1 else factor**0.5  # Only the first is known to cancel.
            boost, pair = np.eye(size), np.ix_([0, row], [0, row])
            boost[pair] = (factor * np.ones((2, 2)) + np.array([[1, -1], [-1, 1]]) / factor) / 2
            yield boost
        if size > 1:
            yield block_diag(1, np.linalg.qr(rng.normal(size=(size - 1, size - 1)))[0])
            yield block_diag(1, -np.eye(size - 1)[::-1])

    shears = [np.array([[1, np.log(f), 0], [0, 1, 0], [0, 0, f]]) for f in (1e-6, 1e-2, 1e3, 1e9)]
    moves = [[*of_second_order(size)] for size, _ in kind.cones] + [shears] * len(kind.exponential)
    for k, own in enumerate(moves):
        for move in own:
            yield block_diag(*(move if i == k else np.eye(n) for i, n in enumerate(kind.sizes)))


def moved(p, G):
    """The problem in which `G` has acted on the cones' rows."""
    return p | {name: G @ p[name] for name in ("A_cone", "b_cone") if name in p}


def moved_back(G, name, field, a):
    """A result of that problem, or its derivative by a field, for the problem before."""
    if field in ("A_cone", "b_cone"):
        axis = -2 if field == "A_cone" else -1
        a = np.moveaxis(np.moveaxis(a, axis, -1) @ G, -1, axis)
    return np.tensordot(G.T, a, 1) if name == "y_cone" else a


def differentiated(kind, jacobian, problems):
    def results(p):
        fields = {name: value for name, value in p.items() if name != "smoothing"}
        if kind.sizes:
            sizes = kind.sizes[: len(kind.cones)]
            problem = Conic(**fields, second_order=sizes, exponential=len(kind.exponential))
        else:
            problem = QP(**fields) if kind.quadratic else LP(**fields)
        solution = solve(problem, smoothing=p.get("smoothing"), vertex=kind.vertex)
        names = "x", "fun", "y_ub", "y_eq", "z_lb", "z_ub", *["y_cone"] * bool(kind.sizes)
        return {name: getattr(solution, name) for name in names}, solution

    batch = {field: np.array([p[field] for p in problems]) for field in problems[0]}
    return jax.device_get(jax.jit(jax.vmap(jacobian(results, has_aux=True)))(batch))


class Member(NamedTuple):
    group: str
    seed: int
    units: np.ndarray
    symmetry: np.ndarray
    problem: dict
    expected: tuple


def run(kind, dtype, jacobian=jax.jacrev, slow=True):
    name = f"{kind}-{dtype}-{jacobian.__name__}"
    return pytest.param((KINDS[kind], dtype, jacobian), id=name, marks=[pytest.mark.slow] * slow)


@pytest.fixture(
    scope="module",
    params=[
        run("qp", "float64"),
        run("qp", "float32", slow=False),
        run("qp", "float32", jax.jacfwd),
        run("box", "float64", jax.jacfwd),
        run("box", "float32"),
        run("smoothed", "float64", jax.jacfwd),
        run("smoothed", "float32"),
        run("vertex", "float64"),
        run("vertex", "float32", jax.jacfwd),
        run("cones", "float64", jax.jacfwd),
        run("cones", "float32"),
        run("linear in cones", "float64"),
        run("smoothed cones", "float64"),
        run("both cones", "float64", jax.jacfwd),
        run("exponential", "float32"),
        run("smoothed exponential", "float64"),
    ],
)
def solved(request):
    kind, dtype, jacobian = request.param
    members = []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        p, start = planted(kind, rng)
        expected = reference(kind, p, start)
        cases = [(*change, np.eye(sum(kind.sizes))) for change in changes(kind, rng)]
        plain, mixed = cases[0][1], cases[-1][1]
        for G in symmetries(kind, dtype, rng):
            cases += [("symmetry", units, G) for units in (plain, mixed)]
        for group, units, G in cases:
            factor = factors(kind, units)
            restated = {field: factor[field] * data for field, data in moved(p, G).items()}
            members.append(Member(group, seed, units, G, restated, expected))
    with jax.enable_x64(dtype == "float64"):
        return kind, dtype, members, differentiated(kind, jacobian, [m.problem for m in members])


def error(found, expected):
    return np.nan_to_num(abs(found - expected), nan=np.inf).max(initial=0) / (
        1 + abs(expected).max(initial=0)
    )


def faults(kind, dtype, member, jacobian, solution):
    """What is wrong with one member's answer, back in the units of the planted problem."""
    if solution.status or (kind.vertex and not solution.vertex):
        yield f"status {solution.status}, vertex {solution.vertex}"
        return
    factor, (values, derivatives) = factors(kind, member.units), member.expected
    value_tol, derivative_tol = TOLERANCES[dtype]
    for name, value in values.items():
        found = moved_back(member.symmetry, name, None, getattr(solution, name) / factor[name])
        if (size := error(found, value)) > value_tol:
            yield f"{name} by {size:.0e}"
        for field, derivative in derivatives[name].items():
            found = jacobian[name][field] / np.divide.outer(factor[name], factor[field])
            found = moved_back(member.symmetry, name, field, found)
            if (size := error(found, derivative)) > derivative_tol:
                yield f"d{name}/d{field} by {size:.0e}"


def test_a_change_of_units_changes_the_answer_as_the_units_do(solved):
    kind, dtype, members, answers = solved
    assert any(member.group == "symmetry" for member in members) == bool(kind.sizes)
    assert_array_equal([leaf.dtype for leaf in jax.tree.leaves(answers[0])], np.dtype(dtype))
    reports = []
    for i, member in enumerate(members):
        answer = jax.tree.map(lambda a, i=i: a[i], answers)
        if wrong := [*faults(kind, dtype, member, *answer)]:
            units = " ".join(f"{unit:.2g}" for unit in member.units)
            reports.append(
                f"{member.group} {i}, seed {member.seed}, units {units}: {', '.join(wrong[:4])}"
            )
    assert not reports, "\n".join([f"{len(reports)} members are wrong", *reports[:10]])
