"""Running statistics of a run, and the limits on consecutive failures."""

from collections import Counter
from typing import Any

from artiq_pca.cycle.records import CycleRecord, Outcome
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab

ERROR_OUTCOMES = (Outcome.BAD_FRAME, Outcome.NO_PLAN, Outcome.FAILED)
# A shift that can be corrected leaves far fewer consecutive cycles in doubt than this.
MAX_CYCLES_IN_DOUBT = 30

# The unit of each summary key that has one.
SUMMARY_UNITS = {"nominal_ms": "ms", "played_ms": "ms", "latency_ms": "ms"}


class ConsecutiveFailureError(InputError):
    """Too many consecutive cycles failed, so the apparatus needs manual intervention."""


class RunStatistics:
    """Accumulates cycles in constant time and memory. Log a record first: `add_cycle` may raise."""

    def __init__(self, lab: Lab) -> None:
        self._limits = lab.cycle
        self.cycles = 0
        self.outcomes: Counter[Outcome] = Counter()
        self._filling_sum = self._nominal_us = self._played_us = self._latency_us = 0.0
        self._plan_count = self._measurement_count = self._consecutive_empty = self._consecutive_errors = 0
        self._consecutive_in_doubt = 0

    @property
    def defect_free(self) -> int:
        """The number of cycles whose last image was defect-free."""
        return self.outcomes[Outcome.DEFECT_FREE]

    def add_cycle(self, record: CycleRecord) -> None:
        """Accumulate one cycle. Raise `ConsecutiveFailureError` after too many bad cycles in a row."""
        self.cycles += 1
        self.outcomes[record.outcome] += 1
        self._filling_sum += record.filling
        self._measurement_count += len(record.measurements)
        for round_record in record.rounds:
            if round_record.move_table is not None:
                self._plan_count += 1
                self._nominal_us += round_record.nominal_us
                self._played_us += round_record.played_us
                self._latency_us += round_record.latency_us
        if record.outcome == Outcome.TOO_FEW_ATOMS:
            self._consecutive_empty = self._consecutive_empty + 1
        else:
            self._consecutive_empty = 0
        if record.outcome in ERROR_OUTCOMES:
            self._consecutive_errors = self._consecutive_errors + 1
        else:
            self._consecutive_errors = 0
        if record.drift:
            self._consecutive_in_doubt = self._consecutive_in_doubt + 1 if record.drift.in_doubt else 0
            if self._consecutive_in_doubt >= MAX_CYCLES_IN_DOUBT:
                raise ConsecutiveFailureError(
                    f"The array can no longer be followed: {self._consecutive_in_doubt} cycles in a row are "
                    f"in doubt, and the analysis omits them. {record.drift.warning}"
                )
        if 0 < self._limits.stop_after_empty_cycles <= self._consecutive_empty:
            raise ConsecutiveFailureError(
                f"Loading has collapsed: {self._consecutive_empty} cycles in a row had too few atoms. "
                f"The last: {record.reason} "
                "Check the MOT, the tweezers and the calibration, or use a smaller target."
            )
        if 0 < self._limits.stop_after_bad_cycles <= self._consecutive_errors:
            raise ConsecutiveFailureError(
                f"{self._consecutive_errors} cycles in a row ended in a fault. The last: {record.reason}"
            )

    def build_summary(self) -> dict[str, Any]:
        """Return a flat, JSON-serialisable summary. Move times are means per cycle, latency per plan."""
        cycles = max(self.cycles, 1)
        return {
            "cycles": self.cycles,
            **{outcome.name.lower(): self.outcomes[outcome] for outcome in Outcome},
            "defect_free_rate": self.defect_free / cycles,
            "filling": self._filling_sum / cycles,
            "measurements": self._measurement_count,
            "nominal_ms": self._nominal_us / cycles / 1e3,
            "played_ms": self._played_us / cycles / 1e3,
            "latency_ms": self._latency_us / max(self._plan_count, 1) / 1e3,
        }
