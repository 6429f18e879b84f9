"""`jaxipm solve`: read, solve, report."""

import argparse
import os
import time
from pathlib import Path

import jax

import jaxipm
from jaxipm._cli import picture, report
from jaxipm._cli.process import EXIT_STATUS_BASE, CommandError, configure_jax


def solve_file(options: argparse.Namespace) -> int:
    """Carry out the command and return its exit code."""
    _check_outputs(options.file, [path for path in (options.solution, options.plot) if path])
    if options.plot:
        picture.check(options.plot)
    configure_jax()

    model = jaxipm.read_mps(
        options.file, relax=options.relax, encoding=options.encoding, max_bytes=options.max_bytes
    )
    if not options.json:
        print(report.heading(model, options.file))
    start = time.perf_counter()
    solution = jaxipm.solve(
        model.lp,
        method=options.method(),
        tol=options.tol,
        max_iter=options.max_iter,
        backend=options.backend,
        history=options.plot is not None,
        verbose=not (options.quiet or options.json),
    )
    solution = jax.device_get(solution)
    result = report.result(model, solution, time.perf_counter() - start)

    print(report.as_json(result) if options.json else report.summary(result))
    if options.solution:
        report.write_csv(result, options.solution)
    if options.plot:
        picture.draw(solution, report.title(model, options.file), options.plot)
    return EXIT_STATUS_BASE + int(solution.status) if solution.status else 0


def _check_outputs(source: Path, outputs: list[Path]) -> None:
    """Find out before a long solve that its result could not be kept, or would destroy a file."""
    taken = [source]
    for path in outputs:
        if any(_same_file(path, other) for other in taken):
            raise CommandError(f"cannot write {path}: the command already uses that file")
        if path.is_dir():
            raise CommandError(f"cannot write {path}: it is a folder")
        if not path.parent.is_dir():
            raise CommandError(f"cannot write {path}: there is no folder {path.parent}")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise CommandError(f"cannot write {path}: permission denied")
        taken.append(path)


def _same_file(a: Path, b: Path) -> bool:
    if a.exists() and b.exists():
        return a.samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)
