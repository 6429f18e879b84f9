"""What `LP`, `Sparse` and `solve` accept, and how they refuse the rest."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import jaxipm
from jaxipm import LP, Sparse, solve

# Its optimum is -11 at x = (3, 1, 0).
A = np.array([[1.0, 1.0, 0.0], [0.0, 2.0, 1.0]])
BASE = dict(c=np.array([-3.0, -2.0, 1.0]), A_ub=A, b_ub=np.array([4.0, 5.0]), ub=3.0)


def assert_solves(**changes):
    solution = solve(LP(**BASE | changes))
    np.testing.assert_allclose(solution.x, [3, 1, 0], atol=1e-6)
    assert solution.x.dtype == np.float64


def traced(lp, **options):
    """The shapes of the solution. Nothing is compiled."""
    return jax.eval_shape(lambda: solve(lp, **options))


def assert_says(raised, *words):
    for word in words:
        assert word in str(raised.value)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(c=1.0), ["c has shape ()"]),
        (dict(c=[]), ["c has shape (0,)"]),
        (dict(c=np.ones((5, 3))), ["c has shape (5, 3)", "vmap"]),
        (dict(c=[[1, 2], [3]]), ["c is not an array"]),
        (dict(A_ub=A.T), ["A_ub has shape (3, 2)", "c has shape (3,)"]),
        (dict(A_ub=A[0]), ["A_ub has shape (3,)", "(rows, 3)"]),
        (dict(A_ub=A[None]), ["A_ub has shape (1, 2, 3)", "vmap"]),
        (dict(A_ub=[]), ["A_ub has shape (0,)"]),
        (dict(A_ub=sp.csr_array(A.T)), ["A_ub has shape (3, 2)", "c has shape (3,)"]),
        (dict(A_ub=sp.coo_array(A[0])), ["A_ub", "(3,)"]),
        (dict(A_ub=BCOO.fromdense(A[0])), ["A_ub", "(3,)"]),
        (dict(A_ub=Sparse(np.ones((5, 1)), [0], [0], (2, 3))), ["A_ub.values", "(5, 1)", "vmap"]),
        (dict(A_ub=None), ["b_ub has shape (2,)", "A_ub is None"]),
        (dict(b_ub=None), ["A_ub has shape (2, 3)", "b_ub is None"]),
        (dict(b_ub=[]), ["b_ub has shape (0,)", "A_ub has shape (2, 3)"]),
        (dict(b_ub=4.0), ["b_ub has shape ()", "A_ub has shape (2, 3)"]),
        (dict(A_eq=A, b_eq=[1, 2, 3]), ["b_eq has shape (3,)", "A_eq has shape (2, 3)"]),
        (dict(A_eq=np.zeros((0, 3)), b_eq=[1]), ["b_eq has shape (1,)", "A_eq has shape (0, 3)"]),
        (dict(lb=[0, 0]), ["lb has shape (2,)", "c has shape (3,)"]),
        (dict(ub=np.ones((5, 3))), ["ub has shape (5, 3)", "vmap"]),
        (dict(offset=[1, 2]), ["offset has shape (2,)", "scalar"]),
    ],
)
def test_wrong_shapes_are_named(changes, words):
    with pytest.raises(ValueError) as raised:
        traced(LP(**BASE | changes))
    assert_says(raised, *words)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(c=["a", "b", "c"]), ["c must hold real numbers"]),
        (dict(A_ub=1j * A), ["A_ub must hold real numbers", "complex"]),
        (dict(A_ub=sp.csr_array(1j * A)), ["A_ub must hold real numbers"]),
        (dict(ub=[1, None, 2]), ["ub must hold real numbers", "inf"]),
        (dict(offset=None), ["offset must hold real numbers"]),
        (dict(b_ub=sp.coo_array([4.0, 5.0])), ["b_ub must be a dense array"]),
        (dict(c=Sparse([1.0], [0], [0], (1, 3))), ["c must be a dense array"]),
        (dict(maximize="yes"), ["maximize"]),
        (dict(maximize=np.array([True, False])), ["maximize"]),
    ],
)
def test_wrong_types_are_named(changes, words):
    with pytest.raises(TypeError) as raised:
        traced(LP(**BASE | changes))
    assert_says(raised, *words)


@pytest.mark.parametrize(
    ("name", "value"),
    [("tol", value) for value in (0, -1e-8, np.nan, np.inf, "1e-8", [1e-8], 1j)]
    + [("max_iter", value) for value in (0, -1, 2.5, "9", [9])]
    + [("smoothing", value) for value in (-1.0, np.nan, np.inf, [0.1], "0.1")]
    + [("backend", "cuda"), ("batching", None), ("straight_through", True)],
)
def test_wrong_options_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        traced(LP(**BASE), **{name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [("method", "highs"), ("method", jaxipm.methods.PredictorCorrector), ("start", np.zeros(3))],
)
def test_options_of_the_wrong_type_are_named(name, value):
    with pytest.raises(TypeError, match=name):
        traced(LP(**BASE), **{name: value})


def test_numpy_scalars_serve_as_options():
    assert solve(LP(**BASE), tol=np.float32(1e-6), max_iter=np.int64(50)).success
    assert solve(LP(**BASE), tol=jnp.array(1e-6), max_iter=10**30).success


def test_a_start_of_another_shape_is_named():
    start = dataclasses.replace(solve(LP(**BASE)), y_ub=np.zeros(5))
    with pytest.raises(ValueError, match=r"start.y_ub has shape \(5,\).*\(2,\)"):
        traced(LP(**BASE), start=start)


def test_what_must_be_concrete_says_so():
    with pytest.raises(ValueError, match="tol.*not traced"):
        jax.eval_shape(lambda tol: solve(LP(**BASE), tol=tol), 1e-8)
    with pytest.raises(ValueError, match="max_iter.*not traced"):
        jax.eval_shape(lambda limit: solve(LP(**BASE), max_iter=limit), 10)
    with pytest.raises(TypeError, match="maximize"):
        jax.eval_shape(lambda sense: LP(**BASE, maximize=sense), True)
    with pytest.raises(TypeError, match="rows is traced"):
        jax.eval_shape(lambda rows: Sparse([1.0], rows, [0], (2, 3)), np.array([0]))


def test_only_an_lp_is_solved():
    with pytest.raises(TypeError, match="LP, QP or Conic, got dict"):
        solve(BASE)


DENSE = {
    "list": lambda a: a.tolist(),
    "tuple of integers": lambda a: tuple(a.astype(int).tolist()),
    "NumPy integers": lambda a: a.astype(np.int8),
    "NumPy by columns": np.asfortranarray,
    "JAX": jnp.asarray,
    "JAX integers": lambda a: jnp.asarray(a, jnp.int32),
}


@pytest.mark.parametrize("kind", DENSE)
def test_array_types(kind):
    assert_solves(**{name: DENSE[kind](BASE[name]) for name in ("c", "A_ub", "b_ub")}, ub=3)


def test_none_is_no_bound():
    rows = dict(c=[3, 2, 1], A_ub=-np.eye(3)[:2], b_ub=[-1, -1])
    assert solve(LP(**rows, ub=None)).fun == pytest.approx(5)
    assert solve(LP(**rows, lb=None)).status == jaxipm.Status.UNBOUNDED


def test_lists_may_hold_traced_numbers():
    gradient = jax.grad(lambda t: solve(LP(**BASE | dict(b_ub=[t, 5]))).fun)(4.0)
    np.testing.assert_allclose(gradient, -2, atol=1e-6)


MATRICES = {
    "csr_array": sp.csr_array,
    "csc_matrix": sp.csc_matrix,
    "lil of integers": lambda a: sp.lil_array(a.astype(int)),
    "dok": sp.dok_array,
    "dia": sp.dia_array,
    "BCOO": BCOO.fromdense,
    "padded BCOO": lambda a: BCOO.fromdense(a, nse=6),
    "BCSR": BCSR.fromdense,
}


@pytest.mark.parametrize("kind", MATRICES)
def test_sparse_types_become_sparse(kind):
    given = MATRICES[kind](A)

    def held():
        return LP([1], A_ub=given).A_ub

    for matrix in held(), jax.jit(held)(), Sparse.from_matrix(given):
        assert isinstance(matrix, Sparse)
        np.testing.assert_array_equal(matrix.todense(), A)


def test_bcoo_under_jit():
    matrix = BCOO.fromdense(A)

    def with_data(data):
        return LP(**BASE | dict(A_ub=BCOO((data, matrix.indices), shape=A.shape))).A_ub

    np.testing.assert_array_equal(jax.jit(with_data)(2 * matrix.data).todense(), 2 * A)
    # An argument of `jit` has traced indices, and so no static pattern.
    for argument in matrix, BCSR.fromdense(A):
        np.testing.assert_array_equal(jax.jit(lambda A: LP([1], A_ub=A).A_ub)(argument), A)


@pytest.mark.parametrize("backend", ["dense", "sparse"])
def test_duplicate_and_unsorted_entries_are_summed(backend):
    values, rows, cols = [1, 5, 1, 1, -3, 7, -7], [1, 1, 0, 0, 1, 0, 0], [2, 1, 1, 0, 1, 2, 2]
    for matrix in (
        Sparse(values, rows, cols, A.shape),
        sp.coo_array((values, (rows, cols)), A.shape),
        BCOO((jnp.array(values, float), np.c_[rows, cols]), shape=A.shape),
    ):
        lp = LP(**BASE | dict(A_ub=matrix, b_ub=[4, 1]))
        np.testing.assert_allclose(solve(lp, backend=backend).x, [3, 0.5, 0], atol=1e-6)
        np.testing.assert_allclose(lp.A_ub @ BASE["c"], A @ BASE["c"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0], [2], [0], (2, 3)), r"rows must lie in \[0, 2\)"),
        (([1.0], [0], [-1], (2, 3)), r"cols must lie in \[0, 3\)"),
        (([1.0], [0.5], [0], (2, 3)), "rows must be a vector of integers"),
        (([1.0], [0], [0, 1], (2, 3)), r"rows has shape \(1,\), but cols has \(2,\)"),
        (([1.0, 2.0], [0], [0], (2, 3)), r"values has shape \(2,\), but rows has \(1,\)"),
        (([1.0], [0], [0], (2,)), "shape must be"),
        (([1.0], [0], [0], 2), "shape must be"),
        (([1.0], [0], [0], (2.5, 3)), "shape must be"),
    ],
)
def test_wrong_patterns_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Sparse(*arguments)


def test_equal_patterns_are_one_structure():
    same, scaled, other = (jax.tree.structure(Sparse.from_matrix(a)) for a in (A, 2 * A, A[::-1]))
    assert same == scaled and hash(same) == hash(scaled) and same != other


@pytest.mark.parametrize(
    ("c", "others", "expected"),
    [
        (np.float32, np.float32, np.float32),
        (np.float32, np.int64, np.float32),
        (np.float32, np.float64, np.float64),
        (np.float16, np.float16, np.float32),
        (jnp.bfloat16, jnp.bfloat16, np.float32),
        (np.int32, np.int32, np.float64),
    ],
)
def test_the_widest_float_sets_the_precision(c, others, expected):
    dtypes = dict(c=c, A_ub=others, b_ub=others)
    solution = traced(LP(**BASE | {name: jnp.asarray(BASE[name], t) for name, t in dtypes.items()}))
    assert solution.x.dtype == solution.fun.dtype == solution.y_ub.dtype == expected


def test_structure_does_not_go_stale():
    """What one `LP` showed, no upper bounds and a matrix of zeros, does not bind its copies."""
    plain = LP(**BASE | dict(A_ub=0 * A, ub=np.inf))
    assert solve(plain).status == jaxipm.Status.UNBOUNDED
    rebuilt = jax.tree.unflatten(jax.tree.structure(plain), jax.tree.leaves(LP(**BASE)))
    for solution in (
        solve(rebuilt),
        solve(plain.replace(A_ub=A, ub=3)),
        jax.jit(lambda A, ub: solve(plain.replace(A_ub=A, ub=ub)))(A, 3.0),
    ):
        np.testing.assert_allclose(solution.fun, -11)


def test_the_gradient_by_a_dense_matrix_is_dense():
    """Also at its zeros: the derivative by `A[i, j]` is `-y[i] x[j]`."""
    lp = LP(**BASE | dict(b_ub=np.array([4.0, 1.0])))
    gradient = jax.grad(lambda lp: solve(lp).fun)(lp)
    np.testing.assert_allclose(gradient.A_ub, [[0, 0, 0], [3, 0.5, 0]], atol=1e-6)


def test_problems_and_solutions_are_immutable_and_pickle():
    lp = LP(**BASE | dict(A_ub=sp.csr_array(A)), maximize=True)
    copy, solution = pickle.loads(pickle.dumps((lp, solve(LP(**BASE)))))
    assert jax.tree.structure(copy) == jax.tree.structure(lp) and copy.maximize
    np.testing.assert_allclose(solution.fun, -11)
    for record, name in (lp, "c"), (lp.A_ub, "values"), (solution, "x"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(record, name, None)


def test_a_flag_is_no_smoothing():
    with pytest.raises(TypeError, match="smoothing must be a number"):
        jaxipm.solve(jaxipm.LP([1.0]), smoothing=True)


def test_raising_under_jit_points_to_success():
    with pytest.raises(TypeError, match="success"):
        jax.eval_shape(lambda c: jaxipm.solve(jaxipm.LP(c)).raise_for_status(), np.ones(2))


def test_the_habits_of_scipys_users_get_advice():
    with pytest.raises(TypeError, match=r"write LP\(c, A_ub=A, b_ub=b\)"):
        LP([1.0], [[1.0]], [1.0])
    with pytest.raises(TypeError, match="write lb= and ub="):
        LP([1.0], bounds=(0, 1))


def test_invalid_data_is_named():
    lp = LP([1.0, 2.0], A_ub=[[1.0, 1.0]], b_ub=[np.inf])
    sparse = Sparse([1.0, np.nan], [0, 0], [0, 1], (1, 2))
    for change, flaw in [
        (dict(c=[1, np.nan]), "c[1] is nan"),
        (dict(A_ub=[[1, -np.inf]]), "A_ub[0, 1] is -inf"),
        (dict(A_ub=sparse), "A_ub[0, 1] is nan"),
        (dict(offset=np.inf), "offset is inf"),
    ]:
        with pytest.raises(jaxipm.SolveError) as raised:
            solve(lp.replace(**change)).raise_for_status()
        assert str(raised.value).endswith(f"INVALID_DATA: {flaw}")


def test_a_stall_in_float32_suggests_float64(float32):
    lp = LP([1.0, 2.1], A_eq=[[0.3, 0.7]], b_eq=[0.1])
    stalled = dataclasses.replace(solve(lp), status=np.int32(4))
    with pytest.raises(jaxipm.SolveError, match="try float64"):
        stalled.raise_for_status()


def test_integers_beyond_32_bits_do_not_wrap(float32):
    large = np.int64(5 * 10**9)
    assert LP([large]).c == 5e9
    assert Sparse([2.0], [0], [0], (1, 1)) @ np.array([large]) == 1e10
    beside_a_traced_one = jax.jit(lambda count: LP([count, large]).c)(3)
    assert beside_a_traced_one.tolist() == [3, 5e9]
