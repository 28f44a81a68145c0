"""Print a pin for the least version of every requirement of the package and its user extras."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["plots"], *extras["testing"]):
    print(requirement.replace(">=", "=="))
