"""Print pip constraints that pin each dependency to the lowest version declared."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["dask"] + extras["sklearn"]:
    name, version = re.findall(r"^([\w-]+).*?>=([\d.]+)", requirement)[0]
    print(f"{name}=={version}")
