"""RF back ends by name: the built-in ones, and those that other packages install.

A back end is a Python package with the modules ``costs`` and ``port``, and perhaps ``settings`` and
``model``; ``docs/adding-a-backend.md`` says what each holds. Each is imported only when it is needed, so
reading a lab never imports a driver. This module imports none of them, and so any layer may use it.
"""

from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import Any

from artiq_pca.errors import InputError, suggest_choice

ENTRY_POINT_GROUP = "artiq_pca.backends"
DEFAULT_BACKEND = "ideal"
BUILT_IN = {
    "ideal": "artiq_pca.backends.ideal",
    "urukul": "artiq_pca.backends.urukul",
    "phaser": "artiq_pca.backends.phaser",
    "spectrum": "artiq_pca.backends.spectrum",
    "spectrum-samples": "artiq_pca.backends.spectrum_samples",
}


def get_table_name(backend: str) -> str:
    """Return the name of a back end's table under ``[rf]``, which is also an attribute of `lab.rf`."""
    return backend.replace("-", "_")


@dataclass(frozen=True)
class Backend:
    """`name` is the value of ``rf.backend``, and `package` the full name of the back end's package."""

    name: str
    package: str

    def import_submodule(self, module: str, *, optional: bool = False) -> Any:
        """Import `module` from the package. Return None if it is `optional` and does not exist."""
        path = f"{self.package}.{module}"
        try:
            if optional and find_spec(path) is None:
                return None
            return import_module(path)
        except Exception as error:
            if self.name in BUILT_IN:
                raise
            raise InputError(
                f"The installed back end {self.name!r} cannot load {path}: {error!r}. "
                "Repair or remove its package."
            ) from error


def list_backend_names() -> list[str]:
    """Return the names of the built-in back ends, followed by those of the installed ones."""
    return list(dict.fromkeys([*BUILT_IN, *_find_installed_backends()]))


def find_backend(name: str) -> Backend:
    """Return the back end `name`. Raise `InputError` if it is not installed."""
    if (package := BUILT_IN.get(name) or _find_installed_backends().get(name)) is None:
        raise InputError(
            f"The back end {name!r} is not installed. {suggest_choice(name, list_backend_names())} "
            "For another, install the package that provides it."
        )
    return Backend(name, package)


@cache
def _find_installed_backends() -> dict[str, str]:
    return {entry.name: entry.module for entry in entry_points(group=ENTRY_POINT_GROUP)}
