"""A program that follows any release's user docs is still accepted.

``released/`` lists the names and parameters that those docs show. A class that the docs name and
never call has null for its parameters.
"""

import json
from pathlib import Path

import pytest

from elmcvx.cli import main
from tests.release import objects, parameters

SUM_FLAGS = (
    "-d --terms --count --correlation --dof -n --rel-error --max-evaluations --seed --level --json"
)
FLAGS = {
    "tail": f"-g --gamma -m --method --bounds {SUM_FLAGS}",
    "quantile": f"-p --probability {SUM_FLAGS}",
    "reproduce": "--quick --table --runs --seed --progress --no-progress",
}


LOOSENED = {"*max_evaluations=200000": "*max_evaluations=None"}
"""A default that now also goes on while a check fails. CHANGELOG.md says how to keep the old."""


def accepts(now, then):
    """Old parameters keep their place, name and default, and new ones are optional."""
    names = [p.partition("=")[0] for p in now]
    for place, old in enumerate(then):
        name, _, default = old.partition("=")
        if name not in names or (name[0] != "*" and names.index(name) != place):
            return False
        if default and now[names.index(name)] not in (old, LOOSENED.get(old)):
            return False
    return all("=" in p or p in then for p in now)


@pytest.mark.parametrize("commit", ["1879fbf", "b8e1847", "a34343d", "b67fd07"])
def test_every_released_name_takes_its_released_parameters(commit):
    pinned = Path(__file__).parents[1] / "released" / f"{commit}.json"
    owners, broken = objects(), []
    for path, then in json.loads(pinned.read_text("utf-8")).items():
        owner, name = path.split(".")
        now = parameters(getattr(owners[owner], name))
        if then is not None and not accepts(now, then):
            broken.append(path)
    assert broken == []


@pytest.mark.parametrize("now", [["b=1", "a"], ["a", "c=1"], ["a", "b=2"], ["a", "b=1", "*c"]])
def test_the_comparison_sees_a_break(now):
    assert accepts(["a=0", "b=1", "*c=2"], ["a", "b=1"]) and not accepts(now, ["a", "b=1"])


@pytest.mark.parametrize("command", FLAGS)
def test_every_released_flag_remains(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(FLAGS[command].split()) <= set(capsys.readouterr().out.replace(",", " ").split())
