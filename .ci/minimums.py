"""Print the lowest version of each requirement that pyproject.toml declares for users."""

import re
import tomllib
from pathlib import Path

# These extras serve work on the package itself, which is done with the newest tools.
EXTRAS_FOR_DEVELOPERS = ("docs", "test", "dev")

path = Path(__file__).parents[1] / "pyproject.toml"
project = tomllib.loads(path.read_text(encoding="utf-8"))["project"]
requirements = list(project["dependencies"])
for extra, its_requirements in project["optional-dependencies"].items():
    if extra not in EXTRAS_FOR_DEVELOPERS:
        requirements += its_requirements

for requirement in requirements:
    minimum = re.match(r"(?P<name>[^<>=]+)>=(?P<version>[^,]+)", requirement)
    if minimum is None:
        raise SystemExit(f"{requirement} declares no minimum; write it as name>=version")
    print(f"{minimum['name']}=={minimum['version']}")
