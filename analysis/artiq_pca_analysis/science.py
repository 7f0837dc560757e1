"""Analyse the science images: survival against a tag, the lifetime, and the bit strings.

An atom counts if the last image of its cycle's assembly showed it on a target site. It has survived if the
science image shows its species, and no other, there too. Bad frames are excluded, and so are images whose
peaks no threshold separates (see `threshold_check`).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.errors import InputError, suggest_choice
from artiq_pca.statistics import (
    UNKNOWN,
    Estimate,
    combine_errors,
    compute_binomial_bounds,
    estimate_grouped_proportions,
    to_json_value,
)
from artiq_pca_analysis.data import Data
from artiq_pca_analysis.hazards import HazardModel
from artiq_pca_analysis.images import read_site_states
from artiq_pca_analysis.intact import FinalStateEstimate
from artiq_pca_analysis.opening import cache_open_logs
from artiq_pca_analysis.site_statistics import build_site_columns

# With more misreads than this, a correction for them would be mostly noise.
MAX_DETECTION_ERROR = 0.5
# Above this `LifetimeFit.scatter`, the survival is not an exponential decay.
MAX_LIFETIME_SCATTER = 2.5
ESTIMATE_COLUMNS = ["survival", "low", "high"]
THRESHOLD_DESCRIPTIONS = {
    "refitted": "do not suit the calibration's thresholds, which were fitted again to their signals.",
    "unresolved": "give no survival, since no threshold separates their peaks. Collect more light.",
}


class NothingMeasured(InputError):
    """No good science image matches the request."""


class _Shots(NamedTuple):
    """Rows of `Data.measurements`, and for each of them arrays by flat site.

    `before` and `after` are the detected occupancies, in the format of `Data.occupancy`.
    """

    table: pd.DataFrame
    target_mask: Mask
    before: Mask | Ints
    after: Mask | Ints

    def select_resolved(self) -> "_Shots":
        """Return the shots whose peaks a threshold separates."""
        rows = (self.table["thresholds"] != "unresolved").to_numpy()
        table = self.table[rows].reset_index(drop=True)
        return _Shots(table, self.target_mask[rows], self.before[rows], self.after[rows])


@dataclass(frozen=True)
class LifetimeFit:
    """The fit of survival = `start` exp(-t / `lifetime`). `unit` is "s", or the tag that gave t.

    `scatter` is how many times the shots' variance about the curve exceeds that of independent atoms. The
    intervals allow for it. Far above 1, the decay is no exponential, or the lab drifted.
    """

    lifetime: Estimate
    start: Estimate
    unit: str
    atoms: int
    atoms_lost: int
    scatter: float

    @property
    def is_determined(self) -> bool:
        """Whether the decay is exponential, and the interval of `lifetime` is narrow enough to report it."""
        return self.scatter <= MAX_LIFETIME_SCATTER and self.lifetime.is_determined

    def format_text(self) -> str:
        """Format the lifetime and its interval."""
        if self.scatter > MAX_LIFETIME_SCATTER:
            return (
                f"not determined: the variance about an exponential decay is {self.scatter:.1f} times that "
                "of independent atoms"
            )
        unit = "s" if self.unit == "s" else f"in units of {self.unit}"
        return self._mask_undetermined().lifetime.text(unit=unit)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON-compatible values, with None for undetermined values."""
        return to_json_value(vars(self._mask_undetermined()))

    def _mask_undetermined(self) -> "LifetimeFit":
        if self.scatter > MAX_LIFETIME_SCATTER:
            return replace(self, lifetime=UNKNOWN, start=UNKNOWN)
        if not self.lifetime.is_determined:
            return replace(self, lifetime=self.lifetime._replace(value=math.nan))
        return self


class DecayCounts(NamedTuple):
    """For the first science image of each shot: the hold time, the atoms before it, and the atoms lost."""

    times: Floats
    atoms: Ints
    lost: Ints


@dataclass(frozen=True)
class SurvivalQuery:
    """The options of a survival analysis. The fields are the arguments of `survival`."""

    by: str | None = None
    post_select: bool = False
    corrected: bool = False

    def select_tag(self, data: Data) -> str | None:
        """Return `by`, or else the first tag with the most distinct values. Return None if no tag varies."""
        values = {tag: data.measurements[tag].nunique() for tag in data.tags}
        scanned = max(values, key=values.__getitem__, default=None)
        return self.by or (scanned if scanned and values[scanned] > 1 else None)

    def compute_survival(self, data: Data, per_site: bool = False) -> pd.DataFrame:
        """Return the table of `survival`. With `per_site`, all values of the tag are pooled unless `by` is
        set.
        """
        by = self.by if per_site else self.select_tag(data)
        return survival(data, by, per_site=per_site, post_select=self.post_select, corrected=self.corrected)

    def format_text(self) -> str:
        """Describe which shots count, and whether survival is corrected."""
        if self.post_select:
            shots = "shots that started defect-free"
        else:
            shots = "all shots"
        return f"{shots}, {'' if self.corrected else 'not '}corrected for detection errors"


@cache_open_logs()
def survival(
    data: Data,
    by: str | None = None,
    *,
    per_site: bool = False,
    post_select: bool = False,
    corrected: bool = False,
) -> pd.DataFrame:
    """Return the survival, with `low` and `high`, per value of the tag `by` and per `measurement` of a shot.

    `refitted` counts the shots that were classified by new thresholds. `unresolved` counts those that are
    excluded because no threshold separates their peaks; a row with no other shot has a survival of NaN.
    `per_site` adds a row for each site. `post_select` keeps only the shots that started defect-free.
    `corrected` corrects for the detection errors that the assembly images show, and widens the intervals.
    With two species, each has separate rows, identified by a first column `species`.
    """
    return data.concat_species_tables(
        lambda view: _tabulate_survival(view, by, per_site, post_select, corrected)
    )


def _tabulate_survival(
    data: Data, by: str | None, per_site: bool, post_select: bool, corrected: bool
) -> pd.DataFrame:
    """Return the table of `survival` for `data` of one species."""
    shots = _read_shots(data, post_select, by)
    if corrected and (refitted_count := (shots.table["thresholds"] == "refitted").sum()):
        raise InputError(
            f"{refitted_count} science images have refitted thresholds, so the detection errors of the "
            "assembly images do not apply. Select other shots, or ask for survival with no correction."
        )
    final_state = _estimate_detection_errors(data) if corrected else None
    if by in (None, "measurement"):
        keys = ["measurement"]
    else:
        keys = [by, "measurement"]
    groups = shots.table.groupby(keys)
    group_indices = groups.ngroup().to_numpy()
    thresholds = shots.table["thresholds"]
    is_resolved = (thresholds != "unresolved").to_numpy()
    atoms = shots.target_mask & shots.before & is_resolved[:, None]
    survivors = atoms & shots.after
    if per_site:
        counts = _tabulate_sites(data, atoms, survivors, group_indices)
    else:
        counts = _tabulate_groups(atoms, survivors, group_indices)
        for status in ("refitted", "unresolved"):
            counts[status] = (thresholds == status).groupby(group_indices).sum()
        counts["shots"] -= counts["unresolved"]
    key_values = groups.size().index.to_frame(index=False)
    table = key_values.join(counts, how="inner").sort_values(keys[::-1], kind="stable", ignore_index=True)
    if final_state is not None:
        estimates, row_indices = np.unique(table[ESTIMATE_COLUMNS].to_numpy(), axis=0, return_inverse=True)
        corrections = np.array([_correct_survival(Estimate(*row), final_state) for row in estimates]).reshape(
            -1, 3
        )
        table[ESTIMATE_COLUMNS] = corrections[row_indices.ravel()]
    return table


def describe_threshold_changes(data: Data) -> Iterator[str]:
    """Yield a sentence for the refitted science images of `data`, and one for the unresolved, if any."""
    images = data.measurements
    for status, description in THRESHOLD_DESCRIPTIONS.items():
        if len(images) and (count := (images["thresholds"] == status).sum()):
            yield f"{count} of {len(images)} science images {description}"


@cache_open_logs()
def fit_lifetime(data: Data, by: str | None = None, *, post_select: bool = False) -> LifetimeFit:
    """Fit an exponential decay to the first science image of each shot, by maximum likelihood.

    The time is the tag `by`, or else the seconds on the timeline since the assembly's last image.
    """
    return fit_decay(count_decay(data, by, post_select), by or "s")


def count_decay(data: Data, by: str | None, post_select: bool) -> DecayCounts:
    """Count the atoms for `fit_lifetime`. Raises `NothingMeasured` unless the hold time was scanned."""
    data.require_one_species()
    shots = _read_shots(data, post_select, by).select_resolved()
    is_first_image = (shots.table["measurement"] == 0).to_numpy()
    times = shots.table[by or "held_s"].to_numpy(float)[is_first_image]
    atoms = (shots.target_mask & shots.before)[is_first_image].sum(axis=1)
    lost = atoms - (shots.target_mask & shots.before & shots.after)[is_first_image].sum(axis=1)
    hold_times = times[atoms > 0]
    if not len(hold_times) or hold_times.min() < 0 or np.ptp(hold_times) <= 0.05 * hold_times.max():
        raise NothingMeasured(
            f"A lifetime needs shots with different hold times of 0 or more, and {by or 'the timeline'} "
            "does not give them. Scan the wait before measure()."
        )
    return DecayCounts(times, atoms, lost)


def fit_decay(counts: DecayCounts, unit: str) -> LifetimeFit:
    """Fit an exponential decay to `counts`, whose times are in `unit`."""
    times, atoms, lost = counts
    exposure = np.column_stack([times, np.ones(len(times))])
    model = HazardModel(atoms @ exposure, exposure[lost > 0], lost[lost > 0])
    scatter = _compute_variance_ratio(atoms, lost, -np.expm1(-exposure @ model.hazards))
    rate = model.estimate_hazard(0, scatter)
    constant = model.estimate_hazard(1, scatter)
    start = Estimate(*(math.exp(-hazard) for hazard in (constant.value, constant.high, constant.low)))
    return LifetimeFit(rate.to_reciprocal(), start, unit, int(atoms.sum()), int(lost.sum()), scatter)


@cache_open_logs()
def bit_strings(data: Data, *, post_select: bool = False) -> pd.DataFrame:
    """Return the good rows of `data.measurements`, with two strings of 0 and 1 for the target sites in order.

    `bits` is the science image, and `before` the last image of the assembly. With two species a digit is the
    atom's species, or 3 for a site that was detected as both.
    """
    shots = _read_shots(data, post_select).select_resolved()

    def format_bit_strings(images: Mask | Ints) -> Iterator[str]:
        for image, target_mask in zip(images, shots.target_mask, strict=True):
            yield (image[target_mask].view(np.uint8) + ord("0")).tobytes().decode()

    return shots.table.assign(
        before=list(format_bit_strings(shots.before)), bits=list(format_bit_strings(shots.after))
    )


def _read_shots(data: Data, post_select: bool, by: str | None = None) -> _Shots:
    data.require_same_traps()
    table = data.measurements
    if not len(table):
        raise NothingMeasured("These cycles have no science image. Call measure() after assemble().")
    if by is not None and by not in (known_tags := [*data.tags, "measurement", "target_name"]):
        raise InputError(f"These cycles have no tag {by!r}. {suggest_choice(by, known_tags)}")
    usable = table["good"] & (table["start_round"] >= 0) & (table["defect_free"] | (not post_select))
    table = table[usable & table[by or "measurement"].notna()].reset_index(drop=True)
    if not len(table):
        start = "a defect-free start" if post_select else "a known start"
        raise NothingMeasured(f"No good science image has {start}{f' and the tag {by!r}' if by else ''}.")
    targets = []
    before: list[NDArray[Any]] = []
    after: list[NDArray[Any]] = []
    for run_index, part in table.groupby("run"):
        run = data.runs[run_index]
        targets.append(run.target_masks[part["target"]])
        before.append(read_site_states(run, part["start_round"].to_numpy()))
        after.append(read_site_states(run, part["image"].to_numpy(), science=True))
    shape = (len(table), -1)
    return _Shots(
        table,
        target_mask=np.concatenate(targets).reshape(shape),
        before=np.concatenate(before).reshape(shape),
        after=np.concatenate(after).reshape(shape),
    )


def _tabulate_groups(atoms: Mask | Ints, survivors: Mask | Ints, group_indices: Ints) -> pd.DataFrame:
    """Return one row for each group of shots, indexed by group. `atoms` and `survivors` are (shot, site)."""
    shots = pd.DataFrame({"shots": 1, "atoms": atoms.sum(axis=1), "survivors": survivors.sum(axis=1)})
    table = shots.groupby(group_indices).sum()
    table[ESTIMATE_COLUMNS] = estimate_grouped_proportions(shots["survivors"], shots["atoms"], group_indices)
    return table


def _tabulate_sites(
    data: Data, atoms: Mask | Ints, survivors: Mask | Ints, group_indices: Ints
) -> pd.DataFrame:
    """As `_tabulate_groups`, with a row for each site that held an atom in the group."""
    sites = np.flatnonzero(atoms.any(axis=0))
    trials, hits = (
        pd.DataFrame(images[:, sites]).groupby(group_indices).sum().to_numpy(np.int64)
        for images in (atoms, survivors)
    )
    rows, columns = np.nonzero(trials)
    table = pd.DataFrame(build_site_columns(data.runs[0], sites[columns]), index=rows)
    table["atoms"] = trials[rows, columns]
    table["survivors"] = hits[rows, columns]
    table["survival"] = table["survivors"] / table["atoms"]
    table["low"], table["high"] = compute_binomial_bounds(table["survivors"], table["atoms"])
    return table


def _estimate_detection_errors(data: Data) -> FinalStateEstimate:
    if data.runs[0].needs_rf:
        raise InputError(
            "A chain puts out every tone that is read as empty, so its images cannot show how often an atom "
            "is misread. Ask for survival with no correction."
        )
    final_state = (data.pooled() if len(data.groups()) > 1 else data).final_state
    if not final_state.false_empty.value + final_state.false_full.value < MAX_DETECTION_ERROR:
        raise InputError(
            "The assembly images do not give usable detection errors: too few atoms were moved and imaged "
            "again, or half of the readings are wrong. Ask for survival with no correction."
        )
    return final_state


def _correct_survival(observed: Estimate, final_state: FinalStateEstimate) -> Estimate:
    def correct_fraction(fraction: float, false_empty: float, false_full: float) -> float:
        return (fraction - false_full) / max(1 - false_empty - false_full, 1e-6)

    empty = final_state.false_empty
    full = final_state.false_full
    return combine_errors(
        Estimate(*(correct_fraction(fraction, empty.value, full.value) for fraction in observed)),
        Estimate(*(correct_fraction(observed.value, error_rate, full.value) for error_rate in empty)),
        Estimate(*(correct_fraction(observed.value, empty.value, error_rate) for error_rate in full)),
    ).clip_bounds(0, 1)


def _compute_variance_ratio(atoms: Ints, lost: Ints, probabilities: Floats) -> float:
    """Return the ratio of the shots' variance to that of independent atoms, at least 1."""
    variance = np.sum(atoms * probabilities * (1 - probabilities))
    if variance > 0:
        return max(float(np.sum((lost - atoms * probabilities) ** 2) / variance), 1.0)
    return 1.0
