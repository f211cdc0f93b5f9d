"""Print a constraint for each dependency, at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for line in project["dependencies"]:
    name, version = re.split("[>=;]+", line)[:2]
    print(f"{name}=={version}")
