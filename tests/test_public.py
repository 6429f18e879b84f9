"""The public interface, which must not change by accident, and the direction of imports."""

import ast
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxipm

ROOT = Path(__file__).parents[1]
MODULES = ["jaxipm"] + [f"jaxipm.{m}" for m in ("cvxpy", "losses", "methods", "plot", "stepping")]

# Each part of the package may import only the parts before it.
LAYERS = """
    _interrupt _types _xla _linalg _kkt _core methods _derivatives _solve stepping
    _central_path losses plot _convex _mps _linprog cvxpy _cli __main__
"""


def public():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            yield f"{module.__name__}.{name}", getattr(module, name)


def signature(function):
    """Without annotations."""
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters])


def describe(name, value):
    """A line for `value`, and one for each public member that this package gives a class."""
    if isinstance(value, int):
        yield f"{name} = {int(value)}"
    elif inspect.isroutine(value) or not inspect.isclass(value):
        yield f"{name}{signature(value) if callable(value) else ''}"
    else:
        plain = issubclass(value, int | Exception) or name.endswith((".JAXIPM", ".Form"))
        yield name if plain else f"{name}{signature(value)}"
        fields = getattr(value, "__dataclass_fields__", getattr(value, "_fields", ()))
        if name.count(".") == 1:
            for member in sorted(vars(value)):
                if not member.startswith("_") and member not in fields:
                    yield from describe(f"{name}.{member}", getattr(value, member))


def interface():
    return [line for name, value in public() for line in describe(name, value)]


def test_names_and_signatures_are_as_released():
    """After a change on purpose: `python tests/test_public.py > tests/public.txt`."""
    assert interface() == Path(__file__).with_name("public.txt").read_text().splitlines()


def test_nothing_else_looks_public():
    files = {path.stem for path in (ROOT / "jaxipm").glob("*") if path.suffix in ("", ".py")}
    visible = {name for name in {*vars(jaxipm), *files} if not name.startswith("_")}
    assert visible == {*jaxipm.__all__, "cvxpy"}


def test_every_public_name_is_documented():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert set(listed) == {f"jaxipm.{name}" for name in (*jaxipm.__all__, "cvxpy")}
    assert not [name for name, value in public() if not value.__doc__]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {module_name(path): path for path in sorted((ROOT / "jaxipm").rglob("*.py"))}


def imports(module):
    """The modules that this one imports, also inside functions."""
    for node in ast.walk(ast.parse(SOURCES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in SOURCES else node.module for name in names)


def test_imports_run_one_way():
    graph = {module: set(imports(module)) & set(SOURCES) for module in SOURCES}
    graphlib.TopologicalSorter(graph).prepare()  # Raises on a cycle.

    def layer(module):
        """The package's own `__init__` stands under the command, which is written against it."""
        return LAYERS.split().index(module.split(".")[1] if "." in module else "_cli")

    assert not [(a, b) for a in graph for b in graph[a] if layer(b) > layer(a)]


PLAIN = {"jaxipm.cvxpy._affine", "jaxipm.cvxpy._terms"}  # These need only arrays.


@pytest.mark.parametrize(
    ("library", "users"),
    [
        ("cvxpy", {module for module in SOURCES if module.startswith("jaxipm.cvxpy")} - PLAIN),
        ("matplotlib", {"jaxipm.plot", "jaxipm._cli.picture"}),
    ],
)
def test_extras_stay_in_their_modules(library, users):
    needs = {module: {name.split(".")[0] for name in imports(module)} for module in SOURCES}
    assert {module for module in needs if library in needs[module]} == users
    others = set().union(*needs.values()) - sys.stdlib_module_names - {"cvxpy", "matplotlib"}
    assert others <= {"jax", "jaxlib", "jaxipm", "numpy", "scipy"}


def test_the_algorithms_do_not_steer_xla():
    steering = {module for module in SOURCES if "jaxipm._xla.fusion" in imports(module)}
    assert {m for m in steering if m.startswith(("jaxipm.methods", "jaxipm._core"))} == {
        f"jaxipm._core.{name}"
        for name in ("vectors", "form", "scaling", "starts", "termination", "loop")
    }


def test_importing_loads_no_extra_and_starts_no_back_end():
    """Users can still choose their devices afterwards."""
    program = """
import sys, jax, jaxipm
assert not {"cvxpy", "matplotlib", "jaxipm._cli"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
assert len(jax.devices("cpu")) == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)


if __name__ == "__main__":
    print(*interface(), sep="\n")
