"""The records of a cycle and of its images.

Every array with one value for each site has the shape of the lab's traps, whatever its rank.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from artiq_pca.array_types import Floats, Frame, Mask
from artiq_pca.imaging.detection_result import DetectionResult, Drift
from artiq_pca.lab import Lab
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.planning.move_table import MoveTable
from artiq_pca.species_ids import OBSTACLE

# Records of a finished cycle.

# The occupancy of a site with an atom in the exposures of both species. Planners treat it as an obstacle.
BOTH = OBSTACLE

# For each site: 0 for no atom, the id of a species, or `BOTH`.
Occupancy = NDArray[np.uint8]


class Outcome(IntEnum):
    """How a cycle ended. Logs store these values, so append new members at the end."""

    DEFECT_FREE = 0
    DEFECTS_LEFT = 1
    TOO_FEW_ATOMS = 2
    BAD_FRAME = 3
    NO_PLAN = 4
    FAILED = 5
    # A refill found too few reservoir atoms. This is not an error, and does not count as a loading failure.
    NO_SPARES = 6


class Loading(IntEnum):
    """The origin of a load's atoms. Logs store these values, so append new members at the end."""

    # Every trap was reloaded.
    FRESH = 0
    # No trap was loaded: the atoms are retained from the previous cycle.
    KEPT = 1
    # Only the loading zone was loaded, and the other traps kept their atoms.
    ZONE = 2


@dataclass(frozen=True, slots=True, eq=False)
class CycleTarget:
    """A cycle's target: the required `species` per site (0 for none), and the sites to `clear`.

    The lab's default target has an empty `name`.
    """

    name: str
    species: Occupancy
    clear: Mask


class Exposure(NamedTuple):
    """The detection result of one species' frame, and its time in seconds on the experiment's clock."""

    detection: DetectionResult
    timeline_s: float


@dataclass(frozen=True, slots=True, eq=False)
class Image:
    """One exposure per species, ordered by id, and their merged `occupancy`.

    If `fault` is not empty, `occupancy` is invalid.
    """

    exposures: tuple[Exposure, ...]
    occupancy: Occupancy

    @property
    def fault(self) -> str:
        """The first error message among the exposures, or "" for a valid image."""
        for exposure in self.exposures:
            if exposure.detection.fault:
                return exposure.detection.fault
        return ""


@dataclass(slots=True)
class RoundRecord:
    """One image and the resulting moves. Without moves, `move_table` is None and the durations are 0.

    Treat it as immutable. It is not frozen because it is built while the atoms wait, and a frozen dataclass
    is slower to construct.
    """

    image: Image
    # The index of the load within the cycle, from 0. It is incremented by each reload.
    load: int
    latency_us: float
    move_table: MoveTable | None = None
    planner: str = ""
    plan_us: float = 0.0
    compile_us: float = 0.0
    nominal_us: float = 0.0
    played_us: float = 0.0
    captures: int = 0
    releases: int = 0
    # In sites: path length divided by the minimum trap spacing.
    distance: float = 0.0
    transfers: int = 0
    # The coordinates (y, x) in micrometres that `move_table` indexes. None means the geometry's grid.
    waypoints: tuple[Floats, Floats] | None = None
    # The same for every round of one load.
    loading: Loading = Loading.FRESH
    # The arrangement of the sites in `image`.
    layout: Layout = Layout.LOADING
    # Timeline interval from when the frame was due until the host's reply arrived. NaN if not measured.
    wait_s: float = math.nan
    # The tracker's state after `image`. None without tracking, and for an invalid image.
    tracked: Occupancy | None = None

    @property
    def occupancy(self) -> Occupancy:
        """The state that the decision and the moves start from: `tracked`, or else that of `image`."""
        if self.tracked is None:
            return self.image.occupancy
        return self.tracked


@dataclass(frozen=True, slots=True)
class MeasurementRecord:
    """One science image, taken after its cycle's last round and timed on the same clock.

    `tags` extend and override the cycle's. `frames` is empty, or has one entry per exposure. The log stores
    every entry that is not None.
    """

    image: Image
    tags: Mapping[str, float] = field(default_factory=dict)
    frames: tuple[Frame | None, ...] = ()


@dataclass(frozen=True, slots=True)
class CycleRecord:
    """One attempt at a defect-free array. The defects and `filling` are from its last valid round.

    `frames` is empty, or has one frame per exposure for each of `rounds`, with None for a missing frame.
    `drift` is that of species 1, unless that of species 2 is more severe. It has the corrections of both.
    """

    number: int
    start_time_s: float
    end_time_s: float
    planner: str
    t1_us: float
    t2_us: float
    outcome: Outcome
    reason: str
    vacancies: int
    strays: int
    filling: float
    rounds: tuple[RoundRecord, ...]
    frames: tuple[tuple[Frame | None, ...], ...] = ()
    drift: Drift | None = None
    # None means the lab's default target. An empty `sweep` or `ramp` means the lab's configured shape.
    target: CycleTarget | None = None
    sweep: str = ""
    ramp: str = ""
    # Numbers that the user attached to this shot, such as a scanned value.
    tags: Mapping[str, float] = field(default_factory=dict)
    measurements: tuple[MeasurementRecord, ...] = ()


def build_lab_target(lab: Lab, name: str = "") -> CycleTarget:
    """Build the target configured in `lab`, named `name`. Its arrays are shared: do not modify them."""
    return CycleTarget(name, lab.setup.target_species.astype(np.uint8, copy=False), lab.setup.clear_mask)


# Merging of the per-species exposures into one image.


def mask_to_traps(detection: DetectionResult, traps: Mask) -> DetectionResult:
    """Return `detection` with atoms only in `traps`, because a disabled trap's site can be bright.

    If the shapes differ, the result has an error message in `fault`.
    """
    if detection.fault:
        return detection
    if detection.occupancy.shape != traps.shape:
        error_message = f"The reading has shape {detection.occupancy.shape}, but the array {traps.shape}."
        return replace(detection, fault=f"{error_message} Calibrate for this array.")
    return DetectionResult(detection.signals, detection.occupancy & traps, "", detection.ready_time_s)


def join_exposures(exposures: Sequence[Exposure]) -> Image:
    """Return the image of `exposures`, in which species k sets bit k - 1 of the occupancy."""
    occupancy = exposures[0].detection.occupancy.view(np.uint8)
    for bit, (detection, _) in enumerate(exposures[1:], 1):
        # A failed detection may have any shape.
        if detection.occupancy.shape == occupancy.shape:
            occupancy = occupancy | detection.occupancy.view(np.uint8) << np.uint8(bit)
    return Image(tuple(exposures), occupancy)


def select_logged_drift(drifts: Sequence[Drift | None]) -> Drift | None:
    """Return the first of the most severe `drifts`, with all corrections, or None if one is missing."""
    measured_drifts = [drift for drift in drifts if drift]
    if len(measured_drifts) < len(drifts):
        return None
    drift = max(measured_drifts, key=lambda drift: (drift.in_doubt, bool(drift.warning)))
    if drift.warning and len(drifts) > 1:
        drift = replace(drift, warning=f"Species {drifts.index(drift) + 1}. {drift.warning}")
    corrections = tuple(correction for measured in measured_drifts for correction in measured.corrections)
    return replace(drift, corrections=corrections)
