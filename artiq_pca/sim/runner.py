"""Run complete cycles in the virtual lab without ARTIQ, using a crate's state machine and player."""

import time
from dataclasses import replace

import numpy as np

from artiq_pca.array_types import Frame
from artiq_pca.cameras.layouts import build_layout_calibrations, get_calibration_indices, list_species_indices
from artiq_pca.cycle.records import CycleRecord, Exposure, MeasurementRecord, Outcome, select_logged_drift
from artiq_pca.cycle.run_statistics import ERROR_OUTCOMES, RunStatistics
from artiq_pca.cycle.state_machine import Action, CycleMachine
from artiq_pca.cycle.tracker import build_likelihoods
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.calibration.registration import check_line_positions
from artiq_pca.imaging.detection_result import Drift
from artiq_pca.imaging.drift import DriftCompensator
from artiq_pca.jit import COMPILED
from artiq_pca.lab import Lab
from artiq_pca.lab.tables import get_max_exposure_ms
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.sim.timing_prediction import require_safe_defaults
from artiq_pca.sim.virtual_lab import VirtualLab


class VirtualRun:
    """Run cycles in `apparatus`, a virtual lab whose frames are analysed with `calibrations`, one per
    species.

    Each calibration is the lab's calibration file, or else that of the virtual lab. `calibration` overrides
    the first. `truly_defect_free` counts the cycles so far whose true final occupancy had no defect. Host
    latency is measured and logged, but does not advance the lab's clock, so that a seed determines a run.
    """

    def __init__(
        self,
        lab: Lab,
        seed: int | None = None,
        *,
        ideal: bool = False,
        calibration: Calibration | None = None,
    ) -> None:
        self._lab = lab
        self._machine = CycleMachine(lab)
        require_safe_defaults(lab)
        views = [species.lab for species in lab.setup.species]
        explicit_calibrations = [
            _load_explicit_calibration(view, species_calibration)
            for view, species_calibration in zip(views, (calibration, None), strict=False)
        ]
        self.apparatus = VirtualLab(lab, seed, ideal, explicit_calibrations)
        loading_calibrations = [
            species_calibration or self.apparatus.calibration(species)
            for species, species_calibration in enumerate(explicit_calibrations, 1)
        ]
        self.calibrations = tuple(loading_calibrations)
        for species_calibration in loading_calibrations:
            if tuple(species_calibration.frame_shape) != self.apparatus.frame_shape:
                raise InputError(
                    f"The calibration is for frames of {species_calibration.frame_shape} pixels, "
                    "but the built-in virtual "
                    f"camera gives {self.apparatus.frame_shape}. Set simulation.use_calibration = true."
                )
        self._compensator = DriftCompensator(
            build_layout_calibrations(lab, loading_calibrations), list_species_indices(lab)
        )
        # With real loads, the drift is that of the real frames, and does not apply to simulated ones.
        self._uncorrected_detectors = tuple(self._compensator.detectors)
        self._has_real_loads = False
        # The type of the last frame whose drift was measured.
        self._frame_dtype: np.dtype[np.generic] | None = None
        # The calibration index of each exposure, for the loading layout and for the sorted layout.
        self._calibration_indices = [get_calibration_indices(lab, layout) for layout in Layout]
        # The camera has a single exposure time, which exceeds each species' light pulse by this much.
        self._extra_exposure_s = [
            1e-3 * (get_max_exposure_ms(lab) - view.sequence.camera_exposure_ms) for view in views
        ]
        self._machine.set_likelihoods(build_likelihoods(lab, loading_calibrations))
        self._rf = EmbeddedRf(lab)
        self._comb = self._machine.compiler.comb() if lab.setup.needs_rf else None
        self.truly_defect_free = 0
        self._machine.warm_up()
        self._uncorrected_detectors[0].read(VirtualLab(lab, 0, ideal, explicit_calibrations).expose())

    def run_cycle(self, number: int, load: Frame | None = None) -> CycleRecord:
        """Load, image and move until the state machine finishes, and return the cycle's record.

        `load` is a real frame from a single-species lab. If provided, it is the cycle's first image, and its
        atoms are the first load.
        """
        self._has_real_loads = load is not None
        if self._frame_dtype is not None:
            for species in self._lab.setup.species:
                self._compensator.apply_correction(species.id - 1, self._frame_dtype)
        self._machine.begin_cycle(number)
        frames: list[tuple[Frame, ...]] = []
        drift = None
        action = Action.RELOAD
        while action != Action.DONE:
            if action in (Action.RELOAD, Action.RELOAD_ZONE):
                self._load_atoms(is_full_load=action == Action.RELOAD)
            acquired_frames, exposures = self._acquire_images(None if frames else load)
            frames.append(acquired_frames)
            decision = self._machine.on_image(exposures)
            if len(frames) == 1 and not self._machine.latest.fault:
                drift = self._track_drift(acquired_frames, exposures)
            if decision.program is not None:
                self.apparatus.hear(self._rf.play(decision.program.words))
            self._machine.predict_occupancy()
            action = decision.action
        target = self._machine.target
        self.truly_defect_free += self.apparatus.is_defect_free(target.species, target.clear)
        return self._machine.finish_cycle(frames, drift)

    def add_measurement(self, record: CycleRecord, hold_s: float) -> CycleRecord:
        """Return the last cycle's `record` with a science image acquired `hold_s` seconds later, tagged
        ``hold``.
        """
        self.apparatus.wait(hold_s)
        frames, exposures = self._acquire_images(None)
        if not self._lab.log.should_store_frames(record.number, record.outcome == Outcome.DEFECT_FREE):
            frames = ()
        measurement = MeasurementRecord(self._machine.merge_exposures(exposures), frames=frames)
        return replace(record, tags={"hold": hold_s}, measurements=(measurement,))

    def _load_atoms(self, is_full_load: bool) -> None:
        zone = self._lab.loading_zone
        if self._comb is not None:
            self.apparatus.hear(self._rf.play(self._comb.words))
        if is_full_load:
            self.apparatus.load()
        else:
            self.apparatus.load(1e-3 * zone.load_ms, zone.build_mask(self._lab.traps.shape))
        if wait_ms := self._lab.sequence.after_load_ms:
            self.apparatus.wait(1e-3 * wait_ms)

    def _acquire_images(self, real_frame: Frame | None) -> tuple[tuple[Frame, ...], list[Exposure]]:
        frames = []
        exposures = []
        is_corrected = real_frame is not None or not self._has_real_loads
        detectors = self._compensator.detectors if is_corrected else self._uncorrected_detectors
        for index, calibration_index in enumerate(self._calibration_indices[self._machine.layout]):
            detector = detectors[calibration_index]
            timeline_s = self.apparatus.time_s
            if lead_ms := self._lab.sequence.camera_lead_ms:
                self.apparatus.wait(1e-3 * lead_ms)
            if real_frame is not None:
                # Apply this image's losses to the real frame's atoms too, as the analysis expects.
                detection = detector.read(real_frame)
                self.apparatus.atoms = detection.occupancy & (not detection.fault)
            frame = self.apparatus.expose(species=index + 1)
            if self._extra_exposure_s[index]:
                self.apparatus.wait(self._extra_exposure_s[index])
            frames.append(frame if real_frame is None else real_frame)
            exposures.append(Exposure(detector.read(frames[-1], time.time()), timeline_s))
        return tuple(frames), exposures

    def _track_drift(self, frames: tuple[Frame, ...], exposures: list[Exposure]) -> Drift | None:
        self._frame_dtype = frames[0].dtype
        per_species = zip(self._compensator.trackers, frames, exposures, strict=True)
        return select_logged_drift(
            [tracker.update(frame, exposure.detection) for tracker, frame, exposure in per_species]
        )


def run_smoke_test(lab: Lab, seed: int) -> None:
    """Run cycles of a `VirtualRun` until an array is sorted, to raise any error that would abort a full run.

    Raises `InputError` or `ConsecutiveFailureError`. No cycles run if the lab needs trajectories and numba is
    unavailable, since they would be too slow.
    """
    virtual_run = VirtualRun(lab, seed)
    if virtual_run.apparatus.has_trajectories and not COMPILED:
        return
    statistics = RunStatistics(lab)
    for cycle_index in range(max(lab.cycle.stop_after_empty_cycles, lab.cycle.stop_after_bad_cycles)):
        record = virtual_run.run_cycle(cycle_index)
        statistics.add_cycle(record)
        if record.outcome not in (Outcome.TOO_FEW_ATOMS, *ERROR_OUTCOMES):
            return


def _load_explicit_calibration(view: Lab, given: Calibration | None) -> Calibration | None:
    if given is None and view.camera.calibration_file:
        given = Calibration.load(view.camera.calibration_file)
    if given is not None:
        given.check_matches_lab(view)
        check_line_positions(given, view)
    return given
