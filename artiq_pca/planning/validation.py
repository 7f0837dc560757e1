"""Validate a move table against the rules of an AOD. No plan is played before it has passed."""

from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.errors import InvalidPlan
from artiq_pca.jit import jit, jit_leaf, jitable, unsigned_index
from artiq_pca.lab.geometry import Waypoints
from artiq_pca.lab.grid_lines import COORDINATE_TOLERANCE_UM
from artiq_pca.lab.trap_index import TrapIndex
from artiq_pca.planning.hardware import HARDWARE
from artiq_pca.planning.move_table import (
    ALSO,
    ALSO_COLUMN,
    AOD_SHIFT,
    CAPTURE,
    CHAIN,
    DROP,
    MAX_AODS,
    OPCODE,
    RELEASE,
    STAGE,
    STAGE_MASK,
    STAGES,
    SWEEP_COLUMNS,
    SWEEP_ROWS,
    A,
    B,
    MoveTable,
)
from artiq_pca.planning.move_table_queries import (
    NO_TRAP,
    Records,
    find_step_end,
    find_trap_at,
    find_trap_near_path,
    get_swept_axis,
    get_swept_bands,
)

# Violation messages, and their codes for the compiled validator.

_VIOLATION_MESSAGES = (
    "",
    "the tape has a row of unknown kind, stage or AOD",
    "{site} is {outside}",
    "no atom rests at {site}",
    "no atom is held at {site}",
    "the atom at {site} is let go neither in the trap at {trap} nor clear of it",
    "a lit tweezer {sits_on} the resting atom at {trap}",
    "a tweezer {runs_into} the resting atom at {trap}",
    "the tone at {start} is swept, but it holds no atom or is listed twice",
    "the tone at {start} is swept to {goal}, {outside}",
    "two tones {meet} or cross",
    "the sweep moves nothing",
    "the plan ends with atoms still held",
    "one AOD is given atoms that another holds",
)
(
    PASSED,
    MALFORMED,
    OUTSIDE,
    NO_TRAPPED_ATOM,
    NO_HELD_ATOM,
    OFF_TRAP,
    STATIC_COLLISION,
    SWEEP_COLLISION,
    INACTIVE_TONE,
    SWEPT_OUTSIDE,
    CROSSED,
    ZERO_LENGTH_SWEEP,
    NOT_RELEASED,
    OTHER_AOD,
) = range(len(_VIOLATION_MESSAGES))


def describe_violation(
    violation: int, waypoints: Waypoints, move_table: MoveTable, row: int, trap: int
) -> str:
    """Describe the violation at `row`, in the plan's units. `trap` is the flat site index involved."""
    geometry = waypoints.geometry
    in_sites = waypoints.are_grid_lines

    def format_coordinate(axis: int, waypoint_index: int) -> str:
        if in_sites:
            return str(waypoint_index)
        if -1 <= waypoint_index < len(waypoints.um[axis]) - 1:
            return f"{waypoints.um[axis][waypoint_index + 1]:g}"
        return "no stop"

    first = np.flatnonzero(move_table[: row + 1, OPCODE] < ALSO)[-1:]
    axis = int(move_table[row, OPCODE] == ALSO_COLUMN or (move_table[first, OPCODE] == SWEEP_COLUMNS).any())
    a = int(move_table[row, A])
    b = int(move_table[row, B])
    unit = "" if in_sites else " um"
    if in_sites:
        (y, x) = np.unravel_index(trap, geometry.shape)
    else:
        (y, x) = geometry.points_um[trap]
    clearance_phrase = f"comes closer than the clearance of {geometry.clearance_um:g} um to"
    return _VIOLATION_MESSAGES[violation].format(
        site=f"({format_coordinate(0, a)}, {format_coordinate(1, b)}){unit}",
        trap=f"({y:g}, {x:g}){unit}",
        start=format_coordinate(axis, a) + unit,
        goal=format_coordinate(axis, b) + unit,
        outside=f"more than {'one site' if in_sites else 'three clearances'} outside the array",
        sits_on="sits on" if in_sites else clearance_phrase,
        runs_into="runs into" if in_sites else clearance_phrase,
        meet="meet" if in_sites else "of one axis come closer than the clearance,",
    )


def describe_hardware_shortfall(
    required_hardware: str,
    required_tones: tuple[int, int],
    name: str,
    hardware: str,
    row_tones: int,
    column_tones: int,
) -> str:
    """Describe why the AOD `name` cannot play steps that require `required_hardware` and `required_tones`.

    Return "" if it can.
    """
    if HARDWARE.index(required_hardware) > HARDWARE.index(hardware):
        return (
            f"The plan needs {required_hardware!r} hardware, but {name} is {hardware!r}. Use another planner."
        )
    if required_tones[0] > row_tones or required_tones[1] > column_tones:
        return (
            f"The plan lights up to {required_tones[0]} row and {required_tones[1]} column tones, "
            f"but {name} has {row_tones} and {column_tones}. Use another planner, or more tones."
        )
    return ""


# The validator's state: active tones, and the atoms held at their crossings. Waypoints are 0-based.

MAX_TONES = 1024  # on one axis: more than any RF source has
INACTIVE = -1
# `place` is the tone's index in `order`. Between sweeps, `goal` equals `stop`, its waypoint.
_TONE_DTYPE = np.dtype([(name, np.int32) for name in ("stop", "goal", "atoms", "place")])
# `can_crowd`: whether any two waypoints are closer than the minimum gap. On a grid none are.
_AXIS_DTYPE = np.dtype(
    [*((name, np.int64) for name in ("lit", "most_lit", "can_crowd")), ("least_gap_um", np.float64)]
)


class ActiveTones(NamedTuple):
    """Tone state, indexed first by axis. `holds` is the species at [row tone, column tone], or 0.

    Invariant: `order` is a permutation of the tones, of which the first ``axes[axis]["lit"]`` are active. A
    tone is active exactly while it holds atoms. `waypoint_tones` maps its waypoint to it, and all others to
    INACTIVE.
    """

    tones: Records
    order: Ints
    waypoint_tones: Ints
    holds: Ints
    axes: Records


@jitable
def create_active_tones(waypoints: Records, min_gaps_um: tuple[float, float]) -> ActiveTones:
    """Return the initial tone state. Two tones of an axis must stay `min_gaps_um` apart."""
    count = min(waypoints.shape[1], MAX_TONES)
    order = np.empty((2, count), np.int32)
    axes = np.zeros(2, _AXIS_DTYPE)
    for axis in range(2):
        axes[axis]["least_gap_um"] = min_gaps_um[axis]
        for waypoint in range(1, waypoints.shape[1]):
            gap_um = waypoints[axis, waypoint]["um"] - waypoints[axis, waypoint - 1]["um"]
            axes[axis]["can_crowd"] |= waypoints[axis, waypoint]["in_reach"] & int(gap_um < min_gaps_um[axis])
        for tone in range(count):
            order[axis, tone] = tone
    waypoint_tones = np.full(waypoints.shape, INACTIVE, np.int32)
    return ActiveTones(
        np.empty((2, count), _TONE_DTYPE), order, waypoint_tones, np.zeros((count, count), np.uint8), axes
    )


@jit_leaf
def activate_tone(active_tones: ActiveTones, waypoints: Records, axis: int, waypoint: int) -> int:
    """Return the index of the tone at `waypoint`, and activate it if necessary.

    Return INACTIVE if it would be too close to another tone, or exceed the tone capacity.
    """
    tone_index = active_tones.waypoint_tones[axis, unsigned_index(waypoint)]
    axis_state = active_tones.axes[axis]
    if tone_index != INACTIVE:
        return tone_index
    if axis_state["lit"] == active_tones.order.shape[1] or (
        axis_state["can_crowd"] and _is_crowded(active_tones, waypoints, axis, waypoint)
    ):
        return INACTIVE
    tone_index = active_tones.waypoint_tones[axis, unsigned_index(waypoint)] = active_tones.order[
        axis, unsigned_index(axis_state["lit"])
    ]
    tone = active_tones.tones[axis, unsigned_index(tone_index)]
    tone["stop"] = waypoint
    tone["goal"] = waypoint
    tone["atoms"] = 0
    tone["place"] = axis_state["lit"]
    axis_state["lit"] += 1
    axis_state["most_lit"] = max(axis_state["most_lit"], axis_state["lit"])
    return tone_index


@jit_leaf
def _is_crowded(active_tones: ActiveTones, waypoints: Records, axis: int, waypoint: int) -> bool:
    for direction in range(-1, 2, 2):
        other = waypoint + direction
        while 0 <= other < waypoints.shape[1] and waypoints[axis, other]["in_reach"]:
            if (
                abs(waypoints[axis, other]["um"] - waypoints[axis, waypoint]["um"])
                >= active_tones.axes[axis]["least_gap_um"]
            ):
                break
            if active_tones.waypoint_tones[axis, other] != INACTIVE:
                return True
            other += direction
    return False


@jit_leaf
def unload_tone(active_tones: ActiveTones, axis: int, tone_index: int) -> None:
    """Remove one atom from a tone, and deactivate the tone if that was its last."""
    tone = active_tones.tones[axis, unsigned_index(tone_index)]
    axis_state = active_tones.axes[axis]
    tone["atoms"] -= 1
    if tone["atoms"] == 0:
        axis_state["lit"] -= 1
        active_tones.waypoint_tones[axis, unsigned_index(tone["stop"])] = INACTIVE
        _swap_tones(active_tones, axis, tone["place"], axis_state["lit"])


@jit_leaf
def get_tone_path(
    active_tones: ActiveTones, waypoints: Records, axis: int, order_index: int
) -> tuple[Records, Records]:
    """Return the start and destination waypoint records of the active tone at `order_index`."""
    tone = active_tones.tones[
        unsigned_index(axis), unsigned_index(active_tones.order[unsigned_index(axis), order_index])
    ]
    return waypoints[unsigned_index(axis), unsigned_index(tone["stop"])], waypoints[
        unsigned_index(axis), unsigned_index(tone["goal"])
    ]


@jit_leaf
def complete_sweep(active_tones: ActiveTones, waypoints: Records, axis: int) -> bool:
    """Move the tones of `axis` to their destinations. Return False if two cross or come too close.

    Gaps change linearly during a sweep, so it suffices to check its end.
    """
    tones = active_tones.tones
    order = active_tones.order
    axis_state = active_tones.axes[axis]
    for order_index in range(axis_state["lit"]):
        active_tones.waypoint_tones[
            axis, unsigned_index(tones[axis, unsigned_index(order[axis, order_index])]["stop"])
        ] = INACTIVE
        while (
            order_index
            and tones[axis, order[axis, order_index - 1]]["stop"]
            > tones[axis, order[axis, order_index]]["stop"]
        ):
            _swap_tones(active_tones, axis, order_index - 1, order_index)
            order_index -= 1
    previous_um = -np.inf
    for order_index in range(axis_state["lit"]):
        tone = tones[axis, unsigned_index(order[axis, order_index])]
        tone["stop"] = tone["goal"]
        active_tones.waypoint_tones[axis, unsigned_index(tone["goal"])] = order[axis, order_index]
        if waypoints[axis, unsigned_index(tone["stop"])]["um"] - previous_um < axis_state["least_gap_um"]:
            return False
        previous_um = waypoints[axis, unsigned_index(tone["stop"])]["um"]
    return True


@jit_leaf
def _swap_tones(active_tones: ActiveTones, axis: int, order_index: int, other: int) -> None:
    first = active_tones.order[axis, unsigned_index(order_index)]
    second = active_tones.order[axis, unsigned_index(other)]
    active_tones.order[axis, unsigned_index(order_index)] = second
    active_tones.order[axis, unsigned_index(other)] = first
    active_tones.tones[axis, unsigned_index(first)]["place"] = other
    active_tones.tones[axis, unsigned_index(second)]["place"] = order_index


# Replay of a move table against the rules of an AOD, in micrometres.

_SINGLE, _BUS, _LINE, _GRID = range(len(HARDWARE))
_STAGE_COUNT = len(STAGES)
# Replay progress: the current row, the trap involved in a violation, and the hardware class so far.
_PROGRESS_DTYPE = np.dtype([(name, np.int64) for name in ("row", "trap", "hardware")])


class ValidationResult(NamedTuple):
    """The requirements of a valid plan, and the defects that remain after it."""

    hardware: str
    row_tones: int
    column_tones: int
    vacancies: int
    excess_atoms: int


class _ReplayState(NamedTuple):
    """The replay state. Invariant: `cell_counts` holds each cell's count of nonzero `trapped` entries."""

    waypoints: Records
    trap_index: TrapIndex
    present: bytes
    clearance_um: float
    tolerance_um: float
    trapped: Ints
    cell_counts: Ints
    progress: Records


def validate_move_table(
    waypoints: Waypoints,
    site_states: tuple[bytes, bytes, bytes, bytes],
    move_table: MoveTable,
    tone_gaps_um: tuple[float, float] = (0.0, 0.0),
) -> ValidationResult:
    """Replay `move_table`, and raise `InvalidPlan` at the first violation.

    `site_states` holds four buffers with a byte per site: the initial species, the target species, the clear
    mask and the trap mask. `tone_gaps_um` is a minimum tone separation in addition to the clearance.
    """
    geometry = waypoints.geometry
    lengths_um = (geometry.clearance_um, geometry.tolerance_um, *tone_gaps_um)
    violation, row, trap, hardware, *counts = _replay_move_table(
        move_table, waypoints.table, geometry.index, site_states, lengths_um
    )
    if violation:
        step = int(np.count_nonzero(move_table[1 : row + 1, OPCODE] < ALSO))
        raise InvalidPlan(
            f"The plan breaks a rule at step {step}: "
            f"{describe_violation(violation, waypoints, move_table, row, trap)}."
        )
    return ValidationResult(HARDWARE[hardware], *counts)


@jit
def _replay_move_table(
    move_table: MoveTable,
    waypoints: Records,
    index: TrapIndex,
    site_states: tuple[bytes, bytes, bytes, bytes],
    lengths_um: tuple[float, float, float, float],
) -> tuple[int, int, int, int, int, int, int, int]:
    """Return the violation code with its row and trap, followed by the fields of a `ValidationResult`."""
    initial, target, clear, trap_mask = site_states
    clearance, tolerance, row_gap, column_gap = lengths_um
    trapped = np.frombuffer(initial, np.uint8).copy()
    cell_counts = np.zeros(len(index.cell_starts), np.int32)
    for site in range(len(trapped)):
        cell_counts[unsigned_index(index.trap_cells[site])] += int(trapped[site] != 0)
    progress = np.zeros(1, _PROGRESS_DTYPE)
    state = _ReplayState(
        waypoints,
        index,
        trap_mask,
        clearance - COORDINATE_TOLERANCE_UM,
        tolerance + COORDINATE_TOLERANCE_UM,
        trapped,
        cell_counts,
        progress,
    )
    active_tones = create_active_tones(
        waypoints,
        (
            max(clearance, row_gap) - COORDINATE_TOLERANCE_UM,
            max(clearance, column_gap) - COORDINATE_TOLERANCE_UM,
        ),
    )
    violation = _replay_steps(state, active_tones, move_table)
    vacancies = excess_atoms = 0
    for site in range(len(trapped)):
        vacancies += int(target[unsigned_index(site)] != 0) & int(
            target[unsigned_index(site)] != trapped[site]
        )
        excess_atoms += int(clear[unsigned_index(site)] != 0) & int(trapped[site] != 0)
    last = progress[0]
    rows = int(active_tones.axes[0]["most_lit"])
    columns = int(active_tones.axes[1]["most_lit"])
    hardware = max(int(last["hardware"]), _BUS if max(rows, columns) > 1 else _SINGLE)
    return violation, int(last["row"]), int(last["trap"]), hardware, rows, columns, vacancies, excess_atoms


@jit_leaf
def _replay_steps(state: _ReplayState, active_tones: ActiveTones, move_table: MoveTable) -> int:
    """Replay every step. On a violation, `progress` holds its row, and its trap if one is involved.

    Invariant: all held atoms are held by the AOD `holding_aod`.
    """
    first = 0
    holding_aod = 0
    in_chain = False
    while first < len(move_table):
        opcode = move_table[unsigned_index(first), OPCODE]
        end = find_step_end(move_table, first)
        state.progress[0]["row"] = first
        stage = move_table[unsigned_index(first), STAGE] & STAGE_MASK
        aod = int(move_table[unsigned_index(first), STAGE]) >> AOD_SHIFT
        is_well_formed = CAPTURE <= opcode < ALSO and stage < _STAGE_COUNT and 0 <= aod < MAX_AODS
        if not is_well_formed or (stage == DROP and opcode != RELEASE):
            return MALFORMED
        if active_tones.axes[0]["lit"] and aod != holding_aod:
            return OTHER_AOD
        # Chain rules apply to an entire move group, or an atom could leave a static trap at no cost.
        if active_tones.axes[0]["lit"] and in_chain != (CHAIN <= stage <= DROP):
            return MALFORMED
        holding_aod = aod
        in_chain = CHAIN <= stage <= DROP
        if opcode <= RELEASE:
            violation = _replay_transfer(state, active_tones, move_table, first, end)
            # A sweep checks its own start positions.
            is_sweep_next = (
                end < len(move_table)
                and SWEEP_ROWS <= move_table[unsigned_index(end), OPCODE] <= SWEEP_COLUMNS
            )
            if not violation and not is_sweep_next and _has_collision(state, active_tones):
                violation = STATIC_COLLISION
        else:
            violation = _replay_sweep(state, active_tones, move_table, first, end)
        if violation:
            return violation
        first = end
    if active_tones.axes[0]["lit"]:
        return NOT_RELEASED
    return PASSED


@jit_leaf
def _replay_transfer(
    state: _ReplayState, active_tones: ActiveTones, move_table: MoveTable, first: int, end: int
) -> int:
    progress = state.progress[0]
    waypoints = state.waypoints
    for row in range(first, end):
        progress["row"] = row
        a = int(move_table[unsigned_index(row), A]) + 1
        b = int(move_table[unsigned_index(row), B]) + 1
        if move_table[unsigned_index(row), OPCODE] > ALSO:
            return MALFORMED
        if not (_is_in_range(waypoints, 0, a) and _is_in_range(waypoints, 1, b)):
            return OUTSIDE
        trap = find_trap_at(
            state.trap_index,
            state.present,
            waypoints[0, unsigned_index(a)],
            waypoints[1, unsigned_index(b)],
            state.tolerance_um,
        )
        if move_table[unsigned_index(first), OPCODE] == CAPTURE:
            violation = _capture_atom(state, active_tones, a, b, trap)
        else:
            violation = _release_atom(
                state, active_tones, a, b, trap, move_table[unsigned_index(first), STAGE] & STAGE_MASK == DROP
            )
        if violation:
            return violation
    if min(active_tones.axes[0]["lit"], active_tones.axes[1]["lit"]) > 1:
        progress["hardware"] = _GRID
    return PASSED


@jit_leaf
def _capture_atom(state: _ReplayState, active_tones: ActiveTones, a: int, b: int, trap: int) -> int:
    if trap == NO_TRAP or not state.trapped[unsigned_index(trap)]:
        return NO_TRAPPED_ATOM
    row_tone = activate_tone(active_tones, state.waypoints, 0, a)
    column_tone = activate_tone(active_tones, state.waypoints, 1, b)
    if row_tone == INACTIVE or column_tone == INACTIVE:
        return CROSSED
    active_tones.holds[unsigned_index(row_tone), unsigned_index(column_tone)] = state.trapped[
        unsigned_index(trap)
    ]
    state.trapped[unsigned_index(trap)] = 0
    active_tones.tones[0, unsigned_index(row_tone)]["atoms"] += 1
    active_tones.tones[1, unsigned_index(column_tone)]["atoms"] += 1
    state.cell_counts[unsigned_index(state.trap_index.trap_cells[unsigned_index(trap)])] -= 1
    return PASSED


@jit_leaf
def _release_atom(
    state: _ReplayState, active_tones: ActiveTones, a: int, b: int, trap: int, is_dropped: bool
) -> int:
    row_tone = active_tones.waypoint_tones[0, unsigned_index(a)]
    column_tone = active_tones.waypoint_tones[1, unsigned_index(b)]
    if (
        row_tone == INACTIVE
        or column_tone == INACTIVE
        or not active_tones.holds[unsigned_index(row_tone), unsigned_index(column_tone)]
    ):
        return NO_HELD_ATOM
    if trap != NO_TRAP and not is_dropped:
        state.cell_counts[unsigned_index(state.trap_index.trap_cells[unsigned_index(trap)])] += int(
            not state.trapped[unsigned_index(trap)]
        )
        state.trapped[unsigned_index(trap)] = active_tones.holds[
            unsigned_index(row_tone), unsigned_index(column_tone)
        ]
    elif not is_dropped:
        row = state.waypoints[0, a]
        column = state.waypoints[1, b]
        near = find_trap_near_path(
            state.trap_index, state.present, row, column, row, column, state.clearance_um
        )
        if near != NO_TRAP:
            state.progress[0]["trap"] = near
            return OFF_TRAP
    active_tones.holds[unsigned_index(row_tone), unsigned_index(column_tone)] = 0
    unload_tone(active_tones, 0, row_tone)
    unload_tone(active_tones, 1, column_tone)
    return PASSED


@jit_leaf
def _replay_sweep(
    state: _ReplayState, active_tones: ActiveTones, move_table: MoveTable, first: int, end: int
) -> int:
    # `listed` and `moving` are bit masks of axes.
    progress = state.progress[0]
    listed = 0
    moving = 0
    for row in range(first, end):
        progress["row"] = row
        axis = get_swept_axis(move_table, first, row)
        a = int(move_table[unsigned_index(row), A]) + 1
        b = int(move_table[unsigned_index(row), B]) + 1
        if (
            move_table[unsigned_index(row), OPCODE] == ALSO_COLUMN
            and move_table[unsigned_index(first), OPCODE] == SWEEP_COLUMNS
        ):
            return MALFORMED
        if 0 <= a < state.waypoints.shape[1]:
            tone_index = active_tones.waypoint_tones[axis, unsigned_index(a)]
        else:
            tone_index = INACTIVE
        if tone_index == INACTIVE:
            return INACTIVE_TONE
        if not _is_in_range(state.waypoints, axis, b):
            return SWEPT_OUTSIDE
        # Remove the tone from its waypoint now, so that it cannot be listed twice.
        active_tones.tones[axis, unsigned_index(tone_index)]["goal"] = b
        active_tones.waypoint_tones[axis, unsigned_index(a)] = INACTIVE
        listed = listed | 1 << axis
        moving = moving | int(a != b) << axis
    if not moving:
        return ZERO_LENGTH_SWEEP
    if _has_collision(state, active_tones):
        return SWEEP_COLLISION
    for axis in range(2):
        if listed >> axis & 1 and not complete_sweep(active_tones, state.waypoints, axis):
            return CROSSED
        if moving >> axis & 1 and active_tones.axes[axis]["lit"] > 1:
            progress["hardware"] = max(progress["hardware"], _LINE)
    return PASSED


@jit_leaf
def _has_collision(state: _ReplayState, active_tones: ActiveTones) -> bool:
    """Return whether the path of any active crossing comes within the clearance of a trapped atom."""
    if not _has_atom_nearby(state, active_tones):  # the common case, which needs no distance computation
        return False
    for j in range(active_tones.axes[0]["lit"]):
        row, to_row = get_tone_path(active_tones, state.waypoints, 0, j)
        for k in range(active_tones.axes[1]["lit"]):
            column, to_column = get_tone_path(active_tones, state.waypoints, 1, k)
            trap = find_trap_near_path(
                state.trap_index, state.trapped, row, column, to_row, to_column, state.clearance_um
            )
            if trap != NO_TRAP:
                state.progress[0]["trap"] = trap
                return True
    return False


@jit_leaf
def _has_atom_nearby(state: _ReplayState, active_tones: ActiveTones) -> bool:
    """Return whether the block of cells around the path of any crossing holds a trapped atom."""
    # The outer loop takes the axis with fewer tones, which for a bus or a comb is one.
    axis = int(active_tones.axes[1]["lit"] < active_tones.axes[0]["lit"])
    width = state.trap_index.cells_in_row
    stride, other_stride = (1, width) if axis else (width, 1)
    for j in range(active_tones.axes[unsigned_index(axis)]["lit"]):
        start, destination = get_tone_path(active_tones, state.waypoints, axis, j)
        first, end = get_swept_bands(start, destination)
        for k in range(active_tones.axes[unsigned_index(1 - axis)]["lit"]):
            start, destination = get_tone_path(active_tones, state.waypoints, 1 - axis, k)
            other, other_end = get_swept_bands(start, destination)
            while other < other_end:  # most blocks have two or three cells, too few to amortise a `range`
                band = first
                while band < end:
                    if state.cell_counts[unsigned_index(band * stride + other * other_stride)]:
                        return True
                    band += 1
                other += 1
    return False


@jit_leaf
def _is_in_range(waypoints: Records, axis: int, waypoint: int) -> bool:
    return 0 <= waypoint < waypoints.shape[1] and waypoints[axis, unsigned_index(waypoint)]["in_reach"] != 0
