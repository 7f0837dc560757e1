"""Occupancies: one grid, or a table of many shots. Text, CSV or ``.npy``."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from artiq_pca.array_types import Mask
from artiq_pca.errors import InputError
from artiq_pca.files.npy import is_npy, read_npy
from artiq_pca.files.text import decode_text, read_bytes
from artiq_pca.files.text_grids import parse_grid, parse_shots
from artiq_pca.limits import MAX_ARRAY_SIDE

# Keyed by the species count.
_SYMBOLS = {1: "10", 2: "120"}
_DTYPES = {1: bool, 2: np.uint8}


def read_occupancy(path: str | PathLike[str], species: int = 1) -> tuple[NDArray[Any], Mask]:
    """Return the occupancy and the trap mask, which is False at each ``.``.

    The occupancy is bool. With `species` = 2 the file may also hold 2, and the occupancy is uint8.
    """
    path = Path(path)
    content = read_bytes(path)
    if is_npy(content):
        atoms = read_npy_grid(path, species)
        return atoms, np.ones(atoms.shape, bool)
    symbols = _encode_rows(parse_grid(decode_text(content, path), path, _SYMBOLS[species] + "."))
    return _decode_occupancy(symbols, species), symbols != ord(".")


def read_shots(path: str | PathLike[str], species: int = 1) -> NDArray[Any]:
    """Return a table with one shot per line as (shots, sites), or stacked grids as (shots, rows, columns).

    `species` is as for `read_occupancy`.
    """
    path = Path(path)
    content = read_bytes(path)
    if not is_npy(content):
        rows, height = parse_shots(decode_text(content, path), path, _SYMBOLS[species])
        shots = _decode_occupancy(_encode_rows(rows), species)
        if height == 1:
            return shots
        return shots.reshape(-1, height, shots.shape[1])
    values = np.atleast_2d(read_npy(path))
    if values.ndim > 3:
        raise InputError(
            f"{path} has shape {values.shape}. Save shots as (shots, sites) or (shots, rows, columns)."
        )
    return _validate_occupancy(values, path, species)


def read_npy_grid(path: Path, species: int) -> NDArray[Any]:
    """Return the 2-D array of values from 0 to `species` in the ``.npy`` file at `path`."""
    values = read_npy(path)
    if values.ndim != 2:
        raise InputError(f"{path} has shape {values.shape}, but a grid is (rows, columns). Save one grid.")
    if max(values.shape) > MAX_ARRAY_SIDE:
        raise InputError(
            f"{path} is {values.shape[0]}x{values.shape[1]}, past the limit of {MAX_ARRAY_SIDE} rows and "
            "columns. Check that it is the right file."
        )
    return _validate_occupancy(values, path, species)


def _validate_occupancy(values: NDArray[Any], path: Path, species: int) -> NDArray[Any]:
    is_invalid = (values != 0) & (values != 1) & (values != species)
    if is_invalid.any():
        indices = np.unravel_index(is_invalid.argmax(), is_invalid.shape)
        symbols = "1 and 0" if species == 1 else "1, 2 and 0"
        raise InputError(
            f"{path} holds {values[indices]:g} at {[int(index) for index in indices]}. Save only {symbols}, "
            "or booleans; `artiq-pca detect` turns camera frames into those."
        )
    return np.ascontiguousarray(values != 0 if species == 1 else values, _DTYPES[species])


def _decode_occupancy(symbols: NDArray[np.uint8], species: int) -> NDArray[Any]:
    return np.where(symbols == ord("."), 0, symbols - ord("0")).astype(_DTYPES[species])


def _encode_rows(rows: list[str]) -> NDArray[np.uint8]:
    return np.frombuffer("".join(rows).encode(), np.uint8).reshape(len(rows), -1)
