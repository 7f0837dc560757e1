"""Immutable description of one apparatus, loaded from ``lab.toml``."""

from typing import TYPE_CHECKING

from artiq_pca.lazy_imports import create_lazy_getattr

if TYPE_CHECKING:
    from artiq_pca.lab.loading import load_lab
    from artiq_pca.lab.schema import Lab

__all__ = ["Lab", "load_lab"]

# Imported lazily: planning needs only the geometry, and pydantic is slow to import.
__getattr__ = create_lazy_getattr(
    globals(), {"Lab": "artiq_pca.lab.schema", "load_lab": "artiq_pca.lab.loading"}
)
