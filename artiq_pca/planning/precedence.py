"""Find the dependencies between steps, and the earliest timetable. This code is latency-critical.

The plane is divided into cells such that two tweezers that come close share a cell. A step then depends only
on the previous step in each of its cells, which takes one pass over the move table. Proximity is tested per
axis, and a diagonal path counts as its bounding box: both approximations are conservative.
"""

from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.errors import InputError
from artiq_pca.jit import jit, jit_leaf, jitable, unsigned_index
from artiq_pca.planning.footprints import Footprints
from artiq_pca.planning.move_table import MAX_AODS
from artiq_pca.planning.move_table_queries import Records
from artiq_pca.planning.timetable import Timetable

_MAX_BANDS = 1024  # on one axis; beyond that, cells grow
_DEPENDENCIES_PER_STEP = 4  # initial capacity
_NO_INDEX = -1
# Step `later` starts only after step `earlier`, of another move group, has ended.
_DEPENDENCY_DTYPE = np.dtype([("earlier", np.int32), ("later", np.int32)])
# A tone at this waypoint is in band `own`, and is close to waypoints up to band `reach`.
_BANDS_DTYPE = np.dtype([("own", np.int32), ("reach", np.int32)])


class StepOffsets(NamedTuple):
    """The start and end time of each step, relative to the start of its move group.

    By `settled`, all earlier steps of the group have ended too. After a release delay, that is later than
    `end`.
    """

    start: Floats
    end: Floats
    settled: Floats


class _DependencySearch(NamedTuple):
    """The state of the dependency search.

    `visitors[cell]` is the latest step in that cell. `awaited[group]` is the latest step of that move group
    on which a step depends, and `waiting[group]` is the move group of the dependent step.
    """

    bands: Records
    visitors: Ints
    awaited: Ints
    waiting: Ints
    dependencies: Records


def find_dependencies(footprints: Footprints) -> Records:
    """Return the step dependency records, sorted by `later`. They hold for any durations."""
    if not (capacity := _DEPENDENCIES_PER_STEP * len(footprints.steps)):
        return np.empty(0, _DEPENDENCY_DTYPE)  # an empty plan may have no waypoints
    while (
        count := _write_dependencies(footprints, dependencies := np.empty(capacity, _DEPENDENCY_DTYPE))
    ) > capacity:
        capacity = count
    return dependencies[:count]


def build_earliest_timetable(
    footprints: Footprints,
    dependencies: Records,
    step_us: Floats,
    release_delays_us: Floats | None,
    at_once: int,
) -> Timetable:
    """Start each move group as soon as its AOD is free and none of its steps would wait.

    `step_us` is how long each step occupies its AOD. Any unit is valid, and integer values remain integral.
    `release_delays_us` is how much longer its tweezers stay active while the AOD continues with the next
    step. Each AOD plays its move groups in table order, and at most `at_once` groups run concurrently.
    """
    if at_once not in range(1, MAX_AODS + 1):
        raise InputError(f"at_once={at_once!r} is not a count of AODs. Give 1 to {MAX_AODS}.")
    return Timetable(
        *_compute_step_times(
            footprints, dependencies, *convert_durations(footprints, step_us, release_delays_us), int(at_once)
        )
    )


def convert_durations(
    footprints: Footprints, step_us: Floats, release_delays_us: Floats | None
) -> tuple[Floats, Floats]:
    """Return both durations as float arrays with one entry per step, as the compiled loops assume."""
    durations_us = np.array(step_us, np.float64)
    if release_delays_us is None:
        delays_us = np.zeros(durations_us.shape)
    else:
        delays_us = np.array(release_delays_us, np.float64)
    if not durations_us.shape == delays_us.shape == footprints.steps.shape:
        raise InputError(f"The plan has {len(footprints.steps)} steps. Give one duration for each.")
    return durations_us, delays_us


@jitable
def compute_step_offsets(move_groups: Records, step_us: Floats, release_delays_us: Floats) -> StepOffsets:
    """Return the step times within each move group. Steps are contiguous, so no held atom waits."""
    offsets = StepOffsets(np.empty(len(step_us)), np.empty(len(step_us)), np.empty(len(step_us)))
    for group_index in range(len(move_groups)):
        now = settled = 0.0
        for step in range(move_groups[group_index]["first"], move_groups[group_index]["end"]):
            offsets.start[step] = now
            now = now + step_us[step]
            offsets.end[step] = now + release_delays_us[step]
            offsets.settled[step] = settled = max(settled, offsets.end[step])
    return offsets


@jit_leaf
def find_earliest_aod(free_times: Floats, allowed: int, ready_time: float) -> int:
    """Return the index of the `allowed` entry of `free_times` that can start soonest after `ready_time`.

    Among those already free at `ready_time`, select the latest, which leaves the others for earlier work.
    """
    best_index = _NO_INDEX
    for index in range(len(free_times)):
        if allowed >> index & 1 and (
            best_index == _NO_INDEX
            or max(free_times[index], ready_time) < free_times[best_index]
            or free_times[best_index] < free_times[index] <= ready_time
        ):
            best_index = index
    return best_index


@jit
def _compute_step_times(
    footprints: Footprints, dependencies: Records, step_us: Floats, release_delays_us: Floats, at_once: int
) -> tuple[Floats, Floats]:
    """Return the absolute start and end times of the steps.

    Invariant: the times of the move groups before `group_index` are absolute and final.
    """
    times = compute_step_offsets(footprints.move_groups, step_us, release_delays_us)
    aod_free = np.zeros(MAX_AODS)
    slot_free = np.zeros(at_once)
    dependency_index = 0
    for group_index in range(len(footprints.move_groups)):
        move_group = footprints.move_groups[group_index]
        start = aod_free[move_group["aod"]]
        while (
            dependency_index < len(dependencies)
            and dependencies[dependency_index]["later"] < move_group["end"]
        ):
            start = max(
                start,
                times.settled[dependencies[dependency_index]["earlier"]]
                - times.start[dependencies[dependency_index]["later"]],
            )
            dependency_index += 1
        slot = find_earliest_aod(slot_free, (1 << at_once) - 1, start)
        start = max(start, slot_free[slot])
        for step in range(move_group["first"], move_group["end"]):
            times.start[step] += start
            times.end[step] += start
            times.settled[step] += start
        aod_free[move_group["aod"]] = slot_free[slot] = times.settled[move_group["end"] - 1]
    return times.start, times.end


@jit
def _write_dependencies(footprints: Footprints, dependencies: Records) -> int:
    """Fill `dependencies` up to its capacity, and return the total dependency count."""
    bands = np.empty(footprints.waypoints.shape, _BANDS_DTYPE)
    shape = (_divide_into_bands(footprints, 0, bands), _divide_into_bands(footprints, 1, bands))
    last_steps = np.full(shape, _NO_INDEX, np.int32)
    awaited = np.empty(len(footprints.move_groups), np.int32)
    waiting = np.full(len(footprints.move_groups), _NO_INDEX, np.int32)
    search = _DependencySearch(bands, last_steps, awaited, waiting, dependencies)
    count = 0
    for step in range(len(footprints.steps)):
        count = _visit_step(footprints, search, step, count)
    return count


@jit_leaf
def _divide_into_bands(footprints: Footprints, axis: int, bands: Records) -> int:
    """Divide `axis` into bands, and return their count. Nearby waypoints share a band.

    If two intervals come close, the higher of their lower ends is within the range of both.
    """
    waypoints = footprints.waypoints
    count = 1
    while count < waypoints.shape[1] and waypoints[axis, count]["um"] > waypoints[axis, count - 1]["um"]:
        count += 1  # the shorter axis is padded with zeros
    width_um = max(
        footprints.separation_um / 2,
        (waypoints[axis, count - 1]["um"] - waypoints[axis, 0]["um"]) / _MAX_BANDS,
    )
    band = -1
    edge_um = -np.inf
    near = 0
    for waypoint in range(count):
        if waypoints[axis, waypoint]["um"] >= edge_um:
            band = band + 1
            edge_um = waypoints[axis, waypoint]["um"] + width_um
        bands[axis, waypoint]["own"] = band
    for waypoint in range(count):
        near = max(near, waypoint)
        while (
            near + 1 < count
            and waypoints[axis, near + 1]["um"] - waypoints[axis, waypoint]["um"] < footprints.separation_um
        ):
            near += 1
        bands[axis, waypoint]["reach"] = bands[axis, near]["own"]
    return band + 1


@jit_leaf
def _get_band_range(search: _DependencySearch, axis: int, path: Records) -> tuple[int, int]:
    low = min(path["start"], path["goal"])
    high = max(path["start"], path["goal"])
    return int(search.bands[axis, unsigned_index(low)]["own"]), int(
        search.bands[axis, unsigned_index(high)]["reach"]
    ) + 1


@jit_leaf
def _visit_step(footprints: Footprints, search: _DependencySearch, step: int, count: int) -> int:
    """Record `step` in the cells of all its tweezers, and add dependencies on their previous steps."""
    bounds = footprints.steps[unsigned_index(step)]["bounds"]
    move_group = footprints.steps[unsigned_index(step)]["trip"]
    group_first_step = footprints.move_groups[unsigned_index(move_group)]["first"]
    for row_path in range(bounds[0], bounds[1]):
        top, bottom = _get_band_range(search, 0, footprints.paths[unsigned_index(row_path)])
        for column_path in range(bounds[1], bounds[2]):
            left, right = _get_band_range(search, 1, footprints.paths[unsigned_index(column_path)])
            y = top
            while y < bottom:  # most paths have one or two cells, too few to amortise a `range`
                x = left
                while x < right:
                    earlier = search.visitors[unsigned_index(y), unsigned_index(x)]
                    search.visitors[unsigned_index(y), unsigned_index(x)] = step
                    if _NO_INDEX < earlier < group_first_step:
                        count = _add_dependency(
                            search,
                            footprints.steps[unsigned_index(earlier)]["trip"],
                            earlier,
                            move_group,
                            step,
                            count,
                        )
                    x += 1
                y += 1
    return count


@jit_leaf
def _add_dependency(
    search: _DependencySearch, other_group: int, earlier: int, move_group: int, later: int, count: int
) -> int:
    """Add a dependency, unless `move_group` already depends on that step of `other_group` or a later one."""
    if (
        search.waiting[unsigned_index(other_group)] == move_group
        and search.awaited[unsigned_index(other_group)] >= earlier
    ):
        return count
    search.waiting[unsigned_index(other_group)] = move_group
    search.awaited[unsigned_index(other_group)] = earlier
    if count < len(search.dependencies):
        search.dependencies[unsigned_index(count)]["earlier"] = earlier
        search.dependencies[unsigned_index(count)]["later"] = later
    return count + 1
