"""Survival in the science images, against the scanned value."""

from typing import Any

from artiq_pca.applets.base import SPECIES_COLOURS, AppletView, get_species_views, pg


class SurvivalView(AppletView):
    """Survival of the target's atoms from the end of assembly to the science image, against each tag."""

    def draw_view(self, view: dict[str, Any]) -> None:
        """Draw one plot for each tag, with a curve for each species and bars for the 95 % intervals."""
        tags = [curve["tag"] for curve in view["curves"]]
        plots = dict(zip(tags, self.reset_plots(len(tags), "survival (%)"), strict=True))
        for tag, plot in plots.items():
            self.set_axis_label(plot, "bottom", tag)
            plot.showGrid(y=True, alpha=0.15)
            plot.getViewBox().setLimits(minYRange=1.0)
        for colour, symbol, (_, species_view) in zip(
            SPECIES_COLOURS, "os", get_species_views(view), strict=False
        ):
            for curve in (curve for curve in species_view["curves"] if curve["tag"] in plots):
                plot = plots[curve["tag"]]
                values = curve["values"]
                percent = 100 * curve["survival"]
                top = 100 * curve["high"] - percent
                bottom = percent - 100 * curve["low"]
                plot.addItem(pg.ErrorBarItem(x=values, y=percent, top=top, bottom=bottom, pen=colour))
                style = {"symbol": symbol, "symbolSize": 7, "symbolPen": None, "symbolBrush": colour}
                plot.plot(values, percent, pen=colour + "60", **style)
        self.set_legend(*zip(view.get("species", []), SPECIES_COLOURS, strict=False))


if __name__ == "__main__":
    SurvivalView.main()
