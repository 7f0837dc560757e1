"""Traps made by the AOD's tones: the loading comb and the sorted layout of the same sites."""

from dataclasses import dataclass

import numpy as np

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.errors import InputError
from artiq_pca.lab.geometry import Geometry
from artiq_pca.lab.grid_lines import COORDINATE_TOLERANCE_UM
from artiq_pca.species_ids import EITHER

NOT_A_LINE_ERROR = (
    "A two-dimensional array made by the AOD alone can move only whole lines: each trap is the crossing of a "
    "row tone and a column tone, so no single hole can be filled."
)


@dataclass(frozen=True, eq=False)
class Chain:
    """One line of tones for each AOD. Sites have the same indices and order in both layouts.

    axis: the axis along the chain, 0 for y and 1 for x.
    sorted_um: [y, x] of each site from the first move until the next load, of shape (*shape, 2).
    usable: the sites of the sorted layout. A wider spacing moves the outer ones out of the comb's range.
    is_respaced: whether any position differs between the sorted layout and the comb.
    """

    axis: int
    sorted_um: Floats
    usable: Mask
    is_respaced: bool
    lines: tuple[Ints, ...]

    def get_sites(self, aod: int) -> Ints:
        """Return the flat site indices of the zero-based AOD index `aod`, by ascending coordinate."""
        return self.lines[aod]


def build_chain(
    geometry: Geometry, trap_species: Ints, target: Mask, spacing_um: float | tuple[float, ...]
) -> Chain:
    """Build the chains from `trap_species`. Raise `InputError` if the traps form no chain."""
    axis, lines = find_chain_lines(geometry, trap_species)
    positions_um = geometry.points_um.copy()
    usable = np.zeros(trap_species.size, bool)
    for sites in lines:
        comb_um = positions_um[sites, axis]
        target_indices = np.flatnonzero(target.flat[sites])
        respaced_um = _respace_comb(comb_um, target_indices, spacing_um, geometry.clearance_um)
        positions_um[sites, axis] = respaced_um
        usable[sites] = (respaced_um > comb_um[0] - COORDINATE_TOLERANCE_UM) & (
            respaced_um < comb_um[-1] + COORDINATE_TOLERANCE_UM
        )
    is_respaced = bool(np.abs(positions_um - geometry.points_um).max() > COORDINATE_TOLERANCE_UM)
    return Chain(
        axis, positions_um.reshape(*geometry.shape, 2), usable.reshape(geometry.shape), is_respaced, lines
    )


def find_chain_lines(geometry: Geometry, trap_species: Ints) -> tuple[int, tuple[Ints, ...]]:
    """Return the axis along the chains, and the sites of each species by ascending coordinate."""
    if (trap_species == EITHER).any():
        raise InputError(
            "Two species cannot share one AOD-made chain, since its tones never pass each other. Give two "
            'rows of traps, second_species.traps = "stripes" and aod.count = 2.'
        )
    points_um = geometry.points_um
    lines = [np.flatnonzero(trap_species == species) for species in np.unique(trap_species[trap_species > 0])]
    spans_um = np.max([np.ptp(points_um[sites], axis=0) for sites in lines], axis=0)
    if spans_um.min() > COORDINATE_TOLERANCE_UM:
        raise InputError(
            f'traps.source = "aod", but the traps span {spans_um[0]:g} by {spans_um[1]:g} um. '
            f"{NOT_A_LINE_ERROR} "
            'Give one row along an axis of the AOD, such as traps.rows = 1, or use source = "static".'
        )
    if len(lines) == 2:
        first, second = (points_um[sites] for sites in lines)
        gaps_um = np.maximum(first.min(axis=0) - second.max(axis=0), second.min(axis=0) - first.max(axis=0))
        if np.hypot(*gaps_um.clip(min=0)) < geometry.clearance_um - COORDINATE_TOLERANCE_UM:
            raise InputError(
                f"The two chains come within the clearance of {geometry.clearance_um:g} um, so the tones of "
                "one would sweep through the atoms of the other. Put them side by side, or end to end."
            )
    axis = int(spans_um[1] >= spans_um[0])
    return axis, tuple(sites[np.argsort(points_um[sites, axis])] for sites in lines)


def _respace_comb(
    comb_um: Floats, target_indices: Ints, spacing_um: float | tuple[float, ...], min_gap_um: float
) -> Floats:
    """Return the site coordinates with `spacing_um` between the first and the last of `target_indices`.

    The target's centre is preserved if the comb's range allows. Sites outside the target keep the comb's
    gaps.
    """
    if spacing_um == () or len(target_indices) < 2:
        return comb_um
    first = target_indices[0]
    last = target_indices[-1]
    if isinstance(spacing_um, tuple) and len(spacing_um) != last - first:
        raise InputError(
            f"target.spacing_um has {len(spacing_um)} values, but the target has {last - first} gaps from "
            "its first site to its last. Give one for each gap, or one number for all."
        )
    gaps_um = np.diff(comb_um)
    gaps_um[first:last] = spacing_um
    if gaps_um[first:last].min() < min_gap_um - COORDINATE_TOLERANCE_UM:
        raise InputError(
            f"target.spacing_um has {gaps_um[first:last].min():g}, which is within the clearance of "
            f"{min_gap_um:g} um. Give a wider spacing, or a smaller traps.clearance_um."
        )
    length_um = gaps_um[first:last].sum()
    comb_length_um = np.ptp(comb_um)
    if length_um > comb_length_um + COORDINATE_TOLERANCE_UM:
        raise InputError(
            f"With target.spacing_um the target is {length_um:g} um long, but the comb only "
            f"{comb_length_um:g} um. Give a smaller spacing, fewer atoms or a longer comb."
        )
    start_um = np.clip((comb_um[first] + comb_um[last] - length_um) / 2, comb_um[0], comb_um[-1] - length_um)
    positions_um = np.concatenate([[0.0], gaps_um.cumsum()])
    return positions_um - positions_um[first] + start_um
