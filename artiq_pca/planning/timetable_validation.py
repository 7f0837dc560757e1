"""Validate a timetable, using the exact distances between tweezer paths.

This is independent of `precedence`, which builds timetables: it uses neither its cells nor its dependencies.
"""

import numpy as np

from artiq_pca.array_types import Floats
from artiq_pca.errors import InvalidPlan
from artiq_pca.jit import jit, jit_leaf, unsigned_index
from artiq_pca.planning.footprints import Footprints
from artiq_pca.planning.move_table import RELEASE
from artiq_pca.planning.move_table_queries import Records, compute_squared_distance
from artiq_pca.planning.timetable import Timetable

_ROUNDING_US = 1e-6
_VIOLATION_MESSAGES = (
    "",
    "its times must be numbers from 0 up, with the end not before the start",
    "it starts before step {other} of its own trip has ended",
    "AOD {aod} has two trips at {start:g} us: this one, and that of step {other}",
    "tweezers of AOD {aod} and AOD {other_aod} meet. It overlaps step {other} in time, from {both:g} us, and "
    "their paths come within {apart:.3g} um of each other",
    "it is played before step {other}, on AOD {other_aod}, whose path comes within {apart:.3g} um of its "
    "own. Such steps must keep their order, or a tweezer may miss its atom or run into one",
)
_PASSED, _INVALID_TIME, _EARLY_START, _AOD_BUSY, _COLLISION, _REORDERED = range(len(_VIOLATION_MESSAGES))
Point = tuple[float, float]


def check_timetable(footprints: Footprints, times: Timetable) -> None:
    """Raise `InvalidPlan` unless the steps can be played at `times`."""
    start_us, end_us = (np.array(part, np.float64) for part in times)
    if not start_us.shape == end_us.shape == footprints.steps.shape:
        raise InvalidPlan(
            f"The plan has {len(footprints.steps)} steps, but its timetable has {start_us.size}."
        )
    violation, step, other = _find_first_violation(footprints, start_us, end_us)
    if violation:
        aod, other_aod = footprints.move_groups["aod"][footprints.steps["trip"][[step, other]]] + 1
        message = _VIOLATION_MESSAGES[violation].format(
            other=other,
            aod=aod,
            other_aod=other_aod,
            start=start_us[step],
            both=max(start_us[step], start_us[other]),
            apart=footprints.separation_um,
        )
        raise InvalidPlan(f"The plan's timetable breaks a rule at step {step}: {message}.")


@jit
def _find_first_violation(footprints: Footprints, start_us: Floats, end_us: Floats) -> tuple[int, int, int]:
    """Return the first violation, its step and the other step involved.

    Where a move group pauses, `end_us` is extended in place.

    Invariant: the groups before `group_index` are consistent. Each has ended by its `ends_us`, and it and all
    earlier ones by its `all_end_us`.
    """
    move_groups = footprints.move_groups
    ends_us = np.zeros(len(move_groups))
    all_end_us = np.zeros(len(move_groups))
    for group_index in range(len(move_groups)):
        first = move_groups[group_index]["first"]
        end = move_groups[group_index]["end"]
        for step in range(first, end):
            if not 0 <= start_us[step] <= end_us[step] < np.inf:
                return _INVALID_TIME, step, step
            if step + 1 < end:
                # Only a release may overlap the next step. Held tweezers stay active until that step.
                if footprints.steps[step]["kind"] == RELEASE:
                    done_us = start_us[step]
                else:
                    done_us = end_us[step]
                if start_us[step + 1] < done_us - _ROUNDING_US:
                    return _EARLY_START, step + 1, step
                end_us[step] = max(end_us[step], start_us[step + 1])
            ends_us[group_index] = max(ends_us[group_index], end_us[step])
        other = group_index - 1
        begin_us = start_us[first] + _ROUNDING_US
        while other >= 0 and all_end_us[other] > begin_us:
            if ends_us[other] > begin_us:
                other_first = move_groups[other]["first"]
                overlap = start_us[other_first] < ends_us[group_index] - _ROUNDING_US
                if overlap and move_groups[other]["aod"] == move_groups[group_index]["aod"]:
                    return _AOD_BUSY, first, other_first
                conflict = _find_group_conflict(
                    footprints, move_groups[other], move_groups[group_index], start_us, end_us
                )
                if conflict[0]:
                    return conflict
            other -= 1
        all_end_us[group_index] = max(ends_us[group_index], all_end_us[max(group_index - 1, 0)])
    return _PASSED, 0, 0


@jit_leaf
def _find_group_conflict(
    footprints: Footprints, earlier: Records, later: Records, start_us: Floats, end_us: Floats
) -> tuple[int, int, int]:
    """Find the first step of `later` that starts before a nearby step of `earlier` has ended."""
    if _are_boxes_near(earlier, later, footprints.separation_um):
        for step in range(later["first"], later["end"]):
            for other in range(earlier["first"], earlier["end"]):
                if end_us[unsigned_index(other)] > start_us[
                    unsigned_index(step)
                ] + _ROUNDING_US and _are_steps_near(
                    footprints,
                    footprints.steps[unsigned_index(other)],
                    footprints.steps[unsigned_index(step)],
                ):
                    overlap = start_us[other] < end_us[step] - _ROUNDING_US
                    return _COLLISION if overlap else _REORDERED, step, other
    return _PASSED, 0, 0


@jit_leaf
def _are_boxes_near(box: Records, other_box: Records, separation_um: float) -> bool:
    rows = max(box["low_um"][0] - other_box["high_um"][0], other_box["low_um"][0] - box["high_um"][0])
    columns = max(box["low_um"][1] - other_box["high_um"][1], other_box["low_um"][1] - box["high_um"][1])
    return max(rows, columns) < separation_um


@jit_leaf
def _are_steps_near(footprints: Footprints, step: Records, other: Records) -> bool:
    """Return whether any tweezer path of `step` is within the separation of any path of `other`."""
    if not _are_boxes_near(step, other, footprints.separation_um):
        return False
    for row in range(step["bounds"][0], step["bounds"][1]):
        for other_row in range(other["bounds"][0], other["bounds"][1]):
            ys = _get_path_ends_um(footprints, 0, row)
            other_ys = _get_path_ends_um(footprints, 0, other_row)
            if _compute_interval_gap(ys, other_ys) < footprints.separation_um and _are_columns_near(
                footprints, step, other, ys, other_ys
            ):
                return True
    return False


@jit_leaf
def _are_columns_near(
    footprints: Footprints, step: Records, other: Records, ys: Point, other_ys: Point
) -> bool:
    """As `_are_steps_near`, for one row tone of each step, which moves from ``ys[0]`` to ``ys[1]``.

    Invariant: tones stay ordered, so the tones of `other` before `first` lie entirely below the current one.
    """
    first = other["bounds"][1]
    separation_um = footprints.separation_um
    for column in range(step["bounds"][1], step["bounds"][2]):
        xs = _get_path_ends_um(footprints, 1, column)
        for other_column in range(first, other["bounds"][2]):
            other_xs = _get_path_ends_um(footprints, 1, other_column)
            if min(other_xs) - max(xs) >= separation_um:
                break
            if min(xs) - max(other_xs) >= separation_um:
                first = other_column + 1
                continue
            a = (ys[0], xs[0])
            b = (ys[1], xs[1])
            c = (other_ys[0], other_xs[0])
            d = (other_ys[1], other_xs[1])
            nearest = min(
                _compute_squared_segment_distance(a, c, d),
                _compute_squared_segment_distance(b, c, d),
                _compute_squared_segment_distance(c, a, b),
                _compute_squared_segment_distance(d, a, b),
            )
            crossing = (
                _compute_orientation(a, b, c) * _compute_orientation(a, b, d) < 0
                and _compute_orientation(c, d, a) * _compute_orientation(c, d, b) < 0
            )
            if crossing or nearest < separation_um * separation_um:
                return True
    return False


@jit_leaf
def _get_path_ends_um(footprints: Footprints, axis: int, path_index: int) -> Point:
    path = footprints.paths[unsigned_index(path_index)]
    return footprints.waypoints[axis, unsigned_index(path["start"])]["um"], footprints.waypoints[
        axis, unsigned_index(path["goal"])
    ]["um"]


@jit_leaf
def _compute_interval_gap(interval: Point, other_interval: Point) -> float:
    """Return the distance between two intervals, given by their ends. It is negative if they overlap."""
    return max(min(interval) - max(other_interval), min(other_interval) - max(interval))


@jit_leaf
def _compute_squared_segment_distance(point: Point, start: Point, end: Point) -> float:
    """Return the squared distance from `point` to the segment from `start` to `end`."""
    return compute_squared_distance(
        point[0] - start[0], point[1] - start[1], end[0] - start[0], end[1] - start[1]
    )


@jit_leaf
def _compute_orientation(start: Point, end: Point, point: Point) -> float:
    """Return a value whose sign tells on which side of the line from `start` to `end` `point` lies."""
    return (end[0] - start[0]) * (point[1] - start[1]) - (end[1] - start[1]) * (point[0] - start[0])
