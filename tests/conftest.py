from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--data", type=Path, help="a folder with netlib/ and infeasible/ MPS files")


@pytest.fixture
def data(request):
    """The folder of public test problems."""
    folder = request.config.getoption("--data")
    if folder is None:
        pytest.skip("needs --data=FOLDER with the Netlib problems")
    return folder


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield
