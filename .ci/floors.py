"""Print pip constraints that hold each requirement at the lowest version that it allows."""

import re
import sys
import tomllib
from pathlib import Path

REQUIREMENT = re.compile(r"(?P<name>[\w.-]+)(?:.*?>=\s*(?P<floor>[\w.]+))?")
USERS_EXTRAS = ["hpc", "kubernetes", "sklearn", "excel", "cloud"]

project = tomllib.loads(Path(sys.argv[1]).read_text())["project"]
optional = [line for extra in USERS_EXTRAS for line in project["optional-dependencies"][extra]]
for line in project["dependencies"] + optional:
    name, floor = REQUIREMENT.match(line).group("name", "floor")
    if floor:
        print(f"{name}=={floor}")
    elif line not in optional:
        sys.exit(f"The requirement {line!r} has no lowest version. Give it one with >=.")
