"""The `Lab` schema, with the values and checks that depend on several tables."""

from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from artiq_pca.array_types import Floats, Mask
from artiq_pca.lab.aod import OTHER_AODS, AodAxis, AodSettings
from artiq_pca.lab.building import FORMAT_VERSION, build_lab
from artiq_pca.lab.chain import Chain, find_chain_lines
from artiq_pca.lab.geometry import Geometry
from artiq_pca.lab.grid_lines import add_margin_lines, interpolate_linear
from artiq_pca.lab.rf_settings import RfTable, create_default_rf
from artiq_pca.lab.second_species import SecondSpecies
from artiq_pca.lab.section import Section, setting
from artiq_pca.lab.setup import Setup, get_species_names, resolve_setup
from artiq_pca.lab.simulation import Simulation
from artiq_pca.lab.tables import (
    MAX_DURATION_US,
    MIN_DURATION_US,
    Atoms,
    CameraSettings,
    CycleSettings,
    LoadingZone,
    LogSettings,
    Losses,
    SequenceSettings,
    TimingSettings,
)
from artiq_pca.lab.traps import TargetSettings, Traps
from artiq_pca.lab.views import CHAIN_DERIVED_KEYS, build_species_view
from artiq_pca.species_ids import FIRST, SECOND

AXIS_NAMES = ("rows", "columns")


class Lab(Section):
    """One apparatus, for artiq-pca. Every key has a default, so keep only those that you change."""

    # Caches `setup`. pydantic neither copies, compares nor pickles a slot, so a changed copy resolves anew.
    __slots__ = ("_cached_setup",)

    format_version: int = setting(FORMAT_VERSION, "The version of this file's format.", ge=1)
    name: str = setting("", "Shown in reports.", example="Rb tweezers")
    notes: str = setting("", "Kept in each log, and shown in reports.", example="New objective")
    traps: Traps = Traps()
    target: TargetSettings = TargetSettings()
    atoms: Atoms = Atoms()
    second_species: SecondSpecies = SecondSpecies()
    timing: TimingSettings = TimingSettings()
    cycle: CycleSettings = CycleSettings()
    sequence: SequenceSettings = SequenceSettings()
    loading_zone: LoadingZone = LoadingZone()
    camera: CameraSettings = CameraSettings()
    aod: AodSettings = AodSettings()
    rf: RfTable = Field(default_factory=create_default_rf)
    losses: Losses = Losses()
    log: LogSettings = LogSettings()
    simulation: Simulation = Simulation()

    @property
    def setup(self) -> Setup:
        """The runtime model: the species, each with its trap source, and the AODs."""
        setup = getattr(self, "_cached_setup", None)
        if setup is None:
            setup = resolve_setup(self)
            object.__setattr__(self, "_cached_setup", setup)
        return setup

    @property
    def geometry(self) -> Geometry:
        """The traps as points in micrometres."""
        return self.traps.geometry

    @property
    def t1_us(self) -> float:
        """The time for one depth ramp."""
        return self.timing.t1_us

    @property
    def t2_us(self) -> float:
        """The time for one site of travel, whether given directly or as a speed."""
        if self.timing.speed_um_per_ms is None:
            return self.timing.t2_us
        gaps = np.concatenate([np.diff(self.traps.get_lines_um(axis)) for axis in (0, 1)])
        widest_um = float(gaps.max()) if gaps.size else self.traps.row_pitch_um
        return 1e3 * widest_um / self.timing.speed_um_per_ms

    def target_grids(self) -> tuple[Mask, Mask]:
        """Return the masks of the sites that must end filled and of those that must end empty."""
        return self.target.build_masks(self.traps)

    @property
    def chain(self) -> Chain | None:
        """The two layouts of traps that the AOD makes, or None for static traps."""
        return self.setup.chain

    @property
    def aods(self) -> "tuple[Lab, ...]":
        """A single-AOD view of this lab for each AOD."""
        if self.aod.count == 1:
            return (self,)
        timing = self.timing.freeze_derived_values()
        return tuple(
            self.copy_with_changes(
                timing=timing, aod=self.aod.select_aod(index), simulation=self.simulation.select_aod(index)
            )
            for index in range(self.aod.count)
        )

    @property
    def aod_number(self) -> int:
        """The zero-based AOD index, for an element of `aods`."""
        return self.aod.aod_index

    def get_output_index(self, axis: int) -> int:
        """Return the RF output that steers `axis` of the array. The mapping is its own inverse."""
        return axis ^ self.aod.swap_axes

    def get_aod_axis(self, axis: int) -> AodAxis:
        """Return the settings of the output that steers y (axis 0) or x (axis 1)."""
        return (self.aod.rows, self.aod.columns)[self.get_output_index(axis)]

    def get_aod_table_name(self, axis: int) -> str:
        """Return the name in ``lab.toml`` of the table that `get_aod_axis` returns."""
        return f"{self.aod.table_name}.{AXIS_NAMES[self.get_output_index(axis)]}"

    def get_line_frequencies_hz(self, axis: int) -> Floats:
        """Return the frequency of each row (axis 0) or column (axis 1), from -1 to one past the last."""
        aod_axis = self.get_aod_axis(axis)
        sites = aod_axis.compute_site_frequencies_hz(self.traps.get_lines_um(axis))
        return add_margin_lines(sites, 1e6 * (aod_axis.step_mhz or 1.0))

    def to_frequency_hz(self, axis: int, coordinates_um: Any) -> Floats:
        """Convert coordinates along y (axis 0) or x (axis 1) to tone frequencies."""
        lines_hz = self.get_line_frequencies_hz(axis)
        return interpolate_linear(
            self.geometry.to_sites(axis, coordinates_um), np.arange(len(lines_hz)) - 1.0, lines_hz
        )

    def to_position_um(self, axis: int, frequencies_hz: Any) -> Floats:
        """Convert tone frequencies to coordinates; the inverse of `to_frequency_hz`."""
        lines_hz = self.get_line_frequencies_hz(axis)
        order = np.argsort(lines_hz)
        return self.geometry.to_um(axis, interpolate_linear(frequencies_hz, lines_hz[order], order - 1.0))

    def compute_tone_gap_um(self, axis: int) -> float:
        """Return the distance that keeps two tones of `axis` at least `min_tone_gap_mhz` apart."""
        lines_hz = self.get_line_frequencies_hz(axis)
        um_per_hz = np.diff(self.geometry.to_um(axis, np.arange(len(lines_hz)) - 1.0)) / np.diff(lines_hz)
        return 1e6 * self.get_aod_axis(axis).min_tone_gap_mhz * float(np.abs(um_per_hz).max())

    def replace(self, changes: Mapping[str, Any]) -> "Lab":
        """Return a validated copy with `changes` by dotted key: ``lab.replace({"timing.t1_us": 20})``."""
        settings = self.model_dump(exclude_unset=True, exclude=self._get_unused_keys())
        changed_lab = build_lab(Lab, settings, changes, Path.cwd())
        if self.aod_number:
            return changed_lab.copy_with_changes(aod=changed_lab.aod.copy_with_index(self.aod_number))
        return changed_lab

    def to_dict(self) -> dict[str, Any]:
        """Return all settings, including defaults, as JSON-compatible input for `parse_lab_dict`."""
        return self.model_dump(mode="json", exclude=self._get_unused_keys())

    def _get_unused_keys(self) -> dict[str, Any]:
        """Return the keys that do not apply to this lab, in the format of pydantic's `exclude`."""
        absent_aods = OTHER_AODS[self.aod.count - 1 :]
        keys = [f"{table}.{name}" for table in ("aod", "simulation") for name in absent_aods]
        if self.timing.speed_um_per_ms is not None:
            keys.append("timing.t2_us")
        if self.second_species.species is None:
            keys += ["second_species", "simulation.second_species", "target.species"]
        if self.traps.source == "aod":
            keys += CHAIN_DERIVED_KEYS
        else:
            keys += ["target.spacing_um", "simulation.beat_mhz"]
        tree: dict[str, Any] = {}
        for key in keys:
            *tables, leaf = key.split(".")
            reduce(lambda branch, name: branch.setdefault(name, {}), tables, tree)[leaf] = True
        return tree

    @model_validator(mode="after")
    def _validate_table_consistency(self) -> Self:
        self._check_source()
        self._check_species()
        simulation_values = self.simulation.model_dump(exclude_defaults=True)
        absent_tables = list(OTHER_AODS[self.aod.count - 1 :])
        if self.second_species.species is None:
            absent_tables.append("second_species")
        for name in absent_tables:
            if simulation_values.get(name):
                raise ValueError(
                    f"[simulation.{name}] is for an AOD or a species that the lab lacks. Remove it."
                )
        self.loading_zone.validate_sites(self.traps.grid(), self.target_grids()[0])
        if not MIN_DURATION_US <= self.t2_us <= MAX_DURATION_US:
            raise ValueError(
                f"timing.speed_um_per_ms = {self.timing.speed_um_per_ms:g} gives t2 = {self.t2_us:g} us, "
                f"outside {MIN_DURATION_US:g} to {MAX_DURATION_US:g} us. Check its unit, and the pitch."
            )
        for view in self.aods:
            for axis in (0, 1):
                view._check_frequencies(axis, view.get_aod_table_name(axis))
        return self

    def _check_source(self) -> None:
        if self.traps.source == "static":
            if self.target.spacing_um != ():
                raise ValueError('target.spacing_um needs traps.source = "aod": static traps cannot move.')
            return
        find_chain_lines(self.geometry, self.second_species.get_trap_species(self.traps))
        species_count = len(get_species_names(self))
        if self.aod.count != species_count:
            raise ValueError(
                f'With traps.source = "aod", each species has one AOD, but aod.count = {self.aod.count}. '
                f"Set it to {species_count}."
            )
        if self.loading_zone.is_enabled:
            raise ValueError("An AOD-made chain needs all its tones for each load. Remove [loading_zone].")
        if self.timing.strobe_mhz is not None:
            raise ValueError("An AOD-made chain has no release to strobe. Remove timing.strobe_mhz.")

    def _check_species(self) -> None:
        target_species = self.second_species.get_target_species(self.traps, self.target)
        if self.second_species.species is None:
            return
        zone_species = self.second_species.get_trap_species(self.traps)[
            self.loading_zone.build_mask(target_species.shape)
        ]
        for species, name in zip((FIRST, SECOND), get_species_names(self), strict=True):
            if zone_species.any() and not (zone_species & species).any():
                raise ValueError(f"The loading zone has no trap for {name}. Make [loading_zone] larger.")
            if species not in target_species:
                raise ValueError(
                    f"The target has no site for {name}. Give it some, or remove [second_species]."
                )
        if self.atoms.species == self.second_species.species:
            raise ValueError(f"Both species are {self.atoms.species}. Correct second_species.species.")
        probabilities = [
            build_species_view(self, species).traps.loading_probability for species in (FIRST, SECOND)
        ]
        if self.second_species.traps == "shared" and sum(probabilities) > 1:
            raise ValueError(
                f"A shared trap holds one atom, but the two loading probabilities are {probabilities[0]:g} "
                f"and {probabilities[1]:g}. Give two that add up to 1 or less."
            )

    def _check_frequencies(self, axis: int, table: str) -> None:
        aod_axis = self.get_aod_axis(axis)
        count = len(self.traps.get_lines_um(axis))
        low = aod_axis.band_min_mhz
        high = aod_axis.band_max_mhz
        if aod_axis.frequencies_mhz and self.traps.positions_um:
            raise ValueError(
                f"{table}.frequencies_mhz is for the lines of a grid, but positions_um lists the traps. "
                "Give centre_mhz and step_mhz, and put any distortion into the positions."
            )
        if aod_axis.frequencies_mhz and len(aod_axis.frequencies_mhz) != count:
            raise ValueError(
                f"{table}.frequencies_mhz has {len(aod_axis.frequencies_mhz)} values, "
                f"but the array has {count} {AXIS_NAMES[axis]}. Give one for each."
            )
        sites_mhz = self.to_frequency_hz(axis, self.geometry.points_um[:, axis]) / 1e6
        if sites_mhz.min() < low or sites_mhz.max() > high:
            raise ValueError(
                f"the sites of {table} need {sites_mhz.min():g} to {sites_mhz.max():g} MHz, but its band is "
                f"{low:g} to {high:g} MHz. Check the unit, move the centre or use a smaller step."
            )
        steps = np.diff(self.get_line_frequencies_hz(axis)[1:-1]) / 1e6
        if not ((steps >= 1e-3).all() or (steps <= -1e-3).all()):
            raise ValueError(
                f"the frequencies of {table} must all rise or all fall, by at least 0.001 MHz a site; the "
                f"smallest step is {np.abs(steps).min():g} MHz. Check their order and unit."
            )
