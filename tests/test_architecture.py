"""Data flows one way."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import elmcvx

ROOT = Path(elmcvx.__file__).parent
SHARED = {"arrays", "errors", "arguments", "tasks", "weights"}


def imports(path):
    """Return the dotted names that a file imports, anywhere in it."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def layers():
    """Return what each top-level part of the package imports: other parts, and libraries."""
    used = {}
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        names = {name.removeprefix("elmcvx.").split(".")[0] for name in imports(path)}
        used.setdefault(layer, set()).update(names - set(sys.stdlib_module_names) - {layer})
    return used


def test_samplers_and_formulation_do_not_import_each_other():
    used = layers()
    assert used["samplers"] - SHARED == {"numpy", "scipy"}
    assert used["formulation"] - SHARED == {"cvxpy", "display", "numpy", "scipy"}
    assert all(used[layer] <= SHARED | {"numpy"} for layer in (*SHARED, "display"))
    assert not any("samplers" in used[layer] for layer in ("solvers", "inference", "model"))


def test_the_layers_have_no_cycle():
    order = list(graphlib.TopologicalSorter(layers()).static_order())
    assert order.index("formulation") < order.index("solvers") < order.index("inference")


def test_importing_needs_no_extra():
    code = """
import sys
for name in ("hypothesis", "matplotlib", "dask", "pandas"):
    sys.modules[name] = None
import elmcvx
try:
    elmcvx.testing
except elmcvx.ElmError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "pip install hypothesis" in done.stdout
