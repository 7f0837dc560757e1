"""Find logs and tables of shots, and read each into a `Run`."""

import glob
import logging
import math
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path, PureWindowsPath
from typing import Any

import h5py
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from artiq_pca.array_types import Shape
from artiq_pca.cycle.records import CycleTarget, Loading, Outcome
from artiq_pca.errors import InputError
from artiq_pca.files.occupancies import read_shots
from artiq_pca.lab import Lab
from artiq_pca.lab.tables import get_max_exposure_ms
from artiq_pca.lab.toml_writer import flatten_tables
from artiq_pca.log.crash_safe_io import SnapshotFile
from artiq_pca.log.reader import CORRUPTION_ERRORS, LogReader, NotALog
from artiq_pca_analysis.opening import cache_open_logs, open_log
from artiq_pca_analysis.runs import NO_IMAGE_OUTCOMES, Run
from artiq_pca_analysis.species_views import count_species
from artiq_pca_analysis.threshold_check import check_science_thresholds

# Read a log, or a table of shots, into a `Run`.

OUTCOMES = [outcome.name.lower() for outcome in Outcome]
LOADINGS = [loading.name.lower() for loading in Loading]
# Columns that the analysis adds to its tables. These names are not available to tags.
ADDED_COLUMNS = (
    "run",
    "file",
    "group",
    "before",
    "bits",
    "shots",
    "survivors",
    "survival",
    "low",
    "high",
    "site",
    "row",
    "column",
    "y_um",
    "x_um",
    "sorted_y_um",
    "sorted_x_um",
    "species",
    "thresholds",
    "thresholds_1",
    "thresholds_2",
    "refitted",
    "unresolved",
)


@cache_open_logs()
def read_log(path: Path) -> Run:
    """Read a log's tables, and add the derived columns."""
    with open_log(path) as log:
        lab = log.lab
        cycles = _to_data_frame(log.get_image_cycles())
    rounds = _join_exposures(log.get_image_table())
    measurements = _join_exposures(log.get_image_table(science=True))
    rounds["loading"] = pd.Categorical.from_codes(rounds["loading"], LOADINGS)
    rounds["wait_s"] = rounds["wait_s"].fillna(_compute_waits_s(rounds, lab))
    rounds["slow"] = rounds["wait_s"] > 1e-3 * lab.sequence.slow_wait_ms
    _complete_cycles(cycles, rounds, log.targets)
    run = Run(
        path=path,
        cycles=cycles,
        rounds=rounds,
        traps=log.traps,
        targets=log.targets,
        settings=_read_settings(log),
        lab=lab,
        about=log.run,
        end_reason=log.end_reason,
        measurements=_complete_measurements(measurements, cycles, rounds),
        species=lab.setup.species,
        setup=lab.setup,
        imaging_s=_compute_imaging_duration_s(lab),
    )
    if len(run.species) > 1:
        count_species(run)
    run.tags = _add_tags(_to_data_frame(log.tags), cycles, run.measurements)
    check_science_thresholds(run)
    return run


def read_table(path: Path, array: Shape | None) -> Run:
    """Read a table of shots after rearrangement, one per line. Every site is a target site."""
    shots = read_shots(path)
    shot_count = len(shots)
    site_count = shots[0].size
    shape = array or (shots.shape[1:] if shots.ndim == 3 else (1, site_count))
    if math.prod(shape) != site_count:
        raise InputError(
            f"{path} has {site_count} sites a shot, which is not {shape[0]}x{shape[1]}. Check the size."
        )
    shots = shots.reshape(shot_count, *shape)
    indices = np.arange(shot_count)
    atoms = shots.sum(axis=(1, 2))
    common_columns = {"cycle": indices, "vacancies": site_count - atoms}
    outcome = np.where(atoms == site_count, Outcome.DEFECT_FREE, Outcome.DEFECTS_LEFT)
    cycles = pd.DataFrame(
        common_columns
        | {"outcome": pd.Categorical.from_codes(outcome, OUTCOMES), "defect_free": atoms == site_count}
        | {"filling": atoms / site_count, "first_round": indices, "rounds": 1, "last_good_round": indices}
        | {"target": 0, "target_name": "", "target_sites": site_count, "loading": "fresh", "slow": False}
    )
    all_sites = np.ones(shape, bool)
    settings = {"source": "table", "traps.rows": shape[0], "traps.columns": shape[1]}
    rounds = pd.DataFrame(common_columns | {"atoms": atoms})
    return Run(
        path,
        cycles,
        rounds,
        all_sites,
        [CycleTarget("", all_sites, ~all_sites)],
        settings,
        end_reason="finished",
        shots=shots,
    )


def _read_settings(log: LogReader) -> dict[str, Any]:
    """Return the settings by dotted key, including derived and absent ones that the stored lab omits."""
    lab = log.lab
    return dict(flatten_tables(lab.to_dict())) | {
        "timing.t2_us": lab.t2_us,
        "cycle.planner": lab.cycle.planner,
        "second_species.species": lab.second_species.species,
        "source": log.run.get("source"),
        "ideal": bool(log.run.get("ideal")),
    }


def _join_exposures(images: NDArray[np.void]) -> pd.DataFrame:
    """Return one row per round: the last exposure, which has all occupancies, with the time of the first."""
    exposure_tables = [_to_data_frame(exposures) for exposures in images.T]
    if len(exposure_tables) == 1:
        return exposure_tables[0]
    times = {f"timeline_s_{species}": rows["timeline_s"] for species, rows in enumerate(exposure_tables, 1)}
    return (
        exposure_tables[-1]
        .assign(timeline_s=exposure_tables[0]["timeline_s"], **times)
        .drop(columns=["species", "frame"])
    )


def _complete_cycles(cycles: pd.DataFrame, rounds: pd.DataFrame, targets: list[CycleTarget]) -> None:
    cycles["outcome"] = pd.Categorical.from_codes(cycles["outcome"], OUTCOMES)
    cycles["defect_free"] = cycles["outcome"] == "defect_free"
    # A bad frame ends a cycle, so only its last image can be one.
    first = cycles["first_round"].to_numpy()
    end = first + cycles["rounds"].to_numpy()
    last = end - 1 - np.append(~rounds["good"].to_numpy(), False)[end - 1]
    cycles["last_good_round"] = np.where(last >= first, last, -1)
    cycles["duration_s"] = _compute_durations_s(cycles, rounds)
    cycles["target_name"] = np.array([target.name for target in targets], object)[cycles["target"]]
    cycles["target_sites"] = np.array([np.count_nonzero(target.species) for target in targets])[
        cycles["target"]
    ]
    last_load = np.append(rounds["loading"].cat.codes, Loading.FRESH)[np.where(end > first, end - 1, -1)]
    cycles["loading"] = pd.Categorical.from_codes(last_load, LOADINGS)
    cumulative_slow_count = np.append(0, np.cumsum(rounds["slow"]))
    cycles["slow"] = cumulative_slow_count[end] > cumulative_slow_count[first]


def _compute_waits_s(rounds: pd.DataFrame, lab: Lab) -> pd.Series:
    """Return the timeline gap between each image and the next, minus the imaging and move durations."""
    gap_s = rounds["timeline_s"].diff().where(rounds["round"] > 0).shift(-1)
    waits_s = gap_s - 1e-6 * rounds["played_us"] - _compute_imaging_duration_s(lab)
    return waits_s.clip(0, 1e6).astype(np.float32)


def _compute_imaging_duration_s(lab: Lab) -> float:
    """Return the time from the first camera trigger of a round until its last frame is due."""
    return 1e-3 * len(lab.setup.species) * (get_max_exposure_ms(lab) + lab.sequence.readout_ms)


def _complete_measurements(table: pd.DataFrame, cycles: pd.DataFrame, rounds: pd.DataFrame) -> pd.DataFrame:
    parent_cycles = cycles.drop_duplicates("cycle").set_index("cycle").loc[table["cycle"]]
    start = np.where(parent_cycles["outcome"].isin(NO_IMAGE_OUTCOMES), -1, parent_cycles["last_good_round"])
    # Use NaN for a bad frame, to distinguish it from a frame with no atoms.
    table[["atoms", "on_target"]] = table[["atoms", "on_target"]].astype(float).where(table["good"], axis=0)
    return table.assign(
        image=np.arange(len(table)),
        start_round=start,
        held_s=table["timeline_s"] - np.append(rounds["timeline_s"], np.nan)[start],
        **{name: parent_cycles[name].to_numpy() for name in ("defect_free", "target", "target_name")},
    )


def _add_tags(tags: pd.DataFrame, cycles: pd.DataFrame, measurements: pd.DataFrame) -> list[str]:
    """Add a column per tag, NaN where unset, and return the names. A name in use becomes "tag.NAME"."""
    reserved_names = {*cycles, *measurements, *ADDED_COLUMNS}
    columns = []
    images = pd.MultiIndex.from_frame(measurements[["cycle", "measurement"]])
    for name, rows in tags.drop_duplicates(["name", "cycle", "measurement"]).groupby("name", sort=False):
        column = f"tag.{name}" if name in reserved_names else name
        cycle_values = rows[rows["measurement"] < 0].set_index("cycle")["value"]
        if len(cycle_values):
            cycles[column] = cycles["cycle"].map(cycle_values)
        measurement_values = rows.set_index(["cycle", "measurement"])["value"].reindex(images).to_numpy()
        measurements[column] = np.where(
            np.isnan(measurement_values), measurements["cycle"].map(cycle_values), measurement_values
        )
        columns.append(column)
    return columns


def _to_data_frame(rows: NDArray[np.void]) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name in rows.dtype.names or ():
        if rows.dtype[name].kind == "S":
            codes, texts = pd.factorize(rows[name].astype(object))
            columns[name] = np.array([text.decode(errors="replace") for text in texts], object)[codes]
        else:
            columns[name] = rows[name].astype(rows.dtype[name].str)
    return pd.DataFrame(columns)


def _compute_durations_s(cycles: pd.DataFrame, rounds: pd.DataFrame) -> NDArray[np.float64]:
    """Return the timeline duration from each cycle's first image to the next cycle's; NaN if unknown."""
    first_image_s = np.append(rounds["timeline_s"].to_numpy(), np.nan)[cycles["first_round"].to_numpy()]
    gaps = np.diff(np.where(cycles["rounds"] > 0, first_image_s, np.nan), append=np.nan)
    return np.where(gaps > 0, gaps, np.nan)


# Resolve file names, directories and RIDs to runs.

logger = logging.getLogger(__name__)

Source = str | PathLike[str] | int
HDF5_SUFFIXES = (".hdf5", ".h5")
MAX_NAME_LENGTH = 2**15


def find_runs(sources: Iterable[Source], results: Path, array: Shape | None) -> list[Run]:
    """Return the runs of `sources` without duplicates. Empty logs are skipped unless all are empty."""
    runs: dict[object, Run] = {}
    visited_paths: set[Path] = set()
    for source in sources:
        for run in _read_source(source, results, array, visited_paths):
            # A copy of a log has the seed and the start time of its original.
            identity = repr(run.about) if "start_time_s" in run.about else run.path.resolve()
            other = runs.setdefault(identity, run)
            if other.path.resolve() != run.path.resolve():
                # A copy that was taken during the run has only its first cycles.
                original, copy = sorted((other, run), key=lambda candidate: -len(candidate.cycles))
                runs[identity] = original
                logger.warning("Skipped: %s is a copy of %s.", copy.path, original.path)
    nonempty_runs = [run for run in runs.values() if len(run.cycles)] or list(runs.values())
    for run in runs.values():
        if run not in nonempty_runs:
            logger.warning("Skipped: %s holds no finished cycle.", run.path)
    return nonempty_runs


def _read_source(
    source: Source, results: Path, array: Shape | None, visited_paths: set[Path]
) -> Iterator[Run]:
    path = Path(str(source)).expanduser()
    if isinstance(source, int) or (str(source).isdecimal() and not path.exists()):
        yield from _read_new_logs(_find_rid_files(int(str(source)), results), visited_paths)
    elif not path.exists() and (matches := sorted(glob.glob(str(path)))):
        # Windows leaves wildcards to the program.
        for match in filter(Path.exists, map(Path, matches)):
            yield from _read_source(match.absolute(), results, array, visited_paths)
    elif path.is_dir():
        yield from _read_directory(path, visited_paths)
    elif path.suffix.lower() in HDF5_SUFFIXES or (path.is_file() and h5py.is_hdf5(path)):
        yield from _read_new_logs([path], visited_paths)
    else:
        yield read_table(path, array)


def _read_directory(directory: Path, visited_paths: set[Path]) -> Iterator[Run]:
    has_logs = False
    for path in sorted(p for p in directory.rglob("*") if p.suffix.lower() in HDF5_SUFFIXES and p.is_file()):
        try:
            yield from _read_new_logs([path], visited_paths)
            has_logs = True
        except InputError as error:
            logger.warning("Skipped: %s", error)
    if not has_logs:
        raise InputError(f"No artiq-pca log is in {directory} or below it. Give a folder with .hdf5 logs.")


def _find_rid_files(rid: int, results: Path) -> list[Path]:
    for suffix in HDF5_SUFFIXES:
        if files := sorted(results.rglob(f"{rid:09}-*{suffix}")):
            return files
    raise InputError(
        f"No file is named {rid}, and no run with that RID is in {results}. Name the results folder."
    )


def _read_new_logs(paths: list[Path], visited_paths: set[Path]) -> Iterator[Run]:
    for path in map(_resolve_log_path, paths):
        if path.resolve() not in visited_paths:
            yield read_log(path)
            visited_paths.add(path.resolve())


def _read_small_dataset(file: h5py.File, name: str) -> Any:
    stored = file.get(name)
    value = stored[()] if stored is not None and stored.nbytes < MAX_NAME_LENGTH else None
    if isinstance(value, bytes):
        return value.decode()
    return value


def _read_start_time_s(path: Path) -> float | None:
    with open_log(path) as log:
        return log.run.get("start_time_s")


def _resolve_log_path(path: Path) -> Path:
    """Return the log that belongs to the ARTIQ result file `path`. Return any other `path` unchanged."""
    try:
        with SnapshotFile(path) as raw, h5py.File(raw, "r") as file:
            if "datasets" not in file or "format" in file.attrs:
                return path
            name, original_path, start_time_s = (
                _read_small_dataset(file, f"datasets/pca.log_{key}")
                for key in ("file", "path", "start_time_s")
            )
    except CORRUPTION_ERRORS:
        return path
    # Use only the file name, so that a moved directory still works. PureWindowsPath splits on both slashes.
    if name is None:
        sibling_path = path.with_suffix(".hdf5")
    else:
        sibling_path = path.parent / PureWindowsPath(name).name
    # `artiq_run -o` writes its result anywhere and gives all logs one name, so match by start time.
    candidates = [
        candidate
        for candidate in (sibling_path, Path(original_path or sibling_path))
        if candidate != path and candidate.is_file()
    ]
    for candidate in candidates:
        if start_time_s is None or _read_start_time_s(candidate) == start_time_s:
            if candidate != sibling_path:
                logger.warning(
                    "The log of %s is not beside it. Reading %s, where it was written.", path, candidate
                )
            return candidate
    if candidates:
        raise NotALog(f"{path} names the log {candidates[0]}, but that is another run's. Give its own log.")
    if name is None:
        raise NotALog(f"{path} is an ARTIQ result of another experiment: it holds no rearrangement data.")
    raise NotALog(
        f"{path} names the log {sibling_path.name}, which is not beside it. Copy the two files together."
    )
