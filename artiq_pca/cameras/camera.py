"""The interface between the camera service and a camera driver."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from artiq_pca.array_types import Frame
from artiq_pca.errors import InputError

#: The setting with which a lab accepts that its EM gain value is a raw DAC code.
ALLOW_RAW_GAIN = "allow_raw_gain"


class Picture(NamedTuple):
    """One frame. `number` increments with each exposure, so a gap indicates a dropped frame."""

    number: int
    pixels: Frame


class Region(NamedTuple):
    """The part of the sensor that is read out, in pixels."""

    top: int
    left: int
    height: int
    width: int


class CameraStatus(NamedTuple):
    """A camera's state, as read back from the device."""

    #: Values to log, such as the gain, the temperature and the shutter type.
    settings: Mapping[str, str | float]
    #: The time from a trigger until every row of the sensor is exposing.
    lead_s: float = 0.0
    #: The time from the end of an exposure until the sensor has been read out.
    readout_s: float = 0.0
    warnings: tuple[str, ...] = ()
    #: True while the sensor temperature is not stable. A run does not start until it is False.
    settling: bool = False


class Camera(ABC):
    """A camera that acquires one frame per trigger.

    `next_picture` runs on a separate thread, but never concurrently with `start`, `status`, `stop` or
    `close`.
    """

    #: False for a camera with no trigger input, which acquires its frame in `soft_trigger`.
    wired = True
    #: True if two valid frames can have identical noise, as in a looped recording.
    may_repeat = False
    #: True to have `next_picture` called only when a frame is requested, and on the caller's thread.
    on_demand = False

    @abstractmethod
    def start(self, exposure_s: float) -> None:
        """Arm the camera to expose for `exposure_s` at each trigger, and discard any earlier frames."""

    @abstractmethod
    def next_picture(self, timeout_s: float) -> Picture | None:
        """Return the oldest unread frame, or None after `timeout_s`. Its pixel buffer must not be reused."""

    @abstractmethod
    def stop(self) -> None:
        """Ignore triggers, and abort any exposure in progress. The camera may already be stopped."""

    @abstractmethod
    def close(self) -> None:
        """Release the camera."""

    def status(self) -> CameraStatus:
        """Return the camera's state at its last `start`. It is called once after each `start`."""
        return CameraStatus({})

    def soft_trigger(self) -> None:
        """Acquire a frame now. Called only if `wired` is False."""
        raise NotImplementedError(f"{type(self).__name__} is not wired, so it must define soft_trigger.")


def check_exposure(requested_s: float, actual_s: float) -> None:
    """Raise ValueError if the camera has silently clamped the exposure `requested_s` to `actual_s`."""
    if abs(actual_s - requested_s) > 0.05 * requested_s + 1e-4:
        raise ValueError(
            f"the camera exposes for {1e3 * actual_s:g} ms when asked for {1e3 * requested_s:g} ms. "
            "Set sequence.exposure_ms within its range."
        )


def check_gain_mode(name: str, gain: object, is_real_gain: bool, settings: Mapping[str, object]) -> None:
    """Raise `InputError` if the EM gain setting `name` is a raw code that `settings` do not allow."""
    if gain and not is_real_gain and settings.get(ALLOW_RAW_GAIN) is not True:
        raise InputError(
            f"{name}={gain} would be a raw code, because the camera is not in a real-gain mode. The true "
            "gain may be far higher, which damages the sensor. Take the code for your gain from the camera's "
            f"test sheet, and add --set {ALLOW_RAW_GAIN}=true."
        )


def add_sdk3_cooling(status: CameraStatus, cooling: str, temperature_c: float) -> CameraStatus:
    """Return `status` with the state of an Andor SDK3 cooler, whose TemperatureStatus is `cooling`.

    Raises RuntimeError if the cooler has failed.
    """
    if cooling in ("Fault", "Sensor Over Temperature"):
        raise RuntimeError(
            f"the camera's TemperatureStatus is {cooling!r} at {temperature_c:.1f} C. Check its fan and "
            "coolant, and then switch it off and on."
        )
    settings = {**status.settings, "temperature_c": temperature_c, "cooling": cooling}
    if cooling == "Stabilised":
        return status._replace(settings=settings)
    warning = f"The camera's TemperatureStatus is {cooling!r}, at {temperature_c:.1f} C."
    return status._replace(settings=settings, warnings=(warning,), settling=cooling != "Cooler Off")


def describe_region(region: Region | None) -> str:
    """Return `region` as ``--region`` takes it, for `CameraStatus.settings`."""
    if region is None:
        return "full sensor"
    return " ".join(map(str, region))
