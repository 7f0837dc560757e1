"""Match each frame to its trigger, and detect repeated buffers."""

import threading
import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from artiq_pca.array_types import Frame
from artiq_pca.imaging.detection_result import DetectionResult

# Pairing of frames and triggers within one cycle.

MAX_STORED_BYTES = 2**29
MAX_STORED_FRAMES = 4096
# A camera rounds its exposure time, and its clock differs from the host's.
CLOCK_MARGIN = 0.9


class BadFrame(Exception):
    """No frame can be reliably matched to this trigger."""


@dataclass(frozen=True, slots=True)
class ReceivedFrame:
    """A reduced frame. `clock_s` is `time.perf_counter()` when it reached the host."""

    pixels: Frame | None
    detection: DetectionResult
    clock_s: float

    @property
    def nbytes(self) -> int:
        """The memory used by the signals and pixels, in bytes."""
        return self.detection.signals.nbytes + (0 if self.pixels is None else self.pixels.nbytes)


class FramePairing:
    """A thread-safe queue in which frames arrive on one thread and are claimed on another.

    After an error, every claim fails until `begin_cycle` or `reserve_user_frames`.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._last_number: int | None = None
        self._error_message = ""
        self.begin_cycle()

    def begin_cycle(self) -> None:
        """Discard all frames and any error, and count triggers from 0."""
        with self._changed:
            #: The claimed frames by trigger, up to the storage limits.
            self.stored: dict[int, ReceivedFrame] = {}
            self._stored_bytes = 0
            self._pending: deque[ReceivedFrame] = deque()
            # The user-triggered frames, with an error message in place of each invalid one.
            self._user_frames: deque[Frame | str] = deque()
            self._unclaimed_bytes = 0
            self._expect_trigger(0)

    def handle_restart(self) -> None:
        """Discard the pending frames and the last frame number, since a restarted camera may renumber its
        frames.
        """
        with self._changed:
            self._last_number = None
            self._unclaimed_bytes -= sum(received.nbytes for received in self._pending)
            self._pending.clear()
            self._expect_trigger(self._next_trigger)

    def reserve_user_frames(self, trigger: int) -> int:
        """Reserve the pending frames as user frames, and expect `trigger` next. Return their count."""
        with self._changed:
            count = len(self._pending)
            while self._pending:
                self._user_frames.append(self._convert_to_user_frame(self._pending.popleft()))
            self._expect_trigger(trigger)
            return count

    @property
    def has_error(self) -> bool:
        """Whether an error has invalidated the pairing of frames and triggers."""
        return bool(self._error_message)

    @property
    def is_synchronised(self) -> bool:
        """Whether every frame so far is accounted for."""
        with self._changed:
            return not self._error_message and not self._pending

    @property
    def has_user_frame(self) -> bool:
        """Whether `claim_user_frame` would return without waiting."""
        return bool(self._user_frames or self._pending)

    def add_frame(self, number: int, received: ReceivedFrame) -> None:
        """Queue a frame from the camera. `number` must be the previous frame number plus one."""
        with self._changed:
            last_number = self._last_number
            self._last_number = number
            if last_number is not None and number > last_number + 1:
                self.set_error(f"the camera dropped a frame: its number {number} came after {last_number}.")
            elif last_number is not None and number <= last_number:
                self.set_error(
                    f"the camera repeated a stale frame: its number {number} came after {last_number}."
                )
            if self._has_capacity(
                len(self._pending) + len(self._user_frames), self._unclaimed_bytes + received.nbytes
            ):
                self._unclaimed_bytes += received.nbytes
                self._pending.append(received)
            else:
                self.set_error("more frames came unasked than can be kept. Is the camera running freely?")
            self._changed.notify_all()

    def set_error(self, reason: str) -> None:
        """Reject all further claims with `reason`. Only the first reason is reported."""
        with self._changed:
            self._error_message = self._error_message or reason
            self._changed.notify_all()

    def claim_frame(
        self, trigger: int, timeout_s: float, min_delay_s: float, wait: bool = True, due: int = 1
    ) -> ReceivedFrame:
        """Return the frame of `trigger`, which is stale if it arrived within `min_delay_s` of the last call.

        `due` counts this trigger and those sent after it. All their frames must be present, since a missing
        frame would shift the next one to its index. If `wait` is False, the caller has already waited
        `timeout_s`. Raises `BadFrame`.
        """
        with self._changed:
            if trigger != self._next_trigger:
                self.set_error(f"trigger {trigger} was asked for, but {self._next_trigger} is next.")
            self._wait_for_frames(due, timeout_s if wait else 0.0)
            if error_message := self._error_message or self._find_pairing_error(
                trigger, timeout_s, min_delay_s, due
            ):
                self.set_error(error_message)
                raise BadFrame(error_message)
            received = self._pending.popleft()
            self._unclaimed_bytes -= received.nbytes
            self._expect_trigger(trigger + 1)
            self.confirmed = due - 1
            if self._has_capacity(len(self.stored), self._stored_bytes + received.nbytes):
                self._stored_bytes += received.nbytes
                self.stored[trigger] = received
            return received

    def check_no_surplus(self, timeout_s: float) -> None:
        """Raise `BadFrame` if a frame follows the claimed ones within `timeout_s`."""
        with self._changed:
            self._wait_for_frames(1, timeout_s)
            if self._pending:
                self.set_error(
                    f"a surplus frame followed that of trigger {self._next_trigger - 1}, so a frame of your "
                    "own came late. Raise sequence.readout_ms to the camera's longest delivery time."
                )
            if self._error_message:
                raise BadFrame(self._error_message)

    def claim_user_frame(self, timeout_s: float, wait: bool = True) -> Frame:
        """Return the oldest user-triggered frame. `wait` is as for `claim_frame`. Raises `BadFrame`."""
        with self._changed:
            if not self._user_frames:
                self._wait_for_frames(1, timeout_s if wait else 0.0)
                if not self._pending:
                    raise BadFrame(self._error_message or f"it did not come within {1e3 * timeout_s:g} ms.")
                self._user_frames.append(self._convert_to_user_frame(self._pending.popleft()))
            if isinstance(frame := self._user_frames.popleft(), str):
                raise BadFrame(frame)
            self._unclaimed_bytes -= frame.nbytes
            return frame

    def _expect_trigger(self, trigger: int) -> None:
        self._next_trigger = trigger
        self._error_message = ""
        self._last_reply_s = time.perf_counter()
        #: The number of pending frames that the last claim confirmed as fresh.
        self.confirmed = 0

    def _wait_for_frames(self, count: int, timeout_s: float) -> None:
        self._changed.wait_for(lambda: self._error_message or len(self._pending) >= count, timeout_s)

    def _has_capacity(self, frames: int, nbytes: int) -> bool:
        return frames < MAX_STORED_FRAMES and nbytes <= MAX_STORED_BYTES

    def _convert_to_user_frame(self, received: ReceivedFrame) -> Frame | str:
        """Return the pixels or an error message. The detection result is discarded: a user frame need not
        show atoms.
        """
        if self._error_message or received.pixels is None:
            self._unclaimed_bytes -= received.nbytes
            return self._error_message or received.detection.fault
        self._unclaimed_bytes -= received.detection.signals.nbytes
        return received.pixels

    def _find_pairing_error(self, trigger: int, timeout_s: float, min_delay_s: float, due: int) -> str | None:
        """Return an error message unless the pending frames are exactly those due from `trigger` on."""
        triggers = " and ".join(map(str, range(trigger, trigger + due)))
        if 0 < len(self._pending) < due:
            return (
                f"only one frame came for triggers {triggers}, one for each species. If the second trigger "
                "came while the camera was still busy, raise sequence.readout_ms."
            )
        if not self._pending:
            return (
                f"no frame came for trigger {triggers} within {1e3 * timeout_s:g} ms: it was dropped, "
                "or the trigger did not reach the camera."
            )
        if len(self._pending) > due:
            return (
                f"{len(self._pending)} frames came for trigger {triggers}: one is stale or doubled. Does the "
                "trigger line ring, or does your own loading or imaging sequence trigger the camera again?"
            )
        gap_s = self._pending[0].clock_s - self._last_reply_s
        if min_delay_s and gap_s < CLOCK_MARGIN * min_delay_s:
            return (
                f"the frame for trigger {trigger} is stale: it came after {1e3 * gap_s:.1f} ms, "
                f"and that trigger's cannot come before {1e3 * min_delay_s:.1f} ms."
            )
        return None


# Detection of a driver that returns an old buffer under a new frame number.

# Longer than a driver's ring buffer.
HISTORY_LENGTH = 4096
# The comparison adds latency, so only a central band of rows of a large frame is hashed.
SAMPLE_PIXELS = 2**14
# This many isolated counts on a flat baseline do not recur on the same pixels by chance.
MIN_NOISE_PIXELS = 10


class RepeatDetector:
    """Detect repeated frames. Two noisy exposures are never identical; noiseless frames may be, and pass."""

    def __init__(self) -> None:
        self._frame_count = 0
        # The frame count at each recent digest, oldest first.
        self._history: dict[int, int] = {}

    def find_error(self, pixels: Frame) -> str:
        """Return an error message if `pixels` repeats an earlier frame, or else "". Call once per frame."""
        height, width = pixels.shape
        # Some cameras stamp a counter or the time into the first or the last row.
        rows = max(1, min(height - 2, SAMPLE_PIXELS // width))
        top = (height - rows) // 2
        digest = hash(pixels[top : top + rows].tobytes())
        self._frame_count += 1
        previous_count = self._history.pop(digest, None)
        self._history[digest] = self._frame_count
        if len(self._history) > HISTORY_LENGTH:
            del self._history[next(iter(self._history))]
        if previous_count is None or np.ptp(pixels[top : top + rows]) == 0 or not _is_noisy(pixels):
            return ""
        if previous_count == self._frame_count - 1:
            ago = "the last frame"
        else:
            ago = f"{self._frame_count - previous_count} frames ago"
        return (
            f"the camera repeated the pixels of {ago} under a new frame number, so its driver hands back "
            "old buffers. If that goes on, restart the controller and the camera."
        )


def _is_noisy(pixels: Frame) -> bool:
    """Return whether `pixels` has read noise (no flat baseline) or photon counts (isolated pixels)."""
    from scipy import ndimage  # imported lazily, since only a repeat needs it

    baseline_mask = pixels == pixels.min()
    if not ndimage.binary_erosion(baseline_mask, np.ones((3, 3))).any():
        return True
    isolated_pixels = ndimage.binary_hit_or_miss(
        baseline_mask, [[0, 1, 0], [1, 0, 1], [0, 1, 0]], [[0, 0, 0], [0, 1, 0], [0, 0, 0]]
    )
    return int(np.count_nonzero(isolated_pixels)) >= MIN_NOISE_PIXELS
