"""Small virtual labs with a misaligned AOD."""

import numpy as np

from tests.sim.aod_errors import compute_aod_errors

# Non-square, with a target that has no rotation or mirror symmetry.
SMALL = {
    "traps.rows": 6,
    "traps.columns": 9,
    "target.pattern": ["1111", "1100", "1000"],
    "sequence.load_ms": 10,
    "sequence.exposure_ms": 5,
}
OFFSET_SCALED_UNEVEN = {
    "simulation.rows.centre_mhz": 101.4,
    "simulation.rows.step_mhz": 1.15,
    "simulation.rows.efficiency": [[98.0, 0.6], [101.0, 1.3], [105.0, 0.9]],
    "simulation.columns.centre_mhz": 97.7,
    "simulation.columns.step_mhz": 0.9,
    "simulation.columns.efficiency": [[93.0, 1.4], [102.0, 0.6]],
}
FAULTY = SMALL | OFFSET_SCALED_UNEVEN
SWAPPED = {"simulation.swap_axes": True}
MIRRORED_ROWS = {"simulation.rows.step_mhz": -1.15}
MIRRORED_COLUMNS = {"simulation.columns.step_mhz": -0.9}
SECOND_FAULTY = {
    "aod.count": 2,
    "simulation.second.swap_axes": True,
    "simulation.second.rows.centre_mhz": 98.2,
    "simulation.second.columns.step_mhz": -1.1,
}
CHAIN = {
    "traps.source": "aod",
    "traps.rows": 1,
    "traps.columns": 16,
    "target.pattern": "1x6",
    "simulation.columns.efficiency": [[92.0, 0.5], [99.0, 1.3], [108.0, 0.7]],
}
CHROMATIC = {"simulation.tweezer_shift_px": [3.5, -2.5], "simulation.tweezer_magnification": 1.02}


def measure_true_errors(lab):
    """Return the largest true position error of any line in sites, and the relative spread of depths."""
    position_errors, depths = compute_aod_errors(lab)
    return np.abs(position_errors).max(), depths.std() / depths.mean()
