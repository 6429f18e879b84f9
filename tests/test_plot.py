"""What the pictures show, read back from their axes."""

import dataclasses
import functools
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from oracle import highs

from jaxipm import LP, methods, plot, solve

TRIANGLE = LP([1.0, -1.0], A_ub=[[1.0, 2.0], [1.0, 0.0]], b_ub=[4.0, np.inf])


@functools.cache
def solved():
    return solve(TRIANGLE, history=True)


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def outline(ax):
    return {tuple(corner) for corner in ax.patches[0].get_xy().round(6).tolist()}


def test_convergence_shows_each_error_at_each_iterate():
    ax, solution = Figure().subplots(), solved()
    assert plot.convergence(solution, ax=ax) is ax and ax.get_yscale() == "log"
    assert list(curves(ax)) == ["primal", "dual", "gap"]
    for name, curve in curves(ax).items():
        errors = getattr(solution.history.residuals, name)[: int(solution.nit) + 1]
        np.testing.assert_allclose(curve, np.c_[np.arange(len(errors)), errors], atol=1e-15)
        assert (curve[:, 1] > 0).all()


def test_polytope_shows_the_set_its_path_and_the_iterates():
    ax = plot.polytope(TRIANGLE, {"default": solved()}, ax=Figure().subplots())
    assert outline(ax) == {(0, 0), (4, 0), (0, 2)}
    path = curves(ax)["central path"]
    np.testing.assert_allclose(path[[0, -1]], [[4 / 3, 2 / 3], [0, 2]], atol=0.01)
    np.testing.assert_array_equal(curves(ax)["default"], solved().history.x[: solved().nit + 1])


def test_polytope_shows_an_unbounded_set_and_a_segment():
    ax = plot.polytope(TRIANGLE.replace(A_ub=[[-1.0, 2.0], [1.0, 0.0]]), ax=Figure().subplots())
    assert {(0, 0), (0, 2)} < outline(ax) and max(outline(ax))[0] > ax.get_xlim()[1]
    flat = TRIANGLE.replace(A_ub=[[0.3, 0.6], [-0.3, -0.6]], b_ub=[1.2, -1.2])
    assert outline(plot.polytope(flat, ax=Figure().subplots())) == {(4, 0), (0, 2)}


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(dataclasses.replace(solved(), history=None))
    with pytest.raises(ValueError, match=r"batch of shape \(1,\)"):
        plot.convergence(jax.tree.map(lambda a: np.asarray(a)[None], solved()))
    with pytest.raises(ValueError, match="only two variables"):
        plot.polytope(LP([1.0, 2.0, 3.0]))
    with pytest.raises(ValueError, match="empty"):
        plot.polytope(TRIANGLE.replace(lb=5.0))
    with pytest.raises(ValueError, match="NaN"):
        plot.polytope(TRIANGLE.replace(ub=np.nan))


def test_matplotlib_is_optional(monkeypatch):
    code = "import sys, jaxipm; jaxipm.plot.convergence; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.convergence(solved())


@pytest.mark.slow
def test_the_example_compares_all_methods(tmp_path, monkeypatch, capsys):
    script, picture = Path(__file__).parents[1] / "examples/compare_methods.py", tmp_path / "a.png"
    monkeypatch.setattr(sys, "argv", [str(script), f"--plot={picture}"])
    plt.switch_backend("agg")
    lp = runpy.run_path(str(script), run_name="__main__")["PROBLEM"]
    plt.close("all")
    found = dict(re.findall(r"(\w+) +objective (\S+)", capsys.readouterr().out))
    assert list(found) == methods.__all__ and plt.imread(picture).std() > 0
    np.testing.assert_allclose(np.array(list(found.values()), float), highs(lp).fun, 1e-6)
