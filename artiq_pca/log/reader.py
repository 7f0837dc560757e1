"""Read a log of any format version: finished, killed, or still being written.

Format 1 supports one target, one species and fresh loads only, and has no measurements. Formats 1 and 2
have no tracked state, so each image's own classification stands in for it.
"""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import h5py
import numpy as np
from numpy.typing import NDArray
from pydantic import create_model

from artiq_pca.array_types import Frame, Mask
from artiq_pca.backend_registry import get_table_name, list_backend_names
from artiq_pca.cycle.records import CycleTarget
from artiq_pca.errors import InputError, InvalidPlan
from artiq_pca.lab import Lab
from artiq_pca.lab.geometry import Waypoints
from artiq_pca.lab.loading import parse_lab_dict
from artiq_pca.lab.rf_settings import Rf
from artiq_pca.limits import MAX_STACK_BYTES
from artiq_pca.log import consistency, schema
from artiq_pca.log.crash_safe_io import SnapshotFile
from artiq_pca.planning.move_table import MoveTable

if TYPE_CHECKING:
    from artiq_pca.planning.plan import Plan

# Conversion of older formats to the current one, so that the reader has a single code path.


def _select_fields(dtype: np.dtype[np.void], last_field: str, **type_overrides: str) -> np.dtype[np.void]:
    """Return the fields of `dtype` up to `last_field`, with the types in `type_overrides`.

    Later formats appended the remaining fields.
    """
    names = dtype.names or ()
    return np.dtype(
        [(name, type_overrides.get(name, dtype[name])) for name in names[: names.index(last_field) + 1]]
    )


# For each format version, the type of every dataset that all its logs have.
TYPES_BY_VERSION: dict[int, dict[str, np.dtype[Any]]] = {
    1: {
        "status": np.dtype(
            [*_select_fields(schema.COUNTS, "frames").descr, ("end_time_s", "<f8"), ("end_reason", "S984")]
        ),
        "cycles": _select_fields(schema.CYCLE, "drift_warning"),
        "rounds": _select_fields(schema.ROUND, "frame", distance="<i4"),
        **{
            name: schema.TYPES[name] for name in ("signals", "occupancy", "plans", "traps", "target", "clear")
        },
        **{name: schema.TYPES[name] for name in ("lab", "run", "calibration")},
    },
    2: {
        **{name: dtype for name, dtype in schema.TYPES.items() if name != "tracked"},
        "cycles": _select_fields(schema.CYCLE, "target"),
        "rounds": _select_fields(schema.ROUND, "column_stops"),
        "measurements": _select_fields(schema.MEASUREMENT, "frame"),
    },
    schema.FORMAT_VERSION: schema.TYPES,
}


def upgrade_tables(
    file: h5py.File, version: int, status: np.void, lab: Lab
) -> tuple[dict[str, Any], np.void]:
    """Return the tables that the format `version` lacks or stores differently, and the matching status."""
    shape = file["traps"].shape
    types = TYPES_BY_VERSION[version]
    # The values of the fields that an older format may lack, where they are not 0.
    defaults: dict[str, dict[str, object]] = {
        "cycles": {"sweep": lab.timing.sweep, "ramp": lab.timing.ramp},
        "rounds": {"species": 1, "wait_s": np.nan, "applied_gain": 1},
        "measurements": {},
    }
    tables: dict[str, Any] = {}
    for name, table in schema.TABLES.items():
        if name not in types:
            tables[name] = np.zeros((0, *(shape if table.row is None else table.row)), table.dtype)
        elif types[name] != table.dtype:
            tables[name] = _convert_rows(file[name][: status[name]], table.dtype, **defaults[name])
    tables["tracked"] = file["occupancy"]
    if version == 1:
        tables["targets"] = schema.encode_target(file["target"][()], file["clear"][()])[np.newaxis]
        tables["target_names"] = np.zeros(1, schema.NAME)
    return tables, _convert_rows(np.array([status]), schema.STATUS, targets=1)[0]


def _convert_rows(rows: schema.Rows, dtype: np.dtype[np.void], **values: object) -> schema.Rows:
    """Convert `rows` to `dtype`. A new field is 0, unless `values` specifies it."""
    converted = np.zeros(len(rows), dtype)
    for name, value in (values | {name: rows[name] for name in rows.dtype.names or ()}).items():
        converted[name] = value
    return converted


# Parsing of a log's lab, on a machine that may lack packages of the machine that wrote it.


def parse_stored_lab(settings: dict[str, Any]) -> Lab:
    """Parse `settings` as `parse_lab_dict` does, but retain the tables of missing, unused back ends.

    In ``lab.toml`` such a table is rejected as a typo. In a log it was validated when it was written.
    """
    rf = settings.get("rf", {})
    known_names = {*Rf.model_fields, *map(get_table_name, (*list_backend_names(), str(rf.get("backend"))))}
    missing_tables = {
        name: table
        for name, table in rf.items()
        if name not in known_names
        and isinstance(table, dict)
        and name[:1].isalpha()
        and not hasattr(Rf, name)
    }
    lab = parse_lab_dict(settings | {"rf": {key: rf[key] for key in rf if key not in missing_tables}})
    if not missing_tables:
        return lab
    # Stored as defaults, so that `to_dict` includes them and `replace` does not validate them.
    fields: dict[str, Any] = {name: (dict, table) for name, table in missing_tables.items()}
    rf_class = create_model("Rf", __base__=type(lab.rf), **fields)
    return lab.model_copy(update={"rf": rf_class.model_validate(lab.rf.model_dump())})


OPEN_ATTEMPTS = 100
# The exceptions that HDF5 and json raise for bytes that violate the format.
CORRUPTION_ERRORS = (
    OSError,
    RuntimeError,
    KeyError,
    ValueError,
    TypeError,
    IndexError,
    AttributeError,
    OverflowError,
)


class NotALog(InputError):
    """The file is not a log that this release can read. The message describes what it is."""


class LogReader:
    """Reads the cycles that were finished when the log was opened.

    Grids, plans and frames are read on demand. `cycles`, `rounds`, `measurements` and `tags` are structured
    arrays, with the fields of docs/log-format.md. An older format is converted to the current one. Methods
    take indices into `rounds`, or with `science=True` into `measurements`.
    """

    lab: Lab
    run: dict[str, Any]
    # One per species; "" if the run logged no calibration.
    calibration_jsons: tuple[str, ...]
    traps: Mask
    # The lab's default target. Each cycle's target is `targets[cycles["target"]]`.
    target: Mask
    clear: Mask
    targets: list[CycleTarget]
    cycles: NDArray[np.void]
    rounds: NDArray[np.void]
    measurements: NDArray[np.void]
    tags: NDArray[np.void]
    # Empty while the run is in progress, and after a kill.
    end_reason: str

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self._cached_waypoints: tuple[tuple[int, int, int], Waypoints] | None = None
        with self._translate_errors():
            for attempts_left in reversed(range(OPEN_ATTEMPTS)):
                with ExitStack() as stack:
                    snapshot = stack.enter_context(SnapshotFile(self.path))
                    try:
                        self._open_snapshot(snapshot, stack)
                    except CORRUPTION_ERRORS as error:
                        # A concurrent index split looks like corruption. Retry only if the file changed.
                        if isinstance(error, InputError) or not attempts_left or not snapshot.has_changed():
                            raise
                    else:
                        self._exit_stack = stack.pop_all()
                        return

    def read_occupancy(self, start: int = 0, stop: int | None = None, *, science: bool = False) -> Mask:
        """Return whether each site held an atom in images `start` to `stop`, as (image, *sites)."""
        return self.read_species(start, stop, science=science) != 0

    def read_species(
        self, start: int = 0, stop: int | None = None, *, science: bool = False
    ) -> NDArray[np.uint8]:
        """Return the occupancy as `read_occupancy` does, with each atom's species instead of True."""
        return self._read_images("occupancy", start, stop, science)

    def read_tracked(self, start: int = 0, stop: int | None = None) -> NDArray[np.uint8]:
        """Return the tracked species on each site after rounds `start` to `stop`, as (image, *sites).

        Decisions and plans start from this state. Without tracking it equals `read_species`.
        """
        return self._read_images("tracked", start, stop, science=False)

    def read_signals(
        self, start: int = 0, stop: int | None = None, *, science: bool = False
    ) -> NDArray[np.float32]:
        """Return each site's signal in images `start` to `stop`, as (image, *sites)."""
        return self._read_images("signals", start, stop, science)

    def get_target(self, round_index: int) -> CycleTarget:
        """Return the target of the cycle that contains round `round_index`."""
        return self.targets[self._round_target_indices[round_index]]

    def read_waypoints(self, round_index: int) -> Waypoints:
        """Return the coordinates that the move table of round `round_index` indexes."""
        row = self.rounds[round_index]
        geometry = self.lab.geometry
        cache_key = int(row["first_stop"]), int(row["row_stops"]), int(row["column_stops"])
        first_index, row_count, column_count = cache_key
        if not row_count:
            # A round without moves stores no waypoints, and its traps may not lie on a grid.
            if geometry.grid:
                return geometry.grid_waypoints
            return geometry.build_waypoints(*geometry.lines_um)
        if self._cached_waypoints is None or self._cached_waypoints[0] != cache_key:
            coordinates_um = self._read_rows("stops", first_index, first_index + row_count + column_count)
            with self._translate_errors():
                self._cached_waypoints = (
                    cache_key,
                    geometry.build_waypoints(coordinates_um[:row_count], coordinates_um[row_count:]),
                )
        return self._cached_waypoints[1]

    def read_move_tables(self, start: int = 0, stop: int | None = None) -> list[MoveTable]:
        """Return the move tables of rounds `start` to `stop`; empty for a round without moves."""
        rounds = self.rounds[start:stop]
        if not len(rounds):
            return []
        first = int(rounds["plan_start"][0])
        rows = self._read_rows("plans", first, int(rounds["plan_stop"][-1]))
        return np.split(rows, rounds["plan_stop"][:-1] - first)

    def read_plans(self, indices: Iterable[int]) -> list["Plan"]:
        """Return the validated plans of the rounds `indices`.

        The whole range is read at once, so the indices should be close together.
        """
        from artiq_pca.planning.plan import Plan  # brings numba

        round_indices = list(indices)
        start = min(round_indices)
        stop = max(round_indices) + 1
        images = self.read_tracked(start, stop)
        move_tables = self.read_move_tables(start, stop)
        plans = []
        for index in round_indices:
            target = self.get_target(index)
            image = images[index - start]
            move_table = move_tables[index - start]
            plans.append(
                Plan(
                    image,
                    target.species,
                    target.clear,
                    self.traps,
                    move_table,
                    stops=self.read_waypoints(index),
                )
            )
        with self._translate_errors():
            for index, plan in zip(round_indices, plans, strict=True):
                try:
                    plan.validate_steps()
                except InvalidPlan as error:  # only validated plans are played and logged
                    raise ValueError(f"cycle {self.rounds['cycle'][index]}: {error}".rstrip(".")) from None
        return plans

    def read_frame(self, round_index: int, *, science: bool = False) -> Frame | None:
        """Return the camera frame of row `round_index`, or None if it was not stored."""
        index = int((self.measurements if science else self.rounds)["frame"][round_index])
        if index < 0:
            return None
        return self._read_rows(schema.FRAMES, index, index + 1)[0]

    def get_image_table(self, *, science: bool = False) -> NDArray[np.void]:
        """Return `rounds`, or with `science` `measurements`, as (image, species).

        The log stores one row for each exposure, and an image is one exposure of each species. The methods
        with `image` in their names count images, where the others count rows.
        """
        rows = self.measurements if science else self.rounds
        return rows.reshape(-1, self._species_count)

    def get_image_cycles(self) -> NDArray[np.void]:
        """Return a copy of `cycles` in which `first_round` and `rounds` count images."""
        cycles = self.cycles.copy()
        cycles["first_round"] //= self._species_count
        cycles["rounds"] //= self._species_count
        return cycles

    def read_image_classifications(
        self, start: int, stop: int, *, science: bool = False
    ) -> NDArray[np.uint8]:
        """Return the species on each site in images `start` to `stop`, as (image, *sites)."""
        # The last exposure of an image holds the occupancy of all its species.
        return self._read_exposures("occupancy", start, stop, science)[:, -1]

    def read_image_tracked(self, start: int, stop: int) -> NDArray[np.uint8]:
        """Return the tracked species on each site after images `start` to `stop`, as (image, *sites)."""
        return self._read_exposures("tracked", start, stop, science=False)[:, -1]

    def read_image_signals(self, start: int, stop: int, *, science: bool = False) -> NDArray[np.float32]:
        """Return each site's signal in images `start` to `stop`, as (image, species, *sites)."""
        return self._read_exposures("signals", start, stop, science)

    def read_image_plans(self, image_indices: Iterable[int]) -> list["Plan"]:
        """Return the validated plan that followed each image. It is stored with the last exposure."""
        species_count = self._species_count
        return self.read_plans(species_count * (index + 1) - 1 for index in image_indices)

    def read_image_frames(
        self, image_indices: Iterable[int], species_ids: Sequence[int], *, science: bool = False
    ) -> list[Frame | None]:
        """Return the frame of each of `species_ids` for each image; None where it was not stored."""
        return [
            self.read_frame(self._species_count * index + species_id - 1, science=science)
            for index in image_indices
            for species_id in species_ids
        ]

    def close(self) -> None:
        """Release the file. The tables that are attributes stay usable."""
        self._exit_stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _species_count(self) -> int:
        return len(self.lab.setup.species)

    def _read_exposures(self, name: str, start: int, stop: int, science: bool) -> NDArray[Any]:
        """Return the dataset `name` for images `start` to `stop`, as (image, species, *sites)."""
        species_count = self._species_count
        rows = self._read_images(name, species_count * start, species_count * stop, science)
        return rows.reshape(-1, species_count, *rows.shape[1:])

    def _read_images(self, name: str, start: int, stop: int | None, science: bool) -> NDArray[Any]:
        count = len(self.measurements if science else self.rounds)
        return self._read_rows(f"science/{name}" if science else name, *slice(start, stop).indices(count)[:2])

    def _read_rows(self, name: str, start: int, stop: int) -> NDArray[Any]:
        with self._translate_errors():
            table = self._tables[name]
            requested_bytes = (stop - start) * table.dtype.itemsize * math.prod(table.shape[1:])
            if requested_bytes > MAX_STACK_BYTES:
                raise InputError(
                    f"{stop - start} rows of {name} in {self.path} are {requested_bytes / 2**30:.1f} GiB; "
                    f"the limit for one read is {MAX_STACK_BYTES / 2**30:g} GiB. Read fewer rounds at a time."
                )
            return table[start:stop]

    def _open_snapshot(self, snapshot: SnapshotFile, stack: ExitStack) -> None:
        with h5py.File(snapshot, "r") as file:
            self._check_format(file)
            version = int(file.attrs["format_version"])
            types = TYPES_BY_VERSION[version]
            consistency.check_datasets(file, {"status": types["status"]}, self.path.stat().st_size)
            status = file["status"][()]
        # The writer commits the status last, so everything read after it contains the rows that it counts.
        snapshot.clear_cache()
        self._file = stack.enter_context(h5py.File(snapshot, "r"))
        types = types | {
            name: types["calibration"] for name in schema.CALIBRATION_NAMES if name in self._file
        }
        consistency.check_datasets(self._file, types, self.path.stat().st_size)
        self._tables = {name: self._file[name] for name in schema.TABLES if name in types}
        if status["frames"]:
            self._tables[schema.FRAMES] = self._file[schema.FRAMES]
            consistency.check_frames(self._tables[schema.FRAMES])
        for name, table in self._tables.items():
            if count := int(status[schema.COUNTED_BY[name]]):
                table[count - 1]  # caches the only path of its index that can still change
        snapshot.freeze()
        self.end_reason = status["end_reason"].decode(errors="replace")
        self._read_description()
        if version < schema.FORMAT_VERSION:
            tables, status = upgrade_tables(self._file, version, status, self.lab)
            self._tables |= tables
        self._check_shapes()
        self._read_tables(status)

    def _check_format(self, file: h5py.File) -> None:
        attributes = file.attrs
        if str(attributes.get("format")) != schema.FORMAT:
            if "artiq_version" in file:
                file_type = "an ARTIQ result"
            else:
                file_type = "an HDF5 file"
            raise NotALog(f"{self.path} is {file_type}, not an artiq-pca log. Give the .hdf5 file of a run.")
        if attributes["format_version"] > schema.FORMAT_VERSION:
            raise NotALog(
                f"{self.path} has log format {attributes['format_version']}, which is newer than this "
                f"release reads ({schema.FORMAT_VERSION}). Upgrade artiq-pca."
            )

    def _read_description(self) -> None:
        try:
            settings = json.loads(self._file["lab"][()])
            # A lab that was stored without this key ran untracked.
            settings.setdefault("cycle", {}).setdefault("tracking", False)
            self.lab = parse_stored_lab(settings)
        except InputError as error:
            raise NotALog(f"{self.path} describes a lab that this release cannot read: {error}") from None
        self.run = dict(json.loads(self._file["run"][()]))
        if not 0 <= self.run.get("start_time_s", 0) <= consistency.MAX_TIME:
            raise ValueError("its start time is no date")
        self.calibration_jsons = tuple(
            self._file[name][()].decode() if name in self._file else ""
            for name in schema.CALIBRATION_NAMES[: len(self.lab.setup.species)]
        )
        self.traps = self._file["traps"][()] != 0
        self.target = self._file["target"][()] != 0
        self.clear = self._file["clear"][()] != 0

    def _check_shapes(self) -> None:
        shape = self.lab.traps.shape
        if any(grid.shape != shape for grid in (self.traps, self.target, self.clear)) or any(
            self._tables[name].shape[1:] != (shape if table.row is None else table.row)
            for name, table in schema.TABLES.items()
        ):
            raise ValueError("its grids are not the size of its array")

    def _read_tables(self, status: np.void) -> None:
        self.cycles, self.rounds, self.measurements, self.tags, target_codes, names = (
            self._tables[name][: status[schema.COUNTED_BY[name]]]
            for name in ("cycles", "rounds", "measurements", "tags", "targets", "target_names")
        )
        clear = target_codes == schema.CLEAR_CODE
        target_species = np.where(clear, 0, target_codes)
        if not target_species[0].any() or np.logical_and(target_species, ~self.traps).any():
            raise ValueError("its target does not lie on its traps")
        texts = [name.decode(errors="replace") for name in names]
        self.targets = [CycleTarget(*parts) for parts in zip(texts, target_species, clear, strict=True)]
        consistency.check_pointers(self.cycles, self.rounds, status)
        consistency.check_measurements(self.cycles, self.rounds, self.measurements, self.tags, status)
        consistency.check_species(self.cycles, self.rounds, self.measurements, len(self.lab.setup.species))
        consistency.check_values(self.cycles, self.rounds, self.measurements, target_species)
        self._round_target_indices = np.repeat(self.cycles["target"], self.cycles["rounds"])

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        """Convert file system and corruption errors into `InputError` and `NotALog`."""
        try:
            yield
        except InputError:
            raise
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise InputError(f"Cannot read {self.path}: {error.strerror}. Check the name.") from None
        except CORRUPTION_ERRORS as error:
            if "signature not found" in str(error):
                cause = "is not an HDF5 file, so not a log. Give the .hdf5 file of a run."
            elif "truncated file" in str(error):
                cause = "is cut off: it is shorter than it says. Copy it again from where it was written."
            else:
                cause = f"is damaged ({error}). Copy it again from where it was written."
            raise NotALog(f"{self.path} {cause}") from None
