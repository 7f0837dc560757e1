"""The histogram of site signals, with its threshold."""

from typing import Any

import numpy as np

from artiq_pca.applets.base import FAINT, SPECIES_COLOURS, TEXT, AppletView, get_species_views, pg

# The lower limit of the logarithmic axis, so that a bin with one count is visible.
MIN_PLOTTED_COUNT = 0.5


class SignalsView(AppletView):
    """Signals of recent loading images, on a logarithmic axis that shows the overlap of the two peaks."""

    def draw_view(self, view: dict[str, Any]) -> None:
        """Draw a histogram per species, with a line at the median threshold and a band for their range."""
        species = get_species_views(view)
        legend_entries = [("read as empty", FAINT)]
        self.create_plot_grid(len(species), 1, "signal (counts)", "sites")
        for plot, colour, (name, species_view) in zip(
            self.plot_items, SPECIES_COLOURS, species, strict=False
        ):
            plot.clear()
            plot.setLogMode(y=True)
            plot.getAxis("left").setStyle(maxTextLevel=0)
            for state, fill_colour in (("empty", FAINT), ("filled", colour)):
                style = {
                    "fillLevel": np.log10(MIN_PLOTTED_COUNT),
                    "pen": fill_colour + "00",
                    "brush": fill_colour + "d0",
                }
                plot.plot(
                    species_view["edges"],
                    np.maximum(species_view[state], MIN_PLOTTED_COUNT),
                    stepMode="center",
                    **style,
                )
            lowest, median, highest = species_view["thresholds"]
            plot.addItem(
                pg.LinearRegionItem((lowest, highest), movable=False, brush=TEXT + "30", pen=pg.mkPen(None))
            )
            plot.addItem(pg.InfiniteLine(median, pen=pg.mkPen(TEXT, width=2)))
            legend_entries.append((f"read as {name or 'atom'}", colour))
        if len(species) > 1:
            self.caption.setText(
                "\n".join(f"{name}. {species_view['caption']}" for name, species_view in species)
            )
        self.set_legend(*legend_entries, ("threshold (range over sites)", TEXT))


if __name__ == "__main__":
    SignalsView.main()
