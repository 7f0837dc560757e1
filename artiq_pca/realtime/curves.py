"""Fixed-point arithmetic for ramps and sweeps, in ARTIQ's kernel subset. Every product fits 32 bits.

The player runs it on the core device, and an AWG's controller compiles the same functions with numba.
"""

import numpy as np

from artiq_pca.lab.motion import evaluate_ramp_shape, evaluate_sweep_shape
from artiq_pca.realtime.artiq_names import INLINE, Int32, Int32List, portable
from artiq_pca.rf.program import RAMPS, SWEEPS

# Fractions of a ramp or sweep range from 0 to FULL_SCALE. A curve has one point per 32 units.
FRACTION_BITS = 15
CURVE_SHIFT = 5
FULL_SCALE = 1 << FRACTION_BITS
CURVE_MASK = (1 << CURVE_SHIFT) - 1
LINEAR_CURVE = SWEEPS.index("linear")
CURVE_POINTS = (FULL_SCALE >> CURVE_SHIFT) + 1


def build_curve_points() -> list[int]:
    """Return the concatenated lookup tables of the curves of all SWEEPS and RAMPS."""
    time = np.linspace(0, 1, CURVE_POINTS)
    # Trap depth is proportional to the square of the amplitude.
    curves = [evaluate_sweep_shape(name, time) for name in SWEEPS] + [
        evaluate_ramp_shape(name, time) ** 0.5 for name in RAMPS
    ]
    return np.rint(FULL_SCALE * np.concatenate(curves)).astype(int).tolist()


@portable(flags=INLINE)
def interpolate_curve(points: Int32List, curve: Int32, fraction: Int32) -> Int32:
    """Return the value of `curve` at `fraction` of its duration. Both range from 0 to FULL_SCALE.

    `points` is the result of `build_curve_points`.
    """
    if curve == LINEAR_CURVE:
        return fraction
    point_index = curve * CURVE_POINTS + (fraction >> CURVE_SHIFT)
    remainder = fraction & CURVE_MASK
    value = points[point_index]
    if remainder != 0:
        value += (points[point_index + 1] - value) * remainder >> CURVE_SHIFT
    return value


@portable(flags=INLINE)
def scale_span(span: Int32, fraction: Int32) -> Int32:
    """Return `fraction` / FULL_SCALE of the frequency span `span`, rounded down.

    The span is split into two halves, so that neither product exceeds 32 bits.
    """
    return (span >> FRACTION_BITS) * fraction + ((span & (FULL_SCALE - 1)) * fraction >> FRACTION_BITS)
