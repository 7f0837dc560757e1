"""Scan timing's map of survival against t1 and t2."""

import argparse
import html
from typing import Any

import numpy as np

from artiq_pca.applets.base import BACKGROUND, FAINT, RED, TEXT, AppletView, pg

# With more cells than this across the window, their labels do not fit.
MAX_LABELLED = 12


class TimingView(AppletView):
    """Survival of moved atoms for each pair of t1 and t2, with one map for each shape of sweep."""

    def __init__(self, args: argparse.Namespace, requests: object) -> None:
        super().__init__(args, requests)
        self._colours = pg.colormap.get("viridis")
        colour_entries = [(f"{fraction:.0%}", self._get_colour(fraction)) for fraction in (0, 0.9, 0.99, 1)]
        self.set_legend(*colour_entries, ("not measured", FAINT), ("recommended", RED))

    def draw_view(self, view: dict[str, Any]) -> None:
        """Draw the maps with evenly spaced cells, since a scan's steps are usually geometric."""
        maps = view["maps"]
        for plot, survival_map in zip(self.reset_plots(len(maps), "t2 (µs)"), maps, strict=True):
            plot.setTitle(html.escape(survival_map["sweep"]) if len(maps) > 1 else None)
            self.set_axis_label(plot, "bottom", "t1 (µs)")
            for side, times in (("bottom", survival_map["t1_us"]), ("left", survival_map["t2_us"])):
                plot.getAxis(side).setTicks([[(cell, f"{time:.3g}") for cell, time in enumerate(times)]])
            self._draw_cells(plot, survival_map["survival"], MAX_LABELLED // len(maps))
            if survival_map["recommended"] is not None:
                row, column = survival_map["recommended"]
                frame = 0.47 * np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]])
                plot.plot(column + frame[0], row + frame[1], pen=pg.mkPen(RED, width=3))

    def _draw_cells(self, plot: pg.PlotItem, survival: Any, max_labelled: int) -> None:
        rows, columns = np.indices(survival.shape).reshape(2, -1)
        brushes = [FAINT if np.isnan(fraction) else self._get_colour(fraction) for fraction in survival.flat]
        plot.addItem(pg.BarGraphItem(x=columns, y=rows, width=1, height=1, brushes=brushes, pen=BACKGROUND))
        if max(survival.shape) <= max_labelled:
            for row, column in np.argwhere(np.isfinite(survival)):
                fraction = survival[row, column]
                label = pg.TextItem(
                    f"{100 * fraction:.3g}", BACKGROUND if fraction > 0.98 else TEXT, anchor=(0.5, 0.5)
                )
                label.setPos(column, row)
                plot.addItem(label, ignoreBounds=True)

    def _get_colour(self, survival: float) -> str:
        """Return the colour of `survival`, linear in the logarithm of the loss down to a loss of 1e-3."""
        return self._colours.map(-np.log10(max(1 - survival, 1e-3)) / 3, "qcolor").name()


if __name__ == "__main__":
    TimingView.main()
