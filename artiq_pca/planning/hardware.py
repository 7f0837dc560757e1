"""The capabilities of an AOD, as used by the planners and the validator."""

import math
from typing import NamedTuple

from artiq_pca.species_ids import SPECIES

# Each hardware class includes the capabilities of the previous one.
HARDWARE = ("single", "bus", "line", "grid")


class AodLimits(NamedTuple):
    """The AOD's constraints in addition to the geometry's. Each field is (y, x), in micrometres.

    The band covers positions from `low_um` to `high_um`. `tone_gap_um` is the minimum distance between two
    tones.
    """

    low_um: tuple[float, float] = (-math.inf, -math.inf)
    high_um: tuple[float, float] = (math.inf, math.inf)
    tone_gap_um: tuple[float, float] = (0.0, 0.0)


NO_LIMITS = AodLimits()


class AodSpec(NamedTuple):
    """One AOD: its maximum tone counts, hardware class and band, and the species that it may move."""

    row_tones: int
    column_tones: int
    hardware: str = "bus"
    limits: AodLimits = NO_LIMITS
    species: tuple[int, ...] = SPECIES
