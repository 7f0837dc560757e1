"""Compute statistics against time."""

import numpy as np
import pandas as pd

from artiq_pca.log.writer import DRIFT_FIELDS
from artiq_pca.statistics import Estimate, estimate_mean, estimate_proportion, estimate_site_fraction
from artiq_pca_analysis.data import Data
from artiq_pca_analysis.summary import select_loading_images

MAX_BINS = 30
MIN_CYCLES_PER_BIN = 20


def compute_trends(data: Data, bins: int = MAX_BINS) -> dict[str, list[Estimate]]:
    """Return each statistic in up to `bins` time-ordered bins of equal cycle count.

    The series `when` is the x axis: the Unix time for a log, and the shot index for a table.
    """
    cycles = data.cycles
    run = data.runs[0]
    if run.lab is None:
        cycles = cycles.assign(when=np.arange(len(cycles)))
    else:
        cycles = cycles.assign(when=cycles["start_time_s"]).sort_values("when", kind="stable")
    bins = int(np.clip(len(cycles) // MIN_CYCLES_PER_BIN, 1, bins))
    cycles = cycles.assign(time_bin=np.arange(len(cycles)) * bins // len(cycles))
    series: dict[str, list[Estimate]] = {}
    loads = None if run.lab is None else _select_binned_loads(data, cycles)
    trap_count = int(run.traps.sum())
    for bin_index, part in cycles.groupby("time_bin"):
        estimates = {
            "when": Estimate(part["when"].mean(), part["when"].min(), part["when"].max()),
            "defect_free": estimate_proportion(part["defect_free"].sum(), len(part)),
            "filling": estimate_site_fraction(part["filling"], part["target_sites"]),
        }
        if loads is not None:
            estimates["loading"] = estimate_site_fraction(
                loads["atoms"][loads["time_bin"] == bin_index] / trap_count, trap_count
            )
            # Report the range: the tracker smooths over cycles, so their scatter is not a standard error.
            for name in DRIFT_FIELDS:
                estimates[name] = Estimate(
                    estimate_mean(part[name]).value, part[name].min(), part[name].max()
                )
        for name, estimate in estimates.items():
            series.setdefault(name, []).append(estimate)
    return series


def _select_binned_loads(data: Data, cycles: pd.DataFrame) -> pd.DataFrame:
    keys = ["run", "cycle"]
    return select_loading_images(data.rounds)[[*keys, "atoms"]].merge(cycles[[*keys, "time_bin"]], on=keys)
