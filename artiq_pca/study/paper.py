"""The sweep points and results of the paper by Zhu, Long, Pu and Luo, and the same fits to our results."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import curve_fit

from artiq_pca.lab import load_lab
from artiq_pca.study.tasks import Result, Task, compute_reservoir_side, sweep

LOADING = 0.5
RESERVOIRS = ("minimal", "saturated")
# A validated schedule or Program for four AODs takes many times as long to build as its plan.
LOADS_PER_SCHEDULE = 20
# The keys for each played time, on the ideal back end. The time does not depend on the rate of the strobe.
BACKEND_CHANGES: dict[str, dict[str, Any]] = {
    "T played, four AODs": {"aod.count": 4},
    "T* played": {"aod.count": 4, "timing.strobe_mhz": 0.8},
}
REPRODUCED_PLANNERS = ("pca", "two-pass")
TIMINGS_US = ((35.0, 30.0), (60.0, 34.5))

# metric = coefficient * N ** power, by reservoir, stage and metric.
POWER_LAWS = {
    ("minimal", "compression", "captures"): (2.887, 0.5),
    ("minimal", "compression", "releases"): (0.396, 1.0),
    ("minimal", "compression", "distance"): (0.60, 1.0),
    ("minimal", "postprocess", "captures"): (0.154, 1.0),
    ("minimal", "postprocess", "releases"): (0.154, 1.0),
    ("minimal", "postprocess", "distance"): (0.079, 1.5),
    ("saturated", "compression", "captures"): (4.6, 0.5),
    ("saturated", "compression", "releases"): (0.50, 1.0),
    ("saturated", "compression", "distance"): (1.4, 1.0),
}
# The postprocess's metric = amplitude * exp(-rate * r), by the target's side and metric.
DECAYS = {
    (14, "moves"): (166.1, 1.384),
    (22, "moves"): (556.9, 1.727),
    (32, "moves"): (1544.0, 2.020),
    (14, "distance"): (1439.1, 1.587),
    (22, "distance"): (8478.3, 2.034),
    (32, "distance"): (40205.0, 2.441),
}
# The paper's times at N = 400, for each of TIMINGS_US. Those of other methods are as it quotes them.
PUBLISHED_MS: dict[tuple[str, str], tuple[float | None, float | None]] = {
    ("pca", "T"): (27, 37),
    ("pca", "T played, four AODs"): (None, None),
    ("pca", "T* by formula"): (5.8, 7.6),
    ("pca", "T* scheduled"): (None, None),
    ("pca", "T* played"): (None, None),
    ("two-pass", "T"): (None, None),
    ("two-pass", "T played, four AODs"): (None, None),
    ("two-pass", "T* scheduled"): (None, None),
    ("tetris", "T"): (14, None),
    ("psca", "T"): (None, 14),
    ("ebadi", "T"): (None, 58),
}
PLANNERS = ("pca", "tetris", "psca", "ebadi", "two-pass")
Collector = Callable[[str, Sequence[Task], int], list[Result]]


class CurveFit(NamedTuple):
    """The parameters of a published curve and of our fit, and the min and max ratio of our means to it."""

    paper: tuple[float, float]
    ours: tuple[float, float]
    ratios: tuple[float, float]


@dataclass
class Reproduction:
    """Results by planner and then by reservoir (`scaling`), side (`decay`), or reservoir and timing.

    `played` is by planner, a key of `BACKEND_CHANGES`, and reservoir.
    """

    scaling: dict[tuple[str, str], list[Result]] = field(default_factory=dict)
    decay: dict[tuple[str, int], list[Result]] = field(default_factory=dict)
    timed: dict[tuple[str, str], list[Result]] = field(default_factory=dict)
    scheduled: dict[tuple[str, str], list[Result]] = field(default_factory=dict)
    played: dict[tuple[str, str, str], list[Result]] = field(default_factory=dict)

    def list_results(self) -> list[Result]:
        """Return every result, without duplicates."""
        groups: list[dict[Any, list[Result]]] = list(vars(self).values())
        return list(
            {result.task.key: result for group in groups for row in group.values() for result in row}.values()
        )

    def fit_power_law(self, reservoir: str, stage: str, name: str) -> CurveFit:
        """Fit the coefficient to the means by least squares, with the paper's power."""
        coefficient, power = POWER_LAWS[reservoir, stage, name]
        results = self.scaling["pca", reservoir]
        basis = get_site_counts(results) ** power
        means = get_means(results, name, stage)
        fitted_coefficient = float(basis @ means / (basis @ basis))
        return CurveFit(
            (coefficient, power), (fitted_coefficient, power), _compute_range(means / (coefficient * basis))
        )

    def fit_offset_power_law(self, reservoir: str, stage: str, name: str) -> tuple[float, float]:
        """Fit the coefficient of the paper's power and an additive constant, and return both."""
        results = self.scaling["pca", reservoir]
        power = POWER_LAWS[reservoir, stage, name][1]
        coefficient, constant = np.polyfit(
            get_site_counts(results) ** power, get_means(results, name, stage), 1
        )
        return float(coefficient), float(constant)

    def fit_free_power_law(
        self, planner: str, reservoir: str, stage: str | None, name: str
    ) -> tuple[float, float]:
        """Return the coefficient and the power from a linear fit to the logarithms."""
        results = self.scaling[planner, reservoir]
        power, offset = np.polyfit(
            np.log(get_site_counts(results)), np.log(get_means(results, name, stage)), 1
        )
        return math.exp(offset), float(power)

    def fit_exponential(self, side: int, name: str) -> CurveFit:
        """Fit the paper's exponential decay to the means by least squares."""
        results = self.decay["pca", side]
        paper = DECAYS[side, name]
        ratios = get_reservoir_ratios(results)
        means = get_means(results, name, "postprocess")
        (amplitude, rate), _ = curve_fit(evaluate_decay_curve, ratios, means, paper)
        return CurveFit(
            paper,
            (float(amplitude), float(rate)),
            _compute_range(means / evaluate_decay_curve(ratios, *paper)),
        )

    def get_time_ms(self, planner: str, kind: str, reservoir: str, timing: int) -> float | None:
        """Return our value of a `PUBLISHED_MS` time at ``TIMINGS_US[timing]``, or None if it is undefined."""
        if kind == "T* scheduled":
            return self.scheduled[planner, reservoir][timing].figure("upgraded_ms").mean
        if kind in BACKEND_CHANGES:
            return self.played[planner, kind, reservoir][timing].figure("played_ms").mean
        result = self.timed[planner, reservoir][timing]
        if kind == "T":
            return result.figure("time_ms").mean
        if reservoir != "saturated":  # the formula leaves out the postprocess
            return None
        t1_us, t2_us = TIMINGS_US[timing]
        captures, distance = (result.figure(name, "compression").mean for name in ("captures", "distance"))
        return (2 * captures * t1_us + distance * t2_us) / 4e3

    def to_dict(self) -> dict[str, Any]:
        """Return the fits and the results as JSON-compatible values."""
        return {
            "power_laws": [
                dict(zip(("reservoir", "stage", "figure"), key, strict=True))
                | self.fit_power_law(*key)._asdict()
                | {
                    "with_constant": self.fit_offset_power_law(*key),
                    "free": self.fit_free_power_law("pca", *key),
                }
                for key in POWER_LAWS
            ],
            "totals": [
                {"planner": planner, "reservoir": reservoir, "figure": name}
                | {"free": self.fit_free_power_law(planner, reservoir, None, name)}
                for planner, reservoir in self.scaling
                for name in ("moves", "distance", "time_ms")
            ],
            "decays": [
                {"sites": side**2, "figure": name} | self.fit_exponential(side, name)._asdict()
                for side, name in DECAYS
            ],
            "times": [
                {"planner": planner, "kind": kind, "t1_us": t1_us, "t2_us": t2_us}
                | {"published_ms": published[timing]}
                | {f"{size}_ms": self.get_time_ms(planner, kind, size, timing) for size in RESERVOIRS}
                for timing, (t1_us, t2_us) in enumerate(TIMINGS_US)
                for (planner, kind), published in PUBLISHED_MS.items()
            ],
            "results": [result.to_dict() for result in self.list_results()],
        }


def reproduce_paper(collect: Collector, loads: int, seed: int, coarse: bool = False) -> Reproduction:
    """Run every point through ``collect(planner, tasks, loads)``. `coarse` omits some sizes."""
    reproduction = Reproduction()
    for planner in PLANNERS:
        points = _build_sweep_points(planner, seed, coarse)
        for is_slow, count in ((False, loads), (True, max(2, loads // LOADS_PER_SCHEDULE))):
            selected_points = {
                key: tasks for key, tasks in points.items() if (key[0] in ("scheduled", "played")) == is_slow
            }
            if selected_points:
                results = iter(
                    collect(planner, [task for tasks in selected_points.values() for task in tasks], count)
                )
                for (group, *subkey), tasks in selected_points.items():
                    getattr(reproduction, group)[(planner, *subkey)] = [next(results) for _ in tasks]
    return reproduction


def _build_sweep_points(planner: str, seed: int, coarse: bool) -> dict[tuple[Any, ...], list[Task]]:
    """Return the tasks, keyed by their field of `Reproduction` and their key in it without the planner."""

    def build_tasks(sides: Sequence[int], **axes: Any) -> list[Task]:
        targets = [f"{side}x{side}" for side in sides]
        return sweep(targets=targets, loadings=[LOADING], planners=[planner], seed=seed, **axes)

    def build_400_site_tasks(reservoir: str, upgraded: bool) -> list[Task]:
        return [
            build_tasks([20], reservoirs=[reservoir], t1_us=[t1_us], t2_us=[t2_us], upgraded=upgraded)[0]
            for t1_us, t2_us in TIMINGS_US
        ]

    points: dict[tuple[Any, ...], list[Task]] = {
        ("timed", item): build_400_site_tasks(item, False) for item in RESERVOIRS
    }
    if planner in REPRODUCED_PLANNERS:
        for reservoir in RESERVOIRS:
            points["scheduled", reservoir] = build_400_site_tasks(reservoir, True)
            for kind in (kind for kind in BACKEND_CHANGES if (planner, kind) in PUBLISHED_MS):
                points["played", kind, reservoir] = [
                    _build_backend_task(item, kind) for item in points["timed", reservoir]
                ]
            points["scaling", reservoir] = build_tasks(
                range(8, 33, 6 if coarse else 2), reservoirs=[reservoir]
            )
        for side in sorted({side for side, _ in DECAYS}):
            min_side, max_side = (
                compute_reservoir_side(side, reservoir, LOADING) for reservoir in RESERVOIRS
            )
            widths = [*range(min_side, max_side, 4 if coarse else 2), max_side]
            points["decay", side] = build_tasks([side], arrays=[(width, width) for width in widths])
    return points


def _build_backend_task(task: Task, kind: str) -> Task:
    """Return `task` with the same loads and timing, in a lab with ``BACKEND_CHANGES[kind]``."""
    lab = task.lab
    keys = {"traps.rows": lab.traps.rows, "traps.columns": lab.traps.columns, "cycle.planner": task.planner}
    keys |= {"target.pattern": task.target, "timing.t1_us": lab.t1_us, "timing.t2_us": lab.t2_us}
    return replace(task, lab=load_lab(None, keys | BACKEND_CHANGES[kind]), limited=True)


def evaluate_decay_curve(ratio: Any, amplitude: float, rate: float) -> Any:
    """Evaluate the paper's exponential at the reservoir ratio `ratio`."""
    return amplitude * np.exp(-rate * ratio)


def get_site_counts(results: Sequence[Result]) -> Any:
    """Return each result's number of target sites."""
    return np.array([result.task.sites for result in results], float)


def get_reservoir_ratios(results: Sequence[Result]) -> Any:
    """Return each result's reservoir ratio: the mean number of loaded atoms per target site."""
    return np.array([result.task.describe_settings()["ratio"] for result in results])


def get_means(results: Sequence[Result], name: str, stage: str | None = None) -> Any:
    """Return each result's mean of the metric `name`, in total or for one `stage`."""
    return np.array([result.figure(name, stage).mean for result in results])


def _compute_range(values: Any) -> tuple[float, float]:
    return float(values.min()), float(values.max())
