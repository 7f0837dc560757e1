"""Andor and Hamamatsu cameras, through pylablib. Each takes one frame for each rising edge."""

import contextlib
import time
from collections.abc import Mapping
from typing import Any

from artiq_pca.cameras.camera import (
    ALLOW_RAW_GAIN,
    Camera,
    CameraStatus,
    Picture,
    Region,
    add_sdk3_cooling,
    check_exposure,
    check_gain_mode,
    describe_region,
)
from artiq_pca.errors import InputError, suggest_choice

RING_FRAMES = 16
DCAM_EDGE = 1
DCAM_POSITIVE = 2
DCAM_GLOBAL_RESET = 5
DCAM_GLOBAL_EXPOSURE = "TRIGGER GLOBAL EXPOSURE"
DCAM_DIRECT_GAIN = "DIRECT EM GAIN MODE"
DCAM_ON = 2
DCAM_COOLER_BUSY = 3
SDK2_REAL_GAIN = 3


class PylablibCamera(Camera):
    """An open pylablib camera. `settings` are its device variables, or the vendor's attribute names."""

    def __init__(self, device: Any, region: Region | None, settings: Mapping[str, Any]) -> None:
        self._device = device
        self._region = region
        self._settings = settings
        self._status = CameraStatus({})
        try:
            self._configure_device()
            if region is not None:
                self._set_region(region)
            for name, value in settings.items():
                if name != ALLOW_RAW_GAIN:
                    self._apply_setting(name, value)
            self._validate_settings()
        except BaseException:
            self.close()
            raise

    def start(self, exposure_s: float) -> None:
        """Set the exposure, and start a continuous acquisition."""
        self._device.set_exposure(exposure_s)
        check_exposure(exposure_s, actual_s := self._device.get_exposure())
        status = self._read_status()  # first, since an SDK2 camera rejects most queries while acquiring
        settings = {"exposure_ms": 1e3 * actual_s, "region": describe_region(self._region)}
        self._status = status._replace(settings={**settings, **status.settings})
        self._device.start_acquisition(mode="sequence", nframes=RING_FRAMES)

    def status(self) -> CameraStatus:
        """Return the status that was read back just before the acquisition started."""
        return self._status

    def next_picture(self, timeout_s: float) -> Picture | None:
        """Return the oldest frame in the ring buffer, or None after `timeout_s`."""
        try:
            self._device.wait_for_frame(timeout=timeout_s, error_on_stopped=True)
        except self._device.TimeoutError:
            return None
        if (oldest := self._device.read_oldest_image(return_info=True)) is None:
            return None
        pixels, info = oldest
        return Picture(self._get_frame_number(info), pixels)

    def stop(self) -> None:
        """End the acquisition."""
        self._device.stop_acquisition()

    def close(self) -> None:
        """Release the camera."""
        self._device.close()

    def _configure_device(self) -> None:
        self._device.set_trigger_mode("ext")

    def _validate_settings(self) -> None:
        """Correct or reject an unsafe camera state, after the user's settings are applied."""

    def _read_status(self) -> CameraStatus:
        return CameraStatus({})

    def _get_frame_number(self, info: Any) -> int:
        return int(info.frame_index)

    def _set_region(self, region: Region) -> None:
        requested_roi = (region.left, region.left + region.width, region.top, region.top + region.height)
        left, right, top, bottom = actual_roi = tuple(self._device.set_roi(*requested_roi)[:4])
        if actual_roi != requested_roi:
            raise InputError(
                f"the camera cannot read the region {' '.join(map(str, region))}. "
                f"The nearest that it offers is {top} {left} {bottom - top} {right - left}."
            )

    def _apply_setting(self, name: str, value: Any) -> None:
        # apply_settings would silently ignore a misspelt name.
        variables = self._device.get_settings()
        attributes = getattr(self._device, "attributes", {})
        if name in variables:
            self._device.set_device_variable(name, tuple(value) if isinstance(value, list) else value)
        elif attributes and self._device.get_attribute(name, error_on_missing=False) is not None:
            self._device.set_attribute_value(name, value)
        else:
            raise InputError(f"the camera has no setting {name!r}. {suggest_choice(name, variables)}")


class AndorSdk2(PylablibCamera):
    """iXon, Luca and Newton. ``EMCCD_gain`` is the true gain, if the camera has a real-gain mode."""

    _gain: Any = None

    @staticmethod
    def open_device(index: int) -> Any:
        """Open the pylablib camera with the zero-based `index`."""
        from pylablib.devices.Andor import AndorSDK2Camera

        # pylablib turns the cooler on and, by default, the fan off.
        return AndorSDK2Camera(index, fan_mode="full")

    def start(self, exposure_s: float) -> None:
        """Set the gain, whose range and calibration depend on the sensor temperature, and start acquiring."""
        if self._gain is not None:
            self._apply_gain()
        super().start(exposure_s)
        time.sleep(self._get_keep_clean_s())  # a trigger during the first keep-clean cycle would be lost

    def close(self) -> None:
        """Close the shutter, zero the gain and release the camera, with the cooler left on."""
        try:
            self.stop()
            self._move_shutter("closed")
            if self._gain is not None:
                self._device.set_EMCCD_gain(0)
        finally:
            self._device.close()

    def _configure_device(self) -> None:
        super()._configure_device()
        modes = self._device.get_capabilities()["EM_gain"]
        self._has_em_gain = bool(modes)
        # By default, the SDK interprets a gain as a raw code from 0 to 255, which is strongly non-linear.
        self._is_real_gain = "AC_EMGAIN_REAL12" in modes and _try_sdk2_call("SetEMGainMode", SDK2_REAL_GAIN)
        # Otherwise every restart of the controller would warm the sensor.
        self._stays_cold = _try_sdk2_call("SetCoolerMode", 1)
        self._fast_trigger = _try_sdk2_call("SetFastExtTrigger", 1)
        self._move_shutter("open")  # pylablib leaves it closed

    def _apply_setting(self, name: str, value: Any) -> None:
        if name == "EMCCD_gain" and self._has_em_gain:
            self._gain = value
        else:
            super()._apply_setting(name, value)

    def _validate_settings(self) -> None:
        if isinstance(self._gain, list | tuple):
            gain = self._gain[0]
        else:
            gain = self._gain
        check_gain_mode("EMCCD_gain", gain, self._is_real_gain, self._settings)

    def _apply_gain(self) -> None:
        from pylablib.devices.Andor import AndorSDK2

        try:
            super()._apply_setting("EMCCD_gain", self._gain)
        except AndorSDK2.AndorSDK2LibError as error:
            low, high = AndorSDK2.lib.GetEMGainRange()
            raise ValueError(
                f"the camera refuses EMCCD_gain={self._gain}: at {self._device.get_temperature():.0f} C it "
                f"takes {low} to {high}. Lower the gain, or wait until the sensor is cold."
            ) from error

    def _move_shutter(self, state: str) -> None:
        from pylablib.devices.Andor import AndorNotSupportedError

        with contextlib.suppress(AndorNotSupportedError):  # a camera with no shutter
            _, *polarity_and_times = self._device.get_shutter_parameters()
            self._device.setup_shutter(state, *polarity_and_times)

    def _get_keep_clean_s(self) -> float:
        """Return the time for which the camera may ignore triggers while it clears dark charge."""
        if self._fast_trigger:
            return 0.0
        return self._device.get_keepclean_time()

    def _read_status(self) -> CameraStatus:
        device = self._device
        warnings = []
        cooling = device.get_temperature_status()
        temperature_c = device.get_temperature()
        settings = {
            "temperature_c": temperature_c,
            "cooling": cooling,
            "stays_cold_at_shutdown": self._stays_cold,
            "fast_trigger": self._fast_trigger,
        }
        if self._has_em_gain:
            gain = device.get_EMCCD_gain()[0]
            settings |= {"em_gain": gain, "em_gain_mode": "real" if self._is_real_gain else "raw code"}
        if cooling == "off":
            warnings.append(f"The camera's cooler is off, and its sensor is at {temperature_c:.1f} C.")
        elif cooling != "stabilized":
            warnings.append(
                f"The camera's temperature is not stable yet: {temperature_c:.1f} C, on its way to "
                f"{device.get_temperature_setpoint()} C."
            )
        keep_clean_s = self._get_keep_clean_s()
        settling = cooling not in ("off", "stabilized")
        readout_s = (device.get_readout_time() or 0.0) + keep_clean_s
        return CameraStatus(settings, keep_clean_s, readout_s, tuple(warnings), settling)


def _try_sdk2_call(function: str, value: int) -> bool:
    """Call an SDK2 `function` that pylablib's camera does not use. Return False if the model lacks it."""
    from pylablib.devices.Andor import AndorSDK2

    if (call := getattr(AndorSDK2.lib, function, None)) is None:
        return False
    try:
        call(value)
    except AndorSDK2.AndorSDK2LibError:
        return False
    return True


class AndorSdk3(PylablibCamera):
    """Zyla, Neo, Marana and Sona. All rows start to expose together, where the model offers that."""

    @staticmethod
    def open_device(index: int) -> Any:
        """Open the pylablib camera with the zero-based `index`."""
        from pylablib.devices.Andor import AndorSDK3Camera

        return AndorSDK3Camera(index)

    def _configure_device(self) -> None:
        super()._configure_device()
        # Opening the camera leaves the cooler as it is, which is off after a power cycle.
        if (cooler := self._get_feature("SensorCooling")) and cooler.writable:
            cooler.set_value(True)
        # A global clear comes first, since it keeps the rolling shutter's lower noise.
        if (clear := self._get_feature("RollingShutterGlobalClear")) and clear.writable:
            clear.set_value(True)
        elif (
            (mode := self._get_feature("ElectronicShutteringMode"))
            and mode.writable
            and "Global" in mode.values
        ):
            mode.set_value("Global")

    def _validate_settings(self) -> None:
        # pylablib 1.4 raises AttributeError for a padded frame with metadata, which nothing here reads.
        self._device.enable_metadata(False)

    def _read_status(self) -> CameraStatus:
        mode = self._get_feature_value("ElectronicShutteringMode", "Rolling")
        cleared = self._get_feature_value("RollingShutterGlobalClear", False)
        readout_s = self._get_feature_value("ReadoutTime", 0.0)
        lead_s = 0.0 if cleared or mode == "Global" else readout_s
        status = CameraStatus({"shutter": mode, "global_clear": cleared}, lead_s, readout_s)
        if (cooling := self._get_feature_value("TemperatureStatus", None)) is None:
            return status
        return add_sdk3_cooling(status, cooling, self._device.get_temperature())

    def _get_feature(self, name: str) -> Any:
        return self._device.get_attribute(name, update_properties=True, error_on_missing=False)

    def _get_feature_value(self, name: str, default: Any) -> Any:
        feature = self._get_feature(name)
        if feature and feature.readable:
            return feature.get_value()
        return default


class Hamamatsu(PylablibCamera):
    """Orca and ImagEM, through DCAM. All rows start to expose together, where the model offers that."""

    @staticmethod
    def open_device(index: int) -> Any:
        """Open the pylablib camera with the zero-based `index`."""
        from pylablib.devices.DCAM import DCAMCamera

        return DCAMCamera(index)

    def _configure_device(self) -> None:
        from pylablib.devices.DCAM import DCAMError

        super()._configure_device()
        # What pylablib calls "not inverted" is DCAM's falling edge.
        self._device.set_attribute_value("TRIGGER POLARITY", DCAM_POSITIVE)
        self._device.set_attribute_value("TRIGGER ACTIVE", DCAM_EDGE, error_on_missing=False)
        with contextlib.suppress(DCAMError):  # if unsupported, the status reports a lead time
            self._device.set_attribute_value(DCAM_GLOBAL_EXPOSURE, DCAM_GLOBAL_RESET, error_on_missing=False)
        # Otherwise an ImagEM takes SENSITIVITY as a raw code.
        self._device.set_attribute_value(DCAM_DIRECT_GAIN, DCAM_ON, error_on_missing=False)

    def _validate_settings(self) -> None:
        value = self._device.get_attribute_value
        is_real_gain = value(DCAM_DIRECT_GAIN, default=0) == DCAM_ON
        check_gain_mode("SENSITIVITY", value("SENSITIVITY", default=0), is_real_gain, self._settings)

    def _read_status(self) -> CameraStatus:
        value = self._device.get_attribute_value
        reset = value(DCAM_GLOBAL_EXPOSURE, default=0) == DCAM_GLOBAL_RESET
        lead_s = 0.0 if reset else value("TIMING GLOBAL EXPOSURE DELAY", default=0.0)
        settings = {"global_reset": reset, "em_gain": value("SENSITIVITY", default=0)}
        cooler_status = value("SENSOR COOLER STATUS", default=0)
        if cooler_status < 0:
            raise RuntimeError(
                f"the camera's SENSOR COOLER STATUS is the error {cooler_status:g}. Check its cooling."
            )
        settling = cooler_status == DCAM_COOLER_BUSY
        warnings = ("The camera's temperature is not stable yet.",) if settling else ()
        return CameraStatus(settings, lead_s, value("TIMING READOUT TIME", default=0.0), warnings, settling)

    def _get_frame_number(self, info: Any) -> int:
        # The hardware counter also reveals a frame lost in transmission. A model without one returns 0.
        return max(int(info.framestamp), int(info.frame_index))
