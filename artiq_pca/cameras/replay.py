"""A camera that plays recorded frames."""

import queue
from itertools import count

from artiq_pca.array_types import Frame
from artiq_pca.cameras.camera import Camera, Picture


class ReplayCamera(Camera):
    """A camera that returns the next frame of a stack at each read, and wraps around after the last."""

    wired = False
    may_repeat = True

    def __init__(self, frames: Frame) -> None:
        self._frames = frames
        self._frame_numbers = count()
        self._pending: queue.SimpleQueue[Picture] = queue.SimpleQueue()

    def start(self, exposure_s: float) -> None:
        """Discard unread frames. `exposure_s` is ignored, since the frames are already recorded."""
        self._pending = queue.SimpleQueue()

    def soft_trigger(self) -> None:
        """Queue the next frame of the stack."""
        frame_number = next(self._frame_numbers)
        self._pending.put(Picture(frame_number, self._frames[frame_number % len(self._frames)]))

    def next_picture(self, timeout_s: float) -> Picture | None:
        """Return the frame of the oldest unread trigger, or None after `timeout_s`."""
        try:
            return self._pending.get(timeout=timeout_s)
        except queue.Empty:
            return None

    def stop(self) -> None:
        """Do nothing, since no acquisition runs between triggers."""

    def close(self) -> None:
        """Do nothing, since no resource is held."""
