"""Print the project's dependencies, each at the lowest version that it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
print("\n".join(each.replace(">=", "==") for each in project["dependencies"]))
