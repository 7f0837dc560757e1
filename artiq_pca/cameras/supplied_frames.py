"""Frames from a camera that the lab's own code owns."""

from itertools import count
from typing import Any, Protocol

import numpy as np

from artiq_pca.cameras.camera import Camera, Picture
from artiq_pca.rpc.remote import Remote


class FrameSource(Protocol):
    """A user-defined device or object that supplies frames. The user's code configures the camera.

    It may also define ``start_frames(exposure_s)``, to arm the camera, and ``stop_frames()``.
    """

    def next_frame(self, timeout_s: float) -> Any:
        """Return the oldest unread frame as a 2-D array, or None after `timeout_s`, which may be 0."""


class SuppliedCamera(Camera):
    """A `Camera` adapter for a `FrameSource`. Each call to the source times out after `patience_s`."""

    # The lab's code uses the source too, so it is neither polled nor called from a second thread.
    on_demand = True

    def __init__(self, source: Remote, call_timeout_s: float) -> None:
        self._source = source
        self._call_timeout_s = call_timeout_s
        self._numbers = count()
        self._started = False

    def start(self, exposure_s: float) -> None:
        """Call the source's ``start_frames``, if it is defined."""
        self._call_optional_method("start_frames", exposure_s)
        self._started = True

    def next_picture(self, timeout_s: float) -> Picture | None:
        """Return a copy of the source's next frame, since the source may reuse its buffer."""
        frame = self._source.call("next_frame", timeout_s, timeout_s=self._call_timeout_s)
        if frame is None:
            return None
        return Picture(next(self._numbers), np.array(frame))

    def stop(self) -> None:
        """Call the source's ``stop_frames``, if it is defined and the camera was started."""
        started = self._started
        self._started = False
        if started:
            self._call_optional_method("stop_frames")

    def close(self) -> None:
        """Close the connection. The user's code still owns the camera, which can be started again."""
        self._source.close()

    def _call_optional_method(self, method: str, *arguments: Any) -> None:
        if self._source.has_method(method, self._call_timeout_s):
            self._source.call(method, *arguments, timeout_s=self._call_timeout_s)
