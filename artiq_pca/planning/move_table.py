"""The steps of a plan as one integer table, which compiled loops write, validate and play.

A row is ``(opcode, stage, a, b)``. `a` and `b` index the plan's waypoints from -1, so that on a grid they are
its rows and columns, with -1 beyond the first edge.

- CAPTURE or RELEASE starts a step that transfers the atom at row waypoint `a`, column waypoint `b`.
- SWEEP_ROWS starts a step that moves the row tone at `a` to `b`; SWEEP_COLUMNS a column tone.
- ALSO adds a site to the current step, or a moving tone on the axis that began the step.
- ALSO_COLUMN adds a moving column tone to a sweep, so that both axes move at once.

Tones that a sweep does not list are stationary. Move tables over the same waypoints can be concatenated.

The `stage` of a step's first row holds its stage under STAGE_MASK, and its 0-based AOD above AOD_SHIFT. A
move group is the steps between two consecutive states with no atom held. One AOD plays an entire move group,
and the table is a valid plan when its groups are played serially. `planning.timetable` lets them overlap.

Two stages are for a chain, whose traps are the AOD's tones. In CHAIN, a capture or a release is only
bookkeeping: it takes no time and transfers no atom. A release in DROP disables the tone, which discards the
atom even on a site.
"""

import numpy as np
from numpy.typing import NDArray

MoveTable = NDArray[np.int16]

OPCODE, STAGE, A, B = range(4)  # the columns
CAPTURE, RELEASE, SWEEP_ROWS, SWEEP_COLUMNS, ALSO, ALSO_COLUMN = range(6)
MAX_WAYPOINTS = 2**15
AOD_SHIFT = 8
MAX_AODS = 4
STAGE_MASK = (1 << AOD_SHIFT) - 1

# Logs store these indices: add new stages at the end.
STAGES = ("moves", "compression", "postprocess", "repair", "ejection", "balance", "sort", "chain", "drop")
MOVES, COMPRESSION, POSTPROCESS, REPAIR, EJECTION, BALANCE, SORT, CHAIN, DROP = range(len(STAGES))


def get_step_rows(move_table: MoveTable) -> NDArray[np.intp]:
    """Return the index of the first row of each step."""
    return np.flatnonzero(move_table[:, OPCODE] < ALSO)


def get_row_steps(move_table: MoveTable) -> NDArray[np.intp]:
    """Return the 0-based step index of each row."""
    return np.cumsum(move_table[:, OPCODE] < ALSO) - 1


def get_step_aods(move_table: MoveTable) -> NDArray[np.int16]:
    """Return the 0-based AOD index of each step."""
    return move_table[get_step_rows(move_table), STAGE] >> AOD_SHIFT


def replace_aod(move_table: MoveTable, aod: int | NDArray[np.integer]) -> MoveTable:
    """Return a copy of `move_table` assigned to `aod`: one 0-based index for all rows, or one per row."""
    assigned = move_table.copy()
    assigned[:, STAGE] = move_table[:, STAGE] & STAGE_MASK | aod << AOD_SHIFT
    return assigned


def remove_chain_stages(move_table: MoveTable) -> MoveTable:
    """Return a copy of `move_table` with the stages "chain" and "drop" replaced by "moves".

    With static traps, those two are only user-defined labels.
    """
    relabelled = move_table.copy()
    stages = move_table[:, STAGE] & STAGE_MASK
    relabelled[:, STAGE] += np.where(np.isin(stages, (CHAIN, DROP)), MOVES - stages, 0)
    return relabelled
