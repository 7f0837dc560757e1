"""Site markers for the applets. Each species has a distinct shape as well as a distinct colour."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from artiq_pca.applets import ATOM, MUST_BE_EMPTY, SECOND, TARGET, TARGET_SECOND, TRAP, WRONG_SPECIES
from artiq_pca.applets.base import BLUE, FAINT, GREEN, ORANGE, RED, SPECIES_COLOURS, TEXT, pg

# Rings are translucent, so that the image beneath them stays visible.
RING_ALPHA = "a8"
# By species: its symbol, its colours in the target and in the reservoir, and the state bits of its atoms
# and of its target sites.
SPECIES_STYLES = (
    ("o", SPECIES_COLOURS[0], "#38749a", 0, 0),
    ("s", SPECIES_COLOURS[1], "#94702a", SECOND, TARGET_SECOND),
)
# The legend symbols, by pyqtgraph's symbol and whether it is filled.
HTML_SYMBOLS = {
    ("o", True): "&#9679;",
    ("o", False): "&#9675;",
    ("s", True): "&#9632;",
    ("s", False): "&#9633;",
}
CROSS = "&#10006;"
# An array is a strip if it is this many pitches long, and its width is at most this fraction of that.
STRIP_PITCHES = 24
STRIP_FRACTION = 0.15


class SiteMarker(NamedTuple):
    """The style of the sites whose state has all of `set_bits` and none of `clear_bits`."""

    name: str
    colour: str
    set_bits: int
    clear_bits: int
    symbol: str = "o"


def build_markers(species: Sequence[str]) -> list[SiteMarker]:
    """Return the markers for the two species named in `species`, or for one species if it is empty."""
    empty = SiteMarker("empty", FAINT, TRAP, ATOM | TARGET)
    if not species:
        return [
            SiteMarker("in target", GREEN, ATOM | TARGET, 0),
            SiteMarker("spare", BLUE, ATOM, TARGET | MUST_BE_EMPTY),
            SiteMarker("vacancy", RED, TARGET, ATOM),
            SiteMarker("stray", ORANGE, ATOM | MUST_BE_EMPTY, 0),
            empty,
        ]
    markers = []
    for name, (symbol, colour, reservoir_colour, atom_bit, target_bit) in zip(
        species, SPECIES_STYLES, strict=True
    ):
        other_atom_bit = SECOND ^ atom_bit
        other_target_bit = TARGET_SECOND ^ target_bit
        markers += [
            SiteMarker(
                f"{name} in target", colour, ATOM | TARGET | atom_bit, other_atom_bit | WRONG_SPECIES, symbol
            ),
            SiteMarker(
                f"spare {name}",
                reservoir_colour,
                ATOM | atom_bit,
                other_atom_bit | WRONG_SPECIES | TARGET,
                symbol,
            ),
            SiteMarker(f"{name} vacancy", RED, TARGET | target_bit, ATOM | other_target_bit, symbol),
        ]
    return [
        *markers,
        SiteMarker("wrong species", TEXT, WRONG_SPECIES, 0, "x"),
        SiteMarker("stray", RED, ATOM | MUST_BE_EMPTY, WRONG_SPECIES, "x"),
        empty,
    ]


def build_legend_entries(markers: Sequence[SiteMarker], solid: bool) -> list[tuple[str, str, str]]:
    """Return the entries for `AppletView.set_legend`."""
    return [
        (
            marker.name,
            marker.colour,
            HTML_SYMBOLS.get((marker.symbol, solid and marker.set_bits & ATOM > 0), CROSS),
        )
        for marker in markers
    ]


def find_strip_axis(positions: NDArray[Any], pitch: float) -> int | None:
    """Return the axis along which the [y, x] `positions` lie if they form a strip, otherwise None."""
    spans = np.ptp(positions, axis=0) / pitch
    if spans.max() >= STRIP_PITCHES and spans.min() <= STRIP_FRACTION * spans.max():
        return int(spans.argmax())
    return None


def draw_sites(
    plot: pg.PlotItem,
    markers: Sequence[SiteMarker],
    positions: NDArray[Any],
    states: NDArray[np.uint8],
    size: float,
    solid: bool,
) -> None:
    """Draw a marker of diameter `size` at each [y, x] of `positions`. With `solid`, atoms are filled."""
    for marker in markers:
        y, x = positions[(states & marker.set_bits == marker.set_bits) & (states & marker.clear_bits == 0)].T
        is_filled = marker.symbol == "x" or (solid and marker.set_bits & ATOM)
        if is_filled:
            pen = None
            brush = marker.colour
        else:
            pen = marker.colour + RING_ALPHA
            brush = None
        side = 0.9 * size if marker.symbol == "s" else size
        style = {"symbol": marker.symbol, "pen": pg.mkPen(pen), "brush": pg.mkBrush(brush)}
        plot.addItem(pg.ScatterPlotItem(x=x, y=y, size=side, pxMode=False, **style))
