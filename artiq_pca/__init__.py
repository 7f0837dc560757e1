"""Defect-free atom arrays on ARTIQ: image, plan, move, verify and log."""

from typing import TYPE_CHECKING

from artiq_pca.errors import InputError, InvalidPlan, NotEnoughAtoms, PlanningFailed, Unplayable
from artiq_pca.lazy_imports import create_lazy_getattr

if TYPE_CHECKING:
    from artiq_pca.lab import Lab, load_lab
    from artiq_pca.planning.api import plan, register_planner
    from artiq_pca.planning.plan import Plan

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "InvalidPlan",
    "Lab",
    "NotEnoughAtoms",
    "Plan",
    "PlanningFailed",
    "Unplayable",
    "load_lab",
    "plan",
    "register_planner",
]

# Loaded on first use: ARTIQ imports every experiment file on each scan, and numba takes seconds.
_MODULE_BY_NAME = {
    "Lab": "artiq_pca.lab",
    "load_lab": "artiq_pca.lab",
    "Plan": "artiq_pca.planning.plan",
    "plan": "artiq_pca.planning.api",
    "register_planner": "artiq_pca.planning.api",
}
__getattr__ = create_lazy_getattr(globals(), _MODULE_BY_NAME)
