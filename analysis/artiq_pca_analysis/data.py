"""A selection of cycles from one or more runs."""

import json
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from artiq_pca.array_types import Floats, Frame, Ints, Mask, Shape
from artiq_pca.errors import InputError, suggest_choice
from artiq_pca.log.reader import LogReader
from artiq_pca_analysis.images import read_site_states, read_tracked_occupancy, read_tracked_species
from artiq_pca_analysis.loading import Source, find_runs
from artiq_pca_analysis.opening import cache_open_logs, open_log
from artiq_pca_analysis.runs import NEUTRAL_KEYS, PER_CYCLE_KEYS, Run
from artiq_pca_analysis.site_statistics import build_site_table
from artiq_pca_analysis.species_views import build_run_view
from artiq_pca_analysis.summary import Summary, summarise_cycles

if TYPE_CHECKING:
    from artiq_pca_analysis.intact import FinalStateEstimate

TimeSpec = str | date | datetime


class MixedSettings(InputError):
    """A statistic was requested for cycles with different settings, without pooling."""


logger = logging.getLogger(__name__)


def load(
    *sources: Source,
    results: str | PathLike[str] = "results",
    array: Shape | None = None,
    include_in_doubt: bool = False,
) -> "Data":
    """Load logs, ARTIQ result files, directories, RIDs (looked up in `results`) or tables of shots.

    `array` is the (rows, columns) shape of a table's shots. Cycles that drift left in doubt are omitted,
    unless `include_in_doubt` is set.
    """
    if not sources:
        raise InputError("Name at least one log, folder, RID or table of shots.")
    runs = find_runs(sources, Path(results).expanduser(), array)
    parts = []
    for run in runs:
        rows = np.arange(len(run.cycles))
        if "in_doubt" in run.cycles and not include_in_doubt:
            rows = rows[~run.cycles["in_doubt"].to_numpy(bool)]
        if omitted_count := len(run.cycles) - len(rows):
            logger.warning(
                "%s: omitted %d cycles that uncorrected drift put in doubt.", run.path, omitted_count
            )
        parts.append((run, rows))
    data = Data(tuple(parts))
    if not len(data) and any(len(run.cycles) for run in runs):
        raise InputError(
            f"Every cycle of {runs[0].path} is in doubt, because the images did not match the calibration. "
            "Calibrate again. In Python, load(..., include_in_doubt=True) reads these cycles."
        )
    return data


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Cycles from `load`. Its tables have `run` and `group` columns; its statistics require one group."""

    # Each run, with the selected rows of its `cycles` table.
    parts: tuple[tuple[Run, Ints], ...]
    label: str = ""
    is_pooled: bool = False

    @property
    def runs(self) -> list[Run]:
        """The logs or tables of shots, indexed by the column `run`."""
        return [run for run, _ in self.parts]

    @cached_property
    def cycles(self) -> pd.DataFrame:
        """One row for each cycle."""
        return self._concat_run_tables(
            [run.cycles.iloc[rows] for run, rows in self.parts], self._build_group_labels()
        )

    @cached_property
    def rounds(self) -> pd.DataFrame:
        """One row for each image, with the moves that it led to."""
        tables = []
        labels = []
        for (run, rows), names in zip(self.parts, self._build_group_labels(), strict=True):
            tables.append(run.rounds.iloc[run.get_round_rows(rows)])
            labels.append(np.repeat(names, run.cycles["rounds"].to_numpy()[rows]))
        return self._concat_run_tables(tables, labels)

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """One row for each science image, with a column for each tag."""
        tables = []
        labels = []
        for (run, rows), names in zip(self.parts, self._build_group_labels(), strict=True):
            cycle_ids = run.cycles["cycle"].to_numpy()[rows]
            tables.append(run.measurements[run.measurements["cycle"].isin(cycle_ids)])
            labels.append(tables[-1]["cycle"].map(dict(zip(cycle_ids, names, strict=True))).to_numpy())
        return self._concat_run_tables(tables, labels)

    @property
    def tags(self) -> list[str]:
        """The columns of `measurements` that are tags."""
        return list(dict.fromkeys(tag for run in self.runs for tag in run.tags))

    @cached_property
    def species(self) -> list["Data"]:
        """One view of the cycles per species if every run has two species; otherwise an empty list."""
        species_count = min(len(run.species) for run in self.runs)
        if species_count < 2:
            return []
        return [
            replace(
                self, parts=tuple((build_run_view(run, run.species[index]), rows) for run, rows in self.parts)
            )
            for index in range(species_count)
        ]

    @property
    def species_views(self) -> list["Data"]:
        """One view per species: `species`, or ``[self]`` with a single species."""
        return self.species or [self]

    @property
    def species_name(self) -> str:
        """The name of the species if this is one of the views in `species`; otherwise ""."""
        run = self.runs[0]
        if run.parent_run:
            return run.species[0].name
        return ""

    def for_species(self, species: int | str) -> "Data":
        """Return the view in `species` with this id (1 or 2) or name."""
        if not self.species:
            path = next(run.path for run in self.runs if len(run.species) < 2)
            raise InputError(f"{path} shows one species, so there is none to choose. Select runs of two.")
        if len({run.species_names for run in self.runs}) > 1:
            raise InputError("These runs have different pairs of species. Select the runs of one pair.")
        for view in self.species:
            if str(species).lower() in (str(view.runs[0].species_id), view.species_name.lower()):
                return view
        raise InputError(
            f"There is no species {species!r}. Give 1 or 2, or {self._join_species_names('or')}."
        )

    @cached_property
    def sites(self) -> pd.DataFrame:
        """One row for each trap: its loading, its final filling, and a flag if it is an outlier.

        With two species, a trap has a row for each `species` that it can hold.
        """
        self.require_one_group()
        return self.concat_species_tables(lambda view: build_site_table(view.parts))

    def concat_species_tables(self, build_table: Callable[["Data"], pd.DataFrame]) -> pd.DataFrame:
        """Return ``build_table(self)``, or the tables of both species with a first column `species`."""
        if not self.species:
            return build_table(self)
        tables = {view.species_name: build_table(view) for view in self.species}
        return pd.concat(tables, names=["species"]).reset_index("species").reset_index(drop=True)

    @cached_property
    def summary(self) -> Summary:
        """Rates and times, with intervals."""
        self.require_one_group()
        return summarise_cycles(
            self.label, self.parts, self.cycles, self.rounds, self.measurements, self.final_state.intact
        )

    @cached_property
    def final_state(self) -> "FinalStateEstimate":
        """The estimated fraction of intact arrays, and the detection errors."""
        from artiq_pca_analysis.intact import combine_final_states, estimate_final_state  # imports numba

        self.require_one_group()
        with cache_open_logs():
            if self.species:
                return combine_final_states([view.final_state for view in self.species], self.cycles)
            return estimate_final_state(self.parts, self.cycles)

    @property
    def is_mixed(self) -> bool:
        """Whether the cycles have different settings, pooled or not."""
        return len(self._groups) > 1

    def frames(self, cycle: int, run: int = 0, *, science: bool = False) -> list[Frame | None]:
        """Read a cycle's camera frames: one for each exposure, None where the frame was not stored.

        These are the assembly frames, or with `science` the measurement frames. Two species are interleaved.
        """
        with self._open_log(run) as log:
            selected_run = self.runs[run]
            images = selected_run.get_image_rows(cycle, science)
            species_ids = [species.id for species in selected_run.species]
            return log.read_image_frames(images, species_ids, science=science)

    def signals(self, cycle: int, run: int = 0, *, science: bool = False) -> Floats:
        """Read a cycle's signals, as (exposure, *sites). The exposures and `science` are as for `frames`."""
        with self._open_log(run) as log:
            selected_run = self.runs[run]
            images = selected_run.get_image_rows(cycle, science)
            signals = log.read_image_signals(images.start, images.stop, science=science)
        species_indices = [species.id - 1 for species in selected_run.species]
        return signals[:, species_indices].reshape(-1, *selected_run.traps.shape)

    def occupancy(
        self, cycle: int, run: int = 0, *, science: bool = False, tracked: bool = False
    ) -> Mask | Ints:
        """Read a cycle's detected occupancy, as (image, *sites). `science` is as for `frames`.

        With two species each value is 0, 1 or 2, or 3 for a site that was detected as both. Raises
        `InputError` for science images whose peaks are unresolved.

        `tracked` selects the state that each round acted on. Science images are never tracked.
        """
        selected_run = self.runs[run]
        rows = np.array(selected_run.get_image_rows(cycle, science), int)
        if selected_run.shots is not None:
            return selected_run.shots[rows]
        if science and (selected_run.measurements["thresholds"].iloc[rows] == "unresolved").any():
            raise InputError(
                f"A science image of cycle {cycle} has no occupancy, because no threshold separates its dark "
                f"and bright peaks. Read signals({cycle}, science=True) instead."
            )
        if science or not tracked:
            return read_site_states(selected_run, rows, science)
        if len(selected_run.species) > 1:
            return read_tracked_species(selected_run, rows)
        return read_tracked_occupancy(selected_run, rows)

    def select(
        self,
        *,
        planner: str | None = None,
        target: str | None = None,
        since: TimeSpec | None = None,
        until: TimeSpec | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> "Data":
        """Return the matching cycles. Times are local, and a date includes its whole day.

        `target` is a target's name, or "" for the lab's default target. `where` takes dotted keys and tags.
        """
        requested = dict(where or {}) | ({} if planner is None else {"cycle.planner": planner})
        requested |= {} if target is None else {"target_name": target}
        if requested:
            columns = {tag: tag for tag in ("target_name", *self.tags) if tag in self.cycles}
        else:
            columns = {}
        known_keys = {key: None for run in self.runs for key in (*run.settings, *columns)}
        columns |= PER_CYCLE_KEYS
        for key in requested.keys() - known_keys.keys():
            raise InputError(f"These runs have no setting {key!r}. {suggest_choice(key, known_keys)}")
        parts = []
        for run, rows in self.parts:
            cycles = run.cycles.iloc[rows]
            is_selected = np.ones(len(rows), bool)
            for key, value in requested.items():
                if columns.get(key) in cycles:
                    is_selected &= cycles[columns[key]].isin([value]).to_numpy()
                else:
                    run_value = run.settings.get(key)
                    is_text = isinstance(run_value, str)  # a name may look like a number
                    is_selected &= run_value == (str(value) if is_text else json.loads(json.dumps(value)))
            if since is not None or until is not None:
                start_s = np.asarray(cycles.get("start_time_s", np.nan))
                is_selected &= (start_s >= _to_unix_time_s(since, time.min)) & (
                    start_s <= _to_unix_time_s(until, time.max)
                )
            if is_selected.any():
                parts.append((run, rows[is_selected]))
        if not parts:
            criteria = requested | {
                key: value for key, value in (("since", since), ("until", until)) if value
            }
            raise InputError(f"No cycle matches {_format_settings(criteria)}. Loosen the selection.")
        return replace(self, parts=tuple(parts))

    def groups(self) -> list["Data"]:
        """Split the cycles by settings. Each group's `label` names the settings that differ."""
        if self.is_pooled or not self.is_mixed:
            return [self]
        return list(self._groups)

    def pooled(self) -> "Data":
        """Return the same cycles as a single group, even if their settings differ."""
        self.require_same_traps()
        if self.is_mixed:
            label = f"{len(self._groups)} settings, pooled"
        else:
            label = self.label
        return replace(self, is_pooled=True, label=label)

    def require_same_traps(self) -> None:
        """Raise `InputError` unless all runs have the same file type, traps and default target."""
        first = self.runs[0]
        for run in self.runs[1:]:
            if difference := run.describe_difference(first):
                raise InputError(
                    f"{run.path} and {first.path} differ in their {difference}, so they cannot be pooled. "
                    "Select one of them."
                )

    def require_one_species(self) -> None:
        """Raise `InputError` if the cycles show two species at once."""
        if self.species:
            raise InputError(
                f"{self._join_species_names('and')} each have their own figure. Choose one with "
                "data.for_species(1) or data.for_species(2), or go through data.species."
            )

    def require_one_group(self) -> None:
        """Raise `MixedSettings` unless the cycles share their settings, or are pooled."""
        if len(self.groups()) > 1:
            labels = "; ".join(group.label for group in self.groups()[:4])
            raise MixedSettings(
                f"These cycles have {len(self.groups())} different settings ({labels}). "
                "Select one, go through the groups, or ask for them to be pooled."
            )

    def __len__(self) -> int:
        return sum(len(rows) for _, rows in self.parts)

    def __repr__(self) -> str:
        return f"<Data: {len(self)} cycles of {len(self.parts)} runs in {len(self.groups())} groups>"

    @cached_property
    def _groups(self) -> list["Data"]:
        groups_by_settings: dict[str, tuple[dict[str, Any], list[tuple[Run, Ints]]]] = {}
        for run, rows in self.parts:
            for settings, group_rows in _split_by_settings(run, rows):
                _, group_parts = groups_by_settings.setdefault(
                    json.dumps(settings, sort_keys=True), (settings, [])
                )
                group_parts.append((run, group_rows))
        all_settings = [settings for settings, _ in groups_by_settings.values()]
        keys = {key: None for settings in all_settings for key in settings}
        differing_keys = [
            key for key in keys if any(other.get(key) != all_settings[0].get(key) for other in all_settings)
        ]
        # Logs and tables have different keys. Prefer the keys whose values differ where they are present.
        differing_keys = [
            key
            for key in differing_keys
            if len({repr(other[key]) for other in all_settings if key in other}) > 1
        ] or differing_keys
        return [
            Data(
                tuple(parts),
                _format_settings({key: settings[key] for key in differing_keys if key in settings}),
            )
            for settings, parts in groups_by_settings.values()
        ]

    def _build_group_labels(self) -> list[np.ndarray[Any, Any]]:
        labels = {id(run): np.full(len(run.cycles), self.label, object) for run in self.runs}
        for group in self.groups():
            for run, rows in group.parts:
                labels[id(run)][rows] = group.label
        return [labels[id(run)][rows] for run, rows in self.parts]

    def _concat_run_tables(
        self, tables: list[pd.DataFrame], labels: list[np.ndarray[Any, Any]]
    ) -> pd.DataFrame:
        labelled_tables = [
            table.assign(run=index, file=run.path.name, group=labels[index])
            for index, (run, table) in enumerate(zip(self.runs, tables, strict=True))
        ]
        return pd.concat(
            [table for table in labelled_tables if len(table)] or labelled_tables[:1], ignore_index=True
        )

    def _join_species_names(self, conjunction: str) -> str:
        return f" {conjunction} ".join(self.runs[0].species_names)

    def _open_log(self, run_index: int) -> AbstractContextManager[LogReader]:
        if self.runs[run_index].lab is None:
            raise InputError(f"{self.runs[run_index].path} is a table of shots, which holds no frames.")
        return open_log(self.runs[run_index].path)


def _split_by_settings(run: Run, rows: Ints) -> Iterator[tuple[dict[str, Any], Ints]]:
    if run.lab is None:
        yield run.settings, rows
        return
    shared = {key: value for key, value in run.settings.items() if not key.startswith(NEUTRAL_KEYS)}
    for values, indices in run.cycles.iloc[rows].groupby(list(PER_CYCLE_KEYS.values())).indices.items():
        json_values = (value if isinstance(value, str) else float(value) for value in values)
        yield shared | dict(zip(PER_CYCLE_KEYS, json_values, strict=True)), rows[indices]


def _format_settings(settings: Mapping[str, Any]) -> str:
    texts = {key: f"{value:g}" if isinstance(value, float) else str(value) for key, value in settings.items()}
    return ", ".join(f"{key}={text if len(text) < 40 else text[:37] + '...'}" for key, text in texts.items())


def _to_unix_time_s(timestamp: TimeSpec | None, time_of_day: time) -> float:
    if timestamp is None:
        if time_of_day == time.min:
            return -np.inf
        return np.inf
    if isinstance(timestamp, str):
        try:
            timestamp = (date if len(timestamp) <= len("2026-12-31") else datetime).fromisoformat(timestamp)
        except ValueError:
            raise InputError(f"{timestamp!r} is not a date. Write 2026-12-31, or 2026-12-31T23:30.") from None
    if not isinstance(timestamp, datetime):
        timestamp = datetime.combine(timestamp, time_of_day)
    try:
        return timestamp.timestamp()
    except (OSError, ValueError, OverflowError):  # Windows rejects times before 1970 or after 3000
        if timestamp.year < 2000:
            return -np.inf
        return np.inf
