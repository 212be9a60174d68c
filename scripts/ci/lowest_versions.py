"""Print a pin at the floor of each dependency in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    for line in project["dependencies"]:
        if not (floor := re.match(r"([\w.-]+)>=([\w.]+)[^;]*(;.*)?", line)):
            sys.exit(f"The dependency {line!r} has no floor. Write it as name>=version.")
        print(f"{floor[1]}=={floor[2]}{floor[3] or ''}")
