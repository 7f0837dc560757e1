"""Print the requirements of the tests marked `artiq` that are not installed, one per line."""

import re
import tomllib
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
# Not numba: it would bring its own llvmlite, which ARTIQ's compiler shares.
requirements = [*project["dependencies"], *extras["analysis"], *extras["spectrum"], *extras["microscope"]]
# ARTIQ's device_db generator, which the tests call, imports jsonschema, and not every installation has it.
for requirement in [
    *requirements,
    "hypothesis",
    "jsonschema",
    "pytest",
    "pytest-xdist",
    "pyelftools",
    "unicorn",
]:
    try:
        version(re.split(r"[<>=;\[ ]", requirement)[0])
    except PackageNotFoundError:
        print(requirement)
