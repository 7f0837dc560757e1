"""The experiment that assembles the target repeatedly."""

import time
from typing import TYPE_CHECKING

from artiq.language.environment import EnumerationValue, StringValue

from artiq_pca.errors import InputError
from artiq_pca.experiments import calibrate
from artiq_pca.experiments.arguments import create_count_widget, create_time_widget
from artiq_pca.experiments.cycle_loop import CyclingExperiment
from artiq_pca.experiments.lab_source import build_lab_expid
from artiq_pca.experiments.run_storage import find_calibration_file_key
from artiq_pca.realtime.loop import ASSEMBLE, REFILL_FROM_ZONE

if TYPE_CHECKING:
    from artiq_pca.cycle.records import CycleRecord

NEW_LOAD = "new load"
REFILL = "refill"
# After these outcomes a refill cannot succeed, so the next cycle loads again.
RELOAD_OUTCOMES = ("NO_SPARES", "TOO_FEW_ATOMS", "NO_PLAN")
NEVER = "never"
ON_DRIFT = "on drift"
AFTER_EACH_RUN = "after each run"
# Drift must persist for this many cycles. This also limits how often a faulty apparatus is recalibrated.
MAX_DRIFT_CYCLES = 10


class Rearrange(CyclingExperiment):
    """Rearrange"""

    def build(self) -> None:
        """Declare the dashboard's arguments."""
        self.add_argument(
            "cycles", create_count_widget(100), "How many arrays to assemble. 0: until stopped."
        )
        self.add_argument(
            "period", create_time_widget(0), "From the start of one cycle to the next. 0: as fast as it goes."
        )
        self.add_argument(
            "mode",
            EnumerationValue([NEW_LOAD, REFILL], NEW_LOAD),
            "Refill keeps the atoms from cycle to cycle, and fills the holes from the spares or the loading "
            "zone. It loads anew only when those run out.",
        )
        self.add_argument(
            "more_targets",
            StringValue(""),
            "Targets that take turns with the first, with semicolons: 8x8; ring:12x12; my_target.csv",
        )
        self.add_lab_arguments("target", "planner", "t1", "t2", "rounds", "keep_frames")
        self.add_argument(
            "resubmit_after",
            create_time_widget(0),
            "When all cycles are done, submit this run again, due after this time. 0: do not.",
            "Overnight",
        )
        self.add_argument(
            "recalibrate",
            EnumerationValue([NEVER, ON_DRIFT, AFTER_EACH_RUN], NEVER),
            "Queue Calibrate imaging. On drift, this run ends, and a new one follows the calibration.",
            "Overnight",
        )

    def prepare(self) -> None:
        """Register the additional targets, and reject a recalibration that would have no effect."""
        super().prepare()
        for target in self.more_targets.split(";"):
            if target := target.strip().strip('"'):
                self.array.add_target(target)
        if self.recalibrate != NEVER and (key := find_calibration_file_key(self.array.lab)):
            raise InputError(
                f"recalibrate is {self.recalibrate!r}, but {key} fixes the calibration. "
                "Remove that key from the lab file, or do not recalibrate."
            )
        self._drift_cycle_count = 0
        self.array.cycles.listeners.append(self._track_drift)
        # A run that follows a recalibration continues the cycle count of the run that drift ended.
        self._requested_cycles = self.cycles - (self.scheduler.expid or {}).get("pca_cycles_done", 0)

    def is_done(self) -> bool:
        """Return whether all cycles have run, or drift has persisted for `MAX_DRIFT_CYCLES`."""
        return self._has_run_all_cycles() or self._needs_recalibration()

    def get_next_start(self, first: bool) -> int:
        """Return a refill in refill mode, unless a pause, a shortage of atoms or drift requires a load."""
        machine = self.array.cycles.machine
        has_atoms = machine.outcome is not None and machine.outcome.name not in RELOAD_OUTCOMES
        is_refill = self.mode == REFILL and not first and has_atoms and not machine.atoms_lost
        # Drift is corrected only before a load, so a lasting warning causes one at intervals.
        if is_refill and self._drift_cycle_count % MAX_DRIFT_CYCLES != 1:
            return REFILL_FROM_ZONE
        return ASSEMBLE

    def get_next_target(self) -> int:
        """Return the next target's index, in round-robin order."""
        return self.statistics.cycles % len(self.array.cycles.targets)

    def finish_run(self, terminated: bool) -> None:
        """Queue the calibration and the next run as configured, unless this run was `terminated`."""
        self.set_dataset("pca.summary.late_cycles", self.late_cycles)
        if terminated:
            return
        if self._needs_recalibration() or self.recalibrate == AFTER_EACH_RUN:
            expid = calibrate.build_calibration_expid(
                self.scheduler.expid, lab_file=self.lab_file, ideal=self.ideal
            )
            expid |= build_lab_expid(self.scheduler.expid)
            rid = self.scheduler.submit(expid=expid, priority=self.scheduler.priority + 1)
            print(f"Calibrate imaging is queued as RID {rid}.")
        if not self._has_run_all_cycles():
            completed_cycles = self.cycles - self._requested_cycles + self.statistics.cycles
            rid = self.scheduler.submit(expid={**self.scheduler.expid, "pca_cycles_done": completed_cycles})
            print(f"The image has drifted. RID {rid} goes on after the calibration.")
        elif self.resubmit_after:
            expid = {key: value for key, value in self.scheduler.expid.items() if key != "pca_cycles_done"}
            rid = self.scheduler.submit(expid=expid, due_date=time.time() + self.resubmit_after)
            print(f"RID {rid} is due in {self.resubmit_after:g} s. Delete it to end the series.")

    def _has_run_all_cycles(self) -> bool:
        return self.cycles > 0 and self.statistics.cycles >= self._requested_cycles

    def _needs_recalibration(self) -> bool:
        return self.recalibrate == ON_DRIFT and self._drift_cycle_count >= MAX_DRIFT_CYCLES

    def _track_drift(self, record: "CycleRecord") -> None:
        if record.drift:
            self._drift_cycle_count = self._drift_cycle_count + 1 if record.drift.warning else 0
