"""Compute the tweezer paths in each step of a validated plan, and each move group's AOD requirements.

Waypoint indices start at 0 here. Every crossing of an active row tone and an active column tone is a tweezer.
"""

import math
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.jit import jit, jit_leaf, unsigned_index
from artiq_pca.lab.geometry import Waypoints
from artiq_pca.lab.grid_lines import COORDINATE_TOLERANCE_UM
from artiq_pca.planning.hardware import HARDWARE
from artiq_pca.planning.move_table_queries import NO_TRAP, Records
from artiq_pca.planning.timetable import AodRequirements
from artiq_pca.planning.trace import PlanTrace

_SINGLE, _BUS, _LINE, _GRID = range(len(HARDWARE))
_INACTIVE = -1
_BOUNDS_FIELDS = (("low_um", np.float64, 2), ("high_um", np.float64, 2))
# An active tone moves from waypoint `start` to waypoint `goal`. They are equal if it is stationary.
_PATH_DTYPE = np.dtype([("start", np.int32), ("goal", np.int32)])
# The step's active tones on an axis are paths[bounds[axis]:bounds[axis + 1]], in ascending order.
_STEP_DTYPE = np.dtype(
    [("trip", np.int64), ("kind", np.int64), ("bounds", np.int64, 3), *_BOUNDS_FIELDS], align=True
)
# A move group: steps [first:end], and move table rows [first_row:end_row]. `hardware` indexes HARDWARE.
_MOVE_GROUP_DTYPE = np.dtype(
    [
        *((name, np.int64) for name in ("first", "end", "first_row", "end_row", "aod", "hardware")),
        *(("tones", np.int64, 2), ("tone_gap_um", np.float64, 2), *_BOUNDS_FIELDS),
    ],
    align=True,
)


class Footprints(NamedTuple):
    """Records of a plan's `move_groups`, `steps` and tone `paths`, over the `waypoints` records.

    `low_um` and `high_um` of a move group or a step bound its tweezers, as [y, x]. Two steps depend on each
    other if their tweezers come closer than `separation_um`. That is the clearance plus the plan's maximum
    offset of a transfer from its trap's centre, since the other tweezer must keep clear of the trap.
    """

    move_groups: Records
    steps: Records
    paths: Records
    waypoints: Records
    separation_um: float

    def get_requirements(self, aod: int) -> AodRequirements:
        """Return the requirements of the move groups of `aod`, a 0-based index."""
        aod_groups = self.move_groups[self.move_groups["aod"] == aod]
        tones = aod_groups["tones"].max(axis=0, initial=0)
        gaps_um = aod_groups["tone_gap_um"].min(axis=0, initial=np.inf)
        return AodRequirements(
            HARDWARE[aod_groups["hardware"].max(initial=0)], tuple(tones.tolist()), tuple(gaps_um.tolist())
        )


def find_footprints(trace: PlanTrace, waypoints: Waypoints) -> Footprints:
    """Reduce the atom paths in `trace` to tone paths, with the bounds of each step and move group."""
    geometry = waypoints.geometry
    group_count = trace.steps["group"][-1] + 1 if len(trace.steps) else 0
    move_groups = np.empty(group_count, _MOVE_GROUP_DTYPE)
    steps = np.empty(len(trace.steps), _STEP_DTYPE)
    paths = np.empty(2 * len(trace.paths), _PATH_DTYPE)
    offset_um = _fill_footprints(
        trace, geometry.index.points_um, Footprints(move_groups, steps, paths, waypoints.table, 0.0)
    )
    return Footprints(
        move_groups,
        steps,
        paths,
        waypoints.table,
        geometry.clearance_um + offset_um - COORDINATE_TOLERANCE_UM,
    )


@jit
def _fill_footprints(trace: PlanTrace, points_um: Floats, footprints: Footprints) -> float:
    """Fill the records of `footprints`. Return the greatest distance of a transfer from its trap, in um."""
    destinations = np.full(footprints.waypoints.shape[1], _INACTIVE, np.int32)
    path_count = 0
    for step_index in range(len(trace.steps)):
        traced = trace.steps[unsigned_index(step_index)]
        step = footprints.steps[unsigned_index(step_index)]
        move_group = footprints.move_groups[unsigned_index(traced["group"])]
        if step_index == 0 or trace.steps[unsigned_index(step_index - 1)]["group"] != traced["group"]:
            _initialise_move_group(move_group, step_index, traced["first_row"], traced["aod"])
        move_group["end"] = step_index + 1
        move_group["end_row"] = traced["end_row"]
        step["trip"] = traced["group"]
        step["kind"] = traced["kind"]
        for axis in range(2):
            step["bounds"][axis] = path_count
            path_count = _write_tone_paths(trace, traced, axis, destinations, footprints.paths, path_count)
            step["bounds"][axis + 1] = path_count
            _update_requirements(footprints, step, move_group, axis)
            _update_bounds(footprints, step, move_group, axis)
        bounds = step["bounds"]
        if min(bounds[1] - bounds[0], bounds[2] - bounds[1]) > 1:
            move_group["hardware"] = _GRID
    return _find_max_transfer_offset(trace, points_um, footprints.waypoints)


@jit_leaf
def _find_max_transfer_offset(trace: PlanTrace, points_um: Floats, waypoints: Records) -> float:
    max_offset_um = 0.0
    for path_index in range(len(trace.paths)):
        path = trace.paths[unsigned_index(path_index)]
        if path["trap"] != NO_TRAP:
            dy = points_um[path["trap"], 0] - waypoints[0, unsigned_index(path["end"][0])]["um"]
            dx = points_um[path["trap"], 1] - waypoints[1, unsigned_index(path["end"][1])]["um"]
            max_offset_um = max(max_offset_um, math.sqrt(dy * dy + dx * dx))
    return max_offset_um


@jit_leaf
def _initialise_move_group(move_group: Records, step: int, row: int, aod: int) -> None:
    move_group["first"] = step
    move_group["first_row"] = row
    move_group["aod"] = aod
    move_group["hardware"] = _SINGLE
    for axis in range(2):
        move_group["tones"][axis] = 0
        move_group["tone_gap_um"][axis] = np.inf
        move_group["low_um"][axis] = np.inf
        move_group["high_um"][axis] = -np.inf


@jit_leaf
def _write_tone_paths(
    trace: PlanTrace, step: Records, axis: int, destinations: Ints, paths: Records, path_count: int
) -> int:
    """Append the active tones of `axis` in rising order, and return the new `path_count`.

    `destinations` is scratch space with an entry per waypoint, all `_INACTIVE` before and afterwards.
    """
    lowest = len(destinations)
    highest = 0
    for path_index in range(step["first_path"], step["end_path"]):
        path = trace.paths[unsigned_index(path_index)]
        start = int(path["start"][axis])
        destinations[unsigned_index(start)] = path["end"][axis]
        lowest = min(lowest, start)
        highest = max(highest, start)
    for start in range(lowest, highest + 1):
        if destinations[unsigned_index(start)] != _INACTIVE:
            paths[unsigned_index(path_count)]["start"] = start
            paths[unsigned_index(path_count)]["goal"] = destinations[unsigned_index(start)]
            destinations[unsigned_index(start)] = _INACTIVE
            path_count += 1
    return path_count


@jit_leaf
def _update_requirements(footprints: Footprints, step: Records, move_group: Records, axis: int) -> None:
    """Update the move group's tone count, hardware class and tone gap to cover `step`."""
    tone_count = step["bounds"][axis + 1] - step["bounds"][axis]
    move_group["tones"][axis] = max(move_group["tones"][axis], tone_count)
    previous_um = -np.inf
    for path_index in range(step["bounds"][axis], step["bounds"][axis + 1]):
        path = footprints.paths[unsigned_index(path_index)]
        # Gaps change linearly in a sweep, so the minimum is at one of its ends.
        destination_um = footprints.waypoints[axis, unsigned_index(path["goal"])]["um"]
        move_group["tone_gap_um"][axis] = min(move_group["tone_gap_um"][axis], destination_um - previous_um)
        previous_um = destination_um
        if tone_count > 1:
            move_group["hardware"] = max(
                move_group["hardware"], _BUS if path["goal"] == path["start"] else _LINE
            )


@jit_leaf
def _update_bounds(footprints: Footprints, step: Records, move_group: Records, axis: int) -> None:
    """Set the bounds of `step` and extend its group's. Tones stay ordered, so the outermost two suffice."""
    lowest = footprints.paths[unsigned_index(step["bounds"][axis])]
    highest = footprints.paths[unsigned_index(step["bounds"][axis + 1] - 1)]
    step["low_um"][axis] = footprints.waypoints[axis, unsigned_index(min(lowest["start"], lowest["goal"]))][
        "um"
    ]
    step["high_um"][axis] = footprints.waypoints[
        axis, unsigned_index(max(highest["start"], highest["goal"]))
    ]["um"]
    move_group["low_um"][axis] = min(move_group["low_um"][axis], step["low_um"][axis])
    move_group["high_um"][axis] = max(move_group["high_um"][axis], step["high_um"][axis])
