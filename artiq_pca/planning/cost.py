"""The cost of a validated plan: its duration, and the transfers and travel of its atoms."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from artiq_pca.lab.motion import compute_sweep_us
from artiq_pca.planning.move_table import CAPTURE, CHAIN, DROP, RELEASE, STAGES
from artiq_pca.planning.trace import PlanTrace


@dataclass(frozen=True, slots=True)
class Cost:
    """The paper's C, R, D and T = (C + R) t1 + D t2, with the totals over single atoms.

    `distance` is D, the sum of each sweep's longest path. It and `atom_travel` are in sites, and are integers
    for a plan on the grid lines. `time_us` follows the requested law of motion.

    With several concurrent AODs, `time_us` is when the last ends, and `serial_us` is the duration of the same
    steps on one AOD. The other metrics, and those of each stage, are sums over the AODs.
    """

    captures: int
    releases: int
    distance: float
    time_us: float
    atom_transfers: int
    atom_travel: float
    stages: "dict[str, Cost]" = field(default_factory=dict)
    serial_us: float | None = None

    @property
    def moves(self) -> float:
        """The paper's M."""
        return (self.captures + self.releases) / 2

    def replace_time(self, time_us: float) -> "Cost":
        """Return a copy with the concurrent duration `time_us`, and the previous one as `serial_us`."""
        return replace(self, time_us=time_us, serial_us=self.time_us)

    def to_dict(self) -> dict[str, Any]:
        """Return the metrics as a JSON-serialisable dict."""
        names = ("captures", "releases", "moves", "distance", "time_us", "atom_transfers", "atom_travel")
        metrics = {name: getattr(self, name) for name in names}
        if self.serial_us is not None:
            metrics["serial_us"] = self.serial_us
        if self.stages:
            metrics["stages"] = {name: stage.to_dict() for name, stage in self.stages.items()}
        return metrics


def compute_cost(trace: PlanTrace, t1_us: float, t2_us: float, power: float, integer_lengths: bool) -> Cost:
    """Return the cost of a traced plan, in total and by stage.

    `t1_us` is the duration of one depth ramp, `t2_us` that of a sweep of one site, and `power` the exponent
    of the law of motion. `integer_lengths` rounds the distances, for a plan on the lines of a grid.
    """
    convert_length = round if integer_lengths else float

    def build_cost(totals: tuple[float, ...], stages: dict[str, Cost]) -> Cost:
        captures, releases, transfers, distance, atom_travel, travel_us = totals
        return Cost(
            captures=int(captures),
            releases=int(releases),
            distance=convert_length(distance),
            time_us=(captures + releases) * t1_us + travel_us,
            atom_transfers=int(transfers),
            atom_travel=convert_length(atom_travel),
            stages=stages,
        )

    steps = trace.steps
    stage_indices = np.ascontiguousarray(steps["stage"])
    is_ramp = (steps["kind"] <= RELEASE) & (stage_indices != CHAIN)
    step_values = (
        is_ramp & (steps["kind"] == CAPTURE),
        is_ramp & (steps["kind"] == RELEASE),
        (steps["end_row"] - steps["first_row"]) * (is_ramp & (stage_indices != DROP)),
        steps["distance"],
        steps["atom_travel"],
        compute_sweep_us(steps["distance"], t2_us, power),
    )
    columns = [np.bincount(stage_indices, values, len(STAGES)).tolist() for values in step_values]
    stage_totals = zip(STAGES, zip(*columns, strict=True), strict=True)
    stages = {name: build_cost(totals, {}) for name, totals in stage_totals if any(totals)}
    return build_cost(tuple(map(sum, columns)), stages)
