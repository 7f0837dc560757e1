"""Compute per-trap statistics, and flag outliers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.statistics import compute_binomial_bounds
from artiq_pca_analysis.images import read_detections, read_tracked_occupancy
from artiq_pca_analysis.opening import cache_open_logs
from artiq_pca_analysis.runs import Run, RunSelections

# The probability that a test flags any trap of a uniform array.
FALSE_ALARM_RATE = 0.01
# In a long run any small non-uniformity is significant, so a flag also requires a minimum effect size.
LOW_LOADING_RATIO = 0.8
LOSSY_TRAP_RATIO = 3.0


@cache_open_logs()
def build_site_table(parts: RunSelections) -> pd.DataFrame:
    """Return one row per trap. The filling of a target site counts only cycles whose target includes it."""
    traps = parts[0][0].traps
    loads, final_counts, target_counts, fresh_target_counts = np.zeros((4, 2, *traps.shape), np.int64)
    for run, rows in parts:
        loads += _count_atoms(
            run, rows[:0] if run.lab is None else _find_loading_rounds(run, rows), read_detections
        )
        cycles = run.cycles.iloc[rows]
        cycles = cycles[cycles["last_good_round"] >= 0]
        for (target, is_fresh), group in cycles.groupby(["target", cycles["loading"] == "fresh"]):
            counts = _count_atoms(run, group["last_good_round"].to_numpy(), read_tracked_occupancy)
            final_counts += counts
            target_counts += counts * run.target_masks[target]
            # After a refill one vacancy can persist for many cycles, which does not indicate a bad trap.
            fresh_target_counts += counts * run.target_masks[target] * is_fresh
    final_counts = np.where(target_counts[1] > 0, target_counts, final_counts)
    table = pd.DataFrame(
        build_site_columns(parts[0][0], np.flatnonzero(traps)) | {"target": target_counts[1][traps] > 0}
    )
    for name, (hits, trials) in (("loading", loads[:, traps]), ("filling", final_counts[:, traps])):
        table[name] = hits / np.where(trials, trials, np.nan)
        table[f"{name}_low"], table[f"{name}_high"] = np.where(
            trials, compute_binomial_bounds(hits, trials), np.nan
        )
    loaded = loads[0][traps]
    load_count = int(loads[1].max())
    table["flag"] = np.select(
        [
            _find_low_rate_sites(loaded, load_count),
            _find_low_rate_sites(load_count - loaded, load_count, 1 / LOSSY_TRAP_RATIO),
            _find_often_empty_sites(*fresh_target_counts[:, traps]),
        ],
        ["loads poorly", "nearly always bright", "often empty at the end"],
        "",
    )
    return table


def build_site_columns(run: Run, sites: Ints) -> dict[str, Any]:
    """Return the columns that identify the flat `sites`: `row` and `column` on a grid, `site`, and position.

    A chain whose target has a different spacing also gets the position in its sorted layout.
    """
    columns: dict[str, Any] = {}
    if run.traps.ndim == 2:
        columns["row"], columns["column"] = np.unravel_index(sites, run.traps.shape)
    columns["site"] = sites
    if run.lab is not None:
        columns["y_um"], columns["x_um"] = run.get_positions_um(Layout.LOADING).reshape(-1, 2)[sites].T
    if any(species.trap_source.is_respaced for species in run.species):
        sorted_um = run.get_positions_um(Layout.SORTED)
        columns["sorted_y_um"], columns["sorted_x_um"] = sorted_um.reshape(-1, 2)[sites].T
    return columns


def find_lossy_traps(lost: Ints, expected: Floats) -> Mask:
    """Return the mask of traps that lost far more atoms than `expected`, with statistical significance."""
    is_significant = special.pdtrc(np.maximum(lost - 1, 0), expected) < FALSE_ALARM_RATE / len(lost)
    return is_significant & (lost > LOSSY_TRAP_RATIO * expected)


def is_loading_image(rounds: pd.DataFrame) -> pd.Series:
    """Return which rounds show a fresh load, including loads that were rejected, to avoid a bias."""
    return (rounds["round"] == 0) & rounds["good"] & (rounds["loading"] == "fresh")


def _find_loading_rounds(run: Run, rows: Ints) -> Ints:
    round_rows = run.get_round_rows(rows)
    return round_rows[is_loading_image(run.rounds).to_numpy()[round_rows]]


def _count_atoms(run: Run, rounds: Ints, read_images: Callable[[Run, Ints], Mask]) -> Ints:
    """Return, per site, the number of images with an atom and the number of images, as (2, *sites)."""
    counts = np.zeros((2, *run.traps.shape), np.int64)
    counts[1] = len(rounds)
    if run.shots is not None:
        counts[0] = run.shots[rounds].sum(axis=0)
        return counts
    for block in run.split_into_blocks(rounds):
        counts[0] += read_images(run, block).sum(axis=0, dtype=np.int32)
    return counts


def _find_low_rate_sites(hits: Ints, trials: int, threshold_ratio: float = LOW_LOADING_RATIO) -> Mask:
    mean_rate = hits.mean() / max(trials, 1)
    return (special.bdtr(hits, trials, mean_rate) < FALSE_ALARM_RATE / len(hits)) & (
        hits < threshold_ratio * mean_rate * trials
    )


def _find_often_empty_sites(filled: Ints, trials: Ints) -> Mask:
    empty = trials - filled
    mean_rate = empty.sum() / max(trials.sum(), 1)
    is_significant = special.bdtrc(empty - 1, trials, mean_rate) < FALSE_ALARM_RATE / max(
        int(np.count_nonzero(trials)), 1
    )
    return is_significant & (empty > LOSSY_TRAP_RATIO * mean_rate * trials)
