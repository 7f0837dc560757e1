"""Invariants of a log. It has no checksums, so corruption is detected only as a value that no run writes.

Each check raises ValueError, with a message that is appended to "the file is damaged".
"""

import math
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from artiq_pca.cycle.records import Loading, Outcome
from artiq_pca.limits import MAX_FRAME_SIDE
from artiq_pca.log.schema import Rows, is_interleaved

# The year 2286 in Unix time; as a duration in microseconds, hours.
MAX_TIME = 1e10


def check_datasets(file: h5py.File, types: Mapping[str, np.dtype[Any]], file_bytes: int) -> None:
    """Check the datasets' types and sizes before any is read.

    HDF5 can crash when it converts a corrupt type, and allocates whatever size a dataset claims.
    """
    for name, dtype in types.items():
        dataset = file[name]
        if not _has_type(dataset, dtype):
            raise ValueError(f"{name} has another type than the format gives it")
        # After a kill a size can slightly exceed its data, but never by the file's length.
        claimed_bytes = dtype.itemsize * max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
        if claimed_bytes > 2 * file_bytes + 2**21:
            raise ValueError(f"{name} claims {claimed_bytes} bytes in a file of {file_bytes}")


def check_frames(frames: h5py.Dataset) -> None:
    """Check that the frames are numeric, stored one per chunk, and within the camera size limit."""
    if frames.dtype.kind not in "biuf" or frames.chunks != (1, *frames.shape[1:]):
        raise ValueError("its frames are not stored as the format says")
    if max(frames.shape[1:]) > MAX_FRAME_SIDE:
        raise ValueError(f"its frames claim more than {MAX_FRAME_SIDE} pixels a side")


def check_pointers(cycles: Rows, rounds: Rows, status: np.void) -> None:
    """Check that row references are valid, and that each load's rounds are numbered from 0."""
    ends = np.cumsum(cycles["rounds"], dtype=np.int64)
    plan_stops = rounds["plan_stop"]
    if (
        (len(cycles), len(rounds)) != (status["cycles"], status["rounds"])
        or cycles["rounds"].min(initial=0) < 0
        or ends.max(initial=0) != len(rounds)
        or (ends - cycles["rounds"] != cycles["first_round"]).any()
        or not np.array_equal(np.repeat(cycles["cycle"], cycles["rounds"]), rounds["cycle"])
        or (rounds["plan_start"] != np.append(0, plan_stops)[:-1]).any()
        or (plan_stops < rounds["plan_start"]).any()
        or plan_stops.max(initial=0) != status["plans"]
        or min(rounds[name].min(initial=0) for name in ("first_stop", "row_stops", "column_stops")) < 0
        or (rounds["first_stop"] + rounds["row_stops"] + rounds["column_stops"] > status["stops"]).any()
    ):
        raise ValueError("its cycles, rounds and plans do not match")
    is_new_load = np.diff(rounds["load"], prepend=-1) != 0
    is_new_load[cycles["first_round"][cycles["rounds"] > 0]] = True
    if not _is_sequential(rounds, "round", is_new_load):
        raise ValueError("its rounds are not numbered in order")


def check_measurements(cycles: Rows, rounds: Rows, measurements: Rows, tags: Rows, status: np.void) -> None:
    """Check that measurements and tags belong to logged cycles, and frames to images."""
    last_frame = max(rows["frame"].max(initial=-1) for rows in (rounds, measurements))
    if (
        (len(measurements), len(tags)) != (status["measurements"], status["tags"])
        or last_frame != status["frames"] - 1
        or not all(np.isin(rows["cycle"], cycles["cycle"]).all() for rows in (measurements, tags))
    ):
        raise ValueError("its cycles, measurements and frames do not match")
    is_same_cycle = measurements["cycle"] == np.append(-1, measurements["cycle"])[:-1]
    if not _is_sequential(measurements, "measurement", ~is_same_cycle):
        raise ValueError("its measurements are not numbered in order")


def check_values(cycles: Rows, rounds: Rows, measurements: Rows, targets: NDArray[Any]) -> None:
    """Check the ranges of counts and times. `targets` has one row per target, 0 off the target."""
    sites = targets[0].size
    max_target_count = int(max(int(np.count_nonzero(target)) for target in targets))
    times = dict.fromkeys(("start_time_s", "end_time_s", "t1_us", "t2_us"), MAX_TIME)
    _check_range(cycles, {"outcome": max(Outcome), "filling": 1, "vacancies": max_target_count, **times})
    _check_range(cycles, {"target": len(targets) - 1})
    times = dict.fromkeys(("nominal_us", "played_us", "plan_us", "compile_us"), MAX_TIME)
    _check_range(rounds, {"atoms": sites, "vacancies": max_target_count, "loading": max(Loading), **times})
    _check_range(measurements, {"atoms": sites, "on_target": max_target_count})


def check_species(cycles: Rows, rounds: Rows, measurements: Rows, count: int) -> None:
    """Check that every round and science image has one exposure for each of `count` species."""
    if (cycles["rounds"] % count).any() or not all(
        is_interleaved(rows["species"], count) for rows in (rounds, measurements)
    ):
        raise ValueError("an image of one of its two species is missing")


def _has_type(dataset: h5py.Dataset, dtype: np.dtype[Any]) -> bool:
    try:
        return dataset.dtype == dtype
    except (ValueError, TypeError):  # h5py has no numpy type for a corrupt one
        return False


def _is_sequential(images: Rows, name: str, starts: NDArray[np.bool_]) -> bool:
    """Return whether the field `name` counts from 0 at each of `starts`, once per image."""
    is_new = images["species"] <= np.roll(images["species"], 1)
    return np.array_equal(images[name], np.where(starts, 0, np.roll(images[name], 1) + is_new))


def _check_range(rows: Rows, max_values: Mapping[str, float]) -> None:
    for name, max_value in max_values.items():
        for row in rows[~((rows[name] >= 0) & (rows[name] <= max_value))][:1]:
            raise ValueError(f"cycle {row['cycle']} has {name} = {row[name]}")
