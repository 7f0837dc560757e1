"""ARTIQ experiments, and the components for a lab's custom experiments.

ARTIQ re-imports each experiment file on every repository scan, so modules that need numba, scipy or pydantic
are imported in ``prepare()``.
"""

from typing import TYPE_CHECKING, Any

# It records the working directory, which the worker changes before ``build()``.
import artiq_pca.experiments.master_directory  # noqa: F401
from artiq_pca.toolchain import reject_unsupported_artiq

if TYPE_CHECKING:
    from artiq_pca.experiments.atom_array import AtomArray

__all__ = ["AtomArray"]

reject_unsupported_artiq()


def __getattr__(name: str) -> Any:
    # Imported lazily: AtomArray requires ARTIQ, and some modules of this package do not.
    if name != "AtomArray":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from artiq_pca.experiments.atom_array import AtomArray

    return AtomArray
