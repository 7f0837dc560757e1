"""Convert a lab's sites to its RF source's words: frequencies, amplitudes, phases, and their limits."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.errors import Unplayable
from artiq_pca.lab import Lab
from artiq_pca.lab.grid_lines import interpolate_linear
from artiq_pca.rf.devices import Device, describe_device
from artiq_pca.rf.program import PHASE_MASK

GAIN_BINS = 2048
PHASE_WORDS = 2**16
# Below this, a ramp's first steps would round to the same amplitude word.
MIN_AMPLITUDE_WORD = 16


# One waypoint of a plan, for the compiler: its coordinate in sites, its frequency word and its phase.
TUNED_WAYPOINT_DTYPE = np.dtype(
    [("site", np.float64), ("word", np.int64), ("phase", np.int64), ("in_band", np.int64)]
)


@dataclass(frozen=True)
class AxisTuning:
    """One RF output."""

    tones: int
    tone_amplitude: float  # of one active tone before flattening, as a fraction of full scale
    max_amplitude: float  # its maximum after flattening
    max_peak: float
    max_active_tones: int  # the tones that the limits on power and peak allow at once
    # The frequency of each line of the geometry's reference grid, with one more beyond each edge.
    lines_hz: Floats
    # The lowest and highest frequency that a plan may use: within the band and the tweezer's range.
    range_hz: tuple[float, float]
    offset_hz: float
    hz_per_word: float
    # An active tone's amplitude word is gains[(frequency word - lowest_word) >> gain_shift].
    gains: Ints
    lowest_word: int
    gain_shift: int

    def tune_sites(self, sites: Floats) -> Any:
        """Return a TUNED_WAYPOINT_DTYPE record for each of `sites`. Out-of-band frequencies are clipped."""
        requested_hz = interpolate_linear(sites, np.arange(len(self.lines_hz)) - 1.0, self.lines_hz)
        clipped_hz = requested_hz.clip(*self.range_hz)
        waypoints = np.empty(len(sites), TUNED_WAYPOINT_DTYPE)
        waypoints["site"] = sites
        waypoints["in_band"] = np.abs(clipped_hz - requested_hz) < 1e-3
        waypoints["word"] = np.rint((clipped_hz - self.offset_hz) / self.hz_per_word)
        # Schroeder's phases, quadratic in frequency, turn a comb's sharp pulses into a level chirp.
        k = (requested_hz - self.lines_hz[0]) / np.diff(self.lines_hz).mean()
        turns = -0.5 * k * (k - 1) / min(self.tones, len(self.lines_hz) - 2)
        waypoints["phase"] = np.rint(turns * PHASE_WORDS).astype(np.int64) & PHASE_MASK
        return waypoints

    @property
    def lines(self) -> Any:
        """A TUNED_WAYPOINT_DTYPE record for each of `lines_hz`."""
        return self.tune_sites(np.arange(len(self.lines_hz)) - 1.0)

    @property
    def in_band(self) -> Mask:
        """Which of `lines_hz` a tone may have."""
        return self.lines["in_band"].astype(bool)


class Tuning:
    """The tuning shared by an AOD's compiler and player. Its axes are RF outputs. It ignores ``[timing]``."""

    def __init__(self, lab: Lab) -> None:
        self.device = describe_device(lab)
        self.axes = (_tune_axis(lab, self.device, 0), _tune_axis(lab, self.device, 1))
        self.tones = (self.axes[0].tones, self.axes[1].tones)

    def tone_places(self) -> list[tuple[int, int]]:
        """Return, for each tone of a Program, its axis and its index on that axis."""
        return [(axis, index) for axis in (0, 1) for index in range(self.tones[axis])]

    def get_tone_cards(self) -> list[int]:
        """Return the card index of each tone of a Program. Row cards come first."""
        per_card = self.device.tones_per_card
        row_cards = math.ceil(self.device.tones[0] / per_card)
        return [axis * row_cards + index // per_card for axis, index in self.tone_places()]


def _tune_axis(lab: Lab, device: Device, output: int) -> AxisTuning:
    axis = lab.get_output_index(output)
    aod = lab.get_aod_axis(axis)
    table = lab.get_aod_table_name(axis)
    tones = min(aod.tones, device.tones[output])
    offset_hz = device.offsets_hz[output]
    reachable_hz = lines_hz = lab.get_line_frequencies_hz(axis)
    if not lab.geometry.is_full_grid:
        reachable_hz = np.concatenate([lines_hz, lab.to_frequency_hz(axis, lab.geometry.range_um[axis])])
    # A waypoint beyond the edge may be out of band: only a plan that uses it is rejected.
    low_hz, high_hz = np.clip([reachable_hz.min(), reachable_hz.max()], *aod.band_hz).tolist()
    max_span_hz = (2**31 - 2) * device.hz_per_word
    if max(offset_hz - low_hz, high_hz - offset_hz) > device.reach_hz or high_hz - low_hz > max_span_hz:
        raise Unplayable(
            f"{table} needs {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz, but the {lab.rf.backend} back end "
            f"reaches {max(0, offset_hz - device.reach_hz) / 1e6:g} to "
            f"{(offset_hz + device.reach_hz) / 1e6:g} MHz, and at most {max_span_hz / 1e6:.0f} MHz in one "
            "sweep. Narrow the band, or check the clock."
        )
    words = np.rint((np.array([low_hz, high_hz]) - offset_hz) / device.hz_per_word).astype(np.int64)

    lowest_word = int(words.min())
    span = int(np.ptp(words))
    shift = (span // (GAIN_BINS if aod.flattening else 1)).bit_length()
    bin_words = lowest_word + (np.arange((span >> shift) + 1) + 0.5) * 2**shift
    factors = aod.interpolate_flattening(offset_hz + bin_words * device.hz_per_word)

    max_peak = min(aod.max_peak or math.inf, 1.0 if device.shares_dac else tones)
    amplitude = aod.tone_amplitude or min(max_peak / tones, math.sqrt(aod.max_power / tones)) / factors.max()
    max_amplitude = float(amplitude * factors.max())
    # Rounded down, so that tones which exactly meet a limit do not exceed it.
    gains = (amplitude * factors * device.full_scale + 1e-9).astype(np.int64)
    if gains.min() < MIN_AMPLITUDE_WORD:
        raise Unplayable(
            f"A tone of {table} would be only {gains.min()} of the DAC's {device.full_scale} levels: too few "
            "for a ramp. Raise tone_amplitude or the limits, or lower tones, and attenuate after the DAC."
        )
    return AxisTuning(
        tones=tones,
        tone_amplitude=float(amplitude),
        max_amplitude=max_amplitude,
        max_peak=max_peak,
        max_active_tones=int(min(max_peak / max_amplitude, aod.max_power / max_amplitude**2) + 1e-9),
        lines_hz=lines_hz,
        range_hz=(low_hz, high_hz),
        offset_hz=offset_hz,
        hz_per_word=device.hz_per_word,
        gains=gains,
        lowest_word=lowest_word,
        gain_shift=shift,
    )
