"""Each training example runs in its short form, in float32, and learns something."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

EXAMPLES = Path(__file__).parent.parent / "examples"


def figures(text):
    """The numbers of each printed line of the form `label: numbers`."""
    lines = re.findall(r"^ *(.+): +([\d. ]+)%?$", text, re.MULTILINE)
    return {label: np.array(numbers.split(), float).squeeze() for label, numbers in lines}


@pytest.fixture
def run(float32, tmp_path, monkeypatch, capsys):
    """Run an example as a script, and return its figures and its global names."""

    def run(name):
        script, plot = str(EXAMPLES / f"{name}.py"), tmp_path / f"{name}.png"
        monkeypatch.setattr(sys, "argv", [script, "--short", f"--plot={plot}"])
        names = runpy.run_path(script, run_name="__main__")
        output = capsys.readouterr()
        assert "100%|" in output.err and plt.imread(plot).std() > 0
        return figures(output.out), names

    plt.switch_backend("agg")
    yield run
    plt.close("all")


def test_shortest_path(run):
    regret, _ = run("shortest_path")
    assert 0 < regret["SPO+"] < 0.9 * regret["least squares"]
    assert 0 < regret["smoothed layer"] < 0.9 * regret["least squares"]


def test_learn_constraints(run):
    found, _ = run("learn_constraints")
    assert found["Test distance after training"] < found["Test distance before training"] / 10


def test_battery(run):
    found, _ = run("battery")
    before = found["Profit lost with least squares"]
    assert 0 < found["Profit lost after training through the LP"] < 0.9 * before


def least_expected_cost(example):
    """The capacities and all scenarios' shipments as one LP, solved by HiGHS."""
    demands, building = example["DEMANDS"], example["BUILDING"]
    lp, each = example["operations"](building, demands[0]), scipy.sparse.eye_array(len(demands))
    used, met = scipy.sparse.kron(each, lp.A_ub), scipy.sparse.kron(each, lp.A_eq)
    bought = np.tile(np.eye(len(building)), (len(demands), 1))
    return scipy.optimize.linprog(
        np.r_[building, np.tile(lp.c, len(demands)) / len(demands)],
        scipy.sparse.hstack([-bought, used]),
        np.zeros(len(bought)),
        scipy.sparse.hstack([np.zeros((demands.size, len(building))), met]),
        demands.ravel(),
    ).fun


def test_capacity_in_one_process_and_in_two(run, tmp_path):
    one, example = run("capacity")
    least = least_expected_cost(example)
    assert one["Expected cost at the start"] > 2 * least
    assert least <= one["Expected cost at the end"] < 1.1 * least

    plot = tmp_path / "two.png"
    command = [sys.executable, EXAMPLES / "two_processes.py", "--short", f"--plot={plot}"]
    two = subprocess.run(command, capture_output=True, text=True)
    assert two.returncode == 0, two.stderr
    assert "Process 0 of 2 held 128 of 256 scenarios" in two.stdout and plot.exists()
    np.testing.assert_allclose(figures(two.stdout)["Capacities"], one["Capacities"], 1e-4)
