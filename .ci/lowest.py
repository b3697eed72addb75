"""Prints each dependency of the project and its extras, pinned to its lower bound in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [listed for extra, listed in project["optional-dependencies"].items() if extra != "dev"]
for listed in (project["dependencies"], *extras):
    for requirement in listed:
        bound = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)(?:,.*)?", requirement)
        if not bound:
            sys.exit(f"Give {requirement} a lower bound in pyproject.toml, as NAME>=VERSION.")
        print(f"{bound[1]}=={bound[2]}")
