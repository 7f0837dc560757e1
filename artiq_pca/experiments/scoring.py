"""Score the settings that an experiment compares, and recommend one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Mask
from artiq_pca.statistics import RunningProportion

if TYPE_CHECKING:
    from artiq_pca.array_types import Ints
    from artiq_pca.cycle.records import CycleRecord

# Per-setting statistics, accumulated cycle by cycle, and selection of the best setting.

# The columns of `SettingScore.to_row`, with their units.
COLUMNS = {
    "cycles": "",
    "sorted_cycles": "",
    "survival": "",
    "survival_error": "",
    "first_round_filling": "",
    "first_round_filling_error": "",
    "defect_free_rate": "",
    "played_ms": "ms",
    "plan_ms": "ms",
}


class SettingScore:
    """Statistics of one setting.

    Survival and times use only a cycle's first round of moves, because repairs would hide its losses.
    """

    def __init__(self, target: "Mask | Ints") -> None:
        self._target_species = target
        self._target_mask = target > 0
        self.survival = RunningProportion()
        self.filling = RunningProportion()
        self._defect_free = RunningProportion()
        self._played_us = self._plan_us = 0.0

    def add_cycle(self, record: "CycleRecord") -> None:
        """Accumulate one cycle."""
        self._defect_free.add_shot(record.outcome.name == "DEFECT_FREE", 1)
        rounds = record.rounds
        first_index = next(
            (index for index, round_record in enumerate(rounds[:-1]) if round_record.move_table is not None),
            None,
        )
        if first_index is None or rounds[first_index + 1].image.fault:
            return
        before = rounds[first_index].occupancy
        after = rounds[first_index + 1].image.occupancy
        placed, filled = (self._target_mask & (atoms == self._target_species) for atoms in (before, after))
        # An atom on a previously vacant site must have been moved there.
        vacancies = self._target_mask & ~placed
        # While an array is built up from a loading zone, there are fewer movable atoms than vacancies.
        moved_count = min(int(vacancies.sum()), int(((before > 0) & ~placed).sum()))
        self.survival.add_shot(min(int(filled[vacancies].sum()), moved_count), moved_count)
        self.filling.add_shot(int(filled.sum()), int(self._target_mask.sum()))
        self._played_us += rounds[first_index].played_us
        self._plan_us += rounds[first_index].plan_us

    def to_row(self) -> dict[str, float]:
        """Return the statistics named in `COLUMNS`."""
        shots = self.filling.shots or math.nan
        values = (
            *(self._defect_free.shots, self.filling.shots),
            *(self.survival.value, self.survival.error, self.filling.value, self.filling.error),
            *(self._defect_free.value, self._played_us / shots / 1e3, self._plan_us / shots / 1e3),
        )
        return dict(zip(COLUMNS, values, strict=True))


def select_best_score(scores: Sequence[SettingScore], least_survival: float = 0.0) -> int | None:
    """Return the index of the fastest setting whose filling equals the best within the error.

    Settings with a survival below `least_survival` are excluded. Returns None if all are.
    """
    measured = {index: score for index, score in enumerate(scores) if score.survival.value >= least_survival}
    if not measured:
        return None
    best = max((score.filling for score in measured.values()), key=lambda filling: filling.value)
    # The best setting's error sets the margin, so that a high variance is no advantage.
    min_filling = best.value - math.sqrt(2) * best.error
    candidates = [index for index, score in measured.items() if score.filling.value >= min_filling]
    return min(candidates, key=lambda index: scores[index].to_row()["played_ms"])


# Analysis of survival against t1 and t2: recommend a setting, or give the reason and the next scan range.

# Survival must stay on the plateau when a recommended time is shortened by this factor.
MARGIN = 1.2
# A step of this ratio between adjacent times is too coarse to locate the knee.
COARSE_STEP = 3.0
# Survival differences below this never justify a slower move, however significant they are.
NEGLIGIBLE_DIFFERENCE = 0.005
# Survival at or above this is treated as saturated.
FULL_SURVIVAL = 0.99
AXIS_NAMES = ("t1", "t2")


class ScanSetting(NamedTuple):
    """One point of a scan. The times are in microseconds."""

    t1_us: float
    t2_us: float
    sweep: str


@dataclass(frozen=True)
class MeasuredTimingMap:
    """Ascending time axes, and three arrays indexed [t1, t2, sweep] that are NaN if unmeasured."""

    t1_us: Floats
    t2_us: Floats
    sweeps: tuple[str, ...]
    survival: Floats
    error: Floats
    played_ms: Floats

    @property
    def times_us(self) -> tuple[Floats, Floats]:
        """The t1 and t2 axes."""
        return self.t1_us, self.t2_us

    def select_measured(self) -> "MeasuredTimingMap":
        """Return the map without unmeasured times, such as those that the hardware cannot play."""
        rows, columns = (np.isfinite(self.survival).any(axis=(other_axis, 2)) for other_axis in (1, 0))
        arrays = (array[rows][:, columns] for array in (self.survival, self.error, self.played_ms))
        return MeasuredTimingMap(self.t1_us[rows], self.t2_us[columns], self.sweeps, *arrays)


@dataclass(frozen=True)
class TimingAdvice:
    """`setting` is None if none is recommended. `next_ranges_us` is each axis's next scan range."""

    setting: ScanSetting | None
    reason: str
    next_ranges_us: tuple[tuple[float, float], ...] = ()

    @property
    def text(self) -> str:
        """The reason, followed by the next scan range if there is one."""
        ranges = zip(AXIS_NAMES, self.next_ranges_us, strict=False)
        scan = " and ".join(f"{name} from {low:.4g} to {high:.4g} us" for name, (low, high) in ranges)
        if scan:
            return f"{self.reason} Scan {scan}."
        return self.reason


def advise_timing(scan: MeasuredTimingMap, least_survival: float) -> TimingAdvice:
    """Recommend the fastest setting well inside the survival plateau that reaches `least_survival`."""
    scan = scan.select_measured()
    if not scan.survival.size:
        return TimingAdvice(None, "No setting is recommended: no cycle was sorted and imaged again.")
    plateau_mask = _find_plateau(scan) & (scan.survival >= least_survival)
    if not plateau_mask.any():
        return _advise_low_survival(scan, least_survival)
    rising = {
        sweep: _find_rising_axes(scan, plateau_mask, sweep)
        for sweep in np.flatnonzero(plateau_mask.any(axis=(0, 1))).tolist()
    }
    safe_cells = [
        cell
        for cell in map(tuple, np.argwhere(plateau_mask))
        if not rising[cell[2]] and _has_margin(scan, plateau_mask, cell)
    ]
    if safe_cells:
        return _recommend_setting(scan, plateau_mask, _select_fastest_cell(scan, safe_cells))
    if axes := min(rising.values(), key=len):
        names = " and ".join(AXIS_NAMES[axis] for axis in axes)
        reason = f"survival is still rising at the longest {names}"
    else:
        axes = [0, 1]
        reason = "each one that keeps the atoms lies beside one that loses them"
    ranges = (
        (times[-1] / 2, 4 * times[-1]) if axis in axes else (times[0], times[-1])
        for axis, times in enumerate(scan.times_us)
    )
    return TimingAdvice(None, f"No setting is recommended: {reason}.", tuple(ranges))


def _select_fastest_cell(scan: MeasuredTimingMap, cells: list[tuple[int, ...]]) -> tuple[int, ...]:
    """Return the fastest of `cells`, preferring those with a known margin.

    Each point had different random loads, so durations are compared by one fit of a t1 + b t2 to all points.
    """
    measured = np.isfinite(scan.played_ms)
    rows, columns, _ = np.nonzero(measured)
    times_us = np.column_stack([scan.t1_us[rows], scan.t2_us[columns]])
    a, b = np.linalg.lstsq(times_us, scan.played_ms[measured], rcond=None)[0].clip(min=1e-9)

    def get_sort_key(cell: tuple[int, ...]) -> tuple[int, float, float]:
        unknown_margins = sum(map(_is_coarse, scan.times_us, cell))
        return unknown_margins, a * scan.t1_us[cell[0]] + b * scan.t2_us[cell[1]], -scan.survival[cell]

    return min(cells, key=get_sort_key)


def _find_plateau(scan: MeasuredTimingMap) -> Mask:
    """Return the mask of the points with maximal survival.

    The maximum of many points is biased upwards, so the level is the mean of the points consistent with it.
    """
    best = np.nanargmax(scan.survival - scan.error)
    near_best = scan.survival >= scan.survival.flat[best] - 3 * math.sqrt(2) * scan.error.flat[best]
    # Small loss counts have a heavier upper tail than a normal distribution, so each point's error is used.
    # It is clipped, so that a high variance is no advantage.
    median_error = float(np.median(scan.error[near_best]))
    tolerance = np.maximum(2.5 * scan.error.clip(median_error, 1.5 * median_error), NEGLIGIBLE_DIFFERENCE)
    return scan.survival >= scan.survival[near_best].mean() - tolerance


def _advise_low_survival(scan: MeasuredTimingMap, least_survival: float) -> TimingAdvice:
    """Return the advice for a scan in which no point reaches `least_survival`."""
    best = np.unravel_index(np.nanargmax(scan.survival - scan.error), scan.survival.shape)
    slowest = (-1, -1, best[2])
    gain = scan.survival[best] - scan.survival[slowest]
    if gain > 3 * math.hypot(scan.error[best], scan.error[slowest]):
        centres = [times[index] for times, index in zip(scan.times_us, best, strict=False)]
        ranges = [(centre / 4, 2 * centre) for centre in centres]
    else:
        ranges = [(times[-1], 6 * times[-1]) for times in scan.times_us]
    reason = (
        f"No setting is recommended: at best {scan.survival[best]:.1%} of the moved atoms survive, and "
        f"least_survival is {least_survival:.1%}. If other times do no better, align the AOD and check "
        "the tweezer's depth."
    )
    return TimingAdvice(None, reason, tuple(ranges))


def _find_rising_axes(scan: MeasuredTimingMap, plateau_mask: Mask, sweep: int) -> list[int]:
    """Return the axes along which the longest time has significantly the highest survival.

    Survival is averaged over the lines whose last point is in `plateau_mask`.
    """
    axes = []
    for axis, times in enumerate(scan.times_us):
        survival, error, on_plateau = (
            np.moveaxis(array[..., sweep], axis, 0) for array in (scan.survival, scan.error, plateau_mask)
        )
        lines = on_plateau[-1]
        if len(times) < 2 or not lines.any():
            continue
        profile = np.nan_to_num(survival[:, lines]).mean(axis=1)
        noise = float(np.linalg.norm(error[-1, lines])) / lines.sum()
        rises = profile[-1] - profile[:-1].max() > max(2.5 * math.sqrt(2) * noise, NEGLIGIBLE_DIFFERENCE)
        if rises and not (times[-1] >= COARSE_STEP * times[-2] and profile[-1] + noise >= FULL_SURVIVAL):
            axes.append(axis)
    return axes


def _has_margin(scan: MeasuredTimingMap, plateau_mask: Mask, cell: tuple[int, ...]) -> bool:
    """Return whether `plateau_mask` holds from MARGIN times faster than `cell` to one step slower.

    The slower step guards against a resonance.
    """
    box = []
    for times, index in zip(scan.times_us, cell, strict=False):
        first_index = int(np.searchsorted(times, times[index] / MARGIN * (1 + 1e-9), "right")) - 1
        if len(times) == 1 or (
            _is_coarse(times, index) and scan.survival[cell] + scan.error[cell] >= FULL_SURVIVAL
        ):
            first_index = index
        if first_index < 0:
            return False
        box.append(slice(first_index, index + 2))
    return bool(plateau_mask[box[0], box[1], cell[2]].all())


def _is_coarse(times: Floats, index: int) -> bool:
    return index > 0 and bool(times[index] >= COARSE_STEP * times[index - 1])


def _recommend_setting(scan: MeasuredTimingMap, plateau_mask: Mask, cell: tuple[int, ...]) -> TimingAdvice:
    setting = ScanSetting(float(scan.t1_us[cell[0]]), float(scan.t2_us[cell[1]]), scan.sweeps[cell[2]])
    reason = (
        f"Recommended: t1 = {setting.t1_us:g} us, t2 = {setting.t2_us:g} us, {setting.sweep} sweeps. "
        f"There {scan.survival[cell]:.2%} +- {scan.error[cell]:.2%} of the moved atoms survive."
    )
    axes = list(zip(AXIS_NAMES, scan.times_us, cell, strict=False))
    if coarse_axes := [name for name, times, index in axes if len(times) == 1 or _is_coarse(times, index)]:
        reason += f" The scan is too coarse in {' and '.join(coarse_axes)} to show how near the knee is."
        return TimingAdvice(setting, reason, tuple((time / 2, 2 * time) for time in setting[:2]))
    reason += f" They also do at times shorter by a factor of {MARGIN:g}."
    if plateau_mask[0, 0, cell[2]]:
        reason += " Even the quickest pair keeps them, so quicker ones may too."
        return TimingAdvice(setting, reason, tuple((times[0] / 4, 2 * times[0]) for times in scan.times_us))
    return TimingAdvice(setting, reason)
