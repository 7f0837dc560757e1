"""Detection that is corrected for drift of the position, brightness and background."""

from dataclasses import replace

import numpy as np
import pytest

from artiq_pca.imaging.calibration.calibrate import calibrate_known_sites
from artiq_pca.imaging.detection_result import DriftCorrection
from artiq_pca.imaging.drift import DriftCompensator
from tests.imaging.scenes import Scene, build_grid


class DriftingCamera:
    """Reads random loads of `scene` through a `DriftCompensator`, and records the results."""

    def __init__(self, margin=16, **settings):
        self.scene = Scene(build_grid(8, 8), margin=margin, **{"photons": 80} | settings)
        self.calibration = calibrate_known_sites(self.scene.acquire_frames(60)[0], self.scene.sites)
        self.compensator = DriftCompensator([self.calibration], [0])
        self.error_counts = []
        self.atom_signals = []
        self.drifts = []

    def run_shot(self, shift=(0.0, 0.0)):
        atoms = self.scene.load(1)
        (frame,) = self.scene.expose(atoms, shift)
        reading = self.compensator.detectors[0].read(frame)
        assert not reading.fault
        self.error_counts.append(np.count_nonzero(reading.occupancy.ravel() != atoms[0]))
        self.atom_signals.extend(reading.signals.ravel()[atoms[0]])
        self.drifts.append(self.compensator.trackers[0].update(frame, reading))
        self.compensator.apply_correction(0, frame.dtype)


@pytest.mark.parametrize("sigma", [0.7, 1.3])
def test_shift_brightness_and_background_are_corrected_together(sigma):
    camera = DriftingCamera(sigma=sigma, photons=150)
    scene = camera.scene
    for progress in np.linspace(0, 1.1, 330).clip(0, 1):
        shift = np.array([3.0, -4.0]) * progress
        scene.photons = 150 * (1 - 0.25 * progress)
        scene.glow = scene.render_spots(scene.sites + shift, 45 * progress)
        camera.run_shot(shift)
    (correction,) = camera.drifts[-1].corrections
    brightness = np.median(camera.calibration.brightness)
    assert (correction.row_shift_px, correction.column_shift_px) == pytest.approx((3, -4), abs=0.15)
    assert (correction.gain, correction.offset / brightness) == pytest.approx((0.75, 0.3), abs=0.04)
    assert np.mean(camera.atom_signals[-500:]) == pytest.approx(brightness, rel=0.05)
    assert sum(camera.error_counts) <= 5
    assert not any(drift.in_doubt for drift in camera.drifts)


def test_faint_camera_without_drift_is_not_corrected_even_when_loading_fails():
    camera = DriftingCamera(camera="emccd", photons=20, stray_light=0.05)
    for loading in np.repeat([0.5, 0.0, 0.05, 0.5], [150, 50, 50, 50]):
        camera.scene.loading = loading
        camera.run_shot()
    assert sum(camera.error_counts) > 100
    assert {drift.corrections for drift in camera.drifts} == {(DriftCorrection(),)}
    assert not any(drift.warning for drift in camera.drifts)


@pytest.mark.parametrize("shift", [(3.0, -4.0), (0.0, 5.4), (1.5, 0.0)])
def test_sudden_shift_is_found_and_misread_shots_are_in_doubt(shift):
    camera = DriftingCamera()
    for _ in range(30):
        camera.run_shot(shift)
    (correction,) = camera.drifts[-1].corrections
    assert (correction.row_shift_px, correction.column_shift_px) == pytest.approx(shift, abs=0.15)
    assert any(drift.in_doubt for drift in camera.drifts[:8])
    assert not any(drift.warning for drift in camera.drifts[-10:])
    shots = zip(camera.error_counts, camera.drifts, strict=True)
    assert all(drift.in_doubt for error_count, drift in shots if error_count > 1)


def test_array_that_leaves_the_frame_is_in_doubt():
    camera = DriftingCamera(margin=4)
    for shift_px in np.linspace(0, 7, 200):
        camera.run_shot((0.0, -shift_px))
    assert not any(drift.in_doubt for drift in camera.drifts[:80])
    assert all(drift.in_doubt for drift in camera.drifts[-10:])
    assert "out of the frame" in camera.drifts[-1].warning


def test_fading_atoms_are_in_doubt_once_the_peaks_overlap():
    camera = DriftingCamera(photons=60)
    for photons in np.geomspace(60, 14, 200):
        camera.scene.photons = photons
        camera.run_shot()
    assert not any(drift.in_doubt for drift in camera.drifts[:60])
    assert all(drift.in_doubt for drift in camera.drifts[-10:])


def test_correction_applies_to_every_calibration_of_its_species_only():
    calibration = DriftingCamera().calibration
    calibrations = [calibration, calibration, replace(calibration, frame_count=1)]
    compensator = DriftCompensator(calibrations, [0, 1, 0], [DriftCorrection(2.0, -1.5)])
    shifts = [(detector.calibration.sites - calibration.sites)[0] for detector in compensator.detectors]
    np.testing.assert_allclose(shifts, [[2, -1.5], [0, 0], [2, -1.5]])
