import numpy as np
import pytest

from artiq_pca.applets import APPLETS, ATOM, SECOND, TARGET, WRONG_SPECIES
from artiq_pca.cycle.records import CycleTarget, Outcome
from artiq_pca.experiments import live_views as live_module
from tests.analysis.logs import CHAIN_LAB, TWO_SPECIES_LAB
from tests.experiments.views import add_measurement, replace_cycle_index, show_one_cycle

SMALL = {"traps.rows": 9, "traps.columns": 12, "target.pattern": "4x6"}


def get_size_bytes(view):
    return sum(np.asarray(value).nbytes for value in view.values())


def test_views_match_cycle_record():
    _, dashboard, record = show_one_cycle(SMALL)
    assert set(dashboard.views) == set(APPLETS) and len(dashboard.applets) == 4
    camera, moves, signals = (dashboard.views[name] for name in ("camera", "moves", "signals"))

    # Applying the drawn moves to the initial occupancy yields the final occupancy.
    atoms = {tuple(position) for position in moves["places_um"][moves["before"] & ATOM > 0].tolist()}
    for start, end in moves["moves_um"].tolist():
        atoms.remove(tuple(start))
        atoms.add(tuple(end))
    assert atoms == {tuple(position) for position in moves["places_um"][moves["after"] & ATOM > 0].tolist()}
    assert np.count_nonzero(moves["after"] & TARGET) == 24

    # Each site marker lies on its atom.
    pixels = np.rint(camera["sites_px"] - camera["extent_px"][:2]).astype(int)
    assert ((camera["image"][tuple(pixels.T)] > 100) == ((camera["states"] & ATOM) > 0)).all()

    assert signals["filled"].sum() == pytest.approx(record.rounds[0].image.occupancy.sum(), abs=1)
    assert signals["edges"][1:][signals["empty"] > 0].max() < signals["thresholds"][1]


def test_broadcast_rate_and_size_are_bounded(monkeypatch):
    live_views, dashboard, record = show_one_cycle(SMALL)
    start_s = live_module.time.monotonic()
    broadcasts = dashboard.broadcasts
    for index in range(1, 20_000):
        monkeypatch.setattr(live_module.time, "monotonic", lambda n=index: start_s + 1e-3 * n)
        if index < 5000:
            outcome = Outcome.DEFECT_FREE
        else:
            outcome = Outcome.DEFECTS_LEFT
        live_views.add_cycle(replace_cycle_index(record, index, outcome=outcome))
        if live_views.is_due:
            live_views.show_cycle(lambda: record.frames[-1])
    assert 4 <= dashboard.broadcasts - broadcasts <= 4 * 2 * 20
    live_views.show_cycle(lambda: [None])
    rates = dashboard.views["rates"]
    assert 200 <= len(rates["cycles"]) <= 400 and rates["cycles"].sum() == 20_000
    assert np.average(rates["defect_free"], weights=rates["cycles"]) == pytest.approx(0.25)
    assert (rates["defect_free"][0], rates["defect_free"][-1]) == (1, 0)


def test_large_array_view_is_cropped():
    changes = {"traps.rows": 70, "traps.columns": 110, "target.pattern": "6x6", "target.corner": [60, 100]}
    _, dashboard, _ = show_one_cycle(changes)
    assert sum(map(get_size_bytes, dashboard.views.values())) < 300_000
    moves = dashboard.views["moves"]
    assert moves["after"].shape == (4096,) and np.count_nonzero(moves["after"] & TARGET) == 36
    assert "4096 of 7700 sites shown" in moves["caption"]


def test_views_use_per_cycle_target():
    live_views, dashboard, record = show_one_cycle(SMALL)
    target_mask = np.eye(9, 12, dtype=bool)
    live_views.add_cycle(
        replace_cycle_index(
            record, 1, target=CycleTarget("diagonal", target_mask, np.zeros_like(target_mask))
        )
    )
    live_views.show_cycle(lambda: record.frames[-1])
    for states in (dashboard.views["moves"]["after"], dashboard.views["camera"]["states"]):
        np.testing.assert_array_equal(states & TARGET > 0, target_mask.ravel())


def test_survival_view_uses_varying_tag_and_excludes_bad_frames():
    live_views, dashboard, record = show_one_cycle(SMALL)
    for index, (hold_s, lost_count) in enumerate([(2, 12), (0, 0), (2, 6), (0, None)]):
        live_views.add_cycle(add_measurement(record, index, {"power": 3, "hold_s": hold_s}, lost_count))
    live_views.show_cycle(lambda: [None])
    (curve,) = dashboard.views["survival"]["curves"]
    assert (curve["tag"], list(curve["values"]), list(curve["survival"])) == ("hold_s", [0, 2], [1, 30 / 48])
    assert "1 bad frames" in dashboard.views["survival"]["caption"] and "Survival" in dashboard.applets
    for index in range(1000):
        live_views.add_cycle(add_measurement(record, index, {"hold_s": index / 7}, 1))
    live_views.show_cycle(lambda: [None])
    assert len(dashboard.views["survival"]["curves"][0]["values"]) <= 100


def test_timing_view_has_cell_per_pair_and_map_per_sweep():
    live_views, dashboard, _ = show_one_cycle(SMALL)
    sweeps = ["linear"] * 3 + ["minimum-jerk"]
    live_views.show_timing(
        [20, 10, 10, 10], [5, 5, 9, 9], [0.5, 0.1, 0.9, 1], "Use", (10, 9, "linear"), sweeps
    )
    linear, minimum_jerk = dashboard.views["timing"]["maps"]
    np.testing.assert_array_equal(linear["survival"], [[0.1, 0.5], [0.9, np.nan]])
    assert (linear["recommended"], minimum_jerk["recommended"]) == ([1, 0], None)


def test_two_species_have_separate_images_and_histograms():
    _, dashboard, record = show_one_cycle(TWO_SPECIES_LAB)
    camera = dashboard.views["camera"]
    signals = dashboard.views["signals"]
    assert camera["species"] == ["Rb87", "Cs133"]
    for species, camera_view, histogram in ((1, camera, signals), (2, camera["second"], signals["second"])):
        pixels = np.rint(camera_view["sites_px"] - camera_view["extent_px"][:2]).astype(int)
        species_mask = camera_view["states"] & (ATOM | SECOND) == ATOM + SECOND * (species - 1)
        assert ((camera_view["image"][tuple(pixels.T)] > 100) == species_mask).all()
        assert histogram["filled"].sum() == pytest.approx(
            (record.rounds[0].image.occupancy == species).sum(), abs=1
        )
    moves = dashboard.views["moves"]
    assert (moves["before"] & WRONG_SPECIES).any() and not (moves["after"] & WRONG_SPECIES).any()
    assert dashboard.views["rates"]["species_filling"].tolist() == [[1], [1]]


def test_chain_views_use_loading_and_sorted_layouts():
    _, dashboard, _ = show_one_cycle(CHAIN_LAB)
    camera = dashboard.views["camera"]
    moves = dashboard.views["moves"]
    assert np.diff(moves["after_um"][moves["after"] & TARGET > 0][:, 1]) == pytest.approx(6)
    assert moves["moves_um"][:, 1].tolist() == moves["after_um"][moves["after"] & ATOM > 0].tolist()
    pixels = np.rint(camera["sites_px"] - camera["extent_px"][:2]).astype(int)
    assert ((camera["image"][tuple(pixels.T)] > 100) == ((camera["states"] & ATOM) > 0)).all()
