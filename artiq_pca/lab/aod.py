"""Settings of the acousto-optic deflectors: the site frequencies and the RF limits."""

from itertools import pairwise
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import ValidationError, model_validator

from artiq_pca.array_types import Floats
from artiq_pca.lab.grid_lines import add_margin_lines
from artiq_pca.lab.section import Section, create_override_section, setting
from artiq_pca.lab.tables import BeamSettings

MAX_DEFAULT_STEP_MHZ = 1.0
OTHER_AODS = ("second", "third", "fourth")


class AodAxis(Section):
    """One axis of the AOD. Real hardware plays no RF until its band, frequencies and max_power are set."""

    band_min_mhz: float = setting(80.0, "No tone goes below this frequency.", ge=1, le=1000)
    band_max_mhz: float = setting(120.0, "No tone goes above this frequency.", ge=1, le=1000)
    centre_mhz: float = setting(100.0, "The frequency that points at the middle of the array.", ge=1, le=1000)
    step_mhz: float | None = setting(
        None,
        "From one site to the next; negative for a mirrored axis. Unset: 1 MHz, or less to fit the band.",
        example=1.0,
        ge=-100,
        le=100,
    )
    frequencies_mhz: tuple[float, ...] = setting(
        (), "In place of centre_mhz and step_mhz: one frequency for each site.", example=[99.0, 100.0, 101.1]
    )
    tones: int = setting(32, "The most tones at once. A back end with fewer lowers it.", ge=1, le=512)
    min_tone_gap_mhz: float = setting(
        0.0, "No two lit tones come closer than this. A slow beat between them heats atoms.", ge=0, le=100
    )
    tone_amplitude: float | None = setting(
        None,
        "One lit tone, as a share of full scale. Unset: the most that all tones at once allow.",
        example=0.03,
        gt=0,
        le=1,
    )
    max_power: float = setting(1.0, "The limit on the sum of squared amplitudes.", gt=0, le=1)
    max_peak: float | None = setting(
        None,
        "The limit on the sum of amplitudes, which no waveform peak can pass. Unset: where the DAC clips.",
        example=0.8,
        gt=0,
        le=512,
    )
    flattening: tuple[tuple[float, float], ...] = setting(
        (),
        "Pairs of frequency in MHz and amplitude factor that make all tweezers equally deep.",
        example=[[85.0, 1.0], [100.0, 0.9], [115.0, 1.0]],
    )

    @property
    def band_hz(self) -> Floats:
        """The minimum and maximum tone frequency."""
        return 1e6 * np.array([self.band_min_mhz, self.band_max_mhz])

    def compute_site_frequencies_hz(self, positions_um: Floats) -> Floats:
        """Return the frequency for each of `positions_um`. `step_mhz` applies to their mean spacing."""
        if self.frequencies_mhz:
            return np.array(self.frequencies_mhz) * 1e6
        count = len(positions_um)
        offsets_in_steps = np.zeros(1)
        if count > 1:
            offsets_in_steps = ((positions_um - positions_um[0]) / np.ptp(positions_um) - 0.5) * (count - 1)
        step = self.step_mhz
        if step is None:
            # Tweezers go one site past each edge to eject atoms.
            max_offset_steps = np.abs(add_margin_lines(offsets_in_steps, 1.0)).max()
            headroom_mhz = min(self.centre_mhz - self.band_min_mhz, self.band_max_mhz - self.centre_mhz)
            step = min(MAX_DEFAULT_STEP_MHZ, 0.99 * headroom_mhz / max_offset_steps)
        return (self.centre_mhz + step * offsets_in_steps) * 1e6

    def interpolate_flattening(self, frequencies_hz: Floats) -> Floats:
        """Return the amplitude factor at `frequencies_hz`: linear within the table, constant outside it."""
        points_mhz, factors = np.array(self.flattening or [(self.centre_mhz, 1.0)]).T
        return np.interp(frequencies_hz, points_mhz * 1e6, factors)

    @model_validator(mode="after")
    def _validate_band_and_flattening(self) -> Self:
        if self.band_min_mhz >= self.band_max_mhz:
            raise ValueError(
                f"band_min_mhz = {self.band_min_mhz:g} is not below band_max_mhz = {self.band_max_mhz:g}."
            )
        for mhz, factor in self.flattening:
            if not (1 <= mhz <= 1000 and 0.05 <= factor <= 20):
                raise ValueError(
                    f"flattening has [{mhz:g}, {factor:g}]. Give a frequency in MHz, then an amplitude "
                    "factor from 0.05 to 20 (not dB or per cent)."
                )
        for (previous_mhz, _), (next_mhz, _) in pairwise(self.flattening):
            if next_mhz <= previous_mhz:
                raise ValueError(
                    f"flattening goes from {previous_mhz:g} to {next_mhz:g} MHz. Give rising frequencies."
                )
        return self


class SingleAodSettings(BeamSettings):
    """A crossed AOD. A row tone picks a row, a column tone a column, and each crossing is a tweezer."""

    hardware: Literal["single", "bus", "line", "grid"] = setting(
        "bus",
        "What it may be asked: one tweezer (single), a fixed comb times one swept tone (bus), one row or "
        "column of separately swept tones (line), or several tones on both axes (grid).",
    )
    settle_us: float = setting(
        0.0, "A pause before each ramp, and before a new comb, for sound to cross the beam.", ge=0, le=1000
    )
    beam_mm: float | None = setting(
        None,
        "The diameter of the beam in the AOD's crystal. Unset: no lensing and no fill time.",
        example=3.0,
        gt=0,
        le=50,
    )
    swap_axes: bool = setting(
        False,
        "The RF source's row output steers the array's columns, and its column output the rows. "
        "[aod.rows] still describes the row output.",
    )
    rows: AodAxis = AodAxis()
    columns: AodAxis = AodAxis()


if TYPE_CHECKING:
    OtherAod = Section
else:
    OtherAod = create_override_section(
        SingleAodSettings, "A further AOD. A key that is unset is as it is for the first, in [aod]."
    )


class AodSettings(SingleAodSettings):
    """The crossed AOD. A row tone picks a row, a column tone a column, and each crossing is a tweezer."""

    count: int = setting(
        1,
        "How many crossed AODs move atoms at the same time. [aod.second], [aod.third] and [aod.fourth] hold "
        "the keys in which the others differ from the first.",
        ge=1,
        le=1 + len(OTHER_AODS),
    )
    second: OtherAod = OtherAod()
    third: OtherAod = OtherAod()
    fourth: OtherAod = OtherAod()
    _index: int = 0

    def select_aod(self, index: int) -> "AodSettings":
        """Return the settings of the AOD with the zero-based index `index`, as a single-AOD table."""
        keys = self.model_dump(exclude={"count", *OTHER_AODS}, exclude_unset=True)
        if index:
            overrides = getattr(self, OTHER_AODS[index - 1]).model_dump(exclude_none=True)
        else:
            overrides = {}
        for axis in ("rows", "columns"):
            axis_overrides = overrides.get(axis, {})
            # An inherited frequency list would take precedence over this AOD's centre or step.
            if axis_overrides.keys() & {"centre_mhz", "step_mhz"}:
                cleared_keys = {"frequencies_mhz": ()}
            else:
                cleared_keys = {}
            overrides[axis] = keys.get(axis, {}) | cleared_keys | axis_overrides
        return AodSettings.model_validate(keys | overrides).copy_with_index(index)

    def copy_with_index(self, index: int) -> "AodSettings":
        """Return a copy that represents the AOD with the zero-based index `index` and uses its RF outputs."""
        settings = self.model_copy()
        settings._index = index
        return settings

    @property
    def aod_index(self) -> int:
        """The zero-based index of this AOD, for a result of `select_aod`."""
        return self._index

    @property
    def table_name(self) -> str:
        """The name of this AOD's table in ``lab.toml``."""
        if self._index:
            return f"aod.{OTHER_AODS[self._index - 1]}"
        return "aod"

    @model_validator(mode="after")
    def _validate_other_aods(self) -> Self:
        for index, name in enumerate(OTHER_AODS, 1):
            if not getattr(self, name).model_dump(exclude_defaults=True):
                continue
            if index >= self.count:
                raise ValueError(
                    f"count = {self.count}, but [aod.{name}] is given. Raise count, or remove it."
                )
            try:
                self.select_aod(index)
            except ValidationError as error:
                error_details = error.errors()[0]
                raise ValueError(
                    f"in {name}.{error_details['loc'][0]}, {error_details['ctx']['error']}"
                ) from None
        return self
