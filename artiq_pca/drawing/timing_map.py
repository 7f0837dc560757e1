"""Plot survival and heating against t1 and t2, for each sweep shape."""

from typing import Any, Protocol

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from artiq_pca.array_types import Floats

MICRO = "\N{MICRO SIGN}"
# A setting as t1 and t2 in microseconds, and the sweep's shape.
TimingPoint = tuple[float, float, str]


class TimingScanTables(Protocol):
    """Tables [sweep, t1, t2], which hold NaN where there is no result."""

    @property
    def sweeps(self) -> tuple[str, ...]:
        """The names of the shapes."""

    @property
    def t1_us(self) -> Floats:
        """The ramp durations, in ascending order."""

    @property
    def t2_us(self) -> Floats:
        """The durations of one site of travel, in ascending order."""

    @property
    def survival(self) -> Floats:
        """The fraction of atoms that survive."""

    @property
    def energy_gain_uk(self) -> Floats:
        """The mean energy gain of the surviving atoms."""


def draw_timing_map(
    scan: TimingScanTables, depth_uk: float, current: TimingPoint, recommended: TimingPoint | None, title: str
) -> Figure:
    """Plot survival, and below it heating up to `depth_uk`. Mark `current` and `recommended`."""
    figure = Figure(figsize=(3.1 * len(scan.sweeps) + 1, 6.4), layout="constrained")
    panels = figure.subplots(2, len(scan.sweeps), sharex=True, sharey=True, squeeze=False)
    rows = (
        (scan.survival, "viridis", Normalize(0, 1), "survival"),
        (
            scan.energy_gain_uk.clip(depth_uk / 300),
            "magma_r",
            LogNorm(depth_uk / 300, depth_uk),
            f"heat of the survivors ({MICRO}K)",
        ),
    )
    markers = {"this lab now": (current, "o", "white"), "recommended": (recommended, "*", "red")}
    handles = {}
    for row, (tables, colours, norm, label) in zip(panels, rows, strict=True):
        for panel, table, sweep in zip(row, tables, scan.sweeps, strict=True):
            cmap = colormaps[colours].with_extremes(bad="0.8")
            mesh = panel.pcolormesh(
                _compute_cell_edges(scan.t2_us), _compute_cell_edges(scan.t1_us), table, cmap=cmap, norm=norm
            )
            for name, (point, marker, colour) in markers.items():
                if point and point[2] == sweep:
                    style: dict[str, Any] = {"ms": 15 if marker == "*" else 8, "mfc": colour, "mec": "black"}
                    (handles[name],) = panel.plot(point[1], point[0], marker, **style)
        figure.colorbar(mesh, ax=row, label=label, pad=0.01)
    for panel, sweep in zip(panels[0], scan.sweeps, strict=True):
        panel.set(title=sweep, xscale="log", yscale="log")
    for axis, times in ((panels[0, 0].xaxis, scan.t2_us[::3]), (panels[0, 0].yaxis, scan.t1_us)):
        axis.set_ticks(times, [f"{time:g}" for time in times])
        axis.set_ticks([], minor=True)
    for panel in panels[1]:
        panel.set_xlabel(f"t2, for one site ({MICRO}s)")
    for panel in panels[:, 0]:
        panel.set_ylabel(f"t1, for one ramp ({MICRO}s)")
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(
        f"{title}\nGrey: the back end cannot play it, or no atom is left to be heated.", fontsize=11
    )
    return figure


def _compute_cell_edges(times: Floats) -> Floats:
    if len(times) > 1:
        log_times = np.log(times)
    else:
        log_times = np.log(times[0] * np.array([0.9, 1.1]))
    midpoints = (log_times[1:] + log_times[:-1]) / 2 if len(times) > 1 else log_times[:0]
    ends = 1.5 * log_times[[0, -1]] - 0.5 * log_times[[1, -2]]
    return np.exp(np.concatenate([ends[:1], midpoints, ends[1:]]))
