"""The experiment's client for the camera service. Every reply is validated."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np

from artiq_pca.array_types import Frame
from artiq_pca.cameras.layouts import (
    build_layout_calibrations,
    build_science_calibrations,
    get_calibration_indices,
    list_species_indices,
)
from artiq_pca.cameras.service import PROTOCOL_VERSION, CameraService
from artiq_pca.cameras.supplied_frames import FrameSource, SuppliedCamera
from artiq_pca.errors import InputError
from artiq_pca.imaging.detection_result import DetectionResult, Drift, DriftCorrection
from artiq_pca.lab import Lab
from artiq_pca.lab.tables import get_max_exposure_ms
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.rpc.remote import MAX_MESSAGE_LENGTH, ControllerFault, ControllerUnreachable, Remote

if TYPE_CHECKING:
    from artiq_pca.imaging.calibration import Calibration

# Time for a controller's first numba compilation.
CONFIGURE_TIMEOUT_S = 120.0
# Time to restart an acquisition, or to send one large frame.
SLOW_CALL_TIMEOUT_S = 15.0
# The time allowed for a controller's reply, in addition to the frame timeout.
TIMEOUT_MARGIN_S = 2.0
# A warning that the camera is still settling is repeated this often.
WARNING_INTERVAL_S = 60.0
# The maximum fraction of the light that the sensor's last row may miss.
MAX_MISSED_LIGHT_FRACTION = 0.01
# The upper bounds of sequence.camera_lead_ms and sequence.readout_ms.
MAX_LEAD_S = 1.0
MAX_READOUT_S = 10.0

logger = logging.getLogger(__name__)


class CameraTooSlow(ControllerFault):
    """The camera reports longer times than the lab specifies. `changes` holds them by ``[sequence]`` key."""

    def __init__(self, changes: dict[str, float]) -> None:
        keys = " and ".join(f"sequence.{key} = {value:g}" for key, value in changes.items())
        super().__init__(
            f"The camera reports longer times than this run can use. Set {keys} in the lab file."
        )
        self.changes = changes


class CameraClient:
    """A client for the camera that `lab` names, accessed through ARTIQ's device manager (``core.dmgr``).

    Call `open` once, then in each cycle `flush` and one `read_image` per image. Only `open`, `update_status`
    and `read_user_frames` raise: other errors are returned in the `DetectionResult`, and the next `flush`
    reconnects and reconfigures. `calibrations` has one entry per species, for the loading layout. If it is
    None, detection results are empty and `get_frames` returns the raw frames. `source`, if provided, replaces
    the device that `lab` names and supplies the frames. `science_calibrations` is empty, or replaces
    `calibrations` in science images.
    """

    def __init__(
        self,
        dmgr: Any,
        lab: Lab,
        calibrations: "Sequence[Calibration] | None",
        source: FrameSource | None = None,
        science_calibrations: "Sequence[Calibration]" = (),
    ) -> None:
        self._calibrations = None
        # The zero-based species of each calibration, whose drift correction applies to it.
        self._species_indices = list_species_indices(lab)
        # Each species' last drift correction, by id, which a new session continues from.
        self._corrections: dict[int, DriftCorrection] = {}
        self._conditions = []
        self._shape = lab.traps.shape
        self._reply_shape: tuple[int, ...] = (0, 0)
        # For each layout, the index of the calibration that reads each species.
        self._calibration_indices = {layout: [0] * len(lab.setup.species) for layout in Layout}
        self._science_indices: list[int] = []
        if calibrations is not None:
            layout_calibrations = build_layout_calibrations(lab, calibrations)
            if science_calibrations:
                for species_index, calibration in enumerate(
                    build_science_calibrations(lab, science_calibrations)
                ):
                    self._science_indices.append(len(layout_calibrations))
                    self._species_indices.append(species_index)
                    layout_calibrations.append(calibration)
            self._calibrations = [
                np.frombuffer(calibration.to_json().encode(), np.uint8) for calibration in layout_calibrations
            ]
            self._conditions = [
                calibration.conditions
                for calibration in layout_calibrations
                if calibration.conditions is not None
            ]
            self._reply_shape = self._shape
            self._calibration_indices = {layout: get_calibration_indices(lab, layout) for layout in Layout}
        if source is not None and not hasattr(source, "next_frame"):
            raise InputError(
                f"The frames' source {type(source).__name__} has no method next_frame(timeout_s)."
            )
        if source is None:
            self._remote = Remote(dmgr, lab.camera.device)
        else:
            self._remote = Remote.from_object(source, type(source).__name__)
        # The service for a user-supplied frame source runs in this process, not in a controller.
        self._local_service: CameraService | None = None
        #: The settings read back from the camera, once it is open.
        self.settings: dict[str, Any] = {}
        #: Whether the camera last reported that its temperature is not stable.
        self.is_settling = False
        self._next_warning_s = 0.0
        self.set_timing(lab)
        self._frame_timeout_s = lab.camera.timeout_ms / 1e3
        self._reconnect_s = lab.camera.reconnect_s
        self._session = ""
        self._error_message = "the camera was read before it was flushed."
        self._read_count = 0

    def set_timing(self, lab: Lab) -> None:
        """Use the exposure, lead time and readout time of `lab` from the next `open` on."""
        self._sequence = lab.sequence
        self._exposure_s = get_max_exposure_ms(lab) / 1e3
        self._min_exposure_ms = min(species.lab.sequence.exposure_ms for species in lab.setup.species)

    def open(self) -> None:
        """Acquire the camera and send it the calibrations.

        Raises `CameraTooSlow`, or `ControllerFault` on other errors, including settings that differ from the
        calibration's.
        """
        self._session = ""
        self.close()  # the connection may have closed during a pause
        if self._remote.has_method("next_frame", CONFIGURE_TIMEOUT_S):
            self._local_service = CameraService(
                SuppliedCamera(self._remote, self._frame_timeout_s + SLOW_CALL_TIMEOUT_S)
            )
            self._remote = Remote.from_object(self._local_service, self._remote.name)
        corrections = [
            astuple(self._corrections.get(species, DriftCorrection()))
            for species in range(1, max(self._corrections, default=0) + 1)
        ]
        reply = self._remote.call(
            "configure",
            self._calibrations,
            self._exposure_s,
            self._species_indices,
            corrections,
            timeout_s=CONFIGURE_TIMEOUT_S,
        )
        match reply:
            case {"protocol": int(protocol), "session": str(session)} if (
                protocol == PROTOCOL_VERSION and session
            ):
                self._session = session
            case _:
                raise self._remote.create_reply_error("configure", reply)
        try:
            self.update_status()
        except ControllerFault:
            self._session = ""  # so that each `flush` checks the camera again
            raise

    def flush(self) -> None:
        """Begin a cycle, before its first trigger. Waits up to `camera.reconnect_s` for a lost controller."""
        self._error_message = ""
        self._read_count = 0
        try:
            try:
                is_session_valid = self._request_flush()
            except ControllerUnreachable as error:
                logger.warning("Waiting for the camera: %s", error)
                self._remote.wait_until_reachable(self._reconnect_s)
                is_session_valid = self._request_flush()
            if not is_session_valid:
                self.open()
            elif self.is_settling:
                self.update_status()
        except ControllerFault as error:
            self._error_message = str(error)

    def reserve_user_frames(self) -> int:
        """Reserve the unread frames for `read_user_frames`, and return their count.

        Call this before a trigger that follows user code, once that code's frames have been read out. It also
        clears the error from any earlier bad frame of this cycle.
        """
        self._error_message = ""
        try:
            if (count := self._request_frame_reservation()) is None:
                self.open()
                count = self._request_frame_reservation()
        except ControllerFault as error:
            self._error_message = str(error)
            return 0
        return count or 0

    def read_user_frames(self, count: int = 1) -> tuple[Frame, ...]:
        """Return the next `count` user-triggered frames since the last `flush`, oldest first.

        Waits up to `camera.timeout_ms` for each, and raises `ControllerFault` if one is missing or invalid.
        """
        frames = []
        for ordinal in range(1, count + 1):
            frame = self._remote.call(
                "own_frame",
                self._session,
                self._frame_timeout_s,
                timeout_s=self._frame_timeout_s + SLOW_CALL_TIMEOUT_S,
            )
            if isinstance(frame, str):
                raise ControllerFault(
                    f"Your own frame {ordinal} of {count} is lost: {frame[:MAX_MESSAGE_LENGTH]}"
                )
            frames.append(self._validate_frame("own_frame", frame))
        return tuple(frames)

    def read_image(
        self,
        trigger: int,
        busy_s: float = 0.0,
        layout: Layout = Layout.LOADING,
        after_user_code: bool = False,
        is_science: bool = False,
    ) -> list[DetectionResult]:
        """Call `read` once per species, starting at `trigger`. `layout` and `is_science` select calibrations.

        With `after_user_code`, a surplus frame invalidates the image, since the first frame was then the
        user's.
        """
        calibration_indices = self._calibration_indices[layout]
        if is_science and self._science_indices:
            calibration_indices = self._science_indices
        start_s = time.monotonic()
        results = [
            self.read(trigger + index, busy_s, calibration_index, len(calibration_indices) - index)
            for index, calibration_index in enumerate(calibration_indices)
        ]
        if after_user_code and not self._error_message:
            try:
                self._check_no_surplus(trigger + len(calibration_indices), time.monotonic() - start_s)
            except ControllerFault as error:
                self._error_message = str(error)
                return [self._build_error_result() for _ in calibration_indices]
        return results

    def read(self, trigger: int, busy_s: float = 0.0, calibration: int = 0, due: int = 1) -> DetectionResult:
        """Return the detection result for `trigger`. Triggers are counted from 0 after `flush`.

        `busy_s` is a lower bound on the time between the last `flush` or `read` and this trigger, such as the
        loading or move time. It tightens the stale-frame test, and must never be overstated. `calibration`
        and `due` are as for `CameraService.read`.
        """
        self._read_count += 1
        if not self._error_message:
            try:
                return self._request_detection(int(trigger), float(busy_s), calibration, due)
            except ControllerFault as error:
                self._error_message = str(error)
        return self._build_error_result()

    def get_frame(self, trigger: int) -> Frame | None:
        """Return the pixels read for `trigger` in this cycle, or None if they are missing."""
        try:
            frame = self._remote.call("frame", self._session, int(trigger), timeout_s=SLOW_CALL_TIMEOUT_S)
            if frame is None:
                return None
            return self._validate_frame("frame", frame)
        except ControllerFault as error:
            logger.warning("A frame of this cycle is lost: %s", error)
            return None

    def get_frames(self, last: int | None = None) -> tuple[Frame, ...]:
        """Return the frame of each read in this cycle, or of the `last` reads; or () if any is missing."""
        frames = []
        for trigger in range(0 if last is None else max(0, self._read_count - last), self._read_count):
            if (frame := self.get_frame(trigger)) is None:
                return ()
            frames.append(frame)
        if len({(f.shape, f.dtype) for f in frames}) == 1:
            return tuple(frames)
        return ()

    def measure_drift(self, species: int = 1, atoms_wait: bool = False) -> Drift | None:
        """Return the image drift of `species` since calibration. Call this after a cycle's last read.

        Unless `atoms_wait`, the service also corrects the following reads for it.
        """
        if self._error_message:
            return None
        try:
            match reply := self._remote.call(
                "drift", self._session, species - 1, atoms_wait, timeout_s=SLOW_CALL_TIMEOUT_S
            ):
                case None:
                    return None
                case (
                    float(rows),
                    float(columns),
                    float(bright),
                    float(dark),
                    str(warning),
                    bool(in_doubt),
                    [(float(), float(), float(), float()) as values],
                ):
                    correction = DriftCorrection(*values)
                    self._corrections[species] = correction
                    warning = warning[:MAX_MESSAGE_LENGTH]
                    return Drift(rows, columns, bright, dark, warning, in_doubt, (correction,))
            raise self._remote.create_reply_error("drift", reply)
        except ControllerFault as error:
            logger.warning("This cycle's drift is lost: %s", error)
            return None

    def close(self) -> None:
        """Close the connection. A later `open` or `flush` reconnects."""
        self._remote.close()
        if self._local_service is not None:
            try:
                self._local_service.close()
            except ControllerFault as error:
                logger.warning("The camera may still be acquiring: %s", error)

    def update_status(self) -> None:
        """Refresh `settings` and `is_settling`, while no frame is due. Raises as `open` does."""
        match reply := self._remote.call("status", self._session, timeout_s=SLOW_CALL_TIMEOUT_S):
            case {
                "settings": dict(settings),
                "lead_s": float(lead_s) | int(lead_s),
                "readout_s": float(readout_s) | int(readout_s),
                "warnings": [*warnings],
                "settling": bool(settling),
            } if 0 <= lead_s <= MAX_LEAD_S and 0 <= readout_s <= MAX_READOUT_S:
                self._check_timing(1e3 * lead_s, 1e3 * readout_s)
                self._check_settings(settings)
            case _:
                raise self._remote.create_reply_error("status", reply)
        if settings and (not self.settings or self.is_settling != settling):
            logger.info("The camera reads back %s", settings)
        if self.is_settling and not settling:
            logger.warning("The camera has settled.")
        if time.monotonic() >= self._next_warning_s:
            self._next_warning_s = time.monotonic() + WARNING_INTERVAL_S
            for warning in warnings:
                logger.warning("%s", str(warning)[:MAX_MESSAGE_LENGTH])
        self.settings = settings
        self.is_settling = settling

    def _check_timing(self, lead_ms: float, readout_ms: float) -> None:
        changes = {}
        if lead_ms > self._sequence.camera_lead_ms + MAX_MISSED_LIGHT_FRACTION * self._min_exposure_ms:
            changes["camera_lead_ms"] = _round_up(lead_ms)
        if _round_up(readout_ms) > _round_up(self._sequence.readout_ms):
            changes["readout_ms"] = _round_up(readout_ms)
        if changes:
            raise CameraTooSlow(changes)

    def _check_settings(self, settings: dict[str, Any]) -> None:
        for conditions in self._conditions:
            if changes := conditions.find_camera_changes(settings):
                raise ControllerFault(
                    f"The calibration was made for other camera settings: {'; '.join(changes)}. Restore "
                    "them, or submit Calibrate imaging."
                )

    def _check_no_surplus(self, trigger: int, blocked_s: float) -> None:
        """Raise `ControllerFault` if a surplus frame arrives. `blocked_s` is the duration of the last image's
        reads.
        """
        # After a delayed frame, the next one needs only its readout time. If the camera is slower overall,
        # the next one arrives a full frame period later.
        timeout_s = self._sequence.readout_ms / 1e3
        if blocked_s > timeout_s:
            timeout_s += self._exposure_s + blocked_s
        timeout_s = min(timeout_s, self._frame_timeout_s)
        reply = self._remote.call(
            "read",
            self._session,
            int(trigger),
            timeout_s,
            0.0,
            0,
            0,
            timeout_s=self._frame_timeout_s + TIMEOUT_MARGIN_S,
        )
        match reply:
            case {"fault": ""}:
                return
            case {"fault": str(fault)}:
                raise ControllerFault(fault[:MAX_MESSAGE_LENGTH])
        raise self._remote.create_reply_error("read", reply)

    def _build_error_result(self) -> DetectionResult:
        return DetectionResult(
            np.zeros(self._shape, np.float32), np.zeros(self._shape, bool), self._error_message, time.time()
        )

    def _validate_frame(self, method: str, frame: Any) -> Frame:
        if not (isinstance(frame, np.ndarray) and frame.ndim == 2 and frame.dtype.kind in "uif"):
            raise self._remote.create_reply_error(method, frame)
        return frame

    def _request_frame_reservation(self) -> int | None:
        reply = self._remote.call("set_aside", self._session, self._read_count, timeout_s=SLOW_CALL_TIMEOUT_S)
        if not isinstance(reply, int | None):
            raise self._remote.create_reply_error("set_aside", reply)
        return reply

    def _request_flush(self) -> bool:
        reply = self._remote.call("flush", self._session, timeout_s=SLOW_CALL_TIMEOUT_S)
        if not isinstance(reply, bool):
            raise self._remote.create_reply_error("flush", reply)
        return reply

    def _request_detection(self, trigger: int, busy_s: float, calibration: int, due: int) -> DetectionResult:
        request_time_s = time.time()
        reply = self._remote.call(
            "read",
            self._session,
            trigger,
            self._frame_timeout_s,
            busy_s,
            calibration,
            due,
            timeout_s=due * self._frame_timeout_s + TIMEOUT_MARGIN_S,
        )
        match reply:
            case {"trigger": int(number), "fault": str(fault)} if fault and number == trigger:
                raise ControllerFault(fault[:MAX_MESSAGE_LENGTH])
            case {
                "trigger": int(number),
                "fault": "",
                "signals": np.ndarray() as signals,
                "occupancy": np.ndarray() as occupancy,
                "age_s": float(age_s),
                "time_s": float(answered_s),
            } if number == trigger and 0 <= age_s < math.inf and self._is_valid_detection(signals, occupancy):
                now_s = time.time()
                # Use the controller's timestamp only if it is consistent with the local clock.
                ready_time_s = (answered_s if request_time_s <= answered_s <= now_s else now_s) - age_s
                return DetectionResult(signals, occupancy, ready_time_s=ready_time_s)
        raise self._remote.create_reply_error("read", reply)

    def _is_valid_detection(self, signals: Any, occupancy: Any) -> bool:
        return (
            signals.shape == occupancy.shape == self._reply_shape
            and (signals.dtype, occupancy.dtype) == (np.float32, np.bool_)
            and bool(np.isfinite(signals).all())
            and occupancy.view(np.uint8).max(initial=0) <= 1
        )


def _round_up(time_ms: float) -> float:
    """Round up to 0.1 ms, ignoring floating-point error."""
    return math.ceil(round(10 * time_ms, 6)) / 10
