"""Prints the lowest version that pyproject.toml allows of each dependency, as pip takes it."""

import re
import sys
import tomllib
from pathlib import Path

settings = Path(__file__).parent.parent / "pyproject.toml"
project = tomllib.loads(settings.read_text(encoding="utf-8"))["project"]
for needed in (*project["dependencies"], *project["optional-dependencies"]["cluster"]):
    bounded = re.fullmatch(r"([\w.\[\]-]+)>=([\d.]+)(,.*)?", needed)
    if not bounded:
        sys.exit(f"{needed} has no lower bound. Write it as NAME>=VERSION.")
    print(f"{bounded[1]}=={bounded[2]}")
