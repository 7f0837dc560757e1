"""Result types of detection and drift tracking."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from artiq_pca.array_types import Mask


@dataclass(frozen=True, slots=True)
class DetectionResult:
    """The signal and occupancy of each site in one image (0 and False where there is no trap).

    Both arrays have the shape of the lab's traps: (rows, columns), or (N,) for traps specified by position.
    If `fault` is set, the arrays are invalid and must not be used to plan a move.
    """

    # In camera counts: about 0 for an empty site, and one atom's total signal for an occupied site.
    signals: NDArray[np.float32]
    occupancy: Mask
    # User-facing error message. Empty for a valid frame.
    fault: str = ""
    # Unix time at which the frame was ready, from which host latency is counted.
    ready_time_s: float = 0.0


@dataclass(frozen=True, slots=True)
class DriftCorrection:
    """The drift that detection compensates. It reports (signal - offset) / gain, at the shifted sites."""

    row_shift_px: float = 0.0
    column_shift_px: float = 0.0
    gain: float = 1.0
    # In camera counts.
    offset: float = 0.0


@dataclass(frozen=True, slots=True)
class Drift:
    """Deviation of the images from the calibration, averaged over recent frames."""

    row_shift_px: float
    column_shift_px: float
    # The mean signal of an occupied and of an empty site, in camera counts.
    bright_signal: float
    dark_signal: float
    # User-facing warning. Empty while the drift is within limits.
    warning: str = ""
    # Whether the uncorrected part is so large that this shot's detection is unreliable.
    in_doubt: bool = False
    # The correction with which this shot was read. A cycle's record has one for each species.
    corrections: tuple[DriftCorrection, ...] = ()
