"""Take a measurement in a process of its own, with its own JAX configuration and a time limit."""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import jax

Result = dict[str, Any]  # A measurement's figures, or else its "failure" and the "detail" of that.

# Children are forked from a server that has imported these but run nothing, to save a second each.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["jax", "jax.scipy.linalg", "scipy.optimize"])
# A compilation cache on disk would hide the cost of a first call.
_CONFIG = {"jax_enable_x64": True, "jax_enable_compilation_cache": False}


def isolated(
    label: str, limit: float, function: Callable[..., Result], *args: Any, **config: Any
) -> Result:
    """`function(*args)` under the JAX options `config`, or its failure. Logs a line to stderr."""
    reader, writer = _CONTEXT.Pipe(duplex=False)
    child = _CONTEXT.Process(target=_work, args=(writer, function, args, _CONFIG | config))
    child.start()
    writer.close()
    start = time.perf_counter()
    try:
        result = reader.recv() if reader.poll(limit) else {"failure": f"timed out ({limit:g} s)"}
    except EOFError:
        result = {"failure": "crashed"}
    finally:
        child.kill()
        child.join()
        reader.close()
    note = f"{result.get('failure', '')} {result.get('detail', '')}"
    print(f"{time.perf_counter() - start:6.1f} s  {label}  {note}".rstrip(), file=sys.stderr)
    return result


def _work(
    writer: Connection, function: Callable[..., Result], args: tuple, config: dict[str, Any]
) -> None:
    os.dup2(2, 1)  # What a solver prints must not land among the tables.
    for name, value in config.items():
        jax.config.update(name, value)
    try:
        result = function(*args)
    except ModuleNotFoundError as error:
        result = {"failure": "not installed", "detail": str(error)}
    except Exception as error:
        result = {"failure": f"failed ({type(error).__name__})", "detail": str(error)[:500]}
    writer.send(result)
