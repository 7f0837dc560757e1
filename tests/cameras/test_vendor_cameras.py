"""Andor and Hamamatsu cameras: the real pylablib over mocks of the vendors' libraries."""

import numpy as np
import pytest

from artiq_pca.cameras import service as service_module
from artiq_pca.cameras.camera import Region
from artiq_pca.cameras.client import CameraClient, CameraTooSlow
from artiq_pca.cameras.pylablib_cameras import AndorSdk2, AndorSdk3, Hamamatsu
from artiq_pca.cameras.service import CameraService
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.rpc.remote import ControllerFault
from tests.cameras.mock_libraries import Features, Sdk2, Sdk3Features, mock_dcam_camera, mock_sdk3_camera
from tests.controllers.harness import LocalDevices

pytest.importorskip("pylablib")
OPEN = 1
CLOSED = 2


@pytest.fixture
def ixon(monkeypatch):
    """A function that opens a client for an iXon over a mock SDK."""
    from pylablib.devices.Andor import AndorSDK2

    services = []

    def connect_ixon(sdk, settings, changes=None):
        monkeypatch.setattr(AndorSDK2, "lib", sdk)
        monkeypatch.setattr(AndorSDK2, "libctl", AndorSDK2.LibraryController(sdk))
        services.append(CameraService(AndorSdk2(AndorSdk2.open_device(0), Region(0, 0, 8, 12), settings)))
        client = CameraClient(LocalDevices(pca_camera=services[-1]), Lab().replace(changes or {}), None)
        client.open()
        return client, services[-1]

    yield connect_ixon
    for service in services:
        service._stopping.set()


def test_ixon_uses_real_gain_and_closes_with_cooler_on_and_shutter_closed(ixon, caplog):
    sdk = Sdk2()
    client, service = ixon(sdk, {"EMCCD_gain": 200, "temperature": -70}, {"sequence.exposure_ms": 0.001})
    assert (sdk.state["EMGainMode"], sdk.state["Gain"], sdk.state["FastExtTrigger"]) == (3, 200, 1)
    assert (sdk.state["TriggerMode"], sdk.state["Shutter"][1]) == (1, OPEN)
    assert (client.settings["em_gain"], client.settings["em_gain_mode"]) == (200, "real") and not caplog.text
    client.flush()
    sdk.frames.append(np.full((8, 12), 7, np.uint16))
    assert client.read(0).fault == "" and client.get_frame(0).shape == (8, 12)
    service.close()
    assert (sdk.state["CoolerMode"], sdk.state["Shutter"][1], sdk.state["Gain"]) == (1, CLOSED, 0)


def test_ixon_warns_until_temperature_is_stable(ixon, caplog, monkeypatch):
    monkeypatch.setattr(service_module, "SETTLING_S", 0.0)
    sdk = Sdk2()
    sdk.cooling = "DRV_TEMPERATURE_NOT_REACHED"
    sdk.celsius = -12.0
    client, service = ixon(sdk, {"temperature": -70})
    client.flush()
    assert "not stable yet: -12.0 C, on its way to -70 C" in caplog.text and "settled" not in caplog.text
    sdk.cooling = "DRV_TEMPERATURE_STABILIZED"
    sdk.celsius = -70.0
    client.flush()
    assert "has settled" in caplog.text and client.settings["temperature_c"] == -70
    service.close()


@pytest.mark.parametrize("gain", [200, [200, False]])
def test_raw_gain_code_is_rejected_before_it_is_applied(ixon, gain):
    sdk = Sdk2(real_gain=False)
    with pytest.raises(InputError, match="EMCCD_gain=200 would be a raw code"):
        ixon(sdk, {"EMCCD_gain": gain})
    assert (sdk.state["Gain"], sdk.state["Shutter"][1]) == (0, CLOSED)


def test_raw_gain_code_is_applied_when_allowed(ixon):
    client, service = ixon(Sdk2(real_gain=False), {"EMCCD_gain": 200, "allow_raw_gain": True})
    service.close()
    assert (client.settings["em_gain"], client.settings["em_gain_mode"]) == (200, "raw code")


def test_keep_clean_cycle_and_readout_must_fit_the_sequence(ixon):
    with pytest.raises(CameraTooSlow) as error:
        ixon(Sdk2(fast_trigger=False), {})
    assert error.value.changes == {"camera_lead_ms": 2, "readout_ms": 6}


def test_out_of_range_gain_error_reports_range(ixon):
    with pytest.raises(ControllerFault, match=r"EMCCD_gain=500: at -70 C it takes 0 to 300"):
        ixon(Sdk2(), {"EMCCD_gain": 500})


def start_camera(adapter, settings=None):
    camera = adapter(adapter.open_device(0), None, settings or {})
    camera.start(0.02)
    return camera.status()


@pytest.mark.parametrize(
    ("modes", "clear", "mode", "lead_s"),
    [
        (["Rolling"], {"RollingShutterGlobalClear": False}, "Rolling", 0),
        (["Rolling", "Global"], {}, "Global", 0),
        (["Rolling"], {}, "Rolling", 0.01),
    ],
)
def test_sdk3_uses_global_exposure_or_reports_lead_time(modes, clear, mode, lead_s):
    values = {"ReadoutTime": 0.01, "ElectronicShutteringMode": "Rolling", **clear}
    features = Sdk3Features(values, {"ElectronicShutteringMode": modes})
    with mock_sdk3_camera(features):
        status = start_camera(AndorSdk3)
    assert (status.lead_s, status.settings["shutter"]) == (lead_s, mode)
    assert features.values["TriggerMode"] == "External" and all(features.values[name] for name in clear)


@pytest.mark.parametrize(("cooling", "settling"), [("Cooling", True), ("Drift", True), ("Stabilised", False)])
def test_sdk3_cooler_is_started_and_metadata_disabled(cooling, settling):
    features = Sdk3Features(cooling=cooling)
    with mock_sdk3_camera(features):
        status = start_camera(AndorSdk3)
    assert features.values["SensorCooling"] and not features.values["MetadataEnable"]
    assert (status.settling, status.settings["cooling"]) == (settling, cooling)


def test_sdk3_cooler_can_be_disabled_and_its_failure_is_an_error():
    with mock_sdk3_camera(Sdk3Features()):
        status = start_camera(AndorSdk3, {"SensorCooling": False})
    assert not status.settling and "Cooler Off" in status.warnings[0]
    with mock_sdk3_camera(Sdk3Features(cooling="Fault")), pytest.raises(RuntimeError, match="'Fault'"):
        start_camera(AndorSdk3)


def test_imagem_reports_real_gain_and_cooling_and_rejects_raw_code():
    values = {"TRIGGER SOURCE": 1, "TRIGGER POLARITY": 1, "EXPOSURE TIME": 0.0, "SENSITIVITY": 0}
    features = Features(values | {"DIRECT EM GAIN MODE": 1, "SENSOR COOLER STATUS": 3}, {})
    with mock_dcam_camera(features):
        status = start_camera(Hamamatsu, {"SENSITIVITY": 200})
    assert features.values["DIRECT EM GAIN MODE"] == 2
    assert status.settings["em_gain"] == 200 and status.settling
    with mock_dcam_camera(Features(values, {})), pytest.raises(InputError, match="raw code"):
        start_camera(Hamamatsu, {"SENSITIVITY": 200})


@pytest.mark.parametrize(("modes", "lead_s"), [([3, 5], 0), ([3], 0.01)])
def test_orca_uses_global_reset_or_reports_lead_time(modes, lead_s):
    values = {"TRIGGER SOURCE": 1, "TRIGGER POLARITY": 1, "EXPOSURE TIME": 0.0, "TRIGGER GLOBAL EXPOSURE": 3}
    features = Features(values | {"TIMING GLOBAL EXPOSURE DELAY": 0.01}, {"TRIGGER GLOBAL EXPOSURE": modes})
    with mock_dcam_camera(features):
        assert start_camera(Hamamatsu).lead_s == lead_s
    from pylablib.devices.DCAM.dcamprop_defs import DCAMPROPMODEVALUE as mode

    assert features.values["TRIGGER SOURCE"] == mode.DCAMPROP_TRIGGERSOURCE__EXTERNAL
    assert features.values["TRIGGER POLARITY"] == mode.DCAMPROP_TRIGGERPOLARITY__POSITIVE
    reset = features.values["TRIGGER GLOBAL EXPOSURE"] == mode.DCAMPROP_TRIGGER_GLOBALEXPOSURE__GLOBALRESET
    assert reset == (lead_s == 0)


def test_exposure_includes_lead_time(ixon, caplog):
    sdk = Sdk2(fast_trigger=False)
    ixon(sdk, {}, {"sequence.camera_lead_ms": 2, "sequence.readout_ms": 6})[1].close()
    assert sdk.state["ExposureTime"] == pytest.approx(0.022) and not caplog.text
