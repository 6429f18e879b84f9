"""The symbolic analysis, against a dense elimination."""

import numpy as np
import pytest
import scipy.sparse as sp

from jaxipm import Sparse
from jaxipm._kkt.augmented import Augmented
from jaxipm._linalg import panels, symbolic


@pytest.mark.parametrize("target", ["single", "lanes", "whole"])
@pytest.mark.parametrize(("m", "n", "per_column"), [(1, 1, 1), (60, 50, 1), (400, 500, 4)])
def test_the_structure_is_that_of_a_dense_elimination(target, m, n, per_column):
    blocks = 1 if m < 400 else 4
    shape, rng = (m // blocks, n // blocks), np.random.default_rng(5)
    parts = [sp.random_array(shape, density=per_column / shape[0], rng=rng) for _ in range(blocks)]
    kkt = Augmented(Sparse.from_matrix(sp.block_diag(parts))._pattern)
    s = symbolic.analyse(kkt, target)
    L = kkt.adjacency()[s.order][:, s.order].toarray() != 0
    for j in range(m + n):
        rows = j + 1 + np.flatnonzero(L[j + 1 :, j])
        L[np.ix_(rows, rows)] = True
    L = np.tril(L, -1)
    np.testing.assert_array_equal((s.cols[s.below], s.rows[s.below]), L.T[: s.head].nonzero())

    assert (s.panels is not None) == (m == 400 and target == "single")
    if s.panels:
        column = dict(zip(s.panels.places, range(s.head, m + n), strict=True))
        for k, rows in enumerate(np.split(s.panels.rows, s.panels.starts[1:-1])):
            own = s.head + np.flatnonzero(s.panels.places // panels.WIDTH == k)
            expected = np.setdiff1d(L[:, own].nonzero()[0], own)
            assert [column[place] for place in rows[panels.WIDTH :]] == list(expected)
