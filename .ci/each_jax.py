"""Run the smoke test on the last patch of each minor version of JAX that pyproject.toml admits.

usage: each_jax.py VENV...

Each VENV has this project installed. A version that none of them has goes into a folder of its own,
in the first one whose Python it supports.
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).resolve().parent.parent


def python(venv: Path, *arguments: str | Path, **environment: str) -> str:
    command = [venv / "bin/python", *arguments]
    settings = os.environ | {"PIP_DISABLE_PIP_VERSION_CHECK": "1"} | environment
    return subprocess.check_output(command, env=settings, text=True).strip()


def offered(venv: Path) -> list[Version]:
    """The releases that the project admits and that support this environment's Python."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (jax,) = (r for r in map(Requirement, project["dependencies"]) if r.name == "jax")
    listing = python(venv, "-m", "pip", "index", "versions", "jax")
    (versions,) = re.findall(r"^Available versions: (.*)", listing, re.MULTILINE)
    return [Version(text) for text in jax.specifier.filter(versions.split(", "))]


def installed(venv: Path) -> Version:
    return Version(
        python(venv, "-c", "from importlib.metadata import version; print(version('jax'))")
    )


def added(venv: Path, version: Version) -> Path:
    """A folder with this version of JAX, which uses the environment's other packages."""
    folder = venv.resolve() / f"jax-{version}"
    if not folder.exists():
        wanted = (
            f"jax=={version}",
            f"jaxlib<={version}",
        )  # Some patches have no jaxlib of their own.
        python(venv, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, *wanted)
    return folder


def main(venvs: list[Path]) -> None:
    supported = {version: venv for venv in reversed(venvs) for version in offered(venv)}
    ready = {installed(venv): venv for venv in venvs}
    last_patches = {version.release[:2]: version for version in sorted(supported)}
    if not last_patches:
        sys.exit("The package index offers no version of JAX that the project admits.")
    for version in last_patches.values():
        venv = ready.get(version, supported[version])
        path = [ROOT] if version in ready else [ROOT, added(venv, version)]
        settings = {"PYTHONPATH": os.pathsep.join(map(str, path)), "JAX_PLATFORMS": "cpu"}
        print(python(venv, ROOT / "tests/smoke.py", XLA_FLAGS="", **settings), flush=True)


if __name__ == "__main__":
    main([Path(argument) for argument in sys.argv[1:]])
