import gc
import os
from pathlib import Path

import jax
import jaxlib.version
import pytest

# Compilation is nearly all of the suite's time, so by default XLA skips its optimizations. With
# XLA_FLAGS set, even to nothing, the tests run the code that users get.
QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jaxlib.version.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
# Tests run side by side, and the idle threads of LAPACK would spin on the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

jax.config.update("jax_enable_x64", True)
# Tracing is quicker without a traceback for each operation, and with fewer garbage collections.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)


def pytest_addoption(parser):
    parser.addoption("--data", type=Path, help="a folder with netlib/ and infeasible/ MPS files")


def pytest_configure(config):
    config.addinivalue_line("markers", "data: uses the data fixture, so it needs --data")
    config.addinivalue_line("markers", "slow: compiles a lot, so `make test` leaves it to CI")
    config.addinivalue_line("markers", "gpu_compiler: CI installs the plug-in that it needs")
    config.addinivalue_line("markers", "optimized: CI runs it with XLA's optimizations")


def pytest_itemcollected(item):
    if "data" in getattr(item, "fixturenames", ()):
        item.add_marker("data")


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    """Together they would exceed Linux's limit on the memory mappings of a process."""
    yield
    jax.clear_caches()


@pytest.fixture
def data(request):
    """The folder of public test problems."""
    folder = request.config.getoption("--data")
    if folder is None:
        pytest.skip("needs --data=FOLDER with the Netlib problems")
    return folder


@pytest.fixture
def one_device(monkeypatch):
    """For scripts that run in this process, where it is too late for `use_all_cores`."""
    monkeypatch.setattr("jaxipm.use_all_cores", lambda: None)


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield
