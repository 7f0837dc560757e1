"""Recover tones from samples as a spectrum analyser would, without using the Program."""

import numpy as np

from artiq_pca.rf.waveform import KEEP_PHASE, TONE_CHANGE

FULL_SCALE = 2**15 - 1


def find_peaks(samples, rate_hz, sigma_s, min_amplitude):
    """Return the frequency and amplitude of each tone above `min_amplitude`, at the centre of `samples`."""
    time_s = (np.arange(len(samples)) - len(samples) / 2) / rate_hz
    window = np.exp(-0.5 * (time_s / sigma_s) ** 2)
    level = np.log(np.abs(np.fft.rfft(samples * window)) * 2 / (window.sum() * FULL_SCALE) + 1e-12)
    before = level[:-2]
    top = level[1:-1]
    after = level[2:]
    peak_indices = np.flatnonzero((top > before) & (top >= after) & (top > np.log(min_amplitude)))
    # Under a Gaussian window, the logarithm of a line is a parabola.
    shift = (
        0.5
        * (before[peak_indices] - after[peak_indices])
        / (before[peak_indices] - 2 * top[peak_indices] + after[peak_indices])
    )
    return (peak_indices + 1 + shift) * rate_hz / len(samples), np.exp(
        top[peak_indices] - 0.25 * (before[peak_indices] - after[peak_indices]) * shift
    )


def recover_trace(samples, rate_hz, sigma_s=1e-6, hop_s=1e-6, min_amplitude=2e-3):
    """Return a Trace of both channels. A peak continues the tone within 0.3 MHz of it in the previous hop."""
    half_width = 2 ** round(np.log2(6 * sigma_s * rate_hz))
    rows = []
    padded = np.pad(samples, ((2 * half_width, 2 * half_width), (0, 0)))
    for axis in (0, 1):
        active_rows = {}  # each tone's latest row
        for centre in range(half_width, len(padded) - half_width, round(hop_s * rate_hz)):
            time_ns = round(1e9 * centre / rate_hz)
            previous_rows = active_rows
            active_rows = {}
            used_tones = set(previous_rows)
            detected_peaks = find_peaks(
                padded[centre - half_width : centre + half_width, axis], rate_hz, sigma_s, min_amplitude
            )
            # Round to 1 kHz, so that estimation noise does not count as movement.
            for hz, amplitude in zip(detected_peaks[0].round(-3), detected_peaks[1], strict=True):
                tone = next((tone for tone, row in previous_rows.items() if abs(row[3] - hz) < 3e5), None)
                if tone is None:
                    used_tones.add(tone := min(set(range(len(used_tones) + 1)) - used_tones))
                else:
                    row = previous_rows.pop(tone)
                    row[5:] = 1e9 * (np.array([hz, amplitude]) - row[3:5]) / (time_ns - row[0])
                rows.append(active_rows.setdefault(tone, [time_ns, axis, tone, hz, amplitude, 0.0, 0.0]))
            rows += [[time_ns, axis, tone, row[3], 0.0, 0.0, 0.0] for tone, row in previous_rows.items()]
    trace = np.array([(*row, KEEP_PHASE) for row in rows], TONE_CHANGE)
    return np.sort(trace, order=["time_ns", "axis", "tone"])
