"""An experiment that cycles in one kernel, and yields to the scheduler between cycles."""

import logging
import time

import numpy as np
from artiq.language.core import TerminationRequested

from artiq_pca.experiments.arguments import LabExperiment
from artiq_pca.experiments.atom_array import AtomArray
from artiq_pca.realtime.artiq_names import Int32, at_mu, kernel, now_mu
from artiq_pca.realtime.loop import ASSEMBLE

# The host sleeps in steps of POLL_S through a period's idle time. The core times the last LEAD_TIME_S.
POLL_S = 0.25
LEAD_TIME_S = 0.1
STOP = -1

logger = logging.getLogger(__name__)


class CyclingExperiment(LabExperiment):
    """Base class: implement `is_done`, and optionally `prepare_cycle` and `finish_run`."""

    period = 0.0

    def is_done(self) -> bool:
        """Return whether the run needs no more cycles."""
        raise NotImplementedError

    def get_next_start(self, first: bool) -> int:
        """Return the next cycle's start code (see `realtime.loop`).

        `first` is true for a kernel's first cycle, which has no atoms.
        """
        return ASSEMBLE

    def get_next_target(self) -> int:
        """Return the index of the next cycle's target."""
        return 0

    def prepare_cycle(self) -> None:
        """Hook called on the host after the previous cycle has been logged."""

    def finish_run(self, terminated: bool) -> None:
        """Hook called after the log is closed, unless the run ended in an error."""

    def prepare(self) -> None:
        """Load the lab, warm up the planner and compile the kernel."""
        changes = self.get_lab_changes()
        self.array = AtomArray(self, self.lab_file, changes, seed=self.seed or None, ideal=self.ideal)
        self.array.prepare()
        self.array.loop.has_user_code = False
        self.core = self.array.core
        self.scheduler = self.array.apparatus.scheduler
        self.statistics = self.array.cycles.statistics
        self.record_arguments(self.array.lab, self.array.apparatus.seed)
        self.period_mu = np.int64(round(self.period / self.core.ref_period))
        self.late_cycles = 0
        self._cycles_kernel = self.array.apparatus.precompile(self.run_cycles)

    def run(self) -> None:
        """Run cycles until `is_done`, pausing whenever the scheduler requests it."""
        terminated = False
        try:
            while not self.is_done():
                with self.array:
                    self._cycles_kernel()
                if not self.is_done():
                    self.scheduler.pause()
        except BaseException as error:
            self.array.close(error)
            if not (terminated := isinstance(error, TerminationRequested)):
                raise
        self.array.close()
        summary = self.statistics.build_summary()
        print(
            f"{summary['cycles']} cycles, {summary['defect_free_rate']:.1%} defect-free in the last image, "
            f"{summary['filling']:.3%} filling."
        )
        if slow_cycle_count := self.array.cycles.slow_cycles:
            limit_ms = self.array.lab.sequence.slow_wait_ms
            logger.warning(
                "In %d cycles the atoms waited over %g ms for the host.", slow_cycle_count, limit_ms
            )
        self.finish_run(terminated)

    @kernel
    def run_cycles(self) -> None:
        """Run one cycle per period until `schedule_next_cycle` returns STOP."""
        self.core.reset()
        due_mu = now_mu()
        is_late = False
        first = True
        while True:
            idle_s = self.core.mu_to_seconds(due_mu - self.core.get_rtio_counter_mu())
            start, target = self.schedule_next_cycle(idle_s, is_late, first)
            if start == STOP:
                break
            if due_mu > now_mu():
                at_mu(due_mu)
            self.array.loop.run(start, target)
            is_late = not first and self.array.loop.start_mu > due_mu
            first = False
            due_mu = self.array.loop.start_mu + self.period_mu

    def schedule_next_cycle(self, idle_s: float, is_late: bool, first: bool) -> tuple[Int32, Int32]:
        """RPC: return the start code (or STOP) and target of the next cycle, due in `idle_s`."""
        wake_s = time.monotonic() + idle_s - LEAD_TIME_S
        start = self.get_next_start(first)
        self.array.cycles.finish_cycle(atoms_wait=start != ASSEMBLE)
        if is_late and self.period:
            self.late_cycles += 1
            if self.late_cycles == 1:
                logger.warning(
                    "Cycle %d began late: the one before it took longer than the period of %g s.",
                    self.statistics.cycles - 1,
                    self.period,
                )
        while not self.is_done() and not self.scheduler.check_pause():
            if (remaining_s := wake_s - time.monotonic()) <= 0:
                self.prepare_cycle()
                return start, self.get_next_target()
            time.sleep(min(remaining_s, POLL_S))
        return STOP, 0
