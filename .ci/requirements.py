"""Print what pyproject.toml declares, for pip: `requirements.py lowest|newest GROUP...`.

A group is "core" or the name of an extra.
"""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
groups = {"core": project["dependencies"], **project["optional-dependencies"]}
which, *names = sys.argv[1:]
for requirement in (each for name in names for each in groups[name]):
    if ">=" not in requirement:
        sys.exit(f"{requirement} has no lowest version. Give it one in pyproject.toml.")
    print(requirement.replace(">=", "==") if which == "lowest" else requirement)  # noqa: T201
