"""Loading, waiting and imaging in the virtual lab."""

import numpy as np
import pytest

from artiq_pca.errors import InputError
from artiq_pca.imaging.detector import Detector
from artiq_pca.lab import load_lab
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.sim.traces import Bus, build_grid, load_small_lab

NO_BACKGROUND = {"simulation.background_photons": 0}


def compute_centroid(frame):
    light = frame - np.median(frame)
    return np.array([(light * index).sum() for index in np.indices(frame.shape)]) / light.sum()


def test_frame_shape_fits_array():
    assert VirtualLab(load_lab()).expose().shape == (256, 256)
    assert VirtualLab(load_small_lab({"traps.columns": 40})).expose().shape == (64, 336)
    assert VirtualLab(load_small_lab({"camera.height_px": 100, "camera.width_px": 120})).expose().shape == (
        100,
        120,
    )
    with pytest.raises(InputError, match="too close"):
        VirtualLab(load_small_lab({"camera.height_px": 10}))


def test_seeded_loads_are_independent_of_other_operations():
    lab = load_small_lab()
    first, repeated, busy, other = (VirtualLab(lab, seed) for seed in (1, 1, 1, 2))
    busy.expose()
    busy.hear(Bus(lab, [0], 1).carry(3).trace)
    for world in (first, repeated, busy, other):
        world.load()
    assert (first.atoms == busy.atoms).all()
    assert (first.atoms != other.atoms).any()
    assert (first.expose() == repeated.expose()).all()


def test_loading_uses_true_probability_mask_and_bad_traps():
    true_values = {
        "simulation.loading_probability": 0.8,
        "simulation.bad_traps": [[1, 1]],
        "traps.dead": [[0, 0]],
    }
    world = VirtualLab(load_small_lab(true_values), 0)
    loaded = np.zeros((6, 6))
    for _ in range(1000):
        world.load()
        loaded += world.atoms / 1000
    assert loaded[0, 0] == 0
    assert loaded[1, 1] == pytest.approx(0.24, abs=0.05)
    assert loaded[2:].mean() == pytest.approx(0.8, abs=0.01)
    assert world.time_s == pytest.approx(100.0)


def test_bad_trap_outside_array_is_rejected():
    with pytest.raises(InputError, match=r"\[6, 0\] is outside"):
        VirtualLab(load_small_lab({"simulation.bad_traps": [[6, 0]]}))


@pytest.mark.parametrize("ideal", [False, True])
def test_imaging_and_waiting_lose_configured_fraction_unless_ideal(ideal):
    lab = load_small_lab(
        {"losses.per_image": 0.2, "losses.lifetime_s": 0.1, "simulation.photons": 1}, size=100
    )
    world = VirtualLab(lab, 0, ideal)
    world.atoms = np.ones((100, 100))
    world.expose()
    world.wait(0.025)
    assert world.atoms.mean() == pytest.approx(1 if ideal else 0.8 * np.exp(-0.5), abs=0.02)
    assert sum(world.lost.values()) == (~world.atoms).sum()


def test_atom_lost_during_exposure_gives_partial_signal():
    changes = {
        **NO_BACKGROUND,
        "losses.per_image": 0.5,
        "simulation.photons": 1000,
        "simulation.camera": "qcmos",
    }
    world = VirtualLab(load_small_lab(changes, size=20), 0)
    world.atoms = np.ones((20, 20))
    cells = (world.expose()[8:-8, 8:-8] - 200.0).reshape(20, 8, 20, 8).sum(axis=(1, 3)) / 9100
    assert cells[world.atoms].min() > 0.85
    assert np.percentile(cells[~world.atoms], [25, 50, 75]) == pytest.approx([0.25, 0.5, 0.75], abs=0.1)


@pytest.mark.parametrize(
    ("camera", "offset", "gain", "excess"), [("emccd", 500, 60, 2), ("qcmos", 200, 9.1, 1)]
)
def test_shot_noise_is_doubled_by_multiplication_only(camera, offset, gain, excess):
    world = VirtualLab(
        load_small_lab({"simulation.camera": camera, "simulation.background_photons": 20}, 30), 0
    )
    electrons = (world.expose() - float(offset)) / gain
    assert electrons.mean() == pytest.approx(20, rel=0.01)
    assert electrons.var() == pytest.approx(20 * excess, rel=0.04)


@pytest.mark.parametrize("ideal", [False, True])
def test_spot_position_includes_rotation_and_drift(ideal):
    true_values = {
        "simulation.rotation_deg": 5,
        "simulation.drift_px_per_min": [1, -2],
        "simulation.photons": 5000,
    }
    world = VirtualLab(
        load_small_lab({**true_values, "simulation.camera": "qcmos", **NO_BACKGROUND}), 0, ideal
    )
    before = world.get_site_pixels()
    assert np.degrees(np.arctan2(*np.abs(before[0, 5] - before[0, 0]))) == pytest.approx(5)
    world.wait(60)
    world.atoms = build_grid(6, (1, 4))
    row, column = np.rint(before[1, 4]).astype(int) - 8
    observed_px = compute_centroid(world.expose()[row : row + 17, column : column + 17]) + np.array(
        [row, column]
    )
    assert observed_px == pytest.approx(before[1, 4] + [1, -2], abs=0.06)


def test_tweezer_spot_matches_position_and_depth():
    lab = load_small_lab(NO_BACKGROUND)
    light = []
    for depth in (1.0, 0.5):
        world = VirtualLab(lab, 0, ideal=True)
        world.hear(Bus(lab, [2], 3.25).ramp(depth).trace)
        frame = world.expose()
        assert compute_centroid(frame) == pytest.approx(world.get_site_pixels()[2, 3] + [0, 2], abs=0.02)
        light.append((frame - np.median(frame)).sum())
    assert light[1] / light[0] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("ideal", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"simulation.camera": "qcmos", "simulation.rotation_deg": 3, "traps.dead": [[0, 0]]},
        {"traps.rows": 1, "traps.columns": 3, "target.pattern": "1x1", "traps.loading_probability": 0.9},
    ],
)
def test_generated_calibration_detects_true_occupancy(changes, ideal):
    lab = load_small_lab({**changes, "losses.per_image": 0, "losses.lifetime_s": 1e9})
    world = VirtualLab(lab, 0, ideal)
    calibration = world.calibration()
    calibration.check_matches_lab(lab)
    assert world.time_s == 0
    detector = Detector(calibration)
    for _ in range(50):
        world.load()
        true_values = world.atoms.copy()
        assert (detector.read(world.expose()).occupancy == true_values).all()
