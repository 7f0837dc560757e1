"""Frames supplied by user code that owns the camera."""

import sys
import threading

import numpy as np
import pytest

from artiq_pca.cameras.client import CameraClient
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.rpc.remote import ControllerFault
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.controllers.harness import Controller, LocalDevices

LAB = Lab().replace({"traps.rows": 6, "traps.columns": 8, "target.pattern": "3x3"})


class Source:
    def __init__(self):
        self.frames = []
        self.calls = []

    def next_frame(self, timeout_s):
        assert threading.current_thread() is threading.main_thread()
        if self.frames:
            return self.frames.pop(0)
        return None

    def start_frames(self, exposure_s):
        self.calls.append(exposure_s)

    def stop_frames(self):
        self.calls.append("stop")


@pytest.mark.parametrize("as_device", [True, False])
def test_supplied_frames_are_paired_and_user_frames_returned(as_device):
    world = VirtualLab(LAB, seed=1)
    source = Source()
    devices = LocalDevices(pca_camera=source) if as_device else None
    client = CameraClient(devices, LAB, [world.calibration()], None if as_device else source)
    source.frames.append(world.expose())  # left over from before the run
    client.open()
    client.flush()
    world.load()
    source.frames.append(world.expose())
    detection = client.read(0)
    assert detection.fault == "" and 10 < detection.occupancy.sum() < 38

    source.frames.append(user_frame := np.zeros((3, 3)))
    assert client.reserve_user_frames() == 1
    source.frames += [world.expose(), world.expose()]
    assert "2 frames came" in client.read(1).fault
    np.testing.assert_array_equal(client.read_user_frames(), [user_frame])
    client.reserve_user_frames()
    assert "no frame came" in client.read(2).fault

    client.close()
    assert source.calls[0] == 0.02 and source.calls[-1] == "stop"
    client.flush()
    source.frames.append(world.expose())
    assert client.read(0).fault == ""


def test_source_protocol_violation_is_reported():
    with pytest.raises(InputError, match="no method next_frame"):
        CameraClient(None, LAB, None, object())
    source = Source()
    client = CameraClient(None, LAB, None, source)
    client.open()
    client.flush()
    source.next_frame = lambda timeout_s: 1 / 0
    assert "'Source' refused next_frame: division by zero" in client.read(0).fault
    source.next_frame = lambda timeout_s: np.zeros((4, 4))
    with pytest.raises(ControllerFault, match="must give None"):
        client.open()


@pytest.mark.artiq
def test_custom_controller_supports_user_triggers(tmp_path, monkeypatch):
    from tests.cameras.custom_camera import UserTriggers
    from tests.experiments.harness import ExperimentHarness

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("artiq_pca.experiments.master_directory.MASTER_DIRECTORY", tmp_path)
    controller = Controller("camera")
    controller.command = [sys.executable, "-m", "tests.cameras.custom_camera", str(controller.port)]
    with controller:
        changes = {"camera.device": "mine"}
        desk = ExperimentHarness(tmp_path, changes, {"mine": controller.entry})
        try:
            experiment = desk.run(UserTriggers)
        finally:
            desk.close()
    assert experiment.counts == [16] * 4
    assert len(experiment.frames) == 4 and all(frame.ndim == 2 for frame in experiment.frames)
