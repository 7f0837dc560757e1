"""Filters, thresholds and predicted error rates, on real frames and on simulations of their defects."""

import numpy as np
import pytest
from scipy import ndimage

from artiq_pca.imaging.calibration.calibrate import calibrate_known_sites
from artiq_pca.imaging.detector import Detector
from tests.imaging.emccd import count_min_errors
from tests.imaging.scenes import Scene, build_grid, detect_occupancies
from tests.imaging.two_cameras import TwoCameras


def calibrate_scene(scene, frames, method="crosstalk"):
    return calibrate_known_sites(frames, scene.sites, method=method)


def has_unreliable_rates_warning(calibration):
    return any("cannot be trusted" in note for note in calibration.notes)


@pytest.fixture(scope="module")
def real_cameras(shared_data):
    return TwoCameras(shared_data / "two-cameras")


@pytest.mark.parametrize("block", [0, 3])
def test_real_emccd_has_fewer_errors_than_optimal_box_sum(real_cameras, block):
    score = real_cameras.score_emccd(block)
    errors = score.false_atoms + score.missed_atoms
    assert errors < min(score.box, 1.03 * score.gaussian)
    assert 0.5 < (score.predicted_false + score.predicted_missed) / errors < 2


@pytest.mark.parametrize("block", [0, 3])
def test_real_scmos_false_positives_are_comparable_to_reference(real_cameras, block):
    score = real_cameras.score_scmos(block)
    assert score.false_atoms <= 1.5 * score.labs_false_atoms
    assert score.missed_atoms < 0.01 * score.atoms


def test_threshold_accounts_for_em_gain_tail():
    core = Scene(build_grid(10, 10, 9), sigma=0.65, photons=10, camera="emccd", stray_light=0.006)
    halo = Scene(core.positions, sigma=2.5, photons=3, stray_light=0)
    atoms = core.load(400)
    frames = core.record(core.render_light(atoms) + halo.render_light(atoms))
    calibration = calibrate_scene(core, frames[:100])
    frames = frames[100:]
    atoms = atoms[100:]
    errors = (detect_occupancies(calibration, frames) != atoms).sum()
    assert 100 < errors < 1.3 * count_min_errors(calibration.filter.apply(frames), atoms)
    predicted = np.where(atoms, calibration.false_negative, calibration.false_positive).sum()
    assert 0.5 < predicted / errors < 2
    assert not has_unreliable_rates_warning(calibration)


def test_noisy_pixel_under_site_causes_few_false_positives():
    scene = Scene(build_grid(8, 8), sigma=0.8, photons=70)
    frames, atoms = scene.acquire_frames(300)
    rows, columns = np.rint(scene.sites[::8]).astype(int).T
    frames = frames.astype(float)
    frames[:, rows, columns] += scene.random.normal(0, 16, (300, 8))
    detected = detect_occupancies(calibrate_scene(scene, frames[:100]), frames[100:])
    assert (detected & ~atoms[100:]).sum() <= 4


def test_fluctuating_light_patches_are_cancelled():
    scene = Scene(build_grid(10, 10), sigma=1.0, photons=50, stray_light=0.1)
    atoms = scene.load(200)
    patches = ndimage.gaussian_filter(300.0 * (scene.random.random((200, *scene.shape)) < 0.001), (0, 4, 4))
    frames = scene.record(scene.render_light(atoms) + patches)
    tuned, untuned = (calibrate_scene(scene, frames[:60], method) for method in ("crosstalk", "psf"))
    errors = [
        (detect_occupancies(calibration, frames[60:]) != atoms[60:]).sum() for calibration in (tuned, untuned)
    ]
    assert 1.5 * errors[0] < errors[1]
    assert has_unreliable_rates_warning(tuned)


@pytest.mark.parametrize(
    ("photons", "count", "lost", "reason"),
    [(300, 60, 0, "too rare"), (30, 7, 0, "too few"), (300, 60, 0.05, "lost during the exposure")],
)
def test_unreliable_error_rates_are_reported(photons, count, lost, reason):
    scene = Scene(build_grid(8, 8), photons=photons)
    atoms = scene.load(count)
    exposure_fractions = np.where(
        scene.random.random(atoms.shape) < lost, scene.random.random(atoms.shape), 1
    )
    calibration = calibrate_scene(scene, scene.expose(atoms * exposure_fractions))
    assert has_unreliable_rates_warning(calibration)
    assert reason in " ".join(calibration.notes)


@pytest.mark.parametrize(("pitch", "margin", "is_corrected"), [(10, 5, True), (7, 3, False)])
def test_small_region_corrects_offset_or_warns(pitch, margin, is_corrected):
    scene = Scene(build_grid(8, 8, pitch), sigma=2.2, photons=1500, margin=margin, stray_light=40)
    calibration = calibrate_scene(scene, scene.acquire_frames(60)[0])
    assert any("Widen the region" in note for note in calibration.notes) != is_corrected
    scene.stray_light = 20
    frames, atoms = scene.acquire_frames(20)
    if is_corrected:
        assert (detect_occupancies(calibration, frames) == atoms).all()
    else:
        detector = Detector(calibration)
        assert all("background level has changed" in detector.read(frame).fault for frame in frames)
