"""Data flows one way."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import elmcvx

ROOT = Path(elmcvx.__file__).parent
SHARED = {"arrays", "errors", "arguments", "heuristics", "labels", "tasks", "tolerances", "weights"}
SHARED |= {"calls"}
STAGES = ["sample", "formulation", "solvers", "inference", "diagnostics", "fits", "model"]
CORE = {*STAGES, "knowledge", "noise"}
FAMILIES = {"rare.thesis", "rare.sums", "rare.black_box", "rare.surrogate", "rare.compound"}
FAMILIES |= {"rare.systems"}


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


def layer_of(dotted):
    """Return a module's folder, or itself if it is in none: "solvers", or "rare.sums"."""
    parts = dotted.removeprefix("elmcvx.").split(".")
    return ".".join(parts[: 2 if parts[0] == "rare" else 1])


def modules():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        yield layer_of(".".join(path.relative_to(ROOT).with_suffix("").parts)), path


def layers():
    """Return what each part of the package imports: other parts, and libraries."""
    used = {}
    for layer, path in modules():
        names = set(map(layer_of, imports(path)))
        used.setdefault(layer, set()).update(names - set(sys.stdlib_module_names) - {layer})
    return used


def test_the_core_imports_no_application():
    used = layers()
    for layer in CORE:
        assert used[layer] <= CORE | SHARED | {"cvxpy", "display", "progress", "numpy", "scipy"}
    assert used["samplers"] - SHARED == {"numpy", "scipy"}
    assert all(used[layer] <= SHARED | {"numpy"} for layer in (*SHARED, "display"))


def test_only_the_driver_imports_a_family():
    for layer, names in layers().items():
        assert layer in ("rare.running", "cli") or not names & FAMILIES, layer


def test_the_layers_have_no_cycle():
    order = list(graphlib.TopologicalSorter(layers()).static_order())
    assert [layer for layer in order if layer in STAGES] == STAGES


def test_the_modules_have_no_cycle():
    paths = {
        ".".join(("elmcvx", *p.relative_to(ROOT).with_suffix("").parts)): p for _, p in modules()
    }
    used = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)}
        for module, path in paths.items()
    }
    assert len([*graphlib.TopologicalSorter(used).static_order()]) > len(paths)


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


def private_names(path, kinds):
    """Return the private attributes that a file reads from others, or those that it defines."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, kinds):
            name = (
                getattr(node, "attr", None)
                or getattr(node, "name", None)
                or getattr(node, "id", "")
            )
            is_read = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load)
            if re.fullmatch("_[a-z_]*[a-z]", name) and is_read == (kinds is ast.Attribute):
                found.add(name)
    return found


def test_no_part_reads_the_private_attributes_of_another():
    defined = {}
    for layer, path in modules():
        kinds = ast.Attribute | ast.FunctionDef | ast.Name
        defined.setdefault(layer, set()).update(private_names(path, kinds))
    for layer, path in modules():
        assert private_names(path, ast.Attribute) <= defined[layer] | {"_getframe"}, path


def test_a_constants_name_has_one_meaning():
    """Each method's ``USUAL`` is its own settings, and ``T`` is any type."""
    homes = {}
    for _, path in modules():
        for node in ast.parse(path.read_text("utf-8")).body:
            for target in getattr(node, "targets", ()):
                for name in re.findall(r"\b[A-Z_][A-Z_0-9]*\b", ast.unparse(target)):
                    homes.setdefault(name, []).append(path.name)
    assert {name for name in homes if len(homes[name]) > 1} == {"USUAL", "T"}


def test_the_textbook_shares_no_code():
    used = layers()
    assert used["textbook"] == {"cvxpy", "numpy", "scipy"}
    assert not any("textbook" in own for own in used.values())
