"""Solve one LP in two variables with every method, and draw the way that each one takes.

python examples/compare_methods.py
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxipm

PROBLEM = jaxipm.LP(
    [0.5, 1.5],
    A_ub=[[-1.0, 2.0], [0.2, 1.0], [1.0, 1.0], [1.0, 0.2], [1.0, -2.0]],
    b_ub=[3.0, 4.5, 9.0, 8.0, 6.0],
    maximize=True,
)


def solve_with_each() -> dict[str, jaxipm.Solution]:
    solutions = {}
    for name in jaxipm.methods.__all__:
        method = getattr(jaxipm.methods, name)()
        solution = jaxipm.solve(PROBLEM, method=method, history=True).raise_for_status()
        print(f"{name:<21} objective {solution.fun:.7f} after {solution.nit:>3} iterations")
        solutions[name] = jax.device_get(solution)
    return dict(sorted(solutions.items(), key=lambda item: item[1].nit))


def draw(solutions: dict[str, jaxipm.Solution], path: str) -> None:
    figure = plt.figure(figsize=(10, 10), layout="constrained")
    parts = figure.add_gridspec(2, height_ratios=[2.3, 1])
    ways = figure.add_subfigure(parts[0]).subplots(3, 3)
    gaps = figure.add_subfigure(parts[1]).subplots()
    for i, (ax, (name, solution)) in enumerate(zip(ways.flat, solutions.items(), strict=True)):
        ax.set_prop_cycle(color=[plt.colormaps["tab10"](i)])
        jaxipm.plot.polytope(PROBLEM, {name: solution}, ax=ax)
        ax.set_title(f"{name}: {solution.nit} steps", fontsize=10)
        ax.get_legend().remove()
        ax.set_axis_off()
        assert solution.history is not None
        gap = solution.history.residuals.gap
        gaps.loglog(np.arange(1, len(gap)), gap[1:], label=name)
    gaps.set(xlabel="iteration", ylabel="relative gap")
    gaps.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Compare the interior-point methods.")
    parser.add_argument("--plot", default="methods.png", help="where to save the picture")
    path = parser.parse_args().plot
    jax.config.update("jax_enable_x64", True)
    draw(solve_with_each(), path)
