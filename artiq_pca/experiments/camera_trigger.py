"""Determine whether anything but the array can trigger the camera, from the devices that were requested."""

from typing import Any

from artiq.coredevice.dma import CoreDMA
from artiq.coredevice.ttl import TTLInOut, TTLOut
from artiq.master.worker_db import DeviceManager

TTL_MODULE = TTLOut.__module__


class CameraTriggers:
    """The array's drivers for the camera's trigger TTLs.

    They are not registered with the experiment's device manager, so a driver for the same RTIO channel in
    that manager proves that other code has requested the trigger.
    """

    def __init__(self, core: Any) -> None:
        self._shared_manager = core.dmgr
        self._private_manager = DeviceManager(core.dmgr.ddb, {"core": core})
        self._channels: set[int] = set()
        self._has_shared_driver = False

    def get_device(self, name: str) -> Any:
        """Return the driver for the trigger `name`. A custom driver may have state, so it is shared."""
        description = self._shared_manager.get_desc(name)
        core_name = description.get("arguments", {}).get("core_device", "core")
        if description.get("module") != TTL_MODULE or core_name != "core":
            self._has_shared_driver = True
            return self._shared_manager.get(name)
        device = self._private_manager.get(name)
        self._channels.add(device.channel)
        return device

    def is_exclusive(self) -> bool:
        """Return whether only the array has a driver that can pulse a trigger.

        Returns False if that is unknown: with custom sequences, or with DMA, which may pulse any channel.
        """
        if self._has_shared_driver or not self._channels:
            return False
        return not any(
            isinstance(device, CoreDMA)
            or (isinstance(device, TTLOut | TTLInOut) and device.channel in self._channels)
            for _, device in self._shared_manager.active_devices
        )
