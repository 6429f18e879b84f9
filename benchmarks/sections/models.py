"""Metabolic and energy models at their real size, and a batch of knock-outs of one of them."""

import functools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks import file_solvers, timing
from benchmarks.isolation import Call, Result, in_turns
from benchmarks.markdown import NONE, cells, number, ratio, table
from benchmarks.options import Options
from benchmarks.peers import THREADS
from benchmarks.sections import netlib

SOLVERS = {"jaxipm": file_solvers.ours, "HiGHS": file_solvers.highs, "PIQP": file_solvers.piqp}
NETWORK, KNOCK_OUTS = "iJO1366.mps.gz", 256


def _reactions(lp: jaxipm.LP) -> np.ndarray:
    """Evenly spaced, and with those that feed the cell, whose loss can make it infeasible."""
    feeding = np.flatnonzero((lp.lb < 0) & (lp.lb > lp.lb.min()))
    rest = np.setdiff1d(np.arange(len(lp.c)), feeding)
    return np.r_[
        feeding, rest[np.linspace(0, len(rest) - 1, KNOCK_OUTS - len(feeding)).astype(int)]
    ]


def _our_knock_outs(path: Path) -> tuple[Call, Result]:
    jaxipm.use_all_cores()
    lp = jaxipm.read_mps(path).lp

    def optimum(reaction: jax.Array) -> jax.Array:
        lb, ub = (jnp.where(np.arange(len(lp.c)) == reaction, 0, a) for a in (lp.lb, lp.ub))
        solution = jaxipm.solve(lp.replace(lb=lb, ub=ub))
        return jnp.where(solution.success | (solution.status == 2), solution.fun, jnp.nan)

    call = functools.partial(jax.jit(jax.vmap(optimum)), _reactions(lp))
    return call, {"members": KNOCK_OUTS, "optima": np.asarray(call())}


def _highs_knock_outs(path: Path) -> tuple[Call, Result]:
    """The simplex method, from the basis of the knock-out before."""
    lp = jaxipm.read_mps(path).lp
    solvers = [file_solvers.highs_with(path, "simplex") for _ in range(THREADS)]
    parts = np.split(_reactions(lp), THREADS)

    def call() -> np.ndarray:
        with ThreadPoolExecutor(THREADS) as pool:
            optima = pool.map(file_solvers.highs_knock_outs, solvers, [lp] * THREADS, parts)
            return np.concatenate(list(optima))

    return call, {"members": KNOCK_OUTS, "optima": call()}


def _knock_outs(path: Path, options: Options) -> dict[str, Result]:
    jobs = {"jaxipm": _our_knock_outs, "HiGHS": _highs_knock_outs}
    jobs = {name: (options.limit, job, path) for name, job in jobs.items()}
    results = in_turns("knock-outs", jobs, timing.SLOW * options.seconds)
    reference = results["HiGHS"].get("optima", np.nan)
    for r in results.values():
        if (optima := r.pop("optima", None)) is not None:
            r["agree"] = int(np.isclose(optima, reference, rtol=0, atol=1e-6).sum())
            r["lethal"] = int((abs(optima) < 1e-6).sum())
            r["infeasible"] = int(np.isinf(optima).sum())
    return results


def measure(options: Options) -> Result:
    network = options.models / NETWORK
    return {
        "files": netlib.compare(options.models, SOLVERS, options),
        "knock-outs": _knock_outs(network, options) if network.exists() else {},
    }


def _model(name: str, row: dict[str, Result]) -> list[str]:
    def seconds(r: Result) -> str:
        return number(r["time"]) if netlib.solved(r) else r.get("failure") or netlib.outcome(r)

    def show(r: Result) -> list[str]:
        peers = [row[peer]["time"] for peer in ("HiGHS", "PIQP") if netlib.solved(row[peer])]
        facts = [r["size"], netlib.outcome(r), str(r["iterations"]), number(r["compile"])]
        facts += [number(r["peak"] / 1e9), *(seconds(row[solver]) for solver in SOLVERS)]
        return [*facts, ratio(r["time"] / min(peers)) if peers else NONE]

    return [name, *cells(row["jaxipm"], show)]


def render(results: Result) -> str:
    def batch(r: Result) -> list[str]:
        return [
            number(1e3 * r["time"]),
            *(str(r[key]) for key in ("agree", "lethal", "infeasible")),
        ]

    header = ["model", "rows × columns", "status, error", "iterations", "compile, s", "peak GB"]
    header += ["solve, s", "HiGHS, s", "PIQP, s", "÷ the faster"]
    text = table(header, (_model(*item) for item in results["files"].items()))
    if not results["knock-outs"]:
        return text
    header = [f"{KNOCK_OUTS} knock-outs", "ms each", "agree with HiGHS", "lethal", "infeasible"]
    rows = ([name, *cells(r, batch)] for name, r in results["knock-outs"].items())
    return f"{text}\n\n{table(header, rows)}"
