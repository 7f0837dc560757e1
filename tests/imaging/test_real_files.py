"""Other labs' images and counts, compared with the reference results published with them."""

import numpy as np
import pytest

from artiq_pca.errors import InputError
from artiq_pca.files.frames import read_frames
from artiq_pca.files.positions import read_site_list
from artiq_pca.imaging.calibration.calibrate import calibrate
from artiq_pca.imaging.calibration.thresholds import choose_thresholds, fit_levels
from tests.imaging.scenes import Scene, build_grid, detect_occupancies


@pytest.mark.parametrize("array", [None, (10, 10)])
def test_calibrate_locates_real_tweezer_spots_despite_ghost_images(shared_data, array):
    calibration = calibrate(read_frames(shared_data / "tweezer-spots"), array=array)
    expected = [419.76, 329.12] + np.argwhere(np.ones((10, 10))) @ np.array([[9.86, 0.01], [0.08, 17.54]])
    assert np.sqrt(np.mean((calibration.sites - expected) ** 2)) < 0.3
    assert calibration.thresholds is None


@pytest.mark.parametrize("count", [1, 1000])
def test_empty_photon_counting_frames_are_rejected(shared_data, count):
    with pytest.raises(InputError, match="No atoms"):
        calibrate(read_frames(shared_data / "empty-qcmos")[:count])


def test_calibrate_detects_atoms_on_real_background(shared_data):
    background = read_frames(shared_data / "empty-qcmos")
    scene = Scene(
        build_grid(7, 7, 11, 3), camera="counting", stray_light=0, photons=25, shape=(108, 108), margin=17
    )
    frames, atoms = scene.acquire_frames(200)
    frames += background[:200]
    calibration = calibrate(frames[:60])
    assert np.abs(calibration.sites - scene.sites).max() < 0.3
    assert (detect_occupancies(calibration, frames[60:]) != atoms[60:]).mean() < 0.003


@pytest.mark.parametrize("listed", [False, True])
def test_calibrate_finds_block_inside_ring(shared_data, listed):
    positions = read_site_list(shared_data / "odd-layout" / "trap_positions.json")
    scene = Scene(positions, sigma=1.5, photons=150)
    calibration = calibrate(scene.acquire_frames(50)[0], sites=scene.sites if listed else None)
    assert np.linalg.norm(calibration.sites[:, None] - scene.sites, axis=2).min(axis=0).max() < 0.35
    assert calibration.get_site_mask().sum(axis=1).tolist() == [6, 2, 5, 7, 5, 7, 5, 2, 6]


def test_single_site_threshold_matches_reference_occupancy(shared_data):
    counts, reference_occupancy = np.loadtxt(
        shared_data / "single-site-counts" / "Cstest.csv", delimiter=","
    ).T[1:3]
    signals = counts[:, None] - 7000  # the camera's offset
    levels = fit_levels(signals, noise=30)
    threshold = 7000 + levels.dark[0] + choose_thresholds(signals, levels).heights[0]
    assert ((counts > threshold) == reference_occupancy).all()
