"""The camera service, which owns a camera and reduces each frame in the process that receives it."""

import logging
import math
import secrets
import threading
import time
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np

from artiq_pca.array_types import Frame
from artiq_pca.cameras.camera import Camera, CameraStatus
from artiq_pca.cameras.frame_pairing import BadFrame, FramePairing, ReceivedFrame, RepeatDetector
from artiq_pca.imaging.detection_result import DetectionResult, Drift, DriftCorrection
from artiq_pca.limits import MAX_FRAME_SIDE

if TYPE_CHECKING:
    from artiq_pca.imaging.drift import DriftCompensator

PROTOCOL_VERSION = 5
# Two species, each in the two layouts of a chain and in science images.
MAX_CALIBRATIONS = 6
MAX_EXPOSURES = 2
MAX_WAIT_S = 20.0
MAX_EXPOSURE_S = 10.0
POLL_S = 0.05
# A settling camera is restarted at this interval, since it reports its state only at a start.
SETTLING_S = 10.0
MAX_STALE_FRAMES = 256

logger = logging.getLogger(__name__)


class CameraService:
    """A service that returns a signal and an occupancy bit per site for each camera trigger."""

    rpc_methods: tuple[str, ...] = (
        *("configure", "status", "flush", "read", "frame", "drift"),
        *("set_aside", "own_frame"),
    )

    def __init__(self, camera: Camera | None) -> None:
        self._camera = camera
        self._pairing = FramePairing()
        self._repeats = None if camera is None or camera.may_repeat else RepeatDetector()
        self._status = CameraStatus({})
        self._started_s = 0.0
        self._session = ""
        self._exposure_s = 0.0
        self._compensator: DriftCompensator | None = None
        self._calibration_texts: list[bytes] = []
        # For each species, the last frame whose drift was measured, and the result.
        self._last_drifts: dict[int, tuple[ReceivedFrame, Drift]] = {}
        self._stopping = threading.Event()
        self._listener: threading.Thread | None = None

    def configure(
        self, calibrations: Any, exposure_s: float, species_indices: Any = None, corrections: Any = ()
    ) -> dict[str, Any]:
        """Start the camera, end any other caller's session, and return the new session.

        `calibrations` is a list of JSON texts, each as a uint8 array, or None for raw frames.
        `species_indices` has the zero-based species of each (default: 0). A caller that continues a run
        passes each species' last `DriftCorrection` as a tuple in `corrections`.
        """
        _check_seconds("exposure_s", exposure_s, MAX_EXPOSURE_S)
        calibrations = [] if calibrations is None else calibrations
        if not isinstance(calibrations, list) or len(calibrations) > MAX_CALIBRATIONS:
            raise TypeError(f"give a list of at most {MAX_CALIBRATIONS} calibrations.")
        if not all(isinstance(text, np.ndarray) and text.dtype == np.uint8 for text in calibrations):
            raise TypeError("give each calibration's JSON text as a uint8 array.")
        texts = [text.tobytes() for text in calibrations]
        compensator = self._compensator
        # A run that acquires the camera for each shot needs the averages of its earlier sessions.
        if not corrections or texts != self._calibration_texts:
            compensator = _create_compensator(texts, species_indices, corrections, self._camera is not None)
        self._session = ""
        self._stop()
        self._compensator = compensator
        self._calibration_texts = texts
        self._last_drifts = {}
        self._exposure_s = exposure_s
        self._pairing.begin_cycle()
        self._start()
        self._session = secrets.token_hex(8)
        return {"protocol": PROTOCOL_VERSION, "session": self._session}

    def status(self, session: str) -> dict[str, Any]:
        """Return the fields of `CameraStatus`. Call this only while no frame is due."""
        self._check_session(session)
        if self._status.settling and time.monotonic() - self._started_s >= SETTLING_S:
            self._restart()
        return self._status._asdict() | {"settings": dict(self._status.settings)}

    def flush(self, session: str) -> bool:
        """Discard all frames, and count triggers from 0. Return False if `configure` must be called first."""
        if not self._session or session != self._session:
            return False
        self._collect(0.0)
        is_synchronised = self._pairing.is_synchronised
        self._pairing.begin_cycle()
        if not is_synchronised:  # a late frame may still arrive
            self._restart()
        return True

    def set_aside(self, session: str, trigger: int) -> int | None:
        """Reserve the unread frames for `own_frame`, clear any frame error, and expect `trigger` next.

        Returns the count of reserved frames, or None if `configure` must be called first.
        """
        if not self._session or session != self._session:
            return None
        self._collect(0.0)
        had_error = self._pairing.has_error
        count = self._pairing.reserve_user_frames(trigger)
        if had_error:
            self._restart()
        return count

    def own_frame(self, session: str, timeout_s: float) -> Frame | str:
        """Return the oldest user-triggered frame, or an error message if there is none."""
        self._check_session(session)
        _check_seconds("timeout_s", timeout_s, MAX_WAIT_S)
        if self._camera is not None and not self._camera.wired:
            self._camera.soft_trigger()
        self._collect(0.0 if self._pairing.has_user_frame else timeout_s)
        try:
            return self._pairing.claim_user_frame(timeout_s, wait=not self._on_demand)
        except BadFrame as error_message:
            return str(error_message)

    def read(
        self,
        session: str,
        trigger: int,
        timeout_s: float,
        busy_s: float = 0.0,
        calibration: int = 0,
        due: int = 1,
    ) -> dict[str, Any]:
        """Wait for the frame of `trigger`, and return its detection result under `calibration`, or an error.

        The trigger occurred at least `busy_s` after the last `flush` or `read`, so an earlier frame is stale.
        `due` is 2 if the trigger of a second species has already followed. If `due` is 0, this trigger was
        not sent, and the reply holds only "fault", which is empty if no frame arrives within `timeout_s`.
        """
        self._check_session(session)
        _check_seconds("timeout_s", timeout_s, MAX_WAIT_S)
        _check_seconds("busy_s", busy_s, math.inf)
        self._check_calibration(calibration)
        if due not in range(MAX_EXPOSURES + 1):
            raise ValueError(f"due = {due!r} is outside 0 to {MAX_EXPOSURES}.")
        if due == 0:
            return {"trigger": trigger, "fault": self._find_surplus(timeout_s)}
        if self._pairing.confirmed:
            min_delay_s = 0.0
        else:
            min_delay_s = self._ask_for_frames(due, timeout_s, busy_s)
        try:
            received = self._pairing.claim_frame(trigger, timeout_s, min_delay_s, not self._on_demand, due)
        except BadFrame as error_message:
            return {"trigger": trigger, "fault": str(error_message)}
        detection = self._reading(received, calibration)
        if detection.fault:
            return {"trigger": trigger, "fault": detection.fault}
        age_s = time.perf_counter() - received.clock_s
        return {
            "trigger": trigger,
            "fault": "",
            "signals": detection.signals,
            "occupancy": detection.occupancy,
            "age_s": age_s,
            "time_s": time.time(),
        }

    def frame(self, session: str, trigger: int) -> Frame | None:
        """Return the pixels of a `trigger` read since the last flush, or None if they were not stored."""
        self._check_session(session)
        received = self._pairing.stored.get(trigger)
        if received is None:
            return None
        return received.pixels

    def drift(self, session: str, exposure: int = 0, atoms_wait: bool = False) -> tuple[Any, ...] | None:
        """Track the zero-based `exposure` of this cycle's first image, using the calibration of that index.

        Unless `atoms_wait`, the species' detectors are then corrected for the next cycle. Returns the fields
        of this cycle's `Drift`.
        """
        self._check_session(session)
        self._check_calibration(exposure)
        compensator = self._compensator
        # Only the first image shows a random load, with occupied and empty sites across the array.
        first_frame = self._pairing.stored.get(exposure)
        if compensator is None or first_frame is None or first_frame.pixels is None:
            return None
        tracked_frame, drift = self._last_drifts.get(exposure, (None, None))
        if drift is None or first_frame is not tracked_frame:
            detection = self._reading(first_frame, exposure)
            if detection.fault:
                return None
            drift = compensator.trackers[exposure].update(first_frame.pixels, detection, not atoms_wait)
            self._last_drifts[exposure] = (first_frame, drift)
        if not atoms_wait:
            compensator.apply_correction(exposure, first_frame.pixels.dtype)
        return astuple(drift)

    def close(self) -> None:
        """End the session, and release the camera."""
        self._session = ""
        try:
            self._stop()
        finally:
            if self._camera is not None:
                self._camera.close()

    @property
    def _on_demand(self) -> bool:
        return self._camera is not None and self._camera.on_demand

    def _check_session(self, session: str) -> None:
        if not self._session or session != self._session:
            raise RuntimeError(
                "it has restarted, or another run has taken the camera, since this cycle began."
            )

    def _check_calibration(self, index: int) -> None:
        calibration_count = len(self._calibration_texts)
        if index not in range(max(calibration_count, 1)):
            raise ValueError(f"there is no calibration {index!r}: {calibration_count} were configured.")

    def _ask_for_frames(self, count: int, timeout_s: float, busy_s: float) -> float:
        """Request the next `count` frames. Return the minimum delay of the first, in seconds."""
        camera = self._camera
        if camera is None:
            return 0.0
        for _ in range(0 if camera.wired else count):
            camera.soft_trigger()
        self._collect(timeout_s, count)
        # Frames fetched on demand have no true arrival time.
        if camera.wired and not camera.on_demand:
            return busy_s + self._exposure_s
        return 0.0

    def _find_surplus(self, timeout_s: float) -> str:
        self._collect(timeout_s)
        # Only a wired camera's listener thread can deliver a frame during this call.
        may_deliver = self._listener is not None and self._camera is not None and self._camera.wired
        try:
            self._pairing.check_no_surplus(timeout_s if may_deliver else 0.0)
        except BadFrame as error_message:
            return str(error_message)
        return ""

    def _reading(self, received: ReceivedFrame, calibration: int) -> DetectionResult:
        """Return the detection result of `received`. That of calibration 0 was computed on receipt."""
        if calibration == 0 or received.pixels is None or self._compensator is None:
            return received.detection
        return self._compensator.detectors[calibration].read(received.pixels)

    def _arrive(self, frame_number: int, pixels: Any) -> None:
        clock_s = time.perf_counter()
        if error_message := _find_frame_error(pixels):
            pixels = None
        else:  # a read-only frame would trigger a numba compilation during the cycle
            pixels = np.require(pixels, requirements=("C", "W", "E"))
            if self._repeats is not None and (repeat := self._repeats.find_error(pixels)):
                self._pairing.set_error(repeat)
        if error_message or self._compensator is None:
            detection = DetectionResult(np.zeros((0, 0), np.float32), np.zeros((0, 0), bool), error_message)
        else:
            detection = self._compensator.detectors[0].read(pixels)
        self._pairing.add_frame(frame_number, ReceivedFrame(pixels, detection, clock_s))

    def _start(self) -> None:
        self._pairing.handle_restart()
        if self._camera is None:
            return
        try:
            self._camera.start(self._exposure_s)
            status = self._camera.status()
            self._started_s = time.monotonic()
        except Exception as error:
            self._pairing.set_error(f"the camera did not start: {error!r}")
            raise
        if status.settings != self._status.settings:
            logger.info("The camera reads back %s", dict(status.settings))
        self._status = status
        if self._camera.on_demand:
            self._collect(0.0)  # the source may still hold old frames
            self._pairing.handle_restart()
        else:
            self._stopping.clear()
            self._listener = threading.Thread(target=self._listen, args=(self._camera,), daemon=True)
            self._listener.start()

    def _restart(self) -> None:
        self._pairing.set_error("the camera could not be restarted.")  # cleared if the restart succeeds
        self._stop()
        self._start()

    def _stop(self) -> None:
        self._stopping.set()
        if self._listener is not None:
            self._listener.join(MAX_WAIT_S)
            if self._listener.is_alive():
                raise RuntimeError("the camera's library hangs. Restart the controller.")
            self._listener = None
        if self._camera is not None:
            self._camera.stop()

    def _collect(self, timeout_s: float, count: int = 1) -> None:
        """For an on-demand camera, wait for `count` frames, and then fetch all remaining ones."""
        if self._camera is None or not self._camera.on_demand:
            return
        try:
            for fetched_count in range(MAX_STALE_FRAMES):
                if (
                    numbered_frame := self._camera.next_picture(timeout_s if fetched_count < count else 0.0)
                ) is None:
                    return
                self._arrive(*numbered_frame)
        except Exception as error:  # user code may raise anything
            self._pairing.set_error(f"the camera failed: {error}")
        else:
            raise RuntimeError(
                "the frames never run out. next_frame() must give None when it has no new one."
            )

    def _listen(self, camera: Camera) -> None:
        try:
            while not self._stopping.is_set():
                if (numbered_frame := camera.next_picture(POLL_S)) is not None:
                    self._arrive(*numbered_frame)
        except Exception as error:  # exception types differ between vendor libraries
            logger.exception("The camera failed")
            self._pairing.set_error(f"the camera failed: {error!r}")


def _create_compensator(
    texts: list[bytes], species_indices: Any, corrections: Any, any_pixel_type: bool
) -> "DriftCompensator | None":
    """Return the detectors of the calibrations in `texts`, or None if there are none."""
    if not texts:
        return None
    # These import numba, which ARTIQ's repository scan must not wait for.
    from artiq_pca.imaging.calibration import Calibration
    from artiq_pca.imaging.detector import NATIVE_TYPES
    from artiq_pca.imaging.drift import DriftCompensator

    species_indices = species_indices or [0] * len(texts)
    if len(species_indices) != len(texts):
        raise ValueError(f"species_indices = {species_indices!r} needs {len(texts)} entries.")
    compensator = DriftCompensator(
        [Calibration.from_json(text.decode()) for text in texts],
        species_indices,
        [DriftCorrection(*map(float, values)) for values in corrections],
    )
    # Compile now, to avoid the latency during a cycle.
    for detector in compensator.detectors:
        for dtype in NATIVE_TYPES if any_pixel_type else (np.uint16,):
            detector.read(np.zeros(detector.calibration.frame_shape, dtype))
    return compensator


def _find_frame_error(pixels: Any) -> str:
    if not isinstance(pixels, np.ndarray) or pixels.dtype.kind not in "uif":
        return f"the camera gave {pixels!r:.60}, which is not an array of numbers."
    if pixels.ndim != 2 or not pixels.size or max(pixels.shape) > MAX_FRAME_SIDE:
        return f"the frame has the shape {pixels.shape}; it needs two sides of 1 to {MAX_FRAME_SIDE} pixels."
    return ""


def _check_seconds(name: str, value: float, maximum: float) -> None:
    if not 0 <= value <= maximum:
        raise ValueError(f"{name} = {value!r} is outside 0 to {maximum:g} s.")
