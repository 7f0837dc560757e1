"""Public names that are imported on first use."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def create_lazy_getattr(namespace: dict[str, Any], module_by_name: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a module ``__getattr__`` that imports each name from its module in `module_by_name`, once."""

    def import_attribute(name: str) -> Any:
        if name not in module_by_name:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        namespace[name] = getattr(import_module(module_by_name[name]), name)
        return namespace[name]

    return import_attribute
