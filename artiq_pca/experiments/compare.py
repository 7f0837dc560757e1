"""Experiments that interleave settings shot by shot, in one kernel and one log, so that drift cancels."""

import logging
from itertools import product
from typing import Any

import numpy as np
from artiq.language.environment import NumberValue, StringValue
from artiq.language.scan import NoScan, RangeScan, Scannable

from artiq_pca.errors import InputError, Unplayable
from artiq_pca.experiments.arguments import create_count_widget, to_microseconds
from artiq_pca.experiments.cycle_loop import CyclingExperiment
from artiq_pca.experiments.run_storage import write_proposal
from artiq_pca.experiments.scoring import (
    COLUMNS,
    MeasuredTimingMap,
    ScanSetting,
    SettingScore,
    advise_timing,
    select_best_score,
)
from artiq_pca.planning.registry import list_planner_names

MAX_SETTINGS = 1000
# A scan left at 0 uses these multiples of the lab's configured time.
DEFAULT_SCAN_FACTORS = (0.5, 0.7, 1.0, 1.4, 2.0, 2.8)

logger = logging.getLogger(__name__)


class ComparisonExperiment(CyclingExperiment):
    """Base class that runs passes of one cycle per setting, each in a new random order."""

    def list_settings(self) -> list[dict[str, Any]]:
        """Return the lab changes of each setting."""
        raise NotImplementedError

    def on_pass_end(self) -> None:
        """Hook called between two passes, while no atoms are waiting."""

    def add_survival_argument(self) -> None:
        """Declare the argument ``least_survival``, in ``build()``."""
        self.add_argument(
            "least_survival",
            NumberValue(0.9, min=0, max=1, step=0.01, precision=3),
            "Recommend nothing under which a smaller share of the moved atoms survives.",
        )

    def prepare(self) -> None:
        """Create a state machine for each setting that the hardware can play."""
        from artiq_pca.cycle.state_machine import CycleMachine

        super().prepare()
        lab = self.array.lab
        settings = self.list_settings()
        errors = []
        self._machines = {}
        for index, changes in enumerate(settings):
            try:
                self._machines[index] = CycleMachine(lab.replace(changes), self.array.apparatus.retention)
            except Unplayable as error:
                errors.append(error)
        if not self._machines:
            raise errors[0]
        if errors:
            logger.warning("%d of %d settings are left out. %s", len(errors), len(settings), errors[0])
        for machine in {
            candidate.lab.cycle.planner: candidate for candidate in self._machines.values()
        }.values():
            machine.warm_up()
        self.scores = [SettingScore(self.array.cycles.machine.target.species) for _ in settings]
        self._rng = np.random.default_rng(self.array.apparatus.seed)
        self._pending_indices: list[int] = []
        self._current_index = 0
        self.array.cycles.listeners.append(lambda record: self.scores[self._current_index].add_cycle(record))

    def is_done(self) -> bool:
        """Return whether every setting has run `shots` cycles."""
        return self.statistics.cycles >= self.shots * len(self._machines)

    def prepare_cycle(self) -> None:
        """Switch to the next setting."""
        if not self._pending_indices:
            self.on_pass_end()
            self._pending_indices = self._rng.permutation(list(self._machines)).tolist()
        self._current_index = self._pending_indices.pop()
        self.array.cycles.machine = self._machines[self._current_index]

    def build_columns(self) -> dict[str, Any]:
        """Return each of `scoring.COLUMNS` as an array with one value per setting."""
        rows = [score.to_row() for score in self.scores]
        return {name: np.array([row[name] for row in rows]) for name in COLUMNS}

    def store_columns(self, group: str, columns: dict[str, Any]) -> None:
        """Broadcast `columns` as datasets under `group`, with their units."""
        for name, unit in COLUMNS.items():
            units = {"unit": unit, "scale": 1.0} if unit else {}
            self.set_dataset(f"{group}.{name}", np.array(columns[name]), broadcast=True, **units)

    def clear_datasets(self, *keys: str) -> None:
        """Clear the broadcast datasets `keys`, so that no earlier run's recommendation remains."""
        for key in (*keys, "pca.proposal_file"):
            if (previous_value := self.get_dataset(key, None, archive=False)) is not None:
                self.set_dataset(
                    key, "" if isinstance(previous_value, str) else np.nan, broadcast=True, archive=False
                )


class ScanTiming(ComparisonExperiment):
    """Scan timing"""

    def build(self) -> None:
        """Declare the dashboard's arguments."""
        default_tooltip = (
            f" No scan, at 0: from {DEFAULT_SCAN_FACTORS[0]:g} to {DEFAULT_SCAN_FACTORS[-1]:g} "
            "times that of lab.toml."
        )
        for name, tooltip in (("t1", "One depth ramp."), ("t2", "One site of travel.")):
            # The range is what the editor offers once the user switches to one.
            scans = [NoScan(0.0), RangeScan(10e-6, 60e-6, 6)]
            widget = Scannable(scans, "us", global_min=0, global_step=1e-6)
            self.add_argument(name, widget, tooltip + default_tooltip, "Times (0: around those of lab.toml)")
        self.add_argument(
            "sweeps",
            StringValue(""),
            "Sweep shapes, with commas, such as: linear, minimum-jerk. Empty: as in lab.toml.",
        )
        self.add_argument("shots", create_count_widget(10, minimum=1), "Cycles at each setting.")
        self.add_survival_argument()
        self.add_lab_arguments("target", "planner", "rounds", "keep_frames")

    def list_settings(self) -> list[dict[str, Any]]:
        """Return the lab changes for every combination of t1, t2 and sweep shape."""
        lab = self.array.lab
        self._t1_us = self._resolve_scan_times_us("t1", lab.t1_us)
        self._t2_us = self._resolve_scan_times_us("t2", lab.t2_us)
        self._sweeps = tuple(dict.fromkeys(self.sweeps.replace(",", " ").split())) or (lab.timing.sweep,)
        self.set_dataset("pca.arguments.sweeps", ", ".join(self._sweeps))
        self._shape = len(self._t1_us), len(self._t2_us), len(self._sweeps)
        if not 0 < np.prod(self._shape) <= MAX_SETTINGS:
            size = " x ".join(map(str, self._shape if len(self._sweeps) > 1 else self._shape[:2]))
            raise InputError(f"The scan has {size} points. Give 1 to {MAX_SETTINGS}.")
        self._points = [ScanSetting(*point) for point in product(self._t1_us, self._t2_us, self._sweeps)]
        return [_build_timing_changes(point) for point in self._points]

    def on_pass_end(self) -> None:
        """Display the partial survival map."""
        self._show_timing_map(
            f"Pass {self.statistics.cycles // len(self._machines) + 1} of {self.shots}", None
        )

    def finish_run(self, terminated: bool) -> None:
        """Store and display the map, then propose a setting or log why there is none."""
        columns = {name: values.reshape(self._shape) for name, values in self.build_columns().items()}
        times = np.array(self._t1_us), np.array(self._t2_us)
        maps = (columns[name] for name in ("survival", "survival_error", "played_ms"))
        advice = advise_timing(MeasuredTimingMap(*times, self._sweeps, *maps), self.least_survival)
        self._store_scan(columns, advice.setting.sweep if advice.setting else self._sweeps[0])
        self._print_tables(columns["survival"])
        self._show_timing_map(advice.text, advice.setting)
        self.set_dataset("pca.scan.advice", advice.text, broadcast=True)
        if advice.setting is None:
            logger.warning("%s", advice.text)
            self.clear_datasets(*(f"pca.scan.recommended_{name}" for name in ("t1", "t2", "sweep")))
            return
        print(advice.text)
        for name, time_us in (("t1", advice.setting.t1_us), ("t2", advice.setting.t2_us)):
            self.set_dataset(f"pca.scan.recommended_{name}", time_us / 1e6, unit="us", broadcast=True)
        self.set_dataset("pca.scan.recommended_sweep", advice.setting.sweep, broadcast=True)
        changes = _build_timing_changes(advice.setting)
        if not self.sweeps:
            del changes["timing.sweep"]
        write_proposal(self, changes)

    def _resolve_scan_times_us(self, name: str, configured_us: float) -> list[float]:
        from artiq_pca.lab.tables import MAX_DURATION_US, MIN_DURATION_US

        times_us = sorted(set(map(to_microseconds, getattr(self, name))))
        if times_us == [0]:
            default_times_us = np.clip(
                configured_us * np.array(DEFAULT_SCAN_FACTORS), MIN_DURATION_US, MAX_DURATION_US
            )
            times_us = np.unique(default_times_us.round(3)).tolist()
            self.set_dataset(f"pca.arguments.{name}", [time_us / 1e6 for time_us in times_us], unit="us")
        return times_us

    def _store_scan(self, columns: dict[str, Any], sweep: str) -> None:
        index = self._sweeps.index(sweep)
        self.store_columns("pca.scan", {name: values[..., index] for name, values in columns.items()})
        self.store_columns("pca.scan.by_sweep", columns)
        self.set_dataset("pca.scan.sweeps", list(self._sweeps), broadcast=True)
        for name, values in (("t1", self._t1_us), ("t2", self._t2_us)):
            self.set_dataset(f"pca.scan.{name}", np.array(values) / 1e6, unit="us", broadcast=True)

    def _print_tables(self, survival: Any) -> None:
        for index, sweep in enumerate(self._sweeps):
            print(f"Survival of moved atoms (%) with {sweep} sweeps; t1 (us) down, t2 (us) across")
            print(" " * 8 + "".join(f"{t2:8g}" for t2 in self._t2_us))
            for t1, row in zip(self._t1_us, survival[..., index], strict=True):
                print(f"{t1:8g}" + "".join(f"{100 * value:8.2f}" for value in row))

    def _show_timing_map(self, caption: str, recommended: ScanSetting | None) -> None:
        t1_us, t2_us, sweeps = map(list, zip(*self._points, strict=True))
        survival = [score.survival.value for score in self.scores]
        self.array.cycles.live.show_timing(t1_us, t2_us, survival, caption, recommended, sweeps=sweeps)


def _build_timing_changes(setting: ScanSetting) -> dict[str, Any]:
    return {f"timing.{key}": value for key, value in setting._asdict().items()}


class BenchmarkPlanners(ComparisonExperiment):
    """Benchmark planners"""

    def build(self) -> None:
        """Declare the dashboard's arguments."""
        self.add_argument(
            "planners", StringValue(""), "Names, with commas. Empty: all that this AOD can play."
        )
        self.add_argument("shots", create_count_widget(20, minimum=1), "Cycles with each planner.")
        self.add_survival_argument()
        self.add_lab_arguments("target", "t1", "t2", "rounds", "keep_frames")

    def list_settings(self) -> list[dict[str, Any]]:
        """Return one setting per planner."""
        from artiq_pca.cycle.state_machine import find_planner_error

        lab = self.array.lab
        if lab.setup.needs_rf:
            raise InputError(
                'There are no planners to compare, because traps.source = "aod": the tones of a chain cannot '
                "pass each other, so there is only one way to sort it. Use Scan timing to tune that."
            )
        names = self.planners.replace(",", " ").split()
        names = names or [name for name in list_planner_names() if not find_planner_error(lab, name)]
        self._names = list(dict.fromkeys(names))
        self.set_dataset("pca.arguments.planners", ", ".join(self._names))
        return [{"cycle.planner": name} for name in self._names]

    def finish_run(self, terminated: bool) -> None:
        """Store and print the table, then propose a planner or log why there is none."""
        self.store_columns("pca.benchmark", self.build_columns())
        self.set_dataset("pca.benchmark.planners", self._names, broadcast=True)
        print(f"{'planner':<14}{'sorted':>8}{'defect-free':>13}{'first-round filling':>25}{'moves (ms)':>12}")
        for name, score in zip(self._names, self.scores, strict=True):
            row = score.to_row()
            shots = f"{row['sorted_cycles']}/{row['cycles']}"
            filling = f"{score.filling.value:.2%} +- {score.filling.error:.2%}"
            print(
                f"{name:<14}{shots:>8}{row['defect_free_rate']:>13.0%}{filling:>25}{row['played_ms']:>12.2f}"
            )
        if (best_index := select_best_score(self.scores, self.least_survival)) is None:
            logger.warning(
                "No planner is recommended: none was seen to fill %.0f%% of the empty sites in one round. "
                "Run Align the AOD and Scan timing first.",
                100 * self.least_survival,
            )
            self.clear_datasets("pca.benchmark.recommended")
            return
        self.set_dataset("pca.benchmark.recommended", self._names[best_index], broadcast=True)
        print(f"Recommended: {self._names[best_index]}, the quickest of those that fill the target best.")
        write_proposal(self, {"cycle.planner": self._names[best_index]})
