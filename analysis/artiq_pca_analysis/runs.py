"""One log, or one table of shots, as pandas tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.cycle.records import CycleTarget
from artiq_pca.errors import InputError
from artiq_pca.imaging.science_thresholds import ReferencePeaks, ThresholdFit
from artiq_pca.lab import Lab
from artiq_pca.lab.setup import Setup, SpeciesSetup
from artiq_pca.lab.trap_sources import Layout

# After these outcomes, the occupancy is unknown.
NO_IMAGE_OUTCOMES = ["bad_frame", "failed"]
BLOCK_SITES = 2**19
# Settings that do not affect the atoms, so that runs which differ only in them may be pooled.
NEUTRAL_KEYS = (
    "format_version",
    "name",
    "notes",
    "log.",
    "camera.calibration_file",
    "second_species.calibration_file",
    "cycle.stop_after",
    "sequence.slow_wait",
)
# Settings that a run can change from cycle to cycle, and their columns.
PER_CYCLE_KEYS = {
    "cycle.planner": "planner",
    "timing.t1_us": "t1_us",
    "timing.t2_us": "t2_us",
    "timing.sweep": "sweep",
    "timing.ramp": "ramp",
}


@dataclass(eq=False)
class Run:
    """The tables and settings of one log or one table of shots.

    `cycles.first_round` and `cycles.last_good_round` index `rounds`; the latter is -1 with no good image. A
    table of shots has no `lab`, one round for each cycle, and its occupancies in `shots`.
    """

    path: Path
    cycles: pd.DataFrame
    rounds: pd.DataFrame
    traps: Mask
    # The first is the lab's default target. `cycles.target` indexes this list.
    targets: list[CycleTarget]
    settings: dict[str, Any]
    lab: Lab | None = None
    about: dict[str, Any] = field(default_factory=dict)
    end_reason: str = ""
    shots: Mask | None = None
    measurements: pd.DataFrame = field(default_factory=lambda: pd.DataFrame({"cycle": [], "good": []}))
    # The columns of `measurements` that are tags. `cycles` has those that were set for a whole cycle.
    tags: list[str] = field(default_factory=list)
    # The species that the tables show: all of the lab's, or one in a view. A table of shots has none.
    species: tuple[SpeciesSetup, ...] = ()
    # In a view of one species, the run with all of them. A view's `lab` has only its own species.
    parent_run: "Run | None" = None
    # Of the whole lab, also in a view: its runtime model, and the seconds that a round's exposures take.
    setup: Setup | None = None
    imaging_s: float = 0.0
    # By species id: the thresholds of each row of `measurements`, and the peaks that they refer to.
    threshold_fits: dict[int, tuple[ThresholdFit, ReferencePeaks]] = field(default_factory=dict)

    @property
    def species_names(self) -> tuple[str, ...]:
        """The name of each of `species`."""
        return tuple(species.name for species in self.species)

    @property
    def species_id(self) -> int:
        """The `id` of the run's only species. Raises `ValueError` unless it shows exactly one."""
        (species,) = self.species
        return species.id

    @property
    def needs_rf(self) -> bool:
        """Whether the traps of any of `species` are RF tones."""
        return any(species.trap_source.needs_rf for species in self.species)

    @property
    def is_simulated(self) -> bool:
        """Whether the virtual lab moved the atoms, also if their loads came from real frames."""
        return str(self.about.get("source")).startswith("virtual lab")

    @property
    def target(self) -> Mask:
        """The mask of the sites that the lab's default target fills."""
        return self.target_masks[0]

    @cached_property
    def target_masks(self) -> Mask:
        """The mask of the sites that each target fills, as (target, *sites)."""
        return np.array([target.species != 0 for target in self.targets])

    def get_positions_um(self, layout: Layout) -> Floats:
        """Return [y, x] of each site in `layout`, as (*sites, 2). A table of shots gives [row, column]."""
        if self.setup is None:
            return np.moveaxis(np.indices(self.traps.shape, float), 0, -1)
        return self.setup.get_positions_um(layout)

    def get_layout(self, round_row: int) -> Layout:
        """Return the layout in the image of this row of `rounds`: `LOADING` only for a fresh load."""
        if self._is_fresh_load[round_row]:
            return Layout.LOADING
        return Layout.SORTED

    @cached_property
    def _is_fresh_load(self) -> list[bool]:
        return ((self.rounds["round"] == 0) & (self.rounds["loading"] == "fresh")).tolist()

    def format_site(self, site: int) -> str:
        """Format the flat index `site` for messages: "[4, 7]" on a grid, otherwise "12"."""
        if self.lab:
            return self.lab.geometry.format_site(site)
        return str(list(divmod(site, self.traps.shape[1])))

    def get_round_rows(self, cycle_rows: Ints) -> Ints:
        """Return the rows of `rounds` that belong to the rows `cycle_rows` of `cycles`."""
        is_selected = np.zeros(len(self.cycles), bool)
        is_selected[cycle_rows] = True
        return np.flatnonzero(np.repeat(is_selected, self.cycles["rounds"].to_numpy()))

    def get_image_rows(self, cycle: int, science: bool = False) -> range:
        """Return the rows of `rounds`, or with `science` of `measurements`, that belong to `cycle`."""
        for row in self.cycles[self.cycles["cycle"] == cycle].itertuples():
            if science:
                rows = np.flatnonzero(self.measurements["cycle"] == cycle)
                if len(rows):
                    return range(rows[0], rows[-1] + 1)
                return range(0)
            return range(row.first_round, row.first_round + row.rounds)
        raise InputError(f"{self.path} has no cycle {cycle}. It has {len(self.cycles)}, counted from 0.")

    def describe_difference(self, other: "Run") -> str:
        """Return the property that prevents pooling this run's sites with `other`, or "" if none does."""
        if (self.lab is None) != (other.lab is None):
            return "kind of file"
        names, other_names = ((run.parent_run or run).species_names for run in (self, other))
        if max(len(names), len(other_names)) > 1 and names != other_names:
            return "species"
        if self.needs_rf != other.needs_rf:
            return "kind of traps (static, or made by the AOD)"
        is_same = np.array_equal(self._stack_masks(), other._stack_masks())
        if is_same:
            return ""
        return "traps or target"

    def _stack_masks(self) -> Ints:
        """Return the traps, the lab's default target and the traps of each species, as (mask, *sites)."""
        trap_masks = [species.trap_source.trap_mask for species in self.species]
        return np.stack([self.traps, self.targets[0].species, *trap_masks])

    def split_into_blocks(self, round_rows: Ints) -> list[Ints]:
        """Split `round_rows` into blocks of nearby rows, each small enough to be read at once."""
        block = round_rows // max(1, BLOCK_SITES // self.traps.size)
        if len(round_rows):
            return np.split(round_rows, np.flatnonzero(np.diff(block)) + 1)
        return []


RunSelections = Sequence[tuple[Run, Ints]]


def format_local_time(unix_s: float) -> str:
    """Format a Unix time as a date and time in the local time zone."""
    return datetime.fromtimestamp(unix_s).strftime("%Y-%m-%d %H:%M:%S")
