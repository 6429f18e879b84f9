"""CVXPY counts an eigenvalue that is barely negative as zero. This makes it zero."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from scipy.sparse.csgraph import connected_components

from jaxipm._solve.convexity import NotConvexError, require_convex
from jaxipm._types.sparse import Sparse

ALLOWED = 10 * settings.EIGVAL_TOL  # The objective may add up several forms.


def semidefinite(P: Any) -> Any:
    """A SciPy sparse `P` as it is if the solver takes it, or else the nearest semidefinite matrix.

    Raising the diagonal instead would curve the flat directions, and bound an unbounded model.

    Raises:
        NotConvexError: If an eigenvalue is more negative than CVXPY allows.
    """
    if _is_convex(P):
        return P
    require_convex(Sparse.from_matrix(P + ALLOWED * sp.eye_array(P.shape[0])), maximize=False)
    P = sp.csr_array((P + P.T) / 2)
    _, labels = connected_components(P != 0, directed=False)
    order = np.argsort(labels, kind="stable")
    P, stops = P[order][:, order], np.bincount(labels).cumsum()
    blocks = [_clipped(P[a:b, a:b]) for a, b in zip([0, *stops], stops, strict=False)]
    back = np.argsort(order)
    return sp.csr_array(sp.block_diag(blocks))[back][:, back]


def _is_convex(P: Any) -> bool:
    try:
        require_convex(Sparse.from_matrix(P), maximize=False)
    except NotConvexError:
        return False
    return True


def _clipped(block: sp.csr_array) -> Any:
    if _is_convex(block):
        return block
    values, vectors = np.linalg.eigh(block.toarray())
    return sp.csr_array(vectors * np.maximum(values, 0) @ vectors.T)
