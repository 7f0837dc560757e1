"""Derive the traps from a target given as coordinates, if no lab file defines them."""

import logging
import math
from typing import Any

import numpy as np

from artiq_pca.array_types import Floats
from artiq_pca.errors import InputError
from artiq_pca.files.targets import Register
from artiq_pca.lab.geometry import Geometry, compute_crossings_um
from artiq_pca.lab.target_pattern import is_within_hull
from artiq_pca.lab.traps import Traps

logger = logging.getLogger(__name__)

# The expected load exceeds the target's atom count by this many standard deviations.
RESERVOIR_MARGIN_SIGMAS = 3


def build_register_traps(register: Register, has_explicit_size: bool) -> dict[str, Any]:
    """Return the changes to the default lab, by dotted key, that give each site of `register` a trap.

    A regular lattice sets the pitch of the grid. Any other shape, or one that exceeds the default grid,
    becomes a position list surrounded by reservoir traps, unless `has_explicit_size` is set.
    """
    pitches = register.find_pitches_um()
    defaults = Traps()
    if pitches and (has_explicit_size or _is_within_grid(register, pitches, defaults)):
        return dict(zip(("traps.row_pitch_um", "traps.column_pitch_um"), pitches, strict=True))
    if has_explicit_size or len(register.sites_um) == 1:
        return {}
    try:
        pitch_um = Geometry(register.sites_um).pitch_um
    except InputError as error:
        raise InputError(
            f"{register.path}: {error} Check the unit: Pulser uses micrometres and Braket metres."
        ) from None
    atom_count = int(register.filled.sum())
    trap_count = math.ceil(
        (atom_count + RESERVOIR_MARGIN_SIGMAS * math.sqrt(atom_count) + 2) / defaults.loading_probability
    )
    reservoir = _build_reservoir_um(register.sites_um, pitch_um, max(trap_count - len(register.sites_um), 0))
    logger.warning(
        "%s lies on no grid of the built-in lab, so its %d sites are taken as the traps, with %d more around "
        "them as a reservoir. To describe your own, set traps.positions_um in a lab file.",
        *(register.path, len(register.sites_um), len(reservoir)),
    )
    return {"traps.positions_um": np.vstack([register.sites_um, reservoir]).round(6).tolist()}


def _is_within_grid(register: Register, pitches_um: tuple[float, float], grid: Traps) -> bool:
    return bool((np.ptp(register.sites_um, axis=0) / pitches_um < np.array(grid.shape) - 0.5).all())


def _build_reservoir_um(sites_um: Floats, pitch_um: float, count: int) -> Floats:
    """Return the `count` square-lattice points nearest to `sites_um` and at least a pitch outside them."""
    from scipy.spatial import KDTree

    spacing_um = 1.25 * pitch_um  # leaves a margin for a tweezer that passes between the traps
    border_um = (math.sqrt(count) / 2 + 3) * spacing_um
    low = sites_um.min(axis=0) - border_um
    high = sites_um.max(axis=0) + border_um
    points = compute_crossings_um(
        *(np.arange(*bounds, spacing_um) for bounds in zip(low, high, strict=True))
    ).reshape(-1, 2)
    distances = KDTree(sites_um).query(points)[0]
    outside = np.flatnonzero((distances >= spacing_um) & ~is_within_hull(points, sites_um, pitch_um / 2))
    return points[np.sort(outside[np.argsort(distances[outside], kind="stable")[:count]])]
