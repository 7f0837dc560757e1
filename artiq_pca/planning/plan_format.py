"""Write and read the plan format, a JSON document.

A plan on a full grid has rows of site symbols, and positions as [row, column]. Any other has `positions_um`,
one string of site symbols, and positions as [y, x] in micrometres.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.errors import InputError, InvalidPlan, Unplayable, suggest_choice
from artiq_pca.lab.geometry import DEFAULT_TOLERANCE_UM, Geometry, Waypoints
from artiq_pca.lab.grid_lines import COORDINATE_TOLERANCE_UM
from artiq_pca.lab.motion import MOTION_POWERS
from artiq_pca.limits import MAX_ARRAY_SIDE
from artiq_pca.planning.arguments import parse_geometry, parse_time_us
from artiq_pca.planning.move_table import (
    ALSO,
    ALSO_COLUMN,
    AOD_SHIFT,
    CAPTURE,
    CHAIN,
    DROP,
    MAX_AODS,
    MAX_WAYPOINTS,
    MOVES,
    RELEASE,
    STAGES,
    SWEEP_ROWS,
    MoveTable,
    remove_chain_stages,
)
from artiq_pca.planning.timetable import PAPER_TIMING, MoveTiming, Timetable
from artiq_pca.planning.trace import PlanTrace, get_waypoint_positions_um

# Site symbols and steps.

Site = tuple[int, int]
MoveRow = tuple[int, int, int]  # a move table row without its stage
_OPS = ("capture", "release", "sweep")
NUMBER_TYPES = (int, float, np.integer, np.floating)
_POSITION_KEYS = {"capture": ("sites",), "release": ("sites",), "sweep": ("from", "to")}


def format_site_symbols(species: Ints, other_mask: Mask, other_symbol: str) -> list[str]:
    """Return a string per row: the species ID, or `other_symbol` on the empty sites in `other_mask`."""
    codes = np.where(other_mask & (species == 0), ord(other_symbol), ord("0") + species).astype(np.uint8)
    return [row.tobytes().decode() for row in np.atleast_2d(codes)]


def parse_site_symbols(document: Mapping[str, Any], key: str, other_symbol: str) -> tuple[Ints, Mask]:
    """Return the species IDs of the grid under `key`, and the mask of `other_symbol`."""
    rows = document.get(key)
    if not isinstance(rows, list | tuple) or not rows or not all(isinstance(row, str) for row in rows):
        raise InvalidPlan(f'A plan needs {key!r}: a list of rows, such as ["0110", "1001"].')
    if len({len(row) for row in rows}) != 1 or not 0 < max(len(rows), len(rows[0])) <= MAX_ARRAY_SIDE:
        raise InvalidPlan(f"The rows of {key!r} must be of one length, and at most {MAX_ARRAY_SIDE} a side.")
    if unknown := set("".join(rows)) - {"0", "1", "2", other_symbol}:
        raise InvalidPlan(f"{key!r} has the mark {min(unknown)!r}. Use only 0, 1, 2 and {other_symbol}")
    symbols = np.array([list(row) for row in rows], str)
    return ((symbols == "1") + 2 * (symbols == "2")).astype(np.uint8), symbols == other_symbol


def parse_listed_symbols(
    document: Mapping[str, Any], key: str, count: int, allowed: str
) -> tuple[Ints, Mask]:
    """Return the species IDs of `count` traps from the string under `key`, and the mask of "x"."""
    text = document.get(key)
    if not isinstance(text, str) or len(text) != count or set(text) - set(allowed):
        raise InvalidPlan(
            f"A plan with {count} positions needs {key!r}: one string of {count} marks, each of which is "
            f"{' or '.join(allowed)}."
        )
    digits = np.frombuffer(text.replace("x", "0").encode(), np.uint8) - np.uint8(ord("0"))
    return digits, np.array(list(text)) == "x"


def write_steps(trace: PlanTrace, waypoints: Waypoints | None = None) -> list[dict[str, Any]]:
    """Return the steps of `trace`, in micrometres if `waypoints` is given, and else in rows and columns.

    If any AOD but the first is used, every step has the key "aod", counted from 1.
    """

    def get_coordinates(waypoint_indices: Ints) -> list[list[Any]]:
        if waypoints is None:
            return (waypoint_indices - 1).tolist()
        return get_waypoint_positions_um(waypoints, waypoint_indices).tolist()

    starts = get_coordinates(trace.paths["start"])
    ends = get_coordinates(trace.paths["end"])
    transfer_rows = trace.paths["transfer_row"].tolist()
    has_several_aods = trace.steps["aod"].any()
    steps = []
    for opcode, stage, aod, first, end in trace.steps[
        ["kind", "stage", "aod", "first_path", "end_path"]
    ].tolist():
        step: dict[str, Any]
        if opcode <= RELEASE:
            transfers = sorted(zip(transfer_rows[first:end], ends[first:end], strict=True))
            step = {"op": _OPS[opcode], "sites": [site for row, site in transfers if row >= 0]}
        else:
            step = {"op": "sweep", "from": starts[first:end], "to": ends[first:end]}
        step["stage"] = STAGES[stage]
        if has_several_aods:
            step["aod"] = aod + 1
        steps.append(step)
    return steps


def read_grid_steps(steps: Any) -> MoveTable:
    """Return the move table for `steps` in rows and columns. Only the format is validated."""
    step_positions = _read_step_positions(steps, "[row, column] in whole numbers")
    for step_index, site_lists in enumerate(step_positions):
        for position in (position for sites in site_lists for position in sites):
            if not all(float(value).is_integer() for value in position):
                raise create_step_error(
                    step_index, f"{list(position)} is not [row, column] in whole numbers."
                )
            if min(position) < -1 or max(position) > MAX_ARRAY_SIDE:
                raise create_step_error(step_index, f"{position} is more than one site outside the array.")
        if len(site_lists) == 2:
            paths = list(zip(*site_lists, strict=False))
            if sum(any(start[axis] != end[axis] for start, end in paths) for axis in (0, 1)) != 1:
                raise create_step_error(step_index, "a sweep must move along exactly one axis.")
    return _build_move_table(
        steps,
        [[[(int(r), int(c)) for r, c in sites] for sites in site_lists] for site_lists in step_positions],
    )


def read_steps_um(steps: Any, geometry: Geometry) -> tuple[MoveTable, Waypoints]:
    """Return the move table for `steps` in micrometres, and their coordinates as waypoints."""
    step_positions = _read_step_positions(steps, "[y, x] in micrometres")
    waypoints: tuple[list[float], list[float]] = ([], [])
    waypoint_indices: tuple[dict[float, int], dict[float, int]] = ({}, {})
    for axis, coordinates in enumerate(waypoints):
        for value in sorted(
            {position[axis] for site_lists in step_positions for sites in site_lists for position in sites}
        ):
            if not coordinates or value - coordinates[-1] >= COORDINATE_TOLERANCE_UM:
                coordinates.append(value)
            waypoint_indices[axis][value] = len(coordinates) - 2
        if len(coordinates) > MAX_WAYPOINTS:
            raise InvalidPlan(
                f"The plan names {len(coordinates)} coordinates on one axis; the limit is {MAX_WAYPOINTS}."
            )
    sites = [
        [[(waypoint_indices[0][y], waypoint_indices[1][x]) for y, x in sites] for sites in site_lists]
        for site_lists in step_positions
    ]
    return _build_move_table(steps, sites), geometry.build_waypoints(*waypoints)


def create_step_error(step_index: int, message: str) -> InvalidPlan:
    """Return the error for the step with the 0-based index `step_index`."""
    return InvalidPlan(f"The plan breaks a rule at step {step_index}: {message}")


def _read_step_positions(steps: Any, form: str) -> list[list[list[tuple[Any, Any]]]]:
    """Return, for each step, its sites; or for a sweep, its start and end positions."""
    if not isinstance(steps, list | tuple):
        raise InvalidPlan("A plan needs 'steps': a list of captures, sweeps and releases.")
    step_positions: list[list[list[tuple[Any, Any]]]] = []
    for step_index, step in enumerate(steps):
        op = step.get("op") if isinstance(step, Mapping) else None
        if op not in _OPS:
            raise create_step_error(step_index, f"its 'op' is {op!r}. {suggest_choice(str(op), _OPS)}")
        step_positions.append([])
        for key in _POSITION_KEYS[op]:
            try:
                pairs = [(first, second) for first, second in step[key]]
            except (KeyError, TypeError, ValueError):
                pairs = []
            is_valid = all(
                isinstance(value, NUMBER_TYPES) and -1e9 < value < 1e9 for pair in pairs for value in pair
            )
            if not pairs or not is_valid or len(set(pairs)) != len(pairs):
                raise create_step_error(step_index, f"{key!r} must list at least one {form}, and none twice.")
            step_positions[-1].append(pairs)
    return step_positions


def _build_move_table(
    steps: Sequence[Mapping[str, Any]], step_positions: list[list[list[Site]]]
) -> MoveTable:
    rows: list[tuple[int, int, int, int]] = []
    held: set[Site] = set()
    for step_index, (step, site_lists) in enumerate(zip(steps, step_positions, strict=True)):
        if step["op"] == "sweep":
            if set(site_lists[0]) != held or not len(held) == len(site_lists[0]) == len(site_lists[1]):
                raise create_step_error(
                    step_index, "a sweep must list every held atom, once in 'from' and once in 'to'."
                )
            step_rows = _build_sweep_rows(step_index, *site_lists)
            held = set(site_lists[1])
        else:
            opcode = _OPS.index(step["op"])
            step_rows = [
                (ALSO if site_index else opcode, a, b) for site_index, (a, b) in enumerate(site_lists[0])
            ]
            if opcode == CAPTURE:
                held = held.union(site_lists[0])
            else:
                held = held.difference(site_lists[0])
        if step.get("stage") in STAGES:
            stage = STAGES.index(step["stage"])
        else:
            stage = MOVES
        if (aod := step.get("aod", 1)) not in range(1, MAX_AODS + 1):
            raise create_step_error(step_index, f"its 'aod' is {aod!r}. Give 1 to {MAX_AODS}.")
        rows += [(opcode, stage | int(aod) - 1 << AOD_SHIFT, a, b) for opcode, a, b in step_rows]
    return np.array(rows, np.int16).reshape(-1, 4)


def _build_sweep_rows(step_index: int, starts: list[Site], ends: list[Site]) -> list[MoveRow]:
    rows: list[MoveRow] = []
    for axis in (0, 1):
        tones = sorted({(start[axis], end[axis]) for start, end in zip(starts, ends, strict=True)})
        if len(dict(tones)) != len(tones):
            raise create_step_error(step_index, "one tone is sent to two places.")
        continuation_opcode = ALSO_COLUMN if rows else ALSO
        for a, b in tones:
            if a != b:
                rows.append((continuation_opcode if rows else SWEEP_ROWS + axis, a, b))
    return rows


# Complete plan documents.

# A plan is written in the oldest version that can represent it. Version 2 added plans in micrometres, and
# version 3 several AODs, the stages of a chain, and two species on a grid.
GRID_VERSION = 1
MICROMETRE_VERSION = 2
FORMAT_VERSION = 3
MIN_CHAIN_VERSION = 3  # the first version in which the stages "chain" and "drop" have rules of their own


class PlanFields(NamedTuple):
    """The arguments of `Plan`, in order and unvalidated."""

    initial: Ints
    target: Ints
    clear: Mask
    traps: Mask
    move_table: MoveTable
    planner: str
    waypoints: Waypoints | None
    timing: MoveTiming


def write_plan(
    fields: PlanFields, trace: PlanTrace, in_sites: bool, timetable: Timetable | None
) -> dict[str, Any]:
    """Return the plan document: in rows and columns if `in_sites`, and otherwise in micrometres.

    A plan for several AODs has a `timetable`, which provides the start time of each step.
    """
    initial, target, clear, traps, _, planner, waypoints, timing = fields
    assert waypoints is not None
    geometry = waypoints.geometry
    steps = write_steps(trace, None if in_sites else waypoints)
    version = GRID_VERSION if in_sites else MICROMETRE_VERSION
    is_chain = any(step["stage"] in (STAGES[CHAIN], STAGES[DROP]) for step in steps)
    if timetable is not None or is_chain or (in_sites and max(initial.max(), target.max()) > 1):
        version = FORMAT_VERSION
    document: dict[str, Any] = {"format_version": version, "planner": planner}
    if in_sites:
        document["initial"] = format_site_symbols(initial, ~traps, ".")
        document["target"] = format_site_symbols(target, clear, "x")
    else:
        document["positions_um"] = geometry.positions_um[traps].tolist()
        document["clearance_um"] = geometry.clearance_um
        document["tolerance_um"] = geometry.tolerance_um
        (document["initial"],) = format_site_symbols(initial[traps], clear[traps], "0")
        (document["target"],) = format_site_symbols(target[traps], clear[traps], "x")
    if timetable is not None:
        document |= timing._asdict() | {"time_us": timetable.time_us}
        for step, start_us in zip(steps, timetable.start_us.tolist(), strict=True):
            step["start_us"] = start_us
    return document | {"steps": steps}


def read_plan(document: Mapping[str, Any]) -> PlanFields:
    """Parse `document`. `read_timetable` parses the starts of its steps."""
    if not isinstance(document, Mapping):
        raise InvalidPlan("A plan is an object with the keys 'initial', 'target' and 'steps'.")
    if (version := document.get("format_version", FORMAT_VERSION)) not in range(1, FORMAT_VERSION + 1):
        raise InvalidPlan(f"The plan has format {version!r}, not 1 to {FORMAT_VERSION}. Upgrade artiq-pca.")
    planner = str(document.get("planner", ""))
    steps: Any = document.get("steps")
    if "positions_um" in document:
        lengths = (document.get("clearance_um"), document.get("tolerance_um", DEFAULT_TOLERANCE_UM))
        try:
            geometry = parse_geometry(document["positions_um"], *lengths)
        except InputError as error:
            raise InvalidPlan(str(error)) from None
        count = len(geometry.points_um)
        shape = geometry.shape
        initial = parse_listed_symbols(document, "initial", count, "012")[0].reshape(shape)
        target, clear = parse_listed_symbols(document, "target", count, "012x")
        target = target.reshape(shape)
        clear = clear.reshape(shape)
        missing = np.zeros(shape, bool)
        move_table, waypoints = read_steps_um(steps, geometry)
    else:
        initial, missing = parse_site_symbols(document, "initial", ".")
        target, clear = parse_site_symbols(document, "target", "x")
        move_table = read_grid_steps(steps)
        waypoints = None
    if document.get("format_version", 1) < MIN_CHAIN_VERSION:
        move_table = remove_chain_stages(move_table)
    if _has_key(steps, "aod"):
        timing = _read_timing(document)
    else:
        timing = PAPER_TIMING
    return PlanFields(initial, target, clear, ~missing, move_table, planner, waypoints, timing)


def has_timetable(steps: list[Mapping[str, Any]]) -> bool:
    """Return whether the steps of a parsed document specify AODs and start times."""
    return _has_key(steps, "aod") and _has_key(steps, "start_us")


def _has_key(steps: list[Mapping[str, Any]], key: str) -> bool:
    return any(key in step for step in steps)


def find_traps(document_geometry: Geometry, lab: Geometry) -> Ints:
    """Return, for each trap of `document_geometry`, the flat index of the site of `lab` at that position."""
    from scipy.spatial import KDTree  # slow to import

    offsets_um, sites = KDTree(lab.points_um).query(document_geometry.points_um)
    if offsets_um.max() > lab.tolerance_um + COORDINATE_TOLERANCE_UM:
        position = document_geometry.points_um[offsets_um.argmax()].tolist()
        raise Unplayable(f"The plan has a trap at {position} um, and the lab has none. Plan with this lab.")
    return sites


def _read_timing(document: Mapping[str, Any]) -> MoveTiming:
    t1_us, t2_us, motion = (document.get(key, default) for key, default in PAPER_TIMING._asdict().items())
    if not isinstance(motion, str) or motion not in MOTION_POWERS:
        raise InvalidPlan(f"The plan's 'motion' is {motion!r}. Give {' or '.join(MOTION_POWERS)}.")
    try:
        return MoveTiming(parse_time_us("t1_us", t1_us), parse_time_us("t2_us", t2_us), motion)
    except InputError as error:
        raise InvalidPlan(f"The plan's {error}") from None


def read_timetable(steps: list[Mapping[str, Any]], step_us: Floats, waypoints: Waypoints) -> Timetable:
    """Return the timetable of `steps`, whose nominal durations are `step_us`."""
    for step_index, step in enumerate(steps):
        if not (isinstance(start_us := step.get("start_us"), NUMBER_TYPES) and 0 <= start_us < 1e15):
            message = f"its 'start_us' is {start_us!r}. Give every step a time from 0 up, or give none."
            raise create_step_error(step_index, message)
    starts_us = np.array([step["start_us"] for step in steps], float)
    if len(starts_us) != len(step_us):  # the move table omits zero-length sweeps
        raise InvalidPlan("The plan has a sweep that moves nothing. Leave it out, or give no 'start_us'.")
    if not waypoints.are_grid_lines:
        # The document does not store the pitch, so a sweep is taken to last until the next step.
        step_us = np.where([step["op"] == "sweep" for step in steps], 0.0, step_us)
    return Timetable(starts_us, starts_us + step_us)
