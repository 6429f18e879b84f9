"""Every workload in float64, beside every peer."""

from benchmarks import peers, programs
from benchmarks.accuracy import judged
from benchmarks.isolation import Result, isolated
from benchmarks.markdown import NONE, cells, micros, number, ratio, share, table
from benchmarks.options import Options
from benchmarks.workloads import Workload

OURS, SHARDED = "jaxipm", "jaxipm, two devices"
Solvers = dict[str, Result]


def measure(options: Options) -> dict[str, Solvers]:
    return {name: _compare(name, w, options) for name, w in options.workloads().items()}


def _compare(name: str, w: Workload, options: Options) -> Solvers:
    """In this order, jaxipm is timed next to each of the results that it is divided by."""
    results, ours = {}, (options.limit, programs.measure, w, options.seconds)
    if len(w) > 1:
        results[SHARDED] = isolated(f"{name}: {SHARDED}", *ours, True, jax_num_cpu_devices=2)
    results = {OURS: isolated(f"{name}: {OURS}", *ours)} | results
    for peer in options.peers:
        job = peers.measure, peer, w, options.seconds
        results[peer] = isolated(f"{name}: {peer}", options.peer_limit, *job)
    return {solver: r | {"batch": len(w)} for solver, r in judged(w, results).items()}


def is_correct(result: Result) -> bool:
    return result.get("1e-6") == 1


def fastest_correct(solvers: Solvers) -> str | None:
    """The fastest peer that has every checked member right to 1e-6."""
    correct = [name for name, r in solvers.items() if name in peers.PEERS and is_correct(r)]
    return min(correct, key=lambda name: solvers[name]["time"], default=None)


def _gain(result: Result, over: Result) -> str:
    return ratio(over["time"] / result["time"]) if "time" in result and "time" in over else NONE


def _summary(name: str, solvers: Solvers) -> list[str]:
    peer, two = fastest_correct(solvers), solvers.get(SHARDED, {"failure": NONE})

    def show(r: Result) -> list[str]:
        return [
            micros(r["time"]),
            f"{micros(solvers[peer]['time'])} {peer}" if peer else "none",
            f"**{_gain(r, solvers.get(peer, {}))}**",
            *cells(two, lambda two: [f"{micros(two['time'])} ({_gain(two, r)})"]),
            share(r["optimal"]),
            share(r["1e-6"]),
            f"{r['iterations']:.1f}",
            number(r["first"]),
        ]

    return [name, *cells(solvers[OURS], show)]


def _details(name: str, solvers: Solvers) -> str:
    best = solvers.get(fastest_correct(solvers), {})

    def show(r: Result) -> list[str]:
        members = "all" if r["members"] == r["batch"] else f"first {r['members']:,}"
        shares = share(r["1e-6"]), share(r["1e-3"])
        return [micros(r["time"]), _gain(r, best), *shares, number(r["first"]), members]

    header = [f"{name}, batch of {solvers[OURS]['batch']:,}", "µs per LP", "speed-up"]
    header += ["correct to 1e-6", "to 1e-3", "first call, s", "members timed"]
    return table(header, ([solver, *cells(r, show)] for solver, r in solvers.items()))


def render(results: dict[str, Solvers]) -> str:
    header = ["workload", "jaxipm, µs", "fastest correct peer, µs", "speed-up", "two devices, µs"]
    header += ["`OPTIMAL`", "correct to 1e-6", "iterations", "first call, s"]
    summary = table(header, (_summary(*item) for item in results.items()))
    return "\n\n".join([summary, *(_details(*item) for item in results.items())])
