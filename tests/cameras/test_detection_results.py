"""Frames of the virtual lab, reduced by the camera service."""

import time

import numpy as np
import pytest

from artiq_pca.cameras.client import CameraClient
from artiq_pca.cameras.simulated import FrameFeed, SimulatedCamera
from artiq_pca.errors import InputError
from artiq_pca.imaging.detector import Detector
from artiq_pca.lab import Lab
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.controllers.harness import Controller, LocalDevices, create_device_manager

LAB = Lab().replace(
    {"traps.rows": 6, "traps.columns": 8, "target.pattern": "3x3", "camera.timeout_ms": 10_000}
)


@pytest.fixture(scope="module")
def calibration():
    return VirtualLab(LAB, seed=0).calibration()


def render_loaded_frames(count, lab=LAB):
    world = VirtualLab(lab, seed=1)
    return [world.load() or world.expose() for _ in range(count)]


def open_local_client(calibration, service=None):
    service = service or SimulatedCamera()
    client = CameraClient(LocalDevices(pca_camera=service), LAB, [calibration])
    client.open()
    client.flush()
    return client, service.feed_frame


def assert_matches_detector(client, feed, calibration, frames):
    for frame in frames:
        client.flush()
        before = time.time()
        feed(frame)
        detection = client.read(0)
        expected = Detector(calibration).read(frame)
        assert detection.fault == "" and expected.occupancy.any()
        np.testing.assert_array_equal(detection.occupancy, expected.occupancy)
        np.testing.assert_array_equal(detection.signals, expected.signals)
        assert before - 0.05 <= detection.ready_time_s <= time.time()


def test_local_device_matches_detector(calibration):
    assert_matches_detector(*open_local_client(calibration), calibration, render_loaded_frames(2))


@pytest.mark.artiq
def test_controller_matches_detector_and_is_reconfigured_after_restart(calibration):
    with Controller("camera", "--simulation") as controller:
        dmgr = create_device_manager({"pca_camera": controller.entry})
        client = CameraClient(dmgr, LAB, [calibration])
        feed = FrameFeed(dmgr, "pca_camera")
        client.open()
        assert_matches_detector(client, feed, calibration, render_loaded_frames(2))
        assert np.isfinite(client.measure_drift().bright_signal)
        controller.kill()
        controller.start()
        assert_matches_detector(client, feed, calibration, render_loaded_frames(1))


@pytest.mark.artiq
def test_replay_camera_serves_file_through_controller(calibration, tmp_path):
    frames = render_loaded_frames(3)
    np.save(tmp_path / "run 1.npy", frames)
    with Controller("camera", "--replay", tmp_path / "run 1.npy", "--frame-axis", "first") as controller:
        client = CameraClient(create_device_manager({"pca_camera": controller.entry}), LAB, [calibration])
        client.open()
        assert_matches_detector(client, lambda frame: None, calibration, frames + frames[:1])


@pytest.mark.parametrize(
    ("corrupt", "cause"),
    [
        (lambda frame: frame[1:], "wrong shape"),
        (lambda frame: np.full_like(frame, 65535), "saturated"),
        (lambda frame: frame * np.float32("nan"), "NaN"),
    ],
)
def test_bad_frame_is_reported_and_stored_and_next_cycle_succeeds(calibration, corrupt, cause):
    client, feed = open_local_client(calibration)
    (frame,) = render_loaded_frames(1)
    feed(corrupt(frame))
    assert cause in client.read(0).fault
    np.testing.assert_array_equal(client.get_frames(), [corrupt(frame)])
    assert client.measure_drift() is None
    assert_matches_detector(client, feed, calibration, [frame])


def test_mismatched_calibration_is_rejected_before_run(calibration):
    with pytest.raises(InputError, match="6x8"):
        CameraClient(LocalDevices(pca_camera=SimulatedCamera()), Lab(), [calibration])


def test_drift_tracks_shifted_frames(calibration):
    client, feed = open_local_client(calibration)
    for frame in render_loaded_frames(40):
        client.flush()
        feed(np.roll(frame, 1, axis=1))
        client.read(0)
        drift = client.measure_drift()
    assert drift.column_shift_px == pytest.approx(1, abs=0.3)
    assert drift.row_shift_px == pytest.approx(0, abs=0.2)
    assert drift.corrections[0].column_shift_px == pytest.approx(1, abs=0.2)


def test_drift_correction_is_deferred_while_atoms_wait_and_survives_reconfiguration(calibration):
    service = SimulatedCamera()
    client, feed = open_local_client(calibration, service)

    def run_shot(frame, atoms_wait):
        client.open()
        client.flush()
        feed(np.roll(frame, 1, axis=1))
        client.read(0)
        return client.measure_drift(atoms_wait=atoms_wait).corrections[0].column_shift_px

    frames = render_loaded_frames(20)
    assert not any(run_shot(frame, atoms_wait=True) for frame in frames[:17])
    assert run_shot(frames[17], atoms_wait=False) == 0
    shift_px = run_shot(frames[18], atoms_wait=False)
    assert shift_px == pytest.approx(1, abs=0.2)
    service.configure(None, 0.01)  # another run takes the camera
    assert run_shot(frames[19], atoms_wait=False) == shift_px


@pytest.mark.parametrize(
    "change",
    [
        {"trigger": 1},
        {"fault": None},
        {"signals": np.full((6, 8), np.nan, np.float32)},
        {"signals": np.zeros((6, 8))},
        {"signals": [[0.0] * 8] * 6},
        {"occupancy": np.zeros((8, 6), bool)},
        {"occupancy": np.full((6, 8), 7, np.uint8).view(bool)},
        {"age_s": float("nan")},
        {"time_s": "noon"},
    ],
)
def test_malformed_reply_is_an_error(calibration, change):
    class MalformedReplyCamera(SimulatedCamera):
        def read(self, *arguments):
            return super().read(*arguments) | change

        def frame(self, *arguments):
            return "picture"

    client, feed = open_local_client(calibration, MalformedReplyCamera())
    feed(render_loaded_frames(1)[0])
    detection = client.read(0)
    assert "nonsense" in detection.fault and not detection.occupancy.any()
    assert client.get_frames() == ()


def test_controller_clock_skew_does_not_affect_latency(calibration):
    class SkewedClockCamera(SimulatedCamera):
        def read(self, *arguments):
            return super().read(*arguments) | {"time_s": time.time() - 3600}

    client, feed = open_local_client(calibration, SkewedClockCamera())
    before = time.time()
    feed(render_loaded_frames(1)[0])
    assert before - 0.05 <= client.read(0).ready_time_s <= time.time()
