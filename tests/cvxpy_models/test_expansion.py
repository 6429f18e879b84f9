"""The terms of affine and quadratic expressions, against the values that CVXPY computes."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")

from jaxipm.cvxpy._program import Program  # noqa: E402

RNG = np.random.default_rng(0)


def numbers(*shape):
    return RNG.normal(size=shape)


s, x, X, T = (cp.Variable(shape) for shape in [(), 4, (3, 4), (2, 3, 4)])
r, p, P, U = (cp.Parameter(shape) for shape in [(), 4, (3, 4), (2, 4, 3)])
SPARSE = sp.random_array((3, 4), density=0.5, rng=0)


class Reversed(cp.atoms.affine.affine_atom.AffAtom):
    """An atom of a user's own."""

    def shape_from_args(self):
        return self.args[0].shape

    def is_incr(self, idx):
        return True

    def is_decr(self, idx):
        return False

    def numeric(self, values):
        return values[0][::-1] + 1

    def _grad(self, values):
        return [sp.csc_array(np.eye(self.size)[::-1])]


EXPRESSIONS = {
    "a repeated term": lambda: p[0] * (s + s) + r * (x[1] - x[1]),
    "broadcast sums": lambda: T + X + x + s + p + r + numbers(3, 1),
    "entrywise products": lambda: cp.multiply(P + 1, X + x) - cp.multiply(T, p) + r * (s + 2),
    "quotients": lambda: (X + P) / numbers(4) + x / 3 + s / numbers(3, 4),
    "sparse constants": lambda: cp.multiply(SPARSE, X) + SPARSE + (SPARSE @ x)[:, None],
    "slices": lambda: T[1, ::-1, 1:3] + X[:, ::2] + P[:, -1:0:-2] + x[None, -1],
    "index arrays": lambda: X[[0, 0, 2], [1, 1, 3]] + (x + p)[np.array([True, False, True, True])],
    "empty slices": lambda: cp.hstack([x[:0], x, numbers(2, 0) @ x[:0], cp.sum(X[:, :0])]),
    "stacks": lambda: cp.vstack([cp.hstack([X, P]), cp.hstack([x, s, r, 2, p[0]])]),
    "concatenation": lambda: cp.concatenate([T, cp.transpose(U, (0, 2, 1)), T[:, :1]], axis=1),
    "flat concatenation": lambda: cp.concatenate([X, P, T], axis=None),
    "reshapes": lambda: cp.reshape(T, (4, 6), "C") + cp.reshape(U, (4, 6), "F"),
    "flattening": lambda: X.flatten("C") + P.T.flatten("F") + s.flatten("C"),
    "transposes": lambda: cp.transpose(T, (1, 2, 0)) + U.T + cp.moveaxis(T, [0], [-1]),
    "sums": lambda: cp.sum(T, 1) + cp.sum(T, (0, 1)) + cp.sum(U, -1) + cp.sum(X) + cp.sum(r),
    "kept axes": lambda: cp.sum(T, (0, 2), keepdims=True) + cp.mean(X, 0, keepdims=True),
    "diagonals": lambda: cp.diag(x, 1) + cp.diag(p, -1) + cp.diag(X[:, 1:], 1)[0],
    "triangle": lambda: cp.upper_tri(X[:, :3]).flatten("F"),
    "trace": lambda: cp.trace(X[:, 1:] + P[:, :3]),
    "matrix and vector": lambda: P @ (x + 1) + x @ P.T + numbers(3, 4) @ (x + p) + p @ x,
    "matrices": lambda: (2 * P + 1) @ X.T + X @ P.T + numbers(3, 4) @ X.T @ numbers(3, 3),
    "batches": lambda: T @ U + T @ P.T + P @ cp.transpose(T, (0, 2, 1)) + X @ U,
    "broadcast batches": lambda: numbers(5, 1, 2, 3) @ T,
    "batch and vector": lambda: T @ p + x @ U,
    "outer product": lambda: cp.outer(p, x) + cp.diag(p) @ cp.diag(x),
    "Kronecker products": lambda: cp.kron(P, X[:2]) + cp.kron(X[:2], P) + cp.kron(SPARSE, X[1:]),
    "convolution": lambda: cp.convolve(p[:3], x) + cp.convolve(numbers(3), x + p),
    "running sums": lambda: cp.cumsum(P, 1) + cp.diff(cp.hstack([X, X[:, :1]]), axis=1),
    "einsum": lambda: cp.einsum("bij,ij->bi", T, numbers(3, 4)),
    "real parts": lambda: cp.real(x) + cp.conj(x) + cp.imag(x),
    "a user's atom": lambda: Reversed(2 * x + p),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_the_terms_add_up_to_the_value(name):
    expression, parameters = EXPRESSIONS[name](), [r, p, P, U]
    for leaf in s, x, X, T, *parameters:
        leaf.value = numbers(*leaf.shape)
    model = cp.Problem(cp.Minimize(0), [cp.NonNeg(expression)])
    program = Program(model, parameters)
    point = np.r_[1, *(np.ravel(v.value, "F") for v in model.variables())]
    values = np.r_[1, *(np.ravel(q.value) for q in parameters)]
    terms = program.rows
    products = terms.weight * point[terms.variable] * values[terms.parameter]
    found = np.bincount(terms.entry, products, expression.size)
    assert_allclose(found.reshape(expression.shape, order="F"), expression.value, atol=1e-12)
