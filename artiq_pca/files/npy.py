"""Read ``.npy`` arrays, validating the header before allocating memory."""

import io
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from artiq_pca.errors import InputError

MAX_HEADER_BYTES = 2**14
NUMPY_ERRORS = (ValueError, SyntaxError, TypeError, TokenError, RecursionError, OverflowError)


def is_npy(content: bytes) -> bool:
    """Return whether `content` starts with the ``.npy`` signature."""
    return content.startswith(npy_format.MAGIC_PREFIX)


def read_header(file: IO[bytes], path: Path) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the shape and dtype of a member of the ``.npz`` archive at `path`, which cannot be mapped."""
    stream = io.BytesIO(file.read(MAX_HEADER_BYTES))  # NumPy would read as much as the header says it has
    try:
        is_version_1 = npy_format.read_magic(stream) == (1, 0)
        if is_version_1:
            parse = npy_format.read_array_header_1_0
        else:
            parse = npy_format.read_array_header_2_0
        shape, _, dtype = parse(stream)
    except NUMPY_ERRORS:
        raise InputError(f"{path} has a damaged .npy header. Save it again with numpy.save.") from None
    return shape, dtype


def map_npy(path: Path) -> np.memmap[Any, Any]:
    """Return a read-only memory map of the ``.npy`` file at `path`. Nothing is unpickled."""
    try:
        values = npy_format.open_memmap(path, mode="r")
    except NUMPY_ERRORS as error:
        raise InputError(
            f"{path} is cut short or damaged, claims more data than it holds, or holds pickled objects "
            f"({error!s:.100}). Save an array of numbers with numpy.save."
        ) from None
    if values.offset + values.nbytes < path.stat().st_size:
        raise InputError(
            f"{path} claims an array of shape {values.shape}, but holds more data. It is damaged, or holds "
            "several arrays. Save it again with numpy.save."
        )
    return values


def read_npy(path: Path) -> NDArray[Any]:
    """Return the non-empty array of numbers in the ``.npy`` file at `path`."""
    values = map_npy(path)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {values.dtype}. Save an array of numbers or booleans.")
    if not values.size:
        raise InputError(f"{path} holds an empty array, of shape {values.shape}. Check the file.")
    return np.array(values)
