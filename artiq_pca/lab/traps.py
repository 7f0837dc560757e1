"""Settings of the trap array and the target pattern."""

import zlib
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from artiq_pca.array_types import Floats, Mask
from artiq_pca.errors import InputError
from artiq_pca.lab.geometry import DEFAULT_TOLERANCE_UM, Geometry, compute_crossings_um, rotate_positions
from artiq_pca.lab.section import Section, setting
from artiq_pca.lab.tables import BeamSettings
from artiq_pca.lab.target_pattern import build_pattern_masks, complete_target
from artiq_pca.limits import MAX_ARRAY_SIDE, MAX_LISTED_TRAPS

GRID_KEYS = (
    *("rows", "columns", "row_pitch_um", "column_pitch_um", "row_positions_um", "column_positions_um"),
    *("mask",),
)
Site = tuple[int, int] | int
Split = Literal["checkerboard", "stripes", "halves"]


def compute_checksum(positions_um: Any) -> int:
    """Return the CRC-32 of `positions_um` [site, 2], rounded to 0.1 nm."""
    return zlib.crc32(np.rint(1e4 * np.array(positions_um)).astype("<i8").tobytes())


class Traps(BeamSettings):
    """The tweezer array: a grid, whose sites are [row, column], or a list of positions, whose sites
    are numbers. Both count from 0.
    """

    source: Literal["static", "aod"] = setting(
        "static", "What holds the atoms: traps of their own, or the AOD's tones, which make one row of them."
    )
    rows: int = setting(30, "Rows of traps.", ge=1, le=MAX_ARRAY_SIDE)
    columns: int = setting(30, "Columns of traps.", ge=1, le=MAX_ARRAY_SIDE)
    row_pitch_um: float = setting(3.0, "From one row to the next.", ge=0.1, le=1000)
    column_pitch_um: float = setting(3.0, "From one column to the next.", ge=0.1, le=1000)
    row_positions_um: tuple[float, ...] = setting(
        (), "For uneven spacing, in place of the pitch: where each row is.", example=[0.0, 3.0, 7.5]
    )
    column_positions_um: tuple[float, ...] = setting((), "As row_positions_um.", example=[0.0, 3.0, 7.5])
    mask: tuple[str, ...] = setting(
        (),
        "Which crossings hold a trap: rows of 1 and 0, or the name of a grid file. Unset: all do.",
        example=["0110", "1111", "0110"],
    )
    rotation_deg: float = setting(
        0.0, "How far the array is turned against the AOD, about its middle, from x towards y.", ge=-45, le=45
    )
    positions_um: tuple[tuple[float, float], ...] = setting(
        (),
        "In place of a grid: [y, x] of each trap along the AOD's axes, or the name of a file of them.",
        example=[[0.0, 0.0], [0.0, 5.0], [4.33, 2.5]],
        max_length=MAX_LISTED_TRAPS,
    )
    aligned_checksum: int | None = setting(
        None,
        "Written by Align when it corrects positions_um. While it matches them, no trap has physically "
        "moved, and the imaging calibration stays valid.",
        example=1234567890,
    )
    clearance_um: float | None = setting(
        None,
        "How far a moving tweezer keeps from every resting atom; two waists or more. Unset: half the "
        "distance between the closest traps.",
        example=2.0,
        ge=0.01,
        le=1000,
    )
    tolerance_um: float = setting(
        DEFAULT_TOLERANCE_UM, "How far from its trap an atom may be captured or released.", ge=0, le=10
    )
    dead: tuple[Site, ...] = setting((), "Traps not to use.", example=[[0, 3], [12, 7]])
    depth_spread: float = setting(
        0.05, "How much the traps differ in depth: the standard deviation over the mean.", ge=0, le=0.5
    )
    loading_probability: float = setting(0.5, "The chance that a trap loads an atom.", ge=0, le=1)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a per-site array: (rows, columns), or (N,) for a list of positions."""
        if self.positions_um:
            return (len(self.positions_um),)
        return (self.rows, self.columns)

    @property
    def geometry(self) -> Geometry:
        """The traps as points in micrometres."""
        return _build_geometry(self)

    @property
    def is_aligned(self) -> bool:
        """Whether `positions_um` are exactly as Align wrote them."""
        return self.aligned_checksum == compute_checksum(self.positions_um)

    def get_lines_um(self, axis: int) -> Floats:
        """Return the row (axis 0) or column (axis 1) coordinates; for listed traps, the reference lines."""
        if self.positions_um:
            return self.geometry.lines_um[axis]
        if explicit_positions_um := (self.row_positions_um, self.column_positions_um)[axis]:
            return np.array(explicit_positions_um)
        return np.arange(self.shape[axis]) * (self.row_pitch_um, self.column_pitch_um)[axis]

    def grid(self) -> Mask:
        """Return the mask of the sites that have a usable trap."""
        usable = np.array(
            [[symbol == "1" for symbol in row] for row in self.mask] or np.ones(self.shape), bool
        )
        return usable & ~self.build_site_mask(self.dead, "the dead trap")

    def build_site_mask(self, sites: tuple[Site, ...], label: str) -> Mask:
        """Return the mask of `sites`, each [row, column] or a flat index. `label` names a site in errors."""
        site_mask = np.zeros(self.shape, bool)
        for site in sites:
            indices: tuple[int, ...]
            sizes: tuple[int, ...]
            name: int | list[int]
            if isinstance(site, int):
                indices = (site,)
                sizes = (site_mask.size,)
                name = site
            else:
                indices = site
                sizes = self.shape
                name = list(site)
            if len(indices) != len(sizes):
                raise InputError(f"{label} {name} is a pair, but these traps are a list. Give its number.")
            if not all(0 <= index < size for index, size in zip(indices, sizes, strict=True)):
                size = f"{self.rows}x{self.columns}" if site_mask.ndim == 2 else f"{site_mask.size}-trap"
                raise InputError(f"{label} {name} is outside the {size} array. Count from 0.")
            site_mask.flat[np.ravel_multi_index(indices, sizes)] = True
        return site_mask

    @model_validator(mode="after")
    def _validate_array_size(self) -> Self:
        size = f"{self.rows}x{self.columns}"
        for key, count in (("row_positions_um", self.rows), ("column_positions_um", self.columns)):
            positions = getattr(self, key)
            if positions and len(positions) != count:
                raise ValueError(f"{key} has {len(positions)} values, but a {size} array needs {count}.")
            for before, after in pairwise(positions):
                if not 0.1 <= after - before <= 1000:
                    raise ValueError(
                        f"{key} goes from {before:g} to {after:g}. "
                        "Give rising positions in micrometres, 0.1 to 1000 apart."
                    )
        if self.mask and len(self.mask) != self.rows:
            raise ValueError(f"mask has {len(self.mask)} rows, but a {size} array needs {self.rows}.")
        for index, row in enumerate(self.mask):
            if len(row) != self.columns or set(row) - set("01"):
                raise ValueError(f"row {index} of mask is {row!r}. Give {self.columns} marks, each 1 or 0.")
        self.grid()
        return self

    @model_validator(mode="after")
    def _validate_geometry(self) -> Self:
        for key in GRID_KEYS if self.positions_um else ():
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} describes a grid, but positions_um lists the traps. Remove one.")
        if self.tolerance_um >= self.geometry.clearance_um and self.tolerance_um > DEFAULT_TOLERANCE_UM:
            raise ValueError(
                f"tolerance_um = {self.tolerance_um:g} is not below the clearance of "
                f"{self.geometry.clearance_um:g} um. Give a fraction of a tweezer's waist."
            )
        return self


@lru_cache(maxsize=16)
def _build_geometry(traps: Traps) -> Geometry:
    limits_um = (traps.clearance_um, traps.tolerance_um)
    if not traps.positions_um:
        lines = (traps.get_lines_um(0), traps.get_lines_um(1))
        return Geometry(rotate_positions(compute_crossings_um(*lines), traps.rotation_deg), *limits_um, lines)
    unrotated = Geometry(np.array(traps.positions_um), *limits_um)
    if not traps.rotation_deg:
        return unrotated
    # The reference lines are not rotated, so that the rotation changes no coordinate's frequency.
    return Geometry(
        rotate_positions(unrotated.positions_um, traps.rotation_deg), *limits_um, unrotated.lines_um
    )


class TargetSettings(Section):
    """The pattern that each cycle builds."""

    pattern: str | tuple[str, ...] = setting(
        "20x20",
        'A size, a named pattern such as "kagome:12x12", the name of a target file, '
        "or rows of 1 (atom), x (empty) and 0.",
    )
    sites: tuple[Site, ...] = setting(
        (), "In place of a pattern: the traps that must end filled, by number from 0.", example=[4, 5, 9]
    )
    corner: tuple[int, int] | None = setting(
        None, "The site of the pattern's first row and column. Unset: centred.", example=[5, 5]
    )
    species: Split | tuple[Site, ...] = setting(
        (),
        'With two species in shared traps, how the target is split: "checkerboard", "stripes", "halves", or '
        "the sites of the second. A pattern can mark those with 2 instead. Unset: a checkerboard.",
        example="stripes",
    )
    spacing_um: float | tuple[float, ...] = setting(
        (),
        'With traps.source = "aod": from one site of the target to the next, as one number or one for each '
        "gap. Unset: as in the comb.",
        example=4.0,
    )
    clear: Literal["inside", "all", "none"] = setting(
        "inside",
        "Where spare atoms are ejected: inside the pattern, in the whole array, or only on sites marked x.",
    )

    @model_validator(mode="after")
    def _validate_target_definition(self) -> Self:
        if self.sites and self.pattern != type(self).model_fields["pattern"].default:
            raise ValueError("pattern and sites both give the target. Remove one.")
        return self

    def build_masks(self, traps: Traps) -> tuple[Mask, Mask]:
        """Return the masks of the sites of `traps` that must end filled and of those that must end empty."""
        if self.sites:
            masks = traps.build_site_mask(self.sites, "The target site"), np.zeros(traps.shape, bool)
        else:
            masks = build_pattern_masks(self.pattern, traps.geometry, self.corner)
        return complete_target(*masks, traps.grid(), self.clear, traps.geometry)
