"""The working directory of the ARTIQ master, determined when the package is first imported."""

import sys
from contextlib import suppress
from pathlib import Path


def _find_master_directory() -> Path:
    """Return the directory in which the worker started, before it moved to results/DATE/HOUR."""
    working_directory = Path.cwd()
    if working_directory.match("????-??-??/??"):
        # If results/ is a symlink, the master's directory is not a parent of this one. However, Python has
        # put the worker's initial directory on sys.path.
        for directory in (*(Path(entry) for entry in sys.path if entry), *working_directory.parents):
            with suppress(OSError):
                if (directory / "results" / working_directory.parent.name / working_directory.name).samefile(
                    working_directory
                ):
                    return directory
    return working_directory


MASTER_DIRECTORY = _find_master_directory()
