"""Print pyproject.toml's requirements: "lowest" pins each to the least it claims; "plain" drops the training stack."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
if sys.argv[1] == "plain":
    print(*(line for line in project["dependencies"] if "python_version" not in line), sep="\n")
else:
    names = ("dask", "excel", "packages", "parquet")
    extras = [line for name in names for line in project["optional-dependencies"][name]]
    print(*(re.sub(r">=([\d.]+).*", r"==\1", line) for line in project["dependencies"] + extras), sep="\n")
