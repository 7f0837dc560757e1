"""Any camera of python-microscope: Photometrics, Ximea, Andor, Hamamatsu, or its simulated one."""

import math
import queue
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


class MicroscopeCamera(Camera):
    """A ``microscope.abc.Camera``. The library has no frame numbers, so a dropped frame causes a timeout.

    `settings` uses the library's names. If `wired` is False, the camera is triggered in software.
    """

    def __init__(
        self, device: Any, region: Region | None, settings: Mapping[str, Any], wired: bool = True
    ) -> None:
        import microscope

        self._device = device
        self.wired = wired
        self._frames: queue.SimpleQueue[Any] | None = None
        self._frame_count = 0
        self._region = region
        class_names = {base.__name__ for base in type(device).__mro__}
        self._is_pvcam = "PVCamera" in class_names
        self._is_sdk3 = "AndorSDK3" in class_names
        try:
            if self._is_pvcam:
                _patch_pvcam_shape(device)
            if "AndorAtmcd" in class_names:  # which never selects the SDK's real-gain mode
                check_gain_mode("gain", settings.get("gain"), False, settings)
            if self._is_sdk3:
                # Its set_trigger raises for every mode: it looks up enum indices in a table of names.
                device._trigger_mode.set_string("External" if wired else "Software")
            else:
                if wired:
                    source = microscope.TriggerType.RISING_EDGE
                else:
                    source = microscope.TriggerType.SOFTWARE
                device.set_trigger(source, microscope.TriggerMode.ONCE)
            if region is not None:
                requested_roi = microscope.ROI(region.left, region.top, region.width, region.height)
                device.set_roi(requested_roi)
                if (actual_roi := device.get_roi()) != requested_roi:
                    raise InputError(
                        f"the camera cannot read the region {requested_roi}. It offers {actual_roi}."
                    )
            names = [name for name, _ in device.describe_settings()]
            for name, value in settings.items():
                if name == ALLOW_RAW_GAIN:
                    continue
                if name not in names:
                    raise InputError(f"the camera has no setting {name!r}. {suggest_choice(name, names)}")
                device.set_setting(name, value)
        except BaseException:
            device.shutdown()
            raise

    def start(self, exposure_s: float) -> None:
        """Set the exposure, and enable the camera."""
        rounding_margin_s = 0.0
        if self._is_pvcam and exposure_s >= 1e-3:
            # PVCAM truncates to integer milliseconds, which would end the exposure before the light pulse.
            exposure_s = math.ceil(1e3 * exposure_s - 1e-6) / 1e3
            rounding_margin_s = 1e-7
        self._device.set_exposure_time(exposure_s + rounding_margin_s)
        # The library tags each frame with its client, so a new queue receives no earlier frames.
        self._frames = queue.SimpleQueue()
        self._device.set_client(self._frames)
        self._device.enable()
        if not self._device.get_is_enabled():  # the library only logs this failure
            raise RuntimeError("the camera could not be enabled.")
        if self.wired:
            check_exposure(exposure_s, self._device.get_exposure_time())

    def status(self) -> CameraStatus:
        """Return the status, with no lead time, since the library has no common way to detect a rolling
        shutter.
        """
        exposure_ms = 1e3 * self._device.get_exposure_time()
        model = type(self._device).__name__
        status = CameraStatus(
            {"model": model, "exposure_ms": exposure_ms, "region": describe_region(self._region)}
        )
        if not self._is_sdk3 or not hasattr(self._device, "_temperature_status"):
            return status
        cooling = self._device._temperature_status.get_string()
        return add_sdk3_cooling(status, cooling, self._device.get_setting("sensor_temperature"))

    def next_picture(self, timeout_s: float) -> Picture | None:
        """Return the oldest frame that the library has sent, or None after `timeout_s`."""
        if self._frames is None:
            raise RuntimeError("the camera is stopped.")
        try:
            pixels = self._frames.get(timeout=timeout_s)
        except queue.Empty:
            return None
        if isinstance(pixels, Exception):  # the library sends its errors in place of frames
            raise pixels
        self._frame_count += 1
        return Picture(self._frame_count, pixels)

    def soft_trigger(self) -> None:
        """Expose now."""
        self._device.trigger()

    def stop(self) -> None:
        """Disable the camera."""
        if self._frames is not None:
            self._frames = None
            self._device.disable()
            self._device.set_client(None)

    def close(self) -> None:
        """Shut the camera down."""
        self._device.shutdown()


def _patch_pvcam_shape(device: Any) -> None:
    """Correct PVCamera's (width, height) shape of hardware-triggered frames, which scrambles non-square ones.

    The shape must be corrected before the library flips or rotates the frame, and there is no public hook for
    that.
    """
    transform = device._process_data
    device._process_data = lambda pixels: transform(pixels.reshape(device.roi.height, device.roi.width))
