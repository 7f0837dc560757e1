"""The camera of the virtual lab, whose frames come from the simulated core."""

from itertools import count
from typing import Any

from artiq_pca.array_types import Frame
from artiq_pca.cameras.service import CameraService
from artiq_pca.rpc.remote import Remote


class SimulatedCamera(CameraService):
    """The camera service with no camera: a local device, or ``aqctl_pca_camera --simulation``."""

    rpc_methods = (*CameraService.rpc_methods, "feed_frame")

    def __init__(self, dmgr: Any = None) -> None:
        super().__init__(None)
        self._numbers = count()

    def feed_frame(self, pixels: Frame) -> None:
        """Receive `pixels` as if a camera had delivered them. This RPC exists only in simulation."""
        self._arrive(next(self._numbers), pixels)


class FrameFeed:
    """The simulated core's connection to the camera device. Call it with the frame of each trigger."""

    def __init__(self, dmgr: Any, device: str) -> None:
        self._remote = Remote(dmgr, device)

    def __call__(self, pixels: Frame) -> None:
        """Send one frame to the camera's device, if that is a simulated one."""
        self._remote.call_simulated("feed_frame", pixels)

    def close(self) -> None:
        """Drop the connection."""
        self._remote.close()
