"""Filling and defect-free rate against time."""

import argparse
from itertools import zip_longest
from typing import Any

import numpy as np

from artiq_pca.applets.base import GREEN, SPECIES_COLOURS, AppletView, pg

WINDOW_POINTS = 20
TIME_UNITS = (("h", 3600), ("min", 60), ("s", 1))


class RatesView(AppletView):
    """Filling and defect-free rate over the whole run, each as a running mean."""

    def __init__(self, args: argparse.Namespace, requests: object) -> None:
        super().__init__(args, requests)
        upper = self.add_plot("", "filling (%)")
        self.plots.nextRow()
        self.lower = self.add_plot("time (s)", "defect-free (%)")
        self.lower.setYRange(0, 100, padding=0.12)
        upper.getViewBox().setLimits(minYRange=1.0, yMax=100.1)
        upper.setXLink(self.lower)
        for plot in (upper, self.lower):
            plot.showGrid(y=True, alpha=0.15)
            plot.getAxis("left").setWidth(55)
        self.curves = []
        for plot, colour in ((self.lower, GREEN), *((upper, colour) for colour in SPECIES_COLOURS)):
            dots = plot.plot(pen=None, symbol="o", symbolSize=4, symbolPen=None, symbolBrush=colour + "60")
            self.curves.append((dots, plot.plot(pen=pg.mkPen(colour, width=2))))

    def draw_view(self, view: dict[str, Any]) -> None:
        """Draw the view's points as dots, and their mean over the last `WINDOW_POINTS` as lines."""
        time_s = view["time_s"]
        cycles = view["cycles"]
        unit, seconds = next(pair for pair in TIME_UNITS if time_s[-1] > 3 * pair[1] or pair[1] == 1)
        self.set_axis_label(self.lower, "bottom", f"time ({unit})")

        def compute_running_sum(values: Any) -> Any:
            return np.convolve(values, np.ones(WINDOW_POINTS))[: len(values)]

        series = [view["defect_free"], *view.get("species_filling", [view["filling"]])]
        for (dots, line), fractions in zip_longest(self.curves, series):
            dots.setVisible(fractions is not None)
            line.setVisible(fractions is not None)
            if fractions is not None:
                dots.setData(time_s / seconds, 100 * fractions)
                line.setData(
                    time_s / seconds,
                    100 * compute_running_sum(fractions * cycles) / compute_running_sum(cycles),
                )
        names = view.get("species", [])
        array_entries = [("whole array", GREEN)] if names else []
        self.set_legend(*zip(names, SPECIES_COLOURS, strict=False), *array_entries)


if __name__ == "__main__":
    RatesView.main()
