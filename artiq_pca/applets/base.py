"""The window, the caption, the legend and the colours that all applets share.

ARTIQ gives each new applet a floating window of 40 characters by 10 lines, and has no message by which the
applet could request more. So the applet resizes that window through the window system.
"""

import argparse
import ctypes
import ctypes.util
import html
import logging
import sys
from typing import Any

# Import ARTIQ first: it selects the Qt binding that pyqtgraph uses (5 with ARTIQ 8, 6 with ARTIQ 9).
from artiq.applets.simple import SimpleApplet

# isort: split
import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from artiq_pca.applets import VIEW_VERSION

# ARTIQ's initial size plus a margin, since the dashboard's font may differ from the applet's.
DEFAULT_WIDTH_CHARS = 48
DEFAULT_HEIGHT_LINES = 12
DOCK_TITLE = b"Applet: "

logger = logging.getLogger(__name__)


def enlarge_new_dock(widget: QtWidgets.QWidget, width: int, height: int) -> None:
    """Resize the floating window around `widget`, in Qt pixels, unless the user has already enlarged it."""
    font = QtGui.QFontMetrics(widget.font())
    scale = widget.devicePixelRatioF()
    if (
        widget.width() > DEFAULT_WIDTH_CHARS * font.averageCharWidth()
        or widget.height() > DEFAULT_HEIGHT_LINES * font.lineSpacing()
    ):
        return
    window = int(widget.winId())
    size = (round(scale * width), round(scale * height))
    try:
        if sys.platform == "win32":
            _resize_on_windows(window, *size)
        elif QtGui.QGuiApplication.platformName() == "xcb":
            _resize_on_x11(window, *size)
    except OSError as error:
        logger.warning("Drag this applet's window larger, since it cannot do so itself: %s", error)


def _resize_on_x11(window: int, width: int, height: int) -> None:
    x11 = ctypes.CDLL(ctypes.util.find_library("X11") or "libX11.so.6")
    x11.XOpenDisplay.restype = ctypes.c_void_p
    if not (display := ctypes.c_void_p(x11.XOpenDisplay(None))):
        raise OSError("the display cannot be opened")
    root = ctypes.c_ulong()
    parent = ctypes.c_ulong()
    current_window = ctypes.c_ulong(window)
    children = ctypes.c_void_p()
    count = ctypes.c_uint()
    title = ctypes.c_char_p()
    # A dock that is part of the dashboard's main window has no ancestor with a dock's title.
    while (
        x11.XQueryTree(display, current_window, *map(ctypes.byref, (root, parent, children, count)))
        and parent
    ):
        x11.XFree(children)
        current_window = ctypes.c_ulong(parent.value)
        x11.XFetchName(display, current_window, ctypes.byref(title))
        is_dock = (title.value or b"").startswith(DOCK_TITLE)
        x11.XFree(title)
        if is_dock:
            x11.XResizeWindow(display, current_window, width, height)
            break
    x11.XCloseDisplay(display)


def _resize_on_windows(window: int, width: int, height: int) -> None:
    user32 = ctypes.WinDLL("user32")  # type: ignore[attr-defined]
    ga_root = 2
    swp_nomove = 0x2
    swp_nozorder = 0x4
    swp_noactivate = 0x10
    user32.GetAncestor.restype = ctypes.c_void_p
    root_window = ctypes.c_void_p(user32.GetAncestor(ctypes.c_void_p(window), ga_root))
    title = ctypes.create_string_buffer(64)
    user32.GetWindowTextA(root_window, title, len(title))
    if title.value.startswith(DOCK_TITLE):
        user32.SetWindowPos(
            root_window, None, 0, 0, width, height, swp_nomove | swp_nozorder | swp_noactivate
        )


# These colours are distinguishable with red-green colour blindness.
BACKGROUND = "#14171c"
TEXT = "#d5d9e0"
FAINT = "#566070"
BLUE = "#56b4e9"
GREEN = "#2fd6a3"
ORANGE = "#f0b030"
RED = "#ff5a5a"
PINK = "#d77fd0"
# Below this window height, in pixels, only the plots are shown.
COMPACT_LAYOUT_PX = 240
# The dashboard sets an applet's size just after the applet is shown.
EMBED_DELAY_MS = 300

# By species, and by AOD.
SPECIES_COLOURS = (BLUE, ORANGE)
AOD_COLOURS = (ORANGE, GREEN, PINK, TEXT)
DOT = "&#9679;"


def get_species_views(view: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """Return (name, view) for each species that `view` shows. With one species, the name is ""."""
    views = [view, view["second"]] if "second" in view else [view]
    return list(zip(view.get("species", [""]), views, strict=False))


class AppletView(QtWidgets.QWidget):
    """Base class of the applets. A subclass adds plots to `self.plots`, and fills them in `draw_view`."""

    #: The initial width and height of the window, in pixels.
    initial_size = (640, 460)

    def __init__(self, args: argparse.Namespace, requests: object) -> None:
        super().__init__()
        pg.setConfigOptions(background=BACKGROUND, foreground=TEXT, imageAxisOrder="row-major")
        self.dataset = args.dataset
        self.caption = QtWidgets.QLabel()
        self.caption.setTextFormat(QtCore.Qt.TextFormat.PlainText)  # it can contain user text
        self.caption.setWordWrap(True)
        self.key = QtWidgets.QLabel()
        self.key.setTextFormat(QtCore.Qt.TextFormat.RichText)
        self.key.setWordWrap(True)
        self.key.setAlignment(QtCore.Qt.AlignmentFlag.AlignCenter)
        self.plots = pg.GraphicsLayoutWidget()
        self.plots.setAntialiasing(True)
        self.rows = QtWidgets.QVBoxLayout(self)
        self.rows.setContentsMargins(0, 0, 0, 0)
        self.rows.setSpacing(0)
        self.rows.addWidget(self.caption)
        self.rows.addWidget(self.plots, stretch=1)
        self.rows.addWidget(self.key)
        self.setStyleSheet(f"QLabel {{ background: {BACKGROUND}; color: {TEXT}; padding: 4px 8px; }}")
        self._layout: tuple[int, int, str, str] | None = None
        self.plot_items: list[pg.PlotItem] = []
        self.resize(*self.initial_size)

    def set_legend(self, *entries: tuple[str, str] | tuple[str, str, str]) -> None:
        """Show `entries`, each (name, colour) or (name, colour, HTML symbol), in a line below the plots."""
        entry_texts = (
            f'<span style="color: {colour}">{"".join(symbol) or DOT}</span>&nbsp;'
            + html.escape(name).replace(" ", "&nbsp;")
            for name, colour, *symbol in entries
        )
        self.key.setText(" &nbsp; ".join(entry_texts))
        self._update_text_visibility()

    def add_plot(self, bottom: str, left: str) -> pg.PlotItem:
        """Add a plot to the right of the last one, with the axis labels `bottom` and `left`."""
        plot = self.plots.addPlot()
        self.plot_items.append(plot)
        for side, text in (("bottom", bottom), ("left", left)):
            plot.getAxis(side).enableAutoSIPrefix(False)
            self.set_axis_label(plot, side, text)
        return plot

    def create_plot_grid(self, rows: int, columns: int, bottom: str = "", left: str = "") -> bool:
        """Arrange `plot_items` as a grid, row by row. Return whether the plots are new, and so empty.

        The plots keep their contents and their zoom while the grid's size and labels are unchanged.
        """
        if self._layout == (layout := (rows, columns, bottom, left)):
            return False
        self._layout = layout
        self.plots.clear()
        self.plot_items.clear()
        for row in range(rows):
            for _ in range(columns):
                self.add_plot(bottom if row == rows - 1 else "", left)
            self.plots.nextRow()
        return True

    def reset_plots(self, count: int, left: str) -> list[pg.PlotItem]:
        """Return `count` cleared plots side by side. They keep their zoom while `count` is unchanged."""
        self.create_plot_grid(1, count, left=left)
        for plot in self.plot_items:
            plot.clear()
        return self.plot_items

    def set_axis_label(self, plot: pg.PlotItem, side: str, text: str) -> None:
        """Label an axis with `text`, which is escaped since it may be user text."""
        plot.setLabel(side, html.escape(text))
        plot.showLabel(side, bool(text) and self.height() >= COMPACT_LAYOUT_PX)

    def resizeEvent(self, event: Any) -> None:
        """Hide the caption, the legend and the axis labels below a height of `COMPACT_LAYOUT_PX`."""
        is_full_layout = self.height() >= COMPACT_LAYOUT_PX
        self._update_text_visibility()
        for plot in self.plot_items:
            for axis in map(plot.getAxis, ("bottom", "left")):
                axis.showLabel(is_full_layout and bool(axis.labelText))
        super().resizeEvent(event)

    def showEvent(self, event: Any) -> None:
        """Enlarge the window to `initial_size` once the dashboard has embedded the applet."""
        if not event.spontaneous():
            QtCore.QTimer.singleShot(EMBED_DELAY_MS, lambda: enlarge_new_dock(self, *self.initial_size))
        super().showEvent(event)

    def data_changed(self, value: dict[str, Any], metadata: object, persist: object, mods: object) -> None:
        """Redraw the view. ARTIQ calls this with the datasets in `value` whenever one has changed."""
        view = value.get(self.dataset)
        if view is None:
            self.caption.setText("Waiting for the first result.")
        elif not isinstance(view, dict) or view.get("version") != VIEW_VERSION:
            self.caption.setText(
                f"Cannot draw {self.dataset}. Do the master and the dashboard have the same artiq-pca?"
            )
        else:
            self.caption.setText(view["caption"])
            self.draw_view(view)

    def draw_view(self, view: dict[str, Any]) -> None:
        """Fill the plots from a view of the current version."""
        raise NotImplementedError

    def _update_text_visibility(self) -> None:
        is_full_layout = self.height() >= COMPACT_LAYOUT_PX
        self.caption.setVisible(is_full_layout)
        self.key.setVisible(is_full_layout and bool(self.key.text()))

    @classmethod
    def main(cls) -> None:
        """Run as an applet, whose one argument is the dataset's name."""
        applet = SimpleApplet(cls, cls.__doc__, default_update_delay=0.1)
        applet.add_dataset("dataset", "the live view to draw, one of pca.live.*")
        applet.run()
