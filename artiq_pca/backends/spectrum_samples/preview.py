"""Compute the spectrum of the exact samples that the card would be sent, for ``artiq-pca waveform``."""

import numpy as np
from scipy.signal import periodogram

from artiq_pca.backends.spectrum.awg_service import ProgramExpander
from artiq_pca.backends.spectrum.slopes import pack_lab_tables
from artiq_pca.backends.spectrum_samples.synthesis import (
    FULL_SCALE,
    Spans,
    build_sample_clock,
    build_sample_program,
    create_tone_states,
    render_samples,
)
from artiq_pca.lab import Lab
from artiq_pca.rf.program import Program
from artiq_pca.rf.spectral_lines import SpectralLines
from artiq_pca.rf.tuning import Tuning

MAX_SAMPLES = 2**16
# A shorter interval could not resolve neighbouring tones.
MIN_SAMPLES = 2**11
# Its side lobes are at -120 dB, so the visible noise floor is that of the samples.
WINDOW = ("kaiser", 16.0)


def lines(lab: Lab, program: Program, start_us: float, end_us: float) -> list[SpectralLines | None]:
    """Return for each axis the spectrum of its largest static comb from `start_us` to `end_us`, or None."""
    tuning = Tuning(lab)
    clock = build_sample_clock(lab)
    tables = pack_lab_tables(lab)
    expanded = ProgramExpander(tuning.device).expand_program(program.words, tables)
    slots, tone_counts = expanded.join_slots(tables)
    sample_program = build_sample_program(
        np.concatenate(slots), expanded.seconds, create_tone_states(tone_counts), clock, lab.aod_number
    )
    spans = sample_program.round.spans
    samples_per_us = 1e-6 * clock.rate_hz
    spectra: list[SpectralLines | None] = []
    for axis in (0, 1):
        first, count = _find_static_interval(
            spans[spans["axis"] == axis], int(start_us * samples_per_us), int(end_us * samples_per_us)
        )
        if not count:
            spectra.append(None)
            continue
        render_samples(spans, first, samples := np.empty((count, 2), np.int16))
        hz, power = periodogram(
            samples[:, axis] / FULL_SCALE, clock.rate_hz, WINDOW, 4 * count, False, scaling="spectrum"
        )
        spectra.append(
            SpectralLines(
                hz, 10 * np.log10(2 * power + 1e-20), first / samples_per_us, (first + count) / samples_per_us
            )
        )
    return spectra


def _find_static_interval(spans: Spans, start: int, end: int) -> tuple[int, int]:
    """Return the first sample and the length of the interval with the most tones, none of them changing."""
    edges = np.unique(np.concatenate([spans["start"], spans["end"]]).clip(start, end))
    changing = (spans["chirp"] != 0) | (spans["level_slope"] != 0)
    active_counts, changing_counts = (
        np.searchsorted(np.sort(subset["start"]), edges[:-1], "right")
        - np.searchsorted(np.sort(subset["end"]), edges[:-1], "right")
        for subset in (spans, spans[changing])
    )
    lengths = np.diff(edges).clip(max=MAX_SAMPLES)
    usable = np.flatnonzero((active_counts > 0) & (changing_counts == 0) & (lengths >= MIN_SAMPLES))
    if not len(usable):
        return 0, 0
    best = max(usable, key=lambda interval: (active_counts[interval], lengths[interval]))
    return int(edges[best]), int(lengths[best])
