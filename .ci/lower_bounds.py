"""Print pip constraints that pin each dependency in pyproject.toml to its lower bound."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
if unbounded := [requirement for requirement in project["dependencies"] if ">=" not in requirement]:
    sys.exit(f"pyproject.toml has no lower bound for {unbounded}. Give each one with >=.")
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if ">=" in requirement:
            print(requirement.replace(">=", "=="))
