"""Example labs, as changes to the built-in one. ``artiq-pca init --example`` writes them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

PITCH_UM = 5.0
# Rubidium at room temperature, in tweezers of typical depth and size.
TYPICAL = {
    "atoms.species": "Rb87",
    "atoms.temperature_uk": 20.0,
    "traps.depth_uk": 1000.0,
    "traps.waist_um": 0.9,
    "traps.wavelength_nm": 850.0,
    "aod.depth_uk": 3000.0,
    "aod.waist_um": 0.9,
    "aod.wavelength_nm": 850.0,
    # The paper's linear sweep at 30 us per site heats too much at this pitch: see docs/heating.md.
    "timing.t2_us": 50.0,
    "timing.sweep": "constant-jerk",
    "losses.per_transfer": 0.003,
    "losses.per_image": 0.002,
    "losses.lifetime_s": 20.0,
}
LANES = {"cycle.planner": "lanes", "aod.hardware": "line", "aod.rows.tones": 26, "aod.columns.tones": 26}


def _build_lanes_example() -> dict[str, Any]:
    traps = {"rows": 15, "columns": 15, "row_pitch_um": PITCH_UM, "column_pitch_um": PITCH_UM}
    return {
        "name": "Rubidium, 5 um apart, with lanes between the rows",
        **{f"traps.{key}": value for key, value in traps.items()},
        "traps.clearance_um": PITCH_UM / 2,
        "target.pattern": "10x10",
        **LANES,
        **TYPICAL,
    }


def _build_kagome_example() -> dict[str, Any]:
    """Return a triangular lattice without every fourth point. The target is its central part."""
    rows, columns = np.indices((25, 25)).reshape(2, -1) - 12
    points = PITCH_UM * np.column_stack([rows * math.sqrt(3) / 2, columns + rows / 2])
    radii = np.hypot(*points.T) / PITCH_UM
    traps = ((rows % 2 == 1) | (columns % 2 == 1)) & (radii < 8.1)
    return {
        "name": "Rubidium on a Kagome lattice",
        "traps.positions_um": points[traps].round(4).tolist(),
        "traps.clearance_um": 2.1,
        "target.sites": np.flatnonzero(radii[traps] < 4.7).tolist(),
        **LANES,
        **TYPICAL,
    }


def _build_chain_example() -> dict[str, Any]:
    """Return the lab of Endres et al., Science 354, 1024 (2016).

    The temperature, centre frequency and sweep shape are assumed. A sweep of 40 sites takes their 3 ms, and
    the readout time is set to give their 50 ms between images.
    """
    return {
        "name": "A chain of rubidium atoms in the AOD's own tones",
        "traps.source": "aod",
        "traps.rows": 1,
        "traps.columns": 100,
        "traps.column_pitch_um": 2.6,
        "traps.loading_probability": 0.6,
        "target.pattern": "1x30",
        "target.corner": [0, 0],
        "atoms.species": "Rb87",
        "atoms.temperature_uk": 50.0,
        "aod.depth_uk": 900.0,
        "aod.waist_um": 0.9,
        "aod.wavelength_nm": 809.0,
        "aod.columns.band_min_mhz": 74.0,
        "aod.columns.band_max_mhz": 124.0,
        "aod.columns.centre_mhz": 98.75,
        "aod.columns.step_mhz": 0.49,
        "timing.t2_us": 475.0,
        "timing.motion": "constant-acceleration",
        "timing.sweep": "constant-acceleration",
        "sequence.readout_ms": 27.0,
        "losses.lifetime_s": 6.2,
        "rf.backend": "spectrum-samples",
    }


def _build_four_aods_example() -> dict[str, Any]:
    return {
        "name": "The PCA paper's lab with four AODs",
        "traps.rows": 49,
        "traps.columns": 49,
        "aod.count": 4,
    }


def _build_two_species_example() -> dict[str, Any]:
    return _build_lanes_example() | {
        "name": "Two isotopes of rubidium in shared traps",
        "traps.rows": 20,
        "traps.columns": 20,
        "traps.loading_probability": 0.3,
        "target.species": "checkerboard",
        "second_species.species": "Rb85",
        "second_species.loading_probability": 0.3,
        "second_species.exposure_ms": 30.0,
        "second_species.losses.per_image": 0.004,
    }


# `paper` is the built-in lab itself.
EXAMPLES: dict[str, Callable[[], dict[str, Any]]] = {
    "paper": dict,
    "lanes": _build_lanes_example,
    "kagome": _build_kagome_example,
    "chain": _build_chain_example,
    "four-aods": _build_four_aods_example,
    "two-species": _build_two_species_example,
}
