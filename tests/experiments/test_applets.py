import importlib
import os
from types import SimpleNamespace

import numpy as np
import pytest

from artiq_pca.applets import APPLETS, ATOM, MUST_BE_EMPTY, ON_DEMAND_APPLETS, TARGET, TRAP
from tests.analysis.logs import CHAIN_LAB, TWO_SPECIES_LAB
from tests.experiments.views import add_measurement, show_one_cycle

pytestmark = pytest.mark.artiq


@pytest.fixture(scope="module")
def application():
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    return pytest.importorskip("artiq_pca.applets.base", exc_type=ImportError).pg.mkQApp()


@pytest.mark.parametrize("name", APPLETS | ON_DEMAND_APPLETS)
def test_applet_waits_for_data_draws_it_and_rejects_other_version(application, name):
    live_views, dashboard, record = show_one_cycle(
        {"traps.rows": 9, "traps.columns": 12, "target.pattern": "4x6"}
    )
    for index in range(1, 5):
        live_views.add_cycle(add_measurement(record, index, {"<b>hold": index}, index))
    live_views.show_timing([10, 20], [30, 30], [0.5, np.nan], "So far", (10, 30))
    live_views.show_cycle(lambda: record.frames[-1])
    view = dashboard.views[name]
    module = importlib.import_module(f"artiq_pca.applets.{name}")
    widget = getattr(module, f"{name.capitalize()}View")(SimpleNamespace(dataset="key"), None)
    widget.show()

    def render_datasets(datasets):
        widget.data_changed(datasets, {}, {}, [])
        application.processEvents()
        return widget.plots.grab().toImage(), widget.caption.text()

    empty, waiting_caption = render_datasets({})
    drawn, caption = render_datasets({"key": view})
    assert "Waiting" in waiting_caption and caption == view["caption"] and drawn != empty
    assert "same artiq-pca" in render_datasets({"key": view | {"version": 99}})[1]
    widget.resize(240, 120)
    application.processEvents()
    assert widget.plots.height() == widget.height() < 240
    widget.close()


def test_applet_updates_layout_from_two_species_to_chain(application):
    labs = [show_one_cycle(lab)[1].views for lab in (TWO_SPECIES_LAB, CHAIN_LAB)]
    for name, plots in (("camera", (2, 1)), ("moves", (2, 1)), ("signals", (2, 1)), ("rates", (2, 2))):
        module = importlib.import_module(f"artiq_pca.applets.{name}")
        widget = getattr(module, f"{name.capitalize()}View")(SimpleNamespace(dataset="key"), None)
        for views, count, has_names in zip(labs, plots, (True, False), strict=True):
            widget.data_changed({"key": views[name]}, {}, {}, [])
            assert (len(widget.plot_items), "Cs133" in widget.key.text()) == (count, has_names)
        widget.close()


def test_moves_view_colours_sites_by_state(application):
    from artiq_pca.applets import base, moves

    widget = moves.MovesView(SimpleNamespace(dataset="key"), None)
    states = TRAP + np.array([ATOM + TARGET, ATOM, ATOM + MUST_BE_EMPTY, 0], np.uint8)
    positions_um = np.array([[0, 0], [0, 3], [2.6, 1.5], [2.6, 4.5]])
    widget.draw_view(
        {
            "before": states,
            "after": states,
            "places_um": positions_um,
            "pitch_um": 3,
            "moves_um": np.zeros((0, 2, 2)),
        }
    )
    widget.show()
    image = widget.plots.grab().toImage()
    view_box = widget.plots.getItem(0, 1).getViewBox()

    def get_pixel_colour(y, x):
        position = view_box.mapViewToScene(base.QtCore.QPointF(x, y))
        return image.pixelColor(widget.plots.mapFromScene(position)).name()

    colours = [get_pixel_colour(*position) for position in positions_um]
    assert colours == [base.GREEN, base.BLUE, base.ORANGE, base.BACKGROUND]
    widget.close()
