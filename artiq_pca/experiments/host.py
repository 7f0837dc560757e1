"""The host side of the kernel loop: it replies to each image and logs each finished cycle."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from artiq.language.core import rpc

from artiq_pca.array_types import Frame
from artiq_pca.cameras.client import CameraClient
from artiq_pca.cycle.records import (
    CycleRecord,
    CycleTarget,
    Exposure,
    Image,
    MeasurementRecord,
    Occupancy,
    Outcome,
    select_logged_drift,
)
from artiq_pca.cycle.run_statistics import ERROR_OUTCOMES, RunStatistics
from artiq_pca.cycle.state_machine import Action, CycleMachine
from artiq_pca.cycle.tracker import Likelihoods
from artiq_pca.errors import InputError
from artiq_pca.experiments.apparatus import Apparatus, escape_error_braces
from artiq_pca.experiments.live_views import LiveViews
from artiq_pca.experiments.log_queue import LogQueue
from artiq_pca.experiments.shot_tags import ScanAxes, ShotTags
from artiq_pca.imaging.detection_result import Drift
from artiq_pca.lab.tables import get_max_exposure_ms
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.log.writer import LogWriter
from artiq_pca.realtime import loop
from artiq_pca.realtime.artiq_names import Int32, Int64, Int64List, Words
from artiq_pca.realtime.loop import BAD_FRAME, pack_occupancy
from artiq_pca.realtime.sequencer import to_mu
from artiq_pca.rpc.remote import ControllerFault

# Number of recent images from which the camera's maximum latency is estimated.
LATENCY_SAMPLES = 4
NO_WORDS = np.zeros(1, np.int32)
# The actions whose reply is an opcode without data.
OPCODES = {
    Action.RELOAD: loop.RELOAD,
    Action.RELOAD_ZONE: loop.RELOAD_ZONE,
    Action.REPEAT_IMAGE: loop.REPEAT_IMAGE,
}
UNDERFLOW = (
    "RTIO underflow: the core fell behind its timeline. Measure its event rate and set it in [rf], "
    "or give your own sequences more slack."
)

logger = logging.getLogger(__name__)


class _ScienceImage(NamedTuple):
    """A measurement and the trigger index of its first exposure."""

    record: MeasurementRecord
    trigger: int
    needs_frame: bool


class CycleHost:
    """Implements the RPCs of `realtime.loop.LoopHost`.

    A cycle is logged when the next one begins, because its atoms are in use until then.

    `listeners` are called with each record. `assembled` is the tracked state after the cycle's last round.
    `occupancy` is the same, or that of a later science image alone. Both are None after a bad frame.
    `is_acquired` is true while kernels may run.
    """

    camera: CameraClient
    likelihoods: Likelihoods
    live: LiveViews

    def __init__(self, apparatus: Apparatus, scan_axes: ScanAxes) -> None:
        self._apparatus = apparatus
        self._scan_axes = scan_axes
        # May be replaced between cycles, to change the timing or the planner.
        self.machine = CycleMachine(apparatus.lab, apparatus.retention)
        self.machine.warm_up()
        self.statistics = RunStatistics(apparatus.lab)
        self.targets: list[CycleTarget | None] = [None]  # None is the lab's default target
        self.target_index = 0
        self.listeners: list[Callable[[CycleRecord], None]] = []
        self.occupancy: Occupancy | None = None
        self.assembled: Occupancy | None = None
        # This cycle's assembly images, and its latest science image with that image's index in the shot.
        self.assembly_images: list[Image] = []
        self.latest_measurement: tuple[int, MeasurementRecord] | None = None
        # Whether the drift of the last measured cycle could not be followed.
        self.is_in_doubt = False
        self.is_acquired = False
        self.needs_init = True
        self.slow_cycles = self.truly_defect_free = 0
        self._tags = ShotTags()
        self._science_images: list[_ScienceImage] = []
        self._scan_values: dict[str, float] = {}
        self._species = [species.id for species in apparatus.lab.setup.species]
        # Camera trigger counts in this cycle: in total, and up to the end of its rounds.
        self._trigger_count = self._round_trigger_count = 0
        self._is_refill = False
        self._max_wait_s = 0.0
        self._warned: dict[str, bool] = {}
        # For recent valid images that needed no planning: the time from the readout until the reply.
        self._latencies_mu: deque[int] = deque(maxlen=LATENCY_SAMPLES)
        self._is_latency_sample = False
        self._after_user_code = False
        # Such a frame shows that the camera has another trigger source, whatever devices were requested.
        self._has_seen_user_frame = False

    def set_log(self, log: LogWriter) -> None:
        """Write the cycles to `log`, which the caller closes."""
        self.log = log
        self._log_queue = LogQueue(log)

    def begin_cycle(self, start: Int32, target: Int32) -> bool:
        """Log the previous cycle and start a new one. Return whether the RF device needs initialising.

        A refill with a `target` of -1 reuses the previous target.
        """
        is_refill = start != loop.ASSEMBLE
        self._require_acquired("refill" if is_refill else "assemble")
        if is_refill and target == -1:
            target_index = self.target_index
        else:
            target_index = int(target)
        if not 0 <= target_index < len(self.targets):
            raise InputError(
                f"There is no target {target_index}. Give 0 for the lab's own, or a number that add_target() "
                f"returned; the highest is {len(self.targets) - 1}."
            )
        with escape_error_braces():
            self._tags.require_unambiguous()
        self.finish_cycle(atoms_wait=is_refill)
        self.camera.flush()
        self.target_index = target_index
        self._is_refill = is_refill
        self._max_wait_s = 0.0
        self._trigger_count = self._round_trigger_count = 0
        self.occupancy = self.assembled = None
        self.assembly_images = []
        self.latest_measurement = None
        self._tags.begin_shot(same_atoms=is_refill)
        self._scan_values = self._scan_axes.read_values()
        self.machine.set_likelihoods(self.likelihoods)
        self.machine.begin_cycle(
            self.statistics.cycles, self.targets[target_index], refill=is_refill, reload=start != loop.REFILL
        )
        needs_init = self.needs_init
        self.needs_init = False
        return needs_init

    def get_drain_mu(self, timing_revision: Int32) -> Int64:
        """Return how long after the user's code a frame that it triggered may still arrive."""
        apparatus = self._apparatus
        if timing_revision != apparatus.timing_revision:
            sequence = apparatus.lab.sequence
            raise InputError(
                "This kernel was compiled before the camera reported its times. Precompile it inside `with "
                f"array:`, or set sequence.camera_lead_ms = {sequence.camera_lead_ms:g} and "
                f"sequence.readout_ms = {sequence.readout_ms:g}."
            )
        if apparatus.camera_triggers.is_exclusive() and not self._has_seen_user_frame:
            return int(apparatus.sequencer.readout_mu)
        self._after_user_code = True
        # Until the camera has delivered a frame, only the timeout bounds its latency.
        timeout_mu = to_mu(apparatus.core, apparatus.lab.camera.timeout_ms)
        latency_mu = max(self._latencies_mu, default=timeout_mu)
        # The exposure runs to its end, however short the user's trigger pulse is.
        exposure_mu = to_mu(apparatus.core, get_max_exposure_ms(apparatus.lab))
        return int(exposure_mu + apparatus.sequencer.readout_mu + latency_mu)

    def clear_camera(self) -> None:
        """Reserve the frames triggered by user code, and clear an earlier frame error."""
        self._require_acquired("measure")
        frame_count = self.camera.reserve_user_frames()
        self._has_seen_user_frame |= frame_count > 0
        if frame_count and self.machine.is_running and not self._trigger_count:
            self.camera.flush()  # they were triggered before this shot

    @rpc(flags={"async"})
    def on_cleared(self, wait_mu: Int64) -> None:
        """Record the wait before a science image or refill, which counts like a reply's wait."""
        self._max_wait_s = max(self._max_wait_s, self._to_seconds(wait_mu))

    def on_image(self, starts_mu: Int64List, busy_mu: Int64) -> tuple[Int32, Words]:
        """Read the frames of one round, and return the kernel's next opcode and its data."""
        apparatus = self._apparatus
        machine = self.machine
        # Simulated time does not advance the camera's clock.
        if apparatus.virtual_lab is None:
            busy_s = self._to_seconds(busy_mu)
        else:
            busy_s = 0.0
        exposures = self._read_exposures(starts_mu, busy_s)
        self._round_trigger_count = self._trigger_count
        decision = machine.on_image(exposures)
        self.occupancy = self.assembled = machine.occupancy
        self.assembly_images.append(machine.latest)
        if decision.program is not None:
            self._is_latency_sample = False
            try:
                return loop.PLAY, apparatus.player.load(decision.program)
            except ControllerFault as error:
                machine.abort(str(error))  # nothing was played, and the client reconnects automatically
        if decision.action in OPCODES:
            return OPCODES[decision.action], NO_WORDS
        if apparatus.virtual_lab is not None:
            target = machine.target
            self.truly_defect_free += apparatus.virtual_lab.is_defect_free(target.species, target.clear)
        if machine.outcome != Outcome.DEFECT_FREE:
            return loop.ABORT, self._pack_occupancy()
        self._tags.record_ready()
        return loop.READY, self._pack_occupancy()

    @rpc(flags={"async"})
    def on_image_reply(self, wait_mu: Int64) -> None:
        """Record the wait measured on the core's clock, which includes the network latency."""
        self.machine.record_wait(self._to_seconds(wait_mu))
        self.machine.predict_occupancy()  # while the moves play
        self._record_latency(wait_mu)
        self._max_wait_s = max(self._max_wait_s, self._to_seconds(wait_mu))

    def on_measurement(self, starts_mu: Int64List, opcode: Int32) -> Words:
        """Read a science image and return the packed occupancy. Buffer it until its cycle is logged."""
        if opcode != loop.COUNT and not self.machine.is_running:
            raise InputError("measure() needs a shot to belong to. Call assemble() or refill() first.")
        trigger = self._trigger_count
        image = self.machine.merge_exposures(self._read_exposures(starts_mu, 0.0, is_science=True))
        record = MeasurementRecord(image, self._scan_axes.read_values())
        tags = {**record.tags, **self._tags.get_current_values()}
        self.latest_measurement = (len(self._science_images), MeasurementRecord(image, tags))
        if opcode != loop.COUNT:
            self._science_images.append(_ScienceImage(record, trigger, opcode == loop.MEASURE_WITH_FRAME))
        self._tags.record_image(is_logged=opcode != loop.COUNT)
        self.occupancy = _get_valid_occupancy(image)
        self._warn_once("science", image.fault and f"A science image is bad, and gave -1: {image.fault}")
        return self._pack_occupancy()

    @rpc(flags={"async"})
    def on_measurement_reply(self, wait_mu: Int64) -> None:
        """Record the camera latency of a science image."""
        self._record_latency(wait_mu)

    def on_underflow(self) -> Words:
        """Fail the cycle and invalidate the occupancy, because the moves may be incomplete."""
        self.fail_cycle(UNDERFLOW)
        self.occupancy = self.assembled = None
        return self._pack_occupancy()

    def add_tag(self, name: str, value: float, shot: str = "") -> None:
        """Attach the number `value` to a shot; see `shot_tags.ShotTags`."""
        with escape_error_braces():
            self._tags.set(name, value, shot)

    def fail_cycle(self, reason: str) -> None:
        """Mark the current cycle as failed, and the RF device as needing initialisation."""
        self.machine.abort(reason)
        self.needs_init = True

    def finish_cycle(self, atoms_wait: bool = False) -> None:
        """Log, count and display the current cycle, if any. May raise `ConsecutiveFailureError`.

        If `atoms_wait` is true, the log is written in the background, and no drift correction is applied.
        """
        if not self.machine.is_running:
            return
        if self.machine.outcome is None:
            self.fail_cycle("An exception in the kernel ended the cycle.")
        defect_free = self.machine.outcome == Outcome.DEFECT_FREE
        stores_frames = self._apparatus.lab.log.should_store_frames(self.statistics.cycles, defect_free)
        # Drift is measured in the loading layout, which a chain's refill does not show.
        has_loading_image = not (self._is_refill and self._apparatus.lab.setup.needs_rf)
        measures_drift = has_loading_image and self.machine.outcome not in (Outcome.BAD_FRAME, Outcome.FAILED)
        first_triggers = range(0, self._round_trigger_count, len(self._species))
        round_frames = list(map(self._get_frames, first_triggers)) if stores_frames else ()
        science_frames = [
            self._get_frames(science_image.trigger) if stores_frames or science_image.needs_frame else ()
            for science_image in self._science_images
        ]
        drift = None
        if measures_drift:
            drifts = [self.camera.measure_drift(species, atoms_wait) for species in self._species]
            drift = select_logged_drift(drifts)
        if drift is not None:
            self.is_in_doubt = drift.in_doubt
        record = self._build_record(round_frames, science_frames, drift)
        with escape_error_braces():
            self._log_queue.append(record, atoms_wait)
            self._log_cycle_warnings(record)
            self.live.add_cycle(record)
            for listener in self.listeners:
                listener(record)
            self.statistics.add_cycle(record)
        if self.live.is_due:
            self.broadcast_views()

    def log_aborted_cycle(self, reason: str) -> None:
        """Log the current cycle as failed during shutdown, without calling the camera or master."""
        self._log_queue.drain()
        if self.machine.is_running:
            self.fail_cycle(reason)
            record = self._build_record((), [()] * len(self._science_images), None)
            self.log.append(record)
            self.statistics.add_cycle(record)

    def flush_log(self) -> None:
        """Wait until every finished cycle is on disk. Raise `LogError` if a write failed."""
        self._log_queue.drain()
        self.log.sync()

    def broadcast_views(self) -> None:
        """Broadcast the live views of the last cycle, unless they are up to date."""
        self.live.show_cycle(lambda: self._get_frames(self._round_trigger_count - len(self._species)))

    def _build_record(
        self,
        frames: Sequence[tuple[Frame | None, ...]],
        science_frames: Sequence[tuple[Frame | None, ...]],
        drift: Drift | None,
    ) -> CycleRecord:
        science_images = self._science_images
        self._science_images = []
        cycle_tags, measurement_tags = self._tags.close()
        measurements = tuple(
            replace(science_image.record, tags={**science_image.record.tags, **tags}, frames=image_frames)
            for science_image, tags, image_frames in zip(
                science_images, measurement_tags, science_frames, strict=True
            )
        )
        return replace(
            self.machine.finish_cycle(frames, drift),
            tags=self._scan_values | cycle_tags,
            measurements=measurements,
        )

    def _require_acquired(self, method: str) -> None:
        if not self.is_acquired:
            raise InputError(f"{method}() was called outside `with array:`. Call the kernel in such a block.")

    def _to_seconds(self, time_mu: Int64) -> float:
        return float(time_mu * self._apparatus.core.ref_period)

    def _record_latency(self, wait_mu: Int64) -> None:
        if self._is_latency_sample:
            self._latencies_mu.append(int(wait_mu))

    def _read_exposures(
        self, starts_mu: Int64List, busy_s: float, is_science: bool = False
    ) -> list[Exposure]:
        detections = self.camera.read_image(
            self._trigger_count, busy_s, self.machine.layout, self._after_user_code, is_science
        )
        self._after_user_code = False
        self._is_latency_sample = not any(detection.fault for detection in detections)
        self._trigger_count += len(detections)
        if self.machine.layout == Layout.SORTED:
            self._apparatus.sequencer.comb.check_outputs(detections, self.machine.requirements.sites)
        return list(map(Exposure, detections, map(self._to_seconds, starts_mu)))

    def _get_frames(self, trigger: int) -> tuple[Frame | None, ...]:
        """Return each species' frame of the image whose first trigger index is `trigger`."""
        return tuple(self.camera.get_frame(trigger + offset) for offset in range(len(self._species)))

    def _pack_occupancy(self) -> Words:
        requirements = self.machine.requirements
        unknown = 0 if self.machine.atoms_lost else BAD_FRAME
        if self.occupancy is None:
            fillable = unknown
        else:
            fillable = requirements.count_fillable(self.occupancy)
        return pack_occupancy(self.occupancy, requirements.target_species, fillable, len(self._species))

    def _log_cycle_warnings(self, record: CycleRecord) -> None:
        self._warn_once(
            "fault", record.reason if record.outcome in ERROR_OUTCOMES or self.machine.atoms_lost else ""
        )
        if record.drift:
            self._warn_once("drift", record.drift.warning)
        wait_ms = 1e3 * self._max_wait_s
        limit_ms = self._apparatus.lab.sequence.slow_wait_ms
        # A cycle with an error has its own warning.
        is_slow = wait_ms > limit_ms and record.outcome not in ERROR_OUTCOMES
        self.slow_cycles += is_slow
        warning = (
            f"The atoms waited {wait_ms:.0f} ms for the host, and sequence.slow_wait_ms is {limit_ms:g}. "
            "Check the host's load, the network and the camera."
        )
        self._warn_once("wait", warning if is_slow else "")

    def _warn_once(self, subject: str, warning: str) -> None:
        """Log `warning` unless the previous call for `subject` also had one, to keep the log readable."""
        if warning and not self._warned.get(subject):
            logger.warning("Cycle %d: %s", self.statistics.cycles, warning)
        self._warned[subject] = bool(warning)


def _get_valid_occupancy(image: Image) -> Occupancy | None:
    if image.fault:
        return None
    return image.occupancy
