"""The camera adapters over the real libraries, with no real camera."""

import numpy as np
import pytest

from artiq_pca.cameras.camera import Region
from artiq_pca.cameras.client import CameraClient
from artiq_pca.cameras.microscope_camera import MicroscopeCamera
from artiq_pca.cameras.pylablib_cameras import RING_FRAMES, PylablibCamera
from artiq_pca.cameras.service import CameraService
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from tests.cameras.mock_libraries import Sdk3Features, mock_microscope_sdk3_camera, mock_pvcamera
from tests.controllers.harness import LocalDevices


@pytest.fixture
def simulated():
    return pytest.importorskip("microscope.simulators").SimulatedCamera(sensor_shape=(64, 48))


def test_microscope_delivers_frames_and_recovers_from_library_errors(simulated):
    settings = {"image pattern": 5, "display image number": False}  # white
    service = CameraService(MicroscopeCamera(simulated, Region(2, 4, 20, 30), settings, wired=False))
    lab = Lab().replace({"sequence.exposure_ms": 2, "camera.timeout_ms": 10_000})
    client = CameraClient(LocalDevices(pca_camera=service), lab, None)
    client.open()
    assert simulated.get_exposure_time() == 0.002
    for error_percent in (0, 101, 0):
        simulated._error_percent = error_percent
        client.flush()
        error_message = client.read(0).fault
        if error_percent:
            assert "Exception raised in SimulatedCamera" in error_message
            simulated.abort()
            simulated._triggered = 0  # the simulator keeps a trigger that it failed to serve
        else:
            assert error_message == ""
            np.testing.assert_array_equal(client.get_frames(), np.full((1, 20, 30), 255))
    service.close()
    assert not simulated.get_is_enabled()


def test_microscope_defaults_to_rising_edge_trigger(simulated):
    microscope = pytest.importorskip("microscope")
    with pytest.raises(microscope.UnsupportedFeatureError, match="software"):
        MicroscopeCamera(simulated, None, {})


def test_microscope_suggests_correction_for_misspelt_setting(simulated):
    with pytest.raises(InputError, match="Did you mean 'gain'"):
        MicroscopeCamera(simulated, None, {"gian": 1}, wired=False)


@pytest.fixture
def sensor():
    """pylablib's real waiting, ring buffer and settings, over a mock sensor that the test exposes."""
    interface = pytest.importorskip("pylablib.devices.interface.camera")

    class Sensor(interface.IROICamera, interface.IExposureCamera):
        exposed = 0
        running = False
        closed = False
        exposure_s = 0.0
        roi = (0, 8, 0, 8)
        TimeoutError = type("Timeout", (interface.ICamera.Error,), {})

        def set_trigger_mode(self, mode):
            self.trigger_mode = mode

        def get_exposure(self):
            return self.exposure_s

        def set_exposure(self, exposure):
            self.exposure_s = min(exposure, 1.0)

        def get_roi(self):
            return self.roi

        def set_roi(self, *roi):
            self.roi = tuple(edge // 4 * 4 for edge in roi)
            return (*self.roi, 1, 1)

        def start_acquisition(self, **options):
            super().start_acquisition(**options)
            self._frame_counter.reset(options["nframes"])
            self.exposed = 0
            self.running = True

        def stop_acquisition(self):
            self.running = False

        def acquisition_in_progress(self):
            return self.running

        def close(self):
            self.closed = True

        def _get_acquired_frames(self):
            return self.exposed

        def _read_frames(self, rng, return_info=False):
            return [np.full((2, 2), index) for index in range(*rng)], None

    return Sensor()


def test_pylablib_returns_oldest_frame_and_overrun_skips_numbers(sensor):
    camera = PylablibCamera(sensor, Region(4, 8, 12, 16), {"frame_info_period": 1})
    assert (sensor.trigger_mode, sensor.roi) == ("ext", (8, 24, 4, 16))
    camera.start(0.02)
    assert camera.next_picture(0.002) is None
    sensor.exposed = 2
    frames = [camera.next_picture(1.0), camera.next_picture(1.0)]
    assert [(p.number, p.pixels[0, 0]) for p in frames] == [(0, 0), (1, 1)]
    sensor.exposed += RING_FRAMES + 3
    assert camera.next_picture(1.0).number == 5
    camera.stop()
    with pytest.raises(sensor.Error, match="stopped"):
        camera.next_picture(1.0)


def test_pylablib_rejects_adjusted_region_or_exposure(sensor):
    with pytest.raises(ValueError, match="exposes for 1000 ms"):
        PylablibCamera(sensor, None, {}).start(2.0)
    with pytest.raises(InputError, match="nearest that it offers is 0 4 8 8"):
        PylablibCamera(sensor, Region(1, 5, 8, 8), {})
    assert sensor.closed
    with pytest.raises(InputError, match="Did you mean 'exposure'"):
        PylablibCamera(sensor, None, {"exposur": 1})


def test_pvcam_frame_shape_is_corrected_and_exposure_rounded_up():
    pytest.importorskip("microscope")
    scene = np.arange(6 * 10, dtype=np.uint16).reshape(6, 10)
    for flips, expected in (((False, False, False), scene), ((True, False, False), scene[:, ::-1])):
        with mock_pvcamera(scene) as (device, trigger):
            device.set_transform(flips)
            camera = MicroscopeCamera(device, Region(2, 4, 6, 10), {})
            camera.start(0.0283)
            trigger()
            np.testing.assert_array_equal(camera.next_picture(10.0).pixels, expected)
            assert camera.status().settings["exposure_ms"] == pytest.approx(29)


def test_microscope_sdk3_camera_is_triggered_externally_and_reports_cooling():
    pytest.importorskip("microscope")
    features = Sdk3Features(cooling="Cooling")
    with mock_microscope_sdk3_camera(features) as device:
        status = MicroscopeCamera(device, None, {}).status()
        assert features.values["TriggerMode"] == "External" and features.values["SensorCooling"]
    assert status.settling and status.settings["temperature_c"] == 22
