"""Append cycles to a new log.

An image has one row per exposure, with the cumulative atoms of the species so far. The last row has the
moves.

A kill loses at most the current cycle, and a power failure at most the cycles since the last sync.
"""

import errno
import json
import math
import platform
import sys
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import h5py
import numpy as np
from numpy.typing import NDArray

from artiq_pca import __version__
from artiq_pca.array_types import Frame
from artiq_pca.cycle.names import check_name
from artiq_pca.cycle.records import (
    CycleRecord,
    CycleTarget,
    Image,
    Outcome,
    RoundRecord,
    build_lab_target,
    join_exposures,
)
from artiq_pca.cycle.target_requirements import TargetRequirements
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.log import schema
from artiq_pca.log.crash_safe_io import ALIGNMENT, OrderedFile, build_temporary_path

if TYPE_CHECKING:
    from artiq_pca.imaging.calibration import Calibration

# Conversion of a cycle's record into new rows for each table.

NewRows = dict[str, list[NDArray[Any]]]
DRIFT_FIELDS = ("row_shift_px", "column_shift_px", "bright_signal", "dark_signal")
CORRECTION_FIELDS = ("row_shift_px", "column_shift_px", "gain", "offset")


class RowBuilder:
    """Builds rows for one log, and tracks its contents so that new rows can reference existing ones.

    `frame_shape` is the camera's, in pixels. If it is None, the first frame sets it.
    """

    def __init__(self, lab: Lab, frame_shape: tuple[int, ...] | None) -> None:
        self._lab = lab
        self._shape = lab.traps.shape
        self._species_count = len(lab.setup.species)
        self._default_target = build_lab_target(lab)
        self._frame_shape = frame_shape
        self._frame_dtype: np.dtype[Any] | None = None
        self._target_rows: dict[tuple[str, bytes], int] = {}
        self._last_waypoints = (b"", 0)
        self._lengths: Counter[str] = Counter()
        self._pending_rows: NewRows = {}

    def get_counts(self) -> NDArray[np.void]:
        """Return the counts of `status` that apply once all rows built so far are stored."""
        counts = np.zeros((), schema.COUNTS)
        for name, count in schema.COUNTED_BY.items():
            counts[count] = self._lengths[name]
        return counts

    def build_initial_rows(self) -> NewRows:
        """Build the rows that precede the first cycle: the lab's default target."""
        self._add_target(self._default_target)
        return self._pop_pending_rows()

    def check_record(self, record: CycleRecord) -> None:
        """Raise `InputError` for a target, tag or image that the log cannot store. No side effects."""
        target = record.target or self._default_target
        if target.name:
            check_name(target.name, "target")
        if not target.species.shape == target.clear.shape == self._shape:
            raise InputError(
                f"The target {target.name!r} has shape {target.species.shape}, but the traps {self._shape}."
            )
        images = [round_record.image for round_record in record.rounds]
        images += [measurement.image for measurement in record.measurements]
        for image in images:
            if len(image.exposures) != self._species_count:
                raise InputError(
                    f"An image has {len(image.exposures)} exposures, but the lab has {self._species_count} "
                    "species. Give one exposure for each species."
                )
        for tags in (record.tags, *(measurement.tags for measurement in record.measurements)):
            for name in tags:
                check_name(name)

    def build_rows(self, record: CycleRecord) -> NewRows:
        """Return the blocks of rows to append for `record`, by table name."""
        target = record.target or self._default_target
        cycle = {
            "cycle": record.number,
            "first_round": self._lengths["rounds"],
            "rounds": len(record.rounds) * self._species_count,
            "drift_warning": bool(record.drift and record.drift.warning),
            "in_doubt": bool(record.drift and record.drift.in_doubt),
            "sweep": record.sweep or self._lab.timing.sweep,
            "ramp": record.ramp or self._lab.timing.ramp,
            "target": self._add_target(target),
            **{name: getattr(record.drift, name, math.nan) for name in DRIFT_FIELDS},
        }
        self._add_row("cycles", cycle, record)
        self._add_rounds(record, target)
        self._add_tags(record.number, -1, record.tags)
        self._add_measurements(record, target)
        return self._pop_pending_rows()

    def _add_rounds(self, record: CycleRecord, target: CycleTarget) -> None:
        stores_frames = self._lab.log.should_store_frames(
            record.number, record.outcome == Outcome.DEFECT_FREE
        )
        frames = dict(enumerate(record.frames if stores_frames else ()))
        requirements = TargetRequirements(self._lab, target)
        corrections = dict(enumerate(record.drift.corrections if record.drift else (), 1))
        round_counts: Counter[int] = Counter()
        for index, round_record in enumerate(record.rounds):
            round_index = round_counts[round_record.load]
            round_counts[round_record.load] += 1
            without_moves = RoundRecord(
                round_record.image, round_record.load, latency_us=0.0, loading=round_record.loading
            )
            for occupancy, row in self._add_image("", round_record.image, frames.get(index, ())):
                if round_record.tracked is not None and row["good"]:
                    occupancy = round_record.tracked & (2 ** row["species"] - 1)
                self._add_rows("tracked", occupancy[np.newaxis])
                if row["species"] == self._species_count:
                    source = round_record
                else:
                    source = without_moves
                row["vacancies"], row["strays"] = requirements.count_defects(occupancy)
                row |= {"cycle": record.number, "round": round_index, "plan_start": self._lengths["plans"]}
                if source.move_table is not None:
                    self._add_rows("plans", source.move_table)
                row |= self._add_waypoints(source) | {"plan_stop": self._lengths["plans"]}
                correction = corrections.get(row["species"])
                row |= {f"applied_{name}": getattr(correction, name, math.nan) for name in CORRECTION_FIELDS}
                self._add_row("rounds", row, source)

    def _add_measurements(self, record: CycleRecord, target: CycleTarget) -> None:
        for index, measurement in enumerate(record.measurements):
            for occupancy, row in self._add_image("science/", measurement.image, measurement.frames):
                row["on_target"] = np.count_nonzero(np.logical_and(occupancy, occupancy == target.species))
                self._add_row("measurements", row | {"cycle": record.number, "measurement": index})
            measurement_tags = {
                name: value for name, value in measurement.tags.items() if record.tags.get(name) != value
            }
            self._add_tags(record.number, index, measurement_tags)

    def _add_image(
        self, group: str, image: Image, frames: Sequence[Frame | None]
    ) -> list[tuple[NDArray[np.uint8], dict[str, Any]]]:
        """Add an image's arrays. Return each row's occupancy, and its fields for rounds or measurements."""
        partial_images = [join_exposures(image.exposures[:count]) for count in range(1, self._species_count)]
        rows = []
        for partial, frame in zip_longest([*partial_images, image], frames):
            detection, timeline_s = partial.exposures[-1]
            signals = np.zeros((1, *self._shape), np.float32)
            occupancy = np.zeros((1, *self._shape), np.uint8)
            if not partial.fault:
                signals[0] = detection.signals
                occupancy[0] = partial.occupancy
            self._add_rows(f"{group}signals", signals)
            self._add_rows(f"{group}occupancy", occupancy)
            fields = {
                "species": len(partial.exposures),
                "time_s": detection.ready_time_s,
                "timeline_s": timeline_s,
                "good": not partial.fault,
                "fault": partial.fault,
                "atoms": np.count_nonzero(occupancy),
                "frame": self._add_frame(frame),
            }
            rows.append((occupancy[0], fields))
        return rows

    def _add_tags(self, cycle: int, measurement: int, tags: Mapping[str, float]) -> None:
        for name, value in tags.items():
            self._add_row("tags", {"cycle": cycle, "measurement": measurement, "name": name, "value": value})

    def _add_target(self, target: CycleTarget) -> int:
        target_codes = schema.encode_target(target.species, target.clear)
        key = target.name, target_codes.tobytes()
        if key not in self._target_rows:
            self._target_rows[key] = self._add_rows("targets", target_codes[np.newaxis])
            self._add_rows("target_names", np.array([target.name.encode()], schema.NAME))
        return self._target_rows[key]

    def _add_waypoints(self, round_record: RoundRecord) -> dict[str, int]:
        """Return the fields that locate a plan's waypoints, adding them unless the last plan's match."""
        if round_record.move_table is None or round_record.waypoints is None:
            return {"first_stop": 0, "row_stops": 0, "column_stops": 0}
        coordinates_um = np.concatenate(round_record.waypoints, dtype=np.float64)
        if coordinates_um.tobytes() != self._last_waypoints[0]:
            self._last_waypoints = coordinates_um.tobytes(), self._add_rows("stops", coordinates_um)
        rows, columns = round_record.waypoints
        return {"first_stop": self._last_waypoints[1], "row_stops": len(rows), "column_stops": len(columns)}

    def _add_frame(self, frame: Frame | None) -> int:
        """Add `frame` and return its index, or -1 if it is None or incompatible with earlier frames."""
        if frame is None or frame.ndim != 2 or frame.shape != (self._frame_shape or frame.shape):
            return -1
        if self._frame_dtype is None:
            self._frame_shape = frame.shape
            self._frame_dtype = frame.dtype
        if not np.can_cast(frame.dtype, self._frame_dtype):
            return -1
        return self._add_rows(schema.FRAMES, frame.astype(self._frame_dtype, copy=False)[np.newaxis])

    def _add_row(self, table: str, fields: dict[str, Any], record: object = None) -> None:
        """Add one row, taking each field from `fields`, or else from the attribute of `record`."""
        dtype = schema.TABLES[table].dtype
        values = {
            name: fields[name] if name in fields else getattr(record, name) for name in dtype.names or ()
        }
        row = tuple(
            schema.truncate_text(value, dtype[name]) if isinstance(value, str) else value
            for name, value in values.items()
        )
        self._add_rows(table, np.array([row], dtype))

    def _add_rows(self, table: str, rows: NDArray[Any]) -> int:
        """Add `rows` to `table`, and return the index of the first."""
        if len(rows):
            self._pending_rows.setdefault(table, []).append(rows)
            self._lengths[table] += len(rows)
        return self._lengths[table] - len(rows)

    def _pop_pending_rows(self) -> NewRows:
        new_rows = self._pending_rows
        self._pending_rows = {}
        return new_rows


# Writing of the rows to the file.

CHUNK_BYTES = 2**16
SHORT_CHUNK_BYTES = 2**12
# On Windows another program's lock makes writes fail. Up to this many cycles are then buffered in memory.
MAX_BUFFERED_CYCLES = 10_000
LOCK_TIMEOUT_S = 30.0
SYNC_INTERVAL_S = 2.0
LIBRARIES = ("numpy", "scipy", "h5py", "numba", "artiq", "sipyco")


class LogError(InputError):
    """The log cannot be written. What it already holds stays readable."""


class LogWriter:
    """Creates the log immediately, so that an invalid path is reported before the first cycle.

    `run` is any JSON-serialisable description of the run, such as its RID and arguments. `calibrations` is
    empty, or has each species' calibration for the loading layout. Any thread may call a writer, but only one
    at a time.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        lab: Lab,
        *,
        seed: int | None = None,
        calibrations: Sequence["Calibration"] = (),
        run: Mapping[str, Any] | None = None,
    ) -> None:
        self.path = Path(path)
        self.cycles = 0
        self.start_time_s = time.time()
        self._row_builder = RowBuilder(lab, tuple(calibrations[0].frame_shape) if calibrations else None)
        self._buffered_cycle_count = 0
        self._is_writable = True
        self._disk = OrderedFile()
        # With no chunk cache HDF5 writes only the new rows, not their whole chunk.
        self._file = h5py.File(self._disk, "w", libver="earliest", rdcc_nbytes=0, **ALIGNMENT)
        run_metadata = {
            "seed": seed,
            "start_time_s": self.start_time_s,
            "versions": _get_versions(),
            **(run or {}),
        }
        # The first dataset is required, so it is empty if there is no calibration.
        texts = [calibration.to_json() for calibration in calibrations] or [""]
        for name, text in zip(schema.CALIBRATION_NAMES, texts, strict=False):
            self._file[name] = text
        self._create_datasets(lab, run_metadata)
        try:
            self._disk.create(self.path)
        except OSError as error:
            self._file.close()
            with suppress(OSError):
                self._disk.release()
            raise _build_create_error(self.path, error) from None
        self._synced_cycle_count = 0
        self._sync_time_s = time.monotonic()

    def append(self, record: CycleRecord) -> None:
        """Store one finished cycle and its measurements, with the frames that the lab's [log] selects.

        This syncs the file every `SYNC_INTERVAL_S`, so do not call it from a latency-critical thread.
        """
        if not self._is_writable:
            raise LogError(
                f"The log {self.path} is closed, or an earlier write to it failed. Start a new one."
            )
        self._row_builder.check_record(record)
        self._is_writable = False
        try:
            self._store_rows(self._row_builder.build_rows(record))
        finally:
            # HDF5 received zeros for the failed read, so everything that it derived from them is invalid.
            if self._disk.read_error is not None:
                raise self._build_write_error(self._disk.read_error) from None
        try:
            self._disk.commit(self._status_offset, self._row_builder.get_counts().tobytes())
            self._buffered_cycle_count = 0
        except OSError as error:
            if not isinstance(error, PermissionError) or self._buffered_cycle_count >= MAX_BUFFERED_CYCLES:
                raise self._build_write_error(error) from None
            self._buffered_cycle_count += 1
        self.cycles += 1
        self._is_writable = True
        if time.monotonic() - self._sync_time_s >= SYNC_INTERVAL_S:
            self.sync()

    def sync(self) -> None:
        """Force the stored cycles to disk. Does nothing if the log is closed, or a write has failed."""
        written_cycle_count = self.cycles - self._buffered_cycle_count
        if not self._is_writable or written_cycle_count == self._synced_cycle_count:
            return
        try:
            self._disk.sync()
        except OSError as error:
            self._is_writable = False
            raise self._build_write_error(error, self._synced_cycle_count) from None
        self._synced_cycle_count = written_cycle_count
        self._sync_time_s = time.monotonic()

    def close(self, reason: str = "finished") -> None:
        """Record the end `reason` and close the file. A log without one is still running, or was killed."""
        if not self._file:
            return
        end_record = np.array(
            (time.time(), schema.truncate_text(reason, schema.END_DTYPE["end_reason"])), schema.END_DTYPE
        )
        try:
            self._flush_buffered_cycles()
            self.sync()
            with suppress(OSError):  # every cycle is stored, so a missing end reason is not an error
                self._disk.write_unbuffered(
                    self._status_offset + schema.COUNTS.itemsize, end_record.tobytes()
                )
        finally:
            self._is_writable = False
            with suppress(OSError, RuntimeError):  # nothing that HDF5 writes now reaches the disk
                self._file.close()
            with suppress(OSError):
                self._disk.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, exc_type: object, error: BaseException | None, traceback: object) -> None:
        self.close("finished" if error is None else str(error) or type(error).__name__)

    def _create_datasets(self, lab: Lab, run_metadata: dict[str, Any]) -> None:
        file = self._file
        file.attrs.update(format=schema.FORMAT, format_version=schema.FORMAT_VERSION)
        file["lab"] = json.dumps(lab.to_dict())
        file["run"] = json.dumps(run_metadata, default=str)
        file["positions_um"] = lab.geometry.positions_um
        file["traps"] = lab.traps.grid()
        file["target"], file["clear"] = lab.target_grids()
        file.create_group("camera")
        self._tables: dict[str, h5py.Dataset] = {}
        for name, table in schema.TABLES.items():
            row = lab.traps.shape if table.row is None else table.row
            if table.is_short:
                chunk_bytes = min(CHUNK_BYTES, SHORT_CHUNK_BYTES)
            else:
                chunk_bytes = CHUNK_BYTES
            chunk_rows = max(1, chunk_bytes // (table.dtype.itemsize * math.prod(row)))
            self._create_table(name, row, table.dtype, chunk_rows)
        first_rows = self._row_builder.build_initial_rows()
        file["status"] = np.array((*self._row_builder.get_counts().item(), 0.0, b""), schema.STATUS)
        self._status_offset = file["status"].id.get_offset()
        self._store_rows(first_rows)

    def _create_table(
        self, name: str, row: tuple[int, ...], dtype: Any, chunk_rows: int, **filters: Any
    ) -> None:
        self._tables[name] = self._file.create_dataset(
            name, (0, *row), dtype, maxshape=(None, *row), chunks=(chunk_rows, *row), **filters
        )

    def _store_rows(self, new_rows: NewRows) -> None:
        for name, blocks in new_rows.items():
            rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
            if name not in self._tables:
                self._create_table(name, rows.shape[1:], rows.dtype, 1, compression=1, shuffle=True)
            table = self._tables[name]
            start = len(table)
            table.resize(start + len(rows), axis=0)
            table[start:] = rows
        self._file.flush()

    def _flush_buffered_cycles(self) -> None:
        deadline = time.monotonic() + LOCK_TIMEOUT_S
        while self._buffered_cycle_count:
            try:
                self._disk.drain()
                self._buffered_cycle_count = 0
            except OSError as error:
                if time.monotonic() > deadline:
                    raise self._build_write_error(error) from None
                time.sleep(0.1)

    def _build_write_error(self, error: OSError, safe_cycle_count: int | None = None) -> LogError:
        if safe_cycle_count is None:
            safe_cycle_count = self.cycles - self._buffered_cycle_count
        if isinstance(error, PermissionError):
            hint = "Close the program that has it open"
        elif error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            hint = "Free some disk space"
        else:
            hint = "Check that its drive or network share is still there"
        return LogError(
            f"Cannot write to the log {self.path}: {error.strerror}. Its first "
            f"{safe_cycle_count} cycles are safe. {hint}, and start a new run."
        )


def check_can_create(path: Path) -> None:
    """Raise `LogError` for an unusable `path`, before a slow start-up. The writer rechecks atomically."""
    try:
        if path.exists():
            raise FileExistsError
        probe = build_temporary_path(path)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise _build_create_error(path, error) from None


def _build_create_error(path: Path, error: OSError) -> LogError:
    if isinstance(error, FileExistsError):
        return LogError(f"{path} exists, and a log is never overwritten. Choose another name.")
    return LogError(
        f"Cannot create the log {path}: {error.strerror}. "
        "Choose a folder that exists, has room, and that you may write to."
    )


def _get_versions() -> dict[str, str]:
    # Only libraries that this process has imported can have affected the run.
    loaded = {
        name: str(getattr(sys.modules[name], "__version__", "")) for name in LIBRARIES if name in sys.modules
    }
    return {"artiq-pca": __version__, "python": platform.python_version(), **loaded}
