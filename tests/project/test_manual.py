"""The manual's examples and the notebooks run, and the manual names all that is public."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import elmcvx as elm
from elmcvx.knowledge import terms

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
STRICT = "import warnings, elmcvx; warnings.simplefilter('error', elmcvx.ElmWarning)\n"


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run_without_warnings(page, tmp_path):
    script = tmp_path / "example.py"
    script.write_text(STRICT + "\n".join(examples(page)), "utf-8")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    if page.name == "README.md":
        assert float(done.stdout.splitlines()[1]) == pytest.approx(1.5612e-19, rel=4e-3, abs=0)


def test_the_pymc_example(tmp_path):
    pytest.importorskip("pymc")
    (example,) = re.findall(
        r"```py\n(.*?)```", (ROOT / "docs/evidence.md").read_text("utf-8"), re.S
    )
    command = [sys.executable, "-c", f"import elmcvx as elm\n{example}"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0 and "±" in done.stdout.splitlines()[-1], done.stderr


def test_the_docstrings_examples():
    assert [doctest.testmod(module).failed for module in (terms, elm.samplers)] == [0, 0]


def test_links_lead_somewhere():
    for page in PAGES + NOTEBOOKS:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*elm.__all__, *elm.samplers.__all__, *elm.plots.__all__, *elm.testing.__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_executed_and_still_runs(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [output for cell in code for output in cell.outputs]
    assert path.stat().st_size < 400_000 and all(cell.execution_count for cell in code)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)  # It would show paths.
    exercise = notebook.cells[-1].source
    assert "## Exercise" in exercise and "## Further reading" in exercise
    (solution,) = re.findall(r"<summary>Solution</summary>\s*```python\n(.*?)```", exercise, re.S)
    assert "assert " in solution
    notebook.cells.append(nbformat.v4.new_code_cell(solution))
    monkeypatch.delenv("MPLBACKEND")
    client = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}})
    # The client's imitation of a widget writes to the socket that it waits on. It can then miss
    # a cell's reply until the timeout.
    client.widget_registry = {}
    client.execute()
