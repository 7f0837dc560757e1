"""Validate a caller's arguments, and convert them to the fields of a `Problem`."""

from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.errors import InputError
from artiq_pca.jit import jit
from artiq_pca.lab.geometry import Geometry
from artiq_pca.lab.target_pattern import build_clear_mask
from artiq_pca.limits import MAX_ARRAY_SIDE, MAX_LISTED_TRAPS
from artiq_pca.planning.hardware import AodSpec
from artiq_pca.planning.move_table import MAX_AODS
from artiq_pca.species_ids import SPECIES

if TYPE_CHECKING:
    from artiq_pca.lab.tables import Losses

_BOOL = np.dtype(bool)
_UINT8 = np.dtype(np.uint8)
_NUMBER_TYPES = (float, int, np.floating, np.integer)
_ALLOWED_VALUES = {
    1: "0 and 1, or False and True",
    2: "0 and 1, or False and True; and 2 for a second species",
    3: "0 (no trap), 1 or 2 (that species' own trap) and 3 (either)",
}


def parse_geometry(positions_um: Any, clearance_um: Any, tolerance_um: Any) -> Geometry:
    """Return the geometry for the [y, x] pairs in `positions_um`. The result is cached."""
    try:
        positions = np.asarray(positions_um, np.float64)
    except (TypeError, ValueError, OverflowError):
        positions = np.empty(0)
    if positions.ndim not in (2, 3) or positions.shape[-1] != 2 or not positions.size:
        raise InputError("`positions_um` is not a list of pairs. Give [y, x] for each trap, in micrometres.")
    if positions.size > 2 * MAX_LISTED_TRAPS:
        raise InputError(f"`positions_um` has {positions.size // 2} traps; the limit is {MAX_LISTED_TRAPS}.")
    if not (is_valid := np.abs(positions) < 1e9).all():
        raise InputError(
            f"`positions_um` holds {positions[~is_valid][0]}. Give plain numbers of micrometres."
        )
    if clearance_um is not None and not (
        isinstance(clearance_um, _NUMBER_TYPES) and 0.01 <= clearance_um <= 1000
    ):
        raise InputError(f"clearance_um={clearance_um!r} is not between 0.01 and 1000. Give micrometres.")
    if not (isinstance(tolerance_um, _NUMBER_TYPES) and 0 <= tolerance_um <= 10):
        raise InputError(f"tolerance_um={tolerance_um!r} is not between 0 and 10. Give micrometres.")
    return _create_geometry(positions.tobytes(), positions.shape, clearance_um, tolerance_um)


@lru_cache(maxsize=8)
def _create_geometry(
    positions: bytes, shape: tuple[int, ...], clearance_um: float | None, tolerance_um: float
) -> Geometry:
    return Geometry(np.frombuffer(positions).reshape(shape), clearance_um, tolerance_um)


def parse_site_array(name: str, value: Any, shape: tuple[int, ...]) -> Mask:
    """Return `value` as a writable, C-ordered bool array of `shape`, whose bytes are 0 or 1."""
    return parse_species_ids(name, value, shape, max_value=1).view(bool)


def parse_species_ids(
    name: str, value: Any, shape: tuple[int, ...] | None = None, max_value: int = 2
) -> Ints:
    """Return `value` as a writable, C-ordered uint8 array, so that each loop is compiled for one type.

    It must have `shape` (if None, be 2-D), and hold integers from 0 to `max_value`. True becomes 1 even
    if it is stored as 255, as Pillow does.
    """
    if type(value) is np.ndarray and value.dtype is _BOOL and value.flags.carray:
        actual_shape = value.shape
        if actual_shape == shape or (
            not shape and len(actual_shape) == 2 and value.size and max(actual_shape) <= MAX_ARRAY_SIDE
        ):
            ids = value.view(_UINT8)
            if _is_binary(ids):
                return ids  # fast path: numpy's conversions would take a tenth of the planning time
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"The rows of `{name}` differ in length. Give a 2-D array of 0 and 1.") from None
    if array.shape != shape:
        if shape is not None and (len(shape) == 1 or name == "occupancy"):
            raise InputError(
                f"`{name}` has the shape {array.shape}, but `positions_um` gives {shape} traps. Give one "
                "value for each trap."
            )
        if array.ndim != 2 or array.size == 0:
            raise InputError(
                f"`{name}` has the shape {array.shape}. Give a 2-D array of 0 and 1, or `positions_um`."
            )
        if shape is not None:
            raise InputError(
                f"`{name}` has the shape {array.shape}, but `occupancy` {shape}. Give one shape."
            )
        if len(array) > MAX_ARRAY_SIDE or array.shape[1] > MAX_ARRAY_SIDE:
            raise InputError(f"`{name}` has the shape {array.shape}; the limit is {MAX_ARRAY_SIDE} a side.")
    if array is not value and np.ma.is_masked(value):
        raise InputError(f"`{name}` has masked entries. Fill them, and give missing traps as `traps`.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"`{name}` holds values of type {array.dtype}. Give 0 and 1, or False and True.")
    mask = array.astype(bool, order="C")
    if (mask == array).all():
        return mask.astype(np.uint8)
    if (is_invalid := ~np.isin(array, range(max_value + 1))).any():
        site = find_first_site(is_invalid)
        raise InputError(f"`{name}` has {array[site]} at {site}. Give only {_ALLOWED_VALUES[max_value]}.")
    return array.astype(np.uint8, order="C")


def parse_clear_mask(clear: Any, target: Ints, traps: Mask, geometry: Geometry) -> Mask:
    """Return the mask of the sites that must end empty. `clear` is an array or a mode name."""
    if isinstance(clear, str):
        return build_clear_mask(target != 0, traps, clear, geometry)
    return parse_site_array("clear", clear, target.shape)


def parse_tone_counts(tones: Any) -> tuple[int, int]:
    """Return the maximum row and column tone counts, from one count or a pair."""
    pair = tones if isinstance(tones, tuple | list) else (tones, tones)
    if len(pair) != 2 or not all(isinstance(count, int | np.integer) and count >= 1 for count in pair):
        raise InputError(f"tones={tones!r} is not a count. Give 1 or more, or a pair for rows and columns.")
    return min(int(pair[0]), MAX_ARRAY_SIDE), min(int(pair[1]), MAX_ARRAY_SIDE)


def parse_aods(count: Any, aod: AodSpec, has_dedicated_traps: bool) -> tuple[AodSpec, ...]:
    """Return `count` copies of `aod`.

    With `has_dedicated_traps`, the AODs alternate between the species, and `count` defaults to one per
    species.
    """
    if count is None:
        count = len(SPECIES) if has_dedicated_traps else 1
    elif not isinstance(count, int | np.integer) or not 1 <= count <= MAX_AODS:
        raise InputError(f"aods={count!r} is not a count of AODs. Give 1 to {MAX_AODS}.")
    if count == 1 or not has_dedicated_traps:
        return (aod,) * count
    return tuple(aod._replace(species=(SPECIES[index % len(SPECIES)],)) for index in range(count))


def parse_time_us(name: str, value: Any) -> float:
    """Return `value` as a time in microseconds, within the same bounds as in lab.toml."""
    if not isinstance(value, _NUMBER_TYPES) or not 1 <= value <= 10_000:
        raise InputError(f"{name}={value!r} is not between 1 and 10000. Give it in microseconds.")
    return float(value)


def parse_losses(losses: Any) -> "Losses":
    """Return `losses`, a `Losses` or a mapping with its keys, as a `Losses`."""
    from artiq_pca.lab.loading import parse_lab_dict
    from artiq_pca.lab.tables import Losses

    if isinstance(losses, Losses):
        return losses
    if not isinstance(losses, Mapping):
        raise InputError(f"losses={losses!r} is not a table. Give a lab's losses, or a dict with its keys.")
    return parse_lab_dict({"losses": dict(losses)}).losses


def find_first_site(grid: Mask) -> tuple[int, ...] | int:
    """Return the index of the first True site of `grid`, for an error message."""
    site = np.argwhere(grid)[0].tolist()
    if len(site) > 1:
        return tuple(site)
    return site[0]


@jit
def _is_binary(values: Ints) -> bool:
    """Return whether all `values` are 0 or 1."""
    flat_values = values.ravel()
    bits = 0
    for index in range(len(flat_values)):
        bits |= flat_values[index]
    return bits <= 1
