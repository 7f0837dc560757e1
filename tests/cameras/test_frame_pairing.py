"""Pairing of frames with triggers. Each test frame is filled with a single value that identifies it."""

import time

import numpy as np
import pytest

from artiq_pca.cameras import frame_pairing
from artiq_pca.cameras.client import CameraClient
from artiq_pca.cameras.replay import ReplayCamera
from artiq_pca.cameras.service import CameraService
from artiq_pca.cameras.simulated import FrameFeed, SimulatedCamera
from artiq_pca.lab import Lab
from artiq_pca.rpc.remote import ControllerFault
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.controllers.harness import LocalDevices, MockCamera

LAB = Lab().replace({"camera.timeout_ms": 300, "sequence.exposure_ms": 0.001})


def make_frame(frame_id):
    return np.full((4, 6), frame_id, np.uint16)


def get_frame_ids(client, **options):
    return [int(frame[0, 0]) for frame in client.get_frames(**options)]


def open_client(service, lab=LAB):
    client = CameraClient(LocalDevices(pca_camera=service), lab, None)
    client.open()
    client.flush()
    return client


@pytest.fixture
def bench():
    camera = MockCamera()
    service = CameraService(camera)
    yield camera, open_client(service)
    service.close()


def assert_next_cycle_pairs_up(camera, client):
    client.flush()
    for trigger in range(3):
        camera.deliver(100 + trigger, make_frame(70 + trigger))
        assert client.read(trigger).fault == ""
    assert get_frame_ids(client) == [70, 71, 72]


@pytest.mark.parametrize(
    ("frame_numbers", "cause"), [([0, 1], ""), ([0], "only one frame"), ([0, 1, 2], "doubled")]
)
def test_two_species_need_exactly_two_frames(frame_numbers, cause):
    service = SimulatedCamera()
    client = open_client(
        service,
        LAB.replace(
            {"second_species.species": "Cs133", "traps.loading_probability": 0.3, "camera.timeout_ms": 20}
        ),
    )
    for frame_number in frame_numbers:
        service.feed_frame(make_frame(frame_number))
    errors = [detection.fault for detection in client.read_image(0)]
    assert [bool(fault) and cause in fault for fault in errors] == [bool(cause)] * 2
    assert get_frame_ids(client) == ([] if cause else frame_numbers)


def test_error_free_cycle_pairs_frames_without_camera_restart(bench):
    camera, client = bench
    assert_next_cycle_pairs_up(camera, client)
    assert get_frame_ids(client, last=1) == [72]
    client.flush()
    assert client.get_frames() == ()
    assert camera.starts == 1


@pytest.mark.parametrize(
    ("frame_numbers", "cause"),
    [
        ([], "no frame came for trigger 1"),
        ([2], "dropped a frame"),
        ([0], "repeated a stale"),
        ([1, 2], "doubled"),
    ],
)
def test_dropped_or_surplus_frame_invalidates_only_its_cycle(bench, frame_numbers, cause):
    camera, client = bench
    camera.deliver(0, make_frame(0))
    assert client.read(0).fault == ""
    for frame_number in frame_numbers:
        camera.deliver(frame_number, make_frame(frame_number))
    detection = client.read(1)
    assert cause in detection.fault
    assert detection.occupancy.shape == LAB.traps.shape and not detection.occupancy.any()
    camera.deliver(max(frame_numbers, default=0) + 1, make_frame(9))
    assert cause in client.read(2).fault
    assert_next_cycle_pairs_up(camera, client)


def test_frame_before_minimum_delay_is_stale(bench):
    camera, client = bench
    camera.deliver(0, make_frame(0))
    assert "stale" in client.read(0, busy_s=1000).fault
    client.flush()
    time.sleep(0.02)
    camera.deliver(0, make_frame(0))
    assert client.read(0, busy_s=0.02).fault == ""


def test_frame_from_previous_cycle_is_flushed(bench):
    camera, client = bench
    camera.deliver(0, make_frame(0))
    assert_next_cycle_pairs_up(camera, client)


def test_out_of_order_read_is_an_error(bench):
    camera, client = bench
    camera.deliver(0, make_frame(0))
    assert "trigger 1 was asked for, but 0 is next" in client.read(1).fault


def test_library_error_is_reported_and_camera_restarts(bench):
    camera, client = bench
    camera.deliver(0, OSError("cable pulled"))
    assert "cable pulled" in client.read(0).fault
    assert_next_cycle_pairs_up(camera, client)


@pytest.mark.parametrize("pixels", [None, "frame", np.zeros(5), np.zeros((0, 4)), np.zeros((2, 2), complex)])
def test_invalid_pixel_array_is_an_error(bench, pixels):
    camera, client = bench
    camera.deliver(0, pixels)
    assert client.read(0).fault
    assert client.get_frames() == ()


def make_noisy_frame(seed, noise_type="read noise"):
    random = np.random.default_rng(seed)
    if noise_type == "read noise":
        pixels = random.normal(500, 3, (40, 60))
    else:
        pixels = random.poisson(0.03, (40, 60))
    return pixels.astype(np.uint16)


@pytest.mark.parametrize("noise_type", ["read noise", "counted photons"])
@pytest.mark.parametrize("ring_size", [1, 5])
def test_repeated_buffer_is_detected_across_restarts(bench, noise_type, ring_size):
    camera, client = bench
    errors = []
    for frame_number in range(ring_size + 3):
        pixels = make_noisy_frame(frame_number % ring_size, noise_type)
        pixels[0, 0] = frame_number  # the camera's stamp
        client.flush()
        camera.deliver(frame_number, pixels)
        errors.append(client.read(0).fault)
    assert not any(errors[:ring_size]) and all("repeated the pixels" in fault for fault in errors[ring_size:])
    client.flush()
    camera.deliver(0, make_noisy_frame(99, noise_type))
    assert client.read(0).fault == ""


def test_identical_noiseless_or_replayed_frames_are_accepted(bench):
    camera, client = bench
    world = VirtualLab(
        LAB.replace({"traps.rows": 8, "traps.columns": 8, "target.pattern": "4x4"}), 1, ideal=True
    )
    world.load()
    replay = CameraService(ReplayCamera(make_noisy_frame(0)[None]))
    replayed = open_client(replay, LAB.replace({"camera.timeout_ms": 5000}))
    for trigger in range(2):
        camera.deliver(trigger, world.expose())
        assert client.read(trigger).fault == replayed.read(trigger).fault == ""
    np.testing.assert_array_equal(*client.get_frames())
    replay.close()


def test_user_frames_are_reserved_and_returned_in_order(bench):
    camera, client = bench
    camera.deliver(0, make_frame(10))
    assert client.read(0).fault == ""
    camera.deliver(1, make_frame(21))
    camera.deliver(2, make_frame(22))
    assert client.reserve_user_frames() == 2
    camera.deliver(3, make_frame(11))
    assert client.read(1).fault == ""
    camera.deliver(4, make_frame(23))
    assert [frame[0, 0] for frame in client.read_user_frames(3)] == [21, 22, 23]
    assert get_frame_ids(client) == [10, 11]
    with pytest.raises(ControllerFault, match="own frame 1 of 1 is lost: it did not come"):
        client.read_user_frames()
    client.flush()
    assert camera.starts == 1


@pytest.mark.parametrize("has_surplus", [False, True])
def test_image_after_user_code_is_bad_if_another_frame_follows(bench, monkeypatch, has_surplus):
    camera, client = bench
    camera.deliver(0, make_frame(21))
    read = client.read

    def read_then_deliver(*arguments):
        detection = read(*arguments)
        if has_surplus:
            camera.deliver(1, make_frame(10))
        return detection

    monkeypatch.setattr(client, "read", read_then_deliver)
    [detection] = client.read_image(0, after_user_code=True)
    assert ("a surplus frame" in detection.fault) == bool(detection.fault) == has_surplus


def test_late_frame_is_discarded_and_next_image_succeeds(bench):
    camera, client = bench
    assert "no frame came" in client.read(0).fault
    camera.deliver(0, make_frame(10))
    client.reserve_user_frames()
    camera.deliver(0, make_frame(11))
    assert client.read(1).fault == ""
    assert client.get_frame(0) is None and client.get_frame(1)[0, 0] == 11
    with pytest.raises(ControllerFault, match="no frame came"):
        client.read_user_frames()


def test_error_text_is_escaped_for_kernel_formatting():
    class WrongProtocolService:
        def configure(self, *arguments):
            return {"protocol": 99}

    with pytest.raises(ControllerFault) as error_info:
        open_client(WrongProtocolService())
    assert "'protocol': 99" in str(error_info.value).format(0, 0, 0)


def test_frame_storage_is_bounded(monkeypatch):
    monkeypatch.setattr(frame_pairing, "MAX_STORED_BYTES", 2 * make_frame(0).nbytes)
    service = SimulatedCamera()
    client = open_client(service)
    feed = FrameFeed(LocalDevices(pca_camera=service), "pca_camera")
    stored_ids = []
    for trigger in range(3):
        feed(make_frame(trigger))
        assert client.read(trigger).fault == ""
        stored_ids.append(get_frame_ids(client))
    assert stored_ids == [[0], [0, 1], []]


def test_preempted_run_reacquires_camera_at_next_cycle():
    service = SimulatedCamera()
    first = open_client(service)
    second = open_client(service)
    service.feed_frame(make_frame(1))
    assert "another run has taken the camera" in first.read(0).fault
    assert second.read(0).fault == ""
    first.flush()
    service.feed_frame(make_frame(2))
    assert first.read(0).fault == ""
    assert get_frame_ids(first) == [2]


def test_replay_camera_wraps_around():
    service = CameraService(ReplayCamera(np.stack([make_frame(5), make_frame(6)])))
    client = open_client(service, LAB.replace({"camera.timeout_ms": 5000}))
    assert [client.read(trigger, busy_s=1).fault for trigger in range(3)] == [""] * 3
    assert get_frame_ids(client) == [5, 6, 5]
    service.close()


def test_missing_or_wrong_device_is_reported():
    with pytest.raises(ControllerFault, match="no device 'pca_camera'"):
        CameraClient(LocalDevices(), LAB, None)
    with pytest.raises(ControllerFault, match="right kind of device"):
        CameraClient(LocalDevices(pca_camera=object()), LAB, None).open()
