"""The small problems among the Netlib files in `--data`. `python -m benchmarks` runs them all."""

import csv
import itertools

import jax
import numpy as np
import pytest
from oracle import check_farkas, check_optimality, check_ray

from benchmarks import file_solvers
from jaxipm import Status, read_mps, solve

MOST_ROWS = 150


def test_feasible_problems(data, subtests):
    with open(data / "netlib" / "optima.csv") as table:
        small = [row for row in csv.DictReader(table) if int(row["rows"]) <= MOST_ROWS]
    assert small
    for row in small:
        with subtests.test(row["name"]):
            lp = read_mps(data / "netlib" / f"{row['name']}.mps.gz").lp
            solution = solve(lp).raise_for_status()
            assert solution.fun == pytest.approx(float(row["optimum"]), rel=1e-6)
            check_optimality(lp, solution)


@pytest.mark.parametrize("name", ["brandy", "80bau3b", "scfxm2"])
def test_maximized_they_are_unbounded(data, name):
    """Their rays have no strict interior, so only the ray probe finds them to all digits."""
    lp = read_mps(data / "netlib" / f"{name}.mps.gz").lp.replace(maximize=True)
    solution = solve(lp)
    assert solution.status == Status.UNBOUNDED
    check_ray(lp, solution.certificate)


def test_a_gas_network_is_unbounded(data):
    lp = read_mps(data / "unbounded" / "gas11.mps.gz").lp
    solution = solve(lp)
    assert solution.status == Status.UNBOUNDED
    check_ray(lp, solution.certificate)


@pytest.mark.parametrize("name", ["grow7", "finnis"])
def test_vertices_of_rows_with_very_different_sizes(data, name):
    lp = read_mps(data / "netlib" / f"{name}.mps.gz").lp
    for unit in np.linspace(1, 1.3, 16):
        assert solve(lp.replace(c=unit * lp.c), vertex=True).vertex, unit


@pytest.mark.filterwarnings("ignore:.*BOUNDS sets .* are merged")
def test_infeasible_problems(data, subtests):
    models = {path.name: read_mps(path) for path in sorted((data / "infeasible").glob("*.mps*"))}
    small = {name: m.lp for name, m in models.items() if len(m.row_names) <= MOST_ROWS}
    assert small
    for name, lp in small.items():
        with subtests.test(name):
            solution = solve(lp)
            assert solution.status == Status.INFEASIBLE
            check_farkas(lp, solution.certificate)


@pytest.mark.parametrize("name", ["e_coli_core", "iJO1366", "sienna_dc12"])
def test_real_models(data, name):
    with open(data / "models" / "optima.csv") as table:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(table)}
    lp = read_mps(data / "models" / f"{name}.mps.gz", relax=True).lp
    solution = solve(lp).raise_for_status()
    assert solution.fun == pytest.approx(optima[name], rel=1e-6)
    check_optimality(lp, solution)


@pytest.mark.optimized
def test_knock_outs_grow_as_highs_says(data):
    """Growth needs some cofactors at a rate of 2e-6, so losing one is lethal by a hair."""
    path = data / "models" / "iJO1366.mps.gz"
    lp, highs = read_mps(path).lp, file_solvers.highs_with(path, "simplex")
    optima = file_solvers.highs_knock_outs(highs, lp, np.arange(len(lp.c)))
    lethal = np.flatnonzero(abs(optima) < 1e-9)
    viable = np.flatnonzero(np.isfinite(optima) & (abs(optima) >= 1e-9))[::7][: len(lethal)]
    assert len(lethal) == len(viable) > 250

    def knocked_out(kept, unit):
        solution = solve(lp.replace(c=unit * lp.c, lb=kept * lp.lb, ub=kept * lp.ub))
        return solution.status, solution.fun

    knock_out_each = jax.jit(jax.vmap(knocked_out, (0, None)))
    for reactions, unit in itertools.product([lethal, viable], [1.0, 1.2]):
        status, growth = knock_out_each(np.c_[reactions] != np.arange(len(lp.c)), unit)
        np.testing.assert_array_equal(status, Status.OPTIMAL)
        np.testing.assert_allclose(growth, unit * optima[reactions], rtol=0, atol=1e-6)
