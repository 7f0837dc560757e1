"""RF against time, as a scope and a spectrum analyser would show it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from artiq_pca.array_types import Floats
from artiq_pca.rf.spectral_lines import SpectralLines
from artiq_pca.rf.waveform import Trace

COLOURS = ("#1f77b4", "#d95f02")  # of one AOD's two outputs
AXES = ("rows", "columns")


def draw_waveform(
    trace: Trace,
    start_us: float,
    end_us: float,
    title: str = "",
    spectra: Sequence[SpectralLines | None] = (),
    aods: int = 1,
) -> Figure:
    """Plot, per output, the frequency of every active tone and the amplitude of every tone, then `spectra`.

    Each of the `aods` AODs has a column of panels, and two entries in `spectra`.
    """
    heights = (3, 2, 3, 2, 3.5 if aods == 1 else 7)[: 4 + bool(spectra)]
    figure = Figure(figsize=(10 + 3.5 * (aods - 1), 0.75 * sum(heights)), layout="constrained")
    figure.suptitle(title)
    grid = figure.add_gridspec(len(heights), aods, height_ratios=heights)
    for aod in range(aods):
        panels = [figure.add_subplot(grid[0, aod])]
        panels += [figure.add_subplot(grid[row, aod], sharex=panels[0]) for row in range(1, 4)]
        for output, name in enumerate(AXES):
            pair = panels[2 * output : 2 * output + 2]
            _draw_output(pair, trace[trace["axis"] == 2 * aod + output], output, start_us, end_us)
            if aod == 0:
                pair[0].set_ylabel(f"{name}:\nfrequency (MHz)")
                pair[1].set_ylabel(f"{name}: amplitude\n(of full scale)")
        for panel in panels[:-1]:
            panel.tick_params(labelbottom=False)
        panels[0].set_title(f"AOD {aod + 1}" if aods > 1 else "")
        panels[-1].set(xlabel="time (\N{MICRO SIGN}s)", xlim=(start_us, end_us))
        figure.align_ylabels(panels)
        if spectra:
            spectrum_grid = grid[4, aod].subgridspec(*((1, 2) if aods == 1 else (2, 1)))
            for output in (0, 1):
                _draw_spectrum(figure.add_subplot(spectrum_grid[output]), output, spectra[2 * aod + output])
    return figure


def _draw_output(panels: Sequence[Axes], rows: Trace, output: int, start_us: float, end_us: float) -> None:
    times, mhz, amplitudes = _compute_vertices(rows, end_us)
    is_in_window = (times[:, 0] < end_us) & (times[:, -1] > start_us)
    is_active = is_in_window & (amplitudes[:, :2].max(axis=1, initial=0) > 0)
    for panel, values, mask in zip(panels, (mhz, amplitudes), (is_active, is_in_window), strict=True):
        lines = np.stack([times[mask], values[mask]], axis=-1)
        panel.add_collection(LineCollection(list(lines), colors=COLOURS[output], linewidths=1.1))
        panel.autoscale_view()
        panel.ticklabel_format(useOffset=False)
        panel.grid(alpha=0.25)


def _draw_spectrum(panel: Axes, axis: int, spectrum: SpectralLines | None) -> None:
    if spectrum is None:
        panel.text(0.5, 0.5, f"{AXES[axis]}: no steady tone in this window,\nso no spectrum", ha="center")
        panel.set_axis_off()
        return
    panel.plot(spectrum.frequencies_hz / 1e6, spectrum.levels_db, color=COLOURS[axis], linewidth=0.7)
    window = f"{spectrum.start_us:.0f} to {spectrum.end_us:.0f} \N{MICRO SIGN}s"
    panel.set_title(f"{AXES[axis]}: spectrum of the samples from {window}", fontsize="medium")
    panel.set(xlabel="frequency (MHz)", ylabel="dB of full scale", ylim=(-140, 0))
    panel.margins(x=0)
    panel.grid(alpha=0.25)


def _compute_vertices(trace: Trace, end_us: float) -> tuple[Floats, Floats, Floats]:
    """Return (time, MHz, amplitude) of three vertices per row: start, end, and the tone's next row."""
    rows = trace[np.argsort(trace["tone"], kind="stable")]
    last = rows["tone"] != np.append(rows["tone"][1:], -1)
    begin_us = rows["time_ns"] / 1e3
    until_us = np.where(last, np.maximum(begin_us, end_us), np.roll(begin_us, -1))
    vertices = [np.stack([begin_us, until_us, until_us], axis=1)]
    for value, slope, unit in (
        ("frequency_hz", "frequency_slope_hz_per_s", 1e-6),
        ("amplitude", "amplitude_slope_per_s", 1.0),
    ):
        end_values = rows[value] + 1e-6 * rows[slope] * (until_us - begin_us)
        # A tone that is disabled has no next frequency to connect to.
        ends = last | ((np.roll(rows["amplitude"], -1) == 0) & (value == "frequency_hz"))
        next_values = np.where(ends, end_values, np.roll(rows[value], -1))
        vertices.append(unit * np.stack([rows[value], end_values, next_values], axis=1))
    return vertices[0], vertices[1], vertices[2]
