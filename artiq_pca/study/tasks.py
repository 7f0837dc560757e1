"""The tasks of a sweep, their batches of loads, and their results."""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from artiq_pca import __version__
from artiq_pca.array_types import Mask, Shape
from artiq_pca.errors import InputError, InvalidPlan, NotEnoughAtoms, PlanningFailed, Unplayable
from artiq_pca.lab import Lab, load_lab
from artiq_pca.lab.motion import CONSTANT_SPEED
from artiq_pca.limits import MAX_ARRAY_SIDE
from artiq_pca.planning.move_table import STAGES
from artiq_pca.planning.problem import Problem
from artiq_pca.planning.registry import find_planner, list_planner_names
from artiq_pca.statistics import compute_t_quantile

if TYPE_CHECKING:
    from artiq_pca.planning.cost import Cost
    from artiq_pca.planning.plan import Plan

# The points of a sweep.

MAX_TASKS = 10_000
SATURATED_RATIO = 3.0
Reservoir = str | float
_SWEPT_KEYS = (
    *("target.pattern", "traps.loading_probability"),
    *("timing.t1_us", "timing.t2_us", "aod.count", "cycle.planner"),
)


@dataclass(frozen=True)
class Task:
    """One planner in one lab. With `limited`, plans respect that lab's hardware and tone limits."""

    lab: Lab
    target: str
    seed: int
    limited: bool
    upgraded: bool
    version: str = __version__

    @property
    def planner(self) -> str:
        """The planner's name."""
        return self.lab.cycle.planner

    @cached_property
    def sites(self) -> int:
        """The number of target sites: the paper's N."""
        return int(self.lab.target_grids()[0].sum())

    @cached_property
    def key(self) -> str:
        """A hash of every input that the results depend on. Only batches with equal keys are summed."""
        lab = self.lab
        settings = self.lab.to_dict()
        tables = ("losses", "traps", "timing", "aod", "rf") if self.limited else ("losses",)
        content = [
            [self.version, self.planner, self.seed, self.upgraded],
            [lab.traps.shape, lab.traps.loading_probability, lab.t1_us, lab.t2_us],
            [np.packbits(grid).tobytes().hex() for grid in (*lab.target_grids(), lab.traps.grid())],
            [settings[name] for name in tables],
        ]
        if not (lab.geometry.is_full_grid and lab.timing.motion == CONSTANT_SPEED):
            content.append([settings["traps"], lab.timing.motion, settings["atoms"]])
        if lab.aod.count > 1:
            content.append([lab.aod.count])
        # The letter prevents a spreadsheet from parsing the key as a number.
        return "t" + hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]

    def describe_settings(self) -> dict[str, Any]:
        """Return the settings that identify this task, by their keys in the JSON results."""
        traps = self.lab.traps
        return {
            "planner": self.planner,
            "target": self.target,
            "sites": self.sites,
            "array": self.lab.geometry.format_size(),
            "loading": traps.loading_probability,
            "ratio": traps.loading_probability * int(traps.grid().sum()) / self.sites,
            "t1_us": self.lab.t1_us,
            "t2_us": self.lab.t2_us,
            "aods": self.lab.aod.count,
            "seed": self.seed,
            "task": self.key,
        }


def sweep(
    *,
    targets: Sequence[str] = (),
    arrays: Sequence[Shape] = (),
    reservoirs: Sequence[Reservoir] = (),
    loadings: Sequence[float] = (),
    planners: Sequence[str] = (),
    t1_us: Sequence[float] = (),
    t2_us: Sequence[float] = (),
    aods: Sequence[int] = (),
    config: str | PathLike[str] | None = None,
    seed: int = 0,
    upgraded: bool = False,
) -> list[Task]:
    """Return a task for each combination. Omitted axes come from `config`, or from the default lab.

    A reservoir is "minimal", "saturated", or a ratio of loaded atoms to target sites. With no `config` and no
    array, it is minimal. `aods` are values of `aod.count`. `upgraded` also times each plan on four AODs that
    release without stopping.
    """
    if not isinstance(seed, int) or seed < 0:
        raise InputError(f"The seed {seed!r} is not a whole number of 0 or more.")
    sizes: list[Any] = [*arrays, *reservoirs] or ["minimal" if config is None else None]
    axes: list[Any] = [targets, loadings, sizes, t1_us, t2_us, aods, planners]
    if string_axes := [axis for axis in (*axes, reservoirs) if isinstance(axis, str)]:
        raise InputError(f"Give {string_axes[0]!r} in a list: [{string_axes[0]!r}].")
    axes = [list(axis) or [None] for axis in axes]
    if (count := math.prod(map(len, axes))) > MAX_TASKS:
        raise InputError(f"The sweep has {count} points; the limit is {MAX_TASKS}. Give fewer values.")
    base = load_lab(config)
    _validate_study_lab(base, config)
    # A pattern from a file has a size only once it is placed on a trap array.
    max_array = {"traps.rows": MAX_ARRAY_SIDE, "traps.columns": MAX_ARRAY_SIDE}
    tasks: dict[str, Task] = {}
    for target in axes[0]:
        if target is None or sizes == [None]:
            target_lab = base
        else:
            target_lab = load_lab(None, max_array | {"target.pattern": target})
        label = target or (base.target.pattern if _has_named_pattern(base) else "the lab's")
        for loading, size, *other_values in product(*axes[1:]):
            swept_values = zip(_SWEPT_KEYS, (target, loading, *other_values), strict=True)
            changes = {key: value for key, value in swept_values if value is not None}
            if size is not None and base.traps.positions_um:
                raise InputError(
                    f"{config} lists its traps, so their number is fixed. Sweep no array or reservoir."
                )
            if isinstance(size, str | float | int):
                size = _compute_array_shape(
                    target_lab, size, base.traps.loading_probability if loading is None else loading
                )
            if size is not None:
                changes["traps.rows"], changes["traps.columns"] = size
            task = Task(load_lab(config, changes), str(label), seed, config is not None, upgraded)
            _validate_task(task)
            tasks.setdefault(task.key, task)
    return list(tasks.values())


def _validate_study_lab(lab: Lab, config: str | PathLike[str] | None) -> None:
    setup = lab.setup
    if setup.needs_rf or len(setup.species) > 1:
        if len(setup.species) > 1:
            unsupported_feature = "two species"
        else:
            unsupported_feature = 'traps.source = "aod"'
        raise InputError(
            f"{config} has {unsupported_feature}, and a study compares planners for one species in static "
            f"traps. To measure this lab, use `artiq-pca run --config {config}`."
        )


def _has_named_pattern(lab: Lab) -> bool:
    return isinstance(lab.target.pattern, str) and not lab.target.sites


def compute_reservoir_side(side: float, reservoir: Reservoir, loading: float) -> int:
    """Return the paper's L', the side of the trap array, for a full target of side L = `side`."""
    if not 0 < loading <= 1:
        raise InputError(f"A loading of {loading:g} fills no reservoir. Give a chance above 0, up to 1.")
    if reservoir == "minimal":
        exact = side / math.sqrt(loading) + 1
    elif isinstance(ratio := SATURATED_RATIO if reservoir == "saturated" else reservoir, str) or not (
        0 < ratio < math.inf
    ):
        raise InputError(
            f"{reservoir!r} is not a reservoir. Give minimal, saturated, or a ratio of atoms to target "
            "sites such as 1.5."
        )
    else:
        exact = side * math.sqrt(ratio / loading)
    return math.ceil(min(exact, 1e9) - 1e-9)


def _compute_array_shape(target_lab: Lab, reservoir: Reservoir, loading: float) -> Shape:
    """Return the array shape for the target of `target_lab`: at least the pattern's bounding box."""
    target_mask = target_lab.target_grids()[0]
    pattern = target_lab.target.pattern
    box = np.ptp(np.argwhere(target_mask), axis=0) + 1
    min_shape = box if isinstance(pattern, str) else (len(pattern), len(pattern[0]))
    density = math.sqrt(target_mask.sum() / box.prod())
    rows, columns = (
        max(compute_reservoir_side(side * density, reservoir, loading), int(min_side))
        for side, min_side in zip(box, min_shape, strict=True)
    )
    if max(rows, columns) > MAX_ARRAY_SIDE:
        raise InputError(
            f"The reservoir {reservoir} at a loading of {loading:g} needs {rows}x{columns} traps; the limit "
            f"is {MAX_ARRAY_SIDE} a side. Use a smaller target or reservoir."
        )
    return rows, columns


def _validate_task(task: Task) -> None:
    planner = find_planner(task.planner)
    hardware = task.lab.aod.hardware
    if planner.name == "chain":
        raise InputError("The planner 'chain' is only for a chain, which has no static traps. Leave it out.")
    if task.limited and not planner.supports_hardware(hardware):
        raise InputError(
            f"The planner {planner.name!r} needs {planner.hardware!r} hardware, but the lab's AOD is "
            f"{hardware!r}. Leave that planner out, or study it with no lab file."
        )
    if task.upgraded and planner.hardware not in ("single", "bus"):
        raise InputError(
            f"The upgrades are for bus planners, and {planner.name!r} needs {planner.hardware!r} hardware. "
            "Study it without them."
        )
    if task.limited:
        from artiq_pca.rf.compiler import Compiler  # imports numba

        Compiler(task.lab)  # raises for a timing that the back end cannot play


# Plan a batch of loads, and sum the costs. Sums are integers, so they are independent of order.

_MAX_BATCH_LOADS = 250
_MAX_BATCH_SITES = 2**20


class Batch(NamedTuple):
    """`loads` consecutive loads of `task`, starting at the index `first`."""

    task: Task
    first: int
    loads: int


@dataclass
class Totals:
    """Sums by metric name, such as "distance" or "compression.distance". A plan without the metric adds 0."""

    loads: int = 0
    too_few: int = 0
    failed: int = 0
    failure: str = ""
    sums: Counter[str] = field(default_factory=Counter)
    squares: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Totals") -> None:
        """Add the totals of another batch of the same task."""
        self.loads += other.loads
        self.too_few += other.too_few
        self.failed += other.failed
        # Keep any one message, but independently of the order of the batches.
        self.failure = max(self.failure, other.failure)
        self.sums.update(other.sums)
        self.squares.update(other.squares)


def compute_batch_size(task: Task) -> int:
    """Return the loads per full batch: fewer in a large array, so that a kill loses little work."""
    return min(_MAX_BATCH_LOADS, _MAX_BATCH_SITES // task.lab.traps.grid().size)


def draw_loads(batch: Batch) -> Iterator[Mask]:
    """Yield the loads of `batch`.

    A load depends only on the seed, the array and its index, so planners and timings use the same loads.
    """
    traps = batch.task.lab.traps
    present = traps.grid()
    # numpy guarantees the raw stream across releases, but not the output of Generator's methods.
    stream = np.random.PCG64([*traps.shape, batch.task.seed])
    stream.advance(batch.first * present.size)
    threshold = np.uint64(round(traps.loading_probability * 2**53))
    for _ in range(batch.loads):
        yield (stream.random_raw(present.shape) >> np.uint64(11) < threshold) & present


def run_batch(batch: Batch) -> Totals:
    """Plan each load of `batch`, and return the summed metrics."""
    # Imported here, so that a process that only distributes batches starts without numba.
    from artiq_pca.planning.api import solve_problem
    from artiq_pca.rf.planner_input import build_offline_problem

    task = batch.task
    if task.version != __version__:
        raise InputError(
            f"A worker has artiq-pca {__version__}, and this study {task.version}. Install one version."
        )
    if task.planner not in list_planner_names():
        raise InputError(
            f"A worker does not have the planner {task.planner!r}: register_planner lasts for one process. "
            "Use one worker, or install the planner with an entry point."
        )
    problem = build_offline_problem(task.lab, np.zeros(task.lab.traps.shape, bool), task.limited)
    totals = Totals(batch.loads)
    for load in draw_loads(batch):
        problem.occupancy = load.view(np.uint8)
        try:
            metrics = _compute_metrics(solve_problem(problem, task.planner), problem, task)
        except NotEnoughAtoms:
            totals.too_few += 1
        except (PlanningFailed, InvalidPlan, Unplayable) as error:
            totals.failed += 1
            totals.failure = max(totals.failure, " ".join(str(error).split())[:300])
        else:
            for name, value in metrics.items():
                totals.sums[name] += value
                totals.squares[name] += value * value
    return totals


def _compute_metrics(plan: "Plan", problem: Problem, task: Task) -> dict[str, int]:
    from artiq_pca.planning.risk import predict_survival
    from artiq_pca.planning.upgrades import schedule

    cost = plan.cost(problem.t1_us, problem.t2_us, problem.motion)
    metrics = _get_cost_metrics(cost, "")
    for name, stage in cost.stages.items():
        metrics |= _get_cost_metrics(stage, f"{name}.")
    duration_us = cost.time_us
    if problem.played_us is not None:
        duration_us = problem.played_us(plan)
        metrics["played_ns"] = round(1e3 * duration_us)
    species_losses = [species.losses for species in task.lab.setup.species]
    metrics["survival_ppb"] = round(1e9 * predict_survival(plan, species_losses, duration_us))
    if task.upgraded:
        metrics["upgraded_ns"] = round(1e3 * schedule(plan, t1_us=problem.t1_us, t2_us=problem.t2_us).time_us)
    return metrics


def _get_cost_metrics(cost: "Cost", prefix: str) -> dict[str, int]:
    return {
        f"{prefix}captures": cost.captures,
        f"{prefix}releases": cost.releases,
        f"{prefix}ramps": cost.captures + cost.releases,
        f"{prefix}distance": round(cost.distance),
        f"{prefix}time_ns": round(1e3 * cost.time_us),
        f"{prefix}atom_transfers": cost.atom_transfers,
    }


# A task's sums as means, with standard deviations and intervals.

# For each metric: the name of its integer sum, and the divisor that converts that to the metric's unit.
STAGE_METRICS = {
    "captures": ("captures", 1),
    "releases": ("releases", 1),
    "moves": ("ramps", 2),
    "distance": ("distance", 1),
    "time_ms": ("time_ns", 10**6),
    "atom_transfers": ("atom_transfers", 1),
}
METRICS = STAGE_METRICS | {
    "survival": ("survival_ppb", 10**9),
    "played_ms": ("played_ns", 10**6),
    "upgraded_ms": ("upgraded_ns", 10**6),
}


class MetricStatistics(NamedTuple):
    """A mean over plans, one plan's standard deviation, and half the width of the mean's 95 % interval."""

    mean: float
    deviation: float
    margin: float

    def to_dict(self) -> dict[str, float | None]:
        """Return the statistics as JSON-compatible values, with None for NaN."""
        low = self.mean - self.margin
        high = self.mean + self.margin
        values = {"mean": self.mean, "deviation": self.deviation, "low": low, "high": high}
        return {name: None if math.isnan(value) else value for name, value in values.items()}


@dataclass(frozen=True)
class Result:
    """The statistics of one task over its loads."""

    task: Task
    totals: Totals

    @property
    def planned(self) -> int:
        """The number of loads that gave a plan. Every metric is averaged over these."""
        return self.totals.loads - self.totals.too_few - self.totals.failed

    @property
    def stages(self) -> list[str]:
        """The stages in which any plan made a move."""
        return [stage for stage in STAGES if self.totals.sums[f"{stage}.ramps"]]

    @property
    def metric_names(self) -> list[str]:
        """The names of the metrics that this task measures."""
        optional = {"played_ms": self.task.limited, "upgraded_ms": self.task.upgraded}
        return [name for name in METRICS if optional.get(name, True)]

    def figure(self, name: str, stage: str | None = None) -> MetricStatistics:
        """Return the metric `name` of `metric_names`, for whole plans or for one `stage`.

        A statistic is NaN if there are too few plans to compute it.
        """
        available_names = self.metric_names if stage is None else STAGE_METRICS
        if name not in available_names or stage not in (None, *STAGES):
            raise KeyError(f"This result has no figure {name!r}{f' of a stage {stage!r}' if stage else ''}.")
        summed, unit = METRICS[name]
        key = f"{stage}.{summed}" if stage else summed
        count = self.planned
        total = self.totals.sums[key]
        squares = self.totals.squares[key]
        if count < 2:
            return MetricStatistics(total / unit if count else math.nan, math.nan, math.nan)
        deviation = math.sqrt((count * squares - total * total) / (count * (count - 1))) / unit
        margin = float(compute_t_quantile(count - 1)) * deviation / math.sqrt(count)
        return MetricStatistics(total / (count * unit), deviation, margin)

    def to_dict(self) -> dict[str, Any]:
        """Return the settings and the statistics as JSON-compatible values, with None for NaN."""
        totals = self.totals
        return self.task.describe_settings() | {
            "loads": totals.loads,
            "planned": self.planned,
            "too_few": totals.too_few,
            "failed": totals.failed,
            "failure": totals.failure or None,
            **{name: self.figure(name).to_dict() for name in self.metric_names},
            "stages": {
                stage: {name: self.figure(name, stage).to_dict() for name in STAGE_METRICS}
                for stage in self.stages
            },
        }
