"""The camera frame, with a ring for each site's detected state."""

import html
import math
from typing import Any

from artiq_pca.applets.base import AppletView, get_species_views, pg
from artiq_pca.applets.site_markers import (
    SiteMarker,
    build_legend_entries,
    build_markers,
    draw_sites,
    find_strip_axis,
)

# A strip is split into stacked segments of about this many pitches, so that its atoms are resolved.
SEGMENT_PITCHES = 36
MAX_SEGMENTS = 6


class CameraView(AppletView):
    """The last frame of a cycle, for each species, with sites and verdicts."""

    initial_size = (800, 560)

    def draw_view(self, view: dict[str, Any]) -> None:
        """Draw each image, which may be cropped, in the pixel coordinates of the full frame."""
        species_views = get_species_views(view)
        markers = build_markers(view.get("species", []))
        axis = find_strip_axis(view["sites_px"], view["pitch_px"])
        length_px = 0 if axis is None else view["extent_px"][2 + axis]
        segment_count = min(math.ceil(length_px / view["pitch_px"] / SEGMENT_PITCHES), MAX_SEGMENTS) or 1
        plot_count = segment_count * len(species_views)
        rows, columns = (plot_count, 1) if axis == 1 else (1, plot_count)
        is_new = self.create_plot_grid(rows, columns, "column (px)", "" if segment_count > 1 else "row (px)")
        for plot_index, plot in enumerate(self.plot_items):
            (name, species_view) = species_views[plot_index // segment_count]
            segment_index = plot_index % segment_count
            if is_new:
                plot.setAspectLocked()
                plot.invertY()
                plot.showAxis("left", axis != 1)
            plot.setTitle(html.escape(name) if name and not segment_index else None)
            _draw_segment(plot, species_view, markers, axis or 0, segment_index, segment_count)
        self.set_legend(*build_legend_entries(markers, solid=False))


def _draw_segment(
    plot: pg.PlotItem,
    species_view: dict[str, Any],
    markers: list[SiteMarker],
    axis: int,
    segment_index: int,
    segment_count: int,
) -> None:
    """Draw one of `segment_count` equal segments of the image, which is split along `axis`."""
    image = species_view["image"]
    (*corner, height, width) = species_view["extent_px"]
    sides = [height, width]
    scale = (height, width)[axis] / image.shape[axis]
    start, stop = (image.shape[axis] * edge // segment_count for edge in (segment_index, segment_index + 1))
    corner[axis] = corner[axis] + start * scale
    sides[axis] = (stop - start) * scale
    item = pg.ImageItem(image.take(range(start, stop), axis), levels=(0, 255))
    # A site's position counts from the centre of the first pixel.
    item.setRect(corner[1] - 0.5, corner[0] - 0.5, sides[1], sides[0])
    plot.clear()
    plot.addItem(item)
    offsets_px = species_view["sites_px"][:, axis] + 0.5 - corner[axis]
    inside = (offsets_px >= 0) & (offsets_px < sides[axis])
    size = 0.9 * species_view["pitch_px"]
    draw_sites(
        plot, markers, species_view["sites_px"][inside], species_view["states"][inside], size, solid=False
    )


if __name__ == "__main__":
    CameraView.main()
