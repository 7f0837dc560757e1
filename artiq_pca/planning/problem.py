"""The input of a planner."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from artiq_pca.array_types import Mask
from artiq_pca.lab.geometry import RANGE_CLEARANCES, Geometry, create_unit_grid
from artiq_pca.lab.motion import CONSTANT_SPEED
from artiq_pca.planning.hardware import AodLimits, AodSpec
from artiq_pca.species_ids import OBSTACLE, SECOND, SPECIES

if TYPE_CHECKING:
    from artiq_pca.lab.chain import Chain
    from artiq_pca.lab.tables import Losses
    from artiq_pca.planning.plan import Plan

# For each site: 0, or a species ID.
SiteStates = NDArray[Any]


@dataclass(slots=True)
class Problem:
    """One shot to rearrange. Its four arrays are C-contiguous, of the geometry's shape, and read-only.

    `occupancy` and `target` are uint8 and hold 0 or a species ID; `occupancy` may also hold OBSTACLE.
    `aods` is never empty. A planner plans for the first, which `row_tones`, `column_tones`, `hardware` and
    `limits` describe. `t1_us` is one depth ramp, and `t2_us` a sweep of one site.
    """

    occupancy: SiteStates
    target: SiteStates
    clear: Mask
    traps: Mask
    aods: tuple[AodSpec, ...]
    t1_us: float = 35.0
    t2_us: float = 30.0
    # Indexed by species ID - 1, and never empty. An entry is None if the caller gave no loss rates.
    species_losses: "tuple[Losses | None, ...]" = (None,) * len(SPECIES)
    # Returns the actual duration on the lab's back end, if that differs from the nominal one.
    played_us: "Callable[[Plan], float] | None" = None
    # None means a unit grid of the arrays' shape.
    explicit_geometry: Geometry | None = None
    motion: str = CONSTANT_SPEED
    # With a heating model: returns minus the log probability that no target atom is lost to heating.
    heat_risk: "Callable[[Plan], float] | None" = None
    # With dedicated traps: 1 or 2 for each site, and 0 with no trap. None if the traps are shared.
    trap_species: SiteStates | None = None
    # Set if the AOD's tones are the traps.
    chain: "Chain | None" = None

    @property
    def has_species(self) -> bool:
        """Whether a planner must distinguish species or obstacles, so that the two masks are insufficient."""
        return self.trap_species is not None or contains_other_species(self.occupancy, self.target)

    @property
    def occupancy_mask(self) -> Mask:
        """`occupancy` viewed as bool, for a planner of one species. Valid unless `has_species`."""
        return self.occupancy.view(bool)

    @property
    def target_mask(self) -> Mask:
        """`target` viewed as bool. Valid unless `has_species`."""
        return self.target.view(bool)

    @property
    def row_tones(self) -> int:
        """The maximum count of active row tones, and so of atoms in one column of a move group."""
        aod = self.aods[0]
        if aod.hardware == "single":
            return 1
        return aod.row_tones

    @property
    def column_tones(self) -> int:
        """The maximum count of active column tones."""
        aod = self.aods[0]
        if aod.hardware == "single":
            return 1
        return aod.column_tones

    @property
    def hardware(self) -> str:
        """The hardware class of the first AOD."""
        return self.aods[0].hardware

    @property
    def limits(self) -> AodLimits:
        """The band and the tone gaps of the first AOD."""
        return self.aods[0].limits

    @property
    def losses(self) -> "Losses | None":
        """The loss rates of the first species."""
        return self.species_losses[0]

    @property
    def geometry(self) -> Geometry:
        """The trap positions and the clearance."""
        return self.explicit_geometry or create_unit_grid(self.occupancy.shape)

    def get_tweezer_limits(self) -> AodLimits:
        """Return `limits`, narrowed to the range around the existing traps that the plan format allows."""
        return _narrow_limits(self.limits, self.geometry, self.traps.tobytes())

    def replace_aod_fields(self, **changes: Any) -> "Problem":
        """Return a copy in which every AOD has the `AodSpec` fields in `changes`."""
        return replace(self, aods=tuple(aod._replace(**changes) for aod in self.aods))


def contains_other_species(occupancy: SiteStates, target: SiteStates) -> bool:
    """Return whether either array holds the second species or an obstacle."""
    values = occupancy.tobytes() + target.tobytes()  # a byte search is much faster than a numpy reduction
    return SECOND in values or OBSTACLE in values


@lru_cache(maxsize=8)
def _narrow_limits(limits: AodLimits, geometry: Geometry, trap_mask: bytes) -> AodLimits:
    points_um = geometry.points_um[np.frombuffer(trap_mask, bool)]
    if not len(points_um):
        return limits
    margin_um = RANGE_CLEARANCES * geometry.clearance_um
    low_um = np.maximum(points_um.min(axis=0) - margin_um, limits.low_um)
    high_um = np.minimum(points_um.max(axis=0) + margin_um, limits.high_um)
    return limits._replace(low_um=tuple(low_um), high_um=tuple(high_um))
