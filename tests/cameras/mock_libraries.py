"""Mocks of the vendors' binary libraries, beneath the real pylablib and microscope.

They reproduce the easily overlooked defaults, and reject the calls that the vendors' references say are
rejected.
"""

import contextlib
import ctypes
import importlib
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np


class Sdk2:
    """Andor's SDK2 with an iXon. Any other Set function is recorded in `state`."""

    def __init__(self, real_gain=True, fast_trigger=True):
        self.state = {"EMGainMode": 0, "CoolerMode": 0, "FastExtTrigger": 0, "Gain": 0, "Advanced": False}
        self.real_gain = real_gain
        self.fast_trigger = fast_trigger
        self.cooling = "DRV_TEMPERATURE_STABILIZED"
        self.celsius = -70.0
        self.acquiring = False
        self.frames = []

    def __getattr__(self, name):
        def record_setting(*values):
            self.require_idle(name)
            self.state[name[3:].lstrip("_")] = values[0] if len(values) == 1 else values

        constants = {
            **dict.fromkeys(("GetAvailableCameras", "GetCameraHandle", "GetCurrentCamera", "IsCoolerOn"), 1),
            **dict.fromkeys(("GetControllerCardModel", "GetHeadModel", "GetCameraSerialNumber"), "iXon"),
            **dict.fromkeys(("initlib", "Initialize", "CoolerON", "ShutDown", "FreeInternalMemory")),
            **dict.fromkeys(("PrepareAcquisition", "WaitForAcquisitionByHandleTimeOut")),
            **dict.fromkeys(("GetShutterMinTimes", "GetTriggerLevelRange", "SetMultiTrack"), (0, 0)),
            "GetTemperatureRange": (-100, 20),
            "GetNumberVSSpeeds": 0,
            "GetDetector": (64, 64),
            "GetSizeOfCircularBuffer": 100,
            "GetKeepCleanTime": 0.002,
            "GetReadOutTime": 0.004,
            "get_all_amp_modes": [SimpleNamespace(channel=0, oamp=0, hsspeed=0, preamp=0)],
        }
        if name in constants:
            return lambda *_: constants[name]
        if name.lower().startswith("set"):
            return record_setting
        raise AttributeError(name)

    def raise_status(self, function, status):
        from pylablib.devices.Andor.AndorSDK2 import DRV_STATUS, AndorSDK2LibError

        raise AndorSDK2LibError(function, DRV_STATUS[status])

    def require_idle(self, function):
        if self.acquiring:
            self.raise_status(function, "DRV_ACQUIRING")

    def GetCapabilities(self):
        capability_names = "AcqModes ReadModes FTReadModes TriggerModes SetFunctions GetFunctions Features"
        flags = {f"ul{name}": 2**31 - 1 for name in capability_names.split()}
        gains = 0b1111 if self.real_gain else 0b0001
        return SimpleNamespace(**flags, ulEMGainCapability=gains, ulPCICard=0, ulPixelMode=4, ulCameraType=1)

    def GetStatus(self):
        from pylablib.devices.Andor.AndorSDK2 import DRV_STATUS

        if self.acquiring:
            return DRV_STATUS.DRV_ACQUIRING
        return DRV_STATUS.DRV_IDLE

    def GetTemperatureF(self):
        from pylablib.devices.Andor.AndorSDK2 import DRV_STATUS

        self.require_idle("GetTemperatureF")
        return DRV_STATUS[self.cooling], self.celsius

    def SetFastExtTrigger(self, mode):
        if not self.fast_trigger:
            self.raise_status("SetFastExtTrigger", "DRV_NOT_SUPPORTED")
        self.state["FastExtTrigger"] = mode

    def GetEMGainRange(self):
        if self.state["EMGainMode"] == 3:
            return (0, 1000 if self.state["Advanced"] else 300)
        return (0, 255)

    def set_EMCCD_gain(self, gain, advanced=None):
        self.require_idle("SetEMCCDGain")
        if advanced is not None:
            self.state["Advanced"] = advanced
        if gain > self.GetEMGainRange()[1]:
            self.raise_status("SetEMCCDGain", "DRV_P1INVALID")
        self.state["Gain"] = gain

    def get_EMCCD_gain(self):
        return self.state["Gain"], self.state["Advanced"]

    def GetAcquisitionTimings(self):
        return (self.state["ExposureTime"],) * 3

    def StartAcquisition(self):
        self.acquiring = True
        self.frames = []

    def AbortAcquisition(self):
        self.acquiring = False

    def GetAcquisitionProgress(self):
        return 0, len(self.frames)

    def GetImages16(self, first, last, size):
        return np.concatenate(self.frames[first - 1 : last]).ravel(), first, last


class Features:
    """The named features of SDK3 and DCAM, of which each model implements a subset."""

    def __init__(self, values, choices):
        self.values = values
        self.choices = choices

    def write(self, name, value, error):
        if name not in self.values or value not in self.choices.get(name, [value]):
            raise error
        self.values[name] = value


class Sdk3Features(Features):
    """A cooled SDK3 camera after a power cycle. `cooling` is its TemperatureStatus once the cooler is on."""

    STATES = ("Cooler Off", "Stabilised", "Cooling", "Drift", "Not Stabilised", "Fault")

    def __init__(self, values=(), choices=(), cooling="Stabilised"):
        defaults = {
            "TriggerMode": "Internal",
            "ExposureTime": 0.0,
            "SensorCooling": False,
            "SensorTemperature": 22.0,
            "TemperatureStatus": "Cooler Off",
            "MetadataEnable": True,
        }
        enums = {"TriggerMode": ["Internal", "Software", "External"], "TemperatureStatus": self.STATES}
        super().__init__(defaults | dict(values), enums | dict(choices))
        self.cooling = cooling

    def write(self, name, value, error):
        if name in ("SensorTemperature", "TemperatureStatus"):  # read-only
            raise error
        super().write(name, value, error)
        if name == "SensorCooling":
            self.values["TemperatureStatus"] = self.cooling if value else "Cooler Off"


def mock_sdk3_camera(features):
    """Patch pylablib's real SDK3 class to use `features`, with no acquisition."""
    from pylablib.devices.Andor import AndorError, AndorSDK3

    def write(_, name, value):
        features.write(name, value, AndorError(name))

    lib = mock.Mock()
    lib.AT_IsImplemented = lib.AT_IsReadable = lib.AT_IsWritable = lambda _, name: name in features.values
    lib.AT_GetBool = lib.AT_GetFloat = lambda _, name: features.values[name]
    lib.AT_GetFloatMin = lambda *_: 0.0
    lib.AT_GetFloatMax = lambda *_: 10.0
    lib.AT_SetBool = lib.AT_SetFloat = lib.AT_SetEnumString = write
    lib.AT_GetEnumCount = lambda _, name: len(features.choices[name])
    lib.AT_GetEnumIndex = lambda _, name: features.choices[name].index(features.values[name])
    lib.AT_GetEnumStringByIndex = lambda _, name, index, size: features.choices[name][index]
    return _patch_camera_class(AndorSDK3, AndorSDK3.AndorSDK3Camera, lib)


def mock_dcam_camera(features):
    """Patch pylablib's real DCAM class to use `features`, with no acquisition."""
    from pylablib.devices.DCAM import DCAM, DCAMError

    lib = mock.Mock()
    lib.dcamprop_getallids = lambda *_: list(features.values)
    lib.dcamprop_getname = lambda _, name: name
    # 0x30003 is a real number, readable and writable.
    lib.dcamprop_getattr = lambda _, name: mock.Mock(
        attribute=0x30003, valuemin=0, valuemax=1200 if name == "SENSITIVITY" else 4
    )
    lib.dcamprop_getvalue = lambda _, name: features.values[name]
    lib.dcamprop_setgetvalue = lambda _, name, value: features.write(name, value, DCAMError(name))
    return _patch_camera_class(DCAM, DCAM.DCAMCamera, lib)


@contextlib.contextmanager
def _patch_camera_class(module, camera_class, lib):
    def open_device(self):
        self.handle = 1
        self._update_attributes()

    idle = {"acquisition_in_progress": lambda self: False, "is_acquisition_setup": lambda self: False}
    idle["get_settings"] = lambda self: {}  # the real one reads features that these mocks lack
    autospecs = {
        name: mock.create_autospec(getattr(camera_class, name))
        for name in ("start_acquisition", "stop_acquisition", "clear_acquisition", "close")
    }
    with (
        mock.patch.object(module, "lib", lib),
        mock.patch.multiple(camera_class, open=open_device, **idle, **autospecs),
    ):
        yield


@contextlib.contextmanager
def mock_pvcamera(scene):
    """Yield microscope's real PVCamera and a trigger function. PVCAM's buffer holds `scene` by rows."""
    with mock.patch("microscope._utils.library_loader"):
        pvcam = importlib.import_module("microscope.cameras.pvcam")
    del sys.modules["microscope.cameras.pvcam"]

    class Parameter:
        current = 16

        def set_value(self, value):
            self.current = value

    class Prime(pvcam.PVCamera):
        def initialize(self):
            self.shape = (64, 48)
            self._params = {
                key: Parameter() for name, key in vars(pvcam).items() if name.startswith("PARAM_")
            }

        def abort(self):
            self._acquiring = False

        _do_disable = _do_shutdown = abort

    def set_up_exposure(handle, regions, region, mode, exposure, buffering):
        device._params[pvcam.PARAM_EXPOSURE_TIME].current = exposure
        return ctypes.c_uint32(scene.nbytes)

    pvcam._exp_setup_cont = set_up_exposure
    pvcam._exp_get_latest_frame = lambda handle: scene.ctypes.data
    pvcam._cam_register_callback = pvcam._exp_start_cont = lambda *_: None
    device = Prime()
    try:
        yield device, lambda: device._eof_callback()
    finally:
        device.shutdown()


@contextlib.contextmanager
def mock_microscope_sdk3_camera(features):
    """Yield microscope's real AndorSDK3, with its properties backed by `features` and no acquisition."""
    names = [f"microscope.cameras.{name}" for name in ("_SDK3", "_SDK3Cam", "andorsdk3")]
    values = features.values
    values |= {"CameraModel": "Zyla", "CycleMode": "Fixed", "CameraAcquiring": False}

    def write(_, name, value):
        features.write(name, value, RuntimeError(name))

    def get_index(_, name):
        return SimpleNamespace(value=features.choices[name].index(values[name]))

    def get_string(_, name, index, size):
        return SimpleNamespace(value=features.choices[name][int(getattr(index, "value", index))])

    lib = mock.MagicMock()
    lib.IsImplemented = lambda _, name: name in values
    lib.GetBool = lib.GetFloat = lib.GetString = lambda _, name, *size: SimpleNamespace(value=values[name])
    lib.SetBool = lib.SetEnumString = write
    lib.GetEnumCount = lambda _, name: SimpleNamespace(value=len(features.choices[name]))
    lib.GetEnumIndex = get_index
    lib.GetEnumStringByIndex = get_string
    cameras = importlib.import_module("microscope.cameras")
    sys.modules[names[0]] = lib
    try:
        with mock.patch.object(cameras, "_SDK3", lib, create=True):
            device = importlib.import_module(names[-1]).AndorSDK3()
        with mock.patch.object(device, "describe_settings", return_value=[]):
            yield device
        device.shutdown()
    finally:
        for name in names:
            sys.modules.pop(name, None)
