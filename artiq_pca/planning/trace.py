"""Replay a valid move table once. Cost, footprints, JSON and plots are reductions of the result."""

import math
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.jit import jit, jit_leaf, unsigned_index
from artiq_pca.lab.geometry import Waypoints
from artiq_pca.lab.grid_lines import COORDINATE_TOLERANCE_UM
from artiq_pca.lab.trap_index import TrapIndex
from artiq_pca.planning.move_table import (
    AOD_SHIFT,
    CAPTURE,
    CHAIN,
    DROP,
    OPCODE,
    RELEASE,
    STAGE,
    STAGE_MASK,
    A,
    B,
    MoveTable,
)
from artiq_pca.planning.move_table_queries import (
    NO_TRAP,
    Records,
    find_step_end,
    find_trap_at,
    get_swept_axis,
)

NO_ATOM = -1
# One step: its rows of the move table, its range of `PlanTrace.paths`, and its move group's index.
# `distance` is the longest path of any tweezer, and `atom_travel` the sum over the atoms, both in sites.
_STEP_DTYPE = np.dtype(
    [
        *((name, np.int64) for name in ("kind", "stage", "aod", "group")),
        *((name, np.int64) for name in ("first_row", "end_row", "first_path", "end_path")),
        *((name, np.float64) for name in ("distance", "atom_travel")),
    ]
)
# One held atom during one step. `atom` is its initial site. `start` and `end` are its (y, x) waypoints,
# from 0. `transfer_row` is the table row that captures or releases it in this step, or else -1, and `trap`
# is then the trap that it leaves or enters, or NO_TRAP if it is discarded.
_PATH_DTYPE = np.dtype(
    [
        *((name, np.int32) for name in ("atom", "transfer_row", "trap")),
        *((name, np.int32, 2) for name in ("start", "end")),
    ]
)
# The totals of one atom. `aods` has bit k set if AOD k carried it, and `travel` is in sites.
_ATOM_DTYPE = np.dtype(
    [("travel", np.float64), ("transfers", np.int32), ("sweeps", np.int32), ("aods", np.uint8)], align=True
)


class PlanTrace(NamedTuple):
    """The read-only result of a replay.

    steps: a record for each step.
    paths: a record for each held atom in each step, in the order of capture.
    atoms: a record for each initial site, and a last one of zeros that `NO_ATOM` indexes.
    origins: for each site, the initial site of the atom that ends there, or `NO_ATOM`.
    """

    steps: Records
    paths: Records
    atoms: Records
    origins: Ints


def trace_plan(waypoints: Waypoints, occupancy: bytes, trap_mask: bytes, move_table: MoveTable) -> PlanTrace:
    """Return the trace of a valid `move_table`. `occupancy` and `trap_mask` have one byte per site."""
    step_count, path_count = _count_records(move_table)
    trace = PlanTrace(
        steps=np.empty(step_count, _STEP_DTYPE),
        paths=np.empty(path_count, _PATH_DTYPE),
        atoms=np.zeros(len(occupancy) + 1, _ATOM_DTYPE),
        origins=np.empty(len(occupancy), np.int32),
    )
    geometry = waypoints.geometry
    _replay_move_table(
        move_table,
        waypoints.table,
        geometry.index,
        occupancy,
        trap_mask,
        geometry.tolerance_um + COORDINATE_TOLERANCE_UM,
        trace,
    )
    for array in trace:
        array.setflags(write=False)
    return trace


def get_waypoint_positions_um(waypoints: Waypoints, waypoint_indices: Ints) -> Floats:
    """Return [y, x] in micrometres for the `start` or `end` field of path records."""
    return np.column_stack([waypoints.um[axis][waypoint_indices[:, axis]] for axis in (0, 1)])


@jit
def _count_records(move_table: MoveTable) -> tuple[int, int]:
    """Return the numbers of step records and of path records."""
    step_count = path_count = held_count = first_row = 0
    while first_row < len(move_table):
        end_row = find_step_end(move_table, first_row)
        if move_table[unsigned_index(first_row), OPCODE] == CAPTURE:
            held_count += end_row - first_row
        path_count += held_count
        if move_table[unsigned_index(first_row), OPCODE] == RELEASE:
            held_count -= end_row - first_row
        step_count += 1
        first_row = end_row
    return step_count, path_count


@jit
def _replay_move_table(
    move_table: MoveTable,
    waypoints: Records,
    index: TrapIndex,
    occupancy: bytes,
    trap_mask: bytes,
    tolerance_um: float,
    trace: PlanTrace,
) -> None:
    """Fill `trace`. Invariant: between steps, each atom is in `origins` or in the last step's paths."""
    for site in range(len(occupancy)):
        trace.origins[site] = site if occupancy[site] else NO_ATOM
    shifts = np.zeros(waypoints.shape, np.int32)
    for step_index in range(len(trace.steps)):
        step = trace.steps[unsigned_index(step_index)]
        _begin_step(move_table, trace, step_index)
        if step["kind"] > RELEASE:
            _sweep_atoms(move_table, waypoints, trace, step, shifts)
            continue
        for row in range(step["first_row"], step["end_row"]):
            y = int(move_table[unsigned_index(row), A]) + 1
            x = int(move_table[unsigned_index(row), B]) + 1
            trap = find_trap_at(
                index,
                trap_mask,
                waypoints[0, unsigned_index(y)],
                waypoints[1, unsigned_index(x)],
                tolerance_um,
            )
            if step["kind"] == CAPTURE:
                _capture_atom(trace, step, row, y, x, trap)
            else:
                _release_atom(trace, step, row, y, x, trap)


@jit_leaf
def _begin_step(move_table: MoveTable, trace: PlanTrace, step_index: int) -> None:
    """Initialise a step's record, with a stationary path for each atom that the last step left held."""
    step = trace.steps[unsigned_index(step_index)]
    step["first_row"] = step["first_path"] = step["end_path"] = step["group"] = 0
    step["distance"] = step["atom_travel"] = 0.0
    if step_index:
        previous = trace.steps[unsigned_index(step_index - 1)]
        step["first_row"] = previous["end_row"]
        step["first_path"] = step["end_path"] = previous["end_path"]
        for path_index in range(previous["first_path"], previous["end_path"]):
            path = trace.paths[unsigned_index(path_index)]
            if previous["kind"] != RELEASE or path["transfer_row"] < 0:
                _append_path(trace, step, path["atom"], path["end"][0], path["end"][1])
        step["group"] = previous["group"] + int(step["end_path"] == step["first_path"])
    step["end_row"] = find_step_end(move_table, step["first_row"])
    step["kind"] = move_table[unsigned_index(step["first_row"]), OPCODE]
    step["stage"] = move_table[unsigned_index(step["first_row"]), STAGE] & STAGE_MASK
    step["aod"] = move_table[unsigned_index(step["first_row"]), STAGE] >> AOD_SHIFT


@jit_leaf
def _append_path(trace: PlanTrace, step: Records, atom: int, y: int, x: int) -> None:
    path = trace.paths[unsigned_index(step["end_path"])]
    path["atom"] = atom
    path["transfer_row"] = -1
    path["trap"] = NO_TRAP
    path["start"][0] = path["end"][0] = y
    path["start"][1] = path["end"][1] = x
    step["end_path"] += 1


@jit_leaf
def _capture_atom(trace: PlanTrace, step: Records, row: int, y: int, x: int, trap: int) -> None:
    """Move the atom in `trap` to a new path. It is charged for its release too, except in a chain."""
    _append_path(trace, step, trace.origins[trap], y, x)
    path = trace.paths[unsigned_index(step["end_path"] - 1)]
    path["transfer_row"] = row
    path["trap"] = trap
    trace.origins[trap] = NO_ATOM
    atom = trace.atoms[path["atom"]]
    atom["aods"] |= 1 << step["aod"]
    if step["stage"] != CHAIN:
        atom["transfers"] += 2


@jit_leaf
def _release_atom(trace: PlanTrace, step: Records, row: int, y: int, x: int, trap: int) -> None:
    for path_index in range(step["first_path"], step["end_path"]):
        path = trace.paths[unsigned_index(path_index)]
        if path["end"][0] == y and path["end"][1] == x:
            path["transfer_row"] = row
            if trap != NO_TRAP and step["stage"] != DROP:
                path["trap"] = trap
                trace.origins[trap] = path["atom"]
            return


@jit_leaf
def _sweep_atoms(
    move_table: MoveTable, waypoints: Records, trace: PlanTrace, step: Records, shifts: Ints
) -> None:
    """Move the held atoms with their tones. `shifts` is scratch space, all zero before and afterwards."""
    first_row = step["first_row"]
    for row in range(first_row, step["end_row"]):
        shifts[get_swept_axis(move_table, first_row, row), move_table[row, A] + 1] = (
            move_table[row, B] - move_table[row, A]
        )
    max_dy = max_dx = 0.0
    for path_index in range(step["first_path"], step["end_path"]):
        path = trace.paths[unsigned_index(path_index)]
        dy = _shift_path(path, 0, waypoints, shifts)
        dx = _shift_path(path, 1, waypoints, shifts)
        max_dy = max(max_dy, dy)
        max_dx = max(max_dx, dx)
        length = math.sqrt(dy * dy + dx * dx)
        atom = trace.atoms[path["atom"]]
        atom["travel"] += length
        atom["sweeps"] += int(length > 0)
        step["atom_travel"] += length
    step["distance"] = math.sqrt(max_dy * max_dy + max_dx * max_dx)
    for row in range(first_row, step["end_row"]):
        shifts[get_swept_axis(move_table, first_row, row), move_table[row, A] + 1] = 0


@jit_leaf
def _shift_path(path: Records, axis: int, waypoints: Records, shifts: Ints) -> float:
    """Set the end of `path` along `axis`, and return its displacement in sites."""
    start = unsigned_index(path["start"][axis])
    path["end"][axis] += shifts[axis, start]
    return abs(waypoints[axis, unsigned_index(path["end"][axis])]["site"] - waypoints[axis, start]["site"])
