"""Detect negative pixel values that have wrapped around in an unsigned integer type."""

import numpy as np

from artiq_pca.array_types import Frame

MIN_JUMP_COUNT = 16
WRAPAROUND_ERROR = (
    "unsigned wraparound: pixels just below the integer limit lie beside pixels near 0. Convert the raw "
    "frames to a signed or floating-point type before subtracting a background, or subtract none."
)


def has_wraparound(frame: Frame) -> bool:
    """Return whether negative values in `frame` wrapped around in 8, 16 or 32 bits, whatever its dtype."""
    maximum = float(np.fmax.reduce(frame, axis=None))
    modulus = next((2**bits for bits in (8, 16, 32, 64) if 0.875 * 2**bits <= maximum <= 2**bits), None)
    if modulus is None or not 0 <= np.fmin.reduce(frame, axis=None) <= max(2, modulus / 4096):
        return False
    # The edge of a saturated spot passes through intermediate values, and so does an EMCCD's tail.
    lower = np.minimum(frame[:, 1:], frame[:, :-1])
    upper = np.maximum(frame[:, 1:], frame[:, :-1])[lower < modulus / 8]
    jump_count = np.count_nonzero(upper >= 0.875 * modulus)
    intermediate_count = np.count_nonzero(upper >= 0.5 * modulus) - jump_count
    return bool(jump_count > max(MIN_JUMP_COUNT, 0.002 * frame.size) + 3 * intermediate_count)
