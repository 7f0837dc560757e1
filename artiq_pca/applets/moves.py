"""The array before and after a cycle, with the moves drawn."""

from typing import Any

import numpy as np

from artiq_pca.applets.base import AOD_COLOURS, TEXT, AppletView, pg
from artiq_pca.applets.site_markers import build_legend_entries, build_markers, draw_sites, find_strip_axis

LINE = "&#9473;"
# The offset of a strip's last image below its first, as a fraction of its length.
STRIP_GAP = 0.3


def _get_path_styles(view: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Return the label, the colour and the hexadecimal alpha of each AOD's paths."""
    aod_count = view.get("aods", 1)
    if aod_count == 1:
        return [("moves", TEXT, "70")]
    # With two species, the first AODs avoid the species' colours.
    colours = AOD_COLOURS[::-1] if "species" in view else AOD_COLOURS
    return [(f"AOD {aod_id}", colour, "b0") for aod_id, colour in enumerate(colours[:aod_count], 1)]


class MovesView(AppletView):
    """The first image with the first round's moves, beside the last image. A chain has it below."""

    initial_size = (860, 480)

    def draw_view(self, view: dict[str, Any]) -> None:
        """Draw the sites in AOD coordinates, with y increasing downwards like the row index."""
        positions = {"before": view["places_um"], "after": view.get("after_um", view["places_um"])}
        moves = view["moves_um"].astype(float)
        axis = find_strip_axis(view["places_um"], view["pitch_um"])
        if axis is None:
            plots = self._create_side_by_side_plots()
        else:
            order = slice(None, None, 1 if axis else -1)  # a strip is always drawn horizontally
            gap = np.array([STRIP_GAP * np.ptp(positions["before"][:, axis]), 0])
            positions = {"before": positions["before"][:, order], "after": positions["after"][:, order] + gap}
            moves = moves[..., order] + [[0, 0], gap]
            plots = self._create_stacked_plot(positions, "yx"[axis])
        for plot in self.plot_items:
            plot.clear()
        styles = _get_path_styles(view)
        for aod, (_, colour, alpha) in enumerate(styles):
            y, x = moves[view.get("move_aods", np.zeros(len(moves))) == aod].reshape(-1, 2).T
            pen = pg.mkPen(colour + alpha)
            plots[0].addItem(pg.PlotCurveItem(x, y, pen=pen, connect="pairs"), ignoreBounds=True)
        markers = build_markers(view.get("species", []))
        size = (0.6 if axis is None else 0.8) * view["pitch_um"]
        for plot, (name, site_positions) in zip(plots, positions.items(), strict=True):
            draw_sites(plot, markers, site_positions, view[name], size, solid=True)
        paths = [(label, colour, LINE) for label, colour, _ in styles]
        self.set_legend(*build_legend_entries(markers, solid=True), *paths)

    def _create_side_by_side_plots(self) -> list[pg.PlotItem]:
        if self.create_plot_grid(1, 2, "x (µm)", "y (µm)"):
            for column, (plot, title) in enumerate(zip(self.plot_items, ("Before", "After"), strict=True)):
                self.plots.ci.layout.setColumnMinimumWidth(column, 140)  # equal halves, and so one scale
                plot.setTitle(title)
                plot.setAspectLocked()
                plot.invertY()
                plot.getAxis("left").setWidth(45)
        return self.plot_items

    def _create_stacked_plot(self, positions: dict[str, Any], axis_name: str) -> list[pg.PlotItem]:
        """Set up one plot for both images, so that each move is a line from the first to the second."""
        if self.create_plot_grid(1, 1, f"{axis_name} (µm)"):
            self.plot_items[0].setAspectLocked()
            self.plot_items[0].invertY()
        ticks = [
            (float(site_positions[:, 0].mean()), name.capitalize())
            for name, site_positions in positions.items()
        ]
        self.plot_items[0].getAxis("left").setTicks([ticks])
        return 2 * self.plot_items


if __name__ == "__main__":
    MovesView.main()
