"""The names and types in a log. docs/log-format.md describes each."""

from enum import IntEnum
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from artiq_pca.cycle.names import MAX_NAME_BYTES
from artiq_pca.cycle.records import Loading, Outcome

FORMAT = "artiq-pca-log"
FORMAT_VERSION = 3

Rows = NDArray[np.void]

# The only table that is created lazily, because its first row determines its shape and type.
FRAMES = "camera/frames"
# The dataset of each species' calibration. Only the log of two species has the second.
CALIBRATION_NAMES = ("calibration", "second_calibration")
# In a row of `targets`, a site that must be empty. Other values are the target species, or 0 for don't care.
CLEAR_CODE = 255
NAME = np.dtype(f"S{MAX_NAME_BYTES}")


def _build_enum_dtype(enum_class: type[IntEnum]) -> np.dtype[Any]:
    return h5py.enum_dtype({member.name: member.value for member in enum_class}, basetype="i1")


COUNTED = ("cycles", "rounds", "plans", "frames", "stops", "targets", "measurements", "tags")
COUNTS = np.dtype([(name, "<i8") for name in COUNTED])
END_DTYPE = np.dtype([("end_time_s", "<f8"), ("end_reason", "S952")])
STATUS = np.dtype(COUNTS.descr + END_DTYPE.descr)

CYCLE = np.dtype(
    [
        ("cycle", "<i8"),
        ("start_time_s", "<f8"),
        ("end_time_s", "<f8"),
        ("planner", "S64"),
        ("t1_us", "<f8"),
        ("t2_us", "<f8"),
        ("outcome", _build_enum_dtype(Outcome)),
        ("reason", "S400"),
        ("vacancies", "<i4"),
        ("strays", "<i4"),
        ("filling", "<f8"),
        ("first_round", "<i8"),
        ("rounds", "<i4"),
        ("row_shift_px", "<f4"),
        ("column_shift_px", "<f4"),
        ("bright_signal", "<f4"),
        ("dark_signal", "<f4"),
        ("drift_warning", "?"),
        ("sweep", "S24"),
        ("ramp", "S24"),
        ("target", "<i4"),
        ("in_doubt", "?"),
    ]
)

ROUND = np.dtype(
    [
        ("cycle", "<i8"),
        ("load", "<i4"),
        ("round", "<i4"),
        ("time_s", "<f8"),
        ("timeline_s", "<f8"),
        ("good", "?"),
        ("atoms", "<i4"),
        ("vacancies", "<i4"),
        ("strays", "<i4"),
        ("planner", "S64"),
        ("captures", "<i4"),
        ("releases", "<i4"),
        ("distance", "<f8"),
        ("transfers", "<i4"),
        ("nominal_us", "<f8"),
        ("played_us", "<f8"),
        ("latency_us", "<f4"),
        ("plan_us", "<f4"),
        ("compile_us", "<f4"),
        ("plan_start", "<i8"),
        ("plan_stop", "<i8"),
        ("frame", "<i8"),
        ("loading", _build_enum_dtype(Loading)),
        ("species", "u1"),
        ("wait_s", "<f4"),
        ("first_stop", "<i8"),
        ("row_stops", "<i4"),
        ("column_stops", "<i4"),
        ("applied_row_shift_px", "<f4"),
        ("applied_column_shift_px", "<f4"),
        ("applied_gain", "<f4"),
        ("applied_offset", "<f4"),
    ]
)

MEASUREMENT = np.dtype(
    [
        ("cycle", "<i8"),
        ("measurement", "<i4"),
        ("time_s", "<f8"),
        ("timeline_s", "<f8"),
        ("species", "u1"),
        ("good", "?"),
        ("fault", "S200"),
        ("atoms", "<i4"),
        ("on_target", "<i4"),
        ("frame", "<i8"),
    ]
)

TAG = np.dtype([("cycle", "<i8"), ("measurement", "<i4"), ("name", NAME), ("value", "<f8")])


class TableSchema(NamedTuple):
    """A dataset that grows by rows."""

    dtype: np.dtype[Any]
    # The count in `status` that says how many of its rows belong to finished cycles.
    counted_by: str
    # The shape of one row. None means the shape of the lab's traps.
    row: tuple[int, ...] | None = ()
    # Most runs add few rows to it, so its chunks are small.
    is_short: bool = False


TABLES = {
    "cycles": TableSchema(CYCLE, "cycles"),
    "rounds": TableSchema(ROUND, "rounds"),
    "signals": TableSchema(np.dtype("<f4"), "rounds", None),
    "occupancy": TableSchema(np.dtype("u1"), "rounds", None),
    "tracked": TableSchema(np.dtype("u1"), "rounds", None),
    "plans": TableSchema(np.dtype("<i2"), "plans", (4,)),
    "stops": TableSchema(np.dtype("<f8"), "stops", is_short=True),
    "targets": TableSchema(np.dtype("u1"), "targets", None, is_short=True),
    "target_names": TableSchema(NAME, "targets", is_short=True),
    "measurements": TableSchema(MEASUREMENT, "measurements"),
    "science/signals": TableSchema(np.dtype("<f4"), "measurements", None),
    "science/occupancy": TableSchema(np.dtype("u1"), "measurements", None),
    "tags": TableSchema(TAG, "tags"),
}
COUNTED_BY = {name: table.counted_by for name, table in TABLES.items()} | {FRAMES: "frames"}

# The type of every dataset that all logs have.
TYPES: dict[str, np.dtype[Any]] = {
    "status": STATUS,
    "positions_um": np.dtype("<f8"),
    **{name: table.dtype for name, table in TABLES.items()},
    **dict.fromkeys(("traps", "target", "clear"), np.dtype(bool)),
    **dict.fromkeys(("lab", "run", "calibration"), np.dtype(object)),
}


def truncate_text(text: str, dtype: np.dtype[np.bytes_]) -> bytes:
    """Encode `text` as UTF-8, truncated at a character boundary to fit `dtype`."""
    return text.encode(errors="replace")[: dtype.itemsize].decode(errors="ignore").encode()


def is_interleaved(species: ArrayLike, count: int) -> bool:
    """Return whether the exposures' `species` form complete images of `count` species each."""
    return count == 1 or np.array_equal(species, np.tile(np.arange(count) + 1, np.size(species) // count))


def encode_target(target_species: NDArray[Any], clear: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """Encode a target as one row of `targets`."""
    return np.where(clear, CLEAR_CODE, target_species).astype(np.uint8)
