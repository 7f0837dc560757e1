"""The calibration record and its file format: site positions, filter and thresholds."""

import base64
import json
import math
import zlib
from dataclasses import dataclass, replace
from itertools import count
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from artiq_pca.array_types import Floats, Ints, Mask, Shape
from artiq_pca.errors import InputError
from artiq_pca.files.text import parse_json, read_text
from artiq_pca.files.writing import create_file, create_unique_file
from artiq_pca.imaging.calibration.conditions import Conditions
from artiq_pca.imaging.calibration.smooth_maps import compute_max_residual
from artiq_pca.imaging.site_filter import OFFSET_GROUPS, SiteFilter
from artiq_pca.limits import MAX_FRAME_SIDE

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

# Large arrays inside JSON: little-endian bytes, deflated, in base64.

MAX_PACKED_BYTES = 2**28
TYPES = ("<i4", "<f2")


def pack_array(array: NDArray[Any], dtype: str) -> dict[str, Any]:
    """Encode `array` as a JSON object, with its values stored as `dtype`, which is one of `TYPES`."""
    data = base64.b64encode(zlib.compress(array.astype(dtype).tobytes(), 1)).decode("ascii")
    return {"dtype": dtype, "shape": array.shape, "zlib_base64": data}


def unpack_array(packed: dict[str, Any]) -> NDArray[Any]:
    """Decode the result of `pack_array`. Raises ValueError if it is corrupt or declares too large a size."""
    dtype = packed["dtype"]
    shape = [int(side) for side in packed["shape"]]
    if dtype not in TYPES:
        raise ValueError(f"unknown type {dtype!r}")
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not 0 <= size <= MAX_PACKED_BYTES:
        raise ValueError(f"it claims {size} bytes")
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(base64.b64decode(packed["zlib_base64"]), size + 1)
    except zlib.error as error:
        raise ValueError(str(error)) from None
    if not inflater.eof:
        raise ValueError("its length is wrong")
    return np.frombuffer(data, dtype).reshape(shape)


# Version 2 added arrays of one axis, for traps that are given by position.
FORMAT = "artiq-pca calibration"
FORMAT_VERSION = 2
RECALIBRATE_HINT = "Make a new one with `artiq-pca calibrate`."
LAB_MISMATCH_HINT = "Make a new one with `artiq-pca calibrate FRAMES --config LAB.toml`."
NO_THRESHOLDS_ERROR = (
    "This calibration has site positions but no thresholds. Thresholds are still needed: run "
    "`artiq-pca calibrate FRAMES --sites THIS_CALIBRATION` on frames of randomly loaded atoms."
)
# Scattered sites may each have a separate row and column, so this exceeds any trap array's side.
MAX_GRID_SIDE = 4096
PER_SITE_FIELDS = ("brightness", "loading", "thresholds", "false_positive", "false_negative")


@dataclass(frozen=True, eq=False)
class Calibration:
    """Arrays hold one entry for each site, in the traps' order. Pixel [0, 0] has its centre at (0.0, 0.0)."""

    frame_shape: Shape
    # (rows, columns) for a grid of traps, and (N,) for traps that are given by position.
    array_shape: tuple[int, ...]
    # Where each site is in the frame, [site, 2], and its index into an array of `array_shape`, [site, axis].
    sites: Floats
    indices: Ints
    # The measured PSF, centred on a pixel, and the widths of the nearest Gaussian along rows and columns.
    psf: Floats
    psf_sigma_px: tuple[float, float]
    filter: SiteFilter
    # The counts in a pixel without atom light, and their standard deviation between frames.
    background_level: float
    background_noise: float
    # Flat indices of hot and invalid pixels, which the filter leaves out.
    bad_pixels: Ints
    # One atom's signal, and the fraction of the calibration's frames in which the site was occupied.
    brightness: Floats
    loading: Floats
    # None when made from light spots alone. The error rates come from a model of the two peaks.
    thresholds: Floats | None
    false_positive: Floats | None
    false_negative: Floats | None
    frame_count: int
    notes: tuple[str, ...] = ()
    # None if no lab was given, or if an earlier release wrote the file.
    conditions: Conditions | None = None

    def get_site_mask(self) -> Mask:
        """Return the mask of the traps that have a calibrated site."""
        site_mask = np.zeros(self.array_shape, bool)
        site_mask[tuple(self.indices.T)] = True
        return site_mask

    def get_trap_indices(self) -> Ints:
        """Return each site's index into a flattened array of `array_shape`."""
        return np.ravel_multi_index(tuple(self.indices.T), self.array_shape)

    def apply_orientation(
        self, *, swap_axes: bool = False, flip_rows: bool = False, flip_columns: bool = False
    ) -> "Calibration":
        """Return a copy reindexed for a camera that is rotated or mirrored relative to the trap array.

        The swap is applied first; a flip then reverses the trap array's row or column indices.
        """
        if not (swap_axes or flip_rows or flip_columns):
            return self
        if len(self.array_shape) == 1:
            raise InputError("A list of traps has no rows to swap or flip. Calibrate again with --config.")
        step = -1 if swap_axes else 1
        shape = self.array_shape[::step]
        indices = self.indices[:, ::step]
        last = np.subtract(shape, 1)
        return self.renumber_sites(np.where([flip_rows, flip_columns], last - indices, indices), shape)

    def renumber_sites(self, indices: Ints, shape: tuple[int, ...]) -> "Calibration":
        """Return a copy with `indices` [site, axis] into an array of `shape`, sorted by those indices."""
        order = np.lexsort(indices.T[::-1])
        old_filter = self.filter
        per_site = {
            name: getattr(self, name)[order] for name in PER_SITE_FIELDS if getattr(self, name) is not None
        }
        return replace(
            self,
            conditions=None,  # they describe the lab with the old indices
            array_shape=shape,
            sites=self.sites[order],
            indices=indices[order],
            filter=replace(
                old_filter,
                corners=old_filter.corners[order],
                weights=old_filter.weights[order],
                background=old_filter.background[order],
            ),
            **per_site,
        )

    def check_matches_lab(self, lab: "Lab") -> None:
        """Raise `InputError` unless this calibration is valid for the cycle of `lab`."""
        if self.array_shape != lab.traps.shape:
            swapped = self.array_shape[::-1] == lab.traps.shape
            raise InputError(
                f"The calibration was made for another array: {format_size(self.array_shape)}, but the lab "
                f"has {format_size(lab.traps.shape)} traps. "
                + ("If the camera is turned, calibrate with --swap-axes." if swapped else LAB_MISMATCH_HINT)
            )
        if len(missing := np.flatnonzero(lab.traps.grid() & ~self.get_site_mask())):
            raise InputError(
                f"The calibration was made for another array: it has no site for {len(missing)} of the lab's "
                f"traps, first {lab.geometry.format_site(missing[0])}. List them in traps.mask or "
                "traps.dead, or calibrate with --config and the lab's file."
            )
        # A list can have the right length but the wrong order, which a grid's indices cannot.
        if (
            len(self.array_shape) == 1
            and compute_max_residual(lab.geometry.points_um[self.get_trap_indices()], self.sites) > 0.6
        ):
            raise InputError(
                "The calibration was made for another array: its sites do not lie as traps.positions_um "
                f"does, or not in that order. {LAB_MISMATCH_HINT}"
            )
        region = (lab.camera.height_px or self.frame_shape[0], lab.camera.width_px or self.frame_shape[1])
        if region != self.frame_shape:
            raise InputError(
                f"The calibration was made for another camera region: {format_size(self.frame_shape)} "
                f"pixels, but camera.height_px and camera.width_px give {format_size(region)}. "
                f"{RECALIBRATE_HINT}"
            )
        if self.thresholds is None:
            raise InputError(NO_THRESHOLDS_ERROR)
        if self.conditions is not None and (changes := self.conditions.find_lab_changes(lab)):
            raise InputError(
                f"The calibration was made for other settings: {'; '.join(changes)}. Restore them, or "
                "calibrate on new frames."
            )

    def to_json(self) -> str:
        """Serialise the calibration as the text of a calibration file."""
        document = {
            "format": FORMAT,
            # The oldest sufficient version, since the camera's computer may have an older release.
            "format_version": 1 if len(self.array_shape) == 2 else 2,
            "frame_shape": self.frame_shape,
            "array_shape": self.array_shape,
            "frame_count": self.frame_count,
            "notes": self.notes,
            "psf_sigma_px": self.psf_sigma_px,
            "background_level": self.background_level,
            "background_noise": self.background_noise,
            "sites": self.sites.tolist(),
            "indices": self.indices.tolist(),
            **{
                name: None if (row := getattr(self, name)) is None else row.tolist()
                for name in PER_SITE_FIELDS
            },
            "psf": self.psf.tolist(),
            "bad_pixels": self.bad_pixels.tolist(),
            "background": self.filter.background.tolist(),
            "corners": self.filter.corners.tolist(),
            "offset_levels": self.filter.offset_levels.tolist(),
            "offset_pixels": pack_array(self.filter.offset_pixels, "<i4"),
            "weights": pack_array(self.filter.weights, "<f2"),
        }
        if self.conditions is not None:
            document["conditions"] = self.conditions.model_dump()
        lines = (f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @staticmethod
    def from_json(text: str, name: str = "The text") -> "Calibration":
        """Parse a calibration file of any released version. `name` identifies it in error messages."""
        try:
            document = parse_json(text, "it")
        except InputError as error:
            raise InputError(
                f"{name} is not a calibration, or is damaged: {error} {RECALIBRATE_HINT}"
            ) from None
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise InputError(f"{name} is not an artiq-pca calibration. {RECALIBRATE_HINT}")
        version = document.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{name} is a calibration of format version {version}, newer than this release reads "
                f"({FORMAT_VERSION}). Upgrade artiq-pca."
            )
        try:
            return _parse_document(document)
        except KeyError as error:
            raise InputError(
                f"{name} is a damaged calibration: {error} is missing. {RECALIBRATE_HINT}"
            ) from None
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{name} is a damaged calibration: {error}. {RECALIBRATE_HINT}") from None

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the file atomically. An existing file is replaced only with `overwrite`."""
        path = Path(path)
        text = self.to_json()
        if not overwrite:
            try:
                return create_file(path, text)
            except FileExistsError:
                raise InputError(f"{path} exists. Choose another name, or ask to overwrite it.") from None
        candidates = (path.with_name(f"{path.name}.part-{index}") for index in count(1))
        temporary_path = create_unique_file(candidates, text)
        try:
            temporary_path.replace(path)
        except OSError:
            temporary_path.unlink()
            raise

    @staticmethod
    def load(path: str | PathLike[str]) -> "Calibration":
        """Read a calibration file. Raises `InputError` if it is missing, damaged or too new."""
        return Calibration.from_json(read_text(Path(path)), str(path))


def describe_sites(calibration: Calibration) -> str:
    """Describe the site count and array shape, such as "96 in 16x12" or "40 in a list"."""
    shape = calibration.array_shape
    return f"{len(calibration.sites)} in {format_size(shape) if len(shape) == 2 else 'a list'}"


def format_size(shape: tuple[int, ...]) -> str:
    """Format `shape` for users, such as 10x10."""
    return "x".join(map(str, shape))


def _parse_document(document: dict[str, Any]) -> Calibration:
    """Parse and fully validate `document`, since the compiled filter does not check its indices."""

    def read_floats(key: str, shape: tuple[int, ...], low: Any = -1e30, high: Any = 1e30) -> Floats:
        value = document[key]
        try:
            if isinstance(value, dict):
                array = unpack_array(value)
            else:
                array = np.array(value, float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{key!r} cannot be read ({error})") from None
        if array.ndim != len(shape) or any(n not in (-1, m) for n, m in zip(shape, array.shape, strict=True)):
            raise ValueError(f"{key!r} has the wrong size, {format_size(array.shape) or 'one value'}")
        if not (
            np.isfinite(array).all() and (array >= np.array(low)).all() & (array <= np.array(high)).all()
        ):
            raise ValueError(f"{key!r} holds a value that is out of range or not a number")
        return array

    def read_integers(key: str, shape: tuple[int, ...], low: Any, high: Any) -> Ints:
        array = read_floats(key, shape, low, high)
        if (array % 1).any():
            raise ValueError(f"{key!r} holds a value that is not a whole number")
        return array.astype(np.int64)

    read_integers("format_version", (), 1, FORMAT_VERSION)
    height, width = read_integers("frame_shape", (2,), 1, MAX_FRAME_SIDE).tolist()
    array_shape = tuple(read_integers("array_shape", (-1,), 1, MAX_GRID_SIDE**2).tolist())
    if len(array_shape) not in (1, 2) or (len(array_shape) == 2 and max(array_shape) > MAX_GRID_SIDE):
        raise ValueError(f"'array_shape' is out of range, at {format_size(array_shape[:3])}")
    sites = read_floats("sites", (-1, 2), -1, (height, width))
    count = len(sites)
    last_pixel = height * width - 1
    indices = read_integers("indices", (count, len(array_shape)), 0, np.subtract(array_shape, 1))
    if len(np.unique(indices, axis=0)) != count:
        raise ValueError("'indices' gives two sites one place in the array")
    weights = read_floats("weights", (count, -1, -1)).astype(np.float16)
    if weights.shape[1] != weights.shape[2]:
        raise ValueError("'weights' are not square")
    optional = {
        key: None if document[key] is None else read_floats(key, (count,)) for key in PER_SITE_FIELDS[2:]
    }
    row_sigma, column_sigma = read_floats("psf_sigma_px", (2,), 0.05, 100).tolist()
    return Calibration(
        frame_shape=(height, width),
        array_shape=array_shape,
        sites=sites,
        indices=indices,
        psf=read_floats("psf", (-1, -1)),
        psf_sigma_px=(row_sigma, column_sigma),
        filter=SiteFilter(
            corners=read_integers("corners", (count, 2), -MAX_FRAME_SIDE, MAX_FRAME_SIDE),
            weights=weights,
            background=read_floats("background", (count,)),
            offset_pixels=read_integers("offset_pixels", (OFFSET_GROUPS, -1), 0, last_pixel),
            offset_levels=read_floats("offset_levels", (OFFSET_GROUPS,)),
        ),
        background_level=float(read_floats("background_level", ())),
        background_noise=float(read_floats("background_noise", (), 0)),
        bad_pixels=read_integers("bad_pixels", (-1,), 0, last_pixel),
        brightness=read_floats("brightness", (count,)),
        loading=read_floats("loading", (count,), 0, 1),
        frame_count=int(read_integers("frame_count", (), 1, 2**40)),
        notes=tuple(map(str, document["notes"])),
        conditions=_parse_conditions(document.get("conditions"), math.prod(array_shape)),
        **optional,
    )


def _parse_conditions(value: Any, site_count: int) -> Conditions | None:
    if value is None:
        return None
    try:
        conditions = Conditions.model_validate(value)
    except ValidationError as error:
        raise ValueError(f"'conditions' cannot be read ({error.errors()[0]['msg']})") from None
    for rows in (conditions.positions_um, conditions.frequencies_mhz):
        if rows is not None and len(rows) != site_count:
            raise ValueError(f"'conditions' lists {len(rows)} sites, but 'array_shape' has {site_count}")
    return conditions


class Orientation(NamedTuple):
    """The camera's rotation and mirroring relative to the trap array.

    The swap is applied first; a flip then reverses the trap array's row or column indices.
    """

    swap_axes: bool = False
    flip_rows: bool = False
    flip_columns: bool = False

    def to_matrix(self) -> Floats:
        """Return the matrix that maps a frame step [row, column] to a trap-array step [y, x]."""
        return np.eye(2)[:: -1 if self.swap_axes else 1] * np.where(self[1:], -1, 1)


DEFAULT_ORIENTATION = Orientation()
