"""Compute summary statistics from the tables of cycles and rounds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from artiq_pca.statistics import (
    UNKNOWN,
    Estimate,
    estimate_mean,
    estimate_proportion,
    estimate_quantile,
    estimate_rate,
    estimate_site_fraction,
    to_json_value,
)
from artiq_pca_analysis.runs import RunSelections
from artiq_pca_analysis.site_statistics import is_loading_image


@dataclass(frozen=True)
class Summary:
    """The statistics of one group of cycles. Lists by round start with the loading image."""

    label: str
    cycles: int
    outcomes: dict[str, int]
    defect_free_rate: Estimate
    filling: Estimate
    # The estimated fraction of cycles that ended with an intact array, regardless of the last image.
    intact: Estimate = UNKNOWN
    # Science images, and how many of them were bad frames.
    measurements: int = 0
    bad_measurements: int = 0
    # Cycles in which the atoms waited longer for the host than the lab's sequence.slow_wait_ms.
    slow: int = 0
    # Cycles whose last good image showed the wrong species on a target site.
    wrong_species: int = 0
    # The end reason of each run, by file name. An empty string means killed, or still running.
    end_reasons: dict[str, str] = field(default_factory=dict)
    # The fraction of cycles that looked defect-free, by target name.
    defect_free_by_target: dict[str, Estimate] = field(default_factory=dict)
    loading: Estimate = UNKNOWN
    # Arrays that looked defect-free, and arrays that were intact, for each second of the timeline.
    arrays_per_s: Estimate = UNKNOWN
    intact_per_s: Estimate = UNKNOWN
    filling_by_round: list[Estimate] = field(default_factory=list)
    defect_free_by_round: list[Estimate] = field(default_factory=list)
    nominal_ms: Estimate = UNKNOWN
    played_ms: Estimate = UNKNOWN
    latency_median_ms: Estimate = UNKNOWN
    latency_p99_ms: Estimate = UNKNOWN
    # The breakdown of the time from one image to the next, as means over first rounds.
    budget_ms: dict[str, Estimate] = field(default_factory=dict)

    @property
    def defect_free(self) -> int:
        """How many cycles looked defect-free in their last image."""
        return self.outcomes["defect_free"]

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON-compatible values."""
        fields = to_json_value(vars(self))
        filling = fields["filling"]
        interval = [filling["low"], filling["high"]]
        return fields | {
            "defect_free": self.defect_free,
            "filling": filling["value"],
            "filling_interval": interval,
        }


def summarise_cycles(
    label: str,
    parts: RunSelections,
    cycles: pd.DataFrame,
    rounds: pd.DataFrame,
    measurements: pd.DataFrame,
    intact: Estimate,
) -> Summary:
    """Summarise the joined tables of `parts`. Every finished cycle counts, even after an error."""
    run = parts[0][0]
    common_fields: dict[str, Any] = {
        "label": label,
        "cycles": len(cycles),
        "outcomes": {name: int(count) for name, count in cycles["outcome"].value_counts(sort=False).items()},
        "defect_free_rate": estimate_proportion(cycles["defect_free"].sum(), len(cycles)),
        "intact": intact,
        "filling": estimate_site_fraction(cycles["filling"], cycles["target_sites"]),
        "measurements": len(measurements),
        "bad_measurements": int(len(measurements) - measurements["good"].sum()),
        "slow": int(cycles["slow"].sum()),
        "wrong_species": int(np.count_nonzero(cycles.get("wrong_species", 0))),
        "end_reasons": {part_run.path.name: part_run.end_reason for part_run, _ in parts},
        "defect_free_by_target": {
            name: estimate_proportion(hits.sum(), len(hits))
            for name, hits in cycles.groupby("target_name")["defect_free"]
        },
    }
    if run.lab is None or not len(cycles):
        return Summary(**common_fields)
    traps = int(run.traps.sum())
    moved = rounds["plan_stop"] > rounds["plan_start"]
    by_cycle = rounds.groupby(["run", "cycle"])[["nominal_us", "played_us"]].sum()
    latency_ms = rounds["latency_us"][moved] / 1e3
    filling_by_round, defect_free_by_round = _compute_round_statistics(parts, cycles, rounds)
    return Summary(
        **common_fields,
        loading=estimate_site_fraction(select_loading_images(rounds)["atoms"] / traps, traps),
        arrays_per_s=estimate_rate(common_fields["defect_free_rate"], cycles["duration_s"]),
        intact_per_s=estimate_rate(intact, cycles["duration_s"]),
        filling_by_round=filling_by_round,
        defect_free_by_round=defect_free_by_round,
        nominal_ms=estimate_mean(by_cycle["nominal_us"] / 1e3).clip_bounds(0),
        played_ms=estimate_mean(by_cycle["played_us"] / 1e3).clip_bounds(0),
        latency_median_ms=estimate_quantile(latency_ms, 0.5).clip_bounds(0),
        latency_p99_ms=estimate_quantile(latency_ms, 0.99).clip_bounds(0),
        budget_ms=_compute_time_budget_ms(parts, rounds),
    )


def select_loading_images(rounds: pd.DataFrame) -> pd.DataFrame:
    """Return the rounds that show a fresh load."""
    return rounds[is_loading_image(rounds)]


def _compute_round_statistics(
    parts: RunSelections, cycles: pd.DataFrame, rounds: pd.DataFrame
) -> tuple[list[Estimate], list[Estimate]]:
    """Return the filling and the defect-free rate after each round.

    A cycle that ended early contributes its final state to later rounds.
    """
    fillings = []
    defect_free = []
    for round_index in range(int(rounds["round"].to_numpy().max(initial=0)) + 1):
        cycle_fillings = []
        successes = 0
        for run, rows in parts:
            last = run.cycles["last_good_round"].to_numpy()[rows]
            # Index -1, for a cycle with no good image, reads the appended entry.
            remaining_rounds = np.maximum(np.append(run.rounds["round"], 0)[last] - round_index, 0)
            vacancies = np.append(run.rounds["vacancies"], 0)[last - remaining_rounds]
            target_site_counts = np.maximum(run.cycles["target_sites"].to_numpy()[rows], 1)
            cycle_fillings.append((1 - vacancies / target_site_counts) * (last >= 0))
            successes += int((run.cycles["defect_free"].to_numpy()[rows] & (remaining_rounds == 0)).sum())
        fillings.append(estimate_site_fraction(np.concatenate(cycle_fillings), cycles["target_sites"]))
        defect_free.append(estimate_proportion(successes, len(cycles)))
    return fillings, defect_free


def _compute_time_budget_ms(parts: RunSelections, rounds: pd.DataFrame) -> dict[str, Estimate]:
    gap_us = 1e6 * rounds.groupby(["run", "cycle"])["timeline_s"].diff().shift(-1)
    first = rounds.assign(gap_us=gap_us)[(rounds["round"] == 0) & (rounds["played_us"] > 0) & gap_us.notna()]
    imaging_us = np.array([1e6 * run.imaging_s for run, _ in parts])[first["run"]]
    parts_us = {
        "exposure and readout": imaging_us,
        "core waits for the host": np.maximum(first["gap_us"] - first["played_us"] - imaging_us, 0),
        "moves": first["played_us"],
        "host: detect and hand over": first["latency_us"] - first["plan_us"] - first["compile_us"],
        "host: plan and check": first["plan_us"],
        "host: compile": first["compile_us"],
    }
    return {name: estimate_mean(values / 1e3).clip_bounds(0) for name, values in parts_us.items()}
