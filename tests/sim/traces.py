"""Explicitly constructed RF traces, to test the virtual lab independently of the compiler."""

import numpy as np

from artiq_pca.lab import load_lab
from artiq_pca.rf.tuning import Tuning
from artiq_pca.rf.waveform import KEEP_PHASE, TONE_CHANGE


def load_small_lab(changes=None, size=6):
    return load_lab(
        None, {"traps.rows": size, "traps.columns": size, "target.pattern": "2x2", **(changes or {})}
    )


RUBIDIUM = {
    "atoms.species": "Rb87",
    "atoms.temperature_uk": 20,
    "traps.depth_uk": 1000,
    "traps.waist_um": 0.9,
    "traps.wavelength_nm": 830,
    "aod.depth_uk": 3000,
    "aod.waist_um": 0.9,
    "timing.t1_us": 35,
    "timing.t2_us": 30,
    "timing.sweep": "linear",
}
NO_BASELINE_LOSSES = {
    "losses.per_transfer": 0,
    "losses.per_site": 0,
    "losses.per_image": 0,
    "losses.lifetime_s": 1e12,
}


def build_trace(rows):
    """Return a trace of `rows`, which have every field but the phase."""
    return np.array([(*row, KEEP_PHASE) for row in rows], TONE_CHANGE)


def build_path_trace(lab, *waypoints_um, t1_us=35, speed=0.1, stairs=0):
    """Return the trace of one tweezer that ramps up, visits each [y, x] at `speed` um/us, and ramps down.

    It moves on slopes, or in `stairs` steps per segment.
    """
    amplitudes = [axis.tone_amplitude for axis in Tuning(lab).axes]
    rows = []
    time_us = 0.0
    positions_um = np.array(waypoints_um, float)
    hz = np.column_stack([lab.to_frequency_hz(axis, positions_um[:, axis]) for axis in (0, 1)])

    def emit_rows(at_hz, level_fraction, hz_slopes=(0, 0), fraction_slope=0):
        for axis, level, slope in ((0, 1, 0), (1, level_fraction, fraction_slope)):
            slopes = (1e6 * hz_slopes[axis], 1e6 * amplitudes[axis] * slope)
            rows.append((round(1e3 * time_us), axis, 0, at_hz[axis], amplitudes[axis] * level, *slopes))

    emit_rows(hz[0], 0, fraction_slope=1 / t1_us)
    time_us += t1_us
    for start, end, displacement in zip(hz[:-1], hz[1:], np.diff(positions_um, axis=0), strict=True):
        segment_us = np.hypot(*displacement) / speed
        for step in range(stairs or 1):
            emit_rows(
                start + (end - start) * step / (stairs or 1), 1, (end - start) / segment_us * (not stairs)
            )
            time_us += segment_us / (stairs or 1)
    emit_rows(hz[-1], 1, fraction_slope=-1 / t1_us)
    time_us += t1_us
    emit_rows(hz[-1], 0)
    rows.append((*rows[-2][:4], 0, 0, 0))
    return build_trace(rows)


class Bus:
    """A comb of row tones times one column tone, played as staircases or, with `steps=0`, as slopes."""

    def __init__(self, lab, rows, column, steps=8):
        self.lab = lab
        self.steps = steps
        self.column = column
        self.amplitudes = [axis.tone_amplitude for axis in Tuning(lab).axes]
        self.time_us = 0.0
        self.depth = 0.0
        self.rows = []
        self.comb = list(rows)
        for tone, row in enumerate(self.comb):
            self._emit(0, tone, self._get_frequency_hz(0, row), self.amplitudes[0])
        self._emit_column()

    def _get_frequency_hz(self, axis, site):
        frequencies = self.lab.get_line_frequencies_hz(axis)
        return np.interp(site, np.arange(len(frequencies)) - 1, frequencies)

    def _emit(self, axis, tone, hz, amplitude, hz_slope=0.0, amplitude_slope=0.0):
        self.rows.append((round(1e3 * self.time_us), axis, tone, hz, amplitude, hz_slope, amplitude_slope))

    def _emit_column(self, *slopes):
        self._emit(
            1, 0, self._get_frequency_hz(1, self.column), self.amplitudes[1] * self.depth**0.5, *slopes
        )

    def _interpolate_to(self, column, depth, duration_us, steps):
        if not self.steps:
            hz = self._get_frequency_hz(1, column) - self._get_frequency_hz(1, self.column)
            amplitude = self.amplitudes[1] * (depth**0.5 - self.depth**0.5)
            self._emit_column(1e6 * hz / duration_us, 1e6 * amplitude / duration_us)
        steps = max(1, round(steps))
        for state in np.linspace((self.column, self.depth), (column, depth), steps + 1)[1:]:
            self.time_us += duration_us / steps
            self.column, self.depth = state
            self._emit_column()
        return self

    def ramp(self, depth, t1_us=35):
        return self._interpolate_to(self.column, depth, t1_us, self.steps)

    def sweep(self, column, t2_us=30):
        sites = abs(column - self.column)
        return self._interpolate_to(column, self.depth, sites * t2_us, sites * self.steps)

    def carry(self, column, t1_us=35, t2_us=30, depth=1.0):
        return self.ramp(depth, t1_us).sweep(column, t2_us).ramp(0, t1_us).disable_rows()

    def disable_rows(self):
        for tone, row in enumerate(self.comb):
            self._emit(0, tone, self._get_frequency_hz(0, row), 0.0)
        return self

    @property
    def trace(self):
        return build_trace(self.rows)


def merge_traces(*traces, delay_us=0):
    """Merge `traces` so that each drives a separate AOD and starts `delay_us` after the previous one."""
    parts = [trace.copy() for trace in traces]
    for aod, part in enumerate(parts):
        part["axis"] += 2 * aod
        part["time_ns"] += round(1e3 * aod * delay_us)
    rows = np.concatenate(parts)
    return rows[np.argsort(rows["time_ns"], kind="stable")]


def build_chain_trace(lab, row, *states, step_us=500):
    """Return the trace of a chain's column tones, linear between the (positions in um, depths) `states`."""
    amplitudes = [axis.tone_amplitude for axis in Tuning(lab).axes]
    rows = [(0, 0, 0, lab.to_frequency_hz(0, lab.traps.get_lines_um(0)[row]), amplitudes[0], 0, 0)]
    levels = [
        np.broadcast_arrays(lab.to_frequency_hz(1, np.array(um, float)), amplitudes[1] * np.sqrt(depths))
        for um, depths in states
    ]
    for k, (current, following) in enumerate(zip(levels, [*levels[1:], levels[-1]], strict=True)):
        for tone, values in enumerate(
            zip(*current, *(1e6 * np.subtract(following, current) / step_us), strict=True)
        ):
            rows.append((round(1e3 * k * step_us), 1, tone, *values))
    return build_trace(rows)


def build_grid(size, *sites):
    atoms = np.zeros((size, size), bool)
    for site in sites:
        atoms[site] = True
    return atoms
