"""Offline analysis of artiq-pca logs. Needs no ARTIQ."""

from typing import TYPE_CHECKING

from artiq_pca.lazy_imports import create_lazy_getattr

if TYPE_CHECKING:
    from artiq_pca.statistics import Estimate
    from artiq_pca_analysis.advice import advise
    from artiq_pca_analysis.data import Data, load
    from artiq_pca_analysis.loss_fit import fit_losses
    from artiq_pca_analysis.plots import figures
    from artiq_pca_analysis.report import write_report
    from artiq_pca_analysis.science import bit_strings, fit_lifetime, survival

__all__ = [
    "Data",
    "Estimate",
    "advise",
    "bit_strings",
    "figures",
    "fit_lifetime",
    "fit_losses",
    "load",
    "survival",
    "write_report",
]

# Loaded on first use, so that a summary does not wait for numba or matplotlib.
_SUBMODULE_NAMES = {
    "Data": "data",
    "advise": "advice",
    "bit_strings": "science",
    "figures": "plots",
    "fit_lifetime": "science",
    "fit_losses": "loss_fit",
    "load": "data",
    "survival": "science",
    "write_report": "report",
}
_MODULES = {name: f"{__name__}.{submodule}" for name, submodule in _SUBMODULE_NAMES.items()}
__getattr__ = create_lazy_getattr(globals(), _MODULES | {"Estimate": "artiq_pca.statistics"})
