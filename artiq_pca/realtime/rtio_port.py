"""Base class for the ports of RTIO cards, and validation of lab.toml against device_db.py."""

import math
import re
import traceback
from collections.abc import Callable
from typing import Any

from numpy import int32, int64

from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.realtime.artiq_names import INLINE, Int32, Int64, delay_mu, kernel
from artiq_pca.rf.program import TICK_NS
from artiq_pca.rf.tuning import Tuning

TICK_MU = int64(TICK_NS)
LOW_32_BITS = int64(2**32 - 1)


class RtioPort:
    """Base class of ports whose events have strictly increasing ticks, and so need one dispatcher lane.

    A `tone` argument is an element of the port's `tones`. ARTIQ has no type annotation for such an object.
    """

    kernel_invariants = {"core", "samples_per_tick", "event_mu"}

    def __init__(self, lab: Lab, tuning: Tuning, core: Any) -> None:
        if not math.isclose(core.ref_period, 1e-9) or core.ref_multiplier != TICK_NS:
            raise InputError(
                f"The core device has ref_period = {core.ref_period:g} and ref_multiplier = "
                f"{core.ref_multiplier}. artiq-pca needs the usual 125 MHz RTIO clock: 1e-9 and 8."
            )
        self.core = core
        self.samples_per_tick = round(tuning.device.hz_per_word * 2**32 * TICK_NS * 1e-9)
        # The spacing of writes outside a Program, which no budget covers: twice the CPU time per event.
        self.event_mu = int64(2 * TICK_NS * math.ceil(lab.rf.core.event_ns / TICK_NS))

    @kernel(flags=INLINE)
    def rest(self, ticks: Int32) -> None:
        """Advance the timeline by `ticks` of 8 ns."""
        delay_mu(int64(ticks) * TICK_MU)

    @kernel
    def glide(self, tone, start: Int32, end: Int32, amplitude: Int32, ticks: Int32) -> None:  # type: ignore[no-untyped-def]
        """Raise ValueError. A port with a ramp generator overrides this."""
        raise ValueError("The Program was compiled for a ramp generator, but the player was not.")

    @kernel
    def _compute_phase_offset(self, frequency: Int32, phase: Int32, cleared_mu: Int64) -> Int32:
        """Return the phase offset that makes an accumulator cleared at `cleared_mu` coherent with time 0."""
        samples = (cleared_mu >> 3) * self.samples_per_tick & LOW_32_BITS
        return int(int32((phase + (samples * frequency >> 16)) & 0xFFFF))


def find_device(get_device: Callable[[str], Any], name: str, driver: str, key: str) -> Any:
    """Return the device `name`, which the lab.toml setting `key` specifies.

    Raises `InputError` if it is unavailable, or not an instance of the ARTIQ class named `driver`.
    """
    device = _get_device(get_device, name, key)
    if driver not in (base.__name__ for base in type(device).__mro__):
        raise InputError(f"{key} needs {name!r} to be a {driver}, but it is a {type(device).__name__}.")
    return device


def find_ttl(get_device: Callable[[str], Any], name: str, key: str) -> Any:
    """Return the device `name` as `find_device` does, accepting any device with `on` and `off` methods."""
    device = _get_device(get_device, name, key)
    if not (hasattr(device, "on") and hasattr(device, "off")):
        raise InputError(f"{key} needs {name!r} to be a TTL output, but it is a {type(device).__name__}.")
    return device


def _get_device(get_device: Callable[[str], Any], name: str, key: str) -> Any:
    try:
        return get_device(name)
    except Exception as error:
        raise InputError(f"{key} needs the device {name!r}, {_describe_device_error(error, name)}") from error


def _describe_device_error(error: BaseException, name: str) -> str:
    """Describe why the device `name` is unavailable, as a relative clause.

    ARTIQ wraps a failure in one DeviceError per device in the dependency chain; the innermost names the
    device that failed.
    """
    failed_device = name
    is_missing = False
    while type(error).__name__ == "DeviceError":
        if match := re.search(r"(description of|create) device '(.*)'", str(error)):
            failed_device = match[2]
            is_missing = match[1] != "create"
        if error.__cause__ is None:
            break
        error = error.__cause__
    if failed_device == name:
        prefix = "which"
    else:
        prefix = f"which needs {failed_device!r}, which"
    if is_missing or (isinstance(error, KeyError) and error.args == (failed_device,)):
        return f"{prefix} device_db.py does not provide. Correct the name, or add an alias."
    if isinstance(error, ImportError):
        return (
            f"{prefix} has no driver in this installation ({error}). Check its module, and ARTIQ's version."
        )
    # Drivers validate arguments with bare assertions, so only the source line describes the error.
    frames = traceback.extract_tb(error.__traceback__)
    cause = str(error) or (frames[-1].line if frames else "")
    return (
        f"{prefix} is in device_db.py, but its driver refused the entry's arguments "
        f"({type(error).__name__}: {cause}). Correct that entry, or make it again with artiq_ddb_template."
    )


def require_setting(key: str, setting: float, name: str, actual: float) -> None:
    """Raise `InputError` unless `setting` equals the device's `actual` value.

    A mismatch would make the tuning words wrong.
    """
    if not math.isclose(setting, actual, rel_tol=1e-9):
        raise InputError(
            f"{key} = {setting:g}, but device_db.py gives {name!r} {actual:.10g}. Make them agree."
        )
