"""`use_all_cores`: a device for each core, which only programs with a batched solve use."""

import contextlib
import math
import numbers
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib.version
from jax.sharding import AxisType, Mesh

AXIS = "jaxipm_cores"
FLAGS = " ".join(
    [
        # XLA aborts the process when one device has waited 40 s for another, as in a long solve.
        f"--xla_cpu_collective_call_warn_stuck_timeout_seconds={10**8}",
        f"--xla_cpu_collective_call_terminate_timeout_seconds={10**8}",
        f"--xla_cpu_collective_timeout_seconds={10**8}",
        # With a device on each core, no core is left to take over a part of a kernel. XLA cannot
        # be told so for one program alone.
        "--xla_disable_hlo_passes=cpu-parallel-task-assigner",
    ]
)
FLAGS_KNOWN_BEFORE = (0, 13)  # XLA also aborts on a flag that it does not know.
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

_mesh: Mesh | None = None
_flagged = False


def use_all_cores(count: int | None = None) -> None:
    """Let batches of problems, and their derivatives, use every CPU core.

    Call it at the top of the program, before JAX computes anything. It changes JAX's configuration:
    each core becomes a device. Only programs that solve a batch run on more than the first. Calling
    it again does nothing, and with an accelerator the computations stay as they are.

    Args:
        count: The number of cores. The default is all that the process may run on, within its
            container's quota.

    Raises:
        RuntimeError: If JAX has already started without this call.
    """
    global _mesh, _flagged
    if count is not None and (
        not isinstance(count, numbers.Integral) or count is True or count < 1
    ):
        raise ValueError(f"count must be a positive integer or None, got {count!r}")
    if count is None and _mesh is not None:
        return
    count = _available() if count is None else int(count)
    needs_flags = not devices_wait() and jaxlib.version.__version_info__ < FLAGS_KNOWN_BEFORE
    try:
        for number in count + 1, count:  # JAX refuses a change once it has started.
            jax.config.update("jax_num_cpu_devices", number)
    except RuntimeError:
        ready = jax.local_device_count() == count and (count == 1 or not needs_flags)
        if jax.default_backend() == "cpu" and not ready:
            raise RuntimeError(
                "use_all_cores() came too late: JAX has already started its devices. Call it right "
                "after the imports, before any JAX array is made."
            ) from None
    else:
        if needs_flags:
            with _extended_flags():
                jax.jit(lambda: None).lower().compile()  # XLA reads its flags once.
            _flagged = True
    if jax.default_backend() == "cpu" and count > 1:
        _mesh = jax.make_mesh((count,), (AXIS,), (AxisType.Auto,), devices=jax.local_devices())


@contextlib.contextmanager
def _extended_flags() -> Iterator[None]:
    """`XLA_FLAGS` is put back afterwards, so that child processes do not inherit ours."""
    before = os.environ.get("XLA_FLAGS")
    os.environ["XLA_FLAGS"] = f"{FLAGS} {_flags_in(before or '')}"
    try:
        yield
    finally:
        if before is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = before


def _flags_in(setting: str) -> str:
    """XLA takes a value of `XLA_FLAGS` for the name of a file, unless it starts with a dash."""
    if setting.lstrip(" \t\r\n")[:1] in ("", "-"):
        return setting
    try:
        return os.fsdecode(Path(setting).read_bytes())
    except OSError as error:
        error.add_note("XLA_FLAGS does not start with a dash, so it must name a file of flags.")
        raise


def mesh() -> Mesh | None:
    """The mesh of the cores, if `use_all_cores` has made one."""
    return _mesh


def opted_out() -> bool:
    """Whether the caller is within `jax.set_mesh`, also for `None`. No public function tells."""
    homes = (sys.modules[name] for name in ("jax._src.mesh", "jax._src.config"))
    contexts = (home.device_context for home in homes if hasattr(home, "device_context"))
    return any(isinstance(context.get_local(), Mesh) for context in contexts)


def devices_wait() -> bool:
    """Whether one device may wait for another as long as it takes."""
    return _flagged


def _available() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_quotas()])


def _quotas() -> Iterator[int]:
    """The cores that Linux allows this process's control group, and each group above it."""
    lines = OWN_CGROUPS.read_text().splitlines() if OWN_CGROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        own = Path(path.lstrip("/"))
        for group in own, *own.parents:
            with contextlib.suppress(OSError, ValueError):  # There is no file, or no limit.
                texts = ((CGROUPS / controllers / group / name).read_text() for name in files)
                quota, period = map(int, " ".join(texts).split())
                if quota > 0:
                    yield math.ceil(quota / period)
