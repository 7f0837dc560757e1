"""The experiment that images random loads and stores the imaging calibration for later runs."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from artiq.language.core import TerminationRequested
from artiq.language.environment import BooleanValue, EnumerationValue

from artiq_pca.array_types import Frame
from artiq_pca.errors import InputError
from artiq_pca.experiments.apparatus import Apparatus, escape_error_braces
from artiq_pca.experiments.arguments import LabExperiment, create_count_widget
from artiq_pca.experiments.lab_source import find_lab
from artiq_pca.experiments.run_storage import (
    CALIBRATION_NAMES,
    find_calibration_file_key,
    format_species_suffix,
)
from artiq_pca.limits import MAX_STACK_BYTES
from artiq_pca.realtime.artiq_names import kernel

if TYPE_CHECKING:
    from artiq_pca.imaging.calibration import Calibration

PREVIOUS_ORIENTATION = "as last time"
UPRIGHT = "upright"
ORIENTATION_FLAGS = ("swap_axes", "flip_rows", "flip_columns")
ORIENTATIONS = {
    ", ".join(
        flag_name.replace("_", " ")
        for flag_name, is_set in zip(ORIENTATION_FLAGS, flags, strict=True)
        if is_set
    )
    or UPRIGHT: flags
    for flags in product((False, True), repeat=3)
}
MAX_CONSECUTIVE_BAD_FRAMES = 10
DISPLAYED_FRAME_COUNT = 50
ROUTINE_WARNINGS = ("match ambiguous", "error rates cannot be trusted")
# Prefixes and suffixes of dataset and file names, by species.
PREFIXES = {1: "", 2: "second_"}
SUFFIXES = {1: "", 2: "-second"}

logger = logging.getLogger(__name__)


def build_calibration_expid(template_expid: Mapping[str, Any], **arguments: Any) -> dict[str, Any]:
    """Return an expid for `CalibrateImaging` that does not depend on the lab's repository.

    The log level and device overrides are copied from the expid `template_expid`.
    """
    inherited = {
        key: template_expid[key] for key in ("log_level", "devarg_override") if key in template_expid
    }
    return {**inherited, "file": __file__, "class_name": CalibrateImaging.__name__, "arguments": arguments}


class CalibrateImaging(LabExperiment):
    """Calibrate imaging"""

    orientation: str

    def build(self) -> None:
        """Declare the arguments."""
        self.add_argument("frames", create_count_widget(200, minimum=20), "How many random loads to image.")
        self.add_argument(
            "orientation",
            EnumerationValue([PREVIOUS_ORIENTATION, *ORIENTATIONS], PREVIOUS_ORIENTATION),
            "How the camera's picture must be turned to match the AOD's axes, where the traps are symmetric.",
        )
        self.add_argument(
            "save_frames", BooleanValue(False), "Keep the frames. After a failure they always are."
        )
        self.add_lab_arguments()

    def prepare(self) -> None:
        """Load the lab and compile the kernel, without accessing hardware."""
        changes = self.get_lab_changes()
        lab = find_lab(self.lab_file, changes)
        self.apparatus = Apparatus(self, lab, seed=self.seed or None, ideal=self.ideal)
        self.core = self.apparatus.core
        self.sequencer = self.apparatus.sequencer
        self._camera = self.apparatus.create_camera_client(None)
        # One tuple per load, with one frame per species.
        self._frames: list[tuple[Frame, ...]] = []
        self._consecutive_bad_frames = 0
        self._frames_kernel = self.apparatus.precompile(self.take_frames)

    def run(self) -> None:
        """Image the loads, yielding to more urgent experiments, and then calibrate."""
        if self.orientation == PREVIOUS_ORIENTATION:
            self.orientation = self.apparatus.load_result("orientation") or UPRIGHT
        self.record_arguments(self.apparatus.lab, self.apparatus.seed)
        try:
            while len(self._frames) < self.frames:
                with self.apparatus.acquire_hardware(self._camera):
                    self._frames_kernel()
                if len(self._frames) < self.frames:
                    self.apparatus.scheduler.pause()
        except TerminationRequested:
            print(f"Stopped after {len(self._frames)} frames. The stored calibration is unchanged.")
            return
        # Here and not in analyze(), which would race with the next run's start.
        stacks = dict(enumerate(map(np.stack, zip(*self._frames, strict=True)), 1))
        self._frames.clear()
        try:
            calibrations = {
                species: self._calibrate_species(frames, species) for species, frames in stacks.items()
            }
        except InputError as error:
            frame_paths = self._save_frames(stacks)
            raise InputError(
                f"{error} The stored calibration is unchanged, and the frames are in {frame_paths}."
            ) from None
        for species, calibration in calibrations.items():
            self._store_calibration(calibration, species)
        self.apparatus.store_result("orientation", self.orientation)
        if key := find_calibration_file_key(self.apparatus.lab):
            logger.warning("Runs go on using %s. Remove that key to use this calibration.", key)
        self._show_loads(calibrations, stacks)
        if self.save_frames:
            self._save_frames(stacks)

    @kernel
    def take_frames(self) -> None:
        """Load and image until there are enough frames, or the scheduler asks for a pause."""
        self.core.reset()
        self.sequencer.init()
        while self.prepare_next_frame():
            self.sequencer.load()
            self.sequencer.take_image()
            self.store_frame()

    def prepare_next_frame(self) -> bool:
        """RPC: return whether to take another frame. If so, discard the camera's stale frames."""
        if len(self._frames) >= self.frames or self.apparatus.scheduler.check_pause():
            return False
        self._camera.flush()
        # A restarted camera may be cooling again. The next `acquire_hardware` waits for it.
        return not self._camera.is_settling

    def store_frame(self) -> None:
        """RPC: store the latest frames, skipping a bad image.

        Raises `InputError` after `MAX_CONSECUTIVE_BAD_FRAMES` bad images, or if the stack would exceed
        `MAX_STACK_BYTES`.
        """
        # An error in any frame of the image is propagated to its last detection result.
        error_message = self._camera.read_image(0)[-1].fault or self.apparatus.retention.loss_cause
        frames = () if error_message else self._camera.get_frames()
        if not frames or (self._frames and frames[0].shape != self._frames[0][0].shape):
            self._consecutive_bad_frames += 1
            if self._consecutive_bad_frames >= MAX_CONSECUTIVE_BAD_FRAMES:
                cause = error_message or "it was lost, or its size differs from the first one's."
                with escape_error_braces():
                    raise InputError(
                        f"{self._consecutive_bad_frames} frames in a row were bad. The last: {cause}"
                    )
            return
        if (load_bytes := len(frames) * frames[0].nbytes) * self.frames > MAX_STACK_BYTES:
            raise InputError(
                f"{self.frames} frames would take more than {MAX_STACK_BYTES / 2**30:g} GiB. "
                f"Take at most {MAX_STACK_BYTES // load_bytes}, or use a smaller camera region."
            )
        self._consecutive_bad_frames = 0
        self._frames.append(frames)

    def _calibrate_species(self, frames: Frame, species: int) -> "Calibration":
        from artiq_pca.imaging.calibration.calibrate import calibrate
        from artiq_pca.imaging.calibration.record import Orientation

        species_lab = self.apparatus.lab.setup.species[species - 1].lab
        try:
            calibration = calibrate(
                frames, lab=species_lab, orientation=Orientation(*ORIENTATIONS[self.orientation])
            )
            calibration.check_matches_lab(species_lab)
        except InputError as error:
            raise InputError(f"{self._format_species_prefix(species)}{error}") from None
        assert calibration.conditions is not None
        return replace(
            calibration, conditions=calibration.conditions.add_camera_settings(self._camera.settings)
        )

    def _store_calibration(self, calibration: "Calibration", species: int) -> None:
        path = self.apparatus.get_result_path(self, f"{SUFFIXES[species]}.json")
        calibration.save(path)
        self.apparatus.store_result(CALIBRATION_NAMES[species], calibration.to_json())
        self.set_dataset(f"pca.{PREFIXES[species]}calibration_file", path.name)
        assert calibration.false_positive is not None and calibration.false_negative is not None
        summary = {
            "sites": len(calibration.sites),
            "loading": float(calibration.loading.mean()),
            "false_positive": float(calibration.false_positive.mean()),
            "false_negative": float(calibration.false_negative.mean()),
        }
        for name, value in summary.items():
            self.set_dataset(f"pca.summary.{PREFIXES[species]}{name}", value)
        print(
            "Calibrated {sites} sites{which}: {loading:.1%} loading; modelled error rates "
            "{false_positive:.1e} (empty read as filled) and {false_negative:.1e} (filled read as "
            "empty).".format(which=format_species_suffix(self.apparatus.lab, species), **summary)
        )
        for note in calibration.notes:
            # Most good calibrations have these notes, and recalibration may be frequent, so do not warn.
            is_routine = any(phrase in note for phrase in ROUTINE_WARNINGS)
            log_message = print if is_routine else logger.warning
            log_message(self._format_species_prefix(species) + note)

    def _format_species_prefix(self, species: int) -> str:
        if len(self.apparatus.lab.setup.species) > 1:
            return f"Species {species}: "
        return ""

    def _show_loads(self, calibrations: Mapping[int, "Calibration"], stacks: Mapping[int, Frame]) -> None:
        from artiq_pca.experiments.live_views import LiveViews
        from artiq_pca.imaging.detector import Detector

        live_views = LiveViews(self, self.apparatus.lab, tuple(calibrations.values()))
        for species, frames in stacks.items():
            detections = list(map(Detector(calibrations[species]).read, frames[-DISPLAYED_FRAME_COUNT:]))
            live_views.show_loads(detections, frames[-1], species)

    def _save_frames(self, stacks: Mapping[int, Frame]) -> str:
        paths = [self.apparatus.get_result_path(self, f"{SUFFIXES[species]}.npy") for species in stacks]
        for path, frames in zip(paths, stacks.values(), strict=True):
            np.save(path, frames)
        return " and ".join(map(str, paths))
