"""Print the lower bounds in pyproject.toml as exact pins."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dask"]:
    name, version = requirement.split(">=")
    print(f"{name.split('[')[0]}=={version.split(',')[0]}")
