"""Select the calibration for each frame. There is one per species and per layout of a chain."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from artiq_pca.lab import Lab
from artiq_pca.lab.setup import SpeciesSetup
from artiq_pca.lab.trap_sources import Layout

if TYPE_CHECKING:
    from artiq_pca.imaging.calibration import Calibration


def build_layout_calibrations(lab: Lab, loading_calibrations: Sequence["Calibration"]) -> list["Calibration"]:
    """Return `loading_calibrations`, followed by the sorted calibration of each chain whose spacing changes.

    Raises `InputError` if a calibration does not match its species' traps.
    """
    for calibration, species in zip(loading_calibrations, lab.setup.species, strict=True):
        calibration.check_matches_lab(species.lab)
    calibrations = []
    for species, layout in _list_distinct_keys(lab):
        calibration = loading_calibrations[species.id - 1]
        if layout == Layout.SORTED:
            from artiq_pca.imaging.chain_layouts import derive_sorted_calibration  # imports scipy

            calibration = derive_sorted_calibration(calibration, species.lab)
        calibrations.append(calibration)
    return calibrations


def get_calibration_indices(lab: Lab, layout: Layout) -> list[int]:
    """Return each species' index into the result of `build_layout_calibrations` for `layout`."""
    distinct_keys = _list_distinct_keys(lab)
    return [distinct_keys.index(key) for key in _list_image_keys(lab, layout)]


def build_science_calibrations(
    lab: Lab, loading_calibrations: Sequence["Calibration"]
) -> list["Calibration"]:
    """Return each species' calibration for the sorted layout, which every science image shows."""
    calibrations = build_layout_calibrations(lab, loading_calibrations)
    return [calibrations[index] for index in get_calibration_indices(lab, Layout.SORTED)]


def list_species_indices(lab: Lab) -> list[int]:
    """Return the zero-based species of each entry in the result of `build_layout_calibrations`."""
    return [species.id - 1 for species, _ in _list_distinct_keys(lab)]


def _list_image_keys(lab: Lab, layout: Layout) -> list[tuple[SpeciesSetup, Layout]]:
    return [(species, species.trap_source.resolve_layout(layout)) for species in lab.setup.species]


def _list_distinct_keys(lab: Lab) -> list[tuple[SpeciesSetup, Layout]]:
    return list(dict.fromkeys(key for layout in Layout for key in _list_image_keys(lab, layout)))
